"""Test whether a log-density, whose support nobody states, runs on past its own draws.

Metropolis steps under a true log-density leave the distribution of the draws as it is. Under a
formula that goes on outside the support, they carry points beyond the range of all the draws.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._core.compiling.compilation import cached_jit
from jaxmc._core.status import is_traced, per_row
from jaxmc._core.tracing.program import Program, tree_size
from jaxmc._core.types import Points
from jaxmc._kernels.backend import batch_capacity
from jaxmc._kernels.bits import subkey
from jaxmc._kernels.variates import normals, uniforms
from jaxmc._kernels.vmap_control import for_first_element
from jaxmc.distributions._impl import FIXED_KEY, DistributionImpl

_CHAINS, _STEPS = 2048, 16
_MAX_ESCAPES = 32  # One chain is expected past each end of a feature; this many has odds of 1e-9.


def overruns(name: str, distribution: DistributionImpl, call: str) -> Array | bool:
    """Raise if the log-density overruns. When traced, return a flag for the caller to fail on."""
    if distribution.static_support().is_known or not distribution.has_density:
        return False
    failed = runs_past_its_draws(distribution)
    if not is_traced(failed) and failed:
        raise ValueError(
            f"{name} has a log_prob that is not -inf where it never draws, and its support cannot "
            f"be read, so {call} could reach impossible points. Make log_prob return -inf "
            "outside the support, or use a distribution of jaxmc, NumPyro, TensorFlow Probability "
            "or Distrax."
        )
    return failed if is_traced(failed) else False


@cached_jit
def runs_past_its_draws(distribution: DistributionImpl) -> Array:
    return for_first_element(Program.trace("log_prob", lambda: _walk(distribution)))


def _walk(distribution: DistributionImpl) -> Array:
    point, discrete = distribution.point_type(), distribution.support_set().discrete
    count = min(_CHAINS, max(batch_capacity(tree_size(point)), 256))
    draws = distribution.draw_batch(subkey(FIXED_KEY, 0), count)
    log_probs = jax.vmap(distribution.log_pdf)

    def step(number: Array, state: tuple[Points, Array]) -> tuple[Points, Array]:
        (points, here), key = state, subkey(FIXED_KEY, number + 1)
        size, test = uniforms(subkey(key, 0), 2 * count, jnp.float32).reshape(2, count)
        numbers = iter(range(1, len(jax.tree.leaves(point)) + 1))

        def moved(x: Array, first: Array, is_discrete: bool) -> Array:
            noise = normals(subkey(key, next(numbers)), x.size, jnp.float32).reshape(x.shape)
            # The gap between two other draws is a scale that suits any tail.
            gaps = jnp.roll(first, number + 1, 0) * 1.0 - jnp.roll(first, number + 2, 0) * 1.0
            shift = noise * gaps * per_row(3 * size**2, x)
            return (x + (jnp.round(shift + noise) if is_discrete else shift)).astype(x.dtype)

        proposed = jax.tree.map(moved, points, draws, discrete)
        there = log_probs(proposed)
        accept = jnp.log(test) < there - here
        return jax.tree.map(
            lambda a, b: jnp.where(per_row(accept, a), a, b), (proposed, there), state
        )

    start = draws, log_probs(draws)
    end = lax.fori_loop(0, _STEPS, step, start)
    before, after = (_features(points, logs) for points, logs in (start, end))
    low, high = jnp.min(before, axis=0, keepdims=True), jnp.max(before, axis=0, keepdims=True)
    slack = 1e-3 * jnp.maximum(jnp.abs(low), jnp.abs(high)) * (high - low < 1e-3 * jnp.abs(high))
    escapes = jnp.stack([after < low - slack, after > high + slack])
    return jnp.max(jnp.sum(escapes, axis=1)) > _MAX_ESCAPES


def _features(points: Points, log_probs: Array) -> Array:
    """Return the log-density, the coordinates, and the sums that a simplex or a sphere fixes."""
    columns = [log_probs[:, None]]
    for leaf in jax.tree.leaves(points):
        x = leaf.real.reshape(len(leaf), -1).astype(log_probs.dtype)
        columns += [x, jnp.sum(x, axis=1, keepdims=True), jnp.sum(x * x, axis=1, keepdims=True)]
    return jnp.concatenate(columns, axis=1)
