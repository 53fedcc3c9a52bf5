"""Find where a function really jumps, and keep a jump that moves out of derivatives.

The programs here return a log weight (or None) and a pytree of values. A `where` may join its
branches without a gap, so only the values can tell.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree

from jaxmc._core.dependence import has_steps, reach
from jaxmc._core.gradients import refused_tangent
from jaxmc._core.program import Program
from jaxmc._core.rules import with_rule
from jaxmc._core.status import per_row

_MAX_SEGMENTS, _MIN_SEGMENTS = 64, 8
_PARTS, _ZOOMS = 8, 8  # A segment shrinks to 2^-24 of its length.
_MIN_JUMP = 3e-3  # Of the values' mean deviation.
_NUDGE = 2e-3
_MOVING_STEP = (
    "a step (a comparison, floor or index) in the function moves relative to the points as the "
    "differentiated value changes, and autodiff cannot see that. Put the parameter in a "
    "distribution with a fixed support and use jaxmc.expectation, make the edge a bound of the "
    "distribution and keep the function smooth, or soften the step with jax.nn.sigmoid."
)


class _Jumps(NamedTuple):
    """The tightest bracket found on each of some segments between points."""

    before: Any
    after: Any
    sizes: Array  # (segments, components), and zero where there is no jump.
    log_peak: Array


def has_jump(program: Program, points: Any) -> Array:
    return jnp.any(_locate(*lax.stop_gradient((program, points))).sizes > 0)


def guard_jumps(program: Program, points: Any) -> Array:
    """A zero to add to results, whose derivative fails if a jump moves relative to the points.

    It raises where autodiff could only give zero, and is otherwise NaN if such a jump is found.
    """
    return _guard(program, points) if has_steps(program) else jnp.float32(0)


@with_rule
def _guard(program: Program, points: Any) -> Array:
    return jnp.zeros((), jnp.float32)


def _guard_jvp(primals: tuple[Program, Any], tangents: Any) -> tuple[Array, Array]:
    program, zero = primals[0], _guard(*primals)
    tangents = jax.tree.leaves(tangents)
    reaches = reach(program, only_floats_vary=True)
    moving = sum(1 << i for i, t in enumerate(tangents) if not isinstance(t, SymbolicZero))
    suspects = [any((r.by_step & moving) >> i & 1 for r in reaches) for i in range(len(tangents))]
    if not any(suspects):
        return zero, jnp.zeros_like(zero)
    total = sum(jnp.sum(t).real for t, suspect in zip(tangents, suspects, strict=True) if suspect)
    total = jnp.asarray(total, zero.dtype)
    if any(r.by_step & moving and not r.smoothly & moving for r in reaches):
        return zero, refused_tangent(total, _MOVING_STEP)
    moves = _has_moving_jump(*lax.stop_gradient(primals), suspects)
    return zero, jnp.where(moves, total, 0) * jnp.where(moves, jnp.nan, 0).astype(zero.dtype)


_guard.defjvp(_guard_jvp, symbolic_zeros=True)


def _has_moving_jump(program: Program, points: Any, suspects: list[bool]) -> Array:
    """Whether a jump leaves its bracket when the suspected inputs are nudged."""
    found = _locate(program, points)

    def nudged_values(ends: Any) -> Array:
        leaves, structure = jax.tree.flatten((program, ends))
        for i in (i for i, suspect in enumerate(suspects) if suspect):
            # Each by its own amount, lest the nudges cancel in a difference.
            leaves[i] = leaves[i] + _NUDGE * (i + 1) ** -0.5 * (jnp.abs(leaves[i]) + 0.01)
        return _values(*jax.tree.unflatten(structure, leaves), found.log_peak)

    remaining = jnp.abs(nudged_values(found.after) - nudged_values(found.before))
    return jnp.any(remaining < found.sizes / 4)


def _values(program: Program, points: Any, log_peak: Array) -> Array:
    """The weight and the weighted values, as a row for each point."""

    def of_point(x: Any) -> Array:
        log_weight, values = program(x)
        weight = jnp.float32(1) if log_weight is None else jnp.exp(log_weight - log_peak)
        flat = ravel_pytree(values)[0]
        parts = [flat.real, flat.imag] if jnp.iscomplexobj(flat) else [flat]
        row = weight * jnp.concatenate([jnp.ones(1, weight.dtype), *parts])
        return jnp.where(jnp.isfinite(row), row, 0)

    return jax.vmap(of_point)(points)


def _locate(program: Program, points: Any) -> _Jumps:
    logs = jax.vmap(lambda x: program(x)[0])(points)
    log_peak = (
        jnp.float32(0) if logs is None else jnp.max(logs, where=logs < jnp.inf, initial=-1e30)
    )
    values = _values(program, points, log_peak)
    deviations = jnp.abs(values - jnp.mean(values, axis=0, keepdims=True))
    unit = jnp.maximum(jnp.mean(deviations, axis=0, keepdims=True), 1e-30)

    # Half the segments start at the most unusual point, which is how a rare step is met.
    count = len(values)
    index = jnp.arange(min(max(count // 16, _MIN_SEGMENTS), _MAX_SEGMENTS))
    unusual = jnp.argmax(jnp.max(deviations / unit, axis=1))
    rows = jnp.where(index % 2 == 0, unusual, index % count), (index + count // 2) % count
    start, end = (jax.tree.map(lambda leaf, r=r: leaf[r], points) for r in rows)
    end = jax.tree.map(_unless_discrete, points, start, end)

    def at(t: Array) -> Any:
        def between(a: Array, b: Array) -> Array:
            is_float = jnp.issubdtype(a.dtype, jnp.inexact)
            return a + per_row(t, a).astype(a.dtype) * (b - a) if is_float else a

        return jax.tree.map(between, start, end)

    def changes(first: Array, step: Array, parts: int) -> tuple[Array, Array]:
        grid = jnp.clip(first[None] + step * jnp.arange(parts + 1.0)[:, None], 0, 1)
        along = jax.vmap(lambda t: _values(program, at(t), log_peak))(grid)
        return jnp.diff(along, axis=0), jnp.max(jnp.abs(along), axis=0)

    def zoom(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        first, step = state[0], state[1] / _PARTS
        rises = changes(first, step, _PARTS)[0] / unit[None]
        oddness = jnp.abs(rises - jnp.median(rises, axis=0, keepdims=True))
        return first + step * jnp.argmax(jnp.max(oddness, axis=2), axis=0), step

    one = jnp.ones((), jnp.result_type(float))
    first, step = lax.fori_loop(0, _ZOOMS, zoom, (jnp.zeros(len(index), one.dtype), one))
    (across,), size = changes(first, step, 1)
    # A steep slope, unlike a jump, goes on beside the bracket, even where floats are coarse.
    (wide,), _ = changes(first - 2e-3, 4e-3 * one, 1)
    noise = 256 * jnp.finfo(values.dtype).eps * (1 + jnp.abs(log_peak)) * size
    is_jump = jnp.abs(across) > jnp.maximum(jnp.maximum(_MIN_JUMP * unit, noise), abs(wide) / 2)
    return _Jumps(at(first), at(first + step), jnp.where(is_jump, abs(across), 0), log_peak)


def _unless_discrete(column: Array, start: Array, end: Array) -> Array:
    """A coordinate of whole numbers has no values between them, so it stays put."""
    if not jnp.issubdtype(column.dtype, jnp.floating):
        return end
    return jnp.where(jnp.all(column == jnp.round(column), axis=0, keepdims=True), start, end)
