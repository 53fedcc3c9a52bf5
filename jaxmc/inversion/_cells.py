"""The mass, inverse polynomial and errors of each cell of a mesh, from one set of evaluations.

Arrays have the cells along their last axis. Within a cell, t is the position and s the fraction of
the cell's mass to its left, both from 0 to 1.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import chebyshev

from jaxmc._core.compiling.platforms import materialize
from jaxmc._kernels.interpolation import (
    at_nodes,
    integrate_cells,
    interpolate,
    monotone_interpolant,
)
from jaxmc._numerics.intervals import OVERFLOW_DEPTH


class Cells(NamedTuple):
    """The cells of a mesh. Logs are relative to `level`, so a large constant costs no precision."""

    level: Array
    log_mass: Array
    log_least: Array  # A lower estimate, safe to use before the cell is resolved.
    log_most: Array  # An upper estimate, which allows for a peak between the nodes.
    hides_peak: Array
    has_nan: Array
    overflows: Array  # Whether a node is +inf where that cannot be dismissed.
    quadrature_error: Array  # The signed error, as a fraction of the cell's mass.
    inverse_error: Array  # The error, as a fraction of the cell's mass.
    coefficients: Array  # The coefficients of s, s^2, ... in t(s).


def degree_for(dtype: jnp.dtype) -> int:
    return 6 if dtype == jnp.float64 else 4


def examine(
    log_density: Callable[[Array], Array], left: Array, right: Array, ends: tuple[Array, Array]
) -> Cells:
    degree = degree_for(left.dtype)
    nodes, partial_sums, null_rules = _rules(degree)
    width = right - left
    logs, level, raw = _log_densities(log_density, left, right, nodes, ends)
    top = jnp.max(logs, axis=0)
    relative = logs - jnp.where(top > -jnp.inf, top, 0)[None]
    f, mass, fractions, (coarser, finer) = integrate_cells(relative, partial_sums, null_rules)
    coefficients = monotone_interpolant(list(fractions[::2]), nodes[::2])
    # Check halfway between the interpolation nodes, and convert the miss in t to one in s.
    misses = [
        jnp.abs(interpolate(coefficients, fractions[i]) - float(nodes[i])) * f[i]
        for i in range(1, len(nodes), 2)
    ]
    linear = jnp.max(jnp.abs(fractions - jnp.asarray(nodes[:, None], f.dtype)), axis=0)
    curved = functools.reduce(jnp.maximum, misses) / mass
    is_linear = coefficients[0] == 1

    log_unit = top + jnp.log(width)
    floors = jnp.minimum(logs[1:], logs[:-1]) + jnp.asarray(
        np.log(np.diff(nodes))[:, None], f.dtype
    )
    log_least = jnp.max(floors, axis=0) + jnp.log(width)
    log_mass = log_unit + jnp.log(mass)
    # Where the coefficients fall fast, the error is smaller again than the last of them.
    decay = jnp.clip(jnp.nan_to_num(3 * jnp.abs(finer / coarser), nan=1), 0.1, 1)
    quadrature_error = jnp.where(_is_gap(left, right, ends), 0, decay * finer / mass)
    ceiling = _peak_ceiling(logs, left, right)
    borders_nothing = jnp.any(raw == -jnp.inf, axis=0) & (top == -jnp.inf)
    is_near_the_mass = (top > -OVERFLOW_DEPTH) | borders_nothing | jnp.all(top == -jnp.inf)
    return Cells(
        level=level,
        log_mass=log_mass,
        log_least=jnp.where(jnp.abs(quadrature_error) < 0.01, log_mass, log_least),
        log_most=jnp.where(width > 0, jnp.maximum(top, ceiling) + jnp.log(width), -jnp.inf),
        hides_peak=ceiling > top + 4,
        has_nan=jnp.any(jnp.isnan(raw), axis=0),
        overflows=jnp.any(raw == jnp.inf, axis=0) & is_near_the_mass,
        quadrature_error=quadrature_error,
        inverse_error=jnp.where(is_linear, linear, curved),
        coefficients=jnp.stack(coefficients),
    )


def _log_densities(
    log_density: Callable[[Array], Array],
    left: Array,
    right: Array,
    nodes: np.ndarray,
    ends: tuple[Array, Array],
) -> tuple[Array, Array, Array]:
    """Return the nodes' log-densities less their maximum, the maximum, and the raw values.

    In the first of these, -inf replaces anything that is not finite.
    """
    offsets = (right - left)[None] * jnp.asarray(nodes[:, None], left.dtype)
    x, raw = at_nodes(log_density, left, right, offsets)
    raw = jnp.where((raw == jnp.inf) & (x == 0), -jnp.inf, raw)  # Floats resolve a pole there.
    logs = jnp.where(jnp.isfinite(raw), raw, -jnp.inf)
    level = jnp.nan_to_num(jnp.max(logs), neginf=0)
    logs = logs - level
    # A node is rounded to a float, which matters beside a pole or far from the origin. Move its
    # value back along the power law, in the distance to the nearer end, that joins the cell's ends.
    pole = jnp.where(left - ends[0] < ends[1] - right, ends[0], ends[1])
    reach = 1e4 * (right - left)
    distance = jnp.clip(left - pole, -reach, reach)
    power = (logs[-1] - logs[0]) / jnp.log1p((right - left) / distance)
    moved = x - left[None]
    correction = power[None] * jnp.log1p((offsets - moved) / (distance[None] + moved))
    logs = logs + jnp.where(
        (jnp.abs(correction) < 1) & ~_is_gap(left, right, ends)[None], correction, 0
    )
    # A dozen statistics of a cell read these, and each would repeat the correction's two logs.
    return materialize(logs), level, raw


def _is_gap(left: Array, right: Array, ends: tuple[Array, Array]) -> Array:
    """Mark the cells between adjacent floats, away from any pole. Each is a plain trapezoid."""
    is_far = jnp.minimum(left - ends[0], ends[1] - right) > 1e3 * (right - left)
    return is_far & (lax.nextafter(left, right) == right)


def _peak_ceiling(logs: Array, left: Array, right: Array) -> Array:
    """Bound how high the log-density could rise beside a node that is above both its neighbours."""
    joined = jnp.roll(right, 1) == left
    before = jnp.where(joined, jnp.roll(logs[-2], 1), jnp.inf)
    after = jnp.where(jnp.roll(joined, -1), jnp.roll(logs[1], -1), jnp.inf)
    padded = jnp.concatenate([before[None], logs, after[None]])
    falls = logs - padded[:-2], logs - padded[2:]
    # A wall of -inf says nothing of the curvature, unless there is one on both sides.
    finite = [jnp.where(fall < jnp.inf, fall, 0) for fall in falls]
    fall = jnp.where(jnp.minimum(*falls) == jnp.inf, jnp.inf, jnp.maximum(*finite))
    return jnp.max(jnp.where((falls[0] >= 0) & (falls[1] >= 0), logs + 4 * fall, -jnp.inf), axis=0)


@functools.cache
def _rules(degree: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return Chebyshev nodes on [0, 1], weights that integrate up to each, and two error rules.

    Those give the top two even Chebyshev coefficients: tiny for a smooth density, and about the
    size of the error for a jump or for noise.
    """
    z = -np.cos(np.linspace(0, np.pi, 2 * degree + 1))
    basis = np.linalg.inv(chebyshev.chebvander(z, len(z) - 1))
    partial_sums = chebyshev.chebval(z, chebyshev.chebint(basis, lbnd=-1)).T / 2
    partial_sums[0] = 0
    return (z + 1) / 2, partial_sums, basis[[-3, -1]]
