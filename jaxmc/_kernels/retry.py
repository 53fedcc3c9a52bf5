"""The masked retry loop: repeat a step on only the entries that are still pending."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax.numpy as jnp
from jax import Array, lax

from jaxmc._kernels.compaction import compact_indices, compaction_slots, write_rows
from jaxmc._kernels.rows import take

Carry = TypeVar("Carry")
_Queue = tuple[Array, Array, Array]  # A ring of entry numbers, its head, its length.


def retry_pending(
    step: Callable[[Carry, Array, Array], tuple[Carry, Array]],
    carry: Carry,
    pending: Array,
    chunk_sizes: Sequence[int],
) -> Carry:
    """Run `step` on chunks of the pending entries until none is left.

    `step(carry, entries, num_pending)` returns the new carry and which of `entries` are still
    pending. A chunk that is not full is padded with `len(pending)`, one past the last entry. The
    step owns the budget: it must release every entry in the end.

    Entries wait in a first-in, first-out queue, so a stubborn one starves no other, and a round
    costs one chunk whatever the number of entries. `chunk_sizes` descend: each smaller size takes
    over once the queue fits in a few chunks of it.
    """
    size = len(pending)
    ring, length = compact_indices(pending)
    state = (carry, (ring, jnp.int32(0), length))

    def wrap(positions: Array) -> Array:
        return jnp.where(positions >= size, positions - size, positions)

    def drain(state: tuple[Carry, _Queue], chunk: int, down_to: int) -> tuple[Carry, _Queue]:
        def one_round(state: tuple[Carry, _Queue]) -> tuple[Carry, _Queue]:
            carry, (ring, head, length) = state
            offsets = lax.iota(jnp.int32, chunk)
            occupied = offsets < length
            entries = jnp.where(occupied, take(ring, wrap(head + offsets)), size)
            carry, again = step(carry, entries, length)
            again &= occupied
            slots, returning = compaction_slots(again, 0, chunk)
            ring = write_rows(
                ring, jnp.where(again, wrap(wrap(head + length) + slots), size), entries
            )
            taken = jnp.minimum(length, chunk)
            return carry, (ring, wrap(head + taken), length - taken + returning)

        return lax.while_loop(lambda state: state[1][2] > down_to, one_round, state)

    sizes = sorted({min(chunk, size) for chunk in chunk_sizes}, reverse=True)
    for chunk, smaller in zip(sizes, [*sizes[1:], 0], strict=True):
        state = drain(state, chunk, min(4 * smaller, chunk // 2))
    return state[0]
