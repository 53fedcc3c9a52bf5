"""The genealogy of a filter's particles, and the standard errors that it implies.

Resampling keeps particles in order, so the whole tree is one number for each particle. That is its
coalescence time: how many resamplings ago it last shared an ancestor with the one before it. The
first has none.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._core.components import Components
from jaxmc._core.norms import safe_norm
from jaxmc._kernels.prefix import prefix_sum
from jaxmc._kernels.segments import sums_by_label
from jaxmc._numerics.error_bars.diagnostics import FILTER_FRACTION, is_collapsed
from jaxmc.importance._estimates import Groups, group_sums

_UNRELATED = 2**30  # The coalescence time of particles that have no common ancestor.


def unrelated(count: int) -> Array:
    return jnp.full(count, _UNRELATED, jnp.int32)


def after_resampling(coalescence_times: Array, running_counts: Array) -> Array:
    """Update the coalescence times, given the running count of each particle's offspring.

    Siblings get a time of 1, and other neighbours 1 more than the largest between their parents.
    """
    # Particle i + 1 has its first child where those of particle i end, or in a spare slot.
    inherited = (
        jnp.zeros(len(coalescence_times) + 1, coalescence_times.dtype)
        .at[running_counts[:-1]]
        .max(
            coalescence_times[1:],
            indices_are_sorted=True,
            mode="promise_in_bounds",
            wrap_negative_indices=False,
        )
    )
    return jnp.minimum(inherited[:-1] + 1, _UNRELATED)


class Lineages(NamedTuple):
    """For each component, the particles grouped at the lag that says most about its error."""

    terms: Array  # A row for each lineage, and then rows of zeros.
    number: Array
    stderr: Array
    too_few: Array  # Whether the error is that of a handful of independent draws.


def lineage_terms(terms: Array, weights: Array, groups: Groups, components: Components) -> Lineages:
    """Sum `terms`, of shape (particles, components), over relatives that err together.

    A lineage is the particles that share an ancestor 1, 2, 4, ... resamplings back. A short lag
    misses what the state remembers of older ancestors, and a long one leaves too few lineages for a
    steady estimate (Olsson and Douc, 2019). So each component takes the lag whose variance is the
    largest after a discount for its noise.
    """
    terms, normalized = lax.stop_gradient((terms, weights / jnp.sum(weights)))
    roots = jnp.sqrt(jnp.where(normalized > 0, normalized, 1))
    deviation = components.modulus(safe_norm(terms / roots[:, None]))
    columns = group_sums(jnp.column_stack([normalized.astype(terms.dtype), terms]), groups)
    count = min(len(weights), groups.count)
    coalescence_times = jnp.asarray(groups.coalescence_times)

    def at_lag(best: tuple[Array, Lineages], lag: Array) -> tuple[tuple[Array, Lineages], Array]:
        lineage = prefix_sum((coalescence_times > lag).at[0].set(False))
        sums = sums_by_label(columns, lineage, groups.count, are_sorted=True)
        effective = 1 / jnp.sum(sums[:, 0] ** 2)
        dof = jnp.maximum(effective - 1, 1e-3)
        error = safe_norm(sums[:, 1:]) * jnp.sqrt(effective / dof)
        whole = components.modulus(error)
        # This approximates the ratio of Student's 95% quantile to the normal's.
        inflation = 1 + 1.2 / jnp.maximum(dof, 1) + 1.5 / jnp.maximum(dof, 1) ** 2
        too_few = is_collapsed((deviation / whole) ** 2, count, FILTER_FRACTION)
        number = jnp.full(len(error), jnp.sum(sums[:, 0] > 0), error.dtype)
        score = whole * jnp.exp(-jnp.sqrt(2 / dof))  # A variance's relative noise is sqrt(2 / dof).
        found = Lineages(
            terms=sums[:, 1:], number=number, stderr=error * inflation, too_few=too_few
        )

        def better(new: Array, old: Array) -> Array:
            return jnp.where(lax.broadcast_to_rank(score > best[0], new.ndim), new, old)

        return jax.tree.map(better, (score, found), best), effective

    zeros = jnp.zeros_like(deviation)
    empty = Lineages(jnp.zeros_like(columns[:, 1:]), number=zeros, stderr=zeros, too_few=zeros > 0)
    (_, best), effective = lax.scan(at_lag, (zeros - 1, empty), 2 ** jnp.arange(groups.depth + 1))
    # A state that never moves has no spread left once one lineage has taken over.
    is_frozen = (deviation == 0) & is_collapsed(effective[-1], count, FILTER_FRACTION)
    return best._replace(too_few=best.too_few | is_frozen)
