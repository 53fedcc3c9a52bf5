"""Errors that the final draws cannot show by their own spread, as shares of the probability."""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._core.compiling.stages import stage
from jaxmc._core.regularity.graph import Graph
from jaxmc.rare._combined import Proposal
from jaxmc.rare._gaps import Probes
from jaxmc.rare._levels import Population
from jaxmc.rare._problem import Problem, heights

# Each of these rounds to exactly 1 a few standard deviations out.
_DISTRIBUTION_FUNCTIONS = {
    *("erf", "erfc", "expm1", "igamma", "igammac", "logistic", "ndtr", "tanh"),
    "regularized_incomplete_beta",
}


def coverage_variance(proposal: Proposal, probes: Probes, log_total: Array) -> Array:
    """The variance as the chains' points imply it, for weights that sum to this total.

    Those points follow the event itself, so they also lie where the proposal seldom goes.
    """
    return _mean_share(proposal.weigh(probes.z)[0], probes.is_inside, log_total)


@stage(optimize=False)
def _mean_share(log_weights: Array, is_inside: Array, log_total: Array) -> Array:
    shares = jnp.exp(jnp.minimum(log_weights - log_total, 0)).reshape(-1, len(is_inside))
    shares = jnp.where(is_inside, jnp.mean(shares, axis=0), 0).reshape(2, -1)
    counts = jnp.sum(is_inside.reshape(2, -1), axis=1, dtype=shares.dtype)
    return jnp.max(jnp.sum(shares, axis=1) / jnp.maximum(counts, 1))


@stage(optimize=False)
def rounding_error(problem: Problem, witnesses: Population) -> Array:
    """Half of the event that would be lost if every input lay one float nearer to its median."""

    def nudged(x: Array, median: Array) -> Array:
        if not jnp.issubdtype(x.dtype, jnp.floating):
            return x
        return lax.nextafter(x, jnp.broadcast_to(median, x.shape))

    median = problem.to_point(jnp.zeros_like(witnesses.z[0]))
    points = jax.tree.map(nudged, problem.points(witnesses.z), median)
    is_lost = witnesses.is_inside & (heights(problem.margins(points)) > 0)
    lost, count = (jnp.sum(x, dtype=witnesses.z.dtype) for x in (is_lost, witnesses.is_inside))
    return lost / jnp.maximum(count, 1) / 2


def is_infinite_on_purpose(problem: Problem) -> bool:
    """Whether the limit state holds an infinite constant, and no distribution function.

    Any other margin of -inf comes from overflow, as when a quantile function is given a level that
    has rounded to 1. It says nothing of whether the point really fails.
    """
    nodes = Graph(problem.limit_state.jaxpr).users
    constants = [node.params["scalar"] for node in nodes if node.op == "constant"]
    has_infinity = any(isinstance(x, float) and math.isinf(x) for x in constants)
    return has_infinity and not any(node.op in _DISTRIBUTION_FUNCTIONS for node in nodes)
