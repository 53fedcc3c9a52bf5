"""The family tree of a filter's particles, and the error bars that it implies.

Resampling keeps particles in order, so the whole tree is one number for each particle: how many
resamplings ago it last shared an ancestor with the one before it.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._core.components import Components
from jaxmc._core.prefix import prefix_sum, shift_right
from jaxmc._core.trust import FILTER_SHARE, is_collapsed
from jaxmc.importance.estimates import Groups, group_sums, safe_norm

_UNRELATED = 2**30


def founders(count: int) -> Array:
    return jnp.full(count, _UNRELATED, jnp.int32)


def after_resampling(ages: Array, running_counts: Array) -> Array:
    """Siblings get an age of 1. Cousins are as far apart as any two particles between their parents."""
    first_child = shift_right(running_counts)
    inherited = (
        jnp.zeros_like(ages).at[first_child].max(ages, mode="drop", wrap_negative_indices=False)
    )
    return jnp.minimum(inherited + 1, _UNRELATED)


def allow_for_ancestry(
    stderr: Array, terms: Array, weights: Array, groups: Groups, components: Components
) -> tuple[Array, Array]:
    """`stderr` widened for relatives that err together, and whether too few families carry it.

    Families are formed at ages 1, 2, 4 and so on. Young ones miss what the state remembers of older
    ancestors, and old ones are too few to give a steady figure (Olsson and Douc, 2019). So each
    component takes the age whose variance is the largest after a discount for its noise.
    """
    terms, shares, plain = lax.stop_gradient((terms, weights / jnp.sum(weights), stderr))
    roots = jnp.sqrt(jnp.where(shares > 0, shares, 1))
    deviation = components.modulus(safe_norm(terms / roots[:, None]))
    columns = group_sums(jnp.column_stack([shares.astype(terms.dtype), terms]), groups)

    def at_age(age: Array) -> tuple[Array, Array, Array]:
        family = prefix_sum(groups.ages > age) - 1
        sums = jax.ops.segment_sum(columns, family, groups.count, indices_are_sorted=True)
        families = 1 / jnp.sum(sums[:, 0] ** 2)
        dof = jnp.maximum(families - 1, 1e-3)
        error = components.modulus(safe_norm(sums[:, 1:])) * jnp.sqrt(families / dof)
        # About Student's 95% quantile over the normal's.
        inflation = 1 + 1.2 / jnp.maximum(dof, 1) + 1.5 / jnp.maximum(dof, 1) ** 2
        return error * jnp.exp(-jnp.sqrt(2 / dof)), error * inflation, families

    discounted, errors, families = lax.map(at_age, 2 ** jnp.arange(groups.depth + 1))
    chosen = jnp.take_along_axis(errors, jnp.argmax(discounted, axis=0)[None], axis=0)[0]
    wider = (chosen > plain) & (plain > 0)
    stderr = stderr * jnp.where(wider, chosen / plain, 1)
    count = min(len(weights), groups.count)
    too_few = is_collapsed((deviation / jnp.maximum(chosen, plain)) ** 2, count, FILTER_SHARE)
    # A state that never moves has no spread left once one family has taken over.
    return stderr, too_few | ((deviation == 0) & is_collapsed(families[-1], count, FILTER_SHARE))
