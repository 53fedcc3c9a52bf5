"""Fill a large array in blocks that fit the cache."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from jaxmc._core.compiling.batched import in_chunks
from jaxmc._core.compiling.platforms import materialize
from jaxmc._core.settings import on_cpu
from jaxmc._core.tracing.program import one_row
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

    def draw_block(number: Array, start: Array) -> Array:
        part = [lax.dynamic_slice(p, (start,), (size,)) if p.ndim else p for p in flat]
        return materialize(sampler(subkey(key, number), size, dtype, *part).astype(dtype))

    return in_chunks(draw_block, jax.ShapeDtypeStruct((), dtype), count, size).reshape(shape)


def rows_in_blocks(
    draw: Callable[[RawKey, int], Points], key: RawKey, count: int, row_size: int
) -> Points:
    """Like `in_blocks`, for a sampler of `count` points that each hold `row_size` scalars."""
    blocks = -(-count * row_size // _block_scalars())
    if blocks == 1:
        return draw(key, count)
    size = min(-(-count // (64 * blocks)) * 64, count)  # Other sizes may not be vectorised.
    row = one_row(jax.eval_shape(lambda: draw(key, 1)))
    return in_chunks(lambda i, _: materialize(draw(subkey(key, i), size)), row, count, size)


def _block_scalars() -> int:
    return 2**18 if on_cpu() else 2**25
