"""A custom derivative that holds at every order.

Reverse mode over a `scan` replaces each `jax.custom_jvp` function inside it by its body (JAX 0.10),
so a second derivative would silently skip the rule. The rule of a primitive is never dropped.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir

from jaxmc._core.cache import setting

P = ParamSpec("P")
R = TypeVar("R")

# From flat primals and tangents to flat results and tangents. A tangent of None is zero.
_FlatRule = Callable[[list[Any], list[Any]], tuple[list[Any], list[Any]]]


def with_own_settings(function: Callable[P, R]) -> Callable[P, R]:
    """The settings to trace a kernel under, or a rule, which is traced after its kernel.

    Our formulas mix types, whatever the caller's setting. And once batched, a user's products
    would by default keep only 10 bits on a GPU, which is enough to break a valid bound.
    """

    @functools.wraps(function)
    def call(*args: P.args, **options: P.kwargs) -> R:
        precision = setting("default_matmul_precision") or "highest"
        with jax.numpy_dtype_promotion("standard"), jax.default_matmul_precision(precision):
            return function(*args, **options)

    return call


class with_rule:
    """Like `jax.custom_jvp`, for a function whose keyword arguments are static."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        functools.update_wrapper(self, function)

    def defjvp(self, rule: Callable[..., Any], symbolic_zeros: bool = False) -> None:
        self._rule, self._symbolic_zeros = with_own_settings(rule), symbolic_zeros

    def __call__(self, *args: Any, **options: Any) -> Any:
        leaves, structure = jax.tree.flatten(args)

        def flat_rule(primals: list[Any], tangents: list[Any]) -> tuple[list[Any], list[Any]]:
            zero = _symbolic_zero if self._symbolic_zeros else zero_tangent
            tangents = [zero(x) if t is None else t for x, t in zip(primals, tangents, strict=True)]
            trees = (jax.tree.unflatten(structure, each) for each in (primals, tangents))
            results, changes = map(jax.tree.leaves, self._rule(*trees, **options))
            return results, [None if _is_zero(t) else t for t in changes]

        def flat(*leaves: Any) -> Any:
            return self._function(*jax.tree.unflatten(structure, leaves), **options)

        return _bind(flat, flat_rule, [jnp.asarray(leaf) for leaf in leaves])


def is_float(leaf: Any) -> bool:
    return hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jnp.inexact)


def zero_tangent(like: Any) -> Any:
    if jnp.issubdtype(like.dtype, jnp.inexact):
        return jnp.zeros(like.shape, like.dtype)
    return np.zeros(like.shape, jax.dtypes.float0)


def materialised(tangents: Any) -> Any:
    return jax.tree.map(lambda t: zero_tangent(t) if _is_zero(t) else t, tangents)


def moves(tangents: Any) -> bool:
    return not all(map(_is_zero, jax.tree.leaves(tangents)))


def _is_zero(tangent: Any) -> bool:
    return isinstance(tangent, SymbolicZero) or tangent.dtype == jax.dtypes.float0


def _symbolic_zero(primal: Any) -> SymbolicZero:
    return SymbolicZero(jax.typeof(primal).to_tangent_aval())


def _bind(function: Callable[..., Any], rule: _FlatRule, leaves: Sequence[Any]) -> Any:
    body, result = jax.make_jaxpr(function, return_shape=True)(*leaves)
    return jax.tree.unflatten(jax.tree.structure(result), _call.bind(*leaves, body=body, rule=rule))


def _evaluate(*leaves: Any, body: Any, rule: _FlatRule) -> list[Any]:
    return jaxpr_as_fun(body)(*leaves)


def _differentiate(primals: Any, tangents: Any, *, body: Any, rule: _FlatRule) -> tuple[Any, Any]:
    given = [None if isinstance(t, ad.Zero) or _is_zero(t) else t for t in tangents]
    results, changes = rule(list(primals), given)
    zeros = [ad.Zero(jax.typeof(x).to_tangent_aval()) for x in results]
    return results, [zero if t is None else t for zero, t in zip(zeros, changes, strict=True)]


def _vectorise(leaves: Any, axes: Any, *, body: Any, rule: _FlatRule) -> tuple[Any, list[int]]:
    def batched_rule(primals: list[Any], tangents: list[Any]) -> tuple[list[Any], list[Any]]:
        of_tangents = [None if t is None else axis for t, axis in zip(tangents, axes, strict=True)]
        return jax.vmap(rule, (list(axes), of_tangents))(primals, tangents)

    results = _bind(jax.vmap(jaxpr_as_fun(body), tuple(axes)), batched_rule, leaves)
    return results, [0] * len(results)


_call = Primitive("with_rule")
_call.multiple_results = True
_call.def_impl(_evaluate)
_call.def_abstract_eval(lambda *_, body, rule: body.out_avals)
mlir.register_lowering(_call, mlir.lower_fun(_evaluate))
ad.primitive_jvps[_call] = _differentiate
batching.primitive_batchers[_call] = _vectorise
