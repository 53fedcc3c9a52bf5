"""Run batches until an output is full; under `vmap`, work only on the outputs that are not."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.arguments import as_count
from jaxmc._core.prefix import compaction_slots, take, write_rows
from jaxmc._core.program import Program
from jaxmc._core.progress import report
from jaxmc._core.retry import retry_pending
from jaxmc._core.rules import with_promotion
from jaxmc._core.stages import repeat_at_length, stage_in_place

_STRAGGLER_PROPOSALS = 512
_write = stage_in_place(write_rows)


def place_accepted(
    keep: Array, filled: Array, wanted: Array | int, allowed: Array
) -> tuple[Array, Array, Array, Array]:
    """Slots for the kept among the first `allowed` proposals, the rows now filled, how many
    proposals that took, and how many were kept, with or without a slot."""
    position = lax.iota(jnp.int32, len(keep))
    slots, kept = compaction_slots(keep & (position < allowed), filled, wanted)
    filled = jnp.minimum(filled + kept, wanted)

    def through_last_draw() -> Array:
        return jnp.max(jnp.where(slots < wanted, position, 0)) + 1

    return slots, filled, lax.cond(filled == wanted, through_last_draw, lambda: allowed), kept


def fill(
    step: Program, state: Any, num_rows: int, batch_capacity: int, progress: bool = False
) -> tuple[Any, Any]:
    """Repeat `step` while `state.running`; return the last state and the `num_rows` rows written.

    `step(state, num_running)` returns the next state, a slot for each of a batch of points, and the
    points. The slot `num_rows` discards a point.
    """
    _, slots, points = step.output

    def empty(rows: int) -> Any:
        return jax.tree.map(lambda x: jnp.zeros((rows + 1, *x.shape[1:]), x.dtype), points)

    @jax.custom_batching.custom_vmap
    def run(step: Program, state: Any) -> tuple[Any, Any]:
        def one_batch(carry: tuple[Any, Any]) -> tuple[Any, Any]:
            state, slots, points = step(carry[0], np.int32(1))
            if progress:
                report("rejection_sample", state.accepted / num_rows, ~state.running)
            return state, _write(carry[1], slots, points)

        state, rows = repeat_at_length(lambda c: c[0].running, one_batch, (state, empty(num_rows)))
        return state, jax.tree.map(lambda x: x[:-1], rows)

    @run.def_vmap
    @with_promotion
    def run_lanes(lanes: int, batched: Any, step: Program, state: Any) -> tuple[Any, Any]:
        # JAX's own rule would rerun every lane, and copy every output, until the slowest is done.
        spare = as_count("num_samples times the size of the vmap", lanes * num_rows, minimum=0)
        own = batched[0].constants
        axes = step._replace(constants=[0 if is_own else None for is_own in own])

        def with_spare_lane(leaf: Array, is_batched: bool) -> Array:
            leaf = leaf if is_batched else jnp.broadcast_to(leaf, (lanes, *leaf.shape))
            return jnp.concatenate([leaf, jnp.zeros((1, *leaf.shape[1:]), leaf.dtype)])

        def one_batch_each(carry: Any, chosen: Array, num_running: Array) -> tuple[Any, Array]:
            states, rows = carry
            real = jnp.minimum(chosen, lanes - 1)
            pairs = zip(step.constants, own, strict=True)
            steps = step._replace(constants=[take(x, real) if mine else x for x, mine in pairs])
            advance = jax.vmap(lambda step, state: step(state, num_running), (axes, 0))
            state, slots, points = advance(steps, take(states, real))
            kept = (slots < num_rows) & (chosen < lanes)[:, None]
            slots = jnp.where(kept, chosen[:, None] * num_rows + slots, spare)
            slots, points = jax.tree.map(lambda x: lax.collapse(x, 0, 2), (slots, points))
            return (
                write_rows(states, chosen, state),
                write_rows(rows, slots, points),
            ), state.running

        states = jax.tree.map(with_spare_lane, state, batched[1])
        carry = states, empty(spare)
        if lanes:
            chunks = [max(n // slots.size, 1) for n in (batch_capacity // 2, _STRAGGLER_PROPOSALS)]
            chunks[1] = min(chunks) if lanes > 8 * chunks[1] else chunks[0]
            carry = retry_pending(one_batch_each, carry, states.running[:-1], chunks)
        states, rows = jax.tree.map(lambda x: x[:-1], carry)
        result = states, jax.tree.map(lambda x: x.reshape(lanes, num_rows, *x.shape[1:]), rows)
        return result, jax.tree.map(lambda _: True, result)

    return run(step, state)
