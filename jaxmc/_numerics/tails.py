"""Tail probabilities and quantiles of the gamma and beta families, for any parameters.

On a log (gamma) or logit (beta) scale, centred at the mode, both densities are smooth and
log-concave. One tanh-sinh quadrature (Takahasi and Mori, 1974) then gives either tail to relative
accuracy, at a fixed cost, and differentiably in the parameters. Everything is element-wise.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.gradients.rules import with_rule
from jaxmc._numerics.special import LOG_SQRT_2PI, expm1_minus_x, log1mexp, stirling_error

_MAX_NEWTON_STEPS = 40


class LogGamma(NamedTuple):
    """The distribution of v = log(X / a), for X ~ Gamma(a)."""

    a: Array

    def drop(self, v: Array) -> Array:
        """How far the log-density at v is below its peak."""
        return self.a * expm1_minus_x(jnp.minimum(v, 50))

    def log_peak(self) -> Array:
        return 0.5 * jnp.log(self.a) - LOG_SQRT_2PI - stirling_error(self.a)


class LogitBeta(NamedTuple):
    """The distribution of v = logit(X) - log(a / b), for X ~ Beta(a, b)."""

    a: Array
    b: Array

    def drop(self, v: Array) -> Array:
        """Return how far the log-density at v is below its peak."""
        total = self.a + self.b
        p, q = self.a / total, self.b / total
        central = jnp.abs(v) < 20
        near = jnp.where(central, v, 0)
        inner = jnp.log1p(q * expm1_minus_x(-p * near) + p * expm1_minus_x(q * near))
        log_p, log_q = -jnp.log1p(self.b / self.a), -jnp.log1p(self.a / self.b)
        return total * jnp.where(central, inner, jnp.logaddexp(log_q - p * v, log_p + q * v))

    def log_peak(self) -> Array:
        a, b = self
        errors = stirling_error(a + b) - stirling_error(a) - stirling_error(b)
        return -0.5 * jnp.log(1 / a + 1 / b) - LOG_SQRT_2PI + errors


Family = LogGamma | LogitBeta


def log_density(family: Family, v: Array) -> Array:
    return family.log_peak() - family.drop(v)


@jax.jit
def log_tail(family: Family, v: Array, upper: Array | bool) -> Array:
    """Return log P(V > v) where `upper`, and otherwise log P(V < v)."""
    v = jnp.clip(v, -1e15, 1e15)
    outer = jnp.minimum(log_density(family, v) + _log_mills_ratio(family, v), 0)
    return jnp.where((v > 0) == upper, outer, log1mexp(jnp.minimum(outer, -1e-30)))


@jax.jit
def _change_in_quantile(family: Family, tangent: Family, v: Array) -> Array:
    """Return the change in v at a fixed probability, as the parameters move along `tangent`."""
    log_mills, mills_tangent = jax.jvp(lambda f: _log_mills_ratio(f, v), (family,), (tangent,))
    _, density_tangent = jax.jvp(lambda f: log_density(f, v), (family,), (tangent,))
    return jnp.where(v > 0, 1, -1) * jnp.exp(log_mills) * (mills_tangent + density_tangent)


def sensitivities(family: Family, v: Array) -> list[Array]:
    """Return dv / d(parameter) at a fixed probability, for each parameter."""
    zeros = [jnp.zeros_like(parameter) for parameter in family]
    directions = [[*zeros[:i], zeros[i] + 1, *zeros[i + 1 :]] for i in range(len(zeros))]
    return [_change_in_quantile(family, type(family)(*direction), v) for direction in directions]


@with_rule
def quantile(family: Family, log_probability: Array, upper: Array) -> Array:
    """Find the v at which `log_tail(family, v, upper)` is `log_probability` (at most log 1/2)."""
    side = jnp.where(upper, 1, -1).astype(log_probability.dtype)
    finite = jnp.isfinite(log_probability)
    goal = jnp.where(finite, log_probability, -1)
    eps = float(jnp.finfo(goal.dtype).eps)

    def newton(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        v, is_running, steps = state
        tail = log_tail(family, v, upper)
        step = side * (tail - goal) * jnp.exp(tail - log_density(family, v))
        # Convergence is quadratic: after a miss this small, the step just taken is the last.
        is_far = jnp.abs(tail - goal) > eps**0.5
        return jnp.where(is_running, v + step, v), is_running & is_far, steps + 1

    # Chernoff's bound puts this start beyond the answer. A log tail is concave, so from there
    # Newton's steps approach it from one side.
    start = side * _distance_to_drop(family, jnp.zeros_like(goal), side, -goal)
    state = start, jnp.ones(start.shape, bool), jnp.int32(0)
    v, _, _ = lax.while_loop(lambda s: jnp.any(s[1]) & (s[2] < _MAX_NEWTON_STEPS), newton, state)
    return jnp.where(finite, v, -side * log_probability)


@quantile.defjvp
def _quantile_jvp(
    primals: tuple[Family, Array, Array], tangents: tuple[Family, Array, Array]
) -> tuple[Array, Array]:
    family, log_probability, upper = primals
    v = quantile(*primals)
    safe = jnp.where(jnp.isfinite(v), v, 0)
    change = jnp.where(upper, -1, 1) * jnp.exp(log_probability - log_density(family, safe))
    pairs = zip(sensitivities(family, safe), tangents[0], strict=True)
    return v, change * tangents[1] + sum(derivative * tangent for derivative, tangent in pairs)


def _log_mills_ratio(family: Family, v: Array) -> Array:
    """Return the log of the mass beyond v, away from the mode, over the density at v."""
    double = v.dtype == jnp.float64
    side = jnp.where(v > 0, 1, -1).astype(v.dtype)
    length = _distance_to_drop(*lax.stop_gradient((family, v)), side, 42.0 if double else 20.0)
    start = family.drop(v)

    def add_node(total: Array, node: Array) -> tuple[Array, None]:
        further = family.drop(v + side * length * node[0]) - start
        return total + node[1] * jnp.exp(-jnp.where(further < -1, -1, further)), None

    total, _ = lax.scan(add_node, jnp.zeros_like(start), jnp.asarray(_nodes(double), v.dtype))
    return jnp.log(jnp.maximum(total, 1e-30) * length)


def _distance_to_drop(family: Family, v: Array, side: Array, depth: Array | float) -> Array:
    """Find how far from v the log-density has fallen by `depth`, erring on the far side."""
    goal = family.drop(v) + depth

    def halve(log_distance: Array, step: Array) -> tuple[Array, None]:
        deep = family.drop(v + side * jnp.exp(log_distance - step)) >= goal
        return jnp.where(deep, log_distance - step, log_distance), None

    steps = jnp.asarray(32 * 0.5 ** np.arange(12), goal.dtype)
    return jnp.exp(lax.scan(halve, jnp.full_like(goal, 32), steps)[0])


def _nodes(double: bool) -> np.ndarray:
    """Return tanh-sinh nodes and weights on (0, 1), cut short at 1, where the integrand is 0."""
    spacing, first, last = (0.025, -3.2, 1.6) if double else (0.07, -2.6, 1.2)
    t = np.arange(first, last, spacing)
    x = 1 / (1 + np.exp(-np.pi * np.sinh(t)))
    return np.stack([x, spacing * np.pi * np.cosh(t) * x * (1 - x)], axis=1)
