"""Distributions of correlated or rotation-invariant vectors."""

import itertools
import math
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxmc._core.arguments import as_count, as_scalar, require_finite, require_positive
from jaxmc._core.compiling.platforms import materialize
from jaxmc._core.conversion import as_floats, check_location
from jaxmc._core.gradients.products import with_stored_tangent
from jaxmc._core.record import static
from jaxmc._core.status import is_traced
from jaxmc._core.types import Converted, Count, Numbers, RawKey
from jaxmc._kernels.bits import subkey
from jaxmc._kernels.blocks import in_blocks
from jaxmc._kernels.variates import normals, uniforms
from jaxmc._numerics import tails
from jaxmc._numerics.cholesky import semidefinite_cholesky
from jaxmc._numerics.special import LOG_SQRT_2PI, normal_quantile, triangular_inverse
from jaxmc.distributions._distribution import BuiltIn, impl_of, implements
from jaxmc.distributions._elementary import Normal, Uniform
from jaxmc.distributions._gamma_family import Gamma, StudentT, t_log_density
from jaxmc.distributions._impl import DistributionImpl, NormalMap
from jaxmc.distributions._noiseless import noise_is_optional
from jaxmc.distributions._normal_map import normal_map
from jaxmc.distributions._support import Support
from jaxmc.random._gamma import t_scales

_FEW_DIMENSIONS = 8  # `_student_from_normal` has code for each pair, so it is used up to here.


class NotPositiveDefinite(ValueError):
    """A covariance matrix has no Cholesky factor."""


def _location_and_factor(given_loc: Numbers, loc: Converted, cov: Converted) -> dict[str, Array]:
    if cov.ndim != 2 or cov.shape[0] != cov.shape[1] or loc.shape not in ((), cov.shape[:1]):
        raise ValueError(
            f"loc must have shape (d,) and cov (d, d); got {loc.shape} and {cov.shape}. For "
            "independent coordinates, pass standard deviations to Normal or StudentT."
        )
    loc = jnp.broadcast_to(require_finite("loc", loc), cov.shape[:1])
    if is_traced(cov):
        factorise = semidefinite_cholesky if noise_is_optional() else jnp.linalg.cholesky
        return {"loc": loc, "scale_tril": factorise(cov)}
    matrix = np.asarray(require_finite("cov", cov), np.float64)
    spread = np.sqrt(np.abs(np.diag(matrix)))
    check_location(loc.dtype, given_loc, spread)
    if np.any(np.abs(matrix - matrix.T) > 1e-3 * np.outer(spread, spread)):
        raise ValueError("cov must be symmetric: a covariance matrix, not its Cholesky factor.")
    try:
        factor = np.linalg.cholesky((matrix + matrix.T) / 2)
    except np.linalg.LinAlgError:
        if noise_is_optional():
            with jax.ensure_compile_time_eval():
                if np.all(np.isfinite(singular := semidefinite_cholesky(cov))):
                    return {"loc": loc, "scale_tril": singular}
        raise NotPositiveDefinite(
            "cov must be positive definite. Drop redundant coordinates, or add to its diagonal."
        ) from None
    return {"loc": loc, "scale_tril": jnp.asarray(factor, cov.dtype)}


def _student_from_normal(z: Array, df: Array) -> tuple[Array, Array]:
    """Stretch each pair of normals in a row, so that the row has a standard Student t distribution.

    A bivariate t has a squared radius of df (exp(r^2 / df) - 1), where r is that of a normal pair
    (Bailey, 1994). Given the pairs before it, the next is a scaled t with two more degrees of
    freedom. That takes no gamma variate, whose rejection loop is slow to compile.

    Returns the rows without a common factor, which alone can overflow, and the root of that factor.
    """
    steps = [(z[:, i] ** 2 + z[:, i + 1] ** 2) / (df + i) for i in range(0, z.shape[1], 2)]
    steps = [jnp.maximum(step, jnp.finfo(z.dtype).tiny) for step in steps]
    totals = itertools.accumulate(steps[1:], initial=jnp.zeros_like(steps[0]))
    factors = [
        jnp.exp(total / 2) * jnp.sqrt(df / (df + 2 * pair) * -jnp.expm1(-step) / step)
        for pair, (step, total) in enumerate(zip(steps, totals, strict=True))
    ]
    stored, root = materialize((jnp.stack(factors, axis=1), jnp.exp(steps[0] / 4)))
    return z * jnp.repeat(stored, 2, axis=1), root


def _normal_rows(key: RawKey, count: int, dim: int, dtype: DTypeLike) -> Array:
    return normals(key, count * dim, dtype).reshape(count, dim)


def _polar(z: Array) -> tuple[Array, Array, Array]:
    """Turn normals into a uniform direction, and the logs of both tails of a uniform number.

    The squared length of a normal vector is chi-squared, which spares an extra coordinate.
    """
    square = jnp.maximum(jnp.sum(z * z), 1e-30)
    family, v = tails.LogGamma(jnp.asarray(len(z) / 2, z.dtype)), jnp.log(square / len(z))
    return z * lax.rsqrt(square), tails.log_tail(family, v, False), tails.log_tail(family, v, True)


class _Elliptical(BuiltIn):
    loc: Array
    scale_tril: Array

    @property
    def cov(self) -> Array:
        """The matrix that was passed as `cov`."""
        return jnp.matmul(self.scale_tril, self.scale_tril.mT, precision="highest")

    def zero_step(self) -> dict[str, Array]:
        zeros = jnp.zeros_like(self.loc)
        return {"centre": zeros, "spread": zeros, "shear": jnp.zeros_like(self.scale_tril)}

    def moved(self, step: dict[str, Array]) -> Self:
        growth = jnp.exp(step["spread"])
        change = jnp.diag(growth) + jnp.tril(step["shear"], -1) / len(growth) ** 0.5
        factor = jnp.matmul(self.scale_tril, change, precision="highest")
        shift = jnp.matmul(jnp.tril(self.scale_tril), step["centre"], precision="highest")
        return self._replace(loc=self.loc + shift, scale_tril=factor)


class _EllipticalImpl(DistributionImpl):
    loc: Array
    scale_tril: Array

    is_pathwise = True

    def point_type(self) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(self.loc.shape, self.loc.dtype)

    def support_set(self) -> Support:
        return Support.box(self.point_type())

    def _colour(self, z: Array) -> Array:
        # A GPU's default matmul keeps ten bits, which would not match `log_prob`.
        return self.loc + jnp.matmul(jnp.tril(self.scale_tril), z, precision="highest")

    def _whiten(self, x: Array) -> Array:
        centred = with_stored_tangent(x - self.loc)
        return jnp.matmul(triangular_inverse(self.scale_tril), centred, precision="highest")

    def _log_volume(self) -> Array:
        return jnp.sum(jnp.log(jnp.diagonal(self.scale_tril)))


class MultivariateNormal(_Elliptical):
    """The normal distribution with mean vector `loc` and covariance matrix `cov`.

    Args:
        loc: the mean, of shape (d,).
        cov: the covariance matrix, of shape (d, d).

    Raises:
        ValueError: if `cov` is not symmetric and positive definite.

    Examples:
        >>> print(f"{mc.MultivariateNormal([0, 0], [[2, 1], [1, 2]]).log_prob([0, 0]):.3f}")
        -2.387
    """

    def __init__(self, loc: Numbers, cov: Numbers) -> None:
        self._set(**_location_and_factor(loc, *as_floats(loc=loc, cov=cov)))


@implements(MultivariateNormal)
class MultivariateNormalImpl(_EllipticalImpl):
    def draw_batch(self, key: RawKey, count: int) -> Array:
        return jax.vmap(self._colour)(_normal_rows(key, count, len(self.loc), self.loc.dtype))

    def log_pdf(self, x: Array) -> Array:
        return -0.5 * jnp.sum(self._whiten(x) ** 2) - self._log_volume() - len(x) * LOG_SQRT_2PI

    def point_from_uniform(self, u: Array) -> Array:
        return self._from_normal(normal_quantile(u))

    def _from_normal(self, z: Array) -> Array:
        return self._colour(z.astype(self.loc.dtype))

    def own_normal_map(self, is_reused: bool) -> NormalMap:
        return NormalMap(self.uniform_dim, self._from_normal)

    def as_univariate(self) -> DistributionImpl:
        return impl_of(Normal(self.loc, self.scale_tril[0]))


class MultivariateStudentT(_Elliptical):
    """The Student t with centre `loc` and scale matrix `cov`; its covariance is df/(df - 2) cov.

    Args:
        df: the degrees of freedom.
        loc: the centre, of shape (d,).
        cov: the scale matrix, of shape (d, d).

    Raises:
        ValueError: if `df` is not positive, or `cov` is not symmetric and positive definite.

    Examples:
        >>> print(f"{mc.MultivariateStudentT(3, [0, 0], jnp.eye(2)).log_prob([0, 0]):.3f}")
        -1.838
    """

    df: Array

    def __init__(self, df: Numbers, loc: Numbers, cov: Numbers) -> None:
        df, centre, cov = as_floats(df=df, loc=loc, cov=cov)
        df = jnp.asarray(require_positive("df", as_scalar("df", df)))
        self._set(df=df, **_location_and_factor(loc, centre, cov))


@implements(MultivariateStudentT)
class MultivariateStudentTImpl(_EllipticalImpl):
    df: Array

    def draw_batch(self, key: RawKey, count: int) -> Array:
        dim, dtype = len(self.loc), self.loc.dtype
        if dim <= _FEW_DIMENSIONS:
            z = _normal_rows(key, count, dim + dim % 2, dtype)
            z, root = _student_from_normal(z, self.df.astype(dtype))
        else:
            z = _normal_rows(subkey(key, 0), count, dim, dtype)
            root = jnp.sqrt(in_blocks(t_scales, subkey(key, 1), (count,), dtype, self.df))
        # Scaling comes last, so that a draw which overflows keeps its signs and is not NaN.
        directions = jnp.matmul(z[:, :dim], jnp.tril(self.scale_tril).T, precision="highest")
        return self.loc[None] + root[:, None] * directions * root[:, None]

    def log_pdf(self, x: Array) -> Array:
        z = self._whiten(x)
        # Rescaling keeps a far point's length finite, and 1e-30 does that for its gradient.
        unit = jnp.maximum(lax.stop_gradient(jnp.max(jnp.abs(z))), 1)
        radius = unit * jnp.sqrt(jnp.sum((z / unit) ** 2) + 1e-30)
        return t_log_density(self.df, len(x), radius) - self._log_volume()

    def point_from_uniform(self, u: Array) -> Array:
        return self._from_normal(normal_quantile(u.astype(self.loc.dtype)))

    def _from_normal(self, z: Array) -> Array:
        direction, lower, upper = _polar(z.astype(self.loc.dtype))
        family = tails.LogitBeta(jnp.full_like(self.df, len(z) / 2), self.df / 2)
        v = tails.quantile(family, jnp.minimum(lower, upper), upper < lower)
        return self._colour(direction * jnp.exp(v / 2) * math.sqrt(len(z)))

    def own_normal_map(self, is_reused: bool) -> NormalMap:
        if not is_reused:
            return NormalMap(self.uniform_dim, self._from_normal)
        # Divide a normal vector by the root of a gamma variable, whose quantiles can be tabulated.
        divisor = normal_map(impl_of(Gamma(self.df / 2, self.df / 2)))

        def to_point(z: Array) -> Array:
            return self._colour(z[1:].astype(self.loc.dtype) * lax.rsqrt(divisor.to_point(z[:1])))

        return NormalMap(1 + self.uniform_dim, to_point)

    def as_univariate(self) -> DistributionImpl:
        return impl_of(StudentT(self.df, self.loc, self.scale_tril[0]))


class UniformBall(BuiltIn):
    """The uniform distribution on a ball about the origin.

    Args:
        dim: the number of coordinates.
        radius: the ball's radius.

    Raises:
        ValueError: if `dim` or `radius` is not positive.

    Examples:
        >>> print(f"{1 / jnp.exp(mc.UniformBall(2).log_prob([0, 0])):.3f}")
        3.142
    """

    radius: Array
    dim: int = static()

    def __init__(self, dim: Count, radius: Numbers = 1.0) -> None:
        radius = require_positive("radius", as_scalar("radius", radius))
        self._set(radius=jnp.asarray(radius), dim=as_count("dim", dim))


@implements(UniformBall)
class UniformBallImpl(DistributionImpl):
    radius: Array
    dim: int = static()

    is_pathwise = has_free_edges = True

    def point_type(self) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct((self.dim,), self.radius.dtype)

    def support_set(self) -> Support:
        return Support.box(self.point_type(), -self.radius, self.radius)

    def _place(self, direction: Array, log_volume_fraction: Array) -> Array:
        # The cap leaves room for rounding, so that a draw never tests as outside the ball.
        cap = 1 - 4 * float(jnp.finfo(direction.dtype).eps)
        return direction * self.radius * jnp.minimum(jnp.exp(log_volume_fraction / self.dim), cap)

    def draw_batch(self, key: RawKey, count: int) -> Array:
        z = _normal_rows(subkey(key, 0), count, self.dim, self.radius.dtype)
        z = jnp.where(z == 0, 1e-12, z)
        directions = z / jnp.linalg.norm(z, axis=1, keepdims=True)
        return jax.vmap(self._place)(directions, jnp.log(uniforms(subkey(key, 1), count, z.dtype)))

    def log_pdf(self, x: Array) -> Array:
        unit_volume = self.dim / 2 * math.log(math.pi) - math.lgamma(self.dim / 2 + 1)
        square = jnp.sum((x / self.radius) ** 2)
        inside = -unit_volume - self.dim * jnp.log(self.radius)
        return jnp.where(square > 1, -jnp.inf, jnp.where(jnp.isnan(square), jnp.nan, inside))

    def point_from_uniform(self, u: Array) -> Array:
        return self._from_normal(normal_quantile(u.astype(self.radius.dtype)))

    def _from_normal(self, z: Array) -> Array:
        direction, lower, _ = _polar(z.astype(self.radius.dtype))
        return self._place(direction, lower)

    def own_normal_map(self, is_reused: bool) -> NormalMap:
        return NormalMap(self.uniform_dim, self._from_normal)

    def tightened(self, points: Array, is_kept: Array, margin: Array) -> dict[str, Array]:
        furthest = jnp.max(jnp.where(is_kept, jnp.linalg.norm(points, axis=1), 0))
        return {"radius": jnp.fmin(self.radius, furthest * (1 + margin)).astype(points.dtype)}

    def as_univariate(self) -> DistributionImpl:
        return impl_of(Uniform(-self.radius[None], self.radius[None]))
