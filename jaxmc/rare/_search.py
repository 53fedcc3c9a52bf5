"""Spend the first part of the budget on finding the event and fitting a proposal to it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc._core.compiling.stages import stage, staged_cond, staged_while
from jaxmc._core.types import Points, RawKey
from jaxmc._kernels.bits import subkey
from jaxmc.rare._combined import Proposal, Tilting, retilted
from jaxmc.rare._gaps import Probes, probes_of, with_gaps_filled
from jaxmc.rare._levels import Population, explore, first_points
from jaxmc.rare._problem import Budget, Problem, evaluate, heights
from jaxmc.rare._regions import Regions, mixture_of, pooled, refined, regions_of

_COMMON = 0.05  # From this share of the first batch, a search may cost more than it gains.
_EFFICIENT = 0.1  # The share of effective draws from which a proposal is good enough.
_ROUNDS_BEFORE_TILT = 3  # If the Gaussians are not good enough by then, a step tilt joins them.
_ROUNDS_FOR_NEW = 4  # In which a new region takes its shape.


class Found(NamedTuple):
    proposal: Proposal
    descent: Population
    witnesses: Population  # The descent if it reached the event, and otherwise the scouts.
    probes: Probes
    first_batch: tuple[Points, Array]
    is_plain: Array  # There was no search, so the first batch counts towards the estimate.
    spent: Array  # Batches that do not.
    for_estimate: Array  # Batches that do; none if the event was not reached.


class _Learning(NamedTuple):
    regions: Regions
    tilting: Tilting
    rounds: Array
    wanted: Array


def search(key: RawKey, problem: Problem, budget: Budget) -> Found:
    def start(is_scouting: Array) -> tuple[Array, tuple[Points, Array, Array]]:
        z = first_points(key, is_scouting, count=budget.size, dim=budget.dim, dtype=problem.dtype)
        return z, evaluate(problem, z)

    no, yes = jnp.array(False), jnp.array(True)
    z, first_batch = start(no)
    is_plain, for_levels, for_scouts = _allow(first_batch[1], budget=budget)
    descent = explore(subkey(key, 2), problem, (z, first_batch[2]), no, for_levels, budget)
    z, (_, _, modes) = staged_cond(is_plain, lambda: (z, first_batch), lambda: start(yes))
    scouts = explore(subkey(key, 3), problem, (z, modes), yes, for_scouts, budget)
    witnesses, spent, allowed = _review(descent, scouts, is_plain, budget=budget)
    probes = probes_of(descent, scouts)

    def is_learning(state: _Learning) -> Array:
        return state.rounds < jnp.minimum(state.wanted, allowed)

    def learn(state: _Learning) -> _Learning:
        proposal = Proposal(mixture_of(state.regions), state.tilting)
        z, log_weights, log_parts = proposal.draw(subkey(key, 4), state.rounds, budget.size)
        margins = evaluate(problem, z)[1]
        regions, efficiency = refined(state.regions, z, margins, log_weights, log_parts)
        regions, has_grown = with_gaps_filled(regions, probes, proposal.weigh(probes.z)[0])
        is_poor = (efficiency < _EFFICIENT) & (state.rounds >= _ROUNDS_BEFORE_TILT)
        tilting = staged_cond(
            is_poor | state.tilting.is_used,
            lambda: retilted(state.tilting, witnesses, z, margins, log_weights),
            lambda: state.tilting,
        )
        rounds = _count(state.rounds, state.wanted, efficiency, has_grown)
        return _Learning(regions, tilting, *rounds)

    regions = pooled(regions_of(descent), regions_of(scouts))
    start_rounds = jnp.int32(0), jnp.int32(budget.for_learning)
    tilting = Tilting.unused(budget.dim, problem.dtype)
    end = staged_while(is_learning, learn, _Learning(regions, tilting, *start_rounds))
    batches = _settle(spent + end.rounds, witnesses, is_plain, budget=budget)
    proposal = Proposal(mixture_of(end.regions), end.tilting)
    return Found(proposal, descent, witnesses, probes, first_batch[:2], is_plain, *batches)


@stage(optimize=False)
def _allow(margins: Array, *, budget: Budget) -> tuple[Array, Array, Array]:
    """Whether to sample plainly, and the most sweeps for the descent and for the scouts."""
    is_plain = jnp.mean(heights(margins) == 0, dtype=jnp.float32) >= _COMMON
    is_plain |= jnp.any(jnp.isnan(margins))
    sweeps = (jnp.int32(n - 1) for n in (budget.for_levels, budget.for_scouts))
    for_levels, for_scouts = (jnp.where(is_plain, 0, n) for n in sweeps)
    return is_plain, for_levels, for_scouts


@stage(optimize=False)
def _review(
    descent: Population, scouts: Population, is_plain: Array, *, budget: Budget
) -> tuple[Population, Array, Array]:
    """The witnesses, the batches spent, and the most rounds of learning."""
    has_arrived = jnp.any(descent.is_inside)
    witnesses = jax.tree.map(lambda a, b: jnp.where(has_arrived, a, b), descent, scouts)
    spent = descent.sweeps + scouts.sweeps + 3  # With both first batches, and the rounding check.
    allowed = jnp.minimum(budget.batches - budget.for_estimate - spent, budget.batches * 2 // 5)
    allowed = jnp.where(jnp.any(witnesses.is_inside) & ~is_plain, allowed, 0)
    return witnesses, spent, allowed


@stage(optimize=False)
def _count(
    rounds: Array, wanted: Array, efficiency: Array, has_grown: Array
) -> tuple[Array, Array]:
    more = jnp.where(has_grown, _ROUNDS_FOR_NEW, efficiency < _EFFICIENT).astype(jnp.int32)
    return rounds + 1, jnp.maximum(wanted, rounds + 1 + more)


@stage(optimize=False)
def _settle(
    spent: Array, witnesses: Population, is_plain: Array, *, budget: Budget
) -> tuple[Array, Array]:
    spent = jnp.where(is_plain, 0, spent)
    return spent, jnp.where(jnp.any(witnesses.is_inside), budget.batches - spent, 0)
