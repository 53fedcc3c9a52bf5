"""The one judge of an estimate: how wide its error bar must be, and whether to doubt it.

An estimate is a sum of terms, one for each point. A bar from their spread is too narrow in just
the runs that lack their share of large terms, so the judge allows for a few more of those. Where
no allowance would do, it raises a doubt. `benchmarks/intervals.py` measures the outcome, and is
what the constants here were tuned against.
"""

import math
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.backend import materialize
from jaxmc._core.components import Components
from jaxmc._core.doubt import Doubt, flag
from jaxmc._core.extremes import Extremes
from jaxmc._core.roughness import Roughness
from jaxmc._core.tail_shape import MIN_TAIL, Tail, measure_tail

MIN_EFFECTIVE_SIZE = 25
FILTER_SHARE = 1 / 32  # A healthy filter dips far below a quarter of its particles, and recovers.
_COARSE_SPACING = 0.03  # Between neighbouring floats, of a log-density.
_MAX_TAILS = 16  # Of a wider f, only the most concentrated components get a fitted tail.
_EVEN_WEIGHTS = (
    4  # The shape of weights that stay within this many means of their mean is harmless.
)
_UNCANCELLED = 0.1  # The share of the largest term that a control must leave for its tail to count.
_REPLICATE_MARGIN = 1.1  # A few skewed replicates make a t interval miss 7% of the time.
_TOP = 16  # Terms from each tail that show its scale: two for each replicate.
_WINDOW = 8  # Neighbours on each side that a gap must stand out from.

Dependence = Literal["independent", "paired", "replicated"]


class Weights(NamedTuple):
    terms: Extremes  # One row: each weight less their mean, over their sum.
    ess: Array
    log_peak: Array
    # The estimate is their own mean, or a weighted sum over their sum, or over their number.
    use: Literal["mean", "ratio", "sum"]


class Evidence(NamedTuple):
    """How an estimate came about. Each row of `terms` sums to the error of one component."""

    terms: Extremes
    count: Array | int  # type: ignore[assignment]  # Of the terms; or of each row's, if no more.
    components: Components
    roughness: np.ndarray  # Of each component.
    dependence: Dependence
    stepped: Array | bool  # Whether the points or their weights may jump, whatever f does.
    weights: Weights | None = None
    uncontrolled: Extremes | None = None  # The terms before control variates were taken out.


def judge(value: Array, stderr: Array, evidence: Evidence) -> tuple[Array, Array]:
    """The error bar to report for each component, and its doubt."""
    count, weights = jnp.asarray(evidence.count, value.dtype), evidence.weights
    terms, unit = evidence.terms.in_own_units()
    of_weights = weights.terms if weights is not None and weights.use == "ratio" else None
    own, raw, weighed = _examine_tails([evidence.terms, evidence.uncontrolled, of_weights], count)
    (heavy, heaviness), largest = own, evidence.terms.largest()
    if evidence.uncontrolled is not None:
        # A control can mask f's tail without cancelling it, or leave a light one looking heavy.
        remains = largest > _UNCANCELLED * evidence.uncontrolled.largest()
        heavy, heaviness = raw[0] & (heavy | remains), jnp.maximum(heaviness, raw[1] * remains)
    # The shape of rounding noise says nothing.
    heavy &= largest * count > 64 * jnp.finfo(value.dtype).eps * jnp.abs(value)

    hits = terms.hits()
    if evidence.dependence == "replicated":
        stderr = stderr * _REPLICATE_MARGIN
    stderr = _widened(stderr, unit * _allowance(terms, heaviness, hits, evidence))
    stderr = evidence.components.modulus(stderr)
    may_hide = (evidence.roughness >= Roughness.FLAT) | (
        (evidence.roughness == Roughness.UNDERFLOWS) & (evidence.components.modulus(value) == 0)
    )
    doubts = flag(
        (evidence.components.modulus(unit) == 0) & (stderr == 0) & may_hide, Doubt.NO_VARIATION
    )
    if weights is not None:
        uneven = jnp.max(weights.terms.above) * count > _EVEN_WEIGHTS
        collapsed = is_collapsed(weights.ess, count)
        if weights.use == "mean":
            heavy &= uneven
        elif weights.use == "ratio":
            heavy |= weighed[0] & uneven
        else:  # Weights may be as uneven as they like where f is zero.
            collapsed &= hits < MIN_EFFECTIVE_SIZE
        doubts |= flag(collapsed, Doubt.COLLAPSED) | coarse_rounding(weights.log_peak)
    return stderr, doubts | flag(heavy, Doubt.HEAVY_TAIL)


def is_collapsed(ess: Array, count: Array | int, share: float = 0.25) -> Array:
    """Whether `ess` is too few to trust, and under `share` of what equal weights would give."""
    return ess < jnp.minimum(MIN_EFFECTIVE_SIZE, count * share)


def coarse_rounding(log_density: Array) -> Array:
    size = jnp.abs(lax.stop_gradient(log_density))
    spacing = lax.nextafter(size, jnp.full_like(size, jnp.inf)) - size
    return flag(spacing > _COARSE_SPACING, Doubt.COARSE_ROUNDING)


def with_rounding(stderr: Array, magnitude: Array) -> Array:
    """No result is more accurate than the rounding of numbers of this size."""
    return jnp.maximum(stderr, lax.stop_gradient(magnitude) * jnp.finfo(stderr.dtype).eps / 2)


def _widened(stderr: Array, allowance: Array) -> Array:
    # A factor, where there is one, so that the gradient scales with the bar.
    plain = lax.stop_gradient(stderr)
    wide = jnp.hypot(plain, allowance)
    scales = (plain < jnp.inf) & (plain > 1e-6 * wide)
    return jnp.where(scales, stderr * jnp.where(scales, wide / plain, 1), wide)


def _examine_tails(sketches: list[Extremes | None], count: Array) -> list[Any]:
    """For each sketch's rows: whether they seem to have no variance, and their `_heaviness`."""
    # All go through one fit, which then compiles once.
    sides = [each.in_own_units()[0].heavier_side() for each in sketches if each is not None]
    side, components = jnp.concatenate(sides), len(sides[0])
    rows, counts = len(side), jnp.broadcast_to(count, (len(side),))

    def examine(values: Array, count: Array) -> tuple[Array, Array]:
        tail = measure_tail(values, count)
        return _is_heavy(tail, components), _heaviness(tail)

    is_heavy, heaviness = jnp.zeros(rows, bool), jnp.zeros(rows, side.dtype)
    if side.shape[1] > 2 * MIN_TAIL and rows <= _MAX_TAILS:
        is_heavy, heaviness = jax.vmap(examine)(side, counts)
    elif side.shape[1] > 2 * MIN_TAIL:
        concentration = jnp.max(side, axis=1) ** 2 / jnp.maximum(jnp.sum(side**2, axis=1), 1e-30)
        concentration = concentration.at[-1].set(2)  # The last row may be the weights.
        chosen = materialize(lax.top_k(concentration, _MAX_TAILS)[1])
        found = jax.vmap(examine)(side[chosen], counts[chosen])
        is_heavy, heaviness = is_heavy.at[chosen].set(found[0]), heaviness.at[chosen].set(found[1])
    ends = np.cumsum([0 if each is None else len(each.above) for each in sketches])[:-1]
    return list(zip(jnp.split(is_heavy, ends), jnp.split(heaviness, ends), strict=True))


def _is_heavy(tail: Tail, rows: int) -> Array:
    # A log-normal's tail looks like a shape of 0.28, and must pass in each of the rows. The shape's
    # standard error is about 1 / sqrt(size); a steep slope is evidence enough to halve the margin.
    is_steep = (tail.slope > 0.85) & (tail.size >= 64) & tail.is_unbroken
    margin = jnp.where(is_steep, 1.7, 3.0) + 0.35 * math.log(rows)
    limit = 0.28 + margin * lax.rsqrt(tail.size.astype(tail.shape.dtype))
    return tail.is_power_law & (tail.slope > 0.5) & (tail.shape > limit)


def _heaviness(tail: Tail) -> Array:
    """0 up to a shape of 0.3, and 1 from 0.6, by the lower of two estimates less their biases."""
    return jnp.clip((jnp.minimum(tail.slope - 0.15, tail.shape + 0.05) - 0.3) / 0.3, 0, 1)


def _allowance(terms: Extremes, heaviness: Array, hits: Array, evidence: Evidence) -> Array:
    """The standard error of the large terms that this run may lack, in each row's own units."""
    scarcity = 1 + 2 / jnp.maximum(hits, 1)
    if evidence.dependence == "replicated":
        tops = _tops(terms)
        squares = (3 * scarcity + 36 * heaviness) * _tail_scale(tops) ** 2
    else:
        squares = (6 * scarcity + 80 * heaviness) * _skew_length(terms) ** 2
        if evidence.dependence == "independent":
            return jnp.sqrt(squares)
        tops = _tops(terms)
    # Balanced points can all land on the same sides of a jump. One that crossed would move the sum
    # by the jump's height, which overlapping values may hide, but not above two deviations.
    may_jump = (evidence.roughness == Roughness.JUMPS) | evidence.stepped
    hidden = jnp.where(may_jump, 2 * jnp.std(terms.body, axis=1), 0)
    jump = jnp.maximum(hidden, _largest_gap(jnp.concatenate([tops[0], -tops[1], terms.body], 1)))
    return jnp.sqrt(jnp.maximum(squares, 1.5 * jump**2))


def _skew_length(terms: Extremes) -> Array:
    """The size of the terms that make a sum lopsided: one hit of an indicator, 0 if symmetric."""
    squares = jnp.sum(terms.above**2 + terms.below**2, axis=1)
    return jnp.sum(terms.above**3 - terms.below**3, axis=1) / jnp.maximum(squares, 1e-30)


def _tops(terms: Extremes) -> Array:
    """The largest terms of both sides in order, with shape (2, rows, terms)."""
    sides = jnp.stack([terms.above, terms.below])
    return materialize(lax.top_k(sides, min(_TOP + 1, sides.shape[-1]))[0])


def _tail_scale(tops: Array) -> Array:
    """How far the outermost points of a replicate can move within their strata."""
    excess = tops - tops[..., -1:]
    return jnp.max(jnp.sum(excess**2, -1) / jnp.maximum(jnp.sum(excess, -1), 1e-30), axis=0)


def _largest_gap(values: Array) -> Array:
    """By how much the widest gap between a row's values exceeds the gaps around it together."""
    ordered = jnp.pad(jnp.sort(values, axis=1, stable=False), ((0, 0), (_WINDOW,) * 2), "edge")
    gaps = jnp.diff(ordered[:, _WINDOW:-_WINDOW], axis=1)
    spans = ordered[:, 2 * _WINDOW + 1 :] - ordered[:, : -2 * _WINDOW - 1]
    return jnp.max(2 * gaps - spans, axis=1, initial=0)
