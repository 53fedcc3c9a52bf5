"""Limits, hashing and rounding that the point sets have in common."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxmc._core.arguments import MAX_ROWS, as_count, check_key
from jaxmc._core.compiling.compilation import cached_jit
from jaxmc._core.status import is_traced, missing_unless
from jaxmc._core.types import Converted, Count, PRNGKey
from jaxmc._kernels.bits import raw_key

MAX_INDEX = 2**32


def check_size(n: int, dim: int) -> None:
    if n * dim > MAX_ROWS:
        raise ValueError(
            f"{n:,} points in {dim} dimensions are {n * dim:,} numbers, past the limit of "
            f"{MAX_ROWS:,}. Use fewer, or an estimator such as jaxmc.integrate, which streams them."
        )


def sequence(
    points: Callable[..., Array], key: PRNGKey | None, n: Count, dim: int, skip: Converted
) -> Array:
    """Check the arguments, and return `n` rows of `points(key, start, n, dim, dtype)`."""
    n = as_count("n", n)
    check_size(n, dim)
    if key is not None:
        check_key(key)
    if not is_traced(skip):
        skip = as_count("skip", skip, minimum=0, maximum=2**63)
        if skip + n > MAX_INDEX:
            raise ValueError(f"skip + n must be at most 2^32 = {MAX_INDEX:,}; got {skip + n:,}.")
        skip = np.uint32(skip)
    elif skip.shape or not jnp.issubdtype(skip.dtype, jnp.integer):
        raise TypeError(f"a traced skip must be an integer scalar; got {skip.dtype}{skip.shape}.")
    return _sequence(key, skip, points=points, n=n, dim=dim)


@cached_jit
def _sequence(
    key: PRNGKey | None, skip: Array, *, points: Callable[..., Array], n: int, dim: int
) -> Array:
    start = skip.astype(jnp.uint32)
    in_range = (
        (skip >= 0) & (start.astype(skip.dtype) == skip) & (start <= np.uint32(MAX_INDEX - n))
    )
    rows = points(None if key is None else raw_key(key), start, n, dim, jnp.result_type(float))
    return missing_unless(in_range, rows)


def truncated_float(words: Array, dtype: DTypeLike) -> Array:
    """Return `words / 2^32`, rounded down so that a point never leaves its stratum."""
    if np.dtype(dtype) != np.float64:
        words = words & ~(words >> 24)  # Clears the bit that would round a 24-bit mantissa up.
    return words.astype(dtype) * 2.0**-32
