"""Markov chains that make their way into the event, over standard normals.

One population descends by common levels, as in subset simulation (Au and Beck, 2001), and so stays
in proportion. It can lose a region that is steep, and so looks unlikely from afar. Scouts start far
out in every direction, where such a region is about as easy to hit as any other, and drift inward.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from jaxmc._core.compiling.stages import light_stage, repeat, stage
from jaxmc._core.types import RawKey
from jaxmc._kernels.bits import subkey
from jaxmc._kernels.reductions import top_entries
from jaxmc._kernels.rows import take
from jaxmc._kernels.variates import normals
from jaxmc.rare._problem import STEPS, Budget, Problem, heights

_ACCEPTANCE = 0.45
_MAX_SCOUT_DESCENTS = 3


class Population(NamedTuple):
    """Every step of the last sweep, the latest first."""

    z: Array
    margins: Array
    averages: Array  # (chains, 2, dim): of z and its square, over each chain's time inside.
    step_size: Array
    level: Array  # No point of the common descent lies above it.
    log_mass: Array  # Of the points at or below the level.
    nan_level: Array  # The level at the first NaN, or -1.
    sweeps: Array
    settled: Array  # Sweeps with every chain inside the event.
    stuck: Array  # Sweeps that found no lower level.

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
    """From the points and margins of a first batch."""

    def is_running(p: Population) -> Array:
        is_lost = is_scouting & (p.sweeps >= _MAX_SCOUT_DESCENTS) & ~jnp.any(p.is_inside)
        return (p.settled < budget.for_settling) & ~is_lost & (p.sweeps < max_sweeps)

    def sweep(p: Population) -> Population:
        seeds, bounds, p = _choose_seeds(p, is_scouting)
        steps = _steps(key, p.sweeps, seeds[0], p.step_size)
        return _record(p, *_walk(problem, seeds, bounds, steps))

    return repeat(is_running, sweep, _population(*start))


@light_stage
def _population(z: Array, margins: Array) -> Population:
    zero, level = jnp.int32(0), jnp.max(heights(margins))
    nan_level = jnp.where(jnp.any(jnp.isnan(margins)), level, -1)
    size, log_mass = jnp.asarray(0.8, z.dtype), jnp.zeros((), z.dtype)
    averages = _moments(z[None, : len(z) // STEPS])
    return Population(z, margins, averages, size, level, log_mass, nan_level, zero, zero, zero)


@stage
def _choose_seeds(
    p: Population, is_scouting: Array
) -> tuple[tuple[Array, Array], Array, Population]:
    """The lowest tenth, and the height that each one's chain must keep to."""
    chains, height = len(p.averages), heights(p.margins)
    depths, rows = top_entries(-height, chains)
    # On a plateau that holds nine tenths of the points, the few below it must do.
    below = jnp.sum(depths > -jnp.max(height), dtype=jnp.int32)
    distinct = jnp.where(below > 0, below, chains)
    depths, rows = take((depths, rows), lax.iota(jnp.int32, chains) % distinct)
    level = -jnp.min(depths)
    seeds = take((p.z, p.margins), rows)
    share = jnp.sum(height <= level, dtype=p.z.dtype) / len(height)
    moved_on = p._replace(
        averages=take(p.averages, rows % chains),
        level=level,
        log_mass=p.log_mass + jnp.log(share),
        settled=p.settled + (level == 0).astype(jnp.int32),
        stuck=p.stuck + ((below == 0) & (level > 0)).astype(jnp.int32),
    )
    return seeds, jnp.where(is_scouting, -depths, level), moved_on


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
        margins = problem.margins(problem.points(z))
        accept = heights(margins) <= bounds
        now = jnp.where(accept[:, None], z, now[0]), jnp.where(accept, margins, now[1])
        return now, (*now, accept)

    return lax.scan(step, seeds, steps, reverse=True)[1]


@light_stage
def _record(p: Population, z: Array, margins: Array, accepted: Array) -> Population:
    rate = jnp.mean(accepted, dtype=z.dtype)
    change = jnp.clip((rate / _ACCEPTANCE) ** 2, 0.1, 2)
    weight = 2 / (1 + jnp.maximum(p.settled, 1).astype(z.dtype))  # Later sweeps count for more.
    is_first_nan = (p.nan_level < 0) & jnp.any(jnp.isnan(margins))
    return p._replace(
        z=z.reshape(p.z.shape),
        margins=margins.ravel(),
        averages=p.averages + weight * (_moments(z) - p.averages),
        step_size=jnp.minimum(p.step_size * change, 4),
        nan_level=jnp.where(is_first_nan, p.level, p.nan_level),
        sweeps=p.sweeps + 1,
    )


def _moments(steps: Array) -> Array:
    return jnp.stack([jnp.mean(steps, axis=0), jnp.mean(steps**2, axis=0)], axis=1)
