"""BFGS from many starts at once, as a state machine.

Each search takes one gradient in each iteration, and shortens its step if that went downhill. This
is for finding which modes there are, cheaply. `_modes.py` then locates each of them precisely.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc._core.record import Record, static
from jaxmc._kernels.rows import take
from jaxmc.adaptive._flat_target import GradientRequest

_SHRINK, _GROW = 0.2, 5  # The factors of the step after a failure, and after a success.
# A search ends once the predicted gain of its next step has fallen five times while under the
# tolerance. A small gain that is rising means that the inverse Hessian is far too small.
_TOLERANCE, _NUM_FALLS = 1e-3, 5
# The first guess at the inverse Hessian is at least this, since BFGS is slow to enlarge one.
_SMALLEST_GUESS = 1e-3
# Once only this fraction of the searches is left, they get this much longer again.
_STRAGGLERS, _GRACE = 0.05, 0.5


class _Search(NamedTuple):
    x: Array
    value: Array
    gradient: Array
    inverse_hessian: Array  # Of minus the log-density.
    direction: Array  # That matrix times the gradient.
    step_size: Array
    trial: Array  # The point to evaluate next.
    has_curvature: Array  # Whether `inverse_hessian` is more than a first guess.
    promised_gain: Array
    num_falls: Array
    is_running: Array


class _State(NamedTuple):
    searches: _Search  # A row for each start.
    num_steps: Array
    step_budget: Array  # It is cut once only stragglers are left.
    num_gradients: Array


class Endpoints(NamedTuple):
    """Where the searches ended, with a row for each."""

    x: Array
    values: Array
    gradients: Array
    scales: Array  # A rough standard deviation for each coordinate.
    has_converged: Array  # Or has stalled.
    gains: Array  # The gradient times a full quasi-Newton step. It is 0 at a mode.
    num_gradients: Array  # For all the searches together.


class LocalSearches(Record):
    """The method, for `Driver.run`."""

    max_steps: int = static()
    num_rows: int = static()  # Of a request, which is padded to share its executable.

    def init(self, starts: Array) -> _State:
        def at(x: Array) -> _Search:
            one = jnp.ones((), x.dtype)
            return _Search(
                x=x,
                value=-jnp.inf * one,
                gradient=jnp.zeros_like(x),
                inverse_hessian=jnp.eye(len(x), dtype=x.dtype),
                direction=jnp.zeros_like(x),
                step_size=one,
                trial=x,
                has_curvature=jnp.array(False),
                promised_gain=jnp.inf * one,
                num_falls=jnp.int32(0),
                is_running=jnp.array(True),
            )

        none = jnp.int32(0)
        return _State(
            jax.vmap(at)(starts),
            num_steps=none,
            step_budget=jnp.int32(self.max_steps),
            num_gradients=none,
        )

    def propose(self, state: _State) -> GradientRequest:
        """Ask for the trial points of the searches that are still running, as the first rows."""
        searches = state.searches
        rows = jnp.nonzero(searches.is_running, size=self.num_rows)[0]
        count = jnp.sum(searches.is_running, dtype=jnp.int32)
        return GradientRequest(take(searches.trial, rows), take(_scales(searches), rows), count)

    def update(
        self, state: _State, request: GradientRequest, results: tuple[Array, Array]
    ) -> tuple[_State, None]:
        # A search that has ended reads another's row, and ignores it.
        rows = jnp.maximum(jnp.cumsum(state.searches.is_running) - 1, 0)
        searches = jax.vmap(_step)(state.searches, *take(results, rows))
        num_steps = state.num_steps + 1
        num_feasible = jnp.sum(searches.value > -jnp.inf)
        has_few_left = jnp.sum(searches.is_running) <= _STRAGGLERS * num_feasible
        with_grace = jnp.minimum(state.step_budget, ((1 + _GRACE) * num_steps).astype(jnp.int32))
        return _State(
            searches,
            num_steps=num_steps,
            step_budget=jnp.where(has_few_left, with_grace, state.step_budget),
            num_gradients=state.num_gradients + request.num_used,
        ), None

    def done(self, state: _State) -> Array:
        return ~jnp.any(state.searches.is_running) | (state.num_steps >= state.step_budget)

    def finalize(self, state: _State) -> Endpoints:
        searches = state.searches
        return Endpoints(
            x=searches.x,
            values=searches.value,
            gradients=searches.gradient,
            scales=_scales(searches),
            has_converged=~searches.is_running,
            gains=jnp.sum(searches.direction * searches.gradient, axis=1),
            num_gradients=state.num_gradients,
        )

    def fraction_done(self, state: _State) -> Array:
        return jnp.where(self.done(state), 1, 1 - jnp.mean(state.searches.is_running))


def _scales(searches: _Search) -> Array:
    return jnp.sqrt(jnp.abs(jnp.diagonal(searches.inverse_hessian, axis1=1, axis2=2)))


def _step(search: _Search, value: Array, gradient: Array) -> _Search:
    """Move to the trial point if it is higher, learn the curvature, and choose the next trial."""
    is_first = search.value == -jnp.inf
    rounding = 4 * jnp.finfo(value.dtype).eps * jnp.abs(search.value)
    is_higher = value > jnp.where(is_first, -jnp.inf, search.value - rounding)
    improved = search.is_running & is_higher & jnp.all(jnp.isfinite(gradient))
    s, y = search.trial - search.x, search.gradient - gradient
    curvature = jnp.sum(s * y)

    # The update of Nocedal and Wright (2006), equation 6.17, with the first scaling of 6.20. It is
    # arranged as H + s v' + v s', and reads H only twice, since that is most of the work.
    guess = jnp.maximum(curvature / jnp.sum(y * y), _SMALLEST_GUESS)
    scale = jnp.where(search.has_curvature, 1, guess)
    h_gradient = jnp.sum(search.inverse_hessian * gradient[None], axis=1)
    h_y = scale * (search.direction - h_gradient)  # y is the old gradient less the new.
    v = ((1 + jnp.sum(y * h_y) / curvature) / 2 * s - h_y) / curvature
    new_direction = scale * h_gradient + jnp.sum(v * gradient) * s + jnp.sum(s * gradient) * v
    learned = improved & (curvature > 0) & jnp.all(jnp.isfinite(new_direction))
    scale, s, v = jnp.where(learned, scale, 1), jnp.where(learned, s, 0), jnp.where(learned, v, 0)
    inverse_hessian = scale * search.inverse_hessian + (jnp.outer(s, v) + jnp.outer(v, s))
    direction = jnp.where(learned, new_direction, jnp.where(improved, h_gradient, search.direction))

    x, value = jnp.where(improved, search.trial, search.x), jnp.where(improved, value, search.value)
    gradient = jnp.where(improved, gradient, search.gradient)
    # Steps grow gradually, since the first guess at H may be far too large. They pass Newton's only
    # where the log-density is convex.
    longer = _GROW * search.step_size
    step_size = jnp.where(learned, jnp.minimum(longer, 1), longer)
    step_size = jnp.where(improved, step_size, _SHRINK * search.step_size)

    # At the start, or if rounding has spoiled the matrix, go up the gradient by at most 1.
    restarts = is_first | ~(jnp.sum(direction * gradient) >= 0)
    direction = jnp.where(restarts, gradient, direction)
    step_size = jnp.where(restarts, 1 / jnp.maximum(jnp.max(jnp.abs(gradient)), 1), step_size)
    step = step_size * direction

    gain = jnp.sum(step * gradient)
    num_falls = jnp.where(gain > _TOLERANCE, 0, search.num_falls + ~(gain > search.promised_gain))
    is_running = search.is_running & (num_falls < _NUM_FALLS) & (value > -jnp.inf)
    return _Search(
        x=x,
        value=value,
        gradient=gradient,
        inverse_hessian=jnp.where(restarts, jnp.eye(len(s), dtype=s.dtype), inverse_hessian),
        direction=direction,
        step_size=step_size,
        trial=jnp.where(is_running, x + step, x),
        has_curvature=(search.has_curvature | learned) & ~restarts,
        promised_gain=gain,
        num_falls=num_falls,
        is_running=is_running,
    )
