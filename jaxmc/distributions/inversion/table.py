"""Refine a mesh until its piecewise polynomial quantile function meets the tolerance."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._core import fixed_point as fixed
from jaxmc._core.prefix import ancestors, prefix_sum, shift_right, take
from jaxmc._core.status import Status, first_failure
from jaxmc._core.support import interior, spacing, spanning_points
from jaxmc.distributions.inversion.cells import Cells, degree_for, examine

_STARTING_CELLS = 254
_MAX_PIECES = 16
_CELL_SHARE = 0.25  # Of the tolerance, that one cell's error may use.
_ACCUMULATION = 10  # Errors of mass add up over the cells, so each must be this much smaller.
_NEGLIGIBLE = 1e-4  # Of the tolerance: a cell with less mass is dropped.


class Table(NamedTuple):
    """Sorted cells. The first and last hold what lies within a float of each end of the support."""

    left: Array
    right: Array
    cumulative: Array  # The probability up to each cell's right edge.
    coefficients: Array
    log_mass: Array  # Normalised.
    log_normalizer: Array
    u_error: Array
    status: Array


class _Mesh(NamedTuple):
    left: Array
    right: Array
    cells: Cells
    pieces: Array  # What each cell becomes next: 0 drops it.
    rounds: Array


def build_table(
    log_density: Callable[[Array], Array], lower: Array, upper: Array, center: Array, tol: Array
) -> Table:
    double = lower.dtype == jnp.float64
    capacity, max_rounds = (1022, 48) if double else (382, 24)
    first, last = interior(lower, upper)
    log_ends = jnp.stack(
        [
            _log_end_mass(log_density, lower, first, last),
            _log_end_mass(log_density, upper, last, first),
        ]
    )

    def refine(mesh: _Mesh) -> _Mesh:
        left, right = _split(mesh)
        cells = examine(log_density, left, right, (lower, upper))
        return _Mesh(left, right, cells, _pieces(cells, left, right, tol), mesh.rounds + 1)

    def unfinished(mesh: _Mesh) -> Array:
        return (mesh.rounds == 0) | (jnp.any(mesh.pieces > 1) & (mesh.rounds < max_rounds))

    edges = spanning_points(lower, upper, center, _STARTING_CELLS // 2)
    edges = jnp.pad(edges, (0, capacity - _STARTING_CELLS), mode="edge")
    shapes = jax.eval_shape(lambda e: examine(log_density, e, e, (lower, upper)), edges[1:])
    blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
    start = _Mesh(edges[:-1], edges[1:], blank, jnp.ones(capacity, jnp.int32), jnp.int32(0))
    return _finish(lax.while_loop(unfinished, refine, start), log_ends, lower, upper, tol)


def _log_end_mass(
    log_density: Callable[[Array], Array], end: Array, near: Array, far: Array
) -> Array:
    """The log mass between `near` and the `end` of the support, by extrapolating a power law.

    It comes as two terms, a log-density and a log length, as the first may swamp the second.
    """
    finite = jnp.isfinite(end)
    second = jnp.where(finite, end + 16 * (near - end), near / 16)
    second = jnp.clip(second, jnp.minimum(near, far), jnp.maximum(near, far))
    points = jnp.stack([near, second])
    distances = jnp.abs(points - jnp.where(finite, end, 0))
    logs = jax.vmap(log_density)(points).astype(end.dtype)
    power = 1 + (logs[1] - logs[0]) / jnp.log(distances[1] / distances[0])
    power = jnp.where(finite, jnp.where(jnp.isfinite(power), power, 1), -power)
    log_length = jnp.log(distances[0]) - jnp.log(jnp.maximum(power, 1e-3))
    return jnp.where(jnp.isfinite(logs[0]), jnp.stack([logs[0], log_length]), -jnp.inf)


def _pieces(cells: Cells, left: Array, right: Array, tol: Array) -> Array:
    """How many pieces each cell needs, within the mesh's capacity."""
    log_total = jax.nn.logsumexp(cells.log_least)
    keep = cells.log_most > log_total + jnp.log(_NEGLIGIBLE * tol)
    share = jnp.exp(jnp.minimum(cells.log_mass - log_total, 0))
    floats = (right - left) / spacing(jnp.minimum(jnp.abs(left), jnp.abs(right)))
    # The inverse need not beat the spacing of floats, but the mass must, as it shifts all the rest.
    inverse_error = jnp.where(cells.inverse_error * floats < 0.25, 0, cells.inverse_error)
    # A large log-density is coarsely rounded. Spreading the mass over more cells averages that out.
    noise = jnp.minimum(0.3 * jnp.finfo(left.dtype).eps * jnp.abs(cells.level), 35 * tol)
    error = share * jnp.maximum(
        jnp.maximum(inverse_error, noise), _ACCUMULATION * jnp.abs(cells.quadrature_error)
    )
    excess = jnp.nan_to_num(error / (_CELL_SHARE * tol))
    wanted = jnp.where(excess > 1, 1.1 * excess ** (1 / (degree_for(left.dtype) + 1)), 1)
    wanted = jnp.where(cells.hides_peak, _MAX_PIECES, wanted)
    extra = jnp.where(
        keep, jnp.clip(jnp.minimum(jnp.ceil(wanted), jnp.floor(floats)), 1, _MAX_PIECES) - 1, 0
    )
    room = len(left) - jnp.sum(keep)
    # Leave some room for the next round while the mesh is still far from its goal.
    allowed = jnp.where(jnp.sum(extra) > room, 0.6 * room / jnp.sum(extra), 1)
    granted = jnp.floor(prefix_sum(extra.astype(jnp.int32)) * allowed).astype(jnp.int32)
    return keep + granted - shift_right(granted)


def _split(mesh: _Mesh) -> tuple[Array, Array]:
    ends = prefix_sum(mesh.pieces)
    size = len(ends)
    parent = jnp.minimum(ancestors(ends, size), size - 1)
    left, right, pieces, end = take((mesh.left, mesh.right, mesh.pieces, ends), parent)
    remaining = end - lax.iota(jnp.int32, size)

    def edge(from_right: Array) -> Array:
        inner = right - (right - left) * (from_right / jnp.maximum(pieces, 1)).astype(left.dtype)
        return jnp.where(from_right <= 0, right, jnp.where(from_right >= pieces, left, inner))

    # Unused cells are empty ones at the far right.
    return edge(remaining), edge(remaining - 1)


def _finish(mesh: _Mesh, log_ends: Array, lower: Array, upper: Array, tol: Array) -> Table:
    cells, dtype = mesh.cells, lower.dtype
    first, last = interior(lower, upper)

    def padded(values: Array, start: Array | float = 0.0, stop: Array | float = 0.0) -> Array:
        return jnp.concatenate([jnp.full(1, start, dtype), values, jnp.full(1, stop, dtype)])

    log_mass = padded(
        jnp.where(mesh.pieces > 0, cells.log_mass, -jnp.inf),
        *(log_ends[:, 0] - cells.level + log_ends[:, 1]),
    )
    top = jnp.max(log_mass)
    weights = jnp.exp(log_mass - top)
    log_total = jnp.log(jnp.sum(weights))
    mass = weights / jnp.sum(weights)
    positions = fixed.cumulative_positions(jnp.nan_to_num(weights, nan=1.0), 2**30)
    cumulative = fixed.to_float(positions, dtype) * 2.0**-30
    left = padded(mesh.left, jnp.where(jnp.isfinite(lower), lower, first), last)
    right = padded(mesh.right, first, jnp.where(jnp.isfinite(upper), upper, last))

    # Errors of mass accumulate along the line, and normalising spreads their total back over it.
    drift = jnp.cumsum(jnp.where(mass > 0, mass * padded(cells.quadrature_error), 0))
    error = jnp.abs(drift - cumulative * drift[-1]) + mass * padded(
        jnp.nan_to_num(cells.inverse_error)
    )
    one_float = mass * spacing(jnp.maximum(jnp.abs(left), jnp.abs(right))) / (right - left)
    unseen = jnp.where(
        cells.hides_peak & (mesh.pieces > 1), cells.log_most - top - log_total, -jnp.inf
    )
    beyond = jnp.sum(jnp.where(jnp.isinf(jnp.stack([lower, upper])), mass[jnp.array([0, -1])], 0))
    u_error = jnp.max(jnp.where((mass > 0) & (error > one_float), error, 0))
    u_error = jnp.minimum(u_error + beyond + jnp.sum(jnp.exp(unseen)) + jnp.finfo(dtype).eps, 1)

    status = first_failure(
        (jnp.any(cells.has_nan & ((mesh.pieces > 0) | (top == -jnp.inf))), Status.NAN_DENSITY),
        (jnp.isnan(lower + tol) | jnp.isnan(upper), Status.NAN_DENSITY),
        (top == -jnp.inf, Status.ZERO_WEIGHTS),
        (~(u_error <= tol), Status.NOT_CONVERGED),
    )
    line = jnp.eye(len(cells.coefficients), 1, dtype=dtype)
    coefficients = jnp.concatenate([line, cells.coefficients, line], axis=1)
    log_shares = log_mass - top - log_total
    return Table(
        left,
        right,
        cumulative,
        coefficients,
        log_shares,
        cells.level + (top + log_total),
        u_error,
        status,
    )
