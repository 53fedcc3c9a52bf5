"""A custom derivative that holds at every order.

Reverse mode over a `scan` replaces each `jax.custom_jvp` function inside it by its body (JAX 0.10),
so a second derivative would silently skip the rule. The rule of a primitive is never dropped.
"""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import ClosedJaxpr, Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir
from jax.tree_util import PyTreeDef

from jaxmc._core.settings import with_own_settings
from jaxmc._core.types import PyTree

Tangent: TypeAlias = Any  # An array, or one of JAX's several kinds of zero.
_FlatRule: TypeAlias = "_Rule | _BatchedRule"


class with_rule:
    """Like `jax.custom_jvp`, for a function whose keyword arguments are static."""

    def __init__(self, function: Callable[..., PyTree]) -> None:
        self._function = function
        functools.update_wrapper(self, function)

    def defjvp(self, rule: Callable[..., PyTree], symbolic_zeros: bool = False) -> None:
        self._rule, self._symbolic_zeros = with_own_settings(rule), symbolic_zeros

    def __call__(self, *args: PyTree, **options: Hashable) -> PyTree:
        leaves, structure = jax.tree.flatten(args)
        rule = _Rule(self._rule, self._symbolic_zeros, structure, tuple(options.items()))

        def flat(*leaves: Array) -> PyTree:
            return self._function(*jax.tree.unflatten(structure, leaves), **options)

        flat.__name__ = flat.__qualname__ = self._function.__name__
        return _bind(flat, rule, [jnp.asarray(leaf) for leaf in leaves])


@dataclasses.dataclass(frozen=True)
class _Rule:
    """A rule for flat lists, in which a tangent of None is zero.

    It compares by value, so that equal calls have equal parameters. It cannot be a tuple, because
    the newest JAX takes a weak reference to it.
    """

    rule: Callable[..., PyTree]
    symbolic_zeros: bool
    structure: PyTreeDef
    options: tuple[tuple[str, Hashable], ...]

    def __call__(
        self, primals: list[Array], tangents: list[Tangent]
    ) -> tuple[list[Array], list[Tangent]]:
        zero = _symbolic_zero if self.symbolic_zeros else zero_tangent
        tangents = [zero(x) if t is None else t for x, t in zip(primals, tangents, strict=True)]
        trees = (jax.tree.unflatten(self.structure, each) for each in (primals, tangents))
        results, changes = map(jax.tree.leaves, self.rule(*trees, **dict(self.options)))
        return results, [None if _is_zero(t) else t for t in changes]


@dataclasses.dataclass(frozen=True)
class _BatchedRule:
    rule: _FlatRule
    axes: tuple[int | None, ...]

    def __call__(
        self, primals: list[Array], tangents: list[Tangent]
    ) -> tuple[list[Array], list[Tangent]]:
        of_tangents = [None if t is None else a for t, a in zip(tangents, self.axes, strict=True)]
        return jax.vmap(lambda *x: self.rule(*x), (list(self.axes), of_tangents))(primals, tangents)


def is_float(leaf: Any) -> bool:
    return hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jnp.inexact)


def zero_tangent(like: Array) -> Tangent:
    like = like if hasattr(like, "dtype") else jnp.asarray(like)  # It may be a Python literal.
    if jnp.issubdtype(like.dtype, jnp.inexact):
        return jnp.zeros(like.shape, like.dtype)
    return np.zeros(like.shape, jax.dtypes.float0)


def instantiate_zeros(tangents: PyTree) -> PyTree:
    """Replace each symbolic zero by an array of zeros."""
    return jax.tree.map(lambda t: zero_tangent(t) if _is_zero(t) else t, tangents)


def moves(tangents: PyTree) -> bool:
    """Whether any of the tangents is not a symbolic zero, so that its value is differentiated."""
    return not all(map(_is_zero, jax.tree.leaves(tangents)))


def jvp_of_moving(
    function: Callable[..., PyTree], primals: PyTree, tangents: PyTree
) -> tuple[PyTree, PyTree]:
    """`jax.jvp` for a rule with symbolic zeros, which stay symbolic on the way in and out.

    The rules inside and after `function` can then still tell what is being differentiated.
    """
    (leaves, structure), changes = jax.tree.flatten(primals), jax.tree.leaves(tangents)
    moving = [i for i, change in enumerate(changes) if moves(change)]
    seen: list[bool] = []

    def of_moving(*values: Array) -> PyTree:
        chosen = dict(zip(moving, values, strict=True))
        inputs = [chosen.get(i, leaf) for i, leaf in enumerate(leaves)]
        return _observed(function(*jax.tree.unflatten(structure, inputs)), report=seen.extend)

    results, derivatives = jax.jvp(
        of_moving, [leaves[i] for i in moving], [changes[i] for i in moving]
    )
    flags = iter(seen)
    return results, jax.tree.map(
        lambda y, tangent: tangent if next(flags, False) else _symbolic_zero(y),
        results,
        derivatives,
    )


@with_rule
def _observed(tree: PyTree, *, report: Callable[[list[bool]], None]) -> PyTree:
    """Return `tree`. Its derivative rule reports which leaves are being differentiated."""
    return tree


def _observed_jvp(
    primals: PyTree, tangents: PyTree, *, report: Callable[[list[bool]], None]
) -> tuple[PyTree, PyTree]:
    report([moves(tangent) for tangent in jax.tree.leaves(tangents)])
    return primals[0], tangents[0]


_observed.defjvp(_observed_jvp, symbolic_zeros=True)


def _is_zero(tangent: Tangent) -> bool:
    return isinstance(tangent, SymbolicZero) or tangent.dtype == jax.dtypes.float0


def _symbolic_zero(primal: Array) -> SymbolicZero:
    return SymbolicZero(jax.typeof(primal).to_tangent_aval())


def _bind(function: Callable[..., PyTree], rule: _FlatRule, leaves: Sequence[Array]) -> PyTree:
    body, result = jax.make_jaxpr(function, return_shape=True)(*leaves)
    return jax.tree.unflatten(jax.tree.structure(result), _call.bind(*leaves, body=body, rule=rule))


def _evaluate(*leaves: Array, body: ClosedJaxpr, rule: _FlatRule) -> list[Array]:
    return jaxpr_as_fun(body)(*leaves)


def _differentiate(
    primals: PyTree, tangents: PyTree, *, body: ClosedJaxpr, rule: _FlatRule
) -> tuple[list[Array], list[Tangent]]:
    given = [None if isinstance(t, ad.Zero) or _is_zero(t) else t for t in tangents]
    results, changes = rule(list(primals), given)
    zeros = [ad.Zero(jax.typeof(x).to_tangent_aval()) for x in results]
    return results, [zero if t is None else t for zero, t in zip(zeros, changes, strict=True)]


def _vectorise(
    leaves: Sequence[Array], axes: Sequence[int | None], *, body: ClosedJaxpr, rule: _FlatRule
) -> tuple[list[Array], list[int]]:
    batched = jax.vmap(jaxpr_as_fun(body), tuple(axes))
    results = _bind(batched, _BatchedRule(rule, tuple(axes)), leaves)
    return results, [0] * len(results)


_call = Primitive("with_rule")
_call.multiple_results = True
_call.def_impl(_evaluate)
_call.def_effectful_abstract_eval(lambda *_, body, rule: (body.out_avals, body.effects))
mlir.register_lowering(_call, mlir.lower_fun(_evaluate))
ad.primitive_jvps[_call] = _differentiate
batching.primitive_batchers[_call] = _vectorise
