"""The `start` of `sample_posterior`: a point with its constraints, or a distribution."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._core.arguments import require
from jaxmc._core.tracing.program import tree_size
from jaxmc._core.types import Point, Proposal, PyTree, RawKey, Shapes
from jaxmc._kernels.variates import uniforms
from jaxmc.adaptive._coordinates import MAX_DIM, Coordinates, is_continuous
from jaxmc.adaptive._flat_target import FlatTarget
from jaxmc.adaptive._mixture import SlotMixture, is_out_of_reach
from jaxmc.adaptive._pilot import SPREAD
from jaxmc.adaptive._quality import mass_in
from jaxmc.distributions._bijectors import Constraint
from jaxmc.distributions._impl import DistributionImpl
from jaxmc.distributions._product import as_impl, holds_distributions
from jaxmc.fitting._laplace import checked_point
from jaxmc.importance._estimates import map_points
from jaxmc.interop._numpyro.target import NumPyroTarget, origin_and_prior


class UserStart(NamedTuple):
    """What the user gave: a point and perhaps its constraints, or a distribution.

    A NumPyro model has both its origin and its prior, and no constraints.
    """

    point: Point = None
    constraints: tuple[Constraint, ...] | None = None
    distribution: DistributionImpl | None = None

    def point_type(self) -> Shapes:
        if self.point is None and self.distribution is not None:
            return self.distribution.point_type()
        return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), self.point)

    def coordinates(self) -> Coordinates:
        if self.point is None and self.distribution is not None:
            return Coordinates.of_support(self.distribution)
        return Coordinates.of(self.point_type(), self.constraints)


def checked_start(
    start: Point | Proposal, support: PyTree, model: NumPyroTarget | None
) -> UserStart:
    if model is not None and support is not None:
        raise TypeError("a NumPyro model has its own constraints. Leave out support=.")
    if start is None and model is None:
        raise TypeError(
            "start is needed, unless log_target is what from_numpyro returns. Pass a point, such "
            "as jnp.zeros(3), or a distribution, such as the prior."
        )
    if start is None and model is not None:
        origin, prior = origin_and_prior(model)
        given = UserStart(origin, distribution=None if prior is None else as_impl("prior", prior))
    elif not holds_distributions(start):
        given = UserStart(*checked_point("start", start, support))
        for leaf in jax.tree.leaves(given.point):
            require("start", "finite", lambda x: abs(x) < math.inf, leaf)
    elif support is not None:
        raise TypeError("support= is for a start that is a point. A distribution has its own.")
    elif not is_continuous(distribution := as_impl("start", start)):
        raise TypeError(
            "start must be a continuous distribution. Sum discrete parameters out, or use "
            "jaxmc.smc_sample with a move of your own."
        )
    else:
        given = UserStart(distribution=distribution)
    if not 0 < (dim := tree_size(given.point_type())) <= MAX_DIM:
        raise ValueError(f"start must have from 1 to {MAX_DIM:,} coordinates; got {dim:,}.")
    return given


class FlatStart(NamedTuple):
    """The start as a distribution over unconstrained vectors."""

    draws: Array
    log_density: Callable[[Array], Array]
    origin: Array  # Some of the searches start near here, in case the distribution is very vague.


def flat_start(
    key: RawKey, given: UserStart, coordinates: Coordinates, dtype: np.dtype, count: int
) -> FlatStart:
    """Around a point, each coordinate has a Student t with 2 degrees of freedom."""
    if (distribution := given.distribution) is not None:

        def log_density(x: Array) -> Array:
            point, log_jacobian = coordinates.to_point(x)
            return distribution.log_pdf(point) + log_jacobian

        draws = jax.vmap(coordinates.to_vector)(distribution.draw_batch(key, count))
        return FlatStart(draws.astype(dtype), log_density, jnp.zeros(coordinates.dim, dtype))

    origin = coordinates.to_vector(given.point).astype(dtype)
    scale = jnp.maximum(SPREAD, jnp.abs(origin) / 2)

    def log_student(x: Array) -> Array:
        return -jnp.sum(1.5 * jnp.log(2 + ((x - origin) / scale) ** 2) + jnp.log(scale))

    u = uniforms(key, count * len(origin), dtype).reshape(count, -1)
    standard = (2 * u - 1) / jnp.sqrt(2 * u * (1 - u))
    return FlatStart(origin[None] + scale[None] * standard, log_student, origin)


class WeightedStart(NamedTuple):
    """The draws of the start as an importance sample, which owes nothing to what is learned."""

    x: Array
    values: Array  # The target's log-densities.
    log_weights: Array


def weigh_start(target: FlatTarget, start: FlatStart) -> WeightedStart:
    values = target.values(start.draws)
    log_start = map_points("start", start.log_density, start.draws).astype(values.dtype)
    is_usable = jnp.isfinite(values) & jnp.isfinite(log_start)
    return WeightedStart(start.draws, values, jnp.where(is_usable, values - log_start, -jnp.inf))


def missed_share(start: WeightedStart, mixture: SlotMixture, log_normalizer: Array) -> Array:
    """Estimate the fraction of the mass that the start's draws reach and the mixture's do not."""
    is_missed = is_out_of_reach(mixture, start.x, start.values - log_normalizer)
    return mass_in(is_missed, start.log_weights, log_normalizer)
