"""Rao-Blackwellisation: integrate out one variable exactly, and sample only the rest."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy import special

from jaxmc._core.arguments import check_callable
from jaxmc._core.compiling.compilation import cached_jit
from jaxmc._core.components import Components
from jaxmc._core.gradients.jumps import guard_jumps
from jaxmc._core.record import stack
from jaxmc._core.status import per_row
from jaxmc._core.tracing.partitioned import Partitioned
from jaxmc._core.tracing.program import Program
from jaxmc._core.types import Integrand, Point, Proposal, PyTree
from jaxmc._kernels.variates import below_one
from jaxmc.distributions._derivatives import scored, terms_under
from jaxmc.distributions._impl import DistributionImpl, Route
from jaxmc.distributions._joint import Conditional

# The 7-point Kronrod extension of the 4-point Lobatto rule (Gander and Gautschi, 2000). Its nodes
# include both ends, so no jump can hide between panels.
_NODES = np.array([-1, -((2 / 3) ** 0.5), -(5**-0.5), 0, 5**-0.5, (2 / 3) ** 0.5, 1])
_FINE = np.array([77, 432, 625, 672, 625, 432, 77]) / 1470
_COARSE = np.array([1, 0, 5, 0, 5, 0, 1]) / 6


def rao_blackwellize(
    f: Callable[[Point, Point], PyTree], conditional: Callable[[Point], Proposal]
) -> Integrand:
    """The function g with g(x) = E[f(x, Y) | x], for Y from the distribution `conditional(x)`.

    g(X) has the mean of f(X, Y), and a variance lower by E Var(f | X). A finite conditional is
    enumerated. A one-dimensional continuous one is integrated over its quantiles by adaptive
    quadrature, with about 330 evaluations (1,100 in float64), which resolves a jump in f. In
    float32 it leaves out the upper tail beyond a probability of 6e-8.

    Args:
        f: `f(x, y)` is the quantity to average.
        conditional: `conditional(x)` is the distribution of Y.

    Returns:
        A function of one x, to pass to an estimator.

    Raises:
        ValueError: when g is called, if the conditional is neither finite nor a continuous scalar.

    Examples:
        >>> g = mc.rao_blackwellize(lambda x, y: y**2, lambda x: mc.Normal(x, 1))
        >>> print(f"{g(2.0):.3f}")
        5.000
    """
    check_callable("f", f)
    check_callable("conditional", conditional)
    return jax.tree_util.Partial(
        _conditional_mean, Partitioned(f, "f"), Partitioned(conditional, "conditional")
    )


@cached_jit
def _conditional_mean(f: Partitioned, conditional: Partitioned, x: Point) -> PyTree:
    return _mean(lambda y: f(x, y), Conditional(conditional, "conditional(x)")(x))


def _mean(f: Integrand, distribution: DistributionImpl) -> PyTree:
    if (mixture := distribution.mixture_parts()) is not None:
        logits, components = mixture
        return _weighted_sum(logits, stack([_mean(f, part) for part in components]))
    support = distribution.finite_support()
    if support is not None:
        return _weighted_sum(jax.vmap(distribution.log_pdf)(support), jax.vmap(f)(support))
    if distribution.static_support().is_discrete or distribution.uniform_dim != 1:
        raise ValueError(
            "conditional(x) must have a finite support (such as Categorical), or be continuous and "
            "one-dimensional. For more dimensions, nest rao_blackwellize, one coordinate at a time."
        )
    return _quadrature(f, distribution)


def _weighted_sum(logits: Array, values: PyTree) -> PyTree:
    weights = jax.nn.softmax(logits)

    def total(leaf: Array) -> Array:
        weight = per_row(weights, leaf)
        return jnp.sum(weight * jnp.where(weight == 0, 0, leaf), axis=0)

    return jax.tree.map(total, values)


class _Panels(NamedTuple):
    centre: Array
    half_width: Array
    integral: Array
    error: Array


def _quadrature(f: Integrand, distribution: DistributionImpl) -> PyTree:
    """Integrate over the normal score z of the quantile, halving the worst panel each step."""
    dtype = jnp.result_type(*jax.tree.leaves(distribution.point_type()))
    reach, first, splits = (8.2, 32, 64) if dtype == jnp.float64 else (6.0, 12, 18)
    program = Program.trace("f", lambda y: (None, f(y)), distribution.point_type())
    terms, components = terms_under(distribution, program), Components.of(program.output[1])
    route = Route(from_uniforms=True, prefers="score" if terms.has_steps_or_kinks else "auto")
    dist = scored(distribution, route)
    levels = (jnp.arange(64, dtype=dtype)[:, None] + 0.5) / 64
    guard = guard_jumps(terms, dist.batch_from_uniforms(levels)[0])

    def integrand(z: Array) -> Array:
        y, score = dist.point_from_uniform(below_one(special.ndtr(z))[None])
        # The constant is integrated too, and dividing by it makes the weights sum to one.
        values = jnp.append(components.flatten(f(y), dtype) * (1 + guard), 1)
        return values * jnp.exp(score.astype(dtype) - z * z / 2)

    def panel(centre: Array, half_width: Array) -> _Panels:
        values = jax.vmap(integrand)(centre + half_width * jnp.asarray(_NODES, dtype))
        fine, coarse = (
            half_width * jnp.sum(jnp.asarray(rule[:, None], dtype) * values, axis=0)
            for rule in (_FINE, _COARSE)
        )
        return _Panels(centre, half_width, fine, lax.stop_gradient(jnp.abs(fine - coarse)))

    half = jnp.full(first, reach / first, dtype)
    panels = jax.vmap(panel)(half * (2 * jnp.arange(first) + 1 - first), half)
    scale = lax.stop_gradient(jnp.sum(jnp.abs(panels.integral), axis=0, keepdims=True))
    scale = jnp.where(scale > 0, scale, 1)

    def split_worst(spare: Array, panels: _Panels) -> _Panels:
        worst = jnp.argmax(jnp.max(panels.error / scale, axis=1))
        half = jnp.full(2, panels.half_width[worst] / 2)
        halves = jax.vmap(panel)(panels.centre[worst] + half * jnp.array([-1, 1]), half)
        return jax.tree.map(lambda x, y: x.at[worst].set(y[0]).at[spare].set(y[1]), panels, halves)

    padded = jax.tree.map(
        lambda x: jnp.concatenate([x, jnp.zeros_like(x, shape=(splits, *x.shape[1:]))]), panels
    )
    total = jnp.sum(lax.fori_loop(first, first + splits, split_worst, padded).integral, axis=0)
    return components.unflatten(total[:-1] / total[-1])
