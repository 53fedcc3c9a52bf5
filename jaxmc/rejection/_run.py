"""A run of batches until the draws are made, whatever the test that a proposal must pass."""

import functools
from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh
from jax.typing import ArrayLike

from jaxmc._core.arguments import as_count
from jaxmc._core.axes import Rows
from jaxmc._core.estimate import count_dtype
from jaxmc._core.progress import check_progress
from jaxmc._core.settings import on_cpu
from jaxmc._core.sharding import Devices, as_divisible
from jaxmc._core.status import Status
from jaxmc._core.tracing.program import tree_size
from jaxmc._core.types import Count, Points, PRNGKey, PyTree, RawKey
from jaxmc._kernels.backend import next_power_of_two
from jaxmc._kernels.batch_loop import fill
from jaxmc._kernels.bits import device_key, raw_key
from jaxmc._kernels.turn import Step
from jaxmc.distributions._impl import DistributionImpl
from jaxmc.rejection._batch import propose
from jaxmc.rejection._bound import SURVEYED, FoundBound
from jaxmc.rejection._progress import (
    Findings,
    Plan,
    Progress,
    Rules,
    advance,
    begin,
    conclude,
    starting_state,
)
from jaxmc.rejection._result import blank_unfilled, sources_of_run
from jaxmc.rejection._scores import Outcome, motion_of


class Request(NamedTuple):
    """The options of a call, checked."""

    num_samples: int
    batch_size: int | None
    max_proposals: int | None
    throw: bool
    progress: bool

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
        return cls(
            as_divisible("num_samples", as_count("num_samples", num_samples), mesh),
            None if batch_size is None else as_count("batch_size", batch_size, maximum=2**24),
            None
            if max_proposals is None
            else as_count("max_proposals", max_proposals, maximum=2**63 - 1),
            throw,
            check_progress(progress),
        )


class Test(NamedTuple):
    """What tells one sampler from another."""

    proposal: DistributionImpl
    # (key, batch number, points, log bound, plan, rules) -> which to keep, and what else it found.
    accept: Callable[[RawKey, Array, Points, Array, Plan, Rules], tuple[Array, Findings]]
    scores: Callable[[Points], Array]  # See `_scores.py`.
    batch_capacity: int
    dtype: np.dtype
    log_bound: Array | None
    found: FoundBound | None = None  # In its place.
    complete: Callable[[RawKey, Points], Points] | None = None  # Makes draws of accepted proposals.
    doubt: ArrayLike = np.int32(0)  # What is known against the target before any draw.


SAMPLE_ROWS = Rows(results=lambda outcome: (outcome.result.samples, outcome.result._scores))


def run(
    make_test: Callable[..., Test],
    key: PRNGKey,
    *arguments: PyTree,
    request: Request,
    mesh: Mesh | None,
) -> Outcome:
    """Each device fills its share, under the test `make_test(raw key, *arguments)`."""
    devices = Devices(mesh)

    def on_device(key: PRNGKey, *arguments: PyTree) -> tuple[PyTree, Outcome]:
        return _fill_share(raw_key(key), make_test(raw_key(key), *arguments), request, devices)

    (samples, scores), (result, motion) = devices.run(
        on_device, (key, *arguments), split_in=False, split_out=(True, False)
    )
    return Outcome.of(result._replace(samples=samples), scores, motion)


def _fill_share(
    key: RawKey, test: Test, request: Request, devices: Devices
) -> tuple[tuple[Points, Array], Outcome]:
    """This device's draws and their scores, and the rest of the result, which all agree on."""
    count, throw = request.num_samples, request.throw
    share, is_searched = count // devices.count, test.found is not None
    usual = default_batch_size(max(share, SURVEYED * is_searched), test.batch_capacity)
    size, total = request.batch_size or usual, request.max_proposals or max(2**31 - 1, 1000 * count)
    plan = Plan.of(share, size, max(total // devices.count, 1))
    point_size = tree_size(test.proposal.point_type())
    rules = Rules(size, point_size, request.max_proposals is None, is_searched)
    start = begin(lax.stop_gradient(test.log_bound), test.found, dtype=test.dtype)
    run_key, key = key, device_key(key, devices)

    def look(state: Progress, ahead: Array) -> tuple[Array, Findings, Points]:
        number = state.batches if on_cpu() else state.batches + ahead  # A CPU never looks ahead.
        points = propose(key, number, test.proposal, size=size)
        return *test.accept(key, number, points, state.log_bound, plan, rules), points

    step = Step.trace(look, functools.partial(advance, plan, rules=rules), start)

    def attempt(start: Progress) -> tuple[Progress, Points]:
        return fill(lax.stop_gradient(step), start, share, test.batch_capacity, request.progress)

    if is_searched and devices.count > 1:
        end, samples = _under_one_bound(attempt, start, devices)
    else:
        end, samples = attempt(start)
    if test.complete is not None:
        samples = test.complete(key, samples)
    samples = blank_unfilled(samples, end.accepted, devices.worst(end.status), throw)
    scores, motion = test.scores(samples).astype(test.dtype), motion_of((step, test.log_bound))
    # A share of the draws that is small beside their sampling error does no harm.
    harmless, counter = np.float32(0.5 / max(count, 100) ** 0.5), count_dtype(total)
    sources = sources_of_run(run_key, samples, devices)
    result = conclude(
        end,
        harmless,
        sources,
        jnp.asarray(test.doubt),
        rules=rules,
        counter=counter,
        throw=throw,
        devices=devices,
    )
    return (samples, scores), Outcome(result, motion)


def _under_one_bound(
    attempt: Callable[[Progress], tuple[Progress, Points]], start: Progress, devices: Devices
) -> tuple[Progress, Points]:
    """Fill this device's share. If any device raised the bound, all start again under it."""

    def again(state: tuple[Array, Progress, Points]) -> tuple[Array, Progress, Points]:
        last = state[1]
        first = starting_state(devices.max(last.log_bound), last.status, last.needed)
        end, samples = attempt(first._replace(raises=last.raises))
        differ = devices.max(end.log_bound) > -devices.max(-end.log_bound)
        return differ & (devices.worst(end.status) == Status.OK), end, samples

    empty = jax.tree.map(jnp.zeros_like, jax.eval_shape(attempt, start)[1])
    return lax.while_loop(lambda state: state[0], again, (jnp.array(True), start, empty))[1:]


def default_batch_size(num_samples: int, capacity: int) -> int:
    """Large enough to amortise a loop step, small enough that the last batch wastes little.

    Most counts share one size, and so one compiled step.
    """
    small, usual = (4096, SURVEYED) if on_cpu() else (2**16, 2**16)
    if num_samples <= small:
        return min(next_power_of_two(max(num_samples, 8)), capacity)
    return min(
        usual if num_samples <= 16 * usual else next_power_of_two(num_samples // 4), capacity
    )
