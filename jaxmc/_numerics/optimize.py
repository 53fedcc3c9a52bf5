"""Local maximisation of a log-density that may have walls of -inf."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.typing import ArrayLike

from jaxmc._core.compiling.stages import stage, staged_while
from jaxmc._core.types import Converted, PyTree

# The line search tries these multiples of the L-BFGS step side by side.
_TRIAL_STEPS = (1.0, 0.5, 2.0, 0.2, 8.0, 0.03, 64.0, 0.002)
# All of them shrink by the first factor when none improves, and recover by the second when one
# does.
_SHRINK, _GROW = 1e-3, 32
_MAX_STALLS = 3  # A search ends after this many steps in a row with no improvement.

# From points of shape (searches, trial steps, coordinates) to the objective and its gradient there.
Objective = Callable[[Array], tuple[Array, Array]]
_Bounds = tuple[Array, Array] | None


class _Search(NamedTuple):
    """One local search."""

    x: Array
    value: Array
    gradient: Array
    trial_points: Array  # Where to evaluate the objective next.
    lbfgs: optax.OptState
    step_scale: Array
    stalls: Array  # How many steps in a row have not improved.
    is_running: Array


class _State(NamedTuple):
    searches: _Search  # A row for each start.
    steps: Array
    is_running: Array


def maximize(
    objective: Objective, starts: ArrayLike, max_steps: int, box: _Bounds = None
) -> tuple[Array, Array]:
    """Run optax's L-BFGS from each row of `starts`, and return the best points and their values.

    A Wolfe line search assumes a smooth objective and fails at the edge of a support. Taking the
    best of several trial steps only ever moves uphill, treats NaN as a wall, and has no inner loop
    to serialise under `vmap`. The objective is evaluated outside `_step`, so that compiles once.
    """

    def step(state: _State) -> _State:
        values, gradients = objective(state.searches.trial_points)
        return _step(state, values, gradients, box, np.int32(max_steps))

    last = staged_while(lambda state: state.is_running, step, _begin(starts)).searches
    return last.x, last.value


def as_trial_points(*points: Array) -> Array:
    """Stack a few points per search as an `Objective` takes them, repeating the last as needed."""
    return jnp.stack([*points, *points[-1:] * (len(_TRIAL_STEPS) - len(points))], axis=1)


def _lbfgs(x: Array) -> optax.GradientTransformation:
    return optax.scale_by_lbfgs(memory_size=min(8, x.shape[-1] + 1))


@stage(optimize=False)
def _begin(starts: Converted) -> _State:
    def at(x: Array) -> _Search:
        one = jnp.ones((), x.dtype)
        return _Search(
            x=x,
            value=-jnp.inf * one,
            gradient=x,  # The first step replaces it.
            trial_points=jnp.broadcast_to(x, (len(_TRIAL_STEPS), len(x))),
            lbfgs=_lbfgs(x).init(x),
            step_scale=one,
            stalls=jnp.int32(0),
            is_running=jnp.array(True),
        )

    return _State(searches=jax.vmap(at)(starts), steps=jnp.int32(0), is_running=jnp.array(True))


@stage(optimize=False)
def _step(
    state: _State, values: Array, gradients: Array, box: _Bounds, max_steps: ArrayLike
) -> _State:
    def step(search: _Search, values: Array, gradients: Array, box: _Bounds) -> _Search:
        return _plan_trials(_move_to_best(search, values, gradients, state.steps == 0), box)

    searches = jax.vmap(step)(state.searches, values, gradients, box)
    is_running = jnp.any(searches.is_running) & (state.steps < max_steps)
    return _State(searches=searches, steps=state.steps + 1, is_running=is_running)


def _move_to_best(search: _Search, values: Array, gradients: Array, is_first: Array) -> _Search:
    """Move to the best trial point if it is an improvement, and otherwise restart L-BFGS."""
    values = jnp.where(jnp.isnan(values), -jnp.inf, values).astype(search.value.dtype)
    best = jnp.argmax(values)
    improved = search.is_running & (is_first | (values[best] > search.value))
    gradient = jnp.nan_to_num(gradients[best], nan=0.0, posinf=1.0, neginf=-1.0)
    value = jnp.where(improved, values[best], search.value)
    stalls, scale = jnp.where(improved, 0, search.stalls + 1), search.step_scale
    return search._replace(
        x=jnp.where(improved, search.trial_points[best], search.x),
        value=value,
        gradient=jnp.where(improved, gradient, search.gradient),
        lbfgs=optax.tree.where(improved, search.lbfgs, _lbfgs(search.x).init(search.x)),
        step_scale=jnp.where(improved, jnp.minimum(scale * _GROW, 1), scale * _SHRINK),
        stalls=stalls,
        is_running=search.is_running & (stalls < _MAX_STALLS) & (value < jnp.inf),
    )


def _plan_trials(search: _Search, box: _Bounds) -> _Search:
    """Choose the next trial points, along the L-BFGS direction and inside the box."""

    def project(x: Array) -> Array:
        return x if box is None else jnp.clip(x, *box)

    x = search.x
    blocked = project(x + jnp.sign(search.gradient) * (1 + jnp.abs(x))) == x
    gradient = jnp.where(blocked, 0, search.gradient)
    downhill, lbfgs = _lbfgs(x).update(-gradient, search.lbfgs, x)
    steepest = gradient / jnp.maximum(jnp.max(jnp.abs(gradient)), jnp.finfo(x.dtype).tiny)
    # Where the objective is convex or linear, the L-BFGS direction is of no use.
    rise = -jnp.sum(downhill * gradient)
    trusted = (rise > 0) & (rise < jnp.inf)
    direction = jnp.where(trusted, -downhill, steepest * jnp.maximum(jnp.max(jnp.abs(x)), 1))
    lengths = search.step_scale * jnp.array(_TRIAL_STEPS, x.dtype)
    trial_points = jax.vmap(lambda length: project(x + length * direction))(lengths)
    return search._replace(trial_points=trial_points, lbfgs=lbfgs)


def can_trace(gradient: Callable[[PyTree], PyTree], example: PyTree) -> bool:
    """Whether `gradient` can be traced. Reverse mode fails in a `while_loop` or a callback."""
    try:
        jax.eval_shape(gradient, example)
    except (ValueError, TypeError, NotImplementedError):
        return False
    return True


def central_differences(
    function: Callable[[Array], PyTree], x: Array, steps: Array
) -> tuple[PyTree, PyTree]:
    """Return the scalars that `function` gives at the vector x, and an estimate of their gradients.

    Each coordinate has its own step. All the points are evaluated in one batch.
    """
    offsets = jnp.concatenate([jnp.zeros_like(x)[None], jnp.diag(steps), -jnp.diag(steps)])
    results = jax.vmap(function)(x[None] + offsets)

    def slopes(values: Array) -> Array:
        ahead, behind = values[1:].reshape(2, -1)
        return (ahead - behind) / (2 * steps)

    return jax.tree.map(lambda values: values[0], results), jax.tree.map(slopes, results)
