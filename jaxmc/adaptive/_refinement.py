"""Learn a mixture of triangular maps by population Monte Carlo (Cappé et al., 2008).

The data are a pool: the particles of a tempering run, and the weighted draws of the last few
rounds. Each point is labelled with the slot that drew it. A round splits the slot that fits worst,
refits every slot to its own points, and then weighs fresh draws. That is a stochastic EM algorithm.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxmc._core.record import Record
from jaxmc._core.types import RawKey
from jaxmc._kernels.bits import subkey
from jaxmc._kernels.compaction import ancestors
from jaxmc._kernels.offspring import running_offspring
from jaxmc._kernels.rows import take
from jaxmc._kernels.variates import uniforms
from jaxmc.adaptive._flat_target import FlatTarget
from jaxmc.adaptive._mixture import (
    MAP_SHARE,
    Draws,
    Slot,
    SlotMixture,
    draw_with_densities,
    log_densities,
    slot_weights,
)
from jaxmc.adaptive._pilot import Pilot
from jaxmc.adaptive._quality import capped, quality_of
from jaxmc.adaptive._triangular_fit import fit_gaussian, fit_map

_ROUNDS_KEPT = 3
_MAX_ROUNDS = 32
# A round is idle unless its capped weights beat all earlier ones, in effective size by this factor
# or in their mean by this many standard errors. The edge of what is covered may still be moving in
# an idle round, so the run goes on for several: the fewer if their weights had light tails.
_SIZE_GAIN, _MEAN_GAIN = 1.15, 2.5
_FEWEST_IDLE, _MOST_IDLE, _LIGHT_TAIL = 4, 7, 0.006
# A later mixture has seen more of the tails, so it is preferred unless its capped weights have an
# effective size under this fraction of the best.
_SETBACK = 0.7
# The fit takes the weights to this power, which leans towards where the proposal was too thin. The
# power 1 would minimise the Kullback-Leibler divergence, and 2 the variance of the weights.
_TAIL_EMPHASIS = 1.5
_MAX_MISFIT = 7  # In logs. A larger importance weight gives a particle no more emphasis.
# A slot is split after a round with a heavy tail or an efficiency below this, unless refitting
# alone still raised the effective size by this factor.
_SPLIT_BELOW, _LEAP = 0.7, 1.5
_FLANK, _GIVEN = 0.5, 0.75  # A split gives away this fraction of the points beyond this many sd.
_FEWEST_OWN = 80  # The weights in a slot are capped so as to leave this many effective points.
_POINTS_TO_FIT, _POINTS_TO_SPLIT = 1.5, 12  # Effective points, as multiples of the dimension + 20.


class Particles(NamedTuple):
    """What a tempering run found."""

    x: Array
    log_weights: Array  # Their mean estimates the normaliser.


class _Batch(NamedTuple):
    """Labelled points with capped weights. The pool is a stack of these."""

    x: Array
    labels: Array
    weights: Array
    size: Array
    log_mean: Array
    copies: Array  # How many of the rows count as one independent point.


class _Round(NamedTuple):
    mixture: SlotMixture
    labels: Array  # The pool's, after the split.
    draws: Draws
    at_particles: Array  # The mixture's log-densities.


class _State(NamedTuple):
    key: RawKey
    pool: _Batch  # The particles come first, and the rounds after them in a ring.
    mixture: SlotMixture
    best: SlotMixture
    best_size: Array
    size_to_beat: Array  # That of the last round that was not idle.
    best_log_mean: Array
    num_rounds: Array
    num_idle: Array  # Rounds in a row.
    num_light: Array  # Rounds in a row whose weights had a light tail.
    will_split: Array


def refine(
    key: RawKey, target: FlatTarget, mixture: SlotMixture, particles: Particles, pilot: Pilot
) -> tuple[SlotMixture, Array]:
    """Return a better mixture, and the number of evaluations of the target that it took."""
    count = len(pilot.log_weights)
    rows = (jnp.arange(count) + 0.5) * (len(particles.x) / count)
    repeated = take(particles, rows.astype(jnp.int32))
    # The particles are not independent, so four of them count as one point.
    copies = jnp.array(max(4 * count / len(particles.x), 1), target.dtype)
    method = _Refinement(repeated, target.values(repeated.x), copies)
    earlier = pilot.draws.x, pilot.log_weights
    best, num_rounds = target.driver.run(
        method, lambda latest: target.values(latest.draws.x), key, mixture, earlier
    )
    return best, (num_rounds + 1).astype(target.dtype) * count


class _Refinement(Record):
    """The method, for `Driver.run`."""

    particles: Particles  # They are repeated to fill a batch.
    particle_values: Array  # The target's log-densities.
    copies: Array  # How many of their rows count as one point.

    def init(self, key: RawKey, mixture: SlotMixture, earlier: tuple[Array, Array]) -> _State:
        """Start from the particles, and a batch of `earlier` points with their log weights."""
        x, copies = jnp.stack([self.particles.x, earlier[0]]), jnp.array([self.copies, 1])
        # A mode's curvature says little about distant points, so its slot measures in their spread.
        slots, spread = mixture.slots, jnp.diag(jnp.std(self.particles.x, axis=0))
        factors = jnp.where((slots.map_share > 0)[:, None, None], slots.factor, spread[None])
        coarse = SlotMixture(slots._replace(factor=factors))
        labels = coarse.nearest_slots(lax.collapse(x, 0, 2)).reshape(2, -1)
        weights, sizes, log_means = jax.vmap(capped)(jnp.stack([self._evened, earlier[1]]))
        found = jax.nn.logsumexp(self.particles.log_weights, b=1 / x.shape[1])
        batches = _Batch(x, labels, weights, sizes / copies, log_means.at[0].set(found), copies)
        pool = take(batches, jnp.array([0, *[1] * _ROUNDS_KEPT]))
        return _State(
            key=key,
            pool=pool._replace(log_mean=pool.log_mean.at[1:-1].set(-jnp.inf)),
            mixture=mixture,
            best=mixture,
            best_size=jnp.zeros((), x.dtype),
            size_to_beat=jnp.zeros((), x.dtype),
            best_log_mean=jnp.array(-jnp.inf, x.dtype),
            num_rounds=jnp.int32(0),
            num_idle=jnp.int32(0),
            num_light=jnp.int32(0),
            will_split=jnp.array(False),
        )

    def propose(self, state: _State) -> _Round:
        key, pool, slots = subkey(state.key, state.num_rounds), state.pool, state.mixture.slots
        points, slots = _split_worst(subkey(key, 2), slots, _pooled(pool), state.will_split)

        def refit(numbered: tuple[Array, Slot]) -> Slot:
            number, slot = numbered
            return _refitted(subkey(subkey(key, 0), number), slot, points, points.labels == number)

        numbers = jnp.arange(len(slots.weight), dtype=jnp.int32)
        fitted = lax.map(refit, (numbers, slots))
        shares = fitted.weight / jnp.sum(fitted.weight)
        mixture = SlotMixture(fitted._replace(weight=slot_weights(shares, slots.weight > 0)))
        draws = draw_with_densities(mixture, subkey(key, 1), len(self.particles.x))
        return _Round(
            mixture,
            points.labels.reshape(pool.labels.shape),
            draws,
            log_densities(mixture, self.particles.x),
        )

    def update(self, state: _State, latest: _Round, values: Array) -> tuple[_State, None]:
        log_weights = values - latest.draws.log_densities
        batch = _Batch(latest.draws.x, latest.draws.labels, *capped(log_weights), jnp.ones(()))
        batch = batch._replace(weights=capped(_TAIL_EMPHASIS * log_weights).weights)
        place, quality = 1 + state.num_rounds % _ROUNDS_KEPT, quality_of(log_weights)
        # A particle that the mixture misses has a large importance weight, and is emphasised too.
        misfit = self.particle_values - latest.at_particles - batch.log_mean
        emphasis = (_TAIL_EMPHASIS - 1) * jnp.clip(jnp.nan_to_num(misfit), 0, _MAX_MISFIT)
        emphasised = jax.nn.softmax(self._evened) * jnp.exp(emphasis)
        pool = state.pool._replace(
            labels=latest.labels, weights=state.pool.weights.at[0].set(emphasised)
        )
        is_best = (batch.size >= _SETBACK * state.best_size) & (batch.log_mean > -jnp.inf)
        has_gained = batch.size > _SIZE_GAIN * state.size_to_beat
        has_gained |= batch.log_mean > state.best_log_mean + _MEAN_GAIN * lax.rsqrt(batch.size)
        best_size = jnp.maximum(state.best_size, batch.size)
        is_leaping = batch.size > _LEAP * state.best_size
        is_light = quality.instability < _LIGHT_TAIL
        return state._replace(
            pool=jax.tree.map(
                lambda old, new: old.at[place].set(new.astype(old.dtype)), pool, batch
            ),
            mixture=latest.mixture,
            best=optax.tree.where(is_best, latest.mixture, state.best),
            best_size=best_size,
            size_to_beat=jnp.where(has_gained, best_size, state.size_to_beat),
            best_log_mean=jnp.maximum(state.best_log_mean, batch.log_mean),
            num_rounds=state.num_rounds + 1,
            num_idle=jnp.where(has_gained, 0, state.num_idle + 1),
            num_light=jnp.where(is_light, state.num_light + 1, 0),
            will_split=~is_leaping & ((quality.efficiency < _SPLIT_BELOW) | ~is_light),
        ), None

    def done(self, state: _State) -> Array:
        is_settled = jnp.minimum(state.num_idle, state.num_light) >= _FEWEST_IDLE
        return is_settled | (state.num_idle >= _MOST_IDLE) | (state.num_rounds >= _MAX_ROUNDS)

    def finalize(self, state: _State) -> tuple[SlotMixture, Array]:
        return state.best, state.num_rounds

    def fraction_done(self, state: _State) -> Array:
        return jnp.where(self.done(state), 1, state.num_rounds / _MAX_ROUNDS)

    @property
    def _evened(self) -> Array:
        """Flatten the particles' log weights, since each island is a fair sample of its region."""
        logs = self.particles.log_weights
        return jnp.nan_to_num((logs - jnp.max(logs)) / 4, neginf=-jnp.inf)


class _Points(NamedTuple):
    """The whole pool, with a row for each point."""

    x: Array
    labels: Array
    weights: Array
    copies: Array


def _pooled(pool: _Batch) -> _Points:
    """Weigh each batch by its effective size, and by how much of the mass it saw."""
    seen = jnp.nan_to_num(jnp.exp(pool.log_mean - jnp.max(pool.log_mean)))
    weights = pool.weights * (pool.size * seen)[:, None]
    copies = jnp.repeat(pool.copies, weights.shape[1])
    return _Points(lax.collapse(pool.x, 0, 2), pool.labels.ravel(), weights.ravel(), copies)


def _split_worst(key: RawKey, slots: Slot, points: _Points, is_due: Array) -> tuple[_Points, Slot]:
    """Give most of one flank of a slot to an empty slot. It is the flank whose weights are largest.

    The old slot keeps some points there, and so stays broad, since a map that is fitted to a narrow
    range extrapolates badly.
    """
    x, labels = points.x, points.labels
    is_member = labels[None] == jnp.arange(len(slots.weight))[:, None]
    own_squares = points.weights**2 * points.copies
    totals, squares = (jnp.sum(is_member * w[None], axis=1) for w in (points.weights, own_squares))
    can_split = (totals > _POINTS_TO_SPLIT * (x.shape[1] + 20)) & (slots.map_share > 0)
    worst, empty = (
        jnp.argmax(jnp.where(can_split, squares / jnp.sqrt(totals), -1)),
        jnp.argmin(slots.weight),
    )
    is_split = is_due & can_split[worst] & (slots.weight[empty] == 0)

    scale = jnp.linalg.norm(slots.factor[worst], axis=1)
    u = jnp.nan_to_num(jnp.clip((x - slots.centre[worst][None]) / scale[None], -3, 3))
    excess = (
        is_member[worst] * (own_squares / squares[worst] - points.weights / totals[worst])
    ) @ u
    axis = jnp.argmax(jnp.abs(excess))
    is_on_flank = jnp.sign(excess[axis]) * u[:, axis] > _FLANK
    is_given = is_on_flank & (uniforms(key, len(x), x.dtype) < _GIVEN) & (labels == worst)
    labels = jnp.where(is_split & is_given, empty.astype(labels.dtype), labels)
    copied = jax.tree.map(lambda stack: stack.at[empty].set(stack[worst]), slots)
    return points._replace(labels=labels), optax.tree.where(is_split, copied, slots)


def _refitted(key: RawKey, slot: Slot, points: _Points, is_own: Array) -> Slot:
    """Fit a slot to its points, unless they are too few. Its new weight is their total."""
    weights, dim = is_own * points.weights, points.x.shape[1]
    total = jnp.sum(weights)
    count = 2048 if dim <= 32 else 4096

    def fit() -> Slot:
        own = _evened_to(_FEWEST_OWN, weights / total, points.copies)
        size = jnp.sum(own) ** 2 / jnp.sum(own**2 * points.copies)
        has_points = size > min(_POINTS_TO_FIT * (dim + 20), _FEWEST_OWN)
        return lax.cond(has_points, fit_to, lambda *_: slot, own, size)  # type: ignore[no-any-return]

    def fit_to(own: Array, size: Array) -> Slot:
        offspring = running_offspring(key, own / jnp.max(own), count, "systematic")
        x, size = take(points.x, ancestors(offspring, count)).T, jnp.minimum(size, count)
        gaussian = fit_gaussian(x, size)
        fitted = slot._replace(
            centre=gaussian.centre,
            factor=gaussian.factor,
            map_share=jnp.full_like(slot.map_share, MAP_SHARE),
            map=fit_map(x, gaussian, size),
        )
        # Points that are all alike in some coordinate give a fit that is not finite.
        is_finite = [jnp.all(jnp.isfinite(leaf)) for leaf in jax.tree.leaves(fitted)]
        return optax.tree.where(jnp.all(jnp.stack(is_finite)), fitted, slot)

    refitted: Slot = lax.cond(total > 0, fit, lambda: slot)
    return refitted._replace(weight=total)


def _evened_to(size: int, weights: Array, copies: Array) -> Array:
    """Cap weights that sum to 1, so that no independent point has over 1 / size of what is left.

    The cap is found by bisection on its log, down to e^-16.
    """

    def cut(log_cap: Array) -> Array:
        return jnp.minimum(weights, jnp.exp(log_cap) / copies)

    def halve(log_cap: Array, step: Array) -> tuple[Array, None]:
        is_even = jnp.sum(cut(log_cap + step)) >= size * jnp.exp(log_cap + step)
        return jnp.where(is_even, log_cap + step, log_cap), None

    steps = 8 * 0.5 ** jnp.arange(7, dtype=weights.dtype)
    return cut(lax.scan(halve, -2 * steps[0], steps)[0])
