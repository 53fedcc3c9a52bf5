"""Integrate and interpolate in many cells side by side. The cells lie along the last axis."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._core.compiling.platforms import materialize

_MIN_RISE = 1e-3  # The least Bernstein coefficient of the slope, which keeps it clear of rounding.


class Integrals(NamedTuple):
    """The integrals of a density over each cell, in the unit of its highest node."""

    heights: Array
    mass: Array
    fractions: Array  # The fraction of the mass up to each node.
    checks: Array  # The results of the null rules, which should be zero.


def at_nodes(
    function: Callable[[Array], Array], left: Array, right: Array, offsets: Array
) -> tuple[Array, Array]:
    """Return the points at `offsets` from each left edge, and `function` of each."""
    x = materialize(jnp.minimum(left[None] + offsets, right[None]).at[-1].set(right))
    return x, materialize(jax.vmap(function)(x.ravel()).astype(x.dtype)).reshape(x.shape)


def integrate_cells(logs: Array, partial_sums: np.ndarray, null_rules: np.ndarray) -> Integrals:
    """Apply every quadrature rule, in one product, to the nodes' log-densities."""
    heights = materialize(jnp.exp(logs))
    rules = jnp.asarray(np.vstack([partial_sums, null_rules]), heights.dtype)
    sums, count = jnp.matmul(rules, heights, precision="highest"), len(partial_sums)
    mass = jnp.maximum(sums[count - 1], 1e-30)
    return Integrals(heights, mass, materialize(sums[:count] / mass[None]), sums[count:])


def monotone_interpolant(s: list[Array], t: np.ndarray) -> list[Array]:
    """Return the coefficients of the polynomial through (s, t), or of a line if it could fall."""
    degree = len(t) - 1
    differences = [jnp.full_like(s[0], value) for value in t]
    for order in range(1, degree + 1):
        for i in range(degree, order - 1, -1):
            differences[i] = (differences[i] - differences[i - 1]) / (s[i] - s[i - order])
    powers = [differences[degree]]
    for i in range(degree - 1, 0, -1):
        pairs = zip([differences[i], *powers], [*powers, jnp.zeros_like(s[0])], strict=True)
        powers = [low - s[i] * high for low, high in pairs]
    powers = materialize(powers)
    # The slope is positive throughout if its Bernstein coefficients are.
    rises = [
        sum((k + 1) * math.comb(j, k) / math.comb(degree - 1, k) * powers[k] for k in range(j + 1))
        for j in range(degree)
    ]
    rising = functools.reduce(jnp.logical_and, [(r > _MIN_RISE) & (r < 1e3) for r in rises])
    return materialize([jnp.where(rising, power, float(k == 0)) for k, power in enumerate(powers)])


def interpolate(coefficients: Sequence[Array], s: Array) -> Array:
    """Evaluate a polynomial with no constant term. Its `coefficients` start with that of s."""
    total = coefficients[-1]
    for coefficient in reversed(coefficients[:-1]):
        total = total * s + coefficient
    return total * s
