"""The probability that a limit state is at most zero."""

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import Mesh

from jaxmc._core.arguments import as_count, check_callable, check_key
from jaxmc._core.compiling.compilation import cached_jit
from jaxmc._core.compiling.stages import staged_cond
from jaxmc._core.doubt import raise_or_warn
from jaxmc._core.gradients.refusal import refuse_gradient
from jaxmc._core.host.counting import evaluates_once
from jaxmc._core.sharding import check_mesh
from jaxmc._core.tracing.partitioned import Partitioned
from jaxmc._core.tracing.program import Program, one_row
from jaxmc._core.types import Count, Integrand, PRNGKey, Proposal
from jaxmc._driver.driver import Driver, driven
from jaxmc._driver.progress import check_progress
from jaxmc._kernels.bits import raw_key, subkey
from jaxmc.distributions._impl import DistributionImpl
from jaxmc.distributions._normal_map import normal_map
from jaxmc.distributions._product import as_impl
from jaxmc.rare._checks import is_infinite_on_purpose, rounding_error, saturated_fraction
from jaxmc.rare._draws import final_draws
from jaxmc.rare._estimate import Resolution, estimate_probability
from jaxmc.rare._problem import MIN_SAMPLES, Budget, Problem
from jaxmc.rare._result import RareEventResult
from jaxmc.rare._search import search

_NO_GRADIENT = (
    "rare_event cannot be differentiated. The gradient of log P in the distribution's parameters "
    "is the conditional mean of the gradient of its log_prob: estimate that with "
    "result.expectation. For a parameter of limit_state, take differences under vmap."
)


def rare_event(
    key: PRNGKey,
    limit_state: Integrand,
    distribution: Proposal,
    num_samples: Count,
    *,
    throw: bool = True,
    mesh: Mesh | None = None,
    progress: bool = False,
) -> RareEventResult:
    """Estimate P(limit_state(X) <= 0), however small, and sample the event.

    Subset simulation leads Markov chains to the event. A mixture is then fitted to the regions that
    they find, and importance sampling from it gives an unbiased estimate. No gradient is used.

    Args:
        key: a JAX key.
        limit_state: the margin of one point: a real number that falls towards the event.
        distribution: the distribution of X, which must have a quantile function, or a pytree of
            such distributions.
        num_samples: the most evaluations of `limit_state` in all; at least 1,000.
        throw: if true, a failure raises `SamplingError`, or gives NaN when traced.
        mesh: divide the evaluations of `limit_state` between these devices. Each device holds all
            the points.
        progress: show a tqdm progress bar for the final sample.

    Returns:
        A `RareEventResult`.

    Raises:
        SamplingError: if the event is not reached, or `limit_state` is NaN where that matters.
        TypeError: if `limit_state` returns a boolean, or `distribution` has no quantiles.

    Examples:
        >>> result = mc.rare_event(jax.random.key(0), lambda z: 10 - z, mc.Normal(), 200_000)
        >>> print(f"{result.probability.value:.0e}")
        8e-24
    """
    check_key(key)
    check_callable("limit_state", limit_state)
    result = _rare_event(
        key,
        Partitioned(limit_state, "limit_state"),
        as_impl("distribution", distribution),
        count=as_count("num_samples", num_samples, minimum=MIN_SAMPLES),
        throw=throw,
        mesh=check_mesh(mesh),
        progress=check_progress(progress),
    )
    return raise_or_warn(result, throw)


@evaluates_once
@cached_jit(staged=True)
@driven("rare_event")
def _rare_event(
    key: PRNGKey,
    limit_state: Partitioned,
    dist: DistributionImpl,
    *,
    count: int,
    throw: bool,
    driver: Driver,
) -> RareEventResult:
    key = raw_key(key)
    mapping = normal_map(dist)
    traced = Problem.trace(limit_state, dist, mapping, Driver(mesh=driver.mesh))
    problem, lost = lax.stop_gradient((traced, jnp.asarray(mapping.lost)))
    budget, zero = Budget.of(count, problem), jnp.zeros((), problem.dtype)
    with jax.default_matmul_precision("highest"):
        found = search(subkey(key, 0), problem, budget)
        draws = final_draws(subkey(key, 1), problem, found, budget, driver)
        if dist.static_support().is_continuous:
            rounding = staged_cond(
                found.skipped_search, lambda: zero, lambda: rounding_error(problem, found.seeds)
            )
        else:  # The float beside a whole number is another outcome, so no batch is spent on it.
            rounding, found = zero, found._replace(spent=jnp.maximum(found.spent - 1, 0))
        is_saturated = Program.trace("distribution", mapping.is_saturated, one_row(found.seeds.z))
        resolution = Resolution(
            rounding=rounding,
            lost=lost.astype(zero.dtype),
            saturated=saturated_fraction(lax.stop_gradient(is_saturated.pruned()), found.seeds),
            trusts_infinity=is_infinite_on_purpose(problem),
        )
        result = estimate_probability(key, found, draws, resolution, budget, throw)
    return refuse_gradient(result, traced, _NO_GRADIENT)
