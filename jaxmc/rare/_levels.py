"""Markov chains that make their way into the event, over standard normals.

One population descends by common levels, as in subset simulation (Au and Beck, 2001), and so stays
in proportion. It can lose a region that is steep, and so looks unlikely from afar. Scouts start far
out in every direction, where such a region is about as easy to hit as any other, and drift inward.

Each failure mode has a threshold of its own, and a level holds the points that are under any of
them. The thresholds are set so that the modes hold similar shares, whatever their units. If a
twentieth of the points have a first margin below 0.003 and a twentieth a second below 4e7, those
are the two units, and the points are ranked by the lesser of their two margins in those units.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from jaxmc._core.compiling.stages import stage, staged_while
from jaxmc._core.types import RawKey
from jaxmc._kernels.bits import subkey
from jaxmc._kernels.reductions import top_entries, top_values
from jaxmc._kernels.rows import take
from jaxmc._kernels.variates import normals
from jaxmc.rare._problem import STEPS, Budget, Problem, heights

_ACCEPTANCE = 0.45
_MAX_SCOUT_DESCENTS = 3
_MIN_SEEDS_PER_MODE = 16  # With more modes than that allows, those nearest to failing are kept.


class Population(NamedTuple):
    """Every step of the last sweep, the latest first."""

    z: Array
    modes: Array  # (points, failure modes): their margins.
    averages: Array  # (chains, 2, dim): of z and its square, over each chain's time inside.
    step_size: Array
    thresholds: Array  # Every point is at or below that of one of its modes.
    log_mass: Array  # Of the points that are.
    nan_level: Array  # The level at the first NaN, or -1.
    sweeps: Array
    settled: Array  # Sweeps with every chain inside the event.
    stuck: Array  # Sweeps that found no lower level.

    @property
    def margins(self) -> Array:
        return jnp.min(self.modes, axis=1)

    @property
    def level(self) -> Array:
        """Every point whose margin is at most this lies in the present level."""
        return jnp.min(self.thresholds)

    @property
    def is_inside(self) -> Array:
        return heights(self.margins) == 0


@stage
def first_points(
    key: RawKey, is_scouting: Array, *, count: int, dim: int, dtype: DTypeLike
) -> Array:
    """Scouts are ever wider, so that of those inside the event the nearest are kept."""
    z = normals(subkey(key, is_scouting.astype(jnp.int32)), count * dim, dtype).reshape(count, dim)
    widths = jnp.geomspace(1.5, 6, len(z), dtype=z.dtype)
    return z * jnp.where(is_scouting, widths, 1)[:, None]


def explore(
    key: RawKey,
    problem: Problem,
    start: tuple[Array, Array],
    is_scouting: Array,
    max_sweeps: Array,
    budget: Budget,
) -> Population:
    """From the points of a first batch, and the margins of their modes."""

    def is_running(p: Population) -> Array:
        is_lost = is_scouting & (p.sweeps >= _MAX_SCOUT_DESCENTS) & ~jnp.any(p.is_inside)
        return (p.settled < budget.for_settling) & ~is_lost & (p.sweeps < max_sweeps)

    def sweep(p: Population) -> Population:
        seeds, bounds, p = _choose_seeds(p, is_scouting)
        steps = _steps(key, p.sweeps, seeds[0], p.step_size)
        return _record(p, *_walk(problem, seeds, bounds, steps))

    return staged_while(is_running, sweep, _population(*start))


@stage(optimize=False)
def _population(z: Array, modes: Array) -> Population:
    zero, thresholds = jnp.int32(0), jnp.max(heights(modes), axis=0)
    return Population(
        z,
        modes,
        averages=_moments(z[None, : len(z) // STEPS]),
        step_size=jnp.asarray(0.8, z.dtype),
        thresholds=thresholds,
        log_mass=jnp.zeros((), z.dtype),
        nan_level=jnp.where(jnp.any(jnp.isnan(modes)), jnp.min(thresholds), -1),
        sweeps=zero,
        settled=zero,
        stuck=zero,
    )


@stage
def _choose_seeds(
    p: Population, is_scouting: Array
) -> tuple[tuple[Array, Array], Array, Population]:
    """The lowest tenth of the points, and the thresholds that each one's chain must keep to."""
    chains = len(p.averages)
    height, units = _scaled_heights(p)
    depths, rows = top_entries(-height, chains)
    # On a plateau that holds nine tenths of the points, the few below it must do.
    below = jnp.sum(depths > -jnp.max(height), dtype=jnp.int32)
    distinct = jnp.where(below > 0, below, chains)
    depths, rows = take((depths, rows), lax.iota(jnp.int32, chains) % distinct)
    level = -jnp.min(depths)
    share = jnp.sum(height <= level, dtype=p.z.dtype) / len(height)
    moved_on = p._replace(
        averages=take(p.averages, rows % chains),
        thresholds=jnp.minimum(level * units, p.thresholds),
        log_mass=p.log_mass + jnp.log(share),
        settled=p.settled + (level == 0).astype(jnp.int32),
        stuck=p.stuck + ((below == 0) & (level > 0)).astype(jnp.int32),
    )
    bounds = jnp.where(is_scouting, -depths, level)[:, None] * units[None]
    return take((p.z, p.modes), rows), jnp.minimum(bounds, p.thresholds[None]), moved_on


def _scaled_heights(p: Population) -> tuple[Array, Array]:
    """Each point's least height over the modes, and the unit in which each mode is measured.

    A unit is a low quantile of the mode's heights, so a scaled height of 1 is as rare in each.
    """
    by_mode, limits = heights(p.modes), jnp.finfo(p.modes.dtype)
    num_modes, chains = by_mode.shape[1], len(p.averages)
    if num_modes == 1:
        return by_mode[:, 0], jnp.ones(1, by_mode.dtype)
    rank = min(max(chains // num_modes, _MIN_SEEDS_PER_MODE), chains)
    quantiles = -top_values(-jnp.where(by_mode > 0, by_mode, jnp.inf).T, rank)[:, -1]
    units = jnp.clip(jnp.minimum(quantiles, p.thresholds), limits.tiny, 1 / limits.tiny)
    scaled = jnp.where(by_mode > 0, jnp.maximum(by_mode / units[None], limits.tiny), 0)
    scaled = jnp.where(by_mode <= p.thresholds[None], scaled, jnp.inf)  # Levels are nested.
    # The slack keeps a point under the threshold that is computed from its own scaled height.
    return jnp.min(scaled, axis=1), units * (1 + 4 * limits.eps)


@stage
def _steps(key: RawKey, sweep: Array, seeds: Array, size: Array) -> tuple[Array, Array]:
    """Moves z -> keep z + push, which leave a standard normal invariant in any dimension."""
    chains, dim = seeds.shape
    noise = normals(subkey(key, sweep), STEPS * chains * (dim + 1), seeds.dtype)
    pushes, logs = jnp.split(noise, [STEPS * chains * dim])
    # The size suits most chains. Those in a small region live on an occasional far smaller one.
    factors = jnp.exp(0.5 * logs + 3 * jnp.minimum(logs + 0.7, 0)).reshape(STEPS, chains, 1)
    spread = jnp.clip(jnp.std(seeds, axis=0), jnp.minimum(size, 1) / 10, 1)
    sizes = jnp.minimum(size * factors * spread[None, None], 1)
    return jnp.sqrt(1 - sizes**2), sizes * pushes.reshape(sizes.shape)


@stage
def _walk(
    problem: Problem, seeds: tuple[Array, Array], bounds: Array, steps: tuple[Array, Array]
) -> tuple[Array, Array, Array]:
    def step(
        now: tuple[Array, Array], move: tuple[Array, Array]
    ) -> tuple[tuple[Array, Array], tuple[Array, Array, Array]]:
        z = move[0] * now[0] + move[1]
        modes = problem.modes(problem.points(z))
        accept = jnp.any(heights(modes) <= bounds, axis=1)
        now = jnp.where(accept[:, None], z, now[0]), jnp.where(accept[:, None], modes, now[1])
        return now, (*now, accept)

    return lax.scan(step, seeds, steps, reverse=True)[1]


@stage(optimize=False)
def _record(p: Population, z: Array, modes: Array, accepted: Array) -> Population:
    rate = jnp.mean(accepted, dtype=z.dtype)
    change = jnp.clip((rate / _ACCEPTANCE) ** 2, 0.1, 2)
    weight = 2 / (1 + jnp.maximum(p.settled, 1).astype(z.dtype))  # Later sweeps count for more.
    is_first_nan = (p.nan_level < 0) & jnp.any(jnp.isnan(modes))
    return p._replace(
        z=z.reshape(p.z.shape),
        modes=modes.reshape(p.modes.shape),
        averages=p.averages + weight * (_moments(z) - p.averages),
        step_size=jnp.minimum(p.step_size * change, 4),
        nan_level=jnp.where(is_first_nan, p.level, p.nan_level),
        sweeps=p.sweeps + 1,
    )


def _moments(steps: Array) -> Array:
    return jnp.stack([jnp.mean(steps, axis=0), jnp.mean(steps**2, axis=0)], axis=1)
