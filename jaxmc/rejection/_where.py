"""Rejection by a condition."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh
from jax.typing import ArrayLike

from jaxmc._core.arguments import check_callable, check_key
from jaxmc._core.compiling.compilation import cached_jit
from jaxmc._core.compiling.stages import stage
from jaxmc._core.components import real_dtype
from jaxmc._core.gradients.refusal import refuse_gradient
from jaxmc._core.gradients.rules import is_float
from jaxmc._core.record import brief_type
from jaxmc._core.tracing.partitioned import Partitioned
from jaxmc._core.tracing.program import Program, trace_log_density, tree_size
from jaxmc._core.types import Count, Point, Points, PRNGKey, Proposal, PyTree, RawKey
from jaxmc._kernels.backend import batch_capacity
from jaxmc.distributions._derivatives import edges_of
from jaxmc.distributions._impl import RAW_KEY, DistributionImpl
from jaxmc.distributions._product import as_impl
from jaxmc.rejection._progress import Findings, Plan, Rules
from jaxmc.rejection._result import Method, RejectionResult
from jaxmc.rejection._run import SAMPLE_ROWS, Request, Test, run
from jaxmc.rejection._scores import Outcome, scores_of

_KEPT, _KEPT_NAN = 1, 2
_NO_DENSITY = (
    "these draws were kept by a condition, so a derivative needs the score function, in the "
    "distribution's parameters alone. Pass log_prob= to Custom, or use jax.lax.stop_gradient."
)


def sample_where(
    key: PRNGKey,
    condition: Callable[[Point], ArrayLike],
    distribution: Proposal,
    num_samples: Count,
    *,
    batch_size: Count | None = None,
    max_proposals: Count | None = None,
    throw: bool = True,
    mesh: Mesh | None = None,
    progress: bool = False,
) -> RejectionResult:
    """Exact independent draws of `distribution` for which `condition(x)` is true.

    The distribution needs no density, so it may be a simulator: that is approximate Bayesian
    computation. The result's `log_normalizer` is the log of the condition's probability. Where
    there is a density, that and `expectation` are differentiable in the distribution's parameters.

    Args:
        key: a JAX key.
        condition: returns one boolean for one point.
        distribution: a distribution, or a dict or tuple of them.
        num_samples: how many draws to return.
        batch_size: as in `rejection_sample`, as are the other options.
        max_proposals: the budget.
        throw: on failure, raise `SamplingError` (eager) or blank the draws (traced).
        mesh: spread the work and the draws over these devices.
        progress: show a tqdm bar.

    Returns:
        A `RejectionResult`.

    Raises:
        SamplingError: if the budget runs out, or a kept draw holds NaN.
        TypeError: if `condition` does not return a boolean.

    Examples:
        >>> result = mc.sample_where(jax.random.key(0), lambda x: x > 1, mc.Normal(0, 1), 100_000)
        >>> print(f"{result.samples.mean():.1f} {jnp.exp(result.log_normalizer.value):.2f}")
        1.5 0.16
    """
    check_key(key)
    check_callable("condition", condition)
    problem = key, Partitioned(condition, "condition"), as_impl("distribution", distribution)
    request = Request.checked(num_samples, batch_size, max_proposals, throw, progress, mesh)
    return _sample_where(*problem, request=request, mesh=mesh).finish(throw)


@cached_jit(staged=True, rows=SAMPLE_ROWS)
def _sample_where(*arguments: PyTree, request: Request, mesh: Mesh | None) -> Outcome:
    result, motion = run(_by_condition, *arguments, request=request, mesh=mesh)
    return Outcome(result._replace(_method=Method.CONDITION), motion)


def _by_condition(_: RawKey, condition: Partitioned, dist: DistributionImpl) -> Test:
    point = dist.point_type()
    holds = Program.trace("condition", lambda x: _as_flag(condition(x)), point).shared()
    sampler = Program.trace("sample", lambda key: dist.draw_batch(key, 1), RAW_KEY)
    # A simulator may build far more than it returns. A built-in's temporaries are its own tables.
    programs = (holds,) if dist.is_pathwise else (holds, sampler)
    capacity = batch_capacity(tree_size(point), max(p.largest_temporary for p in programs))
    dtype = real_dtype(point)

    def accept(
        _: RawKey, number: Array, points: Points, log_bound: Array, plan: Plan, rules: Rules
    ) -> tuple[Array, Findings]:
        return _accept(number, _verdicts(holds, points), log_bound, plan, size=rules.batch_size)

    def scores(samples: Points) -> Array:
        if not dist.has_density:
            zeros = jnp.zeros(len(jax.tree.leaves(samples)[0]), dtype)
            return refuse_gradient(zeros, (holds, sampler), _NO_DENSITY)
        # The density's own steps are among the edges, so no search for one is needed.
        density = trace_log_density("log_prob", dist.log_pdf, point)
        return scores_of(density, samples, None, fixed=(holds, edges_of(dist)))

    return Test(dist, accept, scores, capacity, dtype, jnp.zeros((), dtype))


def _as_flag(value: PyTree) -> Array:
    flag = jnp.asarray(value) if value is not None and jax.tree_util.all_leaves([value]) else None
    if flag is None or flag.dtype != bool:
        raise TypeError(
            f"condition must return a boolean, such as x > 0; it returned {brief_type(value)}. For "
            "a log-density, use jaxmc.rejection_sample."
        )
    if flag.size != 1:
        raise ValueError(
            f"condition must return one boolean for one point; it returned shape {flag.shape}. "
            "Combine them with jnp.all or jnp.any."
        )
    return flag.reshape(())


@stage(store=True)
def _verdicts(holds: Program, points: Points) -> Array:
    """One byte for each point, so that the condition is evaluated once."""

    def verdict(x: Point) -> Array:
        gaps = [jnp.any(jnp.isnan(leaf)) for leaf in jax.tree.leaves(x) if is_float(leaf)]
        has_nan = functools.reduce(jnp.logical_or, gaps, jnp.array(False))
        return jnp.where(holds(x), jnp.where(has_nan, _KEPT_NAN, _KEPT), 0).astype(jnp.uint8)

    return jax.vmap(verdict)(points)


@stage
def _accept(
    number: Array, verdicts: Array, log_bound: Array, plan: Plan, *, size: int
) -> tuple[Array, Findings]:
    peak = jnp.where(jnp.max(verdicts) == _KEPT_NAN, jnp.nan, log_bound)
    return (verdicts > 0) & plan.is_in_budget(number, size), Findings(peak, jnp.float32(0))
