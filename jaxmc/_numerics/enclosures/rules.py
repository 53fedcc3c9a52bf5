"""The enclosure of each of JAX's primitives."""

import functools
import math
from collections.abc import Callable, Sequence

import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import JaxprEqn
from jax.typing import DTypeLike

from jaxmc._core.settings import on_cpu
from jaxmc._core.tracing import jaxprs
from jaxmc._numerics.enclosures import arithmetic, arrays, functions
from jaxmc._numerics.enclosures.arrays import Value
from jaxmc._numerics.enclosures.enclosure import Enclosure

_Rule = Callable[..., Enclosure]


class NoRule(TypeError):
    """An operation on the point that nothing is proved about."""

    def __init__(self, operation: str) -> None:
        super().__init__(
            f"box_envelope has no interval rule for {operation}, which log_target applies to the "
            "point. Write that step with arithmetic, elementary functions, where, sums or products "
            "with data; or use jaxmc.rejection_sample with another proposal and no log_bound."
        )


def _exact(rule: _Rule) -> _Rule:
    return lambda _, *operands: rule(*operands)


def _differ(a: Enclosure, b: Enclosure) -> Enclosure:
    return arithmetic.logical_not(arithmetic.equal(a, b))


# Each rule takes the result's type and the operands, which all have the result's shape.
_ENTRYWISE: dict[str, _Rule] = {
    **{n: functools.partial(functions.enclose_curve, c) for n, c in functions.CURVES.items()},
    "add": arithmetic.add,
    "add_any": arithmetic.add,
    "sub": arithmetic.subtract,
    "div": functions.divide,
    "rem": arithmetic.remainder,
    "pow": functions.varying_power,
    "atan2": functions.atan2,
    "square": functions.square,
    "lgamma": functions.lgamma,
    "neg": _exact(arithmetic.negate),
    "max": _exact(arithmetic.maximum),
    "min": _exact(arithmetic.minimum),
    "clamp": lambda _, low, x, high: arithmetic.minimum(arithmetic.maximum(low, x), high),
    "select_n": _exact(arithmetic.select),
    "lt": _exact(arithmetic.less),
    "le": _exact(arithmetic.at_most),
    "gt": lambda _, a, b: arithmetic.less(b, a),
    "ge": lambda _, a, b: arithmetic.at_most(b, a),
    "eq": _exact(arithmetic.equal),
    "ne": _exact(_differ),
    "is_finite": _exact(arithmetic.is_finite),
}
_LOGICAL: dict[str, _Rule] = {
    "and": arithmetic.minimum,
    "or": arithmetic.maximum,
    "xor": _differ,
    "not": arithmetic.logical_not,
}
_STEPS = ("floor", "ceil", "round", "sign")
# Each of these copies the entries of the operands that are listed. The others are indices.
_MOVES = {
    **dict.fromkeys(("broadcast_in_dim", "reshape", "squeeze", "transpose", "rev", "slice"), (0,)),
    **dict.fromkeys(("split", "unstack", "tile", "gather", "dynamic_slice"), (0,)),
    **dict.fromkeys(("concatenate", "stack", "pad"), range(2**31)),
    "dynamic_update_slice": (0, 1),
    "scatter": (0, 2),
}


def _pairing(name: str, dtype: DTypeLike) -> tuple[_Rule, float] | None:
    """Return how a reduction of that name combines two entries, and what it gives for none."""
    pairings: dict[str, tuple[_Rule, float]] = {
        "max": (arithmetic.maximum, -math.inf),
        "min": (arithmetic.minimum, math.inf),
        "prod": (functools.partial(arithmetic.multiply, dtype), 1),
        "logsumexp": (functools.partial(functions.logaddexp, dtype), -math.inf),
    }
    if dtype == jnp.bool_:
        pairings |= {"or": (arithmetic.maximum, 0), "and": (arithmetic.minimum, 1)}
    return pairings.get(name)


def enclose_equation(equation: JaxprEqn, operands: Sequence[Value]) -> list[Enclosure]:
    """Enclose the results of an equation, at least one of whose operands varies over the box."""
    name = equation.primitive.name
    kinds = [jaxprs.type_of(x).dtype for x in (*equation.invars, *equation.outvars)]
    if any(jnp.issubdtype(kind, jnp.complexfloating) for kind in kinds):
        raise NoRule(f"`{name}` on complex numbers")
    if name in _MOVES:
        return _move(equation, operands)
    result = _special_case(equation, operands) or _on_arrays(equation, operands)
    return [result or _entry_by_entry(equation, operands)]


def is_entrywise(equation: JaxprEqn) -> bool:
    name = equation.primitive.name
    return name in (*_ENTRYWISE, *_LOGICAL, *_STEPS, "mul", "integer_pow", "convert_element_type")


def lifted(operands: Sequence[Value]) -> list[Enclosure]:
    like = next(x for x in operands if isinstance(x, Enclosure))
    return [x if isinstance(x, Enclosure) else like.constant(x) for x in operands]


def _entry_by_entry(equation: JaxprEqn, operands: Sequence[Value]) -> Enclosure:
    name, result = equation.primitive.name, jaxprs.type_of(equation.outvars[0])
    is_logical = name in _LOGICAL and result.dtype == jnp.bool_
    if not (name in _ENTRYWISE or name in _STEPS or is_logical):
        raise NoRule(f"`{name}`")
    parts = [x.broadcast(result.shape) for x in lifted(operands)]
    if name in _STEPS:
        return arithmetic.stepped(lambda x: jaxprs.apply(equation, [x])[0], *parts)
    return _LOGICAL[name](*parts) if is_logical else _ENTRYWISE[name](result.dtype, *parts)


def _special_case(equation: JaxprEqn, operands: Sequence[Value]) -> Enclosure | None:
    """Apply a tighter rule, if there is one for an operand that is fixed or is used twice."""
    name, result = equation.primitive.name, jaxprs.type_of(equation.outvars[0])
    a, b, dtype = operands[0], operands[-1], result.dtype
    if name == "mul" and a is not b:
        return arrays.product(dtype, a, b)
    if not isinstance(a, Enclosure):
        return None
    if name == "mul" or (name == "integer_pow" and equation.params["y"] == 2):
        return functions.square(dtype, a)
    if name == "integer_pow":
        return functions.power(dtype, a, equation.params["y"])
    if name == "abs":
        real = dtype if jnp.issubdtype(dtype, jnp.floating) else a.low.dtype
        size = functions.enclose_curve(functions.CURVES["abs"], real, a)
        return size.within(jnp.maximum(a.low, -a.high), a.magnitude)
    if name == "convert_element_type":
        return _converted(a, jaxprs.type_of(equation.invars[0]).dtype, dtype)
    if name in ("eq", "ne") and a is b:
        is_number = arithmetic.is_number(a)
        return is_number if name == "eq" else arithmetic.logical_not(is_number)
    if isinstance(b, Enclosure) or not jnp.issubdtype(dtype, jnp.floating):
        return None
    if name == "div":
        return arithmetic.scale(dtype, a.broadcast(result.shape), b, divides=True)
    return functions.power(dtype, a.broadcast(result.shape), b) if name == "pow" else None


def _converted(a: Enclosure, source: DTypeLike, dtype: DTypeLike) -> Enclosure:
    if dtype == jnp.bool_:
        return _differ(a, a.constant(jnp.zeros(a.shape)))
    if jnp.issubdtype(dtype, jnp.floating):
        is_exact = source == jnp.bool_ or jnp.promote_types(source, dtype) == dtype
        if jnp.issubdtype(source, jnp.integer):
            is_small = a.magnitude * float(jnp.finfo(dtype).eps) <= 1
            return arrays.choose(is_small, a, a.rounded(dtype))
        return a if is_exact else a.rounded(dtype, underflows=True)
    whole = arithmetic.stepped(jnp.trunc, a)
    # What NaN becomes depends on the backend.
    low = jnp.where(a.may_be_nan, -jnp.inf, whole.low)
    return Enclosure.of_range(low, whole.high, a.may_be_nan, a.blame).rounded(dtype)


def _on_arrays(equation: JaxprEqn, operands: Sequence[Value]) -> Enclosure | None:
    name, params = equation.primitive.name, equation.params
    dtype, first, last = jaxprs.type_of(equation.outvars[0]).dtype, operands[0], operands[-1]
    if name == "dot_general":
        return arrays.dot(dtype, _coarsest(equation), first, last, params["dimension_numbers"])
    if name == "triangular_solve" and not isinstance(first, Enclosure):
        return arrays.triangular_solve(dtype, first, *lifted([last]), **params)
    if name in ("scatter-add", "scatter_add") and not isinstance(operands[1], Enclosure):

        def scatter(into: Array, new: Array) -> Array:
            return _scattered(lax.scatter_add, equation, into, operands[1], new)

        return arrays.summed(dtype, scatter, math.prod(last.shape) + 1, *lifted([first, last]))
    if not isinstance(first, Enclosure):
        return None
    if name == "reduce_sum":
        return arrays.reduce_sum(dtype, first, params["axes"])
    if name == "cumsum":
        terms = max(first.shape[params["axis"]], 1)
        return arrays.summed(dtype, lambda x: jaxprs.apply(equation, [x])[0], terms, first)
    if name.startswith("reduce_") and (pairing := _pairing(name.removeprefix("reduce_"), dtype)):
        return arrays.folded(pairing[0], first, params["axes"], pairing[1])
    if name.startswith("cum") and (pairing := _pairing(name.removeprefix("cum"), dtype)):
        return arrays.accumulated(pairing[0], first, params["axis"], params["reverse"])
    return None


def _coarsest(equation: JaxprEqn) -> DTypeLike:
    """Return the type that a matrix product may round its operands to."""
    precision, dtype = equation.params["precision"], jaxprs.type_of(equation.outvars[0]).dtype
    highest = lax.Precision.HIGHEST
    is_plain = precision is None or isinstance(precision, tuple)
    is_full = precision == (highest, highest) or (is_plain and on_cpu())
    return dtype if is_full or not jnp.issubdtype(dtype, jnp.floating) else jnp.bfloat16


def _scattered(scatter: Callable[..., Array], equation: JaxprEqn, *operands: Value) -> Array:
    return scatter(*operands, equation.params["dimension_numbers"], mode=equation.params["mode"])


def _move(equation: JaxprEqn, operands: Sequence[Value]) -> list[Enclosure]:
    name, params = equation.primitive.name, equation.params
    is_copied = [number in _MOVES[name] for number in range(len(operands))]
    pairs = list(zip(lifted(operands), operands, is_copied, strict=True))
    parts = [part for part, _, copied in pairs if copied]
    indices = [part for part, x, copied in pairs if part is x and not copied]
    if indices and name not in ("gather", "dynamic_slice"):
        raise NoRule(f"`{name}` at an index that depends on the point")

    def index(number: int) -> Array:
        x = operands[number]
        dtype = jaxprs.type_of(equation.invars[number]).dtype
        return x.low.astype(dtype) if isinstance(x, Enclosure) else x

    def move(equation: JaxprEqn, *fields: Array) -> list[Array]:
        given = iter(fields)
        arguments = [next(given) if copied else index(i) for i, copied in enumerate(is_copied)]
        if name == "scatter":
            return [_scattered(lax.scatter, equation, *arguments)]
        return jaxprs.apply(equation, arguments)

    fills = name == "gather" and params["mode"] == lax.GatherScatterMode.FILL_OR_DROP
    move_zeros = equation.replace(params={**params, "fill_value": 0.0}) if fills else equation
    found = arrays.moved(
        functools.partial(move, equation), functools.partial(move, move_zeros), *parts
    )
    if not indices:
        return found
    table = parts[0]
    if fills:  # An index in doubt may be out of range.
        padding = params["fill_value"]
        fill = table.constant(jnp.full(1, jnp.nan if padding is None else padding))
        table = arrays.joined(table.each(jnp.ravel), fill)
    return [arrays.looked_up(table, found[0], indices)]
