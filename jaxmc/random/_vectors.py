"""Distributions of a whole vector: the multinomial and the multivariate normal."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxmc._core.arguments import as_shape, check_key, check_option, require, require_finite
from jaxmc._core.compiling.compilation import cached_jit
from jaxmc._core.conversion import as_floats
from jaxmc._core.gradients.refusal import refuse_gradient
from jaxmc._core.status import is_traced, missing_unless
from jaxmc._core.types import Numbers, PRNGKey, RawKey, Shape
from jaxmc._kernels.bits import raw_key, split
from jaxmc._kernels.blocks import in_blocks
from jaxmc._kernels.variates import normals
from jaxmc._numerics.cholesky import pivoted_cholesky
from jaxmc.random._counts import each_binomial, require_trials
from jaxmc.random._elementwise import OutSharding, place, result_dtype, result_shape, working_dtype

_NO_GRADIENT = (
    "multinomial draws are whole numbers and have no pathwise gradient. Differentiate "
    "jaxmc.expectation over a discrete distribution, or use jax.lax.stop_gradient."
)
_ROUNDING = 1e-3  # The error allowed in a covariance, relative to the standard deviations.
_SAFE_PIVOT = 0.1  # A correlation matrix with no smaller pivot is far enough from singular.


def multinomial(
    key: PRNGKey,
    n: Numbers,
    p: Numbers,
    *,
    shape: Shape | None = None,
    dtype: DTypeLike | None = None,
    unroll: int | bool = 1,
) -> Array:
    """Counts of `n` trials over the last axis of `p`, as floats like `jax.random`'s.

    Each is a `binomial` of the trials that are left, with its limits. `p` need not sum to 1.
    `shape` means what it does in the installed JAX: in 0.10 it includes the last axis, and in 0.12
    it does not. `unroll` is accepted and has no effect.

    Args:
        key: a JAX key.
        n: the number of trials.
        p: the weights of the categories.
        shape: as in `jax.random`.
        dtype: the type of the result.
        unroll: without effect.

    Returns:
        Counts, with the categories on the last axis; NaN where a traced parameter is invalid.

    Raises:
        ValueError: unless `n` is a whole number, and `p` is at least 0 with a positive sum.

    Examples:
        >>> mc.random.multinomial(jax.random.key(0), 10, [0.5, 0.5, 0]).sum()
        Array(10., dtype=float32)
    """
    check_key(key)
    trials, chances = as_floats(n=n, p=p)
    if not chances.ndim or not chances.shape[-1]:
        raise ValueError(f"p must have a last axis of categories; got shape {chances.shape}.")
    trials = require_trials(trials)
    chances = require("p", "finite and at least 0", lambda x: (x >= 0) & (x < np.inf), chances)
    if not is_traced(chances):
        require("the sum of p", "positive", lambda x: x > 0, np.sum(np.asarray(chances), -1))
    if shape is not None and not _shape_has_categories():
        shape = (*as_shape(shape), chances.shape[-1])
    shape = result_shape(shape, n=jax.ShapeDtypeStruct((*trials.shape, 1), trials.dtype), p=chances)
    dtype = jax.dtypes.canonicalize_dtype(trials.dtype if dtype is None else dtype)
    return _multinomial(key, trials, chances, shape=shape, dtype=dtype)


def multivariate_normal(
    key: PRNGKey,
    mean: Numbers,
    cov: Numbers,
    shape: Shape | None = None,
    dtype: DTypeLike | None = None,
    method: str = "cholesky",
    *,
    out_sharding: OutSharding | None = None,
) -> Array:
    """Normal vectors from `normal`, with products at full precision. Differentiable in both.

    The methods "eigh" and "svd" allow a singular `cov`. Both use a pivoted Cholesky factor, which
    keeps small variances that an eigendecomposition loses. A `cov` with a negative eigenvalue is
    refused, or gives NaN when traced.

    Args:
        key: a JAX key.
        mean: of shape (..., d).
        cov: of shape (..., d, d).
        shape: the shape of the batch; by default, that of the parameters.
        dtype: the type of the result.
        method: "cholesky", "eigh" or "svd".
        out_sharding: as in `jax.random`.

    Returns:
        Floats of shape `shape + mean.shape[-1:]`.

    Raises:
        ValueError: if `cov` is not a covariance matrix that `method` can factor.

    Examples:
        >>> draws = mc.random.multivariate_normal(jax.random.key(0), [0, 0], jnp.eye(2), (100_000,))
        >>> print(f"{draws.std():.1f}")
        1.0
    """
    check_key(key)
    check_option("method", method, ("cholesky", "eigh", "svd"))
    centre, matrix = as_floats(mean=mean, cov=cov)
    if not centre.ndim or matrix.shape[-2:] != centre.shape[-1:] * 2:
        raise ValueError(
            f"mean must have shape (..., d) and cov (..., d, d); got {centre.shape} and "
            f"{matrix.shape}."
        )
    rows = result_shape(
        shape,
        mean=jax.ShapeDtypeStruct(centre.shape[:-1], centre.dtype),
        cov=jax.ShapeDtypeStruct(matrix.shape[:-2], matrix.dtype),
    )
    factor = _factor(require_finite("cov", matrix), by_cholesky=method == "cholesky")
    if not is_traced(factor) and np.isnan(factor).any():
        raise ValueError(
            "cov must be symmetric and positive definite. If it is singular, pass method='eigh'."
        )
    dtype = result_dtype(centre.dtype if dtype is None else dtype)
    full = as_shape((*rows, centre.shape[-1]))
    draws = _coloured(key, require_finite("mean", centre), factor, shape=full, dtype=dtype)
    return place(draws, out_sharding)


@functools.cache
def _shape_has_categories() -> bool:
    def theirs() -> Array:
        return jax.random.multinomial(jax.random.key(0), 1.0, jnp.ones(2), shape=(2,))

    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        return bool(jax.eval_shape(theirs).ndim == 1)


@cached_jit
def _multinomial(
    key: PRNGKey, trials: Array, chances: Array, *, shape: tuple[int, ...], dtype: np.dtype
) -> Array:
    if 0 in shape:
        return jnp.zeros(shape, dtype)
    (n, p), rows = lax.stop_gradient((trials, chances)), shape[:-1]
    p = jnp.moveaxis(jnp.broadcast_to(p, (*p.shape[:-1], shape[-1])), -1, 0)
    from_here = lax.cumsum(p, reverse=True)

    def count_one(left: Array, inputs: tuple[RawKey, Array, Array]) -> tuple[Array, Array]:
        own_key, own, later = inputs
        # Drawing the smaller side keeps a tiny chance from rounding away.
        smaller = jnp.minimum(own, later) / jnp.where(own + later > 0, own + later, 1)
        drawn = in_blocks(each_binomial, own_key, rows, n.dtype, left, smaller)
        count = jnp.where(jnp.broadcast_to(own <= later, rows), drawn, left - drawn)
        return left - count, count

    inputs = split(raw_key(key), len(p) - 1), p[:-1], from_here[1:]
    last, counts = lax.scan(count_one, jnp.broadcast_to(n, rows), inputs)
    counts = jnp.moveaxis(jnp.concatenate([counts, last[None]]), 0, -1)
    is_valid = jnp.broadcast_to(from_here[0] > 0, rows) & ~jnp.isnan(last)
    counts = missing_unless(is_valid, counts.astype(dtype))
    return refuse_gradient(counts, (trials, chances), _NO_GRADIENT)


@cached_jit
def _factor(cov: Array, *, by_cholesky: bool) -> Array:
    """Return F with F F' = cov, or NaN where there is none."""
    spread = jnp.sqrt(jnp.abs(jnp.diagonal(lax.stop_gradient(cov), axis1=-2, axis2=-1)))
    unit = jnp.where(spread > 0, spread, 1)[..., None]
    scaled = cov / unit / unit.mT
    is_valid = jnp.all(jnp.abs(scaled - scaled.mT) <= _ROUNDING, axis=(-2, -1))
    if by_cholesky:
        return missing_unless(is_valid, jnp.linalg.cholesky(cov))
    scaled = (scaled + scaled.mT) / 2

    def by_pivoting() -> Array:
        factor, left_over = jnp.vectorize(pivoted_cholesky, signature="(d,d)->(d,d),()")(scaled)
        return missing_unless(left_over < _ROUNDING, factor)

    pivots = jnp.diagonal(jnp.linalg.cholesky(lax.stop_gradient(scaled)), axis1=-2, axis2=-1)
    is_regular = jnp.all(pivots > _SAFE_PIVOT)
    factor = lax.cond(is_regular, lambda: jnp.linalg.cholesky(scaled), by_pivoting)
    return missing_unless(is_valid, unit * factor)


@cached_jit
def _coloured(
    key: PRNGKey, mean: Array, factor: Array, *, shape: tuple[int, ...], dtype: np.dtype
) -> Array:
    z = normals(raw_key(key), math.prod(shape), working_dtype(dtype)).reshape(shape)
    with jax.numpy_rank_promotion("allow"):
        return (mean + jnp.einsum("...ij,...j->...i", factor, z, precision="highest")).astype(dtype)
