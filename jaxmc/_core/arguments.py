"""Checks and conversions of arguments as people type them."""

import math
import numbers
from collections.abc import Callable, Collection
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._core.status import is_traced

MAX_ROWS = 2**31 - 2**24  # Rows are indexed by int32, with room for a batch past the end.
_LARGEST_FINE_LOG = 256  # Up to here, float32 keeps a weight to 1e-5.


def as_count(name: str, value: Any, *, minimum: int = 1, maximum: int = MAX_ROWS) -> int:
    """A static whole number, from an int or a float such as 1e6."""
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


def as_shape(shape: Any, name: str = "shape") -> tuple[int, ...]:
    sizes = shape if isinstance(shape, tuple | list) or np.ndim(shape) == 1 else (shape,)
    result = tuple(as_count(name, size, minimum=0) for size in sizes)
    as_count(f"the number of entries in {name}", math.prod(result), minimum=0)
    return result


def as_array(name: str, value: Any, *, allow_complex: bool = False) -> Any:
    """A JAX array as it is, and other numbers (lists, pandas columns) as a NumPy array."""
    if isinstance(value, Array):
        return value
    if is_traced(value):
        return jnp.asarray(value)
    try:
        array = np.asarray(value)
        if array.dtype.kind == "O" and value is not None:
            array = array.astype(float)
    except (TypeError, ValueError):
        array = np.asarray(None)
    if array.dtype.kind in "OSUMm" or (array.dtype.kind == "c" and not allow_complex):
        raise TypeError(f"{name} must be a real number or an array of them; got {describe(value)}.")
    return array


def is_number_list(value: Any) -> bool:
    """Whether `value` is a (nested) list that stands for one array, not for a pytree of them."""
    return isinstance(value, list) and all(
        is_number_list(item) or isinstance(item, numbers.Complex | np.generic) for item in value
    )


def as_floats(**named: Any) -> list[Any]:
    """Arrays of one floating type, at least float32. Python numbers follow the arrays' type."""
    arrays = [as_array(name, value) for name, value in named.items()]
    strong = [
        array.dtype
        for array, value in zip(arrays, named.values(), strict=True)
        if jnp.issubdtype(array.dtype, jnp.floating)
        and type(value) not in (float, list, tuple)
        and not getattr(array, "weak_type", False)
    ]
    wide = not strong or any(dtype == np.float64 for dtype in strong)
    dtype = jax.dtypes.canonicalize_dtype(np.float64 if wide else np.float32)
    with np.errstate(over="ignore"):
        return [array.astype(dtype) for array in arrays]


def centred_logs(value: Any, axis: int = -1) -> Any:
    """Logs known only up to a constant, less their largest if float32 would round them coarsely.

    Anything else, JAX arrays included, comes back as the same object.
    """
    if isinstance(value, Array) or is_traced(value) or jnp.result_type(float) == np.float64:
        return value
    try:
        logs = np.asarray(value, np.float64)
        peak = np.max(logs, axis, keepdims=True)
    except (TypeError, ValueError):
        return value  # The conversion that follows says what is wrong with it.
    is_far = np.isfinite(peak) & (np.abs(peak) > _LARGEST_FINE_LOG)
    if not is_far.any() or getattr(value, "dtype", None) in (np.float16, np.float32):
        return value
    return logs - np.where(is_far, peak, 0)


def as_scalar(name: str, value: Any) -> Any:
    (array,) = as_floats(**{name: value})
    if array.ndim:
        raise ValueError(
            f"{name} must be a scalar; got shape {array.shape}. Use jax.vmap for many."
        )
    return array


def broadcast_shape(**named: Any) -> tuple[int, ...]:
    try:
        return np.broadcast_shapes(*(array.shape for array in named.values()))
    except ValueError:
        shapes = ", ".join(f"{name} {array.shape}" for name, array in named.items())
        raise ValueError(f"shapes must broadcast together; got {shapes}.") from None


def require(name: str, rule: str, holds: Callable[..., Any], value: Any, *others: Any) -> Any:
    """`value`, given that `holds(value, *others)`: else an error, or NaN entries when traced."""
    if is_traced((value, others)):
        arrays = jnp.broadcast_arrays(value, *others)
        return jnp.where(holds(*arrays), arrays[0], jnp.nan)
    concrete = np.broadcast_arrays(*map(np.asarray, (value, *others)))
    with np.errstate(all="ignore"):
        valid = holds(*concrete)
    if not np.all(valid):
        got = " and ".join(f"{array[~valid].flat[0]:g}" for array in concrete)
        raise ValueError(f"{name} must be {rule}; got {got}.")
    return value


def require_positive(name: str, value: Any) -> Any:
    return require(name, "positive and finite", lambda x: (x > 0) & (x < np.inf), value)


def require_finite(name: str, value: Any) -> Any:
    return require(name, "finite", lambda x: abs(x) < np.inf, value)


def check_option(name: str, value: Any, options: Collection[str]) -> None:
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}; got {value!r}.")


def check_callable(name: str, value: Any) -> None:
    if not callable(value):
        hint = " For a distribution, pass its .log_prob." if hasattr(value, "log_prob") else ""
        raise TypeError(
            f"{name} must be a function of one point; got {describe(value)}. "
            f"Check the order of the arguments.{hint}"
        )


def describe(value: Any) -> str:
    if hasattr(value, "shape") and hasattr(value, "dtype"):
        return f"an array of shape {value.shape}"
    text = repr(value)
    return text if len(text) < 60 else f"a {type(value).__name__}"
