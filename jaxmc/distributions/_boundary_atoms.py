"""Boundary atoms: draws that rounded onto an edge of the support.

Such a draw stands for all the mass beyond it, not for the density there. A distribution that can
have an atom gives probe points: for each side, four points that start at the atom and lead inward
by equal factors of the distance to the edge. Near an edge a density is a power of that distance,
so its values at the probe points give the mass of the atom.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._core.compiling.stages import staged_cond
from jaxmc._core.doubt import Doubt, flag
from jaxmc._core.gradients.surrogates import weigh_points
from jaxmc._core.tracing.program import Program
from jaxmc._core.types import Point, Points, PyTree, Shapes
from jaxmc._kernels.reductions import centred_rows
from jaxmc._kernels.variates import strictly_inside
from jaxmc._kernels.vmap_control import any_in_batch

NUM_PROBES = 4

# Each leaf has the shape (sides, NUM_PROBES, *leaf.shape). It is None if there can be no atom.
ProbePoints: TypeAlias = PyTree

_FINE_GROWTH, _COARSE_GROWTH = 2.0**24, 8.0  # The factor beside zero, and beside any other edge.
_UNKNOWN = 10.0  # The relative error of an atom's weight, where the density is no power law.
_MIN_ABSENT = 8  # An empty stretch is part of the atom if it should have held this many draws.
_TYPICAL_DEPTH = 4.0  # An atom that is large enough to matter spans about this many factors.


class AtomEffect(NamedTuple):
    """How boundary atoms bear on each point of a sample."""

    log_factors: Array  # The corrections to add to the log weights.
    weight_errors: Array  # The relative error that remains in each weight.
    value_errors: Array  # How much a value varies within its atom, of shape (components, points).

    def bias(self, log_weights: Array, values: Array) -> Array:
        """Bound the bias of each component's weighted mean, and then of the log mean weight."""
        weights = jnp.nan_to_num(jax.nn.softmax(log_weights))[None]
        values = jnp.where(weights > 0, values, 0)
        deviations = jnp.abs(centred_rows(values, weights))
        errors = deviations * self.weight_errors[None] + self.value_errors
        errors = jnp.concatenate([errors, self.weight_errors[None]])
        return lax.stop_gradient(jnp.sum(jnp.where(weights > 0, weights * errors, 0), axis=1))


def boundary_atom_doubt(bias: Array, value: Array, stderr: Array) -> Array:
    rounding = 4 * jnp.finfo(bias.dtype).eps * jnp.abs(value)
    return flag(bias > jnp.nan_to_num(stderr) / 2 + rounding, Doubt.EDGE_PILE)


def probes_in(lower: Array, upper: Array) -> Array:
    """Return the probe points of a box whose draws stay strictly inside; NaN at an infinite end."""
    ends = lax.stop_gradient(jnp.stack([lower, upper]))
    return probes_from(strictly_inside(ends, ends[:1], ends[1:]), ends)


def probes_from(atoms: Array, ends: Array) -> Array:
    growth = jnp.where(jnp.abs(ends) < 1e-30, _FINE_GROWTH, _COARSE_GROWTH).astype(atoms.dtype)
    gaps = [atoms - ends]
    for _ in range(NUM_PROBES - 1):
        # The barrier keeps the compiler from merging the factors into one that overflows.
        gaps.append(lax.optimization_barrier(gaps[-1] * growth))
    return jnp.stack([atoms, *(ends + gap for gap in gaps[1:])], axis=1)


def to_store(probes: ProbePoints) -> ProbePoints:
    """Mark absent probe points by inf, since `jax.debug_nans` would stop at a NaN in a result."""
    return jax.tree.map(
        lambda x: jnp.where(jnp.isnan(x), jnp.inf, x) if _is_float(x) else x,
        lax.stop_gradient(probes),
    )


def from_store(probes: ProbePoints) -> ProbePoints:
    return jax.tree.map(
        lambda x: jnp.where(x == jnp.inf, jnp.nan, x) if _is_float(x) else x, probes
    )


def with_sides(sides: int, probes: ProbePoints, point: Shapes) -> ProbePoints:
    """Pad the probe points of one factor of a product with absent ones, to this many sides."""

    def absent(leaf: Array) -> Array:
        shape = sides, NUM_PROBES, *leaf.shape
        return jnp.full(shape, jnp.nan if _is_float(leaf) else 0, leaf.dtype)

    padded = jax.tree.map(absent, point)
    if probes is None:
        return padded
    return jax.tree.map(lambda whole, own: whole.at[: len(own)].set(own), padded, probes)


def is_on_atom(probes: ProbePoints, points: Points) -> Array:
    """Return, for each point, whether any of its coordinates is on an atom."""
    pairs = zip(jax.tree.leaves(probes), jax.tree.leaves(points), strict=True)
    masks = [_on_atom(r, x).any(0).reshape(len(x), -1).any(1) for r, x in pairs]
    return functools.reduce(jnp.logical_or, masks)


def weigh_boundary_atoms(terms: Program, probes: ProbePoints, points: Points) -> AtomEffect:
    """Correct the weights of the points that are on atoms, one coordinate at a time.

    `terms(x)` returns `(log_target, (log_proposal, values))`, where `values` is a vector.
    """
    leaves, structure = jax.tree.flatten(lax.stop_gradient(points))
    count, (log_target, (log_proposal, vector)) = len(leaves[0]), terms.output
    dtype = jnp.result_type(log_target, log_proposal, vector)
    zeros = jnp.zeros(count, dtype)
    nothing = AtomEffect(zeros, zeros, jnp.zeros((len(vector), count), dtype))

    def add_coordinate(
        number: int, own_probes: Array, index: Array, total: AtomEffect
    ) -> AtomEffect:
        x = leaves[number].reshape(count, -1)
        own_probes = own_probes.reshape(*own_probes.shape[:2], -1)[..., index]
        sides = _on_atom(own_probes, x[:, index])

        def measure() -> AtomEffect:
            # Rows that are not on an atom borrow one that is, so that no NaN enters a gradient.
            is_atom = sides.any(0)
            rows = jnp.where(is_atom, jnp.arange(count), jnp.argmax(is_atom))
            steps, own = own_probes[jnp.argmax(sides, axis=0)[rows]].T, [y[rows] for y in leaves]

            def at_probe(values: Array) -> tuple[Array, tuple[Array, Array]]:
                moved = x[rows].at[:, index].set(values).reshape(leaves[number].shape)
                changed = [moved if i == number else y for i, y in enumerate(own)]
                return weigh_points(terms, jax.tree.unflatten(structure, changed), None)

            p, (q, values) = jax.vmap(at_probe)(steps[:-1].astype(x.dtype))
            clear = _clearance(own_probes, x[:, index], sides)[:, jnp.argmax(sides, axis=0)[rows]]
            effect = _extrapolate(*(y.astype(dtype) for y in (steps, p, q, values, clear)))
            return jax.tree.map(
                lambda t, e: t + jnp.where(is_atom[(None,) * (e.ndim - 1)], e, 0), total, effect
            )

        return lax.cond(any_in_batch(sides), measure, lambda: total)

    def one_by_one() -> AtomEffect:
        total = nothing
        for number, own_probes in enumerate(jax.tree.leaves(lax.stop_gradient(probes))):
            if _is_float(own_probes):
                add = jax.checkpoint(functools.partial(add_coordinate, number, own_probes))
                total = lax.fori_loop(0, own_probes[0, 0].size, add, total)
        return total

    return staged_cond(any_in_batch(is_on_atom(probes, points)), one_by_one, lambda: nothing)


def stored_bias(
    f: Callable[[Point], Array], probes: ProbePoints, points: Points, weights: Array
) -> Array:
    """Bound the bias of the weighted mean of `f(points)`, from how `f` changes at the atoms."""
    probes, points, weights = lax.stop_gradient((probes, points, weights))

    def inward(own_probes: Array, x: Array) -> Array:
        sides = _on_atom(own_probes, x)
        second = jnp.take_along_axis(own_probes[:, 1], jnp.argmax(sides, axis=0), axis=0)
        return jnp.where(sides.any(0), second.astype(x.dtype), x)

    def measure() -> Array:
        change = jnp.abs(f(jax.tree.map(inward, probes, points)) - f(points))
        terms = jnp.where(weights[:, None] > 0, weights[:, None] * change, 0)
        return _TYPICAL_DEPTH * jnp.sum(terms, axis=0)

    like = jax.eval_shape(measure)
    needed = any_in_batch(is_on_atom(probes, points))
    return lax.stop_gradient(
        staged_cond(needed, measure, lambda: jnp.zeros(like.shape, like.dtype))
    )


def _clearance(own_probes: Array, x: Array, sides: Array) -> Array:
    """For each side, count the factors from its atom to the next draw, and the draws on it."""
    gaps = jnp.abs(jnp.diff(own_probes, axis=1))
    growth = gaps[:, 1] / gaps[:, 0]
    nearest = jnp.min(jnp.where(sides, jnp.inf, jnp.abs(x[None] - own_probes[:, :1])), axis=1)
    steps = jnp.log1p(nearest / gaps[:, 0] * (growth - 1)) / jnp.log(growth)
    steps = jnp.where((growth > 2) & (steps < NUM_PROBES), steps, 0)
    return jnp.stack([steps, jnp.sum(sides, axis=1).astype(steps.dtype)])


def _extrapolate(steps: Array, p: Array, q: Array, values: Array, clear: Array) -> AtomEffect:
    """Fit a power law to the log target `p` and log proposal `q` at the first three probe points.

    The probe points are at `steps`, along the first axis. `clear` comes from `_clearance`.
    """
    gaps = jnp.abs(jnp.diff(steps, axis=0))
    stretch = jnp.diff(jnp.log(gaps), axis=0)
    is_alive = jnp.all(jnp.isfinite(p) & jnp.isfinite(q), axis=0)
    p, q = (jnp.where(is_alive[None], logs, 0) for logs in (p, q))
    # The log of the mass per step rises by this much. The mass beyond a step is its own over that.
    rise_p, rise_q = (jnp.diff(logs, axis=0) + stretch for logs in (p, q))
    has_mass = is_alive & jnp.all((rise_p > 0) & (rise_q > 0), axis=0)
    logs = jnp.log(jnp.where(has_mass[None], rise_q, 1) / jnp.where(has_mass[None], rise_p, 1))
    # Beside an edge other than zero, the atom also takes the half float inward of it. Beside zero
    # it takes more if a sampler underflowed and then scaled, which leaves a stretch with no draws.
    is_coarse = gaps[0] < 1e-3 * jnp.abs(steps[0])
    is_bare = clear[0] * clear[1] * rise_q[0] > _MIN_ABSENT
    extent = jnp.where(is_coarse, jnp.log(1.5) / jnp.log(_COARSE_GROWTH), is_bare * clear[0])
    tilt = rise_p[0] - rise_q[0]
    spill = jnp.where(has_mass, tilt * extent, 0)

    noise = 4 * jnp.finfo(p.dtype).eps * (16 + jnp.abs(p[0]) + jnp.abs(q[0]))
    is_level = jnp.abs(tilt) <= noise  # The weight is already right, as under the prior.
    log_factors = logs[0] + spill
    log_factors -= lax.stop_gradient(jnp.where(is_level, log_factors, 0))
    errors = jnp.where(
        has_mass, 2 * jnp.abs(logs[1] - logs[0]) + is_coarse * abs(spill) / 2, _UNKNOWN
    )
    drift = jnp.abs(values[1] - values[0]) / jnp.where(has_mass, rise_p[0], 1 / _UNKNOWN)[None]
    errors, drift = lax.stop_gradient((jnp.where(is_level, 0, errors), drift))
    return AtomEffect(log_factors=log_factors, weight_errors=errors, value_errors=drift)


def _on_atom(own_probes: Array, x: Array) -> Array:
    """Return whether each entry of x is on each side's atom, with the shape (sides, *x.shape)."""
    if not _is_float(x):
        return jnp.zeros((len(own_probes), *x.shape), bool)
    atom, size = own_probes[:, :1], jnp.abs(own_probes[:, :1])
    # An atom that went through a transform is reproduced only up to rounding.
    slack = jnp.minimum(2 * jnp.finfo(x.dtype).eps * size, jnp.abs(own_probes[:, 1:2] - atom) / 16)
    return jnp.abs(x[None] - atom) <= slack


def _is_float(leaf: Array | jax.ShapeDtypeStruct) -> bool:
    return jnp.issubdtype(leaf.dtype, jnp.floating)
