"""The public `rejection_sample`. The algorithm itself is in `_algorithm.py`."""

import functools

from jax import Array, lax
from jax.sharding import Mesh
from jax.tree_util import Partial

from jaxmc._core.arguments import as_count
from jaxmc._core.compiling.batched import Batched
from jaxmc._core.compiling.compilation import cached_jit
from jaxmc._core.conversion import describe
from jaxmc._core.host.counting import evaluates_once
from jaxmc._core.host.operation import host_functions
from jaxmc._core.tracing.partitioned import Partitioned
from jaxmc._core.tracing.program import Program
from jaxmc._core.types import Count, LogDensity, Numbers, Points, PRNGKey, Proposal, PyTree, RawKey
from jaxmc._kernels.backend import chunked_capacity, squeeze_batch_size
from jaxmc._kernels.bits import subkey
from jaxmc._proposals.ratio import LogRatio, checked_problem
from jaxmc.distributions._derivatives import domain_of, edges_of
from jaxmc.distributions._impl import FIXED_KEY, DistributionImpl
from jaxmc.distributions._merging import merged
from jaxmc.envelope._box_envelope import BoxEnvelopeImpl
from jaxmc.importance._undefined import doubt_from_pilot
from jaxmc.rejection._algorithm import Rejection
from jaxmc.rejection._batch import as_bound
from jaxmc.rejection._bound import search_bound
from jaxmc.rejection._outcome import JumpRegion, Outcome, scores_of
from jaxmc.rejection._ratios import EvaluateRatios, evaluate_all
from jaxmc.rejection._result import Method, RejectionResult
from jaxmc.rejection._run import OUTCOME_ROWS, Options, Sampler, run_sampler
from jaxmc.rejection._squeeze import MAX_BATCH, Caps, SqueezedRejection

_BASE_STREAM = 2**31 - 7  # A subkey that no batch of proposals reaches.


def rejection_sample(
    key: PRNGKey,
    log_target: LogDensity,
    proposal: Proposal,
    num_samples: Count,
    *,
    log_bound: Numbers | None = None,
    squeeze: bool = False,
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
            in `find_log_bound`, which can miss a narrow peak. Should sampling then meet a higher
            ratio, the bound is raised and the run starts again from its first proposal. If the
            search saw little of the target, the sampler keeps checking the bound until it has
            accepted 32 proposals.
        squeeze: if the proposal is the `box_envelope` of this target, accept the points under its
            proved lower bounds without evaluating the target. The envelope's own bound is then
            used in place of `log_bound`, and `batch_size` and `max_proposals` count only the
            proposals that need an evaluation.
        batch_size: proposals per batch. The default follows from the request and the point's size.
        max_proposals: the most proposals to make, not counting the search for a bound. The count
            starts again if the bound is raised. The default is 2^31 - 1, or 1,000 for each draw if
            that is more. With the default, the run gives up early if its acceptance rate is below
            about 5e-7, or is clearly too low to finish.
        throw: if true, a failure raises `SamplingError` in an eager call, and gives NaN in a traced
            one. If false, the call returns what it obtained.
        mesh: spread the work and the draws over these devices. Their number must divide
            `num_samples`.
        progress: show a tqdm progress bar.

    Returns:
        A `RejectionResult`.

    Raises:
        SamplingError: if the bound is violated or does not exist, a density is NaN, or the budget
            runs out.
        TypeError: if `squeeze` is set and the proposal is not a `BoxEnvelope`.

    Examples:
        >>> log_target = lambda x: jnp.log(x * (1 - x))
        >>> result = mc.rejection_sample(jax.random.key(0), log_target, mc.Uniform(0, 1), 100_000)
        >>> print(f"{result.samples.mean():.2f} {1 / jnp.exp(result.log_normalizer.value):.1f}")
        0.50 6.0
    """
    problem = checked_problem(key, log_target, proposal)
    options = Options.checked(num_samples, batch_size, max_proposals, throw, progress, mesh)
    bound = None if log_bound is None else as_bound(log_bound)
    if squeeze:
        _check_squeeze(proposal, problem[2], options.batch_size)
        outcome = _sample_with_squeeze(*problem, options=options, mesh=mesh)
        return outcome.to_result(throw, Method.SQUEEZE)
    return run_rejection(*problem, bound, options=options, mesh=mesh).to_result(throw)


@evaluates_once
@cached_jit(staged=True, rows=OUTCOME_ROWS)
def run_rejection(
    key: PRNGKey,
    log_target: Partitioned,
    proposal: DistributionImpl,
    log_bound: Array | None,
    *,
    options: Options,
    mesh: Mesh | None,
) -> Outcome:
    proposal, merging = merged(proposal)
    problem = key, merging.adapt(log_target), proposal, log_bound
    outcome = run_sampler(_ratio_sampler, *problem, options=options, mesh=mesh)
    return outcome._replace(samples=merging.restore(outcome.samples))


def _ratio_sampler(
    key: RawKey, log_target: Partitioned, proposal: DistributionImpl, log_bound: Array | None
) -> Sampler:
    ratio = LogRatio.trace(log_target, proposal)
    evaluate = EvaluateRatios.of(ratio, proposal.probe_points())
    fixed = lax.stop_gradient((ratio, proposal))

    return Sampler(
        method=Rejection,
        is_on_host=bool(host_functions(ratio.log_target.jaxpr)),
        proposal=proposal,
        evaluate=evaluate,
        log_bound=search_bound(key, *fixed) if log_bound is None else log_bound,
        scores=functools.partial(_scores, ratio.log_target, proposal),
        batch_capacity=evaluate.batch_capacity,
        dtype=ratio.dtype,
        doubt=doubt_from_pilot(key, ratio, proposal),
    )


def _scores(log_target: Program, proposal: DistributionImpl, samples: Points) -> Array:
    region = JumpRegion(
        domain=lambda: domain_of(proposal),
        probes=lambda count: proposal.draw_batch(FIXED_KEY, count),
    )
    return scores_of(log_target, samples, region, fixed=edges_of(proposal))


def _check_squeeze(proposal: Proposal, impl: DistributionImpl, batch_size: int | None) -> None:
    if not isinstance(impl, BoxEnvelopeImpl):
        raise TypeError(
            f"squeeze=True needs a proposal with proved lower bounds; got {describe(proposal)}. "
            "Pass jaxmc.box_envelope(log_target, lower, upper), or leave squeeze out."
        )
    if batch_size is not None:
        as_count("batch_size, with squeeze=True,", batch_size, maximum=MAX_BATCH)


@cached_jit(staged=True, rows=OUTCOME_ROWS)
def _sample_with_squeeze(*arguments: PyTree, options: Options, mesh: Mesh | None) -> Outcome:
    sampler = functools.partial(_squeeze_sampler, num_samples=options.num_samples)
    return run_sampler(sampler, *arguments, options=options, mesh=mesh)


def _squeeze_sampler(
    key: RawKey, log_target: Partitioned, envelope: BoxEnvelopeImpl, *, num_samples: int
) -> Sampler:
    ratio = LogRatio.trace(log_target, envelope)
    target, fixed = Batched.of(ratio.log_target), lax.stop_gradient(envelope)
    capacity = chunked_capacity(ratio.point_size, target.program.largest_temporary)
    return Sampler(
        method=SqueezedRejection,
        proposal=Caps(envelope),
        evaluate=Partial(lambda target, caps: evaluate_all((target,), caps.points)[0], target),
        log_bound=envelope.log_bound,
        scores=functools.partial(_scores, ratio.log_target, envelope),
        batch_capacity=capacity,
        batch_size=min(squeeze_batch_size(num_samples), capacity),
        dtype=ratio.dtype,
        draw_background=lambda key, count: fixed.draw_bases(subkey(key, _BASE_STREAM), count),
        doubt=doubt_from_pilot(key, ratio, envelope),
    )
