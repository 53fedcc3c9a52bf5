"""The probability level of a standard normal number, in forms that are accurate in both tails."""

import jax.numpy as jnp
from jax import Array

from jaxmc._numerics.normal_interval import quick_mills_ratio
from jaxmc._numerics.special import LOG_SQRT_2PI


def log_tail_beyond(z: Array) -> Array:
    """The log of the mass beyond z, on its own side of zero."""
    return jnp.log(quick_mills_ratio(jnp.abs(z))) - z * z / 2 - LOG_SQRT_2PI


def log_exponential_at(z: Array) -> Array:
    """The log of the standard exponential's quantile at the level of z."""
    log_tail = log_tail_beyond(z)
    is_far_left = (z < 0) & (log_tail < -40)  # The quantile equals its level, which may underflow.
    quantile = jnp.where(z > 0, -log_tail, -jnp.log1p(-jnp.exp(jnp.maximum(log_tail, -40))))
    return jnp.where(is_far_left, log_tail, jnp.log(quantile))
