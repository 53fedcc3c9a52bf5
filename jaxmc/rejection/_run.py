"""Set up the state machine of a rejection sampler, run it, and gather what it gives."""

import functools
from collections.abc import Callable
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jax.typing import ArrayLike

from jaxmc._core.arguments import as_count
from jaxmc._core.axes import Rows
from jaxmc._core.compiling.stages import staged_cond
from jaxmc._core.estimate import count_dtype
from jaxmc._core.settings import on_cpu
from jaxmc._core.sharding import as_divisible
from jaxmc._core.status import Status
from jaxmc._core.types import Count, Points, PRNGKey, PyTree, RawKey
from jaxmc._driver.driver import Driver, driven
from jaxmc._driver.method import Evaluate
from jaxmc._driver.progress import check_progress
from jaxmc._kernels.backend import rejection_batch_size
from jaxmc._kernels.bits import device_key, raw_key
from jaxmc._kernels.compaction import Output
from jaxmc.rejection._algorithm import CONFIRMING_DRAWS, Budget, Rejection
from jaxmc.rejection._bound import PILOT_SIZE, FoundBound
from jaxmc.rejection._outcome import Outcome, tangent_probe, without_unfilled
from jaxmc.rejection._ratios import Source, trace_draw

OUTCOME_ROWS = Rows(results=lambda outcome: (outcome.samples, outcome.scores))


class Options(NamedTuple):
    """The options of a call, after they have been checked."""

    num_samples: int
    batch_size: int | None
    max_proposals: int | None
    throw: bool
    progress: bool
    may_give_up: bool  # Whether to stop early at a hopeless acceptance rate.

    @classmethod
    def checked(
        cls,
        num_samples: Count,
        batch_size: Count | None,
        max_proposals: Count | None,
        throw: bool,
        progress: bool,
        mesh: Mesh | None,
    ) -> Self:
        def optional(name: str, count: Count | None, maximum: int) -> int | None:
            return None if count is None else as_count(name, count, maximum=maximum)

        return cls(
            num_samples=as_divisible("num_samples", as_count("num_samples", num_samples), mesh),
            batch_size=optional("batch_size", batch_size, 2**24),
            max_proposals=optional("max_proposals", max_proposals, 2**63 - 1),
            throw=throw,
            progress=check_progress(progress),
            may_give_up=max_proposals is None,
        )


class Sampler(NamedTuple):
    """What distinguishes one rejection sampler from another."""

    method: type[Rejection]
    proposal: Source
    evaluate: Evaluate
    log_bound: Array | FoundBound
    scores: Callable[[Points], Array]  # The draws' derivatives; see `_outcome.py`.
    batch_capacity: int
    dtype: np.dtype
    to_draws: Callable[[RawKey, Points], Points] | None = None  # Applied to the accepted points.
    draw_background: Callable[[RawKey, int], Points] | None = None  # For rows that it skips.
    batch_size: int | None = None  # The default, if it is not the usual one.
    doubt: ArrayLike = np.int32(0)  # What is known against the target before any draw.
    is_on_host: bool = False  # If so, an evaluation of the target costs more than a compilation.


def run_sampler(
    make_sampler: Callable[..., Sampler],
    key: PRNGKey,
    *arguments: PyTree,
    options: Options,
    mesh: Mesh | None,
) -> Outcome:
    """Run `make_sampler(raw key, *arguments)`. On a mesh, each device makes part of the draws."""
    (samples, scores), outcome = _run_on_device(
        key,
        *arguments,
        make_sampler=make_sampler,
        options=options,
        mesh=mesh,
        progress=options.progress,
    )
    return outcome._replace(samples=samples).with_scores(scores)


@driven("rejection_sample", split=(True, False))
def _run_on_device(
    key: PRNGKey,
    *arguments: PyTree,
    make_sampler: Callable[..., Sampler],
    options: Options,
    driver: Driver,
) -> tuple[tuple[Points, Array], Outcome]:
    """Return this device's draws and their scores, and the rest of the outcome."""
    devices, num_rows = driver.devices, options.num_samples // driver.devices.count
    max_proposals = options.max_proposals or max(2**31 - 1, 1000 * options.num_samples)
    key = raw_key(key)
    sampler, own_key = make_sampler(key, *arguments), device_key(key, devices)
    is_searched = isinstance(sampler.log_bound, FoundBound)
    # After a search, batches of the pilot's size reuse its compiled stages.
    wanted = max(num_rows, PILOT_SIZE) if is_searched and not sampler.is_on_host else num_rows
    size = (
        options.batch_size
        or sampler.batch_size
        or rejection_batch_size(wanted, sampler.batch_capacity)
    )
    method = sampler.method(
        draw=trace_draw(sampler.proposal, size),
        output=Output(np.int32(num_rows)),
        budget=Budget.of(max(max_proposals // devices.count, 1), size, num_rows),
        batch_size=size,
        may_raise_bound=is_searched,
        may_give_up=options.may_give_up,
        count_type=count_dtype(max_proposals),
        devices=devices,
    )
    (totals, num_filled), samples = driver.fill(
        method,
        sampler.evaluate,
        own_key,
        *_starting_bound(sampler.log_bound, sampler.dtype),
        num_rows=num_rows,
        capacity=sampler.batch_capacity,
        background=sampler.draw_background and sampler.draw_background(own_key, num_rows),
        reconcile=method.reconcile if is_searched else None,
    )
    if sampler.to_draws is not None:
        samples = sampler.to_draws(own_key, samples)
    blanked = functools.partial(without_unfilled, samples, num_filled, totals.status, options.throw)
    # XLA fuses this with the copy that cuts off the spare rows. With none, it would be a copy too.
    if sampler.draw_background is None or not on_cpu():
        samples = blanked()
    else:
        samples = staged_cond(totals.status != Status.OK, blanked, lambda: samples)
    scores = sampler.scores(samples).astype(sampler.dtype)
    totals = totals._replace(doubt=totals.doubt | sampler.doubt)
    probe = tangent_probe((method.draw, sampler.evaluate, sampler.log_bound))
    outcome = Outcome.of(key, samples, totals, probe, options.throw, devices)
    return (samples, scores), outcome._replace(samples=None)


def _starting_bound(bound: Array | FoundBound, dtype: np.dtype) -> tuple[Array, Array, Array]:
    """Return the log bound, the acceptances that must confirm it, and the status so far."""
    if not isinstance(bound, FoundBound):
        return bound.astype(dtype), jnp.int32(0), jnp.int32(Status.OK)
    min_accepted = jnp.where(
        bound.expected_draws < CONFIRMING_DRAWS, CONFIRMING_DRAWS, jnp.int32(0)
    )
    # If no proposal has reached the support yet, the first one that does will raise the bound.
    status = jnp.where(bound.status == Status.ZERO_WEIGHTS, jnp.int32(Status.OK), bound.status)
    return bound.log_bound.astype(dtype), min_accepted, status
