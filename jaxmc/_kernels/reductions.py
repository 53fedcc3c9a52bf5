"""Sums and maxima, in the forms that XLA compiles well and every backend agrees on."""

import itertools
from collections.abc import Sequence

import chex
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.compiling.platforms import materialize
from jaxmc._core.sharding import Devices


def reduce_together(sums: Sequence[Array] = (), maxima: Sequence[Array] = ()) -> list[Array]:
    """Take sums, and then maxima (of at least 0), along the last axis of small arrays.

    All must have one shape. XLA compiles this to one kernel with whatever makes the arrays, where
    each separate reduction takes three. It is not vectorised, and has no gradient.
    """
    chex.assert_equal_shape([*sums, *maxima])
    # A lone operand would be split into stages like any other reduction.
    operands = [*sums, *maxima] * (2 if len(sums) + len(maxima) == 1 else 1)
    operations = [lax.add] * len(sums) + [lax.max] * len(maxima)

    def combine(left: list[Array], right: list[Array]) -> list[Array]:
        return [f(a, b) for f, a, b in zip(itertools.cycle(operations), left, right)]

    zeros = [np.zeros((), operand.dtype) for operand in operands]
    results = lax.reduce(lax.stop_gradient(operands), zeros, combine, (operands[0].ndim - 1,))
    return results[: len(operations)]


def checked_peak(values: Array) -> Array:
    """Return the maximum, or NaN if any value is NaN, however a backend's max treats NaN."""
    return peak_of_ranked(ranked(values))


def ranked(values: Array) -> Array:
    """Rank NaN above +inf, by turning it into +inf, and +inf into the largest float."""
    return jnp.where(jnp.isnan(values), jnp.inf, jnp.minimum(values, jnp.finfo(values.dtype).max))


def peak_of_ranked(values: Array) -> Array:
    """Return the maximum of `ranked` values, with NaN and +inf restored."""
    peak, largest = jnp.max(values), jnp.finfo(values.dtype).max
    return jnp.where(peak == jnp.inf, jnp.nan, jnp.where(peak == largest, jnp.inf, peak))


def peak_across(values: Array, devices: Devices) -> Array:
    """Return the `checked_peak` of the values on all the devices."""
    own = checked_peak(values)
    return checked_peak(devices.gather(own)) if devices.axes else own


def top_values(values: Array, count: int) -> Array:
    """Return `lax.top_k`'s values, stored, since fused with a slice it becomes a full sort."""
    return materialize(lax.top_k(values, count)[0])


def top_entries(values: Array, count: int) -> tuple[Array, Array]:
    """Return the largest values and their positions, stored as in `top_values`."""
    top, positions = materialize(lax.top_k(values, count))
    return top, positions


def centred_rows(values: Array, weights: Array) -> Array:
    """Take from each row its weighted mean. Fused, JAX 0.10 gets long rows wrong on a CPU."""
    return values - materialize(jnp.sum(weights * values, axis=1, keepdims=True))
