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

# Multiples of the L-BFGS step that are tried side by side.
_LADDER = (1.0, 0.5, 2.0, 0.2, 8.0, 0.03, 64.0, 0.002)
_SHRINK = 1e-3
_MAX_STALLS = 3


# From points of shape (climbs, rungs, coordinates) to their heights and slopes.
Survey = Callable[[Array], tuple[Array, Array]]


class _Climb(NamedTuple):
    x: Array
    value: Array
    slope: Array
    candidates: Array  # Where to look next.
    memory: optax.OptState
    reach: Array  # Scales the ladder; it shrinks while no rung is an improvement.
    stalls: Array
    is_running: Array


class _Search(NamedTuple):
    climbs: _Climb
    steps: Array
    is_running: Array


def maximize(
    survey: Survey, starts: ArrayLike, max_steps: int, box: tuple[Array, Array] | None = None
) -> tuple[Array, Array]:
    """Climb from each row of `starts` with optax's L-BFGS; return the best points and their values.

    A Wolfe line search assumes a smooth objective and fails at the edge of a support. Taking the
    best of a ladder of steps only ever moves uphill, treats NaN as a wall, and has no inner loop to
    serialise under `vmap`. Only `survey` knows the objective, so the steps compile once for all.
    """

    def step(search: _Search) -> _Search:
        return _step(search, *survey(search.climbs.candidates), box, np.int32(max_steps))

    last = staged_while(lambda search: search.is_running, step, _begin(starts)).climbs
    return last.x, last.value


def as_trial_points(*points: Array) -> Array:
    """For a survey of a few points on each climb. The last is repeated to fill the rungs."""
    return jnp.stack([*points, *points[-1:] * (len(_LADDER) - len(points))], axis=1)


def _lbfgs(x: Array) -> optax.GradientTransformation:
    return optax.scale_by_lbfgs(memory_size=min(8, x.shape[-1] + 1))


@stage(optimize=False)
def _begin(starts: Converted) -> _Search:
    def at(x: Array) -> _Climb:
        one, candidates = jnp.ones((), x.dtype), jnp.broadcast_to(x, (len(_LADDER), len(x)))
        flags = jnp.int32(0), jnp.array(True)
        return _Climb(x, -jnp.inf * one, x, candidates, _lbfgs(x).init(x), one, *flags)

    return _Search(jax.vmap(at)(starts), jnp.int32(0), jnp.array(True))


@stage(optimize=False)
def _step(
    search: _Search,
    heights: Array,
    slopes: Array,
    box: tuple[Array, Array] | None,
    max_steps: ArrayLike,
) -> _Search:
    def step(
        climb: _Climb, heights: Array, slopes: Array, box: tuple[Array, Array] | None
    ) -> _Climb:
        return _aimed(_moved(climb, heights, slopes, search.steps == 0), box)

    climbs = jax.vmap(step)(search.climbs, heights, slopes, box)
    is_running = jnp.any(climbs.is_running) & (search.steps < max_steps)
    return _Search(climbs, search.steps + 1, is_running)


def _moved(climb: _Climb, heights: Array, slopes: Array, is_first: Array) -> _Climb:
    """To the best candidate, if that is an improvement."""
    heights = jnp.where(jnp.isnan(heights), -jnp.inf, heights).astype(climb.value.dtype)
    best = jnp.argmax(heights)
    improved = climb.is_running & (is_first | (heights[best] > climb.value))
    slope = jnp.nan_to_num(slopes[best], nan=0.0, posinf=1.0, neginf=-1.0)
    value = jnp.where(improved, heights[best], climb.value)
    stalls = jnp.where(improved, 0, climb.stalls + 1)
    return climb._replace(
        x=jnp.where(improved, climb.candidates[best], climb.x),
        value=value,
        slope=jnp.where(improved, slope, climb.slope),
        memory=optax.tree.where(improved, climb.memory, _lbfgs(climb.x).init(climb.x)),
        reach=jnp.where(improved, jnp.minimum(climb.reach * 32, 1), climb.reach * _SHRINK),
        stalls=stalls,
        is_running=climb.is_running & (stalls < _MAX_STALLS) & (value < jnp.inf),
    )


def _aimed(climb: _Climb, box: tuple[Array, Array] | None) -> _Climb:
    """With its next candidates, which lie inside the box."""

    def project(x: Array) -> Array:
        return x if box is None else jnp.clip(x, *box)

    x = climb.x
    blocked = project(x + jnp.sign(climb.slope) * (1 + jnp.abs(x))) == x
    slope = jnp.where(blocked, 0, climb.slope)
    descent, memory = _lbfgs(x).update(-slope, climb.memory, x)
    steepest = slope / jnp.maximum(jnp.max(jnp.abs(slope)), jnp.finfo(x.dtype).tiny)
    # Where the objective is convex or linear, the curvature memory points nowhere useful.
    uphill = -jnp.sum(descent * slope)
    trusted = (uphill > 0) & (uphill < jnp.inf)
    direction = jnp.where(trusted, -descent, steepest * jnp.maximum(jnp.max(jnp.abs(x)), 1))
    lengths = climb.reach * jnp.array(_LADDER, x.dtype)
    candidates = jax.vmap(lambda length: project(x + length * direction))(lengths)
    return climb._replace(candidates=candidates, memory=memory)


def can_trace(gradient: Callable[[PyTree], PyTree], example: PyTree) -> bool:
    """Whether reverse mode works in it: it does not through a `while_loop` or a callback."""
    try:
        jax.eval_shape(gradient, example)
    except (ValueError, TypeError, NotImplementedError):
        return False
    return True
