"""The streaming reducer: batches of points in, running moments out, in the memory of one batch."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.backend import batch_capacity, materialize, next_power_of_two
from jaxmc._core.estimate import count_dtype
from jaxmc._core.gradients import refuse_gradient, with_score_gradient
from jaxmc._core.moments import Moments
from jaxmc._core.program import Program, tree_size
from jaxmc._core.progress import report, report_step
from jaxmc._core.sharding import Devices
from jaxmc.distributions.base import Distribution
from jaxmc.distributions.design import Design
from jaxmc.distributions.ratio import score_terms

_STOPPING_BATCH = 2**14  # With a tolerance, a smaller batch stops closer to it.
_NO_GRADIENT = (
    "an estimate that stops at rtol or atol has a random size and cannot be differentiated. Leave "
    "them out and fix num_samples."
)


class Stream(NamedTuple):
    """What is averaged. `terms(x)` returns a log weight (None if unweighted) and a vector."""

    terms: Program
    distribution: Distribution
    design: Design
    controls: int

    @property
    def is_weighted(self) -> bool:
        return self.terms.output[0] is not None


def reduce(
    key: Array,
    stream: Stream,
    is_enough: Callable[[Moments, Array], Array] | None,
    devices: Devices,
    progress: bool,
) -> tuple[Moments, Array]:
    """Moments with a leading axis of replicates, and the number of points behind them.

    If given, `is_enough(moments, count)` may stop the stream before the design's count.
    """
    design, point_size = stream.design, tree_size(stream.distribution._point())
    widest = max(point_size, tree_size(stream.terms.output))
    capacity = batch_capacity(widest, stream.terms.largest_temporary)
    capacity = min(capacity, next_power_of_two(-(-design.count // devices.count)))
    batches, size = design.batches(
        capacity if is_enough is None else min(capacity, _STOPPING_BATCH)
    )
    rounds, dtype = -(-batches // devices.count), count_dtype(design.count + 1)
    padded = rounds * devices.count * size * design.rows > design.count
    batch = Program.trace("f", lambda i: _batch(key, stream, i, size, padded), jnp.int32(0))
    empty = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), batch.output)
    empty = empty._replace(log_scale=empty.log_scale - jnp.inf)

    def count_after(done: Array) -> Array:
        so_far = done.astype(dtype) * (size * design.rows * devices.count)
        return jnp.where(done == rounds, np.asarray(design.count, dtype), so_far)

    def add_batch(batch: Program, done: Array, moments: Moments) -> Moments:
        # The devices take turns along the stream, so that together they always hold a prefix of it.
        return jax.vmap(Moments.merge)(
            moments, batch(jnp.int32(done) * devices.count + devices.index())
        )

    def combined(moments: Moments) -> Moments:
        return jax.vmap(pool, 1)(devices.gather(moments))

    if is_enough is None:
        # Reverse mode draws each batch again, so that a gradient needs one batch of memory too.
        add = jax.checkpoint(functools.partial(add_batch, batch), prevent_cse=False)

        def add_next(done: Array, moments: Moments) -> Moments:
            if progress:
                report_step("estimate", done + 1, rounds)
            return add(done, moments)

        return combined(lax.fori_loop(0, rounds, add_next, empty)), count_after(jnp.int32(rounds))

    def add_and_test(state: tuple[Array, Moments, Array]) -> tuple[Array, Moments, Array]:
        done, moments = state[0] + 1, add_batch(lax.stop_gradient(batch), *state[:2])
        # A sequence is balanced only at powers of two.
        may_stop = (done & (done - 1) == 0) | (design.kind not in ("sobol", "halton"))
        finished = (done == rounds) | (may_stop & is_enough(combined(moments), count_after(done)))
        if progress:
            report("estimate", done / rounds, finished)
        return done, moments, finished

    done, moments, _ = lax.while_loop(
        lambda s: ~s[2], add_and_test, (jnp.int32(0), empty, jnp.array(False))
    )
    return refuse_gradient(combined(moments), batch, _NO_GRADIENT), count_after(done)


def pool(replicates: Moments) -> Moments:
    """The moments of all the replicates together."""
    first = jax.tree.map(lambda leaf: leaf[0], replicates)
    if len(replicates.weight) == 1:
        return first
    others = jax.tree.map(lambda leaf: leaf[1:], replicates)
    return lax.scan(lambda total, part: (total.merge(part), None), first, others)[0]


def _batch(key: Array, stream: Stream, number: Array, size: int, padded: bool) -> Moments:
    design, rows = stream.design, stream.design.rows
    x = design.draw(key, stream.distribution, number, number.astype(jnp.uint32) * size, size)
    log_weights, z = jax.vmap(stream.terms, out_axes=(0, 1))(x)
    scores = score_terms(stream.distribution, x).astype(z.dtype if z.size else log_weights.dtype)
    if log_weights is None:
        z = with_score_gradient(z, scores, design.kind == "iid")
        log_weights = jnp.zeros_like(scores)
    else:
        log_weights = log_weights + scores
    log_weights, z = log_weights.reshape(rows, size), materialize(z).reshape(len(z), rows, size)

    if padded:
        full, in_last = divmod(design.count, size * rows)
        order = lax.iota(jnp.int32, size)[None] * rows + lax.iota(jnp.int32, rows)[:, None]
        counted = (number < full) | ((number == full) & (order < in_last))
        log_weights = jnp.where(counted, log_weights, -jnp.inf)
    if design.kind == "antithetic":
        log_weights, z = _average_pairs(log_weights, z)

    def of_row(log_weights: Array, z: Array) -> Moments:
        unit_weights = not stream.is_weighted and design.kind != "antithetic"
        return Moments.of_batch(log_weights, z, stream.controls, unit_weights=unit_weights)

    return jax.vmap(of_row, (0, 1))(log_weights, z)


def _average_pairs(log_weights: Array, z: Array) -> tuple[Array, Any]:
    """Each antithetic pair as one independent point."""
    dead = jnp.all(log_weights == -jnp.inf, axis=0, keepdims=True)
    safe = jnp.where(dead, 0, log_weights)
    shares = jax.nn.softmax(safe, axis=0)[None]
    merged = jnp.sum(shares * jnp.where(shares > 0, z, 0), axis=1, keepdims=True)
    return jnp.where(dead, -jnp.inf, jax.nn.logsumexp(safe, axis=0, keepdims=True)), merged
