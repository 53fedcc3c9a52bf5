"""Checks of arguments as people type them."""

import functools
import math
import numbers
from collections.abc import Callable, Collection, Iterable
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import InconclusiveDimensionOperation

from jaxmc._core.conversion import X64, as_array, as_floats, check_limits, describe
from jaxmc._core.settings import setting
from jaxmc._core.status import is_traced
from jaxmc._core.types import Converted, Count, Numbers, PRNGKey, PyTree, Shape

MAX_ROWS = 2**31 - 2**24  # Rows are indexed by int32, with room for a batch past the end.
_LARGEST_FINE_LOG = 256  # Up to here, float32 keeps a weight to 1e-5.


def check_key(key: PRNGKey) -> None:
    """Refuse anything but a single typed or legacy key, and count this as its one use."""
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
    if setting("debug_key_reuse"):
        jax.random.bits(key)  # The checker knows only JAX's own ways to use a key.


def as_count(name: str, value: object, *, minimum: int = 1, maximum: int = MAX_ROWS) -> int:
    """Convert an int, or a float such as 1e6, to a static whole number."""
    if is_traced(value):
        raise TypeError(
            f"{name} sets the size of the computation, so it cannot be traced. Pass a Python "
            f"number, or mark it static: jax.jit(..., static_argnames='{name}')."
        )
    if isinstance(value, Array | np.ndarray | np.generic) and value.shape == ():
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a whole number; got {describe(value)}.")
    if not math.isfinite(value) or value != math.floor(value):
        raise ValueError(f"{name} must be a whole number; got {value}.")
    count = int(math.floor(value))  # noqa: RUF046
    if not minimum <= count <= maximum:
        raise ValueError(f"{name} must be from {minimum} to {maximum:,}; got {count:,}.")
    return count


def as_size(name: str, value: Any, **limits: int) -> Any:
    """Like `as_count`, but allows a dimension that `jax.export` has left symbolic."""
    return value if jax.export.is_symbolic_dim(value) else as_count(name, value, **limits)


def surely(comparison: Callable[[], bool]) -> bool:
    """Whether a comparison holds. It is False if symbolic sizes leave that undecided."""
    try:
        return comparison()
    except InconclusiveDimensionOperation:
        return False


def as_shape(
    shape: Shape, name: str = "shape", as_entry: Callable[..., int] = as_size
) -> tuple[int, ...]:
    is_many = isinstance(shape, tuple | list) or np.ndim(shape) == 1
    sizes = cast(Iterable[Count], shape if is_many else (shape,))
    result = tuple(as_entry(name, size, minimum=0) for size in sizes)
    as_entry(f"the number of entries in {name}", math.prod(result), minimum=0)
    return result


def centred_logs(value: Numbers, axis: int = -1) -> Numbers:
    """Subtract the largest of some unnormalised logs, if float32 would round them coarsely.

    Anything else, JAX arrays included, comes back as the same object.
    """
    if isinstance(value, Array) or is_traced(value) or jnp.result_type(float) == np.float64:
        return value
    try:
        logs = np.asarray(as_array("", value), np.float64)
        peak = np.max(logs, axis, keepdims=True)
    except (TypeError, ValueError):
        return value  # The conversion that follows says what is wrong with it.
    is_far = np.isfinite(peak) & (np.abs(peak) > _LARGEST_FINE_LOG)
    if not is_far.any() or getattr(value, "dtype", None) in (np.float16, np.float32):
        return value
    return logs - np.where(is_far, peak, 0)


def as_scalar(name: str, value: Numbers) -> Converted:
    (array,) = as_floats(**{name: value})
    if array.ndim:
        raise ValueError(
            f"{name} must be a scalar; got shape {array.shape}. Use jax.vmap for many."
        )
    return array


def as_box(**ends: Numbers) -> tuple[Converted, Converted]:
    """Convert a lower and an upper end, which must be finite and in order."""
    low, high = as_floats(**ends)
    broadcast_shape(**dict(zip(ends, (low, high), strict=True)))
    check_limits(low.dtype, **ends)
    names, rule = " and ".join(ends), f"finite, with {' < '.join(ends)}"
    return require(names, rule, lambda a, b: (a < b) & (b - a < np.inf), low, high), high


def broadcast_shape(**named: Array | jax.ShapeDtypeStruct) -> tuple[int, ...]:
    try:
        return jnp.broadcast_shapes(*(array.shape for array in named.values()))
    except ValueError:
        shapes = ", ".join(f"{name} {array.shape}" for name, array in named.items())
        raise ValueError(f"shapes must broadcast together; got {shapes}.") from None


def require(
    name: str, rule: str, holds: Callable[..., Array], value: Converted, *others: Converted
) -> Converted:
    """Return `value` if `holds(value, *others)`. Otherwise raise, or give NaN entries if traced."""
    if is_traced((value, others)):
        return _nan_unless(holds, *jnp.broadcast_arrays(value, *others))
    concrete = np.broadcast_arrays(*map(np.asarray, (value, *others)))
    with np.errstate(all="ignore"):
        valid = holds(*concrete)
    if not np.all(valid):
        culprits = [array[~valid].flat[0] for array in concrete]
        message = f"{name} must be {rule}; got {' and '.join(f'{x:g}' for x in culprits)}."
        if any(x.dtype == np.float32 and abs(x) in (0, np.inf) for x in culprits):
            message += f" If that is a value past float32's range, 1e-38 to 3e38, {X64}."
        raise ValueError(message)
    return value


# With its own rule, the test does not count as a step in a function that builds a distribution.
@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _nan_unless(holds: Callable[..., Array], value: Array, *others: Array) -> Array:
    return jnp.where(holds(value, *others), value, jnp.nan)


@_nan_unless.defjvp
def _nan_unless_jvp(
    holds: Callable[..., Array], primals: PyTree, tangents: PyTree
) -> tuple[Array, Array]:
    return _nan_unless(holds, *primals), tangents[0]


def require_positive(name: str, value: Converted) -> Converted:
    return require(name, "positive and finite", lambda x: (x > 0) & (x < np.inf), value)


def require_finite(name: str, value: Converted) -> Converted:
    return require(name, "finite", lambda x: abs(x) < np.inf, value)


def check_option(name: str, value: object, options: Collection[str]) -> None:
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}; got {value!r}.")


def check_callable(name: str, value: object) -> None:
    if not callable(value):
        hint = " For a distribution, pass its .log_prob." if hasattr(value, "log_prob") else ""
        raise TypeError(
            f"{name} must be a function of one point; got {describe(value)}. "
            f"Check the order of the arguments.{hint}"
        )
