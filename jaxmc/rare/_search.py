"""Spend the first part of the budget on finding the event and fitting a proposal to it."""

from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from jaxmc._core.compiling.stages import stage, staged_cond
from jaxmc._core.types import RawKey
from jaxmc._driver.driver import Driver
from jaxmc._kernels.bits import subkey
from jaxmc.rare._cross_entropy import CrossEntropy
from jaxmc.rare._gaps import ChainPoints, chain_points
from jaxmc.rare._problem import Budget, Evaluated, Problem, distances, evaluate, standard_normals
from jaxmc.rare._proposal import Proposal
from jaxmc.rare._regions import pooled, regions_of
from jaxmc.rare._subset_simulation import Chains, SubsetSimulation, run_chains

_COMMON = 0.05  # If this fraction of the first batch is in the event, a search is not worth making.
_OTHER_BATCHES = 3  # The first batch of each kind of chains, and the check of rounding.
_run_chains = stage(run_chains)


class Found(NamedTuple):
    proposal: Proposal
    nested: Chains
    seeds: Chains  # The nested chains if they reached the event, and otherwise the overdispersed.
    visited: ChainPoints
    first_batch: Evaluated
    skipped_search: Array  # There was no search, so the first batch counts towards the estimate.
    spent: Array  # The batches that do not count towards it.
    for_estimate: Array  # The batches that do. There are none if the event was not reached.


def search(key: RawKey, problem: Problem, budget: Budget) -> Found:
    """Find the event by subset simulation, and then fit a proposal by the cross-entropy method."""
    no, yes = jnp.array(False), jnp.array(True)

    def start(is_overdispersed: Array) -> tuple[Array, Evaluated]:
        z = standard_normals(key, is_overdispersed, shape=budget.shape, dtype=problem.dtype)
        return z, evaluate(problem, z)

    z, first_batch = start(no)
    is_common = jnp.mean(distances(first_batch.margins) == 0, dtype=jnp.float32) >= _COMMON
    skipped_search = is_common | jnp.any(jnp.isnan(first_batch.margins))

    def simulate(
        key: RawKey, z: Array, batch: Evaluated, is_overdispersed: Array, num_batches: int
    ) -> Chains:
        method = SubsetSimulation(
            is_overdispersed=is_overdispersed,
            max_sweeps=jnp.where(skipped_search, 0, jnp.int32(num_batches - 1)),
            sweeps_inside=budget.for_settling,
        )
        return Driver().run(
            method, lambda sweep: _run_chains(problem, sweep), key, z, batch.mode_margins
        )

    # The first two children of the key went to the first batches.
    nested = simulate(subkey(key, 2), z, first_batch, no, budget.for_levels)
    wide = staged_cond(skipped_search, lambda: (z, first_batch), lambda: start(yes))
    overdispersed = simulate(subkey(key, 3), *wide, yes, budget.for_overdispersed)
    seeds = optax.tree.where(jnp.any(nested.is_inside), nested, overdispersed)
    has_arrived = jnp.any(seeds.is_inside)
    spent = nested.num_sweeps + overdispersed.num_sweeps + _OTHER_BATCHES
    spare = jnp.minimum(budget.batches - budget.for_estimate - spent, budget.batches * 2 // 5)

    fitting = CrossEntropy(
        seeds=seeds,
        visited=chain_points(nested, overdispersed),
        max_rounds=jnp.where(has_arrived & ~skipped_search, spare, 0),
        min_rounds=budget.for_fitting,
        batch_size=budget.size,
    )
    proposal, num_rounds = Driver().run(
        fitting,
        lambda proposed: evaluate(problem, proposed[0].z).margins,
        subkey(key, 4),
        pooled(regions_of(nested), regions_of(overdispersed)),
        heavy_update=True,
    )
    spent = jnp.where(skipped_search, 0, spent + num_rounds)
    return Found(
        proposal=proposal,
        nested=nested,
        seeds=seeds,
        visited=fitting.visited,
        first_batch=first_batch,
        skipped_search=skipped_search,
        spent=spent,
        for_estimate=jnp.where(has_arrived, budget.batches - spent, 0),
    )
