"""How the inputs of a traced function reach its outputs: smoothly, or through a step.

Autodiff sees only the smooth paths. Where another one exists, its answer may be wrong.
"""

import enum
import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Jaxpr, JaxprEqn, Var

from jaxmc._core.tracing.jaxprs import Atom, inner_programs, parts_of, type_of, uses
from jaxmc._core.tracing.program import Program, dependent_equations
from jaxmc._core.types import PyTree

_STEPS = ("lt", "le", "gt", "ge", "floor", "ceil", "round", "sign", "rem")
_KINKS = ("abs", "max", "min", "clamp", "reduce_max", "reduce_min", "sort", "top_k")
_GUARDS = ("eq", "ne", "is_finite")  # Between floats, they single out isolated points.
_OWN_RULES = ("custom_jvp_call", "custom_vjp_call", "with_rule", "random_gamma")
_CHOOSING = ("select_n", "gather", "scatter", "dynamic_")
_MIXING = ("dot_general", "conv", "cum", "rev", "transpose", "gather", "scatter", "sort", "fft")


class Smoothness(enum.IntEnum):
    STEPPED = 0
    KINKED = 1
    SMOOTH = 2


class Reach(NamedTuple):
    """Sets of inputs, as bit masks: a program's constants, and then its arguments."""

    at_all: int = 0
    smoothly: int = 0
    by_step: int = 0  # Through a step whose place also depends on an argument that varies.
    by_rule: int = 0  # Past something that a custom derivative or a `stop_gradient` vouches for.
    by_kink: int = 0  # As `by_step`, for a step in the derivative.

    @classmethod
    def union(cls, reaches: Sequence["Reach"]) -> Self:
        return cls(*(functools.reduce(operator.or_, sets) for sets in zip(*reaches, strict=True)))


def reach(program: Program, *, only_floats_vary: bool = False) -> list[Reach]:
    """Of each leaf of the program's result."""
    return _reach(program.jaxpr, len(program.constants), only_floats_vary)


def reach_of(
    function: Callable[..., PyTree], constants: list[Array], point: list[Array]
) -> list[Reach]:
    """For a function of one list: those constants, and then the leaves of a point."""
    return _reach(jax.make_jaxpr(function)([*constants, *point]).jaxpr, len(constants), True)


def _reach(jaxpr: Jaxpr, num_constants: int, only_floats_vary: bool) -> list[Reach]:
    arguments = list(enumerate(jaxpr.invars))[num_constants:]
    flow = _Flow(sum(1 << i for i, v in arguments if _is_float(v) or not only_floats_vary))
    return flow.through(jaxpr, [Reach(1 << i, 1 << i) for i in range(len(jaxpr.invars))])


def argument_mask(program: Program) -> int:
    return ((1 << len(program.arguments)) - 1) << len(program.constants)


def constants_in(program: Program, mask: int) -> list[Array]:
    """The floating constants in the set, which are those that could be differentiated."""
    chosen = [constant for i, constant in enumerate(program.constants) if mask >> i & 1]
    return [constant for constant in chosen if jnp.issubdtype(constant.dtype, jnp.inexact)]


def smoothness(program: Program) -> Smoothness:
    """As a floating argument moves."""
    total = Reach.union(reach(program, only_floats_vary=True))
    if total.by_step:
        return Smoothness.STEPPED
    return Smoothness.KINKED if total.by_kink else Smoothness.SMOOTH


def is_elementwise(program: Program) -> bool:
    """Whether each entry of the result depends on that entry of the argument alone."""
    jaxpr, arguments = program.jaxpr, program.arguments
    shapes = {type_of(v).shape for v in (*arguments, *jaxpr.outvars)}
    if len(arguments) != 1 or len(jaxpr.outvars) != 1 or len(shapes) != 1:
        return False
    shape = shapes.pop()
    return math.prod(shape) == 1 or _keeps_entries_apart(jaxpr, set(arguments), shape)


class _Flow(NamedTuple):
    varying: int

    def through(self, jaxpr: Jaxpr, inputs: Sequence[Reach]) -> list[Reach]:
        known = dict(zip(jaxpr.invars, inputs, strict=True))

        def of(variable: Atom) -> Reach:
            return known.get(variable, Reach()) if isinstance(variable, Var) else Reach()

        for equation in jaxpr.eqns:
            operands = [of(variable) for variable in equation.invars]
            if any(operand.at_all for operand in operands):
                known.update(zip(equation.outvars, self._outputs(equation, operands), strict=True))
        return [of(variable) for variable in jaxpr.outvars]

    def _outputs(self, equation: JaxprEqn, operands: list[Reach]) -> list[Reach]:
        name, inner = equation.primitive.name, inner_programs(equation)
        if name == "number":  # It was written in the function, so it is no parameter.
            return [Reach()]
        if name == "while":
            return self._while(equation.params, operands)
        if name == "scan":
            return self._scan(inner[0], operands, equation.outvars)
        if name == "materialize" or equation.params.get("name") == "strictly_inside":
            return operands[: len(equation.outvars)]
        if name == "cond":
            branches = [self.through(branch, operands[1:]) for branch in inner]
            choice = operands[0]._replace(smoothly=0)
            return [Reach.union([choice, *each]) for each in zip(*branches, strict=True)]
        if len(inner) == 1 and _is_call(equation, inner[0]):
            outputs = self.through(inner[0], operands)
        else:
            outputs = [self._primitive(equation, operands, v) for v in equation.outvars]
        if name not in _OWN_RULES:
            return outputs
        given = Reach.union(operands)
        # A rule around a bare kink, as in relu, leaves it one. With exp or log, it is a softplus.
        is_bare = name == "custom_jvp_call" and not uses(inner[0], ("exp", "log1p", "log"))
        return [
            Reach(
                own.at_all | given.at_all & ~self.varying,
                own.smoothly | given.smoothly & ~self.varying,
                own.by_step & given.by_step,
                own.by_rule | (own.by_step if inner else given.at_all),
                own.by_kink if is_bare else given.by_kink,
            )
            for own in outputs
        ]

    def _primitive(self, equation: JaxprEqn, operands: list[Reach], output: Var) -> Reach:
        name, total = equation.primitive.name, Reach.union(operands)
        floats = [each for each, v in zip(operands, equation.invars, strict=True) if _is_float(v)]
        if name in _GUARDS:
            return total._replace(smoothly=0)
        if name == "stop_gradient":
            held = total.smoothly & ~self.varying
            smoothly, by_rule = total.smoothly & ~held, total.by_rule | held
            return total._replace(smoothly=smoothly, by_rule=by_rule, by_kink=0)
        moving = total.at_all if total.at_all & self.varying else 0
        if name in _STEPS or (floats and not _is_float(output)):
            smoothly = total.smoothly if name == "rem" and floats else 0
            return total._replace(smoothly=smoothly, by_step=total.by_step | moving, by_kink=0)
        if name in _KINKS and floats:
            return total._replace(by_kink=total.by_kink | moving)
        # An index or a predicate only chooses among the floats beside it.
        chooses = floats and name.startswith(_CHOOSING)
        return total._replace(smoothly=Reach.union(floats).smoothly) if chooses else total

    def _while(self, parameters: dict[str, Any], operands: list[Reach]) -> list[Reach]:
        test, body = (parts_of(parameters[name])[0] for name in ("cond_jaxpr", "body_jaxpr"))
        first, second = parameters["cond_nconsts"], len(operands) - len(body.outvars)
        state, previous = operands[second:], None
        while state != previous:
            stop = self.through(test, operands[:first] + state)[0]._replace(smoothly=0)
            following = self.through(body, operands[first:second] + state)
            pairs = zip(state, following, strict=True)
            state, previous = [Reach.union([stop, *pair]) for pair in pairs], state
        return state

    def _scan(self, body: Jaxpr, operands: list[Reach], results: Sequence[Var]) -> list[Reach]:
        # JAX's versions mark the carry differently, so any output may feed any input of its type.
        inputs, previous = operands, None
        while inputs != previous:
            outputs = self.through(body, inputs)
            fed = [
                [each for each, v in zip(outputs, results, strict=True) if _alike(v, variable)]
                for variable in body.invars
            ]
            pairs = zip(inputs, fed, strict=True)
            inputs, previous = [Reach.union([own, *more]) for own, more in pairs], inputs
        return outputs


def _keeps_entries_apart(jaxpr: Jaxpr, dependent: set[Var], shape: tuple[int, ...]) -> bool:
    for equation, _, inner in dependent_equations(jaxpr, dependent):
        if equation.primitive.name.startswith(_MIXING) or "solve" in equation.primitive.name:
            return False
        if any(type_of(v).shape != shape for v in equation.outvars):
            return False
        if not all(_keeps_entries_apart(program, reached, shape) for program, reached in inner):
            return False
    return True


def _is_call(equation: JaxprEqn, inner: Jaxpr) -> bool:
    """Unlike a reduction or a scatter, whose inner program combines single entries."""
    counts = len(inner.invars), len(inner.outvars)
    same_counts = counts == (len(equation.invars), len(equation.outvars))
    return same_counts and all(map(_alike, inner.invars, equation.invars))


def _alike(a: Atom, b: Atom) -> bool:
    return all(getattr(a.aval, n, None) == getattr(b.aval, n, None) for n in ("shape", "dtype"))


def _is_float(variable: Atom) -> bool:
    return jnp.issubdtype(getattr(variable.aval, "dtype", int), jnp.inexact)
