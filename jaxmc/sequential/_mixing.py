"""Move the particles of tempered SMC, again and again, until they have forgotten their start."""

import functools
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc._core.compiling.stages import staged_cond, staged_while
from jaxmc._core.types import RawKey
from jaxmc._kernels.bits import split, subkey
from jaxmc.sequential import _moves as moves
from jaxmc.sequential._mixer import Mixer, Particles, Tuning

_MIXED = 0.25  # The correlation with the start below which the particles have mixed.
_WORTH_A_FRESH_DRAW = 0.4  # The acceptance rate below which local moves take over.
_MAX_SWEEPS = 100
# Separate modes keep some memory for ever. From this many sweeps, stop if doubling them kept this
# share of it, unless it is still so high that the particles have hardly begun to move.
_STALL_SWEEPS, _STALL_SHARE, _UNMOVED = 4, 0.85, 0.9


class _Origin(NamedTuple):
    """Where the particles began, in standard units."""

    scores: Array
    centre: Array
    scale: Array

    @classmethod
    def of(cls, particles: Particles) -> Self:
        equal = jnp.ones_like(particles.values.log_ratio)
        return cls(*moves.robust_scores(_features(particles), equal))

    def memory_in(self, particles: Particles) -> Array:
        """The coordinates' mean correlation with it, or the log ratio's if that is higher."""
        now = jnp.clip((_features(particles) - self.centre[None]) / self.scale[None], -5, 5)
        correlations = _correlations(self.scores, now)
        return jnp.maximum(jnp.mean(correlations[:-1]), correlations[-1])


class _Run(NamedTuple):
    particles: Particles
    angle: Array
    acceptance: Array
    sweeps: Array
    evals: Array
    memory: Array  # Of the origin, when the sweeps were last a power of two.
    done: Array

    def after(self, moved: Particles, cost: Array | int, origin: _Origin) -> Self:
        """One more sweep, which took `cost` evaluations of each particle."""
        memory, sweeps = origin.memory_in(moved), self.sweeps + 1
        has_doubled = sweeps & (sweeps - 1) == 0
        is_due = has_doubled & (sweeps >= _STALL_SWEEPS)
        has_stalled = is_due & (memory > _STALL_SHARE * self.memory) & (memory < _UNMOVED)
        return self._replace(
            particles=moved,
            sweeps=sweeps,
            evals=self.evals + cost,
            memory=jnp.where(has_doubled, memory, self.memory),
            done=(memory < _MIXED) | has_stalled | (sweeps == _MAX_SWEEPS),
        )


class _Task(NamedTuple):
    """What stays fixed while the particles mix at one exponent."""

    key: RawKey
    mixer: Mixer
    beta: Array
    origin: _Origin


def mix(
    key: RawKey, mixer: Mixer, particles: Particles, tuning: Tuning | None, beta: Array
) -> tuple[Particles, Tuning | None, Array]:
    """The moved particles, the new tuning, and the evaluations spent on each particle."""
    task = _Task(key, mixer, beta, _Origin.of(particles))
    zero, one = jnp.int32(0), jnp.ones((), jnp.result_type(particles.x, jnp.float32))
    angle, memory = one if tuning is None else tuning.angle, jnp.ones((), task.origin.scores.dtype)
    start = _Run(particles, angle, one, zero, zero, memory, jnp.array(False))
    if tuning is None:
        end = _by_users_move(task, start)
        return end.particles, None, end.evals
    # Fresh draws need no gradient, and mix best while they are accepted.
    fresh = _by_fresh_draws(task, tuning, start)
    end = staged_cond(fresh.done, lambda: fresh, lambda: _by_local_moves(task, tuning, fresh))
    return end.particles, tuning._replace(angle=end.angle), end.evals


def _by_users_move(task: _Task, run: _Run) -> _Run:
    def sweep(run: _Run) -> _Run:
        keys = split(subkey(task.key, run.sweeps), len(run.particles.x))
        x = jax.vmap(task.mixer.user_move, (0, 0, None))(keys, run.particles.x, task.beta)
        return run.after(Particles(x, task.mixer.evaluate(x)), 2, task.origin)

    return staged_while(lambda run: ~run.done, sweep, run, mode="fused")


def _by_fresh_draws(task: _Task, tuning: Tuning, run: _Run) -> _Run:
    move = functools.partial(moves.independent_move, beta=task.beta)

    def sweep(run: _Run) -> _Run:
        key = subkey(task.key, run.sweeps)
        moved, acceptance = task.mixer.sweep(key, move, run.particles, tuning, False)
        return run.after(moved, 1, task.origin)._replace(acceptance=acceptance)

    return staged_while(
        lambda run: ~run.done & (run.acceptance > _WORTH_A_FRESH_DRAW), sweep, run, mode="fused"
    )


def _by_local_moves(task: _Task, tuning: Tuning, run: _Run) -> _Run:
    """The particles carry their slopes only for as long as this lasts."""
    mixer, smooth = task.mixer, task.mixer.has_gradient
    leap = functools.partial(moves.hamiltonian_move, beta=task.beta, has_gradient=smooth)

    def sweep(run: _Run) -> _Run:
        key, move = subkey(task.key, run.sweeps), functools.partial(leap, angle=run.angle)
        moved, acceptance = mixer.sweep(key, move, run.particles, tuning, smooth)
        run = run.after(moved, moves.leaps_for(run.angle, smooth), task.origin)
        return run._replace(angle=moves.retuned(run.angle, acceptance, smooth))

    if smooth:
        sloped = Particles(run.particles.x, mixer.evaluate(run.particles.x, with_slopes=True))
        run = run._replace(particles=sloped, evals=run.evals + 1)
    run = staged_while(lambda run: ~run.done, sweep, run, mode="fused")
    values = run.particles.values._replace(proposal_slope=None, ratio_slope=None)
    return run._replace(particles=Particles(run.particles.x, values))


def _features(particles: Particles) -> Array:
    log_ratio = particles.values.log_ratio
    return jnp.column_stack([particles.x.astype(log_ratio.dtype), log_ratio])


def _correlations(a: Array, b: Array) -> Array:
    a, b = (x - jnp.mean(x, axis=0, keepdims=True) for x in (a, b))
    scale = jnp.sqrt(jnp.sum(a * a, axis=0) * jnp.sum(b * b, axis=0))
    return jnp.where(scale > 0, jnp.sum(a * b, axis=0) / scale, 0)
