"""Random words from any JAX key.

Inside the library a key is two raw uint32 words. Words come from Threefry2x32-20 (Salmon, Moraes,
Dror and Shaw, 2011), JAX's own default, but unrolled: on a CPU, JAX runs it as a slow rolled loop.
Philox is no faster here, and its `lax.mulhi` does not compile for several devices on JAX 0.10.
"""

import itertools
import math
import zlib
from collections.abc import Callable, Iterator, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.random import define_prng_impl
from jax.typing import ArrayLike

from jaxmc._core.compiling.platforms import materialize
from jaxmc._core.hashing import GOLDEN, mix
from jaxmc._core.settings import on_cpu
from jaxmc._core.sharding import Devices
from jaxmc._core.types import PRNGKey, RawKey

_ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)  # These and the next two are Threefry's own.
_PARITY = np.uint32(0x1BD11BDA)
_ROUNDS = 20
_WORD_TAG = np.uint32(0x6A786D63)  # A high counter word that `jax.random` never reaches.
_HASHES_PER_ATTEMPT = 16  # So one attempt at a draw may use up to 32 words.

Words = Iterator[Array]  # Each step gives every entry of an array one more independent uint32.


def raw_key(key: PRNGKey) -> Array:
    """Return the two words that stand for a JAX key of any implementation."""
    typed = jnp.issubdtype(key.dtype, jax.dtypes.prng_key)
    data = jax.random.key_data(key) if typed else jnp.asarray(key)
    raw = jnp.resize(data, (2,)) if data.size < 2 else data[:2]
    for position in range(2, data.size):
        raw = subkey(raw, data[position])
    return raw


def subkey(key: RawKey, index: int | Array) -> Array:
    """Return child number `index` of a raw key, independent of its parent and its siblings."""
    counter = np.uint32(index) if isinstance(index, int) else index.astype(jnp.uint32)
    return _child(key, counter)


@jax.jit
def _child(key: RawKey, counter: Array) -> Array:
    # A child is only ever a key of the cipher, which needs it to be distinct and no more. Two
    # Feistel rounds give that, and compile far faster than a full hash.
    left = key[0] ^ mix(key[1] + (counter + 1) * GOLDEN)
    return interleave([left, key[1] ^ mix(left + counter + _WORD_TAG)])


def split(key: RawKey, count: int) -> Array:
    """Return the first `count` children of a raw key, as rows."""
    return jax.vmap(subkey, (None, 0))(key, lax.iota(jnp.uint32, count))


def device_key(key: RawKey, devices: Devices) -> Array:
    """Return this device's own child of a key, or with no mesh the key itself."""
    return subkey(key, devices.index()) if devices.axes else key


def typed_key(key: RawKey, *, default_kind: bool = False) -> Array:
    """Wrap a raw key as a JAX key, for code outside the library."""
    return jax.random.wrap_key_data(key, impl="threefry2x32" if default_kind else _UNROLLED)


@jax.jit
def threefry(key: RawKey, left: Array, right: ArrayLike) -> tuple[Array, Array]:
    schedule = key[0], key[1], key[0] ^ key[1] ^ _PARITY
    left, right = lax.add(left, schedule[0]), jnp.broadcast_to(right + schedule[1], left.shape)
    for step in range(_ROUNDS):
        shift = _ROTATIONS[step % 8]
        left = lax.add(left, right)
        high = lax.shift_left(right, np.uint32(shift))
        low = lax.shift_right_logical(right, np.uint32(32 - shift))
        right = lax.bitwise_xor(lax.bitwise_or(high, low), left)
        if step % 4 == 3:
            injection = step // 4 + 1
            left = lax.add(left, schedule[injection % 3])
            right = lax.add(lax.add(right, schedule[(injection + 1) % 3]), np.uint32(injection))
    return left, right


def words_of(key: RawKey, entries: Array, attempt: int | Array = 0) -> Words:
    """Return the words of these entry numbers, as a formula that fuses into its user."""
    block = jnp.asarray(attempt).astype(jnp.uint32) + 1  # Those up to 0 are for `in_pairs`.
    return _words(key, entries, _WORD_TAG + _HASHES_PER_ATTEMPT * block)


def _words(key: RawKey, entries: Array, start: Array | np.uint32) -> Words:
    hashes = (start + np.uint32(number) for number in range(_HASHES_PER_ATTEMPT))
    counters = entries.astype(jnp.uint32)
    return itertools.chain.from_iterable(threefry(key, counters, tag) for tag in hashes)


def words_for(key: RawKey, count: int) -> Words:
    """Return the words of the entries 0 to `count` - 1."""
    return words_of(key, lax.iota(jnp.uint32, count))


def in_pairs(
    key: RawKey, count: int, pair: Callable[[Words], Sequence[Array]], *, layout: str = ""
) -> Array:
    """Make `count` values in one fused loop. Neighbours share their words, as a hash gives two.

    With one key, entry i of a sampler must be independent of every other entry of another sampler,
    or the correlation of their estimates would go unseen. So these words are not those of
    `words_of`, and a `pair` that does not take one word for each entry, in order, names its
    `layout`, which gets words of its own.
    """
    start = _WORD_TAG - np.uint32(_HASHES_PER_ATTEMPT * (zlib.crc32(layout.encode()) >> 12))
    if on_cpu():
        both = interleave(pair(_words(key, lax.iota(jnp.uint32, -(-count // 2)), start)))
        return first(materialize(both).reshape(-1), count)
    entries = lax.iota(jnp.uint32, count)
    even, odd = pair(_words(key, entries >> 1, start))
    return jnp.where(entries & 1 == 0, even, odd)


@jax.jit(static_argnums=1)
def random_words(key: RawKey, count: int) -> Array:
    """Draw `count` independent uint32 words from a raw key."""
    return in_pairs(key, count, lambda words: (next(words), next(words)))


def first(values: Array, count: int) -> Array:
    """Return `values[:count]`, even if JAX cannot prove that a symbolic count fits."""
    if jax.export.is_symbolic_dim(count):
        return values.at[jnp.arange(count)].get(mode="promise_in_bounds")
    return values[:count]


def high_product(a: ArrayLike, b: ArrayLike) -> Array:
    """Return the high word of the product of two uint32 words, computed from their halves."""
    a, b = jnp.asarray(a), jnp.asarray(b)
    a_high, a_low, b_high, b_low = a >> 16, a & 0xFFFF, b >> 16, b & 0xFFFF
    middle = a_high * b_low + ((a_low * b_low) >> 16)
    return a_high * b_high + (middle >> 16) + ((a_low * b_high + (middle & 0xFFFF)) >> 16)


def interleave(columns: Sequence[Array]) -> Array:
    """Like `jnp.stack(columns, -1)`, but does the work that the columns share only once.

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


def _bits(key: RawKey, width: int, shape: tuple[int, ...]) -> Array:
    count = math.prod(shape)
    if width < 64:
        return random_words(key, count).astype(f"uint{width}").reshape(shape)
    high, low = random_words(key, 2 * count).astype(jnp.uint64).reshape(2, *shape)
    return high << 32 | low


def _children(key: RawKey, shape: tuple[int, ...]) -> Array:
    # A user's code may chain these without limit, so they take the whole hash, unlike `subkey`.
    numbers = lax.iota(jnp.uint32, math.prod(shape))
    return jnp.stack(threefry(key, numbers, np.uint32(0)), axis=-1).reshape(*shape, 2)


# JAX's Threefry is slow on a CPU, and its Philox does not compile for several devices.
_UNROLLED = define_prng_impl(
    key_shape=(2,),
    seed=lambda seed: jax.random.key_data(jax.random.key(seed, impl="threefry2x32")),
    split=_children,
    random_bits=_bits,
    fold_in=lambda key, data: jnp.stack(threefry(key, jnp.asarray(data, jnp.uint32), np.uint32(1))),
    name="jaxmc",
    tag="mc",
)
