"""The books of a run of batches: its budget, its bound, and when it stops."""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from jaxmc._core.compiling.stages import stage
from jaxmc._core.doubt import Doubt, flag
from jaxmc._core.sharding import Devices
from jaxmc._core.status import Status, first_failure
from jaxmc._core.uncertainty.sources import Sources
from jaxmc._kernels.prefix import shift_right
from jaxmc._kernels.turn import Placed
from jaxmc.rejection._batch import status_of
from jaxmc.rejection._bound import FoundBound
from jaxmc.rejection._result import RejectionResult, assemble

_MAX_BATCHES = 2**31 - 1
_MAX_RAISES = 16
# A found bound must have stood for this many draws' worth of proposals, however few are wanted.
_WITNESSES = 32
# The default budget gives up after this many proposals per accepted draw. Lanes of a vmap share
# the larger figure, so that many hopeless ones still end in seconds.
_PATIENCE, _SHARED_PATIENCE, _MIN_PATIENCE = 2**21, 2**28, 2**12


class Plan(NamedTuple):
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

    def is_in_budget(self, number: Array, size: int) -> Array:
        return lax.iota(jnp.int32, size) < self.allowed(number, size)


class Rules(NamedTuple):
    """What is static in a run."""

    batch_size: int
    point_size: int
    impatient: bool  # Whether to stop early at a hopeless rate.
    raises_bound: bool


class Findings(NamedTuple):
    """Of one batch; see `decide`."""

    peak: Array
    unsure: Array


class Progress(NamedTuple):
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
        self, batches: Array, size: int, kept: Array, wanted: int, found: Findings
    ) -> Self:
        return self._replace(
            batches=self.batches + batches,
            accepted=jnp.minimum(self.accepted + kept, wanted),
            witnessed=self.witnessed + kept,
            used=self.used + batches * (self.accepted < wanted),
            unsure=self.unsure + shift_right(jnp.cumsum(found.unsure)),
        )


@stage
def begin(log_bound: Array | None, found: FoundBound | None, *, dtype: DTypeLike) -> Progress:
    if found is None:
        return starting_state(jnp.asarray(log_bound, dtype), jnp.int32(Status.OK), jnp.int32(0))
    # With no proposal in the support yet, the first one that is will raise the bound.
    status = jnp.where(found.status == Status.ZERO_WEIGHTS, jnp.int32(Status.OK), found.status)
    needed = jnp.where(found.worth < _WITNESSES, _WITNESSES, jnp.int32(0))
    return starting_state(found.log_bound.astype(dtype), status, needed)


def starting_state(log_bound: Array, status: Array, needed: Array) -> Progress:
    zero = jnp.int32(0)
    counts = zero, zero, zero, needed, zero, zero
    return Progress(
        *counts, log_bound, log_bound, zero, status, status == Status.OK, jnp.float32(0)
    )


@stage(optimize=False)
def advance(
    plan: Plan,
    state: Progress,
    found: Findings,
    placed: Placed,
    num_running: Array,
    *,
    rules: Rules,
) -> Progress:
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


def _is_hopeless(proposed: Array, hits: Array, num_running: Array, plan: Plan) -> Array:
    patience = jnp.clip(_SHARED_PATIENCE // num_running, _MIN_PATIENCE, _PATIENCE)
    optimistic_rate = (2 * hits + 30) / proposed
    return (optimistic_rate < plan.needed_rate) | (proposed >= patience * (hits + 1))


def _restart_if_violated(state: Progress) -> Progress:
    """Replay the same stream under a higher bound, so that no trace of the old one remains."""
    margin = jnp.minimum(1 << state.raises, 64).astype(state.peak.dtype) / 128
    status = first_failure((state.raises >= _MAX_RAISES, Status.UNBOUNDED_RATIO))
    again = starting_state(state.peak + margin, status, jnp.int32(_WITNESSES))._replace(
        raises=state.raises + 1
    )
    violated = state.status == Status.BOUND_VIOLATED
    return Progress(*(jnp.where(violated, a, b) for a, b in zip(again, state, strict=True)))


@stage
def conclude(
    end: Progress,
    harmless: ArrayLike,
    sources: Sources,
    doubt: Array,
    *,
    rules: Rules,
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
    doubt |= flag(is_unconfirmed, Doubt.COLLAPSED) | flag(unsure > harmless, Doubt.EDGE_PILE)
    return assemble(None, *counts, bound, devices.worst(end.status), peak, sources, throw, doubt)
