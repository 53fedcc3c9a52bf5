"""Resampling schemes, as the running count of offspring over the particles.

Particle i owns an interval whose length is its expected count. A scheme scatters points over the
intervals, and counts the points below each interval's end without a search or a sort.
"""

import functools
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxmc._core.compiling.platforms import materialize
from jaxmc._core.sharding import ONE_DEVICE, Devices
from jaxmc._core.types import RawKey
from jaxmc._kernels import fixed_point as fixed
from jaxmc._kernels.backend import next_power_of_two
from jaxmc._kernels.bits import in_pairs, random_words, subkey, words_of
from jaxmc._kernels.prefix import prefix_sum
from jaxmc._kernels.rows import take

# The most points in a cell that expects one, or two. It has more less often than once in 2^33,
# which is finer than positions resolve; any others then count as lying at its end.
_MOST_POINTS = {1: 12, 2: 18}


def systematic(key: RawKey, weights: Array, count: int) -> Array:
    """Put one point in each unit cell, all at the same offset."""
    offset = random_words(key, 1)[0]
    return fixed.map_positions(lambda ends: ends.whole + (ends.fraction > offset), weights, count)


def stratified(key: RawKey, weights: Array, count: int) -> Array:
    """Put one point in each unit cell, at independent offsets."""
    ends = fixed.cumulative_positions(weights, count)
    return ends.whole + (ends.fraction > next(words_of(key, ends.whole)))


def multinomial(key: RawKey, weights: Array, count: int, used: Array | None = None) -> Array:
    """Draw independent points: `count` of them, or only the first `used`."""
    # A power of two, so that the top bits of a word are an exactly uniform cell.
    cells = min(max(next_power_of_two(count), 2), 2**30)
    # The key passes through too, so that XLA does not allocate the cells early.
    ends, key = materialize((fixed.cumulative_positions(weights, cells), key))
    shift = 33 - cells.bit_length()
    cell = in_pairs(
        subkey(key, 0), count, lambda w: [(next(w) >> shift).astype(jnp.int32) for _ in range(2)]
    )
    present: Array | int = 1
    if used is not None:  # The others add nothing, and do so in order, which is quicker.
        number = lax.iota(jnp.int32, count)
        cell = jnp.where(number < used, cell, number & (cells - 1))
        present = (number < used).astype(jnp.uint8)
    # Bytes keep the scattered writes in cache. A cell expects at most two points.
    occupancy = (
        jnp.zeros(cells, jnp.uint8)
        .at[cell]
        .add(present, mode="promise_in_bounds", wrap_negative_indices=False)
    )
    return _points_below(ends, occupancy, subkey(key, 1), _MOST_POINTS[-(-count // cells)])


def residual(key: RawKey, weights: Array, count: int) -> Array:
    """Take the whole part of each expected count, and draw independently by the remainders."""
    whole, remainders = split_expected(weights, count, ONE_DEVICE)
    certain = prefix_sum(whole)
    left = count - certain[-1]
    return certain + multinomial(key, remainders, count, left)


def split_expected(weights: Array, count: int, devices: Devices) -> tuple[Array, Array]:
    """Split the expected counts into whole parts, which sum to at most `count`, and the rest."""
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


def running_offspring(key: RawKey, weights: Array, count: int, method: str) -> Array:
    """Resample `count` particles, and return the cumulative number of offspring of each."""
    return SCHEMES[method](key, materialize(lax.stop_gradient(weights)), count)


def _points_below(ends: fixed.Fixed, occupancy: Array, key: RawKey, most: int) -> Array:
    """Count the points under each end: all those in earlier cells, and some in its own.

    Offsets within a cell are a hash of its number, so all the ends in it see the same ones. The
    work does not depend on the weights.
    """
    cell = jnp.minimum(ends.whole, len(occupancy) - 1)
    so_far = prefix_sum(occupancy.astype(jnp.int32))
    inside = materialize(jnp.where(ends.whole == cell, take(occupancy, cell), 0)).astype(jnp.int32)
    first = materialize(take(so_far, cell) - inside)
    offsets = words_of(key, ends.whole)
    below = (
        ((i < inside) & (next(offsets) < ends.fraction)).astype(jnp.int32) for i in range(most)
    )
    return functools.reduce(lax.add, below, first)
