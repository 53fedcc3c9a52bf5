"""Reading and rebuilding jaxprs, in ways that hold on every supported JAX."""

import functools
import os
import weakref
from collections.abc import Callable, Iterator, MutableMapping, Sequence
from typing import Any, TypeGuard, TypeVar, cast

import jax
from jax import Array
from jax.core import ShapedArray
from jax.extend import core
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Var

T = TypeVar("T")

JAX_FOLDER = os.path.dirname(jax.__file__) + os.sep
OWN_FOLDER = os.path.dirname(os.path.dirname(os.path.dirname(__file__))) + os.sep

MaybeClosed = Jaxpr | ClosedJaxpr
Atom = Var | core.Literal
Owner = JaxprEqn | Jaxpr  # What holds a literal: an equation as an operand, or a jaxpr as a result.

# The primitives that only call the program that they hold.
PLAIN_CALLS = frozenset(
    {"call", "closed_call", "composite", "custom_vmap_call", "eval_jaxpr", "jit", "remat2"}
)
# These do so too, but their author has supplied the derivative.
CALLS = PLAIN_CALLS | {"custom_jvp_call", "custom_vjp_call", "with_rule"}


def cached_per_program(function: Callable[..., T]) -> Callable[..., T]:
    """Cache a function of a program, and of any further arguments, while that program lives."""
    cache: MutableMapping[MaybeClosed, dict[tuple[object, ...], T]] = weakref.WeakKeyDictionary()

    @functools.wraps(function)
    def cached(program: MaybeClosed, *args: object) -> T:
        if args not in (results := cache.setdefault(program, {})):
            results[args] = function(program, *args)
        return results[args]

    return cached


def type_of(atom: Atom) -> ShapedArray:
    """Return an atom's type. JAX declares it without a shape, which only tokens lack."""
    return cast(ShapedArray, atom.aval)


def is_ref(aval: object) -> bool:
    return isinstance(aval, jax.ref.AbstractRef)


def is_program(value: object) -> TypeGuard[MaybeClosed]:
    return isinstance(value, MaybeClosed)


def parts_of(program: MaybeClosed) -> tuple[Jaxpr, list[Array]]:
    """Return the open jaxpr and the constants of a program that may be closed."""
    return cast(Jaxpr, getattr(program, "jaxpr", program)), list(getattr(program, "consts", ()))


def inner_programs(equation: JaxprEqn) -> list[Jaxpr]:
    given = (x for p in equation.params.values() for x in (p if isinstance(p, tuple) else (p,)))
    return [parts_of(x)[0] for x in given if is_program(x)]


def called_program(equation: JaxprEqn) -> MaybeClosed | None:
    """Return the program that an equation calls, or None if its primitive is not in `CALLS`."""
    is_call = equation.primitive.name in CALLS
    return next(filter(is_program, equation.params.values())) if is_call else None


def all_equations(program: MaybeClosed) -> Iterator[JaxprEqn]:
    """Yield the equations of a program, and of the programs inside it at every depth."""
    for equation in parts_of(program)[0].eqns:
        yield equation
        for inner in inner_programs(equation):
            yield from all_equations(inner)


def uses(program: MaybeClosed, names: Sequence[str]) -> bool:
    """Whether a program uses any of the named primitives, at any depth."""
    return any(equation.primitive.name in names for equation in all_equations(program))


def live_equations(
    equations: Sequence[JaxprEqn], results: Sequence[Atom], *, keep_effects: bool
) -> list[JaxprEqn]:
    """Eliminate dead code: keep only the equations that `results` depend on."""
    live, kept = {v for v in results if isinstance(v, Var)}, []
    for equation in reversed(equations):
        if (keep_effects and equation.effects) or not live.isdisjoint(equation.outvars):
            live.update(v for v in equation.invars if isinstance(v, Var))
            kept.append(equation)
    return kept[::-1]


@cached_per_program
def count_equations(program: MaybeClosed) -> int:
    """Count the equations of a program, including those of the programs inside it."""
    return sum(1 + sum(map(count_equations, inner_programs(e))) for e in parts_of(program)[0].eqns)


def rewritten(
    program: MaybeClosed,
    replace: Callable[[JaxprEqn], JaxprEqn | None],
    where: Callable[[MaybeClosed], bool],
) -> MaybeClosed:
    """Return the program with some equations replaced, at every depth.

    Args:
        program: a jaxpr, which may be closed.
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
    """Return an open jaxpr that takes the constants as its first arguments."""
    jaxpr = closed.jaxpr
    return jaxpr.replace(constvars=[], invars=[*jaxpr.constvars, *jaxpr.invars])


def assembled(
    like: Jaxpr, invars: Sequence[Var], eqns: Sequence[JaxprEqn], outvars: Sequence[Atom]
) -> Jaxpr:
    """Build a jaxpr from equations, with the debug information of `like`."""
    effects = set().union(*(equation.effects for equation in eqns))
    return like.replace(constvars=[], invars=invars, eqns=eqns, outvars=outvars, effects=effects)


def apply(equation: JaxprEqn, operands: Sequence[Array]) -> list[Array]:
    primitive = equation.primitive
    with equation.ctx.manager:
        results = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
    return list(results) if primitive.multiple_results else [results]


def source_file(traced: Any) -> str:
    """Return the file of the function that a jaxpr or a rule was traced from."""
    return str(getattr(traced, "jaxpr", traced).debug_info.func_filename)


def debug_name(traced: Any) -> str:
    """Return the name of the function that a jaxpr or a rule was traced from."""
    return str(getattr(traced, "jaxpr", traced).debug_info.func_name)


def scan_layout(equation: JaxprEqn) -> tuple[int, int] | None:
    """Count a scan's constants and its carried operands; None if they cannot be told apart."""
    body = parts_of(equation.params["jaxpr"])[0]
    if (len(body.invars), len(body.outvars)) != (len(equation.invars), len(equation.outvars)):
        return None

    def unstacked(inner: Sequence[Atom], outer: Sequence[Atom]) -> int:
        return sum(type_of(a).ndim == type_of(b).ndim for a, b in zip(inner, outer, strict=True))

    carried = unstacked(body.outvars, equation.outvars)
    return unstacked(body.invars, equation.invars) - carried, carried


def split_while_operands(loop: JaxprEqn, operands: Sequence[T]) -> tuple[list[T], list[T], list[T]]:
    """Split a `while`'s operands into its condition's constants, its body's, and its state."""
    first = loop.params["cond_nconsts"]
    second = first + loop.params["body_nconsts"]
    return list(operands[:first]), list(operands[first:second]), list(operands[second:])


def is_plain_while(loop: JaxprEqn) -> bool:
    """Whether a `while` has a scalar condition. Under `vmap` it may have one per batch element."""
    return not type_of(parts_of(loop.params["cond_jaxpr"])[0].outvars[0]).shape
