"""The largest and smallest terms of a sum, in memory that does not grow with their number."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax

from jaxmc._kernels.reductions import reduce_together

BODY = 256
_PRIMES = (1021, 509, 251, 127)
_MAX_SCALARS = 2**18


def num_buckets_for(count: int, rows: int) -> int:
    """One lane a term if that is few, and otherwise as many as `rows` can afford."""
    return min(count, next((p for p in _PRIMES if p * rows <= _MAX_SCALARS), _PRIMES[-1]))


class Profile(NamedTuple):
    """Figures for each row of `Extremes`."""

    largest: Array
    unit: Array  # The largest in the body too. The fields below are in this unit.
    side: Array  # (rows, lanes): the side that holds more of the variance.
    hits: Array  # How many terms carry that side's variance, up to the number of lanes.
    concentration: Array  # The largest term's share of it.
    skew_length: Array  # The size of the terms that make the sum lopsided; 0 if it is symmetric.


class Extremes(NamedTuple):
    """A sketch of rows of terms that are centred on zero.

    Each lane keeps its largest term and its smallest. The top few hundred terms seldom share a
    lane, so this holds both tails at the cost of an elementwise maximum.
    """

    above: Array  # (rows, lanes), at least 0.
    below: Array  # The same for the negated terms.
    body: Array  # The first terms, before any pairing, as a sample of the typical ones.

    @classmethod
    def of(cls, terms: Array, lanes: int) -> Self:
        """From `terms` of shape (rows, points) in any order, with an empty body.

        They are dealt to the lanes in turn. Neither sorted terms nor Sobol points beat against a
        prime number of those.
        """
        terms, deals = lax.stop_gradient(terms), terms.shape[1] // lanes
        if terms.shape[1] <= 2 * lanes:
            return cls._along(_padded(terms, lanes).reshape(len(terms), -1, lanes), 1)
        # Padding them all would cost as much as the rest of this.
        dealt = cls._along(terms[:, : deals * lanes].reshape(len(terms), deals, lanes), 1)
        return cls(*map(jnp.maximum, dealt, cls.of(terms[:, (deals - 1) * lanes :], lanes)))

    @classmethod
    def of_blocks(cls, terms: Array, lanes: int) -> Self:
        """With a run of the last axis in each lane, for terms in the order that they were drawn."""
        padded = _padded(lax.stop_gradient(terms), lanes)
        return cls._along(padded.reshape(*terms.shape[:-1], lanes, padded.shape[-1] // lanes), -1)

    @classmethod
    def _along(cls, terms: Array, axis: int) -> Self:
        above, below = jnp.maximum(jnp.max(terms, axis), 0), jnp.maximum(-jnp.min(terms, axis), 0)
        return cls(above, below, above[..., :0])

    def times(self, factor: Array) -> Self:
        """Scaled by one positive factor, or by a column of them."""
        return type(self)(*(part * factor for part in self))

    def select(self, rows: slice) -> Self:
        return type(self)(*(part[rows] for part in self))

    def profile(self) -> Profile:
        (largest,) = unit = reduce_together(maxima=[jnp.maximum(self.above, self.below)])
        if self.body.shape[1]:
            unit = reduce_together(maxima=[jnp.maximum(jnp.abs(self.body), largest[:, None])])
        # Dividing keeps the powers from overflowing.
        divisor = jnp.where(unit[0] > 0, unit[0], 1)
        a, b = (side / divisor[:, None] for side in (self.above, self.below))
        a1, b1, a2, b2, cubes = reduce_together(sums=[a, b, a * a, b * b, a**3 - b**3])
        squares = jnp.maximum(jnp.maximum(a2, b2), 1e-30)
        return Profile(
            largest,
            unit[0],
            jnp.where((a2 >= b2)[:, None], a, b),
            jnp.where(a2 >= b2, a1, b1) ** 2 / squares,
            (largest / divisor) ** 2 / squares,
            cubes / jnp.maximum(a2 + b2, 1e-30),
        )


def _padded(terms: Array, lanes: int) -> Array:
    return jnp.pad(terms, [(0, 0)] * (terms.ndim - 1) + [(0, -terms.shape[-1] % lanes)])
