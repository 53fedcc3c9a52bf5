"""From a stream's running sums to its means, and to the spread of their terms."""

import jax.numpy as jnp
from jax import Array

from jaxmc._core.norms import safe_norm, safe_root
from jaxmc._core.sharding import Devices
from jaxmc._core.uncertainty.sources import BUCKETS
from jaxmc._kernels.moments import Deviations, Moments
from jaxmc._numerics.error_bars.statistics import Spread
from jaxmc.integration import _controls as controls
from jaxmc.integration._tally import Tally

_MIN_SIZE_FOR_MISMATCH = 100  # Effective points, before which a control's own error is too noisy.
# A residual sum of squares is a difference, and is this many floats uncertain for each control.
_RESIDUAL_ROUNDING = 16


def of_means(tally: Tally, total: Moments) -> Spread:
    """The means of the components of f, with the control variates taken out."""
    size, num_controls = tally.slopes.shape
    usable = _usable_controls(tally, total)
    slopes = controls.fit_slopes(total, usable, tally.known)
    if tally.design.is_replicated:
        of_groups = safe_norm(_residuals(_of_replicates(tally, total).of_values, slopes, total), 1)
        num_groups, num_fitted = 1 / jnp.sum(_weight_fractions(tally, total) ** 2), jnp.ones(())
    else:
        # The pilot slopes leave little to explain. The floor is for a first batch that misled them.
        explained = jnp.sum(slopes * total.cross[:size], axis=1)
        floor = (
            _RESIDUAL_ROUNDING * num_controls * jnp.finfo(slopes.dtype).eps * total.second[:size]
        )
        residual = jnp.maximum(total.second[:size] - explained, floor)
        of_groups = safe_root(residual) * total.unit[:size] / total.weight
        num_groups, num_fitted = total.effective_size, 1 + jnp.sum(usable)

    of_points = _independent_error(total) * jnp.sqrt(total.count)
    of_controls = jnp.abs(tally.known) + of_points[size:]
    cancelled = jnp.sum(jnp.abs(tally.slopes) * of_controls[None], axis=1)
    if tally.design.kind == "antithetic":  # Pairs may all agree where their points do not.
        body = tally.rows_of("f").body
        cancelled += safe_norm(body, 1) / body.shape[1] ** 0.5
    value = _residuals(total.mean[:, None], slopes, total)[:, 0]
    return Spread(value, of_groups, num_groups, of_points[:size], num_fitted, cancelled)


def of_log_mean_weight(tally: Tally, total: Moments) -> Spread:
    design = tally.design
    value = total.log_scale + jnp.log(total.weight / float(design.count))
    of_groups = independent = safe_root(total.weight_spread) / total.weight
    if design.is_replicated:
        of_groups = safe_norm(_of_replicates(tally, total).of_weights)
    num_groups = design.rows if design.is_replicated else float(design.row_length)
    of_points = independent * jnp.sqrt(total.count)
    return Spread.of_log_mean(value[None], of_groups[None], num_groups, of_points[None])


def deviations(tally: Tally, total: Moments, devices: Devices) -> Deviations:
    """What each bucket adds to the errors. A replicate is a bucket by itself."""
    if tally.buckets is None:
        of_values, of_weights = _of_replicates(tally, total)
        padding = 0, BUCKETS - len(of_weights)
        of_values, of_weights = jnp.pad(of_values, ((0, 0), padding)), jnp.pad(of_weights, padding)
    else:
        of_values, of_weights = devices.sum(tally.buckets.deviations(total))
    slopes = controls.fit_slopes(total, _usable_controls(tally, total), tally.known)
    return Deviations(_residuals(of_values, slopes, total), of_weights)


def has_mismatched_control(tally: Tally, total: Moments) -> Array:
    size, effective = len(tally.slopes), total.effective_size
    is_testable = _usable_controls(tally, total) & (effective > _MIN_SIZE_FOR_MISMATCH)
    stderr = _independent_error(total)[size:]
    return controls.is_mismatched(total.mean[size:], stderr, tally.known, is_testable)


def _usable_controls(tally: Tally, total: Moments) -> Array:
    usable = controls.has_enough_hits(tally.rows_of("controls"), total.count)
    return usable | jnp.any(tally.slopes != 0, axis=0)


def _residuals(rows: Array, slopes: Array, total: Moments) -> Array:
    """The rows of f, less those of the controls times `slopes`, which are in the total's units."""
    size, unit = len(slopes), jnp.where(total.unit > 0, total.unit, 1)[:, None]
    fitted = jnp.matmul(slopes, rows[size:] / unit[size:], precision="highest")
    return rows[:size] - unit[:size] * fitted


def _independent_error(total: Moments) -> Array:
    """The standard error that each mean would have if the terms were independent."""
    return safe_root(total.second) * total.unit / total.weight


def _of_replicates(tally: Tally, total: Moments) -> Deviations:
    """What each replicate adds to the error of each mean, and to that of the log mean weight."""
    each, design, fractions = tally.moments, tally.design, _weight_fractions(tally, total)
    gaps = (each.mean - total.mean[None]) + (each.mean_low - total.mean_low[None])
    extra = jnp.arange(design.rows) < design.count % design.rows
    expected = (float(design.count // design.rows) + extra) / float(design.count)
    return Deviations((gaps * fractions[:, None]).T, fractions - expected.astype(fractions.dtype))


def _weight_fractions(tally: Tally, total: Moments) -> Array:
    """Each replicate's fraction of the total weight."""
    each = tally.moments
    return each.weight * jnp.exp(each.log_scale - total.log_scale) / total.weight
