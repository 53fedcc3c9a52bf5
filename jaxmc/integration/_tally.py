"""What a stream keeps of its points: moments for the estimate, and more for its error bar."""

import functools
from typing import Literal, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._core.compiling.platforms import materialize
from jaxmc._core.record import Record, static
from jaxmc._core.sharding import Devices
from jaxmc._kernels.backend import next_power_of_two
from jaxmc._kernels.buckets import BucketSums
from jaxmc._kernels.extremes import BODY, Extremes, num_buckets_for
from jaxmc._kernels.moments import Deviations, Moments, rescaling
from jaxmc._kernels.vmap_control import branch
from jaxmc._proposals.design import Design
from jaxmc.integration import _controls as controls

_MIN_ROW = 64  # The mean of fewer points is no centre to measure their extremes from.


class Batch(NamedTuple):
    log_weights: Array  # (rows, points), and -inf for padding past the design's count.
    z: Array  # (components, rows, points)
    counted: Array  # False for that padding.
    scores: Array  # Those of the points, which the log weights or z already include.
    coarseness: Array
    atom_bias: Array  # See `AtomEffect.bias`. It is empty where draws cannot pile up.

    def first(self, count: int) -> "Batch":
        """As one row."""
        arrays = [lax.collapse(x, x.ndim - 2)[..., None, :count] for x in self[:4]]
        return Batch(*arrays, *self[4:])  # type: ignore[call-arg]

    def joined(self) -> "Batch":
        """One batch from a stack of them."""
        arrays = [lax.collapse(jnp.moveaxis(x, 0, -2), x.ndim - 2) for x in self[:4]]
        return Batch(*arrays, jnp.min(self.coarseness), jnp.mean(self.atom_bias, 0))  # type: ignore[call-arg]


class Tally(Record):
    """The extremes are of weight x (z - mean), in the rows that `rows_of` names.

    A batch puts the extremes of its blocks into a window of the lanes, which moves on with each
    batch and may overhang the last lane until the tally is `combined`.
    """

    moments: Moments  # With a leading axis of replicates.
    buckets: BucketSums | None  # Replicates need none. Each device keeps its own to the end.
    extremes: Extremes
    lane_scales: Array  # The log of each lane's unit of weight: a batch rescales only its window.
    body_scale: Array
    slopes: Array  # Of the controls. They are taken out of everything above.
    known: Array  # The controls' stated means, for the size of their rounding.
    coarseness: Array
    atom_bias: Array  # The mean over the batches.
    design: Design = static()
    is_weighted: bool = static()
    lanes: int = static()
    blocks: int = static()  # In each row of a batch.

    @classmethod
    def empty(
        cls, like: Batch, design: Design, known: Array, is_weighted: bool, min_batches: int
    ) -> Self:
        dtype, size, num_controls = like.z.dtype, like.z.shape[0] - len(known), len(known)
        rows = size * (1 + bool(num_controls)) + num_controls + is_weighted
        lanes = next_power_of_two(num_buckets_for(design.num_terms, rows))
        replicates = 1 if design.kind == "antithetic" else design.rows
        # Many batches fill the lanes between them.
        blocks = _blocks(like.z.shape[2], lanes // min(min_batches, 8) // replicates)
        sides = jnp.zeros((rows, lanes + blocks * replicates), dtype)
        body = jnp.zeros((rows, 0 if design.kind == "iid" else min(BODY, like.counted.size)), dtype)
        scales = jnp.full(sides.shape[1], -jnp.inf, dtype)
        return cls(
            Moments.empty(replicates, size + num_controls, num_controls, dtype),
            None if design.is_replicated else BucketSums.empty(size + num_controls, dtype),
            Extremes(sides, sides, body),
            scales,
            scales[0],
            jnp.zeros((size, num_controls), dtype),
            lax.stop_gradient(known),
            jnp.float32(1),
            jnp.zeros(like.atom_bias.shape, dtype),
            design,
            is_weighted,
            lanes,
            blocks,
        )

    def rows_of(self, name: Literal["f", "controls", "uncontrolled", "weights"]) -> Extremes:
        size, num_controls = self.slopes.shape
        sizes = {"f": size, "controls": num_controls, "uncontrolled": size * bool(num_controls)}
        start = sum(list(sizes.values())[: [*sizes, "weights"].index(name)])
        return self.extremes.select(slice(start, start + sizes.get(name, 1)))

    def add(self, batch: Batch, done: Array, devices: Devices) -> Self:
        """With one more batch, after `done` others."""
        slopes, num_controls = self.slopes, self.slopes.shape[1]
        if num_controls:
            flat = batch.log_weights.ravel(), lax.collapse(batch.z, 1, 3), self.known
            slopes = branch(done == 0, lambda: controls.pilot_slopes(*flat), lambda: slopes)
            slopes = devices.gather(slopes)[0]
            # Every moment reads the residuals, and each would repeat the product.
            batch = batch._replace(z=materialize(controls.without_slopes(batch.z, slopes)))
        own, deviations, points = self._summarise(batch)
        added = self._replace(moments=jax.vmap(Moments.merge)(self.moments, own), slopes=slopes)
        if self.buckets is not None:
            buckets = self.buckets.add(
                batch=jax.tree.map(lambda x: x[0], own),
                deviations=jax.tree.map(lambda x: x[0], deviations),
                points=points[0],
                number=done * devices.count + devices.index(),
                is_first=self.moments.weight[0] == 0,
                is_weighted=self.is_weighted,
            )
            added = added._replace(buckets=buckets)
        # A few draws may happen to lie close together, so go by the batch that spread the most.
        added = added._replace(coarseness=jnp.minimum(self.coarseness, batch.coarseness))
        bias = self.atom_bias + (batch.atom_bias - self.atom_bias) / (done + 1).astype(slopes.dtype)
        added = added._replace(atom_bias=bias)
        return added._with_extremes(*lax.stop_gradient((batch, own, deviations)), done)

    def combined(self, devices: Devices) -> Self:
        """The finished tally of all the devices, with terms in the unit of the largest weight."""
        whole = self._replace(moments=jax.vmap(pool, 1)(devices.gather(self.moments)))

        def finished(side: Array) -> Array:
            side = side * whole._to_own_unit(self.lane_scales)[None]
            side, overhang = jnp.split(side, [self.lanes], axis=1)
            wrapped = jnp.pad(overhang, ((0, 0), (0, self.lanes - overhang.shape[1])))
            return devices.max(jnp.maximum(side, wrapped))

        above, below, body = self.extremes
        body = devices.gather(body * whole._to_own_unit(self.body_scale))[0]
        extremes = Extremes(finished(above), finished(below), body)
        coarseness, bias = map(devices.max, (self.coarseness, self.atom_bias))
        return whole._replace(extremes=extremes, coarseness=coarseness, atom_bias=bias)

    @property
    def _log_scale(self) -> Array:
        return jnp.max(lax.stop_gradient(self.moments.log_scale))

    def _to_own_unit(self, log_scale: Array) -> Array:
        return (
            rescaling(log_scale, self._log_scale) if self.is_weighted else jnp.ones_like(log_scale)
        )

    def _summarise(self, batch: Batch) -> tuple[Moments, Deviations, Array]:
        """The moments and terms of each replicate, or of the pairs, and the points in each term."""
        log_weights, z, points = batch.log_weights, batch.z, batch.counted.astype(batch.z.dtype)
        if is_paired := self.design.kind == "antithetic":
            (log_weights, z), points = _average_pairs(log_weights, z), jnp.sum(points, 0)[None]
        of_row = functools.partial(
            Moments.of_batch,
            controls=self.slopes.shape[1],
            blocks=self.blocks,
            unit_weights=not (self.is_weighted or is_paired),
        )
        moments, deviations = jax.vmap(of_row, (0, 1, 0))(log_weights, z, points)
        return moments, deviations, points

    def _with_extremes(
        self, batch: Batch, own: Moments, deviations: Deviations, done: Array
    ) -> Self:
        if batch.z.shape[2] >= _MIN_ROW:
            units = rescaling(own.log_scale, self._log_scale)
        else:
            deviations, units = self._about_running_mean(batch), jnp.ones_like(own.log_scale)
            if self.design.kind == "antithetic":
                deviations = jax.tree.map(lambda x: jnp.sum(x, 0, keepdims=True), deviations)
        parts = [Extremes.of_blocks(terms, self.blocks) for terms in self._as_rows(deviations)]
        start = done % self.lanes * (len(units) * self.blocks | 1) % self.lanes
        window = functools.partial(
            lax.dynamic_slice_in_dim,
            start_index=start,
            slice_size=len(units) * self.blocks,
            axis=-1,
        )

        def absorb(kept: Array, *sides: Array) -> Array:
            new = jnp.concatenate(sides, axis=1) * units[:, None, None]
            old = window(kept) * self._to_own_unit(window(self.lane_scales))[None]
            larger = jnp.maximum(old, new.swapaxes(0, 1).reshape(old.shape))
            return lax.dynamic_update_slice_in_dim(kept, larger, start, 1)

        above, below = map(absorb, self.extremes[:2], *(part[:2] for part in parts))
        body = self.extremes.body
        if body.size:
            first = self._as_rows(self._about_running_mean(batch.first(body.shape[1])))
            body = jnp.where(done == 0, jnp.concatenate(first, axis=1)[0], body)
        scales = jnp.full_like(window(self.lane_scales), self._log_scale)
        return self._replace(
            extremes=Extremes(above, below, body),
            lane_scales=lax.dynamic_update_slice_in_dim(self.lane_scales, scales, start, 0),
            body_scale=jnp.where(done == 0, self._log_scale, self.body_scale),
        )

    def _as_rows(self, deviations: Deviations) -> list[Array]:
        """The rows that `rows_of` names, in parts of shape (replicates, rows, points)."""
        parts, size = [deviations.of_values], len(self.slopes)
        if self.slopes.size:
            restore = functools.partial(controls.without_slopes, slopes=-self.slopes)
            parts.append(jax.vmap(restore)(deviations.of_values)[:, :size])
        return parts + [deviations.of_weights[:, None]] * self.is_weighted

    def _about_running_mean(self, batch: Batch) -> Deviations:
        moments, log_scale = lax.stop_gradient(self.moments), self._log_scale
        totals = moments.weight * rescaling(moments.log_scale, log_scale)
        # Measuring from one replicate's mean keeps the terms of a constant exactly zero.
        origin, shares = moments.mean[jnp.argmax(totals)], totals / jnp.maximum(jnp.sum(totals), 1)
        centre = origin + jnp.sum(shares[:, None] * (moments.mean - origin[None]), axis=0)
        w = jnp.exp(batch.log_weights - jnp.where(log_scale > -jnp.inf, log_scale, 0))
        terms = w[:, None] * (batch.z.swapaxes(0, 1) - centre[None, :, None])
        mean_weight = jnp.sum(totals) / jnp.maximum(jnp.sum(moments.count), 1)
        return Deviations(
            jnp.where(w[:, None] > 0, terms, 0), jnp.where(batch.counted, w - mean_weight, 0)
        )


def pool(replicates: Moments) -> Moments:
    """The moments of all the replicates together."""
    first = jax.tree.map(lambda leaf: leaf[0], replicates)
    if len(replicates.weight) == 1:
        return first
    others = jax.tree.map(lambda leaf: leaf[1:], replicates)
    return lax.scan(lambda total, part: (total.merge(part), None), first, others)[0]


def _blocks(points: int, most: int) -> int:
    """Nearly `most`; one that divides the points saves a padded copy of them."""
    most = max(min(points, most), 1)
    return next((count for count in range(most, 3 * most // 4, -1) if points % count == 0), most)


def _average_pairs(log_weights: Array, z: Array) -> tuple[Array, Array]:
    """Each antithetic pair as one independent point."""
    dead = jnp.all(log_weights == -jnp.inf, axis=0, keepdims=True)
    safe = jnp.where(dead, 0, log_weights)
    shares = jax.nn.softmax(safe, axis=0)[None]
    merged = jnp.sum(shares * jnp.where(shares > 0, z, 0), axis=1, keepdims=True)
    return jnp.where(dead, -jnp.inf, jax.nn.logsumexp(safe, axis=0, keepdims=True)), merged
