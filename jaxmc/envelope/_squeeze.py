"""An envelope's lower bounds, arranged so that most draws need not evaluate the target.

Each box is cut at a height just below its proved lower bound. The *base*, under that height, lies
wholly under the target. Only the *cap*, from there up to the envelope, can hold a rejected point.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._kernels.alias import AliasTable, build_alias_table

# The cut is lower than the bound by this fraction. So that share of the points under the bound is
# evaluated and checked too, which shows whether the envelope belongs to another target.
CHECKED_SHARE = 2**-9


class Squeeze(NamedTuple):
    log_floors: Array  # For each box, the log of its lower bound over its upper bound.
    bases: AliasTable  # Chooses a box in proportion to the mass of its base.
    caps: AliasTable
    odds_of_cap: Array  # The total mass of the caps, over that of the bases.

    @classmethod
    def of(cls, masses: Array, log_floors: Array) -> Self:
        """Cut up boxes that have these masses under the envelope."""
        bases = masses * base_fraction(log_floors)
        parts = jnp.stack([bases, masses - bases])
        totals, tables = jnp.sum(parts, axis=1), jax.vmap(build_alias_table)(parts)
        return cls(
            log_floors=log_floors,
            bases=jax.tree.map(lambda x: x[0], tables),
            caps=jax.tree.map(lambda x: x[1], tables),
            odds_of_cap=totals[1] / totals[0],
        )

    @classmethod
    def without_floors(cls, table: AliasTable, log_densities: Array) -> Self:
        """Make every box all cap, for an envelope that was stored without its lower bounds."""
        floors = np.full_like(log_densities, -np.inf)
        return cls(floors, bases=table, caps=table, odds_of_cap=-floors[..., 0])  # type: ignore[arg-type]


def base_fraction(log_floors: Array) -> Array:
    """Return the height of each base, as a fraction of the envelope's."""
    return jnp.exp(log_floors) * (1 - CHECKED_SHARE)
