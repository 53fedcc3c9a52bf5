"""Run batches until an output is full; under `vmap`, work only on the outputs that are not."""

import functools
from typing import NamedTuple, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._core.arguments import as_count
from jaxmc._core.compiling.stages import stage, staged_while
from jaxmc._core.progress import report
from jaxmc._core.settings import on_cpu, with_own_settings
from jaxmc._core.tracing.program import tree_size
from jaxmc._core.types import Points, PyTree
from jaxmc._kernels.backend import steps_per_iteration
from jaxmc._kernels.compaction import WIDE_ROW, WINDOW, write_rows, write_windows
from jaxmc._kernels.retry import retry_pending
from jaxmc._kernels.rows import take
from jaxmc._kernels.turn import S, Step, packed_turn, slotted_turn
from jaxmc._kernels.vmap_control import with_vmap_size

P = ParamSpec("P")
R = TypeVar("R")
_STRAGGLER_PROPOSALS = 512
_write = stage(write_rows, donate=True)
_write_windows = stage(write_windows, donate=True)


def fill(
    step: Step, state: S, num_rows: int, batch_capacity: int, progress: bool = False
) -> tuple[S, Points]:
    """Take turns while `state.running`; return the last state and the `num_rows` rows written."""

    @jax.custom_batching.custom_vmap
    def run(step: Step, state: S) -> tuple[S, Points]:
        return _fill_one(step, state, num_rows, batch_capacity, progress)

    # JAX's own rule would rerun every lane, and copy every output, until the slowest is done.
    @run.def_vmap
    @with_own_settings
    def run_lanes(count: int, batched: PyTree, step: Step, state: S) -> tuple[PyTree, PyTree]:
        lanes = _Lanes(count, num_rows, batch_capacity, is_own=batched[0])
        states = lanes.stack(state, batched[1])
        result = (
            lanes.fill(1, step, states) if on_cpu() else with_vmap_size(lanes.fill, step, states)
        )
        return result, jax.tree.map(lambda _: True, result)

    return run(step, state)


def _fill_one(
    step: Step, state: S, num_rows: int, capacity: int, progress: bool
) -> tuple[S, Points]:
    # Packing copies every row, where a slot lets a rejected one be skipped.
    is_narrow = tree_size(step.points) < WIDE_ROW * step.size
    packs = on_cpu() and is_narrow and step.size % WINDOW == 0

    def turn(carry: tuple[S, Points]) -> tuple[S, Points]:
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
    state, rows = staged_while(lambda carry: carry[0].running, turn, start, mode="adaptive")
    return state, jax.tree.map(lambda x: x[:num_rows], rows)


class _Lanes(NamedTuple):
    """The lanes of a `vmap`. Their rows lie end to end in one buffer.

    The states and the rows each have a spare entry at the end, for writes that are to be dropped.
    """

    number: int
    num_rows: int  # Of each.
    batch_capacity: int
    is_own: PyTree  # For each array of a `Step`, whether each lane has its own.

    def stack(self, state: S, is_batched: PyTree) -> S:
        def with_spare(leaf: Array, has_lanes: bool) -> Array:
            leaf = leaf if has_lanes else jnp.broadcast_to(leaf, (self.number, *leaf.shape))
            return jnp.concatenate([leaf, jnp.zeros((1, *leaf.shape[1:]), leaf.dtype)])

        return jax.tree.map(with_spare, state, is_batched)

    def fill(self, outer_lanes: int, step: Step, states: S) -> tuple[S, Points]:
        """Give turns to a chunk of the running lanes at a time, until none is left."""
        total = self.number * self.num_rows
        as_count("num_samples times the size of the vmap", total, minimum=0)
        carry = states, _empty(step, total + 1)
        if self.number:
            turn = functools.partial(self._turn, outer_lanes, step)
            carry = retry_pending(turn, carry, states.running[:-1], self._chunk_sizes(step))
        states, rows = jax.tree.map(lambda x: x[:-1], carry)
        by_lane = self.number, self.num_rows
        return states, jax.tree.map(lambda x: x.reshape(*by_lane, *x.shape[1:]), rows)

    def _chunk_sizes(self, step: Step) -> list[int]:
        """A full one, and a small one for the last lanes if there are enough to repay its code."""
        full = max(self.batch_capacity // 2 // step.size, 1)
        small = max(_STRAGGLER_PROPOSALS // step.size, 1)
        return [full, min(full, small)] if self.number > 8 * small else [full]

    def _turn(
        self, outer_lanes: int, step: Step, carry: tuple[S, Points], chosen: Array, running: Array
    ) -> tuple[tuple[S, Points], Array]:
        """One turn of each `chosen` lane, and which of them must have another."""
        states, rows = carry
        width = _width(step, self.batch_capacity, len(chosen) * outer_lanes)

        def of_lane(lane: Array) -> tuple[S, Array, Points]:
            own = jax.tree.map(lambda x, mine: take(x, lane) if mine else x, step, self.is_own)
            return slotted_turn(own, take(states, lane), self.num_rows, running, width)

        # A chunk that is not full repeats the last lane, and drops what that gives.
        after, slots, points = jax.vmap(of_lane)(jnp.minimum(chosen, self.number - 1))
        is_kept = (slots < self.num_rows) & (chosen < self.number)[:, None]
        spare = self.number * self.num_rows
        slots = jnp.where(is_kept, chosen[:, None] * self.num_rows + slots, spare)
        slots, points = jax.tree.map(lambda x: lax.collapse(x, 0, 2), (slots, points))
        return (write_rows(states, chosen, after), write_rows(rows, slots, points)), after.running


def _width(step: Step, capacity: int, lanes: int) -> int:
    most = max(capacity // (lanes * step.size), 1)
    return min(steps_per_iteration(lanes * tree_size(step.points)), most)


def _empty(step: Step, rows: int) -> Points:
    return jax.tree.map(lambda x: jnp.zeros((rows, *x.shape[1:]), x.dtype), step.points)
