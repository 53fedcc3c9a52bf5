"""Refine a mesh until its piecewise polynomial quantile function meets the tolerance."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._core.status import Status, first_failure
from jaxmc._kernels import fixed_point as fixed
from jaxmc._kernels.compaction import ancestors
from jaxmc._kernels.prefix import prefix_sum, shift_right
from jaxmc._kernels.rows import take
from jaxmc._kernels.search import rank_among
from jaxmc._numerics.intervals import interior, spacing, spanning_points
from jaxmc.inversion._breaks import DEFAULT_PIECES, find_breaks
from jaxmc.inversion._cells import Cells, degree_for, examine
from jaxmc.inversion._poles import end_mass, has_infinite_mass

_STARTING_CELLS = 254
_MAX_PIECES = 16
_CELL_FRACTION = 0.25  # One cell's error may use this fraction of the tolerance.
_ACCUMULATION = 10  # Errors of mass add up over the cells, so each must be this much smaller.
_NEGLIGIBLE = 1e-4  # A cell is dropped if its mass is less than this times the tolerance.


class Table(NamedTuple):
    """Sorted cells. The first and last hold what lies within a float of each end of the support."""

    left: Array
    right: Array
    cumulative: Array  # The probability up to each cell's right edge.
    coefficients: Array
    log_mass: Array  # The log of each cell's probability.
    log_normalizer: Array
    u_error: Array
    status: Array


class Hints(NamedTuple):
    """What is known of a density beforehand."""

    center: Array
    starts: Array  # Further edges for the first mesh.
    peaks: int  # The number of separate peaks to leave room for.
    pieces: int  # The number of smooth pieces to leave room for. With 0, no breaks are sought.
    checks: int  # The number of even points at which to test for mass that the mesh passed over.


class _Mesh(NamedTuple):
    left: Array
    right: Array
    cells: Cells
    pieces: Array  # The number of cells that each becomes next; 0 drops it.
    cuts: Array | None  # The floats on either side of a cell's break, or NaN if it has none.
    overflowed: Array
    rounds: Array


def build_table(
    log_density: Callable[[Array], Array], lower: Array, upper: Array, tol: Array, hints: Hints
) -> Table:
    double = lower.dtype == jnp.float64
    capacity, per_peak, per_piece = (1022, 384, 32) if double else (382, 128, 12)  # Cell counts.
    max_rounds = 48 if double else 24
    capacity += per_peak * (hints.peaks - 1) + per_piece * hints.pieces + len(hints.starts)
    first, last = interior(lower, upper)
    ends = jax.vmap(functools.partial(end_mass, log_density))(
        jnp.stack([lower, upper]), jnp.stack([first, last]), jnp.stack([last, first])
    )
    # The errors of many pieces add up like a random walk.
    cell_tol = tol * max(hints.pieces / DEFAULT_PIECES, 1) ** -0.5

    def refine(mesh: _Mesh) -> _Mesh:
        left, right = _split(mesh)
        cells, cuts = examine(log_density, left, right, (lower, upper)), None
        if hints.pieces:
            before, after, is_break = find_breaks(log_density, left, right)
            cuts = jnp.where(is_break[None], jnp.stack([before, after]), jnp.nan)
        pieces = _pieces(cells, left, right, cell_tol, cuts)
        overflowed = mesh.overflowed | jnp.any(cells.overflows)
        return _Mesh(left, right, cells, pieces, cuts, overflowed, mesh.rounds + 1)

    def unfinished(mesh: _Mesh) -> Array:
        return (mesh.rounds == 0) | (jnp.any(mesh.pieces > 1) & (mesh.rounds < max_rounds))

    edges = _starting_edges(lower, upper, hints)
    edges = jnp.pad(edges, (0, capacity + 1 - len(edges)), mode="edge")
    shapes = jax.eval_shape(lambda e: examine(log_density, e, e, (lower, upper)), edges[1:])
    zeros = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
    cuts = jnp.full((2, capacity), jnp.nan, lower.dtype) if hints.pieces else None
    ones = jnp.ones(capacity, jnp.int32)
    start = _Mesh(
        edges[:-1], edges[1:], zeros, ones, cuts, overflowed=jnp.array(False), rounds=jnp.int32(0)
    )
    mesh = lax.while_loop(unfinished, refine, start)
    log_missed = _log_missed(log_density, mesh, lower, upper, hints.checks)
    return _finish(mesh, ends, log_missed, lower, upper, tol)


def _starting_edges(lower: Array, upper: Array, hints: Hints) -> Array:
    edges = spanning_points(lower, upper, hints.center, _STARTING_CELLS // 2)
    if not (hints.pieces or len(hints.starts)):
        return edges
    # The offset keeps these off the edges of even bins.
    fractions = (jnp.arange(hints.pieces, dtype=lower.dtype) + 0.37) / max(hints.pieces, 1)
    more = jnp.concatenate([lower + (upper - lower) * fractions, hints.starts])
    more = jnp.clip(jnp.where(jnp.isfinite(more), more, edges[0]), edges[0], edges[-1])
    return jnp.sort(jnp.concatenate([edges, more]))


def _log_missed(
    log_density: Callable[[Array], Array], mesh: _Mesh, lower: Array, upper: Array, checks: int
) -> Array:
    """Return the log of any mass that the mesh has missed, relative to the cells' `level`."""
    cells, kept = mesh.cells, mesh.pieces > 0
    log_densities = jnp.where(kept, cells.log_mass - jnp.log(mesh.right - mesh.left), -jnp.inf)
    highest = jnp.argmax(log_densities)
    is_infinite = has_infinite_mass(log_density, mesh.left[highest] / 2 + mesh.right[highest] / 2)
    missed = jnp.where(is_infinite, jnp.inf, -jnp.inf).astype(lower.dtype)
    if not checks:
        return missed
    start = jnp.where(jnp.isfinite(lower), lower, jnp.min(mesh.left, where=kept, initial=jnp.inf))
    stop = jnp.where(jnp.isfinite(upper), upper, jnp.max(mesh.right, where=kept, initial=-jnp.inf))
    step = (stop - start) / checks
    x = start + step * (jnp.arange(checks, dtype=lower.dtype) + 0.5)
    logs, cell = jax.vmap(log_density)(x).astype(x.dtype) - cells.level, rank_among(mesh.right, x)
    ceiling = jnp.where(kept, cells.log_most - jnp.log(mesh.right - mesh.left), -jnp.inf)[cell]
    is_above = logs > jnp.where(x >= mesh.left[cell], ceiling + 0.1, -jnp.inf)
    return jnp.maximum(
        missed, jax.nn.logsumexp(jnp.where(is_above, logs, -jnp.inf)) + jnp.log(step)
    )


def _pieces(cells: Cells, left: Array, right: Array, tol: Array, cuts: Array | None) -> Array:
    """Decide how many pieces each cell needs, within the mesh's capacity."""
    log_total = jax.nn.logsumexp(cells.log_least)
    keep = cells.log_most > log_total + jnp.log(_NEGLIGIBLE * tol)
    fraction = jnp.exp(jnp.minimum(cells.log_mass - log_total, 0))
    floats = (right - left) / spacing(jnp.minimum(jnp.abs(left), jnp.abs(right)))
    # The inverse need not beat the spacing of floats, but the mass must, as it shifts all the rest.
    inverse_error = jnp.where(cells.inverse_error * floats < 0.25, 0, cells.inverse_error)
    # A large log-density is coarsely rounded. Spreading the mass over more cells averages that out.
    noise = jnp.minimum(0.3 * jnp.finfo(left.dtype).eps * jnp.abs(cells.level), 35 * tol)
    error = fraction * jnp.maximum(
        jnp.maximum(inverse_error, noise), _ACCUMULATION * jnp.abs(cells.quadrature_error)
    )
    excess = jnp.nan_to_num(error / (_CELL_FRACTION * tol))
    wanted = jnp.where(excess > 1, 1.1 * excess ** (1 / (degree_for(left.dtype) + 1)), 1)
    wanted = jnp.where(cells.hides_peak, _MAX_PIECES, wanted)
    if cuts is not None:  # A cell with several breaks would ask for far more than it needs.
        wanted = jnp.where(jnp.isnan(cuts[0]), jnp.minimum(wanted, 4), jnp.where(wanted > 1, 3, 1))
    extra = jnp.where(
        keep, jnp.clip(jnp.minimum(jnp.ceil(wanted), jnp.floor(floats)), 1, _MAX_PIECES) - 1, 0
    )
    room = len(left) - jnp.sum(keep)
    # Leave some room for the next round while the mesh is still far from its goal.
    allowed = jnp.where(jnp.sum(extra) > room, 0.6 * room / jnp.sum(extra), 1)
    granted = jnp.floor(prefix_sum(extra.astype(jnp.int32)) * allowed).astype(jnp.int32)
    return keep + granted - shift_right(granted)


def _split(mesh: _Mesh) -> tuple[Array, Array]:
    """Return the left and right edges of the next mesh."""
    ends = prefix_sum(mesh.pieces)
    size = len(ends)
    parent = jnp.minimum(ancestors(ends, size), size - 1)
    left, right, pieces, end = take((mesh.left, mesh.right, mesh.pieces, ends), parent)
    remaining = end - lax.iota(jnp.int32, size)

    def edge(from_right: Array) -> Array:
        inner = right - (right - left) * (from_right / jnp.maximum(pieces, 1)).astype(left.dtype)
        return jnp.where(from_right <= 0, right, jnp.where(from_right >= pieces, left, inner))

    def edge_or_cut(from_right: Array) -> Array:
        if mesh.cuts is None:
            return edge(from_right)
        before, after = take(list(mesh.cuts), parent)
        cut = jnp.where(from_right == 1, after, before)
        is_cut = (from_right > 0) & (from_right < pieces) & ~jnp.isnan(cut)
        return jnp.where(is_cut, cut, edge(from_right))

    # Unused cells are empty ones at the far right.
    return edge_or_cut(remaining), edge_or_cut(remaining - 1)


def _finish(
    mesh: _Mesh, ends: Array, log_missed: Array, lower: Array, upper: Array, tol: Array
) -> Table:
    """Normalise the mesh, add the masses at the two `ends`, and estimate the error in u."""
    cells, dtype = mesh.cells, lower.dtype
    first, last = interior(lower, upper)

    def padded(values: Array, start: Array | float = 0.0, stop: Array | float = 0.0) -> Array:
        return jnp.concatenate([jnp.full(1, start, dtype), values, jnp.full(1, stop, dtype)])

    log_mass = padded(
        jnp.where(mesh.pieces > 0, cells.log_mass, -jnp.inf),
        *(ends[:, 0] - cells.level + ends[:, 1]),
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
    unsure = jnp.where(jnp.isinf(jnp.stack([lower, upper])), 1, ends[:, 2])
    beyond = jnp.sum(unsure * mass[jnp.array([0, -1])]) + jnp.exp(log_missed - top - log_total)
    u_error = jnp.max(jnp.where((mass > 0) & (error > one_float), error, 0))
    u_error = jnp.minimum(u_error + beyond + jnp.sum(jnp.exp(unseen)) + jnp.finfo(dtype).eps, 1)

    status = first_failure(
        (jnp.any(cells.has_nan & ((mesh.pieces > 0) | (top == -jnp.inf))), Status.NAN_DENSITY),
        (jnp.isnan(lower + tol) | jnp.isnan(upper) | mesh.overflowed, Status.NAN_DENSITY),
        (top == -jnp.inf, Status.ZERO_WEIGHTS),
        (~(u_error <= tol), Status.NOT_CONVERGED),
    )
    line = jnp.eye(len(cells.coefficients), 1, dtype=dtype)
    coefficients = jnp.concatenate([line, cells.coefficients, line], axis=1)
    return Table(
        left=left,
        right=right,
        cumulative=cumulative,
        coefficients=coefficients,
        log_mass=log_mass - top - log_total,
        log_normalizer=cells.level + (top + log_total),
        u_error=u_error,
        status=status,
    )
