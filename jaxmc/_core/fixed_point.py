"""Cumulative weights in 64-bit fixed point, held as two 32-bit words.

A float32 running sum stops moving near 2^24 terms. These positions are exact sums, need no x64, and
never advance at a weight of zero.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmc._core.backend import materialize
from jaxmc._core.prefix import prefix_sum, shift_right, take
from jaxmc._core.sharding import ONE_DEVICE, Devices

# The first scaling aims this much low, so that the correction is positive and keeps the order.
_UNDERSHOOT = 1 - 2.0**-19


class Fixed(NamedTuple):
    """The number `whole + fraction / 2^32`."""

    whole: Array  # int32
    fraction: Array  # uint32


def to_fixed(values: Array) -> Fixed:
    whole = jnp.floor(values)
    fraction = jnp.minimum(jnp.round((values - whole) * 2.0**32), _largest_word(values.dtype))
    return Fixed(whole.astype(jnp.int32), fraction.astype(jnp.uint32))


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
    """Running sums that continue from one device's rows to the next, and the grand total."""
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
    """Running sums of non-negative `weights`, scaled to end at exactly `total`."""
    dtype, goal = weights.dtype, integer(total)
    scale = total * _UNDERSHOOT / devices.sum(jnp.sum(weights))
    sums, end = running_sum_across(to_fixed(materialize(weights * scale.astype(dtype))), devices)
    stretch = to_float(subtract(goal, end), dtype) / to_float(end, dtype)
    stretched = add(sums, to_fixed(to_float(sums, dtype) * jnp.maximum(stretch, 0)))
    # What rounding leaves over goes to the last positive weight.
    return select(less(sums, end) & (stretched.whole < total), stretched, goal)


def _largest_word(dtype: jnp.dtype) -> float:
    return 2.0**32 - (1 if dtype == jnp.float64 else 256)
