"""The error that the spread of a run's terms cannot show."""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc._kernels.extremes import Profile
from jaxmc._kernels.reductions import reduce_together, top_values
from jaxmc._numerics.error_bars.statistics import ErrorStatistics

_TOP = 16  # Terms from each tail that show its scale: two for each replicate.
_WINDOW = 8  # Neighbours on each side that a gap must stand out from.


def allowance(
    profile: Profile, heaviness: Array, variation: Array, statistics: ErrorStatistics
) -> Array:
    """A standard error to add in quadrature. `heaviness` is the shape of each row's tail."""
    # Rounding the points moves a jump by half a float, and a smooth mean by its square.
    moved = statistics.coarseness * jnp.where(statistics.may_jump, 0.25, statistics.coarseness / 4)
    unseen = jnp.sqrt(_unseen_variance(profile, heaviness, statistics))
    return jnp.maximum(profile.unit * unseen, moved * variation)


def _unseen_variance(profile: Profile, heaviness: Array, statistics: ErrorStatistics) -> Array:
    """Of the large terms that this run may lack: a number of them, times their size squared."""
    scarcity = 1 + 2 / jnp.maximum(profile.hits, 1)
    squares = (6 * scarcity + 270 * jax.nn.relu(heaviness - 0.3)) * profile.skew_length**2
    if statistics.dependence == "families":  # They are few, and as uneven in size as in value.
        return 3 * squares
    if statistics.dependence == "independent":
        return squares
    unit = jnp.where(profile.unit > 0, profile.unit, 1)
    above, below, body = statistics.terms.times(1 / unit[:, None])
    tops = top_values(jnp.stack([above, below]), min(_TOP + 1, above.shape[1]))
    if statistics.dependence == "replicated":
        squares = (3 * scarcity + 170 * jax.nn.relu(heaviness - 0.25)) * _tail_scale(tops) ** 2
    # Balanced points can all land on the same sides of a jump, and one might have crossed it.
    return jnp.maximum(squares, 1.5 * _jump(tops, body, statistics) ** 2)


def _jump(tops: Array, body: Array, statistics: ErrorStatistics) -> Array:
    """The height of each row's largest jump, which shows as a gap between its values."""
    values = [jnp.concatenate([tops[0], -tops[1], body], axis=1)]
    if statistics.weights is not None and statistics.weights.use == "ratio":
        points = statistics.count * (1 + (statistics.dependence == "paired"))
        bare = _unweighted(body, 1 + points * statistics.weights.terms.body[0])
        values.append(jnp.pad(bare, ((0, 0), (2 * tops.shape[2], 0)), "edge"))
    gaps = _largest_gap(jnp.concatenate(values)).reshape(len(values), -1)
    gap = jnp.minimum(functools.reduce(jnp.maximum, gaps), 2)  # The terms span no more.
    # Overlapping values can hide a jump, but not one above two standard deviations.
    hidden = 2 * jnp.sqrt(reduce_together([body**2])[0] / body.shape[1])
    return jnp.maximum(gap, jnp.where(statistics.may_jump, hidden, 0))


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
