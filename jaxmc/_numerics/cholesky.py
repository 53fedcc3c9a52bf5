"""Factors of covariance matrices that may be singular."""

import jax
import jax.numpy as jnp
from jax import Array, lax

# A remaining variance is rounding if it is below this many epsilons of all the variance that has
# been taken out before it. An eigenvalue would be lost below epsilon times the dimension.
_NOISE = 8
# A factor is accepted if it gives every correlation to within this. Rounding stays far below it.
_LARGEST_MISFIT = 1e-3
_UNROLLED_COLUMNS = 4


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


def semidefinite_cholesky(cov: Array) -> Array:
    """Return a lower triangular L with L L' = cov, or NaN if `cov` has a negative eigenvalue.

    The column of a coordinate that the earlier ones determine is zero. Unlike `pivoted_cholesky`,
    it keeps the order of the coordinates, so it is triangular and has a derivative.
    """
    return _cholesky(cov)  # type: ignore[no-any-return]


# The regularity analysis knows this function by its name, and treats it as JAX's own Cholesky.
@jax.jit
def _cholesky(cov: Array) -> Array:
    variances, rows = jnp.diagonal(cov), lax.iota(jnp.int32, len(cov))
    noise = _NOISE * jnp.finfo(cov.dtype).eps * jnp.abs(variances)

    def eliminate(residual: Array, j: Array) -> tuple[Array, Array]:
        is_signal = residual[j, j] > noise[j]
        scale = lax.rsqrt(jnp.where(is_signal, residual[j, j], 1))
        column = jnp.where(is_signal & (rows >= j), residual[j] * scale, 0)
        return residual - jnp.outer(column, column), column

    left_over, columns = lax.scan(eliminate, (cov + cov.T) / 2, rows, unroll=_UNROLLED_COLUMNS)
    spread = jnp.sqrt(lax.stop_gradient(variances))
    fits = jnp.all(jnp.abs(left_over) <= _LARGEST_MISFIT * jnp.outer(spread, spread))
    return jnp.where(fits, columns.T, jnp.nan)
