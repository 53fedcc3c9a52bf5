"""The path of densities proposal^(1 - beta) target^beta, as a function of flat vectors."""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

from jaxmc._core.tracing.program import Program
from jaxmc._core.types import Point, Points
from jaxmc._driver.driver import Driver
from jaxmc._proposals.ratio import LogRatio, difference
from jaxmc.distributions._bijectors import Bijector
from jaxmc.distributions._boundary_atoms import ProbePoints, is_on_atom
from jaxmc.importance._estimates import map_points


class Particles(NamedTuple):
    """Flat points, one in each row, with both ends of the path evaluated at them."""

    x: Array
    log_proposal: Array
    log_ratio: Array
    proposal_gradient: Array | None = None  # Gradients are kept only while a move needs them.
    ratio_gradient: Array | None = None
    is_on_atom: Array | None = None  # A continuous move must leave a boundary atom alone.

    def log_density(self, beta: ArrayLike) -> Array:
        value = self.log_proposal + beta * self.log_ratio
        return jnp.where(jnp.isnan(value) | (self.log_proposal == jnp.inf), -jnp.inf, value)

    def gradient(self, beta: ArrayLike) -> Array:
        assert self.proposal_gradient is not None and self.ratio_gradient is not None
        gradient = self.proposal_gradient + beta * self.ratio_gradient
        return jnp.nan_to_num(gradient, posinf=0, neginf=0)


class TemperedTarget(NamedTuple):
    ratio: LogRatio
    unravel: Callable[[Array], Point]
    bijector: Bijector  # From the vectors' coordinates onto the proposal's support.
    probes: ProbePoints
    driver: Driver
    beta: ArrayLike = 0.0

    @classmethod
    def of(
        cls, ratio: LogRatio, point: Point, bijector: Bijector, probes: ProbePoints, driver: Driver
    ) -> Self:
        free = jax.eval_shape(bijector.from_point, point)
        unravel = ravel_pytree(jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), free))[1]
        return cls(ratio=ratio, unravel=unravel, bijector=bijector, probes=probes, driver=driver)

    def to_vector(self, point: Point) -> Array:
        return ravel_pytree(self.bijector.from_point(point))[0]

    def to_point(self, x: Array) -> Point:
        return self.bijector.to_point(self.unravel(x))[0]

    def points(self, particles: Particles) -> Points:
        return jax.vmap(self.to_point)(particles.x)

    def evaluate(self, x: Array, with_gradients: bool = False) -> Particles:
        def transformed(log_density: Program, x: Array) -> tuple[Array, Array]:
            """Return the log-density of the vector, and that of its point."""
            point, log_jacobian = self.bijector.to_point(self.unravel(x))
            value = log_density(point).astype(self.ratio.dtype)
            return value + log_jacobian.astype(value.dtype), value

        def one(x: Array) -> tuple[Array, ...]:
            programs = self.ratio.log_target, self.ratio.log_proposal
            if not with_gradients:
                (_, log_p), (log_proposal, log_q) = (transformed(f, x) for f in programs)
                return log_proposal, difference(log_p, log_q)
            both = jax.value_and_grad(transformed, 1, has_aux=True)
            ((_, log_p), of_p), ((log_proposal, log_q), of_q) = (both(f, x) for f in programs)
            return log_proposal, difference(log_p, log_q), of_q, of_p - of_q

        particles = Particles(x, *self.driver.spread(lambda x: map_points("log_target", one, x), x))
        if self.probes is None:
            return particles
        return particles._replace(is_on_atom=is_on_atom(self.probes, self.points(particles)))

    def log_density(self, example: Point) -> Program:
        """Trace the tempered log-density of one point, for a user's move."""

        def log_density(point: Point) -> Array:
            log_target, log_proposal = self.ratio.terms(point)
            tempered = (1 - self.beta) * log_proposal + self.beta * log_target
            return jnp.where(log_proposal == -jnp.inf, -jnp.inf, tempered)

        return Program.trace("log_target", log_density, example)
