"""Group the chains inside the event by region, however few a region holds."""

import jax
import jax.numpy as jnp
from jax import Array, lax

_LLOYD_ROUNDS = 4
_MERGE_COST = 3  # In units of the total variance within a group. Chance gives about 1.


def group(points: Array, is_valid: Array, count: int, least_spread: float) -> Array:
    """Cluster by k-means, and return a (count, points) table of 0 and 1. Groups may be empty.

    A group's total variance is taken to be at least `least_spread`.
    """
    valid = is_valid.astype(points.dtype)

    def members_of(centres: Array, is_live: Array) -> Array:
        distances = jnp.sum(centres**2, axis=1)[:, None] - 2 * centres @ points.T
        nearest = jnp.argmin(jnp.where(is_live[:, None], distances, jnp.inf), axis=0)
        return jax.nn.one_hot(nearest, count, dtype=points.dtype, axis=0) * valid[None]

    def refine(_: Array, members: Array) -> Array:
        centres, sizes = _centres(members, points)
        return members_of(centres, sizes > 0)

    members = members_of(_far_apart(points, is_valid, count), jnp.ones(count, bool))
    members = lax.fori_loop(0, _LLOYD_ROUNDS, refine, members)
    centres, sizes = _centres(members, points)
    scatter = jnp.sum(valid[:, None] * (points - members.T @ centres) ** 2)
    spread = scatter / jnp.maximum(jnp.sum(jnp.maximum(sizes - 1, 0)), 1)
    limit = _MERGE_COST * jnp.maximum(spread, least_spread)
    merged: Array = lax.fori_loop(1, count, lambda _, m: _merge_closest(m, points, limit), members)
    return merged


def _far_apart(points: Array, is_valid: Array, count: int) -> Array:
    """Choose centres, each the farthest point from those before it (Gonzalez, 1985)."""

    def pick(gaps: Array, _: None) -> tuple[Array, Array]:
        chosen = points[jnp.argmax(gaps)]
        return jnp.minimum(gaps, jnp.sum((points - chosen[None]) ** 2, axis=1)), chosen

    return lax.scan(pick, jnp.where(is_valid, jnp.inf, -1).astype(points.dtype), length=count)[1]


def _centres(members: Array, points: Array) -> tuple[Array, Array]:
    sizes = jnp.sum(members, axis=1)
    return members @ points / jnp.maximum(sizes, 1)[:, None], sizes


def _merge_closest(members: Array, points: Array, limit: Array) -> Array:
    """Merge the two groups with the least Ward's cost, if chance could explain their distance."""
    # A needless group would have too few points to fit.
    (centres, sizes), order = _centres(members, points), lax.iota(jnp.int32, len(members))
    gaps = jnp.sum((centres[:, None] - centres[None]) ** 2, axis=2)
    products = sizes[:, None] * sizes[None]
    costs = gaps * products / jnp.maximum(sizes[:, None] + sizes[None], 1)
    costs = jnp.where((products > 0) & (order[:, None] < order[None]), costs, jnp.inf)
    kept, dropped = jnp.divmod(jnp.argmin(costs).astype(jnp.int32), len(members))
    moved = members[dropped] * (costs[kept, dropped] < limit).astype(gaps.dtype)
    signs = (order == kept).astype(gaps.dtype) - (order == dropped).astype(gaps.dtype)
    return members + signs[:, None] * moved[None]
