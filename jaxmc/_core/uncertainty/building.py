"""The errors and sources of an estimate that no arithmetic has touched yet."""

import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._core.components import Components
from jaxmc._core.gradients.surrogates import derivative_indicator
from jaxmc._core.hashing import GOLDEN
from jaxmc._core.status import is_traced
from jaxmc._core.types import PyTree
from jaxmc._core.uncertainty.errors import Errors, error_leaves
from jaxmc._core.uncertainty.sources import BUCKETS, SLOTS, Knowledge, Sources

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
