"""Free coordinates for sets that a step in a point's own coordinates would leave."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._core.types import Point

UNIT_SLACK = 1e-4  # How far rounding may take a sum of shares, or of squares, from 1.


class Bijector(NamedTuple):
    to_point: Callable[
        [Point], tuple[Point, Array]
    ]  # And the log of the Jacobian, up to a constant.
    from_point: Callable[[Point], Point]


IDENTITY = Bijector(lambda z: (z, jnp.float32(0)), lambda x: x)


def _simplex_point(z: Array) -> tuple[Array, Array]:
    logs = jax.nn.log_softmax(jnp.concatenate([z, jnp.zeros_like(z[..., :1])], axis=-1))
    return jnp.maximum(jnp.exp(logs), jnp.finfo(z.dtype).tiny), jnp.sum(logs)


def _sphere_point(z: Array) -> tuple[Array, Array]:
    square = jnp.sum(z * z, axis=-1, keepdims=True)
    point = jnp.concatenate([2 * z, square - 1], axis=-1) / (1 + square)
    return point, -z.shape[-1] * jnp.sum(jnp.log1p(square))


def _definite_point(z: Array) -> tuple[Array, Array]:
    size = math.isqrt(2 * z.shape[-1])
    entries = jnp.zeros((*z.shape[:-1], size, size), z.dtype).at[..., *np.tril_indices(size)].set(z)
    logs = jnp.diagonal(entries, axis1=-2, axis2=-1)
    factor = entries.at[..., *np.diag_indices(size)].set(jnp.exp(logs))
    powers = jnp.broadcast_to(size + 1 - jnp.arange(size, dtype=z.dtype), logs.shape)
    return jnp.matmul(factor, factor.mT, precision="highest"), jnp.sum(powers * logs)


def _definite_coordinates(x: Array) -> Array:
    factor, diagonal = jnp.linalg.cholesky(x), np.diag_indices(x.shape[-1])
    entries = factor.at[..., *diagonal].set(jnp.log(factor[..., *diagonal]))
    return entries[..., *np.tril_indices(x.shape[-1])]


# Log ratios to the last share; the stereographic projection; a Cholesky factor with a log diagonal.
SIMPLEX = Bijector(_simplex_point, lambda x: jnp.log(x[..., :-1]) - jnp.log(x[..., -1:]))
SPHERE = Bijector(_sphere_point, lambda x: x[..., :-1] / jnp.maximum(1 - x[..., -1:], 1e-7))
DEFINITE = Bijector(_definite_point, _definite_coordinates)
