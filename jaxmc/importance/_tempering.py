"""Tempering: the largest power of some weights that keeps enough of them effective."""

import jax.numpy as jnp
from jax import Array, lax

from jaxmc._numerics.weights import effective_size

_LOG_RANGE = 80.0  # Exponents down to e^-80 of the limit, for a target far narrower than its start.
_HALVINGS = 14  # They find the exponent to within 80 / 2^14, or 0.5%.


def largest_exponent(
    log_ratio: Array, limit: Array | float, fraction: Array | float, log_base: Array | float = 0.0
) -> Array:
    """Find the largest c <= `limit` at which `base * ratio^c` keeps `fraction` of base's ESS.

    Points whose ratio is zero do not count: they are lost at any exponent.
    """
    alive = (log_ratio > -jnp.inf) & (log_base > -jnp.inf)
    base = jnp.where(alive, log_base, -jnp.inf).astype(log_ratio.dtype)
    base -= jnp.max(base)
    centred = jnp.where(alive, log_ratio - log_ratio[jnp.argmax(base + log_ratio)], 0)

    def size(logs: Array) -> Array:
        return effective_size(jnp.exp(logs - jnp.max(logs)))

    needed = fraction * size(base)

    def keeps_enough(exponent: Array) -> Array:
        return size(base + exponent * centred) >= needed

    def halve(depth: Array, step: Array) -> tuple[Array, None]:
        return jnp.where(keeps_enough(limit * jnp.exp(step - depth)), depth - step, depth), None

    dtype = log_ratio.dtype
    steps = _LOG_RANGE * 0.5 ** jnp.arange(1, _HALVINGS + 1, dtype=dtype)
    depth, _ = lax.scan(halve, jnp.asarray(_LOG_RANGE, dtype), steps)
    return jnp.where(keeps_enough(jnp.asarray(limit, dtype)), limit, limit * jnp.exp(-depth))


def temper(log_ratio: Array, exponent: Array) -> Array:
    """Return `exponent * log_ratio`, in which a zero weight stays zero even at exponent 0."""
    return jnp.where(log_ratio == -jnp.inf, -jnp.inf, exponent * log_ratio)
