"""The table's CDF and normaliser as differentiable functions of the target and the bounds.

The mesh is held fixed, and each cell's mass is reweighted at Gauss nodes. Only derivatives are
taken from here, so a compiled forward pass never computes any of it.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.gradients.jumps import Domain, Terms, guard_jumps
from jaxmc._core.tracing.program import Program
from jaxmc._kernels.search import rank_among
from jaxmc._numerics.intervals import interior
from jaxmc.inversion._table import Table

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(6)


def cell_masses(
    log_prob: Callable[[Array], Array], table: Table, lower: Array, upper: Array
) -> Array:
    """Return each cell's mass under `log_prob`, the target less the table's log normaliser."""
    first, last = lax.stop_gradient(interior(*lax.stop_gradient((lower, upper))))
    safe = _safe_point(table)
    nodes = jnp.clip(jax.vmap(_nodes_between)(table.left, table.right), first, last)
    logs = _finite_logs(log_prob, jnp.where(table.log_mass[:, None] > -jnp.inf, nodes, safe), safe)
    fixed = lax.stop_gradient(logs)
    weights = jnp.nan_to_num(
        jax.nn.softmax(fixed + np.log(_WEIGHTS).astype(fixed.dtype)[None], axis=1)
    )
    growth = jnp.exp(jnp.where(weights > 0, logs - fixed, 0))
    masses = jnp.exp(table.log_mass) * jnp.sum(weights * growth, axis=1)

    def gained(end: Array, inside: Array) -> Array:
        """Return the signed mass that a bound sweeps as it moves."""
        moved = jnp.where(jnp.isfinite(end), end, 0)
        moved = moved - lax.stop_gradient(moved)
        densities = jnp.exp(_finite_logs(log_prob, _nodes_between(inside, inside + moved), safe))
        density = jnp.sum(jnp.minimum(densities, 1e30) * (_WEIGHTS / 2).astype(end.dtype))
        return jnp.where(jnp.isfinite(end), density * moved, 0)

    return masses.at[0].add(-gained(lower, first)).at[-1].add(gained(upper, last))


def guard(log_target: Callable[[Array], Array], table: Table, lower: Array, upper: Array) -> Array:
    """Return a zero that keeps a moving jump, which a fixed mesh cannot see, out of derivatives."""
    cells = rank_among(table.cumulative, jnp.linspace(1e-4, 1 - 1e-4, 256, dtype=table.left.dtype))
    # Just outside the outermost cells there may be a wall.
    left, right = table.left[cells], table.right[cells]
    reach = (right[-1] - left[0]) / 16
    points = jnp.concatenate([left[:1] - reach, left / 2 + right / 2, right[-1:] + reach])
    points = lax.stop_gradient(jnp.clip(points, table.right[0], table.left[-1]))
    program = Program.trace("log_target", lambda x: (log_target(x), ()), points[0])
    terms = Terms(program, Domain([lower], [upper], (False,)))
    return guard_jumps(terms, points).astype(points.dtype)


def smooth_cdf(
    log_prob: Callable[[Array], Array], table: Table, masses: Array, cell: Array, x: Array
) -> Array:
    """Return the CDF at x up to a constant, summed from the nearer tail to avoid cancellation."""
    from_top = table.cumulative[cell] > 0.75
    edge = jnp.where(from_top, table.right[cell], table.left[cell])
    densities = jnp.exp(_finite_logs(log_prob, _nodes_between(edge, x), _safe_point(table)))
    partial = (x - edge) * jnp.sum(densities * (_WEIGHTS / 2).astype(x.dtype))
    below = jnp.pad(jnp.cumsum(masses), (1, 0))[cell]
    above = jnp.pad(lax.cumsum(masses, reverse=True), (0, 1))[cell + 1]
    return (partial + jnp.where(from_top, -above, below)) / jnp.sum(masses)


def _nodes_between(start: Array, stop: Array) -> Array:
    return start + (stop - start) * ((_NODES + 1) / 2).astype(start.dtype)


def _safe_point(table: Table) -> Array:
    heaviest = jnp.argmax(table.log_mass[1:-1]) + 1
    return (table.left[heaviest] + table.right[heaviest]) / 2


def _finite_logs(log_prob: Callable[[Array], Array], x: Array, safe: Array) -> Array:
    """Apply `log_prob` to each element. Where it is not finite, give -inf and a zero gradient."""
    finite = jnp.isfinite(lax.stop_gradient(jnp.vectorize(log_prob)(x)))
    return jnp.where(finite, jnp.vectorize(log_prob)(jnp.where(finite, x, safe)), -jnp.inf)
