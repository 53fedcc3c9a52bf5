"""A distribution from a one-dimensional log-density alone, and truncation built on it."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._core.arguments import as_scalar, check_callable, require_positive
from jaxmc._core.backend import materialize
from jaxmc._core.compilation import Boxed, compiled
from jaxmc._core.gradients import score_term
from jaxmc._core.prefix import shift_right, take
from jaxmc._core.program import Program, trace_log_density
from jaxmc._core.record import brief
from jaxmc._core.roots import with_implicit_gradient
from jaxmc._core.search import rank_among
from jaxmc._core.status import Checked, Status, blank_unless, status_name
from jaxmc._core.support import as_interval
from jaxmc._core.variates import strictly_inside, uniforms
from jaxmc.distributions.base import Distribution
from jaxmc.distributions.foreign import is_discrete
from jaxmc.distributions.inversion import sensitivity
from jaxmc.distributions.inversion.cells import evaluate
from jaxmc.distributions.inversion.table import Table, build_table
from jaxmc.distributions.product import as_distribution
from jaxmc.random._elementwise import in_blocks

_NEWTON_STEPS = 8


class NumericalInverse(Distribution, Checked):
    """A distribution whose quantile function is a table of polynomials.

    Attributes:
        log_normalizer: the log of the target's integral.
        u_error: the estimated largest |u - F(icdf(u))|, where it exceeds the spacing of floats.
        status: compare with `Status`.
        lower: the lower end of the support.
        upper: the upper end.
    """

    log_normalizer: Array
    u_error: Array
    status: Array
    lower: Array
    upper: Array
    _log_target: Program
    _table: Table

    def _point(self) -> jax.ShapeDtypeStruct:
        if self.lower.ndim:
            raise ValueError("this is a batch of distributions from jax.vmap: use it under vmap.")
        return jax.ShapeDtypeStruct((), self.lower.dtype)

    def _box(self) -> tuple[Array, Array]:
        return self.lower, self.upper

    def _log_prob(self, x: Array) -> Array:
        outside = (x < self.lower) | (x > self.upper)
        inside = jnp.where(outside, self._table.left[1], x).astype(self.lower.dtype)
        log_density = self._log_target(inside)
        # The set-up found NaN only where the mass around it is negligible.
        nothing = outside | (jnp.isnan(log_density) & ~jnp.isnan(x))
        return jnp.where(nothing, -jnp.inf, log_density) - self.log_normalizer

    def _draw(self, key: Array, count: int) -> Array:
        def block(key: Array, size: int, dtype: Any) -> Array:
            u = materialize(uniforms(key, size, dtype))
            cell = materialize(rank_among(self._table.cumulative, u))
            return jax.vmap(lambda u, cell: self._invert(u, cell, evaluate))(u, cell)

        draws = in_blocks(block, key, (count,), self.lower.dtype)
        return strictly_inside(draws, self.lower, self.upper)

    def _from_uniform(self, u: Array) -> Array:
        return strictly_inside(self._icdf(u[0]), self.lower, self.upper)

    def _icdf(self, u: Array) -> Array:
        u = u.astype(self.lower.dtype)
        cell = rank_among(self._table.cumulative, jnp.maximum(u, jnp.finfo(u.dtype).tiny))
        x = jnp.where(u == 0, self.lower, self._invert(u, cell, _evaluate_monotonically))
        return blank_unless(~jnp.isnan(self.log_normalizer), jnp.where(u == 1, self.upper, x))

    def _invert(self, u: Array, cell: Array, polynomial: Callable[..., Array]) -> Array:
        table = self._table
        start, stop, left, right = take((shift_right(table.cumulative), *_edges(table)), cell)
        level = lax.stop_gradient(u)
        share = jnp.clip((level - start) / (stop - start), 0, 1)
        fraction = polynomial(take(list(table.coefficients), cell), share)
        x = jnp.minimum(left + (right - left) * fraction, right)
        at_root = lax.stop_gradient(self._smooth_cdf(cell, x))
        return with_implicit_gradient(
            lambda x: self._smooth_cdf(cell, x) - at_root - (u - level), x
        )

    def _cdf(self, x: Array) -> Array:
        table, x = self._table, x.astype(self.lower.dtype)
        fixed = lax.stop_gradient(x)
        cell = rank_among(table.right, fixed)
        start, stop, left, right = take((shift_right(table.cumulative), *_edges(table)), cell)
        coefficients = take(list(table.coefficients), cell)
        fraction = jnp.where(
            fixed >= right, 1, jnp.where(fixed <= left, 0, (fixed - left) / (right - left))
        )

        def newton(_: int, share: Array) -> Array:
            value, slope = jax.jvp(
                lambda s: evaluate(coefficients, s), (share,), (jnp.ones_like(share),)
            )
            return jnp.clip(share - (value - fraction) / slope, 0, 1)

        u = start + (stop - start) * lax.fori_loop(0, _NEWTON_STEPS, newton, fraction)
        inside = (x > self.lower) & (x < self.upper)
        smooth = self._smooth_cdf(cell, jnp.where((x >= left) & (x <= right), x, left))
        return jnp.where(inside, jnp.minimum(u, 1) + score_term(smooth).astype(u.dtype), u)

    def _unnormalised(self, x: Array) -> Array:
        return (self._log_target(x) - self._table.log_normalizer).astype(x.dtype)

    def _masses(self) -> Array:
        return sensitivity.cell_masses(self._unnormalised, self._table, self.lower, self.upper)

    def _smooth_cdf(self, cell: Array, x: Array) -> Array:
        return sensitivity.smooth_cdf(self._unnormalised, self._table, self._masses(), cell, x)

    def _explain(self, status: Status, figure: Callable[[Array], float]) -> str:
        if status == Status.ZERO_WEIGHTS:
            return (
                "log_target was -inf at every point tried. Pass center=, a point of positive "
                "density, or lower= and upper= close around the support."
            )
        if status == Status.NOT_CONVERGED:
            return (
                f"the error in u is about {figure(self.u_error):.2g}, above the tolerance. "
                "Check that the density has a finite integral. Pass lower= and upper= at its edges "
                "and poles, or center= near its mass; or pass a larger tol=, or enable x64."
            )
        return super()._explain(status, figure) + " Or pass the support as lower= and upper=."

    def _shown(self) -> dict[str, str]:
        names = ("lower", "upper", "log_normalizer", "u_error")
        return {**{n: brief(getattr(self, n)) for n in names}, "status": status_name(self.status)}


def _edges(table: Table) -> tuple[Array, Array, Array]:
    return table.cumulative, table.left, table.right


def _evaluate_monotonically(coefficients: list[Array], share: Array) -> Array:
    # Rounding can reverse the polynomial between adjacent floats, but not between grid points.
    steps = 2.0**24 if share.dtype == jnp.float64 else 2.0**10
    below = jnp.floor(share * steps)
    low, high = evaluate(coefficients, below / steps), evaluate(coefficients, (below + 1) / steps)
    return jnp.minimum(low + (high - low) * (share * steps - below), jnp.maximum(low, high))


def numerical_inverse(
    log_target: Callable[[Array], Any],
    lower: Any = -math.inf,
    upper: Any = math.inf,
    *,
    tol: Any = None,
    center: Any = None,
    throw: bool = True,
) -> NumericalInverse:
    """The distribution of a scalar with an unnormalised log-density, by inverting its CDF.

    The quantile function is interpolated piece by piece, after Derflinger, Hormann and Leydold
    (2010). The set-up runs under `jit` and `vmap`. Draws, quantiles, the CDF and the normaliser are
    differentiable in the target's parameters and in the bounds, but not in the position of a jump
    inside `log_target`.

    Args:
        log_target: the log-density of a scalar.
        lower: the lower end of the support.
        upper: the upper end.
        tol: the largest error in u: 1e-6 by default, and 1e-10 in float64. Where the spacing of
            floats at x is coarser, that is the limit instead.
        center: a point of the mass. It is needed only where the log-density gives no hint of it
            from afar, as for a narrow window far from zero.
        throw: on failure, raise `SamplingError` (eager) or make every result NaN (traced).

    >>> logistic = mc.numerical_inverse(lambda x: -2 * jnp.logaddexp(x / 2, -x / 2))
    >>> print(f"{logistic.icdf(0.75):.4f} {jnp.log(3):.4f}")
    1.0986 1.0986
    """
    check_callable("log_target", log_target)
    lower, upper, center = as_interval(lower, upper, center=0 if center is None else center)
    tol = None if tol is None else require_positive("tol", as_scalar("tol", tol))
    return _numerical_inverse(Boxed(log_target), lower, upper, center, tol, throw=throw)._finish(
        throw
    )


def truncate(
    distribution: Any, lower: Any = -math.inf, upper: Any = math.inf, *, throw: bool = True
) -> NumericalInverse:
    """A one-dimensional continuous distribution, conditioned to lie between `lower` and `upper`.

    It inverts the log-density on the interval, so no tail is too far out. The result's
    `log_normalizer` is the log of the interval's probability.

    >>> print(f"{mc.truncate(mc.Normal(0, 1), 40, 41).icdf(0.5):.3f}")
    40.017
    """
    source = as_distribution("distribution", distribution)
    return _truncate(source, *as_interval(lower, upper), throw=throw)._finish(throw)


def _default_tolerance(dtype: Any) -> float:
    return 1e-10 if dtype == jnp.float64 else 1e-6


@compiled
def _numerical_inverse(
    log_target: Boxed, lower: Array, upper: Array, center: Array, tol: Array | None, *, throw: bool
) -> NumericalInverse:
    program = trace_log_density("log_target", log_target, lower)
    tol = jnp.asarray(_default_tolerance(lower.dtype) if tol is None else tol, lower.dtype)
    table = build_table(*lax.stop_gradient((program, lower, upper, center, tol)))
    u_error, status = table.u_error, table.status
    usable = (status == Status.OK) | ((status == Status.NOT_CONVERGED) & (not throw))
    table = blank_unless(usable, table)
    result = NumericalInverse(table.log_normalizer, u_error, status, lower, upper, program, table)
    gradient = score_term(jnp.log(jnp.sum(result._masses())))
    return result._replace(log_normalizer=table.log_normalizer + gradient)


@compiled
def _truncate(source: Distribution, lower: Array, upper: Array, *, throw: bool) -> NumericalInverse:
    point = source._point()
    if getattr(point, "shape", None) != () or is_discrete(point):
        raise ValueError(f"truncate needs a continuous distribution of scalars; got {source!r}.")
    low, high = source._box()
    lower = jnp.where(lower < low, low, lower).astype(point.dtype)
    upper = jnp.where(upper > high, high, upper).astype(point.dtype)
    center = jnp.clip(lax.stop_gradient(source)._draw(jnp.zeros(2, jnp.uint32), 1)[0], lower, upper)
    # Far in a tail, the log-density's own rounding limits the accuracy.
    noise = jnp.abs(source._log_prob(center)) * jnp.finfo(point.dtype).eps
    tol = _default_tolerance(point.dtype) + jnp.where(jnp.isfinite(noise), noise, 0)
    return _numerical_inverse(Boxed(source._log_prob), lower, upper, center, tol, throw=throw)
