"""Split a limit state that is a minimum into the margins of its failure modes.

The minimum of a deflection in metres and a stress in pascals hides the stress until it is within a
few pascals of failing, so a search that sees only the minimum cannot follow it. The margins are
read from the end of the traced program. Any operation without a rule here ends that reading, and
its result counts as one mode.

An array is *expanded* when it has one more axis, the last, over which its minimum is taken.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn, Literal, Var

from jaxmc._core.tracing import jaxprs
from jaxmc._core.tracing.program import Program
from jaxmc._core.types import Point

MAX_MODES = 512
_MAX_DEPTH = 200  # Operations back from the result, which keeps within Python's limit of recursion.
_REARRANGING = ("broadcast_in_dim", "concatenate", "reshape", "squeeze", "stack", "transpose")


@dataclasses.dataclass(eq=False)
class _Value:
    """An array in the program, and the operation that made it."""

    array: Array
    depends_on_point: bool
    literal: float | None = None  # Its value, if that is one number that is known while tracing.
    equation: JaxprEqn | None = None
    operands: Sequence["_Value"] = ()


def failure_modes(limit_state: Program, point: Point) -> Array:
    """Return a vector whose minimum is `limit_state(point)`. Each operation is evaluated once."""
    constants = [_Value(x, depends_on_point=False) for x in limit_state.constants]
    arguments = [_Value(x, depends_on_point=True) for x in jax.tree.leaves(point)]
    (result,) = _record(limit_state.jaxpr, [*constants, *arguments])

    @functools.cache
    def expand(value: _Value, sign: int, depth: int) -> Array:
        """Expand `sign * value`."""
        whole = (value.array if sign > 0 else -value.array)[..., None]
        if value.equation is None or not value.depends_on_point or depth > _MAX_DEPTH:
            return whole
        found = _by_rule(value, sign, lambda operand, sign: expand(operand, sign, depth + 1))
        return found if found is not None and 1 < found.shape[-1] <= MAX_MODES else whole

    return expand(result, 1, 0)


def _record(program: jaxprs.MaybeClosed, inputs: Sequence[_Value]) -> list[_Value]:
    """Evaluate a program, looking inside its calls."""
    jaxpr, constants = jaxprs.parts_of(program)
    values = dict(zip(jaxpr.invars, inputs, strict=True))
    values |= {v: _Value(x, False) for v, x in zip(jaxpr.constvars, constants, strict=True)}

    def read(atom: Var | Literal) -> _Value:
        if isinstance(atom, Var):
            return values[atom]
        literal = float(atom.val) if not np.ndim(atom.val) and np.isrealobj(atom.val) else None
        return _Value(jnp.asarray(atom.val, jaxprs.type_of(atom).dtype), False, literal)

    for equation in jaxpr.eqns:
        operands = list(map(read, equation.invars))
        if equation.primitive.name == "jit":
            results = _record(equation.params["jaxpr"], operands)
        else:
            arrays = jaxprs.apply(equation, [operand.array for operand in operands])
            depends = any(operand.depends_on_point for operand in operands)
            results = [_Value(array, depends, None, equation, operands) for array in arrays]
        values.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def _by_rule(value: _Value, sign: int, expand: Callable[[_Value, int], Array]) -> Array | None:
    """Expand `sign * value` by the rule of the operation that made it, if there is one."""
    assert value.equation is not None
    equation, operands, shape = value.equation, value.operands, value.array.shape
    name = equation.primitive.name
    minimum, maximum = ("min", "max") if sign > 0 else ("max", "min")

    def whole_shape(operand: _Value, sign: int) -> Array:
        expanded = expand(operand, sign)
        return jnp.broadcast_to(expanded, (*shape, expanded.shape[-1]))

    if name == minimum:
        return jnp.concatenate([whole_shape(operand, sign) for operand in operands], axis=-1)
    if name == maximum:
        return _both_fail(*(whole_shape(operand, sign) for operand in operands))
    if name in ("reduce_min", "reduce_max"):
        expanded, axes = expand(operands[0], sign), equation.params["axes"]
        expanded = jnp.moveaxis(expanded, axes, range(-len(axes) - 1, -1))
        parts = expanded.reshape(*shape, -1, expanded.shape[-1])
        if name == "reduce_" + minimum:
            return parts.reshape(*shape, -1)
        if parts.shape[-1] == 1 or parts.shape[-2] * math.log(parts.shape[-1]) > math.log(
            MAX_MODES
        ):
            return None
        return functools.reduce(_both_fail, jnp.unstack(parts, axis=-2))
    if name == "neg":
        return expand(operands[0], -sign)
    if name == "convert_element_type" and jnp.issubdtype(operands[0].array.dtype, jnp.floating):
        return expand(operands[0], sign).astype(value.array.dtype)
    if name in _REARRANGING:
        inputs = _padded([expand(operand, sign) for operand in operands])
        return jax.vmap(lambda *x: jaxprs.apply(equation, x)[0], -1, -1)(*inputs)
    if name == "select_n":
        cases = _padded([whole_shape(operand, sign) for operand in operands[1:]])
        which = jnp.broadcast_to(operands[0].array[..., None], cases[0].shape)
        return lax.select_n(which, *cases)

    # What remains is arithmetic with a constant, which is monotone in the other operand.
    varying = [operand for operand in operands if operand.depends_on_point]
    if name not in ("add", "sub", "mul", "div") or len(varying) != 1:
        return None
    is_first = varying[0] is operands[0]
    constant = operands[1] if is_first else operands[0]
    if name in ("add", "sub"):
        direction = 1 if is_first or name == "add" else -1
    elif constant.literal and math.isfinite(constant.literal) and (is_first or name == "mul"):
        direction = 1 if constant.literal > 0 else -1
    else:
        return None

    # If g rises, s g(x) is least where s x is; if it falls, where -s x is.
    def apply(signed: Array) -> Array:
        x = sign * direction * signed
        pair = [x, constant.array] if is_first else [constant.array, x]
        return sign * jaxprs.apply(equation, pair)[0]

    return jax.vmap(apply, -1, -1)(expand(varying[0], sign * direction))


def _both_fail(a: Array, b: Array) -> Array:
    """Take the maximum of two expanded arrays. Each pair of their modes is a mode."""
    return jnp.maximum(a[..., :, None], b[..., None, :]).reshape(*a.shape[:-1], -1)


def _padded(parts: list[Array]) -> list[Array]:
    """Give expanded arrays the same number of modes, by repeating those of the shorter ones."""
    count = max(part.shape[-1] for part in parts)
    return [part[..., np.arange(count) % part.shape[-1]] for part in parts]
