"""Learn a mixture of triangular maps by population Monte Carlo (Cappé et al., 2008).

The data are a pool: the particles of a tempering run, and the weighted draws of the last few rounds.
Each point is labelled with the slot that drew it. A round splits the slot that fits worst, refits
every slot to its own points, and then weighs fresh draws. That is a stochastic EM algorithm.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxmc._core.record import Record, static
from jaxmc._core.types import RawKey
from jaxmc._kernels.bits import subkey
from jaxmc._kernels.compaction import ancestors
from jaxmc._kernels.offspring import running_offspring
from jaxmc._kernels.rows import take
from jaxmc.adaptive._flat_target import FlatTarget
from jaxmc.adaptive._mixture import (
    MAP_SHARE,
    Draws,
    Slot,
    SlotMixture,
    draw_with_densities,
    slot_weights,
)
from jaxmc.adaptive._pilot import Pilot
from jaxmc.adaptive._quality import capped, quality_of
from jaxmc.adaptive._triangular_fit import fit_gaussian, fit_map

_ROUNDS_KEPT = 3
_MIN_ROUNDS, _MAX_ROUNDS = 2, 12
_GOOD_EFFICIENCY, _GOOD_INSTABILITY = 0.45, 0.01  # A round of this `Quality` is the last.
# A later mixture has seen more of the tails, so it is preferred unless its capped weights have an
# effective size under this fraction of the best.
_SETBACK = 0.7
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


class _Round(NamedTuple):
    mixture: SlotMixture
    labels: Array  # The pool's, after the split.
    draws: Draws


class _State(NamedTuple):
    key: RawKey
    pool: _Batch  # The particles come first, and the rounds after them in a ring.
    mixture: SlotMixture
    best: SlotMixture
    best_size: Array
    num_rounds: Array
    is_good: Array


def refine(
    key: RawKey, target: FlatTarget, mixture: SlotMixture, particles: Particles, pilot: Pilot
) -> tuple[SlotMixture, Array]:
    """Return a better mixture, and the number of evaluations of the target that it took."""
    method = _Refinement(batch_size=len(pilot.log_weights))
    earlier = pilot.draws.x, pilot.log_weights
    best, num_rounds = target.driver.run(
        method, lambda latest: target.values(latest.draws.x), key, mixture, particles, earlier
    )
    return best, num_rounds.astype(target.dtype) * method.batch_size


class _Refinement(Record):
    """The method, for `Driver.run`."""

    batch_size: int = static()

    def init(
        self,
        key: RawKey,
        mixture: SlotMixture,
        particles: Particles,
        earlier: tuple[Array, Array],
    ) -> _State:
        """Start from the particles, and a batch of `earlier` points with their log weights."""
        # Repeating the particles fills a batch. They are not independent, so they count as half.
        rows = jnp.arange(self.batch_size) * len(particles.x) // self.batch_size
        x = jnp.concatenate([take(particles.x, rows), earlier[0]])
        x = x.reshape(2, self.batch_size, -1)
        labels = mixture.nearest_slots(lax.collapse(x, 0, 2))[0].reshape(2, -1)
        log_weights = jnp.stack([take(particles.log_weights, rows), earlier[1]])
        weights, sizes, log_means = jax.vmap(capped)(log_weights)
        sizes = sizes.at[0].multiply(min(len(particles.x) / self.batch_size / 2, 1))
        pool = take(
            _Batch(x, labels, weights, sizes, log_means), jnp.array([0, *[1] * _ROUNDS_KEPT])
        )
        return _State(
            key=key,
            pool=pool._replace(log_mean=pool.log_mean.at[1:-1].set(-jnp.inf)),
            mixture=mixture,
            best=mixture,
            best_size=jnp.zeros((), x.dtype),
            num_rounds=jnp.int32(0),
            is_good=jnp.array(False),
        )

    def propose(self, state: _State) -> _Round:
        key, pool, slots = subkey(state.key, state.num_rounds), state.pool, state.mixture.slots
        x, labels, weights = lax.collapse(pool.x, 0, 2), pool.labels.ravel(), _pooled_weights(pool)
        labels, slots = _split_worst(slots, x, labels, weights)

        def refit(numbered: tuple[Array, Slot]) -> Slot:
            number, slot = numbered
            own = jnp.where(labels == number, weights, 0)
            return _refitted(subkey(subkey(key, 0), number), slot, x, own)

        numbers = jnp.arange(len(slots.weight), dtype=jnp.int32)
        fitted = lax.map(refit, (numbers, slots))
        shares = fitted.weight / jnp.sum(fitted.weight)
        mixture = SlotMixture(fitted._replace(weight=slot_weights(shares, slots.weight > 0)))
        draws = draw_with_densities(mixture, subkey(key, 1), count=self.batch_size)
        return _Round(mixture, labels.reshape(pool.labels.shape), draws)

    def update(self, state: _State, latest: _Round, values: Array) -> tuple[_State, None]:
        log_weights = values - latest.draws.log_densities
        batch = _Batch(latest.draws.x, latest.draws.labels, *capped(log_weights))
        place, quality = 1 + state.num_rounds % _ROUNDS_KEPT, quality_of(log_weights)
        pool = state.pool._replace(labels=latest.labels)
        is_best = (batch.size >= _SETBACK * state.best_size) & (batch.log_mean > -jnp.inf)
        return state._replace(
            pool=jax.tree.map(lambda stack, new: stack.at[place].set(new), pool, batch),
            mixture=latest.mixture,
            best=optax.tree.where(is_best, latest.mixture, state.best),
            best_size=jnp.where(is_best, jnp.maximum(state.best_size, batch.size), state.best_size),
            num_rounds=state.num_rounds + 1,
            is_good=(quality.efficiency > _GOOD_EFFICIENCY)
            & (quality.instability < _GOOD_INSTABILITY),
        ), None

    def done(self, state: _State) -> Array:
        return state.num_rounds >= jnp.where(state.is_good, _MIN_ROUNDS, _MAX_ROUNDS)

    def finalize(self, state: _State) -> tuple[SlotMixture, Array]:
        return state.best, state.num_rounds

    def fraction_done(self, state: _State) -> Array:
        return jnp.where(self.done(state), 1, state.num_rounds / _MAX_ROUNDS)


def _pooled_weights(pool: _Batch) -> Array:
    """Weigh each batch by its effective size, and by how much of the mass it saw.

    The weights are scaled so that their sum, over any of the points, is the effective number of those.
    """
    seen = jnp.nan_to_num(jnp.exp(pool.log_mean - jnp.max(pool.log_mean)))
    return (pool.weights * (pool.size * seen)[:, None]).ravel()


def _split_worst(slots: Slot, x: Array, labels: Array, weights: Array) -> tuple[Array, Slot]:
    """Halve the slot whose weights vary most, across the first coordinate of its map.

    The new half takes an empty slot. With none, or with too few points, nothing changes.
    """
    assert slots.map is not None
    members = weights[None] * (labels[None] == jnp.arange(len(slots.weight))[:, None])
    sizes, squares = jnp.sum(members, axis=1), jnp.sum(members**2, axis=1)
    can_split = (sizes > _POINTS_TO_SPLIT * (x.shape[1] + 20)) & (slots.map_share > 0)
    worst, empty = jnp.argmax(jnp.where(can_split, squares, -1)), jnp.argmin(slots.weight)
    is_split = can_split[worst] & (slots.weight[empty] == 0)

    values = jnp.where(members[worst] > 0, x[:, slots.map.order[worst, 0]], 0)
    is_above = values > jnp.sum(members[worst] * values) / sizes[worst]
    labels = jnp.where(is_split & is_above & (labels == worst), empty.astype(labels.dtype), labels)
    copied = jax.tree.map(lambda stack: stack.at[empty].set(stack[worst]), slots)
    return labels, optax.tree.where(is_split, copied, slots)


def _refitted(key: RawKey, slot: Slot, x: Array, weights: Array) -> Slot:
    """Fit a slot to its points, unless they are too few. Its new weight is their total."""
    dim, total = x.shape[1], jnp.sum(weights)
    count = 2048 if dim <= 32 else 4096

    def fit() -> Slot:
        offspring = running_offspring(key, weights / jnp.max(weights), count, "systematic")
        points, size = take(x, ancestors(offspring, count)).T, jnp.minimum(total, count)
        gaussian = fit_gaussian(points, size)
        fitted = slot._replace(
            centre=gaussian.centre,
            factor=gaussian.factor,
            map_share=jnp.full_like(slot.map_share, MAP_SHARE),
            map=fit_map(points, gaussian, size),
        )
        # Points that are all alike in some coordinate give a fit that is not finite.
        is_finite = [jnp.all(jnp.isfinite(leaf)) for leaf in jax.tree.leaves(fitted)]
        return optax.tree.where(jnp.all(jnp.stack(is_finite)), fitted, slot)

    has_points = total > jnp.minimum(_POINTS_TO_FIT * (dim + 20), 200)
    refitted: Slot = lax.cond(has_points, fit, lambda: slot)
    return refitted._replace(weight=total)
