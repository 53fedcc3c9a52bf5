"""Resampling schemes, as the running count of offspring over the particles.

Particle i owns an interval whose length is its expected count. A scheme scatters points over the
intervals, and counts the points below each interval's end without a search or a sort.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._core import fixed_point as fixed
from jaxmc._core.backend import materialize, next_power_of_two
from jaxmc._core.bits import random_words, subkey
from jaxmc._core.prefix import prefix_sum, take
from jaxmc._core.sharding import ONE_DEVICE, Devices

_WINDOW = 16  # A cell holds more points than this with probability 1e-15.


def systematic(key: Array, weights: Array, count: int) -> Array:
    """One point in each unit cell, all at the same offset."""
    ends = fixed.cumulative_positions(weights, count)
    return ends.whole + (ends.fraction > random_words(key, 1)[0])


def stratified(key: Array, weights: Array, count: int) -> Array:
    """One point in each unit cell, at independent offsets."""
    ends = materialize(fixed.cumulative_positions(weights, count))
    cell = jnp.minimum(ends.whole, count - 1)
    return ends.whole + (ends.fraction > take(random_words(key, count), cell))


def multinomial(key: Array, weights: Array, count: int, used: Array | None = None) -> Array:
    """Independent points: `count` of them, or only the first `used`."""
    # A power of two, so that the top bits of a word are an exactly uniform cell.
    cells = min(max(next_power_of_two(count), 2), 2**30)
    ends, key = materialize((fixed.cumulative_positions(weights, cells), key))
    cell = (random_words(subkey(key, 0), count) >> (33 - cells.bit_length())).astype(jnp.int32)
    present = 1 if used is None else (lax.iota(jnp.int32, count) < used).astype(jnp.uint8)
    # Bytes keep the scattered writes in cache. A cell expects at most two points.
    occupancy = (
        jnp.zeros(cells, jnp.uint8)
        .at[cell]
        .add(present, mode="promise_in_bounds", wrap_negative_indices=False)
    )
    return _points_below(ends, occupancy, subkey(key, 1), count)


def residual(key: Array, weights: Array, count: int) -> Array:
    """The whole part of each expected count, then independent points for the remainders."""
    whole, remainders = split_expected(weights, count, ONE_DEVICE)
    certain = prefix_sum(whole)
    left = count - certain[-1]
    return certain + multinomial(key, remainders, count, left)


def split_expected(weights: Array, count: int, devices: Devices) -> tuple[Array, Array]:
    """The whole parts of the expected counts, which sum to at most `count`, and what they leave."""
    eps = float(jnp.finfo(weights.dtype).eps)
    expected = weights * (count / devices.sum(jnp.sum(weights)))

    def whole_parts(factor: Array | float) -> Array:
        return (expected * factor).astype(jnp.int32)

    # A count that rounding left just under a whole number is that number, unless the counts are so
    # large that rounding could then overfill the output.
    fits = devices.sum(jnp.sum(whole_parts(1 + 4 * eps), dtype=jnp.int32)) <= count
    whole = materialize(
        whole_parts(jnp.where(fits, 1 + 4 * eps, 1 - 16 * eps).astype(weights.dtype))
    )
    # Draws that are left over by rounding alone go by weight.
    return whole, materialize(jnp.maximum(expected - whole, expected * (eps / 4)))


SCHEMES: dict[str, Callable[[Array, Array, int], Array]] = {
    "systematic": systematic,
    "stratified": stratified,
    "residual": residual,
    "multinomial": multinomial,
}


def _points_below(ends: fixed.Fixed, occupancy: Array, key: Array, count: int) -> Array:
    """Count the points under each end: all those in earlier cells, and some in its own.

    Offsets within a cell are independent of the cells, so they are drawn in the order of the cells.
    The work does not depend on the weights.
    """
    cell = jnp.minimum(ends.whole, len(occupancy) - 1)
    inside = materialize(jnp.where(ends.whole == cell, take(occupancy, cell), 0))
    first = take(prefix_sum(occupancy.astype(jnp.int32)), cell) - inside
    # The key passes through too, so that XLA does not allocate the offsets early.
    first, inside, key = materialize((first, inside, key))
    offsets = random_words(key, count + _WINDOW)

    def count_in_cell(first: Array, inside: Array, fraction: Array) -> Array:
        window = lax.dynamic_slice(offsets, (first,), (_WINDOW,), allow_negative_indices=False)
        below = (lax.iota(jnp.uint8, _WINDOW) < inside) & (window < fraction)
        return first + jnp.sum(below, dtype=jnp.int32)

    return jax.vmap(count_in_cell)(first, inside, ends.fraction)
