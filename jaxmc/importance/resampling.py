"""Resampling: from weighted points to indices, or to a new weighted sample."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from jaxmc._core.arguments import as_count, check_option
from jaxmc._core.axes import Rows
from jaxmc._core.backend import materialize
from jaxmc._core.bits import check_key, raw_key
from jaxmc._core.boxes import Boxed
from jaxmc._core.compilation import kernel
from jaxmc._core.conversion import as_labels, describe
from jaxmc._core.gradients import score_term
from jaxmc._core.prefix import ancestors, shift_right, take
from jaxmc._core.sharding import Devices, as_divisible
from jaxmc._core.status import ADVICE, Status, blank_unless, is_traced, warn
from jaxmc._core.weights import Scaled, log_mean, scale_weights
from jaxmc.distributions.ratio import difference
from jaxmc.importance.estimates import Groups, map_points, safe_norm
from jaxmc.importance.offspring import SCHEMES
from jaxmc.importance.pareto import as_log_weights, as_relative_log_weights
from jaxmc.importance.ring import resample_across
from jaxmc.importance.strata import resample_strata
from jaxmc.importance.weighted import SAME_ROWS, WeightedSample, log_normalizer_of, to_carry


def resample_indices(
    key: Array, log_weights: Any, num_samples: int | None = None, *, method: str = "systematic"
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
    key: Array,
    weighted: WeightedSample,
    num_samples: int | None = None,
    *,
    method: str = "systematic",
    log_priority: Any = None,
    strata: Any = None,
    throw: bool = True,
    mesh: Mesh | None = None,
) -> WeightedSample:
    """A new weighted sample for the same target, by default with equal weights.

    The mean weight still estimates the normaliser. The result remembers which points are copies of
    one ancestor, so its error bars do not mistake them for independent draws. It keeps any
    `doubt`. The copies are adjacent: shuffle before taking a slice.

    Args:
        key: a JAX key.
        weighted: the sample to draw from.
        num_samples: the size of the result; by default, that of `weighted`.
        method: as in `resample_indices`.
        log_priority: a vector, or a function of one point. Points are drawn in proportion to the
            priority, and the new weight is proportional to weight / priority (Liu, 2001, 3.4.4).
        strata: a cluster label for each point. Each cluster is resampled by itself and keeps its
            total weight, on average if there is a priority. It gets at least one draw, and
            otherwise its share of the points.
        throw: for invalid weights, raise `SamplingError` in an eager call.
        mesh: resample globally over these devices, each of which holds only its share.
    """
    if not isinstance(weighted, WeightedSample):
        raise TypeError(
            f"weighted must be a WeightedSample; got {describe(weighted)}. Build one with "
            "WeightedSample(samples, log_weights), or use resample_indices."
        )
    size = len(as_log_weights(weighted.log_weights))
    count = _checked_count(key, num_samples, size, method)
    if log_priority is not None:
        log_priority = _checked_priority(log_priority, weighted)
    if strata is not None:
        strata = _checked_strata(strata, weighted, count)
    if mesh is not None and strata is not None:
        raise ValueError("strata cannot be combined with mesh, as it sorts all the points.")
    as_divisible("the number of samples", size, mesh)
    options: dict[str, Any] = {
        "count": as_divisible("num_samples", count, mesh),
        "method": method,
        "mesh": mesh,
    }
    return _resample(key, weighted, log_priority, strata, **options)._finish(throw)


def _checked_count(key: Array, num_samples: Any, size: int, method: str) -> int:
    check_key(key)
    check_option("method", method, SCHEMES)
    return size if num_samples is None else as_count("num_samples", num_samples)


def _check_one_each(name: str, values: Any, weighted: WeightedSample) -> None:
    if values.shape != weighted.log_weights.shape:
        wanted = weighted.log_weights.shape
        raise ValueError(f"{name} must have one entry per sample, {wanted}; got {values.shape}.")


def _checked_priority(log_priority: Any, weighted: WeightedSample) -> Any:
    if callable(log_priority):
        log_priority = _priorities(weighted.samples, Boxed(log_priority, "log_priority"))
    log_priority = as_relative_log_weights(log_priority, "log_priority")
    _check_one_each("log_priority", log_priority, weighted)
    starved = (log_priority == -np.inf) & (weighted.log_weights > -np.inf)
    if not is_traced(starved) and np.any(starved):
        raise ValueError("log_priority must be above -inf wherever the weight is positive.")
    return log_priority


def _checked_strata(strata: Any, weighted: WeightedSample, count: int) -> Any:
    if is_traced(strata):
        labels: Any = jnp.asarray(strata)
    else:  # Concrete labels may be anything that sorts, strings included.
        labels = as_labels("strata", strata)
    _check_one_each("strata", labels, weighted)
    if not is_traced((labels, weighted.log_weights)):
        clusters = len(np.unique(labels[np.asarray(weighted.log_weights) > -np.inf]))
        as_count("num_samples, with a draw for each of the strata,", count, minimum=clusters)
    return labels


@kernel(staged=True, rows=Rows(lambda samples, _: samples))
def _priorities(samples: Any, log_priority: Callable[[Any], Any]) -> Any:
    return map_points("log_priority", log_priority, samples)


def is_valid_priority(log_priority: Array, log_weights: Array) -> Array:
    """It must not be NaN or +inf, and a priority of zero would lose a positive weight."""
    is_idle = (log_weights == -jnp.inf) & (log_priority < jnp.inf)
    return jnp.all(jnp.isfinite(log_priority) | is_idle)


def running_offspring(key: Array, scaled: Scaled, count: int, method: str) -> Array:
    return SCHEMES[method](key, materialize(lax.stop_gradient(scaled.weights)), count)


def choose_parents(key: Array, scaled: Scaled, count: int, method: str) -> Array:
    """Indices that are in range whatever the status."""
    return ancestors(running_offspring(key, scaled, count, method), count)


@kernel(rows=Rows(lambda _, log_weights, **options: log_weights), wide=True)
def _resample_indices(
    key: Array, log_weights: Array, *, count: int, method: str
) -> tuple[Array, Array]:
    scaled = scale_weights(log_weights)
    running = running_offspring(raw_key(key), scaled, count, method)
    return ancestors(running, count, scaled.status == Status.OK), scaled.status


@kernel(rows=Rows(lambda _, weighted, *rest, **options: weighted._per_row(), SAME_ROWS.results))
def _resample(
    key: Array,
    weighted: WeightedSample,
    log_priority: Array | None,
    strata: Array | None,
    *,
    count: int,
    method: str,
    mesh: Mesh | None,
) -> WeightedSample:
    key, old = raw_key(key), weighted._logs
    scaled, before = scale_weights(old), log_normalizer_of(weighted, devices=Devices(mesh))
    valid, priority = scaled.status == Status.OK, lax.stop_gradient(old)
    # Without a priority the ratio is 1, but it carries the gradient of the choice (Scibior and
    # Wood, 2021).
    log_ratio = score_term(old)
    if log_priority is not None:
        priority = lax.stop_gradient(log_priority).astype(old.dtype)
        valid &= is_valid_priority(priority, old)
        priority = jnp.where(old == -jnp.inf, -jnp.inf, priority)  # A draw there would be wasted.
        log_ratio = difference(old, priority)

    groups = weighted._groups or Groups(lax.iota(jnp.int32, len(old)), len(old))
    rows = weighted.samples, groups.labels, log_ratio
    if strata is None:
        chosen = scaled if log_priority is None else scale_weights(priority)
        (samples, labels, new), surprise = _draw(key, chosen, rows, count, method, mesh)
        offset = lax.stop_gradient(log_mean(chosen))
        excess = jnp.expm1(log_ratio + offset - log_mean(scaled))
        noise = safe_norm(jnp.where(surprise == 0, 0, surprise * excess))
    else:
        parents, offset, expected, enough = resample_strata(
            key, old, priority, strata, count, method
        )
        (samples, labels, new), valid = take(rows, parents), valid & enough
        drawn, due = (jnp.exp(logs - log_mean(scaled)) for logs in (new + offset, expected))
        noise = safe_norm(drawn - due) / count

    stderr = before.stderr
    if log_priority is not None:  # The draw then adds error to the mean weight.
        stderr = jnp.hypot(stderr, lax.stop_gradient(noise))
    failed = jnp.where(scaled.log_scale == -jnp.inf, -jnp.inf, jnp.nan)
    return weighted._with_logs(
        jnp.where(valid, new + offset, failed),
        samples=blank_unless(valid, samples),
        _groups=groups._replace(labels=labels),
        _normalizer_stderr=to_carry(stderr),
    )._inheriting(before.doubt)


def _draw(
    key: Array, chosen: Scaled, rows: Any, count: int, method: str, mesh: Mesh | None
) -> tuple[Any, Array]:
    """The drawn rows, and by how much each old row's share of them departs from its due."""
    shares = chosen.weights / jnp.sum(chosen.weights)
    if mesh is None:
        running = running_offspring(key, chosen, count, method)
        counts = running - shift_right(running)
        return take(rows, ancestors(running, count)), counts / count - shares
    # The counts are not known here, so a multinomial's deviation stands in.
    weights = lax.stop_gradient(chosen.weights)
    drawn = resample_across(key, weights, rows, count, method, Devices(mesh))
    return drawn, jnp.sqrt(shares / count)
