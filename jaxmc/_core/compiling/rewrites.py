"""Faster forms of operations that are common in likelihoods.

Each is as accurate as the form that it replaces, and gives the same infinities and NaNs, unless
those came from an overflow that it avoids. They are used only for values: derivatives always come
from the function as its author wrote it.

A rewrite matches on the operations that gave its operands. Besides JAX's primitives, those include
"number", for a finite literal, and the names that `_operation` gives.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Jaxpr, JaxprEqn, Var

from jaxmc._core.compiling.platforms import materialize
from jaxmc._core.tracing import jaxprs
from jaxmc._core.tracing.jaxprs import Atom

_FEW = 8  # The most entries to write out. Each one repeats the code of whatever makes the array.


class _Term(NamedTuple):
    """A value, with the operation that gave it."""

    value: Array
    operation: str = ""
    operands: Sequence["_Term"] = ()

    def operands_of(self, operation: str, count: int) -> Sequence["_Term"]:
        """Return the operands. For another operation, return blanks, which no pattern matches."""
        return self.operands if self.operation == operation else [_Term(self.value)] * count


def _softplus(a: _Term, b: _Term) -> Array | None:
    """Drop the test for inf - inf from `logaddexp`, if one of its arguments is a finite number.

    That test keeps XLA from fusing the product, the function and the sum into one pass.
    """
    if "number" not in (a.operation, b.operation):
        return None
    return lax.max(a.value, b.value) + lax.log1p(lax.exp(-abs(a.value - b.value)))


def _log_of_exp(x: _Term) -> Array | None:
    """Cancel the two, as in a Poisson regression, unless the exponential is 0 or infinite."""
    # Older versions of XLA cancel them always, and a target that overflows may rely on that.
    if x.operation != "exp" or jax.__version_info__ < (0, 12):
        return None
    exponent = jnp.where(x.value == 0, -np.inf, x.operands[0].value)
    return jnp.where(x.value == np.inf, x.value, exponent)


def _sum_of_normals(terms: _Term) -> Array | None:
    """Sum `norm.logpdf`, which is (log(2 pi v) + d^2 / v) / -2, as one sum of squares."""
    doubled, divisor = terms.operands_of("div", 2)
    log_term, quotient = doubled.operands_of("add", 2)
    square, variance = quotient.operands_of("div", 2)
    operations = divisor.operation, log_term.operation, square.operation
    if operations != ("number", "log", "square") or log_term.value.ndim or jnp.ndim(variance.value):
        return None
    if not terms.value.size:  # The sum is then 0, even if the log is infinite.
        return None
    # A variance of 0, infinity or NaN divides only at the end, and so has its usual effect.
    unit = jnp.where((variance.value > 0) & (variance.value < np.inf), variance.value, 1)
    squares = jnp.sum(lax.square(square.operands[0].value * (1 / lax.sqrt(unit))))
    return (terms.value.size * log_term.value + squares * (unit / variance.value)) / divisor.value


def _unrolled(combine: Callable[[Array, Array], Array], x: _Term) -> Array | None:
    """Write out a reduction of a few entries, for which XLA's kernel is ten times as slow."""
    if not 1 < jnp.size(x.value) <= _FEW:
        return None
    # Unless the result is stored, these steps may join a larger fusion and spoil its schedule.
    return materialize(functools.reduce(combine, jnp.unstack(x.value.ravel())))


def _small_product(matrix: _Term, vector: _Term) -> Array | None:
    """Write out the product of a small matrix and a vector, for the same reason."""
    a, x = jnp.asarray(matrix.value), jnp.asarray(vector.value)
    if not a.size or max(a.shape) > _FEW:
        return None
    columns = map(lax.mul, jnp.unstack(a, axis=-1), jnp.unstack(x))
    return materialize(functools.reduce(lax.add, columns))


# Each operation, and a function of its operands that gives None if they are not of its form.
_REWRITES: tuple[tuple[str, Callable[..., Array | None]], ...] = (
    ("logaddexp", _softplus),
    ("log", _log_of_exp),
    ("whole reduce_sum", functools.partial(_unrolled, lax.add)),
    ("whole reduce_sum", _sum_of_normals),
    ("whole reduce_max", functools.partial(_unrolled, lax.max)),
    ("matvec", _small_product),
)


def with_faster_forms(jaxpr: Jaxpr) -> Jaxpr:
    """Inline the calls of an open jaxpr, which drops their derivative rules, and rewrite it."""

    def run(*arguments: Array) -> list[Array]:
        return [term.value for term in _evaluate(jaxpr, [_Term(x) for x in arguments])]

    traced = jax.make_jaxpr(run)(*(variable.aval for variable in jaxpr.invars))
    return jaxpr if traced.consts else jaxprs.without_constants(traced)


def _evaluate(jaxpr: Jaxpr, arguments: Sequence[_Term]) -> list[_Term]:
    terms = dict(zip(jaxpr.invars, arguments, strict=True))

    def read(atom: Atom) -> _Term:
        if isinstance(atom, Var):
            return terms[atom]
        # `capture.py` turns a user's finite literals into an operation of the same name.
        is_number = np.ndim(atom.val) == 0 and np.isfinite(atom.val)
        return _Term(atom.val, "number" if is_number else "")

    for equation in jaxpr.eqns:
        results = _apply(equation, [read(atom) for atom in equation.invars])
        terms.update(zip(equation.outvars, results, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def _apply(equation: JaxprEqn, operands: list[_Term]) -> list[_Term]:
    operation, inner = _operation(equation), jaxprs.called_program(equation)
    types = {jaxprs.type_of(v).dtype.name for v in (*equation.invars, *equation.outvars)}
    for name, rewrite in _REWRITES if types in ({"float32"}, {"float64"}) else ():
        if name == operation and (value := rewrite(*operands)) is not None:
            return [_Term(value)]
    # A `custom_vmap` rule must survive, since the result is mapped over a batch.
    if inner is not None and operation != "custom_vmap_call" and not jaxprs.parts_of(inner)[1]:
        return _evaluate(jaxprs.parts_of(inner)[0], operands)
    values = jaxprs.apply(equation, [term.value for term in operands])
    return [_Term(value, operation, operands) for value in values]


def _operation(equation: JaxprEqn) -> str:
    """Name an equation by its primitive, or by the function of JAX's own that it calls."""
    name, inner = equation.primitive.name, jaxprs.called_program(equation)
    if name == "custom_jvp_call" and jaxprs.source_file(inner).startswith(jaxprs.JAX_FOLDER):
        return "logaddexp" if jaxprs.debug_name(inner) == "logaddexp" else name
    if name.startswith("reduce_") and not jaxprs.type_of(equation.outvars[0]).ndim:
        return f"whole {name}"
    if name == "dot_general" and jaxprs.type_of(equation.invars[1]).ndim == 1:
        last = jaxprs.type_of(equation.invars[0]).ndim - 1
        if equation.params["dimension_numbers"] == (((last,), (0,)), ((), ())):
            return "matvec"
    return name
