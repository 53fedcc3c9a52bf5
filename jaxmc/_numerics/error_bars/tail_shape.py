"""How heavy a tail is, from its largest values. At a shape of 0.5 or more it has no variance."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._kernels.reductions import reduce_together, top_values
from jaxmc._kernels.rows import take

MIN_TAIL = 5  # The fewest values to which a tail is fitted.
_LONGEST_TAIL = 384
_LARGEST_SPACING = 2.5  # One cliff, as below a few hits, must not pass for a power law.
_DEPTHS = (12, 16, 24, 32, 64, 128, 256)  # A power law must be credible in this many top values.


class Tail(NamedTuple):
    shape: Array  # By a generalised Pareto fit, or -inf where too few values differ for one.
    size: Array  # How many values that fit used.
    hill: Array  # Hill's estimate of the shape: less noisy, but too high for a light tail.
    is_power_law: Array  # Whether a heavy tail is credible at every depth, the very top included.
    is_unbroken: Array  # Whether it falls with no cliff, as there is below the last of a few hits.


def measure_tail(values: Array, count: Array) -> Tail:
    """Measure a tail, from non-negative `values` that include the largest of `count` terms."""
    longest = min(len(values) // 2, _LONGEST_TAIL)
    top = top_values(values, longest + 1)
    length = jnp.clip(jnp.minimum(count / 5, 3 * jnp.sqrt(count)), 1, longest).astype(jnp.int32)
    excess = jnp.maximum(top[:-1] - take(top, length), 0)

    # Under a power law, these spacings are independent exponentials whose mean is the shape.
    rank, half = np.arange(1, longest + 1, dtype=top.dtype), (length // 2 + 1).astype(top.dtype)
    spacings = jnp.where(top[:-1] > top[1:], rank * jnp.log(top[:-1] / top[1:]), 0)
    spacings = jnp.minimum(spacings, _LARGEST_SPACING)
    above_cutoff, *sums = reduce_together(
        [
            (excess > 0).astype(top.dtype),
            *(jnp.where(rank <= d, spacings, 0) for d in (half, *_DEPTHS)),
        ]
    )
    is_power_law = functools.reduce(
        jnp.logical_and,
        [
            (total >= _least_credible_sum(d)) | (d > length)
            for d, total in zip(_DEPTHS, sums[1:], strict=True)
        ],
    )

    size = above_cutoff.astype(jnp.int32)
    _, _, shapes, likelihood = _likelihood_on_grid(excess, size)
    (gain,) = reduce_together(maxima=[likelihood - likelihood[0]])
    posterior = jnp.exp(likelihood - likelihood[0] - gain)
    shape = jnp.divide(*reduce_together([posterior * shapes, posterior]))
    shape = jnp.where((size >= MIN_TAIL) & jnp.isfinite(shape), shape, -jnp.inf)
    return Tail(
        shape=shape,
        size=above_cutoff,
        hill=sums[0] / half,
        is_power_law=is_power_law,
        is_unbroken=10 * size >= 9 * length,
    )


def _least_credible_sum(depth: int) -> float:
    """Return the 2% quantile of a sum of `depth` spacings, under a power law of shape 0.55.

    The sum is a gamma variable, whose quantile comes from Wilson and Hilferty's approximation.
    """
    return 0.55 * depth * (1 - 1 / (9 * depth) - 2.05 / (3 * math.sqrt(depth))) ** 3


def fit_generalised_pareto(excess: Array, size: Array) -> tuple[Array, Array]:
    """Fit a shape and a scale by the method of Zhang and Stephens (2009).

    `excess` holds `size` descending values, and then zeros.
    """
    unit, rates, _, likelihood = _likelihood_on_grid(excess, size)
    rate = jnp.sum(jax.nn.softmax(likelihood) * rates)
    k = _shape_at(rate, excess / unit, size)
    return k, -k / rate * unit


def _likelihood_on_grid(excess: Array, size: Array) -> tuple[Array, Array, Array, Array]:
    """Return a unit, a grid of -shape / scale in that unit, and its shapes and likelihoods."""
    count = jnp.maximum(size, 1).astype(excess.dtype)
    quartile = take(excess, jnp.clip(size - (size + 2) // 4, 0, len(excess) - 1))
    x = excess / quartile
    nodes = 30 + jnp.floor(jnp.sqrt(count))
    rank = np.arange(30 + math.isqrt(len(x)), dtype=x.dtype) + 0.5
    rates = 1 / x[0] + (1 - jnp.sqrt(nodes / jnp.minimum(rank, nodes - 0.5))) / 3
    shapes = jax.vmap(_shape_at, (0, None, None))(rates, x, size)
    # A rate of exactly zero is 0 / 0, and its neighbours stand in for it.
    usable = (rank < nodes) & (shapes != 0)
    likelihood = -count * (jnp.log(jnp.where(usable, -shapes / rates, 1)) + shapes)
    return quartile, rates, shapes, jnp.where(usable, likelihood, -jnp.inf)


def _shape_at(rate: Array, x: Array, size: Array) -> Array:
    return jnp.sum(jnp.log1p(-rate * x)) / jnp.maximum(size, 1).astype(x.dtype)
