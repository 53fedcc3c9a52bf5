"""Adaptive rejection sampling of a log-concave density in one dimension."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._core.arguments import as_count, check_callable, check_key
from jaxmc._core.compiling.compilation import cached_jit
from jaxmc._core.compiling.platforms import materialize
from jaxmc._core.estimate import count_dtype
from jaxmc._core.gradients.jumps import Domain
from jaxmc._core.status import Status, first_failure
from jaxmc._core.tracing.partitioned import Partitioned
from jaxmc._core.tracing.program import trace_log_density
from jaxmc._core.types import Count, LogDensity, Numbers, PRNGKey, RawKey
from jaxmc._kernels.backend import batch_capacity
from jaxmc._kernels.batch_loop import fill
from jaxmc._kernels.bits import raw_key, subkey
from jaxmc._kernels.compaction import compaction_slots
from jaxmc._kernels.fusable import log_positive
from jaxmc._kernels.reductions import checked_peak
from jaxmc._kernels.rows import map_once, take
from jaxmc._kernels.turn import Placed, Step
from jaxmc._kernels.variates import uniforms
from jaxmc._numerics.intervals import as_interval, interior
from jaxmc.rejection._first_hull import NUM_STARTING, Start, find_start
from jaxmc.rejection._hull import CAPACITY, Envelope, Tangents
from jaxmc.rejection._result import RejectionResult, assemble, blank_unfilled, sources_of_run
from jaxmc.rejection._run import default_batch_size
from jaxmc.rejection._scores import Outcome, Walls, motion_of, scores_of

_NEW_PER_BATCH = 4
_SEARCHED = 1024  # Proposals of each batch among which rejected points are sought.
_SPARE_BATCHES = 256


class _Findings(NamedTuple):
    """Of one batch."""

    tangents: Tangents  # With those at its rejected points.
    filled: Array
    log_mass: Array
    status: Array


class _Progress(NamedTuple):
    tangents: Tangents
    filled: Array
    batches: Array
    accepted: Array
    unused: Array
    log_mass: Array  # Of the last envelope.
    log_exposure: Array  # Of the sum over proposals of 1 / the envelope's mass.
    status: Array
    running: Array

    @property
    def epoch(self) -> Array:
        return self.filled

    def skipping(
        self, batches: Array, size: int, kept: Array, wanted: int, found: _Findings
    ) -> Self:
        return self._replace(
            batches=self.batches + batches,
            accepted=self.accepted + kept,
            log_exposure=self.exposed(batches * size, found.log_mass),
        )

    def exposed(self, proposals: Array, log_mass: Array) -> Array:
        return jnp.logaddexp(
            self.log_exposure, jnp.log(proposals.astype(log_mass.dtype)) - log_mass
        )


def adaptive_rejection_sample(
    key: PRNGKey,
    log_target: LogDensity,
    num_samples: Count,
    *,
    lower: Numbers = -math.inf,
    upper: Numbers = math.inf,
    throw: bool = True,
) -> RejectionResult:
    """Exact draws of a scalar with a concave log-density (Gilks and Wild, 1992).

    The envelope is made of up to 32 tangents, found by autodiff. It starts from nine around the
    mode, and gains rejected points between batches.

    Args:
        key: a JAX key.
        log_target: the concave log-density of a scalar.
        num_samples: how many draws to return.
        lower: the lower end of the support.
        upper: the upper end.
        throw: on failure, raise `SamplingError` (eager) or give NaN (traced).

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
    count = as_count("num_samples", num_samples)
    interval = as_interval(lower, upper)
    return _sample(
        key, Partitioned(log_target, "log_target"), *interval, count=count, throw=throw
    ).finish(throw)


@cached_jit(staged=True)
def _sample(
    key: PRNGKey, log_target: Partitioned, lower: Array, upper: Array, *, count: int, throw: bool
) -> Outcome:
    inputs = trace_log_density("log_target", log_target, lower), lower, upper
    key, (program, lower, upper) = raw_key(key), lax.stop_gradient(inputs)

    def log_density(x: Array) -> Array:
        return program(x).astype(x.dtype)

    start = find_start(log_density, lower, upper)
    capacity = batch_capacity(1, program.largest_temporary)
    size = max(default_batch_size(count, capacity), _NEW_PER_BATCH)
    max_batches = 16 * count // size + _SPARE_BATCHES
    zero, nothing = jnp.int32(0), jnp.full_like(lower, -jnp.inf)
    state = _Progress(
        start.tangents,
        zero + NUM_STARTING,
        zero,
        zero,
        zero + size,
        nothing,
        nothing,
        start.status,
        start.status == Status.OK,
    )

    look = functools.partial(_look, key, log_density, start, size)
    step = Step.trace(look, functools.partial(_advance, size, count, max_batches), state)
    end, samples = fill(step, state, count, capacity)
    proposed = jnp.maximum(
        end.batches.astype(count_dtype(max_batches * size)) * size - end.unused, 0
    )
    samples = blank_unfilled(samples, end.accepted, end.status, throw)
    result = assemble(
        samples,
        end.accepted,
        proposed,
        end.log_mass,
        end.status,
        end.log_mass,
        sources_of_run(key, samples),
        throw,
    )
    # The envelope shrank along the way, so weigh each proposal by the envelope that it came from.
    shift = jnp.log(proposed.astype(lower.dtype)) - end.log_exposure - end.log_mass
    normalizer = result.log_normalizer._replace(value=result.log_normalizer.value + shift)
    result = result._replace(log_normalizer=normalizer)

    def probes(count: int) -> Array:
        """On both sides, as far again as the outermost tangents, which stop at any wall."""
        low, high = jnp.min(start.tangents.x), jnp.max(start.tangents.x)
        sides = jnp.where(jnp.arange(count) % 4 < 2, 2 * low - high, 2 * high - low)
        return jnp.clip(sides, *interior(lower, upper))

    walls = Walls(lambda: Domain([lower], [upper], (False,)), probes)
    scores = scores_of(inputs[0], samples, walls, fixed=inputs[1:])
    return Outcome.of(result, scores.astype(lower.dtype), motion_of(inputs))


def _look(
    key: RawKey,
    log_density: Callable[[Array], Array],
    start: Start,
    size: int,
    state: _Progress,
    ahead: Array,
) -> tuple[Array, _Findings, Array]:
    tangents = state.tangents.sorted()
    # Or else its 32 pieces would be worked out again for every proposal.
    envelope = materialize(Envelope.over(tangents, start.first, start.last))
    u = uniforms(subkey(key, state.batches + ahead), 3 * size, start.first.dtype)
    which, where, test = u.reshape(3, size)
    x, ceiling = envelope.draw(which, where, start.first, start.last)
    log_ratio = map_once(lambda x, ceiling: log_density(x) - ceiling, x, ceiling)
    keep = log_positive(test) < log_ratio

    peak = checked_peak(log_ratio)
    bent = tangents.are_exceeded(tangents.x, tangents.height, start.tolerance)
    status = first_failure(
        (~(peak < jnp.inf), Status.NAN_DENSITY),
        ((peak > start.tolerance) | bent, Status.NOT_LOG_CONCAVE),
    )
    refined = _with_rejected(log_density, state, x[:_SEARCHED], ~keep[:_SEARCHED])
    return keep, _Findings(*refined, envelope.log_mass, status), x


def _advance(
    size: int,
    wanted: int,
    max_batches: int,
    state: _Progress,
    found: _Findings,
    placed: Placed,
    _: Array,
) -> _Progress:
    is_short, batches = placed.accepted < wanted, state.batches + 1
    status = first_failure(
        (found.status != Status.OK, found.status),
        (is_short & (batches >= max_batches), Status.BUDGET_EXHAUSTED),
    )
    used = jnp.where(is_short, size, placed.through)
    counts = found.filled, batches, placed.accepted, size - used
    masses = found.log_mass, state.exposed(used, found.log_mass)
    return _Progress(found.tangents, *counts, *masses, status, (status == Status.OK) & is_short)


def _with_rejected(
    log_density: Callable[[Array], Array], state: _Progress, x: Array, rejected: Array
) -> tuple[Tangents, Array]:
    """The tangents, with some at rejected points written over spare entries."""
    rejected = rejected.reshape(_NEW_PER_BATCH, -1)
    first = jnp.argmax(rejected, axis=1) + jnp.arange(_NEW_PER_BATCH) * rejected.shape[1]
    found = jnp.any(rejected, axis=1)
    new = Tangents.at(log_density, take(x, first), take(state.tangents, jnp.int32(0)))
    slots, added = compaction_slots(found, state.filled, CAPACITY)
    tangents = jax.tree.map(
        lambda old, part: old.at[slots].set(part, mode="drop"), state.tangents, new
    )
    return tangents, jnp.minimum(state.filled + added, CAPACITY)
