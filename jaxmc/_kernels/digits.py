"""The digits of a sequence that is linear over GF(2) in its index, as Sobol's is."""

import jax.numpy as jnp
from jax import Array, lax

from jaxmc._core.compiling.platforms import materialize
from jaxmc._kernels.rows import take


def linear_digits(columns: Array, start: Array, count: int) -> Array:
    """For `count` indices from `start`, XOR the rows of `columns` that their bits select.

    Being linear, the map splits into two small tables: of the low bits, and of the high ones.
    """
    low_bits = count.bit_length() // 2
    first_high = start >> low_bits
    highs = first_high + lax.iota(jnp.uint32, (count >> low_bits) + 2)
    low_table = _combine(columns[:low_bits], lax.iota(jnp.uint32, 1 << low_bits))
    low_table, high_table = materialize((low_table, _combine(columns[low_bits:], highs)))
    index = start + lax.iota(jnp.uint32, count)
    low, high = index & ((1 << low_bits) - 1), (index >> low_bits) - first_high
    return take(low_table, low.astype(jnp.int32)) ^ take(high_table, high.astype(jnp.int32))


def _combine(columns: Array, indices: Array) -> Array:
    bits = (indices[:, None] >> lax.iota(jnp.uint32, len(columns))[None]) & 1
    return lax.reduce_xor(bits[:, :, None] * columns[None], (1,))
