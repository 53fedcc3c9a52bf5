"""The floating-point error of a function, by stochastic arithmetic (Vignes, 1993).

Each operation's result is perturbed by its own rounding error, and autodiff carries the changes to
the function's result. The error of a sum or a difference is known exactly. Any other operation is
given half a unit in the last place, with a pseudo-random sign in each sample.
"""

import functools
from collections.abc import Callable, Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Jaxpr, JaxprEqn, Literal

from jaxmc._core.gradients.rules import is_float
from jaxmc._core.gradients.surrogates import value_and_change
from jaxmc._core.hashing import hash_entries
from jaxmc._core.regularity import operations
from jaxmc._core.tracing import jaxprs
from jaxmc._core.tracing.program import Program
from jaxmc._core.types import PyTree
from jaxmc._core.uncertainty.errors import ROUNDING_SAMPLES

# From an operation, its operands and one of its results, to what stands for that result.
_Adjust: TypeAlias = Callable[[JaxprEqn, list[Array], Array], Array]

_SUMS = {"conv_general_dilated", "cumsum", "dot_general", "reduce_sum", "reduce_window_sum"}
_EXACT = (
    operations.IDENTITIES
    | operations.STEPS
    | (operations.REARRANGING - _SUMS - {"scatter-add"})
    | (
        operations.PIECEWISE_LINEAR
        - operations.REARRANGING
        - {"add", "sub", "convert_element_type"}
    )
    | {"complex", "conj", "imag", "iota", "real", "stop_gradient", "top_k"}
)
# With no zero or infinite operand, these give zero only by underflow.
_NEVER_ZERO = {"convert_element_type", "cumprod", "div", "erfc", "exp", "exp2", "igamma", "igammac"}
_NEVER_ZERO |= {"integer_pow", "logistic", "mul", "pow", "reduce_prod", "square"}


def evaluate(program: Program, x: PyTree, adjust: _Adjust | None = None) -> PyTree:
    """Evaluate `program(x)`, with derivatives that overflow only where its results would.

    JAX's own derivative of x / y forms 1 / y^2, which overflows float32 once y is below 1e-19.
    """
    arguments = [*program.constants, *jax.tree.leaves(x)]
    results = _interpret(program.jaxpr, [], arguments, adjust)
    return jax.tree.unflatten(program.output_structure, results)


def rounding_errors(program: Program, x: PyTree) -> tuple[PyTree, Array]:
    """Sample the rounding error of `program(x)`.

    Returns:
        The samples along a new last axis of each leaf, scaled so that their norm is the size of
        the error; and whether any operation underflowed or overflowed.
    """

    def perturbed(amount: Array, sample: Array) -> PyTree:
        def adjust(equation: JaxprEqn, operands: list[Array], result: Array) -> Array:
            error = _error(equation, *lax.stop_gradient((operands, result)), sample)
            return result + amount.astype(result.dtype) * jnp.where(jnp.isfinite(error), error, 0)

        return evaluate(program, x, adjust)

    def one_sample(sample: Array) -> PyTree:
        step = jnp.float32(ROUNDING_SAMPLES**-0.5)
        return value_and_change(lambda amount: perturbed(amount, sample), jnp.float32(0), step)[1]

    events = [jnp.array(False)]

    def note_range_errors(equation: JaxprEqn, operands: list[Array], result: Array) -> Array:
        overflows = jnp.isinf(result) & _holds(jnp.isfinite, operands, result)
        events.append(jnp.any(overflows | _underflows(equation, operands, result)))
        return result

    evaluate(program, x, note_range_errors)
    samples = jax.vmap(one_sample, out_axes=-1)(lax.iota(jnp.uint32, ROUNDING_SAMPLES))
    return samples, functools.reduce(jnp.logical_or, events)


def _interpret(
    jaxpr: Jaxpr, constants: Sequence[Array], arguments: Sequence[Array], adjust: _Adjust | None
) -> list[Array]:
    """Evaluate a jaxpr, inner calls included. A loop or a custom rule counts as one operation."""
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *arguments], strict=True))

    def read(atom: jaxprs.Atom) -> Array:
        return atom.val if isinstance(atom, Literal) else values[atom]  # type: ignore[no-any-return]

    for equation in jaxpr.eqns:
        name, operands = equation.primitive.name, list(map(read, equation.invars))
        if name == "jit":
            results = _interpret(*jaxprs.parts_of(equation.params["jaxpr"]), operands, adjust)
        else:
            results = _apply_stably(equation, operands)
            if adjust is not None and not _is_exact(equation):
                results = [adjust(equation, operands, y) if is_float(y) else y for y in results]
        values.update(zip(equation.outvars, results, strict=True))
    return [jnp.asarray(read(atom)) for atom in jaxpr.outvars]


def _apply_stably(equation: JaxprEqn, operands: list[Array]) -> list[Array]:
    """Apply an operation. A quotient or a power is differentiated through its relative change."""
    name = equation.primitive.name
    if name not in ("div", "integer_pow", "pow", "rsqrt") or not is_float(equation.outvars[0].aval):
        return jaxprs.apply(equation, operands)
    base = jnp.asarray(operands[1 if name == "div" else 0])
    fixed = lax.stop_gradient(base)
    is_ordinary = (fixed != 0) & jnp.isfinite(fixed)
    # Write the base as a constant times a factor that equals 1 and carries the derivative.
    constant = jnp.where(is_ordinary, fixed, 1)
    factor = jnp.where(is_ordinary, 1 + (base - constant) / constant, base)
    if name == "div":
        return [operands[0] / constant / factor]
    powers = [jaxprs.apply(equation, [each, *operands[1:]])[0] for each in (constant, factor)]
    return [powers[0] * powers[1]]


def _is_exact(equation: JaxprEqn) -> bool:
    if equation.primitive.name != "convert_element_type":
        return equation.primitive.name in _EXACT
    old, new = (jaxprs.type_of(atom).dtype for atom in (equation.invars[0], equation.outvars[0]))
    if not (jnp.issubdtype(old, jnp.inexact) and jnp.issubdtype(new, jnp.inexact)):
        return True
    return bool(jnp.finfo(new).eps <= jnp.finfo(old).eps)


def _error(equation: JaxprEqn, operands: list[Array], result: Array, sample: Array) -> Array:
    """Return one sample of the rounding error of an operation's result."""
    name, limits = equation.primitive.name, jnp.finfo(result.dtype)
    if name in ("add", "sub"):
        # Knuth's two-sum. The barrier keeps the compiler from simplifying it to zero.
        a, b, total = lax.optimization_barrier((*map(jnp.asarray, operands), result))
        b = b if name == "add" else -b
        from_b = total - a
        return ((total - from_b) - a) + (from_b - b)
    size = jnp.abs(result)
    if name in _SUMS:  # Its terms may cancel, but their rounding does not.
        absolute = [jnp.abs(x).astype(jnp.result_type(x)) for x in operands]
        size = jnp.abs(jaxprs.apply(equation, absolute)[0])
    if name == "integer_pow":  # Repeated squaring raises its first error to half the power.
        size *= max(abs(equation.params["y"]) / 2, 1)
    # An underflow loses up to the smallest normal number, which must survive the samples' scaling.
    lost = 8 * limits.tiny
    size = jnp.where(_underflows(equation, operands, result), lost, size * limits.eps / 2)
    # The same operation on the same numbers makes the same error.
    seeds = hash_entries(result, *(x for x in operands if jnp.shape(x) in ((), result.shape)))
    return jnp.where((seeds >> sample) & 1 == 0, size, -size).astype(result.dtype)


def _underflows(equation: JaxprEqn, operands: list[Array], result: Array) -> Array:
    if equation.primitive.name not in _NEVER_ZERO:
        return jnp.zeros(result.shape, bool)
    is_ordinary = _holds(lambda x: (x != 0) & jnp.isfinite(x), operands, result)
    return is_ordinary & (jnp.abs(result) < jnp.finfo(result.dtype).tiny)


def _holds(test: Callable[[Array], Array], operands: list[Array], result: Array) -> Array:
    """Whether `test` holds of the operands of each entry of `result`."""
    passed = [test(jnp.asarray(x)) for x in operands if is_float(jax.typeof(x))]
    passed = [each if each.shape == result.shape else jnp.all(each) for each in passed]
    return functools.reduce(jnp.logical_and, passed, jnp.ones(result.shape, bool))
