"""Rejection sampling that keeps the draws for which a condition holds."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jaxmc._core.arguments import check_callable, check_key
from jaxmc._core.compiling.compilation import cached_jit
from jaxmc._core.components import real_dtype
from jaxmc._core.gradients.refusal import refuse_gradient
from jaxmc._core.gradients.rules import is_float
from jaxmc._core.host.counting import evaluates_once
from jaxmc._core.record import brief_type
from jaxmc._core.tracing.partitioned import Partitioned
from jaxmc._core.tracing.program import Program, trace_log_density, tree_size
from jaxmc._core.types import Count, Point, Points, PRNGKey, Proposal, PyTree, RawKey
from jaxmc._driver.driver import evaluate_each
from jaxmc._kernels.backend import batch_capacity
from jaxmc._kernels.compaction import Kept
from jaxmc.distributions._derivatives import edges_of
from jaxmc.distributions._impl import RAW_KEY, DistributionImpl
from jaxmc.distributions._product import as_impl
from jaxmc.rejection._algorithm import Rejection, RejectionState
from jaxmc.rejection._outcome import Outcome, scores_of
from jaxmc.rejection._result import Method, RejectionResult
from jaxmc.rejection._run import OUTCOME_ROWS, Options, Sampler, run_sampler

_FAILS, _HOLDS, _HOLDS_WITH_NAN = 0, 1, 2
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
        batch_size: the number of proposals in a batch, as in `rejection_sample`.
        max_proposals: the most proposals to make, as in `rejection_sample`.
        throw: if true, a failure raises `SamplingError`, or gives NaN when traced.
        mesh: spread the work and the draws over these devices.
        progress: show a tqdm progress bar.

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
    options = Options.checked(num_samples, batch_size, max_proposals, throw, progress, mesh)
    return _sample_where(*problem, options=options, mesh=mesh).to_result(throw, Method.CONDITION)


class _ConditionRejection(Rejection):
    """The acceptance probability is 0 or 1, so the test needs no uniforms."""

    def update(  # type: ignore[override]
        self, state: RejectionState, points: Points, codes: Array
    ) -> tuple[RejectionState, Kept]:
        accepted = (codes != _FAILS) & self.is_in_budget(state)
        kept = self.output.keep(points, accepted, state.counts.accepted)
        max_log_ratio = jnp.where(jnp.max(codes) == _HOLDS_WITH_NAN, jnp.nan, state.log_bound)
        return self.count(state, kept, max_log_ratio), kept


@evaluates_once
@cached_jit(staged=True, rows=OUTCOME_ROWS)
def _sample_where(*arguments: PyTree, options: Options, mesh: Mesh | None) -> Outcome:
    return run_sampler(_condition_sampler, *arguments, options=options, mesh=mesh)


def _condition_sampler(_: RawKey, condition: Partitioned, dist: DistributionImpl) -> Sampler:
    point = dist.point_type()
    holds = Program.trace("condition", lambda x: _as_flag(condition(x)), point).shared()
    draw = Program.trace("sample", lambda key: dist.draw_batch(key, 1), RAW_KEY)
    # A simulator may build far more than it returns. A built-in's temporaries are its own tables.
    programs = (holds,) if dist.is_pathwise else (holds, draw)
    dtype = real_dtype(point)

    def scores(samples: Points) -> Array:
        if not dist.has_density:
            zeros = jnp.zeros(len(jax.tree.leaves(samples)[0]), dtype)
            return refuse_gradient(zeros, (holds, draw), _NO_DENSITY)
        # The density's own steps are among the edges, so no search for one is needed.
        density = trace_log_density("log_prob", dist.log_pdf, point)
        return scores_of(density, samples, None, fixed=(holds, edges_of(dist)))

    return Sampler(
        method=_ConditionRejection,
        proposal=dist,
        evaluate=Partial(evaluate_each, Partial(_test_point, holds)),
        log_bound=jnp.zeros((), dtype),
        scores=scores,
        batch_capacity=batch_capacity(tree_size(point), max(p.largest_temporary for p in programs)),
        dtype=dtype,
    )


def _test_point(holds: Program, x: Point) -> Array:
    """Test the condition and look for NaN together, so that a batch stores one byte a point."""
    nans = [jnp.any(jnp.isnan(leaf)) for leaf in jax.tree.leaves(x) if is_float(leaf)]
    has_nan = functools.reduce(jnp.logical_or, nans, jnp.array(False))
    return jnp.where(holds(x), jnp.where(has_nan, _HOLDS_WITH_NAN, _HOLDS), _FAILS).astype(
        jnp.uint8
    )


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
