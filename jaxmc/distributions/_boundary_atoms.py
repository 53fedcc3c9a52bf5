"""Draws that rounded onto an edge stand for all the mass beyond it, not for a density there.

A distribution that can pile up gives `probes`: for each side, four points in the structure of a
point, which start at the pile and lead inward by equal factors of the distance to the edge. Near an
edge a density is a power of that distance, so its values on the rungs give the mass in the pile.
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
from jaxmc.distributions._support import Support

NUM_PROBES = 4

ProbePoints: TypeAlias = (
    PyTree  # Of shape (sides, NUM_RUNGS, *point), or None where nothing can pile up.
)

_FINE_GROWTH, _COARSE_GROWTH = 2.0**24, 8.0  # Beside zero, and beside any other edge.
_UNKNOWN = 10.0  # The relative error of a pile's weight, where it follows no power law.
_MIN_ABSENT = 8  # Draws that a stretch should have held, for it to count as part of the pile.
_TYPICAL_DEPTH = 4.0  # In rungs, of a pile that is large enough to matter.


class AtomEffect(NamedTuple):
    log_factors: Array  # To add to the log weights.
    weight_errors: Array  # What remains, relative to each weight.
    value_errors: Array  # (components, points): how much a value changes within its pile.

    def bias(self, log_weights: Array, values: Array) -> Array:
        """A bound for each component's weighted mean, and last for the log of the mean weight."""
        shares = jnp.nan_to_num(jax.nn.softmax(log_weights))[None]
        values = jnp.where(shares > 0, values, 0)
        deviations = jnp.abs(centred_rows(values, shares))
        errors = deviations * self.weight_errors[None] + self.value_errors
        errors = jnp.concatenate([errors, self.weight_errors[None]])
        return lax.stop_gradient(jnp.sum(jnp.where(shares > 0, shares * errors, 0), axis=1))


def boundary_atom_doubt(bias: Array, value: Array, stderr: Array) -> Array:
    rounding = 4 * jnp.finfo(bias.dtype).eps * jnp.abs(value)
    return flag(bias > jnp.nan_to_num(stderr) / 2 + rounding, Doubt.EDGE_PILE)


def probes_in(lower: Array, upper: Array) -> Array:
    """Of a box whose draws are kept strictly inside it; NaN at an infinite end."""
    ends = lax.stop_gradient(jnp.stack([lower, upper]))
    return probes_from(strictly_inside(ends, ends[:1], ends[1:]), ends)


def probes_of_unknown(point: Shapes, facts: Support) -> Array | None:
    """Where the support is not stated, at the two edges that most laws have."""
    if not (isinstance(point, jax.ShapeDtypeStruct) and _is_float(point) and facts.is_continuous):
        return None
    return probes_in(*Support.box(point, 0, 1)[:2])


def probes_from(piles: Array, ends: Array) -> Array:
    growth = jnp.where(jnp.abs(ends) < 1e-30, _FINE_GROWTH, _COARSE_GROWTH).astype(piles.dtype)
    gaps = [piles - ends]
    for _ in range(NUM_PROBES - 1):
        # The barrier keeps the compiler from merging the factors into one that overflows.
        gaps.append(lax.optimization_barrier(gaps[-1] * growth))
    return jnp.stack([piles, *(ends + gap for gap in gaps[1:])], axis=1)


def to_store(probes: ProbePoints) -> ProbePoints:
    """For a result, with inf for an absent rung, since `jax.debug_nans` would stop at a NaN."""
    return jax.tree.map(
        lambda x: jnp.where(jnp.isnan(x), jnp.inf, x) if _is_float(x) else x,
        lax.stop_gradient(probes),
    )


def from_store(probes: ProbePoints) -> ProbePoints:
    return jax.tree.map(
        lambda x: jnp.where(x == jnp.inf, jnp.nan, x) if _is_float(x) else x, probes
    )


def _no_rungs(point: Shapes, sides: int) -> ProbePoints:
    def of_leaf(leaf: Array) -> Array:
        shape = sides, NUM_PROBES, *leaf.shape
        return jnp.full(shape, jnp.nan if _is_float(leaf) else 0, leaf.dtype)

    return jax.tree.map(of_leaf, point)


def side_by_side(parts: list[ProbePoints], points: list[Shapes]) -> list[ProbePoints] | None:
    """The rungs of several factors, with as many sides each; None if none of them has any."""
    sides = max((len(leaf) for leaf in jax.tree.leaves(parts)), default=0)

    def padded(part: ProbePoints, point: Shapes) -> ProbePoints:
        blank = _no_rungs(point, sides)
        if part is None:
            return blank
        return jax.tree.map(lambda whole, own: whole.at[: len(own)].set(own), blank, part)

    return list(map(padded, parts, points)) if sides else None


def is_on_atom(probes: ProbePoints, points: Points) -> Array:
    """Whether any coordinate of each point is."""
    pairs = zip(jax.tree.leaves(probes), jax.tree.leaves(points), strict=True)
    masks = [_on_pile(r, x).any(0).reshape(len(x), -1).any(1) for r, x in pairs]
    return functools.reduce(jnp.logical_or, masks)


def weigh_boundary_atoms(terms: Program, probes: ProbePoints, points: Points) -> AtomEffect:
    """`terms(x)` gives the log target, and a pair of the log proposal and a vector of values."""
    leaves, structure = jax.tree.flatten(lax.stop_gradient(points))
    count, (log_target, (log_proposal, vector)) = len(leaves[0]), terms.output
    dtype = jnp.result_type(log_target, log_proposal, vector)
    zeros = jnp.zeros(count, dtype)
    nothing = AtomEffect(zeros, zeros, jnp.zeros((len(vector), count), dtype))

    def add_coordinate(number: int, ladder: Array, index: Array, total: AtomEffect) -> AtomEffect:
        x = leaves[number].reshape(count, -1)
        ladder = ladder.reshape(*ladder.shape[:2], -1)[..., index]
        sides = _on_pile(ladder, x[:, index])

        def measured() -> AtomEffect:
            # Rows that are not piled borrow one that is, so that no NaN enters a gradient.
            piled = sides.any(0)
            rows = jnp.where(piled, jnp.arange(count), jnp.argmax(piled))
            steps, own = ladder[jnp.argmax(sides, axis=0)[rows]].T, [y[rows] for y in leaves]

            def on_rung(values: Array) -> tuple[Array, tuple[Array, Array]]:
                moved = x[rows].at[:, index].set(values).reshape(leaves[number].shape)
                changed = [moved if i == number else y for i, y in enumerate(own)]
                return weigh_points(terms, jax.tree.unflatten(structure, changed))

            p, (q, values) = jax.vmap(on_rung)(steps[:-1].astype(x.dtype))
            clear = _clearance(ladder, x[:, index], sides)[:, jnp.argmax(sides, axis=0)[rows]]
            effect = _extrapolate(*(y.astype(dtype) for y in (steps, p, q, values, clear)))
            return jax.tree.map(
                lambda t, e: t + jnp.where(piled[(None,) * (e.ndim - 1)], e, 0), total, effect
            )

        return lax.cond(any_in_batch(sides), measured, lambda: total)

    def one_by_one() -> AtomEffect:
        total = nothing
        for number, ladder in enumerate(jax.tree.leaves(lax.stop_gradient(probes))):
            if _is_float(ladder):
                add = jax.checkpoint(functools.partial(add_coordinate, number, ladder))
                total = lax.fori_loop(0, ladder[0, 0].size, add, total)
        return total

    return staged_cond(any_in_batch(is_on_atom(probes, points)), one_by_one, lambda: nothing)


def stored_bias(
    f: Callable[[Point], Array], probes: ProbePoints, points: Points, shares: Array
) -> Array:
    """For the weighted mean of each column of `f(points)`, from how `f` changes at the piles."""
    probes, points, shares = lax.stop_gradient((probes, points, shares))

    def inward(ladder: Array, x: Array) -> Array:
        sides = _on_pile(ladder, x)
        second = jnp.take_along_axis(ladder[:, 1], jnp.argmax(sides, axis=0), axis=0)
        return jnp.where(sides.any(0), second.astype(x.dtype), x)

    def measured() -> Array:
        change = jnp.abs(f(jax.tree.map(inward, probes, points)) - f(points))
        terms = jnp.where(shares[:, None] > 0, shares[:, None] * change, 0)
        return _TYPICAL_DEPTH * jnp.sum(terms, axis=0)

    like = jax.eval_shape(measured)
    needed = any_in_batch(is_on_atom(probes, points))
    return lax.stop_gradient(
        staged_cond(needed, measured, lambda: jnp.zeros(like.shape, like.dtype))
    )


def _clearance(ladder: Array, x: Array, sides: Array) -> Array:
    """For each side, the rungs from the pile to the nearest other draw, and the pile's size."""
    gaps = jnp.abs(jnp.diff(ladder, axis=1))
    growth = gaps[:, 1] / gaps[:, 0]
    nearest = jnp.min(jnp.where(sides, jnp.inf, jnp.abs(x[None] - ladder[:, :1])), axis=1)
    probes = jnp.log1p(nearest / gaps[:, 0] * (growth - 1)) / jnp.log(growth)
    probes = jnp.where((growth > 2) & (probes < NUM_PROBES), probes, 0)
    return jnp.stack([probes, jnp.sum(sides, axis=1).astype(probes.dtype)])


def _extrapolate(steps: Array, p: Array, q: Array, values: Array, clear: Array) -> AtomEffect:
    """From the first three rungs, along the first axis."""
    gaps = jnp.abs(jnp.diff(steps, axis=0))
    stretch = jnp.diff(jnp.log(gaps), axis=0)
    is_alive = jnp.all(jnp.isfinite(p) & jnp.isfinite(q), axis=0)
    p, q = (jnp.where(is_alive[None], logs, 0) for logs in (p, q))
    # By how much the log of the mass per rung rises. The mass beyond a rung is its own over that.
    rise_p, rise_q = (jnp.diff(logs, axis=0) + stretch for logs in (p, q))
    has_mass = is_alive & jnp.all((rise_p > 0) & (rise_q > 0), axis=0)
    logs = jnp.log(jnp.where(has_mass[None], rise_q, 1) / jnp.where(has_mass[None], rise_p, 1))
    # Beside an edge other than zero, the pile also takes the half float inward of it. Beside zero
    # it takes more if a sampler underflowed and then scaled, which leaves a stretch with no draws.
    is_coarse = gaps[0] < 1e-3 * jnp.abs(steps[0])
    is_bare = clear[0] * clear[1] * rise_q[0] > _MIN_ABSENT
    extent = jnp.where(is_coarse, jnp.log(1.5) / jnp.log(_COARSE_GROWTH), is_bare * clear[0])
    tilt = rise_p[0] - rise_q[0]
    spill = jnp.where(has_mass, tilt * extent, 0)

    noise = 4 * jnp.finfo(p.dtype).eps * (16 + jnp.abs(p[0]) + jnp.abs(q[0]))
    is_level = jnp.abs(tilt) <= noise  # As where the proposal is the prior: the weight is right.
    log_factors = logs[0] + spill
    log_factors -= lax.stop_gradient(jnp.where(is_level, log_factors, 0))
    errors = jnp.where(
        has_mass, 2 * jnp.abs(logs[1] - logs[0]) + is_coarse * abs(spill) / 2, _UNKNOWN
    )
    drift = jnp.abs(values[1] - values[0]) / jnp.where(has_mass, rise_p[0], 1 / _UNKNOWN)[None]
    return AtomEffect(log_factors, *lax.stop_gradient((jnp.where(is_level, 0, errors), drift)))


def _on_pile(ladder: Array, x: Array) -> Array:
    """Of shape (sides, points, ...)."""
    if not _is_float(x):
        return jnp.zeros((len(ladder), *x.shape), bool)
    pile, size = ladder[:, :1], jnp.abs(ladder[:, :1])
    # A pile that went through a transform is reproduced only up to rounding.
    slack = jnp.minimum(2 * jnp.finfo(x.dtype).eps * size, jnp.abs(ladder[:, 1:2] - pile) / 16)
    return jnp.abs(x[None] - pile) <= slack


def _is_float(leaf: Array | jax.ShapeDtypeStruct) -> bool:
    return jnp.issubdtype(leaf.dtype, jnp.floating)
