"""A proposal that reweights each standard normal coordinate by a step function of its own.

When k of n components must fail, the event has a region for every choice of k. No mixture of
Gaussians covers them all, but independent coordinates that each fail more often do. The steps are
fitted to a weighted histogram of each coordinate, by greedy maximum-likelihood splits.
"""

import math
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy import special
from jax.typing import DTypeLike

from jaxmc._core.types import RawKey
from jaxmc._kernels.bits import subkey
from jaxmc._kernels.variates import uniforms

_REACH, _NUM_BINS = 8, 1024  # The outer bins run on to infinity.
_NUM_CUTS = 3
_MARGIN = 1  # In bins, by which each cut is moved away from the denser side.
# The gain in log likelihood that a cut must bring. Chance alone gives about 2.5 at the best place.
_MIN_GAIN = 5.0
# Components are often alike, so each histogram gains this many points from those that resemble it.
# Without them, a component that a few early draws happen to spare never gets its weight back.
_POOLED_POINTS = 200
# Two histograms are compared in coarse bins. The squared Hellinger distance of two samples from one
# distribution, times their size, is about a quarter of the number of occupied bins, or 3.
_NUM_COARSE_BINS, _ALIKE = 32, 3.0
_EDGES = np.concatenate([[-np.inf], np.linspace(-_REACH, _REACH, _NUM_BINS + 1)[1:-1], [np.inf]])
_BELOW = np.array([math.erfc(-edge / math.sqrt(2)) / 2 for edge in _EDGES])


class StepTilt(NamedTuple):
    """The step function of each coordinate, as a row. A segment between two cuts may be empty."""

    cuts: Array  # (dim, cuts + 2): increasing indices of bin edges, with both ends.
    probabilities: Array  # (dim, cuts + 1): of each segment.

    @classmethod
    def none(cls, dim: int, dtype: DTypeLike) -> Self:
        """Make the tilt that leaves the standard normal as it is."""
        cuts = jnp.zeros((dim, _NUM_CUTS + 2), jnp.int32).at[:, -1].set(_NUM_BINS)
        return cls(cuts, jnp.zeros((dim, _NUM_CUTS + 1), dtype).at[:, -1].set(1))

    @classmethod
    def fit(cls, counts: Array) -> Self:
        """Fit to a histogram of each coordinate, whose total is the effective number of points."""
        return cls(*jax.vmap(_fit_coordinate)(counts + _POOLED_POINTS * _of_similar(counts)))

    def draw(self, key: RawKey, count: int) -> Array:
        dim, dtype = len(self.cuts), self.probabilities.dtype
        choice, level = (uniforms(subkey(key, i), count * dim, dtype) for i in range(2))
        ends = jnp.cumsum(self.probabilities, axis=1)
        segment = jnp.sum(choice.reshape(count, dim, 1) * ends[None, :, -1:] > ends[None], axis=2)
        first, last = (self.cuts[np.arange(dim)[None], segment + i] for i in range(2))
        # Measure from the nearer tail, where the levels keep their relative accuracy.
        is_upper = first + last > _NUM_BINS
        outer = jnp.asarray(_BELOW, dtype)[jnp.where(is_upper, _NUM_BINS - last, first)]
        level = outer + level.reshape(count, dim) * _normal_mass(first, last, dtype)
        z = special.ndtri(jnp.clip(level, jnp.finfo(dtype).tiny, 1 - jnp.finfo(dtype).epsneg))
        return jnp.where(is_upper, -z, z)

    def log_ratio(self, z: Array) -> Array:
        """Return the log of the tilted density over the standard normal's, at each row of `z`."""
        masses = _normal_mass(self.cuts[:, :-1], self.cuts[:, 1:], z.dtype)
        logs = jnp.log(self.probabilities / jnp.where(masses > 0, masses, 1))
        inner = jnp.asarray(_EDGES, z.dtype)[self.cuts[:, 1:-1]]
        segment = jnp.sum(z[:, :, None] >= inner[None], axis=2)
        return jnp.sum(logs[np.arange(len(logs))[None], segment], axis=1)


def empty_histogram(dim: int, dtype: DTypeLike) -> Array:
    return jnp.zeros((dim, _NUM_BINS), dtype)


def histogram(z: Array, weights: Array) -> Array:
    """The total weight of the rows of `z` in each bin of each coordinate."""
    bins = jnp.clip((z + _REACH) * (_NUM_BINS / (2 * _REACH)), 0, _NUM_BINS - 1).astype(jnp.int32)
    empty = empty_histogram(z.shape[1], z.dtype)
    weights = jnp.broadcast_to(weights[:, None], z.shape)
    return empty.at[np.arange(z.shape[1])[None], bins].add(weights)


def _of_similar(counts: Array) -> Array:
    """For each coordinate, average the histograms that the data cannot tell from its own."""
    coarse = jnp.sum(counts.reshape(len(counts), _NUM_COARSE_BINS, -1), axis=2)
    size = jnp.sum(coarse[0])
    roots = jnp.sqrt(coarse / size)
    squared_hellinger = 1 - roots @ roots.T
    similarity = jax.nn.softmax(-squared_hellinger * size / _ALIKE, axis=1)
    return similarity @ counts / size


def _normal_mass(first: Array, last: Array, dtype: DTypeLike) -> Array:
    below = jnp.asarray(_BELOW, dtype)
    mirrored = below[_NUM_BINS - first] - below[_NUM_BINS - last]
    return jnp.where(first + last > _NUM_BINS, mirrored, below[last] - below[first])


def _fit_coordinate(counts: Array) -> tuple[Array, Array]:
    totals, edges = jnp.pad(jnp.cumsum(counts), (1, 0)), lax.iota(jnp.int32, _NUM_BINS + 1)

    def log_likelihood(first: Array, last: Array) -> Array:
        count = jnp.maximum(totals[last] - totals[first], 0)
        mass = _normal_mass(first, last, counts.dtype)
        return jnp.where(count > 0, count * jnp.log(count / mass), 0)

    def add_cut(_: int, cuts: Array) -> Array:
        first = jnp.max(jnp.where(cuts[None] <= edges[:, None], cuts[None], 0), axis=1)
        last = jnp.min(jnp.where(cuts[None] >= edges[:, None], cuts[None], _NUM_BINS), axis=1)
        gains = log_likelihood(first, edges) + log_likelihood(edges, last)
        gains -= log_likelihood(first, last)
        best = jnp.where(jnp.max(gains) > _MIN_GAIN, jnp.argmax(gains), 0)
        # Unused cuts are zeros, and sorting keeps one of them in the second place.
        return jnp.sort(cuts.at[1].set(best.astype(cuts.dtype)))

    cuts = lax.fori_loop(0, _NUM_CUTS, add_cut, StepTilt.none(1, counts.dtype).cuts[0])
    # One more point, spread as the standard normal is, keeps every segment possible.
    masses = _normal_mass(cuts[:-1], cuts[1:], counts.dtype)
    ratios = jnp.maximum(jnp.diff(totals[cuts]), 0) / jnp.where(masses > 0, masses, 1) + 1
    # The fitted cut hugs the outermost point, and so leaves a sliver of the event outside. So
    # the cuts move, while each segment keeps the ratio to the normal density that it was fitted.
    outwards = jnp.where(ratios[1:] > ratios[:-1], -_MARGIN, _MARGIN) * (cuts[1:-1] > 0)
    cuts = lax.cummax(jnp.clip(cuts + jnp.pad(outwards, 1), 0, _NUM_BINS).astype(cuts.dtype))
    weights = ratios * _normal_mass(cuts[:-1], cuts[1:], counts.dtype)
    return cuts, weights / jnp.sum(weights)
