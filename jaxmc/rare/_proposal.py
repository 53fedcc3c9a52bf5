"""The proposal of `rare_event`: the Gaussian mixture, and a step tilt where that fits poorly."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxmc._core.compiling.stages import stage, staged_cond
from jaxmc._core.types import RawKey
from jaxmc._kernels.bits import subkey
from jaxmc._kernels.variates import uniforms
from jaxmc.rare import _mixture as gaussians
from jaxmc.rare._mixture import Mixture
from jaxmc.rare._problem import distances
from jaxmc.rare._step_tilt import StepTilt, empty_histogram, histogram
from jaxmc.rare._subset_simulation import Chains

_FIRST_FRACTION = 0.5
_MIN_FRACTION, _MAX_FRACTION = 0.05, 0.85  # Each part must keep enough draws to go on learning.
_KEPT = 0.7  # The fraction of the older histogram that a round keeps: it had worse proposals.
_POINTS_PER_CHAIN = 0.25  # The chains are related, so each is worth less than an independent draw.


class Tilting(NamedTuple):
    """The step tilt, its fraction of the draws, and the histogram that it was fitted to."""

    is_used: Array
    fraction: Array
    tilt: StepTilt
    counts: Array

    @classmethod
    def unused(cls, dim: int, dtype: DTypeLike) -> Self:
        return cls(
            is_used=jnp.array(False),
            fraction=jnp.zeros((), dtype),
            tilt=StepTilt.none(dim, dtype),
            counts=empty_histogram(dim, dtype),
        )


class WeightedDraws(NamedTuple):
    z: Array
    log_weights: Array  # The log of the standard normal density over the proposal's.
    log_parts: Array  # The log of each Gaussian's part of the mixture, over that normal density.


class Proposal(NamedTuple):
    mixture: Mixture
    tilting: Tilting

    @property
    def dtype(self) -> np.dtype:
        return self.mixture.means.dtype

    def draw(self, key: RawKey, batch: Array, count: int) -> WeightedDraws:
        z = gaussians.draw(key, batch, self.mixture, count=count)

        def with_tilt() -> WeightedDraws:
            mixed = _mix_in(key, batch, self.tilting, z)
            log_weights, log_parts = gaussians.weigh(self.mixture, mixed)
            return WeightedDraws(mixed, _reweigh(self.tilting, mixed, log_weights), log_parts)

        def without_tilt() -> WeightedDraws:
            return WeightedDraws(z, *gaussians.weigh(self.mixture, z))

        return staged_cond(self.tilting.is_used, with_tilt, without_tilt)

    def log_weights(self, z: Array) -> Array:
        logs = gaussians.weigh(self.mixture, z)[0]
        return staged_cond(
            self.tilting.is_used, lambda: _reweigh(self.tilting, z, logs), lambda: logs
        )


@stage
def _mix_in(key: RawKey, batch: Array, tilting: Tilting, z: Array) -> Array:
    key = subkey(key, batch)  # The Gaussians use its first two subkeys.
    is_tilted = uniforms(subkey(key, 2), len(z), z.dtype) < tilting.fraction
    return jnp.where(is_tilted[:, None], tilting.tilt.draw(subkey(key, 3), len(z)), z)


@stage
def _reweigh(tilting: Tilting, z: Array, log_weights: Array) -> Array:
    of_tilt = jnp.log(tilting.fraction) + tilting.tilt.log_ratio(z)
    return -jnp.logaddexp(of_tilt, jnp.log1p(-tilting.fraction) - log_weights)


def refit_tilt(
    tilting: Tilting, is_needed: Array, chains: Chains, draws: WeightedDraws, margins: Array
) -> Tilting:
    """Fit the tilt to a batch of draws, if it is in use or is now needed."""
    return staged_cond(
        is_needed | tilting.is_used,
        lambda: _fit_tilt(tilting, chains, draws.z, margins, draws.log_weights),
        lambda: tilting,
    )


@stage
def _fit_tilt(
    tilting: Tilting, chains: Chains, z: Array, margins: Array, log_weights: Array
) -> Tilting:
    """The first fit starts from the chains' points, and later ones from the earlier draws."""
    is_new = ~tilting.is_used
    worth = _POINTS_PER_CHAIN * len(chains.averages) / len(chains.z)
    of_chains = histogram(chains.z, worth * chains.is_inside.astype(z.dtype))

    is_inside = distances(margins) == 0
    weights = jnp.nan_to_num(jax.nn.softmax(jnp.where(is_inside, log_weights, -jnp.inf)))
    # Truncation (Ionides, 2008) trades a little bias for far less noise.
    weights = jnp.minimum(weights, lax.rsqrt(jnp.sum(is_inside, dtype=z.dtype)))
    weights /= jnp.maximum(jnp.sum(weights), jnp.finfo(z.dtype).tiny)
    size = jnp.where(jnp.any(is_inside), 1 / jnp.sum(weights**2), 0)
    counts = jnp.where(is_new, of_chains, _KEPT * tilting.counts) + histogram(z, size * weights)

    # The fraction of the event that the tilt accounts for, as in the EM algorithm for a mixture.
    parts = tilting.fraction * jnp.exp(tilting.tilt.log_ratio(z) + log_weights)
    fraction = jnp.clip(jnp.sum(weights * parts), _MIN_FRACTION, _MAX_FRACTION)
    fraction = jnp.where(is_new, _FIRST_FRACTION, fraction)
    return Tilting(
        is_used=jnp.array(True), fraction=fraction, tilt=StepTilt.fit(counts), counts=counts
    )
