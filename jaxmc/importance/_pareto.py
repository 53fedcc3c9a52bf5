"""Diagnostics of importance weights: the effective sample size, and Pareto smoothing."""

import math
import operator

import jax.numpy as jnp
from jax import Array, lax

from jaxmc._core.arguments import as_count, centred_logs
from jaxmc._core.axes import Rows
from jaxmc._core.compiling.compilation import cached_jit
from jaxmc._core.compiling.stages import stage
from jaxmc._core.conversion import as_floats
from jaxmc._core.status import Status, missing_unless
from jaxmc._core.types import Converted, Numbers
from jaxmc._kernels.reductions import top_entries
from jaxmc._numerics.error_bars.tail_shape import MIN_TAIL, fit_generalised_pareto
from jaxmc._numerics.weights import effective_size, scale_weights
from jaxmc.distributions._impl import map_leading


def as_log_weights(
    value: Numbers, name: str = "log_weights", advice: str = "Use jax.vmap for many."
) -> Converted:
    (array,) = as_floats(**{name: value})
    if array.ndim != 1:
        raise ValueError(f"{name} must be a vector; got shape {array.shape}. {advice}")
    as_count(f"the number of {name}", len(array))
    return array


def as_relative_log_weights(value: Numbers, name: str = "log_weights") -> Converted:
    """Convert log weights that matter only up to a constant, which may be taken off."""
    return as_log_weights(centred_logs(value), name)


def ess(log_weights: Numbers) -> Array:
    """Kish's effective sample size, (sum w)^2 / sum w^2.

    Args:
        log_weights: a vector, not necessarily normalised.

    Returns:
        A scalar from 1 to the number of weights; NaN if a weight is NaN or all are zero.

    Raises:
        ValueError: if `log_weights` is not a vector.

    Examples:
        >>> mc.ess([0, 0, -jnp.inf])
        Array(2., dtype=float32)
    """
    return _ess(as_relative_log_weights(log_weights))


def psis(log_weights: Numbers, axis: int | None = None) -> tuple[Array, Array]:
    """Pareto smoothed importance sampling (Vehtari, Simpson, Gelman, Yao and Gabry, 2024).

    A generalised Pareto distribution is fitted to the largest ceil(min(n / 5, 3 sqrt n)) of the n
    positive weights, and they are replaced by its quantiles.

    Args:
        log_weights: a vector, or an array with the draws along `axis`.
        axis: the axis of the draws, which is needed unless `log_weights` is a vector. There is one
            k for each entry of the other axes.

    Returns:
        The smoothed log weights, normalised to sum to one, and the fitted shape k. Estimates are
        unreliable above k = 0.7. k is inf where fewer than five weights make up the tail, -inf
        where the whole tail is tied, and NaN (as are the weights) for invalid input.

    Raises:
        ValueError: if an array comes without a valid `axis`.

    Examples:
        >>> heavy = 0.5 * mc.random.exponential(jax.random.key(0), (1_000_000,))
        >>> print(f"{mc.psis(heavy)[1]:.1f}")
        0.5
    """
    if axis is None:
        return _psis(
            as_log_weights(centred_logs(log_weights), advice="Pass axis=, that of the draws.")
        )
    (logs,) = as_floats(log_weights=centred_logs(log_weights, axis := operator.index(axis)))
    if not -logs.ndim <= axis < logs.ndim:
        raise ValueError(f"axis {axis} is not an axis of log_weights, whose shape is {logs.shape}.")
    as_count("the number of draws", logs.shape[axis])
    return _psis_along(logs, axis=axis)


@stage
def _ess(log_weights: Array) -> Array:
    scaled = scale_weights(log_weights)
    return missing_unless(scaled.status == Status.OK, effective_size(scaled.weights))


@stage
def tail_shape(log_weights: Array) -> Array:
    return smooth_tail(log_weights)[2]


@cached_jit(staged=True, rows=Rows(lambda log_weights: log_weights))
def _psis(log_weights: Array) -> tuple[Array, Array]:
    relative, _, k = smooth_tail(log_weights)
    return relative - jnp.log(jnp.sum(jnp.exp(relative))), k


@cached_jit
def _psis_along(log_weights: Array, *, axis: int) -> tuple[Array, Array]:
    rows = jnp.moveaxis(log_weights, axis, -1)
    smoothed, k = map_leading(_psis, rows, rows.shape[:-1])
    return jnp.moveaxis(smoothed, -1, axis), k


def smooth_tail(log_weights: Array) -> tuple[Array, Array, Array]:
    """Replace the largest weights by the quantiles of a generalised Pareto fit to them.

    It returns the smoothed log weights less the largest raw one, that largest one, and the shape k.
    """
    _, peak, status = scale_weights(log_weights)
    relative = missing_unless(status == Status.OK, log_weights - peak)
    longest = math.ceil(min(len(relative) / 5, 3 * math.sqrt(len(relative))))
    if longest < MIN_TAIL:
        return relative, peak, missing_unless(status == Status.OK, jnp.full_like(peak, jnp.inf))
    top, where = top_entries(relative, longest + 1)
    positive = jnp.sum(relative > -jnp.inf, dtype=jnp.int32)
    by_root = jnp.ceil(3 * jnp.sqrt(positive.astype(top.dtype)) - 1e-4).astype(jnp.int32)
    length = jnp.minimum(jnp.minimum((positive + 4) // 5, by_root), longest)
    cutoff, top, where = top[length], top[:-1], where[:-1]
    in_tail = top > cutoff
    size = jnp.sum(in_tail, dtype=jnp.int32)
    excess = jnp.where(in_tail, jnp.exp(top) * -jnp.expm1(jnp.where(in_tail, cutoff - top, 0)), 0)
    k, sigma = fit_generalised_pareto(excess, size)
    # A weak prior, worth ten draws at k = 0.5, steadies short tails.
    k = (size.astype(k.dtype) * k + 5) / (size.astype(k.dtype) + 10)

    fitted = (size >= MIN_TAIL) & jnp.isfinite(k)
    survival = (lax.iota(top.dtype, longest) + 0.5) / jnp.maximum(size, 1)
    shape = jnp.where(fitted & (jnp.abs(k) > 1e-12), k, 1e-12)
    quantiles = sigma * jnp.expm1(-shape * jnp.log(jnp.minimum(survival, 1))) / shape
    smoothed = jnp.minimum(jnp.log(jnp.exp(cutoff) + jnp.where(in_tail, quantiles, 1)), 0)
    relative = relative.at[where].set(
        jnp.where(in_tail & fitted, smoothed, top), unique_indices=True
    )
    flat = (size == 0) & (length >= MIN_TAIL)
    k = jnp.where(fitted, k, jnp.where(flat, -jnp.inf, jnp.inf))
    return relative, peak, missing_unless(status == Status.OK, k)
