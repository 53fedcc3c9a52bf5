"""Read an estimate, its error bar and its status from the running sums of a stream."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.components import Components
from jaxmc._core.norms import safe_norm, safe_root
from jaxmc._core.sharding import Devices
from jaxmc._core.status import Status, first_failure
from jaxmc._core.uncertainty.sources import BUCKETS
from jaxmc._kernels.moments import Deviations, Moments
from jaxmc._numerics.error_bars.error_bar import ErrorBar, bessel_factor, error_bar
from jaxmc._numerics.error_bars.statistics import ErrorStatistics, Spread, WeightStatistics
from jaxmc._numerics.weights import peak_status
from jaxmc._proposals.point_sets import Design
from jaxmc.distributions._boundary_atoms import boundary_atom_doubt
from jaxmc.integration import _controls as controls
from jaxmc.integration._accumulator import Accumulator

_MIN_SIZE_FOR_MISMATCH = 100  # Effective points, before which a control's own error is too noisy.
# A residual sum of squares is a difference, and is this many floats uncertain for each control.
_RESIDUAL_ROUNDING = 16


class Estimand(NamedTuple):
    """The quantity that is estimated. In each method, `total` is the pooled moments of `sums`."""

    design: Design
    components: Components
    roughness: tuple[int, ...]  # The `Roughness` of each component.
    is_weighted: bool
    is_normalizer: bool  # If so, it is the log of the mean weight. If not, the mean of f.
    stepped: bool  # Whether the points, the weights or a control may jump, whatever f does.
    is_over_density: bool

    def spread(self, sums: Accumulator, total: Moments) -> Spread:
        return (_spread_of_log_mean if self.is_normalizer else _spread_of_means)(sums, total)

    def status(self, spread: Spread, sums: Accumulator, total: Moments) -> Array:
        size, of_weights = len(sums.slopes), peak_status(total.log_scale)
        is_testable = _usable_controls(sums, total) & (
            total.effective_size > _MIN_SIZE_FOR_MISMATCH
        )
        is_mismatched = controls.is_mismatched(
            total.mean[size:], _independent_error(total)[size:], sums.control_means, is_testable
        )
        return first_failure(
            (of_weights != Status.OK, of_weights),
            (~jnp.all(jnp.isfinite(spread.value)), Status.NAN_INTEGRAND),
            (is_mismatched, Status.CONTROL_MISMATCH),
        )

    def error_bar(
        self, spread: Spread, sums: Accumulator, total: Moments, num_evals: Array
    ) -> ErrorBar:
        total, design, weights = lax.stop_gradient(total), self.design, None
        sums = sums._replace(extremes=sums.extremes.times(1 / total.weight))
        if self.is_weighted:
            weights = WeightStatistics(
                terms=sums.rows_of("weights"),
                ess=total.effective_size,
                log_peak=total.log_scale,
                use="normalizer" if self.is_normalizer else "self_normalized",
            )
        statistics = ErrorStatistics(
            terms=sums.rows_of("weights" if self.is_normalizer else "f"),
            count=num_evals.astype(total.weight.dtype) * (design.num_terms / design.num_points),
            components=self.components,
            roughness=np.array(self.roughness),
            dependence=design.dependence,
            stepped=self.stepped,
            weights=weights,
            uncontrolled=sums.rows_of("uncontrolled") if sums.control_means.size else None,
            coarseness=sums.coarseness,
            is_over_density=self.is_over_density,
        )
        found = error_bar(spread, statistics)
        if not sums.atom_bias.size:
            return found
        bias = sums.atom_bias[-1:] if self.is_normalizer else sums.atom_bias[: len(found.value)]
        doubts = boundary_atom_doubt(bias, found.value, found.stderr)
        return found._replace(doubts=found.doubts | doubts)

    def deviations(
        self, spread: Spread, sums: Accumulator, total: Moments, devices: Devices
    ) -> Array:
        """Return what each bucket adds to each error. A replicate is a bucket by itself."""
        if sums.buckets is None:
            of_values, of_weights = _of_replicates(sums, total)
            padding = 0, BUCKETS - len(of_weights)
            of_values = jnp.pad(of_values, ((0, 0), padding))
            of_weights = jnp.pad(of_weights, padding)
        else:
            of_values, of_weights = devices.sum(sums.buckets.deviations(total))
        if self.is_normalizer:
            return of_weights[None] * bessel_factor(spread)
        slopes = controls.fit_slopes(total, _usable_controls(sums, total), sums.control_means)
        return _residuals(of_values, slopes, total) * bessel_factor(spread)


def _spread_of_means(sums: Accumulator, total: Moments) -> Spread:
    """Return the means of f and their spread, with the control variates taken out."""
    size, num_controls = sums.slopes.shape
    usable = _usable_controls(sums, total)
    slopes = controls.fit_slopes(total, usable, sums.control_means)
    if sums.design.is_replicated:
        of_groups = safe_norm(_residuals(_of_replicates(sums, total).of_values, slopes, total), 1)
        num_groups, num_fitted = 1 / jnp.sum(_weight_fractions(sums, total) ** 2), jnp.ones(())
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
    of_controls = jnp.abs(sums.control_means) + of_points[size:]
    cancelled = jnp.sum(jnp.abs(sums.slopes) * of_controls[None], axis=1)
    if sums.design.is_paired:  # Pairs may all agree where their points do not.
        body = sums.rows_of("f").body
        cancelled += safe_norm(body, 1) / body.shape[1] ** 0.5
    return Spread(
        value=_residuals(total.mean[:, None], slopes, total)[:, 0],
        of_groups=of_groups,
        num_groups=num_groups,
        of_points=of_points[:size],
        num_fitted=num_fitted,
        cancelled=cancelled,
    )


def _spread_of_log_mean(sums: Accumulator, total: Moments) -> Spread:
    design = sums.design
    value = total.log_scale + jnp.log(total.weight / float(design.num_points))
    of_groups = independent = safe_root(total.weight_spread) / total.weight
    if design.is_replicated:
        of_groups = safe_norm(_of_replicates(sums, total).of_weights)
    num_groups = design.rows if design.is_replicated else float(design.row_length)
    of_points = independent * jnp.sqrt(total.count)
    return Spread.of_log_mean(value[None], of_groups[None], num_groups, of_points[None])


def _usable_controls(sums: Accumulator, total: Moments) -> Array:
    usable = controls.has_enough_hits(sums.rows_of("controls"), total.count)
    return usable | jnp.any(sums.slopes != 0, axis=0)


def _residuals(rows: Array, slopes: Array, total: Moments) -> Array:
    """Subtract the controls' rows times `slopes`, which are in the total's units, from f's rows."""
    size, unit = len(slopes), jnp.where(total.unit > 0, total.unit, 1)[:, None]
    fitted = jnp.matmul(slopes, rows[size:] / unit[size:], precision="highest")
    return rows[:size] - unit[:size] * fitted


def _independent_error(total: Moments) -> Array:
    """The standard error that each mean would have if the terms were independent."""
    return safe_root(total.second) * total.unit / total.weight


def _of_replicates(sums: Accumulator, total: Moments) -> Deviations:
    """What each replicate adds to the error of each mean, and to that of the log mean weight."""
    each, design, fractions = sums.moments, sums.design, _weight_fractions(sums, total)
    gaps = (each.mean - total.mean[None]) + (each.mean_low - total.mean_low[None])
    extra = jnp.arange(design.rows) < design.num_points % design.rows
    expected = (float(design.num_points // design.rows) + extra) / float(design.num_points)
    return Deviations((gaps * fractions[:, None]).T, fractions - expected.astype(fractions.dtype))


def _weight_fractions(sums: Accumulator, total: Moments) -> Array:
    """Each replicate's fraction of the total weight."""
    each = sums.moments
    return each.weight * jnp.exp(each.log_scale - total.log_scale) / total.weight
