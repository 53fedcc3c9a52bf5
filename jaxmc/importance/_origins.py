"""Where each stored point came from, so that estimates from shared points keep their correlation.

A point's origin is one uint32 word: the id of its source, with its bucket in the low byte. There is
one for each point, so that a sample that is sliced or shuffled keeps them.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._core.axes import Rows
from jaxmc._core.compiling.compilation import cached_jit
from jaxmc._core.compiling.stages import staged_cond
from jaxmc._core.hashing import fingerprint, hash_entries
from jaxmc._core.settings import on_cpu
from jaxmc._core.types import Points
from jaxmc._core.uncertainty.sources import BUCKETS, UNKNOWN_SOURCE, Sources, source_id
from jaxmc._kernels.buckets import cyclic_sums
from jaxmc._kernels.segments import sums_by_label
from jaxmc._kernels.vmap_control import branch

_POINTS_HASHED = 64


def origins_of(source: Array, positions: Array) -> Array:
    """Return the origins of the points at these positions in the stream of one source."""
    return source | positions.astype(jnp.uint32) % BUCKETS


def sources_of(origins: Array, layout: Array | None) -> Sources:
    """Return the source table for a sample's estimates. A concatenation has no one source."""
    ids, layout = origins // BUCKETS * BUCKETS, jnp.uint32(0) if layout is None else layout
    is_mixed = jnp.any(ids != ids[0])
    layout = jnp.where(is_mixed, hash_entries(ids[0], ids[-1], len(ids), layout), layout)
    return Sources.single(jnp.where(is_mixed, UNKNOWN_SOURCE, ids[0]), layout)


def bucket_sums(terms: Array, origins: Array) -> Array:
    """Sum `terms` of shape (points, components) by bucket, to shape (components, buckets)."""
    buckets = (origins % BUCKETS).astype(jnp.int32)
    # Points that are still in the order they were drawn in need no scatter, which is much slower.
    is_in_order = jnp.all(buckets == lax.iota(jnp.int32, len(buckets)) % BUCKETS)

    def sum_in_order() -> Array:
        # Flattening avoids a transpose of the terms, which would copy them.
        count, components = terms.shape
        sums = cyclic_sums(terms.reshape(count * components), BUCKETS * components)
        return sums.reshape(BUCKETS, components)

    choose = staged_cond if on_cpu() else branch
    return choose(is_in_order, sum_in_order, lambda: sums_by_label(terms, buckets, BUCKETS)).T


def content_hash(samples: Points) -> Array:
    """Hash a few evenly spaced points, which is enough to tell two samples apart."""
    return fingerprint(jax.tree.map(lambda x: x[:: max(len(x) // _POINTS_HASHED, 1)], samples))


@cached_jit(staged=True, rows=Rows(lambda samples, *_: samples))
def origins_by_content(samples: Points, labels: Array | None) -> Array:
    """Make origins for points that came with no key. Points with one label share a bucket."""
    count = len(jax.tree.leaves(samples)[0])
    positions = lax.iota(jnp.uint32, count) if labels is None else labels.astype(jnp.uint32)
    # The points may be sorted, and assigning those cyclically would make all the buckets alike.
    shuffled = jnp.where(positions < BUCKETS, positions, hash_entries(positions))
    return origins_of(source_id(content_hash(samples)), shuffled)
