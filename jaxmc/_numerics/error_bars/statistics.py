"""What an estimator collects about the terms that it sums."""

from typing import Literal, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.components import Components
from jaxmc._core.regularity.analysis import Roughness
from jaxmc._core.types import Points
from jaxmc._kernels.extremes import Extremes
from jaxmc._kernels.reductions import reduce_together

_SPREAD_POINTS, _RANGE_IN_DEVIATIONS = 32, 4  # The range of so many normal draws.

Dependence = Literal["independent", "lineages", "paired", "replicated"]


class Spread(NamedTuple):
    """How far apart the terms of an estimate lie. Each array has an entry for each component.

    A term is what one point adds to the error, so the terms sum to zero. A group is a set of points
    that depend on each other, such as an antithetic pair or a replicate.
    """

    value: Array
    of_groups: Array  # The Euclidean norm of the groups' sums.
    num_groups: Array | float  # The effective number of groups, given their weights.
    of_points: Array  # The standard deviation of the values that were averaged.
    num_fitted: Array | int = 1  # The mean, and any slopes of control variates.
    # The size of numbers that were rounded and then cancelled, which `of_points` does not show.
    cancelled: Array | float = 0.0

    @classmethod
    def of_log_mean(
        cls, value: Array, of_groups: Array, num_groups: Array | float, of_points: Array
    ) -> Self:
        """Make the spread of a log mean weight, from that of the weights relative to their mean."""
        # A relative rounding error in the mean is an absolute one in its log.
        return cls(
            value, of_groups, num_groups, of_points, cancelled=jnp.where(of_points > 0, 1, 0)
        )


class WeightStatistics(NamedTuple):
    terms: Extremes  # One row: each weight less their mean, over their sum.
    ess: Array
    log_peak: Array
    # The estimate is their own mean, or a weighted sum over their sum, or over their number.
    use: Literal["normalizer", "self_normalized", "unnormalized"]


class ErrorStatistics(NamedTuple):
    """What an error bar needs beside the spread: the largest terms, and how they came about."""

    terms: Extremes  # A row for each component.
    # How many terms there are. With no weights or controls, each row may have its own.
    count: Array | int  # type: ignore[assignment]
    components: Components
    roughness: np.ndarray  # The `Roughness` of each component.
    dependence: Dependence
    stepped: Array | bool = False  # Whether the points or their weights may jump, whatever f does.
    weights: WeightStatistics | None = None
    uncontrolled: Extremes | None = None  # The terms before control variates were taken out.
    coarseness: Array | float = 0.0  # The `coarseness` of the points.
    # Whether the values are f over a density. If that fits f well, they hide how much f varies.
    is_over_density: bool = False

    @property
    def may_jump(self) -> Array | np.ndarray:
        """Whether each component's terms may jump, through f or through the points and weights."""
        return (self.roughness == Roughness.JUMPS) | self.stepped


def coarseness(points: Points) -> Array:
    """Return the spacing of floats over the spread of some draws, in the worst coordinate."""
    worst = jnp.float32(0)
    for leaf in jax.tree.leaves(lax.stop_gradient(points)):
        if jnp.issubdtype(leaf.dtype, jnp.floating) and leaf.size:
            x = leaf[:_SPREAD_POINTS].reshape(-1, leaf.size // len(leaf)).T
            (size, up, down) = reduce_together(maxima=[abs(x), x - x[:, :1], x[:, :1] - x])
            # Floats near x are between 0.5 and 1 times eps x apart.
            ratios = jnp.where(
                up + down > 0,
                _RANGE_IN_DEVIATIONS * 0.75 * jnp.finfo(x.dtype).eps * size / (up + down),
                0,
            )
            worst = jnp.fmax(worst, jnp.max(ratios).astype(jnp.float32))
    return jnp.minimum(worst, 1)
