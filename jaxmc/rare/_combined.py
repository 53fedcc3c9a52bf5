"""The proposal of `rare_event`: the Gaussian mixture, and a step tilt where that fits poorly."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from jaxmc._core.compiling.stages import stage, staged_cond
from jaxmc._core.types import RawKey
from jaxmc._kernels.bits import subkey
from jaxmc._kernels.variates import uniforms
from jaxmc.rare import _proposal as gaussians
from jaxmc.rare._levels import Population
from jaxmc.rare._problem import heights
from jaxmc.rare._proposal import Mixture
from jaxmc.rare._step_tilt import StepTilt, empty_histogram, histogram

_FIRST_SHARE = 0.5
_LEAST_SHARE, _GREATEST_SHARE = 0.05, 0.85  # Each part must keep enough draws to go on learning.
_KEPT = 0.7  # The share of the older histogram that a round keeps: it had worse proposals.
_POINTS_PER_CHAIN = 0.25  # The chains are related, so each is worth less than an independent draw.


class Tilting(NamedTuple):
    """The step tilt, its share of the draws, and the histogram that it was fitted to."""

    is_used: Array
    share: Array
    tilt: StepTilt
    counts: Array

    @classmethod
    def unused(cls, dim: int, dtype: DTypeLike) -> Self:
        return cls(
            jnp.array(False),
            jnp.zeros((), dtype),
            StepTilt.none(dim, dtype),
            empty_histogram(dim, dtype),
        )


class Proposal(NamedTuple):
    mixture: Mixture
    tilting: Tilting

    def draw(self, key: RawKey, batch: Array, count: int) -> tuple[Array, Array, Array]:
        """A batch of draws, and what `weigh` gives for them."""
        z = gaussians.draw(key, batch, self.mixture, count=count)

        def with_tilt() -> tuple[Array, Array, Array]:
            mixed = _mix_in(key, batch, self.tilting, z)
            logs, parts = gaussians.weigh(self.mixture, mixed)
            return mixed, _reweigh(self.tilting, mixed, logs), parts

        return staged_cond(
            self.tilting.is_used, with_tilt, lambda: (z, *gaussians.weigh(self.mixture, z))
        )

    def weigh(self, z: Array) -> tuple[Array, Array]:
        """The log weights of these draws, and the log of each Gaussian's part of the density."""
        logs, parts = gaussians.weigh(self.mixture, z)
        mixed = staged_cond(
            self.tilting.is_used, lambda: _reweigh(self.tilting, z, logs), lambda: logs
        )
        return mixed, parts


@stage
def _mix_in(key: RawKey, batch: Array, tilting: Tilting, z: Array) -> Array:
    key = subkey(key, batch)  # The Gaussians use its first two subkeys.
    is_tilted = uniforms(subkey(key, 2), len(z), z.dtype) < tilting.share
    return jnp.where(is_tilted[:, None], tilting.tilt.draw(subkey(key, 3), len(z)), z)


@stage
def _reweigh(tilting: Tilting, z: Array, log_weights: Array) -> Array:
    of_tilt = jnp.log(tilting.share) + tilting.tilt.log_ratio(z)
    return -jnp.logaddexp(of_tilt, jnp.log1p(-tilting.share) - log_weights)


@stage
def retilted(
    tilting: Tilting, chains: Population, z: Array, margins: Array, log_weights: Array
) -> Tilting:
    """Fit the tilt again after a batch of draws. The first fit starts from the chains' points."""
    is_new = ~tilting.is_used
    worth = _POINTS_PER_CHAIN * len(chains.averages) / len(chains.z)
    of_chains = histogram(chains.z, worth * chains.is_inside.astype(z.dtype))

    is_inside = heights(margins) == 0
    weights = jnp.nan_to_num(jax.nn.softmax(jnp.where(is_inside, log_weights, -jnp.inf)))
    # Truncation (Ionides, 2008) trades a little bias for far less noise.
    weights = jnp.minimum(weights, lax.rsqrt(jnp.sum(is_inside, dtype=z.dtype)))
    weights /= jnp.maximum(jnp.sum(weights), jnp.finfo(z.dtype).tiny)
    size = jnp.where(jnp.any(is_inside), 1 / jnp.sum(weights**2), 0)
    counts = jnp.where(is_new, of_chains, _KEPT * tilting.counts) + histogram(z, size * weights)

    # The share of the event that the tilt accounts for, as in the EM algorithm for a mixture.
    parts = tilting.share * jnp.exp(tilting.tilt.log_ratio(z) + log_weights)
    share = jnp.clip(jnp.sum(weights * parts), _LEAST_SHARE, _GREATEST_SHARE)
    share = jnp.where(is_new, _FIRST_SHARE, share)
    return Tilting(jnp.array(True), share, StepTilt.fit(counts), counts)
