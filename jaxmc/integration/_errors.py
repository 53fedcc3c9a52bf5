"""From a stream's tally to values, and to the standard errors that their spread implies."""

import jax.numpy as jnp
from jax import Array

from jaxmc._kernels.moments import Moments
from jaxmc._numerics.judge.trust import with_rounding
from jaxmc._proposals.design import Design
from jaxmc.importance._estimates import safe_norm, safe_root
from jaxmc.integration import _controls as controls
from jaxmc.integration._tally import Tally

_MIN_SIZE_FOR_MISMATCH = 100


def mean_and_error(tally: Tally, total: Moments) -> tuple[Array, Array, Array]:
    """The means of the components of f, their errors, and whether a control is off."""
    design, known = tally.design, tally.known
    size = len(total.mean) - len(known)
    unit = jnp.where(total.unit > 0, total.unit, 1)
    effective = total.weight**2 / total.weight_squares
    usable = controls.has_enough_hits(tally.rows_of("controls"), total.count)
    usable |= jnp.any(tally.slopes != 0, axis=0)
    slopes = controls.fit_slopes(total, usable, known)

    def adjust(z: Array) -> Array:
        fitted = jnp.matmul(slopes, z[size:] / unit[size:, None], precision="highest")
        return z[:size] - unit[:size, None] * fitted

    value = adjust(total.mean[:, None])[:, 0]
    if design.is_replicated:
        shares = _shares(tally.moments, total)
        spread = safe_norm(adjust(_deviations(tally.moments, total).T).T)
        freedom = 1 - jnp.sum(shares**2)
    else:
        # The pilot slopes leave little to explain. The floor is for a first batch that misled them.
        explained = jnp.sum(slopes * total.cross[:size], axis=1)
        floor = 16 * len(known) * jnp.finfo(unit.dtype).eps * total.second[:size]
        residual = jnp.maximum(total.second[:size] - explained, floor)
        spread = safe_root(residual) * total.unit[:size] / total.weight
        freedom = 1 - (1 + jnp.sum(usable).astype(effective.dtype)) / effective
    stderr = jnp.where(freedom > 1e-6, spread / jnp.sqrt(jnp.maximum(freedom, 1e-6)), jnp.inf)

    scatter = safe_root(total.second) * total.unit / total.weight
    # No average of varying terms is more accurate than the rounding of those terms.
    typical = scatter * jnp.sqrt(effective)
    taken_out = jnp.sum(jnp.abs(tally.slopes) * (jnp.abs(known) + typical[size:])[None], axis=1)
    varies = (total.unit[:size] > 0) | (taken_out > 0)
    if design.kind == "antithetic":  # Pairs may all agree where their points do not.
        varies |= jnp.any(tally.rows_of("f").body != 0, axis=1)
    stderr = with_rounding(stderr, jnp.where(varies, abs(value) + typical[:size] + taken_out, 0))
    is_off = controls.is_mismatched(
        total.mean[size:], scatter[size:], known, usable & (effective > _MIN_SIZE_FOR_MISMATCH)
    )
    return value, stderr, is_off


def log_mean_weight_and_error(
    replicates: Moments, total: Moments, design: Design
) -> tuple[Array, Array]:
    value = total.log_scale + jnp.log(total.weight / float(design.count))
    if design.is_replicated:
        extra = jnp.arange(design.rows) < design.count % design.rows
        expected = (float(design.count // design.rows) + extra) / float(design.count)
        spread, groups = safe_norm(_shares(replicates, total) - expected), design.rows
    else:
        spread, groups = safe_root(total.weight_spread) / total.weight, design.row_length
    stderr = (
        spread * (groups / (groups - 1)) ** 0.5 if groups > 1 else jnp.full_like(spread, jnp.inf)
    )
    return value, with_rounding(stderr, jnp.where(total.weight_spread > 0, 1 + jnp.abs(value), 0))


def variation(total: Moments, size: int, of_weights: bool) -> Array:
    """The standard deviation of the terms, for the first `size` components or for the weights."""
    of_values = (safe_root(total.second) * total.unit)[:size]
    spread = safe_root(total.weight_spread) if of_weights else of_values
    return spread / total.weight * jnp.sqrt(total.count)


def _deviations(replicates: Moments, total: Moments) -> Array:
    """What each replicate adds to the error of each component's mean."""
    gaps = (replicates.mean - total.mean[None]) + (replicates.mean_low - total.mean_low[None])
    return gaps * _shares(replicates, total)[:, None]


def _shares(replicates: Moments, total: Moments) -> Array:
    return replicates.weight * jnp.exp(replicates.log_scale - total.log_scale) / total.weight
