"""Measure the mass in the neck of a funnel, by Laplace's method at each depth.

Neither tempering nor importance sampling gets far down a neck, since a draw that is a little too
wide in each of many coordinates has no weight. But with the scale parameter held fixed, the other
coordinates are nearly normal. So that parameter is stepped along a grid, Newton's method finds the
conditional mode at each level (Tierney and Kadane, 1986), and points are drawn round it. They are
an importance sample of the whole neck, which owes nothing to how well a mixture fits there.

A narrow quadratic penalty holds the parameter at its level, so Newton's method needs no change.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from jaxmc._core.record import Record, static
from jaxmc._core.types import RawKey
from jaxmc._kernels.bits import subkey
from jaxmc._kernels.variates import normals
from jaxmc.adaptive._flat_target import FlatTarget, GradientRequest
from jaxmc.adaptive._mixture import Slot
from jaxmc.adaptive._modes import num_rows_for
from jaxmc.adaptive._newton import MAX_NEWTON_STEPS, Newton

# These are round numbers, which were tried on centred hierarchical models with vague priors.
NUM_LEVELS = 64
_HELD_WITHIN = 0.05  # The width of the penalty, in standard deviations of the parameter.
# The first step is this many standard deviations, and each may be this many times the last. None
# shrinks a coordinate by more than about the second figure, in logs.
_GROWTH, _MOST_SHRINKAGE = 1.2, 0.7
_DEEPEST_DIP = 25  # The grid ends where the log of the marginal density has fallen by this.
_FEWEST_FLOATS = 60  # It also ends where a standard deviation spans only this many floats.
# Wherever it ends, it was in a neck if some log scale had fallen by this much.
_NECK_DEPTH = 3


class Direction(NamedTuple):
    """A coordinate, and the sign of the direction along it in which the others narrow."""

    axis: Array
    sign: Array


class NeckSample(NamedTuple):
    """Weighted points, in runs of equal length for each level."""

    x: Array
    values: Array  # The target's log-densities.
    log_weights: Array  # Their mean estimates the mass that the grid spans.
    log_remainder: Array  # A guess at the mass past the last, if the grid ended in a neck.
    num_evals: Array


def sample_neck(
    key: RawKey, target: FlatTarget, bulk: Slot, direction: Direction, count: int
) -> NeckSample:
    """Follow a neck from the centre of a slot. `count` is a multiple of `NUM_LEVELS`."""
    method = _ConditionalModes(
        bulk.centre, bulk.factor, direction, num_rows_for(target), target.eps, count
    )
    end: _State = target.driver.run(method, target.gradients, key)
    x = end.x.reshape(count, target.dim)
    values = target.values(x)
    num_gradients = end.num_steps.astype(values.dtype) * (2 * target.dim + 1)
    return NeckSample(
        x=x,
        values=values,
        log_weights=values + end.log_offsets.ravel(),
        log_remainder=end.log_remainder,
        num_evals=count + num_gradients * target.evals_per_gradient,
    )


class _State(NamedTuple):
    standard: Array  # Standard normal draws, which every level shares.
    x: Array  # The points of each level.
    log_offsets: Array  # What to add to the target's log-densities to get their log weights.
    newton: Newton
    level: Array  # The number of the level that Newton's method is at.
    depth: Array  # Its distance from the first.
    spacing: Array  # Its distance from the one before.
    log_scales: Array  # Of each coordinate given the others, at the last level.
    total_falls: Array  # How far those have fallen since the first.
    log_marginal: Array  # The last level's Laplace approximation of the marginal density.
    log_peak: Array  # The highest of those.
    log_remainder: Array
    num_steps: Array
    is_done: Array


class _ConditionalModes(Record):
    """The method, for `Driver.run`. Each iteration is one step of Newton's method."""

    centre: Array
    cholesky: Array
    direction: Direction
    num_rows: int = static()
    eps: float = static()
    count: int = static()

    def init(self, key: RawKey) -> _State:
        shape = NUM_LEVELS, self.count // NUM_LEVELS, len(self.centre)
        zero = jnp.zeros((), self.centre.dtype)
        standard = normals(subkey(key, 0), math.prod(shape[1:]), zero.dtype).reshape(shape[1:])
        return _State(
            standard=standard,
            x=jnp.broadcast_to(self.centre, shape),
            log_offsets=jnp.full(shape[:2], zero - jnp.inf),
            newton=Newton.at(self.centre, self.cholesky),
            level=jnp.int32(0),
            depth=zero,
            spacing=self._scale,
            log_scales=jnp.zeros_like(self.centre),
            total_falls=jnp.zeros_like(self.centre),
            log_marginal=zero - jnp.inf,
            log_peak=zero - jnp.inf,
            log_remainder=zero - jnp.inf,
            num_steps=jnp.int32(0),
            is_done=jnp.array(False),
        )

    def propose(self, state: _State) -> GradientRequest:
        return state.newton.request(self.num_rows)

    def update(
        self, state: _State, request: GradientRequest, results: tuple[Array, Array]
    ) -> tuple[_State, None]:
        distances = self._distances(request.x, state.depth)
        values = results[0] - distances**2 / 2
        gradients = results[1] - jnp.outer(distances / self._width, self._unit)
        newton, is_at_mode = state.newton.advanced(values, gradients)
        going_on = state._replace(
            newton=newton,
            num_steps=state.num_steps + 1,
            is_done=newton.num_steps >= MAX_NEWTON_STEPS,
        )
        return optax.tree.where(is_at_mode, self._next_level(going_on), going_on), None

    def done(self, state: _State) -> Array:
        return state.is_done

    def finalize(self, state: _State) -> _State:
        return state

    def fraction_done(self, state: _State) -> Array:
        return jnp.where(state.is_done, 1, state.level / NUM_LEVELS)

    @property
    def _unit(self) -> Array:
        return (jnp.arange(len(self.centre)) == self.direction.axis).astype(self.centre.dtype)

    @property
    def _scale(self) -> Array:
        return jnp.linalg.norm(self.cholesky[self.direction.axis])

    @property
    def _width(self) -> Array:
        return _HELD_WITHIN * self._scale

    def _distances(self, x: Array, depth: Array) -> Array:
        """Return how far each row is from the level, in widths of the penalty that holds it."""
        axis, sign = self.direction
        return (x[:, axis] - self.centre[axis] - sign * depth) / self._width

    def _next_level(self, state: _State) -> _State:
        """Draw the points of this level, and start Newton's method at the next."""
        newton, dim = state.newton, len(self.centre)
        log_volume = jnp.linalg.slogdet(newton.axes)[1]
        # This is the normal's normalising constant over that of the penalty.
        log_constant = log_volume + (dim - 1) / 2 * math.log(2 * math.pi) - jnp.log(self._width)
        log_marginal = newton.value + log_constant
        log_scales = -jnp.log(jnp.linalg.norm(jnp.linalg.inv(newton.axes), axis=0))
        falls = jnp.where(state.level == 0, 0, state.log_scales - log_scales)
        spacing = state.spacing * jnp.minimum(_GROWTH, _MOST_SHRINKAGE / jnp.max(jnp.abs(falls)))

        x = newton.x[None] + state.standard @ newton.axes.T
        log_offsets = (
            jnp.sum(state.standard**2, axis=1) - self._distances(x, state.depth) ** 2
        ) / 2
        log_offsets += log_constant + jnp.log(NUM_LEVELS * (state.spacing + spacing) / 2)

        is_rounded = jnp.any(jnp.exp(log_scales) < _FEWEST_FLOATS * self.eps * jnp.abs(newton.x))
        has_dipped = log_marginal < state.log_peak - _DEEPEST_DIP
        # Extrapolate the marginal exponentially, with a decay length of at most the depth so far.
        decay = (state.log_marginal - log_marginal) / state.spacing
        log_remainder = log_marginal - jnp.log(jnp.maximum(decay, 1 / state.depth))
        is_in_neck = jnp.max(state.total_falls + falls) > _NECK_DEPTH
        moved = newton.x + self.direction.sign * spacing * self._unit
        return state._replace(
            x=state.x.at[state.level].set(x),
            log_offsets=state.log_offsets.at[state.level].set(log_offsets),
            newton=Newton.at(moved, newton.axes),
            level=state.level + 1,
            depth=state.depth + spacing,
            spacing=spacing,
            log_scales=log_scales,
            total_falls=state.total_falls + falls,
            log_marginal=log_marginal,
            log_peak=jnp.maximum(state.log_peak, log_marginal),
            log_remainder=jnp.where(is_in_neck, log_remainder, -jnp.inf),
            is_done=has_dipped | is_rounded | (state.level + 1 >= NUM_LEVELS),
        )
