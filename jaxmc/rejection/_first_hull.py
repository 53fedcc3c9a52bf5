"""The first tangents of adaptive rejection, found by bisection over all the floats."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._core.gradients.surrogates import value_and_change
from jaxmc._core.status import Status, first_failure
from jaxmc._kernels.rows import take
from jaxmc._numerics.intervals import OVERFLOW_DEPTH, interior, spanning_points
from jaxmc._numerics.roots import first_true
from jaxmc.rejection._hull import CAPACITY, Tangents

_DROPS = (0.25, 1.0, 2.5, 6.0)  # Starting tangents touch where the log-density has fallen this far.
NUM_STARTING = 2 * len(_DROPS) + 1
_PROBES_PER_SIDE = 64
_VANISHED = 20.0  # A fall after which the density no longer matters.
_ENDLESS = 1e30  # A support that reaches this far has no end.
_MAX_NOISE = 0.01  # A larger change just beside the mode is the log-density's shape, not rounding.
_OfScalar = Callable[[Array], Array]


class Start(NamedTuple):
    tangents: Tangents
    first: Array  # The ends of the support, as far as the log-density is finite.
    last: Array
    tolerance: Array  # How far rounding can lift the log-density above a tangent.
    status: Array


class _Probes(NamedTuple):
    """Points at every scale of the interval."""

    x: Array
    logs: Array  # As the user's function gave them.

    @property
    def heights(self) -> Array:
        return jnp.where(jnp.isfinite(self.logs), self.logs, -jnp.inf)


class _Ends(NamedTuple):
    """The last point on each side at which the log-density is finite."""

    x: Array
    logs: Array
    logs_beyond: Array  # One float further out.


def find_start(raw_density: _OfScalar, lower: Array, upper: Array) -> Start:
    """Locate the mode, the support and some tangents, and check that the target suits them."""

    def log_density(x: Array) -> Array:
        value = raw_density(x)
        return jnp.where(value == jnp.inf, jnp.nan, value)

    low, high = interior(lower, upper)
    x = spanning_points(lower, upper, jnp.zeros_like(lower), _PROBES_PER_SIDE)
    probes = _Probes(x, jax.vmap(raw_density)(x))
    mode, top = _find_mode(log_density, probes, low, high)
    falls, beyond = _fall_points(log_density, mode, top, low, high)

    # One evaluation serves the ends and the tolerance, as each more would be compiled again.
    nearby = mode + (falls[:, 1:2] - mode) * jnp.linspace(1e-4, 1e-3, 4, dtype=low.dtype)[None]
    logs = jax.vmap(raw_density)(jnp.concatenate([falls[:, -1], beyond[:, -1], nearby.ravel()]))
    ends, tolerance = _Ends(falls[:, -1], logs[:2], logs[2:4]), _tolerance(top, logs[4:])

    tangents = _tangents_at(log_density, jnp.append(falls[:, :-1].ravel(), mode))
    is_endless = jnp.isinf(jnp.stack([lower, upper])) & (jnp.abs(ends.x) > _ENDLESS)
    no_mode = jnp.where(jnp.any(~(probes.logs < jnp.inf)), Status.NAN_DENSITY, Status.ZERO_WEIGHTS)
    status = first_failure(
        (jnp.isnan(lower) | jnp.isnan(upper), Status.NAN_DENSITY),
        (~jnp.isfinite(top), no_mode),
        (_is_invalid_near_the_mass(probes, ends, top), Status.NAN_DENSITY),
        (tangents.are_exceeded(probes.x, probes.heights, tolerance), Status.NOT_LOG_CONCAVE),
        (tangents.are_exceeded(tangents.x, tangents.height, tolerance), Status.NOT_LOG_CONCAVE),
        (_has_mass_past_the_ends(probes, ends, top, low, high), Status.NOT_LOG_CONCAVE),
        (jnp.any((ends.logs > top - _VANISHED) & is_endless), Status.NOT_CONVERGED),
    )
    first, last = ends.x
    return Start(tangents=tangents, first=first, last=last, tolerance=tolerance, status=status)


def _find_mode(
    log_density: _OfScalar, probes: _Probes, low: Array, high: Array
) -> tuple[Array, Array]:
    """Return the mode, and the log-density there."""
    best = probes.x[jnp.argmax(probes.heights)]

    def is_past_mode(x: Array) -> Array:
        height, slope = value_and_change(log_density, x, jnp.ones_like(x))
        return jnp.where(jnp.isfinite(height) & ~jnp.isnan(slope), slope <= 0, x > best)

    # The bisection may end one float past an edge, or be misled by a target that is not concave.
    mode = first_true(is_past_mode, low, high)
    options = jnp.stack([mode, jnp.maximum(lax.nextafter(mode, low), low), best])
    heights = jax.vmap(log_density)(options)
    choice = jnp.argmax(jnp.where(jnp.isfinite(heights), heights, -jnp.inf))
    return options[choice], heights[choice]


def _fall_points(
    log_density: _OfScalar, mode: Array, top: Array, low: Array, high: Array
) -> tuple[Array, Array]:
    """On each side of the mode, find where the log-density has fallen by each of `_DROPS`.

    Returns the last points before each fall and before -inf, and the next float beyond each.
    """

    def fall_point(sign: Array, drop: Array) -> tuple[Array, Array]:
        inner, outer = sign * mode, jnp.where(sign > 0, high, -low)
        beyond = first_true(lambda y: ~(log_density(sign * y) > top - drop), inner, outer)
        return sign * jnp.maximum(lax.nextafter(beyond, inner), inner), sign * beyond

    both_sides = jax.vmap(jax.vmap(fall_point, (None, 0)), (0, None))
    return both_sides(jnp.array([-1, 1], low.dtype), jnp.array([*_DROPS, jnp.inf], low.dtype))


def _tolerance(top: Array, logs_nearby: Array) -> Array:
    """Estimate the rounding noise of the log-density, from its values just beside the mode."""
    eps = float(jnp.finfo(top.dtype).eps)
    noise = jnp.minimum(jnp.max(jnp.nan_to_num(jnp.abs(logs_nearby - top))), _MAX_NOISE)
    return eps**0.4 + 16 * eps * jnp.abs(top) + (0 if top.dtype == jnp.float64 else 4 * noise)


def _tangents_at(log_density: _OfScalar, x: Array) -> Tangents:
    """Find the tangents. The flattest fills spare entries, and replaces any that is infinite."""
    raw = Tangents.at(log_density, x, None)
    steepness = jnp.where(jnp.isfinite(raw.height), jnp.abs(raw.slope), jnp.nan)
    gentlest = take(raw, jnp.nanargmin(steepness))
    padded = jnp.pad(x, (0, CAPACITY - NUM_STARTING), constant_values=gentlest.x)
    return Tangents.at(log_density, padded, gentlest)


def _is_invalid_near_the_mass(probes: _Probes, ends: _Ends, top: Array) -> Array:
    """Whether the log-density is NaN or +inf where it matters. Far out, that does no harm."""
    turns_nan = (ends.logs > top - _VANISHED) & jnp.isnan(ends.logs_beyond)
    overflows = (ends.logs > top - OVERFLOW_DEPTH) & (ends.logs_beyond == jnp.inf)
    has_pole = ~_is_outside(probes, ends) & (probes.logs == jnp.inf)
    return jnp.any(turns_nan | overflows) | jnp.any(has_pole)


def _has_mass_past_the_ends(
    probes: _Probes, ends: _Ends, top: Array, low: Array, high: Array
) -> Array:
    matters = (probes.heights > top - _VANISHED) & (probes.x > low) & (probes.x < high)
    return jnp.any(_is_outside(probes, ends) & matters)


def _is_outside(probes: _Probes, ends: _Ends) -> Array:
    return (probes.x < ends.x[0]) | (probes.x > ends.x[1])
