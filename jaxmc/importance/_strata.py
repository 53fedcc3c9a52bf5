"""Resampling within clusters, so that each keeps its total weight."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._core.types import RawKey
from jaxmc._kernels import fixed_point as fixed
from jaxmc._kernels.bits import subkey
from jaxmc._kernels.compaction import ancestors
from jaxmc._kernels.prefix import prefix_sum, shift_right
from jaxmc._kernels.rows import take
from jaxmc._kernels.search import count_at_most
from jaxmc._kernels.variates import uniforms


class _Segments(NamedTuple):
    """Rows sorted by cluster. There are as many clusters as rows, and the spare ones are empty."""

    cluster: Array  # The cluster of each row.
    ends: Array  # One past each cluster's last row.

    def span(self, values: Array) -> tuple[fixed.Fixed, fixed.Fixed, fixed.Fixed]:
        """Return exact running sums of `values`, and those at each cluster's start and end."""
        sums = fixed.running_sum(fixed.to_fixed(values))
        padded = fixed.Fixed(*(jnp.pad(part, (1, 0)) for part in sums))
        return sums, take(padded, shift_right(self.ends)), take(padded, self.ends)

    def normalise(self, logs: Array) -> tuple[Array, Array]:
        """Return each row's weight over its cluster's largest, and each cluster's log total."""
        peak = jax.ops.segment_max(logs, self.cluster, len(self.ends))
        peak = jnp.where(jnp.isfinite(peak), peak, 0)
        weights = jnp.exp(logs - take(peak, self.cluster))
        _, start, end = self.span(weights)
        total = fixed.to_float(fixed.subtract(end, start), logs.dtype)
        return weights, jnp.where(
            total > 0, peak + jnp.log(jnp.where(total > 0, total, 1)), -jnp.inf
        )

    def locate(self, weights: Array, cluster: Array, fraction: Array) -> Array:
        """Find the row at `fraction` of the way through the weight of each `cluster`."""
        sums, start, end = self.span(weights)
        start, end = take((start, end), cluster)
        total = fixed.to_float(fixed.subtract(end, start), weights.dtype)
        point = fixed.add(start, fixed.to_fixed(fraction * total))
        last = fixed.subtract(end, fixed.Fixed(jnp.int32(0), jnp.uint32(1)))
        return count_at_most(sums, fixed.select(fixed.less(point, end), point, last))


def resample_strata(
    key: RawKey, log_weights: Array, log_priority: Array, labels: Array, count: int, method: str
) -> tuple[Array, Array, Array, Array]:
    """Draw by priority within each cluster. None of the results carries a gradient.

    Returns:
        The parents; what to add to log(weight / priority) for each draw's new log weight; the log
        of that weight's expectation; and whether `count` gives every cluster a draw.
    """
    size, dtype = len(labels), log_weights.dtype
    ordered, order = lax.sort_key_val(labels, lax.iota(jnp.int32, size))
    cluster = prefix_sum(jnp.append(False, ordered[1:] != ordered[:-1]))
    members = jax.ops.segment_sum(jnp.ones(size, jnp.int32), cluster, size)
    before = _Segments(cluster, prefix_sum(members))
    log_weights, log_priority = take(lax.stop_gradient((log_weights, log_priority)), order)
    log_totals = before.normalise(log_weights)[1]
    quota, enough = _allocate(members, log_totals > -jnp.inf, count, dtype)

    ends = prefix_sum(quota)
    owner = jnp.minimum(ancestors(ends, count), size - 1)
    rank = lax.iota(jnp.int32, count) - take(shift_right(ends), owner)
    priority, log_priority_totals = before.normalise(log_priority)
    rows = jnp.clip(_choose(key, before, priority, owner, rank, quota, method), 0, size - 1)

    # Scaling the draws to their cluster's total instead would undo the priority in a small cluster.
    per_draw = jnp.log(count / size / take(quota, owner).astype(dtype))
    offset, expected = (take(logs, owner) + per_draw for logs in (log_priority_totals, log_totals))
    return take(order, rows), offset, expected, enough


def _allocate(
    members: Array, has_weight: Array, count: int, dtype: jnp.dtype
) -> tuple[Array, Array]:
    """Give one draw to each cluster with weight, and the rest in proportion to other members."""
    spare = count - jnp.sum(has_weight, dtype=jnp.int32)
    claims = jnp.where(has_weight, members - 1, 0)
    claims = jnp.where(jnp.any(claims > 0), claims, has_weight).astype(dtype)
    ends = fixed.cumulative_positions(claims, jnp.maximum(spare, 0))
    rounded = ends.whole + (ends.fraction >> 31).astype(jnp.int32)
    return has_weight + rounded - shift_right(rounded), spare >= 0


def _choose(
    key: RawKey,
    segments: _Segments,
    weights: Array,
    cluster: Array,
    rank: Array,
    quota: Array,
    method: str,
) -> Array:
    """Choose a row for each draw, which is number `rank` of the `quota` of its `cluster`."""
    dtype = weights.dtype
    u = uniforms(subkey(key, 0), len(rank), dtype)
    if method == "systematic":
        u = take(u, lax.iota(jnp.int32, len(rank)) - rank)
    if method in ("systematic", "stratified"):
        return segments.locate(weights, cluster, (rank + u) / take(quota, cluster))
    if method == "multinomial":
        return segments.locate(weights, cluster, u)
    _, start, end = segments.span(weights)
    totals = jnp.maximum(fixed.to_float(fixed.subtract(end, start), dtype), 1)
    expected = weights * take(quota / totals, segments.cluster)
    whole = jnp.floor(expected)
    copies, start, end = segments.span(whole)
    first, last = take((start.whole, end.whole), cluster)
    certain = count_at_most(copies, fixed.Fixed(first + rank, jnp.zeros(len(rank), jnp.uint32)))
    # The trace of `weights` serves a draw that rounding left with no remainder to come from.
    remainders = expected - whole + 1e-6 * weights
    return jnp.where(first + rank < last, certain, segments.locate(remainders, cluster, u))
