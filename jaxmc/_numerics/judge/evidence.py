"""What an estimator tells the judge about how its estimate came about."""

from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.components import Components
from jaxmc._core.regularity.analysis import Roughness
from jaxmc._core.types import Points
from jaxmc._kernels.extremes import Extremes
from jaxmc._kernels.reductions import reduce_together

_SPREAD_POINTS = 32  # Their range is about four standard deviations.

Dependence = Literal["independent", "families", "paired", "replicated"]


class Weights(NamedTuple):
    terms: Extremes  # One row: each weight less their mean, over their sum.
    ess: Array
    log_peak: Array
    # The estimate is their own mean, or a weighted sum over their sum, or over their number.
    use: Literal["mean", "ratio", "sum"]


class Evidence(NamedTuple):
    """How an estimate came about. Each row of `terms` sums to the error of one component."""

    terms: Extremes
    # How many terms there are. With no weights or controls, each row may have its own.
    count: Array | int  # type: ignore[assignment]
    components: Components
    roughness: np.ndarray  # Of each component.
    dependence: Dependence
    stepped: Array | bool = False  # Whether the points or their weights may jump, whatever f does.
    weights: Weights | None = None
    uncontrolled: Extremes | None = None  # The terms before control variates were taken out.
    coarseness: Array | float = 0.0  # Of the points; see `coarseness`.
    variation: Array | float = 0.0  # How much each component changes as the points do.

    @property
    def may_jump(self) -> Array | np.ndarray:
        return (self.roughness == Roughness.JUMPS) | self.stepped


def coarseness(points: Points) -> Array:
    """The spacing of floats over the spread of some draws, in the worst coordinate that varies."""
    worst = jnp.float32(0)
    for leaf in jax.tree.leaves(lax.stop_gradient(points)):
        if jnp.issubdtype(leaf.dtype, jnp.floating) and leaf.size:
            x = leaf[:_SPREAD_POINTS].reshape(-1, leaf.size // len(leaf)).T
            (size, up, down) = reduce_together(maxima=[abs(x), x - x[:, :1], x[:, :1] - x])
            ratios = jnp.where(up + down > 0, 3 * jnp.finfo(x.dtype).eps * size / (up + down), 0)
            worst = jnp.fmax(worst, jnp.max(ratios).astype(jnp.float32))
    return jnp.minimum(worst, 1)
