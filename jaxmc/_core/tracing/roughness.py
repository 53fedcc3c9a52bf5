"""What a traced function could be hiding between the points at which it was evaluated.

Values alone cannot tell a constant from a rare event that no point hit, nor a smooth function from
one whose jump every replicate happened to straddle alike. The operations that it uses can.
"""

import enum
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.extend.core import Jaxpr, JaxprEqn, Var

from jaxmc._core.tracing.jaxprs import Atom, inner_programs, type_of


class Roughness(enum.IntEnum):
    CONSTANT = 0
    SMOOTH = 1
    UNDERFLOWS = 2  # It may round to zero over a wide region.
    FLAT = 3  # It may be constant over a region.
    JUMPS = 4


# Tests of equality are left out: between floats they guard single points.
_OPERATIONS = {
    Roughness.UNDERFLOWS: "exp exp2 erfc logistic igamma igammac regularized_incomplete_beta",
    Roughness.FLAT: "max min clamp reduce_max reduce_min",
    Roughness.JUMPS: "lt le gt ge floor ceil round sign rem argmax argmin",
}
_BY_NAME = {name: level for level, names in _OPERATIONS.items() for name in names.split()}
_CALLS = ("jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "with_rule", "remat2")


def roughness(jaxpr: Jaxpr, num_constants: int) -> list[Roughness]:
    """The most that each output may do as the inputs after the constants vary."""
    discrete = [
        not jnp.issubdtype(type_of(v).dtype, jnp.inexact) for v in jaxpr.invars[num_constants:]
    ]
    arguments = [Roughness.JUMPS if d else Roughness.SMOOTH for d in discrete]
    return _propagate(jaxpr, [Roughness.CONSTANT] * num_constants + arguments)


def _propagate(jaxpr: Jaxpr, arguments: Sequence[Roughness]) -> list[Roughness]:
    levels = dict(zip(jaxpr.invars, arguments, strict=True))

    def level(variable: Atom) -> Roughness:
        known = levels.get(variable) if isinstance(variable, Var) else None
        return known or Roughness.CONSTANT

    for equation in jaxpr.eqns:
        operands = [level(variable) for variable in equation.invars]
        if any(operands):
            levels.update(zip(equation.outvars, _outputs(equation, operands), strict=True))
    return [level(variable) for variable in jaxpr.outvars]


def _outputs(equation: JaxprEqn, operands: list[Roughness]) -> list[Roughness]:
    name = equation.primitive.name
    programs = inner_programs(equation)
    if name in _CALLS and len(programs) == 1 and len(programs[0].invars) == len(operands):
        return _propagate(programs[0], operands)
    worst = max(*operands, _BY_NAME.get(name, Roughness.SMOOTH))
    for program in programs:  # A loop or a branch may pass anything to any of its outputs.
        worst = max([worst, *_propagate(program, [max(operands)] * len(program.invars))])
    if name == "convert_element_type" and _truncates(equation):
        worst = Roughness.JUMPS
    if name == "mul" and any(_is_zero(operand) for operand in equation.invars):
        worst = Roughness.CONSTANT
    return [worst] * len(equation.outvars)


def _truncates(equation: JaxprEqn) -> bool:
    before, after = (type_of(v[0]).dtype for v in (equation.invars, equation.outvars))
    return jnp.issubdtype(before, jnp.inexact) and not jnp.issubdtype(after, jnp.inexact)


def _is_zero(operand: Atom) -> bool:
    return isinstance(operand, core.Literal) and not np.any(np.asarray(operand.val))
