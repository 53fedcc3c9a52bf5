"""Random words from any JAX key.

Inside the library a key is two raw uint32 words. Words come from Philox4x32-10 and child keys from
Philox2x32-10 (Salmon, Moraes, Dror and Shaw, 2011), written as plain element-wise operations that
XLA vectorises.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.backend import materialize

_ROUNDS = 10
_MULTIPLIERS = (np.uint32(0xD2511F53), np.uint32(0xCD9E8D57))
_PAIR_MULTIPLIER = np.uint32(0xD256D193)
_KEY_STEPS = (0x9E3779B9, 0xBB67AE85)
# Keeps our counters apart from those that `jax.random` uses on a Philox key.
_STREAM_TAG = np.uint32(0x6A786D63)


def check_key(key: Any) -> None:
    """Refuse anything but a single typed or legacy key."""
    dtype = getattr(key, "dtype", None)
    if dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key):
        batch_shape = key.shape
    elif dtype == np.uint32 and key.ndim >= 1 and key.shape[-1] in (2, 4):
        batch_shape = key.shape[:-1]
    else:
        got = f"{dtype} array of shape {key.shape}" if dtype is not None else repr(key)
        raise TypeError(
            f"key must be a JAX PRNG key and comes first; got {got}. "
            "Make one from a seed with jax.random.key(seed)."
        )
    if batch_shape:
        raise ValueError(
            f"key must be a single key; got a batch of shape {batch_shape}. Use jax.vmap over it."
        )


def raw_key(key: Array) -> Array:
    """The two words that stand for a JAX key of any implementation."""
    typed = jnp.issubdtype(key.dtype, jax.dtypes.prng_key)
    data = jax.random.key_data(key) if typed else jnp.asarray(key)
    raw = jnp.resize(data, 2) if data.size < 2 else data[:2]
    for position in range(2, data.size):
        raw = subkey(raw, data[position])
    return raw


def subkey(key: Array, index: int | Array) -> Array:
    """Child number `index` of a raw key, independent of its parent and its siblings."""
    left, right = key[0], key[1]
    tweak = np.uint32(index) if isinstance(index, int) else index.astype(jnp.uint32)
    for step in range(_ROUNDS):
        round_key = lax.add(tweak, _key_step(0, step))
        mixed = lax.bitwise_xor(lax.mulhi(_PAIR_MULTIPLIER, left), right)
        left, right = lax.bitwise_xor(mixed, round_key), lax.mul(_PAIR_MULTIPLIER, left)
    return interleave([left, right])


def split(key: Array, count: int) -> Array:
    """The first `count` children of a raw key, as rows."""
    return jax.vmap(subkey, (None, 0))(key, lax.iota(jnp.uint32, count))


def typed_key(key: Array, impl: str = "philox4x32") -> Array:
    """A raw key as a JAX key, for code outside the library."""
    return jax.random.wrap_key_data(key, impl=impl)


def philox(key: Array, counter: Sequence[Array]) -> tuple[Array, Array, Array, Array]:
    """Philox4x32-10 of four counter words."""
    x0, x1, x2, x3 = counter
    key0, key1 = key[0], key[1]
    xor = lax.bitwise_xor
    for step in range(_ROUNDS):
        x0, x1, x2, x3 = (
            xor(xor(lax.mulhi(_MULTIPLIERS[1], x2), x1), lax.add(key0, _key_step(0, step))),
            lax.mul(_MULTIPLIERS[1], x2),
            xor(xor(lax.mulhi(_MULTIPLIERS[0], x0), x3), lax.add(key1, _key_step(1, step))),
            lax.mul(_MULTIPLIERS[0], x0),
        )
    return x0, x1, x2, x3


@jax.jit(static_argnums=1)
def random_words(key: Array, count: int) -> Array:
    """`count` independent uint32 words from a raw key."""
    index = lax.iota(jnp.uint32, -(-count // 4))
    zero = jnp.zeros_like(index)
    words = philox(key, (index, zero, zero, zero + _STREAM_TAG))
    return materialize(interleave(words)).reshape(-1)[:count]


def interleave(columns: Sequence[Array]) -> Array:
    """`jnp.stack(columns, -1)`, in a form that computes work shared by the columns only once.

    A stack compiles to one loop per column. Selecting on a short last axis compiles to one loop,
    provided that the result is materialised before it is reshaped.
    """
    shape = (*columns[0].shape, len(columns))
    spread = [lax.broadcast_in_dim(c, shape, tuple(range(len(shape) - 1))) for c in columns]
    result = spread[0]
    for number, column in enumerate(spread[1:], start=1):
        is_here = lax.broadcast_in_dim(np.arange(len(columns)) == number, shape, (len(shape) - 1,))
        result = lax.select(is_here, column, result)
    return result


def _key_step(word: int, step: int) -> np.uint32:
    return np.uint32(_KEY_STEPS[word] * step % 2**32)
