"""The independent sources of an estimate's error, in a table of fixed size.

The buckets come in 16 *blocks* of 16. One source has all the blocks, two have 8 each, and so on: to
make room for others, a source adds its blocks together. Past 16 sources, all share one slot and all
the buckets, as a count *sketch* (Charikar, Chen and Farach-Colton, 2002). That keeps inner products
on average. A Bloom filter records which sources went in, so that one more is usually known to be
independent of them. Between two sketches, the correlation is estimated from the buckets.
"""

import enum
import functools
import operator
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxmc._core.compiling.stages import stage
from jaxmc._core.gradients.surrogates import derivative_indicator
from jaxmc._core.hashing import fingerprint, hash_entries
from jaxmc._core.types import PyTree, RawKey

SLOTS = BLOCKS = 16  # A slot needs at least one block.
BLOCK_SIZE = 16
BUCKETS = BLOCKS * BLOCK_SIZE

# A sample keeps each row's bucket in the low byte of its id, so ordinary ids leave that byte zero.
_NUM_IDS = 2**24
_SKETCH = np.uint32(1)
# The id of a derivative, or of points from several keys. It may share draws with any other source.
UNKNOWN_SOURCE = np.uint32(2)
# Four parts of 512 bits. A new source is mistaken for one of 200 others 1% of the time, and then
# its correlation with them is estimated where it could have been known to be zero.
_FILTER_SHAPE = (4, 16)


class Knowledge(enum.IntEnum):
    """How much the deviations tell about a source's error. Each tells less than the one before."""

    ABSENT = 0  # The source has no part in this estimate.
    JOINT = 1  # They give every correlation.
    # Each component follows one entry of a vector whose correlations are unknown, such as a
    # hand-built one. They hold for entrywise arithmetic, and not between components.
    ENTRYWISE = 2
    SIZE = 3  # Only the size of the error is known.
    HAND_BUILT = 4  # There are no deviations yet, and the id is a serial number.


class Sources(NamedTuple):
    """The table of an estimate's sources, with an entry for each slot. Used slots come first."""

    ids: Array  # A hash of the key, or 0 for an unused slot.
    # Two estimates of one source have matching buckets only if they agree on this too. It is 0
    # where point i always comes from the same random numbers. For a sampler that rejects or adapts,
    # it is a hash of the points.
    layouts: Array
    knowledge: Array
    dofs: Array
    evals: Array
    sketched: Array  # The Bloom filter of the sources in the sketch.
    # Always 0. A derivative loses the integers above, so this has a nonzero tangent if its buckets
    # are not simply those of one source with layout 0.
    is_irregular: Array
    is_log: Array  # 1 if the value is the log of a mean, so that `pool` must average those means.

    @classmethod
    def single(
        cls, source: ArrayLike, layout: ArrayLike = 0, knowledge: Knowledge = Knowledge.JOINT
    ) -> Self:
        """Make the table of an estimate from one source, or of a batch of them.

        The estimate's own fields give that source's degrees of freedom and evaluations.
        """
        xp = jnp if isinstance(source, Array) else np  # A hand-built estimate needs no device.
        batch = np.shape(source)
        is_first = np.broadcast_to(np.arange(SLOTS) == 0, (*batch, SLOTS))

        def first(value: ArrayLike, dtype: type) -> Array:
            return xp.where(is_first, xp.asarray(value, dtype)[..., None], dtype(0))  # type: ignore[no-any-return]

        real = jnp.result_type(float)
        return cls(
            ids=first(source, np.uint32),
            layouts=first(layout, np.uint32),
            knowledge=first(int(knowledge), np.int32),
            dofs=xp.zeros(is_first.shape, real),
            evals=xp.zeros(is_first.shape, real),
            sketched=xp.zeros((*batch, *_FILTER_SHAPE), np.uint32),
            is_irregular=xp.zeros(batch, real),
            is_log=xp.zeros(batch, np.int32),
        )

    @property
    def size(self) -> Array:
        """The number of slots in use."""
        return jnp.sum(self.ids != 0, dtype=jnp.int32)

    @property
    def slot_of_block(self) -> Array:
        return lax.iota(jnp.int32, BLOCKS) // _blocks_per_slot(self.size)

    @property
    def members(self) -> Array:
        """The Bloom filter of all the sources."""
        return self.sketched | lax.reduce_or(_filter_of_each(self.ids), (0,))

    @property
    def is_sketch(self) -> Array:
        return self.ids[0] == _SKETCH

    def tied_to(self, value: PyTree) -> Self:
        """Give `is_irregular` its tangent, if `value` is being differentiated."""
        indicators = [jnp.sum(derivative_indicator(leaf).real) for leaf in jax.tree.leaves(value)]
        indicator = jnp.sum(jnp.stack(indicators)).astype(self.is_irregular.dtype)
        is_regular = (self.size == 1) & ~self.is_sketch & (self.layouts[0] == 0)
        return self._replace(is_irregular=jnp.where(is_regular, 0, indicator))

    def with_log(self, is_log: bool) -> Self:
        """Record whether the value is the log of a mean."""
        return self._replace(is_log=0 * self.is_log + int(is_log))

    def without_components(self) -> Self:
        """Return the table after an operation that may mix or pick components."""
        is_entrywise = self.knowledge == Knowledge.ENTRYWISE
        return self._replace(
            knowledge=jnp.where(is_entrywise, jnp.int32(Knowledge.SIZE), self.knowledge)
        )


def source_id(hashed: Array) -> Array:
    """Turn a hash into an id, which is never zero and has a low byte of zero."""
    return jnp.maximum(hashed >> 8, 1) << 8


def source_of_key(key: RawKey) -> Array:
    return source_id(fingerprint(key))


def count_shared(batch: Sources) -> tuple[Array, Array]:
    """Count the sources that recur in a batch of tables, and the matches that chance would give.

    Two sketches are not compared with each other, since their filters soon overlap by chance.
    """
    ids = jnp.sort(batch.ids.ravel())
    is_source = ids > UNKNOWN_SOURCE
    count = jnp.sum(is_source).astype(float)
    num_repeats = jnp.sum(is_source[1:] & (ids[1:] == ids[:-1]))

    sketched = lax.reduce_or(batch.sketched, (0,))
    is_absent = jnp.any(_filter_of_each(ids) & ~sketched[None] != 0, axis=(1, 2))
    false_positive_rate = jnp.prod(jnp.mean(lax.population_count(sketched) / 32, axis=1))
    by_chance = count * (count - 1) / 2 / _NUM_IDS + count * false_positive_rate
    return num_repeats + jnp.sum(is_source & ~is_absent), by_chance


def _filter_of_each(ids: Array) -> Array:
    """Return the Bloom filter that holds each id alone. It is empty for an unused slot."""
    parts, words = _FILTER_SHAPE
    hashes = hash_entries(*jnp.meshgrid(lax.iota(jnp.uint32, parts), ids))[..., None]
    is_source = ((ids != 0) & (ids != _SKETCH))[:, None, None]
    is_set = is_source & (hashes % words == lax.iota(jnp.uint32, words)[None, None])
    return jnp.where(is_set, jnp.uint32(1) << (hashes >> 27), jnp.uint32(0))


class Move(NamedTuple):
    """Where one operand's errors go in the table of a result."""

    sources: Sources  # The operand's own entries, in the slots of the result.
    slots: Array  # Entry (old, new) says whether that old slot goes to that new one.
    blocks: Array  # Entry (old, new) says whether that old block goes to that new one.
    # For each block that enters the sketch, a seed that shuffles it. It is 0 for any other.
    seeds: Array


class Alignment(NamedTuple):
    left: Move
    right: Move
    sources: Sources  # The table of the result.
    is_independent: Array  # Whether both are in the sketch, and surely share no source there.


@stage(optimize=False, store=True)
def align(a: Sources, b: Sources, dof_a: Array, dof_b: Array) -> Alignment:
    """Find one table for two estimates, whose overall degrees of freedom are given too."""
    slots = lax.iota(jnp.int32, SLOTS)
    matches = b.ids[:, None] == a.ids[None]
    is_new = (b.ids != 0) & ~jnp.any(matches, axis=1)
    size = a.size + jnp.sum(is_new, dtype=jnp.int32)
    earlier = jnp.sum(is_new[None] & (slots[None] < slots[:, None]), axis=1, dtype=jnp.int32)
    slots_of_b = jnp.where(is_new, a.size + earlier, jnp.argmax(matches, axis=1).astype(jnp.int32))

    # An unknown source may share its draws with any other, so only the sizes of errors can be used.
    is_unknown = jnp.any(a.ids == UNKNOWN_SOURCE) != jnp.any(b.ids == UNKNOWN_SOURCE)
    is_sketch = (size > SLOTS) | a.is_sketch | b.is_sketch | is_unknown
    # Both tables go through one stack of operations, which halves the time to compile them.
    both = jax.tree.map(lambda *pair: jnp.stack(pair), a, b)
    members = jax.vmap(lambda own: own.members)(both)
    is_disjoint = jnp.any(jnp.all(members[0] & members[1] == 0, axis=1)) & ~is_unknown

    move = functools.partial(_move, size=jnp.where(is_sketch, 1, size), is_sketch=is_sketch)
    moves = jax.vmap(move)(both, members, jnp.stack([dof_a, dof_b]), jnp.stack([slots, slots_of_b]))
    left, right = (jax.tree.map(operator.itemgetter(side), moves) for side in (0, 1))
    sources = _merged(left.sources, right.sources, is_sketch & is_disjoint, is_unknown)
    return Alignment(
        left=left, right=right, sources=sources, is_independent=is_sketch & is_disjoint
    )


def _merged(a: Sources, b: Sources, is_independent: Array, is_unknown: Array) -> Sources:
    """Merge two tables slot by slot. A shared source has the fewer degrees of freedom."""
    is_shared = (a.ids != 0) & (b.ids != 0) & ~is_independent
    is_mismatched = is_shared & ((a.layouts != b.layouts) | is_unknown)
    knowledge = jnp.maximum(a.knowledge, b.knowledge)
    return Sources(
        ids=jnp.maximum(a.ids, b.ids),
        layouts=jnp.maximum(a.layouts, b.layouts),
        knowledge=jnp.where(is_mismatched, jnp.int32(Knowledge.SIZE), knowledge),
        dofs=jnp.minimum(a.dofs, b.dofs),
        evals=jnp.where(is_shared, jnp.maximum(a.evals, b.evals), a.evals + b.evals),
        sketched=a.sketched | b.sketched,
        is_irregular=a.is_irregular,
        is_log=a.is_log,
    )


def _move(
    own: Sources, members: Array, dof: Array, new_slots: Array, size: Array, is_sketch: Array
) -> Move:
    """Send slot i to `new_slots[i]` in a table of `size` slots, or else into the sketch."""
    index, is_used = lax.iota(jnp.int32, SLOTS), own.ids != 0
    slots = is_used[:, None] & (jnp.where(is_sketch, 0, new_slots)[:, None] == index[None])

    width, id_of_block = _blocks_per_slot(size), own.ids[own.slot_of_block]
    enters_sketch = is_sketch & (id_of_block != _SKETCH)
    seeds = hash_entries(id_of_block)
    in_slot = jnp.where(is_sketch, 0, new_slots)[own.slot_of_block] * width + index % width
    new_blocks = jnp.where(enters_sketch, (seeds >> 28).astype(jnp.int32), in_slot)
    blocks = (id_of_block != 0)[:, None] & (new_blocks[:, None] == index[None])

    def largest(column: Array) -> Array:
        return jnp.max(jnp.where(slots, column[:, None], 0), axis=0)

    is_present = jnp.any(slots, axis=0)
    sources = Sources(
        ids=largest(jnp.where(is_sketch, _SKETCH, own.ids)),
        layouts=largest(jnp.where(is_sketch, 0, own.layouts)),
        knowledge=largest(own.knowledge),
        dofs=jnp.where(is_present, jnp.where(is_sketch, dof, largest(own.dofs)), jnp.inf),
        evals=jnp.sum(jnp.where(slots, own.evals[:, None], 0), axis=0),
        sketched=jnp.where(is_sketch, members, 0),
        is_irregular=own.is_irregular,
        is_log=own.is_log,
    )
    seeds = jnp.where(enters_sketch, seeds | 1, 0)
    return Move(sources=sources, slots=slots, blocks=blocks, seeds=seeds)


def _blocks_per_slot(size: Array) -> Array:
    """Return 16 over the number of slots, rounded down to a power of two."""
    halvings = 32 - lax.clz(jnp.maximum(size, 1) - 1)
    return jnp.int32(BLOCKS) >> halvings
