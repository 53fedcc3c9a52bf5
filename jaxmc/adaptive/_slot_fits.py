"""The M step of the refinement: split a slot, and refit each to its points."""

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
from jaxmc.adaptive._triangular import TriangularMap
from jaxmc.adaptive._triangular_fit import fit_gaussian, fit_map

# These were tuned on the problems of `benchmarks/posterior.py`, by the fraction of exact draws from
# the target that had an importance weight above 300 times the mean.
_SLOT_ESS = 80  # The weights in a slot are capped so as to leave this ESS.
# A slot needs these multiples of (dimension + 20) points to be fitted, or `_SLOT_ESS` if that is
# less, and to be split.
_POINTS_TO_FIT, _POINTS_TO_SPLIT = 1.5, 12
# A split gives away this fraction of the points that lie beyond this many standard deviations.
_GIVEN_AWAY, _FLANK = 0.75, 0.5
_FAR = (
    3  # The root mean square of standardised coordinates beyond which a point is far from a slot.
)
# A slot is in a neck if the log of its volume falls by this much over one standard deviation of a
# coordinate, and the log scale of a typical other coordinate by this much. A gentler change is
# nearly linear, and one map follows it. The neck is followed while the slot has this fraction of
# the mass.
_VOLUME_SLOPE, _SCALE_SLOPE, _NECK_MASS = 1.0, 0.1, 0.002


class LabelledPoints(NamedTuple):
    """Weighted points, each of which belongs to a slot."""

    x: Array
    gradients: Array | None  # Of the target's log-density, if the fits use them.
    labels: Array
    weights: Array  # Their sum over any of the points is roughly the ESS of those.
    copies: Array  # How many rows like this one count as one independent point.


def first_labels(mixture: SlotMixture, x: Array, spread: Array) -> tuple[SlotMixture, Array]:
    """Give each point to the nearest slot, or to a new one if it is far from even that.

    Otherwise the points would pull a narrow mode's slot away from it. A mode's curvature says
    little about which is nearest, so slots with no map measure that in the points' own `spread`.
    """
    slots, empty = mixture.slots, jnp.argmin(mixture.slots.weight)
    factors = jnp.where((slots.map_share > 0)[:, None, None], slots.factor, jnp.diag(spread)[None])
    labels = SlotMixture(slots._replace(factor=factors)).nearest_slots(x)
    scales = take(jnp.linalg.norm(slots.factor, axis=2), labels)
    is_far = jnp.mean(((x - take(slots.centre, labels)) / scales) ** 2, axis=1) > _FAR**2
    is_added = slots.weight[empty] == 0
    added = slots._replace(
        weight=slots.weight.at[empty].set(jnp.max(slots.weight)),
        centre=slots.centre.at[empty].set(x[0]),
        factor=slots.factor.at[empty].set(jnp.diag(spread)),
    )
    is_added &= jnp.all(spread > 0) & jnp.all(jnp.isfinite(spread))
    labels = jnp.where(is_added & is_far, empty.astype(labels.dtype), labels)
    return SlotMixture(optax.tree.where(is_added, added, slots)), labels


def with_bands(
    mixture: SlotMixture, labels: Array, bands: Array, num_bands: int
) -> tuple[SlotMixture, Array]:
    """Give one of the lightest slots to each band of points. A band of -1 keeps its label.

    The points that those slots had go to the heaviest.
    """
    weight = mixture.slots.weight
    lightest = jnp.argsort(weight)[: min(num_bands, len(weight) - 1)].astype(labels.dtype)
    is_evicted = jnp.any(labels[None] == lightest[:, None], axis=0)
    kept = jnp.where(is_evicted, jnp.argmax(weight).astype(labels.dtype), labels)
    banded = jnp.where(bands >= 0, lightest[jnp.minimum(bands, len(lightest) - 1)], kept)
    extended = SlotMixture(mixture.slots._replace(weight=weight.at[lightest].set(jnp.max(weight))))
    return optax.tree.where(jnp.any(bands >= 0), (extended, banded), (mixture, labels))  # type: ignore[no-any-return]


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


class Flank(NamedTuple):
    """One side of a slot, along one coordinate."""

    slot: Array
    axis: Array
    sign: Array
    exists: Array


def worst_flank(slots: Slot, points: LabelledPoints) -> Flank:
    """Find the slot whose weights vary most, and the side of it on which they are largest."""
    weights, squares = points.weights, points.weights**2 * points.copies
    totals, square_totals = (_by_slot(slots, points, each) for each in (weights, squares))
    can_split = (totals > _POINTS_TO_SPLIT * (points.x.shape[1] + 20)) & (slots.map_share > 0)
    # A slot adds sum(w^2) to the variance. The divisor lets a small slot that fits badly compete.
    worst = jnp.argmax(jnp.where(can_split, square_totals / jnp.sqrt(totals), -1))
    # The large weights lie where the mean under w^2 is furthest from the mean under w.
    difference = squares / square_totals[worst] - weights / totals[worst]
    shift = ((points.labels == worst) * difference) @ _standardized(slots, worst, points.x)
    axis = jnp.argmax(jnp.abs(shift))
    return Flank(worst, axis, jnp.sign(shift[axis]), exists=can_split[worst])


def neck_flank(slots: Slot, points: LabelledPoints) -> Flank:
    """Find the side towards which the smallest slot narrows, if it still has mass.

    In the neck of a funnel, a scale that is a little wrong in each of many coordinates gives every
    draw a tiny weight. No large weight then shows what is missed, so a neck is always followed
    down.
    """
    assert slots.map is not None
    masses = _by_slot(slots, points, points.weights) / jnp.sum(points.weights)
    smallest = jnp.argmin(
        jnp.where((slots.map_share > 0) & (masses > _NECK_MASS / 20), log_volumes(slots), jnp.inf)
    )
    gradients = _log_scale_gradients(take(slots.map, smallest))
    narrowing = -jnp.sum(gradients, axis=0)
    axis = jnp.argmax(jnp.abs(narrowing))
    of_volume = jnp.abs(narrowing[axis])
    of_scale = jnp.sum(gradients[:, axis] ** 2) / of_volume
    exists = (of_volume > _VOLUME_SLOPE) & (of_scale > _SCALE_SLOPE)
    return Flank(
        smallest, axis, jnp.sign(narrowing[axis]), exists & (masses[smallest] > _NECK_MASS)
    )


def log_volumes(slots: Slot) -> Array:
    return jnp.sum(jnp.log(jnp.diagonal(slots.factor, axis1=1, axis2=2)), axis=1)


def narrowing_by_axis(slots: Slot) -> Array:
    """Return how far each slot's log volume falls over a standard deviation of each coordinate."""
    assert slots.map is not None
    return -jnp.sum(jax.vmap(_log_scale_gradients)(slots.map), axis=1)


def _log_scale_gradients(map: TriangularMap) -> Array:
    """Return a row for each log scale, and a column for each coordinate in the target's order."""
    is_parent = map.parents[..., None] == jnp.argsort(map.order)[None, None]
    return jnp.sum(is_parent * map.log_scale[:, 1:, None], axis=1)


def split(
    key: RawKey, slots: Slot, points: LabelledPoints, flank: Flank
) -> tuple[Slot, LabelledPoints]:
    """Give most of the points on a flank to an empty slot, if there is one.

    The old slot keeps some points there, and so stays broad, since a map that is fitted to a narrow
    range extrapolates badly.
    """
    x, labels, empty = points.x, points.labels, jnp.argmin(slots.weight)
    is_split = flank.exists & (slots.weight[empty] == 0)
    distances = flank.sign * _standardized(slots, flank.slot, x)[:, flank.axis]
    is_given = is_split & (labels == flank.slot) & (distances > _FLANK)
    is_given &= uniforms(key, len(x), x.dtype) < _GIVEN_AWAY
    copied = jax.tree.map(lambda stack: stack.at[empty].set(stack[flank.slot]), slots)
    labels = jnp.where(is_given, empty.astype(labels.dtype), labels)
    return optax.tree.where(is_split, copied, slots), points._replace(labels=labels)


def _by_slot(slots: Slot, points: LabelledPoints, terms: Array) -> Array:
    is_member = points.labels[None] == jnp.arange(len(slots.weight))[:, None]
    return jnp.sum(is_member * terms[None], axis=1)


def _standardized(slots: Slot, number: Array, x: Array) -> Array:
    scale = jnp.linalg.norm(slots.factor[number], axis=1)
    return jnp.nan_to_num(jnp.clip((x - slots.centre[number][None]) / scale[None], -3, 3))


def _refitted(key: RawKey, slot: Slot, points: LabelledPoints) -> Slot:
    """Fit a slot to a resample of these points, unless they are too few."""
    dim = points.x.shape[1]
    count = 2048 if dim <= 32 else 4096
    # A few points can outweigh the rest of a small slot, so each slot has a cap of its own.
    weights = _cap_to_ess(_SLOT_ESS, points.weights / jnp.sum(points.weights), points.copies)
    ess = jnp.minimum(jnp.sum(weights) ** 2 / jnp.sum(weights**2 * points.copies), count)

    def fit() -> Slot:
        offspring = running_offspring(key, weights / jnp.max(weights), count, "systematic")
        chosen = take((points.x, points.gradients), ancestors(offspring, count))
        x, gradients = jax.tree.map(jnp.transpose, chosen)
        gaussian = fit_gaussian(x, ess)
        fitted = slot._replace(
            centre=gaussian.centre,
            factor=gaussian.factor,
            map_share=jnp.full_like(slot.map_share, MAP_SHARE),
            map=fit_map(x, gradients, gaussian, ess),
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
