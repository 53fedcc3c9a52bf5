"""Tune a proposal's parameters to a target by stochastic gradient descent."""

from collections.abc import Callable
from typing import cast

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax
from jax.sharding import Mesh

from jaxmc._core.arguments import as_count, check_callable, check_key, check_option
from jaxmc._core.compiling.compilation import cached_jit
from jaxmc._core.conversion import describe
from jaxmc._core.doubt import Doubt, HasDiagnostics, flag, raise_or_warn
from jaxmc._core.gradients.refusal import refuse_gradient
from jaxmc._core.sharding import check_mesh
from jaxmc._core.status import Status, first_failure, missing_unless
from jaxmc._core.tracing.partitioned import Partitioned
from jaxmc._core.tracing.program import trace_log_density
from jaxmc._core.types import Count, LogDensity, Points, PRNGKey, Proposal, PyTree
from jaxmc._driver.driver import Driver, driven
from jaxmc._driver.progress import check_progress
from jaxmc._kernels.bits import raw_key, subkey
from jaxmc._proposals.ratio import difference
from jaxmc.distributions._distribution import Distribution, impl_of
from jaxmc.distributions._product import ProductImpl, as_distribution
from jaxmc.distributions._wrappers import ready_to_move, unwrapped
from jaxmc.fitting import _parameters as parameters
from jaxmc.fitting._descent import ORDERS, Descent
from jaxmc.fitting._tails import with_safe_tails
from jaxmc.importance._estimates import map_points

_EDGE_BATCHES = 4
_NEGLIGIBLE = -23.0  # A log weight this far below the largest may be cut off by a uniform's edge.
_LAST_STEPS = 10  # This many steps show whether the fit has converged.
_MIN_FINAL_ESS = 3
_MAX_MISSED = 0.05
_NO_GRADIENT = (
    "fit_proposal cannot be differentiated. An importance sampling estimate is right for any fixed "
    "proposal, so wrap it: jax.lax.stop_gradient(result.proposal)."
)


class FitResult(HasDiagnostics):
    """A fitted proposal.

    Attributes:
        proposal: a distribution of the same kind as the one that was passed in.
        history: the estimate of the objective at each step. That is log(1 + chi-squared) for
            "chi2", the divergence for "kl", and log M for "bound". The first two cannot exceed the
            log of the batch size.
        status: a `Status` code, which is `OK` on success.
        doubt: `HEAVY_TAIL` if the weights under the result seem to have an infinite variance.

    Examples:
        >>> fit = mc.fit_proposal(jax.random.key(0), lambda x: -0.5 * (x - 3) ** 2, mc.Normal())
        >>> print(f"{fit.proposal.loc:.1f}", fit.history.shape)
        3.0 (600,)
    """

    proposal: Proposal
    history: Array
    status: Array
    doubt: Array = None  # type: ignore[assignment]

    def _explain(self, status: Status, value_of: Callable[[Array], float]) -> str:
        if status == Status.NOT_CONVERGED:
            return (
                "at the last steps the weights were still collapsed, or part of the target was "
                "out of reach. Raise num_steps, use a more flexible "
                "proposal (MultivariateStudentT, Mixture), or try jaxmc.smc_sample."
            )
        return super()._explain(status, value_of)


def fit_proposal(
    key: PRNGKey,
    log_target: LogDensity,
    proposal: Proposal,
    *,
    objective: str = "chi2",
    optimizer: optax.GradientTransformation | None = None,
    num_steps: Count = 600,
    batch_size: Count = 1024,
    throw: bool = True,
    mesh: Mesh | None = None,
    progress: bool = False,
) -> FitResult:
    """Tune the parameters of `proposal`, in one compiled loop. The target needs no gradient.

    A poor start works, because uneven weights are tempered, and the proposal widens while few draws
    reach the target's support. If its tails end up so light that the weights have an infinite
    variance, they are widened too, unless the objective is "kl". For a proposal with which to
    integrate f, use log |f| as the target.

    Args:
        key: a JAX key.
        log_target: the unnormalised log-density of one point.
        proposal: the distribution to start from. Its degrees of freedom stay fixed, and the edges
            of a `Uniform` only move inwards. In an Equinox module or a FlowJAX flow, every floating
            array is tuned.
        objective: "chi2" minimises the weights' variance, "kl" minimises KL(target || proposal),
            and "bound" minimises the largest ratio of target to proposal in a batch, for rejection
            sampling.
        optimizer: any optax optimiser. Its steps are in units of the proposal's current scale. The
            default is Adam, from a rate of 0.1 that decays to zero. A module's arrays move in their
            own units, and by default more slowly the more of them there are.
        num_steps: the number of updates.
        batch_size: the number of draws from the current proposal in each update. As many again come
            from the starting proposal.
        throw: if true, a failure raises `SamplingError`, or makes the parameters NaN when traced.
        mesh: divide each step's evaluations of the target between these devices.
        progress: show a tqdm progress bar.

    Returns:
        A `FitResult`.

    Raises:
        TypeError: if `proposal` has nothing to tune.
        SamplingError: if the target is NaN or was never reached, or the fit has lost part of its
            mass.

    Examples:
        >>> log_target = lambda x: -0.5 * ((x - 30) / 0.1) ** 2
        >>> fitted = mc.fit_proposal(jax.random.key(0), log_target, mc.Normal(0, 1)).proposal
        >>> print(f"{fitted.loc:.2f} {fitted.scale:.2f}")
        30.00 0.10
    """
    check_key(key)
    check_callable("log_target", log_target)
    start = as_distribution("proposal", proposal)
    check_option("objective", objective, ORDERS)
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(
            f"optimizer must be an optax optimiser, such as optax.adam(0.05); got "
            f"{describe(optimizer)}."
        )
    result = _fit_proposal(
        key,
        Partitioned(log_target, "log_target"),
        ready_to_move(start),
        None if optimizer is None else Partitioned(optimizer, "optimizer"),
        objective=objective,
        steps=as_count("num_steps", num_steps),
        size=as_count("batch_size", batch_size, minimum=16),
        throw=throw,
        mesh=check_mesh(mesh),
        progress=check_progress(progress),
    )
    fitted = _in_form_of(proposal, start, result.proposal)
    return raise_or_warn(result._replace(proposal=fitted), throw)


def _in_form_of(original: Proposal, start: PyTree, fitted: PyTree) -> Proposal:
    """Return a dict or tuple of distributions as one, and a user's own object as its class."""
    if not isinstance(original, dict | tuple | list):
        return unwrapped(start, fitted)
    parts = map(unwrapped, start.factors, fitted.factors)
    return cast(Proposal, cast(ProductImpl, impl_of(fitted)).join(parts))


@cached_jit(staged=True)
@driven("fit_proposal")
def _fit_proposal(
    key: PRNGKey,
    log_target: Partitioned,
    start: Distribution,
    optimizer: Partitioned | None,
    *,
    objective: str,
    steps: int,
    size: int,
    throw: bool,
    driver: Driver,
) -> FitResult:
    inputs = trace_log_density("log_target", log_target, impl_of(start).point_type()), start
    key, (target, q) = raw_key(key), lax.stop_gradient(inputs)
    is_tunable, has_edges = bool(jax.tree.leaves(q.zero_step())), impl_of(q).has_free_edges
    if not (is_tunable or has_edges):
        raise TypeError(
            f"proposal has no parameters that can be tuned; got {start!r}. Use jaxmc's continuous "
            "distributions, an Equinox module or a FlowJAX flow, or a subclass of "
            "jaxmc.Distribution that overrides moved: alone or in a Mixture, Transformed, dict or "
            "tuple."
        )

    def evaluate(points: Points) -> Array:
        return driver.spread(lambda x: map_points("log_target", target, x), points)

    q, history = driver.scan(Descent.of(q, optimizer, objective, steps, size), evaluate, key, q)
    status = first_failure(
        (jnp.any(history.status == Status.NAN_DENSITY), Status.NAN_DENSITY),
        (history.status[-1] != Status.OK, history.status[-1]),
        (jnp.max(history.ess[-_LAST_STEPS:]) < _MIN_FINAL_ESS, Status.NOT_CONVERGED),
        (jnp.mean(history.missed[-_LAST_STEPS:]) > _MAX_MISSED, Status.NOT_CONVERGED),
    )
    has_variance = jnp.array(True)
    if is_tunable:
        # KL asks for the target's moments, which a wider proposal would not have.
        may_widen = objective != "kl" and parameters.has_entry("spread", q)
        q, has_variance = with_safe_tails(
            subkey(key, steps + 2), target, q, max(size // 4, 64), may_widen=may_widen
        )
    if has_edges:
        impl = impl_of(q)
        x = impl.draw_batch(subkey(key, steps), _EDGE_BATCHES * size)
        log_weights = map_points("log_target", lambda x: difference(target(x), impl.log_pdf(x)), x)
        q = parameters.tightened(q, x, log_weights > jnp.max(log_weights) + _NEGLIGIBLE)

    doubt = flag((status == Status.OK) & ~has_variance, Doubt.HEAVY_TAIL)
    fitted = missing_unless(status == Status.OK, q) if throw else q
    result = FitResult(proposal=fitted, history=history.objective, status=status, doubt=doubt)
    return refuse_gradient(result, inputs, _NO_GRADIENT)
