"""Point sets with one point per cell of a grid: Latin hypercubes and midpoints."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxmc._core.arguments import as_count, check_key
from jaxmc._core.compiling.compilation import cached_jit
from jaxmc._core.hashing import mix
from jaxmc._core.types import Count, PRNGKey, RawKey
from jaxmc._kernels.bits import high_product, random_words, raw_key, subkey
from jaxmc._kernels.variates import below_one, uniforms
from jaxmc.qmc._shared import check_size

_FEISTEL_ROUNDS = 4


def latin_hypercube(key: PRNGKey, n: Count, dim: Count) -> Array:
    """`n` uniform points with exactly one in each of `n` equal slices of every axis.

    Slices are assigned by keyed permutations, so nothing is sorted. In float32, more than 2^22
    slices cannot be told apart near 1.

    Args:
        key: a JAX key.
        n: how many points.
        dim: the number of coordinates.

    Returns:
        An array of shape `(n, dim)`.

    Raises:
        ValueError: if the array would be too large.

    Examples:
        >>> sorted((mc.qmc.latin_hypercube(jax.random.key(0), 4, 2)[:, 0] * 4).astype(int).tolist())
        [0, 1, 2, 3]
    """
    check_key(key)
    n, dim = as_count("n", n), as_count("dim", dim)
    check_size(n, dim)
    return _latin_hypercube(key, n=n, dim=dim)


def midpoint_grid(points_per_dim: Count, dim: Count) -> Array:
    """The `points_per_dim ** dim` cell centres of a regular grid, the last axis varying fastest.

    Args:
        points_per_dim: the cells along each axis.
        dim: the number of coordinates.

    Returns:
        An array with a row for each point of the unit cube.

    Raises:
        ValueError: if the grid would be too large.

    Examples:
        >>> mc.qmc.midpoint_grid(2, 2).tolist()
        [[0.25, 0.25], [0.25, 0.75], [0.75, 0.25], [0.75, 0.75]]
    """
    side, dim = as_count("points_per_dim", points_per_dim), as_count("dim", dim)
    if dim * np.log10(side) > 30:
        raise ValueError(f"a grid of {side}^{dim} points is too large. Use jaxmc.qmc.sobol.")
    check_size(side**dim, dim)
    return _midpoint_grid(side=side, dim=dim)


@cached_jit
def _latin_hypercube(key: PRNGKey, *, n: int, dim: int) -> Array:
    return latin_points(raw_key(key), n, dim, jnp.result_type(float))


@cached_jit
def _midpoint_grid(*, side: int, dim: int) -> Array:
    return midpoints(lax.iota(jnp.uint32, side**dim), side, dim, jnp.result_type(float))


def midpoints(index: Array, side: int, dim: int, dtype: DTypeLike) -> Array:
    strides = [np.uint32(side**power) for power in reversed(range(dim))]
    cells = jnp.stack([index // stride % np.uint32(side) for stride in strides], axis=1)
    return below_one((cells.astype(dtype) + 0.5) / side)


def latin_points(key: RawKey, n: int, dim: int, dtype: DTypeLike) -> Array:
    cell = _permutations(subkey(key, 0), n, dim).T.astype(dtype)
    offset = uniforms(subkey(key, 1), n * dim, dtype).reshape(n, dim)
    # Keep clear of the slice's edges by the rounding of the sum and the division.
    margin = jnp.minimum((cell + 1) * (1.5 * float(jnp.finfo(dtype).eps)), 0.5)
    offset = jnp.clip(offset, jnp.where(cell > 0, margin, 0), 1 - margin)
    return below_one((cell + offset) / n)


def _permutations(key: RawKey, n: int, count: int) -> Array:
    """Return `count` rows, each a keyed permutation of 0 .. n - 1 with uniform entries."""
    low_bits = max(n.bit_length() // 2, 1)
    mask, rows = np.uint32((1 << low_bits) - 1), np.uint32(-(-n >> low_bits))
    seeds = random_words(key, (2 * _FEISTEL_ROUNDS + 1) * count).reshape(-1, count, 1)

    def add_modulo(a: Array, b: Array, modulus: np.uint32) -> Array:
        return jnp.where(a + b >= modulus, a + b - modulus, a + b)

    def shuffle(values: Array) -> Array:
        # A Feistel network on (high, low): a permutation of a range slightly above n.
        high, low = values >> low_bits, values & mask
        for step in range(_FEISTEL_ROUNDS):
            low ^= mix(high + seeds[2 * step]) & mask
            high = add_modulo(high, high_product(mix(low + seeds[2 * step + 1]), rows), rows)
        return (high << low_bits) | low

    def walk(values: Array) -> Array:
        return jnp.where(values >= n, shuffle(values), values)

    # Following a cycle returns to the range within as many steps as there are excess values.
    values = shuffle(lax.broadcasted_iota(jnp.uint32, (count, n), 1))
    if int(rows) << low_bits > n:
        values = lax.while_loop(lambda values: jnp.any(values >= n), walk, values)
    return add_modulo(values, high_product(seeds[-1], np.uint32(n)), np.uint32(n))
