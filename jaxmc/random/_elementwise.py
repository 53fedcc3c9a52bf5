"""What every array sampler shares: the shape, type and placement of its result."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxmc._core.arguments import as_shape, broadcast_shape, check_key
from jaxmc._core.compiling import compilation
from jaxmc._core.conversion import as_array
from jaxmc._core.types import Converted, Numbers, PRNGKey, Shape
from jaxmc._kernels.bits import raw_key
from jaxmc._kernels.blocks import ArraySampler, in_blocks

OutSharding = jax.sharding.NamedSharding | jax.sharding.PartitionSpec


def result_dtype(dtype: DTypeLike | None, kind: type = jnp.floating) -> np.dtype:
    default = float if kind is jnp.floating else int
    result = jax.dtypes.canonicalize_dtype(default if dtype is None else dtype)
    if not jnp.issubdtype(result, kind):
        raise ValueError(f"dtype must be of {kind.__name__} type; got {result}.")
    return result


def working_dtype(dtype: DTypeLike) -> np.dtype:
    return np.dtype(np.float64 if dtype == np.float64 else np.float32)


def as_parameter(name: str, value: Numbers, dtype: DTypeLike) -> Converted:
    with np.errstate(over="ignore"):
        return as_array(name, value).astype(working_dtype(dtype))


def result_shape(
    shape: Shape | None, **parameters: Array | jax.ShapeDtypeStruct
) -> tuple[int, ...]:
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
    sampler: ArraySampler,
    key: PRNGKey,
    shape: Shape | None,
    dtype: DTypeLike,
    out_sharding: OutSharding | None = None,
    **parameters: Converted,
) -> Array:
    """Run `sampler` for an array of `shape`, over which the `parameters` broadcast."""
    check_key(key)
    shape = result_shape(shape, **parameters)
    draws = _sample(key, *parameters.values(), sampler=sampler, shape=shape, dtype=dtype)
    return place(draws, out_sharding)


def place(draws: Array, out_sharding: OutSharding | None) -> Array:
    return draws if out_sharding is None else jax.sharding.reshard(draws, out_sharding)


@compilation.cached_jit(wide=True)
def _sample(
    key: PRNGKey,
    *parameters: Array,
    sampler: ArraySampler,
    shape: tuple[int, ...],
    dtype: DTypeLike,
) -> Array:
    return in_blocks(sampler, raw_key(key), shape, dtype, *parameters)
