"""Fill a large array in blocks that fit the cache."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from jaxmc._core.compiling.platforms import materialize
from jaxmc._core.settings import on_cpu
from jaxmc._core.types import Points, RawKey
from jaxmc._kernels.bits import subkey

# sampler(key, size, dtype, *parameters) -> `size` draws. A parameter is a scalar or one per draw.
ArraySampler = Callable[..., Array]
_LEAST_BLOCKS: dict[ArraySampler, int] = {}


def blocks_of(size: int) -> Callable[[ArraySampler], ArraySampler]:
    """Set a larger block, for a sampler with so few temporaries that it gains from one."""

    def register(sampler: ArraySampler) -> ArraySampler:
        _LEAST_BLOCKS[sampler] = size
        return sampler

    return register


unblocked = blocks_of(2**31)  # As many entries as one key numbers.


def in_blocks(
    sampler: ArraySampler, key: RawKey, shape: tuple[int, ...], dtype: DTypeLike, *parameters: Array
) -> Array:
    """Fill an array block by block, so that working memory does not grow with it."""
    count = math.prod(shape)
    if count == 0:
        return jnp.zeros(shape, dtype)
    flat = [
        p.reshape(()) if p.size == 1 else jnp.broadcast_to(p, shape).ravel() for p in parameters
    ]
    # A parameter for each entry brings temporaries of its own.
    least = _LEAST_BLOCKS.get(sampler, 0) // (4 if any(p.ndim for p in flat) else 1)
    blocks = -(-count // max(_block_scalars(), least))
    if blocks == 1 or jax.export.is_symbolic_dim(count):
        return sampler(key, count, dtype, *flat).astype(dtype).reshape(shape)
    size = -(-count // (64 * blocks)) * 64

    def fill_block(number: Array, out: Array) -> Array:
        # The last block overlaps the one before it, and replaces those draws with fresh ones.
        start = jnp.minimum(number * size, count - size)
        part = [lax.dynamic_slice(p, (start,), (size,)) if p.ndim else p for p in flat]
        draws = materialize(sampler(subkey(key, number), size, dtype, *part).astype(dtype))
        return lax.dynamic_update_slice(out, draws, (start,))

    return lax.fori_loop(0, blocks, fill_block, jnp.zeros(count, dtype)).reshape(shape)


def rows_in_blocks(
    draw: Callable[[RawKey, int], Points], key: RawKey, count: int, row_size: int
) -> Points:
    """Like `in_blocks`, for a sampler of `count` points that each hold `row_size` scalars."""
    blocks = -(-count * row_size // _block_scalars())
    if blocks == 1:
        return draw(key, count)
    size = min(-(-count // (64 * blocks)) * 64, count)  # Other sizes may not be vectorised.

    def fill_block(number: Array, out: Points) -> Points:
        start, rows = number * size, materialize(draw(subkey(key, number), size))
        # JAX moves the last block back, so that it ends with the output.
        return jax.tree.map(lambda x, y: lax.dynamic_update_slice_in_dim(x, y, start, 0), out, rows)

    like = jax.eval_shape(lambda: draw(key, 1))
    empty = jax.tree.map(lambda x: jnp.zeros((count, *x.shape[1:]), x.dtype), like)
    return lax.fori_loop(0, -(-count // size), fill_block, empty)


def _block_scalars() -> int:
    return 2**18 if on_cpu() else 2**25
