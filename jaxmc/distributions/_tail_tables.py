"""Quantiles beyond the reach of a quantile function, from the integral of the density.

Each side of each coordinate gets a table, which is used only if it agrees with the quantile
function as far as that goes. Arrays here have the shape (sides, coordinates), lower levels first.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

from jaxmc._core.compiling.stages import stage
from jaxmc._core.components import real_dtype
from jaxmc._core.tracing.program import Program, tree_size
from jaxmc._core.types import Point, Shapes
from jaxmc._kernels.backend import batch_capacity
from jaxmc._numerics.normal_interval import log_tail_beyond
from jaxmc.distributions._impl import DistributionImpl, NormalMap

START = 2.0**-10  # The mass of a tabulated tail.
_CHECKS = np.array([2.0**-13, 2.0**-17, 2.0**-21])  # Tails whose levels are exact in float32.
_TOLERANCE = 0.005
_DEPTH = 120.0  # A table ends where the log of its tail has fallen by this.
_NODES = 1024
_REACHES = np.geomspace(0.25, 80, 64)


class Ray(NamedTuple):
    """The points from `start` to `end` as t rises from 0, ever faster or ever closer to the end."""

    start: Array
    step: Array  # Half of the tail lies within this signed distance of the start.
    end: Array

    def at(self, t: Array) -> tuple[Array, Array]:
        """Return the point, and the log of its speed up to a constant."""
        growth, room = jnp.expm1(t), self.end - self.start
        crowding = growth * (self.step / room)
        ahead = self.start + self.step * (growth / (1 + crowding))
        x = jnp.where(crowding > 1, self.end - room / (1 + crowding), ahead)
        return x, t - 2 * jnp.log1p(crowding)


class _Tails(NamedTuple):
    rays: Ray
    times: Array  # Positions along the rays, at even steps in the root of the depth.
    is_valid: Array
    cut: Array  # Roughly the mass past the table's end, where a density has overflowed.


def flattening(point: Shapes) -> tuple[Callable[[Point], Array], Callable[[Array], Point]]:
    """Return functions from a point to a vector of floats, and back."""
    dtype = real_dtype(point)
    unravel = ravel_pytree(jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), point))[1]
    return lambda x: jnp.concatenate([y.ravel().astype(dtype) for y in jax.tree.leaves(x)]), unravel


def has_separate_tails(dist: DistributionImpl) -> bool:
    """Return whether each coordinate has a quantile function of its own, and there is a density."""
    is_continuous = dist.static_support().is_continuous
    return tree_size(dist.point_type()) == dist.uniform_dim and is_continuous and dist.has_density


def with_tabulated_tails(dist: DistributionImpl) -> NormalMap:
    """Map normals through the quantile function, and through a table beyond its reach."""
    point, dim = dist.point_type(), dist.uniform_dim
    dtype = real_dtype(point)
    quantile = Program.trace(
        "distribution", dist.point_from_uniform, jax.ShapeDtypeStruct((dim,), dtype)
    )
    probes, floor, is_coarse = _probe(quantile, dim=dim, dtype=dtype)
    spacing = float(jnp.finfo(dtype).epsneg)

    def by_quantile(z: Array) -> Point:
        tail = jnp.exp(log_tail_beyond(z)).astype(dtype)
        return quantile(jnp.where(z < 0, jnp.maximum(tail, floor), 1 - jnp.maximum(tail, spacing)))

    if not has_separate_tails(dist):
        return NormalMap(dim, by_quantile, lost=spacing * jnp.sum(is_coarse, dtype=dtype))

    flat, unravel = flattening(point)
    middle = flat(quantile(jnp.full(dim, 0.5, dtype)))
    log_prob = Program.trace("log_prob", lambda x: dist.log_pdf(unravel(x)), middle)
    box = jnp.stack([flat(end) for end in dist.support_set().ends])
    slack, is_known = spacing + 2 * dist.quantile_error, dist.static_support().is_known
    tails = _tabulate(log_prob, middle, probes, box, slack, is_known=is_known)

    def to_point(z: Array) -> Point:
        sides = tails.rays, tails.is_valid
        rays, is_valid = jax.tree.map(lambda x: jnp.where(z < 0, x[0], x[1]), sides)
        depth = math.log(START) - log_tail_beyond(z).astype(dtype)
        rows = (z >= 0).astype(jnp.int32) * dim + lax.iota(jnp.int32, dim)
        far = rays.at(_time_at(tails.times, rows, depth))[0]
        return unravel(jnp.where(is_valid & (depth > 0), far, flat(by_quantile(z))))

    lost = jnp.where(tails.is_valid, tails.cut, jnp.where(is_coarse, spacing, 0))
    return NormalMap(dim, to_point, jnp.sum(lost))


@stage(optimize=False)
def _probe(quantile: Program, *, dim: int, dtype: np.dtype) -> tuple[Array, Array, Array]:
    """Evaluate the quantile function far into both tails.

    Returns the quantiles that `_tabulate` reads, the least level that can be trusted, and which
    sides hide a range of values in their last few levels.
    """
    tails = np.array([START, START / 2, *_CHECKS, 0, 2.0**-60, 2.0**-100])
    levels = np.stack([tails, 1 - tails], axis=1).astype(dtype)
    points = jax.vmap(quantile)(jnp.broadcast_to(levels.reshape(-1, 1), (levels.size, dim)))
    leaves = [x.reshape(*levels.shape, -1).astype(dtype) for x in jax.tree.leaves(points)]
    values, limits = jnp.concatenate(leaves, axis=2), jnp.finfo(dtype)
    last, end, deep, deeper = values[-4:]
    # A formula in 2u - 1, or one that clips u, loses the lower tail too.
    is_fine = jnp.all(jnp.isfinite(deeper[0]) & (deep[0] != deeper[0]))
    is_flat = jnp.abs(last - end) <= 8 * limits.eps * jnp.abs(last)
    is_coarse = ~is_flat & jnp.stack([~is_fine, jnp.array(True)])[:, None]
    return values[:-2], jnp.where(is_fine, limits.tiny, limits.epsneg).astype(dtype), is_coarse


@stage(optimize=False)
def _tabulate(
    log_prob: Program, middle: Array, probes: Array, box: Array, slack: ArrayLike, *, is_known: bool
) -> _Tails:
    start, step, checks, last = probes[0], probes[1] - probes[0], probes[2:-1], probes[-1]
    end = jnp.where(step > 0, box[1:], box[:1])
    if not is_known:
        end = jnp.where((last - start) / (end - start) > 1, end, jnp.where(last == last, last, end))
    rays, dim = Ray(start, step, end), len(middle)

    def of_ray(row: tuple[Ray, Array]) -> tuple[Array, Array]:
        ray, axis = row
        on_axis = lax.iota(jnp.int32, dim) == axis
        return _times(ray, jax.vmap(lambda x: log_prob(jnp.where(on_axis, x, middle))))

    rows = jax.tree.map(jnp.ravel, rays), jnp.tile(lax.iota(jnp.int32, dim), 2)
    capacity = batch_capacity(_NODES * dim, _NODES * log_prob.largest_temporary)
    times, cut = map(jnp.ravel, lax.map(of_ray, rows, batch_size=math.gcd(capacity, 2 * dim)))

    def agrees(tail: Array, x: Array) -> Array:
        def past(mass: Array) -> Array:
            depth = jnp.full_like(x, math.log(START)) - jnp.log(jnp.maximum(mass, 0))
            t = _time_at(times, lax.iota(jnp.int32, 2 * dim).reshape(2, dim), depth)
            return (x - rays.at(t)[0]) * jnp.sign(step)

        error, rounding = _TOLERANCE * tail + slack, 4 * jnp.finfo(x.dtype).eps * jnp.abs(x)
        return (past(tail + error) >= -rounding) & (past(tail - error) <= rounding)

    is_valid = jnp.all(jax.vmap(agrees)(jnp.asarray(_CHECKS, middle.dtype), checks), axis=0)
    return _Tails(rays=rays, times=times, is_valid=is_valid, cut=cut.reshape(2, dim))


def _times(ray: Ray, log_prob: Callable[[Array], Array]) -> tuple[Array, Array]:
    """Integrate the density along a ray, and return one row of `_Tails.times` and of `cut`."""

    def log_rates(t: Array) -> Array:
        x, log_speed = ray.at(t)
        logs = log_prob(x).astype(t.dtype) + log_speed
        return jnp.where(jnp.isfinite(logs), logs, -jnp.inf)

    dtype = ray.start.dtype
    reaches = jnp.asarray(np.append(0, _REACHES), dtype)
    coarse = log_rates(reaches)
    matters = coarse[:-1] > coarse[0] - _DEPTH - 10
    squares = np.linspace(0, 1, _NODES, dtype=dtype) ** 2
    t = jnp.max(jnp.where(matters, reaches[1:], 0)) * squares
    logs = jnp.maximum(log_rates(t) - coarse[0], -4 * _DEPTH)
    # Between two nodes, the log of the rate is taken to be straight.
    fall = jnp.maximum(jnp.abs(jnp.diff(logs)), 1e-6)
    cells = jnp.maximum(logs[:-1], logs[1:]) + jnp.log(jnp.diff(t) * -jnp.expm1(-fall) / fall)
    beyond = lax.cumlogsumexp(cells, reverse=True)
    last = logs[jnp.sum(logs > -4 * _DEPTH) - 1]
    cut = jnp.where(jnp.isinf(ray.end), 2 * START * jnp.exp(last - beyond[0]), 0)
    return jnp.interp(_DEPTH * squares, lax.cummax(beyond[0] - beyond), t[:-1]), cut


def _time_at(times: Array, rows: Array, depth: Array) -> Array:
    position = jnp.sqrt(jnp.clip(depth / _DEPTH, 0, 1)) * (_NODES - 1)
    node = jnp.clip(position.astype(jnp.int32), 0, _NODES - 2)
    left, right = (times[rows * _NODES + node + i] for i in (0, 1))
    return left + (right - left) * (position - node.astype(depth.dtype))
