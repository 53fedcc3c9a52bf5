"""Move the particles of tempered SMC, again and again, until they have forgotten their start."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxmc._core.bits import split, subkey, typed_key
from jaxmc._core.boxes import Boxed
from jaxmc._core.optimize import can_trace
from jaxmc._core.program import Program
from jaxmc._core.stages import if_needed, long_loop
from jaxmc.distributions.base import Distribution
from jaxmc.distributions.charts import IDENTITY, Chart
from jaxmc.distributions.piles import is_piled
from jaxmc.distributions.ratio import LogRatio, difference
from jaxmc.importance.estimates import map_points
from jaxmc.sequential import moves
from jaxmc.sequential.moves import Evaluation, Frame

_MIXED = 0.25  # The correlation with the start below which the particles have mixed.
_WORTH_A_FRESH_DRAW = 0.4  # The acceptance rate below which local moves take over.
_MAX_SWEEPS = 100


class Particles(NamedTuple):
    x: Array  # One flat point per row.
    values: Evaluation


class Tuning(NamedTuple):
    frames: Frame  # One for each half of the particles, fitted to that half.
    angle: Array


class _Run(NamedTuple):
    particles: Particles
    angle: Array
    acceptance: Array
    sweeps: Array
    evals: Array
    memory: Array  # The correlation with the start, when the sweeps were last a power of two.
    done: Array


class Mixer(NamedTuple):
    ratio: LogRatio
    unravel: Callable[[Array], Any]
    chart: Chart  # The default move works in its coordinates, so it stays on a constrained set.
    rungs: Any
    move: Boxed | None
    has_gradient: bool

    @classmethod
    def prepare(cls, ratio: LogRatio, proposal: Distribution, move: Boxed | None) -> Self:
        support, point = proposal._support(), proposal._point()
        is_real = all(jnp.issubdtype(leaf.dtype, jnp.floating) for leaf in jax.tree.leaves(point))
        if move is None and not (support.is_continuous and is_real):
            raise TypeError(
                "the default move needs continuous points. For discrete ones, pass move=."
            )
        chart = IDENTITY if move is not None else support.chart or IDENTITY
        free = jax.eval_shape(chart.from_point, point)
        flat, unravel = ravel_pytree(jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), free))
        smooth = move is None and can_trace(
            jax.grad(lambda x: ratio(chart.to_point(unravel(x))[0])), flat
        )
        return cls(ratio, unravel, chart, proposal._rungs(), move, smooth)

    def points(self, particles: Particles) -> Any:
        return jax.vmap(lambda x: self.chart.to_point(self.unravel(x))[0])(particles.x)

    def start(self, points: Any) -> tuple[Particles, Tuning | None]:
        x = jax.vmap(lambda point: ravel_pytree(self.chart.from_point(point))[0])(points)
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
        start, centre, scale = moves.robust_scores(
            _features(particles), jnp.ones_like(particles.values.log_ratio)
        )

        def advance(run: _Run, particles: Particles, cost: Array | int) -> _Run:
            now = jnp.clip((_features(particles) - centre[None]) / scale[None], -5, 5)
            memory = _correlations(start, now)
            memory = jnp.maximum(jnp.mean(memory[:-1]), memory[-1])
            # Separate modes keep some memory for ever. Stop if doubling the sweeps did not help.
            sweeps = run.sweeps + 1
            doubled = sweeps & (sweeps - 1) == 0
            stalled = doubled & (sweeps >= 4) & (memory > 0.85 * run.memory) & (memory < 0.9)
            done = (memory < _MIXED) | stalled | (sweeps == _MAX_SWEEPS)
            memory = jnp.where(doubled, memory, run.memory)
            return run._replace(
                particles=particles, sweeps=sweeps, evals=run.evals + cost, memory=memory, done=done
            )

        def by_user(run: _Run) -> _Run:
            keys = split(subkey(key, run.sweeps), len(start))
            x = jax.vmap(self._user_move, (0, 0, None))(keys, run.particles.x, beta)
            return advance(run, Particles(x, self._evaluate(x)), 2)

        def afresh(run: _Run) -> _Run:
            move = functools.partial(moves.independent_move, beta=beta)
            moved, acceptance = self._sweep(
                subkey(key, run.sweeps), move, run.particles, tuning, False
            )
            return advance(run, moved, 1)._replace(acceptance=acceptance)

        def locally(run: _Run) -> _Run:
            own, smooth = subkey(key, run.sweeps), self.has_gradient
            move = functools.partial(
                moves.hamiltonian_move, beta=beta, angle=run.angle, has_gradient=smooth
            )
            moved, acceptance = self._sweep(own, move, run.particles, tuning, smooth)
            run = advance(run, moved, moves.leaps_for(run.angle, smooth))
            return run._replace(angle=moves.retuned(run.angle, acceptance, smooth))

        def finish_locally(run: _Run) -> _Run:
            if self.has_gradient:
                sloped = Particles(run.particles.x, self._evaluate(run.particles.x, True))
                run = run._replace(particles=sloped, evals=run.evals + 1)
            run = long_loop(lambda run: ~run.done, locally, run)
            values = run.particles.values._replace(proposal_slope=None, ratio_slope=None)
            return run._replace(particles=Particles(run.particles.x, values))

        zero, one = jnp.int32(0), jnp.ones((), jnp.result_type(particles.x, jnp.float32))
        angle = one if tuning is None else tuning.angle
        run = _Run(particles, angle, one, zero, zero, jnp.ones((), start.dtype), jnp.array(False))
        if self.move is not None:
            run = long_loop(lambda run: ~run.done, by_user, run)
            return run.particles, None, run.evals
        # Fresh draws need no gradient, and mix best while they are accepted.
        run = long_loop(lambda run: ~run.done & (run.acceptance > _WORTH_A_FRESH_DRAW), afresh, run)
        run = if_needed(run.done, lambda: run, lambda: finish_locally(run))
        return run.particles, tuning._replace(angle=run.angle), run.evals

    def _sweep(
        self,
        key: Array,
        move: Callable[..., Any],
        particles: Particles,
        tuning: Tuning,
        smooth: bool,
    ) -> tuple[Particles, Array]:
        """One move of every particle, and the share that was accepted."""

        def move_half(key: Array, frame: Frame, half: Particles) -> tuple[Array, Evaluation, Array]:
            evaluate = functools.partial(self._evaluate, with_slopes=smooth)
            return move(key, evaluate, frame, *half)

        # Each half moves in the other's frame. A frame fitted to the particles that it moves
        # would pull them together, and bias the normaliser in high dimensions.
        swapped = jax.tree.map(lambda leaf: leaf[::-1], tuning.frames)
        moved = jax.vmap(move_half)(split(key, 2), swapped, _halves(particles))
        x, values, accepted = jax.tree.map(lambda leaf: lax.collapse(leaf, 0, 2), moved)
        return Particles(x, values), jnp.mean(accepted, dtype=x.dtype)

    def _user_move(self, key: Array, x: Array, beta: Array) -> Array:
        def log_density(point: Any) -> Array:
            log_target, log_proposal = self.ratio.terms(point)
            return jnp.where(
                log_proposal == -jnp.inf, -jnp.inf, (1 - beta) * log_proposal + beta * log_target
            )

        assert self.move is not None
        point = self.unravel(x)
        density = Program.trace("log_target", log_density, point)
        moved = ravel_pytree(self.move(typed_key(key, default_kind=True), point, density))[0]
        if moved.shape != x.shape:
            raise ValueError("move must return the next point alone, in the structure of x.")
        return moved.astype(x.dtype)

    def _evaluate(self, x: Array, with_slopes: bool = False) -> Evaluation:
        def in_chart(program: Program, x: Array) -> tuple[Array, Array]:
            point, log_jacobian = self.chart.to_point(self.unravel(x))
            value = program(point).astype(self.ratio.dtype)
            return value + log_jacobian.astype(value.dtype), value

        def one(x: Array) -> Evaluation:
            programs = self.ratio.log_target, self.ratio.log_proposal
            if not with_slopes:
                (_, p), (charted, q) = (in_chart(program, x) for program in programs)
                return Evaluation(charted, difference(p, q))
            with_slope = jax.value_and_grad(in_chart, 1, has_aux=True)
            ((_, p), p_slope), ((charted, q), q_slope) = (with_slope(f, x) for f in programs)
            return Evaluation(charted, difference(p, q), q_slope, p_slope - q_slope)

        values = map_points("log_target", one, x)
        if self.rungs is None or self.move is not None:
            return values
        return values._replace(is_piled=is_piled(self.rungs, self.points(Particles(x, values))))


def _halves(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf.reshape(2, len(leaf) // 2, *leaf.shape[1:]), tree)


def _features(particles: Particles) -> Array:
    log_ratio = particles.values.log_ratio
    return jnp.column_stack([particles.x.astype(log_ratio.dtype), log_ratio])


def _correlations(a: Array, b: Array) -> Array:
    a, b = (x - jnp.mean(x, axis=0, keepdims=True) for x in (a, b))
    scale = jnp.sqrt(jnp.sum(a * a, axis=0) * jnp.sum(b * b, axis=0))
    return jnp.where(scale > 0, jnp.sum(a * b, axis=0) / scale, 0)
