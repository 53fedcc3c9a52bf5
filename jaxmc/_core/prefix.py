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

from jaxmc._core.backend import by_platform, materialize, on_cpu

T = TypeVar("T")

BLOCK = 16
_LONGEST_SCAN = 2**14  # On a CPU. Past it, two more kernels repay their compilation.
_TIER, _TOP_TIER = 256, 4096
WINDOW = 8  # Rows that are packed and written together.
WIDE_ROW = 8  # From this many scalars a row, skipping a write beats making it.


@jax.jit
def prefix_sum(values: Array, start: Array | int = 0) -> Array:
    """Inclusive prefix sum of a vector of booleans (as int32) or of integers, which may wrap."""
    values = values.astype(jnp.int32) if values.dtype == bool else values
    # Both are traced, so spare the longer one where it is unlikely to run.
    other = (lambda x, first: lax.cumsum(x) + first) if on_cpu() else _sum_in_tiers
    return by_platform(values, jnp.asarray(start, values.dtype), cpu=_sum_in_blocks, other=other)


def sums_before(values: Array) -> Array:
    """Exclusive sums along the last axis, for the block totals of an accelerator.

    Each entry adds up its whole tier, which is more work than `cumsum` in fewer launches.
    """
    *lead, size = values.shape
    values = lax.optimization_barrier(values)  # Or else each is computed again for every reader.

    def within(rows: Array) -> Array:
        shape = (*rows.shape, rows.shape[-1])
        end, term = (lax.broadcasted_iota(jnp.int32, shape, rows.ndim - i) for i in (1, 0))
        return jnp.sum(jnp.where(term < end, rows[..., None, :], 0), axis=-1, dtype=rows.dtype)

    if size <= _TOP_TIER:
        return within(values)
    rows = jnp.pad(values, [(0, 0)] * len(lead) + [(0, -size % _TIER)]).reshape(*lead, -1, _TIER)
    sums = within(rows) + sums_before(jnp.sum(rows, axis=-1, dtype=rows.dtype))[..., None]
    return sums.reshape(*lead, -1)[..., :size]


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

        narrow = new.size < WIDE_ROW * len(new)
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


def packed_windows(keep: Array) -> tuple[Array, Array, Array]:
    """For each window of eight, its positions with the kept ones first, and the running counts of
    those before and after it. The eight bits look both up in one word."""
    bits = np.arange(2**WINDOW)[:, None] >> np.arange(WINDOW) & 1
    fields = np.column_stack([np.argsort(-bits, axis=1, kind="stable"), bits.sum(axis=1)])
    table = np.sum(fields << 3 * np.arange(WINDOW + 1), axis=1).astype(np.int32)

    columns = jnp.unstack(materialize(keep.astype(jnp.uint8)).reshape(-1, WINDOW), axis=1)
    words = materialize(
        take(table, functools.reduce(lax.add, (b << i for i, b in enumerate(columns))))
    )
    first, counts = WINDOW * lax.iota(jnp.int32, len(words)), words >> 3 * WINDOW
    positions = first[:, None] + (words[:, None] >> 3 * np.arange(WINDOW, dtype=np.int32)[None] & 7)
    after = prefix_sum(counts)
    return positions, after - counts, after


def write_windows(buffer: T, starts: Array, windows: T) -> T:
    """Write each window at its start, over the unused end of the one before."""

    def overlapping(into: Array, starts: Array, new: Array) -> Array:
        # XLA promises no order of writes, but a CPU's scatter is a plain loop, as a test checks.
        numbers = lax.ScatterDimensionNumbers(tuple(range(1, new.ndim)), (), (0,))
        return lax.scatter(into, starts[:, None], new, numbers, mode="promise_in_bounds")

    def row_by_row(into: Array, starts: Array, new: Array) -> Array:
        slots = starts[:, None] + lax.iota(starts.dtype, WINDOW)[None]
        is_used = slots < jnp.append(starts[1:], len(into))[:, None]
        return into.at[jnp.where(is_used, slots, len(into))].set(new, mode="drop")

    def write(into: Array, new: Array) -> Array:
        return by_platform(into, starts, new, cpu=overlapping, other=row_by_row)

    return jax.tree.map(write, buffer, windows)


def ancestors(running_counts: Array, count: int, valid: Array | bool = True) -> Array:
    """Repeat each index by its count, given the running counts: the inverse of a compaction.

    Unless `valid`, every entry is -1.
    """
    # The constants pass through too, so that XLA does not allocate their arrays at the start.
    ends, zero, one = materialize(
        (jnp.where(valid, running_counts, count), np.int32(0), np.int32(1))
    )
    marks = jnp.full(count, zero).at[ends].add(one, mode="drop", wrap_negative_indices=False)
    return prefix_sum(marks, jnp.where(valid, 0, -1))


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


def _sum_in_tiers(values: Array, start: Array) -> Array:
    size = len(values)
    blocks = jnp.pad(values, (0, -size % BLOCK)).reshape(-1, BLOCK)
    before = sums_before(jnp.sum(blocks, axis=1, dtype=values.dtype))
    return (lax.cumsum(blocks, axis=1) + before[:, None]).ravel()[:size] + start


def _sum_in_blocks(values: Array, start: Array) -> Array:
    # A scalar loop over the block totals only; the sums within a block are vector operations.
    size = len(values)
    if size <= BLOCK:
        return _sum_within(values[None], start[None])[0]
    blocks = materialize(jnp.pad(values, (0, -size % BLOCK))).reshape(-1, BLOCK)
    totals = materialize(functools.reduce(lax.add, jnp.unstack(blocks, axis=1)))
    if len(totals) > _LONGEST_SCAN:
        before = _sum_in_blocks(totals, start) - totals
    else:
        _, before = lax.scan(lambda total, value: (total + value, total), start, totals)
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
