"""Find chains that the proposal neglects, and give each a region of its own.

Clustering can run two regions together. A chain in the one that loses shows it by a large weight.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxmc._core.compiling.stages import stage
from jaxmc.rare._problem import STEPS
from jaxmc.rare._regions import Regions, denoised, positions_of
from jaxmc.rare._subset_simulation import Chains

_NEGLECT = 3.0  # A chain is neglected if its log weight is this far above the typical one.
_AT_ONCE = 4  # The most regions that one round adds.


class ChainPoints(NamedTuple):
    """Points that the nested chains visited, followed by those of the overdispersed chains."""

    z: Array  # Half of each chain's last steps, which together make one batch.
    positions: Array
    is_inside: Array


@stage(optimize=False)
def chain_points(nested: Chains, overdispersed: Chains) -> ChainPoints:
    def of(p: Chains) -> ChainPoints:
        is_inside = jnp.all(p.is_inside.reshape(STEPS, -1), axis=0)
        return ChainPoints(p.z.reshape(STEPS, len(is_inside), -1)[::2], positions_of(p), is_inside)

    a, b = of(nested), of(overdispersed)
    z = jnp.concatenate([a.z, b.z], axis=1).reshape(nested.z.shape)
    positions, is_inside = (
        jnp.concatenate([a.positions, b.positions]),
        jnp.append(a.is_inside, b.is_inside),
    )
    return ChainPoints(z=z, positions=positions, is_inside=is_inside)


@stage(optimize=False)
def with_gaps_filled(
    regions: Regions, visited: ChainPoints, log_weights: Array
) -> tuple[Regions, Array]:
    """Add regions, and say whether any is new. `log_weights` are those of the visited points."""
    (num_chains, dim), slots = visited.positions.shape, len(regions.sizes)
    z = jnp.mean(visited.z.reshape(-1, num_chains, dim), axis=0)
    logs = jnp.where(
        visited.is_inside, jnp.mean(log_weights.reshape(-1, num_chains), axis=0), jnp.nan
    )
    is_overdispersed = (lax.iota(jnp.int32, num_chains) >= num_chains // 2) & jnp.any(
        visited.is_inside[: num_chains // 2]
    )
    typical = jnp.nanmedian(jnp.where(is_overdispersed, jnp.nan, logs))
    unit = jnp.eye(dim, dtype=z.dtype) if regions.spreads.ndim == 3 else jnp.ones(dim, z.dtype)

    def fill(state: tuple[Regions, Array], _: None) -> tuple[tuple[Regions, Array], Array]:
        regions, logs = state
        worst, slot = jnp.argmax(logs), jnp.argmin(regions.sizes)
        is_new = (logs[worst] > typical + _NEGLECT) & (regions.sizes[slot] == 0)
        mean = denoised(visited.positions[worst][None], jnp.ones((), z.dtype))[0]
        born = Regions(jnp.ones((), z.dtype), jnp.asarray(1 / slots, z.dtype), mean, unit)
        fields = zip(regions, born, strict=True)
        regions = Regions(*(x.at[slot].set(jnp.where(is_new, y, x[slot])) for x, y in fields))
        # Chains that lie about as far in this direction are served by the same region.
        is_served = z @ mean > 0.7 * (z[worst] @ mean)
        return (regions, jnp.where(is_served, -jnp.inf, logs).at[worst].set(-jnp.inf)), is_new

    start = regions, jnp.where(visited.is_inside, logs, -jnp.inf)
    (regions, _), are_new = lax.scan(fill, start, length=_AT_ONCE)
    return regions, jnp.any(are_new)
