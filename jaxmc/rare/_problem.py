"""A limit state as a function of standard normals, and how its evaluations are shared out."""

import math
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxmc._core.compiling.stages import stage
from jaxmc._core.components import real_dtype
from jaxmc._core.record import Record, static
from jaxmc._core.tracing.program import Program, tree_size
from jaxmc._core.types import Integrand, Point, Points, RawKey
from jaxmc._driver.driver import Driver
from jaxmc._kernels.backend import batch_capacity
from jaxmc._kernels.bits import subkey
from jaxmc._kernels.rows import map_once
from jaxmc._kernels.variates import normals
from jaxmc.distributions._impl import DistributionImpl, NormalMap
from jaxmc.importance._estimates import map_points
from jaxmc.rare._modes import failure_modes

STEPS = 10  # The steps of a chain in one sweep. Each level is a tenth as likely as the last.
MIN_SAMPLES = 1000


class Problem(Record):
    to_point: Program
    limit_state: Program  # The margin of each failure mode, as a vector.
    driver: Driver = static()  # It divides the evaluations between the devices of a mesh.

    @classmethod
    def trace(
        cls, limit_state: Integrand, dist: DistributionImpl, mapping: NormalMap, driver: Driver
    ) -> Self:
        def scalar(x: Point) -> Array:
            return _as_margin(limit_state(x))

        z = jax.ShapeDtypeStruct((mapping.dim,), real_dtype(dist.point_type()))
        to_point = Program.trace("distribution", mapping.to_point, z)
        whole = Program.trace("limit_state", scalar, to_point.output)
        mode_margins = Program.trace(
            "limit_state", lambda x: failure_modes(whole, x), to_point.output
        )
        return cls(to_point.shared(), mode_margins.shared(), driver)

    @property
    def dim(self) -> int:
        return int(self.to_point.arguments[0].aval.size)  # type: ignore[attr-defined]

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(self.to_point.arguments[0].aval.dtype)  # type: ignore[attr-defined]

    def points(self, z: Array) -> Points:
        return map_once(self.to_point, z)

    def mode_margins(self, points: Points) -> Array:
        """Return a row for each point, with the margin of each failure mode."""
        return self.driver.spread(lambda x: map_points("limit_state", self.limit_state, x), points)


class Evaluated(NamedTuple):
    points: Points
    margins: Array
    mode_margins: Array


@stage
def evaluate(problem: Problem, z: Array) -> Evaluated:
    points = problem.points(z)
    mode_margins = problem.mode_margins(points)
    return Evaluated(
        points=points, margins=jnp.min(mode_margins, axis=1), mode_margins=mode_margins
    )


@stage
def standard_normals(
    key: RawKey, is_overdispersed: Array, *, shape: tuple[int, int], dtype: DTypeLike
) -> Array:
    """Draw standard normals. If overdispersed, widen them by factors from 1.5 to 6."""
    key = subkey(key, is_overdispersed.astype(jnp.int32))
    z = normals(key, math.prod(shape), dtype).reshape(shape)
    return z * jnp.where(is_overdispersed, jnp.geomspace(1.5, 6, len(z), dtype=z.dtype), 1)[:, None]


def distances(margins: Array) -> Array:
    """Say how far each point is from the event. NaN counts as inside, to have its mass measured."""
    return jnp.where(margins > 0, margins, 0)


def _as_margin(value: Array) -> Array:
    if value is None or not jax.tree_util.all_leaves([value]) or jnp.size(value) != 1:
        shapes = jax.tree.map(jnp.shape, value)
        raise ValueError(
            f"limit_state must return one number for one point; it returned shape {shapes}. "
            "Take jnp.min of several margins if any may fail, or jnp.max if all must."
        )
    value = jnp.asarray(value)
    if value.dtype == bool or jnp.iscomplexobj(value):
        raise TypeError(
            f"limit_state must return a real margin, at most 0 in the event; got {value.dtype}. "
            "For the event f(x) >= c, return c - f(x)."
        )
    wide = value.dtype if jnp.issubdtype(value.dtype, jnp.floating) else jnp.result_type(float)
    return value.reshape(()).astype(jnp.float32 if jnp.finfo(wide).bits < 32 else wide)


class Budget(NamedTuple):
    """The evaluations of a run, in batches of `STEPS` for each chain. `for_*` count batches.

    Subset simulation may take up to 55% of the batches, and its overdispersed run up to an eighth.
    The fit takes at least a twelfth if there is room, and at most 40%. A quarter is reserved for
    the final sample, which also gets what the others leave. The fractions are empirical.
    """

    chains: int
    batches: int
    dim: int

    @classmethod
    def of(cls, count: int, problem: Problem) -> Self:
        # The chains grow more slowly than the count, so that more samples buy more levels too.
        wanted = 250 * (count / 200_000) ** 0.7
        room = batch_capacity(max(problem.dim, tree_size(problem.to_point.output))) * 2
        chains = max(min(wanted, 2048, room), 8)
        batches = math.ceil(count / (STEPS * chains) - 0.5)
        return cls(chains=count // (STEPS * batches), batches=batches, dim=problem.dim)

    @property
    def size(self) -> int:
        return STEPS * self.chains

    @property
    def shape(self) -> tuple[int, int]:
        return self.size, self.dim

    @property
    def for_levels(self) -> int:
        return self.batches * 11 // 20

    @property
    def for_overdispersed(self) -> int:
        return max(min(self.for_settling + 3, self.batches // 8), 1)

    @property
    def for_settling(self) -> int:
        """The sweeps inside the event that chains with one seed need to decorrelate."""
        wanted = max(min(self.dim // 4, 8), self.dim // 30, 2)
        return max(min(wanted, self.batches * 3 // 10), 1)

    @property
    def for_fitting(self) -> int:
        """The fewest rounds of the cross-entropy method, if there is room for them."""
        return max(self.batches // 12, 3)

    @property
    def for_estimate(self) -> int:
        """The batches that are reserved for the final sample."""
        return self.batches // 4
