"""The distributions that `laplace_proposal` returns."""

import math
from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.tree_util import PyTreeDef

from jaxmc._core.record import brief, static
from jaxmc._core.status import HasStatus, Status, status_name
from jaxmc._core.types import Point, Points, PyTree, RawKey, Shapes
from jaxmc.distributions._bijectors import Bijector
from jaxmc.distributions._boundary_atoms import ProbePoints, probes_in
from jaxmc.distributions._impl import DistributionImpl, map_leading
from jaxmc.distributions._multivariate import MultivariateStudentT
from jaxmc.distributions._support import Support
from jaxmc.fitting._constraints import Constraint, chart_of


class LaplaceProposal(DistributionImpl, HasStatus):
    """A multivariate Student t over a pytree.

    Attributes:
        flat: the `MultivariateStudentT` over the leaves, flattened in JAX's order.
        status: `NOT_CONVERGED` if no mode was found, and then every draw is NaN.
    """

    flat: MultivariateStudentT
    status: Array
    _structure: PyTreeDef = static()
    _shapes: tuple[tuple[int, ...], ...] = static()

    is_pathwise = True

    @property
    def uniform_dim(self) -> int:
        return self.flat.uniform_dim

    @property
    def loc(self) -> Point:
        """The mode, with the structure of `x0`."""
        return self._unflatten(self.flat.loc)

    @property
    def cov(self) -> Array:
        """The scale matrix: the inverse of minus the Hessian at the mode."""
        return self.flat.cov

    @property
    def df(self) -> Array:
        return self.flat.df

    def zero_step(self) -> dict[str, PyTree]:
        return self.flat.zero_step()

    def moved(self, step: dict[str, PyTree]) -> Self:
        return self._replace(flat=self.flat.moved(step))

    def _unflatten(self, x: Array) -> Points:
        leaves, start = [], 0
        for shape in self._shapes:
            end = start + math.prod(shape)
            leaves.append(x[..., start:end].reshape(x.shape[:-1] + shape))
            start = end
        return jax.tree.unflatten(self._structure, leaves)

    def point_type(self) -> Shapes:
        return jax.eval_shape(self._unflatten, self.flat.point_type())

    def support_set(self) -> Support:
        return Support.box(self.point_type())

    def draw_batch(self, key: RawKey, count: int) -> Points:
        return self._unflatten(self.flat.draw_batch(key, count))

    def log_pdf(self, x: Point) -> Array:
        return self.flat.log_pdf(ravel_pytree(x)[0])

    def point_from_uniform(self, u: Array) -> Point:
        return self._unflatten(self.flat.point_from_uniform(u))

    def _scalar_twin(self) -> DistributionImpl:
        return jax.tree.map(lambda leaf: leaf.reshape(self._shapes[0]), self.flat._scalar_twin())

    def _explain(self, status: Status, value_of: Callable[[Array], float]) -> str:
        if status == Status.NAN_DENSITY:
            return "found no mode: log_target is not finite at x0. Start inside the support."
        return (
            "found no mode: the search did not end where log_target curves down in every "
            "direction. It may rise for ever, be flat or kinked, or peak on a boundary. Add a "
            "proper prior, pass support= for constrained parameters, or try another x0."
        )

    def _shown(self) -> dict[str, str]:
        if not isinstance(self.flat.loc, Array):
            return super()._shown()
        return {"df": brief(self.df), "loc": brief(self.loc), "status": status_name(self.status)}


class ConstrainedLaplaceProposal(LaplaceProposal):
    """The same on an unconstrained scale, where `flat` and `cov` are. Its points are the user's."""

    _constraints: tuple[Constraint, ...]

    @property
    def loc(self) -> Point:
        """The image of the mode on the unconstrained scale."""
        return map_leading(
            lambda dist: dist._chart.to_point(dist._unflatten(dist.flat.loc))[0],
            self,
            self._batch_shape,
        )

    @property
    def _chart(self) -> Bijector:
        return chart_of(self._constraints, self._structure)

    def point_type(self) -> Shapes:
        return jax.eval_shape(lambda z: self._chart.to_point(z)[0], super().point_type())

    def support_set(self) -> Support:
        lower, upper = (
            jax.tree.unflatten(self._structure, [getattr(each, end) for each in self._constraints])
            for end in ("low", "high")
        )
        return Support.box(self.point_type(), bijector=self._chart)._replace(
            lower=lower, upper=upper
        )

    def probe_points(self) -> ProbePoints:
        # On a simplex, a share near 1 is only the complement of those near 0.
        probes = [
            probes_in(each.low, each.high + (jnp.inf if each.is_simplex else 0))
            for each in self._constraints
        ]
        return jax.tree.unflatten(self._structure, probes)

    def draw_batch(self, key: RawKey, count: int) -> Points:
        return jax.vmap(self._chart.to_point)(super().draw_batch(key, count))[0]

    def point_from_uniform(self, u: Array) -> Point:
        return self._chart.to_point(super().point_from_uniform(u))[0]

    def log_pdf(self, x: Point) -> Array:
        pairs = zip(self._constraints, jax.tree.leaves(x), strict=True)
        is_out = jnp.any(jnp.stack([each.excludes(leaf) for each, leaf in pairs]))
        z = self._chart.from_point(x)
        return jnp.where(is_out, -jnp.inf, super().log_pdf(z) - self._chart.to_point(z)[1])

    def point_cdf(self, x: Array) -> Array:
        (own,) = self._constraints
        return self._scalar_twin().point_cdf(own.from_point(jnp.clip(x, own.low, own.high)))

    def point_icdf(self, u: Array) -> Array:
        (own,) = self._constraints
        x = own.to_point(self._scalar_twin().point_icdf(u))[0]
        return jnp.where(u == 0, own.low, jnp.where(u == 1, own.high, x))
