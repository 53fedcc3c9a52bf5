"""Sobol points with Joe and Kuo's direction numbers."""

import functools
import importlib.resources

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxmc._core.arguments import as_count
from jaxmc._core.types import Converted, Count, PRNGKey, RawKey
from jaxmc._kernels.bits import random_words
from jaxmc._kernels.digits import linear_digits
from jaxmc.qmc._shared import sequence, truncated_float

MAX_DIM = 21_201
_BITS = 32


def sobol(key: PRNGKey | None, n: Count, dim: Count, *, skip: Count = 0) -> Array:
    """Points `skip` to `skip + n` of the Sobol sequence, in up to 21,201 dimensions.

    With a key, the digits get a nested scramble by hashing (Laine and Karras, 2011; Burley, 2020):
    each point is uniform and strictly inside the cube, and a block of 2^m points is still a digital
    net. With `key=None` the sequence is not scrambled, and starts at the origin, in SciPy's order.
    `skip` costs nothing, may be traced, and must keep `skip + n` within 2^32. The points are most
    even if `n` is a power of two.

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
        >>> mc.qmc.sobol(None, 4, 2).tolist()
        [[0.0, 0.0], [0.5, 0.5], [0.75, 0.25], [0.25, 0.75]]
    """
    return sequence(sobol_points, key, n, as_count("dim", dim, maximum=MAX_DIM), skip)


def sobol_points(key: RawKey | None, start: Array, n: int, dim: int, dtype: DTypeLike) -> Array:
    as_count("the dimension of Sobol points", dim, maximum=MAX_DIM)
    digits = linear_digits(jnp.asarray(_generator_columns(dim)), start, n)
    if key is None:
        return truncated_float(_reverse_bits(digits), dtype)
    seeds = random_words(key, 3 * dim).reshape(3, 1, dim)
    points = truncated_float(_reverse_bits(_scramble(digits, *seeds)), dtype)
    return points + 2.0**-33 if np.dtype(dtype) == np.float64 else jnp.maximum(points, 2.0**-33)


def _scramble(digits: Array, first: Array, factor: Array, second: Array) -> Array:
    # With the leading digit in the lowest bit, carries move only towards later digits. So each
    # step flips a digit by a function of the digits before it, which is what keeps the net.
    digits ^= digits * np.uint32(0x3D20ADEA)
    digits = (digits + first) * (factor | 1)
    digits ^= digits * np.uint32(0x05526C56)
    digits += second
    return digits ^ (digits * np.uint32(0x53A22864))


def _reverse_bits(words: Converted) -> Converted:
    for shift, mask in ((1, 0x55555555), (2, 0x33333333), (4, 0x0F0F0F0F), (8, 0x00FF00FF)):
        words = ((words >> shift) & mask) | ((words & mask) << shift)
    return (words >> 16) | (words << 16)


@functools.lru_cache(maxsize=8)
def _generator_columns(dim: int) -> np.ndarray:
    """Return the (32, dim) words that each index bit contributes, leading digit lowest."""
    with (importlib.resources.files(__package__) / "joe_kuo.npz").open("rb") as file:
        table = np.load(file)
        polynomials, initial = table["polynomials"][:dim].astype(np.int64), table["initial"][:dim]
    degree = np.log2(polynomials).astype(np.int64)
    m = np.zeros((_BITS, dim), np.int64)
    m[: initial.shape[1]] = initial.T
    for k in range(1, _BITS):
        following = m[np.maximum(k - degree, 0), np.arange(dim)]
        for lag in range(1, min(k, degree.max()) + 1):
            used = (lag <= degree) & (polynomials >> np.maximum(degree - lag, 0) & 1 == 1)
            following = following ^ np.where(used, m[k - lag] << lag, 0)
        m[k] = np.where(k >= degree, following, m[k])
    m[:, 0] = 1  # The first coordinate is van der Corput's sequence.
    directions = (m << np.arange(_BITS - 1, -1, -1)[:, None]).astype(np.uint32)
    directions[1:] ^= directions[:-1].copy()  # Gray-code order.
    return np.asarray(_reverse_bits(directions))
