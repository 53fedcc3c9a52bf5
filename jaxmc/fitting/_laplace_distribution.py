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
from jaxmc.distributions._bijectors import Bijector, Constraint, product_bijector
from jaxmc.distributions._boundary_atoms import ProbePoints, probes_in
from jaxmc.distributions._distribution import BuiltIn, implements
from jaxmc.distributions._impl import DistributionImpl, map_leading
from jaxmc.distributions._multivariate import MultivariateStudentT, MultivariateStudentTImpl
from jaxmc.distributions._support import Support


class LaplaceProposal(BuiltIn, HasStatus):
    """A multivariate Student t over a pytree, which `laplace_proposal` returns.

    With `support=`, the t is on the unconstrained scale, and so are `flat` and `cov`. Draws and
    densities are always in the user's own coordinates. If the fit failed, `status` says how.

    Attributes:
        flat: the `MultivariateStudentT` over the leaves, flattened in JAX's order.
        status: `NOT_CONVERGED` if no mode was found, and then every draw is NaN.

    Examples:
        >>> proposal = mc.laplace_proposal(lambda x: -2 * (x - 3) ** 2, 0)
        >>> print(f"{proposal.loc:.2f} {proposal.cov[0, 0]:.2f}")
        3.00 0.25
    """

    flat: MultivariateStudentT
    status: Array
    _structure: PyTreeDef = static()
    _shapes: tuple[tuple[int, ...], ...] = static()

    @property
    def loc(self) -> Point:
        """The mode, with the structure of `x0`."""
        return _unflatten(self.flat.loc, self._structure, self._shapes)

    @property
    def cov(self) -> Array:
        """The scale matrix: the inverse of minus the Hessian at the mode."""
        return self.flat.cov

    @property
    def df(self) -> Array:
        """The degrees of freedom."""
        return self.flat.df

    def zero_step(self) -> dict[str, PyTree]:
        return self.flat.zero_step()

    def moved(self, step: dict[str, PyTree]) -> Self:
        return self._replace(flat=self.flat.moved(step))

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
    """A `LaplaceProposal` that was fitted with `support=`."""

    _constraints: tuple[Constraint, ...]

    @property
    def loc(self) -> Point:
        """The image of the mode on the unconstrained scale."""

        def image(arguments: tuple[tuple[Constraint, ...], Point]) -> Point:
            constraints, z = arguments
            return bijector_of(constraints, self._structure).to_point(z)[0]

        return map_leading(image, (self._constraints, super().loc), jnp.shape(self.status))


def bijector_of(constraints: tuple[Constraint, ...], structure: PyTreeDef) -> Bijector:
    """Return the bijector that applies a constraint to each leaf of a point."""
    return product_bijector(constraints, structure.unflatten, jax.tree.leaves)


def probes_of(constraints: tuple[Constraint, ...], structure: PyTreeDef) -> ProbePoints:
    # On a simplex, an entry near 1 is only the complement of those near 0.
    probes = [
        probes_in(each.low, each.high + (jnp.inf if each.is_simplex else 0)) for each in constraints
    ]
    return jax.tree.unflatten(structure, probes)


def excludes(constraints: tuple[Constraint, ...], x: Point) -> Array:
    """Whether a leaf of the point breaks its constraint."""
    pairs = zip(constraints, jax.tree.leaves(x), strict=True)
    return jnp.any(jnp.stack([each.excludes(leaf) for each, leaf in pairs]))


def _unflatten(x: Array, structure: PyTreeDef, shapes: tuple[tuple[int, ...], ...]) -> Points:
    leaves, start = [], 0
    for shape in shapes:
        end = start + math.prod(shape)
        leaves.append(x[..., start:end].reshape(x.shape[:-1] + shape))
        start = end
    return jax.tree.unflatten(structure, leaves)


@implements(LaplaceProposal)
class LaplaceProposalImpl(DistributionImpl):
    flat: MultivariateStudentTImpl
    structure: PyTreeDef = static()
    shapes: tuple[tuple[int, ...], ...] = static()

    is_pathwise = True

    @property
    def uniform_dim(self) -> int:
        return self.flat.uniform_dim

    def point_type(self) -> Shapes:
        flat = self.flat.point_type()
        return jax.eval_shape(lambda x: _unflatten(x, self.structure, self.shapes), flat)

    def support_set(self) -> Support:
        return Support.box(self.point_type())

    def draw_batch(self, key: RawKey, count: int) -> Points:
        return _unflatten(self.flat.draw_batch(key, count), self.structure, self.shapes)

    def log_pdf(self, x: Point) -> Array:
        return self.flat.log_pdf(ravel_pytree(x)[0])

    def point_from_uniform(self, u: Array) -> Point:
        return _unflatten(self.flat.point_from_uniform(u), self.structure, self.shapes)

    def as_univariate(self) -> DistributionImpl:
        return jax.tree.map(lambda leaf: leaf.reshape(self.shapes[0]), self.flat.as_univariate())


@implements(ConstrainedLaplaceProposal)
class ConstrainedLaplaceProposalImpl(LaplaceProposalImpl):
    constraints: tuple[Constraint, ...]

    @property
    def _bijector(self) -> Bijector:
        return bijector_of(self.constraints, self.structure)

    def support_set(self) -> Support:
        return Support.box(self.point_type())._replace(
            lower=self.structure.unflatten(each.low for each in self.constraints),
            upper=self.structure.unflatten(each.high for each in self.constraints),
            bijector=self._bijector,
        )

    def point_type(self) -> Shapes:
        return jax.eval_shape(lambda z: self._bijector.to_point(z)[0], super().point_type())

    def probe_points(self) -> ProbePoints:
        return probes_of(self.constraints, self.structure)

    def draw_batch(self, key: RawKey, count: int) -> Points:
        return jax.vmap(self._bijector.to_point)(super().draw_batch(key, count))[0]

    def point_from_uniform(self, u: Array) -> Point:
        return self._bijector.to_point(super().point_from_uniform(u))[0]

    def log_pdf(self, x: Point) -> Array:
        is_out = excludes(self.constraints, x)
        z = self._bijector.from_point(x)
        return jnp.where(is_out, -jnp.inf, super().log_pdf(z) - self._bijector.to_point(z)[1])

    def point_cdf(self, x: Array) -> Array:
        (own,) = self.constraints
        return self.as_univariate().point_cdf(own.from_point(jnp.clip(x, own.low, own.high)))

    def point_icdf(self, u: Array) -> Array:
        (own,) = self.constraints
        x = own.to_point(self.as_univariate().point_icdf(u))[0]
        return jnp.where(u == 0, own.low, jnp.where(u == 1, own.high, x))
