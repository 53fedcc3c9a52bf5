"""Control variates. Controls are the last components, centred so that their true means are zero."""

import jax.numpy as jnp
from jax import Array, lax

from jaxmc._kernels.extremes import Extremes, num_buckets_for
from jaxmc._kernels.moments import Moments
from jaxmc._numerics.error_bars.diagnostics import is_collapsed

_MISMATCH_SCORE = 12  # Standard errors between a control's average and its stated mean.


def has_enough_hits(terms: Extremes, count: Array | int) -> Array:
    """Find the controls that vary at enough points. A slope would explain a few away."""
    return ~is_collapsed(terms.profile().hits, count, fraction=0.1)


def fit_slopes(moments: Moments, usable: Array, control_means: Array) -> Array:
    """Fit least-squares slopes of each component on the usable controls, in the moments' units."""
    size = len(moments.mean) - len(usable)
    # Rounding noise has a bias of its own size, which a slope would carry into the estimate.
    usable &= moments.unit[size:] > 32 * jnp.finfo(control_means.dtype).eps * jnp.abs(control_means)
    both = usable[:, None] & usable[None]
    among = jnp.where(both, moments.cross[size:], 0)
    between = jnp.where(usable[None], moments.cross[:size], 0)
    if not len(usable):
        return between
    # A small ridge lets controls be constant or repeated.
    diagonal = jnp.diagonal(among)
    ridge = jnp.where(diagonal > 0, 16 * jnp.finfo(diagonal.dtype).eps * diagonal, 1)
    return jnp.linalg.solve(among + jnp.diag(ridge), between.T).T


def pilot_slopes(log_weights: Array, z: Array, control_means: Array) -> Array:
    """Fit slopes to one batch, with `z` of shape (components, points).

    Taking these out point by point leaves the final fit little to explain, so the residual variance
    is not a difference of nearly equal sums, and the diagnostics see the residuals' tail.
    """
    log_weights, z = lax.stop_gradient((log_weights, z))
    controls, count, blocks = (
        len(control_means),
        len(log_weights),
        num_buckets_for(len(log_weights), len(z)),
    )
    moments, deviations = Moments.of_batch(
        log_weights, z, jnp.ones_like(z[0]), controls=controls, blocks=blocks, unit_weights=False
    )
    terms = Extremes.of_blocks(deviations.of_values, blocks).select(slice(-controls, None))
    usable = has_enough_hits(terms, count)
    unit = jnp.where(moments.unit > 0, moments.unit, 1)
    slopes = fit_slopes(moments, usable, control_means) * (
        unit[:-controls, None] / unit[None, -controls:]
    )
    return jnp.where(jnp.isfinite(slopes), slopes, 0)


def without_slopes(z: Array, slopes: Array) -> Array:
    size = len(slopes)
    fitted = jnp.tensordot(slopes, z[size:], 1, precision="highest")
    return jnp.concatenate([z[:size] - fitted, z[size:]])


def is_mismatched(mean: Array, stderr: Array, control_means: Array, usable: Array) -> Array:
    """Whether some control's average is too far from its stated mean for chance or rounding."""
    rounding = 8 * jnp.finfo(mean.dtype).eps * jnp.abs(control_means)
    return jnp.any(usable & (stderr > 0) & (jnp.abs(mean) > _MISMATCH_SCORE * stderr + rounding))
