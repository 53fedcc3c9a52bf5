"""Distributions whose draws are a formula in an exponential, a folded uniform or a normal."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxmc._core.arguments import as_shape, require, require_finite
from jaxmc._core.conversion import as_floats
from jaxmc._core.status import missing_unless
from jaxmc._core.types import Numbers, PRNGKey, RawKey, Shape
from jaxmc._kernels.attempts import either
from jaxmc._kernels.bits import Words, in_pairs, subkey
from jaxmc._kernels.blocks import ArraySampler, unblocked
from jaxmc._kernels.fusable import log_positive
from jaxmc._kernels.variates import exponentials, next_exponential, next_folded, normals, uniforms
from jaxmc.random._continuous import check_mode, normal
from jaxmc.random._elementwise import (
    OutSharding,
    as_parameter,
    place,
    result_dtype,
    result_shape,
    sample,
    working_dtype,
)

_STRIDE = 4096  # A geometric draw too large for float32 to count in ones is divided by this.


def gumbel(
    key: PRNGKey,
    shape: Shape = (),
    dtype: DTypeLike | None = None,
    mode: str | None = None,
    *,
    out_sharding: OutSharding | None = None,
) -> Array:
    """Standard Gumbel draws, as -log of an `exponential`. They reach 22.9 (45 in float64).

    Args:
        key: a JAX key.
        shape: the shape of the result.
        dtype: the type of the result.
        mode: accepted as in `jax.random`, and without effect.
        out_sharding: as in `jax.random`.

    Returns:
        Floats.

    Raises:
        ValueError: if `dtype` is not a floating type.

    Examples:
        >>> print(f"{mc.random.gumbel(jax.random.key(0), (1_000_000,)).mean():.2f}")
        0.58
    """
    check_mode(mode)
    return sample(_gumbel, key, as_shape(shape), result_dtype(dtype), out_sharding)


def laplace(
    key: PRNGKey,
    shape: Shape = (),
    dtype: DTypeLike | None = None,
    *,
    out_sharding: OutSharding | None = None,
) -> Array:
    """Standard Laplace draws by inversion, with both tails resolved to a probability of 1e-10.

    Args:
        key: a JAX key.
        shape: the shape of the result.
        dtype: the type of the result.
        out_sharding: as in `jax.random`.

    Returns:
        Floats.

    Raises:
        ValueError: if `dtype` is not a floating type.

    Examples:
        >>> draws = mc.random.laplace(jax.random.key(0), (100_000,))
        >>> print(f"{draws.var():.1f}")
        2.0
    """
    return sample(_laplace, key, as_shape(shape), result_dtype(dtype), out_sharding)


def logistic(
    key: PRNGKey,
    shape: Shape = (),
    dtype: DTypeLike | None = None,
    *,
    out_sharding: OutSharding | None = None,
) -> Array:
    """Standard logistic draws by inversion, with both tails resolved to a probability of 1e-10.

    Args:
        key: a JAX key.
        shape: the shape of the result.
        dtype: the type of the result.
        out_sharding: as in `jax.random`.

    Returns:
        Floats.

    Raises:
        ValueError: if `dtype` is not a floating type.

    Examples:
        >>> draws = mc.random.logistic(jax.random.key(0), (100_000,))
        >>> print(f"{draws.std():.1f}")
        1.8
    """
    return sample(_logistic, key, as_shape(shape), result_dtype(dtype), out_sharding)


def lognormal(
    key: PRNGKey,
    sigma: Numbers = 1.0,
    shape: Shape | None = None,
    dtype: DTypeLike | None = None,
    *,
    out_sharding: OutSharding | None = None,
) -> Array:
    """exp(`sigma` z) for z from `normal`, with its limits. It is differentiable in `sigma`.

    Args:
        key: a JAX key.
        sigma: the standard deviation of the logarithm.
        shape: the shape of the result; by default, that of the parameters.
        dtype: the type of the result.
        out_sharding: as in `jax.random`.

    Returns:
        Floats; NaN where a traced parameter is invalid.

    Raises:
        ValueError: if `sigma` is not finite.

    Examples:
        >>> draws = mc.random.lognormal(jax.random.key(0), 0.5, (100_000,))
        >>> print(f"{draws.mean():.1f}")
        1.1
    """
    if dtype is not None and jnp.issubdtype(dtype, jnp.complexfloating):
        factor = jnp.asarray(sigma, dtype)
        z = normal(key, result_shape(shape, sigma=factor), dtype)
        return place(jnp.exp(z * jnp.broadcast_to(factor, z.shape)), out_sharding)
    dtype = result_dtype(dtype)
    scale = require_finite("sigma", as_parameter("sigma", sigma, dtype))
    return sample(_lognormal, key, shape, dtype, out_sharding, sigma=scale)


def geometric(
    key: PRNGKey,
    p: Numbers,
    shape: Shape | None = None,
    dtype: DTypeLike | None = None,
    *,
    out_sharding: OutSharding | None = None,
) -> Array:
    """The number of trials up to the first success, from 1, by inversion.

    Below p = 2^-12, a quotient and a remainder are drawn separately, so that every whole number can
    occur. The draws must fit in `dtype`, so for int32 `p` must be at least 1e-8. An invalid `p`
    that is traced gives -1.

    Args:
        key: a JAX key.
        p: the chance of success in each trial.
        shape: the shape of the result; by default, that of the parameters.
        dtype: the type of the result.
        out_sharding: as in `jax.random`.

    Returns:
        Integers.

    Raises:
        ValueError: if `p` is above 1, or too small for `dtype`.

    Examples:
        >>> draws = mc.random.geometric(jax.random.key(0), 0.25, (100_000,))
        >>> print(f"{draws.mean():.1f}")
        4.0
    """
    dtype = result_dtype(dtype, jnp.integer)
    least = 21 / jnp.iinfo(dtype).max  # A draw that overflows is then rarer than 1 in a billion.
    rule = f"from {least:.3g} to 1 for {dtype} draws"
    p = require("p", rule, lambda p: (p >= least) & (p <= 1), *as_floats(p=p))
    return sample(_geometric, key, shape, dtype, out_sharding, p=p)


def _formula(draw: Callable[[Words, np.dtype], Array]) -> ArraySampler:
    @unblocked
    def sampler(key: RawKey, size: int, dtype: DTypeLike) -> Array:
        own = working_dtype(dtype)
        return in_pairs(
            key, size, lambda words: (draw(words, own), draw(words, own)), layout=draw.__name__
        )

    return sampler


@_formula
def _gumbel(words: Words, dtype: np.dtype) -> Array:
    return -log_positive(next_exponential(words, dtype))


@_formula
def _laplace(words: Words, dtype: np.dtype) -> Array:
    tail, is_upper = next_folded(words, dtype)
    return jnp.where(is_upper, -1, 1) * log_positive(2 * tail)


@_formula
def _logistic(words: Words, dtype: np.dtype) -> Array:
    tail, is_upper = next_folded(words, dtype)
    return jnp.where(is_upper, -1, 1) * (log_positive(tail) - log_positive(1 - tail))


@unblocked
def _lognormal(key: RawKey, size: int, dtype: DTypeLike, sigma: Array) -> Array:
    return jnp.exp(sigma * normals(key, size, sigma.dtype))


def _geometric(key: RawKey, size: int, dtype: DTypeLike, p: Array) -> Array:
    rate = -jnp.log1p(-lax.stop_gradient(p))
    wait = exponentials(subkey(key, 0), size, p.dtype) / rate

    def whole(x: Array) -> Array:
        return jnp.floor(x).astype(dtype)

    def in_two_parts() -> Array:
        # With no memory, the remainder is independent of the quotient.
        u = uniforms(subkey(key, 1), size, p.dtype)
        remainder = jnp.minimum(-jnp.log1p(u * jnp.expm1(-_STRIDE * rate)) / rate, _STRIDE - 1)
        return whole(wait / _STRIDE) * _STRIDE + whole(remainder)

    if jnp.iinfo(dtype).max < 2**16:  # Such a type allows no rate that small.
        failures = whole(wait)
    else:
        failures = either(rate * _STRIDE < 1, in_two_parts, lambda: whole(wait))
    return missing_unless(wait < float(jnp.iinfo(dtype).max), failures + 1)
