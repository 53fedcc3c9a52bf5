"""The search for an upper bound on the log ratio."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxmc._core.backend import next_power_of_two
from jaxmc._core.bits import raw_key, subkey
from jaxmc._core.compilation import Boxed, compiled
from jaxmc._core.gradients import refuse_gradient
from jaxmc._core.moments import rescaling
from jaxmc._core.optimize import is_differentiable, maximize
from jaxmc._core.prefix import take
from jaxmc._core.status import Checked, Status, blank_unless, first_failure
from jaxmc._core.weights import checked_peak
from jaxmc.distributions.base import Distribution
from jaxmc.distributions.charts import IDENTITY, Chart
from jaxmc.distributions.overrun import overruns, runs_past_its_draws
from jaxmc.distributions.ratio import LogRatio, checked_problem, difference
from jaxmc.distributions.support import Support
from jaxmc.rejection.batch import NO_GRADIENT, UNBOUNDED_ADVICE

_PROPOSALS = 2**14
_BATCH_SIZES = 128, 2048
_STARTS = 4
_MAX_STEPS = 100
_MARGIN = 1e-3  # Covers a maximum that the optimiser stopped just short of.
_SEARCH_STREAM = 2**32 - 1  # No batch of the sampler uses this child key.


class FoundBound(Checked):
    log_bound: Array
    status: Array
    worth: Array  # How many draws the search's proposals would have given under the bound.

    def _explain(self, status: Status, figure: Callable[[Array], float]) -> str:
        if status == Status.UNBOUNDED_RATIO:
            return UNBOUNDED_ADVICE
        return super()._explain(status, figure)


def find_log_bound(
    key: Array, log_target: Callable[[Any], Any], proposal: Any, *, throw: bool = True
) -> Array:
    """Search for log M, the supremum of `log_target(x) - proposal.log_prob(x)`.

    It evaluates 16,384 proposals, climbs from the best four with L-BFGS, and adds 0.001. The result
    is evidence, not proof: a narrow peak that no proposal came near is missed.

    An unbounded or NaN ratio raises `SamplingError`, or gives NaN when traced or `throw=False`.

    >>> log_target = lambda x: jnp.log(6 * x * (1 - x))
    >>> print(f"{jnp.exp(mc.find_log_bound(jax.random.key(0), log_target, mc.Uniform(0, 1))):.2f}")
    1.50
    """
    problem = checked_problem(key, log_target, proposal)
    failed = overruns("proposal", problem[2], "the search")
    log_bound = _find_log_bound(*problem)._finish(throw).log_bound
    return log_bound if failed is False else jnp.where(failed, jnp.nan, log_bound)


@compiled
def _find_log_bound(key: Array, log_target: Boxed, proposal: Distribution) -> FoundBound:
    ratio = LogRatio.trace(log_target, proposal)
    found = search_bound(raw_key(key), *lax.stop_gradient((ratio, proposal)), _PROPOSALS)
    log_bound = blank_unless(found.status == Status.OK, lax.stop_gradient(found.log_bound))
    return found._replace(log_bound=refuse_gradient(log_bound, ratio, NO_GRADIENT))


def search_bound(key: Array, ratio: LogRatio, proposal: Distribution, draws: int) -> FoundBound:
    """The bound from proposals and a climb; -inf if none reached the support.

    It tries as many proposals for one draw as for a million. `draws` only keeps the batches of a
    small request small, since a `vmap` may hold many of them.
    """
    key = subkey(key, _SEARCH_STREAM)
    size = max(next_power_of_two(draws), _BATCH_SIZES[0])
    size = min(size, _BATCH_SIZES[1], max(ratio.batch_capacity, 2))

    support = proposal._support()
    chart = support.chart or IDENTITY
    # In a chart's coordinates there is no box to keep to.
    free = (
        Support.box(jax.eval_shape(chart.from_point, proposal._point()))
        if support.chart
        else support
    )

    def best_of_batch(number: Array) -> tuple[Any, Array, Array, Any, Array]:
        points = proposal._draw(subkey(key, number), size)
        log_target, log_proposal = jax.vmap(ratio.terms)(points)
        log_ratio = difference(log_target, log_proposal)
        best = take(points, jnp.argmax(log_ratio))
        peak = checked_peak(log_ratio)
        spread = jax.tree.map(_spread, jax.vmap(chart.from_point)(points), free.discrete)
        return best, peak, jnp.min(log_proposal), spread, jnp.sum(rescaling(log_ratio, peak))

    numbers = jnp.arange(min(_PROPOSALS // size, 256), dtype=jnp.uint32)
    candidates, peaks, rarest, spreads, worths = lax.map(best_of_batch, numbers)
    sampled = checked_peak(peaks)
    spread = jax.tree.map(lambda leaf: jnp.mean(leaf, axis=0), spreads)

    def climb_from(start: Any) -> tuple[Array, Array]:
        return _climb(
            ratio, chart, chart.from_point(start), spread, free[:2], sampled, jnp.min(rarest)
        )

    climbed, diverged = jax.vmap(climb_from)(take(candidates, lax.top_k(peaks, _STARTS)[1]))
    if not support.is_known:  # With no climb, the sampler still raises the bound as it must.
        stays = ~runs_past_its_draws(proposal)
        climbed, diverged = jnp.where(stays, climbed, -jnp.inf), diverged & stays
    best = jnp.fmax(sampled, jnp.max(jnp.nan_to_num(climbed, nan=-jnp.inf, neginf=-jnp.inf)))
    status = first_failure(
        (jnp.isnan(sampled), Status.NAN_DENSITY),
        ((sampled == jnp.inf) | jnp.any(diverged), Status.UNBOUNDED_RATIO),
        (best == -jnp.inf, Status.ZERO_WEIGHTS),
    )
    worth = jnp.sum(jnp.where(peaks > -jnp.inf, worths * jnp.exp(peaks - best), 0))
    return FoundBound(best + _MARGIN, status, worth)


def _spread(values: Array, is_discrete: bool) -> Array:
    """The scale of each coordinate; zero for a discrete one, which the climb must not move."""
    if is_discrete or not jnp.issubdtype(values.dtype, jnp.floating):
        return jnp.zeros(values.shape[1:], jnp.float32)
    # A geometric mean of gaps, because a heavy-tailed proposal has no variance.
    gaps = jnp.abs(values[1:] - values[:-1])
    log_gaps = jnp.log(jnp.where(gaps > 0, gaps, 1))
    scale = jnp.exp(jnp.sum(log_gaps, axis=0) / jnp.maximum(jnp.sum(gaps > 0, axis=0), 1))
    return jnp.where(jnp.all(values == jnp.round(values), axis=0), 0, scale).astype(values.dtype)


def _climb(
    ratio: LogRatio,
    chart: Chart,
    start: Any,
    spread: Any,
    box: tuple[Any, Any],
    sampled: Array,
    rarest: Array,
) -> tuple[Array, Array]:
    """The log ratio at a local maximum, and whether the climb looks endless."""
    origin, unravel = ravel_pytree(spread)
    lower, upper = (ravel_pytree(end)[0].astype(origin.dtype) for end in box)
    scale, first = jnp.where(origin > 0, origin, 1), ravel_pytree(start)[0].astype(origin.dtype)

    def point_at(z: Array) -> Any:
        def move(x: Array, step: Array, unit: Array, low: Array, high: Array) -> Array:
            if not jnp.issubdtype(x.dtype, jnp.floating):
                return x
            moved = x + step * unit
            return jnp.where(moved < low, low, jnp.where(moved > high, high, moved)).astype(x.dtype)

        return chart.to_point(jax.tree.map(move, start, unravel(z), spread, *box))[0]

    def objective(z: Array) -> Array:
        # Far out, both terms are huge and their difference is noise. Net of it, noise cannot win.
        terms = ratio.terms(point_at(z))
        value = difference(*terms) - lax.stop_gradient(ratio.rounding(*terms))
        return jnp.where(terms[1] > -jnp.inf, value, -jnp.inf)

    def project(z: Array) -> Array:
        return jnp.clip(z, (lower - first) / scale, (upper - first) / scale)

    z = jnp.zeros_like(origin)
    if not is_differentiable(objective, z):
        return ratio(point_at(z)), jnp.array(False)
    z, _ = maximize(objective, z, _MAX_STEPS, project)
    terms = ratio.terms(point_at(z))
    top = difference(*terms)
    gain = top - sampled
    turns_down = ratio(point_at(2 * z)) < top - 1
    in_far_tail = (terms[1] < rarest - 30) & (gain > 3) & (~turns_down | (gain > 80))
    at_pole = (gain > 2) & (jnp.max(jnp.abs(jax.grad(objective)(z))) > 1e5)
    return top + ratio.rounding(*terms), (top == jnp.inf) | in_far_tail | at_pole
