"""A short run of tempered SMC, which gives points to learn from and a second estimate of log Z."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._core.status import Status
from jaxmc._core.tracing.program import Program
from jaxmc._core.types import RawKey
from jaxmc._kernels.bits import subkey
from jaxmc._proposals.ratio import LogRatio
from jaxmc.adaptive._flat_target import FlatTarget
from jaxmc.adaptive._mixture import SlotMixture
from jaxmc.adaptive._refinement import Particles
from jaxmc.distributions._bijectors import IDENTITY
from jaxmc.posterior._start import FlatStart
from jaxmc.sequential._islands import Islands
from jaxmc.sequential._mixing import Mixed, mix
from jaxmc.sequential._moves import IndependenceMove
from jaxmc.sequential._smc_algorithm import Resampled, SMCState, TemperedSMC
from jaxmc.sequential._tempered_target import TemperedTarget

ISLANDS = Islands.holding(1024)
_ESS_TARGET = 0.6
_MAX_STEPS = 200
_SWEEPS = 4  # At each temperature. Each later run may take this many more.


class Tempered(NamedTuple):
    particles: Particles
    log_normalizer: Array  # It is -inf if the run did not reach the target.
    stderr: Array
    num_evals: Array


def temper(
    key: RawKey, target: FlatTarget, start: FlatStart, mixture: SlotMixture, num_runs: Array
) -> Tempered:
    """Temper from `start` if `num_runs` is 0, and otherwise from the mixture without its maps.

    The first run owes nothing to the search for modes. A later one has a much shorter way to go.
    """
    is_first, elliptical = num_runs == 0, mixture.without_maps()

    vector = jax.ShapeDtypeStruct((target.dim,), target.dtype)
    log_start = Program.trace("start", start.log_density, vector)

    def log_reference(x: Array) -> Array:
        return lax.cond(  # type: ignore[no-any-return]
            is_first,
            lambda: log_start(x).astype(x.dtype),
            lambda: elliptical.log_density(x[None])[0],
        )

    ratio = LogRatio(target.program, Program.trace("start", log_reference, vector), target.dim)
    path = TemperedTarget.of(ratio, vector, IDENTITY, None, target.driver)
    move = IndependenceMove(target.has_gradient)
    # A move without a gradient takes one evaluation, where one with a gradient takes up to twelve.
    max_sweeps = _SWEEPS * (num_runs + 1) * (1 if target.has_gradient else 8)

    def evaluate(step: Resampled) -> Mixed:
        tempered = path._replace(beta=step.beta)
        return mix(step.key, move, tempered, step.particles, step.move_parameters, max_sweeps)

    own_draws = elliptical.draw(subkey(key, 0), ISLANDS.num_particles)[0]
    first = path.evaluate(jnp.where(is_first, start.draws[-ISLANDS.num_particles :], own_draws))
    # A draw of the start that overflowed, or rounded onto an edge, has no weight.
    is_usable = jnp.isfinite(first.log_proposal) & (first.log_ratio < jnp.inf)
    first = first._replace(log_ratio=jnp.where(is_usable, first.log_ratio, -jnp.inf))
    method = TemperedSMC(
        move, jnp.asarray(_ESS_TARGET, target.dtype), islands=ISLANDS, max_steps=_MAX_STEPS
    )
    end: SMCState = target.driver.run(method, evaluate, subkey(key, 1), first, False)

    by_island = jnp.where(end.status == Status.OK, end.log_normalizers, -jnp.inf)
    shares = jnp.nan_to_num(jax.nn.softmax(by_island))
    return Tempered(
        particles=Particles(end.particles.x, jnp.repeat(by_island, ISLANDS.size)),
        log_normalizer=jax.nn.logsumexp(by_island, b=1 / ISLANDS.number),
        stderr=jnp.std(shares, ddof=1) * ISLANDS.number**0.5,
        num_evals=end.num_evals.astype(target.dtype) * ISLANDS.num_particles,
    )
