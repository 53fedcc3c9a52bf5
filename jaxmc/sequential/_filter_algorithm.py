"""The particle filter (Gordon, Salmond and Smith, 1993) as a state machine.

At each time, `propose` resamples the particles if their weights have grown uneven, and draws their
next states. The driver evaluates the likelihood of the observation at each, and `update`
multiplies the weights by it. The mean weight estimates the observation's predictive density.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._core.gradients.surrogates import score_term
from jaxmc._core.record import Record, static
from jaxmc._core.status import Status, missing_unless, per_row
from jaxmc._core.types import Point, Points, PyTree, RawKey
from jaxmc._kernels.bits import subkey
from jaxmc._kernels.compaction import ancestors
from jaxmc._kernels.offspring import running_offspring
from jaxmc._kernels.rows import take
from jaxmc._kernels.vmap_control import branch
from jaxmc._numerics.weights import effective_size, log_mean, scale_weights
from jaxmc.importance import _genealogy as genealogy
from jaxmc.importance._resampling import is_valid_priority
from jaxmc.sequential._model import Model, Observation


class Particles(NamedTuple):
    states: Points
    log_weights: Array
    coalescence_times: Array  # The particles' genealogy; see `importance/_genealogy.py`.


class FilterState(NamedTuple):
    key: RawKey
    t: Array  # The time of the next observation.
    particles: Particles  # Their weights include the latest observation.
    was_missing: Array  # Whether that observation was skipped.


class StepSummary(NamedTuple):
    # The log predictive density, the ESS, and 1 if the observation was missing. These share an
    # array because a step with few particles costs as much as it has outputs.
    scalars: Array
    mean: Point


class Prediction(NamedTuple):
    """The particles at the next time, before they are weighted by its observation."""

    particles: Particles
    log_correction: Array  # What a guided proposal, and the gradient estimator, add to the weights.
    is_valid: Array  # False if a log priority was NaN or infinite.
    observation: Observation
    previous: StepSummary
    resampled: Array


class ParticleFilter(Record):
    """The method, for `Driver.scan`. Its `evaluate` gives the log-likelihoods of a `Prediction`."""

    model: Model
    observations: PyTree
    ess_threshold: Array
    num_particles: int = static()
    scheme: str = static()  # The resampling scheme.

    @property
    def num_steps(self) -> int:
        """The steps after the first, which `init` takes."""
        return len(jax.tree.leaves(self.observations)[0]) - 1

    def init(
        self, key: RawKey, log_likelihoods: Callable[[Points, Observation], Array]
    ) -> FilterState:
        states, log_correction, observation = self.model.draw_initial(
            subkey(key, 0), take(self.observations, jnp.int32(0)), self.num_particles
        )
        particles = Particles(
            states=states,
            log_weights=log_likelihoods(states, observation) + log_correction,
            coalescence_times=genealogy.unrelated(self.num_particles),
        )
        return FilterState(key, jnp.int32(1), particles, was_missing=observation.is_missing)

    def propose(self, state: FilterState) -> Prediction:
        """Resample if the effective sample size is low, and then draw the next states."""
        particles, summary = _normalize(state)
        observation = self.model.observe(
            take(self.observations, state.t), state.t, particles.states
        )
        ess, log_priority, is_valid = summary.scalars[1], None, jnp.array(True)
        if self.model.log_priority is not None:  # The auxiliary filter (Pitt and Shephard, 1999).
            log_priority = self.model.log_priorities(particles.states, observation)
            is_valid = is_valid_priority(log_priority, particles.log_weights)
            ess = effective_size(scale_weights(particles.log_weights + log_priority).weights)

        resampled = (ess < self.ess_threshold * self.num_particles) | (self.ess_threshold >= 1)
        resampling_key = subkey(state.key, self.num_steps + 1 + state.t)
        particles = branch(
            resampled,
            lambda: _resample(resampling_key, particles, log_priority, self.scheme),
            lambda: particles,
        )
        states, log_correction = self.model.draw_next(
            subkey(state.key, state.t), particles.states, observation
        )
        return Prediction(
            particles=particles._replace(states=states),
            log_correction=log_correction,
            is_valid=is_valid,
            observation=observation,
            previous=summary,
            resampled=resampled,
        )

    def update(
        self, state: FilterState, prediction: Prediction, log_likelihoods: Array
    ) -> tuple[FilterState, tuple[StepSummary, Array]]:
        """Weight the particles by the observation. The output describes the step before."""
        old = prediction.particles.log_weights
        new = jnp.where(old == -jnp.inf, old, old + (log_likelihoods + prediction.log_correction))
        log_weights = missing_unless(prediction.is_valid, new).astype(old.dtype)
        state = state._replace(
            t=state.t + 1,
            particles=prediction.particles._replace(log_weights=log_weights),
            was_missing=prediction.observation.is_missing,
        )
        return state, (prediction.previous, prediction.resampled)

    def finalize(
        self, state: FilterState, outputs: tuple[StepSummary, Array]
    ) -> tuple[Particles, StepSummary, Array]:
        """Return the last particles, every step's summary, and whether resampling followed it."""
        (earlier, resampled), (particles, last) = outputs, _normalize(state)
        summaries = jax.tree.map(lambda a, b: jnp.concatenate([a, b[None]]), earlier, last)
        return particles, summaries, jnp.append(resampled, False)


def _normalize(state: FilterState) -> tuple[Particles, StepSummary]:
    """Rescale the weights to a mean of 1, and summarise the step that gave them."""
    particles = state.particles
    weights, log_scale, status = scale_weights(particles.log_weights)
    total, squares = jnp.sum(jnp.stack([weights, weights**2]), axis=1)
    log_mean_weight = log_scale + jnp.log(total / len(weights))

    def mean(x: Array) -> Array:
        w = per_row(weights, x)
        return jnp.sum(w * jnp.where(w > 0, x, 0), axis=0) / total

    scalars = [log_mean_weight, total**2 / squares, state.was_missing.astype(total.dtype)]
    summary = StepSummary(scalars=jnp.stack(scalars), mean=jax.tree.map(mean, particles.states))
    log_weights = jnp.where(status == Status.OK, particles.log_weights - log_mean_weight, 0)
    return particles._replace(log_weights=log_weights), summary


def _resample(
    key: RawKey, particles: Particles, log_priority: Array | None, scheme: str
) -> Particles:
    """Choose parents in proportion to weight times priority, and divide the priority out again."""
    logs = particles.log_weights if log_priority is None else particles.log_weights + log_priority
    scaled = scale_weights(lax.stop_gradient(logs))
    running_counts = running_offspring(key, scaled.weights, len(logs), scheme)
    parents = ancestors(running_counts, len(logs))
    # The new log weights are zeros that keep the parents' derivatives, as a gradient needs.
    log_weights = score_term(take(particles.log_weights, parents))
    if log_priority is not None:
        log_weights += (log_mean(scaled) - take(log_priority, parents)).astype(log_weights.dtype)
    return Particles(
        states=take(particles.states, parents),
        log_weights=log_weights,
        coalescence_times=genealogy.after_resampling(particles.coalescence_times, running_counts),
    )
