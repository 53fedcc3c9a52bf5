"""Rejection from a box envelope with a squeeze (Marsaglia, 1977), as a state machine.

A proposal is a uniform point under the envelope. It falls in the base of a box, and is certainly
accepted, or else in a cap, and is tested against the target; see `envelope/_squeeze.py`.

Most fall in a base, so the output starts full of draws from the bases, and the loop makes only the
other proposals. Before each of them comes a geometric number of base proposals, so the loop skips
that many rows, and overwrites the next if the proposal is accepted. The output then has just the
distribution that it would have if all the proposals were tested in turn.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmc._core.record import Record
from jaxmc._core.tracing.program import tree_size
from jaxmc._core.types import Points, RawKey, Shapes
from jaxmc._kernels.bits import subkey
from jaxmc._kernels.compaction import Kept
from jaxmc._kernels.prefix import prefix_sum
from jaxmc._kernels.reductions import checked_peak
from jaxmc._kernels.rows import take
from jaxmc._kernels.variates import exponentials, uniforms
from jaxmc._proposals.ratio import rounding
from jaxmc.envelope._box_envelope import BoxEnvelopeImpl
from jaxmc.envelope._squeeze import CHECKED_SHARE, base_fraction
from jaxmc.rejection._algorithm import Rejection, RejectionState, Totals, uniform_key

# A gap is an exponential, which is under 64, times at most 1 / CHECKED_SHARE. The gaps of a batch
# of this size therefore sum within an int32.
MAX_BATCH = int(2**31 / 64 * CHECKED_SHARE)


class CapPoints(NamedTuple):
    """Proposals that fell in a cap."""

    points: Points
    log_density: Array  # The envelope's, which is normalised.
    log_floor: Array  # The log of the lower bound over the upper bound.
    gap: Array  # The number of base proposals that came just before this one.


class Caps(Record):
    """The source of the proposals that must be tested."""

    envelope: BoxEnvelopeImpl

    def draw_batch(self, key: RawKey, count: int) -> CapPoints:
        envelope, squeeze = self.envelope, self.envelope.squeeze
        boxes, points = envelope.draw_by_table(subkey(key, 0), count, squeeze.caps)
        rate = jnp.log1p(squeeze.odds_of_cap)  # Minus the log of the probability of a base.
        gaps = exponentials(subkey(key, 1), count, rate.dtype) / rate
        return CapPoints(
            points=points,
            log_density=take(envelope.log_densities, boxes),
            log_floor=take(squeeze.log_floors, boxes),
            gap=jnp.where(gaps >= 1, gaps, 0).astype(jnp.int32),  # NaN, after a failure, gives 0.
        )


class SqueezedRejection(Rejection):
    """The method. Its `evaluate` gives the log target, and its budget counts those evaluations."""

    def init(self, *start: Array) -> RejectionState:
        state = super().init(*start)
        return state._replace(counts=state.counts._replace(rejected=jnp.zeros((), self.count_type)))

    def update(  # type: ignore[override]
        self, state: RejectionState, caps: CapPoints, log_target: Array
    ) -> tuple[RejectionState, Kept]:
        """Test each proposal, and place it after the base proposals that came before it."""
        log_ratio = log_target - caps.log_density - state.log_bound
        u = uniforms(uniform_key(state.key, state.counts.batches), self.batch_size, log_ratio.dtype)
        base, is_in_budget = base_fraction(caps.log_floor), self.is_in_budget(state)
        height = base + u * (1 - base)  # Uniform within the cap, as a fraction of the envelope.
        accepted = is_in_budget & (height < jnp.exp(log_ratio))

        # `ends` counts the rows that this batch has skipped or filled, up to each proposal.
        ends = prefix_sum(jnp.where(is_in_budget, caps.gap, 0) + accepted)
        filled = jnp.minimum(state.counts.accepted, self.output.num_rows)
        room = self.output.num_rows - filled
        is_needed = is_in_budget & (ends - accepted < room)
        kept = Kept(
            rows=caps.points,
            slots=jnp.where(accepted & is_needed, filled + ends - 1, self.output.num_rows),
            num_accepted=jnp.minimum(ends[-1], room),
            num_used=jnp.sum(is_needed, dtype=jnp.int32),
        )
        rejected = state.counts.rejected + jnp.sum(is_needed & ~accepted, dtype=self.count_type)
        state = state._replace(counts=state.counts._replace(rejected=rejected))

        # `count` fails if a ratio exceeds the bound, so report a breach of either bound as that.
        # A target of -inf must give a finite shortfall, or it would be taken for a pole.
        shortfall = jnp.minimum(caps.log_floor - log_ratio, jnp.finfo(log_ratio.dtype).max / 2)
        error = rounding(log_target, caps.log_density, tree_size(caps.points) // self.batch_size)
        stray = jnp.where(log_ratio < caps.log_floor, shortfall, log_ratio) - error
        return self.count(state, kept, state.log_bound + checked_peak(stray)), kept

    @property
    def batch_type(self) -> Shapes:
        return self.draw.output.points

    def finalize(self, state: RejectionState) -> tuple[Totals, Array]:
        totals, num_filled = super().finalize(state)
        counts = state.counts.rejected, state.counts.batches.astype(self.count_type)
        rejected, batches = self.devices.sum(counts)
        accepted = totals.num_accepted.astype(self.count_type)
        # Only a run that spent its whole budget can pass what the type holds.
        is_float = jnp.issubdtype(self.count_type, jnp.floating)
        most = jnp.inf if is_float else jnp.iinfo(self.count_type).max
        return totals._replace(
            num_proposed=accepted + jnp.minimum(rejected, most - accepted),
            num_evals=jnp.minimum(batches, most if is_float else most // self.batch_size)
            * self.batch_size,
        ), num_filled
