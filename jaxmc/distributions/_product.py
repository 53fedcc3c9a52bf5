"""Independent products, and the conversion of whatever a user passes as a proposal."""

import itertools
from collections.abc import Iterable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef

from jaxmc._core.conversion import as_data, describe, is_number_list
from jaxmc._core.record import static
from jaxmc._core.types import Point, Points, Proposal, PyTree, RawKey, Shapes
from jaxmc._kernels.bits import subkey
from jaxmc.distributions import _libraries as libraries
from jaxmc.distributions._boundary_atoms import ProbePoints, with_sides
from jaxmc.distributions._derivatives import MappedDraws, edges_of, scored
from jaxmc.distributions._distribution import (
    BuiltIn,
    Distribution,
    impl_of,
    implements,
    is_built_in,
)
from jaxmc.distributions._impl import DistributionImpl, NormalMap, Route, Scored
from jaxmc.distributions._noiseless import PointMass
from jaxmc.distributions._normal_map import normal_map
from jaxmc.distributions._scipy import from_scipy, is_scipy
from jaxmc.distributions._support import Support
from jaxmc.distributions._wrappers import Foreign, Subclassed


class Product(BuiltIn):
    """Independent factors. A point has the structure of the container that held them.

    A dict or tuple of distributions becomes one of these wherever a distribution is expected.

    Args:
        factors: a dict, tuple or list of distributions, which may be nested. The attribute of this
            name is a flat tuple of them, in JAX's order.

    Raises:
        TypeError: if the container is empty, or holds anything but distributions.

    Examples:
        >>> prior = mc.Product({"mean": mc.Normal(), "rate": mc.Exponential()})
        >>> print(f"{prior.log_prob({'mean': 0, 'rate': 1}):.3f}")
        -1.919
    """

    factors: tuple[Distribution, ...]
    _structure: PyTreeDef = static()

    def __init__(self, factors: Proposal) -> None:
        leaves, structure = _flatten("factors", factors)
        self._set(
            factors=tuple(as_distribution("factors", x) for x in leaves), _structure=structure
        )

    def zero_step(self) -> dict[str, PyTree]:
        return {"inner": [factor.zero_step() for factor in self.factors]}

    def moved(self, step: dict[str, PyTree]) -> Self:
        pairs = zip(self.factors, step["inner"], strict=True)
        return self._replace(factors=tuple(factor.moved(own) for factor, own in pairs))


@implements(Product)
class ProductImpl(DistributionImpl):
    factors: tuple[DistributionImpl, ...]
    structure: PyTreeDef = static()

    @property
    def uniform_dim(self) -> int:
        return sum(factor.uniform_dim for factor in self.factors)

    @property
    def has_free_edges(self) -> bool:  # type: ignore[override]
        return any(factor.has_free_edges for factor in self.factors)

    def join(self, parts: Iterable[PyTree]) -> PyTree:
        """Put a value for each factor into the container."""
        return jax.tree.unflatten(self.structure, list(parts))

    def point_type(self) -> Shapes:
        return self.join(factor.point_type() for factor in self.factors)

    def draw_batch(self, key: RawKey, count: int) -> Points:
        return self.join(f.draw_batch(subkey(key, i), count) for i, f in enumerate(self.factors))

    def log_pdf(self, x: Point) -> Array:
        pairs = zip(self.factors, self.structure.flatten_up_to(x), strict=True)
        return jnp.asarray(sum(factor.log_pdf(part) for factor, part in pairs))

    def point_from_uniform(self, u: Array) -> Point:
        ends = list(itertools.accumulate(factor.uniform_dim for factor in self.factors))
        pieces = zip(self.factors, jnp.split(u, ends[:-1]), strict=True)
        return self.join(factor.point_from_uniform(piece) for factor, piece in pieces)

    def own_normal_map(self, is_reused: bool) -> NormalMap:
        maps = [normal_map(factor, is_reused) for factor in self.factors]
        ends = list(itertools.accumulate(each.dim for each in maps))

        def to_point(z: Array) -> Point:
            pieces = zip(maps, jnp.split(z, ends[:-1]), strict=True)
            return self.join(each.to_point(piece) for each, piece in pieces)

        def is_saturated(z: Array) -> Array:
            pieces = zip(maps, jnp.split(z, ends[:-1]), strict=True)
            return jnp.any(jnp.stack([each.is_saturated(piece) for each, piece in pieces]))

        return NormalMap(ends[-1], to_point, sum(each.lost for each in maps), is_saturated)

    def support_set(self) -> Support:
        parts = [factor.support_set() for factor in self.factors]
        return Support.product(parts, self.join, self.structure.flatten_up_to)

    def probe_points(self) -> ProbePoints:
        probes = [factor.probe_points() for factor in self.factors]
        sides = max((len(leaf) for leaf in jax.tree.leaves(probes)), default=0)
        pairs = zip(probes, self.factors, strict=True)
        return self.join(with_sides(sides, p, f.point_type()) for p, f in pairs) if sides else None

    def edges_from_parts(self) -> list[Array]:
        return [edge for factor in self.factors for edge in edges_of(factor)]

    def scored_from_parts(self, route: Route) -> DistributionImpl:
        return gathered(product_of(*(scored(f, route) for f in self.factors)), self.structure)


def gathered(parts: DistributionImpl, structure: PyTreeDef) -> DistributionImpl:
    """Turn tuples of scored draws into points of the given structure, with their total scores."""
    return MappedDraws(parts, (), _Gather(structure))  # type: ignore[arg-type]


class _Gather(NamedTuple):
    structure: PyTreeDef

    def __call__(self, _: object, parts: tuple[Scored, ...], /) -> Scored:
        points, scores = zip(*parts, strict=True)
        return jax.tree.unflatten(self.structure, points), jnp.asarray(sum(scores))


def product_of(*factors: DistributionImpl) -> DistributionImpl:
    """Return the distribution of tuples of independent draws from the factors."""
    return ProductImpl(factors, jax.tree.structure((0,) * len(factors)))


def as_impl(name: str, value: Proposal | DistributionImpl) -> DistributionImpl:
    """Convert what a user passed as the argument `name` to the form that algorithms use."""
    return value if isinstance(value, DistributionImpl) else impl_of(as_distribution(name, value))


def as_distribution(name: str, value: Proposal) -> Distribution:
    """Convert one of ours, another library's, or a container of them, to a pytree of arrays."""
    if is_built_in(value):
        return value
    if isinstance(value, Distribution):
        return Subclassed(value)
    if is_scipy(value):
        return from_scipy(value)
    if _can_propose(value):
        parts = libraries.factors(value)
        return Foreign(value, name) if parts is None else as_distribution(name, parts)
    leaves, structure = _flatten(name, value)
    return Product(jax.tree.unflatten(structure, [as_distribution(name, x) for x in leaves]))


def with_point_masses(name: str, value: PyTree) -> DistributionImpl:
    """Like `as_impl`, but an array among the distributions stands for a part with no noise."""

    def is_array(node: object) -> bool:
        return isinstance(node, Array | np.ndarray | np.number | int | float) or (
            isinstance(node, list) and is_number_list(node)
        )

    leaves, structure = jax.tree.flatten(value, is_leaf=lambda x: _can_propose(x) or is_array(x))
    if not any(map(is_array, leaves)):
        return as_impl(name, value)
    factors = [
        PointMass(jnp.asarray(as_data(name, x))) if is_array(x) else as_impl(name, x)
        for x in leaves
    ]
    return ProductImpl(tuple(factors), structure)


def holds_distributions(value: PyTree) -> bool:
    """Whether this is meant as a distribution or a container of them, and not as a point."""
    leaves = jax.tree.leaves(value, is_leaf=_can_propose)
    return any(_can_propose(x) or isinstance(x, type) for x in leaves)


def _flatten(name: str, container: Proposal) -> tuple[list[Proposal], PyTreeDef]:
    leaves, structure = jax.tree.flatten(container, is_leaf=_can_propose)
    strangers = [leaf for leaf in leaves if not _can_propose(leaf)]
    if strangers or not leaves:
        culprit = strangers[0] if strangers else container
        hint = " Call the class with its parameters." if isinstance(culprit, type) else ""
        raise TypeError(
            f"{name} must be a distribution (an object with sample and log_prob, such as "
            f"jaxmc.Normal(0, 1)), or a dict or tuple of them; got {describe(culprit)}."
            + (hint or " Check the order of the arguments.")
        )
    return leaves, structure


def _can_propose(value: object) -> bool:
    has_methods = hasattr(value, "sample") and hasattr(value, "log_prob")
    return (has_methods and not isinstance(value, type)) or is_scipy(value)
