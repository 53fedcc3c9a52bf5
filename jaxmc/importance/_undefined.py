"""Whether the points at which a target is undefined lie near its mass.

The test proposes random-walk steps from weighted draws of the target. Where a step ends at an
undefined point, bisection finds the last defined point on the way, and the step counts with the
Metropolis probability of reaching that point. The mean is the rate at which a Markov chain would
cross into the undefined region, which is negligible unless the density at its boundary is not.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._core.compiling.stages import staged_cond
from jaxmc._core.doubt import Doubt, flag
from jaxmc._core.gradients.rules import is_float
from jaxmc._core.status import per_row
from jaxmc._core.tracing.program import Program
from jaxmc._core.types import Points, RawKey
from jaxmc._kernels.bits import subkey
from jaxmc._kernels.rows import take
from jaxmc._kernels.variates import uniforms
from jaxmc._kernels.vmap_control import any_in_batch
from jaxmc._numerics.weights import scale_weights
from jaxmc._proposals import undefined
from jaxmc._proposals.ratio import LogRatio
from jaxmc.distributions._impl import DistributionImpl
from jaxmc.importance._estimates import map_points
from jaxmc.importance._tempering import largest_exponent, temper

_NUM_STEPS = 2048  # Also the size of a pilot sample.
_NUM_SCALES = 7  # Steps are 1, 1/2, ... 1/64 of the difference of two draws, to suit any dimension.
_NUM_BISECTIONS = 12
_MIN_SPREAD_SIZE = 64  # The effective number of draws whose differences give the steps.
# Of `_NUM_STEPS` steps, this many cross when the boundary is three standard deviations from the
# centre of a normal target, where it cuts off 0.1% of the mass.
_MAX_CROSSINGS = 0.5
_NEGLIGIBLE = 1e-4  # Points below this fraction of the mean weight hold less of the mass than it.
_STREAM = 2**31 - 5  # A subkey that no sampler uses for its draws.


def count_undefined(log_target: Program, points: Points, log_weights: Array) -> Array:
    """Count the points that have zero weight because the target is undefined there."""
    strict, points = lax.stop_gradient((undefined.nan_where_rejected(log_target), points))

    def count() -> Array:
        return jnp.sum(jnp.isnan(map_points("log_target", strict, points)), dtype=jnp.int32)

    return staged_cond(any_in_batch(log_weights == -jnp.inf), count, lambda: jnp.int32(0))


def doubt_from_draws(key: RawKey, log_target: Program, points: Points, log_weights: Array) -> Array:
    """Run `doubt_near`, if one of these independent draws has no weight or is at an edge."""
    log_target, points, log_weights = lax.stop_gradient((log_target, points, log_weights))
    is_at_edge = jnp.isnan(map_points("log_target", undefined.nan_at_edges(log_target), points))
    return staged_cond(
        any_in_batch(is_at_edge | (log_weights == -jnp.inf)),
        lambda: doubt_near(key, log_target, points, log_weights),
        lambda: jnp.int32(0),
    )


def doubt_from_pilot(key: RawKey, ratio: LogRatio, proposal: DistributionImpl) -> Array:
    """Run `doubt_near` on a pilot sample, for a method that keeps no weighted draws."""
    if not undefined.rejects_undefined(ratio.log_target):
        return jnp.int32(0)
    ratio, proposal = lax.stop_gradient((ratio, proposal))
    points = proposal.draw_batch(subkey(key, _STREAM + 1), _NUM_STEPS)
    return doubt_near(key, ratio.log_target, points, map_points("log_target", ratio, points))


class _Bisection(NamedTuple):
    """For each step, the fractions of it between which the target becomes undefined."""

    number: Array
    defined: Array
    undefined: Array
    log_target: Array  # At `defined`.
    log_target_at_start: Array


def doubt_near(key: RawKey, log_target: Program, points: Points, log_weights: Array) -> Array:
    """Return `UNDEFINED_DENSITY` if the target is undefined near these weighted points, or 0."""
    if not undefined.rejects_undefined(log_target):
        return jnp.int32(0)
    strict = undefined.nan_where_unreliable(log_target)
    strict, points, log_weights = lax.stop_gradient((strict, points, log_weights))
    starts, steps = _random_steps(subkey(key, _STREAM), points, log_weights)

    def along(fractions: Array) -> Array:
        def move(start: Array, step: Array) -> Array:
            if not is_float(start):
                return start
            return start + per_row(fractions, step).astype(step.dtype) * step

        return map_points("log_target", strict, jax.tree.map(move, starts, steps))

    # The first two iterations evaluate the ends of each step, so that the target is compiled once.
    def narrow(state: _Bisection) -> _Bisection:
        middle = (state.defined + state.undefined) / 2
        fractions = jnp.where(state.number < 2, state.number, middle)
        values = along(fractions)
        is_defined = ~jnp.isnan(values)
        return _Bisection(
            number=state.number + 1,
            defined=jnp.where(is_defined, fractions, state.defined),
            undefined=jnp.where(is_defined, state.undefined, fractions),
            log_target=jnp.where(is_defined, values, state.log_target),
            log_target_at_start=jnp.where(state.number == 0, values, state.log_target_at_start),
        )

    def goes_on(state: _Bisection) -> Array:
        is_crossed = jnp.any(state.defined < 1) & (state.number < 2 + _NUM_BISECTIONS)
        return (state.number < 2) | is_crossed

    zeros, values = jnp.zeros(_NUM_STEPS, jnp.float32), jnp.zeros(_NUM_STEPS, strict.output.dtype)
    start = _Bisection(
        number=jnp.int32(0),
        defined=zeros,
        undefined=zeros + 1,
        log_target=values,
        log_target_at_start=values,
    )
    end = lax.while_loop(goes_on, narrow, start)
    acceptance = jnp.exp(jnp.minimum(end.log_target - end.log_target_at_start, 0))
    crossings = jnp.where(jnp.isnan(end.log_target_at_start), 1, (end.defined < 1) * acceptance)
    has_mass = jnp.isfinite(jnp.max(log_weights))
    return flag(has_mass & (jnp.nansum(crossings) > _MAX_CROSSINGS), Doubt.UNDEFINED_DENSITY)


def _random_steps(key: RawKey, points: Points, log_weights: Array) -> tuple[Points, Points]:
    """Draw starts by weight, and steps that are scaled differences of two more draws."""

    # The schemes in `offspring.py` give sorted rows, but these draws are paired by position.
    def draw(stream: int, logs: Array) -> Points:
        weights = scale_weights(logs).weights
        totals = jnp.cumsum(weights)
        levels = uniforms(subkey(key, stream), _NUM_STEPS, totals.dtype) * totals[-1]
        rows = jnp.minimum(jnp.searchsorted(totals, levels), len(totals) - 1)
        # The rounding of the totals would now and then choose a point that has no weight.
        is_negligible = weights[rows] < _NEGLIGIBLE * jnp.mean(weights)
        return take(points, jnp.where(is_negligible, jnp.argmax(weights), rows))

    # Weights that have collapsed onto one point would give steps of zero, so they are flattened.
    fraction = jnp.minimum(_MIN_SPREAD_SIZE / jnp.sum(log_weights > -jnp.inf), 0.5)
    flattened = temper(log_weights, largest_exponent(log_weights, 1.0, fraction))
    scales = 0.5 ** (jnp.arange(_NUM_STEPS) % _NUM_SCALES)

    def step(a: Array, b: Array) -> Array:
        return per_row(scales, a).astype(a.dtype) * (a - b) if is_float(a) else a

    return draw(0, log_weights), jax.tree.map(step, draw(1, flattened), draw(2, flattened))
