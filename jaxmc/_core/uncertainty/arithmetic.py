"""Operations on estimates, with the errors that follow from them."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._core.compiling.compilation import cached_jit
from jaxmc._core.components import is_complex
from jaxmc._core.doubt import Doubt, flag
from jaxmc._core.gradients.rules import is_float
from jaxmc._core.gradients.surrogates import derivative_indicator
from jaxmc._core.hashing import hash_entries
from jaxmc._core.norms import safe_norm, safe_ratio
from jaxmc._core.record import brief_type
from jaxmc._core.status import Status, over_batch_axes
from jaxmc._core.tracing.partitioned import Partitioned
from jaxmc._core.tracing.program import Program
from jaxmc._core.types import Index, PyTree
from jaxmc._core.uncertainty import delta_method, rounding
from jaxmc._core.uncertainty.delta_method import second_order_error
from jaxmc._core.uncertainty.errors import ROUNDING_SAMPLES, Errors, error_leaves, map_errors, noise
from jaxmc._core.uncertainty.rounding import rounding_errors
from jaxmc._core.uncertainty.sources import Knowledge, Sources, align
from jaxmc._core.uncertainty.student import welch
from jaxmc._core.uncertainty.uncertain import Uncertain, in_one_batch, synchronized

# Where the Bloom filter cannot tell, a correlation below this is taken for chance: it is five
# standard errors of one that is measured from 256 buckets.
_CHANCE_CORRELATION = 5 / 16
# An underflow inside a function is harmless if the rounding error stays below this fraction of the
# result, as in log(1 + exp(-200)).
_HARMLESS_LOSS = 0.01


@cached_jit(staged=True)
def mapped(x: Uncertain, fn: Partitioned) -> Uncertain:
    """Apply a user's function to an estimate, or to each estimate of a batch."""

    def of_one(x: Uncertain) -> Uncertain:
        program = Program.trace("fn", lambda value: jax.tree.map(jnp.asarray, fn(value)), x.value)
        outputs = jax.tree.leaves(program.output)
        if not outputs or not all(map(is_float, outputs)):
            raise TypeError(
                f"fn must be smooth and return floats; it returned {brief_type(program.output)}."
            )
        function, leaves = functools.partial(rounding.evaluate, program), jax.tree.leaves(x.value)
        is_real, size = not any(map(is_complex, leaves)), sum(leaf.size for leaf in leaves)
        if is_real and (size == 1 or program.is_elementwise):
            errors = delta_method.through_entrywise(function, x.value, x.errors)
        else:
            errors = delta_method.through_any(function, x.value, x.errors, x.sources)
            x = x._replace(sources=x.sources.without_components())
        return _with_total_error(program, x, errors, is_linear=False)

    return synchronized(x).apply_to_each(of_one)


def component(x: Uncertain, index: Index) -> Uncertain:
    """Index the value. A batch may only be indexed by the key of a dict."""
    x = synchronized(x)
    if isinstance(x.errors, Errors):
        pick = jax.vmap(lambda row: row[index], in_axes=-1, out_axes=-1)
        errors = Errors(
            deviations=pick(x.errors.deviations),
            sizes=pick(x.errors.sizes),
            rounding=pick(x.errors.rounding),
            unassessed=x.errors.unassessed[index],
        )
    else:
        errors = x.errors[index]
    return x._replace(
        value=x.value[index],
        stderr=x.stderr[index],
        errors=errors,
        sources=x.sources.without_components(),
    )


@cached_jit(staged=True)
def combined(
    left: Uncertain | Array, right: Uncertain | Array, *, operation: Callable[[Array, Array], Array]
) -> Uncertain:
    """Apply an arithmetic operation to two estimates, or to an estimate and an exact array."""
    operands = [synchronized(x) if isinstance(x, Uncertain) else x for x in (left, right)]
    estimates = [x for x in operands if isinstance(x, Uncertain)]
    is_linear = (
        operation in (jnp.add, jnp.subtract)
        or (operation is jnp.multiply and len(estimates) == 1)
        or (operation is jnp.divide and not isinstance(right, Uncertain))
    )

    def function(pair: Sequence[PyTree]) -> PyTree:
        a, b = pair
        if jax.tree_util.all_leaves([a]):  # A lone array meets every leaf of the other operand.
            a = jax.tree.broadcast(a, b)
        with jax.numpy_rank_promotion("allow"):
            return jax.tree.map(operation, a, jax.tree.broadcast(b, a))

    def of_pair(left: PyTree, right: PyTree) -> Uncertain:
        if not isinstance(right, Uncertain):
            return _with_exact(lambda value: function([value, right]), left, is_linear)
        if not isinstance(left, Uncertain):
            return _with_exact(lambda value: function([left, value]), right, is_linear)
        return _of_two(function, left, right, is_linear)

    if not any(x.batch_rank for x in estimates):
        return of_pair(*operands)
    values = [x.value if isinstance(x, Uncertain) else x for x in operands]
    operands, rank = in_one_batch(operands, jax.eval_shape(function, values))
    return over_batch_axes(of_pair, rank)(*operands)


def _with_exact(function: delta_method.Function, x: Uncertain, is_linear: bool) -> Uncertain:
    """Apply an entrywise operation of one estimate, whose other operand has no error."""
    program = Program.trace("the operation", function, x.value)
    stable = functools.partial(rounding.evaluate, program)
    errors = delta_method.through_entrywise(stable, x.value, x.errors)
    return _with_total_error(program, x, errors, is_linear=is_linear)


def _of_two(
    function: delta_method.Function, left: Uncertain, right: Uncertain, is_linear: bool
) -> Uncertain:
    """Apply an entrywise operation to two estimates, whose errors may be correlated."""
    program = Program.trace("the operation", function, [left.value, right.value])
    stable = functools.partial(rounding.evaluate, program)
    left, right, sources, is_independent = aligned(left, right)
    of_left = delta_method.through_entrywise(
        lambda a: stable([a, right.value]), left.value, left.errors
    )
    of_right = delta_method.through_entrywise(
        lambda b: stable([left.value, b]), right.value, right.errors
    )
    errors, sources = summed(
        left._replace(errors=of_left), right._replace(errors=of_right), sources, is_independent
    )
    pair = Uncertain(
        value=[left.value, right.value],
        stderr=[left.stderr, right.stderr],
        num_evals=jnp.sum(sources.evals),
        status=jnp.where(left.status == Status.OK, right.status, left.status),
        dof=jnp.minimum(left.dof, right.dof),
        doubt=left.doubt | right.doubt,
        errors=[left.errors, right.errors],
        sources=sources,
    )
    return _with_total_error(program, pair, errors, is_linear=is_linear)


def aligned(left: Uncertain, right: Uncertain) -> tuple[Uncertain, Uncertain, Sources, Array]:
    """Move the errors of two estimates to one table.

    Returns:
        The two estimates, the table, and `Alignment.is_independent`.
    """
    alignment = align(left.sources, right.sources, left.dof, right.dof)
    return (
        left._replace(errors=map_errors(lambda e: e.moved(alignment.left), left.errors)),
        right._replace(errors=map_errors(lambda e: e.moved(alignment.right), right.errors)),
        alignment.sources,
        alignment.is_independent,
    )


def summed(
    left: Uncertain, right: Uncertain, sources: Sources, is_independent: Array
) -> tuple[PyTree, Sources]:
    """Add the errors of two `aligned` estimates, and return them with their table."""
    errors = map_errors(lambda a, b: a.plus(b, sources, is_independent), left.errors, right.errors)

    # The sketch is one slot, so its degrees of freedom and evaluations are pooled as it grows.
    dofs, are_unrelated = [], []
    for a, b, both in zip(*map(error_leaves, (left.errors, right.errors, errors)), strict=True):
        sizes = lax.stop_gradient(jnp.stack([a.sizes[..., 0], b.sizes[..., 0]], axis=-1))
        total = safe_norm(sizes, -1)
        dofs.append(welch(sizes, jnp.stack([left.dof, right.dof]), total))
        # The variance of the sum is total^2 + 2 rho a b.
        excess = jnp.abs(safe_ratio(lax.stop_gradient(both.sizes[..., 0]), total) ** 2 - 1)
        largest = 2 * _CHANCE_CORRELATION * jnp.prod(safe_ratio(sizes, total[..., None]), axis=-1)
        are_unrelated.append(jnp.all(excess <= largest + 4 * jnp.finfo(total.dtype).eps))
    is_pooled = is_independent | (sources.is_sketch & jnp.all(jnp.stack(are_unrelated)))
    evals = jnp.sum(left.sources.evals) + jnp.sum(right.sources.evals)
    is_first = is_pooled & (sources.ids != 0)
    return errors, sources._replace(
        dofs=jnp.where(is_first, jnp.min(jnp.stack(dofs)), sources.dofs),
        evals=jnp.where(is_first, evals, sources.evals),
    )


class _Context(NamedTuple):
    """What the leaves of one result share."""

    had_over_or_underflow: Array  # Whether a number in the function underflowed or overflowed.
    had_nan: Array  # Whether the standard error of an operand was NaN.
    is_size_only: Array  # Whether the deviations fail to describe some source's error.


class _Total(NamedTuple):
    errors: Errors
    stderr: Array
    is_out_of_range: Array


def _with_total_error(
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
        sources=x.sources.tied_to(values).with_log(False),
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
