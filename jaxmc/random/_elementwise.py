"""What every array sampler shares: shapes and types, blocks that fit the cache, and retries."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.arguments import as_shape, broadcast_shape
from jaxmc._core.backend import batch_capacity, materialize
from jaxmc._core.bits import check_key, raw_key, subkey
from jaxmc._core.compilation import compiled
from jaxmc._core.conversion import as_array
from jaxmc._core.prefix import take, write_rows
from jaxmc._core.retry import retry_pending
from jaxmc._core.status import blank_unless

# kernel(key, size, dtype, *parameters) -> `size` draws. A parameter is a scalar or one per draw.
Kernel = Callable[..., Array]

# Every proposal here is accepted with probability above 0.4, so this many failures never happen.
_MAX_ATTEMPTS = 128
_WHOLE_REDRAW = 4096  # Up to this size, a queue would save less than it costs to compile.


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


@compiled
def _sample(
    key: Array, *parameters: Array, kernel: Kernel, shape: tuple[int, ...], dtype: Any
) -> Array:
    return in_blocks(kernel, raw_key(key), shape, dtype, *parameters)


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
    blocks = -(-count // (2 * batch_capacity(1)))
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


def until_accepted(
    attempt: Callable[..., tuple[Array, Array]], key: Array, size: int, *parameters: Array
) -> Array:
    """Repeat `attempt(key, size, *parameters) -> (draws, rejected)` for the rejected entries."""
    parameters = lax.stop_gradient(parameters)

    def numbered(number: Array, size: int, *parameters: Array) -> tuple[Array, Array]:
        draws, rejected = attempt(subkey(key, number), size, *parameters)
        rejected = materialize(rejected)
        return blank_unless(~rejected, draws), rejected

    if jax.export.is_symbolic_dim(size) or size <= _WHOLE_REDRAW:

        def redraw(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            number, draws, pending = state
            fresh, rejected = numbered(number, size, *parameters)
            return number + 1, jnp.where(pending, fresh, draws), pending & rejected

        like = jax.eval_shape(lambda: attempt(key, size, *parameters)[0])
        state = jnp.int32(0), jnp.zeros(size, like.dtype), jnp.ones(size, bool)
        return lax.while_loop(lambda s: jnp.any(s[2]) & (s[0] < _MAX_ATTEMPTS), redraw, state)[1]

    chunk = 64 * -(-size // 2048)

    def retry(carry: tuple[Array, Array], entries: Array, _: Array) -> tuple[Any, Array]:
        number, draws = carry
        own = [take(p, jnp.minimum(entries, size - 1)) if p.ndim else p for p in parameters]
        fresh, rejected = numbered(number, chunk, *materialize(own))
        in_budget = number < _MAX_ATTEMPTS * (size // chunk + 1)
        return (number + 1, write_rows(draws, entries, fresh)), rejected & in_budget

    draws, pending = numbered(jnp.int32(0), size, *parameters)
    carry = jnp.int32(1), jnp.pad(materialize(draws), (0, 1))
    return retry_pending(retry, carry, pending, [chunk])[1][:size]


def only_if_needed(needed: Array, draw: Callable[[], Array], otherwise: Array) -> Array:
    """`where(needed, draw(), otherwise)`, skipping the draw when no entry needs it."""
    return lax.cond(
        jnp.any(needed), lambda: jnp.where(needed, draw(), otherwise), lambda: otherwise
    )
