"""The cross-entropy method as a state machine: refit the proposal to its own weighted draws.

The proposal is a mixture of Gaussians, with a pair for each *region*, or cluster of points in the
event (`_regions.py`). A chain that the mixture neglects starts a new region (`_gaps.py`). If the
mixture stays inefficient, it is joined by a *step tilt*: independent coordinates, whose normal
densities are each reweighted by a step function (`_step_tilt.py`).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmc._core.record import Record, static
from jaxmc._core.types import RawKey
from jaxmc.rare._gaps import ChainPoints, with_gaps_filled
from jaxmc.rare._proposal import Proposal, Tilting, WeightedDraws, refit_tilt
from jaxmc.rare._regions import Regions, mixture_of, refit_regions
from jaxmc.rare._subset_simulation import Chains

_EFFICIENT = 0.1  # The effective fraction of draws from which a proposal is good enough.
_ROUNDS_BEFORE_TILT = 3  # If the Gaussians are not good enough by then, a step tilt joins them.
_ROUNDS_FOR_NEW = 4  # The rounds that a new region needs to take its shape.


class FittingState(NamedTuple):
    key: RawKey
    regions: Regions
    tilting: Tilting
    num_rounds: Array
    rounds_wanted: Array


class CrossEntropy(Record):
    """The method, for `Driver.run`. Its `evaluate` gives the margins of the draws."""

    seeds: Chains  # Chains inside the event, from which a step tilt starts.
    visited: ChainPoints  # The proposal must not neglect any of these.
    max_rounds: Array
    min_rounds: int = static()
    batch_size: int = static()

    def init(self, key: RawKey, regions: Regions) -> FittingState:
        return FittingState(
            key=key,
            regions=regions,
            tilting=Tilting.unused(regions.means.shape[1], regions.means.dtype),
            num_rounds=jnp.int32(0),
            rounds_wanted=jnp.int32(self.min_rounds),
        )

    def propose(self, state: FittingState) -> tuple[WeightedDraws, Array]:
        """Draw a batch from the present proposal, and weigh the chains' points by it."""
        proposal = Proposal(mixture_of(state.regions), state.tilting)
        draws = proposal.draw(state.key, state.num_rounds, self.batch_size)
        return draws, proposal.log_weights(self.visited.z)

    def update(
        self, state: FittingState, proposed: tuple[WeightedDraws, Array], margins: Array
    ) -> tuple[FittingState, None]:
        draws, log_weights_of_chains = proposed
        regions, efficiency = refit_regions(state.regions, draws, margins)
        regions, has_grown = with_gaps_filled(regions, self.visited, log_weights_of_chains)
        is_poor, num_rounds = efficiency < _EFFICIENT, state.num_rounds + 1
        needs_tilt = is_poor & (state.num_rounds >= _ROUNDS_BEFORE_TILT)
        more = jnp.where(has_grown, _ROUNDS_FOR_NEW, is_poor).astype(jnp.int32)
        return state._replace(
            regions=regions,
            tilting=refit_tilt(state.tilting, needs_tilt, self.seeds, draws, margins),
            num_rounds=num_rounds,
            rounds_wanted=jnp.maximum(state.rounds_wanted, num_rounds + more),
        ), None

    def done(self, state: FittingState) -> Array:
        return state.num_rounds >= jnp.minimum(state.rounds_wanted, self.max_rounds)

    def finalize(self, state: FittingState) -> tuple[Proposal, Array]:
        return Proposal(mixture_of(state.regions), state.tilting), state.num_rounds
