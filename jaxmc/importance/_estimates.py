"""The groups into which a sample's points may fall, and maps and sums over the points."""

import math
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._core.compiling.stages import staged_map
from jaxmc._core.gradients.memory import recomputed
from jaxmc._core.record import Record, static
from jaxmc._core.tracing.program import Program, one_row, tree_size
from jaxmc._core.types import Integrand, Points, PyTree
from jaxmc._core.uncertainty.student import dof_of
from jaxmc._kernels.backend import batch_capacity
from jaxmc._kernels.segments import sums_by_label
from jaxmc._numerics.error_bars.statistics import Dependence


class Groups(Record):
    """Which samples depend on each other.

    | kind | a group is |
    |---|---|
    | "independent" | the copies of one independent ancestor |
    | "paired" | an antithetic pair |
    | "replicated" | a whole estimate: a QMC replicate, an SMC island, or the only one, a grid |

    After a particle filter, the groups are themselves related. `coalescence_times[i]` is how many
    resamplings ago groups i - 1 and i last shared an ancestor, which is below 2^`depth` if they
    ever did.
    """

    labels: Array
    count: int = static()
    kind: Dependence = static()
    stepped: bool = static(default=False)  # Whether a point or a weight may jump with its uniforms.
    coalescence_times: Array | None = None
    depth: int = static(default=0)

    @classmethod
    def of_single_points(cls, count: int) -> Self:
        return cls(lax.iota(jnp.int32, count), count, "independent")

    def dof(self, num_points: int) -> float:
        """Return the degrees of freedom of a standard error from the spread between the groups."""
        of_groups = dof_of(min(num_points, self.count))
        return min(self.count - 1, of_groups) if self.kind == "replicated" else of_groups

    def resampled(self) -> Self:
        """Return the groups after resampling, which breaks up pairs but keeps replicates apart."""
        return self._replace(kind="independent") if self.kind == "paired" else self

    def __setstate__(self, state: dict[str, PyTree]) -> None:
        if "dof" in state:  # Version 1. `WeightedSample` tells its pairs from its copies.
            state["kind"] = "replicated" if state.pop("dof") < math.inf else "paired"
        state["coalescence_times"] = state.pop("ages", state.get("coalescence_times"))  # Release 2.
        super().__setstate__(state)


def group_sums(values: Array, groups: Groups | None) -> Array:
    if groups is None:
        return values
    return sums_by_label(values, groups.labels, groups.count)


def map_points(name: str, function: Integrand, points: Points) -> PyTree:
    """Compute `vmap(function)(points)`, in batches if its temporaries would be large."""
    one = one_row(points)
    program = function if isinstance(function, Program) else Program.trace(name, function, one)
    if program.largest_temporary <= tree_size((one, program.output)):
        return jax.vmap(program)(points)
    size = batch_capacity(tree_size(one), program.largest_temporary)
    return staged_map(recomputed(lambda x: program(x), program), points, batch_size=size)
