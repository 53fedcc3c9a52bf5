"""Score-function derivatives that are unbiased at any number of points.

Under the score-function estimator, each point carries a score: a zero with the derivatives of its
log-density. Write e = expm1(score). Then e has mean zero at all parameters, so e times a baseline
that does not depend on that point may be taken from any estimate, which lowers the variance and
adds no bias.
"""

from collections.abc import Callable
from typing import Literal

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxmc._core.gradients.rules import instantiate_zeros, moves, with_rule
from jaxmc._core.types import PyTree

# Which points of a (rows, points) layout are independent of each other. On a grid, none are.
Independent = Literal["points", "rows", "columns", "none"]


@with_rule
def with_score_gradient(values: Array, scores: Array, *, independent: Independent) -> Array:
    """Return `values`, with the score function's part of the derivatives of their mean.

    They have shape (components, rows, points). The baseline of a value is the mean of those that
    are independent of it.
    """
    return values


def _with_score_gradient_jvp(
    primals: PyTree, tangents: PyTree, *, independent: Independent
) -> tuple[Array, Array]:
    def reweighed(values: Array, scores: Array) -> Array:
        fixed = lax.stop_gradient(values)
        baseline = jnp.mean(fixed, axis=(1, 2), keepdims=True)
        if independent != "none":
            within = {"points": (), "rows": (2,), "columns": (1,)}[independent]
            groups = jnp.mean(fixed, axis=within, keepdims=True)
            others = groups[0].size - 1 if len(groups) else 0
            baseline = baseline + (baseline - groups) / others if others else 0 * baseline
        return values + jnp.expm1(scores)[None] * (values - baseline)

    # Differentiating a formula, and returning its value too, keeps every higher order right.
    return jax.jvp(reweighed, primals, instantiate_zeros(tangents))


with_score_gradient.defjvp(_with_score_gradient_jvp, symbolic_zeros=True)


@with_rule
def finite_sample_term(log_weights: Array, scores: Array, values: Array | None) -> Array:
    """Return a zero that makes the derivatives of a weighted estimate those of its own mean.

    With the scores added to the log weights, autodiff estimates the derivative of the estimate's
    limit. That misses the change in its bias, which is the whole training signal of an
    importance-weighted bound. Adding this term gives the leave-one-out estimator of Mnih and
    Rezende (2016), extended to second derivatives. The points must be independent.

    Args:
        log_weights: one for each point, with its score added.
        scores: one for each point.
        values: of shape (points, components) for a self-normalised mean, or None for the log of
            the mean weight.
    """
    like = log_weights[0] if values is None else values[0]
    return jnp.zeros_like(like)


def _finite_sample_jvp(primals: PyTree, tangents: PyTree) -> tuple[Array, PyTree]:
    if moves(tangents[1]):
        return jax.jvp(_finite_sample_formula, primals, instantiate_zeros(tangents))
    zero = finite_sample_term(*primals)
    return zero, SymbolicZero(jax.typeof(zero).to_tangent_aval())


finite_sample_term.defjvp(_finite_sample_jvp, symbolic_zeros=True)


def _finite_sample_formula(log_weights: Array, scores: Array, values: Array | None) -> Array:
    """Return the leave-one-out estimator, less what the scores in the weights give already.

    Let D[i] be by how much leaving out point i lowers the estimate, and G the sum of e[i] D[i]. To
    second order in e, the estimator is G + sum over j of e[j] (G - e[j] D[j] - C[j]) / 2. Any C[j]
    that does not depend on point j keeps it unbiased, and one near G keeps its variance low.
    """
    logs, e = (log_weights - scores)[:, None], jnp.expm1(scores)[:, None]
    weights = jax.nn.softmax(logs, axis=0)
    log_rest, mean_of_others = _leaving_one_out(logs)
    mean_e = jnp.sum(weights * e, axis=0, keepdims=True)
    # D is `change`, and C is `forecast`.
    if values is None:
        change, forecast = -log_rest if len(logs) > 1 else logs, mean_of_others(e)
        by_weights = mean_e - mean_e**2 / 2
    else:
        values = jnp.where(logs > -jnp.inf, values, 0)
        without = mean_of_others(values)
        change = weights * (values - without)
        forecast = mean_of_others(e * values) - mean_of_others(e) * without
        deviations = values - jnp.sum(weights * values, axis=0, keepdims=True)
        by_weights = jnp.sum(weights * e * deviations, axis=0, keepdims=True) * (1 - mean_e)
    first = jnp.sum(e * change, axis=0, keepdims=True)
    second = jnp.sum(e * (first - e * change - forecast), axis=0, keepdims=True) / 2
    term = (first + second - by_weights)[0]
    return term[0].astype(log_weights.dtype) if values is None else term.astype(values.dtype)


def _leaving_one_out(logs: Array) -> tuple[Array, Callable[[Array], Array]]:
    """For each point, give the log of the others' fraction of the weight, and their mean.

    Subtracting the heaviest point from a total would cancel, so its others are summed directly.
    Where they have no weight at all, both results are zero.
    """
    is_heaviest = (jnp.arange(len(logs)) == jnp.argmax(logs))[:, None]
    has_rest = jnp.any(~is_heaviest & (logs > -jnp.inf))
    rest = jnp.where(has_rest, jnp.where(is_heaviest, -jnp.inf, logs), 0)
    weights, rest_weights = jax.nn.softmax(logs, axis=0), jax.nn.softmax(rest, axis=0)
    lighter = jnp.where(is_heaviest, 0, weights)
    of_heaviest = jnp.where(has_rest, jax.nn.logsumexp(rest) - jax.nn.logsumexp(logs), 0)

    def mean_of_others(x: Array) -> Array:
        total = jnp.sum(weights * x, axis=0, keepdims=True)
        direct = jnp.where(has_rest, jnp.sum(rest_weights * x, axis=0, keepdims=True), 0)
        return jnp.where(is_heaviest, direct, (total - lighter * x) / (1 - lighter))

    return jnp.where(is_heaviest, of_heaviest, jnp.log1p(-lighter)), mean_of_others
