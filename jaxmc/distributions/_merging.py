"""Merge the like factors of a large product, so that its code does not grow with their number.

Two hundred scalar normals are one normal with vector parameters, which compiles as quickly as one
of them. A method runs on the merged distribution, and only the user's functions and the draws that
are returned have the original leaves.
"""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.tree_util import PyTreeDef

from jaxmc._core.compiling.platforms import materialize
from jaxmc._core.compiling.stages import stage
from jaxmc._core.record import Record, static
from jaxmc._core.types import Point, Points, PyTree
from jaxmc.distributions._elementary import Coordinatewise
from jaxmc.distributions._impl import DistributionImpl
from jaxmc.distributions._product import ProductImpl, product_of

_FEWEST = 12  # Smaller groups compile quickly enough as they are.


class Unmerge(NamedTuple):
    """The map from a merged point back to the original one. By default it is the identity."""

    structure: PyTreeDef | None = None
    groups: tuple[tuple[int, ...], ...] = ()  # The original factors in each new one.
    shapes: tuple[tuple[int, ...], ...] = ()  # Of the original factors, where they were merged.

    def __call__(self, points: Points) -> Points:
        """Convert the points that a method returns, which may have any axes in front."""
        is_plain = self.structure is None or points is None
        return points if is_plain else _as_stage(materialize(points), unmerge=self)

    def split(self, points: Points) -> Points:
        parts = {}
        for group, x in zip(self.groups, points, strict=True):
            if len(group) == 1:
                parts[group[0]] = x
                continue
            ends = list(itertools.accumulate(math.prod(self.shapes[i]) for i in group))
            for i, piece in zip(group, jnp.split(x, ends[:-1], axis=-1), strict=True):
                parts[i] = piece.reshape(x.shape[:-1] + self.shapes[i])
        return jax.tree.unflatten(self.structure, [parts[i] for i in range(len(parts))])

    def before(self, function: PyTree) -> PyTree:
        """Make a function of original points, which may be None, into one of merged points."""
        return function if self.structure is None or function is None else _Composed(function, self)


@stage
def _as_stage(points: Points, *, unmerge: Unmerge) -> Points:
    """Each leaf is a kernel, and in a stage of their own they need not be optimised."""
    return unmerge.split(points)


class _Composed(Record):
    function: Callable[[Point], PyTree]
    unmerge: Unmerge = static()

    def __call__(self, x: Point) -> PyTree:
        return self.function(self.unmerge.split(x))


def merged(
    dist: DistributionImpl, *, has_pathwise_derivative: bool = False
) -> tuple[DistributionImpl, Unmerge]:
    """Return an equal distribution with fewer factors, and the map back to the original points.

    The analysis of jumps sees a merged factor as one variable. That matters only to a pathwise
    derivative in an edge of the support, so in that case factors with such edges are kept apart.
    """
    if not isinstance(dist, ProductImpl):
        return dist, Unmerge()
    alike: dict[object, list[int]] = {}
    for number, factor in enumerate(dist.factors):
        is_apart = has_pathwise_derivative and factor.has_free_edges
        can_merge = isinstance(factor, Coordinatewise) and not is_apart
        kind = (type(factor), *(x.dtype for x in jax.tree.leaves(factor))) if can_merge else number
        alike.setdefault(kind, []).append(number)
    groups = sorted(
        group
        for members in alike.values()
        for group in ([tuple(members)] if len(members) >= _FEWEST else zip(members))
    )
    if len(groups) == len(dist.factors):
        return dist, Unmerge()

    def joined(group: tuple[int, ...]) -> DistributionImpl:
        first, *rest = (dist.factors[i] for i in group)
        if not rest:
            return first
        return jax.tree.map(lambda *x: jnp.concatenate(x, axis=None), first, *rest)

    in_groups = {i for group in groups if len(group) > 1 for i in group}
    shapes = (f.point_type().shape if i in in_groups else () for i, f in enumerate(dist.factors))
    return product_of(*map(joined, groups)), Unmerge(dist.structure, tuple(groups), tuple(shapes))
