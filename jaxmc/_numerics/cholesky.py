"""A factor of a correlation matrix that may be singular."""

import jax.numpy as jnp
from jax import Array, lax

# A remaining variance is rounding if it is below this many epsilons of all the variance that has
# been taken out before it. An eigenvalue would be lost below epsilon times the dimension.
_NOISE = 8


def pivoted_cholesky(correlation: Array) -> tuple[Array, Array]:
    """Return F with F F' = correlation, by complete pivoting, and the largest entry left over.

    The columns of F past the numerical rank are zero.
    """
    eps = jnp.finfo(correlation.dtype).eps

    def step(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        residual, explained = state
        row = jnp.argmax(jnp.diagonal(residual))
        pivot = residual[row, row]

        def eliminate() -> tuple[tuple[Array, Array], Array]:
            column = residual[row] * lax.rsqrt(pivot)
            return (residual - jnp.outer(column, column), explained + pivot), column

        is_signal = pivot > _NOISE * eps * (1 + explained)
        return lax.cond(is_signal, eliminate, lambda: (state, jnp.zeros_like(residual[0])))  # type: ignore[no-any-return]

    first = correlation, jnp.zeros((), correlation.dtype)
    (residual, _), columns = lax.scan(step, first, length=len(correlation))
    return columns.T, jnp.max(jnp.abs(residual), initial=0)
