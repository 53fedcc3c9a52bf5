"""A traced function evaluated over a box.

Only the operations that compute a value are read. A custom derivative or a `stop_gradient` may say
anything, so the slopes are our own.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import cast

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.core import ShapedArray
from jax.extend.core import JaxprEqn, Literal, Var

from jaxmc._core.compiling.stages import stage
from jaxmc._core.tracing import jaxprs
from jaxmc._core.tracing.fingerprint import Fingerprinter
from jaxmc._core.tracing.program import Program, dependent_equations
from jaxmc._numerics.enclosures import arithmetic, functions, matrices
from jaxmc._numerics.enclosures.arrays import Value
from jaxmc._numerics.enclosures.enclosure import Enclosure
from jaxmc._numerics.enclosures.rules import NoRule, enclose_equation, is_entrywise, lifted
from jaxmc._numerics.enclosures.shifts import Term, with_known_shift

_IDENTITIES = {
    *("stop_gradient", "copy", "copy_p", "name", "materialize", "optimization_barrier"),
    *("device_put", "sharding_constraint", "reshard", "pvary", "retype"),
}
# These give a constant the same bits in every program.
_EXACT = {
    *("broadcast_in_dim", "reshape", "squeeze", "transpose", "slice", "dynamic_slice", "gather"),
    *("concatenate", "convert_element_type", "select_n", "neg", "abs", "max", "min", "iota"),
    "number",
}
_DECOMPOSITIONS: dict[str, Callable[..., Array]] = {
    "cholesky": matrices.cholesky,
    # Primitives of newer versions of JAX. A fused step only leaves out a rounding.
    "polynomial": lambda x, *terms: functools.reduce(lambda y, c: y * x + c, terms[::-1]),
    "fma": lambda a, b, c: a * b + c,
    "fmuladd": lambda a, b, c: a * b + c,
    "one_minus_square": lambda x: 1 - x * x,
}
_OF_LOGADDEXP = {"max", "sub", "ne", "add", "abs", "neg", "exp", "log1p", "select_n"}
_CONSTANT_ULPS = 2


def enclose(function: Program, low: Array, high: Array) -> Enclosure:
    """Enclose a function from one vector to one array, over a box.

    Raises:
        NoRule: naming an operation on the vector that nothing is proved about.
    """
    work = jnp.result_type(float)
    with jax.numpy_rank_promotion("allow"):
        box = Enclosure.of_box(low.astype(work), high.astype(work))
        (result,) = _run(function.jaxpr, [*map(Term, function.constants), Term(box)])
        return lifted([box, result.value])[1]


def _run(program: jaxprs.MaybeClosed, arguments: Sequence[Term]) -> list[Term]:
    jaxpr, constants = jaxprs.parts_of(program)
    given = [*(Term(jnp.asarray(x)) for x in constants), *arguments]
    terms = dict(zip([*jaxpr.constvars, *jaxpr.invars], given, strict=True))

    def read(atom: jaxprs.Atom) -> Term:
        if not isinstance(atom, Literal):
            return terms[atom]
        return Term(jnp.asarray(atom.val, jaxprs.type_of(atom).dtype))

    for equation in jaxprs.live_equations(jaxpr.eqns, jaxpr.outvars, keep_effects=False):
        results = _step(equation, [read(atom) for atom in equation.invars])
        terms.update(zip(equation.outvars, results, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def _step(equation: JaxprEqn, operands: list[Term]) -> list[Term]:
    name, values = equation.primitive.name, [term.value for term in operands]
    if name in _IDENTITIES and len(operands) == len(equation.outvars):
        return operands
    if not any(term.varies for term in operands):
        is_rounded = name not in _EXACT or any(term.is_rounded for term in operands)
        results = jaxprs.apply(equation, values)  # type: ignore[arg-type]
        return [Term(jnp.asarray(x), is_rounded=is_rounded) for x in results]
    if (body := jaxprs.called_program(equation)) is not None:
        return _call(equation, body, operands)
    decomposition = _DECOMPOSITIONS.get(name)
    if name == "triangular_solve" and operands[0].varies:
        decomposition = functools.partial(matrices.triangular_solve, **equation.params)
    if name == "argmax" and jaxprs.type_of(equation.invars[0]).dtype == bool:  # As in `jnp.select`.
        decomposition = functools.partial(_first_true, **equation.params)
    if decomposition is not None:
        types = [jaxprs.type_of(atom) for atom in equation.invars]
        return _run(jax.make_jaxpr(decomposition)(*types), operands)
    if name == "cond":
        return _cond(equation, operands)
    if name == "scan":
        return _scan(equation, operands)
    if name == "custom_linear_solve":
        lengths = equation.params["const_lengths"]
        start = lengths.matvec + lengths.vecmat
        own = operands[start : start + lengths.solve] + operands[sum(lengths) :]
        return _run(equation.params["jaxprs"].solve, own)
    if name == "select_n" and _are_alike(operands[1:]):  # As with `where(c, x, stop_gradient(x))`.
        return operands[1:2]
    if name == "select_n" and operands[0].varies:
        which, *cases = operands
        operands = [which, *(_given(which, number, case, {}) for number, case in enumerate(cases))]
        values = [term.value for term in operands]
    dtype = jaxprs.type_of(equation.outvars[0]).dtype
    is_real = jnp.issubdtype(dtype, jnp.floating)
    unsure = _unsure_constants(operands) if name in ("add", "sub") and is_real else []
    is_twice = len(operands) == 2 and operands[0] is operands[1]
    found = _enclosed(values[: len(values) - is_twice], unsure, operation=_Operation(equation))
    terms = [Term(value, equation, tuple(operands)) for value in found]
    return [t._replace(value=with_known_shift(dtype, t)) if is_real else t for t in terms]


def _first_true(flags: Array, *, axes: tuple[int], index_dtype: jnp.dtype) -> Array:
    """Compute the `argmax` of booleans, which is 0 if none is true."""
    first = jnp.zeros_like(jnp.any(flags, axes), index_dtype)
    for index, flag in reversed(list(enumerate(jnp.unstack(flags, axis=axes[0])))):
        first = jnp.where(flag, index, first)
    return first


def _given(which: Term, number: int, term: Term, known: dict[int, Term]) -> Term:
    """Enclose `term` again, for those entries at which `which` chooses case `number`.

    Log-densities are often written `where(ok, f(where(ok, x, 1)), -inf)`, and f never meets that 1.
    """
    equation = term.equation
    if equation is None or not is_entrywise(equation) or term.value.shape != which.value.shape:
        return term
    if id(term) not in known:
        if term.name == "select_n" and term.operands[0] is which:
            known[id(term)] = term.operands[1 + number]
        else:
            operands = [_given(which, number, each, known) for each in term.operands]
            is_same = all(map(operator.is_, operands, term.operands))
            known[id(term)] = term if is_same else _step(equation, operands)[0]
    return known[id(term)]


def _are_alike(terms: Sequence[Term]) -> bool:
    first = terms[0]
    if all(term is first for term in terms):
        return True
    is_spread = all(t.name == "broadcast_in_dim" and t.params == first.params for t in terms)
    return is_spread and _are_alike([term.operands[0] for term in terms])


def _unsure_constants(operands: list[Term]) -> list[Array]:
    """Return the constants whose last bits a sum may expose by cancelling.

    Those are one that was computed, or the c and d of (x + c) + d, which XLA may add first.
    """
    fixed = [term for term in operands if not term.varies]
    inner = [t for term in operands if term.name in ("add", "sub") for t in term.operands]
    earlier = [term for term in inner if not term.varies]
    is_unsure = fixed and (earlier or fixed[0].is_rounded)
    return [cast(Array, term.value) for term in fixed + earlier] if is_unsure else []


class _Operation:
    """An equation, which equals any other that does the same to operands of the same types."""

    def __init__(self, equation: JaxprEqn) -> None:
        self.equation = equation
        types = tuple(atom.aval for atom in (*equation.invars, *equation.outvars))
        self.key = equation.primitive, types, Fingerprinter().parameters(equation)

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Operation) and self.key == other.key


# Each rule is a stage, so that it is compiled once for all its uses and all targets. Fused with its
# neighbours, it would be copied into each of their seven results.
@stage(store=True)
def _enclosed(
    values: list[Value], unsure: list[Array], *, operation: _Operation
) -> list[Enclosure]:
    """Apply an operation's rule. A single value stands for two operands that are the same."""
    equation = operation.equation
    found = enclose_equation(equation, values * (len(equation.invars) // len(values)))
    if not unsure:
        return found
    eps = float(jnp.finfo(jaxprs.type_of(equation.outvars[0]).dtype).eps)
    amount = sum(_CONSTANT_ULPS * eps * jnp.where(abs(x) < jnp.inf, abs(x), 0) for x in unsure)
    return [found[0].widened(amount)]


@stage(store=True)
def _logaddexp(a: Value, b: Value, *, like: ShapedArray) -> Enclosure:
    fixed = [x for x in (a, b) if not isinstance(x, Enclosure)]
    varying = [x.broadcast(like.shape) for x in (a, b) if isinstance(x, Enclosure)]
    if fixed:
        return functions.softplus(like.dtype, varying[0], fixed[0])
    return functions.logaddexp(like.dtype, *varying)


@stage(store=True)
def _called_curve(x: Enclosure, *, name: str, like: ShapedArray) -> Enclosure:
    return functions.enclose_curve(functions.CALLED_CURVES[name], like.dtype, x)


def _log_beta(a: Array, b: Array) -> Array:
    """Write `betaln` as three terms, whose error bound covers JAX's form, which cancels less."""
    return lax.lgamma(a) + lax.lgamma(b) - lax.lgamma(a + b)


def _call(equation: JaxprEqn, body: jaxprs.MaybeClosed, operands: list[Term]) -> list[Term]:
    values = [term.value for term in operands]
    jaxpr, result = jaxprs.parts_of(body)[0], jaxprs.type_of(equation.outvars[0])
    is_jaxs = jaxprs.source_file(body).startswith(jaxprs.JAX_FOLDER)
    name = jaxpr.debug_info.func_name if is_jaxs else ""
    # Under `vmap`, the same function may also transpose its arguments.
    steps = {equation.primitive.name for equation in jaxpr.eqns}
    if name == "logaddexp" and len(values) == 2 and steps <= _OF_LOGADDEXP:
        return [Term(_logaddexp(*values, like=result))]
    is_aligned = "transpose" not in steps and all(x.shape in ((), result.shape) for x in values)
    if name in functions.CALLED_CURVES and len(values) == 1 and is_aligned:
        return [Term(_called_curve(*lifted(values), name=name, like=result))]
    if name == "_betaln" and len(values) == 2 and is_aligned:
        return _run(jax.make_jaxpr(_log_beta)(*map(jaxprs.type_of, equation.invars)), operands)
    table, x = values[0], values[-1]
    is_search = name == "searchsorted" and len(values) == 2
    if is_search and not isinstance(table, Enclosure) and x.shape == result.shape:
        return [Term(_position(equation, table, *lifted([x])))]
    return _run(body, operands)


def _position(equation: JaxprEqn, table: Array, x: Enclosure) -> Enclosure:
    """Enclose the position of `x` in a sorted table, where NaN comes last."""
    dtype = jaxprs.type_of(equation.invars[1]).dtype
    ends = x.low, jnp.where(x.may_be_nan, jnp.nan, x.high)
    found = (jaxprs.apply(equation, [table, end.astype(dtype)])[0] for end in ends)
    low, high = (each.astype(x.low.dtype) for each in found)
    return Enclosure.of_range(low, high, jnp.zeros(x.shape, bool), x.blame)


def _cond(equation: JaxprEqn, operands: list[Term]) -> list[Term]:
    which, *arguments = operands
    like = next(term.value for term in operands if term.varies)
    outcomes = [_run(branch, arguments) for branch in equation.params["branches"]]

    def chosen(cases: Sequence[Term]) -> Term:
        number, *parts = lifted([like, which.value, *(case.value for case in cases)])[1:]
        return Term(arithmetic.select(number.broadcast(parts[0].shape), *parts))

    return [chosen(cases) for cases in zip(*outcomes, strict=True)]


def _scan(equation: JaxprEqn, operands: list[Term]) -> list[Term]:
    layout, params = jaxprs.scan_layout(equation), equation.params
    if layout is None:
        raise NoRule("this form of `scan`")
    fixed, carried = layout[0], slice(layout[0], sum(layout))
    like = next(term.value for term in operands if isinstance(term.value, Enclosure))
    varies = _varying_carries(params["jaxpr"], [term.varies for term in operands], carried)

    def as_carry(terms: Sequence[Term]) -> list[Value]:
        pairs = zip(terms, varies, strict=True)
        return [lifted([like, t.value])[1] if flag else t.value for t, flag in pairs]

    def reordered(value: Value, source: int, destination: int) -> Value:
        """Move the axis of the steps before the box's axes, or after them."""
        if not isinstance(value, Enclosure):
            return value
        slope, blur = (jnp.moveaxis(x, source, destination) for x in (value.slope, value.blur))
        return value._replace(slope=slope, blur=blur)

    def step(carry: list[Value], rows: list[Value]) -> tuple[list[Value], list[Value]]:
        results = _run(params["jaxpr"], [*operands[:fixed], *map(Term, carry + rows)])
        return as_carry(results[: len(carry)]), [term.value for term in results[len(carry) :]]

    rows = [reordered(term.value, 1, 0) for term in operands[carried.stop :]]
    options = {name: params[name] for name in ("length", "reverse")}
    last, stacked = lax.scan(step, as_carry(operands[carried]), rows, **options)
    results = [*last, *(reordered(value, 0, 1) for value in stacked)]
    return [Term(value, is_rounded=True) for value in results]


def _varying_carries(body: jaxprs.MaybeClosed, flags: list[bool], carried: slice) -> list[bool]:
    """Find which of a scan's carried values depend on the point at some step."""
    jaxpr = jaxprs.parts_of(body)[0]
    while True:
        reached = {x for x, flag in zip(jaxpr.invars, flags, strict=True) if flag}
        list(dependent_equations(jaxpr, reached))
        pairs = zip(flags[carried], jaxpr.outvars, strict=False)
        after = [flag or (isinstance(x, Var) and x in reached) for flag, x in pairs]
        if after == flags[carried]:
            return after
        flags = [*flags[: carried.start], *after, *flags[carried.stop :]]
