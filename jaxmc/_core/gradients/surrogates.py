"""Gradients of results that have no pathwise derivative, by a correct surrogate."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._core.compiling.batched import Batched
from jaxmc._core.gradients.rules import is_float, jvp_of_moving, with_rule
from jaxmc._core.settings import with_own_settings
from jaxmc._core.status import per_row
from jaxmc._core.tracing.jaxprs import uses
from jaxmc._core.tracing.program import Program
from jaxmc._core.types import Point, Points, PyTree

T = TypeVar("T")


@with_rule
def score_term(log_probability: Array) -> Array:
    """Return zero, with the gradient of `log_probability`.

    Added to a log weight, it supplies the score-function gradient of a discrete choice.
    """
    return jnp.zeros_like(log_probability)


@score_term.defjvp
def _score_term_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return score_term(primals[0]), tangents[0]


@with_rule
def derivative_indicator(value: Array) -> Array:
    """Return zeros whose tangent is 1 if `value` is differentiated, even where its own is 0.

    That is not linear, so the result is a label for forward mode and must never enter a value.
    """
    return jnp.zeros_like(value)


@derivative_indicator.defjvp
def _derivative_indicator_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    always = jnp.ones(tangents[0].shape, bool)
    return derivative_indicator(*primals), lax.select(
        always, jnp.ones_like(primals[0]), tangents[0]
    )


@jax.custom_jvp
def weigh_points(program: Program, points: Points, batched: Batched | None) -> tuple[Array, PyTree]:
    """Map a program that returns a log weight and anything else. Results stack on the last axis.

    A point of zero weight adds nothing to a gradient, even where `program` is not defined there.
    If `batched` is given, it must be made from the program, and gives the values.
    """
    return jax.vmap(program, out_axes=-1)(points) if batched is None else batched(points, axis=-1)


@with_own_settings
def _weigh_points_jvp(primals: PyTree, tangents: PyTree) -> tuple[PyTree, PyTree]:
    outputs = weigh_points(*primals)
    has_weight = ~(outputs[0] == -jnp.inf)

    def on_weighted_points(program: Program, points: Points) -> PyTree:
        def with_stand_ins(leaf: Array) -> Array:
            return jnp.where(per_row(has_weight, leaf), leaf, leaf[jnp.argmax(has_weight)][None])

        # With no point of positive weight to stand in for the others, cut off the whole gradient.
        program, points = stop_gradient_unless(
            jnp.any(has_weight), (program, jax.tree.map(with_stand_ins, points))
        )
        return jax.tree.map(
            lambda y: jnp.where(lax.broadcast_to_rank(has_weight, y.ndim), y, 0),
            weigh_points.fun(program, points, None),
        )

    return outputs, jvp_of_moving(on_weighted_points, primals[:2], tangents[:2])[1]


weigh_points.defjvp(_weigh_points_jvp, symbolic_zeros=True)


@with_rule
def weigh_point(program: Program, point: Point) -> Array:
    """Evaluate a log-density, with no gradient where it is -inf, whatever its formula gives."""
    return program(point)


def _without_gradient_outside(program: Program, point: Point) -> Array:
    # The compiler merges the two evaluations.
    has_weight = ~(lax.stop_gradient(program)(lax.stop_gradient(point)) == -jnp.inf)
    program, point = stop_gradient_unless(has_weight, (program, point))
    return jnp.where(has_weight, program(point), -jnp.inf)


weigh_point.defjvp(lambda *given: jvp_of_moving(_without_gradient_outside, *given), True)


def stop_gradient_unless(condition: Array, tree: T) -> T:
    return jax.tree.map(
        lambda x: jnp.where(condition, x, lax.stop_gradient(x)) if is_float(x) else x, tree
    )


def value_and_change(
    function: Callable[[PyTree], PyTree], x: Point, direction: PyTree
) -> tuple[PyTree, PyTree]:
    """Like `jax.jvp`, but allows a `custom_vjp` in the function, which has only reverse mode."""
    program = Program.trace("the function", function, x)
    if not uses(program.jaxpr, ("custom_vjp_call",)):
        return jax.jvp(program, (x,), (direction,))
    value, pull_back = jax.vjp(program, x)
    return value, jax.vjp(pull_back, jax.tree.map(jnp.zeros_like, value))[1]((direction,))[0]
