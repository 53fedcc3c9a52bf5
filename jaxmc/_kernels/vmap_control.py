"""Control flow that knows about the lanes of a `vmap` around it."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.settings import on_cpu, with_own_settings
from jaxmc._core.types import PyTree

T = TypeVar("T")


def branch(is_taken: Array, then: Callable[[], T], otherwise: Callable[[], T]) -> T:
    """`lax.cond`, for use in a loop. An accelerator does both sides, so its host need not wait."""
    if on_cpu():
        return lax.cond(is_taken, then, otherwise)  # type: ignore[no-any-return]
    # JAX's rule for a batch of conditions selects, and keeps the other side's NaN out of gradients.
    both = jax.vmap(lambda flag: lax.cond(flag, then, otherwise))(is_taken[None])
    return jax.tree.map(lambda x: x[0], both)  # type: ignore[no-any-return]


def any_in_batch(flags: Array) -> Array:
    """`any(flags)` over the lanes of a `vmap` too, so that a `cond` on it can still skip work."""
    return _any_in_batch(jnp.any(flags))


@jax.custom_batching.custom_vmap
def _any_in_batch(flag: Array) -> Array:
    return flag


_any_in_batch.def_vmap(lambda _, __, flags: (any_in_batch(flags), False))


def for_first_element(program: Callable[[], Array]) -> Array:
    """The result of a pytree callable with no gradient; under `vmap`, that of the first lane."""

    @jax.custom_batching.custom_vmap
    def run(program: Callable[[], Array]) -> Array:
        return program()

    @run.def_vmap
    def run_first(_: int, batched: PyTree, program: Callable[[], PyTree]) -> tuple[Array, bool]:
        return run(
            jax.tree.map(lambda x, is_own: x[0] if is_own else x, program, batched[0])
        ), False

    return run(lax.stop_gradient(program))


def vmap_in_chunks(program: Callable[[], T], lanes: int) -> T:
    """The result of a pytree callable with no gradient; under `vmap`, for `lanes` at a time."""

    @jax.custom_batching.custom_vmap
    def run(program: Callable[[], T]) -> T:
        return program()

    @run.def_vmap
    def run_in_turn(size: int, batched: PyTree, program: Callable[[], PyTree]) -> tuple[T, PyTree]:
        def of_lane(lane: Array) -> T:
            own = jax.tree.map(lambda x, mine: x[lane] if mine else x, program, batched[0])
            return own()  # type: ignore[no-any-return]

        # Whole turns, since a remainder would be compiled again.
        width = min(lanes, max(size, 1))
        turns = np.minimum(np.arange(size + -size % width), size - 1).reshape(-1, width)
        stacked = lax.map(jax.vmap(of_lane), turns)
        results = jax.tree.map(lambda y: lax.collapse(y, 0, 2)[:size], stacked)
        return results, jax.tree.map(lambda _: True, results)

    return run(lax.stop_gradient(program))


def with_vmap_size(function: Callable[..., T], *arguments: PyTree) -> T:
    """`function(lanes, *arguments)`, where `lanes` counts the lanes of every `vmap` around it.

    It must close over no tracer, and has no gradient.
    """
    run = jax.custom_batching.custom_vmap(lambda *own: function(1, *own))

    @run.def_vmap
    @with_own_settings
    def run_each(size: int, batched: PyTree, *stacked: PyTree) -> tuple[T, PyTree]:
        flags, structure = jax.tree.flatten(tuple(batched))

        def in_each_lane(outer: int, *leaves: Array) -> T:
            def of_lane(*own: Array) -> T:
                return function(outer * max(size, 1), *jax.tree.unflatten(structure, own))

            return jax.vmap(of_lane, tuple(0 if flag else None for flag in flags))(*leaves)

        results = with_vmap_size(in_each_lane, *jax.tree.leaves(stacked))
        return results, jax.tree.map(lambda _: True, results)

    result: T = run(*lax.stop_gradient(arguments))
    return result
