"""The streaming reducer: batches of points in, a running tally out, in the memory of one batch."""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.compiling.platforms import materialize
from jaxmc._core.compiling.stages import staged_scan, staged_while
from jaxmc._core.estimate import count_dtype
from jaxmc._core.gradients.baselines import Independent, finite_sample_term, with_score_gradient
from jaxmc._core.gradients.jumps import Terms
from jaxmc._core.gradients.memory import recomputed
from jaxmc._core.gradients.refusal import refuse_gradient
from jaxmc._core.gradients.rules import jvp_of_moving, with_rule
from jaxmc._core.gradients.surrogates import weigh_points
from jaxmc._core.record import Record, static
from jaxmc._core.settings import on_cpu
from jaxmc._core.sharding import Devices
from jaxmc._core.tracing.program import Program, tree_size
from jaxmc._core.types import PyTree, RawKey
from jaxmc._core.uncertainty.sources import source_of_key
from jaxmc._driver.progress import report, report_step
from jaxmc._kernels.backend import next_power_of_two, steps_per_iteration, stream_capacity
from jaxmc._kernels.vmap_control import with_vmap_size
from jaxmc._numerics.error_bars.statistics import coarseness
from jaxmc._proposals.design import Design
from jaxmc.distributions._boundary_atoms import ProbePoints, weigh_boundary_atoms
from jaxmc.distributions._derivatives import Gradient, Route, draw_for, scored
from jaxmc.distributions._impl import DistributionImpl, Scored
from jaxmc.integration._tally import Batch, Tally


class StoppingRule(NamedTuple):
    """How a run with a tolerance decides that it has had enough."""

    first: PyTree  # Its state before any batch.
    # From this device's tally, the batches done and the state, to whether to stop and a new state.
    check: Callable[[Tally, Array, PyTree], tuple[Array, PyTree]]
    finish: Callable[[Tally, PyTree], PyTree]  # From the last tally and state to the result.


_STOPPING_BATCH = 2**14  # With a tolerance, a smaller batch stops closer to it.
_MAX_GATHERED = 2**20  # Scalars that a derivative may hold for all the points at once.
_NO_GRADIENT = (
    "an estimate that stops at rtol or atol has a random size and cannot be differentiated. Leave "
    "them out and fix num_samples."
)


class Stream(NamedTuple):
    """What is averaged. The terms of a point are a log weight (None if unweighted) and a vector."""

    terms: Terms
    distribution: DistributionImpl
    design: Design
    known: Array  # The stated means of the controls, which are the vector's last components.
    piles: (
        tuple[Program, ProbePoints] | None
    )  # The arguments of `weigh_boundary_atoms`, if draws may pile up.
    gradient: Gradient

    @property
    def is_weighted(self) -> bool:
        return self.terms.program.output[0] is not None


class Plan(Record):
    """A stream cut into batches, which the devices take in turns, so that they hold a prefix."""

    batch: Program  # From a batch's number to its `Batch`.
    known: Array
    source: Array  # The id of its random numbers.
    design: Design = static()
    rounds: int = static()
    devices: Devices = static()
    is_weighted: bool = static()
    may_stop: bool = static()
    batch_scalars: int = static()
    widest: int = static()  # How many batches may be joined into one.

    @classmethod
    def of(cls, key: RawKey, stream: Stream, devices: Devices, *, may_stop: bool) -> Self:
        design, point_size = stream.design, tree_size(stream.distribution.point_type())
        uniforms = 0 if design.kind == "iid" else stream.distribution.uniform_dim
        widest = max(point_size, uniforms, tree_size(stream.terms.program.output))
        most = stream_capacity(widest, stream.terms.program.largest_temporary)
        capacity = most = min(most, next_power_of_two(-(-design.count // devices.count)))
        if may_stop:  # Replicates need two looks.
            capacity = min(most, _STOPPING_BATCH // (1 + design.is_replicated))
        batches, size = design.batches(capacity)
        key = design.stream_key(key, stream.distribution, capacity)
        rounds, joined = -(-batches // devices.count), 1 if on_cpu() else most // capacity
        padded = joined > 1 or rounds * devices.count * size * design.rows > design.count
        batch = Program.trace("f", lambda i: _batch(key, stream, i, size, padded), jnp.int32(0))
        return cls(
            batch=batch,
            known=stream.known,
            source=source_of_key(key),
            design=design,
            rounds=rounds,
            devices=devices,
            is_weighted=stream.is_weighted,
            may_stop=may_stop,
            batch_scalars=size * design.rows * point_size,
            widest=joined,
        )

    @property
    def empty(self) -> Tally:
        fewest = 1 if self.may_stop else self.rounds
        return Tally.empty(self.batch.output, self.design, self.known, self.is_weighted, fewest)

    def widened(self, lanes: int) -> Self:
        """With batches joined, so that an accelerator's lanes have enough to do between looks."""
        width = min(steps_per_iteration(self.batch_scalars * lanes), self.widest)
        if width == 1:
            return self

        def joined(number: Array) -> Batch:
            return jax.vmap(self.batch)(number * width + lax.iota(jnp.int32, width)).joined()

        batch = Program.trace("f", joined, jnp.int32(0))
        return self._replace(batch=batch, rounds=-(-self.rounds // width))

    def add_batch(self, done: Array, tally: Tally) -> Tally:
        done = jnp.int32(done)
        batch = self.batch(done * self.devices.count + self.devices.index())
        return tally.add(batch, done, self.devices)

    def count_after(self, done: Array | int) -> Array:
        dtype = count_dtype(self.design.count + 1)
        so_far = jnp.asarray(done, dtype) * (self.batch.output.counted.size * self.devices.count)
        return jnp.where(done == self.rounds, np.asarray(self.design.count, dtype), so_far)


def reduce_all(plan: Plan, progress: bool) -> tuple[Tally, Array]:
    """The tally of the whole stream, and the number of points behind it."""
    # Reverse mode draws each batch again, so that a gradient needs one batch of memory too.
    add = recomputed(plan.add_batch, plan.batch)

    def add_next(done: Array, tally: Tally) -> Tally:
        if progress:
            report_step("estimate", done + 1, plan.rounds)
        return add(done, tally)

    tally = staged_scan(
        lambda t, i: (add_next(i, t), None), plan.empty, lax.iota(jnp.int32, plan.rounds)
    )[0]
    return tally.combined(plan.devices), plan.count_after(plan.rounds)


def finite_sample_term_of(plan: Plan, *, of_normalizer: bool) -> Array:
    """The `finite_sample_term` of a weighted stream, whose derivative takes a second pass.

    It shrinks as 1 / count, so it is left out where the weights would no longer fit in a batch.
    """
    components = 1 if of_normalizer else plan.batch.output.z.shape[0]
    if plan.design.count * components > _MAX_GATHERED:
        return jnp.zeros(components, plan.known.dtype)
    batches = plan.rounds * plan.devices.count
    term: Array = _second_pass(plan.batch, batches=batches, of_normalizer=of_normalizer)
    return term


@with_rule
def _second_pass(batch: Program, *, batches: int, of_normalizer: bool) -> Array:
    return jnp.zeros(1 if of_normalizer else batch.output.z.shape[0], batch.output.z.dtype)


def _second_pass_jvp(
    primals: PyTree, tangents: PyTree, *, batches: int, of_normalizer: bool
) -> tuple[Array, Array]:
    def term(batch: Program) -> Array:
        each = recomputed(lambda number: batch(number), batch)
        whole = lax.map(each, lax.iota(jnp.int32, batches)).joined()
        values = None if of_normalizer else whole.z[:, 0].T
        scores = jnp.where(whole.counted, whole.scores, 0)[0]
        return jnp.atleast_1d(finite_sample_term(whole.log_weights[0], scores, values))

    return jvp_of_moving(term, primals, tangents)


_second_pass.defjvp(_second_pass_jvp, symbolic_zeros=True)


def reduce_until(
    plan: Plan, make_rule: Callable[..., StoppingRule], settings: PyTree, progress: bool
) -> PyTree:
    """Add batches until the rule `make_rule(plan, settings)` stops, and return its result.

    `make_rule` must close over no tracer.
    """

    def run(lanes: int, narrow: Plan, settings: PyTree) -> PyTree:
        plan = narrow.widened(lanes)
        rule = make_rule(plan, settings)

        def add_and_look(
            state: tuple[Array, Tally, Array, PyTree],
        ) -> tuple[Array, Tally, Array, PyTree]:
            done, tally = state[0] + 1, plan.add_batch(*state[:2])
            enough, findings = rule.check(tally, done, state[3])
            finished = enough | (done == plan.rounds)
            if progress:
                report("estimate", done / plan.rounds, finished)
            return done, tally, finished, findings

        start = jnp.int32(0), plan.empty, jnp.array(False), rule.first
        _, tally, _, findings = staged_while(
            lambda state: ~state[2], add_and_look, start, mode="fused"
        )
        return rule.finish(tally, findings)

    frozen = lax.stop_gradient((plan, settings))
    findings = run(1, *frozen) if on_cpu() else with_vmap_size(run, *frozen)
    return refuse_gradient(findings, plan.batch, _NO_GRADIENT)


def _batch(key: RawKey, stream: Stream, number: Array, size: int, padded: bool) -> Batch:
    design, rows = stream.design, stream.design.rows

    def draw(prefers: Gradient) -> Scored:
        dist = scored(stream.distribution, Route(design.kind != "iid", prefers))
        return design.draw(key, dist, number, number.astype(jnp.uint32) * size, size)

    x, scores = draw_for(stream.terms, draw, stream.gradient)
    scores = scores.astype(stream.terms.program.output[1].dtype)
    if stream.is_weighted:
        log_weights, z = weigh_points(stream.terms.program, x)
        log_weights = log_weights + scores
    else:
        z, log_weights = jax.vmap(stream.terms.program, out_axes=1)(x)[1], jnp.zeros_like(scores)
        in_rows = z.reshape(len(z), rows, size), scores.reshape(rows, size)
        z = with_score_gradient(*in_rows, independent=_independent(design)).reshape(z.shape)
    bias = jnp.zeros(0, z.dtype)
    if stream.piles is not None:
        piles = stream.piles if stream.is_weighted else lax.stop_gradient(stream.piles)
        effect = weigh_boundary_atoms(*piles, x)
        log_weights += effect.log_factors.astype(z.dtype) if stream.is_weighted else 0
        bias = effect.bias(log_weights, z).astype(z.dtype)
    # Every moment reads the values, and each would call the user's function again.
    log_weights, z = log_weights.reshape(rows, size), materialize(z).reshape(len(z), rows, size)

    counted = jnp.ones((rows, size), bool)
    if padded:
        full, in_last = divmod(design.count, size * rows)
        order = lax.iota(jnp.int32, size)[None] * rows + lax.iota(jnp.int32, rows)[:, None]
        counted = (number < full) | ((number == full) & (order < in_last))
    log_weights, scores = jnp.where(counted, log_weights, -jnp.inf), scores.reshape(rows, size)
    return Batch(log_weights, z, counted, scores, coarseness(x), bias)


def _independent(design: Design) -> Independent:
    if design.is_replicated:
        return "rows"
    return "points" if design.kind == "iid" else "columns" if design.rows > 1 else "none"
