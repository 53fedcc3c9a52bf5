"""Enclosures of the elementary and special functions."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy import special
from jax.typing import ArrayLike, DTypeLike

from jaxmc._numerics.enclosures import arithmetic
from jaxmc._numerics.enclosures.enclosure import Enclosure, choose

_Map = Callable[[Array], Array]
_Test = Callable[[Array, Array], Array]  # A test of the two ends of an interval.
_INF, _PI = math.inf, math.pi
_SLOPE_ULPS = 256  # Every derivative below is this accurate.
_LOG1P_ULPS = 512  # In float64, JAX 0.10 is off by 130 near 1 - sqrt(2), where its formulas meet.
_LGAMMA_LEAST = 1.4616321449683623, -0.1214863  # Its minimiser, and just below its minimum.


def _around(x: float) -> _Test:
    return lambda low, high: (low < x) & (x < high)


def _every(period: float, offset: float) -> _Test:
    """Test whether an interval may hold `offset` plus a multiple of `period`."""

    def holds(low: Array, high: Array) -> Array:
        pad = 4 * jnp.finfo(low.dtype).eps * (jnp.maximum(abs(low), abs(high)) + abs(offset))
        return ~(jnp.floor((high - offset + pad) / period) < (low - offset - pad) / period)

    return holds


class Curve(NamedTuple):
    """A function that is convex or concave between its breaks.

    Its errors allow for two evaluations, the target's and ours, on any backend.
    """

    value: _Map
    slope: _Map
    ulps: ArrayLike = 8
    breaks: _Test | None = None  # Whether an interval holds an inflection or a pole.
    extremes: tuple[tuple[_Test, ArrayLike], ...] = ()  # Values that it takes away from the ends.
    domain: tuple[float, float] = (-_INF, _INF)
    image: tuple[float, float] = (-_INF, _INF)
    noise: _Map | None = None  # An absolute error in units of epsilon, from the magnitude of x.
    growth: _Map | None = None  # A relative error in those units, from the magnitude of x.
    ulps_in_float64: int | None = None  # This replaces `ulps` in float64.
    slope_cancels: bool = False  # Its slope is a difference of terms as large as its value.

    def allowed_ulps(self, dtype: DTypeLike, size: Array) -> ArrayLike:
        """Return the relative error at arguments of up to this magnitude, in units of epsilon."""
        ulps = (dtype == jnp.float64 and self.ulps_in_float64) or self.ulps
        return ulps if self.growth is None else ulps + self.growth(size)


def enclose_curve(curve: Curve, dtype: DTypeLike, a: Enclosure) -> Enclosure:
    """Enclose a curve. A convex one lies above its tangent, and furthest from it at one end."""
    low, high = (jnp.clip(end, *curve.domain) for end in a.ends)
    pivot = jnp.fmin(jnp.fmax(a.centre, low), high)
    (first, last, middle), slope = map(curve.value, (low, high, pivot)), curve.slope(pivot)
    least, most = jnp.fmin(first, last), jnp.fmax(first, last)
    for holds, value in curve.extremes:
        least = jnp.where(holds(low, high), jnp.fmin(least, value), least)
        most = jnp.where(holds(low, high), jnp.fmax(most, value), most)
    may_be_nan = a.may_be_nan | (a.low < low) | (a.high > high) | jnp.isnan(first) | jnp.isnan(last)

    gaps = first - middle - slope * (low - pivot), last - middle - slope * (high - pivot)
    bend = jnp.where(abs(gaps[0]) > abs(gaps[1]), *gaps) + 0 * gaps[0]
    result = arithmetic.along_tangent(a, pivot, middle, slope, bend)
    eps, size = float(jnp.finfo(dtype).eps), jnp.maximum(abs(low), abs(high))
    ulps = curve.allowed_ulps(dtype, size)
    noise = 0 if curve.noise is None else eps * curve.noise(size)
    slope_size = abs(middle if curve.slope_cancels else slope)
    error = result.error + (_SLOPE_ULPS * eps * slope_size + noise) * (high - low)
    error += ulps * eps * jnp.maximum(abs(first), abs(last)) + noise
    is_smooth = True if curve.breaks is None else ~curve.breaks(low, high)
    error = jnp.where(is_smooth, error, _INF)
    result = result._replace(low=least, high=most, may_be_nan=may_be_nan, error=error)
    if curve.noise is not None:
        result = result.widened(noise)
    result = result.rounded(dtype, ulps, ~a.is_zero).within(*curve.image)
    return result.or_range(a.blame)


def _odd(value: _Map, slope: _Map, ulps: int, **facts: tuple[float, float]) -> Curve:
    """Describe a monotone function with an inflection at zero."""
    return Curve(value, slope, ulps, _around(0), **facts)  # type: ignore[arg-type]


def _exponent(size: Array) -> Array:
    """XLA may merge exponentials, and so round their arguments. Past 1,000 they are 0 or inf."""
    return jnp.minimum(size, 1000)


def _near_one(size: Array) -> Array:
    """Bound the error of `erf_inv`, which rounds 1 - x^2. Within sqrt(eps) of 1, that is exact."""
    return 0.1 / jnp.maximum(1 - size, float(jnp.finfo(size.dtype).eps) ** 0.5 / 2)


def _bell(x: Array) -> Array:
    return 2 / math.sqrt(_PI) * jnp.exp(-x * x)


def _normal_density(x: Array) -> Array:
    return jnp.exp(-x * x / 2) / math.sqrt(2 * _PI)


def _arc_slope(x: Array) -> Array:
    return lax.rsqrt((1 - x) * (1 + x))


def _meets_a_pole_of_gamma(low: Array, high: Array) -> Array:
    return jnp.ceil(low) <= jnp.minimum(high, 0)


def _wave(value: _Map, slope: _Map, crest: float) -> Curve:
    extremes = (_every(2 * _PI, crest), 1.0), (_every(2 * _PI, crest - _PI), -1.0)
    return Curve(value, slope, 8, _every(_PI, crest - _PI / 2), extremes, image=(-1, 1))


_UNIT, _POSITIVE = (-1.0, 1.0), (0.0, _INF)
_TAN_POLES = _every(_PI, _PI / 2)
_SOFTPLUS = Curve(lambda x: jnp.logaddexp(x, 0), lax.logistic, 16)
_SQUARE = Curve(lax.square, lambda x: 2 * x, 2, extremes=((_around(0), 0.0),))
CURVES = {
    "abs": Curve(lax.abs, lax.sign, 0, extremes=((_around(0), 0.0),)),
    "sqrt": Curve(lax.sqrt, lambda x: lax.rsqrt(x) / 2, 4, domain=_POSITIVE),
    "rsqrt": Curve(lambda x: lax.rsqrt(abs(x)), lambda x: -lax.rsqrt(x) / x / 2, domain=_POSITIVE),
    "cbrt": _odd(lax.cbrt, lambda x: lax.cbrt(x) / x / 3, 64),
    "exp": Curve(lax.exp, lax.exp, growth=_exponent),
    "exp2": Curve(lax.exp2, lambda x: math.log(2) * lax.exp2(x), growth=lambda x: 2 * _exponent(x)),
    "expm1": Curve(lax.expm1, lax.exp, 16, image=(-1, _INF), growth=_exponent),
    "log": Curve(lax.log, lambda x: 1 / x, domain=_POSITIVE),
    "log2": Curve(jnp.log2, lambda x: 1 / math.log(2) / x, domain=_POSITIVE),
    "log1p": Curve(
        lax.log1p, lambda x: 1 / (1 + x), 16, domain=(-1, _INF), ulps_in_float64=_LOG1P_ULPS
    ),
    "logistic": _odd(lax.logistic, lambda x: lax.logistic(x) * lax.logistic(-x), 16, image=(0, 1)),
    "sin": _wave(lax.sin, lax.cos, _PI / 2),
    "cos": _wave(lax.cos, lambda x: -lax.sin(x), 0),
    "tan": Curve(
        lax.tan,
        lambda x: 1 + lax.tan(x) ** 2,
        ulps=16,
        breaks=_every(_PI / 2, 0),
        extremes=((_TAN_POLES, -_INF), (_TAN_POLES, _INF)),
    ),
    "asin": _odd(lax.asin, _arc_slope, 16, domain=_UNIT),
    "acos": _odd(lax.acos, lambda x: -_arc_slope(x), 16, domain=_UNIT),
    "atan": _odd(lax.atan, lambda x: 1 / (1 + x * x), 16),
    "sinh": _odd(lax.sinh, lax.cosh, 16)._replace(growth=lambda x: 2 * _exponent(x)),
    "cosh": Curve(
        lax.cosh, lax.sinh, 16, extremes=((_around(0), 1.0),), growth=lambda x: 2 * _exponent(x)
    ),
    "tanh": _odd(lax.tanh, lambda x: lax.cosh(x) ** -2, 16, image=_UNIT),
    "asinh": _odd(lax.asinh, lambda x: 1 / jnp.hypot(x, 1), 16),
    "acosh": Curve(lax.acosh, lambda x: lax.rsqrt(x - 1) * lax.rsqrt(x + 1), 16, domain=(1, _INF)),
    "atanh": _odd(lax.atanh, lambda x: _arc_slope(x) ** 2, 16, domain=_UNIT)._replace(
        ulps_in_float64=_LOG1P_ULPS
    ),
    "erf": _odd(lax.erf, _bell, 16, image=_UNIT),
    "erfc": _odd(lax.erfc, lambda x: -_bell(x), 32, image=(0, 2))._replace(
        growth=lambda x: 2 * _exponent(x * x)
    ),
    "erf_inv": _odd(lax.erf_inv, lambda x: 1 / _bell(lax.erf_inv(x)), 256, domain=_UNIT)._replace(
        growth=_near_one
    ),
    "bessel_i0e": Curve(
        lax.bessel_i0e,
        lambda x: lax.bessel_i1e(x) - lax.sign(x) * lax.bessel_i0e(x),
        ulps=32,
        breaks=_around(0),
        extremes=((_around(0), 1.0),),
        image=(0, _INF),  # Near zero, the computed value can round to above 1.
        slope_cancels=True,
    ),
}
# Newer versions of JAX write these with operations on bits, so they are known by name instead.
CALLED_CURVES = {
    "_ndtr": _odd(special.ndtr, _normal_density, 32, image=(0, 1))._replace(
        growth=lambda x: 2 * _exponent(x * x)
    ),
    "_ndtri": Curve(
        special.ndtri,
        lambda x: 1 / _normal_density(special.ndtri(x)),
        ulps=256,
        breaks=_around(0.5),
        domain=(0, 1),
        noise=jnp.ones_like,
    ),
}


def square(dtype: DTypeLike, a: Enclosure) -> Enclosure:
    """Enclose a square. No rounding takes it across 1, so that 1 - x^2 keeps its sign."""
    is_real = jnp.issubdtype(dtype, jnp.floating)
    result = enclose_curve(_SQUARE, dtype if is_real else a.low.dtype, a)
    is_outside = (a.low >= 1) | (a.high <= -1)
    result = result.within(jnp.where(is_outside, 1, 0), jnp.where(a.magnitude <= 1, 1, _INF))
    return result if is_real else result.rounded(dtype)


def lgamma(dtype: DTypeLike, a: Enclosure) -> Enclosure:
    """Enclose `lgamma`, which is convex between poles. Below zero, reflection gives a floor."""
    floor = _LGAMMA_LEAST[1] - 1.001 * jnp.maximum(lax.lgamma(1 - jnp.minimum(a.low, -1)), 0)
    extremes = (
        (_around(_LGAMMA_LEAST[0]), _LGAMMA_LEAST[1]),
        (lambda low, _: low < 0, floor),
        (_meets_a_pole_of_gamma, _INF),
    )

    def noise(size: Array) -> Array:  # Lanczos's terms cancel, and more so after reflection.
        return 64 + jnp.where(a.low < 0.5, 16 * size * jnp.log1p(size), 0)

    curve = Curve(lax.lgamma, lax.digamma, 32, _meets_a_pole_of_gamma, extremes, noise=noise)
    return enclose_curve(curve, dtype, a)


def reciprocal(dtype: DTypeLike, a: Enclosure) -> Enclosure:
    def inverse(x: Array) -> Array:  # An end at zero is approached from inside.
        return jnp.where(x == 0, jnp.where(a.high > 0, _INF, -_INF), 1 / x)

    def has_pole(low: Array, high: Array) -> Array:
        return _around(0)(low, high) | a.is_zero

    extremes = (has_pole, -_INF), (has_pole, _INF)
    return enclose_curve(Curve(inverse, lambda x: -1 / x / x, 2, has_pole, extremes), dtype, a)


def divide(dtype: DTypeLike, a: Enclosure, b: Enclosure) -> Enclosure:
    if not jnp.issubdtype(dtype, jnp.floating):
        return arithmetic.whole_quotient(a, b).rounded(dtype)
    return arithmetic.multiply(dtype, a, reciprocal(dtype, b))


def power(dtype: DTypeLike, a: Enclosure, exponent: ArrayLike) -> Enclosure:
    """Enclose a power whose exponent is the same all over the box."""
    p = jnp.asarray(exponent, a.low.dtype)
    is_whole, is_odd = p == jnp.round(p), abs(lax.rem(p, jnp.full_like(p, 2))) == 1
    is_mirrored = is_whole & (a.high <= 0) & (a.low < 0)

    def value(x: Array) -> Array:
        size = abs(x) ** (exponent if isinstance(exponent, int) else p)
        return jnp.where(is_odd & ((x < 0) | is_mirrored), -size, size)

    def slope(x: Array) -> Array:
        return jnp.where((x == 0) & (p > 1), 0, p * value(x) / x)

    straddles = _around(0)
    at_zero = value(jnp.zeros_like(a.low))
    extremes = (straddles, at_zero), (straddles, jnp.where(is_odd, -at_zero, at_zero))
    # XLA may multiply a whole power out, or go through exp and log.
    real = a._replace(low=jnp.where(is_whole, a.low, jnp.maximum(a.low, 0)))
    real = real._replace(high=jnp.maximum(real.low, a.high))
    curve = Curve(
        value,
        slope,
        ulps=8 + abs(p),
        breaks=lambda low, high: straddles(low, high) & (is_odd | (p < 1)),
        extremes=extremes,
        growth=lambda size: _exponent(abs(p * jnp.log(jnp.where(size > 0, size, 1)))),
    )
    work = dtype if jnp.issubdtype(dtype, jnp.floating) else a.low.dtype
    result = enclose_curve(curve, work, real)
    result = result._replace(may_be_nan=result.may_be_nan | (real.low > a.low))
    return result if work == dtype else result.rounded(dtype)


def varying_power(dtype: DTypeLike, a: Enclosure, b: Enclosure) -> Enclosure:
    logs = arithmetic.multiply(dtype, b, enclose_curve(CURVES["log"], dtype, a))
    result = enclose_curve(CURVES["exp"], dtype, logs)
    # A negative base gives a number wherever the exponent is whole.
    everything = jnp.full_like(a.low, -_INF), jnp.full_like(a.low, _INF), result.may_be_nan
    is_wild = (a.low < 0) & (jnp.ceil(b.low) <= b.high)
    return choose(is_wild, Enclosure.of_range(*everything, a.blame + b.blame), result)


def atan2(dtype: DTypeLike, y: Enclosure, x: Enclosure) -> Enclosure:
    corners = [lax.atan2(a, b) for a in y.ends for b in x.ends]
    is_cut = (x.low <= 0) & (y.low <= 0) & (y.high >= 0)
    low = jnp.where(is_cut, -_PI, functools.reduce(jnp.minimum, corners))
    high = jnp.where(is_cut, _PI, functools.reduce(jnp.maximum, corners))
    ends = low, high, y.may_be_nan | x.may_be_nan
    return Enclosure.of_range(*ends, y.blame + x.blame).rounded(dtype, 16, True)


def logaddexp(dtype: DTypeLike, a: Enclosure, b: Enclosure) -> Enclosure:
    """Enclose `logaddexp` as one convex function. JAX's `max` and `abs` have kinks that cancel."""
    # Start from the larger term, so that a negligible one adds no rounding error.
    base, other = (choose(a.centre > b.centre, *pair) for pair in ((a, b), (b, a)))
    rise = enclose_curve(_SOFTPLUS, dtype, arithmetic.subtract(dtype, other, base))
    total = Enclosure(*(x + y for x, y in zip(base, rise, strict=True)))
    low, high = jnp.logaddexp(a.low, b.low), jnp.logaddexp(a.high, b.high)
    total = total._replace(low=low, high=high, may_be_nan=a.may_be_nan | b.may_be_nan)
    pad = 16 * float(jnp.finfo(dtype).eps) * jnp.minimum(rise.high, 1)
    return total.widened(pad).rounded(dtype).or_range(a.blame + b.blame)


def softplus(dtype: DTypeLike, a: Enclosure, b: Array) -> Enclosure:
    """Enclose `logaddexp`, where `b` is the same all over the box."""
    b = b.astype(a.low.dtype)
    curve = Curve(
        lambda x: jnp.logaddexp(x, b),
        lambda x: lax.logistic(x - b),
        ulps=16,
        noise=lambda _: jnp.where(b == 0, 0, 16),
    )
    return enclose_curve(curve, dtype, a)
