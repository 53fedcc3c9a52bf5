"""A distribution given by the user's own functions of one point."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxmc._core.arguments import check_callable
from jaxmc._core.record import static
from jaxmc._core.tracing.partitioned import Partitioned
from jaxmc._core.tracing.program import trace_log_density
from jaxmc._core.types import LogDensity, Point, Points, PRNGKey, RawKey
from jaxmc._kernels.bits import split
from jaxmc._kernels.variates import uniforms
from jaxmc._numerics.roots import first_true, with_implicit_gradient
from jaxmc.distributions._boundary_atoms import ProbePoints, probes_of_unknown
from jaxmc.distributions._foreign import with_fastest_key
from jaxmc.distributions._impl import DistributionImpl
from jaxmc.distributions._support import Support


class Custom(DistributionImpl):
    """A distribution from functions of one point.

    Args:
        sample: `sample(key)` returns one point.
        log_prob: `log_prob(x)` returns its normalised log-density, and -inf outside the support.
            Rejection and importance sampling need it; a plain `expectation` does not.
        icdf: `icdf(u)` returns the quantile of a scalar `u`. It stands in for `sample`, and lets
            the distribution take quasi-random points. Its values at 0 and 1 are the support's ends.
        pathwise: promise that a draw is continuous in the parameters, where the functions' own
            operations (a `where`, a loop) leave that in doubt.

    Raises:
        ValueError: with neither `sample` nor `icdf`.
        TypeError: later, from a call that needs a function which was left out.

    Examples:
        >>> exponential = mc.Custom(icdf=lambda u: -jnp.log1p(-u), log_prob=lambda x: -x)
        >>> exponential.icdf(0.5)
        Array(0.6931472, dtype=float32)
    """

    sample_fn: Partitioned | None
    log_prob_fn: Partitioned | None
    icdf_fn: Partitioned | None
    pathwise: bool = static(default=False)

    def __init__(
        self,
        sample: Callable[[PRNGKey], Point] | None = None,
        log_prob: LogDensity | None = None,
        icdf: Callable[[Array], ArrayLike] | None = None,
        *,
        pathwise: bool = False,
    ) -> None:
        if sample is None and icdf is None:
            raise ValueError("Custom needs a way to draw: pass sample= or icdf=.")
        for name, function in {"sample": sample, "log_prob": log_prob, "icdf": icdf}.items():
            if function is not None:
                check_callable(name, function)
            self._set(**{f"{name}_fn": None if function is None else Partitioned(function, name)})
        self._set(pathwise=bool(pathwise))

    @property
    def uniform_dim(self) -> int:
        return 1

    @property
    def has_density(self) -> bool:
        return self.log_prob_fn is not None

    @property
    def is_pathwise(self) -> bool:  # type: ignore[override]
        return self.pathwise

    def support_set(self) -> Support:
        support = super().support_set()
        if self.icdf_fn is None or getattr(support.lower, "shape", None) != ():
            return support
        # Sorted, since a decreasing function of u draws from the same law.
        ends = jax.vmap(self.point_icdf)(jnp.array([0.0, 1.0])).astype(support.lower.dtype)
        lower, upper = jnp.min(ends), jnp.max(ends)
        middle = jax.vmap(self.point_icdf)(jnp.array([0.13, 0.41, 0.77]))
        are_ends = jnp.all((lower <= middle) & (middle <= upper)) & support.is_continuous
        return support._replace(
            lower=jnp.where(are_ends, lower, -jnp.inf), upper=jnp.where(are_ends, upper, jnp.inf)
        )

    def probe_points(self) -> ProbePoints:
        return probes_of_unknown(self.point_type(), self.static_support())

    def draw_batch(self, key: RawKey, count: int) -> Points:
        if self.sample_fn is None:
            return jax.vmap(self.point_icdf)(uniforms(key, count, jnp.result_type(float)))
        return with_fastest_key(jax.vmap(self.sample_fn), split(key, count))

    def log_pdf(self, x: Point) -> Array:
        if self.log_prob_fn is None:
            raise TypeError("this call needs the density: pass log_prob= to Custom.")
        log_prob = trace_log_density("Custom's log_prob", self.log_prob_fn, x)(x)
        if self.icdf_fn is None or getattr(x, "shape", None) != ():
            return log_prob
        lower, upper = self.support_set()[:2]
        slack = 8 * jnp.finfo(lower.dtype).eps * jnp.abs(x)  # A draw may round past an end.
        return jnp.where((x < lower - slack) | (x > upper + slack), -jnp.inf, log_prob)

    def point_from_uniform(self, u: Array) -> Point:
        return self.point_icdf(u[0])

    def point_icdf(self, u: Array) -> Array:
        if self.icdf_fn is None:
            raise TypeError("this call needs the quantile function: pass icdf= to Custom.")
        return jnp.asarray(self.icdf_fn(u))

    def point_cdf(self, x: Array) -> Array:
        return cdf_by_bisection(self, x)


def cdf_by_bisection(dist: DistributionImpl, x: Array) -> Array:
    """For a law that has only its quantile function."""
    fixed, level = lax.stop_gradient((dist, x))
    u = first_true(lambda u: fixed.point_icdf(u) > level, jnp.zeros_like(x), jnp.ones_like(x))
    u = jnp.where(jnp.isnan(x), jnp.nan, jnp.where(u <= jnp.finfo(x.dtype).tiny, 0, u))
    if dist.static_support().is_discrete:
        return u
    interior = (u > 0) & (u < 1)
    smooth = with_implicit_gradient(lambda u: dist.point_icdf(u) - x, jnp.where(interior, u, 0.5))
    return jnp.where(interior, smooth, u)
