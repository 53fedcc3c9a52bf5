"""The mean of independent runs, weighted by their sizes, and the checks that they are such runs.

Every function here takes a batch of `synchronized` estimates, with the runs along its one axis.

Run i has the value x_i and the weight w_i, which is its fraction of all the evaluations. The pooled
value is m = sum(w_i x_i), and the run's residual is w_i (x_i - m). For logs, m is log(sum(w_i
exp(x_i))), and the residual is w_i (exp(x_i - m) - 1).
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._core.compiling.stages import stage
from jaxmc._core.doubt import Doubt, any_of, flag
from jaxmc._core.gradients.surrogates import derivative_indicator
from jaxmc._core.hashing import fingerprint
from jaxmc._core.norms import safe_norm, safe_ratio
from jaxmc._core.status import Status, first_failure, missing_unless, per_row
from jaxmc._core.uncertainty.arithmetic import aligned, summed
from jaxmc._core.uncertainty.errors import Errors, error_leaves, map_errors
from jaxmc._core.uncertainty.sources import Knowledge, count_shared
from jaxmc._core.uncertainty.student import critical_value, traced_dof_of, welch
from jaxmc._core.uncertainty.uncertain import Uncertain, synchronized

_FALSE_ALARMS = 1e-4  # How often either check may fail for runs that are sound.
# Past this error in the log of a mean, one run makes up most of that mean, and the others' spread
# says little about the larger ones that were not seen.
_DOUBTFUL_LOG_ERROR = 0.5


class _Leaf(NamedTuple):
    """One leaf of the pooled value. The last three fields have an entry for each run."""

    value: Array
    derivatives: Array  # The derivative of the value by each run's.
    residuals: Array  # What each run adds to the value's error, as far as the others show it.
    stderrs: Array  # The size of that contribution, by the run's own standard error.


@stage(optimize=False)
def pooled(runs: Uncertain) -> Uncertain:
    """Pool along the first axis of a batch. Any further axes are separate problems."""
    return _along_first_axis(synchronized(runs))


def _along_first_axis(runs: Uncertain) -> Uncertain:
    if runs.batch_rank > 1:
        return jax.vmap(_along_first_axis, in_axes=1)(runs)
    sizes = lax.stop_gradient(runs.num_evals.astype(float))
    # The runs are of one problem, so if any is known to be a log, they all are.
    weights, is_log = sizes / jnp.sum(sizes), jnp.any(runs.sources.is_log != 0)
    values = jax.tree.leaves(runs.value)
    leaves = [
        _mean(value, stderr, weights, is_log)
        for value, stderr in zip(values, jax.tree.leaves(runs.stderr), strict=True)
    ]
    total = _sum_of_errors(runs, leaves)
    total = total._replace(
        num_evals=jnp.sum(sizes),
        sources=total.sources._replace(is_log=is_log.astype(jnp.int32)),
    )
    disagrees = _disagree(leaves, weights, total.dof)
    total = _with_rounding(_with_unknown_errors(total, runs.dof, leaves, weights))

    # A run that missed its tolerance may still hold its estimate, which pooling is meant to extend.
    has_values = jax.vmap(lambda own: _all([~jnp.isnan(x) for x in own]))(values)
    is_usable = runs.status == Status.NOT_CONVERGED
    # A run whose weights were all zero estimates a normaliser as 0, and the mean needs it to be
    # unbiased.
    is_usable |= is_log & (runs.status == Status.ZERO_WEIGHTS) & jnp.any(runs.status == Status.OK)
    failures = jnp.where(has_values & is_usable, 0, runs.status)
    status = first_failure(
        (jnp.any(failures), failures[jnp.argmax(failures != 0)]),
        (_share_a_key(runs), Status.SHARED_KEY),
    )
    is_poor = is_log & ~_all([~(e > _DOUBTFUL_LOG_ERROR) for e in jax.tree.leaves(total.stderr)])
    doubt = any_of(runs.doubt) | flag(disagrees, Doubt.DISAGREEMENT)
    doubt |= flag(is_poor, Doubt.COLLAPSED)
    value, stderr = missing_unless(status == Status.OK, (total.value, total.stderr))
    return total._replace(
        value=value,
        stderr=stderr,
        status=status,
        doubt=jnp.where(status == Status.OK, doubt, 0),
        sources=total.sources.tied_to(value),
    )


def _mean(values: Array, stderrs: Array, weights: Array, is_log: Array) -> _Leaf:
    """Average the runs' values, or if they are the logs of means, take the log of their mean."""
    weights = per_row(weights, values).astype(stderrs.dtype)
    # Measuring from the largest value keeps a large mean from cancelling, and exp from overflowing.
    origin = lax.stop_gradient(jnp.max(values.real, axis=0, keepdims=True))
    offsets = jnp.where(jnp.isinf(origin) & (values == origin), 0, values - origin)
    terms = jnp.where(is_log, jnp.expm1(jnp.where(is_log, offsets, 0)), offsets)
    mean = jnp.sum(weights * terms, axis=0, keepdims=True)
    value = origin + jnp.where(is_log, jnp.log1p(jnp.where(is_log, mean, 0)), mean)
    terms, mean = lax.stop_gradient((terms, mean))
    derivatives = weights * jnp.where(is_log, ((1 + terms) / (1 + mean)).real, 1)
    return _Leaf(
        value=value[0],
        derivatives=derivatives,
        residuals=weights * (terms - mean) / jnp.where(is_log, 1 + mean, 1),
        stderrs=derivatives * lax.stop_gradient(stderrs),
    )


def _sum_of_errors(runs: Uncertain, leaves: list[_Leaf]) -> Uncertain:
    """Add up the runs' scaled errors, in an estimate that keeps all their sources."""

    def scaled(errors: Errors, leaf: _Leaf) -> Errors:
        factors = leaf.derivatives[..., None]
        return errors._replace(
            deviations=errors.deviations * factors,
            sizes=errors.sizes * factors,
            rounding=errors.rounding * factors,
        )

    def add(total: Uncertain, term: Uncertain) -> tuple[Uncertain, None]:
        total, term, sources, is_independent = aligned(total, term)
        errors, sources = summed(total, term, sources, is_independent)
        dofs = [welch(e.sizes, sources.dofs, e.stderr) for e in error_leaves(errors)]
        return total._replace(errors=errors, sources=sources, dof=jnp.min(jnp.stack(dofs))), None

    structure = jax.tree.structure(runs.value)
    terms = runs._replace(
        errors=jax.tree.unflatten(structure, map(scaled, error_leaves(runs.errors), leaves))
    )
    first, rest = jax.tree.map(lambda x: x[0], terms), jax.tree.map(lambda x: x[1:], terms)
    total = lax.scan(add, first, rest)[0]

    def finished(errors: Errors, value: Array) -> Errors:
        # `Errors.scaled_to` put any unknown error in `rounding`. Now `stderr` alone holds it.
        rounding = jnp.where(jnp.isfinite(errors.rounding), errors.rounding, 0)
        # The factors were held fixed, so the deviations do not give the error of a derivative.
        return errors._replace(rounding=rounding, unassessed=derivative_indicator(value))

    values = jax.tree.unflatten(structure, [leaf.value for leaf in leaves])
    return total._replace(
        value=values,
        stderr=map_errors(lambda errors: errors.stderr, total.errors),
        errors=map_errors(finished, total.errors, values),
    )


def _with_unknown_errors(
    total: Uncertain, dofs: Array, leaves: list[_Leaf], weights: Array
) -> Uncertain:
    """Find the standard error if some runs have none, given that variance goes as 1 / size.

    If runs that have one carry most of the weight, as an earlier pool may, theirs is scaled up.
    Otherwise it comes from the spread between the runs.
    """
    count = len(weights)
    if count == 1:
        return total
    is_known = jax.vmap(lambda own: _all([~jnp.isnan(x) for x in own]))([x.stderrs for x in leaves])
    known_weight = jnp.sum(jnp.where(is_known, weights, 0))
    is_mostly_known = known_weight > 0.5

    def stderr_of(own: Array, leaf: _Leaf) -> Array:
        known = jnp.where(per_row(is_known, leaf.stderrs), leaf.stderrs, 0)
        scaled_up = safe_norm(known, 0) / jnp.sqrt(jnp.maximum(known_weight, 0.5))
        spread = safe_norm(leaf.residuals / per_row(jnp.sqrt(weights * (count - 1)), known), 0)
        found = jnp.where(is_mostly_known, scaled_up, spread)
        return jnp.where(jnp.isnan(own), found.astype(own.dtype), own)

    stderrs, structure = jax.tree.flatten(total.stderr)
    stderr = jax.tree.unflatten(structure, map(stderr_of, stderrs, leaves))
    dof = jnp.where(
        is_mostly_known,
        jnp.min(jnp.where(is_known, dofs, jnp.inf)),
        traced_dof_of(jnp.asarray(count, total.dof.dtype)),
    )
    # That gives the size of the error, but not how it is shared with other estimates.
    is_changed = ~jnp.all(is_known) & (total.sources.ids != 0)
    sources = total.sources._replace(
        knowledge=jnp.where(is_changed, jnp.int32(Knowledge.SIZE), total.sources.knowledge),
        dofs=jnp.where(is_changed, dof, total.sources.dofs),
    )
    dof = jnp.where(jnp.all(is_known), total.dof, dof)
    return total._replace(stderr=stderr, dof=dof, sources=sources)


def _with_rounding(total: Uncertain) -> Uncertain:
    """Keep the standard error from falling below the rounding of the value."""

    def at_least_rounding(value: Array, stderr: Array) -> Array:
        rounding = lax.stop_gradient(jnp.abs(value)) * jnp.finfo(stderr.dtype).eps
        return jnp.where((stderr > 0) & (stderr < rounding), rounding, stderr)

    return total._replace(stderr=jax.tree.map(at_least_rounding, total.value, total.stderr))


def _disagree(leaves: list[_Leaf], weights: Array, dof: Array) -> Array:
    """Whether the runs lie further apart than their standard errors allow.

    It compares the sum of the squared residuals with its expected value. Their ratio varies most
    when there is one degree of freedom between the runs, and is then the square of Student's t.
    If run i adds v_i to the variance V of the pooled value, its residual has the variance
    v_i (1 - 2 w_i) + w_i^2 V.
    """
    num_components = sum(leaf.value.size for leaf in leaves)
    limit = critical_value(1 - _FALSE_ALARMS / max(num_components, 1), dof)

    def agree(leaf: _Leaf) -> Array:
        w, whole = per_row(weights, leaf.stderrs), safe_norm(leaf.stderrs, 0)
        fractions = safe_ratio(leaf.stderrs, whole[None]) ** 2
        expected = whole * jnp.sqrt(jnp.sum(fractions * (1 - 2 * w) + w**2, axis=0))
        rounding = jnp.abs(lax.stop_gradient(leaf.value)) * jnp.finfo(whole.dtype).eps
        return ~(safe_norm(leaf.residuals, 0) > limit * expected + rounding)

    return ~_all(list(map(agree, leaves)))


def _share_a_key(runs: Uncertain) -> Array:
    """Whether two runs are the same, or more of them share a source than chance would explain.

    A source is a 24-bit hash of a key, so among 36 runs or more, one match may be chance. If it
    is not, that one pair makes the standard error of equal runs at most 3% too small.
    """
    hashes = [jax.vmap(fingerprint)(x) for x in (runs.sources.ids, (runs.value, runs.stderr))]
    sources, contents = lax.sort(hashes, num_keys=2)
    is_repeat = (sources[1:] == sources[:-1]) & (contents[1:] == contents[:-1])
    num_shared, num_expected = count_shared(runs.sources)
    # By Chernoff's bound on a Poisson count, chance gives this many with at most this probability.
    log_chance = num_shared * (1 + jnp.log(num_expected / num_shared)) - num_expected
    is_beyond_chance = (num_shared > num_expected) & (log_chance < math.log(_FALSE_ALARMS))
    return is_beyond_chance | jnp.any(is_repeat)


def _all(conditions: list[Array]) -> Array:
    return functools.reduce(jnp.logical_and, map(jnp.all, conditions))
