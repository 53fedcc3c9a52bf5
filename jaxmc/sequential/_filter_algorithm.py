"""The particle filter (Gordon, Salmond and Smith, 1993) as a state machine.

At each time, `propose` resamples the particles if their weights have grown uneven, and draws their
next states. The driver evaluates the likelihood of the observation at each, and `update`
multiplies the weights by it. The mean weight estimates the observation's predictive density.

The key of `init` is the run's `stream`. Its child 0 draws the initial states, its child 1 goes into
`key_of_steps`, and its child 2 is left to the smoother. Of the key of the steps, child t draws the
states at time t, and child ~t, which is -1 - t and so is no time, resamples before that.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._core.doubt import Doubt, flag
from jaxmc._core.gradients.surrogates import score_term
from jaxmc._core.record import Record, static
from jaxmc._core.status import Status, missing_unless, per_row
from jaxmc._core.types import PyTree, RawKey
from jaxmc._kernels.bits import subkey
from jaxmc._kernels.compaction import ancestors
from jaxmc._kernels.offspring import running_offspring
from jaxmc._kernels.rows import take
from jaxmc._kernels.vmap_control import branch
from jaxmc._numerics.error_bars.diagnostics import FILTER_FRACTION, coarse_rounding, is_collapsed
from jaxmc._numerics.weights import effective_size, log_mean, scale_weights
from jaxmc.importance import _genealogy as genealogy
from jaxmc.importance._resampling import is_valid_priority
from jaxmc.sequential._filter_state import FilterInfo, FilterState, Particles
from jaxmc.sequential._model import Model, Observation

_MIN_PARTICLES = 48  # With fewer, a step has collapsed at the same ESS as with this many: 1.5.


class Prediction(NamedTuple):
    """The particles at the next time, before they are weighted by its observation."""

    particles: Particles
    parents: Array  # The index of each one's parent among the previous particles.
    log_correction: Array  # What a guided proposal, and the gradient estimator, add to the weights.
    is_valid: Array  # False if a log priority was NaN or infinite.
    observation: Observation
    resampled: Array


class Filter(Record):
    """One step of the filter. Its `evaluate` gives the log-likelihoods of a `Prediction`."""

    model: Model
    ess_threshold: Array
    num_particles: int = static()
    scheme: str = static()  # The resampling scheme.
    throw: bool = static()  # If not, a filter whose particles all died has a likelihood of zero.

    def init(self, key: RawKey) -> FilterState:
        """Draw the states at time 0, with equal weights."""
        dtype = jnp.result_type(float)
        states, scores = self.model.draw_initial(key, self.num_particles)
        is_sound = self.model.can_be_guided(states) & ~jnp.isnan(self.ess_threshold)
        return FilterState(
            num_steps=jnp.int32(0),
            log_likelihood=missing_unless(is_sound, jnp.zeros((), dtype)),
            ess=jnp.full((), self.num_particles, dtype),
            failed_step=jnp.where(is_sound, jnp.int32(-1), jnp.int32(0)),
            status=jnp.where(is_sound, jnp.int32(Status.OK), jnp.int32(Status.NAN_DENSITY)),
            doubt=jnp.int32(0),
            particles=Particles(
                states=states,
                log_weights=scores.astype(dtype),
                coalescence_times=genealogy.unrelated(self.num_particles),
            ),
            stream=key,
            rounding_error=jnp.zeros((), dtype),
        )

    def propose(self, key: RawKey, state: FilterState, y: PyTree) -> Prediction:
        """Resample if the effective sample size is low, and then draw the next states.

        The key may be the same at every step. Step 0 keeps the states that `init` drew.
        """
        t, particles, count = state.num_steps, state.particles, self.num_particles
        observation = self.model.observe(y, t, particles.states)
        # A GPU also computes the branch that is not taken, and there is no transition to time 0.
        later = observation._replace(t=jnp.maximum(t, 1))
        ess, log_priority, is_valid = state.ess, None, jnp.array(True)
        if self.model.log_priority is not None:  # The auxiliary filter (Pitt and Shephard, 1999).
            log_priority = self.model.log_priorities(particles.states, later)
            is_valid = (t == 0) | is_valid_priority(log_priority, particles.log_weights)
            ess = effective_size(scale_weights(particles.log_weights + log_priority).weights)

        resampled = (t > 0) & ((ess < self.ess_threshold * count) | (self.ess_threshold >= 1))
        survivors, parents = branch(
            resampled,
            lambda: _resample(subkey(key, ~t), particles, log_priority, self.scheme),
            lambda: (particles, lax.iota(jnp.int32, count)),
        )
        states, log_correction = branch(
            t == 0,
            lambda: self.model.revise_initial(
                state.stream, survivors.states, survivors.log_weights, observation
            ),
            lambda: self.model.draw_next(subkey(key, t), survivors.states, later),
        )
        return Prediction(
            particles=survivors._replace(states=states),
            parents=parents,
            log_correction=log_correction,
            is_valid=is_valid,
            observation=observation,
            resampled=resampled,
        )

    def update(
        self, state: FilterState, prediction: Prediction, log_likelihoods: Array
    ) -> tuple[FilterState, FilterInfo]:
        """Weight the particles by the observation, and rescale their weights to a mean of 1."""
        old = prediction.particles.log_weights
        new = jnp.where(old == -jnp.inf, old, old + (log_likelihoods + prediction.log_correction))
        new = missing_unless(prediction.is_valid, new).astype(old.dtype)
        weights, log_scale, own_status = scale_weights(new)
        total, squares = jnp.sum(jnp.stack([weights, weights**2]), axis=1)
        increment, ess = log_scale + jnp.log(total / len(weights)), total**2 / squares
        log_weights = jnp.where(own_status == Status.OK, new - increment, 0)

        def mean(x: Array) -> Array:
            w = per_row(weights, x)
            return jnp.sum(w * jnp.where(w > 0, x, 0), axis=0) / total

        was_ok = state.status == Status.OK
        status = jnp.where(was_ok, own_status, state.status)
        is_ok = status == Status.OK
        if_failed = jnp.where((status == Status.ZERO_WEIGHTS) & (not self.throw), -jnp.inf, jnp.nan)
        doubt = flag(has_collapsed(ess, len(weights)), Doubt.COLLAPSED) | coarse_rounding(increment)
        info = FilterInfo(
            step=state.num_steps,
            log_likelihood=jnp.where(is_ok, increment, if_failed),
            mean=missing_unless(is_ok, jax.tree.map(mean, prediction.particles.states)),
            ess=missing_unless(is_ok, ess),
            resampled=prediction.resampled,
            was_missing=prediction.observation.is_missing,
            status=status,
            doubt=jnp.where(is_ok, doubt, 0),
        )
        log_likelihood, lost = _add(state.log_likelihood, increment + state.rounding_error)
        state = state._replace(
            num_steps=state.num_steps + 1,
            log_likelihood=jnp.where(is_ok, log_likelihood, if_failed),
            ess=info.ess,
            failed_step=jnp.where(was_ok & ~is_ok, state.num_steps, state.failed_step),
            status=status,
            doubt=jnp.where(is_ok, state.doubt | doubt, 0),
            particles=prediction.particles._replace(log_weights=log_weights),
            rounding_error=lost,
        )
        return state, info


def key_of_steps(stream: RawKey, key: RawKey) -> RawKey:
    """Mix the keys of `init` and `step`, so that the steps' noise changes if either does."""
    return subkey(subkey(subkey(stream, 1), key[0]), key[1])


def has_collapsed(ess: Array, num_particles: int) -> Array:
    return is_collapsed(ess, max(num_particles, _MIN_PARTICLES), FILTER_FRACTION)


def _add(total: Array, term: Array) -> tuple[Array, Array]:
    """Return the sum, and what rounding took from it (Kahan, 1965)."""
    new = total + term
    return new, lax.stop_gradient(term - (new - total))


def _resample(
    key: RawKey, particles: Particles, log_priority: Array | None, scheme: str
) -> tuple[Particles, Array]:
    """Choose parents in proportion to weight times priority, and divide the priority out again."""
    logs = particles.log_weights if log_priority is None else particles.log_weights + log_priority
    scaled = scale_weights(lax.stop_gradient(logs))
    running_counts = running_offspring(key, scaled.weights, len(logs), scheme)
    parents = ancestors(running_counts, len(logs))
    # The new log weights are zeros that keep the parents' derivatives, as a gradient needs.
    log_weights = score_term(take(particles.log_weights, parents))
    if log_priority is not None:
        log_weights += (log_mean(scaled) - take(log_priority, parents)).astype(log_weights.dtype)
    children = Particles(
        states=take(particles.states, parents),
        log_weights=log_weights,
        coalescence_times=genealogy.after_resampling(particles.coalescence_times, running_counts),
    )
    return children, parents
