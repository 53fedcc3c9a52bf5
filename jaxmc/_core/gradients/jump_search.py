"""Search between points for a jump, as an independent check on a promise that there is none.

A search that finds nothing proves nothing, so this never establishes continuity. The functions here
return a log weight (or None) and a pytree of values.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxmc._core.status import per_row
from jaxmc._core.tracing.program import Program
from jaxmc._core.types import Point, Points, PyTree

_MAX_SEGMENTS, _MIN_SEGMENTS = 64, 8
_PARTS, _ZOOMS = 8, 8  # A segment shrinks to 2^-24 of its length.
_MIN_JUMP = 3e-3  # As a fraction of the values' mean absolute deviation.
_PERTURBATION = 2e-3  # As a fraction of an input's size.
_NEIGHBOURHOOD = 2e-3  # The fraction of a segment, on each side of a bracket, that shows a slope.
_NOISE_FLOATS = 256  # A change of this many floats may be only rounding.

_Terms = tuple[Array | None, PyTree]  # A log weight and values.


class _Jumps(NamedTuple):
    """The tightest bracket found on each of some segments between points."""

    before: Points
    after: Points
    sizes: Array  # (segments, components), and zero where there is no jump.
    log_peak: Array


def finds_moving_jump(program: Program, points: Points, moving: Sequence[int]) -> Array:
    """Whether a jump is found that leaves its bracket when the `moving` inputs change a little.

    The inputs are numbered through the program's constants and then the leaves of a point.
    """

    def perturbed(x: Point) -> _Terms:
        inputs, count = [*program.constants, *jax.tree.leaves(x)], len(program.constants)
        for i in moving:  # Each by its own amount, so that the changes cannot cancel.
            step = _PERTURBATION * (i + 1) ** -0.5 * (jnp.abs(inputs[i]) + 0.01)
            inputs[i] = inputs[i] + step.astype(inputs[i].dtype)
        terms: _Terms = program._replace(constants=inputs[:count])(*inputs[count:])
        return terms

    found = _locate(program, points)
    before, after = (_values(perturbed, x, found.log_peak) for x in (found.before, found.after))
    return jnp.any(jnp.abs(after - before) < found.sizes / 4)


def _values(program: Callable[[Point], _Terms], points: Points, log_peak: Array) -> Array:
    """Return the weight and the weighted values, as a row for each point."""

    def of_point(x: Point) -> Array:
        log_weight, values = program(x)
        weight = jnp.float32(1) if log_weight is None else jnp.exp(log_weight - log_peak)
        flat = ravel_pytree(values)[0]
        parts = [flat.real, flat.imag] if jnp.iscomplexobj(flat) else [flat]
        row = weight * jnp.concatenate([jnp.ones(1, weight.dtype), *parts])
        return jnp.where(jnp.isfinite(row), row, 0)

    return jax.vmap(of_point)(points)


def _locate(program: Callable[[Point], _Terms], points: Points) -> _Jumps:
    """Join pairs of points by segments, and zoom in on the least regular part of each."""
    logs = jax.vmap(lambda x: program(x)[0])(points)
    log_peak = (
        jnp.float32(0) if logs is None else jnp.max(logs, where=logs < jnp.inf, initial=-1e30)
    )
    values = _values(program, points, log_peak)
    deviations = jnp.abs(values - jnp.mean(values, axis=0, keepdims=True))
    unit = jnp.maximum(jnp.mean(deviations, axis=0, keepdims=True), 1e-30)

    # A rare step is met from the point with the most unusual value, or from the most remote one.
    count = len(values)
    index = jnp.arange(min(max(count // 16, _MIN_SEGMENTS), _MAX_SEGMENTS))
    unusual = jnp.argmax(jnp.max(deviations / unit, axis=1))
    rare = jnp.where(index % 4 == 0, unusual, _most_remote(points))
    rows = jnp.where(index % 2 == 0, rare, index % count), (index + count // 2) % count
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
        outlyingness = jnp.abs(rises - jnp.median(rises, axis=0, keepdims=True))
        return first + step * jnp.argmax(jnp.max(outlyingness, axis=2), axis=0), step

    one = jnp.ones((), jnp.result_type(float))
    first, step = lax.fori_loop(0, _ZOOMS, zoom, (jnp.zeros(len(index), one.dtype), one))
    (across,), size = changes(first, step, 1)
    # A steep slope, unlike a jump, goes on beside the bracket, even where floats are coarse.
    (wide,), _ = changes(first - _NEIGHBOURHOOD, 2 * _NEIGHBOURHOOD * one, 1)
    noise = _NOISE_FLOATS * jnp.finfo(values.dtype).eps * (1 + jnp.abs(log_peak)) * size
    is_jump = jnp.abs(across) > jnp.maximum(jnp.maximum(_MIN_JUMP * unit, noise), abs(wide) / 2)
    sizes = jnp.where(is_jump, abs(across), 0)
    return _Jumps(before=at(first), after=at(first + step), sizes=sizes, log_peak=log_peak)


def _most_remote(points: Points) -> Array:
    rows = jax.vmap(lambda x: ravel_pytree(x)[0])(points) * 1.0
    distances = jnp.abs(rows - jnp.mean(rows, axis=0, keepdims=True))
    spread = jnp.maximum(jnp.mean(distances, axis=0, keepdims=True), 1e-30)
    return jnp.argmax(jnp.max(distances / spread, axis=1))


def _unless_discrete(column: Array, start: Array, end: Array) -> Array:
    """Return `end`, but `start` in a coordinate of whole numbers, which has nothing between."""
    if not jnp.issubdtype(column.dtype, jnp.floating):
        return end
    return jnp.where(jnp.all(column == jnp.round(column), axis=0, keepdims=True), start, end)
