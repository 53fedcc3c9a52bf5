"""The cheap first proposal: a Laplace component for each mode, and a pilot run to try it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc._core.compiling.stages import stage
from jaxmc._core.types import RawKey
from jaxmc._kernels.bits import subkey
from jaxmc._kernels.variates import normals
from jaxmc._numerics.special import triangular_inverse
from jaxmc.adaptive._flat_target import FlatTarget
from jaxmc.adaptive._mixture import Draws, SlotMixture, draw_with_densities, slot_weights
from jaxmc.adaptive._modes import Modes, find_modes, num_starts_for
from jaxmc.adaptive._quality import capped, quality_of

SPREAD = 2.0  # How far a coordinate is expected to lie from a starting point, if nothing is known.
# The starts near the origin are at these multiples of the spread.
_NEAR_ORIGIN = (1.0, 1.0, 1.0, 0.5, 0.5, 0.15, 0.15, 0.015)

# A pilot is good if its `Quality` is within these limits. They are lenient, since the final draws
# cost far less than tempering, and must then pass stricter checks.
_MIN_EFFICIENCY, _MAX_PILOT_INSTABILITY = 0.08, 0.25
# The mass in modes that one search found estimates that in modes that none did (Good, 1953).
_MAX_SINGLETON_SHARE = 0.01


class Pilot(NamedTuple):
    modes: Modes
    laplace: SlotMixture
    draws: Draws
    log_weights: Array
    adjusted: SlotMixture  # With the weights and the centres that the pilot suggests.
    is_good: Array  # Whether the search seems complete, and the weights are even.
    num_evals: Array


def run_pilot(key: RawKey, target: FlatTarget, draws: Array, origin: Array, count: int) -> Pilot:
    """Search for modes, and weigh `count` draws from the mixture of their Laplace approximations.

    Three quarters of the searches start at the rows of `draws`, and the rest near `origin`.
    """
    starts = _starts(subkey(key, 0), draws[: num_starts_for(target)], origin)
    modes = find_modes(target, starts)
    laplace = _laplace_mixture(modes)
    pilot = draw_with_densities(laplace, subkey(key, 1), count=count)
    return _assess(modes, laplace, pilot, target.values(pilot.x))


@stage
def _starts(key: RawKey, draws: Array, origin: Array) -> Array:
    count, dim = len(draws) // 4, len(origin)
    scales = SPREAD * jnp.resize(jnp.array(_NEAR_ORIGIN, draws.dtype), (count,)).at[:1].set(0)
    noise = normals(key, count * dim, draws.dtype).reshape(count, dim)
    return jnp.concatenate([origin[None] + scales[:, None] * noise, draws[count:]])


@stage
def _laplace_mixture(modes: Modes) -> SlotMixture:
    """If there is no mode, a unit component at the highest point stands in for one."""
    has_modes = jnp.any(modes.log_masses > -jnp.inf)
    only_first = jnp.zeros_like(modes.log_masses).at[0].set(1)
    masses = jnp.where(has_modes, jax.nn.softmax(modes.log_masses), only_first)
    centres = jnp.where(has_modes, modes.centres, jnp.nan_to_num(modes.best)[None])
    return SlotMixture.of_gaussians(slot_weights(masses, masses > 0), centres, modes.axes)


@stage
def _assess(modes: Modes, laplace: SlotMixture, draws: Draws, values: Array) -> Pilot:
    log_weights, slots = values - draws.log_densities, laplace.slots
    quality = quality_of(log_weights)
    is_even = (quality.efficiency > _MIN_EFFICIENCY) & (
        quality.instability < _MAX_PILOT_INSTABILITY
    )
    is_complete = ~modes.has_others & (modes.singleton_share < _MAX_SINGLETON_SHARE)

    # One step of EM for the weights and the centres. The old centre counts as `dim` points.
    weights, ess, _ = capped(log_weights)
    members = weights[None] * (draws.labels[None] == jnp.arange(len(slots.weight))[:, None])
    masses = jnp.sum(members, axis=1)
    offsets = jnp.where(weights[:, None] > 0, draws.x - slots.centre[draws.labels], 0)
    shifts = members @ offsets / (masses + draws.x.shape[1] / ess)[:, None]
    adjusted = slots._replace(
        weight=slot_weights(masses, slots.weight > 0), centre=slots.centre + shifts
    )
    return Pilot(
        modes=modes,
        laplace=laplace,
        draws=draws,
        log_weights=log_weights,
        adjusted=SlotMixture(adjusted),
        is_good=is_even & is_complete & jnp.any(modes.log_masses > -jnp.inf),
        num_evals=modes.num_evals + len(values),
    )


@stage
def uncovered_share(pilot: Pilot, x: Array, log_weights: Array) -> Array:
    """Find how much more mass the pilot saw near the modes than another weighted sample shows.

    The result is a fraction of that sample's total, less four standard errors. The pilot's weights
    are capped, so it gives a lower bound on each mode's mass even where it fits poorly.
    """
    dim, pilot_weights = x.shape[1], capped(pilot.log_weights)
    squared_radius = (
        dim + 3 * (2 * dim) ** 0.5
    )  # Three standard deviations above a chi-squared's mean.
    log_total = jax.nn.logsumexp(log_weights) - jnp.log(len(x))
    log_ratio = jnp.minimum(pilot_weights.log_mean - log_total, 20)  # Its square must not overflow.
    seen = pilot_weights.weights * jnp.exp(log_ratio)
    shown = jax.nn.softmax(log_weights)

    def shortfall(gaussian: tuple[Array, Array]) -> Array:
        def near(x: Array, weights: Array) -> Array:
            whitened = (x - gaussian[0][None]) @ triangular_inverse(gaussian[1]).T
            return jnp.where(jnp.sum(whitened**2, axis=1) < squared_radius, weights, 0)

        first, second = near(pilot.draws.x, seen), near(x, shown)
        stderr = jnp.sqrt(jnp.sum(first**2) + jnp.sum(second**2))
        return jnp.maximum(jnp.sum(first) - jnp.sum(second) - 4 * stderr, 0)

    slots = pilot.laplace.slots
    shortfalls = jax.lax.map(shortfall, (slots.centre, slots.factor))
    return jnp.sum(jnp.where(slots.weight > 0, shortfalls, 0))
