"""Weighted quantiles, and their standard errors by Woodruff's (1952) method.

The weight beyond a quantile is a mean, which has an error bar like any other. Woodruff's interval
for the quantile runs between the quantiles at the two ends of that mean's interval, so it needs no
estimate of the density.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.arguments import require
from jaxmc._core.compiling.stages import stage
from jaxmc._core.components import Components, real_dtype
from jaxmc._core.conversion import as_array, as_floats
from jaxmc._core.doubt import Doubt, flag
from jaxmc._core.estimate import Estimate
from jaxmc._core.gradients.refusal import refuse_gradient
from jaxmc._core.hashing import hash_entries
from jaxmc._core.norms import safe_ratio
from jaxmc._core.regularity.analysis import Roughness
from jaxmc._core.status import Status, first_failure, missing_unless, per_row
from jaxmc._core.types import Numbers, Point
from jaxmc._numerics.error_bars.error_bar import ErrorBar, rounding_error
from jaxmc._numerics.weights import scale_weights
from jaxmc.importance._averages import Average, Values
from jaxmc.importance._inference import averager_of, estimate_of
from jaxmc.importance._sample_data import SampleData

_NO_GRADIENT = (
    "a weighted quantile is a step function of the weights, so it cannot be differentiated. "
    "Differentiate an expectation, or the icdf of jaxmc.numerical_inverse."
)
# Woodruff's interval is found at this many standard errors. That is just under 1.96, so that a 95%
# interval from the result includes its ends, which matters if the values are discrete.
_Z = 1.9


class Levels(NamedTuple):
    """Levels as the probability of the nearer tail, since float32 rounds 1 - 1e-9 to 1."""

    tails: Array
    is_upper: Array

    @classmethod
    def of(cls, q: Numbers) -> Self:
        require("q", "from 0 to 1", lambda q: (q >= 0) & (q <= 1), *as_floats(q=q))
        given = as_array("q", q)
        xp = jnp if isinstance(given, Array) else np
        (tails,) = as_floats(q=xp.minimum(given * 1.0, 1.0 - given))
        is_level = (given >= 0) & (given <= 1)  # A traced one could not be checked.
        return cls(xp.where(is_level, tails, xp.nan).astype(tails.dtype), given > 0.5)


class _Sorted(NamedTuple):
    """One coordinate's values in order, with the running weight from each end."""

    values: Array
    totals: Array  # Its rows start from the first value, and from the last.

    @classmethod
    def of(cls, column: Array, weights: Array) -> Self:
        values, weights = lax.sort_key_val(column, weights, is_stable=False)
        return cls(values, jnp.cumsum(jnp.stack([weights, weights[::-1]]), axis=1))

    def quantile(self, tail: Array, is_upper: Array) -> Array:
        """Return the smallest value whose cumulative weight reaches the level with this `tail`.

        A point of zero weight is never the result.
        """
        limits, (from_below, from_above) = jnp.finfo(self.totals.dtype), self.totals[:, -1]
        # A level that is a whole number of equal weights must not be rounded past them.
        reached = jnp.clip(tail * (1 - limits.eps), limits.tiny, from_below)
        spared = jnp.minimum(tail * (1 + limits.eps), from_above * (1 - limits.eps))
        passed = jnp.maximum(jnp.nextafter(spared, jnp.inf), limits.tiny)
        lower, upper = jax.vmap(jnp.searchsorted)(self.totals, jnp.stack([reached, passed]))
        return self.values[jnp.where(is_upper, len(self.values) - 1 - upper, lower)]


@stage
def quantiles_of(data: SampleData, levels: Levels) -> Point:
    samples, log_weights = lax.stop_gradient((data.samples, data.relative_log_weights))
    weights, _, status = scale_weights(log_weights)
    tails = lax.stop_gradient(levels.tails).astype(weights.dtype) * jnp.sum(weights)

    def of_column(column: Array) -> Array:
        return _Sorted.of(column, weights).quantile(tails, levels.is_upper)

    def of_leaf(leaf: Array) -> Array:
        columns = lax.map(of_column, leaf.reshape(len(leaf), -1).T)
        found = jnp.moveaxis(columns, 0, -1).reshape(tails.shape + leaf.shape[1:])
        if jnp.issubdtype(leaf.dtype, jnp.floating):
            has_nan = jnp.any(jnp.isnan(leaf) & per_row(weights > 0, leaf), axis=0)
            found = jnp.where(jnp.broadcast_to(has_nan, found.shape), jnp.nan, found)
        return missing_unless((status == Status.OK) & ~jnp.isnan(tails), found)

    return refuse_gradient(jax.tree.map(of_leaf, samples), data, _NO_GRADIENT)


@stage
def quantile_estimate_of(data: SampleData, levels: Levels, *, self_normalize: bool) -> Estimate:
    inputs = data, levels
    data, levels = lax.stop_gradient(inputs)
    weights, _, status = scale_weights(data.relative_log_weights)
    leaves, structure = jax.tree.flatten(data.samples)
    dtype = real_dtype(leaves, weights)
    columns = [leaf.reshape(len(leaf), -1).T.astype(dtype) for leaf in leaves]
    flat = Levels(jnp.ravel(levels.tails).astype(weights.dtype), jnp.ravel(levels.is_upper))
    found = lax.map(lambda x: _of_column(data, x, flat, self_normalize), jnp.concatenate(columns))

    def by_leaf(array: Array) -> Array:
        """Reorder an array of shape (columns, levels, ...) as the result's components."""
        parts = jnp.split(array, np.cumsum([len(each) for each in columns])[:-1])
        return jnp.concatenate([lax.collapse(part.swapaxes(0, 1), 0, 2) for part in parts])

    shapes = [jax.ShapeDtypeStruct(levels.tails.shape + x.shape[1:], dtype) for x in leaves]
    average = jax.tree.map(by_leaf, found)
    has_nan = ~jnp.all(jnp.isfinite(average.error_bar.value))
    status = first_failure((status != Status.OK, status), (has_nan, Status.NAN_INTEGRAND))
    estimate = estimate_of(
        data, average, Components.of(jax.tree.unflatten(structure, shapes)), status
    )
    return refuse_gradient(estimate, inputs, _NO_GRADIENT)


def _of_column(data: SampleData, column: Array, levels: Levels, self_normalize: bool) -> Average:
    """Estimate the quantiles of one coordinate at a vector of levels."""
    averager = averager_of(data)
    weights, ordered = averager.scaled.weights, _Sorted.of(column, averager.scaled.weights)
    total = jnp.sum(weights)
    # The weight that stands for a probability of 1, by its root, which does not overflow.
    root = jnp.sqrt(total)
    if not self_normalize:
        root = len(weights) ** 0.5 * jnp.exp(-(averager.scaled.log_scale + data.log_offset) / 2)
    tails = levels.tails * total if self_normalize else levels.tails * root * root
    value = ordered.quantile(tails, levels.is_upper)

    in_tail = _indicators(column, weights, value, tails, levels.is_upper)
    shape = jax.ShapeDtypeStruct(value.shape, value.dtype)
    f = Values(in_tail, Components.of(shape), np.full(len(value), Roughness.JUMPS))
    if self_normalize:
        of_tails = averager.weighted_mean(f).times(total)
    else:
        of_tails = averager.mean_of_products(f, data.normalizer_error).times(len(weights))
    tail_error = of_tails.error_bar
    # A single group has no error bar, so the number of points in its tail stands in.
    error = tail_error.stderr.astype(tails.dtype) if data.dof > 0 else jnp.sqrt(tails)

    def distances(width: float) -> tuple[Array, Array]:
        ends = (ordered.quantile(tails + s * width * error, levels.is_upper) for s in (-1, 1))
        return tuple(jnp.abs(end - value) / width for end in ends)  # type: ignore[return-value]

    outer, inner = distances(_Z)
    # The mean of the two sides is the steadiest estimate. Once one side is three times the other,
    # as beside a gap between discrete values, their difference takes over and reaches across the
    # gap.
    stderr = jnp.maximum((outer + inner) / 2, jnp.abs(outer - inner))
    # Inside an atom of the distribution, the quantile is exact unless the atom's edge is near.
    stderr = jnp.where(stderr > 0, stderr, jnp.maximum(*distances(2 * _Z)))
    is_thin = ~((tails > _Z * error) & (tails + _Z * error < total) & (error > 0))
    has_nan = jnp.any(jnp.isnan(column) & (weights > 0)) | jnp.isnan(tails)

    # Too much weight in the upper tail raises the quantile, and in the lower tail it lowers it.
    slope = safe_ratio(stderr, tail_error.stderr)
    error_bar = ErrorBar(
        value=jnp.where(has_nan, jnp.nan, value),
        stderr=jnp.where(is_thin, jnp.inf, stderr),
        doubts=tail_error.doubts & ~int(Doubt.NO_VARIATION) | flag(is_thin, Doubt.THIN_TAIL),
        unshared=jnp.maximum(tail_error.unshared * slope, rounding_error(value) * (stderr > 0)),
        seeds=hash_entries(value, tail_error.seeds),
    )
    signed_slope = jnp.where(levels.is_upper, slope, -slope)
    return Average(error_bar, of_tails.deviations * signed_slope[:, None])


def _indicators(
    column: Array, weights: Array, quantiles: Array, tails: Array, is_upper: Array
) -> Array:
    """Whether each point is in the tail of each level, with shape (points, levels).

    Points that equal the quantile join at random, so as to make up the tail's weight.
    """
    x, w, quantiles = column[:, None], weights[:, None], quantiles[None]
    is_beyond, is_tied = jnp.where(is_upper[None], x > quantiles, x < quantiles), x == quantiles
    beyond, tied = (jnp.sum(jnp.where(mask, w, 0), axis=0) for mask in (is_beyond, is_tied))
    proportion = (tails - beyond) / jnp.where(tied > 0, tied, 1)
    uniforms = hash_entries(lax.iota(jnp.uint32, len(column))).astype(w.dtype) * 2.0**-32
    return (is_beyond | (is_tied & (uniforms[:, None] < proportion[None]))).astype(column.dtype)
