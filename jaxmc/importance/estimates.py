"""Estimates from stored weights, whose samples may fall into dependent groups."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._core import fixed_point as fixed
from jaxmc._core.backend import batch_capacity
from jaxmc._core.prefix import take
from jaxmc._core.program import Program, tree_size
from jaxmc._core.record import Record, static
from jaxmc._core.status import per_row


class Groups(Record):
    """Which samples depend on each other: copies of one ancestor, a pair, or a QMC replicate."""

    labels: Array
    count: int = static()
    dof: float = static(default=math.inf)


def group_sums(values: Array, groups: Groups | None) -> Array:
    if groups is None:
        return values
    return jax.ops.segment_sum(values, groups.labels, groups.count)


def map_points(name: str, function: Any, points: Any) -> Any:
    """`vmap(function)(points)`, in batches if its temporaries would be large."""
    one = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), points)
    program = Program.trace(name, function, one)
    if program.largest_temporary <= tree_size((one, program.output)):
        return jax.vmap(program)(points)
    size = batch_capacity(tree_size(one), program.largest_temporary)
    return lax.map(lambda x: program(x), points, batch_size=size)


def safe_norm(terms: Array) -> Array:
    """The Euclidean length of each column, with no overflow, underflow or NaN gradient at 0."""
    unit = lax.stop_gradient(jnp.max(jnp.abs(terms), axis=0, keepdims=True))
    squares = jnp.sum((terms / jnp.where(unit > 0, unit, 1)) ** 2, axis=0)
    return unit[0] * jnp.sqrt(jnp.where(unit[0] > 0, squares, 1))


def weighted_mean(weights: Array, values: Array, groups: Groups | None) -> tuple[Array, Array]:
    """The self-normalised mean of `values`, and its standard error by the delta method."""
    values = values.astype(jnp.result_type(values, weights))
    shares = weights / jnp.sum(weights)
    # Measuring from one of the values keeps a constant exact and a large mean from cancelling.
    origin = lax.stop_gradient(take(values, jnp.argmax(weights)[None]))
    offsets = jnp.where(per_row(weights > 0, values), values - origin, 0)
    shift = jnp.sum(per_row(shares, values) * offsets, axis=0, keepdims=True)
    spread = safe_norm(group_sums(per_row(shares, values) * (offsets - shift), groups))
    # Bessel's correction, for the effective number of groups. One group says nothing of the error.
    freedom = 1 - jnp.sum(group_sums(shares, groups) ** 2)
    stderr = jnp.where(freedom > 1e-6, spread / jnp.sqrt(jnp.maximum(freedom, 1e-6)), jnp.inf)
    return (origin + shift)[0], _unless_grid(groups, stderr)


def plain_mean(terms: Array, groups: Groups | None) -> tuple[Array, Array]:
    """The unweighted mean of `terms`, and its standard error."""
    return weighted_mean(jnp.ones(len(terms), terms.dtype), terms, groups)


def weighted_quantiles(weights: Array, values: Array, levels: Array) -> Array:
    """For each coordinate, the smallest value whose cumulative weight reaches each level."""

    def of_column(column: Array) -> Array:
        ordered, ordered_weights = lax.sort_key_val(column, weights, is_stable=False)
        cumulative = fixed.to_float(
            fixed.cumulative_positions(ordered_weights, 2**30), weights.dtype
        )
        return ordered[jnp.searchsorted(cumulative, jnp.maximum(levels * 2.0**30, 2.0**-32))]

    columns = lax.map(of_column, values.reshape(len(values), -1).T)
    return jnp.moveaxis(columns, 0, -1).reshape(levels.shape + values.shape[1:])


def _unless_grid(groups: Groups | None, stderr: Array) -> Array:
    return jnp.full_like(stderr, jnp.nan) if groups is not None and groups.dof == 0 else stderr
