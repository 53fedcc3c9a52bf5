"""From the statistics of an estimate's terms to its error bar, and to the `Estimate`."""

from typing import NamedTuple, Self

import chex
import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._core.compiling.stages import stage
from jaxmc._core.components import Components
from jaxmc._core.doubt import any_of
from jaxmc._core.estimate import Estimate, from_fields
from jaxmc._core.gradients.surrogates import derivative_indicator
from jaxmc._core.hashing import hash_entries
from jaxmc._core.norms import safe_hypot
from jaxmc._core.regularity.analysis import Roughness
from jaxmc._core.status import Status, missing_unless
from jaxmc._core.uncertainty.building import measured_errors
from jaxmc._core.uncertainty.errors import noise
from jaxmc._core.uncertainty.sources import BUCKETS, Sources
from jaxmc._core.uncertainty.uncertain import Uncertain
from jaxmc._numerics.error_bars.diagnostics import diagnose, no_variation
from jaxmc._numerics.error_bars.inflation import inflate
from jaxmc._numerics.error_bars.statistics import ErrorStatistics, Spread

_NO_FREEDOM = 1e-6  # A fraction of the groups this small is rounding: none is left for the spread.
_LARGEST_FACTOR = 1e6  # Past this inflation, the plain standard error is only rounding.


class ErrorBar(NamedTuple):
    """Values with their standard errors. Each array has an entry for each real component."""

    value: Array
    stderr: Array
    doubts: Array
    # The part of `stderr` that does not cancel against another estimate from the same points.
    unshared: Array
    seeds: Array  # They tell one component's unshared error from any other's.

    @classmethod
    def given(cls, value: Array, stderr: Array, doubts: Array, unshared: Array) -> Self:
        """Make the error bar of a scalar whose standard error comes from a formula of its own."""
        value, stderr, doubts, unshared = map(jnp.atleast_1d, (value, stderr, doubts, unshared))
        return cls(value, stderr, doubts, unshared, hash_entries(value))

    def with_doubt(self, doubts: Array) -> Self:
        return self._replace(doubts=self.doubts | doubts)

    def times(self, factor: Array | float) -> Self:
        return self._replace(
            value=self.value * factor, stderr=self.stderr * factor, unshared=self.unshared * factor
        )


def plain_error_bar(spread: Spread) -> ErrorBar:
    """Return the textbook standard error, but no less than the average's rounding error."""
    stderr = spread.of_groups * bessel_factor(spread)
    stderr = jnp.where(_freedom(spread) > _NO_FREEDOM, stderr, jnp.inf)
    varying = spread.of_points + spread.cancelled
    rounding = rounding_error(jnp.where(varying > 0, jnp.abs(spread.value) + varying, 0))
    zeros = jnp.zeros(len(spread.value), jnp.int32)
    return ErrorBar(
        value=spread.value,
        stderr=jnp.maximum(stderr, rounding),
        doubts=zeros,
        unshared=rounding,
        seeds=zeros.astype(jnp.uint32),
    )


def error_bar(spread: Spread, statistics: ErrorStatistics) -> ErrorBar:
    """Return the error bar to report: widened for what the terms cannot show, and with doubts."""
    chex.assert_shape([spread.value, spread.of_groups], (statistics.components.size,))
    plain, variation = plain_error_bar(spread), lax.stop_gradient(spread.of_points)
    return stage(lambda: _inflated(plain, variation, statistics), optimize=False)()


def _inflated(plain: ErrorBar, variation: Array, statistics: ErrorStatistics) -> ErrorBar:
    value, plain_stderr = lax.stop_gradient((plain.value, plain.stderr))
    tails, doubts = diagnose(value, statistics)
    if statistics.is_over_density:  # The values may hardly vary, though f does, by about its mean.
        variation += jnp.where(variation > 0, jnp.abs(value), 0)
    wide, added = inflate(plain_stderr, variation, tails, statistics)
    # The inflation is a constant factor where it can be, so that a gradient scales with it.
    is_factor = (plain_stderr < jnp.inf) & (plain_stderr * _LARGEST_FACTOR > wide)
    stderr = jnp.where(is_factor, plain.stderr * jnp.where(is_factor, wide / plain_stderr, 1), wide)
    stderr = statistics.components.modulus(stderr)
    # Two functions need not jump at the same place, even where all their values agree.
    for_jumps = jnp.where(statistics.roughness == Roughness.JUMPS, added, 0)
    return ErrorBar(
        value=plain.value,
        stderr=stderr,
        doubts=doubts | no_variation(value, stderr, tails, statistics),
        unshared=safe_hypot(plain.unshared, for_jumps),
        seeds=hash_entries(value, _checksum(statistics.terms.body)),
    )


def bessel_factor(spread: Spread) -> Array:
    """Return Bessel's correction, for the degrees of freedom that the fit used."""
    return lax.rsqrt(jnp.maximum(_freedom(spread), _NO_FREEDOM))


def rounding_error(magnitude: Array) -> Array:
    """Return half the spacing of the floats of this size, which no result can improve on."""
    return lax.stop_gradient(jnp.abs(magnitude)) * jnp.finfo(magnitude.dtype).eps / 2


def as_estimate(
    result: ErrorBar,
    deviations: Array,
    components: Components,
    sources: Sources,
    *,
    num_evals: Array,
    status: Array,
    dof: float,
    is_shown: Array | bool,
    has_derivative: bool = True,
) -> Estimate:
    """Assemble an estimator's result.

    Args:
        result: the values and their errors. With `dof` of 0, as on a grid, the errors become NaN.
        deviations: of shape (components, buckets): what each bucket of points adds to the error.
        components: the structure of the result.
        sources: the table with the one source of the points.
        num_evals: the number of points.
        status: the outcome.
        dof: the degrees of freedom of the errors.
        is_shown: whether there is a value. If not, the result is NaN, with no doubt.
        has_derivative: whether the derivative of `deviations` gives the error of the value's.
    """
    doubt = jnp.where(is_shown, any_of(result.doubts), 0)
    stderr = result.stderr if dof > 0 else jnp.full_like(result.stderr, jnp.nan)
    value, stderr = missing_unless(jnp.asarray(is_shown), (result.value, stderr))
    seeds = hash_entries(result.seeds, _checksum(deviations))
    deviations += noise(lax.stop_gradient(result.unshared), seeds, BUCKETS)
    is_known = jnp.isfinite(stderr)
    is_assessed = is_known & (doubt == 0) & (status == Status.OK) & has_derivative
    errors = measured_errors(
        components,
        jnp.where(is_known[:, None] & jnp.isfinite(deviations), deviations, 0),
        unassessed=jnp.where(is_assessed, 0, derivative_indicator(result.value)),
    )
    if jnp.issubdtype(num_evals.dtype, jnp.integer):
        # A sum of estimates counts in floats. A weak type lets a `scan` start such a sum here.
        num_evals = lax.full_like(jnp.asarray(0), num_evals)
    fields = Uncertain(
        value=components.unflatten(value),
        stderr=components.unflatten_shared(stderr),
        num_evals=num_evals,
        status=status,
        dof=0.0 * status + dof,  # A constant result would cost an eager call a copy.
        doubt=doubt,
        errors=errors,
        sources=sources.tied_to(result.value),
    )
    return from_fields(fields)


def scalar_like(value: Array) -> Components:
    return Components.of(jax.ShapeDtypeStruct((), value.dtype))


def _freedom(spread: Spread) -> Array:
    """Return the fraction of the groups that is left to measure the spread with."""
    dtype = spread.of_groups.dtype
    return 1 - jnp.asarray(spread.num_fitted, dtype) / jnp.asarray(spread.num_groups, dtype)


def _checksum(rows: Array) -> Array:
    """Return a number for each row, which changes if its entries do, or their order."""
    positions = lax.iota(rows.dtype, rows.shape[1]) / max(rows.shape[1], 1)
    return jnp.sum(lax.stop_gradient(rows) * positions[None], axis=1)
