"""Estimates from pickles of version 2, in which a derived estimate listed the runs behind it."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc._core.status import over_batch_axes
from jaxmc._core.types import PyTree
from jaxmc._core.uncertainty.arithmetic import aligned, summed
from jaxmc._core.uncertainty.errors import Errors, in_first
from jaxmc._core.uncertainty.sources import BUCKETS, SLOTS, Sources
from jaxmc._core.uncertainty.uncertain import Uncertain, synchronized


class Error(NamedTuple):
    """An entry of a derived estimate: its change if one run is off by its standard error."""

    source: object  # The run's `Estimate`.
    change: PyTree
    is_signed: bool  # If not, only the size of the change is known.


def from_runs(listed: Sequence[Error], runs: Sequence[Uncertain]) -> tuple[PyTree, Sources]:
    """Rebuild the errors and sources of a derived estimate. All must have the same batch shape."""

    def contribution(entry: Error, run: Uncertain) -> Uncertain:
        run = synchronized(run)
        sources = run.sources if entry.is_signed else run.sources.without_components()
        return run._replace(errors=jax.tree.map(_as_errors, entry.change), sources=sources)

    def add(left: Uncertain, right: Uncertain) -> Uncertain:
        left, right, sources, is_independent = aligned(left, right)
        errors, sources = summed(left, right, sources, is_independent)
        return left._replace(errors=errors, sources=sources, dof=jnp.minimum(left.dof, right.dof))

    total, *others = map(contribution, listed, runs)
    for other in others:
        total = over_batch_axes(add, total.batch_rank)(total, other)
    return total.errors, total.sources


def _as_errors(change: Array) -> Errors:
    change = jnp.where(jnp.isfinite(change), change, 0)
    return Errors.zeros(change.shape, change.dtype)._replace(
        deviations=in_first(change, BUCKETS), sizes=in_first(jnp.abs(change), SLOTS)
    )
