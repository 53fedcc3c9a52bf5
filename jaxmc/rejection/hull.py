"""The piecewise exponential envelope that tangents put over a log-concave density."""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._core.backend import materialize
from jaxmc._core.gradients import value_and_change
from jaxmc._core.prefix import take
from jaxmc._core.roots import first_true
from jaxmc._core.search import rank_among
from jaxmc._core.status import Status, first_failure
from jaxmc._core.support import OVERFLOW_DEPTH, interior, spanning_points

CAPACITY = 32
_DROPS = (0.25, 1.0, 2.5, 6.0)  # Starting tangents touch where the log-density has fallen this far.
_PROBES_PER_SIDE = 64
_VANISHED = 20.0  # A fall after which the density no longer matters.


class Tangents(NamedTuple):
    """Sorted points of the log-density with its slopes. Spare entries repeat a point."""

    x: Array
    height: Array
    slope: Array

    @classmethod
    def at(cls, log_density: Callable[[Array], Array], x: Array, fallback: Self | None) -> Self:
        """The tangents at `x`. Where one is not finite, `fallback` takes its place."""
        height, slope = jax.vmap(lambda x: value_and_change(log_density, x, jnp.ones_like(x)))(x)
        found = cls(x, height, slope)
        if fallback is None:
            return found
        usable = jnp.isfinite(height) & jnp.isfinite(slope)
        return cls(*(jnp.where(usable, a, b) for a, b in zip(found, fallback, strict=True)))

    def sorted(self) -> Self:
        return type(self)(*lax.sort(tuple(self), num_keys=1))

    def are_exceeded(self, x: Array, height: Array, tolerance: Array) -> Array:
        """Whether any of the points (x, height) is above any tangent, which concavity forbids."""
        rise = self.slope[:, None] * (x[None] - self.x[:, None])
        eps = jnp.finfo(x.dtype).eps
        allowance = tolerance + 16 * eps * jnp.abs(height[None]) + eps**0.5 * jnp.abs(rise)
        return jnp.any(height[None] > self.height[:, None] + rise + allowance)


class Envelope(NamedTuple):
    """One exponential piece per tangent, described from its higher end."""

    origin: Array
    height: Array
    slope: Array
    reach: Array  # The signed distance over which the piece's uniform is stretched.
    depth: Array  # 1 - exp(-the fall across the piece); 0 for a flat piece.
    cumulative: Array
    log_mass: Array

    @classmethod
    def over(cls, tangents: Tangents, first: Array, last: Array) -> Self:
        x, height, slope = tangents
        gap, rise, turn = jnp.diff(x), jnp.diff(height), slope[:-1] - slope[1:]
        # Measure each crossing from the steeper tangent, where an error would cost the most. Every
        # tangent is an upper bound by itself, so an inexact crossing is still an exact sampler.
        crossing = jnp.where(
            jnp.abs(slope[:-1]) > jnp.abs(slope[1:]),
            x[:-1] + (rise - slope[1:] * gap) / turn,
            x[1:] + (rise - slope[:-1] * gap) / turn,
        )
        crossing = jnp.where(turn > 0, jnp.clip(crossing, x[:-1], x[1:]), x[:-1])
        left, right = jnp.append(first, crossing), jnp.append(crossing, last)
        origin, length = jnp.where(slope > 0, right, left), right - left
        fall = jnp.abs(slope) * length
        flat = fall < jnp.finfo(x.dtype).eps
        depth = jnp.where(flat, 0, -jnp.expm1(-fall))
        reach = jnp.where(flat, length, 1 / jnp.abs(slope))
        top = height + slope * (origin - x)
        log_masses = top + jnp.log(reach * jnp.where(flat, 1, depth))
        peak = jnp.max(log_masses)
        sums = lax.cummax(jnp.cumsum(jnp.exp(log_masses - peak)))
        signed = jnp.where(slope > 0, -reach, reach)
        return cls(origin, top, slope, signed, depth, sums / sums[-1], peak + jnp.log(sums[-1]))

    def draw(self, which: Array, where: Array, first: Array, last: Array) -> tuple[Array, Array]:
        """Points from two uniforms each, and the envelope's log height at them."""
        piece = materialize(rank_among(self.cumulative, which))
        origin, height, slope, reach, depth = take(self[:5], piece)
        offset = reach * jnp.where(depth == 0, where, -jnp.log1p(-where * depth))
        x = materialize(jnp.clip(origin + offset, first, last))
        return x, height + slope * (x - origin)


class Start(NamedTuple):
    tangents: Tangents
    first: Array  # The ends of the support, as far as the log-density is finite.
    last: Array
    tolerance: Array  # How far rounding can lift the log-density above a tangent.
    status: Array


NUM_STARTING = 2 * len(_DROPS) + 1


def find_start(raw_density: Callable[[Array], Array], lower: Array, upper: Array) -> Start:
    """Locate the mode, the support and some tangents, by bisection over all the floats."""

    def log_density(x: Array) -> Array:
        value = raw_density(x)
        return jnp.where(value == jnp.inf, jnp.nan, value)

    low, high = interior(lower, upper)
    probes = spanning_points(lower, upper, jnp.zeros_like(lower), _PROBES_PER_SIDE)
    seen = jax.vmap(raw_density)(probes)
    finite = jnp.where(jnp.isfinite(seen), seen, -jnp.inf)
    best = probes[jnp.argmax(finite)]

    def is_past_mode(x: Array) -> Array:
        height, slope = value_and_change(log_density, x, jnp.ones_like(x))
        return jnp.where(jnp.isfinite(height) & ~jnp.isnan(slope), slope <= 0, x > best)

    # The bisection may end one float past a wall, or be misled by a target that is not concave.
    mode = first_true(is_past_mode, low, high)
    options = jnp.stack([mode, jnp.maximum(lax.nextafter(mode, low), low), best])
    heights = jax.vmap(log_density)(options)
    choice = jnp.argmax(jnp.where(jnp.isfinite(heights), heights, -jnp.inf))
    mode, top = options[choice], heights[choice]

    def fall_point(sign: Array, drop: Array) -> tuple[Array, Array]:
        """The last point on one side that is within `drop` of the top, and the next one out."""
        inner, outer = sign * mode, jnp.where(sign > 0, high, -low)
        beyond = first_true(lambda y: ~(log_density(sign * y) > top - drop), inner, outer)
        return sign * jnp.maximum(lax.nextafter(beyond, inner), inner), sign * beyond

    drops = jnp.array([*_DROPS, jnp.inf], low.dtype)
    both_sides = jax.vmap(jax.vmap(fall_point, (None, 0)), (0, None))
    points, beyond = both_sides(jnp.array([-1, 1], low.dtype), drops)
    ends = points[:, -1]
    # The small offsets show the rounding noise of the log-density itself.
    nearby = mode + (points[:, 1:2] - mode) * jnp.linspace(1e-4, 1e-3, 4, dtype=low.dtype)[None]
    checks = jax.vmap(raw_density)(jnp.concatenate([ends, beyond[:, -1], nearby.ravel()]))
    eps = float(jnp.finfo(low.dtype).eps)
    noise = jnp.minimum(jnp.max(jnp.nan_to_num(jnp.abs(checks[4:] - top))), 0.01)
    tolerance = eps**0.4 + 16 * eps * jnp.abs(top) + (4 * noise if eps > 1e-10 else 0)

    x = jnp.append(points[:, :-1].ravel(), mode)
    raw = Tangents.at(log_density, x, None)
    gentlest = take(
        raw, jnp.nanargmin(jnp.where(jnp.isfinite(raw.height), jnp.abs(raw.slope), jnp.nan))
    )
    padded = jnp.pad(x, (0, CAPACITY - NUM_STARTING), constant_values=gentlest.x)
    tangents = Tangents.at(log_density, padded, gentlest)
    matters = checks[:2] > top - _VANISHED
    unbounded = jnp.isinf(jnp.stack([lower, upper])) & (jnp.abs(ends) > 1e30)
    outside = (probes < ends[0]) | (probes > ends[1])
    status = first_failure(
        (jnp.isnan(lower) | jnp.isnan(upper), Status.NAN_DENSITY),
        (
            ~jnp.isfinite(top),
            jnp.where(jnp.any(~(seen < jnp.inf)), Status.NAN_DENSITY, Status.ZERO_WEIGHTS),
        ),
        (jnp.any(matters & jnp.isnan(checks[2:4])), Status.NAN_DENSITY),
        (
            jnp.any((checks[:2] > top - OVERFLOW_DEPTH) & (checks[2:4] == jnp.inf)),
            Status.NAN_DENSITY,
        ),
        (jnp.any(~outside & (seen == jnp.inf)), Status.NAN_DENSITY),
        (tangents.are_exceeded(probes, finite, tolerance), Status.NOT_LOG_CONCAVE),
        (tangents.are_exceeded(tangents.x, tangents.height, tolerance), Status.NOT_LOG_CONCAVE),
        (
            jnp.any(outside & (finite > top - _VANISHED) & (probes > low) & (probes < high)),
            Status.NOT_LOG_CONCAVE,
        ),
        (jnp.any(matters & unbounded), Status.NOT_CONVERGED),
    )
    return Start(tangents, ends[0], ends[1], tolerance, status)
