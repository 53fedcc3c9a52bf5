"""The acceptance rate of rejection sampling, however small it is.

The rate is Z / M, where Z is the target's integral and M the bound. If it is too small to count,
`sample_posterior` estimates Z.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.arguments import as_count
from jaxmc._core.compiling.compilation import cached_jit
from jaxmc._core.doubt import raise_or_warn
from jaxmc._core.estimate import Estimate
from jaxmc._core.gradients.refusal import refuse_gradient
from jaxmc._core.host.counting import evaluates_once
from jaxmc._core.record import restore
from jaxmc._core.status import Status, first_failure, is_traced, missing_unless
from jaxmc._core.tracing.partitioned import Partitioned
from jaxmc._core.tracing.program import Program, one_row, tree_size
from jaxmc._core.types import (
    Count,
    Index,
    LogDensity,
    Numbers,
    Point,
    Points,
    PRNGKey,
    Proposal,
    RawKey,
)
from jaxmc._kernels.bits import raw_key, subkey
from jaxmc._proposals.ratio import LogRatio, checked_problem, difference, rounding
from jaxmc.adaptive._coordinates import MAX_DIM, is_continuous
from jaxmc.adaptive._fresh_draws import Sizes
from jaxmc.distributions._impl import DistributionImpl
from jaxmc.importance._estimates import map_points
from jaxmc.importance._weighted import data_of
from jaxmc.posterior._sample import MAX_ESS, run_posterior
from jaxmc.posterior._start import UserStart, checked_start
from jaxmc.rejection._batch import UNBOUNDED_ADVICE, as_bound
from jaxmc.rejection._run import Options
from jaxmc.rejection._sampler import run_rejection

# By default a count may draw this many scalars, or this many points. Either takes about a second.
_MAX_SCALARS, _MAX_PROPOSALS = 2**28, 2**25
_NO_GRADIENT = (
    "log_acceptance_rate cannot be differentiated. Differentiate jaxmc.log_normalizer, and "
    "subtract the log bound."
)
_ADVICE = {
    Status.BOUND_VIOLATED: (
        "the ratio of the target to the proposal exceeds the bound at some point. If you passed "
        "log_bound, raise it. If not, the search missed the highest ratio, so pass log_bound."
    ),
    Status.UNBOUNDED_RATIO: UNBOUNDED_ADVICE,
    Status.BUDGET_EXHAUSTED: (
        "the rate is too small to count, and it can be estimated only for a continuous proposal "
        f"of up to {MAX_DIM:,} coordinates. Raise max_proposals, or lower num_samples."
    ),
    Status.ZERO_WEIGHTS: (
        "no point with a positive density was found. Pass start=, as a point or a distribution "
        "that reaches the target's support."
    ),
}


class AcceptanceResult(Estimate):
    """An `Estimate` of the log of an acceptance rate, which also says how it was found.

    Attributes:
        value: the natural log of the rate.
        stderr: its standard error, which is about the relative error of the rate.
        num_evals: the evaluations of the target. Those of a search for the bound count only if
            the target is from `from_numpy`.
        status: a `Status` code, which is `OK` on success.
        dof: the degrees of freedom of `stderr`.
        doubt: the `Doubt` flags of the count, or else of `sample_posterior`.
        log_bound: the log of the bound M that the rate is for.
        was_counted: whether the rate was counted. If not, it was estimated as Z / M.

    Examples:
        >>> rate = mc.log_acceptance_rate(jax.random.key(0), jnp.log, mc.Uniform(), log_bound=0)
        >>> print(rate.method, f"{rate.map(jnp.exp).value:.1f}")
        counted 0.5
    """

    log_bound: Array = None  # type: ignore[assignment]
    was_counted: Array = None  # type: ignore[assignment]

    @property
    def method(self) -> str | np.ndarray:
        """How the rate was found: "counted" or "estimated", or for a batch an array of these."""
        if is_traced(self.was_counted):
            raise TypeError("method is text, so it cannot be traced. Use was_counted.")
        names = np.where(self.was_counted, "counted", "estimated")
        return names if names.ndim else str(names)

    def __getitem__(self, index: Index) -> "AcceptanceResult":
        """Select some results of a batch."""
        chosen = super().__getitem__(index)
        return _result(chosen, self.log_bound[index], self.was_counted[index])

    def _explain(self, status: Status, value_of: Callable[[Array], float]) -> str:
        return _ADVICE.get(status) or super()._explain(status, value_of)


def log_acceptance_rate(
    key: PRNGKey,
    log_target: LogDensity,
    proposal: Proposal,
    *,
    log_bound: Numbers | None = None,
    num_samples: Count = 4000,
    max_proposals: Count | None = None,
    start: Point | Proposal = None,
    throw: bool = True,
) -> AcceptanceResult:
    """Measure the log of the fraction of proposals that `rejection_sample` would accept.

    It counts acceptances where it can. If they are too rare, it estimates the rate as Z / M, where
    `sample_posterior` gives the target's integral Z, with all its checks. The bound M is then
    checked at those posterior draws too. Use `jax.vmap` to map it over proposals.

    Args:
        key: a JAX key.
        log_target: the unnormalised log-density of one point.
        proposal: a distribution, or a dict or tuple of them.
        log_bound: log M. By default it is searched for, as in `find_log_bound`.
        num_samples: the acceptances to count, or else the effective sample size to reach.
        max_proposals: the budget of the count, which is given up early if it is hopeless. By
            default it is 2^28 over the number of coordinates, and at most 2^25.
        start: where `sample_posterior` starts, if the proposal's draws never reach the target.
        throw: if true, a failure raises `SamplingError`, or gives NaN when traced.

    Returns:
        An `Estimate` of the natural log of the rate, with the further attributes `method` and
        `log_bound`.

    Raises:
        SamplingError: if the bound is violated, the ratio is unbounded, or the rate can be neither
            counted nor estimated.

    Examples:
        >>> target, wide = mc.Normal(jnp.zeros(30), 1), mc.Normal(jnp.zeros(30), 10)
        >>> rate = mc.log_acceptance_rate(jax.random.key(0), target.log_prob, wide)
        >>> print(rate.method, f"{jnp.exp(rate.value + 0.1):.0e}")
        estimated 1e-30
    """
    key, target, impl = checked_problem(key, log_target, proposal)
    dim, count = tree_size(impl.point_type()), as_count("num_samples", num_samples, maximum=MAX_ESS)
    if max_proposals is None:
        max_proposals = min(_MAX_SCALARS // max(dim, 1), _MAX_PROPOSALS)
    options = Options.checked(count, None, max_proposals, throw=False, progress=False, mesh=None)

    def within_proposal(x: Point) -> Array:
        return jnp.where(impl.log_pdf(x) > -jnp.inf, jnp.asarray(log_target(x)), -jnp.inf)

    posterior = None
    if start is not None:
        posterior = Partitioned(within_proposal, "log_target"), _as_hint(start, impl)
    elif is_continuous(impl) and dim <= MAX_DIM:
        posterior = target, UserStart(distribution=impl)
    bound = None if log_bound is None else as_bound(log_bound)
    result = _measure(key, target, impl, bound, posterior, options._replace(may_give_up=True))
    return raise_or_warn(result, throw)


def _as_hint(start: Point | Proposal, proposal: DistributionImpl) -> UserStart:
    """Return a start that leaves the target's support alone, as one with a point does."""
    if not is_continuous(proposal) or proposal.static_support().bijector is not None:
        raise TypeError(
            "start= needs a continuous proposal whose support is a box, and not a simplex or a "
            "sphere. Leave it out."
        )
    given = checked_start(start, None, None)
    zeros = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), given.point_type())
    return given._replace(point=zeros) if given.point is None else given


@evaluates_once
def _measure(
    key: PRNGKey,
    log_target: Partitioned,
    proposal: DistributionImpl,
    log_bound: Array | None,
    posterior: tuple[Partitioned, UserStart] | None,
    options: Options,
) -> AcceptanceResult:
    first, second = _two_keys(key)
    run = run_rejection(first, log_target, proposal, log_bound, options=options, mesh=None)
    parts = run.log_normalizer, run.acceptance_rate, run.totals.log_bound
    result = _counted(*lax.stop_gradient(parts))

    def estimated() -> AcceptanceResult:
        assert posterior is not None
        sizes = Sizes(options.num_samples)
        found = run_posterior(
            (second, *posterior), None, sizes=sizes, throw=False, mesh=None, progress=False
        )
        sample = data_of(found.weighted)
        draws = sample.samples, sample.log_weights
        return _estimated(found.log_normalizer, *draws, result, log_target, proposal)

    if posterior is not None:
        is_too_rare = result.status == Status.BUDGET_EXHAUSTED
        if is_traced(is_too_rare):
            result = lax.cond(is_too_rare, estimated, lambda: result)
        elif is_too_rare:
            result = estimated()
    return refuse_gradient(result, run.probe, _NO_GRADIENT) if is_traced(run.probe) else result


@cached_jit
def _two_keys(key: PRNGKey) -> list[RawKey]:
    return [subkey(raw_key(key), number) for number in range(2)]


@cached_jit
def _counted(log_normalizer: Estimate, rate: Array, log_bound: Array) -> AcceptanceResult:
    is_ok = log_normalizer.status == Status.OK
    value, stderr = missing_unless(is_ok, (jnp.log(rate), log_normalizer.stderr))
    num_evals = log_normalizer.num_evals.astype(float)
    estimate = log_normalizer._replace(value=value, stderr=stderr, num_evals=num_evals)
    return _result(estimate, log_bound, jnp.array(True))


@cached_jit(staged=True)
def _estimated(
    log_normalizer: Estimate,
    points: Points,
    log_weights: Array,
    counted: AcceptanceResult,
    log_target: Partitioned,
    proposal: DistributionImpl,
) -> AcceptanceResult:
    """Divide Z by the bound, and check that bound at the posterior's draws."""
    ratio, bound = LogRatio.trace(log_target, proposal), counted.log_bound

    def least_log_ratio(x: Point) -> Array:
        terms = ratio.terms(x)
        return difference(*terms) - rounding(*terms, ratio.point_size)

    program = lax.stop_gradient(Program.trace("log_target", least_log_ratio, one_row(points)))
    log_ratios = map_points("log_target", program, points)
    is_violated = jnp.any((log_weights > -jnp.inf) & (log_ratios > bound))
    own = log_normalizer.status
    status = first_failure((own != Status.OK, own), (is_violated, Status.BOUND_VIOLATED))
    is_ok = status == Status.OK
    value, stderr = missing_unless(is_ok, (log_normalizer.value - bound, log_normalizer.stderr))
    estimate = log_normalizer._replace(
        value=value,
        stderr=stderr,
        num_evals=counted.num_evals + log_normalizer.num_evals + len(log_weights),
        status=status,
        doubt=jnp.where(is_ok, log_normalizer.doubt, 0),
    )
    result = _result(estimate, bound, jnp.array(False))
    return jax.tree.map(lambda x, like: jnp.asarray(x, like.dtype), result, counted)


def _result(estimate: Estimate, log_bound: Array, was_counted: Array) -> AcceptanceResult:
    added = {"log_bound": log_bound, "was_counted": was_counted}
    return restore(AcceptanceResult, vars(estimate) | added)
