"""The one judge of an estimate: how wide its error bar must be, and whether to doubt it.

An estimate is a sum of terms, one for each point. A bar from their spread is too narrow in just
the runs that lack their share of large terms, so the judge allows for a few more of those. Where
no allowance would do, it raises a doubt. `benchmarks/intervals.py` measures the outcome, and is
what the constants here and in `allowance` were tuned against.
"""

import itertools
import math
import operator
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.compiling.stages import apart
from jaxmc._core.doubt import Doubt, flag
from jaxmc._core.regularity.analysis import Roughness
from jaxmc._kernels.extremes import Extremes, Profile
from jaxmc._kernels.reductions import top_entries
from jaxmc._numerics.judge.allowance import allowance
from jaxmc._numerics.judge.evidence import Evidence
from jaxmc._numerics.judge.tail_shape import MIN_TAIL, Tail, measure_tail

MIN_EFFECTIVE_SIZE = 25
FILTER_SHARE = 1 / 32  # A healthy filter dips far below a quarter of its particles, and recovers.
_COARSE_SPACING = 0.03  # Between neighbouring floats, of a log-density.
_MAX_TAILS = 16  # Of a wider f, only the most concentrated components get a fitted tail.
_EVEN_WEIGHTS = 4  # Weights within this many means of their mean are harmless in any shape.
_UNCANCELLED = 0.1  # The share of the largest term that a control must leave for its tail to count.
_REPLICATE_MARGIN = 1.1  # A few skewed replicates make a t interval miss 7% of the time.


def judge(value: Array, stderr: Array, evidence: Evidence) -> tuple[Array, Array]:
    """The error bar to report for each component, and its doubt."""
    chex.assert_shape([value, stderr], (evidence.components.size,))
    return apart(lambda: _judge(value, stderr, evidence))


def _judge(value: Array, stderr: Array, evidence: Evidence) -> tuple[Array, Array]:
    count, weights = jnp.asarray(evidence.count, value.dtype), evidence.weights
    of_weights = weights.terms if weights is not None and weights.use == "ratio" else None
    own, raw, weighed = _examine([evidence.terms, evidence.uncontrolled, of_weights], count)
    profile, heavy, heaviness = own
    if evidence.uncontrolled is not None:
        # A control can mask f's tail without cancelling it, or leave a light one looking heavy.
        remains = profile.largest > _UNCANCELLED * raw.profile.largest
        heavy = raw.is_heavy & (heavy | remains)
        heaviness = jnp.maximum(heaviness, jnp.where(remains, raw.heaviness, 0))
    # The shape of rounding noise says nothing.
    heavy &= profile.largest * count > 64 * jnp.finfo(value.dtype).eps * jnp.abs(value)

    modulus = evidence.components.modulus
    if evidence.dependence == "replicated":
        stderr = stderr * _REPLICATE_MARGIN
    stderr = modulus(_widened(stderr, allowance(profile, heaviness, evidence)))
    may_hide = (evidence.roughness >= Roughness.FLAT) | (
        (evidence.roughness == Roughness.UNDERFLOWS) & (modulus(value) == 0)
    )
    doubts = flag((modulus(profile.unit) == 0) & (stderr == 0) & may_hide, Doubt.NO_VARIATION)
    if weights is not None:
        collapsed = is_collapsed(weights.ess, count)
        if weights.use == "mean":
            heavy &= profile.largest * count > _EVEN_WEIGHTS
        elif weights.use == "ratio":
            heavy |= weighed.is_heavy & (weighed.profile.largest * count > _EVEN_WEIGHTS)
        else:  # Weights may be as uneven as they like where f is zero.
            collapsed &= profile.hits < MIN_EFFECTIVE_SIZE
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


class _Rows(NamedTuple):
    profile: Profile
    is_heavy: Array  # Whether the row seems to have no variance.
    heaviness: Array


def _examine(sketches: list[Extremes | None], count: Array) -> list[_Rows]:
    """The rows of each sketch. All go through one fit, which then compiles once."""
    present = [each for each in sketches if each is not None]
    profile = jax.tree.map(lambda *parts: jnp.concatenate(parts), *present).profile()
    (rows, lanes), components = profile.side.shape, len(present[0].above)
    counts = jnp.broadcast_to(count, (rows,))

    def fit(values: Array, count: Array) -> tuple[Array, Array]:
        tail = measure_tail(values, count)
        return _is_heavy(tail, components), _heaviness(tail)

    found = jnp.zeros(rows, bool), jnp.zeros(rows, count.dtype)
    if lanes > 2 * MIN_TAIL and rows <= _MAX_TAILS:
        found = jax.vmap(fit)(profile.side, counts)
    elif lanes > 2 * MIN_TAIL:
        # The last row, which may be the weights, is always among them.
        chosen = top_entries(profile.concentration.at[-1].set(jnp.inf), _MAX_TAILS)[1]
        fitted = jax.vmap(fit)(profile.side[chosen], counts[chosen])
        found = jax.tree.map(lambda whole, part: whole.at[chosen].set(part), found, fitted)
    ends = np.cumsum([0, *(0 if each is None else len(each.above) for each in sketches)])
    return [
        jax.tree.map(operator.itemgetter(slice(*span)), _Rows(profile, *found))
        for span in itertools.pairwise(ends)
    ]


def _is_heavy(tail: Tail, rows: int) -> Array:
    # A log-normal's tail looks like a shape of 0.28, and must pass in each of the rows. The shape's
    # standard error is about 1.3 / sqrt(size). A steep slope adds to the evidence.
    limit = 0.28 + (4.1 + 0.35 * math.log(rows)) * lax.rsqrt(tail.size)
    steepness = jnp.where((tail.size >= 64) & tail.is_unbroken, tail.slope - 0.75, 0)
    shape = tail.shape + 1.6 * jnp.maximum(steepness, 0)
    return tail.is_power_law & (tail.slope > 0.5) & (shape > limit)


def _heaviness(tail: Tail) -> Array:
    """The shape, from 0 to 0.6: the lower of two estimates, each less its bias."""
    return jnp.clip(jnp.minimum(tail.slope - 0.15, tail.shape + 0.05), 0, 0.6)
