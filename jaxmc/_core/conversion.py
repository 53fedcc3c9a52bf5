"""The one conversion from numbers as people hold them (lists, NumPy, pandas) to arrays."""

import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxmc._core.status import is_traced
from jaxmc._core.types import Converted, Numbers, PyTree

X64 = 'enable x64 with jax.config.update("jax_enable_x64", True)'
_MATERIAL = 1e-3  # A rounding error of this fraction of a range is no longer noise.
_NOTICEABLE = 0.01  # Below this, the range of some data may itself be only noise.


def as_array(
    name: str, value: Numbers, *, allow_complex: bool = False, may_miss: bool = False
) -> Converted:
    """Return a JAX array as it is, and convert other numbers to a NumPy array.

    Masked entries, `None` and pandas' `NA` become NaN if the argument `may_miss` some values.
    """
    if isinstance(value, Array):
        return value
    if is_traced(value):
        return jnp.asarray(value)
    try:
        array, gaps = _with_gaps(value)
    except (TypeError, ValueError):
        array, gaps = np.asarray(None), np.False_
    if array.dtype.kind in "OSUMm" or (array.dtype.kind == "c" and not allow_complex):
        raise TypeError(f"{name} must be a real number or an array of them; got {describe(value)}.")
    if not may_miss:
        _refuse_gaps(name, gaps)
    return np.where(gaps, np.nan, array) if gaps.any() else array


def as_labels(name: str, value: object) -> np.ndarray:
    """Number labels of any type from 0."""
    labels = np.asarray(value)
    absent = np.vectorize(_is_gap, otypes=[bool])(labels) if labels.dtype == object else np.False_
    _refuse_gaps(name, absent | (np.ma.getmask(value) if np.ma.isMA(value) else False))
    return np.unique(labels, return_inverse=True)[1].astype(np.int32)


def as_data(name: str, value: Numbers, *, may_miss: bool = False) -> Converted:
    """Like `as_array`, for the user's own values, which 32 bits must be able to hold."""
    array = as_array(name, value, allow_complex=True, may_miss=may_miss)
    if isinstance(array, Array) or not array.size:
        return array
    narrow = jax.dtypes.canonicalize_dtype(array.dtype)
    if narrow == array.dtype:
        return array
    if array.dtype.kind in "iu":
        worst = max(int(array.min()), int(array.max()), key=abs)
        if array.min() < np.iinfo(narrow).min or array.max() > np.iinfo(narrow).max:
            raise ValueError(f"{name} holds {worst:,}, past {narrow}. Renumber it, or {X64}.")
    elif array.dtype.kind == "f" and (finite := array[np.isfinite(array)]).size > 1:
        error, size = np.max(_rounding_error(finite)), np.max(np.abs(finite))
        if error > _MATERIAL * size or error > max(_MATERIAL * np.ptp(finite), _NOTICEABLE):
            raise ValueError(_too_coarse(name, size, error))
    return array


def as_data_tree(name: str, tree: PyTree, *, may_miss: bool = False) -> PyTree:
    """Apply `as_data` to each leaf, where a list of numbers is one leaf."""
    return jax.tree.map(lambda x: as_data(name, x, may_miss=may_miss), tree, is_leaf=is_number_list)


def as_floats(**named: Numbers) -> list[Converted]:
    """Convert to arrays of one floating type, at least float32. Python numbers follow arrays."""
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


def check_limits(dtype: DTypeLike, **limits: Numbers) -> None:
    """Refuse a pair of limits, as they were given, that `dtype` would move materially."""
    if dtype == np.float64 or is_traced(limits):
        return
    low, high = np.broadcast_arrays(*(_exact(*item) for item in limits.items()))
    with np.errstate(all="ignore"):
        error = np.maximum(_rounding_error(low), _rounding_error(high))
        moved = (error > _MATERIAL * (high - low)) & (high > low) & (error < np.inf)
    if moved.any():
        raise ValueError(_too_coarse(" and ".join(limits), low[moved][0], error[moved][0]))


def check_location(dtype: DTypeLike, loc: Numbers, scale: Numbers) -> None:
    """Refuse a `loc`, as it was given, that `dtype` would move by a tenth of `scale`."""
    if dtype == np.float64 or isinstance(loc, Array) or is_traced((loc, scale)):
        return
    loc, scale = np.broadcast_arrays(_exact("loc", loc), _exact("scale", scale))
    error = _rounding_error(loc)
    moved = (error > np.maximum(0.1 * scale, _NOTICEABLE**2)) & (scale > 0)
    if moved.any():
        raise ValueError(_too_coarse("loc", loc[moved][0], error[moved][0]))


def is_number_list(value: object) -> bool:
    """Whether `value` is a (nested) list that stands for one array, not for a pytree of them."""
    return isinstance(value, list) and all(
        is_number_list(item) or isinstance(item, numbers.Complex | np.generic) or _is_gap(item)
        for item in value
    )


def is_table(value: object) -> bool:
    """Whether `value` is a column or a frame, of pandas or a library like it."""
    return hasattr(value, "to_numpy") and not isinstance(value, type)


def describe(value: object) -> str:
    if hasattr(value, "shape") and hasattr(value, "dtype"):
        return f"an array of shape {value.shape} and type {value.dtype}"
    text = repr(value)
    return text if len(text) < 60 else f"a {type(value).__name__}"


def _with_gaps(value: Any) -> tuple[np.ndarray, np.ndarray | np.bool_]:
    """Return the numbers as an array, and a mask of those that are missing."""
    if value is None:
        raise TypeError
    if isinstance(value, list | tuple) and any(map(np.ma.isMaskedArray, value)):
        value = np.ma.stack(value)
    if isinstance(value, list) and any(item is None for item in value):  # It may be a whole row.
        shape = next((np.shape(item) for item in value if item is not None), ())
        value = [np.full(shape, None).tolist() if item is None else item for item in value]
    array, gaps = np.asarray(value), np.ma.getmask(value) if np.ma.isMA(value) else np.False_
    if is_table(value) and hasattr(getattr(value, "dtype", None), "na_value"):
        gaps = np.asarray(value.isna())  # A nullable column has already turned NA into NaN.
    elif is_table(value) and hasattr(value, "null_count"):  # So has polars, with its nulls.
        columns = value.get_columns() if hasattr(value, "get_columns") else [value]
        gaps = np.stack([np.asarray(x.is_null()) for x in columns], axis=-1)
        gaps = gaps[:, 0] if array.ndim == 1 else gaps
    if not array.dtype.isnative:  # As from a FITS file. JAX would misread it, or refuse it.
        array = array.astype(array.dtype.newbyteorder("="))
    if array.dtype.kind == "O":
        absent = np.vectorize(_is_gap, otypes=[bool])(array)
        array, gaps = np.where(absent, np.nan, array).astype(float), gaps | absent
    return array, gaps


def _refuse_gaps(name: str, gaps: np.ndarray | np.bool_) -> None:
    if gaps.any():
        raise ValueError(
            f"{name} has {gaps.sum():,} missing entries (masked, None or NA), which have no "
            "meaning here. Drop them, or fill them in."
        )


def _is_gap(item: object) -> bool:
    return item is None or item is np.ma.masked or type(item).__name__ == "NAType"


def _exact(name: str, value: Numbers) -> np.ndarray:
    return np.atleast_1d(np.asarray(as_array(name, value), np.float64))


def _rounding_error(values: np.ndarray) -> np.ndarray:
    """Return the error of rounding to JAX's float32, which flushes the smallest numbers to 0."""
    with np.errstate(all="ignore"):
        rounded = np.where(np.abs(values) < np.finfo(np.float32).tiny, 0, values.astype(np.float32))
        return np.where(np.isfinite(values), np.abs(rounded - values), 0)


def _too_coarse(name: str, size: float, error: float) -> str:
    change = f"move by {error:.2g}" if np.isfinite(error) else "overflow"
    return (
        f"float32 cannot hold {name}: a value near {size:.4g} would {change}. Subtract an origin "
        f"or change the unit, or {X64}."
    )
