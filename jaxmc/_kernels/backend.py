"""What differs between the CPU and accelerators."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxmc._core.settings import on_cpu
from jaxmc._core.types import PyTree

T = TypeVar("T")

# Scalars in one batch of points: a CPU's cache, or enough to occupy a GPU.
_CPU_BATCH_SCALARS = 2**17
_ACCELERATOR_BATCH_SCALARS = 2**22
TURN_SCALARS = 2**20  # The least work between two reads by an accelerator's host.
# A user's function may build temporaries this many times larger before the batch shrinks.
_TEMPORARY_ALLOWANCE = 16


def by_platform(*args: PyTree, cpu: Callable[..., T], other: Callable[..., T]) -> T:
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


def turn_width(scalars: int) -> int:
    """How many steps of this size an open-ended loop should take at once, as a power of two.

    On an accelerator, every turn makes the host wait to learn whether there is another.
    """
    return 1 if on_cpu() else next_power_of_two(-(-TURN_SCALARS // max(scalars, 1)))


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
