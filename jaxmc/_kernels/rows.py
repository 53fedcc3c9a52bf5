"""Reading the rows of a batch or a table, and applying a function to them."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc._core.compiling.platforms import materialize
from jaxmc._core.types import Points

T = TypeVar("T")


def take(tree: T, indices: Array) -> T:
    """Rows of every leaf, at indices that are known to be in range."""
    return jax.tree.map(
        lambda leaf: (
            jnp.asarray(leaf).at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)
        ),
        tree,
    )


def take_together(columns: Sequence[Array], row: Array) -> list[Array]:
    """`take`, for several columns. Side by side, a row's numbers come in one line of the cache."""
    packed = materialize(jnp.stack(columns, axis=1)).ravel()
    return [take(packed, len(columns) * row + i) for i in range(len(columns))]


def map_once(function: Callable[..., T], *rows: Points) -> T:
    """`vmap(function)(*rows)`, for a result that is dear to compute and has several readers."""
    return materialize(jax.vmap(function)(*rows))


def map_cube(function: Callable[[Array], T], u: Array, dim: int) -> T:
    """`function` of points of the unit cube, as rows of `dim`. Fused with the making of those, or
    with what reads its result, it would not vectorise."""
    return materialize(function(materialize(u).reshape(-1, dim)))
