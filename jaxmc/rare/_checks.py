"""Errors that the final draws cannot show by their own spread, as fractions of the probability."""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._core.compiling.stages import stage
from jaxmc._core.regularity.graph import Graph
from jaxmc._core.tracing.program import Program
from jaxmc.rare._gaps import ChainPoints
from jaxmc.rare._problem import Problem, distances
from jaxmc.rare._proposal import Proposal
from jaxmc.rare._subset_simulation import Chains

# Each of these rounds to exactly 1 a few standard deviations out.
_DISTRIBUTION_FUNCTIONS = {
    *("erf", "erfc", "expm1", "igamma", "igammac", "logistic", "ndtr", "tanh"),
    "regularized_incomplete_beta",
}


def coverage_variance(proposal: Proposal, visited: ChainPoints, log_total: Array) -> Array:
    """Return the variance that the chains' points imply, for weights that sum to this total.

    Those points follow the event itself, so they also lie where the proposal seldom goes.
    """
    return _mean_normalized_weight(proposal.log_weights(visited.z), visited.is_inside, log_total)


@stage(optimize=False)
def _mean_normalized_weight(log_weights: Array, is_inside: Array, log_total: Array) -> Array:
    fractions = jnp.exp(jnp.minimum(log_weights - log_total, 0)).reshape(-1, len(is_inside))
    fractions = jnp.where(is_inside, jnp.mean(fractions, axis=0), 0).reshape(2, -1)
    counts = jnp.sum(is_inside.reshape(2, -1), axis=1, dtype=fractions.dtype)
    return jnp.max(jnp.sum(fractions, axis=1) / jnp.maximum(counts, 1))


@stage(optimize=False)
def rounding_error(problem: Problem, seeds: Chains) -> Array:
    """Return half the fraction of the event that is lost if every input moves one float inward."""

    def nudged(x: Array, median: Array) -> Array:
        if not jnp.issubdtype(x.dtype, jnp.floating):
            return x
        return lax.nextafter(x, jnp.broadcast_to(median, x.shape))

    median = problem.to_point(jnp.zeros_like(seeds.z[0]))
    points = jax.tree.map(nudged, problem.points(seeds.z), median)
    is_lost = seeds.is_inside & (distances(jnp.min(problem.mode_margins(points), axis=1)) > 0)
    lost, count = (jnp.sum(x, dtype=seeds.z.dtype) for x in (is_lost, seeds.is_inside))
    return lost / jnp.maximum(count, 1) / 2


@stage(optimize=False)
def saturated_fraction(is_saturated: Program, seeds: Chains) -> Array:
    """Return the fraction of the event in which a `Transformed` map has stopped moving."""
    flags = seeds.is_inside & jax.vmap(is_saturated)(seeds.z), seeds.is_inside
    saturated, count = (jnp.sum(x, dtype=seeds.z.dtype) for x in flags)
    return saturated / jnp.maximum(count, 1)


def is_infinite_on_purpose(problem: Problem) -> bool:
    """Whether the limit state holds an infinite constant, and no distribution function.

    Any other margin of -inf comes from overflow, as when a quantile function is given a level that
    has rounded to 1. It says nothing of whether the point really fails.
    """
    nodes = Graph(problem.limit_state.jaxpr).users
    constants = [node.params["scalar"] for node in nodes if node.op == "constant"]
    has_infinity = any(isinstance(x, float) and math.isinf(x) for x in constants)
    return has_infinity and not any(node.op in _DISTRIBUTION_FUNCTIONS for node in nodes)
