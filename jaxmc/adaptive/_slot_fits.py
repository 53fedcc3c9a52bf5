"""The M step of the refinement: split the slot that fits worst, and refit each to its points."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxmc._core.types import RawKey
from jaxmc._kernels.bits import subkey
from jaxmc._kernels.compaction import ancestors
from jaxmc._kernels.offspring import running_offspring
from jaxmc._kernels.rows import take
from jaxmc._kernels.variates import uniforms
from jaxmc.adaptive._mixture import MAP_SHARE, Slot, SlotMixture, slot_weights
from jaxmc.adaptive._triangular_fit import fit_gaussian, fit_map

# These were tuned on the problems of `benchmarks/posterior.py`, by the fraction of exact draws from
# the target that had an importance weight above 300 times the mean.
_SLOT_ESS = 80  # The weights in a slot are capped so as to leave this ESS.
# A slot needs these multiples of (dimension + 20) points to be fitted, or `_SLOT_ESS` if that is
# less, and to be split.
_POINTS_TO_FIT, _POINTS_TO_SPLIT = 1.5, 12
# A split gives away this fraction of the points that lie beyond this many standard deviations.
_GIVEN_AWAY, _FLANK = 0.75, 0.5


class LabelledPoints(NamedTuple):
    """Weighted points, each of which belongs to a slot."""

    x: Array
    labels: Array
    weights: Array  # Their sum over any of the points is roughly the ESS of those.
    copies: Array  # How many rows like this one count as one independent point.


def refit_slots(key: RawKey, slots: Slot, points: LabelledPoints) -> SlotMixture:
    def refit(numbered: tuple[Array, Slot]) -> Slot:
        number, slot = numbered
        own = points._replace(weights=jnp.where(points.labels == number, points.weights, 0))
        total = jnp.sum(own.weights)
        fitted = lax.cond(
            total > 0, lambda: _refitted(subkey(key, number), slot, own), lambda: slot
        )
        return fitted._replace(weight=total)  # type: ignore[no-any-return]

    fitted = lax.map(refit, (jnp.arange(len(slots.weight), dtype=jnp.int32), slots))
    masses = fitted.weight / jnp.maximum(jnp.sum(fitted.weight), 1e-30)
    return SlotMixture(fitted._replace(weight=slot_weights(masses, slots.weight > 0)))


def split_worst(
    key: RawKey, slots: Slot, points: LabelledPoints, is_due: Array
) -> tuple[Slot, LabelledPoints]:
    """Give most of the points on one flank of a slot to an empty slot, if there is one.

    The old slot keeps some points there, and so stays broad, since a map that is fitted to a narrow
    range extrapolates badly.
    """
    x, labels, weights = points.x, points.labels, points.weights
    squares = weights**2 * points.copies
    is_member = labels[None] == jnp.arange(len(slots.weight))[:, None]
    totals, square_totals = (jnp.sum(is_member * each[None], axis=1) for each in (weights, squares))
    can_split = (totals > _POINTS_TO_SPLIT * (x.shape[1] + 20)) & (slots.map_share > 0)
    # A slot adds sum(w^2) to the variance. The divisor lets a small slot that fits badly compete.
    worst = jnp.argmax(jnp.where(can_split, square_totals / jnp.sqrt(totals), -1))
    empty = jnp.argmin(slots.weight)
    is_split = is_due & can_split[worst] & (slots.weight[empty] == 0)

    # The large weights lie where the mean under w^2 is furthest from the mean under w.
    scale = jnp.linalg.norm(slots.factor[worst], axis=1)
    u = jnp.nan_to_num(jnp.clip((x - slots.centre[worst][None]) / scale[None], -3, 3))
    shift = (is_member[worst] * (squares / square_totals[worst] - weights / totals[worst])) @ u
    axis = jnp.argmax(jnp.abs(shift))
    is_on_flank = is_member[worst] & (jnp.sign(shift[axis]) * u[:, axis] > _FLANK)
    is_given = is_split & is_on_flank & (uniforms(key, len(x), x.dtype) < _GIVEN_AWAY)
    copied = jax.tree.map(lambda stack: stack.at[empty].set(stack[worst]), slots)
    labels = jnp.where(is_given, empty.astype(labels.dtype), labels)
    return optax.tree.where(is_split, copied, slots), points._replace(labels=labels)


def _refitted(key: RawKey, slot: Slot, points: LabelledPoints) -> Slot:
    """Fit a slot to a resample of these points, unless they are too few."""
    dim = points.x.shape[1]
    count = 2048 if dim <= 32 else 4096
    # A few points can outweigh the rest of a small slot, so each slot has a cap of its own.
    weights = _cap_to_ess(_SLOT_ESS, points.weights / jnp.sum(points.weights), points.copies)
    ess = jnp.minimum(jnp.sum(weights) ** 2 / jnp.sum(weights**2 * points.copies), count)

    def fit() -> Slot:
        offspring = running_offspring(key, weights / jnp.max(weights), count, "systematic")
        x = take(points.x, ancestors(offspring, count)).T
        gaussian = fit_gaussian(x, ess)
        fitted = slot._replace(
            centre=gaussian.centre,
            factor=gaussian.factor,
            map_share=jnp.full_like(slot.map_share, MAP_SHARE),
            map=fit_map(x, gaussian, ess),
        )
        # Points that are all alike in some coordinate give a fit that is not finite.
        is_finite = [jnp.all(jnp.isfinite(leaf)) for leaf in jax.tree.leaves(fitted)]
        return optax.tree.where(jnp.all(jnp.stack(is_finite)), fitted, slot)

    return lax.cond(ess > min(_POINTS_TO_FIT * (dim + 20), _SLOT_ESS), fit, lambda: slot)  # type: ignore[no-any-return]


def _cap_to_ess(ess: int, weights: Array, copies: Array) -> Array:
    """Cap weights that sum to 1, so that no independent point has over 1 / ess of what is left.

    The cap is found by bisection on its log, down to e^-16.
    """

    def cut(log_cap: Array) -> Array:
        return jnp.minimum(weights, jnp.exp(log_cap) / copies)

    def halve(log_cap: Array, step: Array) -> tuple[Array, None]:
        is_even = jnp.sum(cut(log_cap + step)) >= ess * jnp.exp(log_cap + step)
        return jnp.where(is_even, log_cap + step, log_cap), None

    steps = 8 * 0.5 ** jnp.arange(7, dtype=weights.dtype)
    return cut(lax.scan(halve, -2 * steps[0], steps)[0])
