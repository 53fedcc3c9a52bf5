"""The batched, compiled forms of the methods of `Distribution`, which check their arguments."""

import math
from typing import Literal

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc._core.arguments import as_count, as_shape, check_key
from jaxmc._core.axes import Rows
from jaxmc._core.compiling.compilation import cached_jit
from jaxmc._core.conversion import (
    as_array,
)
from jaxmc._core.status import missing_unless
from jaxmc._core.types import Point, Points, PRNGKey, PyTree, Shape
from jaxmc._kernels.bits import raw_key
from jaxmc.distributions._derivatives import draw_bare
from jaxmc.distributions._impl import DistributionImpl, map_leading
from jaxmc.distributions._survival import log_tail, tail_quantile

_POINT_BY_POINT = Rows(lambda _, points, **options: points)


def sample(dist: DistributionImpl, key: PRNGKey, shape: Shape) -> Points:
    check_key(key)
    run = _draw_array_wide if dist.is_entrywise else _draw_array_plain
    return run(dist, key, shape=as_shape(shape, as_entry=as_count))


def _draw_array(dist: DistributionImpl, key: PRNGKey, *, shape: tuple[int, ...]) -> Points:
    count = math.prod(shape)
    flat = draw_bare(dist, lambda d: d.draw_batch(raw_key(key), max(count, 1)), from_uniforms=False)
    return jax.tree.map(lambda leaf: leaf[:count].reshape(shape + leaf.shape[1:]), flat)


_draw_array_plain, _draw_array_wide = cached_jit(_draw_array), cached_jit(wide=True)(_draw_array)


@cached_jit
def _example(dist: DistributionImpl) -> PyTree:
    """Return a pytree with a point's structure, without tracing the sampler at every call."""
    return jax.tree.map(lambda _: 0, dist.point_type())


def log_prob(dist: DistributionImpl, x: Points) -> Array:
    structure: PyTree = jax.tree.structure(_example(dist))
    try:
        leaves = [as_array("x", leaf) for leaf in structure.flatten_up_to(x)]
    except ValueError:
        raise ValueError(f"x must have the structure of a point, {structure}.") from None
    return _log_prob(dist, jax.tree.unflatten(structure, leaves))


@cached_jit(rows=_POINT_BY_POINT)
def _log_prob(dist: DistributionImpl, x: Point) -> Array:
    point = dist.point_type()
    batch_shapes = set()
    for leaf, wanted in zip(jax.tree.leaves(x), jax.tree.leaves(point), strict=True):
        lead = leaf.ndim - wanted.ndim
        if lead < 0 or leaf.shape[lead:] != wanted.shape:
            raise ValueError(f"x must end in a point's shape, {wanted.shape}; got {leaf.shape}.")
        batch_shapes.add(leaf.shape[:lead])
    if len(batch_shapes) != 1:
        raise ValueError(f"the leaves of x must share their leading axes; got {batch_shapes}.")
    x = jax.tree.map(lambda leaf, wanted: leaf.astype(jnp.result_type(leaf, wanted)), x, point)
    return map_leading(dist.log_pdf, x, batch_shapes.pop())


@cached_jit(rows=_POINT_BY_POINT)
def from_uniform(dist: DistributionImpl, u: Array) -> Point:
    dim = dist.uniform_dim
    if dim == 1 and u.shape[-1:] != (1,):
        u = u[..., None]
    if u.shape[-1:] != (dim,):
        raise ValueError(f"u must have shape (..., {dim}) for this distribution; got {u.shape}.")
    points = draw_bare(
        dist, lambda d: map_leading(d.point_from_uniform, u, u.shape[:-1]), from_uniforms=True
    )
    return missing_unless(jnp.all((u >= 0) & (u <= 1), axis=-1), points)


@cached_jit(rows=_POINT_BY_POINT)
def univariate(
    dist: DistributionImpl, values: Array, *, name: Literal["cdf", "icdf", "sf", "isf"]
) -> Array:
    """Apply the CDF, the survival function or an inverse of one to each element of an array."""
    point = dist.point_type()
    if not hasattr(point, "shape") or point.size != 1:
        raise TypeError(
            "cdf, sf and their inverses need a one-dimensional distribution. Use scalar parameters "
            "with jax.vmap, or from_uniform to map a point of the unit cube."
        )

    def isf(p: Array) -> Array:
        x = tail_quantile(dist, p, jnp.array(True))
        if point.dtype.kind == "f":
            return x
        return missing_unless(~jnp.isnan(x), jnp.round(x).astype(point.dtype))

    def of_element(value: Array) -> Array:
        value = value.reshape(point.shape)
        if name == "cdf":
            return dist.point_cdf(value).reshape(())
        if name == "sf":
            return jnp.exp(log_tail(dist, value, jnp.array(True))).reshape(())
        x = dist.point_icdf(value) if name == "icdf" else isf(value)
        return missing_unless((value >= 0) & (value <= 1), x).reshape(())

    values = values.astype(jnp.result_type(values, point))
    results: Array = map_leading(of_element, values, values.shape)
    return results
