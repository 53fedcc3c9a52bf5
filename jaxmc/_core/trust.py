"""The one judge of an estimate: how wide its error bar must be, and whether to doubt it.

An estimate is a sum of terms, one for each point. A bar from their spread is too narrow in just
the runs that lack their share of large terms, so the judge allows for a few more of those. Where
no allowance would do, it raises a doubt. `benchmarks/intervals.py` measures the outcome, and is
what the constants here were tuned against.
"""

import functools
import itertools
import math
import operator
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.backend import materialize, reduce_together
from jaxmc._core.components import Components
from jaxmc._core.doubt import Doubt, flag
from jaxmc._core.extremes import Extremes, Profile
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
_SPREAD_POINTS = 32  # Their range is about four standard deviations.
_WINDOW = 8  # Neighbours on each side that a gap must stand out from.

Dependence = Literal["independent", "families", "paired", "replicated"]


class Weights(NamedTuple):
    terms: Extremes  # One row: each weight less their mean, over their sum.
    ess: Array
    log_peak: Array
    # The estimate is their own mean, or a weighted sum over their sum, or over their number.
    use: Literal["mean", "ratio", "sum"]


class Evidence(NamedTuple):
    """How an estimate came about. Each row of `terms` sums to the error of one component."""

    terms: Extremes
    # How many terms there are. With no weights or controls, each row may have its own.
    count: Array | int  # type: ignore[assignment]
    components: Components
    roughness: np.ndarray  # Of each component.
    dependence: Dependence
    stepped: Array | bool = False  # Whether the points or their weights may jump, whatever f does.
    weights: Weights | None = None
    uncontrolled: Extremes | None = None  # The terms before control variates were taken out.
    coarseness: Array | float = 0.0  # Of the points; see `coarseness`.
    variation: Array | float = 0.0  # How much each component changes as the points do.

    @property
    def may_jump(self) -> Array | np.ndarray:
        return (self.roughness == Roughness.JUMPS) | self.stepped


def judge(value: Array, stderr: Array, evidence: Evidence) -> tuple[Array, Array]:
    """The error bar to report for each component, and its doubt."""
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
    # Rounding the points moves a jump by half a float, and a smooth mean by its square.
    moved = evidence.coarseness * jnp.where(evidence.may_jump, 0.25, evidence.coarseness / 4)
    allowance = profile.unit * _allowance(profile, heaviness, evidence)
    stderr = modulus(_widened(stderr, jnp.maximum(allowance, moved * evidence.variation)))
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


def coarseness(points: Any) -> Array:
    """The spacing of floats over the spread of some draws, in the worst coordinate that varies."""
    worst = jnp.float32(0)
    for leaf in jax.tree.leaves(lax.stop_gradient(points)):
        if jnp.issubdtype(leaf.dtype, jnp.floating) and leaf.size:
            x = leaf[:_SPREAD_POINTS].reshape(-1, leaf.size // len(leaf)).T
            (size, up, down) = reduce_together(maxima=[abs(x), x - x[:, :1], x[:, :1] - x])
            ratios = jnp.where(up + down > 0, 3 * jnp.finfo(x.dtype).eps * size / (up + down), 0)
            worst = jnp.fmax(worst, jnp.max(ratios).astype(jnp.float32))
    return jnp.minimum(worst, 1)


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
        chosen = materialize(lax.top_k(profile.concentration.at[-1].set(jnp.inf), _MAX_TAILS)[1])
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


def _allowance(profile: Profile, heaviness: Array, evidence: Evidence) -> Array:
    """The standard error of the large terms that this run may lack, in each row's own unit."""
    scarcity = 1 + 2 / jnp.maximum(profile.hits, 1)
    squares = (6 * scarcity + 270 * jax.nn.relu(heaviness - 0.3)) * profile.skew_length**2
    if evidence.dependence == "families":  # They are few, and as uneven in size as in value.
        return jnp.sqrt(3 * squares)
    if evidence.dependence == "independent":
        return jnp.sqrt(squares)
    above, below, body = evidence.terms.times(
        1 / jnp.where(profile.unit > 0, profile.unit, 1)[:, None]
    )
    tops = materialize(lax.top_k(jnp.stack([above, below]), min(_TOP + 1, above.shape[1]))[0])
    if evidence.dependence == "replicated":
        squares = (3 * scarcity + 170 * jax.nn.relu(heaviness - 0.25)) * _tail_scale(tops) ** 2
    # Balanced points can all land on the same sides of a jump. One that crossed would move the sum
    # by the jump's height, which overlapping values may hide, but not above two deviations.
    hidden = jnp.where(evidence.may_jump, 4 * reduce_together([body**2])[0] / body.shape[1], 0)
    values = [jnp.concatenate([tops[0], -tops[1], body], axis=1)]
    if evidence.weights is not None and evidence.weights.use == "ratio":
        points = evidence.count * (1 + (evidence.dependence == "paired"))
        bare = _unweighted(body, 1 + points * evidence.weights.terms.body[0])
        values.append(jnp.pad(bare, ((0, 0), (2 * tops.shape[2], 0)), "edge"))
    gap = functools.reduce(
        jnp.maximum, _largest_gap(jnp.concatenate(values)).reshape(len(values), -1)
    )
    return jnp.sqrt(jnp.maximum(squares, 1.5 * jnp.maximum(hidden, jnp.minimum(gap, 2) ** 2)))


def _unweighted(terms: Array, relative_weights: Array) -> Array:
    """The terms as they would be at the mean weight, where weights do not blur a jump in f."""
    is_known = relative_weights > 0.01
    bare = terms / jnp.where(is_known, relative_weights, 1)[None]
    return jnp.where(is_known[None], bare, bare[:, jnp.argmax(relative_weights), None])


def _tail_scale(tops: Array) -> Array:
    """How far the outermost points of a replicate can move within their strata, on either side."""
    excess = tops - tops[..., -1:]
    squares, total = reduce_together([excess**2, excess])
    return jnp.maximum(*(squares / jnp.maximum(total, 1e-30)))


def _largest_gap(values: Array) -> Array:
    """By how much the widest gap between a row's values exceeds the gaps around it together."""
    ordered = jnp.pad(jnp.sort(values, axis=1, stable=False), ((0, 0), (_WINDOW,) * 2), "edge")
    gaps = jnp.diff(ordered[:, _WINDOW:-_WINDOW], axis=1)
    spans = ordered[:, 2 * _WINDOW + 1 :] - ordered[:, : -2 * _WINDOW - 1]
    return reduce_together(maxima=[2 * gaps - spans])[0]
