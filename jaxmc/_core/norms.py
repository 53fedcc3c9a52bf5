"""Euclidean lengths that do not overflow or underflow, and whose gradient at zero is zero."""

import jax.numpy as jnp
from jax import Array, lax


def safe_norm(terms: Array, axis: int = 0) -> Array:
    """The Euclidean length of real or complex `terms` along `axis`."""
    sizes = jnp.abs(terms) if jnp.iscomplexobj(terms) else terms
    # Some backends' max drops a NaN, so only the sum is trusted to keep one.
    largest = lax.stop_gradient(jnp.max(jnp.abs(sizes), axis=axis, keepdims=True))
    unit = jnp.where((largest > 0) & (largest < jnp.inf), largest, 1)
    return jnp.squeeze(unit, axis) * safe_root(jnp.sum((sizes / unit) ** 2, axis=axis))


def safe_hypot(a: Array, b: Array) -> Array:
    """The length of the vector (a, b), entry by entry."""
    unit = lax.stop_gradient(jnp.maximum(jnp.abs(a), jnp.abs(b)))
    is_ordinary = (unit > 0) & (unit < jnp.inf)
    a, b = (jnp.where(is_ordinary, x, 1) / jnp.where(is_ordinary, unit, 1) for x in (a, b))
    return unit * jnp.sqrt(a * a + b * b)


def safe_ratio(a: Array, b: Array) -> Array:
    """Return a / b, or 1 unless b is positive and finite. Its gradient holds at any scale."""
    is_defined = (b > 0) & (b < jnp.inf)
    unit = lax.stop_gradient(jnp.where(is_defined, b, 1))
    # The second divisor is 1. Written as b / unit, XLA would multiply a by the unit and overflow.
    return jnp.where(is_defined, a, 1) / unit / (1 + jnp.where(is_defined, b - unit, 0) / unit)


def safe_root(squares: Array) -> Array:
    """The square root, with a gradient of 0 at 0."""
    positive = ~(squares <= 0)
    return jnp.where(positive, jnp.sqrt(jnp.where(positive, squares, 1)), 0)
