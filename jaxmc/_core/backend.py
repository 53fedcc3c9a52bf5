"""What differs between the CPU and accelerators."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

T = TypeVar("T")

# Scalars in one batch of points: a CPU's cache, or enough to occupy a GPU.
_CPU_BATCH_SCALARS = 2**17
_ACCELERATOR_BATCH_SCALARS = 2**22
# A user's function may build temporaries this many times larger before the batch shrinks.
_TEMPORARY_ALLOWANCE = 16


def by_platform(*args: Any, cpu: Callable[..., T], other: Callable[..., T]) -> T:
    """Choose a branch when the program is lowered. The only place that forks on the backend."""
    return lax.platform_dependent(*args, cpu=cpu, default=other)


def materialize(tree: T) -> T:
    """Return `tree`, computed once into memory.

    XLA's CPU compiler otherwise repeats a cheap-looking producer inside each consumer.
    """
    return by_platform(tree, cpu=_through_idle_loop, other=lambda x: x)


@jax.custom_jvp
def _through_idle_loop(tree: T) -> T:
    # Nothing is fused across a loop, and its state is not copied. The barrier hides from the
    # compiler that this one never runs.
    never = lax.optimization_barrier(jnp.array(False))
    return lax.while_loop(lambda state: state[0], lax.optimization_barrier, (never, tree))[1]


_through_idle_loop.defjvp(lambda primals, tangents: (_through_idle_loop(*primals), tangents[0]))


def on_cpu() -> bool:
    """Whether default sizes should suit a CPU."""
    return jax.default_backend() == "cpu"


def batch_capacity(point_size: int, largest_temporary: int = 1) -> int:
    """The most points that one batch should hold, as a power of two."""
    scalars = _CPU_BATCH_SCALARS if on_cpu() else _ACCELERATOR_BATCH_SCALARS
    by_points = scalars // max(point_size, 1)
    if point_size > 1:
        by_points *= 2  # Per-point buffers (mask, ranks, ratios) matter less beside vectors.
    by_temporaries = scalars * _TEMPORARY_ALLOWANCE // max(largest_temporary, 1)
    return 1 << (max(min(by_points, by_temporaries), 1).bit_length() - 1)


def next_power_of_two(n: int) -> int:
    return 1 << max(n - 1, 0).bit_length()
