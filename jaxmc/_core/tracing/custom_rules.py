"""Replace the user's custom derivative rules by copies that are made from what they compute.

A rule is a Python closure, which JAX runs only when a derivative is taken. To cache a program by
its content, each rule is traced now, with every rule that it calls in turn. The copies are built
from those traces, so they refer to nothing of the user's, and equal content gives the same copy.
A rule that cannot be copied is left as it is, and its program is then not cached.
"""

import functools
import inspect
import itertools
import numbers
import os
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import JaxprEqn
from jax.extend.linear_util import WrappedFun
from jax.tree_util import PyTreeDef

from jaxmc._core.axes import varying_axes
from jaxmc._core.cache import Recent
from jaxmc._core.gradients.rules import is_float, zero_tangent
from jaxmc._core.settings import settings
from jaxmc._core.tracing import jaxprs
from jaxmc._core.tracing.fingerprint import Fingerprinter
from jaxmc._core.tracing.jaxprs import MaybeClosed
from jaxmc._core.tracing.ownership import UNTRACED, has_users_rule, holds_users_code
from jaxmc._core.types import PyTree

# The adjoint of an ODE is a larger ODE with an adjoint of its own, and so on without end.
_MAX_RULES, _MAX_EQUATIONS = 12, 400
# The files of the functions in which JAX wraps a rule again each time that it is transformed.
_WRAPPERS = ("api_util.py", "custom_derivatives.py", "linear_util.py", "partial_eval.py", "util.py")

_Parameters = dict[str, Any]  # Of an equation.
_copies: Recent[_Parameters] = Recent(256)
_serial_numbers = itertools.count()


class _CannotCopy(Exception):
    """The rule has no finite description that is known to be complete."""


def with_copied_rules(program: MaybeClosed) -> MaybeClosed:
    """Return the program with a copy in place of each of the user's rules that allows one."""
    made: dict[Hashable, _Parameters] = {}

    def copied(equation: JaxprEqn) -> JaxprEqn | None:
        if not has_users_rule(equation):
            return None
        try:
            if (function := _identify(equation)) not in made:
                made[function] = _RuleClosure(equation).copy()
        except Exception:  # The rule may never be used, and will fail again if it is.
            return equation
        return equation.replace(params=made[function])

    return jaxprs.rewritten(program, copied, where=holds_users_code)


class _TracedRule(NamedTuple):
    equation: JaxprEqn
    rules: tuple[MaybeClosed, ...]  # The JVP, or else the forward and the backward pass.


class _RuleClosure(Fingerprinter):
    """A function with a custom rule, and all those that it calls at any order of derivative."""

    def __init__(self, first: JaxprEqn) -> None:
        super().__init__(with_rules=True)
        self._numbers: dict[Hashable, int] = {}
        self._functions: list[_TracedRule] = []
        self._number_of: dict[int, int] = {}  # By the id of an equation's parameters.
        self._size = 0
        self._register(first)

    def parameters(self, equation: JaxprEqn) -> Hashable:
        """Fingerprint a function with a custom rule by its number, which ends any recursion."""
        if equation.primitive.name == "jit" and holds_users_code(equation.params["jaxpr"]):
            return self(equation.params["jaxpr"])
        if not has_users_rule(equation):
            return super().parameters(equation)
        return self._register(equation)

    def _register(self, equation: JaxprEqn) -> int:
        """Return the number of the function that an equation calls. Trace its rule if it is new."""
        if (function := _identify(equation)) not in self._numbers:
            if len(self._functions) == _MAX_RULES or self._size > _MAX_EQUATIONS:
                raise _CannotCopy
            self._numbers[function] = len(self._functions)
            self._functions.append(_TracedRule(equation, rules := _traced_rules(equation)))
            self._size += sum(map(jaxprs.count_equations, rules))
        self._number_of[id(equation.params)] = self._numbers[function]
        return self._numbers[function]

    def copy(self) -> _Parameters:
        """Return the parameters of an equation that calls a copy of the first function."""
        fingerprints = []
        for equation, rules in self._functions:  # Fingerprinting one may add others.
            fingerprints.append((equation.primitive, *map(self, (_body(equation), *rules))))
        if holds_users_code(fingerprints):
            raise _CannotCopy
        return _copies.get_or_make((*fingerprints, settings()), self._build)

    def _build(self) -> _Parameters:
        rules: list[list[MaybeClosed]] = [[] for _ in self._functions]

        def with_copies(program: MaybeClosed) -> MaybeClosed:
            def copied(equation: JaxprEqn) -> JaxprEqn | None:
                number = self._number_of.get(id(equation.params))
                return None if number is None else equation.replace(params=parameters(number))

            return jaxprs.rewritten(program, copied, where=holds_users_code)

        @functools.cache
        def parameters(number: int) -> _Parameters:
            equation = self._functions[number].equation
            make = _with_jvp if equation.primitive.name == "custom_jvp_call" else _with_vjp
            copy = make(with_copies(_body(equation)), rules[number], _active_operands(equation))
            call = jax.make_jaxpr(copy)(*(v.aval for v in equation.invars)).eqns[-1]
            if len(call.invars) != len(equation.invars) or call.primitive != equation.primitive:
                raise _CannotCopy
            return dict(call.params)

        # A rule may call its own function, so the rules are filled in after the copies are made.
        first = parameters(0)
        for own, traced in zip(rules, self._functions, strict=True):
            own += map(with_copies, traced.rules)
        return first


def _body(equation: JaxprEqn) -> MaybeClosed:
    body: MaybeClosed = equation.params["call_jaxpr"]
    return body


def _active_operands(equation: JaxprEqn) -> list[int]:
    """Return the positions of the operands that an equation's rule differentiates."""
    operands = list(enumerate(equation.invars))[equation.params["num_consts"] :]
    return [i for i, operand in operands if is_float(operand.aval)]


def _traced_rules(equation: JaxprEqn) -> tuple[MaybeClosed, ...]:
    if equation.primitive.name == "custom_vmap_call":
        raise _CannotCopy
    types, active = [jaxprs.type_of(v) for v in equation.invars], _active_operands(equation)
    # A rule that is told which tangents are zero may do something else for each pattern of them.
    if equation.params["symbolic_zeros"] or any(map(varying_axes, types)):
        raise _CannotCopy

    def of_active(operands: list[Array], values: list[Array]) -> tuple[list[Array], list[Array]]:
        chosen = dict(zip(active, values, strict=True))
        results = jaxprs.apply(equation, [chosen.get(i, x) for i, x in enumerate(operands)])
        return list(filter(is_float, results)), results

    def jvp(operands: list[Array], tangents: list[Array]) -> PyTree:
        function, point = functools.partial(of_active, operands), [operands[i] for i in active]
        _, changes, results = jax.jvp(function, (point,), (tangents,), has_aux=True)
        return results, changes

    def forward(operands: list[Array]) -> PyTree:
        function, point = functools.partial(of_active, operands), [operands[i] for i in active]
        _, pull_back, results = jax.vjp(function, point, has_aux=True)
        residuals, structure = jax.tree.flatten(pull_back)
        structures.append(structure)
        return results, residuals

    def backward(residuals: list[Array], cotangents: list[Array]) -> PyTree:
        return jax.tree.unflatten(structures[0], residuals)(cotangents)

    if equation.primitive.name == "custom_jvp_call":
        return (jax.make_jaxpr(jvp)(types, [types[i] for i in active]),)
    # The pullback's structure holds the rule, and JAX's caches would keep it if it were returned.
    structures: list[PyTreeDef] = []
    traced, (results, residuals) = jax.make_jaxpr(forward, return_shape=True)(types)
    return traced, jax.make_jaxpr(backward)(residuals, list(filter(is_float, results)))


def _with_jvp(body: MaybeClosed, rules: list[MaybeClosed], active: list[int]) -> Callable[..., Any]:
    copy = jax.custom_jvp(_named(lambda *x: jaxprs.evaluate(body, *x)))
    count = len(jaxprs.parts_of(body)[0].outvars)

    def rule(primals: PyTree, tangents: PyTree) -> tuple[list[Array], list[Array]]:
        found = jaxprs.evaluate(rules[0], *primals, *(tangents[i] for i in active))
        results, changes = [jnp.asarray(y) for y in found[:count]], iter(found[count:])
        return results, [next(changes) if is_float(y) else zero_tangent(y) for y in results]

    copy.defjvp(_named(rule))
    return copy


def _with_vjp(body: MaybeClosed, rules: list[MaybeClosed], active: list[int]) -> Callable[..., Any]:
    copy = jax.custom_vjp(_named(lambda *x: jaxprs.evaluate(body, *x)))
    jaxpr = jaxprs.parts_of(body)[0]

    def forward(*operands: Array) -> tuple[list[Array], list[Array]]:
        found = jaxprs.evaluate(rules[0], *operands)
        return found[: len(jaxpr.outvars)], found[len(jaxpr.outvars) :]

    def backward(residuals: list[Array], cotangents: list[Array]) -> tuple[Array | None, ...]:
        found = jaxprs.evaluate(rules[1], *residuals, *filter(is_float, cotangents))
        by_position = dict(zip(active, found, strict=True))
        return tuple(by_position.get(i) for i in range(len(jaxpr.invars)))

    copy.defvjp(forward, _named(backward))
    return copy


def _named(function: Callable[..., Any]) -> Callable[..., Any]:
    """Give a copy a unique name, by which a fingerprint then tells it from every other copy."""
    function.__name__ = function.__qualname__ = f"copy_{next(_serial_numbers)}"
    return function


def _identify(equation: JaxprEqn) -> Hashable:
    """Return a value that is equal for calls of one function with the same static arguments.

    This only recognises a rule that was met earlier in the same trace. It is no part of any cache's
    key.
    """
    seen: set[int] = set()
    held = (x for name in UNTRACED for x in _held_by(equation.params.get(name), seen))
    found = list(dict.fromkeys(held))
    if not any(map(inspect.iscode, found)):
        raise _CannotCopy  # This version of JAX keeps the rule where it was not found.
    return tuple(found), tuple(v.aval for v in equation.invars), _Bodies()(_body(equation))


class _Bodies(Fingerprinter):
    """Fingerprints a function's body, and identifies the custom rules inside it in turn."""

    def parameters(self, equation: JaxprEqn) -> Hashable:
        return _identify(equation) if has_users_rule(equation) else super().parameters(equation)


def _held_by(value: object, seen: set[int]) -> Iterator[Hashable]:
    """Yield the functions and static arguments inside JAX's nested wrappers of a rule."""
    if id(value) in seen:
        return
    inside: Sequence[object] = ()
    if isinstance(value, tuple):
        inside = value
    elif isinstance(value, WrappedFun):
        for transform, arguments in value.transforms:
            if "args" in getattr(transform, "__name__", ""):
                yield _static(arguments)
        inside = [value.f, value.transforms]
    elif isinstance(value, functools.partial):
        inside = [value.func, value.args, *value.keywords.values()]
        if not getattr(value.func, "__module__", "").startswith("jax."):
            yield _static(inside[1:])
    elif inspect.isfunction(value) and value.__name__ != "jaxpr_as_fun":  # That is the body.
        seen.add(id(value))
        file = value.__code__.co_filename
        if not file.startswith(jaxprs.JAX_FOLDER):
            yield from (value.__code__, id(value))
        else:
            yield from () if os.path.basename(file) in _WRAPPERS else (value.__code__,)
            inside = [cell.cell_contents for cell in value.__closure__ or ()]
    elif (
        callable(value)
        and not inspect.isfunction(value)
        and not type(value).__module__.startswith("jax")
    ):
        yield id(value)
    for each in inside:
        yield from _held_by(each, seen)


def _static(value: object) -> Hashable:
    value = getattr(value, "val", value)  # JAX wraps each one.
    if isinstance(value, tuple | list):
        return tuple(map(_static, value))
    return value if isinstance(value, numbers.Number | str | PyTreeDef) else id(value)
