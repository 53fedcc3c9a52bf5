"""Gradients of results that have no pathwise derivative: a correct surrogate, or a refusal."""

import functools
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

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


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def _tie(message: str, output: Array, sources: list[Array]) -> Array:
    return output


def _tie_forward(message: str, output: Any, sources: Any) -> tuple[Array, None]:
    return output.value, None


def _tie_backward(message: str, residuals: None, cotangent: Any) -> tuple[None, None]:
    if isinstance(cotangent, jax.custom_derivatives.SymbolicZero):
        return None, None
    raise TypeError(message)


_tie.defvjp(_tie_forward, _tie_backward, symbolic_zeros=True)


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


def _is_float(leaf: Any) -> bool:
    return hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jnp.inexact)
