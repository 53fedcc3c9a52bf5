"""Adaptive rejection sampling of a log-concave density in one dimension."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jaxmc._core.arguments import as_count, check_callable, check_key
from jaxmc._core.compiling.compilation import cached_jit
from jaxmc._core.estimate import count_dtype
from jaxmc._core.gradients.jumps import Domain
from jaxmc._core.record import Record, static
from jaxmc._core.sharding import Devices, as_divisible
from jaxmc._core.status import Status, first_failure
from jaxmc._core.tracing.partitioned import Partitioned
from jaxmc._core.tracing.program import Program, trace_log_density
from jaxmc._core.types import Count, LogDensity, Numbers, PRNGKey, PyTree, RawKey, Shapes
from jaxmc._driver.driver import Driver, driven, evaluate_each
from jaxmc._driver.progress import check_progress
from jaxmc._kernels.backend import batch_capacity, rejection_batch_size
from jaxmc._kernels.bits import device_key, raw_key, subkey
from jaxmc._kernels.compaction import Kept, Output, compaction_slots
from jaxmc._kernels.fusable import log_positive
from jaxmc._kernels.reductions import checked_peak
from jaxmc._kernels.rows import take
from jaxmc._kernels.variates import uniforms
from jaxmc._numerics.intervals import as_interval, interior
from jaxmc.rejection._algorithm import Totals
from jaxmc.rejection._first_hull import NUM_STARTING, Start, find_start
from jaxmc.rejection._hull import CAPACITY, Envelope, Tangents
from jaxmc.rejection._outcome import JumpRegion, Outcome, scores_of, tangent_probe, without_unfilled
from jaxmc.rejection._result import RejectionResult
from jaxmc.rejection._run import OUTCOME_ROWS

_NEW_PER_BATCH = 4  # The most tangents that one batch adds.
_SEARCHED = 1024  # The proposals of each batch among which rejected points are sought.
_SPARE_BATCHES = 256


def adaptive_rejection_sample(
    key: PRNGKey,
    log_target: LogDensity,
    num_samples: Count,
    *,
    lower: Numbers = -math.inf,
    upper: Numbers = math.inf,
    throw: bool = True,
    mesh: Mesh | None = None,
    progress: bool = False,
) -> RejectionResult:
    """Exact draws of a scalar with a concave log-density (Gilks and Wild, 1992).

    The envelope is made of up to 32 tangents to the log-density, which autodiff finds. It starts
    with nine around the mode, and between batches it gains tangents at rejected points.

    Args:
        key: a JAX key.
        log_target: the concave log-density of a scalar.
        num_samples: how many draws to return.
        lower: the lower end of the support.
        upper: the upper end.
        throw: if true, a failure raises `SamplingError`, or gives NaN when traced.
        mesh: spread the work and the draws over these devices. Their number must divide
            `num_samples`.
        progress: show a tqdm progress bar.

    Returns:
        A `RejectionResult`, whose `log_bound` is the log of the last envelope's integral.

    Raises:
        SamplingError: if a point lies above a tangent, or the target is NaN or has no finite mass.

    Examples:
        >>> result = mc.adaptive_rejection_sample(jax.random.key(0), lambda x: -abs(x - 5), 100_000)
        >>> print(f"{result.samples.mean():.1f} {result.acceptance_rate:.2f}")
        5.0 1.00
    """
    check_key(key)
    check_callable("log_target", log_target)
    count = as_divisible("num_samples", as_count("num_samples", num_samples), mesh)
    interval = as_interval(lower, upper)
    target = Partitioned(log_target, "log_target")
    progress = check_progress(progress)
    outcome = _sample(
        key, target, *interval, count=count, throw=throw, mesh=mesh, progress=progress
    )
    return outcome.to_result(throw)


class _Counts(NamedTuple):
    batches: Array
    accepted: Array


class _State(NamedTuple):
    key: RawKey
    counts: _Counts
    tangents: Tangents
    num_revisions: Array  # The number of tangents that have been added.
    num_unused: Array  # The proposals of the latest batch that came after the last draw.
    log_mass: Array  # The log of the latest envelope's integral.
    log_exposure: Array  # The log of the sum, over proposals, of 1 / their envelope's integral.
    batches_exposed: Array  # The batches that this sum covers.
    status: Array
    is_done: Array


class _Proposals(NamedTuple):
    x: Array
    log_envelope: Array
    u: Array  # The uniforms for the test.
    log_mass: Array


class _AdaptiveRejection(Record):
    """The state machine. Each batch adds tangents at a few rejected points to the envelope."""

    log_density: Program
    start: Start
    output: Output
    batch_size: int = static()
    max_batches: int = static()
    devices: Devices = static()
    num_running: ArrayLike = np.int32(1)

    def init(self, key: RawKey) -> _State:
        zero, log_zero = jnp.int32(0), jnp.full_like(self.start.first, -jnp.inf)
        return _State(
            key=key,
            counts=_Counts(batches=zero, accepted=zero),
            tangents=self.start.tangents,
            num_revisions=zero,
            num_unused=zero,
            log_mass=log_zero,
            log_exposure=log_zero,
            batches_exposed=zero,
            status=self.start.status,
            is_done=self.start.status != Status.OK,
        )

    def propose(self, state: _State) -> _Proposals:
        ends = self.start.first, self.start.last
        envelope = Envelope.over(state.tangents.sorted(), *ends)
        key = subkey(state.key, state.counts.batches)
        which, where, u = uniforms(key, 3 * self.batch_size, ends[0].dtype).reshape(3, -1)
        x, log_envelope = envelope.draw(which, where, *ends)
        return _Proposals(x=x, log_envelope=log_envelope, u=u, log_mass=envelope.log_mass)

    def update(self, state: _State, batch: _Proposals, log_density: Array) -> tuple[_State, Kept]:
        log_ratio = log_density - batch.log_envelope
        accepted = log_positive(batch.u) < log_ratio
        kept = self.output.keep(batch.x, accepted, state.counts.accepted)
        counts = _Counts(state.counts.batches + 1, state.counts.accepted + kept.num_accepted)
        is_short = counts.accepted < self.output.num_rows

        peak, old, tolerance = checked_peak(log_ratio), state.tangents, self.start.tolerance
        is_convex = (peak > tolerance) | old.are_exceeded(old.x, old.height, tolerance)
        status = first_failure(
            (~(peak < jnp.inf), Status.NAN_DENSITY),
            (is_convex, Status.NOT_LOG_CONCAVE),
            (is_short & (counts.batches >= self.max_batches), Status.BUDGET_EXHAUSTED),
        )
        num_unused = jnp.where(is_short, 0, self.batch_size - kept.num_used)
        proposed = (counts.batches - state.batches_exposed) * self.batch_size - num_unused
        log_exposure = jnp.log(proposed.astype(log_ratio.dtype)) - batch.log_mass
        return self._add_tangents(state, batch.x[:_SEARCHED], ~accepted[:_SEARCHED])._replace(
            counts=counts,
            num_unused=num_unused,
            log_mass=batch.log_mass,
            log_exposure=jnp.logaddexp(state.log_exposure, log_exposure),
            batches_exposed=counts.batches,
            status=status,
            is_done=(status != Status.OK) | ~is_short,
        ), kept

    def done(self, state: _State) -> Array:
        return state.is_done

    def finalize(self, state: _State) -> tuple[Totals, Array, Array]:
        """Return all the devices' totals, this one's number of draws, and a correction to log Z.

        The envelope shrank during the run, so each proposal counts by the one that it came from.
        """
        devices, log_mass = self.devices, self.devices.max(state.log_mass)
        dtype = count_dtype(self.max_batches * self.batch_size * devices.count)
        proposed = devices.sum(
            state.counts.batches.astype(dtype) * self.batch_size - state.num_unused
        )
        filled = jnp.minimum(state.counts.accepted, self.output.num_rows)
        totals = Totals(
            num_accepted=devices.sum(filled),
            num_proposed=proposed,
            log_bound=log_mass,
            max_log_ratio=log_mass,
            status=devices.worst(state.status),
            doubt=jnp.int32(0),
        )
        log_exposure = functools.reduce(
            jnp.logaddexp, jnp.unstack(devices.gather(state.log_exposure))
        )
        return totals, filled, jnp.log(proposed.astype(log_mass.dtype)) - log_exposure - log_mass

    def fraction_done(self, state: _State) -> Array:
        return jnp.minimum(state.counts.accepted / self.output.num_rows, 1)

    @property
    def batch_type(self) -> Shapes:
        return jax.ShapeDtypeStruct((self.batch_size,), self.start.first.dtype)

    def _add_tangents(self, state: _State, x: Array, rejected: Array) -> _State:
        """Write the tangents at a few of the rejected points over spare entries."""
        rejected = rejected.reshape(_NEW_PER_BATCH, -1)
        first = jnp.argmax(rejected, axis=1) + jnp.arange(_NEW_PER_BATCH) * rejected.shape[1]
        new = Tangents.at(self.log_density, take(x, first), take(state.tangents, jnp.int32(0)))
        num_used = NUM_STARTING + state.num_revisions
        slots, added = compaction_slots(jnp.any(rejected, axis=1), num_used, CAPACITY)
        return state._replace(
            tangents=jax.tree.map(
                lambda a, b: a.at[slots].set(b, mode="drop"), state.tangents, new
            ),
            num_revisions=jnp.minimum(num_used + added, CAPACITY) - NUM_STARTING,
        )


@cached_jit(staged=True, rows=OUTCOME_ROWS)
def _sample(*arguments: PyTree, **options: PyTree) -> Outcome:
    (samples, scores), outcome = _sample_on_device(*arguments, **options)
    return outcome._replace(samples=samples).with_scores(scores)


@driven("adaptive_rejection_sample", split=(True, False))
def _sample_on_device(
    key: PRNGKey,
    log_target: Partitioned,
    lower: Array,
    upper: Array,
    *,
    driver: Driver,
    count: int,
    throw: bool,
) -> tuple[tuple[Array, Array], Outcome]:
    """Return this device's draws and their scores, and the rest of the outcome."""
    devices, count = driver.devices, count // driver.devices.count
    inputs = trace_log_density("log_target", log_target, lower), lower, upper
    key, (program, lower, upper) = raw_key(key), lax.stop_gradient(inputs)
    log_density = Program.trace("log_target", lambda x: program(x).astype(x.dtype), lower)
    start = find_start(log_density, lower, upper)
    capacity = batch_capacity(1, program.largest_temporary)
    size = max(rejection_batch_size(count, capacity), _NEW_PER_BATCH)
    method = _AdaptiveRejection(
        log_density=log_density,
        start=start,
        output=Output(np.int32(count)),
        batch_size=size,
        max_batches=16 * count // size + _SPARE_BATCHES,
        devices=devices,
    )
    evaluate = Partial(lambda f, batch: evaluate_each(f, batch.x), log_density)
    (totals, num_filled, correction), samples = driver.fill(
        method, evaluate, device_key(key, devices), num_rows=count, capacity=capacity
    )
    samples = without_unfilled(samples, num_filled, totals.status, throw)
    outcome = Outcome.of(key, samples, totals, tangent_probe(inputs), throw, devices)
    normalizer = outcome.log_normalizer._replace(value=outcome.log_normalizer.value + correction)

    def probes(count: int) -> Array:
        """Go as far again beyond the outermost tangents, which stop at any edge of the support."""
        low, high = jnp.min(start.tangents.x), jnp.max(start.tangents.x)
        sides = jnp.where(jnp.arange(count) % 4 < 2, 2 * low - high, 2 * high - low)
        return jnp.clip(sides, *interior(lower, upper))

    region = JumpRegion(domain=lambda: Domain([lower], [upper], (False,)), probes=probes)
    scores = scores_of(inputs[0], samples, region, fixed=inputs[1:])
    outcome = outcome._replace(samples=None, log_normalizer=normalizer)
    return (samples, scores.astype(lower.dtype)), outcome
