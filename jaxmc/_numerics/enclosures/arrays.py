"""Enclosures of operations on whole arrays: moves, sums, and products with matrices."""

import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxmc._numerics.enclosures import arithmetic
from jaxmc._numerics.enclosures.enclosure import PER_AXIS, Enclosure, choose

Value = Enclosure | Array  # An array is the same all over the box.
_Pairing = Callable[[Enclosure, Enclosure], Enclosure]


def moved(
    move: Callable[..., list[Array]], move_zeros: Callable[..., list[Array]], *parts: Enclosure
) -> list[Enclosure]:
    """Enclose an operation that only copies entries. `move_zeros` is that, padding with zeros."""
    low, high, nan, centre, error, slope, blur = zip(*parts, strict=True)
    flags = move_zeros(*(x.astype(low[0].dtype) for x in nan))
    fields = [move(*low), move(*high), flags, move(*centre), move_zeros(*error)]
    fields += [jax.vmap(move_zeros)(*slope), jax.vmap(move_zeros)(*blur)]

    def with_flag(a: Enclosure) -> Enclosure:
        is_nan = jnp.isnan(a.low)  # The padding may be NaN.
        low, high = jnp.where(is_nan, jnp.inf, a.low), jnp.where(is_nan, -jnp.inf, a.high)
        return a._replace(low=low, high=high, may_be_nan=(a.may_be_nan > 0) | is_nan)

    return [with_flag(Enclosure(*each)) for each in zip(*fields, strict=True)]


def looked_up(table: Enclosure, found: Enclosure, indices: Sequence[Enclosure]) -> Enclosure:
    """Enclose a lookup, given the entry `found` at the lowest indices. Others may be possible."""
    is_sure = jnp.all(jnp.stack([jnp.all(i.low == i.high) for i in indices]))
    blame = sum(i.blame.reshape(len(i.blame), -1).sum(axis=1) for i in indices)
    whole = jnp.min(table.low), jnp.max(table.high), jnp.any(table.may_be_nan)
    hull = Enclosure.of_range(*whole, jnp.asarray(blame)).broadcast(found.shape)
    ends = jnp.minimum(hull.low, found.low), jnp.maximum(hull.high, found.high)
    return choose(
        is_sure, found, Enclosure.of_range(*ends, hull.may_be_nan | found.may_be_nan, hull.blame)
    )


def summed(
    dtype: DTypeLike,
    total: Callable[..., Array],
    terms: int,
    *parts: Enclosure,
    underflows: bool = False,
) -> Enclosure:
    """Enclose an operation that adds up to `terms` entries into each of its own, in any order."""
    low, high, nan, centre, error, slope, blur = zip(*parts, strict=True)
    work = low[0].dtype

    def of(function: Callable[[Enclosure], Array]) -> Array:
        return total(*(function(part).astype(work) for part in parts))

    def finite_size(x: Array) -> Array:
        return jnp.where(abs(x) < jnp.inf, abs(x), 0)

    # Half of this is the error of the target's sum, and half that of ours.
    eps = float(jnp.finfo(dtype if jnp.issubdtype(dtype, jnp.floating) else work).eps)
    relative = math.expm1(min((terms - 1) * eps, 50))
    least = total(*low) - relative * of(lambda a: finite_size(a.low))
    most = total(*high) + relative * of(lambda a: finite_size(a.high))
    rounding = relative * of(lambda a: abs(a.centre) + jnp.sum(a.smear, axis=0) + a.error)
    clashes = ~(least > -jnp.inf) & ~(most < jnp.inf)
    return Enclosure(
        low=least,
        high=jnp.where(of(lambda a: a.high == -jnp.inf) > 0, -jnp.inf, most),
        may_be_nan=(total(*(x.astype(work) for x in nan)) > 0) | clashes,
        centre=total(*centre),
        error=total(*error) + rounding,
        slope=jax.vmap(total)(*slope),
        blur=jax.vmap(total)(*blur),
    ).rounded(dtype, 2, underflows)


def reduce_sum(dtype: DTypeLike, a: Enclosure, axes: Sequence[int]) -> Enclosure:
    terms = math.prod(a.shape[axis] for axis in axes)
    if terms == 1:
        return a.each(lambda x: jnp.squeeze(x, tuple(axes)))
    return summed(dtype, lambda x: jnp.sum(x, tuple(axes)), max(terms, 1), a)


def folded(pair: _Pairing, a: Enclosure, axes: Sequence[int], identity: float) -> Enclosure:
    """Enclose a reduction, by halving the array."""
    kept = [size for axis, size in enumerate(a.shape) if axis not in axes]
    count = math.prod(a.shape[axis] for axis in axes)
    if not count:
        return a.constant(jnp.full(kept, identity))
    a = a.each(lambda x: jnp.moveaxis(x, axes, range(len(axes))).reshape(count, *kept))
    while (count := a.shape[0]) > 1:
        half = count // 2
        pairs = pair(_rows(a, 0, half), _rows(a, half, 2 * half))
        a = joined(pairs, _rows(a, 2 * half, count)) if count % 2 else pairs
    return a.each(lambda x: x[0])


def accumulated(pair: _Pairing, a: Enclosure, axis: int, reverse: bool) -> Enclosure:
    """Enclose a running reduction, by doubling the gap."""
    order = slice(None, None, -1 if reverse else 1)
    a, gap = a.each(lambda x: jnp.moveaxis(x, axis, 0)[order]), 1
    while gap < (count := a.shape[0]):
        a = joined(_rows(a, 0, gap), pair(_rows(a, 0, count - gap), _rows(a, gap, count)))
        gap *= 2
    return a.each(lambda x: jnp.moveaxis(x[order], 0, axis))


def _rows(a: Enclosure, start: int, stop: int) -> Enclosure:
    return a.each(lambda x: x[start:stop])


def joined(a: Enclosure, b: Enclosure) -> Enclosure:
    axes = [int(name in PER_AXIS) for name in Enclosure._fields]
    return Enclosure(*(jnp.concatenate([x, y], i) for x, y, i in zip(a, b, axes, strict=True)))


def product(dtype: DTypeLike, a: Value, b: Value) -> Enclosure:
    """Enclose an entrywise product, in which at least one factor varies over the box."""
    shape = jnp.broadcast_shapes(a.shape, b.shape)
    if not isinstance(a, Enclosure):
        a, b = b, a
    assert isinstance(a, Enclosure)
    if isinstance(b, Enclosure):
        return arithmetic.multiply(dtype, a.broadcast(shape), b.broadcast(shape))
    return arithmetic.scale(dtype, a.broadcast(shape), b)


def dot(
    dtype: DTypeLike, coarsest: DTypeLike, a: Value, b: Value, dimensions: lax.DotDimensionNumbers
) -> Enclosure:
    """Enclose a matrix product. Each term is rounded to `coarsest`, and their sum to `dtype`."""
    contracted, batch = dimensions

    def laid_out(value: Value, side: int) -> Value:
        """Order the axes: contracted, batch, free on the left, free on the right."""
        first = [*contracted[side], *batch[side]]
        free = [axis for axis in range(len(value.shape)) if axis not in first]
        spare = len((b, a)[side].shape) - len(first)
        start = len(first) if side else len(value.shape)

        def arrange(x: Array) -> Array:
            return jnp.expand_dims(jnp.transpose(x, first + free), range(start, start + spare))

        return value.each(arrange) if isinstance(value, Enclosure) else arrange(value)

    left, right, axes = laid_out(a, 0), laid_out(b, 1), tuple(range(len(contracted[0])))
    shape = jnp.broadcast_shapes(left.shape, right.shape)
    varying, data = (left, right) if isinstance(left, Enclosure) else (right, left)
    if isinstance(varying, Enclosure) and not isinstance(data, Enclosure) and coarsest == dtype:
        # Rounding the products costs as much accuracy as one more term, which is cheaper to add.
        terms = arithmetic.unrounded_scale(varying.broadcast(shape), data)
        count = math.prod(shape[: len(axes)]) + 1
        return summed(dtype, lambda x: jnp.sum(x, axes), count, terms, underflows=True)
    terms = product(coarsest, left, right)
    if a is b and len(contracted[0]) + len(batch[0]) == len(a.shape):
        is_aligned = all(list(left) == list(right) for left, right in dimensions)
        terms = terms.within(0 if is_aligned else -jnp.inf, jnp.inf)
    return reduce_sum(dtype, terms, axes)


def triangular_solve(dtype: DTypeLike, matrix: Array, b: Enclosure, **form: bool) -> Enclosure:
    """Multiply by the inverse, and add the error bound of substitution (Higham, 2002, ch. 8)."""
    size, is_left = matrix.shape[-1], form["left_side"]
    matrix = matrix.astype(b.low.dtype)
    eye = jnp.broadcast_to(jnp.eye(size, dtype=matrix.dtype), matrix.shape)
    inverse = lax.linalg.triangular_solve(matrix, eye, **form)
    used = jnp.tril(matrix) if form["lower"] else jnp.triu(matrix)
    used = jnp.where(eye > 0, 1, used) if form["unit_diagonal"] else used
    used = abs(used.mT if form["transpose_a"] else used)
    batch, last = tuple(range(matrix.ndim - 2)), matrix.ndim - 1
    dimensions = ((last,), (last - 1,)), (batch, batch)
    factors: tuple[Value, Value] = (inverse, b) if is_left else (b, inverse)
    x = dot(dtype, dtype, *factors, dimensions)
    amplified = abs(inverse) @ used @ abs(inverse)
    worst = amplified @ b.magnitude if is_left else b.magnitude @ amplified
    error = (size + 2) * np.float32(2 * jnp.finfo(dtype).eps) * worst
    return x.widened(jnp.where(jnp.isnan(error), jnp.inf, error))
