"""What Python's and NumPy's 64-bit numbers lose when JAX takes them as 32-bit ones."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxmc._core.doubt import Doubt
from jaxmc._core.status import is_traced
from jaxmc._core.uncertainty.uncertain import Uncertain


class Conversion(NamedTuple):
    value: ArrayLike  # It is safe to pass to JAX, and a Python number stays one.
    error: np.ndarray | float = 0.0  # The size of the rounding.
    is_out_of_range: bool = False


def on_device(number: ArrayLike) -> Conversion:
    """Round a number or an array to JAX's floating type, and tell what that changed."""
    if isinstance(number, Array):
        return Conversion(number)
    is_python = type(number) in (bool, int, float, complex)
    given = np.asarray(number + 0.0 if is_python else number)  # type: ignore[operator]
    if not jnp.issubdtype(given.dtype, jnp.inexact):
        return Conversion(given)
    with np.errstate(all="ignore"):
        rounded = given.astype(jax.dtypes.canonicalize_dtype(given.dtype))
        is_ordinary = np.isfinite(given) & (given != 0)
        is_lost = is_ordinary & (np.isinf(rounded) | (abs(rounded) < jnp.finfo(rounded.dtype).tiny))
        error = np.where(is_ordinary & ~is_lost, abs(given - rounded), 0)
    value = rounded.item() if is_python else rounded
    return Conversion(value=value, error=error, is_out_of_range=bool(is_lost.any()))


def with_device_floats(x: Uncertain, other_error: float = 0.0) -> Uncertain:
    """Convert an estimate that was built from host numbers, and allow for their rounding.

    `other_error` is the rounding of a number that will be added to it. A measured estimate needs no
    such help, since its standard error is never below its own rounding.
    """
    values, structure = jax.tree.flatten(x.value)
    stderrs = jax.tree.leaves(x.stderr)
    if not isinstance(x.num_evals, Array) and np.max(x.num_evals) >= 2**31:
        x = x._replace(num_evals=np.asarray(x.num_evals, float))  # type: ignore[arg-type]
    if all(isinstance(leaf, Array) for leaf in values + stderrs):
        return x

    def widened(stderr: ArrayLike, value: Conversion) -> ArrayLike:
        if is_traced(stderr) or not np.any(value.error + other_error):
            return stderr
        return np.hypot(stderr, value.error + other_error)  # type: ignore[no-any-return]

    new_values = [on_device(leaf) for leaf in values]
    new_stderrs = [on_device(widened(*pair)) for pair in zip(stderrs, new_values, strict=True)]
    is_lost = any(each.is_out_of_range for each in new_values + new_stderrs)
    return x._replace(
        value=jax.tree.unflatten(structure, [each.value for each in new_values]),
        stderr=jax.tree.unflatten(structure, [each.value for each in new_stderrs]),
        doubt=x.doubt | int(Doubt.OUT_OF_RANGE) if is_lost else x.doubt,
    )
