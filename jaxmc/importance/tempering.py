"""How hard log weights can be scaled before too few of them count."""

import jax.numpy as jnp
from jax import Array, lax

_LOG_RANGE = 80.0  # Exponents down to e^-80 of the limit, for a target far narrower than its start.
_HALVINGS = 14


def largest_exponent(
    log_ratio: Array, limit: Array | float, share: Array | float, log_base: Array | float = 0.0
) -> Array:
    """The largest c <= `limit` at which weights `ratio^c` keep `share` of the effective size.

    The size is measured under the weights exp(`log_base`), among points whose ratio is not zero:
    those are lost at any exponent.
    """
    alive = (log_ratio > -jnp.inf) & (log_base > -jnp.inf)
    centred = jnp.where(alive, log_ratio - jnp.max(jnp.where(alive, log_ratio, -jnp.inf)), 0)
    base = jnp.where(alive, jnp.exp(log_base - jnp.max(log_base)), 0)

    def keeps_enough(exponent: Array) -> Array:
        # The conditional ESS of Zhou, Johansen and Aston (2016), as a share.
        weights = jnp.exp(exponent * centred)
        return jnp.sum(base * weights) ** 2 >= share * jnp.sum(base) * jnp.sum(base * weights**2)

    def halve(depth: Array, step: Array) -> tuple[Array, None]:
        return jnp.where(keeps_enough(limit * jnp.exp(step - depth)), depth - step, depth), None

    dtype = log_ratio.dtype
    steps = _LOG_RANGE * 0.5 ** jnp.arange(1, _HALVINGS + 1, dtype=dtype)
    depth, _ = lax.scan(halve, jnp.asarray(_LOG_RANGE, dtype), steps)
    return jnp.where(keeps_enough(jnp.asarray(limit, dtype)), limit, limit * jnp.exp(-depth))


def temper(log_ratio: Array, exponent: Array) -> Array:
    """`exponent * log_ratio`, in which a zero weight stays zero even at exponent 0."""
    return jnp.where(log_ratio == -jnp.inf, -jnp.inf, exponent * log_ratio)
