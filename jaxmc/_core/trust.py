"""The one judge of an estimate: how wide its error bar must be, and whether to doubt it.

An estimate is a sum of terms, one for each point. A bar from their spread is too narrow in just
the runs that lack their share of large terms, so the judge allows for a few more of those. Where
no allowance would do, it raises a doubt. `benchmarks/intervals.py` measures the outcome, and is
what the constants here were tuned against.
"""

from typing import Literal, NamedTuple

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
_TOP = 16  # Terms from each tail that show its scale: two for each replicate.
_WINDOW = 8  # Neighbours on each side that a gap must stand out from.

Dependence = Literal["independent", "paired", "replicated"]


class Weights(NamedTuple):
    """What is known of the weights, beyond their terms."""

    ess: Array
    log_peak: Array
    # The estimate is their own mean, or a weighted sum over their sum, or over their number.
    use: Literal["mean", "ratio", "sum"]


class Evidence(NamedTuple):
    """`terms` sum to the error of each component. With weights, their row, over their sum, is last."""

    terms: Extremes
    count: Array | int  # type: ignore[assignment]
    components: Components
    roughness: np.ndarray  # Of each component.
    dependence: Dependence
    stepped: Array | bool  # Whether the points or their weights may jump, whatever f does.
    weights: Weights | None = None


def judge(value: Array, stderr: Array, evidence: Evidence) -> tuple[Array, Array]:
    """The error bar to report for each component, and its doubt."""
    size, count = len(value), jnp.asarray(evidence.count, value.dtype)
    terms, unit = evidence.terms.in_own_units()
    is_heavy, heaviness = _examine_tails(terms, count)
    hits = terms.hits()[:size]
    allowance = (
        _allowance(terms.select(slice(size)), heaviness[:size], hits, evidence) * unit[:size]
    )
    stderr = evidence.components.modulus(_widened(stderr, allowance))

    # The shape of rounding noise says nothing.
    is_resolved = unit[:size] * count > 64 * jnp.finfo(value.dtype).eps * jnp.abs(value)
    may_hide = (evidence.roughness >= Roughness.FLAT) | (
        (evidence.roughness == Roughness.UNDERFLOWS) & (evidence.components.modulus(value) == 0)
    )
    heavy = is_heavy[:size] & is_resolved
    doubts = flag((stderr == 0) & may_hide, Doubt.NO_VARIATION)
    if (weights := evidence.weights) is not None:
        uneven = jnp.max(evidence.terms.above[-1]) * count > _EVEN_WEIGHTS
        collapsed = is_collapsed(weights.ess, count)
        if weights.use == "mean":
            heavy &= uneven
        elif weights.use == "ratio":
            heavy |= is_heavy[-1] & uneven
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


def _examine_tails(terms: Extremes, count: Array) -> tuple[Array, Array]:
    """Whether each row seems to have no variance, and from 0 to 1, how near it comes to that."""
    side = terms.heavier_side()
    rows = len(side)
    if side.shape[1] <= MIN_TAIL:
        return jnp.zeros(rows, bool), jnp.zeros(rows, side.dtype)

    def examine(values: Array) -> tuple[Array, Array]:
        tail = measure_tail(values, count)
        return _is_heavy(tail, rows), _heaviness(tail)

    if rows <= _MAX_TAILS:
        return jax.vmap(examine)(side)
    # Rows are in units of their largest term. The last, which may be the weights, always counts.
    squares = jnp.sum(side**2, axis=1)
    concentration = jnp.where(squares > 0, 1 / squares, 0).at[-1].set(2)
    chosen = materialize(lax.top_k(concentration, _MAX_TAILS)[1])
    is_heavy, heaviness = jax.vmap(examine)(side[chosen])
    return (
        jnp.zeros(rows, bool).at[chosen].set(is_heavy),
        jnp.full(rows, jnp.min(heaviness)).at[chosen].set(heaviness),
    )


def _is_heavy(tail: Tail, rows: int) -> Array:
    # A log-normal's tail looks like a shape of 0.28, and must pass in each of the rows. The shape's
    # standard error is about 1 / sqrt(size); a steep slope is evidence enough to halve the margin.
    is_steep = (tail.slope > 0.85) & (tail.size >= 64) & tail.is_unbroken
    margin = jnp.where(is_steep, 1.7, 3.0) + 0.35 * np.log(max(rows - 1, 1))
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
        squares = (6 * scarcity + 60 * heaviness) * _skew_length(terms) ** 2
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
    return jnp.sum(terms.above**3 - terms.below**3, axis=1) / jnp.maximum(squares, 1)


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
