"""The standard error of a derivative that `jax.jvp` or `jax.jacfwd` returns as an `Estimate`.

Each leaf of such an estimate is the derivative of the original leaf, so its `stderr` leaf is the
derivative of a standard error, which is of no use. But the derivatives of the deviations are the
deviations of the derivative, and the right standard error follows from those.

A derivative is recognised by its integer leaves, which are all zero: it lists no source.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._core.compiling.stages import stage
from jaxmc._core.hashing import fingerprint
from jaxmc._core.norms import safe_norm
from jaxmc._core.status import is_traced, per_row
from jaxmc._core.types import PyTree
from jaxmc._core.uncertainty.errors import Errors, error_leaves, map_errors
from jaxmc._core.uncertainty.sources import SLOTS, UNKNOWN_SOURCE, Knowledge, Sources
from jaxmc._core.uncertainty.student import traced_dof_of

_EMPTY_BUCKET = 1e-4  # As a fraction of the standard error. Below this, a bucket had no points.


def may_be_derivative(sources: Sources) -> bool:
    """Whether this table lists no source, or is traced so that we cannot tell."""
    knowledge = next(iter(jax.tree.leaves(sources.knowledge)), None)
    if not isinstance(knowledge, Array | np.ndarray) or not knowledge.ndim:
        return False
    return (
        knowledge.dtype == jax.dtypes.float0
        or is_traced(knowledge)
        or not np.asarray(knowledge).any()
    )


def is_raw_tangent(sources: Sources) -> bool:
    """Whether this is surely a derivative, whose leaves need `from_raw_tangent`.

    `jax.jvp` gives integers a type of their own. `jax.jacfwd` gives every leaf the structure of the
    parameters, and their axes after its own.
    """
    if getattr(sources.ids, "shape", None) == (SLOTS,):
        return bool(sources.ids.dtype == jax.dtypes.float0)
    ids, filters = jax.tree.leaves(sources.ids), jax.tree.leaves(sources.sketched)
    if not ids or not hasattr(ids[0], "ndim") or np.ndim(filters[0]) != ids[0].ndim + 1:
        return False
    is_usual = ids[0] is sources.ids and _batch_rank(sources) == ids[0].ndim - 1
    return (not is_usual or ids[0].dtype == jax.dtypes.float0) and may_be_derivative(sources)


def from_raw_tangent(value: PyTree, errors: PyTree, sources: Sources) -> tuple[PyTree, Sources]:
    """Rearrange a derivative's errors as those of its value, with the parameters as components."""
    rank, ids = _batch_rank(sources), jax.tree.leaves(sources.ids)
    leaves = []
    for own in error_leaves(errors):
        parts = jax.tree.leaves(own.deviations), jax.tree.leaves(own.unassessed), ids
        for deviations, unassessed, like in zip(*parts, strict=True):
            deviations = jnp.moveaxis(deviations, rank - like.ndim, -1)
            zeros = Errors.zeros(unassessed.shape, unassessed.dtype)
            leaves.append(zeros._replace(deviations=deviations, unassessed=unassessed))
    empty = Sources.single(np.zeros(ids[0].shape[:rank], np.uint32), 0, Knowledge.ABSENT)
    indicators = [
        jnp.abs(x).reshape(*x.shape[:rank], -1) for x in jax.tree.leaves(sources.is_irregular)
    ]
    empty = empty._replace(is_irregular=jnp.sum(jnp.concatenate(indicators, axis=-1), axis=-1))
    return jax.tree.unflatten(jax.tree.structure(value), leaves), empty


@stage(optimize=False)
def stderr_and_dof(
    stderr: PyTree, dof: Array, errors: PyTree, sources: Sources
) -> tuple[PyTree, Array]:
    """Return the given standard errors and degrees of freedom, or for a derivative its own."""
    is_derivative = sources.knowledge[..., 0] == Knowledge.ABSENT
    counts = []

    def of_leaf(own: Errors, given: Array) -> Array:
        size = safe_norm(own.deviations, -1)
        # An estimate from 8 replicates or from 20 points has only so many buckets in use.
        in_use = jnp.sum(jnp.abs(own.deviations) > _EMPTY_BUCKET * size[..., None], axis=-1)
        counts.append(jnp.max(in_use.reshape(*is_derivative.shape, -1), axis=-1, initial=0))
        size = jnp.where(own.unassessed == 0, size, jnp.nan)
        return jnp.where(per_row(is_derivative, size), size, jnp.broadcast_to(given, size.shape))

    stderr = map_errors(of_leaf, errors, stderr)
    return stderr, jnp.where(
        is_derivative, traced_dof_of(functools.reduce(jnp.maximum, counts)), dof
    )


def as_own_source(value: PyTree, errors: PyTree, sources: Sources) -> tuple[PyTree, Sources]:
    """Give one derivative a source, so that arithmetic can use it. Leave any other estimate be.

    All its leaves may be zero, as `jax.tree.map(jnp.zeros_like, estimate)` starts a sum. That is an
    exact zero, which needs no source.
    """
    is_derivative = sources.knowledge[0] == Knowledge.ABSENT
    has_error = jnp.any(
        jnp.stack(
            [jnp.any(e.deviations != 0) | jnp.any(e.unassessed != 0) for e in error_leaves(errors)]
        )
    )
    is_new = is_derivative & has_error & (np.arange(SLOTS) == 0)

    def of_leaf(own: Errors) -> Errors:
        sizes, rounding = (jnp.where(is_derivative, 0, x) for x in (own.sizes, own.rounding))
        return own._replace(
            sizes=sizes,
            rounding=rounding,
            unassessed=own.unassessed - jax.lax.stop_gradient(own.unassessed),
        )

    return map_errors(of_leaf, errors), sources._replace(
        ids=jnp.where(is_new, UNKNOWN_SOURCE, sources.ids),
        # Regular buckets can be compared between any two derivatives, whatever their keys.
        layouts=jnp.where(
            is_new & (sources.is_irregular != 0), fingerprint(value), sources.layouts
        ),
        knowledge=jnp.where(is_new, jnp.int32(Knowledge.JOINT), sources.knowledge),
    )


def _batch_rank(sources: Sources) -> int:
    """Count the batch axes: `ids` and `sketched` agree in those, and differ in the next."""
    ids, filters = (jax.tree.leaves(x)[0].shape for x in (sources.ids, sources.sketched))
    return next((axis for axis, size in enumerate(ids) if size != filters[axis]), 0)
