"""Refuse a derivative, by a tangent that can be dropped but raises once it is used."""

from typing import NoReturn, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from jaxmc._core.gradients.rules import is_float, with_rule
from jaxmc._core.types import PyTree

T = TypeVar("T")


class Refused(TypeError):
    """A derivative that autodiff would get wrong."""


def refuse_gradient(outputs: T, inputs: PyTree, message: str) -> T:
    """Return `outputs`, but raise `message` if one is differentiated with respect to `inputs`.

    `outputs` should be computed from `stop_gradient(inputs)`. Nothing is raised for an output that
    the differentiated value does not use, or uses behind `stop_gradient`.
    """
    sources = [leaf for leaf in jax.tree.leaves(inputs) if is_float(leaf)]
    if not sources:
        return outputs
    return jax.tree.map(lambda x: _tie(x, sources, message=message) if is_float(x) else x, outputs)


def nan_derivative_if(condition: Array, x: Array) -> Array:
    """Return `x`, with a derivative of NaN if the traced `condition` holds."""
    return _scale_tangent(x, jnp.where(condition, jnp.nan, 1).astype(x.dtype))


def nan_second_derivative_if(condition: Array, x: Array) -> Array:
    """Return `x`, with its usual first derivative, and a second of NaN if `condition` holds."""
    zero = nan_derivative_if(condition, x) - lax.stop_gradient(x)
    return _scale_tangent(x, 1 + 0 * jnp.where(jnp.isfinite(x), zero, 0))


@with_rule
def _scale_tangent(x: Array, factor: Array) -> Array:
    return x


@_scale_tangent.defjvp
def _scale_tangent_jvp(primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    return _scale_tangent(*primals), primals[1] * tangents[0]


@with_rule
def _tie(output: Array, sources: list[Array], *, message: str) -> Array:
    return output


def _tie_jvp(primals: PyTree, tangents: PyTree, *, message: str) -> tuple[Array, Array]:
    output, (own, of_sources) = _tie(*primals, message=message), tangents
    moving = [jnp.sum(tangent) for tangent in of_sources if not isinstance(tangent, SymbolicZero)]
    if not moving:
        return output, own
    total = jnp.broadcast_to(jnp.asarray(sum(moving), output.dtype), output.shape)
    return output, refused_tangent(total, message)


_tie.defjvp(_tie_jvp, symbolic_zeros=True)


def refused_tangent(tangent: Array, message: str) -> Array:
    """Return a tangent that raises `message` when used, for a rule to give in place of its own."""
    return _refusal.bind(tangent, message=message)


class _Unusable(jax.core.Tracer):
    """A refused tangent in eager forward mode, which raises only when it is used.

    That mode computes each tangent before it can know that a `stop_gradient` follows.
    """

    __slots__ = ("_message",)

    def __init__(self, like: Array, *, message: str) -> None:
        with jax.core.eval_context(), core.take_current_trace() as eager:
            super().__init__(eager, jax.typeof(like))
        self._message = message

    def full_lower(self, *_: object, **options: object) -> NoReturn:
        """Raise the refusal. JAX calls this on every operand before it computes."""
        raise Refused(self._message)

    __array__ = __float__ = __bool__ = block_until_ready = full_lower

    def __repr__(self) -> str:
        return f"<no derivative: {self._message}>"


def _refuse(*_: object, message: str) -> NoReturn:
    raise Refused(message)


_refusal = core.Primitive("refused_gradient")
_refusal.def_impl(_Unusable)
_refusal.def_abstract_eval(lambda tangent, message: tangent)
mlir.register_lowering(_refusal, _refuse)
ad.deflinear2(_refusal, _refuse)
batching.defvectorized(_refusal)
