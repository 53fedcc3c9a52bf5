"""Subset simulation (Au and Beck, 2001) over standard normals, as a state machine.

A *margin* is the value of the limit state, and the event is margin <= 0. If the limit state is a
minimum of several margins, each of those is a *failure mode*.

In each sweep, `propose` lowers the level to the best tenth of the points and makes those the seeds
of Markov chains. The driver runs the chains within the level, and `update` records their points.

The search runs this twice. The *nested* chains share each level, and so stay in proportion to the
event. They can lose a region that is steep, and so looks unlikely from afar. The *overdispersed*
chains start far out in every direction, where such a region is about as easy to hit as any other.
Each keeps below its own seed's level, and drifts inward.

Each failure mode has a threshold of its own, and a level holds the points that are under any of
them. The thresholds are set so that the modes hold similar numbers, whatever their units. If a
twentieth of the points have a first margin below 0.003 and a twentieth a second below 4e7, those
are the two units, and the points are ranked by the lesser of their two margins in those units.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxmc._core.record import Record, static
from jaxmc._core.types import RawKey
from jaxmc._kernels.bits import subkey
from jaxmc._kernels.reductions import top_entries, top_values
from jaxmc._kernels.rows import take
from jaxmc._kernels.variates import normals
from jaxmc.rare._problem import STEPS, Problem, distances

# The step size is tuned to this acceptance rate. Its limits, like the spread of the steps in
# `_moves`, are empirical. They affect only how well the search mixes, and never bias the estimate.
_ACCEPTANCE, _FIRST_STEP, _MAX_STEP = 0.45, 0.8, 4
_MAX_FRUITLESS_SWEEPS = 3  # Overdispersed chains give up if none is in the event by then.
_MIN_SEEDS_PER_MODE = 16  # With more modes than that allows, those nearest to failing are kept.


class Level(NamedTuple):
    thresholds: Array  # Every point is at or below the threshold of one of its failure modes.
    log_probability: Array  # An estimate of the log probability of that set.
    sweeps_inside: Array  # The sweeps so far that had every seed inside the event.
    sweeps_stuck: Array  # The sweeps so far that found no lower level.

    @property
    def margin(self) -> Array:
        """Every point whose margin is at most this lies within the level."""
        return jnp.min(self.thresholds)


class Chains(NamedTuple):
    """The state, which holds every step of the last sweep, the latest first."""

    key: RawKey
    z: Array
    mode_margins: Array  # The margin of each point in each failure mode.
    averages: Array  # Running means of z and z^2, which restart until the seeds are inside.
    step_size: Array
    level: Level
    margin_at_first_nan: Array  # The level's margin when a NaN first appeared, or -1.
    num_sweeps: Array

    @property
    def margins(self) -> Array:
        return jnp.min(self.mode_margins, axis=1)

    @property
    def is_inside(self) -> Array:
        return distances(self.margins) == 0


class Sweep(NamedTuple):
    """All that is needed to run the chains. A step proposes the move z -> contraction z + noise."""

    seeds: Array
    seed_margins: Array
    thresholds: Array  # For each chain and failure mode.
    contraction: Array
    noise: Array
    level: Level
    averages: Array  # Those of the chains that the seeds came from.


class Paths(NamedTuple):
    """The steps that the chains took, along the first axis."""

    z: Array
    mode_margins: Array
    accepted: Array


class SubsetSimulation(Record):
    """The method, for `Driver.run`. Its `evaluate` is `run_chains`."""

    is_overdispersed: Array
    max_sweeps: Array
    sweeps_inside: int = static()  # Enough for chains that share a seed to decorrelate.

    def init(self, key: RawKey, z: Array, mode_margins: Array) -> Chains:
        """Start from a batch of points, and the margins of their failure modes."""
        zero, thresholds = jnp.int32(0), jnp.max(distances(mode_margins), axis=0)
        level = Level(thresholds, jnp.zeros((), z.dtype), sweeps_inside=zero, sweeps_stuck=zero)
        return Chains(
            key=key,
            z=z,
            mode_margins=mode_margins,
            averages=_moments(z[None, : len(z) // STEPS]),
            step_size=jnp.asarray(_FIRST_STEP, z.dtype),
            level=level,
            margin_at_first_nan=jnp.where(jnp.any(jnp.isnan(mode_margins)), level.margin, -1),
            num_sweeps=zero,
        )

    def propose(self, state: Chains) -> Sweep:
        """Take the tenth of the points nearest to the event as seeds, and plan their moves."""
        count, old = len(state.averages), state.level
        distance, units = _scaled_distances(state)
        nearness, rows = top_entries(-distance, count)
        # On a plateau that holds nine tenths of the points, the few below it must do.
        num_below = jnp.sum(nearness > -jnp.max(distance), dtype=jnp.int32)
        chosen = lax.iota(jnp.int32, count) % jnp.where(num_below > 0, num_below, count)
        nearness, rows = take((nearness, rows), chosen)
        limit = -jnp.min(nearness)
        fraction = jnp.sum(distance <= limit, dtype=state.z.dtype) / len(distance)
        level = Level(
            thresholds=jnp.minimum(limit * units, old.thresholds),
            log_probability=old.log_probability + jnp.log(fraction),
            sweeps_inside=old.sweeps_inside + (limit == 0).astype(jnp.int32),
            sweeps_stuck=old.sweeps_stuck + ((num_below == 0) & (limit > 0)).astype(jnp.int32),
        )
        thresholds = jnp.where(self.is_overdispersed, -nearness, limit)[:, None] * units[None]
        seeds = take(state.z, rows)
        contraction, noise = _moves(subkey(state.key, state.num_sweeps), seeds, state.step_size)
        return Sweep(
            seeds=seeds,
            seed_margins=take(state.mode_margins, rows),
            thresholds=jnp.minimum(thresholds, old.thresholds[None]),
            contraction=contraction,
            noise=noise,
            level=level,
            averages=take(state.averages, rows % count),
        )

    def update(self, state: Chains, sweep: Sweep, paths: Paths) -> tuple[Chains, None]:
        dtype, level = paths.z.dtype, sweep.level
        change = jnp.clip((jnp.mean(paths.accepted, dtype=dtype) / _ACCEPTANCE) ** 2, 0.1, 2)
        # Later sweeps count for more in the averages.
        weight = 2 / (1 + jnp.maximum(level.sweeps_inside, 1).astype(dtype))
        is_first_nan = (state.margin_at_first_nan < 0) & jnp.any(jnp.isnan(paths.mode_margins))
        return state._replace(
            z=paths.z.reshape(state.z.shape),
            mode_margins=paths.mode_margins.reshape(state.mode_margins.shape),
            averages=sweep.averages + weight * (_moments(paths.z) - sweep.averages),
            step_size=jnp.minimum(state.step_size * change, _MAX_STEP),
            level=level,
            margin_at_first_nan=jnp.where(is_first_nan, level.margin, state.margin_at_first_nan),
            num_sweeps=state.num_sweeps + 1,
        ), None

    def done(self, state: Chains) -> Array:
        is_fruitless = (state.num_sweeps >= _MAX_FRUITLESS_SWEEPS) & ~jnp.any(state.is_inside)
        is_finished = state.level.sweeps_inside >= self.sweeps_inside
        is_spent = state.num_sweeps >= self.max_sweeps
        return is_finished | is_spent | (self.is_overdispersed & is_fruitless)

    def finalize(self, state: Chains) -> Chains:
        return state


def run_chains(problem: Problem, sweep: Sweep) -> Paths:
    """Accept each move that stays within the level, since all leave the normal invariant."""

    def step(
        now: tuple[Array, Array], move: tuple[Array, Array]
    ) -> tuple[tuple[Array, Array], Paths]:
        z = move[0] * now[0] + move[1]
        mode_margins = problem.mode_margins(problem.points(z))
        accepted = jnp.any(distances(mode_margins) <= sweep.thresholds, axis=1)
        z, mode_margins = (
            jnp.where(accepted[:, None], *pair) for pair in zip((z, mode_margins), now, strict=True)
        )
        return (z, mode_margins), Paths(z=z, mode_margins=mode_margins, accepted=accepted)

    start, moves = (sweep.seeds, sweep.seed_margins), (sweep.contraction, sweep.noise)
    return lax.scan(step, start, moves, reverse=True)[1]  # The latest step comes first.


def _scaled_distances(state: Chains) -> tuple[Array, Array]:
    """Return each point's least distance over the modes, and the unit that each is measured in.

    A unit is a low quantile of the mode's distances, so a scaled distance of 1 is as rare in each.
    """
    by_mode, thresholds = distances(state.mode_margins), state.level.thresholds
    limits = jnp.finfo(by_mode.dtype)
    num_modes, num_chains = by_mode.shape[1], len(state.averages)
    if num_modes == 1:
        return by_mode[:, 0], jnp.ones(1, by_mode.dtype)
    rank = min(max(num_chains // num_modes, _MIN_SEEDS_PER_MODE), num_chains)
    quantiles = -top_values(-jnp.where(by_mode > 0, by_mode, jnp.inf).T, rank)[:, -1]
    units = jnp.clip(jnp.minimum(quantiles, thresholds), limits.tiny, 1 / limits.tiny)
    scaled = jnp.where(by_mode > 0, jnp.maximum(by_mode / units[None], limits.tiny), 0)
    scaled = jnp.where(by_mode <= thresholds[None], scaled, jnp.inf)  # The levels are nested.
    # The slack keeps a point under the threshold that is computed from its own scaled distance.
    return jnp.min(scaled, axis=1), units * (1 + 4 * limits.eps)


def _moves(key: RawKey, seeds: Array, step_size: Array) -> tuple[Array, Array]:
    """Draw the contraction and the noise of preconditioned Crank-Nicolson steps."""
    count, dim = seeds.shape
    all_noise = normals(key, STEPS * count * (dim + 1), seeds.dtype)
    noise, logs = jnp.split(all_noise, [STEPS * count * dim])
    # The size suits most chains. Those in a small region live on an occasional far smaller one.
    factors = jnp.exp(0.5 * logs + 3 * jnp.minimum(logs + 0.7, 0)).reshape(STEPS, count, 1)
    spread = jnp.clip(jnp.std(seeds, axis=0), jnp.minimum(step_size, 1) / 10, 1)
    sizes = jnp.minimum(step_size * factors * spread[None, None], 1)
    return jnp.sqrt(1 - sizes**2), sizes * noise.reshape(sizes.shape)


def _moments(steps: Array) -> Array:
    return jnp.stack([jnp.mean(steps, axis=0), jnp.mean(steps**2, axis=0)], axis=1)
