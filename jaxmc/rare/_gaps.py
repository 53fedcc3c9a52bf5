"""Find chains that the proposal neglects, and give each a region of its own.

Clustering can run two regions together. A chain in the one that loses shows it by a large weight.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxmc._core.compiling.stages import stage
from jaxmc.rare._levels import Population
from jaxmc.rare._problem import STEPS
from jaxmc.rare._regions import Regions, denoised, places_of

_NEGLECT = 3.0  # In log weight, above the typical chain's.
_AT_ONCE = 4


class Probes(NamedTuple):
    """The chains of the descent, and then the scouts."""

    z: Array  # A batch: half of each one's last steps.
    places: Array
    is_inside: Array


@stage(optimize=False)
def probes_of(descent: Population, scouts: Population) -> Probes:
    def of(p: Population) -> Probes:
        is_inside = jnp.all(p.is_inside.reshape(STEPS, -1), axis=0)
        return Probes(p.z.reshape(STEPS, len(is_inside), -1)[::2], places_of(p), is_inside)

    a, b = of(descent), of(scouts)
    z = jnp.concatenate([a.z, b.z], axis=1).reshape(descent.z.shape)
    return Probes(z, *(jnp.concatenate(pair) for pair in zip(a[1:], b[1:], strict=True)))


@stage(optimize=False)
def with_gaps_filled(regions: Regions, probes: Probes, log_weights: Array) -> tuple[Regions, Array]:
    """And whether any region is new. `log_weights` are those of the probes."""
    (chains, dim), slots = probes.places.shape, len(regions.sizes)
    z = jnp.mean(probes.z.reshape(-1, chains, dim), axis=0)
    logs = jnp.where(probes.is_inside, jnp.mean(log_weights.reshape(-1, chains), axis=0), jnp.nan)
    is_scout = (lax.iota(jnp.int32, chains) >= chains // 2) & jnp.any(
        probes.is_inside[: chains // 2]
    )
    typical = jnp.nanmedian(jnp.where(is_scout, jnp.nan, logs))
    unit = jnp.eye(dim, dtype=z.dtype) if regions.spreads.ndim == 3 else jnp.ones(dim, z.dtype)

    def fill(state: tuple[Regions, Array], _: None) -> tuple[tuple[Regions, Array], Array]:
        regions, logs = state
        worst, slot = jnp.argmax(logs), jnp.argmin(regions.sizes)
        is_new = (logs[worst] > typical + _NEGLECT) & (regions.sizes[slot] == 0)
        mean = denoised(probes.places[worst][None], jnp.ones((), z.dtype))[0]
        born = Regions(jnp.ones((), z.dtype), jnp.asarray(1 / slots, z.dtype), mean, unit)
        fields = zip(regions, born, strict=True)
        regions = Regions(*(x.at[slot].set(jnp.where(is_new, y, x[slot])) for x, y in fields))
        # Chains that lie about as far in this direction are served by the same region.
        is_served = z @ mean > 0.7 * (z[worst] @ mean)
        return (regions, jnp.where(is_served, -jnp.inf, logs).at[worst].set(-jnp.inf)), is_new

    start = regions, jnp.where(probes.is_inside, logs, -jnp.inf)
    (regions, _), are_new = lax.scan(fill, start, length=_AT_ONCE)
    return regions, jnp.any(are_new)
