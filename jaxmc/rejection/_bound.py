"""The search for an upper bound on the log ratio."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxmc._core.compiling.compilation import cached_jit
from jaxmc._core.compiling.stages import stage, staged_while
from jaxmc._core.doubt import raise_or_warn
from jaxmc._core.gradients.refusal import refuse_gradient
from jaxmc._core.settings import on_cpu
from jaxmc._core.status import HasStatus, Status, first_failure, missing_unless, per_row
from jaxmc._core.tracing.partitioned import Partitioned
from jaxmc._core.tracing.program import Program
from jaxmc._core.types import LogDensity, Point, Points, PRNGKey, Proposal, RawKey
from jaxmc._kernels.bits import raw_key, subkey
from jaxmc._kernels.moments import rescaling
from jaxmc._kernels.reductions import checked_peak
from jaxmc._kernels.rows import take
from jaxmc._kernels.vmap_control import vmap_in_chunks
from jaxmc._numerics.optimize import as_trial_points, can_trace, maximize
from jaxmc._proposals.ratio import LogRatio, checked_problem, difference, rounding
from jaxmc.distributions._bijectors import IDENTITY, Bijector
from jaxmc.distributions._impl import DistributionImpl
from jaxmc.distributions._overrun import overruns, runs_past_its_draws
from jaxmc.distributions._support import Support
from jaxmc.rejection._batch import NO_GRADIENT, UNBOUNDED_ADVICE, evaluate, propose

SURVEYED = 2**14  # Proposals. It is also the sampler's usual batch, so they share their stages.
_MAX_BATCHES = 256
_STARTS = 4
_SPREAD_POINTS = 512
_MAX_STEPS = 100
_MARGIN = 1e-3  # Covers a maximum that the optimiser stopped just short of.

# When a climb counts as endless. A gain is its log ratio less that of the best proposal.
_TAIL_DEPTH = 30  # In log-density below the rarest proposal: no run would ever draw a point there.
_TAIL_GAIN = 3  # A ratio that only creeps up to a finite limit gains less than this out there.
_TURN_DOWN = 1  # If it is this much lower twice as far out, the climb found a real, distant peak.
_ENDLESS_GAIN = 80  # Even such a peak is then useless: the rate would be below 1e-34.
_POLE_SLOPE = 1e5  # Per spread of the proposal. No summit is this steep, but a pole's side is.
_POLE_GAIN = 2  # So is a bounded cusp, such as a root's at an edge, which gains less than this.

_SEARCH_STREAM = 2**32 - 1  # No batch of the sampler uses this child key.

_Flag = Array | np.bool_
_Terms = tuple[Array, Array]  # The log-densities of the target and the proposal.


class FoundBound(HasStatus):
    log_bound: Array
    status: Array
    worth: Array  # How many draws the search's proposals would have given under the bound.

    def _explain(self, status: Status, value_of: Callable[[Array], float]) -> str:
        if status == Status.UNBOUNDED_RATIO:
            return UNBOUNDED_ADVICE
        return super()._explain(status, value_of)


def find_log_bound(
    key: PRNGKey, log_target: LogDensity, proposal: Proposal, *, throw: bool = True
) -> Array:
    """Search for log M, the supremum of `log_target(x) - proposal.log_prob(x)`.

    It evaluates 16,384 proposals, climbs from the best of each quarter with L-BFGS, and adds 0.001.
    The result is evidence, not proof: a narrow peak that no proposal came near is missed.

    Args:
        key: a JAX key.
        log_target: the unnormalised log-density of one point.
        proposal: a distribution, or a dict or tuple of them.
        throw: on failure, raise `SamplingError` (eager) or give NaN (traced).

    Returns:
        log M as a scalar; NaN on failure, when traced or with `throw=False`.

    Raises:
        SamplingError: if the ratio is unbounded or NaN.

    Examples:
        >>> log_target = lambda x: jnp.log(6 * x * (1 - x))
        >>> key = jax.random.key(0)
        >>> print(f"{jnp.exp(mc.find_log_bound(key, log_target, mc.Uniform(0, 1))):.2f}")
        1.50
    """
    problem = checked_problem(key, log_target, proposal)
    failed = overruns("proposal", problem[2], "the search")
    log_bound = raise_or_warn(_find_log_bound(*problem), throw).log_bound
    return log_bound if failed is False else jnp.where(failed, jnp.nan, log_bound)


@cached_jit(staged=True)
def _find_log_bound(
    key: PRNGKey, log_target: Partitioned, proposal: DistributionImpl
) -> FoundBound:
    ratio = LogRatio.trace(log_target, proposal)
    found = search_bound(raw_key(key), *lax.stop_gradient((ratio, proposal)))
    log_bound = missing_unless(found.status == Status.OK, lax.stop_gradient(found.log_bound))
    return found._replace(log_bound=refuse_gradient(log_bound, ratio, NO_GRADIENT))


class _Survey(NamedTuple):
    """What the proposals so far have shown."""

    starts: Points  # The best point in each of some equal parts of them.
    peaks: Array  # The log ratios there, or NaN if one in that part was.
    worths: Array  # The sum of each part's ratios, in the unit of its peak.
    rarest: Array  # The lowest log-density of the proposal.
    spread: Point  # Of each coordinate in the chart.
    batches: Array
    is_running: Array


class _Frame(NamedTuple):
    """Coordinates for the climbs, which start from zero and move in units of the spread."""

    starts: Points
    spread: Point
    lower: Point
    upper: Point


@stage
def search_bound(key: RawKey, ratio: LogRatio, proposal: DistributionImpl) -> FoundBound:
    """The bound from proposals and a climb; -inf if none reached the support."""
    capacity = max(ratio.batch_capacity, _STARTS)
    size = min(SURVEYED, capacity)
    run = Program.trace("log_target", lambda: _survey(key, ratio, proposal, size))
    survey: _Survey = vmap_in_chunks(run, capacity // size)
    frame, origins, box = _frame(survey, proposal)

    def look(z: Array) -> tuple[Array, Array, tuple[Array, Array]]:
        return _look(ratio, proposal, frame, z)

    diverged: _Flag
    climbed, diverged = survey.peaks, np.False_
    if can_trace(lambda z: look(as_trial_points(z)), origins):
        z, _ = maximize(lambda z: look(z)[:2], origins, _MAX_STEPS, box)
        _, slopes, terms = look(_at_and_beyond(z))
        climbed, diverged = _summits(slopes, terms, survey, point_size=ratio.point_size)
    # With no climb, the sampler still raises the bound as it must.
    strays = np.False_ if proposal.static_support().is_known else runs_past_its_draws(proposal)
    return _verdict(survey, climbed, diverged, strays)


def _survey(key: RawKey, ratio: LogRatio, proposal: DistributionImpl, size: int) -> _Survey:
    def add_batch(survey: _Survey) -> _Survey:
        points = propose(key, survey.batches, proposal, size=size)
        return _digest(survey, points, evaluate(ratio, points), proposal)

    def rows(leaf: jax.ShapeDtypeStruct) -> np.ndarray:
        return np.zeros((_STARTS, *leaf.shape), leaf.dtype)

    key, point, dtype = subkey(key, _SEARCH_STREAM), proposal.point_type(), ratio.dtype
    like = jax.eval_shape(_spreads, proposal, jax.tree.map(rows, point))
    spread = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), like)
    figures = np.full(_STARTS, -np.inf, dtype), np.zeros(_STARTS, dtype), dtype.type(np.inf)
    first = _Survey(jax.tree.map(rows, point), *figures, spread, np.int32(0), np.True_)  # type: ignore[arg-type]
    if size == SURVEYED and not on_cpu():  # On a CPU, stages in a loop are the sampler's own.
        return add_batch(first)
    return staged_while(lambda survey: survey.is_running, add_batch, first)


@stage(optimize=False)
def _digest(survey: _Survey, points: Points, terms: _Terms, proposal: DistributionImpl) -> _Survey:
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


def _charted(proposal: DistributionImpl) -> tuple[Bijector, Support]:
    """The chart, and the support in its coordinates, where there is no box to keep to."""
    support = proposal.support_set()
    if support.bijector is None:
        return IDENTITY, support
    return support.bijector, Support.box(
        jax.eval_shape(support.bijector.from_point, proposal.point_type())
    )


def _spreads(proposal: DistributionImpl, points: Points) -> Point:
    bijector, free = _charted(proposal)
    return jax.tree.map(_spread, jax.vmap(bijector.from_point)(points), free.discrete)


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
def _frame(
    survey: _Survey, proposal: DistributionImpl
) -> tuple[_Frame, Array, tuple[Array, Array]]:
    """That, the climbs' first points, and the box that each must stay in."""
    bijector, free = _charted(proposal)
    frame = _Frame(jax.vmap(bijector.from_point)(survey.starts), survey.spread, *free[:2])
    unit = ravel_pytree(frame.spread)[0]
    first = jax.vmap(lambda start: ravel_pytree(start)[0])(frame.starts).astype(unit.dtype)
    lower, upper = (
        (ravel_pytree(end)[0].astype(unit.dtype)[None] - first) / jnp.where(unit > 0, unit, 1)[None]
        for end in free[:2]
    )
    return frame, jnp.zeros_like(first), (lower, upper)


def _objective(
    ratio: LogRatio, proposal: DistributionImpl, frame: _Frame, z: Array
) -> tuple[Array, _Terms]:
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


@stage(optimize=False)
def _look(
    ratio: LogRatio, proposal: DistributionImpl, frame: _Frame, z: Array
) -> tuple[Array, Array, _Terms]:
    """The heights, the slopes and the terms, at each rung of each climb."""

    def along(start: Point, z: Array) -> tuple[Array, Array, _Terms]:
        objective = functools.partial(_objective, ratio, proposal, frame._replace(starts=start))
        (heights, terms), slopes = jax.vmap(jax.value_and_grad(objective, has_aux=True))(z)
        return heights, slopes, terms

    return jax.vmap(along)(frame.starts, z)


@stage
def _at_and_beyond(z: Array) -> Array:
    return as_trial_points(z, 2 * z)


@stage
def _summits(
    slopes: Array, terms: _Terms, survey: _Survey, *, point_size: int
) -> tuple[Array, Array]:
    """The log ratio where each climb ended, and whether any looks endless."""
    at_top = terms[0][:, 0], terms[1][:, 0]
    top, beyond = difference(*terms)[:, :2].T
    gain, turns_down = top - jnp.max(survey.peaks), beyond < top - _TURN_DOWN
    is_far = (at_top[1] < survey.rarest - _TAIL_DEPTH) & (gain > _TAIL_GAIN)
    in_tail = is_far & (~turns_down | (gain > _ENDLESS_GAIN))
    at_pole = (gain > _POLE_GAIN) & (jnp.max(jnp.abs(slopes[:, 0]), axis=1) > _POLE_SLOPE)
    return top + rounding(*at_top, point_size), jnp.any((top == jnp.inf) | in_tail | at_pole)


@stage
def _verdict(survey: _Survey, climbed: Array, diverged: _Flag, strays: _Flag) -> FoundBound:
    peaks, sampled = survey.peaks, checked_peak(survey.peaks)
    best = jnp.fmax(sampled, jnp.max(jnp.where(strays | jnp.isnan(climbed), -jnp.inf, climbed)))
    status = first_failure(
        (jnp.isnan(sampled), Status.NAN_DENSITY),
        ((sampled == jnp.inf) | (diverged & ~strays), Status.UNBOUNDED_RATIO),
        (best == -jnp.inf, Status.ZERO_WEIGHTS),
    )
    worth = jnp.sum(jnp.where(peaks > -jnp.inf, survey.worths * jnp.exp(peaks - best), 0))
    return FoundBound(best + _MARGIN, status, worth)
