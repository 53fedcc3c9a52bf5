"""The doubts about an estimate: cases in which no error bar would do."""

import itertools
import math
import operator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.doubt import Doubt, flag
from jaxmc._core.regularity.analysis import Roughness
from jaxmc._kernels.extremes import Extremes, Profile
from jaxmc._kernels.reductions import top_entries
from jaxmc._numerics.error_bars.statistics import ErrorStatistics
from jaxmc._numerics.error_bars.tail_shape import MIN_TAIL, Tail, measure_tail
from jaxmc._numerics.intervals import spacing

# A variance from 25 draws is itself uncertain by sqrt(2 / 25), or 28%, even if they are normal.
MIN_EFFECTIVE_SIZE = 25
# A healthy filter dips far below a quarter of its particles, and recovers.
FILTER_FRACTION = 1 / 32
_COARSE_SPACING = 0.03  # With the floats of a log-density this far apart, a weight is 3% off.
_MAX_TAILS = 16  # If f is wider, only the most concentrated components get a fitted tail.
_EVEN_WEIGHTS = 4  # Weights within this many means of their mean are harmless in any shape.
_UNCANCELLED = 0.1  # A control must leave this much of the largest term for its tail to count.
_ROUNDING_NOISE = 64  # Values within this many floats of their mean differ only by rounding.

# A generalised Pareto tail has a variance if its shape is below one half.
_NO_VARIANCE = 0.5
# exp(Z) has every moment, but its top few hundred values fit this shape. It must not be doubted.
_LOG_NORMAL_SHAPE = 0.28
# A shape fitted to m values has a standard error of (1 + shape) / sqrt(m), or 1.28 / sqrt(m) for
# the log-normal. Doubt starts 3.2 of those higher, which a log-normal passes once in 1,400 runs.
_SHAPE_MARGIN = 3.2 * (1 + _LOG_NORMAL_SHAPE)
# The normal quantile for a tail k times smaller is log(k) / z higher, with z near 3.7 here.
_MARGIN_PER_LOG_ROW = (1 + _LOG_NORMAL_SHAPE) / 3.7
# Hill's estimate is steadier than the fit, but too high for a light tail. Above this level, which a
# log-normal's does not reach with 64 values, it counts as evidence too. The weight is empirical:
# raise it until exp(1.5 Z) is doubted in a tenth of the runs of 1,000 points.
_STEEP_HILL, _STEEP_HILL_VALUES, _STEEP_HILL_WEIGHT = 0.75, 64, 1.6
# Empirical: how far each estimate typically lies above the true shape, at a few thousand points.
_HILL_BIAS, _SHAPE_BIAS = 0.15, -0.05
_HIGHEST_SHAPE = 0.6  # A heavier tail calls for a doubt, and not for a still wider error bar.


class Tails(NamedTuple):
    """What the largest terms of each row show."""

    profile: Profile
    is_heavy: Array  # Whether the row seems to have no variance.
    shape: Array  # A cautious estimate of the tail's shape, from 0 to `_HIGHEST_SHAPE`.


def diagnose(value: Array, statistics: ErrorStatistics) -> tuple[Tails, Array]:
    """Examine the tails of the terms. Return those, and the doubts about them and the weights."""
    count, weights = jnp.asarray(statistics.count, value.dtype), statistics.weights
    weight_terms = (
        weights.terms if weights is not None and weights.use == "self_normalized" else None
    )
    of_terms, of_uncontrolled, of_weights = _examine(
        [statistics.terms, statistics.uncontrolled, weight_terms], count
    )
    profile, is_heavy, shape = of_terms
    if statistics.uncontrolled is not None:
        # A control can mask f's tail without cancelling it, or leave a light one looking heavy.
        remains = profile.largest > _UNCANCELLED * of_uncontrolled.profile.largest
        is_heavy = of_uncontrolled.is_heavy & (is_heavy | remains)
        shape = jnp.maximum(shape, jnp.where(remains, of_uncontrolled.shape, 0))
    is_heavy &= profile.largest * count > _ROUNDING_NOISE * jnp.finfo(value.dtype).eps * abs(value)

    doubts = jnp.zeros(len(value), jnp.int32)
    if weights is not None:
        collapsed = is_collapsed(weights.ess, count)
        if weights.use == "normalizer":
            is_heavy &= profile.largest * count > _EVEN_WEIGHTS
        elif weights.use == "self_normalized":
            is_heavy |= of_weights.is_heavy & (of_weights.profile.largest * count > _EVEN_WEIGHTS)
        else:  # Weights may be as uneven as they like where f is zero.
            collapsed &= profile.hits < MIN_EFFECTIVE_SIZE
        doubts |= flag(collapsed, Doubt.COLLAPSED) | coarse_rounding(weights.log_peak)
    return Tails(profile, is_heavy, shape), doubts | flag(is_heavy, Doubt.HEAVY_TAIL)


def no_variation(value: Array, stderr: Array, tails: Tails, statistics: ErrorStatistics) -> Array:
    """Doubt a component that was constant, if its function could differ where no point fell."""
    modulus, roughness = statistics.components.modulus, statistics.roughness
    may_hide = (roughness >= Roughness.FLAT) | (
        (roughness == Roughness.UNDERFLOWS) & (modulus(value) == 0)
    )
    return flag((modulus(tails.profile.unit) == 0) & (stderr == 0) & may_hide, Doubt.NO_VARIATION)


def is_collapsed(ess: Array, count: Array | int, fraction: float = 0.25) -> Array:
    """Whether `ess` is too few to trust, and under `fraction` of what equal weights would give."""
    return ess < jnp.minimum(MIN_EFFECTIVE_SIZE, count * fraction)


def coarse_rounding(log_density: Array) -> Array:
    """Doubt weights whose log-density is so large that its floats are far apart."""
    return flag(spacing(log_density) > _COARSE_SPACING, Doubt.COARSE_ROUNDING)


def _examine(sketches: list[Extremes | None], count: Array) -> list[Tails]:
    """Measure the tail of each row of each sketch. All share one fit, which compiles once."""
    present = [each for each in sketches if each is not None]
    profile = jax.tree.map(lambda *parts: jnp.concatenate(parts), *present).profile()
    (rows, num_buckets), components = profile.side.shape, len(present[0].above)
    counts = jnp.broadcast_to(count, (rows,))

    def fit(values: Array, count: Array) -> tuple[Array, Array]:
        tail = measure_tail(values, count)
        return _is_heavy(tail, components), _cautious_shape(tail)

    found = jnp.zeros(rows, bool), jnp.zeros(rows, count.dtype)
    if num_buckets > 2 * MIN_TAIL and rows <= _MAX_TAILS:
        found = jax.vmap(fit)(profile.side, counts)
    elif num_buckets > 2 * MIN_TAIL:
        # The last row, which may be the weights, is always among them.
        chosen = top_entries(profile.concentration.at[-1].set(jnp.inf), _MAX_TAILS)[1]
        fitted = jax.vmap(fit)(profile.side[chosen], counts[chosen])
        found = jax.tree.map(lambda whole, part: whole.at[chosen].set(part), found, fitted)
    ends = np.cumsum([0, *(0 if each is None else len(each.above) for each in sketches)])
    return [
        jax.tree.map(operator.itemgetter(slice(*span)), Tails(profile, *found))
        for span in itertools.pairwise(ends)
    ]


def _is_heavy(tail: Tail, rows: int) -> Array:
    """Whether one of `rows` tails is too heavy to be a log-normal's, and looks like a power law."""
    margin = _SHAPE_MARGIN + _MARGIN_PER_LOG_ROW * math.log(rows)
    has_hill = (tail.size >= _STEEP_HILL_VALUES) & tail.is_unbroken
    steepness = jnp.maximum(jnp.where(has_hill, tail.hill - _STEEP_HILL, 0), 0)
    shape = tail.shape + _STEEP_HILL_WEIGHT * steepness
    is_beyond = shape > _LOG_NORMAL_SHAPE + margin * lax.rsqrt(tail.size)
    return tail.is_power_law & (tail.hill > _NO_VARIANCE) & is_beyond


def _cautious_shape(tail: Tail) -> Array:
    """Return the lower of two estimates of the shape, each less its bias."""
    lower = jnp.minimum(tail.hill - _HILL_BIAS, tail.shape - _SHAPE_BIAS)
    return jnp.clip(lower, 0, _HIGHEST_SHAPE)
