"""Halton points with a nested scramble of their digits."""

import functools
import itertools
import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxmc._core.arguments import as_count
from jaxmc._core.hashing import mix
from jaxmc._core.types import Count, PRNGKey, RawKey
from jaxmc._kernels.bits import high_product, random_words
from jaxmc._kernels.variates import below_one
from jaxmc.qmc._shared import sequence

MAX_DIM = 6_542  # The primes below 2^16, whose digits multiply without overflow.
# (smallest base, digits that a 32-bit index can have in it): larger bases stop sooner.
_TIERS = ((2, 32), (5, 14), (17, 8), (257, 4), (2**16, 0))


def halton(key: PRNGKey | None, n: Count, dim: Count, *, skip: Count = 0) -> Array:
    """Points `skip` to `skip + n` of the Halton sequence, in up to 6,542 dimensions.

    With a key, each digit passes through a random affine map chosen by the digits before it (Owen,
    1995; Matousek, 1998), so each point is uniform and strictly inside the cube. With `key=None`
    the sequence is not scrambled, and starts at the origin. `skip` is as in `sobol`.

    Args:
        key: a JAX key, or None for the plain sequence.
        n: how many points.
        dim: the number of coordinates.
        skip: the index of the first point.

    Returns:
        An array of shape `(n, dim)`.

    Raises:
        ValueError: if `dim`, `skip + n` or the array's size is past its limit.

    Examples:
        >>> (mc.qmc.halton(None, 3, 2) * 12).round().tolist()
        [[0.0, 0.0], [6.0, 4.0], [3.0, 8.0]]
    """
    return sequence(halton_points, key, n, as_count("dim", dim, maximum=MAX_DIM), skip)


def halton_points(key: RawKey | None, start: Array, n: int, dim: int, dtype: DTypeLike) -> Array:
    bases = _primes()[: as_count("the dimension of Halton points", dim, maximum=MAX_DIM)]
    index = start + lax.iota(jnp.uint32, n)
    seeds = None if key is None else random_words(key, dim)
    parts = []
    for (smallest, digits), (next_smallest, _) in itertools.pairwise(_TIERS):
        tier = slice(*np.searchsorted(bases, [smallest, next_smallest]))
        if len(bases[tier]):
            tier_seeds = None if seeds is None else seeds[tier]
            parts.append(_radical_inverse(index, bases[tier], digits, tier_seeds, dtype))
    points = below_one(jnp.concatenate(parts).T)
    return points if key is None else jnp.maximum(points, 2.0**-33)


def _radical_inverse(
    index: Array, bases: np.ndarray, digits: int, seeds: Array | None, dtype: DTypeLike
) -> Array:
    """Mirror the digits of each index about the radix point, with a row for each base."""
    base = jnp.asarray(bases[:, None], jnp.uint32)
    reciprocal = jnp.asarray(2**32 // bases[:, None], jnp.uint32)

    def divide(value: Array) -> tuple[Array, Array]:
        # Multiplying by a reciprocal vectorises, and integer division does not.
        quotient = high_product(value, reciprocal)
        quotient += value - quotient * base >= base
        return quotient, value - quotient * base

    def next_digit(
        carry: tuple[Array, Array, Array], place: Array
    ) -> tuple[tuple[Array, Array, Array], None]:
        rest, path, total = carry
        rest, digit = divide(rest)
        following = mix(path + digit + np.uint32(0x9E3779B9))
        if seeds is not None:
            factor = 1 + high_product(mix(~path), base - 1)
            digit = divide(factor * digit + high_product(path, base))[1]
        return (rest, following, total + digit.astype(dtype) * place), None

    shape = (len(bases), len(index))
    path = (
        jnp.zeros(shape, jnp.uint32) if seeds is None else jnp.broadcast_to(seeds[:, None], shape)
    )
    places = bases[None, :, None] ** -np.arange(1.0, digits + 1)[:, None, None]
    first = jnp.broadcast_to(index, shape), path, jnp.zeros(shape, dtype)
    return lax.scan(next_digit, first, jnp.asarray(places, dtype))[0][2]


@functools.cache
def _primes() -> np.ndarray:
    is_prime = np.arange(2**16) > 1
    for factor in range(2, math.isqrt(2**16) + 1):
        is_prime[factor * factor :: factor] = False
    return np.flatnonzero(is_prime)
