"""Either tail of a one-dimensional distribution, and its inverse, however small the tail is.

In float32, one minus the CDF has no digits left below 6e-8. So a distribution with no formula of
its own has its far tails summed or integrated from its density. Where that fails, they are NaN.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.gradients.surrogates import stop_gradient_unless, weigh_point
from jaxmc._core.tracing.program import Program
from jaxmc._numerics.roots import first_true, with_implicit_gradient
from jaxmc._numerics.special import safe_log
from jaxmc.distributions._impl import DistributionImpl
from jaxmc.distributions._tail_tables import Ray

_FAR = 2.0**-7  # Smaller tails than this come from the density.
_TOLERANCE = 2e-3  # The relative error in a tail at which it is given up.
_NUM_TERMS = 4096  # In the tail of a discrete distribution.
# The trapezoidal rule after the substitution t = exp(v - exp(-v)) of Takahasi and Mori (1974).
_STEP = 0.125
_GRID = np.arange(-5, 4.5, _STEP)
_TIMES = np.exp(_GRID - np.exp(-_GRID)) / 4
_LOG_WEIGHTS = np.log(_STEP * _TIMES * (1 + np.exp(-_GRID)))


def log_tail(dist: DistributionImpl, x: Array, is_upper: Array) -> Array:
    """Return log P(X > x) if `is_upper`, and otherwise log P(X <= x). `x` is one point."""
    if (own := dist.own_log_tail(x, is_upper)) is not None:
        return own
    ends = Program.trace("support", lambda: dist.support_set().ends)
    cdf, (lower, upper) = dist.point_cdf(x), lax.stop_gradient(ends)()
    plain = jnp.where(is_upper, 1 - cdf, cdf)
    error = 4 * jnp.finfo(plain.dtype).epsneg + 2 * dist.quantile_error
    is_empty = jnp.where(is_upper, x >= upper, x < lower)
    # That bound is about 8 times the usual error, which is what the tolerance is for.
    found = jnp.where(plain < error / (8 * _TOLERANCE), jnp.nan, safe_log(plain))
    if dist.has_density:
        density = Program.trace(
            "log_prob", lambda y: dist.log_pdf(y.reshape(x.shape)), x.ravel()[0]
        )
        # A finite end may move with the parameters, but an infinite one has a derivative of NaN.
        is_finite = jnp.all(jnp.isfinite(jnp.where(is_upper, upper, lower)))
        moving = stop_gradient_unless(is_finite, ends)()
        end = jnp.where(is_upper, moving[1], moving[0]).astype(x.dtype)
        method = _by_summation if dist.static_support().is_discrete else _by_quadrature
        far, has_converged = method(density, *(y.reshape(()) for y in (x, end)))
        # The CDF would show a further mode that the sum has missed.
        agrees = jnp.abs(jnp.exp(far) - plain) <= error + _TOLERANCE * plain
        found = jnp.where(has_converged & agrees & (plain < _FAR), far, found)
    return jnp.where(is_empty, -jnp.inf, found)


def tail_quantile(dist: DistributionImpl, p: Array, is_upper: Array) -> Array:
    """Return the least x whose upper tail is at most p, or whose lower tail is at least p."""
    if (own := dist.own_tail_quantile(p, is_upper)) is not None:
        return own
    goal, ends = lax.stop_gradient((safe_log(p), dist.support_set().ends))
    limits, is_discrete = jnp.finfo(p.dtype), dist.static_support().is_discrete
    # The slack lets a discrete distribution's own tail probability find its value again.
    slack = 4 * limits.eps * jnp.where(p > 0, 1 - goal, 0) * is_discrete
    lower, upper = (end.astype(p.dtype) for end in ends)

    def is_reached(x: Array) -> Array:
        found = log_tail(dist, x, is_upper)
        return jnp.where(is_upper, ~(found > goal + slack), found >= goal - slack)

    x = first_true(
        is_reached, *jnp.clip(jnp.stack([lower, upper]), -limits.max / 4, limits.max / 4)
    )
    is_end = ((p == 0) | (p == 1)) & (not is_discrete)
    # The search may have stopped where the tail ceases to be resolved, on either side of x.
    both = jnp.stack([x, jnp.nextafter(x, -jnp.inf)])
    is_known = ~jnp.any(jnp.isnan(jax.vmap(lambda x: log_tail(dist, x, is_upper))(both)), axis=0)
    x = jnp.where(
        is_end, jnp.where((p == 0) == is_upper, upper, lower), jnp.where(is_known, x, jnp.nan)
    )
    if is_discrete:
        return x
    return with_implicit_gradient(lambda x: log_tail(dist, x, is_upper) - safe_log(p), x)


def log_sum(logs: Array) -> Array:
    """Like `logsumexp`, but its gradient is zero if every term is."""
    is_empty = jnp.all(logs == -jnp.inf)
    return jnp.where(is_empty, -jnp.inf, jax.nn.logsumexp(jnp.where(is_empty, 0, logs)))


def _by_summation(density: Program, x: Array, end: Array) -> tuple[Array, Array]:
    """Sum over the whole numbers from x towards `end`, and say whether the sum has converged."""
    steps = lax.iota(x.dtype, _NUM_TERMS)
    values = jnp.floor(lax.stop_gradient(x)) + jnp.where(end > x, 1 + steps, -steps)
    logs = jax.vmap(lambda y: weigh_point(density, y))(values)
    total = log_sum(logs)
    return total, log_sum(logs[_NUM_TERMS // 2 :]) <= total + np.log(_TOLERANCE / 8)


def _by_quadrature(density: Program, x: Array, end: Array) -> tuple[Array, Array]:
    """Integrate from x to `end`, and say whether every other node gives the same."""
    fixed, start, limits = *lax.stop_gradient((density, x)), jnp.finfo(x.dtype)
    direction = jnp.where(end > x, 1, -1).astype(x.dtype)
    # The scale is the distance, among powers of 4, that holds the most mass on a log scale.
    distances = 4.0 ** np.arange(-60, 62, dtype=x.dtype)
    logs = jax.vmap(fixed)(start + direction * distances) + np.log(distances)
    is_inside = (distances < jnp.abs(end - start)) & (logs < jnp.inf)
    scale = jnp.asarray(distances)[jnp.argmax(jnp.where(is_inside, logs, -jnp.inf))]
    room = jnp.where(jnp.isinf(end), limits.max / 2 * direction, end)
    nodes, log_speeds = Ray(x, 4 * scale * direction, room).at(jnp.asarray(_TIMES, x.dtype))
    logs = jax.vmap(lambda y: weigh_point(density, y))(nodes) + log_speeds + jnp.log(4 * scale)
    logs = jnp.where(logs < jnp.inf, logs + _LOG_WEIGHTS.astype(x.dtype), -jnp.inf)
    total, coarse = log_sum(logs), log_sum(logs[::2]) + np.log(2)
    has_ended = logs[-1] <= total + np.log(_TOLERANCE / 100)
    return total, has_ended & ((jnp.abs(coarse - total) < _TOLERANCE) | (total == -jnp.inf))
