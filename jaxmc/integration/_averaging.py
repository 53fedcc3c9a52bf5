"""Streaming Monte Carlo averages as state machines: draw a batch, and add it to running sums.

Memory holds one batch, whatever the number of points. On a mesh the devices take the batches in
rotation, so that at any time they have together seen a prefix of the points.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from jaxmc._core.estimate import count_dtype
from jaxmc._core.record import Record, static
from jaxmc._core.sharding import Devices
from jaxmc._core.status import Status, first_failure
from jaxmc._core.tracing.program import Program
from jaxmc._core.types import Shapes
from jaxmc._kernels.backend import steps_per_iteration
from jaxmc._kernels.vmap_control import branch
from jaxmc._numerics.error_bars.error_bar import ErrorBar, plain_error_bar
from jaxmc._numerics.error_bars.statistics import Spread
from jaxmc.integration import _stopping as stopping
from jaxmc.integration._accumulator import Accumulator, Batch, pool
from jaxmc.integration._batches import Draws
from jaxmc.integration._estimand import Estimand


class Average(NamedTuple):
    """What a finished run reports."""

    error_bar: ErrorBar
    deviations: Array  # What each bucket adds to the error; see `_core/uncertainty`.
    num_evals: Array
    status: Array


class Convergence(NamedTuple):
    """The outcome of the latest convergence check."""

    error_bar: ErrorBar
    status: Array
    drift: stopping.Drift
    is_done: Array


class AveragingState(NamedTuple):
    num_steps: Array
    sums: Accumulator
    convergence: Convergence | None = None


class Averaging(Record):
    """An average over a fixed number of points, for `Driver.scan`. `evaluate` gives a `Batch`."""

    draw: Program  # From the number of a batch to its `Draws`.
    control_means: Array
    estimand: Estimand = static()
    batch_type: Shapes = static()
    num_steps: int = static()
    devices: Devices = static()

    def init(self) -> AveragingState:
        return AveragingState(num_steps=jnp.int32(0), sums=self._empty_sums(self.num_steps))

    def propose(self, state: AveragingState) -> Draws:
        return self.draw(state.num_steps * self.devices.count + self.devices.index())

    def update(self, state: AveragingState, _: Draws, batch: Batch) -> tuple[AveragingState, None]:
        sums = state.sums.add(batch, state.num_steps, self.devices)
        return state._replace(num_steps=state.num_steps + 1, sums=sums), None

    def finalize(self, state: AveragingState, _: None = None) -> Average:
        estimand, sums = self.estimand, state.sums.combined(self.devices)
        total, num_evals = pool(sums.moments), self._num_evals(self.num_steps)
        spread = estimand.spread(sums, total)
        return Average(
            error_bar=estimand.error_bar(spread, sums, total, num_evals),
            deviations=estimand.deviations(spread, sums, total, self.devices),
            num_evals=num_evals,
            status=estimand.status(spread, sums, total),
        )

    def _empty_sums(self, min_batches: int) -> Accumulator:
        design, is_weighted = self.estimand.design, self.estimand.is_weighted
        return Accumulator.empty(
            self.batch_type, design, self.control_means, is_weighted, min_batches
        )

    def _num_evals(self, num_steps: Array | int) -> Array:
        total = self.estimand.design.num_points
        dtype, per_step = count_dtype(total + 1), self.batch_type.counted.size * self.devices.count
        so_far = jnp.asarray(num_steps, dtype) * per_step
        return jnp.where(num_steps == self.num_steps, np.asarray(total, dtype), so_far)


class AveragingToTolerance(Averaging):
    """An average that checks its error after each batch, for `Driver.run_fused`."""

    tolerance: stopping.Tolerance
    batch_scalars: int = static()  # The size of a batch of points.
    max_joined: int = static()  # The most batches that fit in memory together.

    def init(self) -> AveragingState:
        sums, size = self._empty_sums(min_batches=1), self.estimand.components.size
        zeros = jnp.zeros(size, self.control_means.dtype)
        unchecked = Convergence(  # Only the types of these values matter.
            error_bar=plain_error_bar(
                Spread(zeros, of_groups=zeros, num_groups=2, of_points=zeros)
            ),
            status=jnp.int32(Status.OK),
            drift=stopping.Drift.before(sums.moments.mean[:, :size]),
            is_done=jnp.array(False),
        )
        return AveragingState(num_steps=jnp.int32(0), sums=sums, convergence=unchecked)

    def update(
        self, state: AveragingState, draws: Draws, batch: Batch
    ) -> tuple[AveragingState, None]:
        state, _ = super().update(state, draws, batch)
        return state._replace(convergence=self._check_convergence(state)), None

    def done(self, state: AveragingState) -> Array:
        assert state.convergence is not None
        return state.convergence.is_done

    def finalize(self, state: AveragingState, _: None = None) -> Average:
        assert state.convergence is not None
        sums = state.sums.combined(self.devices)
        total = pool(sums.moments)
        spread = self.estimand.spread(sums, total)
        return Average(
            error_bar=state.convergence.error_bar,
            deviations=self.estimand.deviations(spread, sums, total, self.devices),
            num_evals=self._num_evals(state.num_steps),
            status=state.convergence.status,
        )

    def fraction_done(self, state: AveragingState) -> Array:
        return jnp.where(self.done(state), 1, state.num_steps / self.num_steps)

    def widen(self, evaluate: Program, num_runs: int) -> tuple[Self, Program]:
        """Join batches until `num_runs` runs give the device enough work between two checks."""
        width = min(steps_per_iteration(self.batch_scalars * num_runs), self.max_joined)
        if width == 1:
            return self, evaluate

        def draw_many(number: Array) -> Draws:
            return jax.vmap(self.draw)(number * width + lax.iota(jnp.int32, width))

        draw = Program.trace("f", draw_many, jnp.int32(0))
        joined = Program.trace("f", lambda draws: jax.vmap(evaluate)(draws).joined(), draw.output)
        num_steps = -(-self.num_steps // width)
        return self._replace(draw=draw, batch_type=joined.output, num_steps=num_steps), joined

    def _check_convergence(self, state: AveragingState) -> Convergence:
        assert state.convergence is not None
        estimand, design, step = self.estimand, self.estimand.design, state.num_steps
        size, modulus = estimand.components.size, estimand.components.modulus
        sums = state.sums.combined(self.devices)
        total, num_evals = pool(sums.moments), self._num_evals(step)
        spread = estimand.spread(sums, total)
        plain, status = plain_error_bar(spread), estimand.status(spread, sums, total)

        def is_met(stderr: Array) -> Array:
            return self.tolerance.is_met(modulus(spread.value), stderr, num_evals, design)

        is_last, is_due = step == self.num_steps, stopping.is_due(step, design)
        means = sums.moments.mean[:, :size], sums.moments.mean_low[:, :size]
        drift = state.convergence.drift
        drift = optax.tree.where(is_due, drift.after(*means, step, design), drift)
        # How far the estimates moved between checks is a floor on the standard error. It guards
        # against stopping at a lucky moment, which the end of the budget is not.
        from_drift = modulus(jnp.where(is_last, 0, drift.stderr))
        # The full error bar is costly and never narrower, so first see if the plain one suffices.
        plain_stderr = jnp.maximum(modulus(plain.stderr), from_drift)
        is_near = is_due & (status == Status.OK) & is_met(plain_stderr)
        # Combine the sums again inside the branch, so that other checks need not merge the tails.
        error_bar = branch(
            is_near | is_last,
            lambda: estimand.error_bar(spread, state.sums.combined(self.devices), total, num_evals),
            lambda: plain,
        )
        error_bar = error_bar._replace(stderr=jnp.maximum(error_bar.stderr, from_drift))
        has_converged = (is_near | is_last) & is_met(error_bar.stderr)
        status = first_failure(
            (status != Status.OK, status), (~has_converged, Status.NOT_CONVERGED)
        )
        is_done = is_last | stopping.is_final(status, num_evals)
        return Convergence(error_bar=error_bar, status=status, drift=drift, is_done=is_done)
