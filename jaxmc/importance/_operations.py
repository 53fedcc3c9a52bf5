"""The compiled operations that read a weighted sample or make another from it."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc._core.axes import Rows
from jaxmc._core.compiling.compilation import cached_jit
from jaxmc._core.compiling.stages import stage
from jaxmc._core.doubt import Doubt, flag
from jaxmc._core.gradients.jumps import Terms, guard_jumps
from jaxmc._core.regularity.analysis import Roughness
from jaxmc._core.status import (
    Status,
    missing_unless,
)
from jaxmc._core.tracing.partitioned import Partitioned
from jaxmc._core.tracing.program import Program, one_row, trace_log_density
from jaxmc._core.types import (
    Points,
    PRNGKey,
)
from jaxmc._kernels.bits import raw_key, subkey, typed_key
from jaxmc._kernels.compaction import ancestors
from jaxmc._kernels.offspring import running_offspring
from jaxmc._kernels.reductions import checked_peak
from jaxmc._kernels.rows import take
from jaxmc._numerics.error_bars.diagnostics import coarse_rounding
from jaxmc._numerics.weights import peak_status, scale_weights
from jaxmc.distributions._boundary_atoms import ProbePoints, from_store, to_store
from jaxmc.importance import _estimates as estimates
from jaxmc.importance import _pareto as pareto
from jaxmc.importance._inference import (
    averager_of,
    jump_guard,
)
from jaxmc.importance._sample_data import SampleData

SAME_ROWS = Rows(lambda data, *_: data.per_point_arrays(), SampleData.per_point_arrays)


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
