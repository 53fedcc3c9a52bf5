"""A target as a density over unconstrained vectors, evaluated a batch at a time."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.compiling.batched import Batched
from jaxmc._core.compiling.executables import estimated_work
from jaxmc._core.compiling.stages import stage
from jaxmc._core.tracing.program import Program
from jaxmc._core.types import Shapes
from jaxmc._driver.driver import Driver
from jaxmc._kernels.backend import batch_capacity
from jaxmc._numerics.cancellation import has_cancelled, may_cancel
from jaxmc._numerics.optimize import can_trace, central_differences
from jaxmc._proposals.undefined import nan_at_edges, reject_undefined, rejects_undefined
from jaxmc.adaptive._coordinates import Coordinates

_GRADIENT_CHUNK = 64
_DIFFERENCE_STEP = 0.03  # In standard deviations.
# A coordinate that changes by more than this on the way to a point and back, on a log or logit
# scale, was rounded onto an edge of the support.
_EDGE_ROUNDING = 0.5


class GradientRequest(NamedTuple):
    """Points at which the log-density and its gradient are needed."""

    x: Array
    scales: Array  # A rough standard deviation for each entry of x, to size finite differences.
    num_used: Array  # Only this many rows are needed.


class FlatTarget(NamedTuple):
    """The log-density of a vector, with its Jacobian.

    It is -inf where the target is NaN or +inf, or has lost its digits to cancellation.
    """

    program: Program
    batched: Batched
    has_gradient: bool  # If not, central differences stand in for it.
    dim: int
    eps: float  # The precision of the user's points, which may be below that of the vectors.
    driver: Driver

    @classmethod
    def of(cls, log_target: Program, coordinates: Coordinates, driver: Driver) -> Self:
        dtype = jnp.result_type(coordinates.dtype, log_target.output)

        def log_density(vector: Array) -> Array:
            point, log_jacobian = coordinates.to_point(vector)
            value = (log_target(point) + log_jacobian).astype(dtype)
            if may_cancel(log_target, point):
                value = jnp.where(has_cancelled(log_target, point), jnp.nan, value)
            shift = lax.stop_gradient(coordinates.to_vector(point) - vector)
            is_at_edge = is_rounded = jnp.any(jnp.abs(shift) > _EDGE_ROUNDING)
            if rejects_undefined(log_target):  # A NumPyro model has edges of its own.
                is_at_edge |= jnp.isnan(nan_at_edges(log_target).pruned()(point))
            return reject_undefined(value, is_at_edge, is_rounded)

        vector = jax.ShapeDtypeStruct((coordinates.dim,), dtype)
        program = Program.trace("log_target", log_density, vector).shared()
        has_gradient = can_trace(jax.grad(program.pruned()), vector)
        eps = max(float(jnp.finfo(each).eps) for _, each in coordinates.leaves)
        return cls(program, Batched.of(program), has_gradient, coordinates.dim, eps, driver)

    @property
    def dtype(self) -> np.dtype:
        return self.program.output.dtype

    @property
    def evals_per_gradient(self) -> int:
        return 1 if self.has_gradient else 2 * self.dim + 1

    @property
    def gradient_work(self) -> float:
        """Roughly how many operations on scalars a gradient takes."""
        return estimated_work(self.program.jaxpr) * self.evals_per_gradient

    def values(self, x: Array) -> Array:
        return self.driver.spread(lambda x: _values(self.batched, x), x)

    def gradients(self, request: GradientRequest) -> tuple[Array, Array]:
        """Return the values and the gradients. One executable serves any number of rows."""
        capacity = batch_capacity(self.dim, self.program.largest_temporary)
        size = min(max(capacity // self.evals_per_gradient, 1), _GRADIENT_CHUNK, len(request.x))
        return _gradients(
            self.program,
            request,
            eps=self.eps,
            has_gradient=self.has_gradient,
            size=size,
            driver=self.driver,
        )


def restricted(log_target: Program, log_start: Program, point: Shapes) -> Program:
    """Give the target zero density wherever a starting distribution has none."""
    return Program.trace(
        "log_target", lambda x: jnp.where(log_start(x) > -jnp.inf, log_target(x), -jnp.inf), point
    )


@stage(optimize=True, store=True)
def _values(log_density: Batched, x: Array) -> Array:
    return log_density(x)


@stage(optimize=True, store=True)
def _gradients(
    log_density: Program,
    request: GradientRequest,
    *,
    eps: float,
    has_gradient: bool,
    size: int,
    driver: Driver,
) -> tuple[Array, Array]:
    log_density = log_density.pruned()  # The tests for edges would be differentiated for nothing.

    def at(x: Array, scales: Array) -> tuple[Array, Array]:
        if has_gradient:
            return jax.value_and_grad(log_density)(x)
        steps = jnp.maximum(_DIFFERENCE_STEP * scales, 16 * eps * jnp.abs(x))
        return central_differences(log_density, x, steps)

    def write_chunk(number: Array, results: tuple[Array, Array]) -> tuple[Array, Array]:
        start = jnp.minimum(number * size, len(request.x) - size)
        rows = [lax.dynamic_slice_in_dim(each, start, size) for each in (request.x, request.scales)]
        chunk = driver.spread(lambda rows: jax.vmap(at)(*rows), rows)
        return jax.tree.map(
            lambda whole, part: lax.dynamic_update_slice_in_dim(whole, part, start, 0),
            results,
            chunk,
        )

    empty = jnp.zeros(len(request.x), request.x.dtype), jnp.zeros_like(request.x)
    return lax.fori_loop(0, -(-request.num_used // size), write_chunk, empty)
