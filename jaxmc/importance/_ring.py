"""Global resampling over a ring of devices, each holding only two shards at a time."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._core.sharding import Devices
from jaxmc._core.status import per_row
from jaxmc._core.types import PyTree, RawKey
from jaxmc._kernels import fixed_point as fixed
from jaxmc._kernels.bits import device_key, random_words, subkey
from jaxmc._kernels.offspring import split_expected
from jaxmc._kernels.rows import take
from jaxmc._kernels.search import count_at_most

_SPAN = 2**30  # Independent points fall on [0, 2^30).


def resample_across(
    key: RawKey, weights: Array, rows: PyTree, count: int, method: str, devices: Devices
) -> PyTree:
    """Draw `count` of the `rows` by `weights`. Those and the result are split over the devices.

    Each device owns some output slots and their points on the line of cumulative weight. The shards
    of the input go round the ring, and a device copies a row when its point falls in that shard.
    """

    def run(key: RawKey, weights: Array, rows: PyTree) -> PyTree:
        positions, points = _line_and_points(key, weights, count, method, devices)

        def claim(shard: PyTree, mine: PyTree, settled: Array) -> tuple[PyTree, Array]:
            """Keep the candidate from the earliest shard whose end lies past the point."""
            source, positions, rows = shard
            rank = jnp.stack(
                [count_at_most(*pair) for pair in zip(positions, points[:-1], strict=True)]
            )
            rank = jnp.take_along_axis(rank, points[-1][None], axis=0)[0]
            wins = (rank < len(weights)) & (source < settled)
            candidate = take(rows, jnp.minimum(rank, len(weights) - 1))
            kept = jax.tree.map(lambda a, b: jnp.where(per_row(wins, a), a, b), candidate, mine)
            return kept, jnp.where(wins, source, settled)

        def pass_shard_on(_: int, state: PyTree) -> PyTree:
            shard, mine, settled = state
            shard = devices.pass_on(shard)
            return shard, *claim(shard, mine, settled)

        size = count // devices.count
        empty = jax.tree.map(lambda x: jnp.zeros((size, *x.shape[1:]), x.dtype), rows)
        own_shard = devices.index(), positions, rows
        state = own_shard, *claim(own_shard, empty, jnp.full(size, devices.count, jnp.int32))
        return lax.fori_loop(0, devices.count - 1, pass_shard_on, state)[1]

    return devices.run(run, (key, weights, rows), split_in=(False, True, True), split_out=True)


def _line_and_points(
    key: RawKey, weights: Array, count: int, method: str, devices: Devices
) -> tuple[list[fixed.Fixed], list[Any]]:
    """Lay out a resampling scheme as points on lines of cumulative weight.

    It returns the rows' positions on each line, and a list of each output slot's point on each
    line, followed by which line the slot uses. Only residual resampling has two lines.
    """
    size = count // devices.count
    slots = devices.index() * size + lax.iota(jnp.int32, size)
    first, second = random_words(device_key(subkey(key, 0), devices), 2 * size).reshape(2, size)
    independent, only = fixed.Fixed((first >> 2).astype(jnp.int32), second), jnp.zeros_like(slots)
    if method == "multinomial":
        return [fixed.cumulative_positions(weights, _SPAN, devices)], [independent, only]
    if method != "residual":
        shared = jnp.broadcast_to(random_words(subkey(key, 1), 1), (size,))
        points = fixed.Fixed(slots, shared if method == "systematic" else second)
        return [fixed.cumulative_positions(weights, count, devices)], [points, only]
    whole, remainders = split_expected(weights, count, devices)
    copies, total = fixed.running_sum_across(
        fixed.Fixed(whole, jnp.zeros(len(whole), jnp.uint32)), devices
    )
    lines = [copies, fixed.cumulative_positions(remainders, _SPAN, devices)]
    certain = fixed.Fixed(slots, jnp.zeros_like(second))
    return lines, [certain, independent, (slots >= total.whole).astype(jnp.int32)]
