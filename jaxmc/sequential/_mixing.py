"""The interface of a Markov move in SMC, and the loop that repeats one until the particles mix."""

from typing import ClassVar, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._core.compiling.stages import staged_cond, staged_while
from jaxmc._core.record import Record
from jaxmc._core.types import PyTree, RawKey
from jaxmc._kernels.bits import subkey
from jaxmc.sequential._preconditioner import CLIP, standardize
from jaxmc.sequential._tempered_target import Particles, TemperedTarget

Parameters: TypeAlias = PyTree

_MIXED = 0.25  # The autocorrelation below which the particles have mixed.
_MAX_SWEEPS = 100
# Separate modes keep some autocorrelation for ever. From this many sweeps, stop if doubling them
# kept this fraction of it, unless it is still so high that the particles have hardly begun to move.
_STALL_SWEEPS, _STALL_FRACTION, _UNMOVED = 4, 0.85, 0.9


class Sweep(NamedTuple):
    """The outcome of moving every particle once."""

    particles: Particles
    acceptance_rate: Array
    num_evals: Array | int  # The evaluations of the target for each particle.


class Move(Record):
    """A Markov kernel that leaves the tempered density invariant, and may adapt its parameters.

    A move that is fitted to the very particles that it moves pulls them together, and biases the
    normaliser in high dimensions. So the particles are cut into two halves, parameters have a
    first axis of length 2, and each half moves with those that were fitted to the other.
    """

    min_acceptance: ClassVar[float] = -1.0  # At or below this rate, `fallback` takes over.

    @property
    def fallback(self) -> "Move | None":
        """A move with the same parameters, to use if this one has not mixed the particles."""
        return None

    @property
    def needs_gradients(self) -> bool:
        return False

    def init(self, x: Array) -> Parameters:
        """Choose the first parameters, given the first particles as rows."""
        raise NotImplementedError

    def adapt(self, parameters: Parameters, x: Array, weights: Array) -> Parameters:
        """Fit the parameters to the weighted particles, once at each temperature."""
        raise NotImplementedError

    def tune(self, parameters: Parameters, acceptance_rate: Array) -> Parameters:
        """Adjust the parameters after each sweep."""
        return parameters

    def sweep(
        self, key: RawKey, target: TemperedTarget, particles: Particles, parameters: Parameters
    ) -> Sweep:
        raise NotImplementedError


class Mixed(NamedTuple):
    particles: Particles
    parameters: Parameters
    num_evals: Array  # The evaluations of the target for each particle.


class _MixingState(NamedTuple):
    mixed: Mixed
    acceptance_rate: Array
    num_sweeps: Array
    autocorrelation: Array  # Its value when the number of sweeps was last a power of two.
    is_done: Array


def mix(
    key: RawKey,
    move: Move,
    target: TemperedTarget,
    particles: Particles,
    parameters: Parameters,
    max_sweeps: Array | int = _MAX_SWEEPS,
) -> Mixed:
    """Repeat the move until the particles are nearly uncorrelated with where they began."""
    start, centre, scale = standardize(_features(particles), jnp.ones_like(particles.log_ratio))

    def repeat(move: Move, state: _MixingState) -> _MixingState:
        def is_running(state: _MixingState) -> Array:
            return ~state.is_done & (state.acceptance_rate > move.min_acceptance)

        def step(state: _MixingState) -> _MixingState:
            (particles, parameters, num_evals), count = state.mixed, state.num_sweeps + 1
            sweep = move.sweep(subkey(key, state.num_sweeps), target, particles, parameters)
            now = jnp.clip((_features(sweep.particles) - centre[None]) / scale[None], -CLIP, CLIP)
            correlation = _autocorrelation(start, now)
            has_doubled = count & (count - 1) == 0
            is_level = (correlation > _STALL_FRACTION * state.autocorrelation) & (
                correlation < _UNMOVED
            )
            has_stalled = has_doubled & (count >= _STALL_SWEEPS) & is_level
            parameters = move.tune(parameters, sweep.acceptance_rate)
            return _MixingState(
                mixed=Mixed(sweep.particles, parameters, num_evals + sweep.num_evals),
                acceptance_rate=sweep.acceptance_rate.astype(state.acceptance_rate.dtype),
                num_sweeps=count,
                autocorrelation=jnp.where(has_doubled, correlation, state.autocorrelation),
                is_done=(correlation < _MIXED) | has_stalled | (count >= max_sweeps),
            )

        mixed = state.mixed
        if move.needs_gradients:
            with_gradients = target.evaluate(mixed.particles.x, with_gradients=True)
            mixed = mixed._replace(particles=with_gradients, num_evals=mixed.num_evals + 1)
        end = staged_while(is_running, step, state._replace(mixed=mixed), mode="fused")
        moved = end.mixed.particles._replace(proposal_gradient=None, ratio_gradient=None)
        end = end._replace(mixed=end.mixed._replace(particles=moved))
        if (fallback := move.fallback) is None:
            return end
        return staged_cond(end.is_done, lambda: end, lambda: repeat(fallback, end))

    first = _MixingState(
        mixed=Mixed(particles, parameters, num_evals=jnp.int32(0)),
        acceptance_rate=jnp.ones((), jnp.result_type(particles.x, jnp.float32)),
        num_sweeps=jnp.int32(0),
        autocorrelation=jnp.ones((), start.dtype),
        is_done=jnp.array(False),
    )
    return repeat(move, first).mixed


def halves(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: leaf.reshape(2, len(leaf) // 2, *leaf.shape[1:]), tree)


def joined(tree: PyTree) -> PyTree:
    """Undo `halves`."""
    return jax.tree.map(lambda leaf: lax.collapse(leaf, 0, 2), tree)


def swapped(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[::-1], tree)


def correlations(before: Array, after: Array) -> Array:
    """Return the correlation of each column with its later self, or 0 if it is constant."""
    a, b = (x - jnp.mean(x, axis=0, keepdims=True) for x in (before, after))
    scale = jnp.sqrt(jnp.sum(a * a, axis=0)) * jnp.sqrt(jnp.sum(b * b, axis=0))
    return jnp.where(scale > 0, jnp.sum(a * b, axis=0) / scale, 0)


def _features(particles: Particles) -> Array:
    return jnp.column_stack([particles.x.astype(particles.log_ratio.dtype), particles.log_ratio])


def _autocorrelation(before: Array, after: Array) -> Array:
    """Return the coordinates' mean autocorrelation, or the log ratio's if that is higher."""
    each = correlations(before, after)
    return jnp.maximum(jnp.mean(each[:-1]), each[-1])
