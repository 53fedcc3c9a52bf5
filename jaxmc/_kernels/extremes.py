"""The largest and smallest terms of a sum, in memory that does not grow with their number."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax

from jaxmc._kernels.reductions import reduce_together

BODY = 256  # How many of the first terms a sketch keeps as typical ones.
_PRIMES = (1021, 509, 251, 127)  # The numbers of buckets: the primes below powers of two.
_MAX_SCALARS = 2**18  # A sketch of many rows takes fewer buckets, to stay within this.


def num_buckets_for(count: int, rows: int) -> int:
    """Choose one bucket per term if there are few, and otherwise as many as `rows` allows."""
    return min(count, next((p for p in _PRIMES if p * rows <= _MAX_SCALARS), _PRIMES[-1]))


class Profile(NamedTuple):
    """Statistics of each row of `Extremes`."""

    largest: Array
    unit: Array  # The largest in the body too. The fields below are in this unit.
    side: Array  # (rows, buckets): the side that holds more of the variance.
    hits: Array  # How many terms carry that side's variance, up to the number of buckets.
    concentration: Array  # The largest term's fraction of that variance.
    skew_length: Array  # The size of the terms that make the sum lopsided; 0 if it is symmetric.


class Extremes(NamedTuple):
    """A sketch of rows of terms that are centred on zero.

    Each bucket keeps its largest term and its smallest. The top few hundred terms seldom share a
    bucket, so this holds both tails at the cost of an elementwise maximum.
    """

    above: Array  # (rows, buckets): the largest term, or 0.
    below: Array  # The largest negated term, or 0.
    body: Array  # The first terms, before any pairing, as a sample of the typical ones.

    @classmethod
    def of(cls, terms: Array, num_buckets: int) -> Self:
        """Sketch `terms` of shape (rows, points), which may be in any order. The body is empty.

        They are assigned to the buckets cyclically. Neither sorted terms nor Sobol points resonate
        with a prime number of those.
        """
        terms, cycles = lax.stop_gradient(terms), terms.shape[1] // num_buckets
        if terms.shape[1] <= 2 * num_buckets:
            return cls._along(_padded(terms, num_buckets).reshape(len(terms), -1, num_buckets), 1)
        # Padding them all would cost as much as the rest of this.
        whole_cycles = cls._along(
            terms[:, : cycles * num_buckets].reshape(len(terms), cycles, num_buckets), 1
        )
        return cls(
            *map(
                jnp.maximum,
                whole_cycles,
                cls.of(terms[:, (cycles - 1) * num_buckets :], num_buckets),
            )
        )

    @classmethod
    def of_blocks(cls, terms: Array, num_buckets: int) -> Self:
        """Sketch terms in the order they were drawn, with a run of the last axis per bucket."""
        padded = _padded(lax.stop_gradient(terms), num_buckets)
        return cls._along(
            padded.reshape(*terms.shape[:-1], num_buckets, padded.shape[-1] // num_buckets), -1
        )

    @classmethod
    def _along(cls, terms: Array, axis: int) -> Self:
        above, below = jnp.maximum(jnp.max(terms, axis), 0), jnp.maximum(-jnp.min(terms, axis), 0)
        return cls(above, below, above[..., :0])

    def times(self, factor: Array) -> Self:
        """Scale the terms by one positive factor, or by a column of them."""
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
            largest=largest,
            unit=unit[0],
            side=jnp.where((a2 >= b2)[:, None], a, b),
            hits=jnp.where(a2 >= b2, a1, b1) ** 2 / squares,
            concentration=(largest / divisor) ** 2 / squares,
            skew_length=cubes / jnp.maximum(a2 + b2, 1e-30),
        )


def _padded(terms: Array, num_buckets: int) -> Array:
    return jnp.pad(terms, [(0, 0)] * (terms.ndim - 1) + [(0, -terms.shape[-1] % num_buckets)])
