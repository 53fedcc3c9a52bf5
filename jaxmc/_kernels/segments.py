"""Sums of floats by label, in an order that is the same on every run.

On a GPU a scatter adds atomically: in any order, and one at a time where rows share a cell.
"""

import functools

import chex
import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._core.compiling.platforms import by_platform
from jaxmc._core.settings import on_cpu
from jaxmc._core.status import per_row
from jaxmc._kernels.rows import take

# Up to this many cells, each makes its own pass over the rows.
_FEW_ON_A_CPU, _FEW = 8, 256


def sums_by_label(values: Array, labels: Array, count: int, *, are_sorted: bool = False) -> Array:
    """Sum by label: row i of the result is the sum of the rows of `values` whose label is i."""
    chex.assert_shape(labels, values.shape[:1])

    def by_masks(values: Array, labels: Array) -> Array:
        def of_cell(cell: Array) -> Array:
            return jnp.sum(jnp.where(per_row(labels == cell, values), values, 0), axis=0)

        return jax.vmap(of_cell)(lax.iota(jnp.int32, count))

    def by_scanning(values: Array, labels: Array) -> Array:
        if not are_sorted:
            labels, order = lax.sort_key_val(labels, lax.iota(jnp.int32, len(labels)))
            values = values.at[order].get(mode="promise_in_bounds", unique_indices=True)
        return _sums_of_runs(values, labels, count)

    if count <= _FEW_ON_A_CPU:
        return by_masks(values, labels)
    by_scatter = functools.partial(
        jax.ops.segment_sum, num_segments=count, indices_are_sorted=are_sorted
    )
    if on_cpu() and count > _FEW:  # Tracing the scan is slow, and it is unlikely to run.
        return by_scatter(values, labels)
    return by_platform(
        values, labels, cpu=by_scatter, other=by_masks if count <= _FEW else by_scanning
    )


def _sums_of_runs(values: Array, labels: Array, count: int) -> Array:
    def join(left: tuple[Array, Array], right: tuple[Array, Array]) -> tuple[Array, Array]:
        continues = per_row(left[1] == right[1], right[0])
        return jnp.where(continues, left[0] + right[0], right[0]), right[1]

    running = lax.associative_scan(join, (values, labels))[0]
    rows = lax.iota(jnp.int32, len(labels))
    is_last = (rows == len(labels) - 1) | (
        take(labels, jnp.minimum(rows + 1, len(rows) - 1)) != labels
    )
    # Every other row is dropped, each at a place of its own.
    cells = jnp.where(is_last, labels, count + rows)
    empty = jnp.zeros((count, *values.shape[1:]), values.dtype)
    return empty.at[cells].set(running, mode="drop", unique_indices=True)
