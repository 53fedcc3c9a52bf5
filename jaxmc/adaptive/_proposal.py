"""The distribution that `sample_posterior` learns."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._core.record import brief
from jaxmc._core.status import is_traced
from jaxmc._core.types import Point, Points, RawKey, Shapes
from jaxmc.adaptive._coordinates import Coordinates
from jaxmc.adaptive._mixture import SlotMixture
from jaxmc.distributions._boundary_atoms import ProbePoints
from jaxmc.distributions._distribution import BuiltIn, implements
from jaxmc.distributions._impl import DistributionImpl
from jaxmc.distributions._support import Support
from jaxmc.fitting._laplace_distribution import excludes, probes_of


class LearnedProposal(BuiltIn):
    """The proposal that `sample_posterior` ends with, over the points that its target takes.

    It is a mixture with a component for each mode, or for each part of a curved one. All its
    components have heavy tails. Use it as the proposal of any sampler, for the same target or for
    one near it. A few of its draws lie far enough out to overflow, so with this proposal a target's
    NaN counts as zero density. If that happens near the mass, the doubt is `UNDEFINED_DENSITY`.
    Check the `status` of the result that it came from.

    Examples:
        >>> key, log_target = jax.random.key(0), lambda x: -2 * (x - 3) ** 2
        >>> proposal = mc.sample_posterior(key, log_target, 0).proposal
        >>> print(f"{mc.rejection_sample(key, log_target, proposal, 1e4).samples.mean():.1f}")
        3.0
    """

    _mixture: SlotMixture
    _coordinates: Coordinates

    @property
    def num_components(self) -> Array:
        """The number of components in the mixture."""
        return jnp.sum(self._mixture.slots.weight > 0, axis=-1)

    def _shown(self) -> dict[str, str]:
        if not isinstance(self._mixture.slots.weight, Array):
            return {}
        return {"dim": str(self._coordinates.dim), "num_components": brief(self.num_components)}


class LearnedProposalImpl(DistributionImpl):
    mixture: SlotMixture
    coordinates: Coordinates

    draws_far_out = True

    def point_type(self) -> Shapes:
        vector = jax.ShapeDtypeStruct((self.coordinates.dim,), self.coordinates.dtype)
        return jax.eval_shape(lambda z: self.coordinates.to_point(z)[0], vector)

    def support_set(self) -> Support:
        coordinates = self.coordinates
        if coordinates.domain is not None:
            return coordinates.domain.support_set()._replace(is_pieced=True)
        support = Support.box(self.point_type())._replace(is_pieced=True)
        if not coordinates.constraints:
            return support
        return support._replace(
            lower=coordinates.structure.unflatten(each.low for each in coordinates.constraints),
            upper=coordinates.structure.unflatten(each.high for each in coordinates.constraints),
            bijector=coordinates.bijector,
        )

    def probe_points(self) -> ProbePoints:
        constraints = self.coordinates.constraints
        return probes_of(constraints, self.coordinates.structure) if constraints else None

    def draw_batch(self, key: RawKey, count: int) -> Points:
        with jax.default_matmul_precision("highest"):
            return jax.vmap(self.coordinates.to_point)(self.mixture.draw(key, count)[0])[0]

    def log_pdf(self, x: Point) -> Array:
        vector = self.coordinates.to_vector(x).astype(self.mixture.slots.centre.dtype)
        with jax.default_matmul_precision("highest"):
            value = self.mixture.log_density(vector[None])[0] - self.coordinates.to_point(vector)[1]
        if (domain := self.coordinates.domain) is not None:
            return jnp.where(domain.log_pdf(x) > -jnp.inf, value, -jnp.inf)
        constraints = self.coordinates.constraints
        return jnp.where(excludes(constraints, x), -jnp.inf, value) if constraints else value


@implements(LearnedProposal)
def _without_unused_parts(mixture: SlotMixture, coordinates: Coordinates) -> LearnedProposalImpl:
    """Leave out maps that make no draws, and constraints whose ends are all infinite.

    A result holds them so that its structure does not depend on its values. But they take most of
    the time that a sampler needs to compile with this proposal.
    """
    if not is_traced((mixture, coordinates)):
        if not np.any(np.asarray(mixture.slots.map_share)):
            mixture = mixture.without_maps()
        if all(np.isinf(np.asarray(end)).all() for end in jax.tree.leaves(coordinates.constraints)):
            coordinates = coordinates._replace(constraints=None)
    return LearnedProposalImpl(mixture, coordinates)
