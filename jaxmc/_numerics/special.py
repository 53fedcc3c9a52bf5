"""Special functions in forms that do not cancel in float32.

Those with a `jit` or a rule are listed in `regularity.operations`, so that their branches do not
count as jumps.
"""

import functools
import math
import statistics
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy import linalg, special

from jaxmc._core.compiling.platforms import materialize
from jaxmc._kernels.fusable import log_positive, polynomial, short_polynomial, sqrt_positive

LOG_SQRT_2PI = 0.5 * math.log(2 * math.pi)
_CENTRAL = 5.0  # As in Giles (2010), the tail has its own polynomial from this w on.
_TAIL_CENTRE = 0.27  # The middle of the range of 1 / sqrt(w) that the tail's polynomial fits.
_STIRLING_TERMS = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156)


def _is_double(x: Array) -> bool:
    return bool(x.dtype == jnp.float64)


@jax.jit
def expm1_minus_x(x: Array) -> Array:
    """exp(x) - 1 - x."""
    small = jnp.abs(x) < 0.7
    near = jnp.where(small, x, 0)
    terms = [1 / math.factorial(k) for k in range(2, 18 if _is_double(x) else 10)]
    return jnp.where(small, near * near * polynomial(near, terms), jnp.exp(x) - 1 - x)


@jax.jit
def x_minus_log1p(x: Array) -> Array:
    """x - log(1 + x)."""
    small = jnp.abs(x) < 0.4
    near = jnp.where(small, x, 0)
    # log(1 + x) = 2 atanh(s) with s = x / (2 + x), and x - 2s = xs.
    s = near / (2 + near)
    terms = [2 / (2 * k + 3) for k in range(13 if _is_double(x) else 5)]
    series = near * s - s**3 * polynomial(s * s, terms)
    return jnp.where(small, series, x - jnp.log(1 + jnp.where(small, 0, x)))


def stirling_series(x: Array) -> Array:
    """`stirling_error` by its series: to rounding from x = 3 in float32, and 10 in float64."""
    inverse = 1 / x
    return inverse * polynomial(inverse * inverse, _STIRLING_TERMS[: 7 if _is_double(x) else 4])


@jax.jit
def stirling_error(x: Array) -> Array:
    """lgamma(x) minus Stirling's approximation, (x - 1/2) log x - x + log sqrt(2 pi)."""
    large = x >= (10 if _is_double(x) else 3)
    low = jnp.where(large, 1, x)
    direct = lax.lgamma(low + 1) - (low + 0.5) * jnp.log(low) + low - LOG_SQRT_2PI
    # It depends on parameters alone: keep its long formula out of every loop over points.
    return materialize(jnp.where(large, stirling_series(jnp.where(large, x, 10)), direct))


@jax.custom_jvp
def normal_quantile(u: Array) -> Array:
    """`ndtri`, about four times faster in float32, in the form of Giles (2010)."""
    if _is_double(u):
        return special.ndtri(u)
    w = -jnp.log(4 * u * (1 - u))
    return (2 * u - 1) * _quantile_ratio(w, jnp.sqrt(w), polynomial)


def fusable_normal_quantile(u: Array) -> Array:
    """Like `normal_quantile`, but fusable and with no gradient. `u` is a normal float below 1."""
    if _is_double(u):
        return special.ndtri(u)
    w = -log_positive(4 * u * (1 - u))
    root = sqrt_positive(jnp.maximum(w, _CENTRAL))
    return (2 * u - 1) * _quantile_ratio(w, root, short_polynomial)


def _quantile_ratio(w: Array, root: Array, evaluate: Callable[..., Array]) -> Array:
    inner, outer = _quantile_polynomials()
    in_tail = root * evaluate(1 / root - _TAIL_CENTRE, outer)
    return jnp.where(w < _CENTRAL, evaluate(w - _CENTRAL / 2, inner), in_tail)


@normal_quantile.defjvp
def _normal_quantile_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    z = normal_quantile(*primals)
    return z, tangents[0] * jnp.exp(z * z / 2 + LOG_SQRT_2PI)


@functools.cache
def _quantile_polynomials() -> tuple[list[float], list[float]]:
    """Fit z / (2u - 1) in w = -log(4u (1 - u)), and in the tail fit that over sqrt(w)."""

    def ratio(w: np.ndarray) -> np.ndarray:
        gap = np.sqrt(-np.expm1(-w))
        return np.vectorize(statistics.NormalDist().inv_cdf)(np.exp(-w) / (2 + 2 * gap)) / -gap

    def fit(
        function: Callable[..., np.ndarray], low: float, high: float, degree: int
    ) -> list[float]:
        series = np.polynomial.Chebyshev.interpolate(function, degree, (low, high))
        return list(map(float, series.convert(kind=np.polynomial.Polynomial).coef))

    half, c = _CENTRAL / 2, _TAIL_CENTRE
    outer = fit(lambda s: (s + c) * ratio((s + c) ** -2), 0.1 - c, _CENTRAL**-0.5 - c, 10)
    return fit(lambda s: ratio(s + half), -half, half, 9), outer


@jax.jit
def log_ratio(top: Array, bottom: Array) -> Array:
    """log(top / bottom) for positive numbers: accurate near 1, and free of overflow."""
    close = jnp.abs(top - bottom) < bottom / 2
    near = jnp.log1p(jnp.where(close, top - bottom, 0) / bottom)
    return jnp.where(close, near, jnp.log(top) - jnp.log(bottom))


def triangular_inverse(factor: Array) -> Array:
    """Invert a lower triangle. Multiplying many points by it is far faster than solving."""
    return linalg.solve_triangular(factor, jnp.eye(len(factor), dtype=factor.dtype), lower=True)


@jax.jit
def log1mexp(x: Array) -> Array:
    """log(1 - exp(x)) for x <= 0."""
    near_zero = x > -math.log(2)
    return jnp.where(
        near_zero,
        jnp.log(-jnp.expm1(jnp.where(near_zero, x, -1))),
        jnp.log1p(-jnp.exp(jnp.where(near_zero, -1, x))),
    )


def safe_log(x: Array) -> Array:
    """The logarithm, or -inf with a gradient of zero where x is not positive."""
    return jnp.where(x <= 0, -jnp.inf, jnp.log(jnp.where(x <= 0, 1, x)))
