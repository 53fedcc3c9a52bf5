"""The public `sample_posterior`. Its plan is in `_routes.py`."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh

from jaxmc._core.arguments import as_count, check_callable, check_key
from jaxmc._core.compiling.compilation import cached_jit
from jaxmc._core.doubt import raise_or_warn
from jaxmc._core.gradients.refusal import refuse_gradient
from jaxmc._core.sharding import check_mesh
from jaxmc._core.status import Status, missing_unless
from jaxmc._core.tracing.partitioned import Partitioned
from jaxmc._core.tracing.program import Program, trace_log_density
from jaxmc._core.types import Count, LogDensity, Point, PRNGKey, Proposal, PyTree
from jaxmc._driver.driver import Driver, driven
from jaxmc._driver.progress import check_progress
from jaxmc._kernels.bits import raw_key, subkey
from jaxmc.adaptive._coordinates import Coordinates
from jaxmc.adaptive._flat_target import FlatTarget
from jaxmc.adaptive._fresh_draws import Sizes, sample_data, with_normalizer_error
from jaxmc.adaptive._proposal import LearnedProposal
from jaxmc.importance._estimates import map_points
from jaxmc.importance._inference import log_normalizer_of
from jaxmc.importance._weighted import weighted_from
from jaxmc.interop._numpyro.target import NumPyroTarget
from jaxmc.posterior._result import MODELS, PosteriorResult
from jaxmc.posterior._routes import Outcome, solve
from jaxmc.posterior._start import Given, checked_start, flat_start

_MAX_ESS = 10**7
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
    They must cover the modes, and agree with tempering on the evidence, or the result is in doubt.

    Args:
        key: a JAX key.
        log_target: the unnormalised log-density of one continuous point, or what `from_numpyro`
            returns. It need not have a gradient. Where it is NaN, the density is taken to be zero.
        start: a point, or a distribution such as the prior, whose support is then the target's.
            For a NumPyro model it is on the unconstrained scale, and by default the model's prior.
        num_samples: the effective sample size to reach. There are more weighted points than this.
        support: for a `start` that is a point, "real", "positive", "simplex" or (low, high) for
            each leaf, as for `laplace_proposal`.
        throw: on failure, raise `SamplingError` (eager) or give NaN (traced).
        mesh: divide the evaluations of the target between these devices.
        progress: show a tqdm bar for each phase.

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
    given = checked_start(start, support, model)
    result = _sample_posterior(
        key,
        Partitioned(density, "log_target"),
        given,
        None if model is None else Partitioned(model.constrain, "model"),
        sizes=Sizes(as_count("num_samples", num_samples, maximum=_MAX_ESS)),
        throw=throw,
        mesh=check_mesh(mesh),
        progress=check_progress(progress),
    )
    if model is not None:
        MODELS[result] = model
    return raise_or_warn(result, throw)


@cached_jit(staged=True)
@driven("sample_posterior")
def _sample_posterior(
    key: PRNGKey,
    log_target: Partitioned,
    given: Given,
    constrain: Partitioned | None,
    *,
    sizes: Sizes,
    throw: bool,
    driver: Driver,
) -> PosteriorResult:
    key, point = raw_key(key), given.point_type()
    to_sites = Program.trace("model", constrain or (lambda x: x), point)
    inputs = trace_log_density("log_target", log_target, point), to_sites, given
    program, to_sites, given = lax.stop_gradient(inputs)
    coordinates = given.coordinates()
    with jax.default_matmul_precision("highest"):
        target = FlatTarget.of(program, coordinates, driver)
        start = flat_start(subkey(key, 0), given, coordinates, target.dtype)
        outcome = solve(subkey(key, 1), target, start, start.origin, sizes)
    result = _to_result(key, outcome, coordinates, to_sites, throw)
    return refuse_gradient(result, inputs, _NO_GRADIENT)


def _to_result(
    key: Array, outcome: Outcome, coordinates: Coordinates, to_sites: Program, throw: bool
) -> PosteriorResult:
    sample = outcome.sample
    data = with_normalizer_error(sample_data(key, sample.x, sample.log_weights), sample.stderr)
    normalizer = log_normalizer_of(data)
    is_ok = normalizer.status == Status.OK
    doubt = jnp.where(is_ok, outcome.doubt, 0)
    points = map_points("model", lambda x: to_sites(coordinates.to_point(x)[0]), sample.x)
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
        _uncovered=outcome.uncovered,
    )
