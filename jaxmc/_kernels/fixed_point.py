"""Cumulative weights in 64-bit fixed point, held as two 32-bit words.

A float32 running sum stops moving near 2^24 terms. These positions are exact sums, need no x64, and
never advance at a weight of zero.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._core.compiling.platforms import materialize
from jaxmc._core.settings import on_cpu
from jaxmc._core.sharding import ONE_DEVICE, Devices
from jaxmc._kernels.prefix import BLOCK, prefix_sum, shift_right, sums_before
from jaxmc._kernels.rows import take

# The first scaling aims this much low, so that the correction is positive and keeps the order.
_UNDERSHOOT = 1 - 2.0**-19
_MANY = 2**18  # From here, passes over memory cost an accelerator more than launches do.


class Fixed(NamedTuple):
    """The number `whole + fraction / 2^32`."""

    whole: Array  # int32
    fraction: Array  # uint32


def to_fixed(values: Array) -> Fixed:
    """Convert values of at least 0, by truncation, which is cheaper than `floor` and `round`."""
    # This keeps a product before it from fusing with the subtraction, which XLA does in some
    # programs only.
    values = jnp.maximum(values, 0)
    whole = values.astype(jnp.int32)
    fraction = (values - whole.astype(values.dtype)) * 2.0**32 + 0.5
    if values.dtype == jnp.float64:  # A float32 cannot round up to the next whole number.
        fraction = jnp.minimum(fraction, 2.0**32 - 1)
    return Fixed(whole, fraction.astype(jnp.uint32))


def to_float(x: Fixed, dtype: jnp.dtype) -> Array:
    return x.whole.astype(dtype) + x.fraction.astype(dtype) * 2.0**-32


def add(a: Fixed, b: Fixed) -> Fixed:
    fraction = a.fraction + b.fraction
    return Fixed(a.whole + b.whole + (fraction < a.fraction), fraction)


def subtract(a: Fixed, b: Fixed) -> Fixed:
    return Fixed(a.whole - b.whole - (a.fraction < b.fraction), a.fraction - b.fraction)


def less(a: Fixed, b: Fixed) -> Array:
    return (a.whole < b.whole) | ((a.whole == b.whole) & (a.fraction < b.fraction))


def select(condition: Array, a: Fixed, b: Fixed) -> Fixed:
    return Fixed(*(jnp.where(condition, x, y) for x, y in zip(a, b, strict=True)))


def integer(value: Array | int) -> Fixed:
    return Fixed(jnp.asarray(value, jnp.int32), jnp.uint32(0))


def running_sum(x: Fixed) -> Fixed:
    fractions = prefix_sum(x.fraction)
    # The wrapping sum of the fractions fell below its last term exactly where it carried.
    return Fixed(prefix_sum(x.whole + (fractions < x.fraction)), fractions)


def differences(positions: Fixed) -> Fixed:
    """The inverse of `running_sum`."""
    positions = materialize(positions)
    return subtract(positions, materialize(Fixed(*map(shift_right, positions))))


def running_sum_across(x: Fixed, devices: Devices) -> tuple[Fixed, Fixed]:
    """Return running sums that continue from one device's rows to the next, and the total."""
    sums = running_sum(x)
    own = Fixed(sums.whole[-1], sums.fraction[-1])
    if devices.count == 1:
        return sums, own
    totals = running_sum(devices.gather(own))
    before = subtract(take(totals, devices.index()), own)
    return add(sums, before), Fixed(totals.whole[-1], totals.fraction[-1])


def cumulative_positions(
    weights: Array, total: Array | int, devices: Devices = ONE_DEVICE
) -> Fixed:
    """Return the running sums of non-negative `weights`, scaled to end at exactly `total`."""
    sums, end = running_sum_across(to_fixed(_nearly_scaled(weights, total, devices)), devices)
    return _stretched(sums, end, total, weights.dtype)


def map_positions(function: Callable[[Fixed], Array], weights: Array, total: int) -> Array:
    """Apply an elementwise function to `cumulative_positions`, which a GPU then never stores."""
    size = len(weights)
    if on_cpu() or size < _MANY:
        return function(cumulative_positions(weights, total))
    # Unrolled, so that a thread adds up one block in its registers.
    blocks = jnp.pad(_nearly_scaled(weights, total), (0, -size % BLOCK)).reshape(-1, BLOCK)
    before, end = _before_each_row(to_fixed(blocks))
    within = itertools.accumulate(map(to_fixed, jnp.unstack(blocks, axis=1)), add)
    results = [function(_stretched(add(before, x), end, total, weights.dtype)) for x in within]
    return jnp.stack(lax.optimization_barrier(results), axis=1).ravel()[:size]


def _nearly_scaled(weights: Array, total: Array | int, devices: Devices = ONE_DEVICE) -> Array:
    scale = total * _UNDERSHOOT / devices.sum(jnp.sum(weights))
    return weights * scale.astype(weights.dtype)


@jax.jit(static_argnums=3)
def _stretched(sums: Fixed, end: Fixed, total: Array | int, dtype: jnp.dtype) -> Fixed:
    goal = integer(total)
    stretch = to_float(subtract(goal, end), dtype) / to_float(end, dtype)
    stretched = add(sums, to_fixed(to_float(sums, dtype) * jnp.maximum(stretch, 0)))
    # What rounding leaves over goes to the last positive weight.
    return select(less(sums, end) & (stretched.whole < total), stretched, goal)


def _before_each_row(rows: Fixed) -> tuple[Fixed, Fixed]:
    """Return the sum of the rows before each row, and the sum of all the rows.

    It is one chain of launches, over digits so short that their sums need no carry.
    """
    halves = rows.fraction >> 16, rows.fraction & 0xFFFF
    whole, high, low = (jnp.sum(part, 1, part.dtype) for part in (rows.whole, *halves))
    x = add(Fixed(whole, low), Fixed((high >> 16).astype(jnp.int32), high << 16))
    bits = min(32 - (len(x.whole) - 1).bit_length(), 16)
    shifts = range(0, 32, bits)
    parts = [x.fraction >> shift & (1 << bits) - 1 for shift in shifts]
    digits = lax.optimization_barrier(jnp.stack([x.whole.astype(jnp.uint32), *parts]))

    def value(sums: Array) -> Fixed:
        total = Fixed(sums[0].astype(jnp.int32), sums[1])
        for shift, part in zip(shifts[1:], sums[2:], strict=True):
            total = add(total, Fixed((part >> 32 - shift).astype(jnp.int32), part << shift))
        return total

    before = sums_before(digits)
    return value(before), value(before[:, -1] + digits[:, -1])
