"""The variance that the terms of one run cannot show.

The spread of a skewed sum is too small in just those runs that lack their share of large terms, and
whose value is too low for the same reason. So an error bar allows for a few more such terms.

| dependence | the variance that is added |
|---|---|
| independent | a number of unseen terms, times the square of their size |
| lineages | three times that |
| paired | that, or else what one point would add by crossing a jump, if that is more |
| replicated | for a jump or a heavy tail; and the result is at least what the tail should give |

The size of an unseen term is the third moment of the largest terms over their second, which is zero
for a symmetric sum. `Profile` calls it `skew_length`, and the number of terms that large its
`hits`.

A constant marked "fitted" was chosen so that 95% intervals miss between 3% and 6% of the time on
the tuning integrands of `benchmarks/inflation.py`. To derive one again, change it and run that
script, and only then look at its held-out integrands.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc._core.norms import safe_hypot, safe_ratio
from jaxmc._kernels.reductions import reduce_together, top_values
from jaxmc._numerics.error_bars.diagnostics import Tails
from jaxmc._numerics.error_bars.statistics import ErrorStatistics

# Independent points. With k equal hits, the variance is k + 6 (1 + 2 / k) squared hits. The
# interval for ten hits then reaches 18.1, where the exact Poisson one reaches 18.4. Below eight
# hits it errs on the wide side.
_UNSEEN_TERMS, _FEW_HITS = 6, 2
# Above this shape a tail has no third moment, near enough: the limit is 1 / 3, and the estimate of
# the shape is a cautious one. The largest terms seen then understate the skew.
_HEAVY_SHAPE = 0.3
_UNSEEN_TERMS_PER_SHAPE = 270  # Fitted, on tails of shape 0.4 to 0.75.
# A filter's lineages are few, and as uneven in size as in value. Fitted, on the particle filters of
# `benchmarks/intervals.py`.
_LINEAGE_FACTOR = 3

# Replicates of balanced points. Their error comes mostly from the outermost point of each. In an
# exponential tail, that point's standard deviation is the tail's mean excess, whatever the number
# of points. So 8 replicates should show a variance of 8 squared mean excesses.
_OUTERMOST_POINTS = 8
_TOP = 2 * _OUTERMOST_POINTS  # The terms from each tail that give its mean excess.
# Fitted. A heavier tail's outermost point moves further. To first order in the shape, this is 6.
_VARIANCE_PER_SHAPE = 5
# Fitted. Eight replicates seldom show less than 1 / 1.5 of their standard deviation. If they do, it
# is more likely that the points balance the tail too, as in a corner of the cube.
_CREDIBLE_RATIO = 1.5
_EXCESSES_PER_SHAPE = 1500  # Fitted: `_UNSEEN_TERMS_PER_SHAPE`, in squared mean excesses.
_REPLICATE_MARGIN = 1.04  # Fitted. A t interval from 8 replicates misses 5.5%, as few are normal.

# Balanced points can all land on the same side of a jump. An interval from 8 replicates that agree
# then reaches 2.36 sqrt(1.5) = 2.9 points, which is the rule of three for an event never seen.
_JUMP_VARIANCE = 1.5
_HIDDEN_JUMP = 2  # Standard deviations. A larger jump would leave a gap between the values.
_WINDOW = 8  # Neighbours on each side that a gap must stand out from.
_NEGLIGIBLE_WEIGHT = 0.01  # Dividing a term by a lower relative weight would magnify its rounding.


class Inflated(NamedTuple):
    stderr: Array
    added: Array  # What was added to the plain standard error, in quadrature.


def inflate(stderr: Array, variation: Array, tails: Tails, statistics: ErrorStatistics) -> Inflated:
    """Widen each component's plain `stderr`. `variation` is the spread of its values."""
    profile, excess_shape = tails.profile, jax.nn.relu(tails.shape - _HEAVY_SHAPE)
    # These variances are in the unit of each component's largest term.
    unseen = _UNSEEN_TERMS * (1 + _FEW_HITS / jnp.maximum(profile.hits, 1))
    variance = (unseen + _UNSEEN_TERMS_PER_SHAPE * excess_shape) * profile.skew_length**2
    floor = jnp.zeros_like(stderr)
    if statistics.dependence == "lineages":
        variance *= _LINEAGE_FACTOR
    elif statistics.dependence != "independent":
        unit = jnp.where(profile.unit > 0, profile.unit, 1)
        above, below, body = statistics.terms.times(1 / unit[:, None])
        tops = top_values(jnp.stack([above, below]), min(_TOP + 1, above.shape[1]))
        if statistics.dependence == "replicated":
            asymmetry = _asymmetry(tops)
            variance = _EXCESSES_PER_SHAPE * excess_shape * asymmetry**2
            floor = _expected_error(stderr, asymmetry * profile.unit, tails.shape)
            stderr *= _REPLICATE_MARGIN
        variance = jnp.maximum(variance, _JUMP_VARIANCE * _jump(tops, body, unit, statistics) ** 2)

    # Rounding a point moves it by a quarter of a float on average. That shifts a jump by as much,
    # and a smooth mean by the order of its square.
    coarseness = statistics.coarseness
    shift = coarseness / 4 * jnp.where(statistics.may_jump, 1, coarseness)
    added = jnp.maximum(profile.unit * jnp.sqrt(variance), shift * variation)
    return Inflated(jnp.maximum(safe_hypot(stderr, added), floor), added)


def _asymmetry(tops: Array) -> Array:
    """Return the difference between the mean excesses of the two tails.

    Student's interval holds for a symmetric error, so only the lopsided part needs help.
    """
    (total,) = reduce_together([tops - tops[..., -1:]])
    return jnp.abs(total[0] - total[1]) / max(tops.shape[-1] - 1, 1)


def _expected_error(stderr: Array, mean_excess: Array, shape: Array) -> Array:
    """Return the standard error that the outermost points should give, if `stderr` allows it."""
    expected = _OUTERMOST_POINTS**0.5 * mean_excess
    credibility = jnp.minimum(_CREDIBLE_RATIO * safe_ratio(stderr, expected), 1) ** 2
    return expected * credibility * jnp.sqrt(1 + _VARIANCE_PER_SHAPE * shape)


def _jump(tops: Array, body: Array, unit: Array, statistics: ErrorStatistics) -> Array:
    """Estimate each row's largest jump, in its `unit`, from the gaps between its values."""
    clearer = []
    if statistics.weights is not None and statistics.weights.use == "self_normalized":
        points = statistics.count * (1 + (statistics.dependence == "paired"))
        clearer.append(_unweighted(body, 1 + points * statistics.weights.terms.body[0]))
    if statistics.uncontrolled is not None:  # A smooth control fills the gap, but leaves the jump.
        clearer.append(statistics.uncontrolled.body / unit[:, None])
    values = [jnp.concatenate([tops[0], -tops[1], body], axis=1)]
    values += [jnp.pad(each, ((0, 0), (2 * tops.shape[2], 0)), "edge") for each in clearer]
    gaps = _largest_gap(jnp.concatenate(values)).reshape(len(values), -1)
    gap = jnp.minimum(functools.reduce(jnp.maximum, gaps), 2)  # The terms span no more.
    # Overlapping values can hide a jump.
    hidden = _HIDDEN_JUMP * jnp.sqrt(reduce_together([body**2])[0] / body.shape[1])
    return jnp.maximum(gap, jnp.where(statistics.may_jump, hidden, 0))


def _unweighted(terms: Array, relative_weights: Array) -> Array:
    """Return the terms as they would be at the mean weight, so that no weight blurs a jump."""
    is_known = relative_weights > _NEGLIGIBLE_WEIGHT
    bare = terms / jnp.where(is_known, relative_weights, 1)[None]
    return jnp.where(is_known[None], bare, bare[:, jnp.argmax(relative_weights), None])


def _largest_gap(values: Array) -> Array:
    """Return by how much the widest gap in a row exceeds the gaps around it together."""
    ordered = jnp.pad(jnp.sort(values, axis=1, stable=False), ((0, 0), (_WINDOW,) * 2), "edge")
    gaps = jnp.diff(ordered[:, _WINDOW:-_WINDOW], axis=1)
    spans = ordered[:, 2 * _WINDOW + 1 :] - ordered[:, : -2 * _WINDOW - 1]
    return reduce_together(maxima=[2 * gaps - spans])[0]
