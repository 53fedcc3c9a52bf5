"""The standard normal distribution on an interval or a tail: its mass, moments and quantiles.

All keep their relative accuracy in float32, however far out or narrow the interval is. So the mass
is scaled by the highest density on the interval, and a position is measured from that point.
"""

import functools
import math
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy import special

from jaxmc._core.compiling.platforms import materialize
from jaxmc._core.record import Record, static
from jaxmc._kernels.fusable import log_positive, polynomial, short_polynomial, sqrt_positive
from jaxmc._numerics.special import LOG_SQRT_2PI, fusable_normal_quantile, normal_quantile

_ROOT_2PI = math.sqrt(2 * math.pi)
_MILLS_SCALE = 3.0  # The Mills ratio is nearly a polynomial in 1 / (z + this).
_MOMENT_NODES = 48
NO_WIDTH = 1e14  # It stands for an infinite width.


class _Limits(NamedTuple):
    narrow: float  # Below this width, times the distance from zero, series replace differences.
    far: float  # Beyond this, the distribution is treated as a bent exponential.


def _limits(x: Array) -> _Limits:
    return _Limits(0.004, 30) if x.dtype == jnp.float64 else _Limits(0.25, 8)


def mills_ratio(z: Array) -> Array:
    """P(Z > z) / density(z) for z >= 0."""
    switch = 25 if z.dtype == jnp.float64 else 8
    low, high = jnp.minimum(z, switch), jnp.maximum(z, switch)
    series = polynomial(high**-2, (1, -1, 3, -15, 105, -945, 10395)) / high
    direct = (jnp.pi / 2) ** 0.5 * special.erfc(low * 0.5**0.5) * jnp.exp(low**2 / 2)
    return jnp.where(z < switch, direct, series)


def quick_mills_ratio(z: Array) -> Array:
    if z.dtype == jnp.float64:
        return mills_ratio(z)
    inverse = 1 / (z + _MILLS_SCALE)
    return inverse * short_polynomial(2 * _MILLS_SCALE * inverse - 1, _mills_polynomial())


@functools.cache
def _mills_polynomial() -> list[float]:
    def scaled(t: float) -> float:
        z = 2 * _MILLS_SCALE / (t + 1) - _MILLS_SCALE
        if z > 25:
            return (z + _MILLS_SCALE) / (z + 1 / (z + 2 / (z + 3 / (z + 4 / z))))
        return (z + _MILLS_SCALE) * _ROOT_2PI / 2 * math.erfc(z / 2**0.5) * math.exp(z * z / 2)

    series = np.polynomial.Chebyshev.interpolate(np.vectorize(scaled), 11)
    return list(map(float, series.convert(kind=np.polynomial.Polynomial).coef))


def log_tail_beyond(z: Array) -> Array:
    """The log of the mass beyond z, on its own side of zero."""
    return jnp.log(quick_mills_ratio(jnp.abs(z))) - z * z / 2 - LOG_SQRT_2PI


def log_exponential_at(z: Array) -> Array:
    """The log of the standard exponential's quantile at the level of z."""
    log_tail = log_tail_beyond(z)
    is_far_left = (z < 0) & (log_tail < -40)  # The quantile equals its level, which may underflow.
    quantile = jnp.where(z > 0, -log_tail, -jnp.log1p(-jnp.exp(jnp.maximum(log_tail, -40))))
    return jnp.where(is_far_left, log_tail, jnp.log(quantile))


def log_exponential_tail(log_x: Array, is_upper: Array) -> Array:
    """The log of a standard exponential's upper or lower tail at exp(`log_x`)."""
    is_tiny = log_x < -40  # The lower tail is then x itself, which may underflow.
    x = jnp.exp(jnp.minimum(log_x, 80))
    lower = jnp.where(is_tiny, log_x, jnp.log(-jnp.expm1(-jnp.where(is_tiny, 1, x))))
    return jnp.where(is_upper, -x, lower)


def normal_at_log_tail(log_tail: Array) -> Array:
    """The positive z beyond which lies exp(`log_tail`), which is at most a half."""
    is_far = log_tail < -80
    near = -normal_quantile(jnp.exp(jnp.where(is_far, -1, log_tail)))
    goal = jnp.maximum(jnp.where(is_far, log_tail, -80), -1e30)
    far = jnp.sqrt(-2 * goal)
    for _ in range(3):  # Newton's method, whose slope is about -z.
        far += (log_tail_beyond(far) - goal) / (far + 1 / far)
    return jnp.where(is_far, far, near)


def all_usual(start: Array, width: Array) -> Array:
    """Whether these intervals have no upper end, and none is far out."""
    return jnp.all((width >= NO_WIDTH) & (start <= _limits(start).far) & (start > -NO_WIDTH / 2))


class Interval(Record):
    """The standard normal distribution from `start` to `start + width`, which are finite.

    It is mirrored so that `near`, the end closer to zero, comes first. Masses are in units of the
    density at `peak`.
    """

    is_mirrored: Array
    near: Array
    width: Array
    before: Array  # The mass left of `near` if that is negative, and else right of it.
    beyond: Array  # The mass past the far end.
    is_usual: bool = static(default=False)

    @classmethod
    def of(cls, start: Array, width: Array, *, is_usual: bool = False) -> Self:
        """Make an interval. Set `is_usual` if `all_usual`, to omit the other cases' formulas."""
        is_mirrored = (2 * start + width < 0) & (not is_usual)
        near = jnp.where(is_mirrored, -(start + width), start)
        far, peak, below = near + width, jnp.maximum(near, 0), jnp.minimum(near, 0)
        before = quick_mills_ratio(abs(near)) * jnp.exp(-below * below / 2)
        beyond = quick_mills_ratio(far) * jnp.exp(-(width + below) * (far + peak) / 2)
        beyond = jnp.zeros_like(width) if is_usual else beyond
        # Each reader would otherwise work these out again.
        return cls(is_mirrored, near, width, *materialize((before, beyond)), is_usual)

    @property
    def peak(self) -> Array:
        """The point nearest to zero, not mirrored."""
        return self._signed(jnp.maximum(self.near, 0))

    @property
    def log_scaled_mass(self) -> Array:
        """log P + peak^2 / 2 + log sqrt(2 pi)."""
        if self.is_usual:
            return log_positive(self._mass)
        half, tilt, bend = self._shape()
        offset = half + jnp.minimum(self.near, 0)
        # This is how far the log-density falls from the peak to the middle.
        fall = offset * (jnp.maximum(self.near, 0) + offset / 2)
        mass = jnp.where(self._is_narrow, self.width * _narrow_mean(tilt, bend), self._mass)
        return log_positive(jnp.maximum(mass, jnp.finfo(mass.dtype).tiny)) - jnp.where(
            self._is_narrow, fall, 0
        )

    def quantile(self, u: Array, rest: Array) -> Array:
        """Return the point with a fraction `u` of the mass below and `rest` above, less `peak`."""
        u, rest = jnp.where(self.is_mirrored, rest, u), jnp.where(self.is_mirrored, u, rest)
        near, mass, far = self.near, self._mass, _limits(self.near).far
        peak, below = jnp.maximum(near, 0), jnp.minimum(near, 0)
        above = self.beyond + rest * mass
        under = jnp.where(near < 0, self.before + u * mass, jnp.inf)
        unit = jnp.exp(-(jnp.minimum(peak, far) ** 2) / 2) / _ROOT_2PI
        size = fusable_normal_quantile(jnp.minimum(above, under) * unit)
        offset = jnp.where(under < above, size, -size) - peak
        if not self.is_usual:
            offset = jnp.where(near > far, self._far_offset(u, above), offset)
            offset = jnp.where(self._is_narrow, below + self._narrow_offset(u - rest), offset)
        return self._signed(jnp.clip(offset, below, below + self.width))

    def moments(self) -> tuple[Array, Array]:
        """Return the mean less `peak`, and the variance, by quadrature: closed forms cancel."""
        near, depth = self.near, 40.0 if self.near.dtype == jnp.float64 else 20.0
        peak, reach = jnp.maximum(near, 0), math.sqrt(2 * depth)
        first = jnp.clip(near, -reach, 0)
        last = jnp.minimum(
            jnp.minimum(near, 0) + self.width, 2 * depth / (peak + jnp.hypot(peak, reach))
        )
        nodes, weights = (
            x.astype(near.dtype) for x in np.polynomial.legendre.leggauss(_MOMENT_NODES)
        )
        nodes, weights = (x.reshape(-1, *(1,) * near.ndim) for x in (nodes, weights))
        x = ((first + last) / 2)[None] + ((last - first) / 2)[None] * nodes
        masses = weights * jnp.exp(-x * (peak[None] + x / 2))
        weights = masses / jnp.sum(masses, axis=0, keepdims=True)
        mean = jnp.sum(weights * x, axis=0)
        return self._signed(mean), jnp.minimum(jnp.sum(weights * (x - mean[None]) ** 2, axis=0), 1)

    def _signed(self, x: Array) -> Array:
        return jnp.where(self.is_mirrored, -x, x)

    @property
    def _mass(self) -> Array:
        return jnp.where(self.near < 0, _ROOT_2PI - self.before, self.before) - self.beyond

    @property
    def _is_narrow(self) -> Array:
        return self.width * jnp.maximum(self.near + self.width / 2, 1) < _limits(self.near).narrow

    def _shape(self) -> tuple[Array, Array, Array]:
        """Return half the width, and a and b for the density exp(-a y - b y^2 / 2) on |y| < 1."""
        half = jnp.where(self._is_narrow, self.width / 2, 0)
        return half, (self.near + half) * half, half * half

    def _narrow_offset(self, level: Array) -> Array:
        """Return the quantile less `near`, for a `level` from -1 to 1, by its Taylor series."""
        half, a, b = self._shape()
        odd = a / 2 + a * (a * a - 3 * b) / 24  # The mass of the left half less that of the right.
        g = level * _narrow_mean(a, b) - odd
        c = a * a
        terms: list[Array | float] = [1, a / 2, (2 * c + b) / 6, a * (6 * c + 7 * b) / 24]
        terms.append((c * (24 * c + 46 * b) + 7 * b * b) / 120)
        terms.append(a * (c * (120 * c + 326 * b) + 127 * b * b) / 720)
        return half * (1 + g * short_polynomial(g, terms))

    def _far_offset(self, u: Array, above: Array) -> Array:
        """Return the quantile less `near`, from the hazard, which is almost linear far out."""
        near = jnp.maximum(self.near, 1)
        hazard = 1 / jnp.where(self.near > 1, self.before, 1)
        fraction = jnp.clip(above * hazard, jnp.finfo(near.dtype).tiny, 1)
        depth = -log_positive(fraction, -u * self._mass * hazard)
        inverse = 1 / (near * near)
        rise, guess = polynomial(inverse, (1, -1, 6, -50)), depth / hazard
        depth -= guess**3 * inverse / (3 * near + 7 * guess)
        return 2 * depth / hazard / (1 + sqrt_positive(1 + 2 * rise * depth / hazard / hazard))


def _narrow_mean(a: Array, b: Array) -> Array:
    """Return the mean of exp(-a y - b y^2 / 2) over -1 < y < 1, by its series."""
    return 1 + (a * a - b) / 6 + (a * a * (a * a - 6 * b) + 3 * b * b) / 120
