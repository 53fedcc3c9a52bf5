"""Distributions of independent coordinates whose quantile functions are in closed form."""

from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy import special

from jaxmc._core.arguments import as_box, broadcast_shape, require, require_finite, require_positive
from jaxmc._core.conversion import as_floats, check_location
from jaxmc._core.status import per_row
from jaxmc._core.types import Converted, Numbers, RawKey
from jaxmc._kernels.rows import map_once
from jaxmc._kernels.variates import exponentials, normals, strictly_inside, uniforms
from jaxmc._numerics.normal_interval import log_exponential_at, log_tail_beyond
from jaxmc._numerics.special import LOG_SQRT_2PI, normal_quantile, safe_log
from jaxmc.distributions._boundary_atoms import ProbePoints, probes_in
from jaxmc.distributions._distribution import BuiltIn, implements
from jaxmc.distributions._impl import DistributionImpl, NormalMap
from jaxmc.distributions._noiseless import noise_is_optional
from jaxmc.distributions._support import Support


def broadcast_parameters(**parameters: Converted) -> dict[str, Array]:
    """Give every parameter the shape of a point."""
    shape = broadcast_shape(**parameters)
    if 0 in shape:
        raise ValueError(f"{', '.join(parameters)} must not be empty; got shape {shape}.")
    return {
        name: jnp.asarray((jnp if isinstance(value, Array) else np).broadcast_to(value, shape))
        for name, value in parameters.items()
    }


class Coordinatewise(DistributionImpl):
    """A distribution of independent coordinates, whose parameters all have the shape of a point."""

    is_pathwise = is_entrywise = can_stack = has_smooth_density = True
    has_monotone_normal_map = True
    fixed_ends: ClassVar[tuple[float, float]] = (-np.inf, np.inf)  # The ends of the support.
    num_atoms: ClassVar[int] = 0  # Draws may round onto no end, the lower one, or both.
    draw_noise = staticmethod(uniforms)  # The standard variates that `_from_noise` transforms.

    def point_type(self) -> jax.ShapeDtypeStruct:
        parameter = jnp.asarray(jax.tree.leaves(self)[0])
        return jax.ShapeDtypeStruct(parameter.shape, parameter.dtype)

    def draw_batch(self, key: RawKey, count: int) -> Array:
        point = self.point_type()
        noise = self.draw_noise(key, count * point.size, point.dtype)
        return jax.vmap(self._from_noise)(noise.reshape(count, *point.shape))

    def draw_stacked(self, key: RawKey) -> Array:
        # With their parameters stacked, the rows are the coordinates of one point: one flat draw.
        return self.draw_batch(key, 1)[0]

    def support_set(self) -> Support:
        return Support.box(self.point_type(), *self.fixed_ends)

    def probe_points(self) -> ProbePoints:
        return probes_in(*self.support_set().ends)[: self.num_atoms] if self.num_atoms else None

    def _from_noise(self, noise: Array) -> Array:
        return self._inside(self.point_icdf(noise))

    def point_from_uniform(self, u: Array) -> Array:
        return self._inside(super().point_from_uniform(u))

    def own_normal_map(self, is_reused: bool) -> NormalMap:
        def to_point(z: Array) -> Array:
            z = z.reshape(self.point_type().shape).astype(self.point_type().dtype)
            return self._inside(self._quantile_at_normal(z))

        return NormalMap(self.uniform_dim, to_point)

    def own_tail_quantile(self, p: Array, is_upper: Array) -> Array:
        is_far, (lower, upper) = p < 0.25, self.support_set().ends
        z = normal_quantile(jnp.where(is_far & (p > 0), p, 0.1))
        far = self._quantile_at_normal(jnp.where(is_upper, -z, z))
        near = self.point_icdf(jnp.where(is_far, 0.5, jnp.where(is_upper, 1 - p, p)))
        return jnp.where(p == 0, jnp.where(is_upper, upper, lower), jnp.where(is_far, far, near))

    def _quantile_at_normal(self, z: Array) -> Array:
        """Return the quantile at the level of a standard normal z, accurately in both tails."""
        raise NotImplementedError

    def _inside(self, x: Array) -> Array:
        """Move draws that rounded onto an edge of the support, where densities misbehave."""
        ends = self.support_set().ends
        return strictly_inside(x, *(lax.broadcast_to_rank(e.astype(x.dtype), x.ndim) for e in ends))


class Uniform(BuiltIn):
    """Uniform on the box from `low` to `high`. Draws are strictly inside it.

    Args:
        low: a number or an array.
        high: a number or an array. The two broadcast to the shape of a point.

    Raises:
        ValueError: unless `low < high`, and both are finite.

    Examples:
        >>> mc.Uniform(0, [1, 2]).log_prob([0.5, 1.5])
        Array(-0.6931472, dtype=float32)
    """

    low: Array
    high: Array

    def __init__(self, low: Numbers = 0.0, high: Numbers = 1.0) -> None:
        low, high = as_box(low=low, high=high)
        self._set(**broadcast_parameters(low=low, high=high))


@implements(Uniform)
class UniformImpl(Coordinatewise):
    low: Array
    high: Array

    has_free_edges = True

    def log_pdf(self, x: Array) -> Array:
        outside = (x < self.low) | (x > self.high)
        walls = jnp.where(outside, -jnp.inf, jnp.where(jnp.isnan(x), jnp.nan, 0.0))
        return jnp.sum(walls.astype(x.dtype)) - jnp.sum(jnp.log(self.high - self.low))

    def point_cdf(self, x: Array) -> Array:
        return jnp.clip((x - self.low) / (self.high - self.low), 0, 1)

    def own_log_tail(self, x: Array, is_upper: Array) -> Array:
        length = jnp.where(is_upper, self.high - x, x - self.low)
        return safe_log(jnp.minimum(length / (self.high - self.low), 1))

    def point_icdf(self, u: Array) -> Array:
        x = self.low + (self.high - self.low) * u
        return jnp.where(x > self.high, self.high, x)

    def _quantile_at_normal(self, z: Array) -> Array:
        gap = (self.high - self.low) * jnp.exp(log_tail_beyond(z))
        return jnp.where(z < 0, self.low + gap, self.high - gap)

    def support_set(self) -> Support:
        return Support(self.low, self.high, discrete=False)

    def tightened(self, points: Array, is_kept: Array, margin: Array) -> dict[str, Array]:
        low = jnp.min(jnp.where(per_row(is_kept, points), points, jnp.inf), axis=0)
        high = jnp.max(jnp.where(per_row(is_kept, points), points, -jnp.inf), axis=0)
        room = (jnp.abs(high - low) * margin).astype(points.dtype)
        return {"low": jnp.fmax(self.low, low - room), "high": jnp.fmin(self.high, high + room)}


class LocationAndScale(BuiltIn):
    """The parameters that several families share."""

    loc: Array
    scale: Array

    def __init__(self, loc: Numbers = 0.0, scale: Numbers = 1.0) -> None:
        given, (loc, scale) = (loc, scale), as_floats(loc=loc, scale=scale)
        broadcast_shape(loc=loc, scale=scale)
        check_location(loc.dtype, *given)
        loc = require_finite("loc", loc)
        if noise_is_optional():
            scale = require("scale", "finite and not negative", _is_finite_size, scale)
        else:
            scale = require_positive("scale", scale)
        self._set(**broadcast_parameters(loc=loc, scale=scale))

    def moved(self, step: dict[str, Array]) -> Self:
        scale = self.scale * jnp.exp(step["spread"])
        return self._replace(loc=self.loc + self.scale * step["centre"], scale=scale)


def _is_finite_size(x: Array) -> Array:
    return (x >= 0) & (x < np.inf)


class Normal(LocationAndScale):
    """Independent normals with means `loc` and standard deviations `scale`.

    Args:
        loc: a number or an array.
        scale: a number or an array. The two broadcast to the shape of a point.

    Raises:
        ValueError: if `loc` is not finite, or `scale` is not positive.

    Examples:
        >>> mc.Normal(jnp.zeros(3), 2).sample(jax.random.key(0), (5,)).shape
        (5, 3)
    """


@implements(Normal)
class NormalImpl(Coordinatewise):
    loc: Array
    scale: Array

    draw_noise = staticmethod(normals)

    def _from_noise(self, noise: Array) -> Array:
        return self.loc + self.scale * noise

    def batch_from_uniforms(self, u: Array) -> Array:
        # The quantile vectorises over a flat array, but not over short rows.
        noise = map_once(normal_quantile, u.ravel().astype(self.loc.dtype))
        return jax.vmap(self._from_noise)(noise.reshape(len(u), *self.loc.shape))

    def log_pdf(self, x: Array) -> Array:
        z = (x - self.loc) * (1 / self.scale)
        return -0.5 * jnp.sum(z * z) - jnp.sum(jnp.log(self.scale)) - z.size * LOG_SQRT_2PI

    def point_cdf(self, x: Array) -> Array:
        return special.ndtr((x - self.loc) / self.scale)

    def own_log_tail(self, x: Array, is_upper: Array) -> Array:
        return special.log_ndtr(jnp.where(is_upper, self.loc - x, x - self.loc) / self.scale)

    def point_icdf(self, u: Array) -> Array:
        return self._from_noise(normal_quantile(u))

    def _quantile_at_normal(self, z: Array) -> Array:
        return self._from_noise(z)


class Exponential(BuiltIn):
    """Independent exponentials with mean `1 / rate`.

    Args:
        rate: a number or an array.

    Raises:
        ValueError: if `rate` is not positive.

    Examples:
        >>> print(f"{mc.Exponential(2).icdf(0.5):.3f}")
        0.347
    """

    rate: Array

    def __init__(self, rate: Numbers = 1.0) -> None:
        self._set(**broadcast_parameters(rate=require_positive("rate", *as_floats(rate=rate))))

    def zero_step(self) -> dict[str, Array]:
        return {"spread": jnp.zeros_like(self.rate)}

    def moved(self, step: dict[str, Array]) -> Self:
        return self._replace(rate=self.rate / jnp.exp(step["spread"]))


@implements(Exponential)
class ExponentialImpl(Coordinatewise):
    rate: Array

    fixed_ends = (0, np.inf)
    draw_noise = staticmethod(exponentials)

    def _from_noise(self, noise: Array) -> Array:
        return noise / self.rate

    def log_pdf(self, x: Array) -> Array:
        return jnp.sum(jnp.where(x < 0, -jnp.inf, jnp.log(self.rate) - self.rate * x))

    def point_cdf(self, x: Array) -> Array:
        return -jnp.expm1(-self.rate * jnp.maximum(x, 0))

    def own_log_tail(self, x: Array, is_upper: Array) -> Array:
        log_above = -self.rate * jnp.maximum(x, 0)
        return jnp.where(is_upper, log_above, safe_log(-jnp.expm1(log_above)))

    def point_icdf(self, u: Array) -> Array:
        return -jnp.log1p(-u) / self.rate

    def _quantile_at_normal(self, z: Array) -> Array:
        return jnp.exp(log_exponential_at(z)) / self.rate
