"""The map between a user's points and the unconstrained vectors in which a proposal is learned."""

import math
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef

from jaxmc._core.record import Record, static
from jaxmc._core.types import Point, Shapes
from jaxmc.distributions._bijectors import IDENTITY, Bijector, Constraint
from jaxmc.distributions._impl import DistributionImpl
from jaxmc.fitting._laplace_distribution import bijector_of

MAX_DIM = 1000  # Learning keeps matrices with this many rows and columns, and factorises them.


def is_continuous(dist: DistributionImpl) -> bool:
    leaves = jax.tree.leaves(dist.point_type())
    is_real = all(jnp.issubdtype(leaf.dtype, jnp.floating) for leaf in leaves)
    return is_real and dist.static_support().is_continuous


class Coordinates(Record):
    """Unconstrained coordinates for a set of points. With no constraints, they are the points' own.

    Attributes:
        constraints: a box or a simplex for each leaf.
        domain: in place of those, a distribution whose support has its own bijector.
        structure: the pytree structure of an unconstrained point.
        leaves: the shape and the type of each of its leaves.
    """

    constraints: tuple[Constraint, ...] | None
    domain: DistributionImpl | None
    structure: PyTreeDef = static()
    leaves: tuple[tuple[tuple[int, ...], np.dtype], ...] = static()

    @classmethod
    def of(
        cls,
        point: Shapes,
        constraints: tuple[Constraint, ...] | None = None,
        domain: DistributionImpl | None = None,
    ) -> Self:
        own = cls(constraints, domain, jax.tree.structure(point), leaves=())
        leaves, structure = jax.tree.flatten(jax.eval_shape(own.bijector.from_point, point))
        return own._replace(structure=structure, leaves=tuple((x.shape, x.dtype) for x in leaves))

    @classmethod
    def of_support(cls, dist: DistributionImpl) -> Self:
        """Return coordinates for the support of a continuous distribution."""
        support, point = dist.support_set(), dist.point_type()
        if support.bijector is not None:
            return cls.of(point, domain=dist)
        boxes = map(Constraint, jax.tree.leaves(support.lower), jax.tree.leaves(support.upper))
        return cls.of(point, tuple(boxes))

    @property
    def bijector(self) -> Bijector:
        if self.domain is not None:
            return self.domain.support_set().bijector or IDENTITY
        return bijector_of(self.constraints, self.structure) if self.constraints else IDENTITY

    @property
    def dim(self) -> int:
        return sum(math.prod(shape) for shape, _ in self.leaves)

    @property
    def dtype(self) -> np.dtype:
        return jnp.result_type(jnp.float32, *(dtype for _, dtype in self.leaves))

    def to_point(self, vector: Array) -> tuple[Point, Array]:
        """Return the point, and the log of the map's Jacobian."""
        leaves, start = [], 0
        for shape, dtype in self.leaves:
            leaves.append(vector[start : (start := start + math.prod(shape))])
            leaves[-1] = leaves[-1].reshape(shape).astype(dtype)
        return self.bijector.to_point(self.structure.unflatten(leaves))

    def to_vector(self, point: Point) -> Array:
        leaves = jax.tree.leaves(self.bijector.from_point(point))
        return jnp.concatenate(leaves, axis=None).astype(self.dtype)
