"""What differs between the CPU and accelerators."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxmc._core.rules import with_own_settings

T = TypeVar("T")

# Scalars in one batch of points: a CPU's cache, or enough to occupy a GPU.
_CPU_BATCH_SCALARS = 2**17
_ACCELERATOR_BATCH_SCALARS = 2**22
WIDE = {"xla_cpu_prefer_vector_width": 512}  # Bits, where the CPU has them. XLA stops at 256.
TURN_SCALARS = 2**20  # The least work between two reads by an accelerator's host.
# A user's function may build temporaries this many times larger before the batch shrinks.
_TEMPORARY_ALLOWANCE = 16


def by_platform(*args: Any, cpu: Callable[..., T], other: Callable[..., T]) -> T:
    """Choose a branch when the program is lowered, where `on_cpu` chooses when it is traced."""
    return lax.platform_dependent(*args, cpu=cpu, default=other)


def materialize(tree: T) -> T:
    """Return `tree`, computed once into memory.

    XLA's CPU compiler otherwise repeats a cheap-looking producer inside each consumer.
    """
    return by_platform(tree, cpu=_through_idle_loop, other=lambda x: x)


def _through_idle_loop(tree: T) -> T:
    leaves, structure = jax.tree.flatten(tree)
    return jax.tree.unflatten(structure, _idle.bind(*map(jnp.asarray, leaves)) if leaves else ())


def _idle_loop(*leaves: Array) -> list[Array]:
    # Nothing is fused across a loop, and its state is not copied. The barrier hides from the
    # compiler that this one never runs.
    never = lax.optimization_barrier(jnp.array(False))
    return lax.while_loop(lambda s: s[0], lax.optimization_barrier, (never, list(leaves)))[1]


# A primitive, because a `jax.custom_jvp` may lose its rule before a second derivative; see `rules`.
_idle = Primitive("materialize")
_idle.multiple_results = True
_idle.def_impl(lambda *leaves: list(leaves))
_idle.def_abstract_eval(lambda *leaves: list(leaves))
mlir.register_lowering(_idle, mlir.lower_fun(_idle_loop))
ad.primitive_jvps[_idle] = lambda primals, tangents: (_idle.bind(*primals), list(tangents))
batching.primitive_batchers[_idle] = lambda leaves, axes: (_idle.bind(*leaves), list(axes))


def reduce_together(sums: Sequence[Array] = (), maxima: Sequence[Array] = ()) -> list[Array]:
    """Sums and then maxima (of at least 0) along the last axis of small arrays of one shape.

    This compiles to one kernel with whatever makes the arrays, where each separate reduction takes
    three. It is not vectorised, and has no gradient.
    """
    # A lone operand would be split into stages like any other reduction.
    operands = [*sums, *maxima] * (2 if len(sums) + len(maxima) == 1 else 1)
    operations = [lax.add] * len(sums) + [lax.max] * len(maxima)

    def combine(left: list[Array], right: list[Array]) -> list[Array]:
        return [f(a, b) for f, a, b in zip(itertools.cycle(operations), left, right)]

    zeros = [np.zeros((), operand.dtype) for operand in operands]
    results = lax.reduce(lax.stop_gradient(operands), zeros, combine, (operands[0].ndim - 1,))
    return results[: len(operations)]


def branch(is_taken: Array, then: Callable[[], T], otherwise: Callable[[], T]) -> T:
    """`lax.cond`, for use in a loop. An accelerator does both sides, so its host need not wait."""
    if on_cpu():
        return lax.cond(is_taken, then, otherwise)  # type: ignore[no-any-return]
    # JAX's rule for a batch of conditions selects, and keeps the other side's NaN out of gradients.
    both = jax.vmap(lambda flag: lax.cond(flag, then, otherwise))(is_taken[None])
    return jax.tree.map(lambda x: x[0], both)  # type: ignore[no-any-return]


def any_lane(flags: Array) -> Array:
    """`any(flags)` over the lanes of a `vmap` too, so that a `cond` on it can still skip work."""
    return _any_lane(jnp.any(flags))


@jax.custom_batching.custom_vmap
def _any_lane(flag: Array) -> Array:
    return flag


_any_lane.def_vmap(lambda _, __, flags: (any_lane(flags), False))


def in_first_lane(program: Callable[[], Array]) -> Array:
    """The result of a pytree callable with no gradient; under `vmap`, that of the first lane."""

    @jax.custom_batching.custom_vmap
    def run(program: Callable[[], Array]) -> Array:
        return program()

    @run.def_vmap
    def run_first(_: int, batched: Any, program: Any) -> tuple[Array, bool]:
        return run(
            jax.tree.map(lambda x, is_own: x[0] if is_own else x, program, batched[0])
        ), False

    return run(lax.stop_gradient(program))


def in_few_lanes(program: Callable[[], T], lanes: int) -> T:
    """The result of a pytree callable with no gradient; under `vmap`, for `lanes` at a time."""

    @jax.custom_batching.custom_vmap
    def run(program: Callable[[], T]) -> T:
        return program()

    @run.def_vmap
    def run_in_turn(size: int, batched: Any, program: Any) -> tuple[T, Any]:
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


def knowing_lanes(function: Callable[..., T], *arguments: Any) -> T:
    """`function(lanes, *arguments)`, where `lanes` counts the lanes of every `vmap` around it.

    It must close over no tracer, and has no gradient.
    """
    run = jax.custom_batching.custom_vmap(lambda *own: function(1, *own))

    @run.def_vmap
    @with_own_settings
    def run_each(size: int, batched: Any, *stacked: Any) -> tuple[T, Any]:
        flags, structure = jax.tree.flatten(tuple(batched))

        def in_each_lane(outer: int, *leaves: Array) -> T:
            def of_lane(*own: Array) -> T:
                return function(outer * max(size, 1), *jax.tree.unflatten(structure, own))

            return jax.vmap(of_lane, tuple(0 if flag else None for flag in flags))(*leaves)

        results = knowing_lanes(in_each_lane, *jax.tree.leaves(stacked))
        return results, jax.tree.map(lambda _: True, results)

    result: T = run(*lax.stop_gradient(arguments))
    return result


def turn_width(scalars: int) -> int:
    """How many steps of this size an open-ended loop should take at once, as a power of two.

    On an accelerator, every turn makes the host wait to learn whether there is another.
    """
    return 1 if on_cpu() else next_power_of_two(-(-TURN_SCALARS // max(scalars, 1)))


def on_cpu() -> bool:
    """Whether to trace for a CPU. The program may run elsewhere, so it must be right there too."""
    return jax.default_backend() == "cpu"


def batch_capacity(point_size: int, largest_temporary: int = 1) -> int:
    """The most points that one batch should hold, as a power of two."""
    scalars = _CPU_BATCH_SCALARS if on_cpu() else _ACCELERATOR_BATCH_SCALARS
    by_points = scalars // max(point_size, 1)
    if point_size > 1:
        by_points *= 2  # Per-point buffers (mask, ranks, ratios) matter less beside vectors.
    by_temporaries = scalars * _TEMPORARY_ALLOWANCE // max(largest_temporary, 1)
    return 1 << (max(min(by_points, by_temporaries), 1).bit_length() - 1)


def stream_capacity(point_size: int, largest_temporary: int) -> int:
    """The same for points that are only summed, where an accelerator pays by the launch."""
    if on_cpu():
        return batch_capacity(point_size, largest_temporary)
    return batch_capacity(1, max(point_size, largest_temporary))


def next_power_of_two(n: int) -> int:
    return 1 << max(n - 1, 0).bit_length()
