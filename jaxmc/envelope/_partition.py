"""A box cut into smaller ones, each with proved bounds on a log-density."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from jaxmc._core.compiling.stages import stage, staged_while
from jaxmc._core.tracing.program import Program
from jaxmc._kernels.backend import batch_capacity
from jaxmc._kernels.reductions import top_entries
from jaxmc._kernels.rows import take
from jaxmc._numerics.enclosures.enclosure import Enclosure
from jaxmc._numerics.enclosures.evaluation import enclose
from jaxmc._numerics.special import log1mexp

_ROUNDS = 256  # Each round splits 1/256 of the final count, and cuts can go 256 deep.
_SPARE_ROUNDS = 256  # These make up for rounds in which few boxes are worth splitting.
_LEAST_FLOATS = 4  # A box may be split only if it is this many floats wide.
_TOWARDS_ZERO = 2.0**-8  # An open end at zero is cut this close, as a pole spans many decades.
_SUSPECT_BOXES = 32  # A box that may hold NaN is split until it is this many average boxes large.


class Boxes(NamedTuple):
    """Boxes, with a row for each. A box holds its lower faces, and not its upper ones."""

    low: Array
    high: Array
    floor: Array  # A lower bound on the log-density.
    ceiling: Array  # An upper bound on the log-density.
    # The faces that the bounds keep a float away from, a pair for each axis. That is done only
    # where a bound was infinite, since terms such as log x and 1 / x may clash at a point though
    # their sum is finite all around it. No draw lies on such a face.
    is_open: Array
    axis: Array  # The axis to split along.
    urgency: Array  # The boxes with the most are split first.

    @property
    def log_volume(self) -> Array:
        return jnp.sum(jnp.log(self.high - self.low), axis=-1)


class Tree(NamedTuple):
    """Link 0 is the root, and cut i has links 2i + 1 and 2i + 2. A link is a cut, or ~(a box)."""

    links: Array
    axes: Array
    cuts: Array

    def find(self, x: Array) -> Array:
        """Return the number of the box that holds one point."""

        def descend(link: Array) -> Array:
            axis, cut = take((self.axes, self.cuts), jnp.maximum(link, 0))
            is_above = jnp.any((lax.iota(jnp.int32, len(x)) == axis) & (x >= cut))
            return take(self.links, 2 * jnp.maximum(link, 0) + 1 + is_above)

        return ~lax.while_loop(lambda link: link >= 0, descend, self.links[0])


class Partition(NamedTuple):
    """The state of the splitting. Rows past `boxes_made` repeat the whole box, with no mass."""

    boxes: Boxes
    tree: Tree
    link_of_box: Array
    boxes_made: Array
    rounds_left: Array
    is_running: Array


class _Halving(NamedTuple):
    """Some boxes, and then their lower halves followed by their upper ones."""

    rows: Array
    is_wanted: Array
    axes: Array
    cuts: Array
    low: Array
    high: Array
    is_open: Array


def zero_gap(extent: Array) -> Array:
    """Return the gap from zero of an open face on each axis. Its square does not underflow."""
    tiny = float(jnp.finfo(extent.dtype).tiny)
    return jnp.clip(extent * 2.0**-40, tiny * 2**16, 8 * tiny**0.5)


def inward(face: Array, side: int, gap: Array | float, floats: float = 1) -> Array:
    """Move a face up or down by some `floats`, or from zero by `gap`."""
    spacing = lax.nextafter(face, jnp.full_like(face, side * jnp.inf)) - face
    return jnp.where(face == 0, side * gap, face + floats * spacing)


def partition(log_density: Program, lower: Array, upper: Array, capacity: int) -> Partition:
    """Split the boxes with the most mass between their bounds, until there are `capacity`."""
    scalars = (2 * len(lower) + 5) * max(log_density.largest_temporary, len(lower))
    chosen = min(-(-capacity // _ROUNDS), -(-batch_capacity(1, scalars) // 2))
    dtype = jnp.result_type(log_density.output, lower)

    def split(state: Partition) -> Partition:
        halving, inner = _halved(state.boxes, lower, upper, chosen=chosen)
        found = jax.vmap(lambda low, high: enclose(log_density, low, high))(*inner)
        halves = _as_boxes(halving, found, lower, upper, dtype=dtype, capacity=capacity)
        return _recorded(state, halving, halves)

    rounds = np.int32(capacity // chosen + _SPARE_ROUNDS)
    first = _unsplit(lower, upper, rounds, dtype=dtype, capacity=capacity)
    return staged_while(lambda state: state.is_running, split, first)


@stage
def _unsplit(
    lower: Array, upper: Array, rounds: ArrayLike, *, dtype: DTypeLike, capacity: int
) -> Partition:
    def rows(value: ArrayLike, dtype: DTypeLike, count: int = capacity) -> Array:
        return jnp.broadcast_to(jnp.asarray(value, dtype), (count, *jnp.shape(value)))

    boxes = Boxes(
        low=rows(lower, lower.dtype),
        high=rows(upper, lower.dtype),
        floor=rows(-jnp.inf, dtype),
        ceiling=rows(-jnp.inf, dtype),
        is_open=rows(np.zeros((len(lower), 2)), bool),
        axis=rows(0, jnp.int32),
        # The whole box is split whatever its bounds are, and so they are never worked out.
        urgency=rows(-jnp.inf, dtype).at[0].set(jnp.inf),
    )
    tree = Tree(rows(~0, jnp.int32, 2 * capacity), rows(0, jnp.int32), rows(0, lower.dtype))
    # Each field is computed, and is not a shared constant, since the loop overwrites them.
    one, rounds_left = jnp.sign(rounds), jnp.abs(rounds)
    return Partition(
        boxes, tree, rows(0, jnp.int32), boxes_made=one, rounds_left=rounds_left, is_running=one > 0
    )


@stage(store=True)
def _halved(
    boxes: Boxes, lower: Array, upper: Array, *, chosen: int
) -> tuple[_Halving, tuple[Array, Array]]:
    """Halve the most urgent boxes. Also return the corners to bound the log-density between."""
    urgency, rows = top_entries(boxes.urgency, chosen)
    parents = take(boxes, rows)
    cuts = jax.vmap(_cut_of)(parents)
    on_axis = parents.axis[:, None] == lax.iota(jnp.int32, boxes.low.shape[1])[None]
    low = jnp.concatenate([parents.low, jnp.where(on_axis, cuts[:, None], parents.low)])
    high = jnp.concatenate([jnp.where(on_axis, cuts[:, None], parents.high), parents.high])
    was_infinite = jnp.tile(parents.ceiling == jnp.inf, 2)[:, None]
    kept_low = jnp.concatenate([parents.is_open[..., 0], parents.is_open[..., 0] & ~on_axis])
    kept_high = jnp.concatenate([parents.is_open[..., 1] & ~on_axis, parents.is_open[..., 1]])
    is_never_drawn = (low == 0) | (low == lower[None])
    is_open = jnp.stack([kept_low | (was_infinite & is_never_drawn), kept_high | was_infinite], -1)
    gap = zero_gap(upper - lower)[None]
    first = jnp.where(is_open[..., 0], inward(low, 1, gap), low)
    inner = first, jnp.maximum(jnp.where(is_open[..., 1], inward(high, -1, gap), high), first)
    is_wanted = urgency > -jnp.inf
    return _Halving(rows, is_wanted, parents.axis, cuts, low, high, is_open), inner


def _is_open_at_zero(low: Array, high: Array, is_open: Array) -> Array:
    return (is_open[..., 0] & (low == 0)) | (is_open[..., 1] & (high == 0))


def _cut_of(box: Boxes) -> Array:
    low, high, is_open = take((box.low, box.high, box.is_open), box.axis)
    is_at_zero = _is_open_at_zero(low, high, is_open)
    cut = jnp.where(is_at_zero, (low + high) * _TOWARDS_ZERO, low / 2 + high / 2)
    return jnp.where((box.ceiling == jnp.inf) & (low < 0) & (high > 0), 0, cut)


@stage(store=True)
def _as_boxes(
    halving: _Halving,
    found: Enclosure,
    lower: Array,
    upper: Array,
    *,
    dtype: DTypeLike,
    capacity: int,
) -> Boxes:
    as_box = functools.partial(_as_box, upper - lower, dtype, capacity)
    return jax.vmap(as_box)(halving.low, halving.high, halving.is_open, found)


def _as_box(
    extent: Array,
    dtype: DTypeLike,
    capacity: int,
    low: Array,
    high: Array,
    is_open: Array,
    found: Enclosure,
) -> Boxes:
    """Record a box with its bounds, and decide where and how soon to split it."""
    found = found.rounded(dtype)  # It may have been held in a wider type.
    floor = jnp.where(found.may_be_nan, -jnp.inf, found.low).astype(dtype)
    ceiling, fractions = found.high.astype(dtype), (high - low) / extent

    spacing = jnp.finfo(low.dtype).eps * jnp.maximum(abs(low), abs(high))
    # An infinite bound is pursued down to a single float, where every comparison is decided.
    least = jnp.where(ceiling == jnp.inf, high - inward(high, -1, 0), _LEAST_FLOATS * spacing)
    gap = jnp.where(_is_open_at_zero(low, high, is_open), zero_gap(extent), zero_gap(0 * extent))
    can_split = high - low > jnp.maximum(least, gap / _TOWARDS_ZERO)
    blame = jnp.where(jnp.any(found.blame > 0), found.blame, fractions)
    # Where several axes are beyond measure, the widest goes first.
    blame = jnp.where(found.smear <= found.blame, blame, blame * (1 + fractions))
    blame = jnp.where(can_split, blame, 0)

    box = Boxes(low, high, floor, ceiling, is_open, jnp.argmax(blame).astype(jnp.int32), ceiling)
    waste = box.log_volume + ceiling + log1mexp(jnp.fmin(floor - ceiling, -1e-30))
    is_large = jnp.sum(jnp.log(fractions)) > math.log(_SUSPECT_BOXES / capacity)
    urgency = jnp.where(found.may_be_nan & is_large, jnp.finfo(dtype).max, waste)
    urgency = jnp.where(ceiling == jnp.inf, jnp.inf, urgency)
    return box._replace(urgency=jnp.where(jnp.any(blame > 0), urgency, -jnp.inf).astype(dtype))


@stage(donate=True)
def _recorded(state: Partition, halving: _Halving, halves: Boxes) -> Partition:
    """Store the halves. The lower half of each box keeps its row, and the upper gets a new one."""
    tree, old, capacity = state.tree, halving.rows, len(state.link_of_box)
    new = state.boxes_made + lax.iota(jnp.int32, len(old))
    is_split = halving.is_wanted & (new < capacity)

    def written(into: Array, places: Array, values: Array) -> Array:
        is_used = jnp.tile(is_split, len(places) // len(old))
        return into.at[jnp.where(is_used, places, len(into))].set(values, mode="drop")

    both, links = jnp.concatenate([old, new]), jnp.concatenate([2 * new - 1, 2 * new])
    tree = Tree(
        written(written(tree.links, take(state.link_of_box, old), new - 1), links, ~both),
        written(tree.axes, new - 1, halving.axes),
        written(tree.cuts, new - 1, halving.cuts),
    )
    boxes = jax.tree.map(lambda into, rows: written(into, both, rows), state.boxes, halves)
    made = state.boxes_made + jnp.sum(is_split, dtype=jnp.int32)
    is_pole = jnp.tile(is_split, 2) & (halves.ceiling == jnp.inf) & (halves.urgency == -jnp.inf)
    goes_on = (made < capacity) & (state.rounds_left > 1) & is_split[0] & ~jnp.any(is_pole)
    link_of_box = written(state.link_of_box, both, links)
    return Partition(boxes, tree, link_of_box, made, state.rounds_left - 1, goes_on)
