"""Searching and merging sorted tables."""

from collections.abc import Callable

import chex
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._core.compiling.platforms import materialize
from jaxmc._kernels.backend import next_power_of_two
from jaxmc._kernels.compaction import compact_indices
from jaxmc._kernels.fixed_point import Fixed, less
from jaxmc._kernels.rows import take

_RUN = 32  # How many entries of a merge each parallel run handles.
_COMPARED = 32  # How many entries of a table are compared directly, before any gather.
_MANY_QUERIES = 2**16  # This many repay compiling each level of a search separately.


def count_at_most(positions: Fixed, queries: Fixed) -> Array:
    """Count the sorted `positions` that are at most each query, by bisection."""
    size = len(positions.whole)
    zero = jnp.zeros_like(queries.whole)
    return _bisect(lambda i: ~less(queries, take(positions, i)), zero, zero + size, size)


def rank_among(table: Array, x: Array, *, level_by_level: bool = False) -> Array:
    """Find the first entry of a short sorted `table` that is at least x, or else the last.

    Unrolled, so that it fuses: the top levels are plain comparisons, and the rest are gathers.
    """
    size = len(table)
    stride = max(next_power_of_two(size) // _COMPARED, 1)
    rank = stride * sum((table[i - 1] < x).astype(jnp.int32) for i in range(stride, size, stride))
    while stride := stride // 2:
        rank = materialize(rank) if level_by_level else rank
        rank += jnp.where(take(table, jnp.minimum(rank + stride, size) - 1) < x, stride, 0)
    return jnp.minimum(rank, size - 1)


def choose_cells(cumulative: Array, u: Array) -> Array:
    """Like `rank_among`, but stored, so that the gathers that read it do not search again."""
    # If the levels are fused, each gather waits for the last, and without AVX-512 none of it
    # vectorises.
    return materialize(rank_among(cumulative, u, level_by_level=u.size >= _MANY_QUERIES))


def merge_ranks(a: Fixed, b: Fixed) -> tuple[Array, Array]:
    """For sorted lists of one length, count the b that are <= each a, and the a < each b.

    The merged order is cut into runs by bisection (the merge path of Odeh et al., 2012), and all
    runs are merged side by side: linear work, in a loop of fixed length.
    """
    chex.assert_equal_shape([*a, *b])
    size = len(a.whole)

    def a_comes_first(i: Array, j: Array) -> Array:
        smaller = less(take(a, jnp.clip(i, 0, size - 1)), take(b, jnp.clip(j, 0, size - 1)))
        return (i < size) & (smaller | (j >= size))

    starts = jnp.arange(0, 2 * size, _RUN, dtype=jnp.int32)
    low, high = jnp.maximum(starts - size, 0), jnp.minimum(starts, size)
    first = _bisect(lambda i: a_comes_first(i, starts - 1 - i), low, high, size)

    def advance(i: Array, step: Array) -> tuple[Array, Array]:
        from_a = a_comes_first(i, starts + step - i)
        return i + from_a, from_a

    order = lax.scan(advance, first, lax.iota(jnp.int32, _RUN))[1].T.ravel()[: 2 * size]
    own = lax.iota(jnp.int32, size)
    return compact_indices(order)[0][:size] - own, compact_indices(~order)[0][:size] - own


def _bisect(is_before: Callable[[Array], Array], low: Array, high: Array, size: int) -> Array:
    """Find the first index in [low, high) at which `is_before` fails, or else `high`."""

    def halve(found: Array, step: Array) -> tuple[Array, None]:
        fits = step <= high - found
        probe = jnp.where(fits, found + step - 1, 0)
        return jnp.where(fits & is_before(probe), found + step, found), None

    steps = jnp.array([1 << bit for bit in reversed(range(size.bit_length()))], jnp.int32)
    return lax.scan(halve, low, steps)[0]
