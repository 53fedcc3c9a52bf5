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
from jaxmc.rare._problem import Budget
from jaxmc.rare._result import RareEventResult
from jaxmc.rare._search import Found
from jaxmc.rare._subset_simulation import Chains

_NEGLIGIBLE_NAN = 1e-6  # A fraction of the event. Some chains go where no model holds.
_SKEW_MARGIN = 1.1  # A run that draws too few large weights is low, and so is its spread.
_DOUBTFUL_ERROR = 0.25
_DOUBTFUL_ROUNDING = 0.05
_FEWEST_CHAINS = 16  # Fewer can lose a whole region and leave no trace of it.


class Resolution(NamedTuple):
    rounding: Array  # The error from rounding the inputs, as a fraction of the event.
    lost: Array  # The probability in tails that the distribution cannot resolve.
    saturated: Array  # The fraction of the event in which a `Transformed` map has stopped moving.
    trusts_infinity: bool  # Whether a margin of -inf is known to be a failure.


def estimate_probability(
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
    is_short = (found.for_estimate == 0) | _is_unfinished(found.nested, own.value)
    status = first_failure(
        (has_nan, Status.NAN_INTEGRAND),
        (is_short, Status.BUDGET_EXHAUSTED),
        (own.status != Status.OK, own.status),
    )
    is_poor = (variance > _DOUBTFUL_ERROR**2) | (budget.chains < _FEWEST_CHAINS)
    doubt = own.doubt | flag(~found.skipped_search & is_poor, Doubt.COLLAPSED)
    doubt |= flag(rounding > _DOUBTFUL_ROUNDING, Doubt.COARSE_ROUNDING)
    doubt |= flag(jnp.log(resolution.lost) > own.value + jnp.log(stderr), Doubt.EDGE_PILE)
    doubt |= flag(resolution.saturated > stderr, Doubt.EDGE_PILE)
    doubt = jnp.where(status == Status.OK, doubt, 0)

    is_shown = (status == Status.OK) | (not throw)
    value, stderr, logs = missing_unless(is_shown, (own.value, stderr, weighted.log_weights))
    carried = CarriedError.of(stderr, as_fields(own).errors.deviations)
    weighted = weighted._replace(log_weights=logs, normalizer_error=carried, run_status=status)
    absolute = jnp.maximum(jnp.exp(value) * stderr, jnp.finfo(value.dtype).tiny)
    evals, nested = budget.size * (found.spent + found.for_estimate), found.nested
    level = jnp.where(
        has_nan & (nested.margin_at_first_nan >= 0), nested.margin_at_first_nan, nested.level.margin
    )
    in_logs = as_fields(own)._replace(
        value=value, stderr=stderr, num_evals=evals, status=status, doubt=doubt
    )
    scale = jnp.where(jnp.isfinite(value), jnp.exp(value), 0)
    errors = in_logs.errors._replace(deviations=in_logs.errors.deviations * scale)
    in_units = in_logs._replace(
        value=jnp.exp(value),
        stderr=absolute,
        errors=errors,
        sources=in_logs.sources.with_log(False),
    )
    return RareEventResult(
        probability=from_fields(in_units),
        log_probability=from_fields(in_logs),
        weighted=weighted_from(weighted.with_doubt(doubt)),
        num_evals=evals,
        level=jnp.where(status == Status.OK, 0, level),
        log_level_probability=nested.level.log_probability,
        status=status,
        doubt=doubt,
    )


def _variance(found: Found, own: Estimate, size: Array, rows: int) -> Array:
    """Return the variance of log P: what the draws show or the chains imply, whichever is more."""
    shown = own.stderr**2 - (1 / size - 1 / rows)
    implied = coverage_variance(found.proposal, found.visited, own.value + jnp.log(size)) - 1 / size
    variance = jnp.where(found.skipped_search, shown, _SKEW_MARGIN**2 * jnp.maximum(shown, implied))
    return jnp.maximum(variance, (1.5 / size) ** 2)  # The rule of three, if every draw hit.


def _is_unfinished(nested: Chains, log_probability: Array) -> Array:
    """Whether the nested chains ran out of budget on their way to a region that may matter."""
    was_falling = ~jnp.any(nested.is_inside) & (2 * nested.level.sweeps_stuck < nested.num_sweeps)
    return was_falling & ~(nested.level.log_probability < log_probability + math.log(0.01))
