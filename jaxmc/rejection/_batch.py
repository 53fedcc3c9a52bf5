"""One fixed-size batch of proposals with its acceptance mask."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._core.arguments import as_count, as_scalar, require_finite
from jaxmc._core.compiling.compilation import cached_jit
from jaxmc._core.compiling.platforms import materialize
from jaxmc._core.doubt import raise_or_warn
from jaxmc._core.estimate import Estimate
from jaxmc._core.gradients.refusal import refuse_gradient
from jaxmc._core.gradients.surrogates import score_term
from jaxmc._core.status import HasStatus, Status, missing_unless, over_batch_axes
from jaxmc._core.tracing.partitioned import Partitioned
from jaxmc._core.types import Count, LogDensity, Numbers, Points, PRNGKey, Proposal
from jaxmc._kernels.bits import raw_key
from jaxmc._kernels.compaction import mask_and_max
from jaxmc._kernels.fusable import log_positive
from jaxmc._kernels.variates import uniforms
from jaxmc._proposals.ratio import LogRatio, checked_problem
from jaxmc.distributions._impl import DistributionImpl
from jaxmc.distributions._merging import merged
from jaxmc.importance._inference import log_normalizer_of
from jaxmc.importance._weighted import WeightedSample, data_of, weighted_from
from jaxmc.rejection._algorithm import bound_status, proposal_key, uniform_key
from jaxmc.rejection._ratios import EvaluateRatios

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
        status: a `Status` code, which is `OK` on success.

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

    @property
    def samples(self) -> Points:
        """The proposals, with NaN in place of those that were rejected (-1 for integers)."""
        return missing_unless(self.accepted, self.proposals)

    @property
    def weighted(self) -> WeightedSample:
        """The `samples` as a `WeightedSample`. Accepted points weigh M, and the others zero."""
        logs = jnp.where(self.accepted, jnp.expand_dims(self.log_bound, -1), -jnp.inf)
        logs = missing_unless(self.status == Status.OK, lax.stop_gradient(logs))
        logs = refuse_gradient(logs, (self.log_ratio, self.log_bound), NO_GRADIENT)
        sample = over_batch_axes(WeightedSample, jnp.ndim(self.status))(self.samples, logs)
        return weighted_from(data_of(sample)._replace(run_status=self.status))

    @property
    def log_normalizer(self) -> Estimate:
        """An `Estimate` of the log of the target's integral: M times the acceptance rate."""
        return data_of(self.weighted).apply_to_each(log_normalizer_of)

    @property
    def num_evals(self) -> Array:
        """The number of proposals."""
        return jnp.full(jnp.shape(self.status), self.accepted.shape[-1], jnp.int32)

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
        throw: if true, a failure raises `SamplingError`, or gives NaN when traced.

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
    """Draw and test the first batch that `rejection_sample` would, with the same key and size."""
    proposal, merging = merged(proposal)
    ratio = LogRatio.trace(merging.adapt(log_target), proposal)
    key, first, log_bound = raw_key(key), jnp.int32(0), log_bound.astype(ratio.dtype)
    points = materialize(proposal.draw_batch(proposal_key(key, first), size))
    ratios = EvaluateRatios.of(ratio, proposal.probe_points())(points)
    log_ratio = ratios.log_ratio + score_term(jax.vmap(ratio)(points))  # `ratios` has no gradient.
    u = uniforms(uniform_key(key, first), size, log_ratio.dtype)
    accepted = log_positive(u) < log_ratio - log_bound
    accepted, max_log_ratio = mask_and_max(accepted, log_ratio - ratios.rounding_error)
    status = bound_status(max_log_ratio, log_bound)
    # Only `log_ratio` keeps its gradient: a mean over accepted points would get a wrong one.
    points = refuse_gradient(lax.stop_gradient(points), (ratio, log_bound), NO_GRADIENT)
    if throw:
        is_ok = status == Status.OK
        points, accepted = missing_unless(is_ok, points), accepted & is_ok
    return MaskedBatch(
        proposals=merging.restore(points),
        accepted=accepted,
        log_ratio=log_ratio,
        uniform=u,
        log_bound=log_bound,
        status=status,
    )
