"""The prefix sum, and the compaction built on it.

Only integers are summed. They add exactly in any order, so a parallel sum on a GPU is monotone and
equal to the CPU's.
"""

import functools
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.backend import by_platform, materialize

T = TypeVar("T")

_BLOCK = 16
_WIDE_ROW = 8  # From this many scalars a row, skipping a write beats making it.


@jax.jit
def prefix_sum(values: Array) -> Array:
    """Inclusive prefix sum of a vector of booleans (as int32) or of integers, which may wrap."""
    values = values.astype(jnp.int32) if values.dtype == bool else values
    return by_platform(values, cpu=_sum_in_blocks, other=lax.cumsum)


def compaction_slots(keep: Array, start: Array | int, capacity: Array | int) -> tuple[Array, Array]:
    """Where each kept row goes in a buffer filled up to `start`, and how many are kept.

    Rows that are not kept, or do not fit, get the slot `capacity`.
    """
    keep = materialize(keep.astype(jnp.int32))
    running = prefix_sum(keep)
    slots = jnp.where(keep > 0, jnp.minimum(running + (start - 1), capacity), capacity)
    return materialize(slots), running[-1]


def write_rows(buffer: T, slots: Array, rows: T) -> T:
    """Write `rows` at `slots`. The buffer's last row is a spare whose content means nothing."""

    def write(into: Array, new: Array) -> Array:
        def skip_spare(into: Array, slots: Array, new: Array) -> Array:
            outside = jnp.where(slots == len(into) - 1, len(into), slots)
            return into.at[outside].set(new, mode="drop", wrap_negative_indices=False)

        def use_spare(into: Array, slots: Array, new: Array) -> Array:
            # An unconditional write has no branch to mispredict.
            return into.at[slots].set(new, mode="promise_in_bounds", wrap_negative_indices=False)

        narrow = new.size < _WIDE_ROW * len(new)
        return by_platform(
            into, slots, new, cpu=use_spare if narrow else skip_spare, other=skip_spare
        )

    return jax.tree.map(write, buffer, rows)


def compact_indices(keep: Array) -> tuple[Array, Array]:
    """The positions of the true entries, first in a vector with a spare slot, and their number."""
    size = len(keep)
    slots, count = compaction_slots(keep, 0, size)
    positions = write_rows(jnp.zeros(size + 1, jnp.int32), slots, lax.iota(jnp.int32, size))
    return positions, count


def ancestors(running_counts: Array, count: int) -> Array:
    """Repeat each index by its count, given the running counts: the inverse of a compaction."""
    finished = jnp.zeros(count, jnp.int32)
    return prefix_sum(finished.at[running_counts].add(1, mode="drop", wrap_negative_indices=False))


def take(tree: T, indices: Array) -> T:
    """Rows of every leaf, at indices that are known to be in range."""
    return jax.tree.map(
        lambda leaf: (
            jnp.asarray(leaf).at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)
        ),
        tree,
    )


def shift_right(values: Array) -> Array:
    """Each entry's predecessor, with zero before the first."""
    return jnp.concatenate([jnp.zeros(1, values.dtype), values[:-1]])


def _sum_in_blocks(values: Array) -> Array:
    # A scalar loop over the block totals only; the sums within a block are vector operations.
    size = len(values)
    if size <= _BLOCK:
        return _sum_within(values[None], jnp.zeros(1, values.dtype))[0]
    blocks = materialize(jnp.pad(values, (0, -size % _BLOCK))).reshape(-1, _BLOCK)
    totals = materialize(functools.reduce(lax.add, jnp.unstack(blocks, axis=1)))
    zero = jnp.zeros((), values.dtype)
    _, before = lax.scan(lambda total, value: (total + value, total), zero, totals)
    return materialize(_sum_within(blocks, before)).reshape(-1)[:size]


def _sum_within(blocks: Array, before: Array) -> Array:
    def spread(column: Array) -> Array:
        return lax.broadcast_in_dim(column, blocks.shape, (0,))

    sums, zeros = spread(before), jnp.zeros_like(blocks)
    for i, column in enumerate(jnp.unstack(blocks, axis=1)):
        # A constant mask, because XLA would compile a kernel for each computed one.
        reached = lax.broadcast_in_dim(np.arange(blocks.shape[1]) >= i, blocks.shape, (1,))
        sums = lax.add(sums, lax.select(reached, spread(column), zeros))
    return sums
