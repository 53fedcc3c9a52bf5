"""Stream compaction, which gathers the kept rows of a batch, and its inverse."""

import functools
from typing import NamedTuple, TypeVar

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxmc._core.compiling.platforms import by_platform, materialize
from jaxmc._core.record import Record, static
from jaxmc._core.types import Points
from jaxmc._kernels.prefix import prefix_sum
from jaxmc._kernels.reductions import peak_of_ranked, ranked, reduce_together
from jaxmc._kernels.rows import take

T = TypeVar("T")
WINDOW = 8  # Rows that are packed and written together.
WIDE_ROW = 8  # From this many scalars a row, skipping a write beats making it.


class Kept(NamedTuple):
    """The accepted rows of one batch, and where they go in the output."""

    rows: Points
    slots: Array  # For `write_rows`, or for `write_windows` if the output is packed.
    num_accepted: Array  # This includes any that no longer fit.
    num_used: Array  # If this batch fills the output, the number of its rows that it took to do so.


class Output(Record):
    """An output that is being filled with the accepted rows of successive batches."""

    num_rows: ArrayLike  # This is data, so that another size needs no new compilation.
    is_packed: bool = static(default=False)  # Whether rows are written in windows.

    def keep(self, points: Points, accepted: Array, num_before: Array) -> Kept:
        """Give the accepted points their places, after the `num_before` of earlier batches."""
        size = jnp.asarray(self.num_rows)
        filled = jnp.minimum(num_before, size)
        if not self.is_packed:
            slots, count = compaction_slots(accepted, filled, size)
            last = jnp.max(jnp.where(slots < size, lax.iota(jnp.int32, len(slots)), 0))
            return Kept(rows=points, slots=slots, num_accepted=count, num_used=last + 1)
        positions, before, after = packed_windows(accepted)
        room = size - filled
        window = jnp.minimum(reduce_together([(after < room).astype(jnp.int32)])[0], len(after) - 1)
        last = positions[window, jnp.clip(room - before[window] - 1, 0, WINDOW - 1)]
        rows, starts = materialize(take(points, positions)), jnp.minimum(filled + before, size)
        return Kept(rows=rows, slots=starts, num_accepted=after[-1], num_used=last + 1)


def mask_and_max(accepted: Array, values: Array) -> tuple[Array, Array]:
    """Return the mask, and the largest accepted value, which is NaN if any value is NaN.

    Both are read from one stored array. Otherwise each would compute the mask again.
    """
    is_shown = accepted | jnp.isnan(values)
    shown = materialize(lax.stop_gradient(jnp.where(is_shown, ranked(values), -jnp.inf)))
    return jnp.isfinite(shown), peak_of_ranked(shown)


def compaction_slots(keep: Array, start: Array | int, capacity: Array | int) -> tuple[Array, Array]:
    """Where each kept row goes in a buffer filled up to `start`, and how many are kept.

    Rows that are not kept, or do not fit, get the slot `capacity`.
    """
    chex.assert_rank(keep, 1)
    keep = materialize(keep.astype(jnp.int32))
    running = prefix_sum(keep)
    slots = jnp.where(keep > 0, jnp.minimum(running + (start - 1), capacity), capacity)
    return materialize(slots), running[-1]


def write_rows(buffer: T, slots: Array, rows: T) -> T:
    """Write `rows` at `slots`. The buffer's last row is a spare whose content means nothing."""
    chex.assert_tree_shape_prefix(rows, slots.shape)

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
    """Compact each window of eight rows, by looking its eight bits up in a table.

    Returns each window's positions with the kept ones first, and the numbers of rows that are kept
    before its start and before its end.
    """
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
    chex.assert_tree_shape_prefix(windows, (len(starts), WINDOW))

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
