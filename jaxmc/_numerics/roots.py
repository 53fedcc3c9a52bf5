"""The inverse of a non-decreasing scalar function, exact to the spacing of floats."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._core.gradients.rules import with_rule
from jaxmc._core.gradients.surrogates import value_and_change
from jaxmc._core.tracing.program import Program
from jaxmc._core.types import PyTree


def first_true(holds: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """Find the smallest float in [low, high] from which `holds` is true, or else `high`.

    It bisects on the floats' bit patterns, so 32 or 64 steps suffice at any scale.
    """
    integer = jnp.int64 if low.dtype == jnp.float64 else jnp.int32

    def reorder(bits: Array) -> Array:
        # Negative floats sort backwards as integers. This map is its own inverse.
        return jnp.where(bits < 0, bits ^ jnp.iinfo(integer).max, bits)

    def to_float(rank: Array) -> Array:
        return lax.bitcast_convert_type(reorder(rank), low.dtype)

    def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        first, last = ends
        middle = (first & last) + ((first ^ last) >> 1)
        found = holds(to_float(middle))
        first = jnp.where(found, first, jnp.minimum(middle + 1, last))
        return first, jnp.where(found, middle, last)

    first, last = (reorder(lax.bitcast_convert_type(end, integer)) for end in (low, high))
    return to_float(lax.fori_loop(0, 8 * low.dtype.itemsize, halve, (first, last))[1])


def with_implicit_gradient(residual: Callable[[Array], Array], root: Array) -> Array:
    """Return `root`, with the derivatives that keep the scalar `residual(root)` at zero."""
    root = lax.stop_gradient(root)
    return _root_of(Program.trace("the residual", residual, root), root)


@with_rule
def _root_of(residual: Program, root: Array) -> Array:
    return root


@_root_of.defjvp
def _root_of_jvp(primals: tuple[Program, Array], tangents: PyTree) -> tuple[Array, Array]:
    residual, root = primals[0], _root_of(*primals)
    slope = value_and_change(residual, root, jnp.ones_like(root))[1]
    change = jax.jvp(lambda program: program(root), (residual,), tangents[:1])[1]
    is_steep = jnp.abs(slope) > 0
    factor = jnp.where(is_steep, -1 / jnp.where(is_steep, slope, 1), 0)
    return root, (change * factor).astype(root.dtype)
