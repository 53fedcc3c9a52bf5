"""Run batches until an output is full; under `vmap`, work only on the outputs that are not."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._core.arguments import as_count
from jaxmc._core.backend import knowing_lanes, on_cpu, turn_width
from jaxmc._core.prefix import WIDE_ROW, WINDOW, take, write_rows, write_windows
from jaxmc._core.program import tree_size
from jaxmc._core.progress import report
from jaxmc._core.retry import retry_pending
from jaxmc._core.rules import with_own_settings
from jaxmc._core.stages import repeat_at_length, stage_in_place
from jaxmc.rejection.turn import Step, packed_turn, slotted_turn

_STRAGGLER_PROPOSALS = 512
_write = stage_in_place(write_rows)
_write_windows = stage_in_place(write_windows)


def fill(
    step: Step, state: Any, num_rows: int, batch_capacity: int, progress: bool = False
) -> tuple[Any, Any]:
    """Take turns while `state.running`; return the last state and the `num_rows` rows written."""

    @jax.custom_batching.custom_vmap
    def run(step: Step, state: Any) -> tuple[Any, Any]:
        return _fill_one(step, state, num_rows, batch_capacity, progress)

    @run.def_vmap
    @with_own_settings
    def run_lanes(lanes: int, batched: Any, step: Step, state: Any) -> tuple[Any, Any]:
        def with_spare_lane(leaf: Array, is_batched: bool) -> Array:
            leaf = leaf if is_batched else jnp.broadcast_to(leaf, (lanes, *leaf.shape))
            return jnp.concatenate([leaf, jnp.zeros((1, *leaf.shape[1:]), leaf.dtype)])

        states = jax.tree.map(with_spare_lane, state, batched[1])
        each = functools.partial(_fill_lanes, batched[0], num_rows, batch_capacity)
        result = each(1, step, states) if on_cpu() else knowing_lanes(each, step, states)
        return result, jax.tree.map(lambda _: True, result)

    return run(step, state)


def _fill_one(
    step: Step, state: Any, num_rows: int, capacity: int, progress: bool
) -> tuple[Any, Any]:
    # Packing copies every row, where a slot lets a rejected one be skipped.
    is_narrow = tree_size(step.points) < WIDE_ROW * step.size
    packs = on_cpu() and is_narrow and step.size % WINDOW == 0

    def turn(carry: tuple[Any, Any]) -> tuple[Any, Any]:
        if packs:
            state, starts, windows = packed_turn(step, carry[0], num_rows)
            rows = _write_windows(carry[1], starts, windows)
        else:
            width = _width(step, capacity, 1)
            state, slots, points = slotted_turn(step, carry[0], num_rows, jnp.int32(1), width)
            rows = _write(carry[1], slots, points)
        if progress:
            report("rejection_sample", state.accepted / num_rows, ~state.running)
        return state, rows

    start = state, _empty(step, num_rows + (WINDOW if packs else 1))
    state, rows = repeat_at_length(lambda carry: carry[0].running, turn, start)
    return state, jax.tree.map(lambda x: x[:num_rows], rows)


def _fill_lanes(
    is_own: Step, num_rows: int, capacity: int, outer_lanes: int, step: Step, states: Any
) -> tuple[Any, Any]:
    """JAX's own rule would rerun every lane, and copy every output, until the slowest is done."""
    lanes = len(states.running) - 1
    spare = as_count("num_samples times the size of the vmap", lanes * num_rows, minimum=0)

    def turn_each(carry: Any, chosen: Array, num_running: Array) -> tuple[Any, Array]:
        states, rows = carry
        width = _width(step, capacity, len(chosen) * outer_lanes)

        def turn(lane: Array) -> tuple[Any, Array, Any]:
            own = jax.tree.map(lambda x, mine: take(x, lane) if mine else x, step, is_own)
            return slotted_turn(own, take(states, lane), num_rows, num_running, width)

        state, slots, points = jax.vmap(turn)(jnp.minimum(chosen, lanes - 1))
        kept = (slots < num_rows) & (chosen < lanes)[:, None]
        slots = jnp.where(kept, chosen[:, None] * num_rows + slots, spare)
        slots, points = jax.tree.map(lambda x: lax.collapse(x, 0, 2), (slots, points))
        return (write_rows(states, chosen, state), write_rows(rows, slots, points)), state.running

    carry = states, _empty(step, spare + 1)
    if lanes:
        chunks = [max(n // step.size, 1) for n in (capacity // 2, _STRAGGLER_PROPOSALS)]
        chunks[1] = min(chunks) if lanes > 8 * chunks[1] else chunks[0]
        carry = retry_pending(turn_each, carry, states.running[:-1], chunks)
    states, rows = jax.tree.map(lambda x: x[:-1], carry)
    return states, jax.tree.map(lambda x: x.reshape(lanes, num_rows, *x.shape[1:]), rows)


def _width(step: Step, capacity: int, lanes: int) -> int:
    most = max(capacity // (lanes * step.size), 1)
    return min(turn_width(lanes * tree_size(step.points)), most)


def _empty(step: Step, rows: int) -> Any:
    return jax.tree.map(lambda x: jnp.zeros((rows, *x.shape[1:]), x.dtype), step.points)
