"""What is known of each region of the event, and the mixture that follows from it.

The moments start from the chains, and are refined by weighted draws: the cross-entropy method.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc._core.compiling.stages import stage
from jaxmc._core.status import per_row
from jaxmc.rare._clusters import group
from jaxmc.rare._mixture import Mixture
from jaxmc.rare._problem import STEPS, distances
from jaxmc.rare._proposal import WeightedDraws
from jaxmc.rare._subset_simulation import Chains

_MAX_FULL_DIM = 16  # Beyond it there are too few points for a covariance matrix.
_MAX_REGIONS = 32  # For each kind of chains.
_FADING = 0.3  # The most of the older points that a round displaces: they had worse proposals.
_DEFENCE = (0.08, 0.08)  # The mixture weights of the standard normal and of the wide one.
_EVEN_FRACTION = 0.25  # Split evenly among the regions, whatever their mass seems to be.
_TWIN_FRACTION = 0.35
_TWIN_GROWTH = 2.5  # The most by which the log of its volume grows on the way to unit scales.


class Regions(NamedTuple):
    sizes: Array  # How many independent points the moments are worth; 0 for an unused slot.
    masses: Array  # They sum to at most 1.
    means: Array
    spreads: Array  # Covariance matrices, or only their diagonals.


def positions_of(chains: Chains) -> Array:
    """Locate each chain. In many dimensions, only its average tells which region it is in."""
    num_chains, _, dim = chains.averages.shape
    return chains.z[:num_chains] if dim <= _MAX_FULL_DIM else chains.averages[:, 0]


@stage(optimize=False)
def regions_of(chains: Chains) -> Regions:
    num_chains, _, dim = chains.averages.shape
    z, is_inside = chains.z[:num_chains], chains.is_inside
    positions, spread = positions_of(chains), dim if dim <= _MAX_FULL_DIM else dim / 3
    count = min(max(num_chains // 6, 4), 4 + 4 * dim, _MAX_REGIONS)
    members = group(positions, is_inside[:num_chains], count, spread)
    sizes = jnp.sum(members, axis=1)
    fractions = members / jnp.maximum(sizes, 1)[:, None]
    means, masses = fractions @ positions, sizes / jnp.maximum(jnp.sum(sizes), 1)
    if dim > _MAX_FULL_DIM:
        spreads = jnp.maximum(fractions @ chains.averages[:, 1] - means**2, 0)
        worth = jnp.maximum(chains.level.sweeps_inside.astype(z.dtype) / 8, 0.5)
        return Regions(sizes=sizes * worth, masses=masses, means=means, spreads=spreads)
    # A chain's earlier steps give a shape even to a region that it has to itself.
    steps = jnp.where(is_inside[:, None], chains.z, jnp.tile(z, (STEPS, 1)))
    spreads = _spreads(jnp.tile(fractions, (1, STEPS)) / STEPS, steps, means)
    return Regions(sizes=sizes / 2, masses=masses, means=means, spreads=spreads)


@stage(optimize=False)
def pooled(nested: Regions, overdispersed: Regions) -> Regions:
    # The overdispersed chains are still on their way in, and as much too spread out as they
    # started.
    diagonals = (
        overdispersed.spreads
        if overdispersed.spreads.ndim == 2
        else jax.vmap(jnp.diag)(overdispersed.spreads)
    )
    excess = jnp.maximum(jnp.mean(diagonals, axis=1), 1)
    spreads = overdispersed.spreads / per_row(excess, overdispersed.spreads)
    overdispersed = overdispersed._replace(sizes=overdispersed.sizes / excess, spreads=spreads)
    both: Regions = jax.tree.map(lambda *x: jnp.concatenate(x), nested, overdispersed)
    return both._replace(masses=both.masses / jnp.maximum(jnp.sum(both.masses), 1))


def _spreads(fractions: Array, z: Array, means: Array) -> Array:
    if z.shape[1] > _MAX_FULL_DIM:
        return jnp.maximum(fractions @ (z * z) - 2 * means * (fractions @ z) + means**2, 0)
    offsets = z.T[None] - means[:, :, None]
    return jnp.einsum("kan,kbn->kab", offsets * fractions[:, None], offsets)


@stage
def refit_regions(regions: Regions, draws: WeightedDraws, margins: Array) -> tuple[Regions, Array]:
    """Update the moments from a batch of draws. Return the batch's effective fraction too."""
    z, log_weights, log_parts = draws
    log_weights = jnp.where(distances(margins) == 0, log_weights, -jnp.inf)
    parts = jnp.exp(log_parts[:, :-1] - jnp.max(log_parts[:, :-1], axis=(0, 1))[None, None])
    parts = parts[0] + parts[1]
    memberships = parts / jnp.sum(parts, axis=0)[None]
    peak = jnp.maximum(jnp.max(log_weights), jnp.finfo(z.dtype).min)
    weights = memberships * jnp.exp(log_weights - peak)[None]
    masses = jnp.sum(weights, axis=1)
    has_points = masses > 1e-25
    fractions = weights / jnp.where(has_points, masses, jnp.inf)[:, None]
    # Truncation (Ionides, 2008) trades a little bias for far less noise.
    hits = jnp.sum(memberships * (log_weights > -jnp.inf).astype(z.dtype)[None], axis=1)
    fractions = jnp.minimum(fractions, jax.lax.rsqrt(jnp.maximum(hits, 1))[:, None])
    fractions /= jnp.maximum(jnp.sum(fractions, axis=1), 1e-30)[:, None]
    sizes = jnp.where(has_points, jnp.minimum(1 / jnp.sum(fractions**2, axis=1), hits), 0)

    kept = regions.sizes - jnp.minimum(regions.sizes * _FADING, sizes / 2)
    new = sizes / jnp.maximum(sizes + kept, 1e-30)
    means = regions.means + new[:, None] * (fractions @ z - regions.means)
    fresh, moves = _spreads(fractions, z, means), means - regions.means
    old = regions.spreads + (moves**2 if fresh.ndim == 2 else moves[:, :, None] * moves[:, None])
    spreads = jax.vmap(lambda t, a, b: a + t * (b - a))(new, old, fresh)
    trust = jnp.sum(sizes) / jnp.maximum(jnp.sum(sizes + kept), 1e-30)
    masses = regions.masses + trust * (
        masses / jnp.maximum(jnp.sum(masses), 1e-30) - regions.masses
    )
    overall = jnp.sum(weights, axis=0)
    efficiency = jnp.mean(overall) ** 2 / jnp.maximum(jnp.mean(overall**2), 1e-30)
    return Regions(sizes=sizes + kept, masses=masses, means=means, spreads=spreads), efficiency


@stage(optimize=False)
def mixture_of(regions: Regions) -> Mixture:
    """Build the mixture for these regions. If there are none, it is the standard normal."""
    (_, dim), dtype = regions.means.shape, regions.means.dtype
    sizes = jnp.maximum(regions.sizes, 1)[:, None]
    if regions.spreads.ndim == 3:
        variances, axes = jnp.linalg.eigh(regions.spreads)
        axes = jnp.concatenate([axes.mT, jnp.eye(dim, dtype=dtype)[None]])
        # A few points always lie close to some plane, which says nothing of their region.
        means, noise, floor = regions.means, dim / sizes, jnp.exp(-jnp.minimum(sizes / dim, 20))
    else:
        variances, axes = regions.spreads, None
        means, noise = denoised(regions.means, 1 / sizes), 2 / sizes
        floor = jnp.exp(-jnp.minimum(sizes / 4, 4.5))
    variances = jnp.maximum(variances, floor)
    typical = jnp.log(jnp.mean(jnp.minimum(variances, 4), axis=1, keepdims=True))
    offsets = denoised(jnp.log(variances) - typical, noise)
    variances = jnp.exp(denoised(typical, 2 / (sizes * dim)) + offsets)
    close = jnp.sqrt(variances)
    # Widened in full along many axes at once, a twin would seldom hit the event.
    lacks = jnp.maximum(-jnp.log(close), 0)
    lacks *= _TWIN_GROWTH / jnp.maximum(jnp.sum(lacks, axis=1, keepdims=True), _TWIN_GROWTH)
    twins = close * jnp.exp(lacks) * (1 + 0.6 / math.sqrt(dim))

    is_used = (regions.sizes > 0).astype(dtype)
    even = is_used / jnp.maximum(jnp.sum(is_used), 1)
    fractions = (1 - sum(_DEFENCE)) * (regions.masses + _EVEN_FRACTION * (even - regions.masses))
    squares = jnp.mean(means**2 + variances, axis=1)
    width = jnp.sqrt(jnp.maximum(jnp.sum(regions.masses * squares), 1))
    fractions = jnp.stack([fractions * (1 - _TWIN_FRACTION), fractions * _TWIN_FRACTION])
    fractions = jnp.concatenate([fractions, jnp.asarray(_DEFENCE, dtype)[:, None]], axis=1)
    centred = jnp.stack([jnp.ones((1, dim), dtype), jnp.full((1, dim), width)])
    scales = jnp.concatenate([jnp.stack([close, twins]), centred], axis=1)
    means = jnp.pad(means, ((0, 1), (0, 0)))
    return Mixture(fractions=fractions / jnp.sum(fractions), means=means, scales=scales, axes=axes)


def denoised(rows: Array, noise: Array) -> Array:
    """Keep the entries that stand out, and shrink the rest as far as noise explains them."""
    excess = rows**2 / noise
    limit = 2 * math.log(rows.shape[1] + 1)
    is_small = excess < limit + 2
    count = jnp.sum(is_small, axis=1, keepdims=True, dtype=rows.dtype)
    total = jnp.sum(jnp.where(is_small, excess, 0), axis=1, keepdims=True)
    together = jnp.maximum(1 - count / jnp.maximum(total, 1e-30), 0)
    alone = 1 - (limit / jnp.maximum(excess, limit)) ** 2
    return rows * jnp.maximum(together, alone)
