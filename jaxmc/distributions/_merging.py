"""Merge the like factors of a large product, so that its code does not grow with their number.

Two hundred scalar normals are one normal with vector parameters, which compiles as quickly as one
of them. A method runs on the merged distribution, and only the user's functions and the draws that
are returned have the original leaves.
"""

import functools
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import PyTreeDef

from jaxmc._core.compiling.platforms import materialize
from jaxmc._core.compiling.stages import stage
from jaxmc._core.gradients.rules import jvp_of_moving, moves, with_rule
from jaxmc._core.record import Record, static
from jaxmc._core.tracing.program import Program
from jaxmc._core.types import Point, Points, PyTree
from jaxmc.distributions._elementary import Coordinatewise
from jaxmc.distributions._impl import DistributionImpl
from jaxmc.distributions._product import ProductImpl, product_of

_FEWEST = 12  # Smaller groups compile quickly enough as they are.


class Merging(NamedTuple):
    """Where the original factors lie in a merged point. By default, nothing was merged."""

    structure: PyTreeDef | None = None
    groups: tuple[tuple[int, ...], ...] = ()  # The original factors in each new one.
    shapes: tuple[tuple[int, ...], ...] = ()  # Of the original factors, where they were merged.

    def adapt(self, function: PyTree) -> PyTree:
        """Make a function of an original point, which may be None, into one of a merged point."""
        return function if self.structure is None or function is None else _Adapted(function, self)

    def restore(self, points: Points) -> Points:
        """Give merged points, which may have any axes in front, their original leaves."""
        if self.structure is None or points is None:
            return points
        return _split_as_stage(materialize(points), merging=self)

    def restore_draws(self, points: Points, original: DistributionImpl) -> Points:
        """Restore draws, so that each leaf has a derivative only if its own factor has one.

        Otherwise a step in one leaf would seem to move with the parameters of all the others.
        """
        if self.structure is None:
            return points
        parts = self.structure.flatten_up_to(self.restore(points))
        for i in (i for group in self.groups if len(group) > 1 for i in group):
            parts[i] = _moving_with(parts[i], cast(ProductImpl, original).factors[i])
        return self.structure.unflatten(parts)


def _split(points: Points, *, merging: Merging) -> Points:
    parts = {}
    for group, x in zip(merging.groups, points, strict=True):
        if len(group) == 1:
            parts[group[0]] = x
            continue
        ends = list(itertools.accumulate(math.prod(merging.shapes[i]) for i in group))
        for i, piece in zip(group, jnp.split(x, ends[:-1], axis=-1), strict=True):
            parts[i] = piece.reshape(x.shape[:-1] + merging.shapes[i])
    return jax.tree.unflatten(merging.structure, [parts[i] for i in range(len(parts))])


# Each leaf is a kernel, and in a stage of their own they need not be optimised.
_split_as_stage = stage(_split)


class _Adapted(Record):
    function: Callable[[Point], PyTree]
    merging: Merging = static()

    def __call__(self, x: Point) -> PyTree:
        return self.function(_split(x, merging=self.merging))


@with_rule
def _moving_with(x: Array, factor: DistributionImpl) -> Array:
    return x


@functools.partial(_moving_with.defjvp, symbolic_zeros=True)
def _moving_with_jvp(primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    if moves(tangents[1]):
        return _moving_with(*primals), tangents[0]
    return jvp_of_moving(lax.stop_gradient, primals[:1], tangents[:1])  # The zero stays symbolic.


def merged(
    dist: DistributionImpl, functions: Mapping[str, Callable[[Point], PyTree] | None] = {}
) -> tuple[DistributionImpl, Merging]:
    """Return an equal distribution with fewer factors, and a record of what was merged.

    Args:
        dist: any distribution. Only a product is changed.
        functions: by name, those whose averages may get a pathwise derivative. The analysis of
            jumps sees a merged factor as one variable, so factors are merged only if they enter
            the same steps, kinks and poles of these functions.
    """
    if not isinstance(dist, ProductImpl):
        return dist, Merging()
    kinds = [
        (type(f), *(x.dtype for x in jax.tree.leaves(f))) if isinstance(f, Coordinatewise) else i
        for i, f in enumerate(dist.factors)
    ]
    if len(_groups(kinds)) == len(kinds):
        return dist, Merging()
    sites = [_sites_by_factor(name, f, dist) for name, f in functions.items() if f is not None]
    groups = _groups(list(zip(kinds, *sites, strict=True)))

    def joined(group: tuple[int, ...]) -> DistributionImpl:
        first, *rest = (dist.factors[i] for i in group)
        if not rest:
            return first
        return jax.tree.map(lambda *x: jnp.concatenate(x, axis=None), first, *rest)

    in_groups = {i for group in groups if len(group) > 1 for i in group}
    shapes = (f.point_type().shape if i in in_groups else () for i, f in enumerate(dist.factors))
    if not in_groups:
        return dist, Merging()
    return product_of(*map(joined, groups)), Merging(dist.structure, tuple(groups), tuple(shapes))


def _groups(labels: Sequence[object]) -> list[tuple[int, ...]]:
    """Group the positions that share a label, if there are enough of them. The rest stand alone."""
    alike: dict[object, list[int]] = {}
    for position, label in enumerate(labels):
        alike.setdefault(label, []).append(position)
    large = [tuple(members) for members in alike.values() if len(members) >= _FEWEST]
    alone = [(i,) for members in alike.values() if len(members) < _FEWEST for i in members]
    return sorted(large + alone)


def _sites_by_factor(
    name: str, function: Callable[[Point], PyTree], dist: ProductImpl
) -> list[tuple[int, ...]]:
    """For the first leaf of each factor, list the places where it may make the function rough."""
    program = Program.trace(name, function, dist.point_type())
    sizes = [len(jax.tree.leaves(factor.point_type())) for factor in dist.factors]
    inputs = itertools.accumulate(sizes[:-1], initial=len(program.constants))
    sites = program.analysis().counted
    return [tuple(n for n, site in enumerate(sites) if site.moved_by >> i & 1) for i in inputs]
