"""The running sums of a stream: moments for the estimate, and extremes for its error bar."""

import functools
from collections.abc import Callable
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
from jaxmc._proposals.point_sets import Design
from jaxmc.integration import _controls as controls

_MIN_ROW = 64  # The mean of fewer points is no centre to measure their extremes from.


class Batch(NamedTuple):
    """The terms of one batch of points."""

    log_weights: Array  # Of shape (rows, points), with -inf for padding.
    z: Array  # The values, of shape (components, rows, points).
    counted: Array  # False for the padding that fills the last batch.
    scores: Array  # The points' scores, which the log weights or the values already include.
    coarseness: Array
    atom_bias: Array  # See `AtomEffect.bias`. It is empty if there are no boundary atoms.

    def first(self, count: int) -> "Batch":
        """Return the first `count` points, as one row."""
        return self._map_points(lambda x: lax.collapse(x, x.ndim - 2)[..., None, :count])

    def joined(self) -> "Batch":
        """Join a stack of batches into one, with longer rows."""
        joined = self._map_points(lambda x: lax.collapse(jnp.moveaxis(x, 0, -2), x.ndim - 2))
        return joined._replace(
            coarseness=jnp.min(self.coarseness), atom_bias=jnp.mean(self.atom_bias, 0)
        )

    def _map_points(self, function: Callable[[Array], Array]) -> "Batch":
        return self._replace(
            log_weights=function(self.log_weights),
            z=function(self.z),
            counted=function(self.counted),
            scores=function(self.scores),
        )


class Accumulator(Record):
    """All that is kept of the batches so far.

    The extremes are those of weight x (z - mean), in the rows that `rows_of` names. They are kept
    in a ring of slots. Each batch puts the extremes of its blocks into a window of that ring, which
    then moves on. A window may overhang the last slot until the accumulator is `combined`.
    """

    moments: Moments  # With a leading axis of replicates.
    buckets: BucketSums | None  # Replicates need none. Each device keeps its own to the end.
    extremes: Extremes
    slot_scales: Array  # The log of each slot's unit of weight. A batch rescales only its window.
    body_scale: Array
    slopes: Array  # The pilot slopes of the controls, which are taken out of all the above.
    control_means: Array  # The controls' stated means, for the size of their rounding.
    coarseness: Array
    atom_bias: Array  # The mean over the batches.
    design: Design = static()
    is_weighted: bool = static()
    num_slots: int = static()
    blocks: int = static()  # The number of blocks in each row of a batch.

    @classmethod
    def empty(
        cls, like: Batch, design: Design, control_means: Array, is_weighted: bool, min_batches: int
    ) -> Self:
        dtype, size, num_controls = (
            like.z.dtype,
            like.z.shape[0] - len(control_means),
            len(control_means),
        )
        rows = size * (1 + bool(num_controls)) + num_controls + is_weighted
        num_slots = next_power_of_two(num_buckets_for(design.num_terms, rows))
        replicates = 1 if design.is_paired else design.rows
        # Many batches fill the slots between them.
        blocks = _blocks(like.z.shape[2], num_slots // min(min_batches, 8) // replicates)
        sides = jnp.zeros((rows, num_slots + blocks * replicates), dtype)
        body = jnp.zeros((rows, 0 if design.is_iid else min(BODY, like.counted.size)), dtype)
        scales = jnp.full(sides.shape[1], -jnp.inf, dtype)
        return cls(
            moments=Moments.empty(replicates, size + num_controls, num_controls, dtype),
            buckets=None if design.is_replicated else BucketSums.empty(size + num_controls, dtype),
            extremes=Extremes(above=sides, below=sides, body=body),
            slot_scales=scales,
            body_scale=scales[0],
            slopes=jnp.zeros((size, num_controls), dtype),
            control_means=lax.stop_gradient(control_means),
            coarseness=jnp.float32(1),
            atom_bias=jnp.zeros(like.atom_bias.shape, dtype),
            design=design,
            is_weighted=is_weighted,
            num_slots=num_slots,
            blocks=blocks,
        )

    def rows_of(self, name: Literal["f", "controls", "uncontrolled", "weights"]) -> Extremes:
        size, num_controls = self.slopes.shape
        sizes = {"f": size, "controls": num_controls, "uncontrolled": size * bool(num_controls)}
        start = sum(list(sizes.values())[: [*sizes, "weights"].index(name)])
        return self.extremes.select(slice(start, start + sizes.get(name, 1)))

    def add(self, batch: Batch, done: Array, devices: Devices) -> Self:
        """Add one batch, after `done` others."""
        slopes, num_controls = self.slopes, self.slopes.shape[1]
        if num_controls:
            flat = batch.log_weights.ravel(), lax.collapse(batch.z, 1, 3), self.control_means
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
        """Merge the sums of all the devices, with the terms in the unit of the largest weight."""
        whole = self._replace(moments=jax.vmap(pool, 1)(devices.gather(self.moments)))

        def finished(side: Array) -> Array:
            side = side * whole._to_own_unit(self.slot_scales)[None]
            side, overhang = jnp.split(side, [self.num_slots], axis=1)
            wrapped = jnp.pad(overhang, ((0, 0), (0, self.num_slots - overhang.shape[1])))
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
        """Return each replicate's moments and terms, and the number of points in each term."""
        log_weights, z, points = batch.log_weights, batch.z, batch.counted.astype(batch.z.dtype)
        if is_paired := self.design.is_paired:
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
            if self.design.is_paired:
                deviations = jax.tree.map(lambda x: jnp.sum(x, 0, keepdims=True), deviations)
        parts = [Extremes.of_blocks(terms, self.blocks) for terms in self._as_rows(deviations)]
        start = done % self.num_slots * (len(units) * self.blocks | 1) % self.num_slots
        window = functools.partial(
            lax.dynamic_slice_in_dim,
            start_index=start,
            slice_size=len(units) * self.blocks,
            axis=-1,
        )

        def absorb(kept: Array, *sides: Array) -> Array:
            new = jnp.concatenate(sides, axis=1) * units[:, None, None]
            old = window(kept) * self._to_own_unit(window(self.slot_scales))[None]
            larger = jnp.maximum(old, new.swapaxes(0, 1).reshape(old.shape))
            return lax.dynamic_update_slice_in_dim(kept, larger, start, 1)

        above = absorb(self.extremes.above, *(part.above for part in parts))
        below = absorb(self.extremes.below, *(part.below for part in parts))
        body = self.extremes.body
        if body.size:
            first = self._as_rows(self._about_running_mean(batch.first(body.shape[1])))
            body = jnp.where(done == 0, jnp.concatenate(first, axis=1)[0], body)
        scales = jnp.full_like(window(self.slot_scales), self._log_scale)
        return self._replace(
            extremes=Extremes(above, below, body),
            slot_scales=lax.dynamic_update_slice_in_dim(self.slot_scales, scales, start, 0),
            body_scale=jnp.where(done == 0, self._log_scale, self.body_scale),
        )

    def _as_rows(self, deviations: Deviations) -> list[Array]:
        """Lay out the rows that `rows_of` names, in parts of shape (replicates, rows, points)."""
        parts, size = [deviations.of_values], len(self.slopes)
        if self.slopes.size:
            restore = functools.partial(controls.without_slopes, slopes=-self.slopes)
            parts.append(jax.vmap(restore)(deviations.of_values)[:, :size])
        return parts + [deviations.of_weights[:, None]] * self.is_weighted

    def _about_running_mean(self, batch: Batch) -> Deviations:
        moments, log_scale = lax.stop_gradient(self.moments), self._log_scale
        totals = moments.weight * rescaling(moments.log_scale, log_scale)
        # Measuring from one replicate's mean keeps the terms of a constant exactly zero.
        origin, fractions = (
            moments.mean[jnp.argmax(totals)],
            totals / jnp.maximum(jnp.sum(totals), 1),
        )
        centre = origin + jnp.sum(fractions[:, None] * (moments.mean - origin[None]), axis=0)
        w = jnp.exp(batch.log_weights - jnp.where(log_scale > -jnp.inf, log_scale, 0))
        terms = w[:, None] * (batch.z.swapaxes(0, 1) - centre[None, :, None])
        mean_weight = jnp.sum(totals) / jnp.maximum(jnp.sum(moments.count), 1)
        return Deviations(
            jnp.where(w[:, None] > 0, terms, 0), jnp.where(batch.counted, w - mean_weight, 0)
        )


def pool(replicates: Moments) -> Moments:
    """Merge the moments of all the replicates."""
    first = jax.tree.map(lambda leaf: leaf[0], replicates)
    if len(replicates.weight) == 1:
        return first
    others = jax.tree.map(lambda leaf: leaf[1:], replicates)
    return lax.scan(lambda total, part: (total.merge(part), None), first, others)[0]


def _blocks(points: int, most: int) -> int:
    """Choose nearly `most` blocks. A number that divides the points saves a padded copy."""
    most = max(min(points, most), 1)
    return next((count for count in range(most, 3 * most // 4, -1) if points % count == 0), most)


def _average_pairs(log_weights: Array, z: Array) -> tuple[Array, Array]:
    """Turn each antithetic pair into one independent point."""
    dead = jnp.all(log_weights == -jnp.inf, axis=0, keepdims=True)
    safe = jnp.where(dead, 0, log_weights)
    fractions = jax.nn.softmax(safe, axis=0)[None]
    merged = jnp.sum(fractions * jnp.where(fractions > 0, z, 0), axis=1, keepdims=True)
    return jnp.where(dead, -jnp.inf, jax.nn.logsumexp(safe, axis=0, keepdims=True)), merged
