"""Tempered sequential Monte Carlo (Del Moral, Doucet and Jasra, 2006) as a state machine.

The particles follow proposal^(1 - beta) target^beta as beta rises from 0 to 1. In each step,
`propose` raises beta, reweights the particles and resamples them. The driver then moves them with
a Markov kernel, which is `mix` in `_mixing.py`, and `update` records the outcome. The product of
the steps' mean weights estimates the target's normalising constant.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._core.record import Record, static
from jaxmc._core.status import Status, first_failure
from jaxmc._core.types import RawKey
from jaxmc._kernels.bits import subkey
from jaxmc._kernels.reductions import checked_peak
from jaxmc._kernels.rows import take
from jaxmc._numerics.weights import log_mean, peak_status, scale_weights
from jaxmc.importance._tempering import largest_exponent, temper
from jaxmc.sequential._islands import Islands
from jaxmc.sequential._mixing import Mixed, Move, Parameters, correlations
from jaxmc.sequential._tempered_target import Particles


class SMCState(NamedTuple):
    key: RawKey
    particles: Particles
    move_parameters: Parameters
    log_normalizers: Array  # Each island's estimate so far, which is also its log weight.
    temperatures: Array  # The values of beta. The latest fills the rest of the array.
    num_steps: Array
    num_evals: Array  # The evaluations of the target for each particle.
    autocorrelation: Array  # The highest that any coordinate has kept over a temperature's moves.
    status: Array


class Resampled(NamedTuple):
    """The particles at a new temperature, before they are moved."""

    key: RawKey  # For the move.
    beta: Array
    particles: Particles
    move_parameters: Parameters
    log_normalizers: Array


class TemperedSMC(Record):
    """The method, for `Driver.run`. Its `evaluate` moves the `Resampled` particles."""

    move: Move
    ess_target: Array  # The fraction of the effective sample size that each step keeps.
    islands: Islands = static()
    max_steps: int = static()

    def init(self, key: RawKey, particles: Particles, has_failed: Array | bool) -> SMCState:
        """Start from draws of the proposal."""
        dtype, status = particles.log_ratio.dtype, _status_of(particles)
        return SMCState(
            key=key,
            particles=particles,
            move_parameters=self.move.init(particles.x),
            log_normalizers=jnp.zeros(self.islands.number, dtype),
            temperatures=jnp.zeros(self.max_steps + 1, dtype),
            num_steps=jnp.int32(0),
            num_evals=jnp.int32(1),
            autocorrelation=jnp.zeros((), dtype),
            status=jnp.where(has_failed, jnp.int32(Status.NAN_DENSITY), status),
        )

    def propose(self, state: SMCState) -> Resampled:
        """Raise the temperature, reweight, and resample within each island."""
        key, log_ratio = subkey(state.key, state.num_steps + 1), state.particles.log_ratio
        old_beta = state.temperatures[state.num_steps]
        log_base = jnp.repeat(state.log_normalizers, self.islands.size)
        # Go as far as keeps enough of the effective sample size, and at least to the next float.
        rise = largest_exponent(log_ratio, 1 - old_beta, self.ess_target, log_base)
        beta = jnp.maximum(
            old_beta + rise.astype(old_beta.dtype), lax.nextafter(old_beta, old_beta + 1)
        )
        beta = jnp.where(rise.astype(beta.dtype) >= 1 - old_beta, 1, beta)

        # Subtracting the peak first keeps a large constant in log_target from adding rounding.
        peak = jnp.max(log_ratio)
        log_weights = temper(log_ratio - peak, beta - old_beta)
        by_island = self.islands.scale(log_weights)
        log_normalizers = (
            state.log_normalizers + jax.vmap(log_mean)(by_island) + (beta - old_beta) * peak
        )

        weights = scale_weights(log_weights + log_base).weights
        parents = self.islands.choose_parents(subkey(key, 0), by_island.weights, log_normalizers)
        return Resampled(
            key=subkey(key, 1),
            beta=beta,
            particles=take(state.particles, parents),
            move_parameters=self.move.adapt(state.move_parameters, state.particles.x, weights),
            log_normalizers=log_normalizers,
        )

    def update(self, state: SMCState, resampled: Resampled, mixed: Mixed) -> tuple[SMCState, None]:
        num_steps = state.num_steps + 1
        is_later = jnp.arange(self.max_steps + 1) >= num_steps
        kept = _kept_correlations(resampled.particles, mixed.particles)
        return state._replace(
            particles=mixed.particles,
            move_parameters=mixed.parameters,
            log_normalizers=resampled.log_normalizers,
            temperatures=jnp.where(is_later, resampled.beta, state.temperatures),
            num_steps=num_steps,
            num_evals=state.num_evals + mixed.num_evals,
            autocorrelation=jnp.fmax(state.autocorrelation, jnp.nanmax(kept)),
            status=_status_of(mixed.particles),
        ), None

    def done(self, state: SMCState) -> Array:
        is_short = (state.temperatures[-1] < 1) & (state.num_steps < self.max_steps)
        return ~is_short | (state.status != Status.OK)

    def finalize(self, state: SMCState) -> SMCState:
        status = first_failure(
            (state.status != Status.OK, state.status),
            (state.temperatures[-1] < 1, Status.NOT_CONVERGED),
        )
        return state._replace(status=status)

    def fraction_done(self, state: SMCState) -> Array:
        return state.temperatures[-1]


def _kept_correlations(before: Particles, after: Particles) -> Array:
    """Nothing is clipped, as it is in `mix`, so that particles that are stuck in a tail will show.

    Those on an atom at an edge of the support are meant to stay, and are left out.
    """
    old, new = (each.x.astype(before.log_ratio.dtype) for each in (before, after))
    if before.is_on_atom is not None:
        is_free = ~before.is_on_atom[:, None]
        old, new = (
            jnp.where(is_free, x, jnp.mean(x, axis=0, keepdims=True, where=is_free))
            for x in (old, new)
        )
    return correlations(old, new)


def _status_of(particles: Particles) -> Array:
    return peak_status(checked_peak(particles.log_ratio))
