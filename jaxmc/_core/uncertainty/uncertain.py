"""The fields of an estimate, in the form that arithmetic works on."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._core.compiling.stages import stage
from jaxmc._core.components import is_complex
from jaxmc._core.gradients.rules import is_float
from jaxmc._core.hashing import fingerprint
from jaxmc._core.status import over_batch_axes
from jaxmc._core.types import PyTree
from jaxmc._core.uncertainty import derivatives
from jaxmc._core.uncertainty.errors import Errors, error_leaves, in_first, map_errors
from jaxmc._core.uncertainty.sources import BUCKETS, SLOTS, Knowledge, Sources, source_id


class Uncertain(NamedTuple):
    """The fields of an `Estimate`. A batch has the axes of `status` first in every array."""

    value: PyTree
    stderr: PyTree
    num_evals: Array
    status: Array
    dof: Array
    doubt: Array
    errors: PyTree  # The `Errors` of each leaf of the value.
    sources: Sources

    @property
    def batch_rank(self) -> int:
        return jnp.ndim(self.status)

    def apply_to_each(self, function: Callable[["Uncertain"], PyTree]) -> PyTree:
        """Call `function` on this estimate, or on each estimate of this batch."""
        return over_batch_axes(function, self.batch_rank)(self)


@stage(optimize=False, store=True)
def synchronized(x: Uncertain) -> Uncertain:
    """Make the errors and the sources agree with the public fields, which have the last word."""

    def like_value(value: Array, stderr: Array) -> Array:
        return jnp.broadcast_to(jnp.abs(stderr).astype(jnp.finfo(value.dtype).dtype), value.shape)

    batch = jnp.shape(x.status)
    value = jax.tree.map(lambda v: jnp.asarray(v, v.dtype if is_float(v) else float), x.value)
    stderr, dof = derivatives.stderr_and_dof(x.stderr, x.dof, x.errors, x.sources)
    x = x._replace(
        value=value,
        stderr=jax.tree.map(like_value, value, stderr),
        num_evals=jnp.broadcast_to(x.num_evals, batch),
        status=jnp.asarray(x.status, jnp.int32),
        dof=jnp.broadcast_to(dof, batch).astype(float),
        doubt=jnp.broadcast_to(x.doubt, batch).astype(jnp.int32),
    )
    return x.apply_to_each(_synchronize_one)


def _synchronize_one(x: Uncertain) -> Uncertain:
    errors, sources = derivatives.as_own_source(x.value, x.errors, x.sources)
    leaves = jax.tree.leaves(x.value)
    is_new = sources.knowledge == Knowledge.HAND_BUILT
    is_one_number = sum(leaf.size * (1 + is_complex(leaf)) for leaf in leaves) == 1
    knowledge = jnp.int32(Knowledge.JOINT if is_one_number else Knowledge.ENTRYWISE)
    # A jitted function gives its estimate the same serial number at each call, but other values.
    new_id = source_id(fingerprint((sources.ids[0], x.value, x.stderr)))
    sources = sources._replace(ids=jnp.where(is_new, new_id, sources.ids))
    is_alone = (sources.ids != 0) & (sources.size == 1)
    sources = sources._replace(
        knowledge=jnp.where(is_new, knowledge, sources.knowledge),
        dofs=jnp.where(is_alone, x.dof, sources.dofs),
        evals=jnp.where(is_alone, x.num_evals.astype(float), sources.evals),
    )

    def of_leaf(own: Errors, value: Array, stderr: Array) -> Errors:
        size = lax.stop_gradient(jnp.where(jnp.isfinite(stderr), stderr, 0))
        deviations = jnp.where(is_new[0], in_first(size, BUCKETS), own.deviations)
        return Errors(
            deviations=deviations.astype(value.dtype),
            sizes=own.sizes.astype(stderr.dtype),
            rounding=own.rounding.astype(value.dtype),
            unassessed=own.unassessed.astype(value.dtype),
        ).scaled_to(stderr)

    return x._replace(errors=map_errors(of_leaf, errors, x.value, x.stderr), sources=sources)


@stage(optimize=False)
def covariance(x: Uncertain) -> Array:
    """Return the covariance matrix of the raveled leaves. An entry that is not known is NaN."""
    return synchronized(x).apply_to_each(_covariance_of_one)


def _covariance_of_one(x: Uncertain) -> Array:
    def as_rows(field: Callable[[Errors], Array]) -> Array:
        parts = [field(e) for e in error_leaves(x.errors)]
        return jnp.concatenate([part.reshape(-1, part.shape[-1]) for part in parts])

    rows = as_rows(lambda e: jnp.concatenate([e.calibrated_deviations(x.sources), e.rounding], -1))
    is_unknown = (x.sources.knowledge > Knowledge.JOINT).reshape(1, SLOTS)
    has_unknown = ((as_rows(lambda e: e.sizes) > 0) & is_unknown).astype(jnp.float32)
    matrix = jnp.where(has_unknown @ has_unknown.T > 0, jnp.nan, rows @ rows.conj().T)
    variances = jnp.concatenate([jnp.ravel(e) ** 2 for e in jax.tree.leaves(x.stderr)])
    return jnp.where(jnp.eye(len(rows), dtype=bool), variances[None], matrix)


def in_one_batch(operands: list[Uncertain | Array], result: PyTree) -> tuple[list[PyTree], int]:
    """Broadcast the operands of an entrywise operation, so that all have the same batch axes.

    Values broadcast as arrays do, from their last axes. The result's batch axes run from its first
    axis to the last one that is a batch axis of some operand.

    Args:
        operands: `synchronized` estimates, of which some are batches, and exact arrays.
        result: the shapes of the operation's result.

    Returns:
        The operands, each with the structure and shapes of `result`, and the number of batch axes.
    """
    batches = [x for x in operands if isinstance(x, Uncertain) and x.batch_rank]
    if any(len(_added_axes(x, result)) > 1 for x in batches):
        raise ValueError(
            "the axes of this batch of estimates do not line up with the other operand. Write the "
            "operation for one estimate, and apply it to the batch with jax.vmap."
        )
    rank = max(min(_added_axes(x, result)) + x.batch_rank for x in batches)

    def broadcast(x: Uncertain | Array) -> PyTree:
        if isinstance(x, Uncertain):
            return _broadcast_estimate(x, result, rank)
        return jax.tree.map(lambda like: jnp.broadcast_to(x, like.shape), result)

    return [broadcast(x) for x in operands], rank


def _added_axes(x: Uncertain, result: PyTree) -> set[int]:
    """Return the numbers of leading axes that the leaves of the value gain by broadcasting."""
    gains = jax.tree.map(
        lambda v, like: like.ndim - v.ndim, jax.tree.broadcast(x.value, result), result
    )
    return set(jax.tree.leaves(gains))


def _broadcast_estimate(x: Uncertain, result: PyTree, rank: int) -> Uncertain:
    batch, added = jax.tree.leaves(result)[0].shape[:rank], min(_added_axes(x, result))
    # If axes of components become batch axes, each new estimate holds only some components.
    sources = x.sources.without_components() if added + x.batch_rank < rank else x.sources

    def of_whole(array: Array) -> Array:
        """Broadcast an array that describes a whole estimate, such as its status."""
        own, rest = array.shape[: x.batch_rank], array.shape[x.batch_rank :]
        padding = (1,) * max(rank - added - x.batch_rank, 0)
        return jnp.broadcast_to(array.reshape(own + padding + rest), batch + rest)

    def of_leaf(like: Array, value: Array, arrays: PyTree) -> PyTree:
        """Broadcast arrays that start with the axes of a leaf of the value."""
        return jax.tree.map(
            lambda a: jnp.broadcast_to(a, like.shape + a.shape[value.ndim :]), arrays
        )

    def of_leaves(tree: PyTree) -> PyTree:
        if jax.tree_util.all_leaves([x.value]):
            return jax.tree.map(lambda like: of_leaf(like, x.value, tree), result)
        return jax.tree.map(of_leaf, result, x.value, tree)

    return Uncertain(
        value=of_leaves(x.value),
        stderr=of_leaves(x.stderr),
        num_evals=of_whole(x.num_evals),
        status=of_whole(x.status),
        dof=of_whole(x.dof),
        doubt=of_whole(x.doubt),
        errors=of_leaves(x.errors),
        sources=jax.tree.map(of_whole, sources),
    )
