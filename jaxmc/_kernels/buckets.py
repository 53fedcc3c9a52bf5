"""Running sums of a stream's terms by bucket, which are the deviations of its estimate."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from jaxmc._core.uncertainty.sources import BUCKETS
from jaxmc._kernels.moments import Deviations, Moments, rescaling


class BucketSums(NamedTuple):
    """Point i of the stream goes to bucket i mod 256.

    A batch of fewer points touches only its own buckets, so each has its own unit of weight.
    """

    sums: Array  # (components, buckets): of weight x (z - origin).
    weights: Array
    counts: Array
    log_scales: Array
    origin: Array  # The mean of the first batch with any weight. It keeps the sums from cancelling.

    @classmethod
    def empty(cls, components: int, dtype: DTypeLike) -> Self:
        zeros, sums = jnp.zeros(BUCKETS, dtype), jnp.zeros((components, BUCKETS), dtype)
        return cls(sums, zeros, zeros, zeros - jnp.inf, jnp.zeros(components, dtype))

    def add(
        self,
        batch: Moments,
        deviations: Deviations,
        points: Array,
        number: Array,
        *,
        is_first: Array,
        is_weighted: bool,
    ) -> Self:
        """Add a batch, whose size is a multiple or a divisor of 256 unless it is the only one.

        Args:
            batch: its moments.
            deviations: its terms, about its own mean.
            points: how many points each term stands for, which is 0 for padding.
            number: its place in the stream.
            is_first: whether no earlier batch had any weight.
            is_weighted: if not, each point has the same weight.
        """
        width = min(len(points), BUCKETS)
        counts = sums_in_turn(points, width)
        weights = counts * (batch.weight / jnp.maximum(batch.count, 1))
        if is_weighted:
            weights += sums_in_turn(deviations.of_weights, width)
        origin = jnp.where(is_first, batch.mean, self.origin)
        offset = (batch.mean - origin) + batch.mean_low
        sums = sums_in_turn(deviations.of_values, width) + offset[:, None] * weights[None]

        start = number % BUCKETS * width % BUCKETS if width < BUCKETS else 0
        running = self.sums, self.weights, self.counts, self.log_scales
        old_sums, old_weights, old_counts, old_scales = (
            lax.dynamic_slice_in_dim(x, start, width, -1) for x in running
        )
        scales = jnp.maximum(old_scales, batch.log_scale)
        old, new = rescaling(old_scales, scales), rescaling(batch.log_scale, scales)
        window = (
            old_sums * old[None] + sums * new[None],
            old_weights * old + weights * new,
            old_counts + counts,
            scales,
        )
        updated = jax.tree.map(
            lambda x, part: lax.dynamic_update_slice_in_dim(x, part, start, -1), running, window
        )
        return type(self)(*updated, origin=origin)  # type: ignore[misc]

    def deviations(self, total: Moments) -> Deviations:
        """What each bucket adds to the error of the mean, and to that of the log mean weight.

        `total` has the moments of the whole stream. If devices shared it, add their results.
        """
        unit = rescaling(self.log_scales, total.log_scale) / total.weight
        offset = (total.mean - self.origin) + total.mean_low
        return Deviations(
            of_values=(self.sums - offset[:, None] * self.weights[None]) * unit[None],
            of_weights=self.weights * unit - self.counts / total.count,
        )


def sums_in_turn(terms: Array, width: int) -> Array:
    """Deal the entries of the last axis to `width` buckets in turn, and sum each bucket."""
    padded = jnp.pad(terms, [(0, 0)] * (terms.ndim - 1) + [(0, -terms.shape[-1] % width)])
    return jnp.sum(padded.reshape(*terms.shape[:-1], padded.shape[-1] // width, width), axis=-2)
