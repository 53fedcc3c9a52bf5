"""A robust Gaussian fit to weighted particles, for the default moves to work around."""

from typing import NamedTuple, Self

import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxmc._numerics.special import triangular_inverse
from jaxmc._numerics.weights import effective_size

CLIP = 5  # Standardised values are clipped to this size, so that heavy tails do no harm.
_GEOMETRIC_MEAN_OF_NORMAL = 0.5298  # exp(E log |Z|).


class Preconditioner(NamedTuple):
    """The Gaussian x = centre + factor z, where z is standard normal."""

    centre: Array
    factor: Array

    def whiten(self, x: Array) -> Array:
        return (x - self.centre[None]) @ triangular_inverse(self.factor).T

    def refit(self, x: Array, weights: Array) -> Self:
        """Fit in whitened coordinates, so that a badly conditioned shape is learned in steps."""
        z, centre, scale = standardize(self.whiten(x), weights)
        dim = len(centre)
        covariance = (z * (weights / jnp.sum(weights))[:, None]).T @ z
        variances = jnp.diagonal(covariance)
        # Shrink the correlations by the fraction of them that sampling noise would explain.
        squares = jnp.sum(covariance**2 / jnp.outer(variances, variances)) - dim
        noise = dim * (dim - 1) / effective_size(weights)
        trust = jnp.clip(1 - noise / jnp.maximum(squares, 1e-9), 0, 0.99)
        factor = jnp.linalg.cholesky(trust * covariance + (1 - trust) * jnp.diag(variances))
        fitted = self._replace(
            centre=self.centre + self.factor @ centre,
            factor=self.factor @ (scale[:, None] * factor),
        )
        is_usable = jnp.all(jnp.isfinite(fitted.factor)) & jnp.all(jnp.diagonal(fitted.factor) > 0)
        return optax.tree.where(is_usable, fitted, self)


def standardize(values: Array, weights: Array) -> tuple[Array, Array, Array]:
    """Return the standardised and clipped columns, with their robust centres and scales."""
    w = (weights / jnp.sum(weights))[:, None]
    values = jnp.where(w > 0, values, 0)

    def improve(_: int, fit: tuple[Array, Array]) -> tuple[Array, Array]:
        gaps = values - fit[0][None]
        counted = w * (gaps != 0)
        logs = jnp.sum(counted * jnp.log(jnp.where(gaps != 0, jnp.abs(gaps), 1)), axis=0)
        geometric_mean = jnp.exp(logs / jnp.maximum(jnp.sum(counted, axis=0), 1e-30))
        scale = geometric_mean / _GEOMETRIC_MEAN_OF_NORMAL
        shift = jnp.sum(w * jnp.clip(gaps / scale[None], -CLIP, CLIP), axis=0)
        return fit[0] + scale * shift, scale

    first = values[jnp.argmax(weights)]
    centre, scale = lax.fori_loop(0, 3, improve, (first, jnp.ones_like(first)))
    return jnp.clip((values - centre[None]) / scale[None], -CLIP, CLIP), centre, scale
