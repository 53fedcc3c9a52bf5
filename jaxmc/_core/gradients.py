"""Gradients of results that have no pathwise derivative: a correct surrogate, or a refusal."""

import functools
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxmc._core.program import Program
from jaxmc._core.status import per_row

T = TypeVar("T")


def refuse_gradient(outputs: T, inputs: Any, message: str) -> T:
    """Return `outputs`, but raise `message` if one is differentiated with respect to `inputs`.

    `outputs` should be computed from `stop_gradient(inputs)`. Nothing is raised for an output that
    the differentiated value does not use, or uses behind `stop_gradient`.
    """
    sources = [leaf for leaf in jax.tree.leaves(inputs) if _is_float(leaf)]
    if not sources:
        return outputs
    return jax.tree.map(lambda x: _tie(message, x, sources) if _is_float(x) else x, outputs)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _tie(message: str, output: Array, sources: list[Array]) -> Array:
    return output


def _tie_jvp(message: str, primals: Any, tangents: Any) -> tuple[Array, Any]:
    output, (own, of_sources) = _tie(message, *primals), tangents
    moving = [jnp.sum(tangent) for tangent in of_sources if not isinstance(tangent, SymbolicZero)]
    if not moving:
        return output, own
    refused = _refusal.bind(jnp.asarray(sum(moving), output.dtype), message=message)
    return output, jnp.broadcast_to(refused, output.shape)


def _refuse(*_: Any, message: str) -> Any:
    raise TypeError(message)


_tie.defjvp(_tie_jvp, symbolic_zeros=True)

# A tangent that can be traced and dropped, but raises as soon as it is computed or transposed.
_refusal = Primitive("refused_gradient")
_refusal.def_impl(_refuse)
_refusal.def_abstract_eval(lambda tangent, message: tangent)
mlir.register_lowering(_refusal, _refuse)
ad.deflinear2(_refusal, _refuse)
batching.defvectorized(_refusal)


@jax.custom_jvp
def score_term(log_probability: Array) -> Array:
    """Zero, with the gradient of `log_probability`.

    Added to a log weight, it supplies the score-function gradient of a discrete choice.
    """
    return jnp.zeros_like(log_probability)


@score_term.defjvp
def _score_term_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return score_term(primals[0]), tangents[0]


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def with_score_gradient(values: Array, scores: Array, independent: bool) -> Array:
    """`values`, of shape (components, points), with the score-function gradient of their mean.

    The other points' mean is the baseline, which cuts the variance and keeps it unbiased.
    """
    return values


@with_score_gradient.defjvp
def _with_score_gradient_jvp(
    independent: bool, primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    values, count = with_score_gradient(*primals, independent), len(primals[1])
    centred = values - jnp.mean(values, axis=1, keepdims=True) if count > 1 else values
    # Stratified points need no leave-one-out correction: their mean is already almost exact.
    factor = count / (count - 1) if independent and count > 1 else 1
    return values, tangents[0] + factor * centred * tangents[1][None]


@jax.custom_jvp
def weigh_points(program: Program, points: Any) -> tuple[Array, Any]:
    """`vmap(program)`, for one that returns a log weight and anything else, along the last axis.

    A point of zero weight adds nothing to a gradient, even where `program` is not defined there.
    """
    return jax.vmap(program, out_axes=-1)(points)


@weigh_points.defjvp
def _weigh_points_jvp(primals: tuple[Program, Any], tangents: Any) -> tuple[Any, Any]:
    outputs = weigh_points(*primals)
    alive = ~(outputs[0] == -jnp.inf)

    def on_living(program: Program, points: Any) -> Any:
        def living(leaf: Array) -> Array:
            return jnp.where(per_row(alive, leaf), leaf, leaf[jnp.argmax(alive)][None])

        # With no living point to stand in for the others, cut off the whole gradient.
        program, points = jax.tree.map(
            lambda x: jnp.where(jnp.any(alive), x, lax.stop_gradient(x)) if _is_float(x) else x,
            (program, jax.tree.map(living, points)),
        )
        return jax.tree.map(
            lambda y: jnp.where(lax.broadcast_to_rank(alive, y.ndim), y, 0),
            weigh_points.fun(program, points),
        )

    return outputs, jax.jvp(on_living, primals, tangents)[1]


def _is_float(leaf: Any) -> bool:
    return hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jnp.inexact)
