"""Control flow that knows about the batch of any `vmap` around it."""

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
    """Like `lax.cond`, for use in a loop. A GPU does both sides, so its host need not wait."""
    if on_cpu():
        return lax.cond(is_taken, then, otherwise)  # type: ignore[no-any-return]
    # JAX's rule for a batch of conditions selects, and keeps the other side's NaN out of gradients.
    both = jax.vmap(lambda flag: lax.cond(flag, then, otherwise))(is_taken[None])
    return jax.tree.map(lambda x: x[0], both)  # type: ignore[no-any-return]


def any_in_batch(flags: Array) -> Array:
    """Take `any(flags)` over the batch of a `vmap` too, so that a `cond` on it can skip work."""
    return _any_in_batch(jnp.any(flags))


@jax.custom_batching.custom_vmap
def _any_in_batch(flag: Array) -> Array:
    return flag


_any_in_batch.def_vmap(lambda _, __, flags: (any_in_batch(flags), False))


def for_first_element(program: Callable[[], Array]) -> Array:
    """Call a pytree callable, with no gradient. Under `vmap`, call only the first element."""

    @jax.custom_batching.custom_vmap
    def run(program: Callable[[], Array]) -> Array:
        return program()

    @run.def_vmap
    def run_first(_: int, batched: PyTree, program: Callable[[], PyTree]) -> tuple[Array, bool]:
        first = jax.tree.map(lambda x, is_own: x[0] if is_own else x, program, batched[0])
        return run(first), False

    return run(lax.stop_gradient(program))


def vmap_in_chunks(program: Callable[[], T], chunk_size: int) -> T:
    """Call a pytree callable, with no gradient. Under `vmap`, do `chunk_size` at a time."""

    @jax.custom_batching.custom_vmap
    def run(program: Callable[[], T]) -> T:
        return program()

    @run.def_vmap
    def run_in_chunks(
        size: int, batched: PyTree, program: Callable[[], PyTree]
    ) -> tuple[T, PyTree]:
        def of_element(index: Array) -> T:
            own = jax.tree.map(lambda x, mine: x[index] if mine else x, program, batched[0])
            return own()  # type: ignore[no-any-return]

        # The last chunk is padded, since a shorter one would be compiled again.
        width = min(chunk_size, max(size, 1))
        chunks = np.minimum(np.arange(size + -size % width), size - 1).reshape(-1, width)
        stacked = lax.map(jax.vmap(of_element), chunks)
        results = jax.tree.map(lambda y: lax.collapse(y, 0, 2)[:size], stacked)
        return results, jax.tree.map(lambda _: True, results)

    return run(lax.stop_gradient(program))


def with_vmap_size(function: Callable[..., T], *arguments: PyTree) -> T:
    """Call `function(size, *arguments)`, where `size` is the batch of every `vmap` around it.

    It must close over no tracer, and has no gradient.
    """
    run = jax.custom_batching.custom_vmap(lambda *own: function(1, *own))

    @run.def_vmap
    @with_own_settings
    def run_each(size: int, batched: PyTree, *stacked: PyTree) -> tuple[T, PyTree]:
        flags, structure = jax.tree.flatten(tuple(batched))

        def on_each_element(outer: int, *leaves: Array) -> T:
            def of_element(*own: Array) -> T:
                return function(outer * max(size, 1), *jax.tree.unflatten(structure, own))

            return jax.vmap(of_element, tuple(0 if flag else None for flag in flags))(*leaves)

        results = with_vmap_size(on_each_element, *jax.tree.leaves(stacked))
        return results, jax.tree.map(lambda _: True, results)

    result: T = run(*lax.stop_gradient(arguments))
    return result
