"""A distribution as a function of independent standard normals.

A float32 uniform stops at 6e-8 from 1, whereas a normal is as fine in one tail as in the other.
"""

from jaxmc.distributions._impl import DistributionImpl, NormalMap
from jaxmc.distributions._tail_solver import with_solved_tails
from jaxmc.distributions._tail_tables import has_separate_tails, with_tabulated_tails


def normal_map(dist: DistributionImpl, is_reused: bool = True) -> NormalMap:
    """Build the map, computing at once whatever depends on the parameters alone.

    A distribution with no formula of its own uses its quantile function, which is extended into
    the tails by its density. No table is built just for speed unless the map `is_reused`.
    """
    if (own := dist.own_normal_map(is_reused)) is not None:
        return own
    if not is_reused and has_separate_tails(dist):
        return with_solved_tails(dist)
    return with_tabulated_tails(dist)
