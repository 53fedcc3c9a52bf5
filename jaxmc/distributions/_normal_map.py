"""A distribution as a function of independent standard normals.

A float32 uniform stops at 6e-8 from 1. A normal number is as fine in one tail as in the other.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.compiling.stages import stage
from jaxmc._core.record import stack
from jaxmc._core.status import missing_unless
from jaxmc._core.types import Point
from jaxmc._kernels.rows import take
from jaxmc._numerics.normal_tails import log_tail_beyond
from jaxmc.distributions._categorical import Categorical
from jaxmc.distributions._gamma_family import Gamma, Searched
from jaxmc.distributions._impl import DistributionImpl
from jaxmc.distributions._joint import Joint
from jaxmc.distributions._mixture import Mixture
from jaxmc.distributions._multivariate import MultivariateStudentT
from jaxmc.distributions._product import Product
from jaxmc.distributions._tail_solver import with_solved_tails
from jaxmc.distributions._tail_tables import has_separate_tails, with_tabulated_tails
from jaxmc.distributions._transformed import Transformed

_HALF_NODES, _STEP = 128, 0.035  # They reach z = 44.


class NormalMap(NamedTuple):
    dim: int
    to_point: Callable[[Array], Point]  # Of a vector of `dim` normals.
    lost: Array | float = 0.0  # The probability in tails that it cannot resolve.


def normal_map(dist: DistributionImpl, is_reused: bool = True) -> NormalMap:
    """Whatever depends on the parameters alone is computed now, and not at each point.

    Unless the map `is_reused` for many points, no table is built just for speed.
    """
    if isinstance(dist, Product):
        return _of_product(dist, is_reused)
    if isinstance(dist, Transformed):
        base = normal_map(dist.base, is_reused)
        return base._replace(to_point=lambda z: dist._image(base.to_point(z)))
    if isinstance(dist, Joint):
        return _of_joint(dist, is_reused)
    if isinstance(dist, Mixture):
        return _of_mixture(dist, is_reused)
    if isinstance(dist, Categorical):
        choose = _chooser(dist.logits)
        return NormalMap(1, lambda z: choose(z[0]))
    if isinstance(dist, Searched) and is_reused:
        return _interpolated(dist)
    if isinstance(dist, MultivariateStudentT) and is_reused:
        return _of_student_vector(dist)
    if dist.maps_normals:
        return NormalMap(dist.uniform_dim, dist.point_from_normal)
    if not is_reused and has_separate_tails(dist):
        return NormalMap(dist.uniform_dim, *with_solved_tails(dist))
    return NormalMap(dist.uniform_dim, *with_tabulated_tails(dist))


def _of_product(dist: Product, is_reused: bool) -> NormalMap:
    parts = [normal_map(factor, is_reused) for factor in dist.factors]
    ends = list(itertools.accumulate(part.dim for part in parts))

    def to_point(z: Array) -> Point:
        pieces = zip(parts, jnp.split(z, ends[:-1]), strict=True)
        return dist._assemble(part.to_point(piece) for part, piece in pieces)

    return NormalMap(ends[-1], to_point, sum(part.lost for part in parts))


def _of_joint(dist: Joint, is_reused: bool) -> NormalMap:
    first, typical = normal_map(dist.marginal, is_reused), normal_map(dist._reference(), False)

    def to_point(z: Array) -> tuple[Point, Point]:
        x = first.to_point(z[: first.dim])
        return x, normal_map(dist._given(x), False).to_point(z[first.dim :])

    return NormalMap(first.dim + typical.dim, to_point, first.lost + typical.lost)


def _of_mixture(dist: Mixture, is_reused: bool) -> NormalMap:
    parts = [normal_map(part, is_reused) for part in dist.components]
    choose = _chooser(dist.logits)

    def to_point(z: Array) -> Point:
        points = [part.to_point(z[1 : 1 + part.dim]) for part in parts]
        return dist._pick(choose(z[0]), stack(points))

    dim = 1 + max(part.dim for part in parts)
    return NormalMap(dim, to_point, sum(part.lost for part in parts))


def _of_student_vector(dist: MultivariateStudentT) -> NormalMap:
    """A normal vector over the root of a gamma variable, whose quantiles can be tabulated."""
    divisor = _interpolated(Gamma(dist.df / 2, dist.df / 2))

    def to_point(z: Array) -> Array:
        return dist._colour(z[1:].astype(dist.loc.dtype) * lax.rsqrt(divisor.to_point(z[:1])))

    return NormalMap(1 + dist.uniform_dim, to_point)


def _interpolated(dist: Searched) -> NormalMap:
    """Cubics through the standard variable at even steps in asinh(z), good to 1e-5 of a tail."""
    point, dim = dist.point_type(), dist.uniform_dim
    table = _standard_table(dist)

    def to_point(z: Array) -> Array:
        place = jnp.arcsinh(z.astype(point.dtype)) * (1 / _STEP) + _HALF_NODES
        node = jnp.clip(place.astype(jnp.int32), 1, 2 * _HALF_NODES - 2)
        t, first = place - node.astype(place.dtype), (node - 1) * dim + lax.iota(jnp.int32, dim)
        a, b, c, d = (take(table, first + i * dim) for i in range(4))
        bend, twist = (c - b) - (b - a), (d - a) - 3 * (c - b)
        v = b + t * ((c - b) + (t - 1) * (bend / 2 + (t + 1) * twist / 6))
        return dist._inside(dist._unstandardise(v.reshape(point.shape)))

    return NormalMap(dim, to_point)


@stage
def _standard_table(dist: Searched) -> Array:
    point = dist.point_type()
    nodes = np.sinh(_STEP * np.arange(-_HALF_NODES, _HALF_NODES + 1)).astype(point.dtype)
    return jax.vmap(lambda z: dist._standard_at_normal(jnp.full(point.shape, z)))(nodes).ravel()


def _chooser(logits: Array) -> Callable[[Array], Array]:
    """The class at the level of a normal number, counted from the nearer end.

    A rare class between two common ones would be a thin slab, which no search can find. So on each
    side of the likeliest class, the classes are put in order of falling probability. That keeps the
    listed order wherever the probabilities have a single peak.
    """
    index = lax.iota(jnp.int32, len(logits))
    is_after_peak = index > jnp.argmax(logits)
    order = lax.sort((is_after_peak, jnp.where(is_after_peak, -logits, logits), index), num_keys=2)[
        2
    ]
    log_shares = jax.nn.log_softmax(logits)[order]
    from_ends = lax.cumlogsumexp(jnp.stack([log_shares, log_shares[::-1]]), axis=1)
    method = "compare_all" if len(logits) <= 32 else "scan"

    def choose(z: Array) -> Array:
        level = log_tail_beyond(z).astype(from_ends.dtype)
        first, last = (jnp.searchsorted(row, level, method=method) for row in from_ends)
        chosen = jnp.where(z < 0, first, len(logits) - 1 - last).astype(jnp.int32)
        return missing_unless(~jnp.isnan(from_ends[0, -1]), order[chosen])

    return choose
