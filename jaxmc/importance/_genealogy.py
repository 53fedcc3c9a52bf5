"""The family tree of a filter's particles, and the error bars that it implies.

Resampling keeps particles in order, so the whole tree is one number for each particle: how many
resamplings ago it last shared an ancestor with the one before it. The first has none.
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

_UNRELATED = 2**30


def unrelated(count: int) -> Array:
    return jnp.full(count, _UNRELATED, jnp.int32)


def after_resampling(coalescence_times: Array, running_counts: Array) -> Array:
    """Siblings get an age of 1, and cousins 1 more than the largest between their parents."""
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


class Families(NamedTuple):
    """For each component, the particles grouped at the age that tells most about its error."""

    terms: Array  # (families and then zeros, components)
    families: Array
    stderr: Array
    too_few: Array  # Whether the error is that of a handful of independent draws.


def family_terms(terms: Array, weights: Array, groups: Groups, components: Components) -> Families:
    """Sum `terms`, of shape (particles, components), over relatives that err together.

    Families are formed at ages 1, 2, 4 and so on. Young ones miss what the state remembers of older
    ancestors, and old ones are too few to give a steady figure (Olsson and Douc, 2019). So each
    component takes the age whose variance is the largest after a discount for its noise.
    """
    terms, shares = lax.stop_gradient((terms, weights / jnp.sum(weights)))
    roots = jnp.sqrt(jnp.where(shares > 0, shares, 1))
    deviation = components.modulus(safe_norm(terms / roots[:, None]))
    columns = group_sums(jnp.column_stack([shares.astype(terms.dtype), terms]), groups)
    count, coalescence_times = (
        min(len(weights), groups.count),
        jnp.asarray(groups.coalescence_times),
    )

    def at_age(best: tuple[Array, Families], age: Array) -> tuple[tuple[Array, Families], Array]:
        family = prefix_sum((coalescence_times > age).at[0].set(False))
        sums = sums_by_label(columns, family, groups.count, are_sorted=True)
        effective = 1 / jnp.sum(sums[:, 0] ** 2)
        dof = jnp.maximum(effective - 1, 1e-3)
        error = safe_norm(sums[:, 1:]) * jnp.sqrt(effective / dof)
        whole = components.modulus(error)
        # About Student's 95% quantile over the normal's.
        inflation = 1 + 1.2 / jnp.maximum(dof, 1) + 1.5 / jnp.maximum(dof, 1) ** 2
        too_few = is_collapsed((deviation / whole) ** 2, count, FILTER_FRACTION)
        families = jnp.full(len(error), jnp.sum(sums[:, 0] > 0), error.dtype)
        here = (
            whole * jnp.exp(-jnp.sqrt(2 / dof)),
            Families(sums[:, 1:], families, error * inflation, too_few),
        )

        def better(new: Array, old: Array) -> Array:
            return jnp.where(lax.broadcast_to_rank(here[0] > best[0], new.ndim), new, old)

        return jax.tree.map(better, here, best), effective

    zeros = jnp.zeros_like(deviation)
    first = zeros - 1, Families(jnp.zeros_like(columns[:, 1:]), zeros, zeros, zeros > 0)
    (_, best), effective = lax.scan(at_age, first, 2 ** jnp.arange(groups.depth + 1))
    # A state that never moves has no spread left once one family has taken over.
    is_frozen = (deviation == 0) & is_collapsed(effective[-1], count, FILTER_FRACTION)
    return best._replace(too_few=best.too_few | is_frozen)
