"""The delta method: the errors of a function's result, to first and to second order.

The second order takes over where the function's gradient vanishes. For an error e with covariance
S, the quadratic term e'He / 2 has mean tr(HS) / 2 and variance tr(HSHS) / 2. Both traces are
estimated from random directions u and v with covariance S, as the means of u'Hu and (u'Hv)^2.
Second differences stand in for the Hessian H, so that a kink or the edge of the function's domain
shows too.
"""

import functools
import itertools
from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.components import is_complex
from jaxmc._core.gradients.surrogates import value_and_change
from jaxmc._core.hashing import hash_entries, signs
from jaxmc._core.norms import safe_hypot, safe_norm, safe_ratio
from jaxmc._core.types import PyTree
from jaxmc._core.uncertainty.errors import ROUNDING_SAMPLES, Errors, map_errors, noise, slot_norms
from jaxmc._core.uncertainty.sources import BLOCK_SIZE, BUCKETS, SLOTS, Knowledge, Sources

Function: TypeAlias = Callable[[PyTree], PyTree]
_PAIRS = 64  # With this many pairs of directions, the result is within about 20%.
_ROUNDING_MULTIPLE = 4  # A second difference adds up the rounding of four values.


def through_entrywise(function: Function, x: PyTree, errors: PyTree) -> PyTree:
    """Return the errors of `function(x)`, each entry of which depends on one entry of `x`."""
    pushed = _push_errors(function, x, errors)
    return map_errors(lambda e: e._replace(sizes=jnp.abs(e.sizes)), pushed)


def through_any(function: Function, x: PyTree, errors: PyTree, sources: Sources) -> PyTree:
    """Return the errors of `function(x)`, an entry of which may depend on many entries of `x`.

    A source whose correlations are unknown gets the largest error that any correlation could give.
    """
    pushed = _push_errors(function, x, errors)
    inflation = _mean_inflation(function, x, errors, sources)
    is_unknown = sources.knowledge > Knowledge.JOINT
    zeros = map_errors(lambda e: jnp.zeros_like(jnp.abs(e.sizes)), pushed)
    bounds = lax.cond(
        jnp.any(is_unknown), lambda: _worst_case(function, x, errors, zeros), lambda: zeros
    )

    def with_sizes(own: Errors, inflation: Array, bound: Array) -> Errors:
        measured = slot_norms(own.deviations, sources) * inflation
        return own._replace(
            sizes=jnp.where(lax.broadcast_to_rank(is_unknown, bound.ndim), bound, measured)
        )

    return map_errors(with_sizes, pushed, inflation, bounds)


def _push(function: Function, x: PyTree, directions: PyTree) -> PyTree:
    """Multiply by the Jacobian each of the directions that lie along the leaves' last axis."""

    def along(direction: PyTree) -> PyTree:
        direction = jax.tree.map(lambda d, like: d.astype(like.dtype), direction, x)
        return value_and_change(function, x, direction)[1]

    return jax.vmap(along, in_axes=-1, out_axes=-1)(directions)


def _push_errors(function: Function, x: PyTree, errors: PyTree) -> PyTree:
    """Multiply all the fields by the Jacobian at once, so that it is compiled only once."""

    def joined(e: Errors) -> Array:
        return jnp.concatenate([e.deviations, e.sizes, e.rounding, e.unassessed[..., None]], -1)

    def separated(rows: Array) -> Errors:
        deviations, sizes, rounding = jnp.split(rows[..., :-1], [BUCKETS, BUCKETS + SLOTS], -1)
        return Errors(
            deviations=deviations,
            sizes=sizes,
            rounding=lax.stop_gradient(rounding),
            unassessed=rows[..., -1],
        )

    return jax.tree.map(separated, _push(function, x, map_errors(joined, errors)))


def _mean_inflation(function: Function, x: PyTree, errors: PyTree, sources: Sources) -> PyTree:
    """Return the ratio of size to deviations, averaged over the entries behind each result.

    Random signs make the entries independent, so that each counts by the variance that it brings.
    """
    leaf_numbers = iter(range(len(jax.tree.leaves(x))))

    def both(e: Errors) -> Array:
        entries = np.arange(e.unassessed.size).reshape(e.unassessed.shape)
        flips = signs(hash_entries(next(leaf_numbers), entries), BUCKETS)
        return jnp.concatenate([e.calibrated_deviations(sources) * flips, e.deviations * flips], -1)

    def ratio(rows: Array) -> Array:
        return safe_ratio(*(slot_norms(half, sources) for half in jnp.split(rows, 2, axis=-1)))

    return jax.tree.map(ratio, _push(function, x, map_errors(both, errors)))


def _worst_case(function: Function, x: PyTree, errors: PyTree, zeros: PyTree) -> PyTree:
    """Sum the sizes of the responses to each entry of `x`, for each slot."""
    sizes, structure = jax.tree.flatten(map_errors(lambda e: e.sizes, errors))
    leaves = jax.tree.leaves(x)

    def add_entry(number: int, entry: Array, bounds: PyTree) -> PyTree:
        leaf = leaves[number]
        own = sizes[number].reshape(-1, SLOTS)[entry]
        step = lax.stop_gradient(jnp.max(own))
        change = jnp.where(jnp.arange(leaf.size) == entry, step, 0).reshape(leaf.shape)
        fractions = own / jnp.where(step > 0, step, 1)

        def response(phase: complex) -> PyTree:
            direction = [jnp.zeros_like(other) for other in leaves]
            direction[number] = (change * phase).astype(leaf.dtype)
            changes = value_and_change(function, x, jax.tree.unflatten(structure, direction))[1]
            return jax.tree.map(jnp.abs, changes)

        def add(bound: Array, size: Array) -> Array:
            return bound + jnp.tensordot(size, fractions, 0).astype(bound.dtype)

        responses = response(1)
        if is_complex(leaf):
            responses = jax.tree.map(safe_hypot, responses, response(1j))
        return jax.tree.map(add, bounds, responses)

    bounds = zeros
    for number, leaf in enumerate(leaves):
        if leaf.size:
            bounds = lax.fori_loop(0, leaf.size, functools.partial(add_entry, number), bounds)
    return bounds


def second_order_error(
    function: Function, x: PyTree, errors: PyTree, sources: Sources, samples: PyTree
) -> PyTree:
    """Return the larger of the bias and the standard deviation of the quadratic term.

    If both vanish, as for a cube at zero, half the size of the secants stands in. The result is
    infinite if the function is undefined within one standard error of `x`.

    Args:
        function: a function of a pytree.
        x: the estimated value.
        errors: the `Errors` of each leaf of `x`, all in one table.
        sources: the table of those errors' sources.
        samples: samples of the rounding error of each leaf of `function(x)`.
    """
    leaf_numbers = itertools.count()
    steps = map_errors(lambda own: _steps(own, sources, next(leaf_numbers)), errors)
    # No step goes further than one standard error, in any entry.
    reaches = jax.tree.leaves(map_errors(_reach, errors, steps))
    reach = jnp.maximum(jnp.max(jnp.stack(reaches), axis=0), 1)
    centre = function(x)
    rounding = jax.tree.map(
        lambda y, rows: safe_norm(rows, -1) + jnp.finfo(y.dtype).eps * jnp.abs(y), centre, samples
    )

    def differences(step: PyTree, reach: Array) -> PyTree:
        """Return the second difference and the secant, along a new last axis."""

        def at(sign: int) -> PyTree:
            return function(
                jax.tree.map(lambda x, s: x + (sign * s / reach).astype(x.dtype), x, step)
            )

        def of_leaf(above: Array, centre: Array, below: Array, rounding: Array) -> Array:
            both = jnp.stack([(above - centre) + (below - centre), above - below], axis=-1)
            is_noise = jnp.abs(both) <= _ROUNDING_MULTIPLE * rounding[..., None]
            scales = lax.broadcast_to_rank(jnp.stack([reach**2, reach / 2]), both.ndim)
            return jnp.where(is_noise, 0, both * scales)

        return jax.tree.map(of_leaf, at(1), centre, at(-1), rounding)

    def error(both: Array) -> Array:
        seconds, secants = both[..., 0, :], both[..., 1, :]
        # With p = (u + v) / 2 and m = (u - v) / 2, u'Hv is p'Hp - m'Hm.
        of_sums, of_gaps = jnp.split(seconds, 2, axis=-1)
        deviation = safe_norm(of_sums - of_gaps, -1) / (2 * _PAIRS) ** 0.5
        larger = jnp.maximum(deviation, jnp.abs(jnp.mean(seconds, axis=-1)))
        larger = jnp.maximum(larger, safe_norm(secants, -1) / _PAIRS**0.5 / 2)
        return jnp.where(jnp.isnan(larger), jnp.inf, larger)

    return jax.tree.map(error, jax.vmap(differences, -1, -1)(steps, reach))


def _steps(errors: Errors, sources: Sources, leaf_number: int) -> Array:
    """Return the steps (u + v) / 2, and then the steps (u - v) / 2, along the last axis."""
    # Where only the size of an error is known, each entry moves by itself.
    is_size_only = lax.broadcast_to_rank(sources.knowledge == Knowledge.SIZE, errors.sizes.ndim)
    size = safe_norm(jnp.where(is_size_only, errors.sizes, 0), -1)
    seeds = hash_entries(leaf_number, np.arange(size.size).reshape(size.shape))
    is_left_out = jnp.repeat(is_size_only[..., sources.slot_of_block], BLOCK_SIZE, axis=-1)
    deviations = jnp.where(is_left_out, 0, errors.deviations)
    others = errors.rounding + noise(size, seeds, ROUNDING_SAMPLES)
    rows = jnp.concatenate([deviations, others], axis=-1)
    return jnp.where(jnp.isfinite(rows), rows, 0) @ _sign_patterns().astype(rows.dtype)


def _reach(errors: Errors, steps: Array) -> Array:
    """Return how many standard errors each step goes, in the entry where it goes furthest."""
    stderr = errors.stderr[..., None]
    ratios = jnp.where(stderr > 0, jnp.abs(steps) / jnp.where(stderr > 0, stderr, 1), 0)
    return jnp.max(ratios.reshape(-1, 2 * _PAIRS), axis=0, initial=0)


@functools.cache
def _sign_patterns() -> np.ndarray:
    # The legacy generator's stream is frozen, so these are the same on every machine.
    u, v = np.random.RandomState(0).choice([-1, 1], (2, BUCKETS + ROUNDING_SAMPLES, _PAIRS))
    return np.concatenate([u + v, u - v], axis=1) / 2
