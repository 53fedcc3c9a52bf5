"""How heavy a tail is, from its largest values. At a shape of 0.5 or more it has no variance."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._core.backend import materialize
from jaxmc._core.prefix import take

MIN_TAIL = 5
_LONGEST_TAIL = 384
_LARGEST_SPACING = 2.5  # One cliff, as below a few hits, must not pass for a slope.
_FIRST_DEPTH = 8


class Tail(NamedTuple):
    shape: Array  # Of a generalised Pareto law; -inf where too few values differ to fit one.
    size: Array  # The values behind `shape`.
    slope: Array  # Hill's estimate of the shape: less noisy, but too high for a light tail.
    is_power_law: Array  # Whether a slope of 0.5 is credible at every depth, the very top included.
    is_unbroken: Array  # Whether it falls with no cliff, as there is below the last of a few hits.


def measure_tail(values: Array, count: Array) -> Tail:
    """From non-negative `values` that include the largest of `count` terms."""
    longest = min(len(values) // 2, _LONGEST_TAIL)
    # Left to merge with the slices below, XLA would turn this into a full sort.
    top = materialize(lax.top_k(values, longest + 1)[0])
    length = jnp.clip(jnp.minimum(count / 5, 3 * jnp.sqrt(count)), 1, longest).astype(jnp.int32)
    excess = jnp.maximum(top[:-1] - take(top, length), 0)
    size = jnp.sum(excess > 0, dtype=jnp.int32)
    shape = fit_generalised_pareto(excess, size)[0]

    # Under a power law, these spacings are independent exponentials whose mean is the shape.
    depth = lax.iota(top.dtype, longest) + 1
    spacings = jnp.where(top[:-1] > top[1:], depth * jnp.log(top[:-1] / top[1:]), 0)
    slopes = jnp.cumsum(jnp.minimum(spacings, _LARGEST_SPACING)) / depth
    tested = (depth >= _FIRST_DEPTH) & (depth <= length.astype(top.dtype))
    too_light = tested & (slopes < 0.5 * (1 - 3 * lax.rsqrt(depth)))
    fitted = (size >= MIN_TAIL) & jnp.isfinite(shape)
    slope, is_unbroken = take(slopes, length // 2), 10 * size >= 9 * length
    return Tail(jnp.where(fitted, shape, -jnp.inf), size, slope, ~jnp.any(too_light), is_unbroken)


def fit_generalised_pareto(excess: Array, size: Array) -> tuple[Array, Array]:
    """Zhang and Stephens' (2009) shape and scale, from `size` descending values and then zeros."""
    count = jnp.maximum(size, 1).astype(excess.dtype)
    quartile = take(excess, jnp.clip(size - (size + 2) // 4, 0, len(excess) - 1))
    x = excess / quartile
    nodes = 30 + jnp.floor(jnp.sqrt(count))
    rank = lax.iota(x.dtype, 30 + math.isqrt(len(x))) + 0.5
    rates = 1 / x[0] + (1 - jnp.sqrt(nodes / jnp.minimum(rank, nodes - 0.5))) / 3

    def shape_at(rate: Array) -> Array:
        return jnp.sum(jnp.log1p(-rate * x)) / count

    shapes = jax.vmap(shape_at)(rates)
    scales = jnp.where(shapes == 0, jnp.sum(x) / count, -shapes / rates)
    likelihood = jnp.where(rank < nodes, -count * (jnp.log(scales) + shapes), -jnp.inf)
    rate = jnp.sum(jax.nn.softmax(likelihood) * rates)
    k = shape_at(rate)
    return k, -k / rate * quartile
