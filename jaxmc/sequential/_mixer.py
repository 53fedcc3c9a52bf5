"""The particles of tempered SMC as flat vectors, and one sweep of a move over all of them."""

import functools
from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxmc._core.tracing.partitioned import Partitioned
from jaxmc._core.tracing.program import Program
from jaxmc._core.types import Point, Points, PyTree, RawKey
from jaxmc._kernels.bits import split, typed_key
from jaxmc._numerics.optimize import can_trace
from jaxmc._proposals.ratio import LogRatio, difference
from jaxmc.distributions._bijectors import IDENTITY, Bijector
from jaxmc.distributions._boundary_atoms import ProbePoints, is_on_atom
from jaxmc.distributions._impl import DistributionImpl
from jaxmc.importance._estimates import map_points
from jaxmc.sequential import _moves as moves
from jaxmc.sequential._moves import Evaluation, Frame


class Particles(NamedTuple):
    x: Array  # One flat point per row.
    values: Evaluation


class Tuning(NamedTuple):
    frames: Frame  # One for each half of the particles, fitted to that half.
    angle: Array


class Mixer(NamedTuple):
    ratio: LogRatio
    unravel: Callable[[Array], Point]
    bijector: (
        Bijector  # The default move works in its coordinates, so it stays on a constrained set.
    )
    probes: ProbePoints
    move: Partitioned | None
    has_gradient: bool

    @classmethod
    def prepare(cls, ratio: LogRatio, proposal: DistributionImpl, move: Partitioned | None) -> Self:
        support, point = proposal.support_set(), proposal.point_type()
        is_real = all(jnp.issubdtype(leaf.dtype, jnp.floating) for leaf in jax.tree.leaves(point))
        if move is None and not (support.is_continuous and is_real):
            raise TypeError(
                "the default move needs continuous points. For discrete ones, pass move=."
            )
        bijector = IDENTITY if move is not None else support.bijector or IDENTITY
        free = jax.eval_shape(bijector.from_point, point)
        flat, unravel = ravel_pytree(jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), free))
        smooth = move is None and can_trace(
            jax.grad(lambda x: ratio(bijector.to_point(unravel(x))[0])), flat
        )
        return cls(ratio, unravel, bijector, proposal.probe_points(), move, smooth)

    def points(self, particles: Particles) -> Points:
        return jax.vmap(lambda x: self.bijector.to_point(self.unravel(x))[0])(particles.x)

    def start(self, points: Points) -> tuple[Particles, Tuning | None]:
        x = jax.vmap(lambda point: ravel_pytree(self.bijector.from_point(point))[0])(points)
        particles = Particles(x, self.evaluate(x))
        if self.move is not None:
            return particles, None
        unit = Frame(jnp.zeros_like(x[:2]), jnp.stack([jnp.eye(x.shape[1], dtype=x.dtype)] * 2))
        return particles, Tuning(unit, jnp.asarray(moves.QUARTER_TURN, x.dtype))

    def retune(self, tuning: Tuning | None, particles: Particles, weights: Array) -> Tuning | None:
        if tuning is None:
            return None
        halves = _halves((particles.x, weights.astype(particles.x.dtype)))
        return tuning._replace(frames=jax.vmap(moves.refit)(tuning.frames, *halves))

    def sweep(
        self,
        key: RawKey,
        move: Callable[..., tuple[Array, Evaluation, Array]],
        particles: Particles,
        tuning: Tuning,
        smooth: bool,
    ) -> tuple[Particles, Array]:
        """One move of every particle, and the share that was accepted."""

        def move_half(
            key: RawKey, frame: Frame, half: Particles
        ) -> tuple[Array, Evaluation, Array]:
            evaluate = functools.partial(self.evaluate, with_slopes=smooth)
            return move(key, evaluate, frame, *half)

        # Each half moves in the other's frame. A frame fitted to the particles that it moves
        # would pull them together, and bias the normaliser in high dimensions.
        swapped = jax.tree.map(lambda leaf: leaf[::-1], tuning.frames)
        moved = jax.vmap(move_half)(split(key, 2), swapped, _halves(particles))
        x, values, accepted = jax.tree.map(lambda leaf: lax.collapse(leaf, 0, 2), moved)
        return Particles(x, values), jnp.mean(accepted, dtype=x.dtype)

    def user_move(self, key: RawKey, x: Array, beta: Array) -> Array:
        def log_density(point: Point) -> Array:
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

    def evaluate(self, x: Array, with_slopes: bool = False) -> Evaluation:
        def in_chart(program: Program, x: Array) -> tuple[Array, Array]:
            point, log_jacobian = self.bijector.to_point(self.unravel(x))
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
        if self.probes is None or self.move is not None:
            return values
        return values._replace(
            is_on_atom=is_on_atom(self.probes, self.points(Particles(x, values)))
        )


def _halves(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: leaf.reshape(2, len(leaf) // 2, *leaf.shape[1:]), tree)
