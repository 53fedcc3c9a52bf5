"""The compiled operations on a sample's record: its estimates, and new samples made from it."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc._core.axes import Rows
from jaxmc._core.compiling.compilation import cached_jit
from jaxmc._core.compiling.stages import stage
from jaxmc._core.components import Components, is_complex, real_dtype
from jaxmc._core.doubt import Doubt, flag
from jaxmc._core.estimate import Estimate, as_fields, from_fields
from jaxmc._core.gradients.baselines import finite_sample_term
from jaxmc._core.gradients.jumps import Terms, guard_jumps
from jaxmc._core.host.operation import only_where
from jaxmc._core.regularity.analysis import Roughness
from jaxmc._core.sharding import ONE_DEVICE, Devices
from jaxmc._core.status import Status, first_failure, missing_unless, per_row
from jaxmc._core.tracing.partitioned import Partitioned
from jaxmc._core.tracing.program import Program, one_row, trace_log_density
from jaxmc._core.types import Point, Points, PRNGKey, PyTree
from jaxmc._kernels.bits import raw_key, subkey, typed_key
from jaxmc._kernels.compaction import ancestors
from jaxmc._kernels.offspring import running_offspring
from jaxmc._kernels.reductions import checked_peak
from jaxmc._kernels.rows import take
from jaxmc._numerics.error_bars.diagnostics import coarse_rounding
from jaxmc._numerics.error_bars.error_bar import ErrorBar, as_estimate, rounding_error, scalar_like
from jaxmc._numerics.error_bars.statistics import coarseness
from jaxmc._numerics.weights import peak_status, scale_weights
from jaxmc.distributions._boundary_atoms import (
    ProbePoints,
    boundary_atom_doubt,
    from_store,
    stored_bias,
    to_store,
)
from jaxmc.importance import _averages as averages
from jaxmc.importance import _estimates as estimates
from jaxmc.importance import _pareto as pareto
from jaxmc.importance._origins import sources_of
from jaxmc.importance._sample_data import SampleData


def identity(x: Point) -> Point:
    return x


SAME_ROWS = Rows(lambda data, *_: data.per_point_arrays(), SampleData.per_point_arrays)


@stage
def distinct_size(data: SampleData) -> Array:
    """Return the effective sample size, with the copies of one ancestor counted once."""
    return averager_of(data).ess


def averager_of(data: SampleData, devices: Devices = ONE_DEVICE) -> averages.Averager:
    is_resampled = data.normalizer_error is not None
    # Only balanced points reach errors small enough for their own rounding to matter.
    is_balanced = data.groups is not None and not is_resampled and devices.mesh is None
    coarse = coarseness(data.samples) if is_balanced else 0.0
    scaled = scale_weights(data.relative_log_weights)
    return averages.Averager(
        scaled=scaled, groups=data.groups, origins=data.origins, devices=devices, coarseness=coarse
    )


def estimate_of(
    data: SampleData,
    average: averages.Average,
    components: Components,
    status: Array,
    *,
    has_derivative: bool = True,
    is_log: bool = False,
) -> Estimate:
    """Wrap an average over a sample as an `Estimate`, with the sample's sources and doubt."""
    # The error of a filter's mean depends on its genealogy, which the buckets do not follow.
    is_filtered = data.groups is not None and data.groups.coalescence_times is not None
    inherited = jnp.int32(0) if data.inherited_doubt is None else data.inherited_doubt
    return as_estimate(
        average.error_bar.with_doubt(inherited),
        average.deviations,
        components,
        sources_of(data.origins, data.layout).with_log(is_log),
        num_evals=jnp.int32(data.num_evals or len(data.log_weights)),
        status=data.status_given(status),
        dof=data.dof,
        is_shown=status == Status.OK,
        has_derivative=has_derivative and not is_filtered,
    )


@stage
def log_normalizer_of(data: SampleData, *, devices: Devices = ONE_DEVICE) -> Estimate:
    """Estimate the log of the target's integral, by the log of the mean weight."""
    averager = averager_of(data, devices)
    error_bar, deviations = averager.log_mean_weight()
    value = error_bar.value + data.log_offset
    if data.scores is not None:
        value += finite_sample_term(data.relative_log_weights, data.scores, None)
    stderr = error_bar.stderr
    if (carried := data.normalizer_error) is not None:
        stderr, deviations = carried.stderr[None], carried.deviations[None]
    rounding = rounding_error(jnp.where(stderr > 0, 1 + jnp.abs(value), 0))
    error_bar = ErrorBar.given(
        value, jnp.maximum(stderr, rounding), error_bar.doubts, unshared=rounding
    )
    average, status = averages.Average(error_bar, deviations), averager.scaled.status
    return estimate_of(
        data, average, scalar_like(value), status, has_derivative=carried is None, is_log=True
    )


@stage
def expectation_of(data: SampleData, f: Partitioned, *, self_normalize: bool) -> Estimate:
    """Estimate the mean of `f`, by sum(w f) / sum(w) or else by mean(w f)."""
    averager = averager_of(data)
    weights, log_scale, status = averager.scaled
    # f need not be defined where the weight is zero, so give it a valid point there.
    valid = take(data.samples, jnp.argmax(weights)[None])
    points = jax.tree.map(
        lambda x, y: jnp.where(per_row(weights > 0, x), x, y), data.samples, valid
    )
    program = Program.trace("f", f, one_row(points))
    parts, dtype = Components.of(program.output), real_dtype(program.output, weights)
    if not parts.size:
        raise TypeError("f must return an array or a pytree of arrays; it returned nothing.")
    rows = estimates.map_points("f", *only_where(weights > 0, program, points))
    values = jax.vmap(lambda row: parts.flatten(row, dtype))(rows)
    values = values * (1 + jump_guard(program, points, data.assumes_continuity))
    integrand = averages.Values(values, parts, parts.repeat(program.roughness))

    carried = None if self_normalize else data.normalizer_error
    if self_normalize:
        error_bar, deviations = averager.weighted_mean(integrand)
        if data.scores is not None:
            term = finite_sample_term(data.relative_log_weights, data.scores, values)
            error_bar = error_bar._replace(value=error_bar.value + term)
        normalized = weights / jnp.sum(weights)
    else:
        scale = jnp.exp(log_scale + data.log_offset)
        relative = averager.mean_of_products(integrand, carried)
        error_bar, deviations = relative.times(scale)
        underflows = (relative.error_bar.stderr > 0) & (error_bar.stderr < jnp.finfo(dtype).tiny)
        error_bar = error_bar.with_doubt(flag(underflows, Doubt.OUT_OF_RANGE))
        normalized = weights * scale / len(weights)
    if data.probe_points is not None:
        flat = jax.vmap(lambda x: parts.flatten(program(x), dtype))
        bias = stored_bias(flat, from_store(data.probe_points), points, normalized)
        error_bar = error_bar.with_doubt(
            boundary_atom_doubt(bias, error_bar.value, error_bar.stderr)
        )
    finite = jnp.all(jnp.isfinite(error_bar.value))
    status = first_failure((status != Status.OK, status), (~finite, Status.NAN_INTEGRAND))
    average = averages.Average(error_bar, deviations)
    estimate = estimate_of(data, average, parts, status, has_derivative=carried is None)

    def in_own_precision(like: jax.ShapeDtypeStruct, arrays: PyTree) -> PyTree:
        real = real_dtype(like, weights)
        return jax.tree.map(
            lambda x: x.astype(jnp.result_type(real, 1j) if is_complex(x) else real), arrays
        )

    fields = as_fields(estimate)
    value, stderr, errors = (
        jax.tree.map(in_own_precision, program.output, tree)
        for tree in (fields.value, fields.stderr, fields.errors)
    )
    return from_fields(fields._replace(value=value, stderr=stderr, errors=errors))


def jump_guard(f: Program, points: Points, assumes_continuity: bool) -> Array:
    """Return a zero whose derivative fails if a jump of `f` moves relative to the points.

    The points are already drawn, so it is too late to switch to the score function.
    """
    unweighted = Program.trace("f", lambda x: (None, f(x)), one_row(points))
    return guard_jumps(Terms(unweighted, None, assumes_continuity), points)


@stage
def status_of(log_weights: Array) -> Array:
    return peak_status(jnp.vectorize(checked_peak, signature="(n)->()")(log_weights))


@stage
def normalized_weights(log_weights: Array) -> Array:
    weights, _, status = scale_weights(log_weights)
    return missing_unless(status == Status.OK, weights / jnp.sum(weights))


@cached_jit
def shuffled_draws(key: PRNGKey, samples: Points, log_weights: Array, *, count: int) -> Points:
    """Resample and shuffle, since ArviZ would take sorted copies for a chain that is stuck."""
    key, weights = raw_key(key), scale_weights(log_weights).weights
    parents = ancestors(running_offspring(subkey(key, 0), weights, count, "stratified"), count)
    return take(samples, jax.random.permutation(typed_key(subkey(key, 1)), parents))


@cached_jit(
    staged=True, rows=Rows(lambda samples, *_, **options: samples, lambda result: result[0])
)
def mapped_points(
    samples: Points, probes: ProbePoints, f: Partitioned, *, assumes_continuity: bool
) -> tuple[Points, ProbePoints, Array]:
    """Apply `f` to the points and the probe points.

    It also returns a doubt if all the results are alike, since later estimates will not see `f`.
    """
    program = Program.trace("f", f, one_row(samples))
    mapped = estimates.map_points("f", program, samples)
    probes = None if probes is None else to_store(jax.vmap(jax.vmap(program))(from_store(probes)))
    guard = jump_guard(program, samples, assumes_continuity)

    def guarded(y: Array) -> Array:
        return y * (1 + guard).astype(y.dtype) if jnp.issubdtype(y.dtype, jnp.floating) else y

    mapped = jax.tree.map(guarded, mapped)
    if max(program.roughness, default=0) < Roughness.FLAT:
        return mapped, probes, jnp.int32(0)
    leaves = jax.tree.leaves(mapped)
    alike = jnp.all(jnp.stack([jnp.all(leaf == leaf[:1]) for leaf in leaves]))
    return mapped, probes, flag(alike & (len(leaves[0]) > 1), Doubt.NO_VARIATION)


@cached_jit(staged=True, rows=SAME_ROWS)
def reweighted(data: SampleData, log_ratio_fn: Partitioned) -> SampleData:
    program = trace_log_density("log_ratio_fn", log_ratio_fn, one_row(data.samples))
    old, carried = data.relative_log_weights, data.normalizer_error
    change = estimates.map_points("log_ratio_fn", program, data.samples)
    as_weight = Program.trace("log_ratio_fn", lambda x: (program(x), ()), one_row(data.samples))
    change += guard_jumps(Terms(as_weight, None, data.assumes_continuity), data.samples)
    new = jnp.where(old == -jnp.inf, -jnp.inf, old + change)
    if carried is not None:
        carried = averager_of(data).after_reweighting(carried, jax.nn.softmax(new))
    return data.with_relative_log_weights(new)._replace(normalizer_error=carried)


@stage
def rounding_doubt(data: SampleData) -> Array:
    return coarse_rounding(jnp.max(data.relative_log_weights))


@cached_jit(staged=True, rows=SAME_ROWS)
def smoothed(data: SampleData) -> SampleData:
    relative, peak, _ = pareto.smooth_tail(data.relative_log_weights)
    logs = jnp.where(peak == -jnp.inf, data.relative_log_weights, relative + peak)
    # The smoothed weights no longer include the score functions of their draws.
    scores = None if data.scores is None else jnp.zeros_like(logs)
    return data.with_relative_log_weights(logs)._replace(scores=scores)
