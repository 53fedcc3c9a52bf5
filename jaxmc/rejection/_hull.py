"""The piecewise exponential envelope that tangents put over a log-concave density."""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._core.compiling.platforms import materialize
from jaxmc._core.gradients.surrogates import value_and_change
from jaxmc._kernels.rows import take
from jaxmc._kernels.search import choose_cells

CAPACITY = 32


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
        slack = tolerance + 16 * eps * jnp.abs(height[None]) + eps**0.5 * jnp.abs(rise)
        return jnp.any(height[None] > self.height[:, None] + rise + slack)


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
        gap, rise, bend = jnp.diff(x), jnp.diff(height), slope[:-1] - slope[1:]
        # Measure each crossing from the steeper tangent, where an error would cost the most. Every
        # tangent is an upper bound by itself, so an inexact crossing is still an exact sampler.
        crossing = jnp.where(
            jnp.abs(slope[:-1]) > jnp.abs(slope[1:]),
            x[:-1] + (rise - slope[1:] * gap) / bend,
            x[1:] + (rise - slope[:-1] * gap) / bend,
        )
        crossing = jnp.where(bend > 0, jnp.clip(crossing, x[:-1], x[1:]), x[:-1])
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
        envelope = cls(
            origin=origin,
            height=top,
            slope=slope,
            reach=signed,
            depth=depth,
            cumulative=sums / sums[-1],
            log_mass=peak + jnp.log(sums[-1]),
        )
        return materialize(envelope)  # Or else it would be worked out again for every proposal.

    def draw(self, which: Array, where: Array, first: Array, last: Array) -> tuple[Array, Array]:
        """Make a point from each pair of uniforms, and return the log envelope there too."""
        piece = choose_cells(self.cumulative, which)
        origin, height, slope, reach, depth = take(
            (self.origin, self.height, self.slope, self.reach, self.depth), piece
        )
        offset = reach * jnp.where(depth == 0, where, -jnp.log1p(-where * depth))
        # The target and the output both read the points, and each would repeat the gathers.
        x = materialize(jnp.clip(origin + offset, first, last))
        return x, height + slope * (x - origin)
