"""The prefix sum.

Only integers are summed. They add exactly in any order, so a parallel sum on a GPU is monotone and
equal to the CPU's.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.compiling.platforms import by_platform, materialize
from jaxmc._core.settings import on_cpu

BLOCK = 16
_LONGEST_SCAN = 2**14  # On a CPU, a second level of blocks repays its compilation past this.
_TIER, _TOP_TIER = 256, 4096  # Totals are summed in tiers, until few enough are left.


@jax.jit
def prefix_sum(values: Array, start: Array | int = 0) -> Array:
    """Inclusive prefix sum of a vector of booleans (as int32) or of integers, which may wrap."""
    values = values.astype(jnp.int32) if values.dtype == bool else values
    # Both are traced, so spare the longer one where it is unlikely to run.
    other = (lambda x, first: lax.cumsum(x) + first) if on_cpu() else _sum_in_tiers
    return by_platform(values, jnp.asarray(start, values.dtype), cpu=_sum_in_blocks, other=other)


def sums_before(values: Array) -> Array:
    """Exclusive sums along the last axis, for the block totals of an accelerator.

    Each entry adds up its whole tier, which is more work than `cumsum` in fewer launches.
    """
    *lead, size = values.shape
    values = lax.optimization_barrier(values)  # Or else each is computed again for every reader.

    def within(rows: Array) -> Array:
        shape = (*rows.shape, rows.shape[-1])
        end, term = (lax.broadcasted_iota(jnp.int32, shape, rows.ndim - i) for i in (1, 0))
        return jnp.sum(jnp.where(term < end, rows[..., None, :], 0), axis=-1, dtype=rows.dtype)

    if size <= _TOP_TIER:
        return within(values)
    rows = jnp.pad(values, [(0, 0)] * len(lead) + [(0, -size % _TIER)]).reshape(*lead, -1, _TIER)
    sums = within(rows) + sums_before(jnp.sum(rows, axis=-1, dtype=rows.dtype))[..., None]
    return sums.reshape(*lead, -1)[..., :size]


def shift_right(values: Array) -> Array:
    """Return each entry's predecessor, with zero before the first."""
    return jnp.concatenate([jnp.zeros(1, values.dtype), values[:-1]])


def _sum_in_tiers(values: Array, start: Array) -> Array:
    size = len(values)
    blocks = jnp.pad(values, (0, -size % BLOCK)).reshape(-1, BLOCK)
    before = sums_before(jnp.sum(blocks, axis=1, dtype=values.dtype))
    return (lax.cumsum(blocks, axis=1) + before[:, None]).ravel()[:size] + start


def _sum_in_blocks(values: Array, start: Array) -> Array:
    # A scalar loop over the block totals only; the sums within a block are vector operations.
    size = len(values)
    if size <= BLOCK:
        return _sum_within(values[None], start[None])[0]
    blocks = materialize(jnp.pad(values, (0, -size % BLOCK))).reshape(-1, BLOCK)
    totals = materialize(functools.reduce(lax.add, jnp.unstack(blocks, axis=1)))
    if len(totals) > _LONGEST_SCAN:
        before = _sum_in_blocks(totals, start) - totals
    else:
        _, before = lax.scan(lambda total, value: (total + value, total), start, totals)
    return materialize(_sum_within(blocks, before)).reshape(-1)[:size]


def _sum_within(blocks: Array, before: Array) -> Array:
    def spread(column: Array) -> Array:
        return lax.broadcast_in_dim(column, blocks.shape, (0,))

    sums, zeros = spread(before), jnp.zeros_like(blocks)
    for i, column in enumerate(jnp.unstack(blocks, axis=1)):
        # A constant mask, because XLA would compile a kernel for each computed one.
        reached = lax.broadcast_in_dim(np.arange(blocks.shape[1]) >= i, blocks.shape, (1,))
        sums = lax.add(sums, lax.select(reached, spread(column), zeros))
    return sums
