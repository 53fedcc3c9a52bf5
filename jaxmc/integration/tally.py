"""What a stream keeps of its points: their moments for the estimate, their extremes for the judge."""

from typing import Literal, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._core.backend import materialize
from jaxmc._core.extremes import Extremes, lanes_for
from jaxmc._core.moments import Moments, rescaling
from jaxmc._core.sharding import Devices
from jaxmc.distributions.design import Design
from jaxmc.integration import controls


class Batch(NamedTuple):
    log_weights: Array  # (rows, points), and -inf for padding past the design's count.
    z: Array  # (components, rows, points)
    counted: Array  # False for that padding.


class Tally(NamedTuple):
    """The extremes are of weight x (z - running mean), in the rows that `rows_of` names."""

    moments: Moments  # With a leading axis of replicates.
    extremes: Extremes
    lane_scales: (
        Array  # The log of each lane's unit of weight, so that a batch touches only its own.
    )
    body_scale: Array
    slopes: Array  # Of the controls. They are taken out of everything above.

    @classmethod
    def empty(cls, like: Batch, design: Design, num_controls: int, is_weighted: bool) -> Self:
        def zeros(shape: jax.ShapeDtypeStruct) -> Array:
            return jnp.zeros(shape.shape, shape.dtype)

        dtype, size = like.z.dtype, like.z.shape[0]
        moments = jax.eval_shape(lambda b: _moments(b, design, num_controls, is_weighted), like)
        moments = jax.tree.map(zeros, moments)
        rows = size + (size - num_controls) * bool(num_controls) + is_weighted
        lanes = lanes_for(design.num_terms, rows)
        terms = jax.ShapeDtypeStruct((rows, like.log_weights.size), dtype)
        return cls(
            moments._replace(log_scale=moments.log_scale - jnp.inf),
            jax.tree.map(zeros, jax.eval_shape(lambda t: Extremes.of(t, lanes), terms)),
            jnp.full(lanes, -jnp.inf, dtype),
            jnp.array(-jnp.inf, dtype),
            jnp.zeros((size - num_controls, num_controls), dtype),
        )

    def rows_of(self, name: Literal["f", "controls", "uncontrolled", "weights"]) -> Extremes:
        size, num_controls = self.slopes.shape
        sizes = {"f": size, "controls": num_controls, "uncontrolled": size * bool(num_controls)}
        start = sum(list(sizes.values())[: [*sizes, "weights"].index(name)])
        return self.extremes.select(slice(start, start + sizes.get(name, 1)))

    def add(self, batch: Batch, done: Array, design: Design, devices: Devices) -> Self:
        """With one more batch, after `done` others."""
        slopes, num_controls = self.slopes, self.slopes.shape[1]
        is_weighted = len(self.rows_of("weights").body) > 0
        if num_controls:
            flat = batch.log_weights.ravel(), lax.collapse(batch.z, 1, 3)
            slopes = lax.cond(
                done == 0, lambda: controls.pilot_slopes(*flat, num_controls), lambda: slopes
            )
            slopes = devices.gather(slopes)[0]
            batch = batch._replace(z=materialize(controls.without_slopes(batch.z, slopes)))
        own = _moments(batch, design, num_controls, is_weighted)
        moments = jax.vmap(Moments.merge)(self.moments, own)
        terms, log_scale = _terms(*lax.stop_gradient((batch, moments)), slopes, is_weighted)
        # A pair errs as one, but a jump between its points shows only when they are apart.
        body = terms[:, : self.extremes.body.shape[1]]
        if design.kind == "antithetic":
            terms = jnp.add(*jnp.split(terms, 2, axis=1))
        added = self._with_terms(terms, body, log_scale, done)
        return added._replace(moments=moments, slopes=slopes)

    def _with_terms(self, terms: Array, body: Array, log_scale: Array, done: Array) -> Self:
        lanes = len(self.lane_scales)
        width = min(lanes, terms.shape[1])
        new = Extremes.of(terms, width)
        # Each batch starts at another lane. One narrower than the lanes moves along them.
        turn, places = done % width * (terms.shape[1] % width), lanes - width + 1
        start = done % places * width % places
        factor = rescaling(lax.dynamic_slice_in_dim(self.lane_scales, start, width), log_scale)

        def absorb(kept: Array, side: Array) -> Array:
            old = lax.dynamic_slice_in_dim(kept, start, width, 1) * factor[None]
            larger = jnp.maximum(old, jnp.roll(side, turn, axis=1))
            return lax.dynamic_update_slice_in_dim(kept, larger, start, 1)

        body = jnp.where(done == 0, body, self.extremes.body)
        return self._replace(
            extremes=Extremes(*map(absorb, self.extremes[:2], new[:2]), body),  # type: ignore[call-arg]
            lane_scales=lax.dynamic_update_slice_in_dim(
                self.lane_scales, jnp.full(width, log_scale), start, 0
            ),
            body_scale=jnp.where(done == 0, log_scale, self.body_scale),
        )

    def combined(self, devices: Devices) -> Self:
        """Of all the devices together, with every term in the unit of the largest weight."""
        moments = jax.vmap(pool, 1)(devices.gather(self.moments))
        log_scale = jnp.max(lax.stop_gradient(moments.log_scale))
        factor = rescaling(self.lane_scales, log_scale)[None]
        above, below = (devices.max(side * factor) for side in self.extremes[:2])
        body = self.extremes.body * rescaling(self.body_scale, log_scale)
        return self._replace(
            moments=moments,
            extremes=Extremes(above, below, body),
            lane_scales=jnp.full_like(self.lane_scales, log_scale),
            body_scale=log_scale,
        )


def pool(replicates: Moments) -> Moments:
    """The moments of all the replicates together."""
    first = jax.tree.map(lambda leaf: leaf[0], replicates)
    if len(replicates.weight) == 1:
        return first
    others = jax.tree.map(lambda leaf: leaf[1:], replicates)
    return lax.scan(lambda total, part: (total.merge(part), None), first, others)[0]


def _moments(batch: Batch, design: Design, num_controls: int, is_weighted: bool) -> Moments:
    log_weights, z, points = batch.log_weights, batch.z, batch.counted.astype(batch.z.dtype)
    if design.kind == "antithetic":
        (log_weights, z), points = _average_pairs(log_weights, z), jnp.sum(points, 0, keepdims=True)
    unit_weights = not is_weighted and design.kind != "antithetic"

    def of_row(log_weights: Array, z: Array, points: Array) -> Moments:
        return Moments.of_batch(log_weights, z, num_controls, points, unit_weights=unit_weights)

    return jax.vmap(of_row, (0, 1, 0))(log_weights, z, points)


def _average_pairs(log_weights: Array, z: Array) -> tuple[Array, Array]:
    """Each antithetic pair as one independent point."""
    dead = jnp.all(log_weights == -jnp.inf, axis=0, keepdims=True)
    safe = jnp.where(dead, 0, log_weights)
    shares = jax.nn.softmax(safe, axis=0)[None]
    merged = jnp.sum(shares * jnp.where(shares > 0, z, 0), axis=1, keepdims=True)
    return jnp.where(dead, -jnp.inf, jax.nn.logsumexp(safe, axis=0, keepdims=True)), merged


def _terms(batch: Batch, moments: Moments, slopes: Array, is_weighted: bool) -> tuple[Array, Array]:
    """The batch's terms about the means so far, and the log of their unit of weight."""
    log_scale = jnp.max(moments.log_scale)
    totals = moments.weight * rescaling(moments.log_scale, log_scale)
    # Measuring from one replicate's mean keeps the terms of a constant exactly zero.
    origin = moments.mean[jnp.argmax(totals)]
    shares = totals / jnp.maximum(jnp.sum(totals), 1)
    centre = origin + jnp.sum(shares[:, None] * (moments.mean - origin[None]), axis=0)
    gaps, counted = lax.collapse(batch.z, 1, 3) - centre[:, None], batch.counted.reshape(1, -1)
    if slopes.size:
        gaps = jnp.concatenate([gaps, controls.without_slopes(gaps, -slopes)[: len(slopes)]])
    if not is_weighted:
        return jnp.where(counted, gaps, 0), log_scale
    weights = materialize(rescaling(batch.log_weights, log_scale) * (log_scale > -jnp.inf))
    weights = weights.reshape(1, -1)
    own = jnp.where(counted, weights - jnp.sum(totals) / jnp.maximum(jnp.sum(moments.count), 1), 0)
    return jnp.concatenate([jnp.where(weights > 0, weights * gaps, 0), own]), log_scale
