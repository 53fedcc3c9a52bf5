"""Find the points at which a log-density has lost its digits to cancellation.

A family with a concentration parameter, such as the negative binomial, beta-binomial or Student t,
has terms that grow with that parameter and nearly cancel. Far out, their rounding errors can exceed
the log-density at the mode by thousands. A Markov chain seldom goes there, but a global search
does. Such families all take `lgamma` of the parameter, so only programs that do so are examined.

Each logarithm and `lgamma` that depends on the point is taken to have an independent rounding
error. Reverse-mode differentiation gives the effect of each on the result (Linnainmaa, 1976), and
the squares of those effects add up to the variance of its error. On those three families, the
standard deviation that this gives is one to ten times the true one.

`_core/uncertainty/rounding.py` samples such errors instead. That would not do here: a sample can be
small by chance at some of a million points, and it does not look inside a scan or `xlogy`.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Jaxpr, JaxprEqn, Var

from jaxmc._core.host.operation import host_functions
from jaxmc._core.tracing import jaxprs
from jaxmc._core.tracing.jaxprs import Atom, MaybeClosed
from jaxmc._core.tracing.program import Program, dependent_equations
from jaxmc._core.types import Point
from jaxmc._numerics.optimize import can_trace

_SOURCES = ("lgamma", "log", "log1p")
_TOLERANCE = 2  # For the standard deviation of a log-density's error.
# A negative value may also be this many epsilons out, since a search must climb from far below.
_RELATIVE_TOLERANCE = 100


def may_cancel(log_density: Program, point: Point) -> bool:
    """Whether the program takes `lgamma` of the point, and can be differentiated to examine it."""
    jaxpr = log_density.jaxpr
    if jaxpr.effects or host_functions(jaxpr) or jaxprs.uses(jaxpr, ["pure_callback"]):
        return False  # It must not be run a second time.
    sources = _sources(jaxpr, set(log_density.arguments)).values()
    has_lgamma = any(source.name == "lgamma" for source in sources)
    return has_lgamma and can_trace(lambda x: has_cancelled(log_density, x), point)


def has_cancelled(log_density: Program, point: Point) -> Array:
    """Whether the value at this point is mostly rounding error."""
    program, point = lax.stop_gradient((log_density.pruned(), point))
    sources = _sources(program.jaxpr, set(program.arguments))

    def value_of(total: Array) -> Array:
        arguments = [*program.constants, *jax.tree.leaves(point)]
        return _Interpreter(sources, total).evaluate(program.jaxpr, arguments)[0]

    value, variance = jax.value_and_grad(value_of)(jnp.zeros((), program.output.dtype))
    relative = _RELATIVE_TOLERANCE * jnp.finfo(value.dtype).eps * jnp.minimum(value, 0)
    return variance > _TOLERANCE**2 + relative**2


class _Source(NamedTuple):
    """An equation whose rounding error counts."""

    name: str
    repeats: int  # How many iterations of the scans around it make the very same error.


def _sources(jaxpr: Jaxpr, dependent: set[Var]) -> dict[int, _Source]:
    """Find the sources that depend on these variables, at any depth, by their equations' ids."""
    found = {}
    for equation, _, inner in dependent_equations(jaxpr, dependent):
        name = equation.primitive.name
        if name in _SOURCES and jnp.issubdtype(jaxprs.type_of(equation.outvars[0]), jnp.floating):
            found[id(equation)] = _Source(name, 1)
        for body, inputs in inner:
            within = _sources(body, inputs)
            if within and name == "scan" and (layout := jaxprs.scan_layout(equation)):
                for each in within.keys() - _sources(body, set(body.invars[layout[0] :])):
                    repeats = within[each].repeats * equation.params["length"]
                    within[each] = within[each]._replace(repeats=repeats)
            found |= within
    return found


@jax.custom_vjp
def _with_error(value: Array, error: Array, total: Array) -> Array:
    """Return the value. The derivative in `total` is the sum of its errors' squared effects."""
    return value


def _squared_effects(saved: tuple[Array, Array], gradient: Array) -> tuple[Array, None, Array]:
    error, total = saved
    effects = jnp.nan_to_num(gradient * error)  # A branch that is discarded may give 0 times inf.
    return gradient, None, jnp.sum(effects.astype(total.dtype) ** 2)


_with_error.defvjp(lambda value, error, total: (value, (error, total)), _squared_effects)


class _Interpreter(NamedTuple):
    """Evaluates a program, and passes the result of each source through `_with_error`."""

    sources: dict[int, _Source]
    total: Array

    def evaluate(self, program: MaybeClosed, arguments: Sequence[Array]) -> list[Array]:
        jaxpr, constants = jaxprs.parts_of(program)
        known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *arguments], strict=True))

        def read(atom: Atom) -> Array:
            if isinstance(atom, Var):
                return known[atom]
            return jnp.asarray(atom.val, jaxprs.type_of(atom).dtype)

        for equation in jaxpr.eqns:
            results = self._apply(equation, list(map(read, equation.invars)))
            known.update(zip(equation.outvars, results, strict=True))
        return list(map(read, jaxpr.outvars))

    def _apply(self, equation: JaxprEqn, operands: list[Array]) -> list[Array]:
        name, inner = equation.primitive.name, jaxprs.inner_programs(equation)
        if (source := self.sources.get(id(equation))) is not None:
            (value,) = jaxprs.apply(equation, operands)
            size = jnp.abs(lax.stop_gradient(value))
            if name == "log":  # The rounding of its argument gives it an error even where it is 0.
                size += 1
            error = jnp.finfo(value.dtype).eps * size
            # The n copies of one error add up to n^2 times its variance, so each counts n times.
            return [_with_error(value, error, float(source.repeats) * self.total)]
        if name == "while":  # It has no reverse-mode derivative, so errors stop here.
            return jaxprs.apply(equation, lax.stop_gradient(operands))
        if any(id(e) in self.sources for body in inner for e in jaxprs.all_equations(body)):
            # A `custom_vmap` rule must survive, since the result is mapped over a batch.
            if (called := jaxprs.called_program(equation)) and name != "custom_vmap_call":
                return self.evaluate(called, operands)
            if name == "scan" and (layout := jaxprs.scan_layout(equation)):
                return self._scan(equation, operands, *layout)
            if name == "cond":
                branches = [partial(self.evaluate, each) for each in equation.params["branches"]]
                return lax.switch(operands[0], branches, operands[1:])
        return jaxprs.apply(equation, operands)

    def _scan(
        self, equation: JaxprEqn, operands: list[Array], num_constants: int, num_carried: int
    ) -> list[Array]:
        body, length, reverse = (equation.params[name] for name in ("jaxpr", "length", "reverse"))

        def step(carry: list[Array], row: list[Array]) -> tuple[list[Array], list[Array]]:
            results = self.evaluate(body, [*operands[:num_constants], *carry, *row])
            return results[:num_carried], results[num_carried:]

        rest = operands[num_constants:]
        last, stacked = lax.scan(step, rest[:num_carried], rest[num_carried:], length, reverse)
        return [*last, *stacked]
