"""The inverse of a non-decreasing scalar function, exact to the spacing of floats."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax


def first_true(holds: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """The smallest float in [low, high] at which `holds`, which once true stays true; else `high`.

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
        return jnp.where(found, first, jnp.minimum(middle + 1, last)), jnp.where(
            found, middle, last
        )

    first, last = (reorder(lax.bitcast_convert_type(end, integer)) for end in (low, high))
    return to_float(lax.fori_loop(0, 8 * low.dtype.itemsize, halve, (first, last))[1])


def with_implicit_gradient(residual: Callable[[Array], Array], root: Array) -> Array:
    """`root`, given the derivatives that keep the scalar `residual(root)` at zero."""

    def solve_linear(linear: Callable[[Array], Array], value: Array) -> Array:
        slope = linear(jnp.ones_like(value))
        return value * jnp.where(jnp.abs(slope) > 0, 1 / slope, 0)

    root = lax.stop_gradient(root)
    return jnp.asarray(jax.lax.custom_root(residual, root, lambda _, x: x, solve_linear))
