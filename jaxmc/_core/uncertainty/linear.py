"""The delta method: the errors of a function's result, to first order."""

import functools
from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.components import is_complex
from jaxmc._core.gradients.surrogates import value_and_change
from jaxmc._core.hashing import hash_entries, signs
from jaxmc._core.norms import safe_hypot, safe_ratio
from jaxmc._core.types import PyTree
from jaxmc._core.uncertainty.errors import Errors, map_errors, slot_norms
from jaxmc._core.uncertainty.sources import BUCKETS, SLOTS, Knowledge, Sources

Function: TypeAlias = Callable[[PyTree], PyTree]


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
