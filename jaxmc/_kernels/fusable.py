"""Elementary functions from sums, products and bit operations alone, in float32.

XLA stops fusing at a `log` or a `sqrt` whose result is used twice, and its `log` spends half its
time on cases that cannot arise here. These are within two floats of the truth, and have no
gradient. In float64 they are JAX's own.
"""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_SINE_TERMS = [(-1) ** k / math.factorial(2 * k + 1) for k in range(7)]
_COSINE_TERMS = [(-1) ** k / math.factorial(2 * k) for k in range(7)]
# A minimax fit of (log(1 + f) - f + f^2 / 2) / f^3, where 1 + f is within a factor sqrt(2) of 1.
_LOG_TERMS = (
    *(0.333333167, -0.250008106, 0.200022852, -0.166245484),
    *(0.141812165, -0.131288341, 0.128814987, -0.0785921211),
)
_ROOT_HALF_BITS = np.float32(0.5**0.5).view(np.int32)
_INVERSE_ROOT_BITS = np.int32(0x5F375A86)  # Less half a float's bits, it is within 3.5% of rsqrt.
MANTISSA_BITS = 23


def polynomial(x: Array, coefficients: Sequence[float]) -> Array:
    """Evaluate by Horner's rule, unrolled so that it fuses. The lowest power comes first."""
    total = jnp.full_like(x, coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        total = total * x + coefficient
    return total


def short_polynomial(x: Array, coefficients: Sequence[Array | float]) -> Array:
    """Evaluate at a small `x` by Estrin's scheme, whose steps need not wait for each other."""
    if len(coefficients) == 1:
        return coefficients[0]  # type: ignore[return-value]
    pairs = [
        low + high * x for low, high in zip(coefficients[::2], coefficients[1::2], strict=False)
    ]
    return short_polynomial(x * x, [*pairs, *coefficients[2 * len(pairs) :]])


def float_bits(x: Array) -> Array:
    """Reinterpret a float32 as an int32, which rises with it if it is positive."""
    return lax.bitcast_convert_type(x, jnp.int32)


def from_bits(bits: Array) -> Array:
    return lax.bitcast_convert_type(bits, jnp.float32)


@jax.jit
def log_positive(x: Array, less_one: Array | None = None) -> Array:
    """The log of a finite, normal, positive `x`. Pass x - 1 too if that is known more finely."""
    if x.dtype == jnp.float64:
        if less_one is None:
            return jnp.log(x)
        return jnp.where(x > 0.5, jnp.log1p(less_one), jnp.log(x))
    power = (float_bits(x) - _ROOT_HALF_BITS) >> MANTISSA_BITS
    f = from_bits(float_bits(x) - (power << MANTISSA_BITS)) - 1
    if less_one is not None:
        f = jnp.where(power == 0, less_one, f)
    return power.astype(x.dtype) * math.log(2) + (
        f + f * f * (f * short_polynomial(f, _LOG_TERMS) - 0.5)
    )


@jax.jit
def sqrt_positive(x: Array) -> Array:
    """The root of a finite, normal, positive `x`, by Newton's method."""
    if x.dtype == jnp.float64:
        return jnp.sqrt(x)
    inverse = from_bits(_INVERSE_ROOT_BITS - (float_bits(x) >> 1))
    root, half_inverse = x * inverse, 0.5 * inverse
    for _ in range(2):
        error = 0.5 - root * half_inverse
        root, half_inverse = root + root * error, half_inverse + half_inverse * error
    return root + (x - root * root) * half_inverse


def point_on_circle(words: Array) -> tuple[Array, Array]:
    """The sine and cosine of a uniform angle."""
    # The high bits pick an angle on the right half of the circle and the lowest bit mirrors it,
    # so short polynomials replace the range reduction that makes `jnp.sin` slow.
    angle = (words.astype(jnp.int32) | 1).astype(jnp.float32) * (math.pi * 2.0**-32)
    square = angle * angle
    cosine = polynomial(square, _COSINE_TERMS)
    return angle * polynomial(square, _SINE_TERMS), jnp.where(words & 1 == 1, cosine, -cosine)
