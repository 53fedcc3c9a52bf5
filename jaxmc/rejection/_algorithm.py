"""Rejection sampling (von Neumann, 1951) as a state machine.

Given a target f, a proposal g and a bound M on f / g, repeat until there are enough draws:

    draw x from g, and u uniformly from (0, 1)
    keep x if u < f(x) / (M g(x))

`propose` and `update` do that for a batch at a time. The rest of the file counts the proposals,
and stops the run when the budget is spent or a point shows that M is too low.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from jaxmc._core.doubt import Doubt, flag
from jaxmc._core.record import Record, static
from jaxmc._core.sharding import Devices
from jaxmc._core.status import Status, first_failure
from jaxmc._core.tracing.program import Program
from jaxmc._core.types import Points, RawKey, Shapes
from jaxmc._kernels.bits import subkey
from jaxmc._kernels.compaction import Kept, Output, mask_and_max
from jaxmc._kernels.fusable import log_positive
from jaxmc._kernels.variates import uniforms
from jaxmc.rejection._ratios import Ratios

# A bound that was found by search may be too low. If it had to be raised, or the search saw little
# of the target, the run goes on until this many proposals have been accepted under it.
CONFIRMING_DRAWS = 32
_MAX_RAISES = 16
_MAX_BATCHES = 2**31 - 1
# The default budget gives up after this many proposals for each accepted one. The runs of a `vmap`
# divide the second number between them, so that many hopeless runs still end in seconds.
_PATIENCE, _SHARED_PATIENCE, _MIN_PATIENCE = 2**21, 2**28, 2**12


class Counts(NamedTuple):
    batches: Array
    accepted: Array  # This includes acceptances after the output was full.
    doubtful: Array  # The expected number of them that are wrong, for lying on a boundary atom.
    rejected: Array = None  # type: ignore[assignment]  # Only `_squeeze.py` counts these.


class RejectionState(NamedTuple):
    key: RawKey
    counts: Counts
    log_bound: Array
    num_revisions: Array  # How often the bound has been raised.
    min_accepted: Array  # The acceptances that are needed to confirm the bound.
    batches_used: Array  # The batches up to the last draw, or to the end of the budget.
    num_unused: Array  # The proposals of the last of those batches that came after that point.
    max_log_ratio: Array  # The highest in the latest batch.
    status: Array
    is_done: Array


class Totals(NamedTuple):
    """What a finished run reports, apart from its draws."""

    num_accepted: Array
    num_proposed: Array
    log_bound: Array
    max_log_ratio: Array
    status: Array
    doubt: Array
    num_evals: Array | None = None  # Of the target, if it was not evaluated at every proposal.


class Budget(NamedTuple):
    """The proposals that one device may make. These are data, so any budget uses the same code."""

    last_batch: ArrayLike
    last_size: ArrayLike  # The proposals of that batch that are within the budget.
    needed_rate: ArrayLike  # The acceptance rate that would just fill the output.

    @classmethod
    def of(cls, max_proposals: int, batch_size: int, num_samples: int) -> Self:
        total = min(max_proposals, batch_size * _MAX_BATCHES)
        last_batch, remainder = divmod(total - 1, batch_size)
        return cls(
            last_batch=np.int32(last_batch),
            last_size=np.int32(remainder + 1),
            needed_rate=np.float32(num_samples / total),
        )


class Rejection(Record):
    """The method, for `Driver.fill`. Its `evaluate` gives the `Ratios` of a batch."""

    draw: Program  # From a key to a batch of proposals.
    output: Output
    budget: Budget
    batch_size: int = static()
    may_raise_bound: bool = static()  # If not, a ratio above the bound is a failure.
    may_give_up: bool = static()  # Whether to stop early at a hopeless acceptance rate.
    count_type: DTypeLike = static()  # A type that can hold the number of proposals.
    devices: Devices = static()
    num_running: ArrayLike = np.int32(1)

    def init(
        self, key: RawKey, log_bound: Array, min_accepted: Array, status: Array
    ) -> RejectionState:
        zero = jnp.int32(0)
        return RejectionState(
            key=key,
            counts=Counts(batches=zero, accepted=zero, doubtful=jnp.float32(0)),
            log_bound=log_bound,
            num_revisions=zero,
            min_accepted=min_accepted,
            batches_used=zero,
            num_unused=zero,
            max_log_ratio=log_bound,
            status=status,
            is_done=status != Status.OK,
        )

    def propose(self, state: RejectionState) -> Points:
        return self.draw(proposal_key(state.key, state.counts.batches))

    def update(
        self, state: RejectionState, points: Points, ratios: Ratios
    ) -> tuple[RejectionState, Kept]:
        """Draw a uniform for each proposal, test the proposals, and keep those that pass."""
        log_ratio, log_bound = ratios.log_ratio, state.log_bound
        u = uniforms(uniform_key(state.key, state.counts.batches), self.batch_size, log_ratio.dtype)
        accepted = log_positive(u) < log_ratio - log_bound  # u < f(x) / (M g(x))
        accepted, max_log_ratio = mask_and_max(accepted, log_ratio - ratios.rounding_error)
        kept = self.output.keep(points, accepted & self.is_in_budget(state), state.counts.accepted)
        return self.count(state, kept, max_log_ratio, ratios.num_doubtful(log_bound)), kept

    def done(self, state: RejectionState) -> Array:
        return state.is_done

    def finalize(self, state: RejectionState) -> tuple[Totals, Array]:
        """Return the totals of all the devices, and the number of rows that this one filled."""
        devices, size, counts = self.devices, self.batch_size, state.counts
        accepted = jnp.minimum(counts.accepted, self.output.num_rows)
        proposed = (state.batches_used - 1).astype(self.count_type) * size + (
            size - state.num_unused
        )
        total_accepted, total_proposed = devices.sum((accepted, jnp.maximum(proposed, 0)))

        is_unconfirmed = self.may_raise_bound and (
            devices.sum(counts.accepted) < devices.max(state.min_accepted)
        )
        rate = accepted.astype(jnp.float32) / jnp.maximum(proposed, 1).astype(jnp.float32)
        doubtful = devices.max(counts.doubtful / (rate * counts.batches.astype(rate.dtype) * size))
        # A fraction of the draws that is small beside their sampling error does no harm.
        num_samples = jnp.asarray(self.output.num_rows, rate.dtype) * devices.count
        harmless = 0.5 / jnp.sqrt(jnp.maximum(num_samples, 100))
        totals = Totals(
            num_accepted=total_accepted,
            num_proposed=total_proposed,
            log_bound=devices.max(state.log_bound),
            max_log_ratio=devices.max(state.max_log_ratio),
            status=devices.worst(state.status),
            doubt=flag(is_unconfirmed, Doubt.COLLAPSED)
            | flag(doubtful > harmless, Doubt.EDGE_PILE),
        )
        return totals, accepted

    def count(
        self, state: RejectionState, kept: Kept, max_log_ratio: Array, doubtful: ArrayLike = 0.0
    ) -> RejectionState:
        """Record a batch, and decide whether to go on, to stop or to start again."""
        before, wanted = state.counts, self.output.num_rows
        counts = before._replace(
            batches=before.batches + 1,
            accepted=before.accepted + kept.num_accepted,
            doubtful=before.doubtful + doubtful,
        )
        was_short, is_short = before.accepted < wanted, counts.accepted < wanted
        num_used = jnp.where(is_short, self._size_within_budget(state), kept.num_used)
        is_spent = before.batches == self.budget.last_batch
        if self.may_give_up:
            is_spent |= self._is_hopeless(counts)
        failure = bound_status(max_log_ratio, state.log_bound)
        status = first_failure(
            (failure != Status.OK, failure),
            # A bound that kept rising until the budget ran out is a symptom of the ratio.
            (is_spent & is_short & (state.num_revisions >= 3), Status.UNBOUNDED_RATIO),
            (is_spent & is_short, Status.BUDGET_EXHAUSTED),
        )
        has_enough = counts.accepted >= jnp.maximum(wanted, state.min_accepted)
        state = state._replace(
            counts=counts,
            batches_used=jnp.where(was_short, counts.batches, state.batches_used),
            num_unused=jnp.where(was_short, self.batch_size - num_used, state.num_unused),
            max_log_ratio=max_log_ratio,
            status=status,
            is_done=(status != Status.OK) | is_spent | has_enough,
        )
        return self._raise_bound_if_violated(state) if self.may_raise_bound else state

    def reconcile(self, state: RejectionState) -> RejectionState:
        """If some devices have raised the bound further than others, restart all at the highest."""
        highest, lowest = self.devices.max(state.log_bound), -self.devices.max(-state.log_bound)
        again = self.init(state.key, highest, state.min_accepted, state.status)
        must_restart = (highest > lowest) & (self.devices.worst(state.status) == Status.OK)
        return optax.tree.where(
            must_restart, again._replace(num_revisions=state.num_revisions), state
        )

    def is_in_budget(self, state: RejectionState) -> Array:
        return lax.iota(jnp.int32, self.batch_size) < self._size_within_budget(state)

    def fraction_done(self, state: RejectionState) -> Array:
        return jnp.minimum(state.counts.accepted / self.output.num_rows, 1)

    @property
    def batch_type(self) -> Shapes:
        return self.draw.output

    def _size_within_budget(self, state: RejectionState) -> Array:
        is_last = state.counts.batches == self.budget.last_batch
        return jnp.where(is_last, self.budget.last_size, self.batch_size)

    def _is_hopeless(self, counts: Counts) -> Array:
        proposed = counts.batches.astype(jnp.float32) * self.batch_size
        accepted = counts.accepted.astype(jnp.float32)
        # The true rate is below this with a probability of more than 1 - 1e-10.
        optimistic_rate = (2 * accepted + 30) / proposed
        patience = jnp.floor_divide(_SHARED_PATIENCE, self.num_running).clip(
            _MIN_PATIENCE, _PATIENCE
        )
        return (optimistic_rate < self.budget.needed_rate) | (proposed >= patience * (accepted + 1))

    def _raise_bound_if_violated(self, state: RejectionState) -> RejectionState:
        """Replay the same proposals under a higher bound, so that the old one leaves no trace."""
        margin = jnp.minimum(1 << state.num_revisions, 64).astype(state.log_bound.dtype) / 128
        again = self.init(
            state.key,
            log_bound=state.max_log_ratio + margin,
            min_accepted=jnp.int32(CONFIRMING_DRAWS),
            status=first_failure((state.num_revisions >= _MAX_RAISES, Status.UNBOUNDED_RATIO)),
        )
        again = again._replace(num_revisions=state.num_revisions + 1)
        return optax.tree.where(state.status == Status.BOUND_VIOLATED, again, state)


def proposal_key(key: RawKey, batch: Array) -> RawKey:
    return subkey(key, 2 * batch.astype(jnp.uint32))


def uniform_key(key: RawKey, batch: Array) -> RawKey:
    return subkey(key, 2 * batch.astype(jnp.uint32) + 1)


def bound_status(max_log_ratio: Array, log_bound: Array) -> Array:
    return first_failure(
        (jnp.isnan(max_log_ratio) | jnp.isnan(log_bound), Status.NAN_DENSITY),
        (max_log_ratio == jnp.inf, Status.UNBOUNDED_RATIO),
        (max_log_ratio > log_bound, Status.BOUND_VIOLATED),
    )
