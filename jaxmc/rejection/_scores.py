"""Derivatives through exact draws, by the score function.

Each draw gets a zero whose derivatives are those of the log target there. As log weights, these
tilt the draws towards the target at nearby parameters, and so differentiate any average.
"""

import contextlib
from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._core.doubt import raise_or_warn
from jaxmc._core.estimate import as_fields, from_fields
from jaxmc._core.gradients.jumps import Domain, Terms, guard_jumps
from jaxmc._core.gradients.refusal import Refused, refuse_gradient
from jaxmc._core.gradients.rules import moves, with_rule
from jaxmc._core.gradients.surrogates import derivative_indicator, score_term
from jaxmc._core.status import is_traced
from jaxmc._core.tracing.program import Program, one_row
from jaxmc._core.types import Points, PyTree
from jaxmc._kernels.rows import take
from jaxmc.importance._estimates import map_points
from jaxmc.rejection._batch import NO_GRADIENT
from jaxmc.rejection._result import RejectionResult

_PROBES = 512
_MOVING_EDGE = (
    "the differentiated value moves an edge of the region that the draws come from: a condition, "
    "lower or upper, or the support of the proposal. The score function cannot see that. Draw from "
    "a fixed region and move the points with jaxmc.Transformed, or in one dimension use "
    "jaxmc.numerical_inverse. If the target has no mass at the proposal's edge, wrap the proposal "
    "in jax.lax.stop_gradient."
)


class Walls(NamedTuple):
    """The region in which a target may have jumps. Both are called only if it has sites."""

    domain: Callable[[], Domain | None]
    probes: Callable[[int], Points]  # Gives that many points, some outside the target's support.


def scores_of(log_target: Program, samples: Points, walls: Walls | None, fixed: PyTree) -> Array:
    """Nothing here is evaluated unless a derivative is taken.

    Args:
        log_target: of one point.
        samples: its draws.
        walls: where to look for a moving jump of the target. None if `fixed` covers them all.
        fixed: the values that the derivative must not be taken in.
    """
    samples = lax.stop_gradient(samples)
    scores = _scores(log_target, samples)
    if walls is not None and not Terms(log_target).is_smooth:
        # A wall that moves lies between a draw and a probe, never between two draws.
        inside = take(samples, jnp.arange(_PROBES) % len(scores))
        outside = lax.stop_gradient(walls.probes(_PROBES))
        points = jax.tree.map(lambda *x: jnp.concatenate(x), inside, outside)
        program = Program.trace("log_target", lambda x: (log_target(x), ()), one_row(samples))
        scores = _guarded(scores, guard_jumps(Terms(program, walls.domain()), points))
    return refuse_gradient(scores, fixed, _MOVING_EDGE)


class Outcome(NamedTuple):
    """What a sampler's kernel returns."""

    result: RejectionResult
    motion: Array  # A zero, with a derivative if any input of the run has one.

    @classmethod
    def of(cls, result: RejectionResult, scores: Array, motion: Array) -> Self:
        fields = as_fields(result.log_normalizer)
        value = _tilted(fields.value, scores)
        errors = fields.errors._replace(unassessed=derivative_indicator(value))
        normalizer = from_fields(fields._replace(value=value, errors=errors))
        return cls(result._replace(log_normalizer=normalizer, _scores=scores), motion)

    def finish(self, throw: bool) -> RejectionResult:
        """Refuse every derivative that the scores do not give.

        This is outside the kernel, since eager forward mode would need all of its tangents at once.
        """
        result = self.result
        if not is_traced(self.motion):
            return raise_or_warn(result, throw)
        with contextlib.suppress(Refused):  # The scores were refused, and with them every field.
            refusing = refuse_gradient(result, self.motion, NO_GRADIENT)
            stderr = refusing.log_normalizer.stderr
            normalizer = result.log_normalizer._replace(stderr=stderr)
            result = refusing._replace(log_normalizer=normalizer, _scores=result._scores)
        return raise_or_warn(result, throw)


@with_rule
def motion_of(inputs: PyTree) -> Array:
    return jnp.zeros((), jnp.float32)


def _motion_jvp(primals: tuple[PyTree], tangents: tuple[PyTree]) -> tuple[Array, Array]:
    moving = [jnp.sum(t).real.astype(jnp.float32) for t in jax.tree.leaves(tangents) if moves(t)]
    return motion_of(*primals), sum(moving, jnp.float32(0))


motion_of.defjvp(_motion_jvp, symbolic_zeros=True)


@with_rule
def _scores(log_target: Program, samples: Points) -> Array:
    return jnp.zeros(len(jax.tree.leaves(samples)[0]), log_target.output.dtype)


@_scores.defjvp
def _scores_jvp(primals: tuple[Program, Points], tangents: PyTree) -> tuple[Array, Array]:
    def scores(log_target: Program) -> Array:
        return score_term(map_points("log_target", log_target, primals[1]))

    return _scores(*primals), jax.jvp(scores, primals[:1], tangents[:1])[1]


@with_rule
def _guarded(scores: Array, guard: Array) -> Array:
    return scores


@_guarded.defjvp
def _guarded_jvp(primals: tuple[Array, Array], tangents: PyTree) -> tuple[Array, Array]:
    return _guarded(*primals), tangents[0] + tangents[1].astype(tangents[0].dtype)


@with_rule
def _tilted(log_normalizer: Array, scores: Array) -> Array:
    return log_normalizer


@_tilted.defjvp
def _tilted_jvp(primals: tuple[Array, Array], tangents: PyTree) -> tuple[Array, Array]:
    def tilted(value: Array, scores: Array) -> Array:
        return value + jnp.log1p(jnp.mean(jnp.expm1(scores))).astype(value.dtype)

    return _tilted(*primals), jax.jvp(tilted, primals, tangents)[1]
