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
    """Take rows of every leaf, at indices that are known to be in range."""
    return jax.tree.map(
        lambda leaf: (
            jnp.asarray(leaf).at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)
        ),
        tree,
    )


def take_together(columns: Sequence[Array], row: Array) -> list[Array]:
    """Take rows of several columns, packed so that each row lies in one line of the cache."""
    packed = materialize(jnp.stack(columns, axis=1)).ravel()
    return [take(packed, len(columns) * row + i) for i in range(len(columns))]


def map_once(function: Callable[..., T], *rows: Points) -> T:
    """Compute and store `vmap(function)(*rows)`, for a costly result with several readers."""
    return materialize(jax.vmap(function)(*rows))


def map_cube(function: Callable[[Array], T], u: Array, dim: int) -> T:
    """Apply `function` to points of the unit cube, as rows of `dim`.

    Its input and its result are stored, since it would not vectorise if it were fused with either.
    """
    return materialize(function(materialize(u).reshape(-1, dim)))
