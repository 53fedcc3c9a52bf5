"""The search for an upper bound on the log ratio."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

from jaxmc._core.backend import in_few_lanes, on_cpu
from jaxmc._core.bits import raw_key, subkey
from jaxmc._core.boxes import Boxed
from jaxmc._core.compilation import kernel
from jaxmc._core.moments import rescaling
from jaxmc._core.optimize import as_ladder, can_trace, maximize
from jaxmc._core.prefix import take
from jaxmc._core.program import Program
from jaxmc._core.refusal import refuse_gradient
from jaxmc._core.stages import light_stage, repeat, stage
from jaxmc._core.status import Checked, Status, blank_unless, first_failure, per_row
from jaxmc._core.weights import checked_peak
from jaxmc.distributions.base import Distribution
from jaxmc.distributions.charts import IDENTITY, Chart
from jaxmc.distributions.overrun import overruns, runs_past_its_draws
from jaxmc.distributions.ratio import LogRatio, checked_problem, difference, rounding
from jaxmc.distributions.support import Support
from jaxmc.rejection.batch import NO_GRADIENT, UNBOUNDED_ADVICE, evaluate, propose

SURVEYED = 2**14  # Proposals. It is also the sampler's usual batch, so they share their stages.
_MAX_BATCHES = 256
_STARTS = 4
_SPREAD_POINTS = 512
_MAX_STEPS = 100
_MARGIN = 1e-3  # Covers a maximum that the optimiser stopped just short of.
# A climb is endless if it gains this much on the proposals, at this much less density than any.
_TAIL_GAIN, _TAIL_DEPTH, _ENDLESS_GAIN = 3, 30, 80
_POLE_GAIN, _POLE_SLOPE = 2, 1e5  # Or if it gains this much, and ends on this steep a slope.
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

    It evaluates 16,384 proposals, climbs from the best of each quarter with L-BFGS, and adds 0.001.
    The result is evidence, not proof: a narrow peak that no proposal came near is missed.

    An unbounded or NaN ratio raises `SamplingError`, or gives NaN when traced or `throw=False`.

    >>> log_target = lambda x: jnp.log(6 * x * (1 - x))
    >>> print(f"{jnp.exp(mc.find_log_bound(jax.random.key(0), log_target, mc.Uniform(0, 1))):.2f}")
    1.50
    """
    problem = checked_problem(key, log_target, proposal)
    failed = overruns("proposal", problem[2], "the search")
    log_bound = _find_log_bound(*problem)._finish(throw).log_bound
    return log_bound if failed is False else jnp.where(failed, jnp.nan, log_bound)


@kernel(staged=True)
def _find_log_bound(key: Array, log_target: Boxed, proposal: Distribution) -> FoundBound:
    ratio = LogRatio.trace(log_target, proposal)
    found = search_bound(raw_key(key), *lax.stop_gradient((ratio, proposal)))
    log_bound = blank_unless(found.status == Status.OK, lax.stop_gradient(found.log_bound))
    return found._replace(log_bound=refuse_gradient(log_bound, ratio, NO_GRADIENT))


class _Survey(NamedTuple):
    """What the proposals so far have shown."""

    starts: Any  # The best point in each of some equal parts of them.
    peaks: Array  # The log ratios there, or NaN if one in that part was.
    worths: Array  # The sum of each part's ratios, in the unit of its peak.
    rarest: Array  # The lowest log-density of the proposal.
    spread: Any  # Of each coordinate in the chart.
    batches: Array
    is_running: Array


class _Frame(NamedTuple):
    """Coordinates for the climbs, which start from zero and move in units of the spread."""

    starts: Any
    spread: Any
    lower: Any
    upper: Any


@stage
def search_bound(key: Array, ratio: LogRatio, proposal: Distribution) -> FoundBound:
    """The bound from proposals and a climb; -inf if none reached the support."""
    capacity = max(ratio.batch_capacity, _STARTS)
    size = min(SURVEYED, capacity)
    run = Program.trace("log_target", lambda: _survey(key, ratio, proposal, size))
    survey: _Survey = in_few_lanes(run, capacity // size)
    frame, origins, box = _frame(survey, proposal)

    def look(z: Array) -> tuple[Array, Array, tuple[Array, Array]]:
        return _look(ratio, proposal, frame, z)

    diverged: ArrayLike
    climbed, diverged = survey.peaks, np.False_
    if can_trace(lambda z: look(as_ladder(z)), origins):
        z, _ = maximize(lambda z: look(z)[:2], origins, _MAX_STEPS, box)
        _, slopes, terms = look(_at_and_beyond(z))
        climbed, diverged = _summits(slopes, terms, survey, point_size=ratio.point_size)
    # With no climb, the sampler still raises the bound as it must.
    strays = np.False_ if proposal._facts().is_known else runs_past_its_draws(proposal)
    return _verdict(survey, climbed, diverged, strays)


def _survey(key: Array, ratio: LogRatio, proposal: Distribution, size: int) -> _Survey:
    def add_batch(survey: _Survey) -> _Survey:
        points = propose(key, survey.batches, proposal, size=size)
        return _digest(survey, points, evaluate(ratio, points), proposal)

    def rows(leaf: jax.ShapeDtypeStruct) -> np.ndarray:
        return np.zeros((_STARTS, *leaf.shape), leaf.dtype)

    key, point, dtype = subkey(key, _SEARCH_STREAM), proposal._point(), ratio.dtype
    like = jax.eval_shape(_spreads, proposal, jax.tree.map(rows, point))
    spread = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), like)
    figures = np.full(_STARTS, -np.inf, dtype), np.zeros(_STARTS, dtype), dtype.type(np.inf)
    first = _Survey(jax.tree.map(rows, point), *figures, spread, np.int32(0), np.True_)  # type: ignore[arg-type]
    if size == SURVEYED and not on_cpu():  # On a CPU, stages in a loop are the sampler's own.
        return add_batch(first)
    return repeat(lambda survey: survey.is_running, add_batch, first)


@light_stage
def _digest(survey: _Survey, points: Any, terms: Any, proposal: Distribution) -> _Survey:
    log_ratio = difference(*terms).reshape(_STARTS, -1)
    batches = min(SURVEYED // log_ratio.size, _MAX_BATCHES)
    own = jax.vmap(checked_peak)(log_ratio)
    best = take(points, jnp.argmax(log_ratio, axis=1) + np.arange(_STARTS) * log_ratio.shape[1])
    peaks, is_better = jnp.maximum(own, survey.peaks), ~(own < survey.peaks)
    worths = jnp.sum(jax.vmap(rescaling)(log_ratio, peaks), axis=1)
    spread = _spreads(proposal, jax.tree.map(lambda x: x[:_SPREAD_POINTS], points))
    return _Survey(
        jax.tree.map(lambda a, b: jnp.where(per_row(is_better, a), a, b), best, survey.starts),
        peaks,
        worths + survey.worths * rescaling(survey.peaks, peaks),
        jnp.minimum(survey.rarest, jnp.min(terms[1])),
        jax.tree.map(lambda total, part: total + part / batches, survey.spread, spread),
        survey.batches + 1,
        survey.batches + 1 < batches,
    )


def _charted(proposal: Distribution) -> tuple[Chart, Support]:
    """The chart, and the support in its coordinates, where there is no box to keep to."""
    support = proposal._support()
    if support.chart is None:
        return IDENTITY, support
    return support.chart, Support.box(jax.eval_shape(support.chart.from_point, proposal._point()))


def _spreads(proposal: Distribution, points: Any) -> Any:
    chart, free = _charted(proposal)
    return jax.tree.map(_spread, jax.vmap(chart.from_point)(points), free.discrete)


def _spread(values: Array, is_discrete: bool) -> Array:
    """The scale of each coordinate; zero for a discrete one, which the climb must not move."""
    if is_discrete or not jnp.issubdtype(values.dtype, jnp.floating):
        return jnp.zeros(values.shape[1:], jnp.float32)
    # A geometric mean of gaps, because a heavy-tailed proposal has no variance.
    gaps = jnp.abs(values[1:] - values[:-1])
    log_gaps = jnp.log(jnp.where(gaps > 0, gaps, 1))
    scale = jnp.exp(jnp.sum(log_gaps, axis=0) / jnp.maximum(jnp.sum(gaps > 0, axis=0), 1))
    return jnp.where(jnp.all(values == jnp.round(values), axis=0), 0, scale).astype(values.dtype)


@stage
def _frame(survey: _Survey, proposal: Distribution) -> tuple[_Frame, Array, tuple[Array, Array]]:
    """That, the climbs' first points, and the box that each must stay in."""
    chart, free = _charted(proposal)
    frame = _Frame(jax.vmap(chart.from_point)(survey.starts), survey.spread, *free[:2])
    unit = ravel_pytree(frame.spread)[0]
    first = jax.vmap(lambda start: ravel_pytree(start)[0])(frame.starts).astype(unit.dtype)
    lower, upper = (
        (ravel_pytree(end)[0].astype(unit.dtype)[None] - first) / jnp.where(unit > 0, unit, 1)[None]
        for end in free[:2]
    )
    return frame, jnp.zeros_like(first), (lower, upper)


def _objective(ratio: LogRatio, proposal: Distribution, frame: _Frame, z: Array) -> tuple[Any, Any]:
    """For a frame with one start: the height to climb, and the two terms of the ratio."""

    def move(x: Array, unit: Array, low: Array, high: Array, step: Array) -> Array:
        if not jnp.issubdtype(x.dtype, jnp.floating):
            return x
        moved = x + step * unit
        return jnp.where(moved < low, low, jnp.where(moved > high, high, moved)).astype(x.dtype)

    moved = jax.tree.map(move, *frame, ravel_pytree(frame.spread)[1](z))
    terms = ratio.terms(_charted(proposal)[0].to_point(moved)[0])
    # Far out, both terms are huge and their difference is noise. Net of it, noise cannot win.
    value = difference(*terms) - rounding(*lax.stop_gradient(terms), ratio.point_size)
    return jnp.where(terms[1] > -jnp.inf, value, -jnp.inf), terms


@light_stage
def _look(ratio: LogRatio, proposal: Distribution, frame: _Frame, z: Array) -> Any:
    """The heights, the slopes and the terms, at each rung of each climb."""

    def along(start: Any, z: Array) -> Any:
        objective = functools.partial(_objective, ratio, proposal, frame._replace(starts=start))
        (heights, terms), slopes = jax.vmap(jax.value_and_grad(objective, has_aux=True))(z)
        return heights, slopes, terms

    return jax.vmap(along)(frame.starts, z)


@stage
def _at_and_beyond(z: Array) -> Array:
    return as_ladder(z, 2 * z)


@stage
def _summits(slopes: Array, terms: Any, survey: _Survey, *, point_size: int) -> tuple[Array, Array]:
    """The log ratio where each climb ended, and whether any looks endless."""
    at_top = terms[0][:, 0], terms[1][:, 0]
    top, beyond = difference(*terms)[:, :2].T
    gain, turns_down = top - jnp.max(survey.peaks), beyond < top - 1
    is_far = (at_top[1] < survey.rarest - _TAIL_DEPTH) & (gain > _TAIL_GAIN)
    in_tail = is_far & (~turns_down | (gain > _ENDLESS_GAIN))
    at_pole = (gain > _POLE_GAIN) & (jnp.max(jnp.abs(slopes[:, 0]), axis=1) > _POLE_SLOPE)
    return top + rounding(*at_top, point_size), jnp.any((top == jnp.inf) | in_tail | at_pole)


@stage
def _verdict(survey: _Survey, climbed: Array, diverged: Any, strays: Any) -> FoundBound:
    peaks, sampled = survey.peaks, checked_peak(survey.peaks)
    best = jnp.fmax(sampled, jnp.max(jnp.where(strays | jnp.isnan(climbed), -jnp.inf, climbed)))
    status = first_failure(
        (jnp.isnan(sampled), Status.NAN_DENSITY),
        ((sampled == jnp.inf) | (diverged & ~strays), Status.UNBOUNDED_RATIO),
        (best == -jnp.inf, Status.ZERO_WEIGHTS),
    )
    worth = jnp.sum(jnp.where(peaks > -jnp.inf, survey.worths * jnp.exp(peaks - best), 0))
    return FoundBound(best + _MARGIN, status, worth)
