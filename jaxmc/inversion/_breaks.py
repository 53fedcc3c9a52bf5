"""Jumps and kinks of a density that comes in pieces, such as a histogram or an interpolated table.

Halving a cell again and again would spend a dozen cells on each. Found exactly, one costs two.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Jaxpr, Var
from jax.typing import DTypeLike

from jaxmc._core.tracing.jaxprs import type_of
from jaxmc._core.tracing.program import Program, dependent_equations

DEFAULT_PIECES = 50
_FEW_BREAKS = 3  # This many fit in the ordinary mesh.
_BREAKING = ("lt", "le", "gt", "ge", "abs", "max", "min", "clamp", "sign")
_COUNTING = ("floor", "ceil", "round", "rem", "while", "scan")
_LOOKUPS = ("gather", "dynamic_slice")
_TELLING_ZOOMS = 5


class Layout(NamedTuple):
    """What a log-density's operations say of its pieces."""

    breaks: float = 0
    longest_table: int = 0

    @property
    def has_pieces(self) -> bool:
        return self.breaks > _FEW_BREAKS or self.longest_table > 0


def layout_of(program: Program) -> Layout:
    return _layout(program.jaxpr, set(program.arguments))


def between_knots(program: Program, most: int, dtype: DTypeLike) -> Array:
    """Return the midpoints of the vectors that the program closes over, as they may be knots."""
    vectors = [
        c
        for c in program.constants
        if c.ndim == 1 and jnp.issubdtype(c.dtype, jnp.floating) and len(c) <= most
    ]
    halves = [(c[1:] / 2 + c[:-1] / 2).astype(dtype) for c in vectors[:3]]
    return jnp.concatenate([jnp.zeros(0, dtype), *halves])


def find_breaks(
    log_density: Callable[[Array], Array], left: Array, right: Array
) -> tuple[Array, Array, Array]:
    """Find two adjacent floats around each cell's sharpest bend, and whether that is a break."""

    def logs_at(x: Array) -> Array:
        logs = jax.vmap(log_density)(x.ravel()).astype(x.dtype).reshape(x.shape)
        return jnp.where(jnp.isfinite(logs), logs, -jnp.inf)

    def zoom(_: int, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        # Of five points, keep the three with the largest second difference.
        x, logs, _bend = state
        fresh = x[:-1] + (x[1:] - x[:-1]) / 2
        x, logs = (
            jnp.stack([old[0], new[0], old[1], new[1], old[2]])
            for old, new in ((x, fresh), (logs, logs_at(fresh)))
        )
        f = jnp.exp(jnp.minimum(logs - level[None], 30))
        bends = jnp.abs(f[:-2] - 2 * f[1:-1] + f[2:])
        rows = jnp.argmax(bends, axis=0)[None] + jnp.arange(3)[:, None]
        x, logs = (jnp.take_along_axis(y, rows, 0) for y in (x, logs))
        return x, logs, jnp.max(bends, axis=0)

    x = jnp.stack([left, left + (right - left) / 2, right])
    logs = logs_at(jnp.concatenate([x, x[:-1] + (x[1:] - x[:-1]) / 2]))
    level = jnp.nan_to_num(jnp.max(logs, axis=0), neginf=0)
    first = zoom(0, (x, logs[:3], left))
    early = lax.fori_loop(0, _TELLING_ZOOMS, zoom, first)
    x, logs, last = lax.fori_loop(0, jnp.finfo(left.dtype).nmant, zoom, early)
    # Each zoom quarters a smooth bend, halves a kink's, and leaves a jump's as it is.
    noise = 16 * jnp.finfo(left.dtype).eps * (1 + jnp.abs(level))
    is_sharp = early[2] > jnp.maximum(6 * 4.0**-_TELLING_ZOOMS * first[2], noise)
    is_inside = jnp.minimum(x[1] - left, right - x[1]) > (right - left) / 256
    is_break = is_sharp & (is_inside | (last > jnp.maximum(early[2] / 2, noise)))
    f = jnp.exp(jnp.minimum(logs - level[None], 30))
    is_first = jnp.abs(f[1] - f[0]) > jnp.abs(f[2] - f[1])
    return jnp.where(is_first, x[0], x[1]), jnp.where(is_first, x[1], x[2]), is_break


def _layout(jaxpr: Jaxpr, dependent: set[Var]) -> Layout:
    breaks, longest = 0.0, 0
    for equation, flags, inner in dependent_equations(jaxpr, dependent):
        name = equation.primitive.name
        if name in _LOOKUPS and any(flags[1:]):
            longest = max(longest, *type_of(equation.invars[0]).shape)
        breaks += type_of(equation.outvars[0]).size if name in _BREAKING else 0
        breaks += math.inf if name in _COUNTING else 0
        # What has its own derivative rule, such as softplus, is taken to be smooth.
        nested = [Layout(), *(_layout(*each) for each in inner if not name.startswith("custom"))]
        if name == "cond" and flags[0]:
            breaks += len(nested)
        breaks += max(each.breaks for each in nested)  # Only one branch is taken.
        longest = max(longest, *(each.longest_table for each in nested))
    return Layout(breaks, longest)
