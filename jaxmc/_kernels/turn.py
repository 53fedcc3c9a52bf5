"""One turn of the batch loop: test proposals, and find the rows that the accepted ones fill."""

from collections.abc import Callable
from typing import NamedTuple, Protocol, Self, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._core.compiling.platforms import materialize
from jaxmc._core.compiling.stages import stage
from jaxmc._core.tracing.program import Program
from jaxmc._core.types import Points, PyTree, Shapes
from jaxmc._kernels.compaction import WINDOW, compaction_slots, packed_windows
from jaxmc._kernels.prefix import prefix_sum
from jaxmc._kernels.reductions import reduce_together
from jaxmc._kernels.rows import take


class Placed(NamedTuple):
    accepted: Array  # Rows filled so far.
    through: Array  # The batch's proposals up to the last draw, if it filled the last row.
    kept: Array  # Its acceptances, with or without a row.


class State(Protocol):
    @property
    def accepted(self) -> Array: ...

    @property
    def running(self) -> Array: ...

    @property
    def epoch(self) -> Array:
        """It changes when `look` would find otherwise in a later batch."""

    def skipping(self, batches: Array, size: int, kept: Array, wanted: int, found: PyTree) -> Self:
        """The state after each number of `batches` that changed only its counts."""


S = TypeVar("S", bound=State)


class Step(NamedTuple):
    """A batch in two parts, so that many can be looked at together."""

    look: Program  # (state, batches ahead) -> which proposals to keep, findings, the proposals.
    advance: Program  # (state, findings, `Placed`, lanes running) -> the next state.

    @classmethod
    def trace(
        cls, look: Callable[..., PyTree], advance: Callable[..., PyTree], state: State
    ) -> Self:
        count = jax.ShapeDtypeStruct((), jnp.int32)
        first = Program.trace("log_target", look, state, count)
        examples = state, first.output[1], Placed(count, count, count), count  # type: ignore[arg-type]
        return cls(first, Program.trace("log_target", advance, *examples))

    @property
    def size(self) -> int:
        return int(self.look.output[0].size)

    @property
    def points(self) -> Shapes:
        return self.look.output[2]


def packed_turn(step: Step, state: S, wanted: int) -> tuple[S, Array, Points]:
    """The next state, and the arguments of `write_windows`."""
    keep, found, points = step.look(state, jnp.int32(0))
    starts, windows, placed = _pack(keep, points, state.accepted, jnp.int32(wanted))
    return step.advance(state, found, placed, jnp.int32(1)), starts, windows


def slotted_turn(
    step: Step, state: S, wanted: int, num_running: Array, width: int
) -> tuple[S, Array, Points]:
    """The next state, a slot for each proposal (`wanted` to discard it), and the proposals.

    It looks at `width` batches, and takes them as far as the first that does more than count. So
    the width changes no result. Rows that later ones fill are overwritten or blanked.
    """
    if width == 1:
        keep, found, points = step.look(state, jnp.int32(0))
        slots, placed = _place(keep, state.accepted, jnp.int32(wanted))
        return step.advance(state, found, placed, num_running), slots, points

    ahead = lax.iota(jnp.int32, width)
    keep, found, points = jax.vmap(lambda number: step.look(state, number))(ahead)
    slots = compaction_slots(keep.ravel(), state.accepted, wanted)[0]
    kept = jnp.sum(keep, axis=1, dtype=jnp.int32)
    so_far, through = prefix_sum(kept), _through(slots.reshape(keep.shape), wanted)
    placed = Placed(jnp.minimum(state.accepted + so_far, wanted), through, kept)

    stacked = jax.tree.map(lambda leaf: lax.broadcast(leaf, (width,)), state)
    starts = stacked.skipping(ahead, step.size, so_far - kept, wanted, found)
    ends = jax.vmap(lambda *own: step.advance(*own, num_running))(starts, found, placed)
    fills = (ends.accepted == wanted) & (state.accepted < wanted)
    is_last = ~ends.running | (ends.epoch != state.epoch) | fills | (ahead == width - 1)
    points = jax.tree.map(lambda x: lax.collapse(x, 0, 2), points)
    return take(ends, jnp.argmax(is_last)), slots, points


@stage
def _pack(
    keep: Array, points: Points, filled: Array, wanted: Array
) -> tuple[Array, Points, Placed]:
    positions, before, after = packed_windows(keep)
    room, kept = wanted - filled, after[-1]
    last = jnp.minimum(reduce_together([(after < room).astype(jnp.int32)])[0], len(after) - 1)
    through = positions[last, jnp.clip(room - before[last] - 1, 0, WINDOW - 1)] + 1
    placed = Placed(jnp.minimum(filled + kept, wanted), through, kept)
    return jnp.minimum(filled + before, wanted), materialize(take(points, positions)), placed


@stage
def _place(keep: Array, filled: Array, wanted: Array) -> tuple[Array, Placed]:
    slots, kept = compaction_slots(keep, filled, wanted)
    return slots, Placed(jnp.minimum(filled + kept, wanted), _through(slots, wanted), kept)


def _through(slots: Array, wanted: Array | int) -> Array:
    position = lax.broadcasted_iota(jnp.int32, slots.shape, slots.ndim - 1)
    return jnp.max(jnp.where(slots < wanted, position, 0), axis=-1) + 1
