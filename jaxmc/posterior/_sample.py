"""The public `sample_posterior`. Its plan is in `_routes.py`."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh

from jaxmc._core.arguments import as_count, check_callable, check_key
from jaxmc._core.compiling.compilation import cached_jit
from jaxmc._core.doubt import raise_or_warn
from jaxmc._core.gradients.refusal import refuse_gradient
from jaxmc._core.host.counting import evaluates_once
from jaxmc._core.sharding import check_mesh
from jaxmc._core.status import Status, is_traced, missing_unless
from jaxmc._core.tracing.partitioned import Partitioned
from jaxmc._core.tracing.program import Program, one_row, trace_log_density
from jaxmc._core.types import Count, LogDensity, Point, PRNGKey, Proposal, PyTree
from jaxmc._driver.driver import Driver, driven
from jaxmc._driver.progress import check_progress
from jaxmc._kernels.bits import raw_key, subkey
from jaxmc.adaptive._coordinates import Coordinates
from jaxmc.adaptive._flat_target import FlatTarget, restricted
from jaxmc.adaptive._fresh_draws import Sizes, sample_data, with_normalizer_error
from jaxmc.adaptive._proposal import LearnedProposal
from jaxmc.importance._estimates import map_points
from jaxmc.importance._inference import log_normalizer_of
from jaxmc.importance._weighted import weighted_from
from jaxmc.interop._numpyro.target import NumPyroTarget
from jaxmc.posterior._result import MODELS, PosteriorResult
from jaxmc.posterior._routes import Findings, Outcome, is_curable, temper_until_sound, try_laplace
from jaxmc.posterior._start import FlatStart, UserStart, checked_start, flat_start

MAX_ESS = 10**7
_NO_GRADIENT = (
    "sample_posterior cannot be differentiated. Call it on stop_gradient of the parameters, and "
    "then differentiate jaxmc.importance_sample with its .proposal."
)


def sample_posterior(
    key: PRNGKey,
    log_target: LogDensity | NumPyroTarget,
    start: Point | Proposal = None,
    num_samples: Count = 4000,
    *,
    support: PyTree = None,
    throw: bool = True,
    mesh: Mesh | None = None,
    progress: bool = False,
) -> PosteriorResult:
    """Weighted draws from a posterior, and its evidence, by a proposal that is learned and checked.

    Local searches from many starts find the modes, and a pilot run tries a mixture of their Laplace
    approximations. If its weights are poor, tempered SMC explores the target, and a mixture of
    triangular maps is fitted to what both found. Either way, the result is fresh importance draws.
    Their weights must be even. After tempering they must also cover the modes and the necks that
    were found, and agree with it on the evidence. Otherwise the result is in doubt.

    Args:
        key: a JAX key.
        log_target: the unnormalised log-density of one continuous point, or what `from_numpyro`
            returns. It need not have a gradient. Where it is NaN, the density is taken to be zero.
        start: a point, or a distribution such as the prior, whose support is then the target's.
            For a NumPyro model it is on the unconstrained scale, and by default the model's prior.
        num_samples: the effective sample size to reach. There are more weighted points than this.
        support: for a `start` that is a point, "real", "positive", "simplex" or (low, high) for
            each leaf, as for `laplace_proposal`.
        throw: if true, a failure raises `SamplingError`, or gives NaN when traced.
        mesh: divide the evaluations of the target between these devices.
        progress: show a tqdm progress bar for each phase.

    Returns:
        A `PosteriorResult`.

    Raises:
        SamplingError: if no point with a positive density is found.
        TypeError: if `start` is missing, or is a discrete distribution.
        ValueError: if `start` is outside `support`, or has over 1,000 coordinates.

    Examples:
        >>> log_target = lambda rate: 4 * jnp.log(rate) - 2 * rate
        >>> result = mc.sample_posterior(jax.random.key(0), log_target, 1, support="positive")
        >>> print(f"{result.expectation().value:.1f} {result.log_normalizer.value:.1f}")
        2.5 -0.3
    """
    check_key(key)
    model = log_target if isinstance(log_target, NumPyroTarget) else None
    density = log_target.log_target if isinstance(log_target, NumPyroTarget) else log_target
    check_callable("log_target", density)
    problem = key, Partitioned(density, "log_target"), checked_start(start, support, model)
    sizes = Sizes(as_count("num_samples", num_samples, maximum=MAX_ESS))
    mesh, progress = check_mesh(mesh), check_progress(progress)
    constrain = None if model is None else Partitioned(model.constrain, "model")
    result = run_posterior(
        problem, constrain, sizes=sizes, throw=throw, mesh=mesh, progress=progress
    )
    if model is not None:
        MODELS[result] = model
    return raise_or_warn(result, throw)


@evaluates_once
def run_posterior(
    problem: tuple[PRNGKey, Partitioned, UserStart],
    constrain: Partitioned | None,
    *,
    sizes: Sizes,
    throw: bool,
    mesh: Mesh | None,
    progress: bool,
) -> PosteriorResult:
    findings, outcome, coordinates = _by_laplace(
        *problem, sizes=sizes, mesh=mesh, progress=progress
    )
    # An eager call that is done does not even trace the rest, which would take seconds.
    if is_traced(outcome) or is_curable(outcome):
        outcome = _by_tempering(
            *problem, findings, outcome, sizes=sizes, mesh=mesh, progress=progress
        )
    return _to_result(problem[0], outcome, coordinates, constrain, throw=throw)


@cached_jit(staged=True)
@driven("sample_posterior")
def _by_laplace(
    key: PRNGKey, log_target: Partitioned, given: UserStart, *, sizes: Sizes, driver: Driver
) -> tuple[Findings, Outcome, Coordinates]:
    with jax.default_matmul_precision("highest"):
        problem = _Problem.of(key, log_target, given, sizes, driver)
        findings, outcome = try_laplace(
            subkey(raw_key(key), 1), problem.target, problem.start, sizes
        )
    return findings, refuse_gradient(outcome, problem.inputs, _NO_GRADIENT), problem.coordinates


@cached_jit(staged=True)
@driven("sample_posterior")
def _by_tempering(
    key: PRNGKey,
    log_target: Partitioned,
    given: UserStart,
    findings: Findings,
    first: Outcome,
    *,
    sizes: Sizes,
    driver: Driver,
) -> Outcome:
    own, first = subkey(raw_key(key), 2), lax.stop_gradient(first)
    with jax.default_matmul_precision("highest"):
        problem = _Problem.of(key, log_target, given, sizes, driver)
        outcome = temper_until_sound(own, problem.target, problem.start, findings, first, sizes)
    return refuse_gradient(outcome, problem.inputs, _NO_GRADIENT)


class _Problem(NamedTuple):
    """The user's problem in unconstrained coordinates."""

    target: FlatTarget
    start: FlatStart
    coordinates: Coordinates
    inputs: PyTree  # Whatever a caller might try to differentiate.

    @classmethod
    def of(
        cls, key: PRNGKey, log_target: Partitioned, given: UserStart, sizes: Sizes, driver: Driver
    ) -> Self:
        inputs = trace_log_density("log_target", log_target, given.point_type()), given
        program, given = lax.stop_gradient(inputs)
        coordinates = given.coordinates()
        if given.point is None and given.distribution is not None:
            point = given.point_type()
            program = restricted(
                program, trace_log_density("start", given.distribution.log_pdf, point), point
            )
        target = FlatTarget.of(program, coordinates, driver)
        start = flat_start(subkey(raw_key(key), 0), given, coordinates, target.dtype, sizes.batch)
        return cls(target, start, coordinates, inputs)


@cached_jit(staged=True)
def _to_result(
    key: PRNGKey,
    outcome: Outcome,
    coordinates: Coordinates,
    constrain: Partitioned | None,
    *,
    throw: bool,
) -> PosteriorResult:
    def to_sites(x: Array) -> Point:
        point = coordinates.to_point(x)[0]
        return point if constrain is None else constrain(point)

    sample = outcome.sample
    data = with_normalizer_error(
        sample_data(raw_key(key), sample.x, sample.log_weights), sample.stderr
    )
    normalizer = log_normalizer_of(data)
    is_ok = normalizer.status == Status.OK
    doubt = jnp.where(is_ok, outcome.doubt, 0)
    program = Program.trace("model", to_sites, one_row(sample.x))
    points = map_points("model", program.pruned(), sample.x)
    data = data._replace(
        samples=missing_unless(is_ok | (not throw), points),
        scores=jnp.zeros_like(sample.log_weights),
        run_status=normalizer.status,
    )
    return PosteriorResult(
        weighted=weighted_from(data.with_doubt(doubt)),
        log_normalizer=normalizer._replace(num_evals=outcome.num_evals, doubt=doubt),
        proposal=LearnedProposal(outcome.mixture, coordinates),
        num_evals=outcome.num_evals,
        num_tempering_runs=outcome.num_runs,
        status=normalizer.status,
        doubt=doubt,
        _tempered=(outcome.tempered_value, outcome.tempered_stderr),
        _uncovered=jnp.maximum(outcome.uncovered, outcome.in_necks),
    )
