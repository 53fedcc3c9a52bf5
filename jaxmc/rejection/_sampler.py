"""The public `rejection_sample`. The algorithm itself is in `_algorithm.py`."""

from jax import Array, lax
from jax.sharding import Mesh

from jaxmc._core.compiling.compilation import cached_jit
from jaxmc._core.tracing.partitioned import Partitioned
from jaxmc._core.types import Count, LogDensity, Numbers, Points, PRNGKey, Proposal, PyTree, RawKey
from jaxmc._proposals.ratio import LogRatio, checked_problem
from jaxmc.distributions._derivatives import domain_of, edges_of
from jaxmc.distributions._impl import FIXED_KEY, DistributionImpl
from jaxmc.importance._undefined import doubt_from_pilot
from jaxmc.rejection._algorithm import Rejection
from jaxmc.rejection._batch import as_bound
from jaxmc.rejection._bound import search_bound
from jaxmc.rejection._outcome import JumpRegion, Outcome, scores_of
from jaxmc.rejection._ratios import EvaluateRatios
from jaxmc.rejection._result import RejectionResult
from jaxmc.rejection._run import OUTCOME_ROWS, Options, Sampler, run_sampler


def rejection_sample(
    key: PRNGKey,
    log_target: LogDensity,
    proposal: Proposal,
    num_samples: Count,
    *,
    log_bound: Numbers | None = None,
    batch_size: Count | None = None,
    max_proposals: Count | None = None,
    throw: bool = True,
    mesh: Mesh | None = None,
    progress: bool = False,
) -> RejectionResult:
    """Exact independent draws from an unnormalised log-density (von Neumann, 1951).

    A proposal x is accepted with probability target(x) / (M proposal(x)). The result's
    `expectation` and `log_normalizer` are differentiable in whatever `log_target` closes over.

    Args:
        key: a JAX key.
        log_target: the log-density of one point, -inf outside its support.
        proposal: a distribution that covers the target's support, or a dict or tuple of them.
        num_samples: how many draws to return.
        log_bound: log M. Every proposal is checked against it. If left out, it is searched for as
            in `find_log_bound`, which gives evidence, not proof. Should sampling then meet a higher
            ratio, the bound is raised and the run starts again from its first proposal. Where the
            search saw little of the target, it goes on until 32 draws have confirmed the bound.
        batch_size: proposals per batch. The default follows from the request and the point's size.
        max_proposals: the budget. The default is 2^31 - 1 or 1,000 a draw, whichever is more, and
            gives up early at a rate below about 5e-7 or one that clearly cannot fill the request.
        throw: on failure, raise `SamplingError` (eager) or give NaN (traced). If false,
            return what was obtained.
        mesh: spread the work and the draws over these devices. It must divide `num_samples`.
        progress: show a tqdm bar.

    Returns:
        A `RejectionResult`.

    Raises:
        SamplingError: if the bound is violated or does not exist, a density is NaN, or the budget
            runs out.

    Examples:
        >>> log_target = lambda x: jnp.log(x * (1 - x))
        >>> result = mc.rejection_sample(jax.random.key(0), log_target, mc.Uniform(0, 1), 100_000)
        >>> print(f"{result.samples.mean():.2f} {1 / jnp.exp(result.log_normalizer.value):.1f}")
        0.50 6.0
    """
    problem = checked_problem(key, log_target, proposal)
    options = Options.checked(num_samples, batch_size, max_proposals, throw, progress, mesh)
    bound = None if log_bound is None else as_bound(log_bound)
    return _rejection_sample(*problem, bound, options=options, mesh=mesh).to_result(throw)


@cached_jit(staged=True, rows=OUTCOME_ROWS)
def _rejection_sample(*arguments: PyTree, options: Options, mesh: Mesh | None) -> Outcome:
    return run_sampler(_ratio_sampler, *arguments, options=options, mesh=mesh)


def _ratio_sampler(
    key: RawKey, log_target: Partitioned, proposal: DistributionImpl, log_bound: Array | None
) -> Sampler:
    ratio = LogRatio.trace(log_target, proposal)
    fixed = lax.stop_gradient((ratio, proposal))

    def scores(samples: Points) -> Array:
        region = JumpRegion(
            domain=lambda: domain_of(proposal),
            probes=lambda count: proposal.draw_batch(FIXED_KEY, count),
        )
        return scores_of(ratio.log_target, samples, region, fixed=edges_of(proposal))

    return Sampler(
        method=Rejection,
        proposal=proposal,
        evaluate=EvaluateRatios(ratio, proposal.probe_points()),
        log_bound=search_bound(key, *fixed) if log_bound is None else log_bound,
        scores=scores,
        batch_capacity=ratio.batch_capacity,
        dtype=ratio.dtype,
        doubt=doubt_from_pilot(key, ratio, proposal),
    )
