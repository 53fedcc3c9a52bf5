"""Independent products, and the conversion of whatever a user passes as a proposal."""

import itertools
from collections.abc import Callable, Iterable
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import PyTreeDef

from jaxmc._core.conversion import describe
from jaxmc._core.record import static
from jaxmc._core.tracing.partitioned import Partitioned
from jaxmc._core.types import Point, Points, Proposal, PyTree, RawKey, Shapes
from jaxmc._kernels.bits import subkey
from jaxmc.distributions import _libraries as libraries
from jaxmc.distributions._boundary_atoms import ProbePoints, side_by_side
from jaxmc.distributions._distribution import Distribution
from jaxmc.distributions._foreign import Foreign
from jaxmc.distributions._impl import DistributionImpl
from jaxmc.distributions._support import Support


class Product(DistributionImpl):
    """Independent factors. A point has the structure of the container that held them."""

    factors: tuple[DistributionImpl, ...]
    _structure: PyTreeDef = static()

    @property
    def uniform_dim(self) -> int:
        return sum(factor.uniform_dim for factor in self.factors)

    def zero_step(self) -> dict[str, PyTree]:
        return {"inner": [factor.zero_step() for factor in self.factors]}

    def moved(self, step: dict[str, PyTree]) -> Self:
        pairs = zip(self.factors, step["inner"], strict=True)
        return self._replace(factors=tuple(factor.moved(own) for factor, own in pairs))

    def _assemble(self, parts: Iterable[PyTree]) -> PyTree:
        return jax.tree.unflatten(self._structure, list(parts))

    def _total(self, term: Callable[[DistributionImpl, Point], Array], x: Point) -> Array:
        return jnp.asarray(sum(map(term, self.factors, self._structure.flatten_up_to(x))))

    def point_type(self) -> Shapes:
        return self._assemble(factor.point_type() for factor in self.factors)

    def draw_batch(self, key: RawKey, count: int) -> Points:
        return self._assemble(
            f.draw_batch(subkey(key, i), count) for i, f in enumerate(self.factors)
        )

    def log_pdf(self, x: Point) -> Array:
        return self._total(lambda factor, part: factor.log_pdf(part), x)

    def point_from_uniform(self, u: Array) -> Point:
        ends = list(itertools.accumulate(factor.uniform_dim for factor in self.factors))
        pieces = zip(self.factors, jnp.split(u, ends[:-1]), strict=True)
        return self._assemble(factor.point_from_uniform(piece) for factor, piece in pieces)

    def support_set(self) -> Support:
        parts = [factor.support_set() for factor in self.factors]
        return Support.product(parts, self._assemble, self._structure.flatten_up_to)

    def probe_points(self) -> ProbePoints:
        parts = side_by_side(
            [f.probe_points() for f in self.factors], [f.point_type() for f in self.factors]
        )
        return parts and self._assemble(parts)


def as_impl(name: str, value: Proposal) -> DistributionImpl:
    """Our distribution for one of ours, another library's, or a dict, tuple or list of them."""
    if isinstance(value, Distribution):
        return value._law()
    if _can_propose(value):
        parts = libraries.factors(value)
        return Foreign(Partitioned(value, name)) if parts is None else as_impl(name, parts)
    leaves, structure = jax.tree.flatten(value, is_leaf=_can_propose)
    strangers = [leaf for leaf in leaves if not _can_propose(leaf)]
    if strangers or not leaves:
        culprit = strangers[0] if strangers else value
        hint = " Call the class with its parameters." if isinstance(culprit, type) else ""
        if hasattr(culprit, "rvs"):
            hint = " SciPy's distributions do not run under JAX."
        raise TypeError(
            f"{name} must be a distribution (an object with sample and log_prob, such as "
            f"jaxmc.Normal(0, 1)), or a dict or tuple of them; got {describe(culprit)}."
            + (hint or " Check the order of the arguments.")
        )
    return Product(tuple(as_impl(name, leaf) for leaf in leaves), structure)


def _can_propose(value: object) -> bool:
    return hasattr(value, "sample") and hasattr(value, "log_prob") and not isinstance(value, type)
