"""Operations on estimates, with the errors that follow from them."""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc._core.compiling.compilation import kernel
from jaxmc._core.components import is_complex
from jaxmc._core.gradients.rules import is_float
from jaxmc._core.record import brief_type
from jaxmc._core.status import Status, over_batch_axes
from jaxmc._core.tracing.boxes import Boxed
from jaxmc._core.tracing.program import Program
from jaxmc._core.types import Index, PyTree
from jaxmc._core.uncertainty import linear, rounding
from jaxmc._core.uncertainty.errors import Errors, map_errors
from jaxmc._core.uncertainty.sources import Sources, align
from jaxmc._core.uncertainty.student import welch
from jaxmc._core.uncertainty.totals import completed
from jaxmc._core.uncertainty.uncertain import Uncertain, in_one_batch, prepared


@kernel(staged=True)
def mapped(x: Uncertain, fn: Boxed) -> Uncertain:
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
            errors = linear.through_entrywise(function, x.value, x.errors)
        else:
            errors = linear.through_any(function, x.value, x.errors, x.sources)
            x = x._replace(sources=x.sources.without_components())
        return completed(program, x, errors, is_linear=False)

    result: Uncertain = prepared(x).apply_to_each(of_one)
    return result


def component(x: Uncertain, index: Index) -> Uncertain:
    """Index the value. A batch may only be indexed by the key of a dict."""
    x = prepared(x)
    if isinstance(x.errors, Errors):
        errors = Errors(
            *(jax.vmap(lambda row: row[index], -1, -1)(rows) for rows in x.errors[:-1]),
            unassessed=x.errors.unassessed[index],
        )  # type: ignore[misc]
    else:
        errors = x.errors[index]
    return x._replace(
        value=x.value[index],
        stderr=x.stderr[index],
        errors=errors,
        sources=x.sources.without_components(),
    )


@kernel(staged=True)
def combined(
    left: Uncertain | Array, right: Uncertain | Array, *, operation: Callable[[Array, Array], Array]
) -> Uncertain:
    """Apply an arithmetic operation to two estimates, or to an estimate and an exact array."""
    operands = [prepared(x) if isinstance(x, Uncertain) else x for x in (left, right)]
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


def _with_exact(function: linear.Function, x: Uncertain, is_linear: bool) -> Uncertain:
    program = Program.trace("the operation", function, x.value)
    stable = functools.partial(rounding.evaluate, program)
    errors = linear.through_entrywise(stable, x.value, x.errors)
    return completed(program, x, errors, is_linear=is_linear)


def _of_two(
    function: linear.Function, left: Uncertain, right: Uncertain, is_linear: bool
) -> Uncertain:
    program = Program.trace("the operation", function, [left.value, right.value])
    stable = functools.partial(rounding.evaluate, program)
    left, right, sources, is_independent = aligned(left, right)
    of_left = linear.through_entrywise(lambda a: stable([a, right.value]), left.value, left.errors)
    of_right = linear.through_entrywise(
        lambda b: stable([left.value, b]), right.value, right.errors
    )
    dofs = jnp.stack([left.dof, right.dof])
    errors, sources = summed(of_left, of_right, sources, is_independent, dofs)
    pair = Uncertain(
        value=[left.value, right.value],
        stderr=[left.stderr, right.stderr],
        num_evals=jnp.sum(sources.evals),
        status=jnp.where(left.status == Status.OK, right.status, left.status),
        dof=jnp.min(dofs),
        doubt=left.doubt | right.doubt,
        errors=[left.errors, right.errors],
        sources=sources,
    )
    return completed(program, pair, errors, is_linear=is_linear)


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
    left: PyTree, right: PyTree, sources: Sources, is_independent: Array, dofs: Array
) -> tuple[PyTree, Sources]:
    """Add two pytrees of aligned `Errors`, whose estimates have the two `dofs`."""
    errors = map_errors(lambda a, b: a.plus(b, sources, is_independent), left, right)

    # The sketch is one slot, so its degrees of freedom must be pooled as it grows.
    def pooled(a: Errors, b: Errors, both: Errors) -> Array:
        return welch(jnp.stack([a.sizes[..., 0], b.sizes[..., 0]], -1), dofs, both.sizes[..., 0])

    dof = functools.reduce(jnp.minimum, jax.tree.leaves(map_errors(pooled, left, right, errors)))
    return errors, sources._replace(dofs=jnp.where(is_independent, dof, sources.dofs))
