"""Distributions with a part that has no noise, as the state of a state-space model may.

They can be drawn from, but have no density. Nearly every method needs a density, so a scale of zero
and a singular covariance are refused everywhere except in a filter's transition.
"""

import contextlib
import contextvars
from collections.abc import Iterator

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc._core.types import RawKey
from jaxmc.distributions._impl import DistributionImpl

_is_optional = contextvars.ContextVar("noise_is_optional", default=False)


@contextlib.contextmanager
def optional_noise() -> Iterator[None]:
    """Let distributions that are built here have scales of zero and singular covariances."""
    token = _is_optional.set(True)
    try:
        yield
    finally:
        _is_optional.reset(token)


def noise_is_optional() -> bool:
    return _is_optional.get()


class PointMass(DistributionImpl):
    """The distribution whose every draw is `value`."""

    value: Array

    is_pathwise = can_stack = True

    def point_type(self) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(self.value.shape, self.value.dtype)

    def draw_batch(self, key: RawKey, count: int) -> Array:
        return jnp.broadcast_to(self.value, (count, *self.value.shape))

    def draw_stacked(self, key: RawKey) -> Array:
        return self.value

    def log_pdf(self, x: Array) -> Array:
        raise TypeError("a part of the state that has no noise has no density.")
