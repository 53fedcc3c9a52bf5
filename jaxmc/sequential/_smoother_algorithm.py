"""Backward sampling by Metropolis steps (Bunch and Godsill, 2013; Dau and Chopin, 2023).

A path is drawn from the last time to the first. Given its state y at time t + 1, its state at time
t should be particle j with a probability proportional to weight(j) * transition(y | particle j).
Computing that for every pair would take particles x paths work. But the parent of y is already one
draw of that kind, so each path starts at the parent and takes a few independent Metropolis steps.
They propose particles by weight, so only the transition's density enters the acceptance ratio.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._core.record import Record, static
from jaxmc._core.types import Points, RawKey
from jaxmc._kernels.bits import subkey
from jaxmc._kernels.compaction import ancestors
from jaxmc._kernels.offspring import running_offspring
from jaxmc._kernels.rows import map_once, take
from jaxmc._kernels.variates import indices_and_log_uniforms
from jaxmc._numerics.weights import scale_weights

_UNROLLED_MOVES = 8


class SmootherState(NamedTuple):
    key: RawKey
    t: Array  # The earliest time that the paths have reached.
    indices: Array  # Each path's particle at that time.


class Candidates(NamedTuple):
    """The particles that each path may take at time t - 1. The first row holds the parents."""

    t: Array
    later: Points  # Each path's state at time t.
    earlier: Points  # The candidates' states, with the leading shape (moves + 1, paths).
    indices: Array  # The candidates' positions among the particles.
    log_uniforms: Array  # (moves, paths), for the acceptance tests.


class Step(NamedTuple):
    """The paths at one time."""

    states: Points
    ess: Array  # The effective number of different particles among them.


class MoveCounts(NamedTuple):
    accepted: Array  # Metropolis steps that were accepted.
    impossible: Array  # Paths to whose own parent the transition gave a density of zero.
    is_invalid: Array  # Whether a density was NaN or +inf.


class _Chain(NamedTuple):
    """One path's Metropolis chain over its candidates."""

    row: Array
    log_density: Array
    num_accepted: Array


class BackwardSampler(Record):
    """The method, for `Driver.scan`. Its `evaluate` gives each candidate's transition density."""

    # The filter's history, with the steps along the first axis.
    states: Points
    log_weights: Array
    parents: Array
    num_paths: int = static()
    num_moves: int = static()

    @property
    def num_steps(self) -> int:
        return len(self.log_weights) - 1

    def init(self, key: RawKey) -> SmootherState:
        last = jnp.int32(self.num_steps)
        (indices,), _ = self._draw_by_weight(subkey(key, 0), last, num_rows=1)
        return SmootherState(key=subkey(key, 1), t=last, indices=indices)

    def propose(self, state: SmootherState) -> Candidates:
        t = state.t
        parents = take(take(self.parents, t), state.indices)
        others, log_uniforms = self._draw_by_weight(subkey(state.key, t), t - 1, self.num_moves)
        indices = jnp.concatenate([parents[None], others])
        return Candidates(
            t=t,
            later=take(take(self.states, t), state.indices),
            earlier=take(take(self.states, t - 1), indices),
            indices=indices,
            log_uniforms=log_uniforms,
        )

    def update(
        self, state: SmootherState, candidates: Candidates, log_densities: Array
    ) -> tuple[SmootherState, tuple[Step, MoveCounts]]:
        """Take the Metropolis steps. The output holds the paths at the time that they leave."""
        rows, accepted = map_once(_metropolis, log_densities.T, candidates.log_uniforms.T)
        chosen = take(
            candidates.indices.ravel(), rows * self.num_paths + lax.iota(jnp.int32, len(rows))
        )
        counts = MoveCounts(
            accepted=jnp.sum(accepted, dtype=jnp.int32),
            impossible=jnp.sum(log_densities[0] == -jnp.inf, dtype=jnp.int32),
            is_invalid=~(jnp.sum(log_densities) < jnp.inf),
        )
        step = Step(states=candidates.later, ess=self._effective_particles(state.indices))
        return state._replace(t=state.t - 1, indices=chosen), (step, counts)

    def finalize(
        self, state: SmootherState, outputs: tuple[Step, MoveCounts]
    ) -> tuple[Step, MoveCounts]:
        """Add time 0, and put the steps in the order of time."""
        later, counts = jax.tree.map(lambda x: x[::-1], outputs)
        states = take(take(self.states, state.t), state.indices)
        first = Step(states=states, ess=self._effective_particles(state.indices))
        return jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), first, later), counts

    def _draw_by_weight(self, key: RawKey, t: Array, num_rows: int) -> tuple[Array, Array]:
        """Draw rows of particles of time t in proportion to their weights, each with a log uniform.

        Systematic resampling makes a pool of equal weights. Picking from that needs no search.
        Like the particles themselves, the pool adds a bias of order 1 / particles.
        """
        weights = scale_weights(take(self.log_weights, t)).weights
        size, shape = len(weights), (num_rows, self.num_paths)
        pool = ancestors(running_offspring(subkey(key, 0), weights, size, "systematic"), size)
        picks, log_uniforms = indices_and_log_uniforms(subkey(key, 1), shape, size)
        return take(pool, picks), log_uniforms

    def _effective_particles(self, indices: Array) -> Array:
        """Return the effective sample size of the particles, weighted by the paths through each."""
        zeros = jnp.zeros(self.log_weights.shape[1], jnp.int32)
        paths = zeros.at[indices].add(1, mode="promise_in_bounds", wrap_negative_indices=False)
        return 1 / jnp.sum((paths / self.num_paths) ** 2)


def _metropolis(log_densities: Array, log_uniforms: Array) -> tuple[Array, Array]:
    """Offer one path its candidates in turn. Return its last row, and how many it accepted."""

    def move(chain: _Chain, offer: tuple[Array, Array, Array]) -> tuple[_Chain, None]:
        row, log_density, log_uniform = offer
        accept = log_uniform < log_density - chain.log_density
        return _Chain(
            row=jnp.where(accept, row, chain.row),
            log_density=jnp.where(accept, log_density, chain.log_density),
            num_accepted=chain.num_accepted + accept,
        ), None

    start = _Chain(row=jnp.int32(0), log_density=log_densities[0], num_accepted=jnp.int32(0))
    offers = 1 + lax.iota(jnp.int32, len(log_uniforms)), log_densities[1:], log_uniforms
    end, _ = lax.scan(move, start, offers, unroll=_UNROLLED_MOVES)
    return end.row, end.num_accepted
