"""Uniform, exponential and normal draws: from the next words, and as flat arrays from a key."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxmc._core.compiling.platforms import materialize
from jaxmc._core.types import RawKey
from jaxmc._kernels.bits import Words, high_product, in_pairs, random_words, subkey
from jaxmc._kernels.fusable import log_positive, point_on_circle, sqrt_positive


def below_one(u: Array) -> Array:
    """Move values that rounded up to 1 back inside the unit interval."""
    return jnp.minimum(u, 1 - float(jnp.finfo(u.dtype).epsneg))


@jax.jit
def strictly_inside(x: Array, lower: Array, upper: Array) -> Array:
    """Move `x` off the ends of an interval onto which it may have rounded."""
    return _nudged(x, *lax.stop_gradient((lower, upper)))


@jax.custom_jvp
def _nudged(x: Array, lower: Array, upper: Array) -> Array:
    # The float after zero is subnormal, which CPUs flush back to zero.
    tiny = jnp.asarray(jnp.finfo(x.dtype).tiny, x.dtype)
    low = jnp.where(lower == 0, tiny, lax.nextafter(*jnp.broadcast_arrays(lower, upper)))
    high = jnp.where(upper == 0, -tiny, lax.nextafter(*jnp.broadcast_arrays(upper, lower)))
    low, high = jnp.where(low <= high, low, -jnp.inf), jnp.where(low <= high, high, jnp.inf)
    return jnp.where(x < low, low, jnp.where(x > high, high, x))


_nudged.defjvp(lambda primals, tangents: (_nudged(*primals), tangents[0]))


def next_uniform(words: Words, dtype: DTypeLike) -> Array:
    """Draw a uniform strictly inside (0, 1), spaced 2^-32 near zero (2^-64 in float64)."""
    if np.dtype(dtype) != np.float64:
        return below_one((next(words).astype(jnp.float32) + 0.5) * 2.0**-32)
    high, low = next(words).astype(dtype), next(words).astype(dtype)
    return below_one((high + (low + 0.5) * 2.0**-32) * 2.0**-32)


def next_folded(words: Words, dtype: DTypeLike) -> tuple[Array, Array]:
    """Draw a uniform as its distance to the nearer end, and whether that end is 1."""
    if np.dtype(dtype) != np.float64:
        signed = next(words).astype(jnp.int32)
        return jnp.abs(signed.astype(jnp.float32) + 0.5) * 2.0**-32, signed < 0
    high, low = next(words), next(words)
    tail = ((high >> 1).astype(dtype) + (low.astype(dtype) + 0.5) * 2.0**-32) * 2.0**-32
    return tail, high & 1 == 1


def next_exponential(words: Words, dtype: DTypeLike) -> Array:
    """Draw an exponential that is finely resolved both near zero and in the tail."""
    tail, is_upper = next_folded(words, dtype)
    return -log_positive(jnp.where(is_upper, tail, 1 - tail), jnp.where(is_upper, tail - 1, -tail))


def next_normals(words: Words, dtype: DTypeLike) -> tuple[Array, Array]:
    """Draw two normals by the Box-Muller transform. They reach 6.76 (9.49 in float64)."""
    radius = sqrt_positive(-2 * log_positive(next_uniform(words, dtype)))
    if np.dtype(dtype) == np.float64:
        angle = 2 * np.pi * next_uniform(words, dtype)
        sine, cosine = jnp.sin(angle), jnp.cos(angle)
    else:
        sine, cosine = point_on_circle(next(words))
    return radius * sine, radius * cosine


@jax.jit(static_argnums=(1, 2))
def uniforms(key: RawKey, count: int, dtype: DTypeLike) -> Array:
    return in_pairs(key, count, lambda w: (next_uniform(w, dtype), next_uniform(w, dtype)))


def indices_and_log_uniforms(key: RawKey, shape: tuple[int, int], size: int) -> tuple[Array, Array]:
    """Draw rows of indices below `size`, each with the log of a uniform, from one word a pair.

    The word times `size` has the index as its whole part. Its fraction is too coarse for a uniform,
    so each row adds a random offset to its fractions, modulo 1. The numbers in any one column are
    then exactly uniform and independent, and those in a row are nearly so.
    """
    words = random_words(subkey(key, 0), math.prod(shape)).reshape(shape)
    fractions = words * np.uint32(size) + random_words(subkey(key, 1), shape[0])[:, None]
    indices = high_product(words, np.uint32(size)).astype(jnp.int32)
    return materialize((indices, log_positive(next_uniform(iter([fractions]), jnp.float32))))


def signed_uniforms(key: RawKey, count: int, dtype: DTypeLike) -> Array:
    """Draw uniforms, and give each as u or as u - 1, whichever is nearer to zero."""

    def signed(words: Words) -> Array:
        tail, is_upper = next_folded(words, dtype)
        return jnp.where(is_upper, -tail, tail)

    return in_pairs(key, count, lambda words: (signed(words), signed(words)))


def folded_uniforms(key: RawKey, count: int, dtype: DTypeLike) -> tuple[Array, Array]:
    tails = signed_uniforms(key, count, dtype)
    return jnp.abs(tails), tails < 0


@jax.jit(static_argnums=(1, 2))
def exponentials(key: RawKey, count: int, dtype: DTypeLike) -> Array:
    return in_pairs(key, count, lambda w: (next_exponential(w, dtype), next_exponential(w, dtype)))


@jax.jit(static_argnums=(1, 2))
def normals(key: RawKey, count: int, dtype: DTypeLike) -> Array:
    return in_pairs(key, count, lambda words: next_normals(words, dtype), layout="Box-Muller")
