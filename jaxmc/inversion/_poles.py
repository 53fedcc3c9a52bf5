"""The mass that lies within one float of a pole or an end, by extrapolating a power law."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc._numerics.intervals import spacing

_LOG_UNBOUNDED = 70.0  # This stands for the log of an infinite length.


def end_mass(log_density: Callable[[Array], Array], end: Array, near: Array, far: Array) -> Array:
    """Extrapolate the mass between `near` and the `end` of the support.

    Returns a log-density, a log length and a relative error. The log of the mass is the sum of the
    first two, which are kept apart because the first may swamp the second.
    """
    finite = jnp.isfinite(end)
    growth = jnp.where(end == 0, 2.0**20, 16).astype(end.dtype) ** jnp.arange(3, dtype=end.dtype)
    points = jnp.where(finite, end + growth * (near - end), near / growth)
    points = jnp.clip(points, jnp.minimum(near, far), jnp.maximum(near, far))
    distances = jnp.abs(points - jnp.where(finite, end, 0))
    logs = jax.vmap(log_density)(points).astype(end.dtype)
    powers = 1 + jnp.diff(logs) / jnp.log(distances[1:] / distances[:-1])
    power, further = jnp.where(finite, jnp.where(jnp.isfinite(powers), powers, 1), -powers)
    noise = jnp.finfo(end.dtype).eps * jnp.abs(logs[0]) / jnp.log(growth[1])
    # The exponent of a pole changes slightly where that of a smooth density changes a lot.
    is_pole = finite & (jnp.abs(power) < 0.9) & (noise < 0.1)
    is_infinite = finite & (power <= 100 * noise) & (noise < 1e-3)
    log_length = jnp.log(distances[0]) - jnp.log(jnp.maximum(power, jnp.where(is_pole, 0, 1e-3)))
    log_length = jnp.where(is_infinite, jnp.log(distances[0]) + _LOG_UNBOUNDED, log_length)
    error = jnp.where(is_pole, jnp.maximum(jnp.abs(further - power) - 8 * noise, 0) / power, 0)
    values = jnp.stack([logs[0], log_length, jnp.where(is_infinite, 1, error)])
    nothing = jnp.array([-jnp.inf, -jnp.inf, 0], end.dtype)
    return jnp.where(jnp.isfinite(logs[0]), values, nothing)


def has_infinite_mass(log_density: Callable[[Array], Array], x: Array) -> Array:
    """Test, on the nearest floats, whether the density falls from x as 1 / distance or faster."""
    distances = spacing(x) * jnp.array([2, 32, 512], x.dtype)
    points = x + jnp.stack([-distances, distances])
    logs = jax.vmap(log_density)(points.ravel()).reshape(points.shape)
    near, far = (1 + jnp.diff(logs, axis=1) / jnp.log(16)).T
    return jnp.any((near < 0.25) & (far < 0.02) & (jnp.abs(near - far) < 0.25 * (1 - far)))
