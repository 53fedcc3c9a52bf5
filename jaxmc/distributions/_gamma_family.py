"""Gamma, beta and Student t distributions of independent coordinates."""

import math
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxmc._core.arguments import broadcast_shape, require_finite, require_positive
from jaxmc._core.compiling.stages import stage
from jaxmc._core.conversion import as_floats, check_location
from jaxmc._core.types import Numbers, RawKey
from jaxmc._kernels.blocks import ArraySampler, in_blocks
from jaxmc._kernels.rows import take
from jaxmc._numerics import tails
from jaxmc._numerics.normal_interval import log_tail_beyond
from jaxmc._numerics.special import LOG_SQRT_2PI, log_ratio, stirling_error
from jaxmc.distributions._distribution import BuiltIn, implements
from jaxmc.distributions._elementary import Coordinatewise, broadcast_parameters
from jaxmc.distributions._impl import NormalMap
from jaxmc.random._gamma import draw_beta, draw_t, gamma_with_rate

_HALF_NODES, _STEP = 128, 0.035  # The nodes of a table reach z = 44.


def _standard_quantile(family: tails.Family, lower: Array, upper: Array) -> Array:
    """Solve for the quantile with these two tail masses, from the smaller one, which is exact."""
    return tails.quantile(family, jnp.log(jnp.where(upper < lower, upper, lower)), upper < lower)


def _draws(sampler: ArraySampler, key: RawKey, count: int, *parameters: Array) -> Array:
    like = parameters[0]
    return in_blocks(sampler, key, (count, *like.shape), like.dtype, *parameters)


def where_positive(x: Array) -> tuple[Array, Array]:
    """Return a mask of where x is positive and finite, or NaN, and x with 1 everywhere else."""
    inside = ~((x <= 0) | (x == jnp.inf))
    return inside, jnp.where(inside, x, 1)


def log_tail_outside(is_above: Array, is_upper: Array) -> Array:
    """Return the log of a tail probability at a point above the support, or below it."""
    return jnp.where(is_above == is_upper, -jnp.inf, 0)


def log_power_at_zero(exponent: Array, log_constant: Array) -> Array:
    """Return the log of `constant * x^(exponent - 1)` at x = 0."""
    return jnp.where(exponent == 1, log_constant, jnp.where(exponent < 1, jnp.inf, -jnp.inf))


class SolvedQuantiles(Coordinatewise):
    """A family whose quantiles need a root search, for a standardised variable v.

    That variable is a smooth function of a standard normal z, so it can also be tabulated.
    """

    def standard_at_normal(self, z: Array) -> Array:
        raise NotImplementedError

    def _unstandardise(self, v: Array) -> Array:
        raise NotImplementedError

    def point_cdf(self, x: Array) -> Array:
        return jnp.exp(self.own_log_tail(x, jnp.array(False)))  # type: ignore[arg-type]

    def _quantile_at_normal(self, z: Array) -> Array:
        return self._unstandardise(self.standard_at_normal(z))

    def own_normal_map(self, is_reused: bool) -> NormalMap:
        """Interpolate v by cubics at even steps in asinh(z), which is good to 1e-5 of a tail."""
        if not is_reused:
            return super().own_normal_map(is_reused)
        point, dim, table = self.point_type(), self.uniform_dim, _standard_table(self)

        def to_point(z: Array) -> Array:
            place = jnp.arcsinh(z.astype(point.dtype)) * (1 / _STEP) + _HALF_NODES
            node = jnp.clip(place.astype(jnp.int32), 1, 2 * _HALF_NODES - 2)
            t, first = place - node.astype(place.dtype), (node - 1) * dim + lax.iota(jnp.int32, dim)
            a, b, c, d = (take(table, first + i * dim) for i in range(4))
            bend, twist = (c - b) - (b - a), (d - a) - 3 * (c - b)
            v = b + t * ((c - b) + (t - 1) * (bend / 2 + (t + 1) * twist / 6))
            return self._inside(self._unstandardise(v.reshape(point.shape)))

        return NormalMap(dim, to_point)


@stage
def _standard_table(dist: SolvedQuantiles) -> Array:
    point = dist.point_type()
    nodes = np.sinh(_STEP * np.arange(-_HALF_NODES, _HALF_NODES + 1)).astype(point.dtype)
    return jax.vmap(lambda z: dist.standard_at_normal(jnp.full(point.shape, z)))(nodes).ravel()


class Gamma(BuiltIn):
    """Independent gammas with density proportional to x^(shape - 1) exp(-rate x).

    A draw that would underflow is the smallest positive float instead, so its density is finite.

    Args:
        shape: a positive number or array. The mean is shape / rate.
        rate: the inverse of the scale.

    Raises:
        ValueError: if a parameter is not positive.

    Examples:
        >>> print(f"{mc.Gamma(2.5, 1).icdf(1e-20):.5g}")
        1.6167e-08
    """

    shape: Array
    rate: Array

    def __init__(self, shape: Numbers, rate: Numbers = 1.0) -> None:
        shape, rate = as_floats(shape=shape, rate=rate)
        shape, rate = require_positive("shape", shape), require_positive("rate", rate)
        self._set(**broadcast_parameters(shape=shape, rate=rate))

    def moved(self, step: dict[str, Array]) -> Self:
        growth, shift = jnp.exp(step["spread"]), step["centre"] * lax.rsqrt(1 + self.shape)
        return self._replace(shape=self.shape / growth, rate=self.rate / growth * jnp.exp(-shift))


@implements(Gamma)
class GammaImpl(SolvedQuantiles):
    shape: Array
    rate: Array

    fixed_ends, num_atoms = (0, jnp.inf), 1

    def draw_batch(self, key: RawKey, count: int) -> Array:
        return self._inside(_draws(gamma_with_rate, key, count, self.shape, self.rate))

    def _standardise(self, x: Array) -> tuple[Array, Array, Array]:
        inside, safe = where_positive(x)
        return inside, safe, log_ratio(safe, self.shape / self.rate)

    def log_pdf(self, x: Array) -> Array:
        inside, safe, v = self._standardise(x)
        interior = tails.log_density(tails.LogGamma(self.shape), v) - jnp.log(safe)
        edge = jnp.where(x == 0, log_power_at_zero(self.shape, jnp.log(self.rate)), -jnp.inf)
        return jnp.sum(jnp.where(inside, interior, edge))

    def own_log_tail(self, x: Array, is_upper: Array) -> Array:
        inside, _, v = self._standardise(x)
        log_tail = tails.log_tail(tails.LogGamma(self.shape), v, is_upper)
        return jnp.where(inside, log_tail, log_tail_outside(x > 0, is_upper))

    def point_icdf(self, u: Array) -> Array:
        family = tails.LogGamma(self.shape.astype(u.dtype))
        return self._unstandardise(_standard_quantile(family, u, 1 - u))

    def standard_at_normal(self, z: Array) -> Array:
        return tails.quantile(tails.LogGamma(self.shape), log_tail_beyond(z), z > 0)

    def _unstandardise(self, v: Array) -> Array:
        # exp(v) may underflow where the quantile does not, so multiply by its root twice.
        half = jnp.exp(v / 2)
        return lax.optimization_barrier(self.shape / self.rate * half) * half


class Beta(BuiltIn):
    """Independent betas with density proportional to x^(a - 1) (1 - x)^(b - 1).

    A draw that would round to 0 or 1 is the nearest float inside instead.

    Args:
        a: the first shape parameter. The mean is a / (a + b).
        b: the second shape parameter.

    Raises:
        ValueError: if a parameter is not positive.

    Examples:
        >>> print(f"{mc.Beta(2, 1).cdf(0.5):.2f}")
        0.25
    """

    a: Array
    b: Array

    def __init__(self, a: Numbers, b: Numbers) -> None:
        a, b = as_floats(a=a, b=b)
        self._set(**broadcast_parameters(a=require_positive("a", a), b=require_positive("b", b)))

    def moved(self, step: dict[str, Array]) -> Self:
        a, b, growth = self.a, self.b, jnp.exp(step["spread"])
        shift = step["centre"] * jnp.sqrt(1 / (1 + a) + 1 / (1 + b))
        return self._replace(a=a / growth * jnp.exp(shift / 2), b=b / growth * jnp.exp(-shift / 2))


@implements(Beta)
class BetaImpl(SolvedQuantiles):
    a: Array
    b: Array

    fixed_ends, num_atoms = (0, 1), 2

    def draw_batch(self, key: RawKey, count: int) -> Array:
        return self._inside(_draws(draw_beta, key, count, self.a, self.b))

    def _standardise(self, x: Array) -> tuple[Array, Array, Array]:
        inside = ~((x <= 0) | (x >= 1))
        safe = jnp.where(inside, x, 0.5)
        return inside, safe, log_ratio(safe / (1 - safe), self.a / self.b)

    def log_pdf(self, x: Array) -> Array:
        inside, safe, v = self._standardise(x)
        family = tails.LogitBeta(self.a, self.b)
        interior = tails.log_density(family, v) - jnp.log(safe * (1 - safe))
        edge = jnp.where(x == 1, log_power_at_zero(self.b, jnp.log(self.a)), -jnp.inf)
        edge = jnp.where(x == 0, log_power_at_zero(self.a, jnp.log(self.b)), edge)
        return jnp.sum(jnp.where(inside, interior, edge))

    def own_log_tail(self, x: Array, is_upper: Array) -> Array:
        inside, _, v = self._standardise(x)
        log_tail = tails.log_tail(tails.LogitBeta(self.a, self.b), v, is_upper)
        return jnp.where(inside, log_tail, log_tail_outside(x > 0, is_upper))

    def point_icdf(self, u: Array) -> Array:
        family = tails.LogitBeta(self.a.astype(u.dtype), self.b.astype(u.dtype))
        return self._unstandardise(_standard_quantile(family, u, 1 - u))

    def standard_at_normal(self, z: Array) -> Array:
        return tails.quantile(tails.LogitBeta(self.a, self.b), log_tail_beyond(z), z > 0)

    def _unstandardise(self, v: Array) -> Array:
        # Scale whichever parameter keeps the exponential from overflowing.
        a = self.a * jnp.exp(jnp.where(v < 0, v, 0))
        b = self.b * jnp.exp(jnp.where(v < 0, 0, -v))
        return jnp.where(a < b, a / (a + b), 1 - b / (a + b))


class StudentT(BuiltIn):
    """Independent Student t's; `df=1` is the Cauchy distribution.

    Args:
        df: the degrees of freedom.
        loc: the centre.
        scale: the factor by which a standard t is multiplied.

    Raises:
        ValueError: if `df` or `scale` is not positive, or `loc` is not finite.

    Examples:
        >>> print(f"{mc.StudentT(1).cdf(1):.2f}")
        0.75
    """

    df: Array
    loc: Array
    scale: Array

    def __init__(self, df: Numbers, loc: Numbers = 0.0, scale: Numbers = 1.0) -> None:
        given, (df, loc, scale) = (loc, scale), as_floats(df=df, loc=loc, scale=scale)
        broadcast_shape(df=df, loc=loc, scale=scale)
        check_location(loc.dtype, *given)
        df, loc = require_positive("df", df), require_finite("loc", loc)
        self._set(**broadcast_parameters(df=df, loc=loc, scale=require_positive("scale", scale)))

    def moved(self, step: dict[str, Array]) -> Self:
        scale = self.scale * jnp.exp(step["spread"])
        return self._replace(loc=self.loc + self.scale * step["centre"], scale=scale)


@implements(StudentT)
class StudentTImpl(SolvedQuantiles):
    df: Array
    loc: Array
    scale: Array

    def _family(self, dtype: DTypeLike) -> tails.LogitBeta:
        """Return the distribution of log(z^2), for the standardised z."""
        return tails.LogitBeta(jnp.full_like(self.df, 0.5, dtype), self.df.astype(dtype) / 2)

    def draw_batch(self, key: RawKey, count: int) -> Array:
        return self._inside(self.loc[None] + self.scale[None] * _draws(draw_t, key, count, self.df))

    def log_pdf(self, x: Array) -> Array:
        z = jnp.abs(x - self.loc) / self.scale
        return jnp.sum(t_log_density(self.df, 1, z) - jnp.log(self.scale))

    def own_log_tail(self, x: Array, is_upper: Array) -> Array:
        z = jnp.where(is_upper, self.loc - x, x - self.loc) / self.scale
        v = 2 * jnp.log(jnp.abs(jnp.where(z == 0, 1, z)))
        log_beyond = tails.log_tail(self._family(z.dtype), v, True) - math.log(2)
        log_beyond = jnp.where(jnp.isinf(z), -jnp.inf, log_beyond)
        at_centre = jnp.where(z == 0, 2 * z, 0) * jnp.exp(t_log_constant(self.df, 1)) - math.log(2)
        off_centre = jnp.where(z < 0, log_beyond, jnp.log1p(-jnp.exp(log_beyond)))
        return jnp.where(z == 0, at_centre, off_centre)

    def point_icdf(self, u: Array) -> Array:
        beyond = jnp.where(u == 0.5, 0.5, 2 * jnp.minimum(u, 1 - u))
        size = jnp.exp(_standard_quantile(self._family(u.dtype), 1 - beyond, beyond) / 2)
        at_centre = (u - 0.5) * jnp.exp(-t_log_constant(self.df, 1))
        return self.loc + self.scale * jnp.where(u == 0.5, at_centre, jnp.sign(u - 0.5) * size)

    def standard_at_normal(self, z: Array) -> Array:
        log_beyond, within = log_tail_beyond(z) + math.log(2), lax.erf(jnp.abs(z) * 0.5**0.5)
        is_far = within > 0.5
        log_mass = jnp.where(is_far, log_beyond, jnp.log(within))
        log_size = tails.quantile(self._family(z.dtype), log_mass, is_far) / 2
        # Take the inverse hyperbolic sine, of a size that may overflow.
        near = jnp.arcsinh(jnp.exp(jnp.minimum(log_size, 20)))
        return jnp.sign(z) * (near + jnp.maximum(log_size - 20, 0))

    def _unstandardise(self, v: Array) -> Array:
        return self.loc + self.scale * jnp.sinh(v)


def t_log_constant(df: Array, dim: int) -> Array:
    """Return the log-density of a standard t at its centre, in a form that holds at any `df`."""
    half, step = df / 2, dim / 2
    growth = (half + step - 0.5) * jnp.log1p(step / half) - step
    return growth + stirling_error(half + step) - stirling_error(half) - dim * LOG_SQRT_2PI


def t_log_density(df: Array, dim: int, radius: Array) -> Array:
    huge = radius > 1e12  # Its square would overflow.
    near = jnp.log1p(jnp.where(huge, 0, radius) ** 2 / df)
    far = 2 * jnp.log(jnp.where(huge, radius, 1)) - jnp.log(df)
    return t_log_constant(df, dim) - (df + dim) / 2 * jnp.where(huge, far, near)
