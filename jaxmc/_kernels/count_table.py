"""Inversion of one log-concave distribution on the whole numbers, by one lookup per draw.

A uniform is held as a float: its distance from the nearer end. That float's exponent and first
mantissa bits name a cell, 1/64 of an octave wide. Consecutive tail sums of such a distribution
differ by a factor of at least 1 + 0.75 / sd, so a cell holds at most one of them. Its entry is the
number of sums below the cell, in fixed point, such that adding the float's other bits carries at
that one.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.compiling.platforms import materialize
from jaxmc._core.types import RawKey
from jaxmc._kernels.bits import words_for
from jaxmc._kernels.fusable import MANTISSA_BITS, float_bits
from jaxmc._kernels.rows import take
from jaxmc._kernels.search import rank_among

MAX_VARIANCE = 2048  # Up to here, 0.75 / sd exceeds the 1 / 64 that a cell spans.
_VALUES = 1024  # Around the mode. Past 11 standard deviations, the mass is below 2^-64.
_FEWEST_DRAWS = 2**14  # Fewer would not repay building the table.
_LOW_BITS = MANTISSA_BITS - 6
_LOW_MASK = (1 << _LOW_BITS) - 1
_CELLS = 64 * 64  # For each end.
# Distances are in units of 2^-32, and run from 2^-31 of those to just below 2^31.
_UNIT = 2.0**32
_FIRST_BITS, _MIDDLE_BITS = np.array([2.0**-31, 2.0**31], np.float32).view(np.int32)


def suits_table(size: int, *parameters: Array) -> bool:
    is_one_distribution = all(p.ndim == 0 and p.dtype == jnp.float32 for p in parameters)
    return is_one_distribution and not jax.export.is_symbolic_dim(size) and size >= _FEWEST_DRAWS


def from_table(key: RawKey, size: int, mode: Array, ratio: Callable[[Array], Array]) -> Array:
    """Draw int32 values from the distribution with P(k) = P(k - 1) `ratio(k)`."""
    words = words_for(key, size)
    return look_up(*build_table(mode, ratio), next(words), next(words))


def build_table(mode: Array, ratio: Callable[[Array], Array]) -> tuple[Array, Array]:
    """Return the table's entries for both ends, and the least value that they give."""
    least = jnp.maximum(mode - _VALUES // 2, 0)
    k = least + lax.iota(mode.dtype, _VALUES)
    # Products run outward from the mode, so the bulk has the least rounding.
    steps = jnp.stack(
        [jnp.where(k > mode, ratio(k), 1), jnp.where(k < mode, 1 / ratio(k + 1), 1)[::-1]]
    )
    upward, downward = lax.cumprod(steps, axis=1)
    masses = upward * downward[::-1]
    sums = lax.cumsum(jnp.stack([masses, masses[::-1]]), axis=1)
    edges = materialize(float_bits(sums * (_UNIT / sums[:, -1:])))
    starts = _FIRST_BITS + (lax.iota(jnp.int32, _CELLS) << _LOW_BITS)

    def entries(edges: Array) -> Array:
        passed = rank_among(edges, starts)
        return ((passed + 1) << _LOW_BITS) - jnp.minimum(
            take(edges, passed) - starts, _LOW_MASK + 1
        )

    return materialize(jax.vmap(entries)(edges)).ravel(), least.astype(jnp.int32)


def look_up(table: Array, least: Array, high: Array, low: Array) -> Array:
    """Return the quantile of a 64-bit uniform, counted from the top if its first bit is set."""
    side = high.astype(jnp.int32) >> 31
    whole, fraction = high.astype(jnp.int32) ^ side, ((low >> 1) | 1).astype(jnp.int32)
    distance = whole.astype(jnp.float32) + fraction.astype(jnp.float32) * 2.0**-31
    bits = jnp.minimum(float_bits(distance), _MIDDLE_BITS - 1) - _FIRST_BITS
    # Without AVX-512, the gather would keep the hash from vectorising. One word holds all it needs.
    place = materialize(bits | (side & (_CELLS << _LOW_BITS)))
    cell = place >> _LOW_BITS
    value = (take(table, cell) + (place & _LOW_MASK)) >> _LOW_BITS
    return least + jnp.where(cell < _CELLS, value, _VALUES - 1 - value)
