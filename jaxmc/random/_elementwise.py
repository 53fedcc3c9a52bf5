"""What every array sampler shares: shapes and types, and blocks that fit the cache."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core import compilation
from jaxmc._core.arguments import as_shape, broadcast_shape
from jaxmc._core.backend import materialize, on_cpu
from jaxmc._core.bits import check_key, raw_key, subkey
from jaxmc._core.conversion import as_array

# kernel(key, size, dtype, *parameters) -> `size` draws. A parameter is a scalar or one per draw.
Kernel = Callable[..., Array]

_LEAST_BLOCKS: dict[Kernel, int] = {}


def result_dtype(dtype: Any, kind: Any = jnp.floating) -> Any:
    default = float if kind is jnp.floating else int
    result = jax.dtypes.canonicalize_dtype(default if dtype is None else dtype)
    if not jnp.issubdtype(result, kind):
        raise ValueError(f"dtype must be of {kind.__name__} type; got {result}.")
    return result


def working_dtype(dtype: Any) -> Any:
    return np.dtype(np.float64 if dtype == np.float64 else np.float32)


def as_parameter(name: str, value: Any, dtype: Any) -> Any:
    with np.errstate(over="ignore"):
        return as_array(name, value).astype(working_dtype(dtype))


def result_shape(shape: Any, **parameters: Any) -> tuple[int, ...]:
    common = broadcast_shape(**parameters)
    if shape is None:
        return common
    wanted = as_shape(shape)
    pairs = zip(reversed(common), reversed(wanted), strict=False)
    if len(common) > len(wanted) or any(have not in (1, want) for have, want in pairs):
        raise ValueError(
            f"shape must be one that {' and '.join(parameters)} broadcast to, ending in {common}; "
            f"got {wanted}."
        )
    return wanted


def sample(
    kernel: Kernel, key: Array, shape: Any, dtype: Any, out_sharding: Any = None, **parameters: Any
) -> Array:
    """Run `kernel` for an array of `shape`, over which the `parameters` broadcast."""
    check_key(key)
    shape = result_shape(shape, **parameters)
    draws = _sample(key, *parameters.values(), kernel=kernel, shape=shape, dtype=dtype)
    return place(draws, out_sharding)


def place(draws: Array, out_sharding: Any) -> Array:
    return draws if out_sharding is None else jax.sharding.reshard(draws, out_sharding)


@compilation.kernel(wide=True)
def _sample(
    key: Array, *parameters: Array, kernel: Kernel, shape: tuple[int, ...], dtype: Any
) -> Array:
    return in_blocks(kernel, raw_key(key), shape, dtype, *parameters)


def blocks_of(size: int) -> Callable[[Kernel], Kernel]:
    """For a kernel with so few temporaries that it is faster in blocks beyond the cache."""

    def mark(kernel: Kernel) -> Kernel:
        _LEAST_BLOCKS[kernel] = size
        return kernel

    return mark


unblocked = blocks_of(2**31)  # As many entries as one key numbers.


def in_blocks(
    kernel: Kernel, key: Array, shape: tuple[int, ...], dtype: Any, *parameters: Array
) -> Array:
    """Fill an array block by block, so that working memory does not grow with it."""
    count = math.prod(shape)
    if count == 0:
        return jnp.zeros(shape, dtype)
    flat = [
        p.reshape(()) if p.size == 1 else jnp.broadcast_to(p, shape).ravel() for p in parameters
    ]
    blocks = -(-count // max(2**18 if on_cpu() else 2**25, _LEAST_BLOCKS.get(kernel, 0)))
    if blocks == 1 or jax.export.is_symbolic_dim(count):
        return kernel(key, count, dtype, *flat).astype(dtype).reshape(shape)
    size = -(-count // (64 * blocks)) * 64

    def fill_block(number: Array, out: Array) -> Array:
        # The last block overlaps the one before it, and replaces those draws with fresh ones.
        start = jnp.minimum(number * size, count - size)
        part = [lax.dynamic_slice(p, (start,), (size,)) if p.ndim else p for p in flat]
        draws = materialize(kernel(subkey(key, number), size, dtype, *part).astype(dtype))
        return lax.dynamic_update_slice(out, draws, (start,))

    return lax.fori_loop(0, blocks, fill_block, jnp.zeros(count, dtype)).reshape(shape)
