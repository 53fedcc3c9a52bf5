"""What a weighted sample says of its target: means, quantiles and the normaliser."""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._core.compiling.stages import stage
from jaxmc._core.components import Components, is_complex, real_dtype
from jaxmc._core.doubt import any_of
from jaxmc._core.estimate import Estimate, dof_of
from jaxmc._core.gradients.baselines import finite_sample_term
from jaxmc._core.gradients.jumps import Terms, guard_jumps
from jaxmc._core.gradients.refusal import refuse_gradient
from jaxmc._core.sharding import ONE_DEVICE, Devices
from jaxmc._core.status import Status, blank_unless, first_failure, per_row
from jaxmc._core.tracing.boxes import Boxed
from jaxmc._core.tracing.program import Program, one_row
from jaxmc._core.types import Point, Points, PyTree
from jaxmc._kernels.rows import take
from jaxmc._numerics.judge.evidence import coarseness
from jaxmc._numerics.judge.trust import with_rounding
from jaxmc._numerics.weights import log_mean, scale_weights
from jaxmc.distributions._piles import from_store, pile_doubt, stored_bias
from jaxmc.importance import _averages as averages
from jaxmc.importance import _estimates as estimates

if TYPE_CHECKING:
    from jaxmc.importance._weighted import WeightedSample

_QUANTILE_GRADIENT = (
    "a weighted quantile is a step function of the weights, so it cannot be differentiated. "
    "Differentiate an expectation, or the icdf of jaxmc.numerical_inverse."
)


def identity(x: Point) -> Point:
    return x


@stage
def distinct_size(weighted: WeightedSample) -> Array:
    """The effective sample size, with copies of one ancestor counted once."""
    return stored_of(weighted).ess


def stored_of(weighted: WeightedSample, devices: Devices = ONE_DEVICE) -> averages.Stored:
    is_resampled = weighted._normalizer_stderr is not None
    # Only balanced points reach bars fine enough for their own rounding to matter.
    is_balanced = weighted._groups is not None and not is_resampled and devices.mesh is None
    coarse = coarseness(weighted.samples) if is_balanced else 0.0
    scaled = scale_weights(weighted._logs)
    return averages.Stored(scaled, weighted._groups, devices, coarse)


def _estimate(
    weighted: WeightedSample, value: PyTree, stderr: PyTree, doubts: Array, status: Array
) -> Estimate:
    groups, count = weighted._groups, len(weighted.log_weights)
    dof = dof_of(count) if groups is None else groups.dof(count)
    if groups is not None and not groups.has_error_bar:
        stderr = jax.tree.map(lambda leaf: jnp.full_like(leaf, jnp.nan), stderr)
    value, stderr = blank_unless(status == Status.OK, (value, stderr))
    doubt = jnp.where(status == Status.OK, any_of(doubts) | weighted._carried, 0)
    return Estimate(value, stderr, jnp.int32(count), status, dof, doubt)


@stage
def log_normalizer_of(weighted: WeightedSample, *, devices: Devices = ONE_DEVICE) -> Estimate:
    stored = stored_of(weighted, devices)
    value = log_mean(stored.scaled) + weighted._log_offset
    if weighted._scores is not None:
        value += finite_sample_term(weighted._logs, weighted._scores, None)
    stderr, doubt = stored.error_of_log_mean_weight()
    if (carried := weighted._carried_stderr) is not None:
        stderr = carried
    stderr = with_rounding(stderr, jnp.where(stderr > 0, 1 + jnp.abs(value), 0))
    return _estimate(weighted, value, stderr, doubt, stored.scaled.status)


@stage
def expectation_of(weighted: WeightedSample, f: Boxed, *, self_normalize: bool) -> Estimate:
    stored = stored_of(weighted)
    weights, log_scale, status = stored.scaled
    # f need not be defined where the weight is zero, so give it a valid point there.
    valid = take(weighted.samples, jnp.argmax(weights)[None])
    points = jax.tree.map(
        lambda x, y: jnp.where(per_row(weights > 0, x), x, y), weighted.samples, valid
    )
    program = Program.trace("f", f, one_row(points))
    parts, dtype = Components.of(program.output), real_dtype(program.output, weights)
    if not parts.size:
        raise TypeError("f must return an array or a pytree of arrays; it returned nothing.")
    rows = estimates.map_points("f", program, points)
    values = jax.vmap(lambda row: parts.flatten(row, dtype))(rows)
    values = values * (1 + jump_guard(program, points, weighted._is_promised))
    integrand = averages.Values(values, parts, parts.repeat(program.roughness))

    if self_normalize:
        mean, stderr, doubts = stored.weighted_mean(integrand)
        if weighted._scores is not None:
            mean += finite_sample_term(weighted._logs, weighted._scores, values)
    else:
        mean, stderr, doubts = stored.mean_of_products(integrand, weighted._carried_stderr)
        scale = jnp.exp(log_scale + weighted._log_offset)
        mean, stderr = mean * scale, stderr * scale
    if weighted._rungs is not None:
        shares = weights / jnp.sum(weights) if self_normalize else weights * scale / len(weights)
        flat = jax.vmap(lambda x: parts.flatten(program(x), dtype))
        doubts |= pile_doubt(
            stored_bias(flat, from_store(weighted._rungs), points, shares), mean, stderr
        )
    finite = jnp.all(jnp.isfinite(mean))
    status = first_failure((status != Status.OK, status), (~finite, Status.NAN_INTEGRAND))

    def in_own_precision(leaf: Array, like: jax.ShapeDtypeStruct) -> Array:
        dtype = real_dtype(like, weights)
        return leaf.astype(jnp.result_type(dtype, 1j) if is_complex(leaf) else dtype)

    value = jax.tree.map(in_own_precision, parts.unflatten(mean), program.output)
    stderr = jax.tree.map(in_own_precision, parts.unflatten_shared(stderr), program.output)
    return _estimate(weighted, value, stderr, doubts, status)


def jump_guard(f: Program, points: Points, is_promised: bool) -> Array:
    """The points are already drawn, so it is too late to hold them still for a jump in `f`."""
    unweighted = Program.trace("f", lambda x: (None, f(x)), one_row(points))
    return guard_jumps(Terms(unweighted, None, is_promised), points)


@stage
def quantiles_of(weighted: WeightedSample, levels: Array) -> Point:
    samples, log_weights = lax.stop_gradient((weighted.samples, weighted._logs))
    weights, _, status = scale_weights(log_weights)

    def of_leaf(leaf: Array) -> Array:
        found = estimates.weighted_quantiles(weights, leaf, levels)
        if jnp.issubdtype(leaf.dtype, jnp.floating):
            has_nan = jnp.any(jnp.isnan(leaf) & per_row(weights > 0, leaf), axis=0)
            found = jnp.where(jnp.broadcast_to(has_nan, found.shape), jnp.nan, found)
        return blank_unless((status == Status.OK) & ~jnp.isnan(levels), found)

    return refuse_gradient(jax.tree.map(of_leaf, samples), weighted, _QUANTILE_GRADIENT)


@stage
def summary_figures(weighted: WeightedSample) -> tuple[list[PyTree], Array, Estimate, Array, Array]:
    """The summary's columns, the doubt of its means, the normaliser, the ESS and Pareto k."""
    mean = expectation_of(weighted, Boxed(identity), self_normalize=True)
    roots = jnp.sqrt(jax.nn.softmax(weighted._logs))

    def deviation(x: Array, centre: Array) -> Array:
        scale = per_row(roots, x)
        return estimates.safe_norm(jnp.where(scale > 0, scale * (x - centre[None]), 0))

    quantiles = quantiles_of(weighted, jnp.array([0.05, 0.5, 0.95]))
    levels = [jax.tree.map(lambda leaf, row=row: leaf[row], quantiles) for row in range(3)]
    deviations = jax.tree.map(deviation, weighted.samples, mean.value)
    footer = log_normalizer_of(weighted), distinct_size(weighted), weighted.pareto_k
    return [mean.value, deviations, mean.stderr, *levels], mean.doubt, *footer
