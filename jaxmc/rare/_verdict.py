"""From the final draws to an estimate, with its error bar, status and doubts."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmc._core.doubt import Doubt, flag
from jaxmc._core.estimate import Estimate, as_fields, from_fields
from jaxmc._core.status import Status, first_failure, missing_unless
from jaxmc._core.types import RawKey
from jaxmc._core.uncertainty.sources import source_of_key
from jaxmc.importance._inference import log_normalizer_of
from jaxmc.importance._origins import content_hash, origins_of
from jaxmc.importance._sample_data import CarriedError, SampleData
from jaxmc.importance._weighted import weighted_from
from jaxmc.rare._checks import coverage_variance
from jaxmc.rare._draws import Draws
from jaxmc.rare._levels import Population
from jaxmc.rare._problem import Budget
from jaxmc.rare._result import RareEventResult
from jaxmc.rare._search import Found

_NEGLIGIBLE_NAN = 1e-6  # As a share of the event. Scouts go where no model was meant to hold.
_SKEW_MARGIN = 1.1  # A run that draws too few large weights is low, and so is its spread.
_DOUBTFUL_ERROR = 0.25
_DOUBTFUL_ROUNDING = 0.05
_FEWEST_CHAINS = 16  # Fewer can lose a whole region and leave no trace of it.


class Resolution(NamedTuple):
    rounding: Array  # As a share of the event.
    lost: Array  # The probability in tails that the distribution cannot resolve.
    trusts_infinity: bool  # Whether a margin of -inf is known to be a failure.


def conclude(
    key: RawKey, found: Found, draws: Draws, resolution: Resolution, budget: Budget, throw: bool
) -> RareEventResult:
    size = jnp.maximum(found.for_estimate, 1).astype(draws.log_weights.dtype) * budget.size
    # Unused rows count as draws of zero weight, so the others make up for them.
    rows = len(draws.log_weights)
    weighted = SampleData(
        samples=draws.points,
        log_weights=draws.log_weights + jnp.log(rows / size),
        origins=origins_of(source_of_key(key), jnp.arange(rows)),
        layout=content_hash(draws.points),
        scores=jnp.zeros_like(draws.log_weights),
    )
    own = log_normalizer_of(weighted)
    variance = _variance(found, own, size, rows)
    log_seen = jnp.where(own.status == Status.OK, own.value + jnp.log(size), -jnp.inf)
    log_nan_total, log_infinite_total = draws.log_totals
    rounding = resolution.rounding
    if not resolution.trusts_infinity:
        rounding += jnp.nan_to_num(jnp.exp(log_infinite_total - log_seen))
    stderr = jnp.sqrt(variance + rounding**2)
    has_nan = log_nan_total > log_seen + math.log(_NEGLIGIBLE_NAN)
    is_short = (found.for_estimate == 0) | _is_unfinished(found.descent, own.value)
    status = first_failure(
        (has_nan, Status.NAN_INTEGRAND),
        (is_short, Status.BUDGET_EXHAUSTED),
        (own.status != Status.OK, own.status),
    )
    is_poor = (variance > _DOUBTFUL_ERROR**2) | (budget.chains < _FEWEST_CHAINS)
    doubt = own.doubt | flag(~found.is_plain & is_poor, Doubt.COLLAPSED)
    doubt |= flag(rounding > _DOUBTFUL_ROUNDING, Doubt.COARSE_ROUNDING)
    doubt |= flag(jnp.log(resolution.lost) > own.value + jnp.log(stderr), Doubt.EDGE_PILE)
    doubt = jnp.where(status == Status.OK, doubt, 0)

    is_shown = (status == Status.OK) | (not throw)
    value, stderr, logs = missing_unless(is_shown, (own.value, stderr, weighted.log_weights))
    carried = CarriedError.of(stderr, as_fields(own).errors.deviations)
    weighted = weighted._replace(log_weights=logs, normalizer_error=carried)
    absolute = jnp.maximum(jnp.exp(value) * stderr, jnp.finfo(value.dtype).tiny)
    evals, descent = budget.size * (found.spent + found.for_estimate), found.descent
    level = jnp.where(has_nan & (descent.nan_level >= 0), descent.nan_level, descent.level)
    in_logs = as_fields(own)._replace(
        value=value, stderr=stderr, num_evals=evals, status=status, doubt=doubt
    )
    scale = jnp.where(jnp.isfinite(value), jnp.exp(value), 0)
    errors = in_logs.errors._replace(deviations=in_logs.errors.deviations * scale)
    return RareEventResult(
        from_fields(in_logs._replace(value=jnp.exp(value), stderr=absolute, errors=errors)),
        from_fields(in_logs),
        weighted_from(weighted.with_doubt(doubt)),
        evals,
        jnp.where(status == Status.OK, 0, level),
        descent.log_mass,
        status,
        doubt,
    )


def _variance(found: Found, own: Estimate, size: Array, rows: int) -> Array:
    """Of the log probability: what the draws show or what the chains imply, whichever is more."""
    shown = own.stderr**2 - (1 / size - 1 / rows)
    implied = coverage_variance(found.proposal, found.probes, own.value + jnp.log(size)) - 1 / size
    variance = jnp.where(found.is_plain, shown, _SKEW_MARGIN**2 * jnp.maximum(shown, implied))
    return jnp.maximum(variance, (1.5 / size) ** 2)  # The rule of three, if every draw hit.


def _is_unfinished(descent: Population, log_probability: Array) -> Array:
    """Only scouts arrived, and the descent may have been on its way to a region that matters."""
    was_falling = ~jnp.any(descent.is_inside) & (2 * descent.stuck < descent.sweeps)
    return was_falling & ~(descent.log_mass < log_probability + math.log(0.01))
