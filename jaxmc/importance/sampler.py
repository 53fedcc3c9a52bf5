"""Importance sampling: draw from the proposal, and weigh by the ratio."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._core.arguments import as_count
from jaxmc._core.bits import raw_key
from jaxmc._core.compilation import Boxed, compiled
from jaxmc._core.status import Status, blank_unless
from jaxmc.distributions.base import Distribution
from jaxmc.distributions.design import Design, check_points
from jaxmc.distributions.ratio import LogRatio, checked_problem, score_terms
from jaxmc.importance.estimates import Groups
from jaxmc.importance.weighted import WeightedSample


def importance_sample(
    key: Array,
    log_target: Callable[[Any], Any],
    proposal: Any,
    num_samples: int,
    *,
    points: str = "iid",
    throw: bool = True,
) -> WeightedSample:
    """Draws from `proposal`, with log weights `log_target(x) - proposal.log_prob(x)`.

    Estimates from the result are differentiable in the target and the proposal.

    Args:
        key: a JAX key.
        log_target: the unnormalised log-density of one point.
        proposal: a distribution that covers the target's support, or a dict or tuple of them.
        num_samples: how many points to draw.
        points: "iid", "antithetic", "latin", "sobol", "halton", or "midpoint" for the largest
            regular grid of at most `num_samples` points.
        throw: if a weight is NaN or all are zero, raise (eager) or blank the points (traced).

    >>> log_target = lambda x: -0.5 * (x - 1) ** 2
    >>> weighted = mc.importance_sample(jax.random.key(0), log_target, mc.Normal(0, 2), 1e6)
    >>> print(f"{weighted.expectation().value:.2f} {weighted.log_normalizer.value:.2f}")
    1.00 0.92
    """
    problem = checked_problem(key, log_target, proposal)
    check_points(points)
    count = as_count("num_samples", num_samples)
    return _importance_sample(*problem, count=count, points=points, throw=throw)._finish(throw)


@compiled
def _importance_sample(
    key: Array, log_target: Boxed, proposal: Distribution, *, count: int, points: str, throw: bool
) -> WeightedSample:
    ratio, design = LogRatio.trace(log_target, proposal), Design.plan(points, count, proposal)
    weighted = WeightedSample(*_weigh(raw_key(key), ratio, proposal, design))
    samples = weighted.samples
    if throw:
        samples = blank_unless(weighted.status == Status.OK, samples)
    return weighted._replace(samples=samples, _groups=_groups(design))


def _weigh(key: Array, ratio: LogRatio, proposal: Distribution, design: Design) -> tuple[Any, Array]:
    batches, size = design.batches(ratio.batch_capacity)

    def one_batch(number: Array) -> tuple[Any, Array]:
        x = design.draw(key, proposal, number, size)
        weighed = x, jax.vmap(ratio)(x) + score_terms(proposal, x)
        # Interleave the rows, so that cutting off the excess leaves them balanced.
        return jax.tree.map(
            lambda leaf: leaf.reshape(design.rows, size, *leaf.shape[1:]).swapaxes(0, 1), weighed
        )

    stacked = lax.map(one_batch, lax.iota(jnp.uint32, batches))
    return jax.tree.map(lambda x: lax.collapse(x, 0, 3)[: design.count], stacked)


def _groups(design: Design) -> Groups | None:
    position = lax.iota(jnp.int32, design.count)
    if design.kind == "iid":
        return None
    if design.kind == "antithetic":
        return Groups(position // 2, design.row_length)
    return Groups(position % design.rows, design.rows, design.rows - 1)
