"""The modes of a target, with Laplace's approximation at each.

Local searches run from many starts. Newton's method then goes on from the highest of their
endpoints, with a Hessian from differences of gradients. The mode that it finds accounts for all the
endpoints on its slopes, and the highest of the others is next. Once a run has found nothing new,
endpoints that are stationary go before those that are merely high.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxmc._core.record import Record, static
from jaxmc._kernels.backend import next_power_of_two
from jaxmc.adaptive._flat_target import FlatTarget, GradientRequest
from jaxmc.adaptive._local_search import Endpoints, LocalSearches
from jaxmc.adaptive._newton import MAX_NEWTON_STEPS, Newton

# The searches together take about this much `estimated_work` in each iteration. 1,024 starts
# almost surely hit a basin of probability 1%, and 64 one of 10%.
_SEARCH_WORK, _FEWEST_STARTS, _MOST_STARTS = 2**21, 64, 1024
_HESSIAN_SCALARS = 2**24  # The memory for the searches' Hessians.

_SLOT_COORDINATES = 768  # The slots times the dimension. It bounds the cost of a mixture's density.

_MAX_MISSES = 4  # The runs of Newton's method that may end at no mode, or at a known one.
_NO_GAIN = 1e-4  # An endpoint is stationary if a step would raise the log-density by less.
_DISTANT, _FLAT = 3, 0.1  # A distance and a gradient, in the standard deviations of a mode.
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


def num_rows_for(target: FlatTarget) -> int:
    """Return the size to which every request for gradients is padded, to share one executable."""
    return max(num_starts_for(target), 2 * target.dim + 1)


def find_modes(target: FlatTarget, starts: Array) -> Modes:
    dim = target.dim
    num_rows = num_rows_for(target)
    searches = LocalSearches(max_steps=min(250 + 2 * dim, 500), num_rows=num_rows)
    ends = target.driver.run(searches, target.gradients, starts)
    newton = _NewtonFits(
        ends, num_slots=min(max(_SLOT_COORDINATES // dim, 4), 32), num_rows=num_rows
    )
    modes: Modes = target.driver.run(newton, target.gradients)
    return modes._replace(num_evals=modes.num_evals * target.evals_per_gradient)


class _State(NamedTuple):
    newton: Newton
    start: Array  # The number of the endpoint at which that run began.
    centres: Array
    axes: Array
    log_masses: Array
    peak_values: Array  # The log-densities at the modes.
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
        is_open = self.ends.values > -jnp.inf
        start = self._next_start(is_open, has_missed=jnp.array(False))
        return _State(
            newton=self._newton_from(start),
            start=start,
            centres=jnp.zeros((slots, dim), dtype),
            axes=jnp.broadcast_to(jnp.eye(dim, dtype=dtype), (slots, dim, dim)),
            log_masses=jnp.full(slots, -jnp.inf, dtype),
            peak_values=jnp.full(slots, -jnp.inf, dtype),
            hits=jnp.zeros(slots, jnp.int32),
            is_open=is_open,
            num_modes=jnp.int32(0),
            num_misses=jnp.int32(0),
            has_failed=jnp.array(False),
            num_steps=jnp.int32(0),
        )

    def propose(self, state: _State) -> GradientRequest:
        return state.newton.request(self.num_rows)

    def update(
        self, state: _State, _: GradientRequest, results: tuple[Array, Array]
    ) -> tuple[_State, None]:
        newton, is_at_mode = state.newton.advanced(*results)
        going_on = state._replace(newton=newton, num_steps=state.num_steps + 1)
        has_ended = is_at_mode | (newton.num_steps >= MAX_NEWTON_STEPS)
        return lax.cond(has_ended, self._record, lambda same, _: same, going_on, is_at_mode), None

    def done(self, state: _State) -> Array:
        is_spent = (state.num_modes >= self.num_slots) | (state.num_misses >= _MAX_MISSES)
        return is_spent | ~jnp.any(state.is_open)

    def finalize(self, state: _State) -> Modes:
        relative = state.log_masses - jnp.max(state.log_masses)
        weights = jnp.where(relative > _NEGLIGIBLE_LOG_MASS, jnp.exp(relative), 0)
        has_open = jnp.any(state.is_open & self._suggests_mode)
        # Laplace's approximation at the tip of a funnel has next to none of the funnel's mass.
        lacks_highest = weights[jnp.argmax(state.peak_values)] == 0
        num_gradients = self.ends.num_gradients + state.num_steps * (2 * self.ends.x.shape[1] + 1)
        return Modes(
            centres=state.centres,
            axes=state.axes,
            log_masses=jnp.where(weights > 0, state.log_masses, -jnp.inf),
            has_others=has_open | state.has_failed | lacks_highest,
            is_overfull=has_open & jnp.all(weights > 0),
            singleton_share=jnp.sum(weights * (state.hits <= 1)) / jnp.maximum(jnp.sum(weights), 1),
            best=self.ends.x[jnp.argmax(self.ends.values)],
            num_evals=num_gradients.astype(weights.dtype),
        )

    def fraction_done(self, state: _State) -> Array:
        return jnp.where(self.done(state), 1, 1 - jnp.mean(state.is_open))

    @property
    def _suggests_mode(self) -> Array:
        """Whether an endpoint is a sign of a mode: its search converged, or beat all that did."""
        values, has_converged = self.ends.values, self.ends.has_converged
        return has_converged | (values > jnp.max(jnp.where(has_converged, values, -jnp.inf)))

    def _may_matter(self, log_masses: Array) -> Array:
        """Whether an endpoint may be at a mode that is not negligible beside those listed."""
        ends, dim = self.ends, self.ends.x.shape[1]
        # A mode that is e^2 times wider in every direction is lower by 2 dim, at an equal mass.
        # The rough masses get the same margin, since each of their scales may be that far out.
        margin = 2 * dim - _NEGLIGIBLE_LOG_MASS
        rough_masses = ends.values + jnp.sum(jnp.log(math.sqrt(2 * math.pi) * ends.scales), axis=1)
        is_high = ends.values > jnp.max(ends.values) - margin
        # A search that was cut short may be on its way to a mode of any height.
        return is_high | (rough_masses > jnp.max(log_masses) - margin) | ~ends.has_converged

    def _next_start(self, is_open: Array, has_missed: Array) -> Array:
        """Choose the highest open endpoint. Those of searches that were cut short come last.

        After a miss, the endpoints that are most nearly stationary come first, since all the high
        ones may be of searches that stalled on their way up one funnel.
        """
        gains = jnp.where(is_open, self.ends.gains, jnp.inf)
        is_stationary = gains <= jnp.maximum(jnp.nanmin(gains), _NO_GAIN)
        is_first = is_open & jnp.where(has_missed, is_stationary, self._suggests_mode)
        is_eligible = jnp.where(jnp.any(is_first), is_first, is_open)
        return jnp.argmax(jnp.where(is_eligible, self.ends.values, -jnp.inf))

    def _newton_from(self, start: Array) -> Newton:
        return Newton.at(self.ends.x[start], jnp.diag(self.ends.scales[start]))

    def _record(self, state: _State, is_at_mode: Array) -> _State:
        """List the mode if it is new, close the endpoints that it accounts for, and start anew."""
        newton, ends, dim = state.newton, self.ends, len(state.newton.x)
        gaps = jnp.concatenate([state.centres, ends.x]) - newton.x[None]
        squares = jnp.sum(jnp.linalg.solve(newton.axes, gaps.T) ** 2, axis=0)
        to_modes, to_ends = squares[: self.num_slots], squares[self.num_slots :]
        # A wide mode may have a narrow one within a standard deviation, but that is far higher.
        is_level = jnp.isclose(state.peak_values, newton.value, atol=1, rtol=1e-5)
        is_new = is_at_mode & ~jnp.any((to_modes < 1) & is_level)
        # A point on the slopes is at least half as far below the peak as the quadratic says.
        is_on_slope = to_ends / 2 < 2 * (newton.value - ends.values) + 1
        # But a distant point at which the density is flat is at another mode, perhaps a wide one.
        is_flat = jnp.linalg.norm(ends.gradients @ newton.axes, axis=1) < _FLAT
        is_on_slope &= ~is_flat | (to_ends < _DISTANT**2)
        is_closed = jnp.where(is_at_mode, is_on_slope, to_ends < 1).at[state.start].set(True)
        log_volume = jnp.linalg.slogdet(newton.axes)[1] + dim / 2 * math.log(2 * math.pi)

        slot = jnp.where(is_new, state.num_modes, self.num_slots)
        log_masses = state.log_masses.at[slot].set(newton.value + log_volume, mode="drop")
        is_open = state.is_open & ~is_closed & self._may_matter(log_masses)
        num_misses = state.num_misses + ~is_new
        hits = jnp.sum(state.is_open & is_closed & self._suggests_mode, dtype=jnp.int32)
        start = self._next_start(is_open, has_missed=num_misses > 0)
        return state._replace(
            newton=self._newton_from(start),
            start=start,
            centres=state.centres.at[slot].set(newton.x, mode="drop"),
            axes=state.axes.at[slot].set(newton.axes, mode="drop"),
            log_masses=log_masses,
            peak_values=state.peak_values.at[slot].set(newton.value, mode="drop"),
            hits=state.hits.at[slot].set(hits, mode="drop"),
            is_open=is_open,
            num_modes=state.num_modes + is_new,
            num_misses=num_misses,
            has_failed=state.has_failed | (~is_at_mode & self._suggests_mode[state.start]),
        )
