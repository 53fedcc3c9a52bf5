"""Log-normal, Gumbel and Weibull distributions of independent coordinates."""

from typing import Self

import jax.numpy as jnp
from jax import Array
from jax.scipy import special

from jaxmc._core.arguments import require_positive
from jaxmc._core.conversion import as_floats
from jaxmc._core.types import Numbers
from jaxmc._kernels.variates import exponentials, normals
from jaxmc._numerics.normal_interval import log_exponential_at, log_exponential_tail
from jaxmc._numerics.special import LOG_SQRT_2PI, log_ratio, normal_quantile
from jaxmc.distributions._distribution import BuiltIn, implements
from jaxmc.distributions._elementary import Coordinatewise, LocationAndScale, broadcast_parameters
from jaxmc.distributions._gamma_family import log_power_at_zero, log_tail_outside, where_positive


class LogNormal(LocationAndScale):
    """Independent variables whose logarithms are normal.

    For a given mean m and standard deviation s, `scale` is sqrt(log(1 + s^2 / m^2)) and `loc` is
    log(m) - scale^2 / 2.

    Args:
        loc: the mean of the logarithm.
        scale: the standard deviation of the logarithm.

    Raises:
        ValueError: if `loc` is not finite, or `scale` is not positive.

    Examples:
        >>> print(f"{mc.LogNormal(2, 0.5).icdf(0.5):.3f}")
        7.389
    """


@implements(LogNormal)
class LogNormalImpl(Coordinatewise):
    loc: Array
    scale: Array

    fixed_ends, num_atoms = (0, jnp.inf), 1
    draw_noise = staticmethod(normals)

    def _from_noise(self, noise: Array) -> Array:
        return self._inside(jnp.exp(self.loc + self.scale * noise))

    def log_pdf(self, x: Array) -> Array:
        inside, safe = where_positive(x)
        z = (jnp.log(safe) - self.loc) / self.scale
        interior = -0.5 * z * z - jnp.log(safe) - jnp.log(self.scale) - LOG_SQRT_2PI
        return jnp.sum(jnp.where(inside, interior, -jnp.inf))

    def point_cdf(self, x: Array) -> Array:
        inside, safe = where_positive(x)
        below = special.ndtr((jnp.log(safe) - self.loc) / self.scale)
        return jnp.where(inside, below, (x > 0).astype(below.dtype))

    def own_log_tail(self, x: Array, is_upper: Array) -> Array:
        inside, safe = where_positive(x)
        z = (jnp.log(safe) - self.loc) / self.scale
        log_tail = special.log_ndtr(jnp.where(is_upper, -z, z))
        return jnp.where(inside, log_tail, log_tail_outside(x > 0, is_upper))

    def point_icdf(self, u: Array) -> Array:
        return jnp.exp(self.loc + self.scale * normal_quantile(u))

    def _quantile_at_normal(self, z: Array) -> Array:
        return jnp.exp(self.loc + self.scale * z)


class Gumbel(LocationAndScale):
    """Independent Gumbel variables, for maxima, with the CDF exp(-exp(-(x - loc) / scale)).

    For a given mean m and standard deviation s, `scale` is 0.7797 s and `loc` is m - 0.4501 s.

    Args:
        loc: the mode.
        scale: the length over which the upper tail falls by a factor of e.

    Raises:
        ValueError: if `loc` is not finite, or `scale` is not positive.

    Examples:
        >>> print(f"{mc.Gumbel(10, 2).icdf(0.99):.2f}")
        19.20
    """


@implements(Gumbel)
class GumbelImpl(Coordinatewise):
    loc: Array
    scale: Array

    draw_noise = staticmethod(exponentials)

    def _from_noise(self, noise: Array) -> Array:
        return self.loc - self.scale * jnp.log(noise)

    def log_pdf(self, x: Array) -> Array:
        z = (x - self.loc) / self.scale
        return jnp.sum(jnp.where(z == -jnp.inf, z, -z - jnp.exp(-z)) - jnp.log(self.scale))

    def point_cdf(self, x: Array) -> Array:
        # The cap keeps the gradient from being 0 times infinity, where the value is 0 anyway.
        return jnp.exp(-jnp.exp(jnp.minimum((self.loc - x) / self.scale, 10)))

    def own_log_tail(self, x: Array, is_upper: Array) -> Array:
        return log_exponential_tail((self.loc - x) / self.scale, ~is_upper)

    def point_icdf(self, u: Array) -> Array:
        return self._from_noise(-jnp.log(u))

    def _quantile_at_normal(self, z: Array) -> Array:
        return self.loc - self.scale * log_exponential_at(-z)


class Weibull(BuiltIn):
    """Independent positive variables with P(X > x) = exp(-(x / scale)^shape).

    Args:
        shape: the exponent, which comes first as in `Gamma` and SciPy; NumPyro puts it second.
        scale: the 63% quantile.

    Raises:
        ValueError: if either is not positive.

    Examples:
        >>> print(f"{mc.Weibull(2, 3).cdf(3):.3f}")
        0.632
    """

    shape: Array
    scale: Array

    def __init__(self, shape: Numbers, scale: Numbers = 1.0) -> None:
        shape, scale = as_floats(shape=shape, scale=scale)
        shape, scale = require_positive("shape", shape), require_positive("scale", scale)
        self._set(**broadcast_parameters(shape=shape, scale=scale))

    def moved(self, step: dict[str, Array]) -> Self:
        scale = self.scale * jnp.exp(step["centre"] / self.shape)
        return self._replace(shape=self.shape / jnp.exp(step["spread"]), scale=scale)


@implements(Weibull)
class WeibullImpl(Coordinatewise):
    shape: Array
    scale: Array

    fixed_ends, num_atoms = (0, jnp.inf), 1
    draw_noise = staticmethod(exponentials)

    def _from_noise(self, noise: Array) -> Array:
        return self._inside(self._from_log_exponential(jnp.log(noise)))

    def _from_log_exponential(self, log: Array) -> Array:
        return self.scale * jnp.exp(log / self.shape)

    def log_pdf(self, x: Array) -> Array:
        inside, safe = where_positive(x)
        v = self.shape * log_ratio(safe, self.scale)
        interior = jnp.log(self.shape) - jnp.log(safe) + v - jnp.exp(v)
        edge = jnp.where(x == 0, log_power_at_zero(self.shape, -jnp.log(self.scale)), -jnp.inf)
        return jnp.sum(jnp.where(inside, interior, edge))

    def point_cdf(self, x: Array) -> Array:
        inside, safe = where_positive(x)
        below = -jnp.expm1(-jnp.exp(jnp.minimum(self.shape * log_ratio(safe, self.scale), 10)))
        return jnp.where(inside, below, (x > 0).astype(below.dtype))

    def own_log_tail(self, x: Array, is_upper: Array) -> Array:
        inside, safe = where_positive(x)
        log_tail = log_exponential_tail(self.shape * log_ratio(safe, self.scale), is_upper)
        return jnp.where(inside, log_tail, log_tail_outside(x > 0, is_upper))

    def point_icdf(self, u: Array) -> Array:
        return self._from_log_exponential(jnp.log(-jnp.log1p(-u)))

    def _quantile_at_normal(self, z: Array) -> Array:
        return self._from_log_exponential(log_exponential_at(z))
