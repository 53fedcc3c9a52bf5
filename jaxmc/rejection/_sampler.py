"""Rejection sampling: exactly `num_samples` independent draws."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh
from jax.typing import ArrayLike, DTypeLike

from jaxmc._core.arguments import as_count
from jaxmc._core.axes import Rows
from jaxmc._core.compiling.compilation import kernel
from jaxmc._core.compiling.stages import light_stage, stage
from jaxmc._core.doubt import Doubt, flag
from jaxmc._core.estimate import count_dtype
from jaxmc._core.gradients.refusal import refuse_gradient
from jaxmc._core.progress import check_progress
from jaxmc._core.settings import on_cpu
from jaxmc._core.sharding import Devices, as_divisible
from jaxmc._core.status import Status, first_failure
from jaxmc._core.tracing.boxes import Boxed
from jaxmc._core.types import Count, LogDensity, Numbers, Points, PRNGKey, Proposal, PyTree, RawKey
from jaxmc._kernels.backend import next_power_of_two
from jaxmc._kernels.batch_loop import fill
from jaxmc._kernels.bits import device_key, raw_key
from jaxmc._kernels.prefix import shift_right
from jaxmc._kernels.turn import Placed, Step
from jaxmc._proposals.ratio import LogRatio, checked_problem
from jaxmc.distributions._law import Law
from jaxmc.rejection._batch import (
    NO_GRADIENT,
    Trial,
    as_bound,
    decide,
    propose,
    status_of,
    try_points,
)
from jaxmc.rejection._bound import SURVEYED, FoundBound, search_bound
from jaxmc.rejection._result import RejectionResult, assemble, blank_unfilled

_MAX_BATCHES = 2**31 - 1
_MAX_RAISES = 16
# A found bound must have stood for this many draws' worth of proposals, however few are wanted.
_WITNESSES = 32
# The default budget gives up after this many proposals per accepted draw. Lanes of a vmap share
# the larger figure, so that many hopeless ones still end in seconds.
_PATIENCE, _SHARED_PATIENCE, _MIN_PATIENCE = 2**21, 2**28, 2**12


class _Plan(NamedTuple):
    """The limits of a run on one device. They are data, so that another count needs no new step."""

    num_samples: ArrayLike
    last_batch: ArrayLike  # Within the budget.
    last_size: ArrayLike
    needed_rate: ArrayLike  # To fill the request within the budget.

    @classmethod
    def of(cls, num_samples: int, size: int, budget: int) -> Self:
        last_batch, before_last = divmod(min(budget, size * _MAX_BATCHES) - 1, size)
        rate = np.float32(num_samples / (last_batch * size + before_last + 1))
        return cls(np.int32(num_samples), np.int32(last_batch), np.int32(before_last + 1), rate)

    def allowed(self, number: Array, size: int) -> Array:
        """How many proposals of that batch are within the budget."""
        return jnp.where(number == self.last_batch, self.last_size, size)


class _Rules(NamedTuple):
    """What is static in a run."""

    batch_size: int
    point_size: int
    impatient: bool  # Whether to stop early at a hopeless rate.
    raises_bound: bool


class _Findings(NamedTuple):
    """Of one batch; see `decide`."""

    peak: Array
    unsure: Array


class _Progress(NamedTuple):
    batches: Array
    accepted: Array
    witnessed: Array  # Acceptances so far, those after the last draw included.
    needed: Array  # How many of those confirm the bound.
    used: Array  # Batches up to the last draw or the budget.
    unused: Array  # Proposals of the last of those that came after it.
    log_bound: Array
    peak: Array
    raises: Array
    status: Array
    running: Array
    unsure: Array  # How many acceptances may be wrong for having piled on an edge.

    @property
    def epoch(self) -> Array:
        return self.raises

    def skipping(
        self, batches: Array, size: int, kept: Array, wanted: int, found: _Findings
    ) -> Self:
        return self._replace(
            batches=self.batches + batches,
            accepted=jnp.minimum(self.accepted + kept, wanted),
            witnessed=self.witnessed + kept,
            used=self.used + batches * (self.accepted < wanted),
            unsure=self.unsure + shift_right(jnp.cumsum(found.unsure)),
        )


def rejection_sample(
    key: PRNGKey,
    log_target: LogDensity,
    proposal: Proposal,
    num_samples: Count,
    *,
    log_bound: Numbers | None = None,
    batch_size: Count | None = None,
    max_proposals: Count | None = None,
    throw: bool = True,
    mesh: Mesh | None = None,
    progress: bool = False,
) -> RejectionResult:
    """Exact independent draws from an unnormalised log-density (von Neumann, 1951).

    A proposal x is accepted with probability target(x) / (M proposal(x)).

    Args:
        key: a JAX key.
        log_target: the log-density of one point, -inf outside its support.
        proposal: a distribution that covers the target's support, or a dict or tuple of them.
        num_samples: how many draws to return.
        log_bound: log M. Every proposal is checked against it. If left out, it is searched for as
            in `find_log_bound`, which gives evidence, not proof. Should sampling then meet a higher
            ratio, the bound is raised and the run starts again from its first proposal. Where the
            search saw little of the target, it goes on until 32 draws have confirmed the bound.
        batch_size: proposals per batch. The default follows from the request and the point's size.
        max_proposals: the budget. The default is 2^31 - 1 or 1,000 a draw, whichever is more, and
            gives up early at a rate below about 5e-7 or one that clearly cannot fill the request.
        throw: on failure, raise `SamplingError` (eager) or blank the draws (traced). If false,
            return what was obtained.
        mesh: spread the work and the draws over these devices. It must divide `num_samples`.
        progress: show a tqdm bar.

    >>> log_target = lambda x: jnp.log(x * (1 - x))
    >>> result = mc.rejection_sample(jax.random.key(0), log_target, mc.Uniform(0, 1), 100_000)
    >>> print(f"{result.samples.mean():.2f} {1 / jnp.exp(result.log_normalizer.value):.1f}")
    0.50 6.0
    """
    problem = checked_problem(key, log_target, proposal)
    if batch_size is not None:
        batch_size = as_count("batch_size", batch_size, maximum=2**24)
    if max_proposals is not None:
        max_proposals = as_count("max_proposals", max_proposals, maximum=2**63 - 1)
    return _rejection_sample(
        *problem,
        None if log_bound is None else as_bound(log_bound),
        count=as_divisible("num_samples", as_count("num_samples", num_samples), mesh),
        batch_size=batch_size,
        max_proposals=max_proposals,
        throw=throw,
        mesh=mesh,
        progress=check_progress(progress),
    )._finish(throw)


@kernel(staged=True, rows=Rows(results=lambda result: result.samples))
def _rejection_sample(*arguments: PyTree, mesh: Mesh | None, **options: Any) -> RejectionResult:
    devices = Devices(mesh)
    run = functools.partial(_on_device, devices=devices, **options)
    samples, result = devices.run(run, arguments, split_in=False, split_out=(True, False))
    return result._replace(samples=samples)


def _on_device(
    key: PRNGKey,
    log_target: Boxed,
    proposal: Law,
    log_bound: Array | None,
    *,
    count: int,
    batch_size: int | None,
    max_proposals: int | None,
    throw: bool,
    progress: bool,
    devices: Devices,
) -> tuple[Points, RejectionResult]:
    """This device's share of the draws, and the rest of the result, which all devices agree on."""
    key, ratio, share = raw_key(key), LogRatio.trace(log_target, proposal), count // devices.count
    capacity, is_searched = ratio.batch_capacity, log_bound is None
    size = batch_size or default_batch_size(max(share, SURVEYED * is_searched), capacity)
    total = max_proposals or max(2**31 - 1, 1000 * count)
    plan = _Plan.of(share, size, max(total // devices.count, 1))
    rules = _Rules(size, ratio.point_size, max_proposals is None, is_searched)

    found = search_bound(key, *lax.stop_gradient((ratio, proposal))) if is_searched else None
    start = _begin(lax.stop_gradient(log_bound), found, dtype=ratio.dtype)
    key = device_key(key, devices)

    def look(state: _Progress, ahead: Array) -> tuple[Array, _Findings, Points]:
        number = state.batches if on_cpu() else state.batches + ahead  # A CPU never looks ahead.
        points = propose(key, number, proposal, size=size)
        trial = try_points(ratio, proposal, points)
        return *_accept(key, number, trial, state.log_bound, plan, rules=rules), points

    step = Step.trace(look, functools.partial(_advance, plan, rules=rules), start)

    def attempt(start: _Progress) -> tuple[_Progress, Points]:
        return fill(lax.stop_gradient(step), start, share, capacity, progress)

    if is_searched and devices.count > 1:
        end, samples = _under_one_bound(attempt, start, devices)
    else:
        end, samples = attempt(start)
    samples = blank_unfilled(samples, end.accepted, devices.worst(end.status), throw)
    # A share of the draws that is small beside their sampling error does no harm.
    harmless = np.float32(0.5 / max(count, 100) ** 0.5)
    counter = count_dtype(total)
    result = _conclude(end, harmless, rules=rules, counter=counter, throw=throw, devices=devices)
    return refuse_gradient((samples, result), (step, log_bound), NO_GRADIENT)


@stage
def _conclude(
    end: _Progress,
    harmless: ArrayLike,
    *,
    rules: _Rules,
    counter: DTypeLike,
    throw: bool,
    devices: Devices,
) -> RejectionResult:
    size = rules.batch_size
    proposed = (end.used - 1).astype(counter) * size + (size - end.unused)
    counts = devices.sum((end.accepted, jnp.maximum(proposed, 0).astype(counter)))
    bound, peak = devices.max(end.log_bound), devices.max(end.peak)
    is_unconfirmed = rules.raises_bound and devices.sum(end.witnessed) < devices.max(end.needed)
    rate = end.accepted.astype(jnp.float32) / jnp.maximum(proposed, 1).astype(jnp.float32)
    unsure = devices.max(end.unsure / (rate * end.batches.astype(jnp.float32) * size))
    doubt = flag(is_unconfirmed, Doubt.COLLAPSED) | flag(unsure > harmless, Doubt.EDGE_PILE)
    return assemble(None, *counts, bound, devices.worst(end.status), peak, throw, doubt)


def _under_one_bound(
    attempt: Callable[[_Progress], tuple[_Progress, Points]], start: _Progress, devices: Devices
) -> tuple[_Progress, Points]:
    """Fill this device's share. If any device raised the bound, all start again under it."""

    def again(state: tuple[Array, _Progress, Points]) -> tuple[Array, _Progress, Points]:
        last = state[1]
        first = _start(devices.max(last.log_bound), last.status, last.needed)
        end, samples = attempt(first._replace(raises=last.raises))
        differ = devices.max(end.log_bound) > -devices.max(-end.log_bound)
        return differ & (devices.worst(end.status) == Status.OK), end, samples

    empty = jax.tree.map(jnp.zeros_like, jax.eval_shape(attempt, start)[1])
    return lax.while_loop(lambda state: state[0], again, (jnp.array(True), start, empty))[1:]


def default_batch_size(num_samples: int, capacity: int) -> int:
    """Large enough to amortise a loop step, small enough that the last batch wastes little.

    Most counts share one size, and so one compiled step.
    """
    small, usual = (4096, SURVEYED) if on_cpu() else (2**16, 2**16)
    if num_samples <= small:
        return min(next_power_of_two(max(num_samples, 8)), capacity)
    return min(
        usual if num_samples <= 16 * usual else next_power_of_two(num_samples // 4), capacity
    )


@stage
def _begin(log_bound: Array | None, found: FoundBound | None, *, dtype: DTypeLike) -> _Progress:
    if found is None:
        return _start(jnp.asarray(log_bound, dtype), jnp.int32(Status.OK), jnp.int32(0))
    # With no proposal in the support yet, the first one that is will raise the bound.
    status = jnp.where(found.status == Status.ZERO_WEIGHTS, jnp.int32(Status.OK), found.status)
    needed = jnp.where(found.worth < _WITNESSES, _WITNESSES, jnp.int32(0))
    return _start(found.log_bound.astype(dtype), status, needed)


def _start(log_bound: Array, status: Array, needed: Array) -> _Progress:
    zero = jnp.int32(0)
    counts = zero, zero, zero, needed, zero, zero
    return _Progress(
        *counts, log_bound, log_bound, zero, status, status == Status.OK, jnp.float32(0)
    )


@stage
def _accept(
    key: RawKey, number: Array, trial: Trial, log_bound: Array, plan: _Plan, *, rules: _Rules
) -> tuple[Array, _Findings]:
    batch, *figures = decide(key, number, trial, log_bound, rules.point_size)
    in_budget = lax.iota(jnp.int32, rules.batch_size) < plan.allowed(number, rules.batch_size)
    return batch.accepted & in_budget, _Findings(*figures)


@light_stage
def _advance(
    plan: _Plan,
    state: _Progress,
    found: _Findings,
    placed: Placed,
    num_running: Array,
    *,
    rules: _Rules,
) -> _Progress:
    size, wanted, spent = rules.batch_size, plan.num_samples, state.batches == plan.last_batch
    (peak, unsure), (accepted, through, kept) = found, placed
    used = jnp.where(accepted == wanted, through, plan.allowed(state.batches, size))
    is_filling, witnessed = state.accepted < wanted, state.witnessed + kept
    failure = status_of(peak, state.log_bound)
    if rules.impatient:
        proposed = (state.batches + 1).astype(jnp.float32) * size
        spent |= _is_hopeless(proposed, witnessed.astype(jnp.float32), num_running, plan)
    status = first_failure(
        (failure != Status.OK, failure),
        # A bound that kept rising until the budget ran out is a symptom of the ratio.
        (spent & (accepted < wanted) & (state.raises >= 3), Status.UNBOUNDED_RATIO),
        (spent & (accepted < wanted), Status.BUDGET_EXHAUSTED),
    )
    state = state._replace(
        batches=state.batches + 1,
        accepted=accepted,
        witnessed=witnessed,
        used=state.used + is_filling,
        unused=jnp.where(is_filling, size - used, state.unused),
        peak=peak,
        unsure=state.unsure + unsure,
        status=status,
        running=(status == Status.OK) & ~spent & (witnessed < jnp.maximum(wanted, state.needed)),
    )
    return _restart_if_violated(state) if rules.raises_bound else state


def _is_hopeless(proposed: Array, hits: Array, num_running: Array, plan: _Plan) -> Array:
    patience = jnp.clip(_SHARED_PATIENCE // num_running, _MIN_PATIENCE, _PATIENCE)
    optimistic_rate = (2 * hits + 30) / proposed
    return (optimistic_rate < plan.needed_rate) | (proposed >= patience * (hits + 1))


def _restart_if_violated(state: _Progress) -> _Progress:
    """Replay the same stream under a higher bound, so that no trace of the old one remains."""
    margin = jnp.minimum(1 << state.raises, 64).astype(state.peak.dtype) / 128
    status = first_failure((state.raises >= _MAX_RAISES, Status.UNBOUNDED_RATIO))
    again = _start(state.peak + margin, status, jnp.int32(_WITNESSES))._replace(
        raises=state.raises + 1
    )
    violated = state.status == Status.BOUND_VIOLATED
    return _Progress(*(jnp.where(violated, a, b) for a, b in zip(again, state, strict=True)))
