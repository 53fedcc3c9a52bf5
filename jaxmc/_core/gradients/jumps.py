"""Find where a function really jumps, and keep a jump that moves out of derivatives.

The programs here return a log weight (or None) and a pytree of values. A `where` may join its
branches without a gap, so only the values can tell.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxmc._core.gradients.refusal import refused_tangent
from jaxmc._core.gradients.rules import moves, with_rule
from jaxmc._core.status import per_row
from jaxmc._core.tracing.dependence import Smoothness, reach_of, smoothness
from jaxmc._core.tracing.program import Program
from jaxmc._core.types import Point, Points, PyTree

_MAX_SEGMENTS, _MIN_SEGMENTS = 64, 8
_PARTS, _ZOOMS = 8, 8  # A segment shrinks to 2^-24 of its length.
_MIN_JUMP = 3e-3  # Of the values' mean deviation.
_NUDGE = 2e-3
_MOVING_STEP = (
    "a step (a comparison, floor or index; at second order, a kink) moves relative to the points "
    "as the differentiated value changes, and autodiff cannot see that. Put the parameter in a "
    "distribution with a fixed support and use jaxmc.expectation, make the edge a bound of the "
    "distribution and keep the function smooth, or soften the step with jax.nn.sigmoid."
)
_Inputs = tuple[int, ...]  # Among a program's constants and then the leaves of a point.

_Terms = tuple[Array | None, PyTree]  # A log weight and values.


class _Jumps(NamedTuple):
    """The tightest bracket found on each of some segments between points."""

    before: Points
    after: Points
    sizes: Array  # (segments, components), and zero where there is no jump.
    log_peak: Array


def has_jump(program: Program, points: Points) -> Array:
    return jnp.any(_locate(*lax.stop_gradient((program, points))).sizes > 0)


def guard_jumps(program: Program, points: Points) -> Array:
    """A zero to add to results, whose derivative fails if a jump moves relative to the points.

    It raises where autodiff could only give zero, and is otherwise NaN if such a jump is found.
    """
    if smoothness(program) == Smoothness.SMOOTH:
        return jnp.float32(0)
    return _guard(program, points, along=())


@with_rule
def _guard(program: Program, points: Points, *, along: tuple[_Inputs, ...]) -> Array:
    """Of the program's derivative along each of those sets of inputs in turn."""
    return jnp.zeros((), jnp.float32)


def _guard_jvp(
    primals: PyTree, tangents: PyTree, *, along: tuple[_Inputs, ...]
) -> tuple[Array, Array]:
    zero, tangents = _guard(*primals, along=along), jax.tree.leaves(tangents)
    moving = tuple(i for i, t in enumerate(tangents) if moves(t))
    constants, points = primals[0].constants, primals[1]
    function = _derivative(primals[0], along)
    one = [leaf[0] for leaf in jax.tree.leaves(points)]
    mask, reaches = sum(1 << i for i in moving), reach_of(function, constants, one)
    if not any((r.by_step | r.by_kink) & mask for r in reaches):
        return zero, jnp.zeros_like(zero)
    total = jnp.asarray(sum(jnp.sum(tangents[i]).real for i in moving), zero.dtype)
    # A kink that moves is harmless at this order, and is a step of the next.
    change = total * _guard(*primals, along=(*along, moving))
    steps = [(r.by_step | (r.by_kink if along else 0)) & mask for r in reaches]
    if any(step and not r.smoothly & mask for step, r in zip(steps, reaches, strict=True)):
        return zero, refused_tangent(total, _MOVING_STEP)
    if any(steps):
        suspects = [i for i in moving if any(step >> i & 1 for step in steps)]
        fails = _has_moving_jump(function, *lax.stop_gradient((constants, points)), suspects)
        change += jnp.where(fails, total, 0) * jnp.where(fails, jnp.nan, 0).astype(zero.dtype)
    return zero, change


def _derivative(program: Program, along: tuple[_Inputs, ...]) -> Callable[..., _Terms]:
    """A function of the program's inputs, its constants first, as a flat list."""
    if not along:
        count = len(program.constants)
        return lambda inputs: program._replace(constants=inputs[:count])(*inputs[count:])
    inner = _derivative(program, along[:-1])

    def slopes(inputs: list[Array]) -> _Terms:
        def at(step: Array) -> Points:
            return inner(_nudged(inputs, along[-1], step))

        (log_weight, _), changes = jax.jvp(at, (0.0,), (1.0,))
        return log_weight, [x for x in jax.tree.leaves(changes) if moves(x)]

    return slopes


def _nudged(leaves: list[Array], chosen: Sequence[int], step: Array | float) -> list[Array]:
    """Each by its own amount, lest the nudges cancel in a difference."""
    sizes = {i: (i + 1) ** -0.5 * (jnp.abs(lax.stop_gradient(leaves[i])) + 0.01) for i in chosen}
    return [
        x + jnp.asarray(step * sizes[i]).astype(x.dtype) if i in sizes else x
        for i, x in enumerate(leaves)
    ]


_guard.defjvp(_guard_jvp, symbolic_zeros=True)


def _has_moving_jump(
    function: Callable[..., _Terms], constants: list[Array], points: Points, suspects: list[int]
) -> Array:
    """Whether a jump leaves its bracket when the suspected inputs are nudged."""

    def nudged_by(step: float) -> Callable[[Point], _Terms]:
        return lambda x: function(_nudged([*constants, *jax.tree.leaves(x)], suspects, step))

    found = _locate(nudged_by(0.0), points)
    before, after = (_values(nudged_by(_NUDGE), x, found.log_peak) for x in found[:2])
    return jnp.any(jnp.abs(after - before) < found.sizes / 4)


def _values(program: Callable[[Point], _Terms], points: Points, log_peak: Array) -> Array:
    """The weight and the weighted values, as a row for each point."""

    def of_point(x: Point) -> Array:
        log_weight, values = program(x)
        weight = jnp.float32(1) if log_weight is None else jnp.exp(log_weight - log_peak)
        flat = ravel_pytree(values)[0]
        parts = [flat.real, flat.imag] if jnp.iscomplexobj(flat) else [flat]
        row = weight * jnp.concatenate([jnp.ones(1, weight.dtype), *parts])
        return jnp.where(jnp.isfinite(row), row, 0)

    return jax.vmap(of_point)(points)


def _locate(program: Callable[[Point], _Terms], points: Points) -> _Jumps:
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

    def at(t: Array) -> Points:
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
