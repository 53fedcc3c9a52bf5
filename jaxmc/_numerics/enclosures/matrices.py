"""Operations on a matrix that depends on the point, written with operations that have rules.

Each entry comes from one sum of all its terms. The rule for a sum allows for any order of addition,
so the enclosure also holds for the blocked algorithms that a backend really runs.
"""

import functools

import jax.numpy as jnp
from jax import Array, lax


@functools.partial(jnp.vectorize, signature="(n,n)->(n,n)")
def cholesky(matrix: Array) -> Array:
    """Factor the matrix column by column, from its lower triangle."""
    rows = jnp.arange(len(matrix))

    def add_column(factor: Array, j: Array) -> tuple[Array, None]:
        terms = jnp.concatenate([matrix[:, j, None], -factor * factor[j][None]], axis=1)
        remaining = jnp.sum(terms, axis=1)
        root = jnp.sqrt(remaining[j])
        column = jnp.where(rows > j, remaining / root, jnp.where(rows == j, root, 0))
        return lax.dynamic_update_index_in_dim(factor, column, j, 1), None

    return lax.scan(add_column, jnp.zeros_like(matrix), rows)[0]


def triangular_solve(
    matrix: Array,
    b: Array,
    *,
    left_side: bool,
    lower: bool,
    transpose_a: bool,
    unit_diagonal: bool,
    conjugate_a: bool,
) -> Array:
    """Solve by substitution, as `lax.linalg.triangular_solve` does for real values."""
    is_transposed = transpose_a == left_side
    is_lower = lower != is_transposed

    @functools.partial(jnp.vectorize, signature="(n,n),(n,k)->(n,k)")
    def from_left(matrix: Array, b: Array) -> Array:
        rows = jnp.arange(len(matrix))

        def add_row(x: Array, i: Array) -> tuple[Array, None]:
            known = jnp.where(rows < i if is_lower else rows > i, matrix[i], 0)
            row = jnp.sum(jnp.concatenate([b[i][None], -known[:, None] * x]), axis=0)
            row = row if unit_diagonal else row / matrix[i, i]
            return lax.dynamic_update_index_in_dim(x, row, i, 0), None

        return lax.scan(add_row, jnp.zeros_like(b), rows, reverse=not is_lower)[0]

    x: Array = from_left(matrix.mT if is_transposed else matrix, b if left_side else b.mT)
    return x if left_side else x.mT
