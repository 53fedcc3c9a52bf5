"""Reading and rebuilding jaxprs, in ways that hold on every supported JAX."""

import os
import weakref
from collections.abc import Callable, MutableMapping, Sequence
from typing import Any, TypeGuard, cast

import jax
from jax import Array
from jax.core import ShapedArray
from jax.extend import core
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Var

JAX_FOLDER = os.path.dirname(jax.__file__) + os.sep
OWN_FOLDER = os.path.dirname(os.path.dirname(os.path.dirname(__file__))) + os.sep

MaybeClosed = Jaxpr | ClosedJaxpr
Atom = Var | core.Literal
Owner = JaxprEqn | Jaxpr  # Of a literal: as an operand, or as a result.

_counts: MutableMapping[Jaxpr, int] = weakref.WeakKeyDictionary()


def type_of(atom: Atom) -> ShapedArray:
    """JAX declares a type with no shape, which only tokens have."""
    return cast(ShapedArray, atom.aval)


def is_ref(aval: object) -> bool:
    return isinstance(aval, jax.ref.AbstractRef)


def read_if_ref(value: Any) -> Any:
    return value[...] if isinstance(value, jax.Ref) else value


def is_program(value: object) -> TypeGuard[MaybeClosed]:
    return isinstance(value, MaybeClosed)


def parts_of(program: MaybeClosed) -> tuple[Jaxpr, list[Array]]:
    """The jaxpr and the constants of one that may be closed."""
    return cast(Jaxpr, getattr(program, "jaxpr", program)), list(getattr(program, "consts", ()))


def inner_programs(equation: JaxprEqn) -> list[Jaxpr]:
    given = (x for p in equation.params.values() for x in (p if isinstance(p, tuple) else (p,)))
    return [parts_of(x)[0] for x in given if is_program(x)]


def uses(jaxpr: Jaxpr, names: Sequence[str]) -> bool:
    """Whether it has one of those primitives, at any depth."""
    return any(
        e.primitive.name in names or any(uses(inner, names) for inner in inner_programs(e))
        for e in jaxpr.eqns
    )


def count_equations(program: MaybeClosed) -> int:
    """At every depth."""
    jaxpr = parts_of(program)[0]
    if jaxpr not in _counts:
        inner = [each for equation in jaxpr.eqns for each in inner_programs(equation)]
        _counts[jaxpr] = len(jaxpr.eqns) + sum(map(count_equations, inner))
    return _counts[jaxpr]


def rewritten(
    program: MaybeClosed,
    replace: Callable[[JaxprEqn], JaxprEqn | None],
    where: Callable[[MaybeClosed], bool],
) -> MaybeClosed:
    """The program with some equations replaced, at every depth.

    Args:
        program: which may be closed.
        replace: gives an equation with the same variables, or None to look inside it.
        where: whether a program may hold such an equation. Any other is kept as the same object.
    """
    if not where(program):
        return program

    def parameter(value: Any) -> Any:
        if is_program(value):
            return rewritten(value, replace, where)
        if not isinstance(value, tuple) or not any(map(is_program, value)):
            return value
        return getattr(type(value), "_make", tuple)(map(parameter, value))

    def equation(old: JaxprEqn) -> JaxprEqn:
        if (new := replace(old)) is not None or not inner_programs(old):
            return old if new is None else new
        return old.replace(params={name: parameter(value) for name, value in old.params.items()})

    jaxpr = parts_of(program)[0]
    changed = jaxpr.replace(eqns=list(map(equation, jaxpr.eqns)))
    return changed if jaxpr is program else program.replace(jaxpr=changed)


def evaluate(program: MaybeClosed, *arguments: Array) -> list[Array]:
    return jax.core.eval_jaxpr(*parts_of(program), *arguments)


def without_constants(closed: ClosedJaxpr) -> Jaxpr:
    """The same jaxpr, which now takes its constants as its first arguments and holds none."""
    jaxpr = closed.jaxpr
    return jaxpr.replace(constvars=[], invars=[*jaxpr.constvars, *jaxpr.invars])


def assembled(
    like: Jaxpr, invars: Sequence[Var], eqns: Sequence[JaxprEqn], outvars: Sequence[Atom]
) -> Jaxpr:
    effects = set().union(*(equation.effects for equation in eqns))
    return like.replace(constvars=[], invars=invars, eqns=eqns, outvars=outvars, effects=effects)


def apply(equation: JaxprEqn, operands: Sequence[Array]) -> list[Array]:
    primitive = equation.primitive
    with equation.ctx.manager:
        results = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
    return list(results) if primitive.multiple_results else [results]


def source_file(traced: Any) -> str:
    """Of the function behind a jaxpr or a rule."""
    return str(getattr(traced, "jaxpr", traced).debug_info.func_filename)


def debug_name(traced: Any) -> str:
    """Of the function behind a jaxpr or a rule."""
    return str(getattr(traced, "jaxpr", traced).debug_info.func_name)


def scan_layout(equation: JaxprEqn) -> tuple[int, int] | None:
    """How many of a scan's operands are constants, and how many are carried."""
    body = parts_of(equation.params["jaxpr"])[0]
    if (len(body.invars), len(body.outvars)) != (len(equation.invars), len(equation.outvars)):
        return None

    def unstacked(inner: Sequence[Atom], outer: Sequence[Atom]) -> int:
        return sum(type_of(a).ndim == type_of(b).ndim for a, b in zip(inner, outer, strict=True))

    carried = unstacked(body.outvars, equation.outvars)
    return unstacked(body.invars, equation.invars) - carried, carried


def is_plain_while(equation: JaxprEqn) -> bool:
    """Under `vmap`, its test may have become one for each lane."""
    return not type_of(parts_of(equation.params["cond_jaxpr"])[0].outvars[0]).shape
