"""Carry errors through a function, keeping apart what each independent source contributes."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.components import is_complex, real_dtype
from jaxmc._core.gradients.rules import is_float
from jaxmc._core.gradients.surrogates import value_and_change
from jaxmc._core.record import brief_type
from jaxmc._core.settings import with_own_settings
from jaxmc._core.status import is_traced
from jaxmc._core.tracing.program import Program
from jaxmc._core.types import Index, PyTree


class Error(NamedTuple):
    """How a value changes if one source is off by its standard error."""

    source: object
    change: PyTree
    # Whether each entry follows one entry of the source. If not, only its size is known.
    is_signed: bool


class Uncertain(NamedTuple):
    value: PyTree
    errors: tuple[Error, ...]

    @classmethod
    def measured(cls, source: object, value: PyTree, stderr: PyTree) -> Self:
        def as_inexact(x: Array) -> Array:
            return jnp.asarray(x, None if is_float(x) else jnp.result_type(x, float))

        value = jax.tree.map(as_inexact, value)
        change = jax.tree.map(
            lambda x, e: jnp.broadcast_to(jnp.asarray(e, x.dtype), x.shape), value, stderr
        )
        return cls(value, (Error(source, change, True),))


def total(errors: Sequence[Error]) -> PyTree:
    def in_quadrature(*changes: Array) -> Array:
        return functools.reduce(jnp.hypot, map(jnp.abs, changes))

    return jax.tree.map(in_quadrature, *(error.change for error in errors))


@with_own_settings
def elementwise(
    operation: Callable[[Array, Array], Array], left: Uncertain, right: Uncertain
) -> Uncertain:
    """A lone array on either side meets every leaf of the other."""

    def apply(a: PyTree, b: PyTree) -> PyTree:
        if jax.tree_util.all_leaves([a]):
            a = jax.tree.broadcast(a, b)
        with jax.numpy_rank_promotion("allow"):
            return jax.tree.map(operation, a, jax.tree.broadcast(b, a))

    # A sum needs no derivatives, which keeps one of many estimates quick.
    is_sum = operation in (jnp.add, jnp.subtract)
    no_left, no_right = jax.tree.map(jnp.zeros_like, (left.value, right.value))

    def of_left(change: PyTree) -> PyTree:
        if is_sum:
            return apply(change, no_right)
        return _response(lambda a: apply(a, right.value), left.value, change)

    def of_right(change: PyTree) -> PyTree:
        if is_sum:
            return apply(no_left, change)
        return _response(lambda b: apply(left.value, b), right.value, change)

    errors = {id(e.source): e._replace(change=of_left(e.change)) for e in left.errors}
    for error in right.errors:
        shared = next((e for e in left.errors if e.source is error.source), None)
        if shared is None:
            error = error._replace(change=of_right(error.change))
        elif shared.is_signed and error.is_signed:
            both = (left.value, right.value), (shared.change, error.change)
            error = error._replace(change=_response(lambda pair: apply(*pair), *both))
        else:
            sides = errors[id(error.source)].change, of_right(error.change)
            error = Error(error.source, jax.tree.map(lambda a, b: abs(a) + abs(b), *sides), False)
        errors[id(error.source)] = error
    return Uncertain(apply(left.value, right.value), tuple(errors.values()))


@with_own_settings
def through(fn: Callable[[PyTree], PyTree], x: Uncertain, batch_axes: int) -> Uncertain:
    """`fn` keeps the lanes of the first `batch_axes` apart."""
    program = Program.trace("fn", lambda value: jax.tree.map(jnp.asarray, fn(value)), x.value)
    if not all(map(is_float, jax.tree.leaves(program.output))):
        raise TypeError(
            f"fn must be smooth and return floats; it returned {brief_type(program.output)}."
        )
    leaves = jax.tree.leaves(x.value)
    is_real, size = not any(map(is_complex, leaves)), sum(map(jnp.size, leaves))
    is_aligned = is_real and (size == 1 or program.is_elementwise)

    def carried(error: Error) -> Error:
        if is_aligned:
            return error._replace(change=_response(program, x.value, error.change))
        return Error(error.source, _worst_case(program, x.value, error.change, batch_axes), False)

    return Uncertain(program(x.value), tuple(map(carried, x.errors)))


def component(x: Uncertain, index: Index) -> Uncertain:
    if hasattr(x.value, "shape") and not is_traced(index):
        np.broadcast_to(False, x.value.shape)[index]  # JAX would clamp one that is out of range.
    errors = (Error(e.source, e.change[index], False) for e in x.errors)
    return Uncertain(x.value[index], tuple(errors))


def _response(fn: Callable[[PyTree], PyTree], x: PyTree, change: PyTree) -> PyTree:
    """The linear change of `fn`, or its bend where that is larger, as at a turning point."""
    change = jax.tree.map(lambda c, like: c.astype(like.dtype), change, x)
    centre, linear = value_and_change(fn, x, change)
    above, below = (fn(jax.tree.map(step, x, change)) for step in (jnp.add, jnp.subtract))

    def larger(linear: Array, centre: Array, above: Array, below: Array) -> Array:
        bend = jnp.abs((above - centre) + (below - centre)) * 0.5**0.5
        # Within one error of the end of its domain, a function's slope says nothing.
        bend = jnp.where(jnp.isnan(bend) & jnp.isfinite(linear), jnp.inf, bend)
        rounding = 4 * jnp.finfo(bend.dtype).eps * jnp.abs(centre)
        return jnp.where(bend > jnp.abs(linear) + rounding, bend, linear)

    return jax.tree.map(larger, linear, centre, above, below)


def _worst_case(program: Program, x: PyTree, change: PyTree, batch_axes: int) -> PyTree:
    """The sum of the sizes of the responses to each entry, which holds at any correlation."""
    leaves, structure = jax.tree.flatten(change)

    def add_entry(number: int, entry: Array, bound: PyTree) -> PyTree:
        shape = (1,) * batch_axes + leaves[number].shape[batch_axes:]
        is_chosen = (jnp.arange(math.prod(shape)) == entry).reshape(shape)
        size = jnp.where(is_chosen, jnp.abs(leaves[number]), 0)

        def along(direction: complex) -> PyTree:
            moved = [
                size * direction if i == number else jnp.zeros_like(y) for i, y in enumerate(leaves)
            ]
            return jax.tree.map(
                jnp.abs, _response(program, x, jax.tree.unflatten(structure, moved))
            )

        is_pair = is_complex(jax.tree.leaves(x)[number])
        own = jax.tree.map(jnp.hypot, along(1), along(1j)) if is_pair else along(1)
        return jax.tree.map(lambda a, b: a + b.astype(a.dtype), bound, own)

    bound = jax.tree.map(lambda y: jnp.zeros(y.shape, real_dtype(y)), program.output)
    for number, leaf in enumerate(leaves):
        entries = math.prod(leaf.shape[batch_axes:])
        bound = lax.fori_loop(0, entries, functools.partial(add_entry, number), bound)
    return bound
