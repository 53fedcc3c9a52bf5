"""Uniform, normal, exponential and Bernoulli draws: those that need no rejection."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxmc._core.arguments import as_shape, broadcast_shape, check_option, require
from jaxmc._core.conversion import as_floats, check_limits
from jaxmc._core.types import Numbers, PRNGKey, RawKey, Shape
from jaxmc._kernels.bits import Words, in_pairs, words_for
from jaxmc._kernels.blocks import unblocked
from jaxmc._kernels.variates import exponentials, next_uniform, normals, strictly_inside, uniforms
from jaxmc.random._elementwise import (
    OutSharding,
    as_parameter,
    place,
    result_dtype,
    sample,
    working_dtype,
)


def check_mode(mode: str | None) -> None:
    """`mode` picks a precision in `jax.random`. Here every mode gets the highest."""
    if mode is not None:
        check_option("mode", mode, ("low", "high", "highest"))


def uniform(
    key: PRNGKey,
    shape: Shape = (),
    dtype: DTypeLike | None = None,
    minval: Numbers = 0.0,
    maxval: Numbers = 1.0,
    *,
    out_sharding: OutSharding | None = None,
) -> Array:
    """Uniform draws strictly between `minval` and `maxval`, differentiable in both.

    Each is the midpoint of one of 2^32 cells (2^64 in float64), chosen by Threefry2x32-20 (Salmon
    et al., 2011) and then rounded. Near 0 that resolves 2^-32; near 1, float32 resolves 2^-24.

    Args:
        key: a JAX key.
        shape: the shape of the result.
        dtype: the type of the result.
        minval: the lower bound.
        maxval: the upper bound.
        out_sharding: as in `jax.random`.

    Returns:
        Floats; NaN where a traced parameter is invalid.

    Raises:
        ValueError: if the bounds are infinite or out of order.

    Examples:
        >>> draws = mc.random.uniform(jax.random.key(0), (100_000,), maxval=3)
        >>> print(f"{draws.mean():.1f}")
        1.5
    """
    dtype = result_dtype(dtype)
    low, high = as_parameter("minval", minval, dtype), as_parameter("maxval", maxval, dtype)
    broadcast_shape(minval=low, maxval=high)
    check_limits(low.dtype, minval=minval, maxval=maxval)
    rule = "finite, with minval <= maxval"
    low = require("minval and maxval", rule, lambda a, b: (a <= b) & (b - a < np.inf), low, high)
    return sample(_uniform, key, as_shape(shape), dtype, out_sharding, minval=low, maxval=high)


def normal(
    key: PRNGKey,
    shape: Shape = (),
    dtype: DTypeLike | None = None,
    *,
    mode: str | None = None,
    out_sharding: OutSharding | None = None,
) -> Array:
    """Standard normal draws, by the transform of Box and Muller (1958).

    The radius comes from a 32-bit uniform, so draws reach 6.76 (9.49 in float64), and the mass
    past 5.5 is right to 0.1%. A complex `dtype` gives the circular normal of unit variance.

    Args:
        key: a JAX key.
        shape: the shape of the result.
        dtype: the type of the result.
        mode: accepted as in `jax.random`, and without effect.
        out_sharding: as in `jax.random`.

    Returns:
        Real or complex floats.

    Raises:
        ValueError: if `dtype` is not a floating or complex type.

    Examples:
        >>> draws = mc.random.normal(jax.random.key(0), (100_000,))
        >>> print(f"{draws.std():.1f}")
        1.0
    """
    check_mode(mode)
    if dtype is not None and jnp.issubdtype(dtype, jnp.complexfloating):
        parts = normal(key, (2, *as_shape(shape)), jnp.finfo(dtype).dtype) * 0.5**0.5
        return place(lax.complex(parts[0], parts[1]), out_sharding)
    return sample(_normal, key, as_shape(shape), result_dtype(dtype), out_sharding)


def box_muller(key: PRNGKey, shape: Shape = (), dtype: DTypeLike | None = None) -> Array:
    """Standard normals as sqrt(-2 log u) (sin 2 pi v, cos 2 pi v) (Box and Muller, 1958).

    It is the algorithm behind `normal`, with the same limits, under its textbook name.

    Args:
        key: a JAX key.
        shape: the shape of the result.
        dtype: the type of the result.

    Returns:
        Floats.

    Raises:
        ValueError: if `dtype` is not a floating type.

    Examples:
        >>> draws = mc.random.box_muller(jax.random.key(0), (100_000,))
        >>> print(f"{draws.std():.1f}")
        1.0
    """
    return normal(key, shape, dtype)


def exponential(
    key: PRNGKey,
    shape: Shape = (),
    dtype: DTypeLike | None = None,
    *,
    out_sharding: OutSharding | None = None,
) -> Array:
    """Unit exponential draws, by inversion (Devroye, 1986, II.2): -log u.

    Both ends of u are resolved to 2^-32, so draws run from 1.2e-10 to 22.9 (45 in float64).

    Args:
        key: a JAX key.
        shape: the shape of the result.
        dtype: the type of the result.
        out_sharding: as in `jax.random`.

    Returns:
        Positive floats.

    Raises:
        ValueError: if `dtype` is not a floating type.

    Examples:
        >>> draws = mc.random.exponential(jax.random.key(0), (100_000,))
        >>> print(f"{draws.mean():.1f}")
        1.0
    """
    return sample(_exponential, key, as_shape(shape), result_dtype(dtype), out_sharding)


def bernoulli(
    key: PRNGKey,
    p: Numbers = 0.5,
    shape: Shape | None = None,
    mode: str = "low",
    *,
    out_sharding: OutSharding | None = None,
) -> Array:
    """Booleans that are true with probability `p`.

    A 64-bit integer is compared with p 2^64, so `p` is honoured to 2^-64 in every type. A traced
    `p` that is invalid gives False, as a boolean has no spare value to mark it with.

    Args:
        key: a JAX key.
        p: the chance of true.
        shape: the shape of the result; by default, that of the parameters.
        mode: accepted as in `jax.random`, and without effect.
        out_sharding: as in `jax.random`.

    Returns:
        Booleans.

    Raises:
        ValueError: unless `p` is from 0 to 1.

    Examples:
        >>> draws = mc.random.bernoulli(jax.random.key(0), 0.3, (100_000,))
        >>> print(f"{draws.mean():.1f}")
        0.3
    """
    check_mode(mode)
    p = require("p", "from 0 to 1", lambda p: (p >= 0) & (p <= 1), *as_floats(p=p))
    return sample(_bernoulli, key, shape, np.dtype(bool), out_sharding, p=p)


@unblocked
def _uniform(key: RawKey, size: int, dtype: DTypeLike, low: Array, high: Array) -> Array:
    def placed(u: Array) -> Array:
        draws = (low + (high - low) * u).astype(dtype)
        return strictly_inside(draws, low.astype(dtype), high.astype(dtype))

    def draw(words: Words) -> Array:
        return placed(next_uniform(words, low.dtype))

    if low.ndim or high.ndim:
        return placed(uniforms(key, size, low.dtype))
    return in_pairs(key, size, lambda words: (draw(words), draw(words)))


@unblocked
def _normal(key: RawKey, size: int, dtype: DTypeLike) -> Array:
    return normals(key, size, working_dtype(dtype))


@unblocked
def _exponential(key: RawKey, size: int, dtype: DTypeLike) -> Array:
    return exponentials(key, size, working_dtype(dtype))


@unblocked
def _bernoulli(key: RawKey, size: int, dtype: DTypeLike, p: Array) -> Array:
    first, second = next(words := words_for(key, size)), next(words)
    scaled = jnp.where(p < 1, p, 0) * 2.0**32
    whole = jnp.floor(scaled)
    high, low = whole.astype(jnp.uint32), ((scaled - whole) * 2.0**32).astype(jnp.uint32)
    return (first < high) | ((first == high) & (second < low)) | (p == 1)
