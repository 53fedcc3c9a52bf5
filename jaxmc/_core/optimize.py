"""Local maximisation of a log-density that may have walls of -inf."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

# Multiples of the L-BFGS step that are tried side by side.
_LADDER = (1.0, 0.5, 2.0, 0.2, 8.0, 0.03, 64.0, 0.002)
_SHRINK = 1e-3
_MAX_STALLS = 3


class _Search(NamedTuple):
    x: Array
    value: Array
    memory: Any
    reach: Array  # Scales the ladder; it shrinks while no rung is an improvement.
    stalls: Array
    steps: Array


def maximize(
    objective: Callable[[Array], Array],
    start: Array,
    max_steps: int,
    project: Callable[[Array], Array] = lambda x: x,
) -> tuple[Array, Array]:
    """Climb from the vector `start` with optax's L-BFGS; return the best point and its value.

    A Wolfe line search assumes a smooth objective and fails at the edge of a support. Taking the
    best of a ladder of steps only ever moves uphill, treats NaN as a wall, and has no inner loop to
    serialise under `vmap`. `project` keeps points inside a box.
    """
    lbfgs = optax.scale_by_lbfgs(memory_size=min(8, start.size + 1))
    fresh = lbfgs.init(start)

    def height(x: Array) -> Array:
        value = objective(x)
        return jnp.where(jnp.isnan(value), -jnp.inf, value)

    def step(search: _Search) -> _Search:
        x = search.x
        slope = jnp.nan_to_num(jax.grad(objective)(x), nan=0.0, posinf=1.0, neginf=-1.0)
        blocked = project(x + jnp.sign(slope) * (1 + jnp.abs(x))) == x
        slope = jnp.where(blocked, 0, slope)
        descent, memory = lbfgs.update(-slope, search.memory, x)
        steepest = slope / jnp.maximum(jnp.max(jnp.abs(slope)), jnp.finfo(x.dtype).tiny)
        # Where the objective is convex or linear, the curvature memory points nowhere useful.
        uphill = -jnp.sum(descent * slope)
        trusted = (uphill > 0) & (uphill < jnp.inf)
        direction = jnp.where(trusted, -descent, steepest * jnp.maximum(jnp.max(jnp.abs(x)), 1))
        lengths = search.reach * jnp.array(_LADDER, x.dtype)
        candidates = jax.vmap(lambda length: project(x + length * direction))(lengths)
        heights = jax.vmap(height)(candidates)
        best = jnp.argmax(heights)
        improved = heights[best] > search.value
        return _Search(
            x=jnp.where(improved, candidates[best], x),
            value=jnp.where(improved, heights[best], search.value),
            memory=optax.tree.where(improved, memory, fresh),
            reach=jnp.where(improved, jnp.minimum(search.reach * 32, 1), search.reach * _SHRINK),
            stalls=jnp.where(improved, 0, search.stalls + 1),
            steps=search.steps + 1,
        )

    def unfinished(search: _Search) -> Array:
        return (search.steps < max_steps) & (search.stalls < _MAX_STALLS) & (search.value < jnp.inf)

    zero = jnp.int32(0)
    first = _Search(start, height(start), fresh, jnp.ones((), start.dtype), zero, zero)
    last = lax.while_loop(unfinished, step, first)
    return last.x, last.value


def is_differentiable(function: Callable[[Any], Array], example: Any) -> bool:
    """Whether reverse mode works: it does not through a `while_loop` or a callback."""
    try:
        jax.eval_shape(jax.grad(function), example)
    except (ValueError, TypeError, NotImplementedError):
        return False
    return True
