"""Quick hashes of arrays, for identifiers and reproducible signs. They are not random streams."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxmc._core.types import PyTree

GOLDEN = np.uint32(0x9E3779B9)  # 2^32 over the golden ratio: its multiples spread evenly.


def mix(word: Array) -> Array:
    """Apply MurmurHash3's finaliser, a bijection in which each input bit affects every other."""
    word = (word ^ (word >> 16)) * np.uint32(0x85EBCA6B)
    word = (word ^ (word >> 13)) * np.uint32(0xC2B2AE35)
    return word ^ (word >> 16)


def hash_entries(*arrays: ArrayLike) -> Array:
    """Hash arrays of one shape together, entry by entry, into uint32 words."""
    hashed = jnp.zeros((), jnp.uint32)
    for array in arrays:
        hashed = mix(hashed + GOLDEN + _as_words(lax.stop_gradient(jnp.asarray(array))))
    return hashed


def fingerprint(tree: PyTree) -> Array:
    """Hash every entry of a pytree, in order, into one uint32 word."""
    hashed = jnp.zeros((), jnp.uint32)
    for leaf in jax.tree.leaves(tree):
        entries = jnp.ravel(leaf)
        words = hash_entries(lax.iota(jnp.uint32, entries.size), entries)
        hashed = mix(hashed + jnp.sum(words, dtype=jnp.uint32))
    return hashed


def signs(seeds: Array, count: int) -> Array:
    """Return `count` pseudo-random signs for each seed, along a new last axis."""
    steps = lax.broadcast_to_rank(lax.iota(jnp.uint32, count) * GOLDEN, seeds.ndim + 1)
    return jnp.where(mix(seeds[..., None] + steps) & 1 == 0, jnp.int8(1), jnp.int8(-1))


def _as_words(array: Array) -> Array:
    if jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
        return jnp.sum(jax.random.key_data(array), axis=-1, dtype=jnp.uint32)
    if jnp.iscomplexobj(array):
        return mix(_as_words(array.real)) + _as_words(array.imag)
    if not jnp.issubdtype(array.dtype, jnp.floating):
        return array.astype(jnp.uint32)
    if array.dtype.itemsize <= 4:
        return lax.bitcast_convert_type(array.astype(jnp.float32), jnp.uint32)
    halves = lax.bitcast_convert_type(array, jnp.uint32)
    return mix(halves[..., 0]) + halves[..., 1]
