"""Flat arrays of uniform, exponential and normal draws from a raw key."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.backend import materialize
from jaxmc._core.bits import first, interleave, random_words

_SINE_TERMS = [(-1) ** k / math.factorial(2 * k + 1) for k in range(7)]
_COSINE_TERMS = [(-1) ** k / math.factorial(2 * k) for k in range(7)]


def polynomial(x: Array, coefficients: Sequence[float]) -> Array:
    """Horner's rule, lowest power first, unrolled so that it fuses."""
    total = jnp.full_like(x, coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        total = total * x + coefficient
    return total


def below_one(u: Array) -> Array:
    """Move values that rounded up to 1 back inside the unit interval."""
    return jnp.minimum(u, 1 - float(jnp.finfo(u.dtype).epsneg))


@jax.jit
def strictly_inside(x: Array, lower: Array, upper: Array) -> Array:
    """`x`, moved off the ends of an interval onto which it may have rounded."""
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


def unit_float(words: Array, dtype: Any) -> Array:
    """The midpoint of each word's cell in (0, 1). Small values keep all 32 bits."""
    return below_one((words.astype(dtype) + 0.5) * 2.0**-32)


def uniforms(key: Array, count: int, dtype: Any) -> Array:
    """Uniforms strictly inside (0, 1), spaced 2^-32 near zero (2^-64 in float64)."""
    if np.dtype(dtype) != np.float64:
        return unit_float(random_words(key, count), jnp.float32)
    high, low = random_words(key, 2 * count).reshape(2, count).astype(dtype)
    return below_one((high + (low + 0.5) * 2.0**-32) * 2.0**-32)


def folded_uniforms(key: Array, count: int, dtype: Any) -> tuple[Array, Array]:
    """Uniforms as (distance to the nearer end, whether that end is 1): both tails stay fine."""
    if np.dtype(dtype) != np.float64:
        signed = random_words(key, count).astype(jnp.int32)
        return jnp.abs(signed.astype(jnp.float32) + 0.5) * 2.0**-32, signed < 0
    high, low = random_words(key, 2 * count).reshape(2, count)
    tail = ((high >> 1).astype(dtype) + (low.astype(dtype) + 0.5) * 2.0**-32) * 2.0**-32
    return tail, high & 1 == 1


def exponentials(key: Array, count: int, dtype: Any) -> Array:
    """Unit exponentials, finely resolved both near zero and in the tail."""
    tail, is_upper = folded_uniforms(key, count, dtype)
    # log(1 - t) = log(r) + (1 - t - r) / r for the rounded r = 1 - t: one log serves both sides.
    rounded = jnp.where(is_upper, tail, 1 - tail)
    return -jnp.log(rounded) + jnp.where(is_upper, 0, tail - (1 - rounded)) / rounded


@jax.jit(static_argnums=(1, 2))
def normals(key: Array, count: int, dtype: Any) -> Array:
    """Standard normals by the Box-Muller transform; they reach 6.76 (9.49 in float64)."""
    pairs = -(-count // 2)
    if np.dtype(dtype) == np.float64:
        u = uniforms(key, 2 * pairs, dtype).reshape(pairs, 2)
        radius, angle = jnp.sqrt(-2 * jnp.log(u[:, 0])), 2 * np.pi * u[:, 1]
        sine, cosine = jnp.sin(angle), jnp.cos(angle)
    else:
        words = random_words(key, 2 * pairs).reshape(pairs, 2)
        radius = jnp.sqrt(-2 * jnp.log(unit_float(words[:, 0], jnp.float32)))
        sine, cosine = _point_on_circle(words[:, 1])
    return first(materialize(interleave([radius * sine, radius * cosine])).reshape(-1), count)


def _point_on_circle(words: Array) -> tuple[Array, Array]:
    # The high bits pick an angle on the right half of the circle and the lowest bit mirrors it,
    # so short polynomials replace the range reduction that makes `jnp.sin` slow.
    angle = (words.astype(jnp.int32) | 1).astype(jnp.float32) * (math.pi * 2.0**-32)
    square = angle * angle
    cosine = polynomial(square, _COSINE_TERMS)
    return angle * polynomial(square, _SINE_TERMS), jnp.where(words & 1 == 1, cosine, -cosine)
