"""Find the points at which a log-density has lost its digits to cancellation.

A family with a concentration parameter, such as the negative binomial, beta-binomial or Student t,
has terms that grow with that parameter and nearly cancel. Far out, their rounding errors can exceed
the log-density at the mode by thousands. A Markov chain seldom goes there, but a global search
does. Such families all take `lgamma` of the parameter, so only programs that do so are examined.

The method is a running error analysis (Higham, 2002, section 3.3). Each logarithm and `lgamma` that
depends on the point gets an independent rounding error. The variances of those errors are carried
through sums, products, maxima, selections and scans. Any other operation drops them.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Jaxpr, JaxprEqn, Var

from jaxmc._core.gradients.rules import is_float
from jaxmc._core.host.operation import host_functions
from jaxmc._core.tracing import jaxprs
from jaxmc._core.tracing.jaxprs import Atom, MaybeClosed
from jaxmc._core.tracing.program import Program, dependent_equations
from jaxmc._core.types import Point

_LARGEST_ERROR = 2  # Of a log-density. The estimate is one to ten times the true error.
# A very negative value may also be this many epsilons out, since a search must climb from there.
_LARGEST_GROWTH = 100
# These only move or add up entries, so they apply to variances as they do to values. The insertions
# give a larger array than some operand, without repeating its entries.
_INSERTIONS = {"concatenate", "dynamic_update_slice", "pad", "scatter", "scatter-add", "stack"}
_LINEAR = _INSERTIONS | {
    *("add", "add_any", "cumsum", "reduce_sum", "select_n", "stop_gradient", "transpose"),
    *("broadcast_in_dim", "convert_element_type", "copy", "reshape", "rev", "squeeze"),
    *("dynamic_slice", "gather", "slice", "split", "unstack"),
}


def may_cancel(log_density: Program) -> bool:
    """Whether it takes `lgamma` of the point, and is free of effects, so that it can run again."""
    jaxpr = log_density.jaxpr
    is_pure = not (jaxpr.effects or host_functions(jaxpr) or jaxprs.uses(jaxpr, ["pure_callback"]))
    return is_pure and _takes_lgamma(jaxpr, set(log_density.arguments))


def has_cancelled(log_density: Program, point: Point) -> Array:
    """Whether the value at this point is mostly rounding error."""
    log_density, point = lax.stop_gradient((log_density.pruned(), point))
    arguments = [_Rounded(x, jnp.zeros_like(x)) for x in jax.tree.leaves(point)]
    (result,) = _evaluate(log_density.jaxpr, [*map(_Rounded, log_density.constants), *arguments])
    allowance = _LARGEST_GROWTH**2 * _squared_rounding(jnp.minimum(result.value, 0))
    return result.variance_or_zero > _LARGEST_ERROR**2 + allowance


def _takes_lgamma(jaxpr: Jaxpr, dependent: set[Var]) -> bool:
    return any(
        equation.primitive.name == "lgamma" or any(_takes_lgamma(*each) for each in inner)
        for equation, _, inner in dependent_equations(jaxpr, dependent)
    )


class _Rounded(NamedTuple):
    """A value, with the variance of its rounding error if it depends on the point."""

    value: Array
    variance: Array | None = None

    @property
    def variance_or_zero(self) -> Array:
        return jnp.zeros_like(self.value) if self.variance is None else self.variance

    def copied(self, count: float) -> Self:
        """The n copies of one error add up to n^2 times its variance, so each counts n times."""
        is_same = self.variance is None or count <= 1
        return self if is_same else self._replace(variance=count * self.variance_or_zero)

    def variance_times(self, factor: Array) -> Array:
        """Return the variance of the value times a constant, even if a square overflows."""
        variance = self.variance_or_zero
        return jnp.where((variance == 0) | (factor == 0), 0, variance * factor * factor)


def _squared_rounding(value: Array) -> Array:
    return (jnp.finfo(value.dtype).eps * value) ** 2


def _evaluate(
    program: MaybeClosed, arguments: Sequence[_Rounded], num_constants: int = 0, length: int = 1
) -> list[_Rounded]:
    """For the body of a scan, say how many arguments are the same in all `length` iterations."""
    jaxpr, constants = jaxprs.parts_of(program)
    inputs = [*map(_Rounded, constants), *arguments]
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

    varying = set(jaxpr.invars[num_constants:])

    def read(atom: Atom, count: int) -> _Rounded:
        if isinstance(atom, Var):
            return known[atom] if atom in varying else known[atom].copied(count)
        return _Rounded(jnp.asarray(atom.val, jaxprs.type_of(atom).dtype))

    for equation in jaxpr.eqns:
        does_vary = any(isinstance(atom, Var) and atom in varying for atom in equation.invars)
        operands = [read(atom, length if does_vary else 1) for atom in equation.invars]
        known.update(zip(equation.outvars, _apply(equation, operands), strict=True))
        varying.update(equation.outvars if does_vary else ())
    return [read(atom, length) for atom in jaxpr.outvars]


def _apply(equation: JaxprEqn, operands: list[_Rounded]) -> list[_Rounded]:
    name, inner = equation.primitive.name, jaxprs.called_program(equation)
    if all(each.variance is None for each in operands):
        return list(map(_Rounded, jaxprs.apply(equation, [each.value for each in operands])))
    # A `custom_vmap` rule must survive, since the result is mapped over a batch.
    if inner is not None and name != "custom_vmap_call":
        return _evaluate(inner, operands)
    if name == "scan" and (layout := jaxprs.scan_layout(equation)) is not None:
        return _scan(equation, operands, *layout)
    values = jaxprs.apply(equation, [each.value for each in operands])
    if not all(map(is_float, values)):
        return [_Rounded(x, jnp.zeros_like(x) if is_float(x) else None) for x in values]
    return list(map(_Rounded, values, _variances(equation, operands, values)))


def _variances(equation: JaxprEqn, operands: list[_Rounded], values: list[Array]) -> list[Array]:
    name, result = equation.primitive.name, values[0]
    if name in ("lgamma", "log", "log1p"):
        # Rounding its argument gives a log an error even where it is 0.
        return [_squared_rounding(jnp.abs(result) + (name == "log"))]
    if name not in _INSERTIONS:
        operands = [x.copied(result.size / max(x.value.size, 1)) for x in operands]
    if name in _LINEAR:  # An operand that is not a float is an index or a condition.
        variances = [x.variance_or_zero if is_float(x.value) else x.value for x in operands]
        return jaxprs.apply(equation, variances)
    a, b = operands[0], operands[-1]
    if name == "neg":
        return [a.variance_or_zero]
    if name == "sub":
        return [a.variance_or_zero + b.variance_or_zero]
    if name == "mul":
        return [a.variance_times(b.value) + b.variance_times(a.value)]
    if name == "div":
        return [a.variance_times(1 / b.value)]
    if name in ("max", "min"):
        return [jnp.where(result == a.value, a.variance_or_zero, b.variance_or_zero)]
    if name == "reduce_max":
        axes = equation.params["axes"]
        is_largest = a.value == jnp.expand_dims(result, axes)
        return [jnp.max(jnp.where(is_largest, a.variance_or_zero, 0), axes, initial=0)]
    return list(map(jnp.zeros_like, values))


def _scan(
    equation: JaxprEqn, operands: list[_Rounded], num_constants: int, num_carried: int
) -> list[_Rounded]:
    body, length, reverse = (equation.params[name] for name in ("jaxpr", "length", "reverse"))

    def as_carry(items: Sequence[_Rounded]) -> list[_Rounded]:
        return [_Rounded(x.value, x.variance_or_zero if is_float(x.value) else None) for x in items]

    def step(carry: list[_Rounded], row: list[_Rounded]) -> tuple[list[_Rounded], list[_Rounded]]:
        results = _evaluate(body, [*operands[:num_constants], *carry, *row], num_constants, length)
        return as_carry(results[:num_carried]), results[num_carried:]

    first, rows = operands[num_constants:][:num_carried], operands[num_constants + num_carried :]
    last, stacked = lax.scan(step, as_carry(first), rows, length=length, reverse=reverse)
    return [*last, *stacked]
