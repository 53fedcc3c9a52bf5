"""Bijectors: maps from unconstrained coordinates onto a constrained set.

A search or a Markov step works in these coordinates, because a step in a point's own coordinates
would leave a simplex, a sphere or a set of matrices.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._core.record import Record, static
from jaxmc._core.types import Point, PyTree
from jaxmc._kernels.variates import strictly_inside

UNIT_SLACK = 1e-4  # How far rounding may take the sum on a simplex, or a squared length, from 1.


class Bijector(NamedTuple):
    """A map between unconstrained coordinates z and the points x of a set.

    Attributes:
        to_point: maps z to x, and to the log of the Jacobian.
        from_point: maps x to z.
    """

    to_point: Callable[[Point], tuple[Point, Array]]
    from_point: Callable[[Point], Point]


def product_bijector(
    parts: Sequence["Bijector | Constraint"],
    join: Callable[[list[Point]], Point],
    split: Callable[[Point], list[PyTree]],
) -> Bijector:
    """Map each part of a point by its own bijector. `split` lists them, and `join` undoes it."""

    def to_point(z: Point) -> tuple[Point, Array]:
        mapped = [part.to_point(own) for part, own in zip(parts, split(z), strict=True)]
        return join([x for x, _ in mapped]), jnp.asarray(sum(log for _, log in mapped))

    def from_point(x: Point) -> Point:
        return join([part.from_point(own) for part, own in zip(parts, split(x), strict=True)])

    return Bijector(to_point, from_point)


def _simplex_point(z: Array) -> tuple[Array, Array]:
    logs = jax.nn.log_softmax(jnp.concatenate([z, jnp.zeros_like(z[..., :1])], axis=-1))
    return jnp.maximum(jnp.exp(logs), jnp.finfo(z.dtype).tiny), jnp.sum(logs)


def _sphere_point(z: Array) -> tuple[Array, Array]:
    square = jnp.sum(z * z, axis=-1, keepdims=True)
    point = jnp.concatenate([2 * z, square - 1], axis=-1) / (1 + square)
    return point, z.shape[-1] * jnp.sum(math.log(2) - jnp.log1p(square))


def _definite_point(z: Array) -> tuple[Array, Array]:
    size = math.isqrt(2 * z.shape[-1])
    entries = jnp.zeros((*z.shape[:-1], size, size), z.dtype).at[..., *np.tril_indices(size)].set(z)
    logs = jnp.diagonal(entries, axis1=-2, axis2=-1)
    factor = entries.at[..., *np.diag_indices(size)].set(jnp.exp(logs))
    powers = jnp.broadcast_to(size + 1 - jnp.arange(size, dtype=z.dtype), logs.shape)
    log_jacobian = jnp.sum(powers * logs + math.log(2))
    return jnp.matmul(factor, factor.mT, precision="highest"), log_jacobian


def _definite_coordinates(x: Array) -> Array:
    factor, diagonal = jnp.linalg.cholesky(x), np.diag_indices(x.shape[-1])
    entries = factor.at[..., *diagonal].set(jnp.log(factor[..., *diagonal]))
    return entries[..., *np.tril_indices(x.shape[-1])]


IDENTITY = Bijector(lambda z: (z, jnp.float32(0)), lambda x: x)
# The coordinates of a simplex are the log ratios of its entries to the last one.
SIMPLEX = Bijector(_simplex_point, lambda x: jnp.log(x[..., :-1]) - jnp.log(x[..., -1:]))
# The coordinates of a sphere are its stereographic projection.
SPHERE = Bijector(_sphere_point, lambda x: x[..., :-1] / jnp.maximum(1 - x[..., -1:], 1e-7))
# The coordinates of a positive definite matrix are its Cholesky factor, with a log diagonal.
DEFINITE = Bijector(_definite_point, _definite_coordinates)


class Constraint(Record):
    """The bijector onto a box, or onto a simplex along the last axis, as a pytree of its ends.

    The ends have the shape of the array that they constrain, and may be infinite. In a box, each
    coordinate is an increasing function of its own z: a sigmoid, an exponential or the identity.
    """

    low: Array
    high: Array
    is_simplex: bool = static(default=False)

    def to_point(self, z: Array) -> tuple[Array, Array]:
        if self.is_simplex:
            return SIMPLEX.to_point(z)
        has_low, has_high, low, high = self._ends()
        has_both, is_free = has_low & has_high, ~has_low & ~has_high
        width, outward = jnp.where(has_both, high - low, 1), jnp.where(has_low, z, -z)
        log_largest = math.log(float(jnp.finfo(z.dtype).max)) - 1
        gap = jnp.exp(jnp.where(has_both | is_free, 0, jnp.minimum(outward, log_largest)))
        # The sigmoid is measured from the nearer end, where floats may be finer.
        near = width * jax.nn.sigmoid(jnp.where(z < 0, z, -z))
        within = jnp.where(z < 0, low + near, high - near)
        x = jnp.where(has_both, within, jnp.where(has_low, low + gap, high - gap))
        in_box = jnp.log(width) + jax.nn.log_sigmoid(z) + jax.nn.log_sigmoid(-z)
        logs = jnp.where(has_both, in_box, jnp.where(is_free, 0, outward))
        return strictly_inside(jnp.where(is_free, z, x), self.low, self.high), jnp.sum(logs)

    def from_point(self, x: Array) -> Array:
        if self.is_simplex:
            return cast(Array, SIMPLEX.from_point(x))
        has_low, has_high, low, high = self._ends()
        above, below = jnp.where(has_low, x - low, 1), jnp.where(has_high, high - x, 1)
        return jnp.where(has_low | has_high, jnp.log(above) - jnp.log(below), x)

    def excludes(self, x: Array) -> Array:
        is_out = jnp.any((x <= self.low) | (x > self.high if self.is_simplex else x >= self.high))
        return is_out | (self.is_simplex and jnp.any(jnp.abs(x.sum(-1) - 1) > UNIT_SLACK))

    def _ends(self) -> tuple[Array, Array, Array, Array]:
        has_low, has_high = self.low != -jnp.inf, self.high != jnp.inf
        return has_low, has_high, jnp.where(has_low, self.low, 0), jnp.where(has_high, self.high, 0)
