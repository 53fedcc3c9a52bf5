"""The standard error of a function's result, from all the parts of its error."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._core.doubt import Doubt, flag
from jaxmc._core.gradients.surrogates import derivative_indicator
from jaxmc._core.hashing import hash_entries
from jaxmc._core.norms import safe_norm, safe_ratio
from jaxmc._core.tracing.program import Program
from jaxmc._core.types import PyTree
from jaxmc._core.uncertainty.curvature import second_order_error
from jaxmc._core.uncertainty.errors import ROUNDING_SAMPLES, Errors, error_leaves, noise
from jaxmc._core.uncertainty.rounding import rounding_errors
from jaxmc._core.uncertainty.sources import Knowledge
from jaxmc._core.uncertainty.student import welch
from jaxmc._core.uncertainty.uncertain import Uncertain

# An underflow inside a function is harmless if the rounding error stays below this fraction of the
# result, as in log(1 + exp(-200)).
_HARMLESS_LOSS = 0.01


class _Context(NamedTuple):
    """What the leaves of one result share."""

    had_over_or_underflow: Array  # Whether a number in the function underflowed or overflowed.
    had_nan: Array  # Whether the standard error of an operand was NaN.
    is_size_only: Array  # Whether the deviations fail to describe some source's error.


class _Total(NamedTuple):
    errors: Errors
    stderr: Array
    is_out_of_range: Array


def with_total_error(
    program: Program, x: Uncertain, errors: PyTree, *, is_linear: bool
) -> Uncertain:
    """Return the estimate of `program(x.value)`, given its `errors` by the delta method."""
    values, structure = jax.tree.flatten(program(x.value))
    program, fixed = lax.stop_gradient((program, x))
    samples, had_over_or_underflow = rounding_errors(program, fixed.value)
    curvatures = jax.tree.map(lambda rows: jnp.zeros_like(jnp.abs(rows[..., 0])), samples)
    if not is_linear:
        curvatures = second_order_error(program, fixed.value, fixed.errors, fixed.sources, samples)
    context = _Context(
        had_over_or_underflow=had_over_or_underflow,
        had_nan=_any([jnp.isnan(stderr) for stderr in jax.tree.leaves(x.stderr)]),
        is_size_only=jnp.any(x.sources.knowledge == Knowledge.SIZE),
    )
    parts = values, error_leaves(errors), jax.tree.leaves(samples), jax.tree.leaves(curvatures)
    totals = [_total(*leaf, context) for leaf in zip(*parts, strict=True)]

    dofs = [welch(total.errors.sizes, x.sources.dofs, total.stderr) for total in totals]
    has_error = _any([(total.stderr > 0) & (total.stderr < jnp.inf) for total in totals])
    is_out_of_range = _any([total.is_out_of_range for total in totals])
    return x._replace(
        value=jax.tree.unflatten(structure, values),
        stderr=jax.tree.unflatten(structure, [total.stderr for total in totals]),
        dof=jnp.where(has_error, functools.reduce(jnp.minimum, dofs), x.dof),
        doubt=x.doubt | flag(is_out_of_range, Doubt.OUT_OF_RANGE),
        errors=jax.tree.unflatten(structure, [total.errors for total in totals]),
        sources=x.sources.tied_to(values),
    )


def _total(
    value: Array, errors: Errors, samples: Array, curvature: Array, context: _Context
) -> _Total:
    """Total the errors of one leaf, with `samples` of the function's own rounding error."""
    errors = errors._replace(rounding=errors.rounding + samples)
    size, limits = lax.stop_gradient(jnp.abs(value)), jnp.finfo(value.dtype)
    stderr, rounding = errors.stderr, safe_norm(errors.rounding, -1)
    first_order = lax.stop_gradient(stderr)

    # The slope at a noisy point already includes the curvature's effect on average, so the two are
    # not added. Where the second-order error is the larger, noise makes up the difference.
    is_curved = curvature > first_order
    excess = curvature * jnp.sqrt(jnp.maximum(1 - safe_ratio(first_order, curvature) ** 2, 0))
    extra = noise(jnp.where(is_curved, excess, 0), hash_entries(value, curvature), ROUNDING_SAMPLES)
    stderr = jnp.where(is_curved, curvature, stderr)

    is_finite = jnp.isfinite(stderr) & jnp.isfinite(size)
    unknown = jnp.where(context.had_nan | jnp.isnan(size), jnp.nan, jnp.inf)
    # The result is out of range if a number inside the function was and that shows in its error, or
    # if the value is so small that its error cannot be held.
    is_mostly_rounding = (2 * rounding >= stderr) & (rounding >= _HARMLESS_LOSS * size)
    error_underflows = (stderr < limits.tiny) & (size > 0) & (size * limits.eps < limits.tiny)
    is_out_of_range = (
        context.had_over_or_underflow & (~is_finite | is_mostly_rounding)
    ) | error_underflows
    stderr = jnp.where(is_out_of_range, jnp.maximum(stderr, limits.tiny), stderr)

    def where_finite(rows: Array) -> Array:
        return jnp.where(is_finite[..., None] & jnp.isfinite(rows), rows, 0)

    is_assessed = is_finite & ~context.is_size_only & ~is_out_of_range
    kept = Errors(
        deviations=where_finite(errors.deviations),
        sizes=where_finite(errors.sizes),
        rounding=where_finite(errors.rounding + extra),
        unassessed=jnp.where(is_assessed, errors.unassessed, derivative_indicator(value)),
    )
    return _Total(
        errors=kept, stderr=jnp.where(is_finite, stderr, unknown), is_out_of_range=is_out_of_range
    )


def _any(conditions: list[Array]) -> Array:
    return functools.reduce(jnp.logical_or, map(jnp.any, conditions))
