"""Log weights made safe to exponentiate, with the status that they imply."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxmc._core.status import Status, first_failure
from jaxmc._kernels.reductions import checked_peak


class Scaled(NamedTuple):
    """Weights relative to the largest, with the log of that one."""

    weights: Array  # The largest is 1. All are 1 when the status is not OK.
    log_scale: Array  # NaN, or -inf for all-zero weights, when the status is not OK.
    status: Array


def peak_status(peak: Array) -> Array:
    """Return the status of some log weights, given their `checked_peak`."""
    return first_failure(
        (~(peak < jnp.inf), Status.NAN_DENSITY), (peak == -jnp.inf, Status.ZERO_WEIGHTS)
    )


def scale_weights(log_weights: Array) -> Scaled:
    peak = checked_peak(lax.stop_gradient(log_weights))
    status = peak_status(peak)
    weights = jnp.exp(jnp.where(status == Status.OK, log_weights - peak, 0))
    return Scaled(weights, log_scale=jnp.where(peak == jnp.inf, jnp.nan, peak), status=status)


def log_mean(scaled: Scaled) -> Array:
    return scaled.log_scale + jnp.log(jnp.mean(scaled.weights))


def effective_size(weights: Array) -> Array:
    """Kish's effective sample size, (sum w)^2 / sum w^2."""
    return jnp.sum(weights) ** 2 / jnp.sum(weights**2)
