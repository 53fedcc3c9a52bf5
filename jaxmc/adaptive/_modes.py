"""The modes of a target, with Laplace's approximation at each.

Local searches run from many starts. Newton's method then goes on from the highest of their
endpoints, with a Hessian from differences of gradients. The mode that it finds accounts for all the
endpoints on its slopes, and the highest of the others is next.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from jaxmc._core.record import Record, static
from jaxmc._kernels.backend import next_power_of_two
from jaxmc.adaptive._flat_target import FlatTarget, GradientRequest
from jaxmc.adaptive._local_search import Endpoints, LocalSearches
from jaxmc.fitting._laplace import whiten

# The searches together take about this much `estimated_work` in each iteration. The most starts
# almost surely find a basin that holds 1% of them, and the fewest one that holds 10%.
_SEARCH_WORK, _FEWEST_STARTS, _MOST_STARTS = 2**21, 64, 1024
_HESSIAN_SCALARS = 2**24  # The memory for the searches' Hessians.

_SLOT_COORDINATES = 768  # The slots times the dimension. It bounds the cost of a mixture's density.

_PROBE = 0.05  # Gradients are compared this many standard deviations to each side.
_SPIKE = 0.1  # A drop over that distance, which the gradients do not explain, shows a spike.
_NEAR = 0.1  # A point within this many standard deviations of a mode is at it.
# There, the curvature along each axis is within this factor of 1, and no direction is much flatter.
_CURVATURE_FACTOR, _FLATTEST = 2, 0.25
_MAX_NEWTON_STEPS = 16
_MAX_MISSES = 4  # The runs of Newton's method that may end at no mode, or at a known one.
_NEGLIGIBLE_LOG_MASS = -10.0  # Relative to the largest mode.


class Modes(NamedTuple):
    """The modes in a fixed number of slots. An empty slot has a `log_mass` of -inf."""

    centres: Array
    axes: Array  # The columns of each are one standard deviation long.
    log_masses: Array  # Laplace's approximations.
    has_others: Array  # Whether some searches ended high, at no mode that is listed.
    is_overfull: Array  # Whether that was for lack of slots.
    singleton_share: Array  # The part of the mass in modes that only one search found.
    best: Array  # The highest point that was seen, whether or not it is a mode.
    num_evals: Array


def num_starts_for(target: FlatTarget) -> int:
    affordable = _SEARCH_WORK / (target.gradient_work + target.dim**2)
    count = min(max(affordable, _FEWEST_STARTS), _MOST_STARTS, _HESSIAN_SCALARS / target.dim**2)
    return next_power_of_two(int(count) // 2 + 1)


def find_modes(target: FlatTarget, starts: Array) -> Modes:
    dim = target.dim
    num_rows = max(len(starts), 2 * dim + 1)
    searches = LocalSearches(max_steps=min(250 + 2 * dim, 500), num_rows=num_rows)
    ends = target.driver.run(searches, target.gradients, starts)
    newton = _NewtonFits(
        ends, num_slots=min(max(_SLOT_COORDINATES // dim, 4), 32), num_rows=num_rows
    )
    modes: Modes = target.driver.run(newton, target.gradients)
    return modes._replace(num_evals=modes.num_evals * target.evals_per_gradient)


class _Newton(NamedTuple):
    """One run of Newton's method."""

    start: Array  # The number of the endpoint that it began at.
    x: Array
    value: Array
    axes: Array
    step: Array  # From x to the next trial point.
    num_steps: Array


class _State(NamedTuple):
    newton: _Newton
    centres: Array
    axes: Array
    log_masses: Array
    hits: Array  # For each slot, the number of searches that its mode accounts for.
    is_open: Array  # For each endpoint, whether it may still be at a mode that is not listed.
    num_modes: Array
    num_misses: Array
    has_failed: Array  # Whether a run of Newton's method found no mode.
    num_steps: Array


class _NewtonFits(Record):
    """The method, for `Driver.run`. Each iteration is one step of one run of Newton's method."""

    ends: Endpoints
    num_slots: int = static()
    num_rows: int = static()

    def init(self) -> _State:
        (_, dim), dtype, slots = self.ends.x.shape, self.ends.x.dtype, self.num_slots
        # A mode that is e^2 times wider in every direction is lower by 2 dim, at an equal mass.
        margin = 2 * dim - _NEGLIGIBLE_LOG_MASS
        values = self.ends.values
        masses = values + jnp.sum(jnp.log(self.ends.scales), axis=1)
        is_open = values > jnp.max(values) - margin
        is_open |= masses > masses[jnp.argmax(values)] - margin
        # A search that was cut short may be on its way to a mode of any height.
        is_open |= ~self.ends.has_converged & (values > -jnp.inf)
        return _State(
            newton=self._from_highest(is_open),
            centres=jnp.zeros((slots, dim), dtype),
            axes=jnp.broadcast_to(jnp.eye(dim, dtype=dtype), (slots, dim, dim)),
            log_masses=jnp.full(slots, -jnp.inf, dtype),
            hits=jnp.zeros(slots, jnp.int32),
            is_open=is_open,
            num_modes=jnp.int32(0),
            num_misses=jnp.int32(0),
            has_failed=jnp.array(False),
            num_steps=jnp.int32(0),
        )

    def propose(self, state: _State) -> GradientRequest:
        """Ask for the trial point, and a point to each side of it along each axis."""
        newton, sides = state.newton, _PROBE * state.newton.axes.T
        offsets = jnp.concatenate([jnp.zeros_like(sides[:1]), sides, -sides])
        count = len(offsets)
        x = (newton.x + newton.step)[None] + jnp.pad(offsets, ((0, self.num_rows - count), (0, 0)))
        scales = jnp.broadcast_to(jnp.linalg.norm(newton.axes, axis=1)[None], x.shape)
        return GradientRequest(x, scales, jnp.int32(count))

    def update(
        self, state: _State, _: GradientRequest, results: tuple[Array, Array]
    ) -> tuple[_State, None]:
        newton, is_at_mode = _newton_step(state.newton, *results)
        going_on = state._replace(newton=newton, num_steps=state.num_steps + 1)
        has_ended = is_at_mode | (newton.num_steps >= _MAX_NEWTON_STEPS)
        return optax.tree.where(has_ended, self._record(going_on, is_at_mode), going_on), None

    def done(self, state: _State) -> Array:
        is_spent = (state.num_modes >= self.num_slots) | (state.num_misses >= _MAX_MISSES)
        return is_spent | ~jnp.any(state.is_open)

    def finalize(self, state: _State) -> Modes:
        relative = state.log_masses - jnp.max(state.log_masses)
        weights = jnp.where(relative > _NEGLIGIBLE_LOG_MASS, jnp.exp(relative), 0)
        has_open = jnp.any(state.is_open & self._is_telling)
        num_gradients = self.ends.num_gradients + state.num_steps * (2 * self.ends.x.shape[1] + 1)
        return Modes(
            centres=state.centres,
            axes=state.axes,
            log_masses=jnp.where(weights > 0, state.log_masses, -jnp.inf),
            has_others=has_open | state.has_failed,
            is_overfull=has_open & jnp.all(weights > 0),
            singleton_share=jnp.sum(weights * (state.hits <= 1)) / jnp.maximum(jnp.sum(weights), 1),
            best=self.ends.x[jnp.argmax(self.ends.values)],
            num_evals=num_gradients.astype(weights.dtype),
        )

    def fraction_done(self, state: _State) -> Array:
        return jnp.where(self.done(state), 1, 1 - jnp.mean(state.is_open))

    @property
    def _is_telling(self) -> Array:
        """Whether an endpoint is a sign of a mode: its search converged, or beat all that did."""
        values, has_converged = self.ends.values, self.ends.has_converged
        return has_converged | (values > jnp.max(jnp.where(has_converged, values, -jnp.inf)))

    def _from_highest(self, is_open: Array) -> _Newton:
        """Start at the highest open endpoint. Those of stragglers come last."""
        is_first = is_open & self._is_telling
        is_eligible = jnp.where(jnp.any(is_first), is_first, is_open)
        start = jnp.argmax(jnp.where(is_eligible, self.ends.values, -jnp.inf))
        x = self.ends.x[start]
        return _Newton(
            start=start,
            x=x,
            value=jnp.array(-jnp.inf, x.dtype),
            axes=jnp.diag(self.ends.scales[start]),
            step=jnp.zeros_like(x),
            num_steps=jnp.int32(0),
        )

    def _record(self, state: _State, is_at_mode: Array) -> _State:
        """List the mode if it is new, close the endpoints that it accounts for, and start anew."""
        newton, ends, dim = state.newton, self.ends, len(state.newton.x)
        gaps = jnp.concatenate([state.centres, ends.x]) - newton.x[None]
        squares = jnp.sum(jnp.linalg.solve(newton.axes, gaps.T) ** 2, axis=0)
        to_modes, to_ends = squares[: self.num_slots], squares[self.num_slots :]
        is_new = is_at_mode & ~jnp.any((to_modes < 1) & (state.log_masses > -jnp.inf))
        # A point on the slopes is at least half as far below the peak as the quadratic says.
        is_on_slope = to_ends / 2 < 2 * (newton.value - ends.values) + 1
        is_closed = jnp.where(is_at_mode, is_on_slope, to_ends < 1).at[newton.start].set(True)
        log_volume = jnp.linalg.slogdet(newton.axes)[1] + dim / 2 * math.log(2 * math.pi)

        slot = jnp.where(is_new, state.num_modes, self.num_slots)
        is_open = state.is_open & ~is_closed
        hits = jnp.sum(state.is_open & is_closed & self._is_telling, dtype=jnp.int32)
        return state._replace(
            newton=self._from_highest(is_open),
            centres=state.centres.at[slot].set(newton.x, mode="drop"),
            axes=state.axes.at[slot].set(newton.axes, mode="drop"),
            log_masses=state.log_masses.at[slot].set(newton.value + log_volume, mode="drop"),
            hits=state.hits.at[slot].set(hits, mode="drop"),
            is_open=is_open,
            num_modes=state.num_modes + is_new,
            num_misses=state.num_misses + ~is_new,
            has_failed=state.has_failed | (~is_at_mode & self._is_telling[newton.start]),
        )


def _newton_step(newton: _Newton, values: Array, gradients: Array) -> tuple[_Newton, Array]:
    """Accept or shorten the step, and fit the axes to the curvature. Say if this is a mode."""
    dim, axes = len(newton.x), newton.axes
    along_axes = gradients[: 2 * dim + 1] @ axes
    hessian = (along_axes[1 : dim + 1] - along_axes[dim + 1 :]) / (2 * _PROBE)
    # An axis is taken to be eight times too long if it reaches a wall, or steps off a narrow spike.
    rounding = 16 * jnp.finfo(values.dtype).eps * jnp.abs(values[0])
    drops = values[0] - jnp.mean(values[1 : 2 * dim + 1].reshape(2, dim), axis=0)
    is_seen = drops < _SPIKE + rounding + _PROBE**2 * jnp.abs(jnp.diag(hessian))
    is_seen &= jnp.all(jnp.isfinite(hessian), axis=1)
    walled = 64 * jnp.eye(dim, dtype=axes.dtype)
    curvature = jnp.where(jnp.outer(is_seen, is_seen), -hessian, walled)
    change, eigenvalues = whiten(curvature)
    whitened_step = change.T @ along_axes[0]

    is_accepted = (values[0] >= newton.value - rounding - _NEAR**2) & jnp.isfinite(values[0])
    is_accepted &= jnp.all(jnp.isfinite(whitened_step))
    # At a mode the step is short, and the axes that measured the curvature already fitted it.
    is_near = jnp.sum(whitened_step**2) < _NEAR**2 + rounding
    is_fitted = jnp.abs(jnp.log(jnp.diag(curvature))) < math.log(_CURVATURE_FACTOR)
    has_settled = jnp.all(is_fitted) & (jnp.min(eigenvalues) > _FLATTEST)
    moved = newton._replace(
        x=newton.x + newton.step,
        value=values[0],
        axes=axes @ change,
        step=axes @ (change @ whitened_step),
    )
    newton = optax.tree.where(is_accepted, moved, newton._replace(step=newton.step / 8))
    return newton._replace(num_steps=newton.num_steps + 1), is_accepted & is_near & has_settled
