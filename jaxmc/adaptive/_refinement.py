"""Learn a mixture of triangular maps by population Monte Carlo (Cappé et al., 2008).

The data are a pool: the particles of a tempering run, and the weighted draws of the last few
rounds. Each point is labelled with the slot that drew it. A round may split a slot, refits every
slot to its own points, and then weighs fresh draws. That is a stochastic EM algorithm.
"""

import math
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxmc._core.record import Record, static
from jaxmc._core.types import RawKey
from jaxmc._kernels.bits import subkey
from jaxmc._kernels.rows import take
from jaxmc.adaptive._flat_target import FlatTarget, GradientRequest
from jaxmc.adaptive._mixture import Draws, SlotMixture, draw_with_densities, log_densities
from jaxmc.adaptive._quality import Capped, Quality, capped, quality_of
from jaxmc.adaptive._slot_fits import (
    LabelledPoints,
    first_labels,
    neck_flank,
    refit_slots,
    split,
    with_bands,
    worst_flank,
)

# The constants here were tuned as those of `_slot_fits.py` were.
_ROUNDS_KEPT, _MAX_ROUNDS = 3, 32
NUM_BANDS = 4
_PARTICLES_PER_POINT = 4  # Particles are not independent, so this many count as one point.
# Each island of particles is a fair sample of what it reached, so its weight is taken to this
# power.
_ISLAND_POWER = 0.25
# The fit takes importance weights to this power, and so leans towards where the proposal was thin.
# The power 1 would minimise the Kullback-Leibler divergence, and 2 the variance of the weights.
_TAIL_EMPHASIS = 1.5
_MAX_LOG_MISFIT = 7  # A particle whose log importance weight is larger gets no more emphasis.

# A round is idle unless its capped weights beat the earlier ones, in ESS by this factor or in their
# mean by this many standard errors.
_ESS_GAIN, _MEAN_GAIN = 1.15, 2.5
# The edge of what is covered may still be moving in an idle round, so the run goes on for several:
# for the fewer if their `Quality.instability` shows a light tail.
_FEWEST_IDLE, _MOST_IDLE, _LIGHT_TAIL = 4, 7, 0.006
# A later mixture has seen more of the tails, so it is preferred if it has this much of the best
# ESS.
_SETBACK = 0.7
# A slot is split after a round with a heavy tail or an efficiency below this, unless refitting
# alone still raised the ESS by this factor.
_SPLIT_BELOW, _LEAP = 0.7, 1.5


class Particles(NamedTuple):
    """What a tempering run found."""

    x: Array
    log_weights: Array  # Their mean estimates the normaliser.


class EarlierPoints(NamedTuple):
    """A batch of weighted points to learn from at first, besides the particles."""

    x: Array
    log_weights: Array  # Their mean estimates the mass of the region that they cover.
    bands: Array  # Each band gets a slot of its own. A point in band -1 joins the nearest slot.


def refine(
    key: RawKey,
    target: FlatTarget,
    mixture: SlotMixture,
    particles: Particles,
    earlier: EarlierPoints,
) -> tuple[SlotMixture, Array, Array]:
    """Return a better mixture, a rough log normaliser, and the number of evaluations."""
    count = len(earlier.x)

    def with_gradients(x: Array) -> tuple[Array, Array]:
        return target.gradients(GradientRequest(x, jnp.ones_like(x), num_used=jnp.int32(count)))

    def evaluate(x: Array) -> _Evaluated:
        if target.has_gradient:
            return _Evaluated(*with_gradients(x))
        return _Evaluated(target.values(x), gradients=None)

    # The particles are repeated, or thinned, to fill one batch. The runs of equal rows must divide
    # the batch, so that `propose` can evaluate one row of each.
    repeats = math.gcd(count, max(count // len(particles.x), 1))
    rows = (jnp.arange(count) // repeats + 0.5) * (repeats * len(particles.x) / count)
    repeated = take(particles, rows.astype(jnp.int32))
    copies = jnp.array(max(_PARTICLES_PER_POINT * count / len(particles.x), 1), target.dtype)
    values, gradients = evaluate(repeated.x)
    num_batches = 1
    if gradients is not None:
        gradients, num_batches = jnp.stack([gradients, with_gradients(earlier.x)[1]]), 2

    method = _Refinement(repeated, values, copies, repeats)
    end: _State = target.driver.run(
        method, lambda latest: evaluate(latest.draws.x), key, mixture, earlier, gradients
    )
    num_evals = (num_batches + end.num_rounds).astype(target.dtype) * count
    return end.best, end.progress.best_log_mean, num_evals


class _Evaluated(NamedTuple):
    values: Array
    gradients: Array | None


class _Batch(NamedTuple):
    """Labelled points with capped weights. The pool is a stack of these."""

    x: Array
    gradients: Array | None
    labels: Array
    weights: Array
    ess: Array
    log_mean: Array
    copies: Array  # How many of the rows count as one independent point.


class _Progress(NamedTuple):
    """What the rounds so far have achieved, by their capped weights."""

    best_ess: Array
    ess_to_beat: Array  # The best ESS, as it stood after the last round that was not idle.
    best_log_mean: Array
    num_idle: Array  # Rounds in a row.
    num_light: Array  # Rounds in a row whose weights had a light tail, with no neck to follow.
    is_best: Array  # Whether the latest mixture is the one to keep.
    should_split: Array

    def after(self, weights: Capped, quality: Quality, is_in_neck: Array) -> Self:
        # A mixture that finds more mass is better, whatever its ESS.
        has_more_mass = weights.log_mean > self.best_log_mean + _MEAN_GAIN * lax.rsqrt(weights.ess)
        has_gained = has_more_mass | (weights.ess > _ESS_GAIN * self.ess_to_beat)
        best_ess = jnp.where(has_more_mass, weights.ess, jnp.maximum(self.best_ess, weights.ess))
        is_light = quality.instability < _LIGHT_TAIL
        is_poor = (quality.efficiency < _SPLIT_BELOW) | ~is_light
        return self._replace(
            best_ess=best_ess,
            ess_to_beat=jnp.where(has_gained, best_ess, self.ess_to_beat),
            best_log_mean=jnp.maximum(self.best_log_mean, weights.log_mean),
            num_idle=jnp.where(has_gained, 0, self.num_idle + 1),
            num_light=jnp.where(is_light & ~is_in_neck, self.num_light + 1, 0),
            is_best=weights.ess > _SETBACK * best_ess,
            should_split=is_poor & (weights.ess < _LEAP * self.best_ess),
        )


class _State(NamedTuple):
    key: RawKey
    pool: _Batch  # The particles come first, and the rounds after them in a ring.
    mixture: SlotMixture
    best: SlotMixture
    progress: _Progress
    num_rounds: Array


class _Round(NamedTuple):
    mixture: SlotMixture
    labels: Array  # The pool's, after any split.
    draws: Draws
    is_in_neck: Array  # Whether a neck is still being followed.
    at_particles: Array  # The mixture's log-densities.


class _Refinement(Record):
    """The method, for `Driver.run`."""

    particles: Particles  # They are repeated to fill a batch.
    particle_values: Array  # The target's log-densities.
    copies: Array  # How many of their rows count as one point.
    repeats: int = static()  # The length of each run of equal rows.

    def init(
        self,
        key: RawKey,
        mixture: SlotMixture,
        earlier: EarlierPoints,
        gradients: Array | None,
    ) -> _State:
        """Start from the particles, and the `earlier` points.

        `gradients` is a stack of the target's gradients at those two batches.
        """
        x, copies = jnp.stack([self.particles.x, earlier.x]), jnp.array([self.copies, 1])
        mixture, labels = first_labels(
            mixture, lax.collapse(x, 0, 2), jnp.std(self.particles.x, axis=0)
        )
        bands = jnp.concatenate([jnp.full_like(earlier.bands, -1), earlier.bands])
        mixture, labels = with_bands(mixture, labels, bands, NUM_BANDS)
        weights, ess, log_means = jax.vmap(capped)(
            jnp.stack([self._island_log_weights, earlier.log_weights])
        )
        found = jax.nn.logsumexp(self.particles.log_weights, b=1 / x.shape[1])
        log_means = log_means.at[0].set(found)
        batches = _Batch(
            x, gradients, labels.reshape(2, -1), weights, ess / copies, log_means, copies
        )
        # The earlier points fill the ring, but only the copy that is overwritten last has weight.
        pool = take(batches, jnp.array([0, *[1] * _ROUNDS_KEPT]))
        pool = pool._replace(log_mean=pool.log_mean.at[1:-1].set(-jnp.inf))

        zero, none, no = jnp.zeros((), x.dtype), jnp.int32(0), jnp.array(False)
        progress = _Progress(
            best_ess=zero,
            ess_to_beat=zero,
            best_log_mean=zero - jnp.inf,
            num_idle=none,
            num_light=none,
            is_best=no,
            should_split=no,
        )
        return _State(key, pool, mixture=mixture, best=mixture, progress=progress, num_rounds=none)

    def propose(self, state: _State) -> _Round:
        key, points = subkey(state.key, state.num_rounds), _pooled(state.pool)
        slots = state.mixture.slots
        worst, neck = worst_flank(slots, points), neck_flank(slots, points)
        worst = worst._replace(exists=worst.exists & state.progress.should_split)
        is_necks_turn = neck.exists & ((state.num_rounds % 2 == 0) | ~worst.exists)
        flank = optax.tree.where(is_necks_turn, neck, worst)
        slots, points = split(subkey(key, 2), slots, points, flank)
        mixture = refit_slots(subkey(key, 0), slots, points)
        return _Round(
            mixture=mixture,
            labels=points.labels.reshape(state.pool.labels.shape),
            draws=draw_with_densities(mixture, subkey(key, 1), len(self.particles.x)),
            is_in_neck=neck.exists & jnp.any(slots.weight == 0),
            at_particles=jnp.repeat(
                log_densities(mixture, self.particles.x[:: self.repeats]), self.repeats
            ),
        )

    def update(self, state: _State, latest: _Round, at_draws: _Evaluated) -> tuple[_State, None]:
        log_weights = at_draws.values - latest.draws.log_densities
        weights = capped(log_weights)
        progress = state.progress.after(weights, quality_of(log_weights), latest.is_in_neck)
        batch = _Batch(
            x=latest.draws.x,
            gradients=at_draws.gradients,
            labels=latest.draws.labels,
            weights=capped(_TAIL_EMPHASIS * log_weights).weights,
            ess=weights.ess,
            log_mean=weights.log_mean,
            copies=jnp.ones_like(self.copies),
        )
        place, pool = 1 + state.num_rounds % _ROUNDS_KEPT, state.pool._replace(labels=latest.labels)
        pool = jax.tree.map(lambda stack, new: stack.at[place].set(new), pool, batch)
        of_particles = self._emphasised_particles(latest.at_particles + weights.log_mean)
        return state._replace(
            pool=pool._replace(weights=pool.weights.at[0].set(of_particles)),
            mixture=latest.mixture,
            best=optax.tree.where(progress.is_best, latest.mixture, state.best),
            progress=progress,
            num_rounds=state.num_rounds + 1,
        ), None

    def done(self, state: _State) -> Array:
        idle, light = state.progress.num_idle, state.progress.num_light
        is_settled = (jnp.minimum(idle, light) >= _FEWEST_IDLE) | (idle >= _MOST_IDLE)
        return is_settled | (state.num_rounds >= _MAX_ROUNDS)

    def finalize(self, state: _State) -> _State:
        return state

    def fraction_done(self, state: _State) -> Array:
        return jnp.where(self.done(state), 1, state.num_rounds / _MAX_ROUNDS)

    @property
    def _island_log_weights(self) -> Array:
        logs = self.particles.log_weights
        return jnp.nan_to_num(_ISLAND_POWER * (logs - jnp.max(logs)), neginf=-jnp.inf)

    def _emphasised_particles(self, expected_values: Array) -> Array:
        """Raise the weight of each particle at which the target is denser than the mixture."""
        misfit = jnp.clip(
            jnp.nan_to_num(self.particle_values - expected_values), 0, _MAX_LOG_MISFIT
        )
        return jax.nn.softmax(self._island_log_weights) * jnp.exp((_TAIL_EMPHASIS - 1) * misfit)


def _pooled(pool: _Batch) -> LabelledPoints:
    """Weigh each batch by its ESS, and by how much of the mass it saw."""
    seen = jnp.nan_to_num(jnp.exp(pool.log_mean - jnp.max(pool.log_mean)))
    return LabelledPoints(
        x=lax.collapse(pool.x, 0, 2),
        gradients=None if pool.gradients is None else lax.collapse(pool.gradients, 0, 2),
        labels=pool.labels.ravel(),
        weights=(pool.weights * (pool.ess * seen)[:, None]).ravel(),
        copies=jnp.repeat(pool.copies, pool.weights.shape[1]),
    )
