"""One fixed-size batch of proposals with its acceptance mask."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._core.arguments import as_count, as_scalar, require_finite
from jaxmc._core.compiling.compilation import cached_jit
from jaxmc._core.compiling.platforms import materialize
from jaxmc._core.compiling.stages import stage
from jaxmc._core.doubt import raise_or_warn
from jaxmc._core.gradients.refusal import refuse_gradient
from jaxmc._core.status import HasStatus, Status, first_failure, missing_unless
from jaxmc._core.tracing.partitioned import Partitioned
from jaxmc._core.types import Count, LogDensity, Numbers, Points, PRNGKey, Proposal, RawKey
from jaxmc._kernels.bits import raw_key, subkey
from jaxmc._kernels.fusable import log_positive
from jaxmc._kernels.reductions import peak_of_ranked, ranked
from jaxmc._kernels.variates import uniforms
from jaxmc._proposals.ratio import LogRatio, checked_problem, difference, rounding
from jaxmc.distributions._impl import DistributionImpl

NO_GRADIENT = (
    "the draws of rejection sampling cannot be differentiated: acceptance is a step function of "
    "the parameters. Differentiate result.expectation(f).value or result.log_normalizer.value of "
    "rejection_sample, or jaxmc.importance_sample, or in one dimension draw from "
    "jaxmc.numerical_inverse. To treat the draws as constants, wrap them in jax.lax.stop_gradient."
)
UNBOUNDED_ADVICE = (
    "the ratio of target to proposal has no usable upper bound: it grows in a tail or at a pole. "
    "Use a proposal with heavier tails (a Student t), or one with the same pole. Check too that "
    "log_target returns a log-density, not a density."
)


def violation_advice(log_ratio: float, log_bound: float) -> str:
    return (
        f"a proposal had log_target - log_prob = {log_ratio:.7g}, above log_bound = "
        f"{log_bound:.7g}. Raise log_bound (it is log M, not M), or leave it out to have it found."
    )


class MaskedBatch(HasStatus):
    """Proposals, and which of them are accepted.

    Attributes:
        proposals: the points, along the first axis.
        accepted: `log(uniform) < log_ratio - log_bound`. Accepted points are exact draws.
        log_ratio: `log_target - proposal.log_prob` at each point.
        uniform: the uniform of each test.
        log_bound: the bound that was used.
        status: compare with `Status`.

    Examples:
        >>> batch = mc.rejection_batch(jax.random.key(0), jnp.log, mc.Uniform(), 1e5, log_bound=0)
        >>> print(f"{batch.proposals.mean(where=batch.accepted):.2f}")
        0.67
    """

    proposals: Points
    accepted: Array
    log_ratio: Array
    uniform: Array
    log_bound: Array
    status: Array

    def _explain(self, status: Status, value_of: Callable[[Array], float]) -> str:
        if status == Status.BOUND_VIOLATED:
            return violation_advice(value_of(jnp.max(self.log_ratio, -1)), value_of(self.log_bound))
        if status == Status.UNBOUNDED_RATIO:
            return UNBOUNDED_ADVICE
        return super()._explain(status, value_of)


def rejection_batch(
    key: PRNGKey,
    log_target: LogDensity,
    proposal: Proposal,
    batch_size: Count,
    *,
    log_bound: Numbers,
    throw: bool = True,
) -> MaskedBatch:
    """Draw `batch_size` proposals and test each: accept if u < target / (M proposal).

    There is no loop, so the cost is fixed and the number accepted is random.

    Args:
        key: a JAX key.
        log_target: the unnormalised log-density of one point.
        proposal: a distribution, or a dict or tuple of them.
        batch_size: how many proposals.
        log_bound: log M. Every proposal is checked against it.
        throw: on failure, raise `SamplingError` (eager) or give NaN (traced).

    Returns:
        A `MaskedBatch`.

    Raises:
        SamplingError: if a proposal is above the bound, or its density is NaN.

    Examples:
        >>> log_target = lambda x: jnp.log(6 * x * (1 - x))
        >>> key, log_bound = jax.random.key(0), jnp.log(1.5)
        >>> batch = mc.rejection_batch(key, log_target, mc.Uniform(0, 1), 1e5, log_bound=log_bound)
        >>> print(f"{batch.accepted.mean():.2f}")
        0.67
    """
    problem = checked_problem(key, log_target, proposal)
    size = as_count("batch_size", batch_size)
    return raise_or_warn(
        _rejection_batch(*problem, as_bound(log_bound), size=size, throw=throw), throw
    )


def as_bound(log_bound: Numbers) -> Array:
    return require_finite("log_bound", as_scalar("log_bound", log_bound))


class Trial(NamedTuple):
    """What the test needs to know of a batch of proposals."""

    log_target: Array
    log_proposal: Array
    piles: tuple[Array, Array] | None  # The log factors and the errors of a `AtomEffect`.


@stage(store=True)
def propose(key: RawKey, number: Array, proposal: DistributionImpl, *, size: int) -> Points:
    """Batch `number` of the key's stream."""
    return proposal.draw_batch(subkey(key, 2 * number.astype(jnp.uint32)), size)


@stage(store=True)
def evaluate(ratio: LogRatio, points: Points) -> tuple[Array, Array]:
    return jax.vmap(ratio.terms)(points)


def try_points(ratio: LogRatio, proposal: DistributionImpl, points: Points) -> Trial:
    return Trial(*evaluate(ratio, points), _weigh_piles(ratio, proposal, points))


@stage(store=True)
def _weigh_piles(
    ratio: LogRatio, proposal: DistributionImpl, points: Points
) -> tuple[Array, Array] | None:
    probes = proposal.probe_points()
    return None if probes is None else ratio.weigh_boundary_atoms(probes, points)[:2]


def decide(
    key: RawKey, number: Array, trial: Trial, log_bound: Array, point_size: int
) -> tuple[MaskedBatch, Array, Array]:
    """The batch without its points, its highest accepted log ratio net of rounding, and how many
    of its acceptances may be wrong for having piled on an edge."""
    log_ratio, slack = difference(*trial[:2]), rounding(*trial[:2], point_size)
    own_key, unsure = subkey(key, 2 * number.astype(jnp.uint32) + 1), jnp.float32(0)
    uniform = uniforms(own_key, len(log_ratio), log_ratio.dtype)
    if trial.piles is not None:
        factors, errors = trial.piles
        log_ratio, slack = log_ratio + factors, slack + jnp.minimum(errors, jnp.abs(factors))
        unsure = jnp.sum(errors * jnp.exp(jnp.minimum(log_ratio - log_bound, 0)), dtype=jnp.float32)
    # Only an accepted point can be over the bound, so one stored array serves the mask and the
    # peak, which would each draw the uniforms again.
    is_shown = (log_positive(uniform) < log_ratio - log_bound) | jnp.isnan(log_ratio)
    heights = materialize(
        lax.stop_gradient(jnp.where(is_shown, ranked(log_ratio - slack), -jnp.inf))
    )
    accepted, peak = jnp.isfinite(heights), peak_of_ranked(heights)
    status = status_of(peak, log_bound)
    return MaskedBatch(None, accepted, log_ratio, uniform, log_bound, status), peak, unsure


def status_of(peak: Array, log_bound: Array) -> Array:
    return first_failure(
        (jnp.isnan(peak) | jnp.isnan(log_bound), Status.NAN_DENSITY),
        (peak == jnp.inf, Status.UNBOUNDED_RATIO),
        (peak > log_bound, Status.BOUND_VIOLATED),
    )


@cached_jit(staged=True)
def _rejection_batch(
    key: PRNGKey,
    log_target: Partitioned,
    proposal: DistributionImpl,
    log_bound: Array,
    *,
    size: int,
    throw: bool,
) -> MaskedBatch:
    ratio = LogRatio.trace(log_target, proposal)
    log_bound = log_bound.astype(ratio.dtype)
    key, first = raw_key(key), jnp.int32(0)
    points = propose(key, first, proposal, size=size)
    batch = decide(key, first, try_points(ratio, proposal, points), log_bound, ratio.point_size)[0]
    # Only `log_ratio` keeps its gradient: a mean over accepted points would get a wrong one.
    points = refuse_gradient(lax.stop_gradient(points), (ratio, log_bound), NO_GRADIENT)
    if not throw:
        return batch._replace(proposals=points)
    ok = batch.status == Status.OK
    return batch._replace(proposals=missing_unless(ok, points), accepted=batch.accepted & ok)
