"""Sums and quantiles over stored points, which may fall into dependent groups."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._core import fixed_point as fixed
from jaxmc._core.backend import batch_capacity
from jaxmc._core.program import Program, tree_size
from jaxmc._core.record import Record, static
from jaxmc._core.segments import sums_by_label
from jaxmc._core.stages import long_map


class Groups(Record):
    """Which samples depend on each other: copies of one ancestor, a pair, or a QMC replicate.

    After a filter, groups are related in turn: `ages[i]` is how many resamplings ago groups i - 1
    and i last shared an ancestor, which is below 2^`depth` if they ever did.
    """

    labels: Array
    count: int = static()
    dof: float = static(default=math.inf)
    stepped: bool = static(default=False)  # Whether a point or a weight may jump with its uniforms.
    ages: Array | None = None
    depth: int = static(default=0)


def group_sums(values: Array, groups: Groups | None) -> Array:
    if groups is None:
        return values
    return sums_by_label(values, groups.labels, groups.count)


def one_row(points: Any) -> Any:
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), points)


def map_points(name: str, function: Any, points: Any) -> Any:
    """`vmap(function)(points)`, in batches if its temporaries would be large."""
    one = one_row(points)
    program = function if isinstance(function, Program) else Program.trace(name, function, one)
    if program.largest_temporary <= tree_size((one, program.output)):
        return jax.vmap(program)(points)
    size = batch_capacity(tree_size(one), program.largest_temporary)
    return long_map(lambda x: program(x), points, batch_size=size)


def safe_norm(terms: Array) -> Array:
    """The Euclidean length of each column, with no overflow, underflow or NaN gradient at 0."""
    unit = lax.stop_gradient(jnp.max(jnp.abs(terms), axis=0, keepdims=True))
    squares = jnp.sum((terms / jnp.where(unit > 0, unit, 1)) ** 2, axis=0)
    return unit[0] * jnp.sqrt(jnp.where(unit[0] > 0, squares, 1))


def safe_root(squares: Array) -> Array:
    """The square root, with a gradient of 0 at 0."""
    positive = ~(squares <= 0)
    return jnp.where(positive, jnp.sqrt(jnp.where(positive, squares, 1)), 0)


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
