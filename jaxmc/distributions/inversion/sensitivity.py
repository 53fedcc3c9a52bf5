"""The table's CDF and normaliser as differentiable functions of the target and the bounds.

The mesh is held fixed, and each cell's mass is reweighted at Gauss nodes. Only derivatives are
taken from here, so a compiled forward pass never computes any of it.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.support import interior
from jaxmc.distributions.inversion.table import Table

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(6)


def cell_masses(
    log_prob: Callable[[Array], Array], table: Table, lower: Array, upper: Array
) -> Array:
    """Each cell's mass under `log_prob`, the target minus the table's fixed log normaliser."""
    first, last = lax.stop_gradient(interior(*lax.stop_gradient((lower, upper))))
    safe = _safe_point(table)
    nodes = jnp.clip(jax.vmap(_nodes_between)(table.left, table.right), first, last)
    logs = _finite_logs(log_prob, jnp.where(table.log_mass[:, None] > -jnp.inf, nodes, safe), safe)
    fixed = lax.stop_gradient(logs)
    shares = jnp.nan_to_num(
        jax.nn.softmax(fixed + np.log(_WEIGHTS).astype(fixed.dtype)[None], axis=1)
    )
    growth = jnp.exp(jnp.where(shares > 0, logs - fixed, 0))
    masses = jnp.exp(table.log_mass) * jnp.sum(shares * growth, axis=1)

    def gained(end: Array, inside: Array) -> Array:
        """The signed mass that a bound sweeps as it moves."""
        moved = jnp.where(jnp.isfinite(end), end, 0)
        moved = moved - lax.stop_gradient(moved)
        density = jnp.exp(_finite_logs(log_prob, inside + moved / 2, safe))
        return jnp.where(jnp.isfinite(end), jnp.minimum(density, 1e30) * moved, 0)

    return masses.at[0].add(-gained(lower, first)).at[-1].add(gained(upper, last))


def smooth_cdf(
    log_prob: Callable[[Array], Array], table: Table, masses: Array, cell: Array, x: Array
) -> Array:
    """The CDF at x, up to a constant. It is summed from the nearer tail, which does not cancel."""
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
    """`log_prob` element by element; -inf, with a zero gradient, where it is not finite."""
    finite = jnp.isfinite(lax.stop_gradient(jnp.vectorize(log_prob)(x)))
    return jnp.where(finite, jnp.vectorize(log_prob)(jnp.where(finite, x, safe)), -jnp.inf)
