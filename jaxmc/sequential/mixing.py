"""Move the particles of tempered SMC, again and again, until they have forgotten their start."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxmc._core.bits import split, subkey, typed_key
from jaxmc._core.compilation import Boxed
from jaxmc._core.optimize import is_differentiable
from jaxmc.distributions.ratio import LogRatio, difference
from jaxmc.importance.estimates import map_points
from jaxmc.sequential import moves
from jaxmc.sequential.moves import Evaluation, Frame

_MIXED = 0.25  # The correlation with the start below which the particles have mixed.
_MAX_SWEEPS = 100


class Particles(NamedTuple):
    x: Array  # One flat point per row.
    values: Evaluation


class Tuning(NamedTuple):
    frames: Frame  # One for each half of the particles, fitted to that half.
    angle: Array


class Mixer(NamedTuple):
    ratio: LogRatio
    unravel: Callable[[Array], Any]
    move: Boxed | None
    has_gradient: bool

    @classmethod
    def prepare(cls, ratio: LogRatio, point: Any, move: Boxed | None) -> Self:
        leaves = jax.tree.leaves(point)
        if move is None and not all(jnp.issubdtype(leaf.dtype, jnp.floating) for leaf in leaves):
            raise TypeError(
                "the default move needs continuous points. For discrete ones, pass move=."
            )
        flat, unravel = ravel_pytree(jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), point))
        smooth = move is None and is_differentiable(lambda x: ratio(unravel(x)), flat)
        return cls(ratio, unravel, move, smooth)

    def points(self, particles: Particles) -> Any:
        return jax.vmap(self.unravel)(particles.x)

    def start(self, points: Any) -> tuple[Particles, Tuning | None]:
        x = jax.vmap(lambda point: ravel_pytree(point)[0])(points)
        particles = Particles(x, self._evaluate(x))
        if self.move is not None:
            return particles, None
        unit = Frame(jnp.zeros_like(x[:2]), jnp.stack([jnp.eye(x.shape[1], dtype=x.dtype)] * 2))
        return particles, Tuning(unit, jnp.asarray(moves.QUARTER_TURN, x.dtype))

    def retune(self, tuning: Tuning | None, particles: Particles, weights: Array) -> Tuning | None:
        if tuning is None:
            return None
        halves = _halves((particles.x, weights.astype(particles.x.dtype)))
        return tuning._replace(frames=jax.vmap(moves.refit)(tuning.frames, *halves))

    def mix(
        self, key: Array, particles: Particles, tuning: Any, beta: Array
    ) -> tuple[Particles, Any, Array]:
        """The moved particles, the new tuning, and the evaluations spent on each particle."""
        first = _features(particles)
        start, centre, scale = moves.robust_scores(first, jnp.ones_like(first[:, 0]))

        def sweep(state: tuple[Any, ...]) -> tuple[Any, ...]:
            particles, tuning, number, evals, checkpoint, _ = state
            particles, tuning, cost = self._sweep(subkey(key, number), particles, tuning, beta)
            now = jnp.clip((_features(particles) - centre[None]) / scale[None], -5, 5)
            memory = _correlations(start, now)
            memory = jnp.maximum(jnp.mean(memory[:-1]), memory[-1])
            # Separate modes keep some memory for ever. Stop if doubling the sweeps did not help.
            number += 1
            doubled = number & (number - 1) == 0
            stalled = doubled & (number >= 4) & (memory > 0.85 * checkpoint) & (memory < 0.9)
            done = (memory < _MIXED) | stalled | (number == _MAX_SWEEPS)
            return (
                particles,
                tuning,
                number,
                evals + cost,
                jnp.where(doubled, memory, checkpoint),
                done,
            )

        state = particles, tuning, jnp.int32(0), jnp.int32(0), jnp.ones((), start.dtype), False
        particles, tuning, _, evals, _, _ = lax.while_loop(lambda s: ~s[-1], sweep, state)
        return particles, tuning, evals

    def _sweep(
        self, key: Array, particles: Particles, tuning: Any, beta: Array
    ) -> tuple[Particles, Any, Array]:
        if self.move is not None:
            x = jax.vmap(self._user_move, (0, 0, None))(
                split(key, len(particles.x)), particles.x, beta
            )
            return Particles(x, self._evaluate(x)), None, jnp.int32(2)

        def move_half(key: Array, frame: Frame, half: Particles) -> tuple[Array, Evaluation, Array]:
            return moves.hamiltonian_move(
                key, self._evaluate, frame, *half, beta, tuning.angle, self.has_gradient
            )

        # Each half moves in the other's frame. A frame fitted to the particles that it moves
        # would pull them together, and bias the normaliser in high dimensions.
        swapped = jax.tree.map(lambda leaf: leaf[::-1], tuning.frames)
        moved = jax.vmap(move_half)(split(key, 2), swapped, _halves(particles))
        x, values, accepted = jax.tree.map(lambda leaf: lax.collapse(leaf, 0, 2), moved)
        angle = moves.retuned(tuning.angle, jnp.mean(accepted, dtype=x.dtype), self.has_gradient)
        cost = moves.leaps_for(tuning.angle, self.has_gradient)
        return Particles(x, values), tuning._replace(angle=angle), cost

    def _user_move(self, key: Array, x: Array, beta: Array) -> Array:
        def log_density(point: Any) -> Array:
            log_target, log_proposal = self.ratio.terms(point)
            return jnp.where(
                log_proposal == -jnp.inf, -jnp.inf, (1 - beta) * log_proposal + beta * log_target
            )

        assert self.move is not None
        moved = ravel_pytree(
            self.move(typed_key(key, default_kind=True), self.unravel(x), log_density)
        )[0]
        if moved.shape != x.shape:
            raise ValueError("move must return the next point alone, in the structure of x.")
        return moved.astype(x.dtype)

    def _evaluate(self, x: Array) -> Evaluation:
        def one(x: Array) -> Evaluation:
            programs = self.ratio.log_target, self.ratio.log_proposal
            functions = [
                lambda x, f=f: f(self.unravel(x)).astype(self.ratio.dtype) for f in programs
            ]
            if self.has_gradient:
                (p, p_slope), (q, q_slope) = (jax.value_and_grad(f)(x) for f in functions)
            else:
                (p, q), p_slope, q_slope = (f(x) for f in functions), x[:0], x[:0]
            return Evaluation(q, difference(p, q), q_slope, p_slope - q_slope)

        return map_points("log_target", one, x)


def _halves(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf.reshape(2, len(leaf) // 2, *leaf.shape[1:]), tree)


def _features(particles: Particles) -> Array:
    log_ratio = particles.values.log_ratio
    return jnp.column_stack([particles.x.astype(log_ratio.dtype), log_ratio])


def _correlations(a: Array, b: Array) -> Array:
    a, b = (x - jnp.mean(x, axis=0, keepdims=True) for x in (a, b))
    scale = jnp.sqrt(jnp.sum(a * a, axis=0) * jnp.sum(b * b, axis=0))
    return jnp.where(scale > 0, jnp.sum(a * b, axis=0) / scale, 0)
