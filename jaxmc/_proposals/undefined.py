"""A log-density that treats NaN as zero density, in a way that the samplers can look behind.

A NumPyro model is often NaN far from its posterior, where a factorisation fails or a scale
overflows. Rejecting such points is harmless only if they are far from the mass. The rejection is a
named call in the traced program, so a sampler finds it even if the user has wrapped the target
in another function or in `jit`.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import JaxprEqn

from jaxmc._core.tracing import jaxprs
from jaxmc._core.tracing.program import Program


@jax.jit
def reject_undefined(log_density: Array, is_at_edge: Array, is_unreliable: Array) -> Array:
    """Replace NaN and +inf by -inf. The flags do not affect the value.

    Args:
        log_density: the value at one point.
        is_at_edge: whether a parameter was rounded onto an edge of its support.
        is_unreliable: whether that rounding is known to have changed the value.
    """
    return jnp.where(log_density < jnp.inf, log_density, -jnp.inf)


def rejects_undefined(program: Program) -> bool:
    """Whether the program calls `reject_undefined`, at any depth."""
    return _contains_rejection(program.jaxpr)


def nan_where_rejected(program: Program) -> Program:
    """Make the program NaN at the points that `reject_undefined` rejects."""
    return _with_body(program, lambda value, *flags: jnp.where(value < jnp.inf, value, jnp.nan))


def nan_where_unreliable(program: Program) -> Program:
    """Make the program NaN at points that are rejected or whose value is unreliable."""

    def body(value: Array, is_at_edge: Array, is_unreliable: Array) -> Array:
        return jnp.where((value < jnp.inf) & ~is_unreliable, value, jnp.nan)

    return _with_body(program, body)


def nan_at_edges(program: Program) -> Program:
    """Make a cheap program that is NaN at points with a parameter on an edge of its support."""

    def body(value: Array, is_at_edge: Array, is_unreliable: Array) -> Array:
        return jnp.where(is_at_edge, jnp.nan, jnp.zeros_like(value))

    return _with_body(program, body)


def _is_rejection(equation: JaxprEqn) -> bool:
    """The parts of a derivative keep the name of the call, but not its signature."""
    if equation.primitive.name != "jit" or equation.params["name"] != "reject_undefined":
        return False
    kinds = [jaxprs.type_of(atom).dtype.kind for atom in (*equation.invars, *equation.outvars)]
    return kinds == ["f", "b", "b", "f"]


def _contains_rejection(program: jaxprs.MaybeClosed) -> bool:
    return any(
        _is_rejection(equation) or any(map(_contains_rejection, jaxprs.inner_programs(equation)))
        for equation in jaxprs.parts_of(program)[0].eqns
    )


def _with_body(program: Program, body: Callable[..., Array]) -> Program:
    """Put `body` in the place of each call of `reject_undefined`."""

    def replace(equation: JaxprEqn) -> JaxprEqn | None:
        if not _is_rejection(equation):
            return None
        traced = jax.make_jaxpr(body)(*map(jaxprs.type_of, equation.invars))
        return equation.replace(params={**equation.params, "jaxpr": traced})

    return program._replace(jaxpr=jaxprs.rewritten(program.jaxpr, replace, _contains_rejection))
