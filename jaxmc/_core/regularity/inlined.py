"""Recognise the special functions that JAX 0.10 writes straight into its caller's jaxpr.

Later versions wrap them in a call, which has a name. Here they show only as a long run of
operations, which is compared with a fresh trace of the function.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
from jax import Array
from jax.extend.core import Jaxpr, JaxprEqn, Var
from jax.scipy import special

from jaxmc._core.tracing.jaxprs import Atom

# Each function, its number of arguments, and an operation without which it cannot be present.
_FUNCTIONS: dict[str, tuple[Callable[..., Array], int, str]] = {
    "betaln": (special.betaln, 2, "lgamma"),
    "ndtri": (special.ndtri, 1, "polyval"),
}
_VARY_WITH_TYPES = ("broadcast_in_dim", "convert_element_type", "number")
_MIN_LENGTH = 40  # A shorter run could be someone else's code.


class Inlined(NamedTuple):
    name: str
    function: Callable[..., Array]
    arguments: list[Atom]


def inlined_functions(jaxpr: Jaxpr) -> dict[Var, Inlined]:
    """Find the inlined special functions, keyed by the variable that holds each result."""
    equations = _significant(jaxpr) if len(jaxpr.eqns) >= _MIN_LENGTH else []
    names, found = tuple(map(_name, equations)), {}
    for name, (function, arity, required_op) in _FUNCTIONS.items():
        if required_op not in names or len(run := _operations_of(name)) < _MIN_LENGTH:
            continue
        for start in range(len(names) - len(run) + 1):
            if names[start] == run[0] and names[start : start + len(run)] == run:
                result = equations[start + len(run) - 1].outvars[0]
                found[result] = Inlined(name, function, list(equations[start].invars[:arity]))
    return found


@functools.cache
def _operations_of(name: str) -> tuple[str, ...]:
    function, arity, _ = _FUNCTIONS[name]
    return tuple(map(_name, _significant(jax.make_jaxpr(function)(*[0.5] * arity).jaxpr)))


def _significant(jaxpr: Jaxpr) -> list[JaxprEqn]:
    return [e for e in jaxpr.eqns if e.primitive.name not in _VARY_WITH_TYPES]


def _name(equation: JaxprEqn) -> str:
    return str(equation.params["name"] if equation.primitive.name == "jit" else equation.primitive)
