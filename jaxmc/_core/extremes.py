"""The largest and smallest terms of a sum, in memory that does not grow with their number."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax

# Term i goes to lane i modulo a prime, which neither sorted input nor a Sobol sequence beats against.
_PRIMES = (1021, 509, 251, 127)
_MAX_SCALARS = 2**18
BODY = 256


def lanes_for(count: int, rows: int) -> int:
    """One lane a term if that is few, and otherwise as many as `rows` can afford."""
    return min(count, next((p for p in _PRIMES if p * rows <= _MAX_SCALARS), _PRIMES[-1]))


class Extremes(NamedTuple):
    """A sketch of rows of terms that are centred on zero.

    Each lane keeps its largest term and its smallest. The top few hundred terms seldom share a lane,
    so this holds both tails at the cost of an elementwise maximum.
    """

    above: Array  # (rows, lanes), at least 0.
    below: Array  # The same for the negated terms.
    body: Array  # The first terms, before any pairing, as a sample of the typical ones.

    @classmethod
    def of(cls, terms: Array, lanes: int) -> Self:
        """From `terms` of shape (rows, points)."""
        terms = lax.stop_gradient(terms)
        whole = terms.shape[1] // lanes * lanes
        dealt = terms[:, :whole].reshape(len(terms), whole // lanes, lanes)
        rest = jnp.pad(terms[:, whole:], ((0, 0), (0, whole + lanes - terms.shape[1])))
        above = jnp.maximum(jnp.max(dealt, axis=1, initial=0), rest)
        below = jnp.maximum(-jnp.min(dealt, axis=1, initial=0), -rest)
        return cls(above, below, terms[:, :BODY])

    def times(self, factor: Array) -> Self:
        """Scaled by one positive factor, or by a column of them."""
        return type(self)(*(part * factor for part in self))

    def select(self, rows: slice | Array) -> Self:
        return type(self)(*(part[rows] for part in self))

    def largest(self) -> Array:
        return jnp.max(jnp.maximum(self.above, self.below), axis=1)

    def in_own_units(self) -> tuple[Self, Array]:
        """Each row divided by its largest term, so that powers cannot overflow, and those terms."""
        unit = jnp.maximum(self.largest(), jnp.max(jnp.abs(self.body), axis=1, initial=0))
        divisor = jnp.where(unit > 0, unit, 1)[:, None]
        return type(self)(*(part / divisor for part in self)), unit

    def heavier_side(self) -> Array:
        """For each row, the side that holds more of the variance."""
        is_above = jnp.sum(self.above**2 - self.below**2, axis=1, keepdims=True) >= 0
        return jnp.where(is_above, self.above, self.below)

    def hits(self) -> Array:
        """How many terms carry each row's variance, up to the number of lanes."""
        side = self.in_own_units()[0].heavier_side()
        return jnp.sum(side, axis=1) ** 2 / jnp.maximum(jnp.sum(side**2, axis=1), 1e-30)
