"""The search for an upper bound on the log ratio of a target to a proposal.

A pilot sample gives a few starting points, and a local search from each finds a maximum of the
ratio. A search that ends far out in a tail, or beside a pole, shows that there is no usable bound.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxmc._core.compiling.compilation import cached_jit
from jaxmc._core.compiling.platforms import materialize
from jaxmc._core.compiling.stages import stage
from jaxmc._core.doubt import raise_or_warn
from jaxmc._core.gradients.refusal import refuse_gradient
from jaxmc._core.record import Record, static
from jaxmc._core.status import HasStatus, Status, first_failure, missing_unless, per_row
from jaxmc._core.tracing.partitioned import Partitioned
from jaxmc._core.tracing.program import Program
from jaxmc._core.types import LogDensity, Point, Points, PRNGKey, Proposal, RawKey
from jaxmc._driver.driver import Driver
from jaxmc._kernels.bits import raw_key, subkey
from jaxmc._kernels.moments import rescaling
from jaxmc._kernels.reductions import checked_peak
from jaxmc._kernels.rows import take
from jaxmc._kernels.vmap_control import vmap_in_chunks
from jaxmc._numerics.optimize import as_trial_points, can_trace, central_differences, maximize
from jaxmc._proposals.ratio import LogRatio, checked_problem, difference, rounding
from jaxmc.distributions._bijectors import IDENTITY, Bijector
from jaxmc.distributions._impl import DistributionImpl
from jaxmc.distributions._merging import merged
from jaxmc.distributions._overrun import overruns, runs_past_its_draws
from jaxmc.distributions._support import Support
from jaxmc.rejection._algorithm import proposal_key
from jaxmc.rejection._batch import NO_GRADIENT, UNBOUNDED_ADVICE
from jaxmc.rejection._ratios import EvaluateRatios, Ratios, trace_draw

PILOT_SIZE = 2**14  # This is also the sampler's usual batch, so the two share compiled stages.
_MAX_BATCHES = 64
_NUM_STARTS = 4
_SPREAD_POINTS = 512
_MAX_STEPS = 100
_DIFFERENCE_STEP = 0.01  # In spreads of the proposal, for a target that has no gradient.
_MARGIN = 1e-3  # Covers a maximum that the optimiser stopped just short of.

# When a local search counts as divergent. Its gain is its log ratio less the pilot's highest.
_TAIL_DEPTH = 30  # In log-density below the rarest proposal: no run would ever draw a point there.
_TAIL_GAIN = 3  # A ratio that only creeps up to a finite limit gains less than this out there.
_DROP_BEYOND = 1  # If it is this much lower twice as far out, the search found a distant peak.
_USELESS_GAIN = 80  # Even such a peak is then useless: the rate would be below 1e-34.
_POLE_GRADIENT = 1e5  # Per spread of the proposal. No maximum is this steep, but a pole's side is.
_POLE_GAIN = 2  # A bounded cusp, such as a root's at an edge, is as steep but gains less than this.

_SEARCH_STREAM = 2**32 - 1  # No batch of the sampler uses this child key.

_Flag = Array | np.bool_
_Terms = tuple[Array, Array]  # The log-densities of the target and the proposal.


class FoundBound(HasStatus):
    log_bound: Array
    status: Array
    expected_draws: Array  # How many of the pilot's proposals the bound would have accepted.

    def _explain(self, status: Status, value_of: Callable[[Array], float]) -> str:
        if status == Status.UNBOUNDED_RATIO:
            return UNBOUNDED_ADVICE
        return super()._explain(status, value_of)


def find_log_bound(
    key: PRNGKey, log_target: LogDensity, proposal: Proposal, *, throw: bool = True
) -> Array:
    """Search for log M, the supremum of `log_target(x) - proposal.log_prob(x)`.

    It evaluates 16,384 proposals, maximises with L-BFGS from the best of each quarter, and adds
    0.001. A target with no gradient gets finite differences. The result is not a proof: the search
    misses a narrow peak that no proposal came near.

    Args:
        key: a JAX key.
        log_target: the unnormalised log-density of one point.
        proposal: a distribution, or a dict or tuple of them.
        throw: if true, a failure raises `SamplingError`, or gives NaN when traced.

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
    proposal, merging = merged(proposal)
    ratio = LogRatio.trace(merging.adapt(log_target), proposal)
    found = search_bound(raw_key(key), *lax.stop_gradient((ratio, proposal)))
    log_bound = missing_unless(found.status == Status.OK, lax.stop_gradient(found.log_bound))
    return found._replace(log_bound=refuse_gradient(log_bound, ratio, NO_GRADIENT))


@stage
def search_bound(key: RawKey, ratio: LogRatio, proposal: DistributionImpl) -> FoundBound:
    """Search for the bound. It is -inf if no proposal reached the target's support."""
    evaluate = EvaluateRatios.of(ratio)
    capacity = max(evaluate.batch_capacity, _NUM_STARTS)
    size = min(PILOT_SIZE, capacity)

    def run_pilot() -> _PilotState:
        method = _Pilot(
            proposal=proposal,
            draw=trace_draw(proposal, size),
            num_batches=min(PILOT_SIZE // size, _MAX_BATCHES),
        )
        start = subkey(key, _SEARCH_STREAM), ratio.dtype
        return Driver().repeat(method, evaluate, *start, num_steps=method.num_batches)

    pilot: _PilotState = vmap_in_chunks(Program.trace("log_target", run_pilot), capacity // size)
    scaling, origins, box = _standardize_starts(pilot, proposal)

    problem = ratio, proposal, scaling
    has_gradient = can_trace(lambda z: _objective(*problem, as_trial_points(z)), origins)

    def objective(z: Array) -> tuple[Array, Array, _Terms]:
        return _objective(*problem, z, has_gradient=has_gradient)

    z, _ = maximize(lambda z: objective(z)[:2], origins, _MAX_STEPS, box)
    _, gradients, terms = objective(_at_and_beyond(z))
    maxima, diverged = _assess_maxima(gradients, terms, pilot, point_size=ratio.point_size)
    is_known = proposal.static_support().is_known
    may_have_strayed = np.False_ if is_known else runs_past_its_draws(proposal)
    return _choose_bound(pilot, maxima, diverged, may_have_strayed)


class _PilotState(NamedTuple):
    """What the pilot sample has shown. It is divided into equal parts, one for each start."""

    key: RawKey
    num_steps: Array
    starts: Points  # The point with the highest ratio in each part.
    max_log_ratios: Array  # The log ratios of those points, or NaN if any in the part was.
    ratio_sums: Array  # The sum of each part's ratios, divided by its highest.
    min_log_proposal: Array
    spread: Point  # The proposal's scale in each unconstrained coordinate.


class _Pilot(Record):
    """The state machine that draws the pilot sample, a batch at a time."""

    proposal: DistributionImpl
    draw: Program
    num_batches: int = static()

    def init(self, key: RawKey, dtype: np.dtype) -> _PilotState:
        starts = jax.tree.map(
            lambda x: np.zeros((_NUM_STARTS, *x.shape), x.dtype), self.proposal.point_type()
        )
        spread = jax.eval_shape(self._spread, starts)
        return _PilotState(
            key=key,
            num_steps=jnp.int32(0),
            starts=starts,
            max_log_ratios=np.full(_NUM_STARTS, -np.inf, dtype),  # type: ignore[arg-type]
            ratio_sums=np.zeros(_NUM_STARTS, dtype),  # type: ignore[arg-type]
            min_log_proposal=dtype.type(np.inf),
            spread=jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), spread),
        )

    def propose(self, state: _PilotState) -> Points:
        return self.draw(proposal_key(state.key, state.num_steps))

    def update(
        self, state: _PilotState, points: Points, ratios: Ratios
    ) -> tuple[_PilotState, None]:
        parts = ratios.log_ratio.reshape(_NUM_STARTS, -1)
        own = jax.vmap(checked_peak)(parts)
        best = take(points, jnp.argmax(parts, axis=1) + np.arange(_NUM_STARTS) * parts.shape[1])
        highest, is_better = jnp.maximum(own, state.max_log_ratios), ~(own < state.max_log_ratios)
        sums = jnp.sum(jax.vmap(rescaling)(parts, highest), axis=1)
        spread = self._spread(jax.tree.map(lambda x: x[:_SPREAD_POINTS], points))
        return state._replace(
            num_steps=state.num_steps + 1,
            starts=jax.tree.map(
                lambda new, old: jnp.where(per_row(is_better, new), new, old), best, state.starts
            ),
            max_log_ratios=highest,
            ratio_sums=sums + state.ratio_sums * rescaling(state.max_log_ratios, highest),
            min_log_proposal=jnp.minimum(state.min_log_proposal, jnp.min(ratios.log_proposal)),
            spread=jax.tree.map(lambda a, b: a + b / self.num_batches, state.spread, spread),
        ), None

    def _spread(self, points: Points) -> Point:
        """Measure each coordinate's scale. It is zero for a discrete one, which must not move."""

        def of_leaf(values: Array, is_discrete: bool) -> Array:
            if is_discrete or not jnp.issubdtype(values.dtype, jnp.floating):
                return jnp.zeros(values.shape[1:], jnp.float32)
            # Take a geometric mean of gaps, because a heavy-tailed proposal has no variance.
            gaps = jnp.abs(values[1:] - values[:-1])
            log_gaps = jnp.log(jnp.where(gaps > 0, gaps, 1))
            scale = jnp.exp(jnp.sum(log_gaps, axis=0) / jnp.maximum(jnp.sum(gaps > 0, axis=0), 1))
            is_whole = jnp.all(values == jnp.round(values), axis=0)
            return jnp.where(is_whole, 0, scale).astype(values.dtype)

        bijector, support = _unconstrained(self.proposal)
        return jax.tree.map(of_leaf, jax.vmap(bijector.from_point)(points), support.discrete)


class _Scaling(NamedTuple):
    """The coordinates z of the local searches: a point is start + z spread, kept within limits."""

    starts: Points
    spread: Point
    lower: Point
    upper: Point


def _unconstrained(proposal: DistributionImpl) -> tuple[Bijector, Support]:
    """Return a bijector under which the proposal's support is a box, and that box."""
    support = proposal.support_set()
    if support.bijector is None:
        return IDENTITY, support
    free = jax.eval_shape(support.bijector.from_point, proposal.point_type())
    return support.bijector, Support.box(free)


@stage
def _standardize_starts(
    pilot: _PilotState, proposal: DistributionImpl
) -> tuple[_Scaling, Array, tuple[Array, Array]]:
    """Rescale the search so that each start is the origin and the proposal has unit spread.

    Returns the rescaling, the starting points, and the support's bounds in the new coordinates.
    """
    bijector, support = _unconstrained(proposal)
    starts = jax.vmap(bijector.from_point)(pilot.starts)
    unit = ravel_pytree(pilot.spread)[0]
    first = jax.vmap(lambda start: ravel_pytree(start)[0])(starts).astype(unit.dtype)
    lower, upper = (
        (ravel_pytree(end)[0].astype(unit.dtype)[None] - first) / jnp.where(unit > 0, unit, 1)[None]
        for end in (support.lower, support.upper)
    )
    scaling = _Scaling(starts=starts, spread=pilot.spread, lower=support.lower, upper=support.upper)
    return scaling, jnp.zeros_like(first), (lower, upper)


@stage(optimize=False)
def _objective(
    ratio: LogRatio,
    proposal: DistributionImpl,
    scaling: _Scaling,
    z: Array,
    *,
    has_gradient: bool = True,
) -> tuple[Array, Array, _Terms]:
    """Evaluate the objective, its gradient and both log-densities at each search's trial points."""
    unravel, bijector = ravel_pytree(scaling.spread)[1], _unconstrained(proposal)[0]

    def move(x: Array, step: Array, unit: Array, low: Array, high: Array) -> Array:
        if not jnp.issubdtype(x.dtype, jnp.floating):
            return x
        moved = x + step * unit
        return jnp.where(moved < low, low, jnp.where(moved > high, high, moved)).astype(x.dtype)

    def at(z: Array, start: Point) -> _Terms:
        moved = jax.tree.map(move, start, unravel(z), scaling.spread, scaling.lower, scaling.upper)
        return ratio.terms(bijector.to_point(moved)[0])

    def evaluate(z: Array, start: Point) -> tuple[Array, Array, _Terms]:
        own = functools.partial(at, start=start)
        terms, pull_back = (jax.vjp if has_gradient else _vjp_by_differences)(own, z)
        # Far out, both terms are huge and their difference is noise. Net of it, noise cannot win.
        value = difference(*terms) - rounding(*terms, ratio.point_size)
        is_inside = terms[1] > -jnp.inf
        # Unless this is stored, XLA evaluates the whole target again for each of its inputs.
        signs = materialize(jnp.where(is_inside, jnp.array([1, -1]), 0))
        (gradient,) = pull_back((signs[0].astype(terms[0].dtype), signs[1].astype(terms[1].dtype)))
        return jnp.where(is_inside, value, -jnp.inf), gradient, terms

    return jax.vmap(jax.vmap(evaluate, (0, None)))(z, scaling.starts)


def _vjp_by_differences(
    function: Callable[[Array], _Terms], z: Array
) -> tuple[_Terms, Callable[[_Terms], tuple[Array]]]:
    """Like `jax.vjp`, by central differences. A slope that is not finite counts as zero."""
    terms, slopes = central_differences(function, z, jnp.full_like(z, _DIFFERENCE_STEP))

    def pull_back(signs: _Terms) -> tuple[Array]:
        total = signs[0] * slopes[0] + signs[1] * slopes[1]
        return (jnp.where(jnp.isfinite(total), total, 0).astype(z.dtype),)

    return terms, pull_back


@stage
def _at_and_beyond(z: Array) -> Array:
    return as_trial_points(z, 2 * z)


@stage
def _assess_maxima(
    gradients: Array, terms: _Terms, pilot: _PilotState, *, point_size: int
) -> tuple[Array, Array]:
    """Return the log ratio where each local search ended, and whether any seems to diverge."""
    log_target, log_proposal = terms[0][:, 0], terms[1][:, 0]
    top, beyond = difference(*terms)[:, :2].T
    gain, drops_beyond = top - jnp.max(pilot.max_log_ratios), beyond < top - _DROP_BEYOND
    is_far = (log_proposal < pilot.min_log_proposal - _TAIL_DEPTH) & (gain > _TAIL_GAIN)
    in_tail = is_far & (~drops_beyond | (gain > _USELESS_GAIN))
    at_pole = (gain > _POLE_GAIN) & (jnp.max(jnp.abs(gradients[:, 0]), axis=1) > _POLE_GRADIENT)
    diverged = jnp.any((top == jnp.inf) | in_tail | at_pole)
    return top + rounding(log_target, log_proposal, point_size), diverged


@stage
def _choose_bound(
    pilot: _PilotState, maxima: Array, diverged: Array, may_have_strayed: _Flag
) -> FoundBound:
    """Take the highest ratio seen, ignoring searches that may have left the proposal's support."""
    peaks, sampled = pilot.max_log_ratios, checked_peak(pilot.max_log_ratios)
    searched = jnp.max(jnp.where(may_have_strayed | jnp.isnan(maxima), -jnp.inf, maxima))
    best = jnp.fmax(sampled, searched)
    status = first_failure(
        (jnp.isnan(sampled), Status.NAN_DENSITY),
        ((sampled == jnp.inf) | (diverged & ~may_have_strayed), Status.UNBOUNDED_RATIO),
        (best == -jnp.inf, Status.ZERO_WEIGHTS),
    )
    draws = jnp.sum(jnp.where(peaks > -jnp.inf, pilot.ratio_sums * jnp.exp(peaks - best), 0))
    return FoundBound(log_bound=best + _MARGIN, status=status, expected_draws=draws)
