"""The errors and sources of an estimate that no arithmetic has touched yet.

Those include what Python's and NumPy's 64-bit numbers lose when JAX takes them as 32-bit ones.
"""

import itertools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxmc._core.components import Components
from jaxmc._core.doubt import Doubt
from jaxmc._core.gradients.surrogates import derivative_indicator
from jaxmc._core.hashing import GOLDEN
from jaxmc._core.status import is_traced
from jaxmc._core.types import PyTree
from jaxmc._core.uncertainty.errors import Errors, error_leaves
from jaxmc._core.uncertainty.sources import BUCKETS, SLOTS, Knowledge, Sources
from jaxmc._core.uncertainty.uncertain import Uncertain

# Two estimates that are built by hand are independent, even if their numbers are the same. Only
# two calls of one compiled function that give the same numbers count as one estimate.
_serial_numbers = itertools.count(1)


def measured_errors(components: Components, deviations: Array, unassessed: Array) -> PyTree:
    """Return the `Errors` of each leaf, from an estimator's arrays with a row per component."""

    def of_leaf(deviations: Array, unassessed: Array) -> Errors:
        zeros = jax.tree.map(jnp.zeros_like, Errors.zeros(unassessed.shape, unassessed.dtype))
        return zeros._replace(deviations=deviations, unassessed=unassessed)

    by_leaf = jax.vmap(components.unflatten, in_axes=1, out_axes=-1)(deviations)
    return jax.tree.map(of_leaf, by_leaf, components.unflatten(unassessed))


def unmeasured_errors(value: PyTree) -> PyTree:
    """Return the `Errors` of each leaf, for an estimate of which only `stderr` is known."""

    def of_leaf(leaf: Array) -> Errors:
        dtype = np.asarray(leaf).dtype if not hasattr(leaf, "dtype") else leaf.dtype
        is_inexact = jnp.issubdtype(dtype, jnp.inexact)
        zeros = Errors.zeros(
            np.shape(leaf), jax.dtypes.canonicalize_dtype(dtype if is_inexact else float)
        )
        return (
            zeros._replace(unassessed=derivative_indicator(leaf))
            if is_inexact and is_traced(leaf)
            else zeros
        )

    return jax.tree.map(of_leaf, value)


def hand_built_sources(batch: tuple[int, ...], *, is_new: bool) -> Sources:
    """Give each estimate of a batch a source of its own.

    One that `is_new` differs from every other. Otherwise its numbers alone identify it, so that an
    old pickle is the same estimate however often it is opened.
    """
    serial = next(_serial_numbers) if is_new else 0
    numbers = serial * int(GOLDEN) % 2**32 + np.arange(math.prod(batch)).reshape(batch)
    return Sources.single(np.asarray(numbers).astype(np.uint32), 0, Knowledge.HAND_BUILT)


def fits(value: PyTree, errors: PyTree, sources: Sources, batch: tuple[int, ...]) -> bool:
    """Whether the errors still describe this value, which `jax.tree.map` may have reshaped."""
    wanted = [(*np.shape(leaf), BUCKETS) for leaf in jax.tree.leaves(value)]
    found = [
        np.shape(own.deviations) if isinstance(own, Errors) else None
        for own in error_leaves(errors)
    ]
    has_ids = getattr(sources.ids, "dtype", None) == np.uint32
    return found == wanted and has_ids and sources.ids.shape == (*batch, SLOTS)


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
