"""From running moments to values with standard errors, control variates included."""

import jax.numpy as jnp
from jax import Array, lax

from jaxmc._core.moments import Moments
from jaxmc.distributions.design import Design
from jaxmc.importance.estimates import safe_norm

_MISMATCH_SCORE = 12  # Standard errors between a control's average and its stated mean.


def mean_and_error(
    replicates: Moments, total: Moments, design: Design
) -> tuple[Array, Array, Array]:
    """The means of the components before the controls, their errors, and whether a control is off.

    The controls have been centred, so their true means are zero.
    """
    controls = total.cross.shape[1]
    size = len(total.mean) - controls
    unit = jnp.where(total.unit > 0, total.unit, 1)
    coefficients = _regress(total.cross[size:], total.cross[:size])

    def adjust(z: Array) -> Array:
        fitted = jnp.matmul(coefficients, z[size:] / unit[size:, None], precision="highest")
        return z[:size] - unit[:size, None] * fitted

    value = adjust(total.mean[:, None])[:, 0]
    effective = total.weight**2 / total.weight_squares
    if design.is_replicated:
        shares = replicates.weight * jnp.exp(replicates.log_scale - total.log_scale) / total.weight
        gaps = (replicates.mean - total.mean[None]) + (replicates.mean_low - total.mean_low[None])
        spread = safe_norm((adjust(gaps.T) * shares[None]).T)
        freedom = 1 - jnp.sum(shares**2)
    else:
        explained = jnp.sum(coefficients * total.cross[:size], axis=1)
        # The subtraction cannot resolve less than a rounding error of what it started from.
        floor = controls * jnp.finfo(unit.dtype).eps * total.second[:size]
        residual = jnp.maximum(total.second[:size] - explained, floor)
        spread = _root(residual) * total.unit[:size] / total.weight
        freedom = 1 - (1 + controls) / effective
    stderr = jnp.where(freedom > 1e-6, spread / jnp.sqrt(jnp.maximum(freedom, 1e-6)), jnp.inf)

    scatter = _root(total.second) * total.unit / total.weight
    # No average of varying terms is more accurate than the rounding of those terms.
    terms = jnp.abs(value) + scatter[:size] * jnp.sqrt(effective)
    stderr = with_rounding(stderr, jnp.where(total.unit[:size] > 0, terms, 0))
    is_off = (jnp.abs(total.mean) > _MISMATCH_SCORE * scatter) & (scatter > 0) & (effective > 100)
    return value, _unless_grid(stderr, design), jnp.any(is_off[size:])


def log_mean_weight_and_error(
    replicates: Moments, total: Moments, design: Design
) -> tuple[Array, Array]:
    value = total.log_scale + jnp.log(total.weight / float(design.count))
    if design.is_replicated:
        extra = jnp.arange(design.rows) < design.count % design.rows
        expected = (float(design.count // design.rows) + extra) / float(design.count)
        shares = replicates.weight * jnp.exp(replicates.log_scale - total.log_scale) / total.weight
        spread, groups = safe_norm(shares - expected), design.rows
    else:
        groups = design.row_length
        spread = _root(total.weight_squares / total.weight / total.weight - 1 / groups)
    stderr = (
        spread * (groups / (groups - 1)) ** 0.5 if groups > 1 else jnp.full_like(spread, jnp.inf)
    )
    return value, _unless_grid(with_rounding(stderr, (1 + jnp.abs(value)) * (spread > 0)), design)


def with_rounding(stderr: Array, magnitude: Array) -> Array:
    return jnp.maximum(stderr, lax.stop_gradient(magnitude) * jnp.finfo(stderr.dtype).eps / 2)


def _regress(among_controls: Array, with_controls: Array) -> Array:
    """Least-squares coefficients. A small ridge lets controls be constant or repeated."""
    if not len(among_controls):
        return with_controls
    diagonal = jnp.diagonal(among_controls)
    ridge = jnp.where(diagonal > 0, 16 * jnp.finfo(diagonal.dtype).eps * diagonal, 1)
    return jnp.linalg.solve(among_controls + jnp.diag(ridge), with_controls.T).T


def _root(squares: Array) -> Array:
    positive = ~(squares <= 0)
    return jnp.where(positive, jnp.sqrt(jnp.where(positive, squares, 1)), 0)


def _unless_grid(stderr: Array, design: Design) -> Array:
    return jnp.full_like(stderr, jnp.nan) if design.kind == "midpoint" else stderr
