"""Resampling: from weighted points to indices, or to a new weighted sample."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from jaxmc._core.arguments import as_count, check_key, check_option
from jaxmc._core.axes import Rows
from jaxmc._core.compiling.compilation import cached_jit
from jaxmc._core.conversion import as_labels, describe
from jaxmc._core.doubt import raise_or_warn
from jaxmc._core.estimate import as_fields
from jaxmc._core.gradients.surrogates import score_term
from jaxmc._core.hashing import fingerprint
from jaxmc._core.norms import safe_norm
from jaxmc._core.sharding import Devices, as_divisible
from jaxmc._core.status import ADVICE, Status, check_for_nan, is_traced, missing_unless, warn
from jaxmc._core.tracing.partitioned import Partitioned
from jaxmc._core.types import Converted, Count, LogDensity, Numbers, Points, PRNGKey, RawKey
from jaxmc._core.uncertainty.errors import noise
from jaxmc._core.uncertainty.sources import BUCKETS
from jaxmc._kernels.bits import raw_key
from jaxmc._kernels.compaction import ancestors
from jaxmc._kernels.offspring import SCHEMES, running_offspring
from jaxmc._kernels.prefix import shift_right
from jaxmc._kernels.rows import take
from jaxmc._numerics.weights import Scaled, log_mean, scale_weights
from jaxmc._proposals.ratio import difference
from jaxmc.importance._estimates import Groups, map_points
from jaxmc.importance._has_samples import HasSamples
from jaxmc.importance._inference import SAME_ROWS, log_normalizer_of
from jaxmc.importance._pareto import as_log_weights, as_relative_log_weights
from jaxmc.importance._ring import resample_across
from jaxmc.importance._sample_data import CarriedError, SampleData
from jaxmc.importance._strata import resample_strata
from jaxmc.importance._weighted import WeightedSample, checked_sample, data_of, weighted_from


def resample_indices(
    key: PRNGKey,
    log_weights: Numbers,
    num_samples: Count | None = None,
    *,
    method: str = "systematic",
) -> Array:
    """Sorted int32 indices, in which i appears `num_samples * w[i] / sum(w)` times on average.

    All four methods take O(N + M) work, and sum the weights exactly, so float32 is right at any
    size. A zero weight is never drawn. If a log weight is NaN or +inf, or all are -inf, every index
    is -1, and an eager call warns.

    Args:
        key: a JAX key.
        log_weights: a vector, not necessarily normalised.
        num_samples: how many indices; by default, as many as there are weights.
        method: "systematic", "stratified", "residual" or "multinomial".

    Returns:
        A vector of `num_samples` indices.

    Raises:
        ValueError: if `log_weights` is not a vector, or `method` is unknown.

    Examples:
        >>> mc.resample_indices(jax.random.key(0), jnp.log(jnp.array([0.5, 0, 0.25, 0.25])))
        Array([0, 0, 2, 3], dtype=int32)
    """
    log_weights = as_relative_log_weights(log_weights)
    count = _checked_count(key, num_samples, len(log_weights), method)
    indices, status = _resample_indices(key, log_weights, count=count, method=method)
    if not is_traced(status) and (failure := Status(int(status))) != Status.OK:
        warn(f"every index is -1 ({failure.name}): {ADVICE[failure]}")
    return indices


def resample(
    key: PRNGKey,
    weighted: WeightedSample | HasSamples,
    num_samples: Count | None = None,
    *,
    method: str = "systematic",
    log_priority: Numbers | LogDensity | None = None,
    strata: Numbers | Sequence[Hashable] | None = None,
    throw: bool = True,
    mesh: Mesh | None = None,
) -> WeightedSample:
    """A new weighted sample for the same target, by default with equal weights.

    The mean weight still estimates the normaliser. The result remembers which points are copies of
    one ancestor, so its error bars do not mistake them for independent draws. It keeps any
    `doubt`. The copies are adjacent: shuffle before taking a slice.

    Args:
        key: a JAX key.
        weighted: the sample to draw from, or the result of rejection sampling or of SMC.
        num_samples: the size of the result; by default, that of `weighted`.
        method: the resampling scheme, as in `resample_indices`.
        log_priority: a vector, or a function of one point. Points are drawn in proportion to the
            priority, and the new weight is proportional to weight / priority (Liu, 2001, 3.4.4).
        strata: a cluster label for each point. Each cluster is resampled separately. One with any
            weight gets at least one draw, and the other draws are divided in proportion to the
            clusters' numbers of points. A cluster keeps its total weight exactly, or on average if
            there is a priority.
        throw: for invalid weights, raise `SamplingError` in an eager call.
        mesh: resample globally over these devices, each of which holds only its shard.

    Returns:
        A `WeightedSample`.

    Raises:
        SamplingError: if a weight is NaN, or all are zero.
        ValueError: if the priority is -inf at a point of positive weight.

    Examples:
        >>> weighted = mc.WeightedSample([1.0, 2.0, 3.0], [0, -jnp.inf, 0])
        >>> mc.resample(jax.random.key(0), weighted, 4, throw=False).samples
        Array([1., 1., 3., 3.], dtype=float32)
    """
    if not isinstance(weighted, WeightedSample | HasSamples):
        raise TypeError(
            f"weighted must be a WeightedSample or a sampler's result; got {describe(weighted)}. "
            "Build one with WeightedSample(samples, log_weights), or use resample_indices."
        )
    weighted = checked_sample(weighted, throw)
    size = len(as_log_weights(weighted.log_weights))
    count = _checked_count(key, num_samples, size, method)
    if log_priority is not None:
        log_priority = _checked_priority(log_priority, weighted)
    if strata is not None:
        strata = _checked_strata(strata, weighted, count)
    if mesh is not None and strata is not None:
        raise ValueError("strata cannot be combined with mesh, as it sorts all the points.")
    as_divisible("the number of samples", size, mesh)
    as_divisible("num_samples", count, mesh)
    data = _resample(
        key, data_of(weighted), log_priority, strata, count=count, method=method, mesh=mesh
    )
    return raise_or_warn(weighted_from(data), throw)


def _checked_count(key: PRNGKey, num_samples: Count | None, size: int, method: str) -> int:
    check_key(key)
    check_option("method", method, SCHEMES)
    return size if num_samples is None else as_count("num_samples", num_samples)


def _check_one_each(name: str, values: Converted, weighted: WeightedSample) -> None:
    if values.shape != weighted.log_weights.shape:
        wanted = weighted.log_weights.shape
        raise ValueError(f"{name} must have one entry per sample, {wanted}; got {values.shape}.")


def _checked_priority(log_priority: Numbers | LogDensity, weighted: WeightedSample) -> Converted:
    if callable(log_priority):
        log_priority = _priorities(weighted.samples, Partitioned(log_priority, "log_priority"))
        check_for_nan("log_priority", log_priority)
    log_priority = as_relative_log_weights(log_priority, "log_priority")
    _check_one_each("log_priority", log_priority, weighted)
    starved = (log_priority == -np.inf) & (weighted.log_weights > -np.inf)
    if not is_traced(starved) and np.any(starved):
        raise ValueError("log_priority must be above -inf wherever the weight is positive.")
    return log_priority


def _checked_strata(
    strata: Numbers | Sequence[Hashable], weighted: WeightedSample, count: int
) -> Converted:
    if is_traced(strata):
        labels: Converted = jnp.asarray(strata)
    else:  # Concrete labels may be anything that sorts, strings included.
        labels = as_labels("strata", strata)
    _check_one_each("strata", labels, weighted)
    if not is_traced((labels, weighted.log_weights)):
        clusters = len(np.unique(labels[np.asarray(weighted.log_weights) > -np.inf]))
        as_count("num_samples, with a draw for each of the strata,", count, minimum=clusters)
    return labels


@cached_jit(staged=True, rows=Rows(lambda samples, _: samples))
def _priorities(samples: Points, log_priority: Partitioned) -> Array:
    return map_points("log_priority", log_priority, samples)


def is_valid_priority(log_priority: Array, log_weights: Array) -> Array:
    """Whether no log priority is NaN or +inf, and none is -inf where there is weight to lose."""
    is_idle = (log_weights == -jnp.inf) & (log_priority < jnp.inf)
    return jnp.all(jnp.isfinite(log_priority) | is_idle)


@cached_jit(rows=Rows(lambda _, log_weights, **options: log_weights), wide=True)
def _resample_indices(
    key: PRNGKey, log_weights: Array, *, count: int, method: str
) -> tuple[Array, Array]:
    scaled = scale_weights(log_weights)
    running = running_offspring(raw_key(key), scaled.weights, count, method)
    return ancestors(running, count, scaled.status == Status.OK), scaled.status


class _Rows(NamedTuple):
    """What a copy takes from its parent."""

    samples: Points
    labels: Array
    origins: Array
    log_ratio: Array  # The log of its weight over its priority.


class _Drawn(NamedTuple):
    rows: _Rows
    log_offset: Array  # Turns each `log_ratio` into the new log weight.
    noise: Array  # The relative error that drawing by a priority adds to the mean weight.
    is_enough: Array | bool  # Whether every stratum got a draw.


@cached_jit(rows=Rows(lambda _, data, *rest, **options: data.per_point_arrays(), SAME_ROWS.results))
def _resample(
    key: PRNGKey,
    data: SampleData,
    log_priority: Array | None,
    strata: Array | None,
    *,
    count: int,
    method: str,
    mesh: Mesh | None,
) -> SampleData:
    key, old = raw_key(key), data.relative_log_weights
    scaled, before = scale_weights(old), log_normalizer_of(data, devices=Devices(mesh))
    priority, log_ratio, is_usable = _priority_and_ratio(old, log_priority)
    groups = data.groups or Groups.of_single_points(len(old))
    rows = _Rows(data.samples, labels=groups.labels, origins=data.origins, log_ratio=log_ratio)

    if strata is not None:
        drawn = _draw_by_strata(key, rows, scaled, old, priority, strata, count, method)
    else:
        chances = scaled if log_priority is None else scale_weights(priority)
        drawn = _draw_from_all(key, rows, scaled, chances, count, method, mesh)

    is_valid = (scaled.status == Status.OK) & is_usable & drawn.is_enough
    failed = jnp.where(scaled.log_scale == -jnp.inf, -jnp.inf, jnp.nan)
    normalizer = as_fields(before)
    stderr, deviations = normalizer.stderr, normalizer.errors.deviations
    if log_priority is not None:
        added = lax.stop_gradient(drawn.noise)
        stderr = jnp.hypot(stderr, added)
        deviations += noise(added, fingerprint(key), BUCKETS)
    logs = jnp.where(is_valid, drawn.rows.log_ratio + drawn.log_offset, failed)
    data = data.with_relative_log_weights(logs).with_doubt(before.doubt)
    return data._replace(
        samples=missing_unless(is_valid, drawn.rows.samples),
        origins=drawn.rows.origins,
        layout=jnp.uint32(0) if data.layout is None else data.layout,
        groups=groups.resampled()._replace(labels=drawn.rows.labels),
        scores=None,
        normalizer_error=CarriedError.of(stderr, deviations),
    )


def _priority_and_ratio(old: Array, given: Array | None) -> tuple[Array, Array, Array | bool]:
    """Return the logs to draw by, the log weights less those, and whether they are valid."""
    if given is None:
        # The ratio is 1, but it carries the gradient of the choice (Scibior and Wood, 2021).
        return lax.stop_gradient(old), score_term(old), True
    given = lax.stop_gradient(given).astype(old.dtype)
    priority = jnp.where(old == -jnp.inf, -jnp.inf, given)  # A draw there would be wasted.
    return priority, difference(old, priority), is_valid_priority(given, old)


def _draw_from_all(
    key: RawKey,
    rows: _Rows,
    old: Scaled,
    chances: Scaled,
    count: int,
    method: str,
    mesh: Mesh | None,
) -> _Drawn:
    # A row's residual is its fraction of the draws, less the fraction that was expected.
    expected = chances.weights / jnp.sum(chances.weights)
    if mesh is None:
        running = running_offspring(key, chances.weights, count, method)
        drawn = take(rows, ancestors(running, count))
        residual = (running - shift_right(running)) / count - expected
    else:
        weights = lax.stop_gradient(chances.weights)
        drawn = resample_across(key, weights, rows, count, method, Devices(mesh))
        residual = jnp.sqrt(expected / count)  # A multinomial's, as the counts are not known.
    log_offset = lax.stop_gradient(log_mean(chances))
    excess = jnp.expm1(rows.log_ratio + log_offset - log_mean(old))
    added = safe_norm(jnp.where(residual == 0, 0, residual * excess))
    return _Drawn(rows=drawn, log_offset=log_offset, noise=added, is_enough=True)


def _draw_by_strata(
    key: RawKey,
    rows: _Rows,
    old: Scaled,
    log_weights: Array,
    priority: Array,
    strata: Array,
    count: int,
    method: str,
) -> _Drawn:
    parents, log_offset, log_expected, is_enough = resample_strata(
        key, log_weights, priority, strata, count, method
    )
    drawn = take(rows, parents)
    new, expected = (
        jnp.exp(logs - log_mean(old)) for logs in (drawn.log_ratio + log_offset, log_expected)
    )
    added = safe_norm(new - expected) / count
    return _Drawn(rows=drawn, log_offset=log_offset, noise=added, is_enough=is_enough)
