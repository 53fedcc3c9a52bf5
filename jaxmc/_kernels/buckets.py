"""Running sums of a stream's terms by bucket, which are the deviations of its estimate."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from jaxmc._core.uncertainty.sources import BUCKETS
from jaxmc._kernels.moments import Deviations, Moments, rescaling


class BucketSums(NamedTuple):
    """The sums of a stream's terms by bucket. Point i of the stream goes to bucket i mod 256.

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
        return cls(
            sums=sums,
            weights=zeros,
            counts=zeros,
            log_scales=zeros - jnp.inf,
            origin=jnp.zeros(components, dtype),
        )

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
        counts = cyclic_sums(points, width)
        weights = counts * (batch.weight / jnp.maximum(batch.count, 1))
        if is_weighted:
            weights += cyclic_sums(deviations.of_weights, width)
        origin = jnp.where(is_first, batch.mean, self.origin)
        offset = (batch.mean - origin) + batch.mean_low
        sums = cyclic_sums(deviations.of_values, width) + offset[:, None] * weights[None]

        start = number % BUCKETS * width % BUCKETS if width < BUCKETS else 0
        running = self.sums, self.weights, self.counts, self.log_scales
        old_sums, old_weights, old_counts, old_scales = (
            lax.dynamic_slice_in_dim(x, start, width, -1) for x in running
        )
        scales = jnp.maximum(old_scales, batch.log_scale)
        old, new = rescaling(old_scales, scales), rescaling(batch.log_scale, scales)

        def write(whole: Array, window: Array) -> Array:
            return lax.dynamic_update_slice_in_dim(whole, window, start, -1)

        return type(self)(
            sums=write(self.sums, old_sums * old[None] + sums * new[None]),
            weights=write(self.weights, old_weights * old + weights * new),
            counts=write(self.counts, old_counts + counts),
            log_scales=write(self.log_scales, scales),
            origin=origin,
        )

    def deviations(self, total: Moments) -> Deviations:
        """Return what each bucket adds to the error of the mean, and of the log mean weight.

        `total` has the moments of the whole stream. If devices shared it, add their results.
        """
        unit = rescaling(self.log_scales, total.log_scale) / total.weight
        offset = (total.mean - self.origin) + total.mean_low
        return Deviations(
            of_values=(self.sums - offset[:, None] * self.weights[None]) * unit[None],
            of_weights=self.weights * unit - self.counts / total.count,
        )


def cyclic_sums(terms: Array, width: int) -> Array:
    """Assign the entries of the last axis to `width` buckets cyclically, and sum each bucket."""
    padded = jnp.pad(terms, [(0, 0)] * (terms.ndim - 1) + [(0, -terms.shape[-1] % width)])
    return jnp.sum(padded.reshape(*terms.shape[:-1], padded.shape[-1] // width, width), axis=-2)
