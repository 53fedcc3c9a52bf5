"""What the target's gradient adds to the fit of a triangular map.

Each point gives a noisy view of the location and the scale of a coordinate, so thousands are needed
to fit them well, and the errors add up over the coordinates. The score, which is the gradient of
the log-density, can give an exact view. Take a coordinate that is normal given its parents, and on
which nothing else depends, such as a group's effect in a hierarchical model. Its score is minus its
standardised residual, over its scale. Matching the two (Hyvärinen, 2005) has no noise, even where
the points are few or badly weighted. For other coordinates the mismatch is noisy, and the fit
relies on the points.

Arrays have a row for each coordinate, or are one such row.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

# These are round numbers, which were tried on the problems of `benchmarks/posterior.py`.
_LARGEST_MISMATCH = 10  # A mismatch that is larger, or is NaN, counts as this.
_OUTLIER = 4  # Each is then clipped at this many times their root mean square.
_LEAST_MISMATCH = 0.03  # A floor on that root mean square, which caps the precision near 1,100.
# Stein's identities must hold to this many standard deviations, plus this many standard errors.
# The first allows for the weights of the points, which are capped and lean towards the tails.
_STEIN_BIAS, _STEIN_ERRORS = 0.2, 4
_SHAPE_NOISE = 10  # The score of a shape fitted to points has a mean square error of this / ESS.


class Mismatch(NamedTuple):
    """The standardised residual plus the score times the scale, which is 0 for a perfect fit."""

    values: Array
    precision: Array  # How many points one value is worth. It has one entry for each row.

    def shrinkage_factor(self, ess: Array) -> Array:
        """Return how much to keep of a departure from the normal that only the points show.

        A small mismatch leaves no room for one, so it is then mostly noise.
        """
        return 1 / (1 + self.precision * _SHAPE_NOISE / ess)


class Scores(NamedTuple):
    """The gradients of the target's log-density in standardised coordinates."""

    values: Array
    is_usable: Array  # It has one entry for each row.

    @classmethod
    def checked(cls, values: Array, u: Array, ess: Array) -> Self:
        """Use a row only if E[score] = 0 and E[u score] = -1 at the points u, as Stein showed.

        That fails if the density has a large jump, if its gradient is far wrong, or if the points
        were divided between slots along this coordinate. A fault that passes costs only efficiency.
        """

        def is_centred(terms: Array) -> Array:
            limit = (_STEIN_BIAS + _STEIN_ERRORS / jnp.sqrt(ess)) * jnp.std(terms, axis=-1)
            return (jnp.abs(jnp.mean(terms, axis=-1)) < limit) & (limit < jnp.inf)

        return cls(values, (is_centred(values) & is_centred(u * values + 1))[..., None])

    def mismatch(self, residuals: Array, inverse_scales: Array) -> Mismatch:
        values = jnp.nan_to_num(residuals + self.values / inverse_scales, nan=_LARGEST_MISMATCH)
        values = jnp.clip(values, -_LARGEST_MISMATCH, _LARGEST_MISMATCH)
        variance = jnp.mean(values**2, axis=-1, keepdims=True) + _LEAST_MISMATCH**2
        limit = _OUTLIER * jnp.sqrt(variance)
        # A mismatch that is as noisy as a residual, whose variance is 1, adds nothing.
        precision = jnp.where(self.is_usable, jnp.maximum(1 / variance - 1, 0), 0)
        return Mismatch(jnp.clip(values, -limit, limit), precision)
