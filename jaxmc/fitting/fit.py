"""Tune a proposal's parameters to a target by stochastic gradient descent."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxmc._core.arguments import as_count, check_option, describe
from jaxmc._core.bits import raw_key, subkey
from jaxmc._core.compilation import Boxed, compiled
from jaxmc._core.gradients import refuse_gradient
from jaxmc._core.program import Program, trace_log_density
from jaxmc._core.progress import check_progress, report_step
from jaxmc._core.status import Checked, Status, blank_unless, first_failure
from jaxmc._core.weights import effective_size, scale_weights
from jaxmc.distributions.base import Distribution
from jaxmc.distributions.ratio import checked_problem, difference
from jaxmc.fitting import parameters
from jaxmc.importance.estimates import map_points
from jaxmc.importance.tempering import largest_exponent, temper

# Each objective is a Renyi divergence. Its gradient is -E[grad log q] under weights w^order.
_ORDERS = {"kl": 1.0, "chi2": 2.0, "bound": 500.0}
_FIRST_SHARE, _LAST_SHARE = 0.4, 0.01  # Of the batch that the tempered weights must keep.
_WIDENING = 0.15
_EDGE_BATCHES = 32
_NEGLIGIBLE = -23.0  # A log weight this far below the largest may be cut off by a uniform's edge.
_MIN_FINAL_ESS = 3
_NO_GRADIENT = (
    "fit_proposal cannot be differentiated. An importance sampling estimate is right for any fixed "
    "proposal, so wrap it: jax.lax.stop_gradient(result.proposal)."
)


class FitResult(Checked):
    """A fitted proposal.

    Attributes:
        proposal: of the same kind as the one that was passed in.
        history: the objective's estimate at each step: log(1 + chi-squared), KL, or log M. The
            first two cannot exceed the log of the batch size.
        status: compare with `Status`.
    """

    proposal: Any
    history: Array
    status: Array

    def _explain(self, status: Status, figure: Callable[[Array], float]) -> str:
        if status == Status.NOT_CONVERGED:
            return (
                "the weights were still collapsed at the last step. Raise num_steps, use a more "
                "flexible proposal (MultivariateStudentT, Mixture), or try jaxmc.smc_sample."
            )
        return super()._explain(status, figure)


def fit_proposal(
    key: Array,
    log_target: Callable[[Any], Any],
    proposal: Any,
    *,
    objective: str = "chi2",
    optimizer: Any = None,
    num_steps: int = 600,
    batch_size: int = 2048,
    throw: bool = True,
    progress: bool = False,
) -> FitResult:
    """Tune the parameters of `proposal`, in one compiled loop. The target needs no gradient.

    While the weights are uneven they are tempered, and while no draw reaches the target's support
    the proposal widens, so a poor start works. To integrate f, fit to log |f|.

    Args:
        key: a JAX key.
        log_target: the unnormalised log-density of one point.
        proposal: where to start. Degrees of freedom stay fixed, and uniform edges only move in.
        objective: "chi2" minimises the weights' variance, "kl" minimises KL(target || proposal),
            and "bound" the rejection constant, as far as the draws of a batch can see it.
        optimizer: any optax optimiser. Its steps are in units of the proposal's current scale. The
            default is Adam, from a rate of 0.1 that decays to zero.
        num_steps: the number of updates.
        batch_size: draws per update.
        throw: on failure, raise `SamplingError` (eager) or make the parameters NaN (traced).
        progress: show a tqdm bar.

    >>> log_target = lambda x: -0.5 * ((x - 30) / 0.1) ** 2
    >>> fitted = mc.fit_proposal(jax.random.key(0), log_target, mc.Normal(0, 1)).proposal
    >>> print(f"{fitted.loc:.2f} {fitted.scale:.2f}")
    30.00 0.10
    """
    problem = checked_problem(key, log_target, proposal)
    check_option("objective", objective, _ORDERS)
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(
            f"optimizer must be an optax optimiser, such as optax.adam(0.05); got "
            f"{describe(optimizer)}."
        )
    result = _fit_proposal(
        *problem,
        Boxed(optimizer),
        objective=objective,
        steps=as_count("num_steps", num_steps),
        size=as_count("batch_size", batch_size, minimum=16),
        throw=throw,
        progress=check_progress(progress),
    )
    return result._replace(proposal=_in_container_of(proposal, result.proposal))._finish(throw)


def _in_container_of(original: Any, fitted: Any) -> Any:
    """A dict or tuple of distributions comes back as one."""
    return fitted._assemble(fitted.factors) if isinstance(original, dict | tuple | list) else fitted


@compiled
def _fit_proposal(
    key: Array,
    log_target: Boxed,
    start: Distribution,
    optimizer: Boxed,
    *,
    objective: str,
    steps: int,
    size: int,
    throw: bool,
    progress: bool,
) -> FitResult:
    inputs = trace_log_density("log_target", log_target, start._point()), start
    key, (target, q) = raw_key(key), lax.stop_gradient(inputs)
    zero = parameters.zero_step(q)
    if not (jax.tree.leaves(zero) or parameters.has_free_edges(q)):
        raise TypeError(
            f"proposal has no parameters that can be tuned; got {start!r}. Use jaxmc's continuous "
            "distributions, alone or in a Mixture, Transformed, dict or tuple."
        )
    default = optax.adam(optax.cosine_decay_schedule(0.1, steps), b1=0.7, b2=0.95)
    descent = optax.with_extra_args_support(optimizer.open() or default)
    widening = parameters.step_in("spread", q, lambda _, zeros: zeros + _WIDENING)

    def update(carry: tuple[Any, ...], number: Array) -> tuple[Any, tuple[Array, Array, Array]]:
        q, travelled, state = carry
        x, log_weights = _weighed_draws(subkey(key, number), target, q, size)
        weights, peak, status = scale_weights(log_weights)
        ok = status == Status.OK
        share = _FIRST_SHARE * (_LAST_SHARE / _FIRST_SHARE) ** ((number / steps) ** 2)
        exponent = largest_exponent(
            log_weights - peak, _ORDERS[objective], share.astype(peak.dtype)
        )
        # The score has mean zero under q, so subtracting 1 / size removes noise and adds no bias.
        pull = jnp.where(ok, jax.nn.softmax(temper(log_weights - peak, exponent)) - 1 / size, 0)

        def loss(position: Any) -> Array:
            there = parameters.moved(q, optax.tree.sub(position, travelled))
            log_probs = jax.vmap(there._log_prob)(x)
            # Its exponential form has the same gradient and a minimum, which a line search needs.
            change = log_probs - jax.vmap(q._log_prob)(x)
            return jnp.mean(jnp.expm1(change)) - jnp.sum((pull + 1 / size) * change)

        value, gradient = jax.value_and_grad(loss)(travelled)
        gradient = jax.tree.map(lambda g: jnp.where(jnp.isfinite(g), g, 0), gradient)
        step, state = descent.update(
            gradient, state, travelled, value=value, grad=gradient, value_fn=loss
        )
        step = jax.tree.map(
            lambda s, z: jnp.clip(jnp.nan_to_num(s), -1, 1).astype(z.dtype), step, zero
        )
        lost = (status == Status.ZERO_WEIGHTS) & (number < 200)  # Beyond that it would overflow.
        q = parameters.moved(q, optax.tree.where(lost, widening, step))
        if progress:
            report_step("fit_proposal", number + 1, steps)
        measured = _measure(objective, weights, peak, ok), effective_size(weights), status
        return (q, optax.tree.add(travelled, step), state), measured

    first = parameters.with_ties_broken(subkey(key, steps + 1), q), zero, descent.init(zero)
    (q, _, _), (history, sizes, statuses) = lax.scan(update, first, lax.iota(jnp.int32, steps))
    status = first_failure(
        (jnp.any(statuses == Status.NAN_DENSITY), Status.NAN_DENSITY),
        (statuses[-1] != Status.OK, statuses[-1]),
        (jnp.max(sizes[-10:]) < _MIN_FINAL_ESS, Status.NOT_CONVERGED),
    )
    if parameters.has_free_edges(q):
        x, log_weights = _weighed_draws(subkey(key, steps), target, q, _EDGE_BATCHES * size)
        q = parameters.shrunk(q, x, log_weights > jnp.max(log_weights) + _NEGLIGIBLE)
    fitted = blank_unless(status == Status.OK, q) if throw else q
    return refuse_gradient(FitResult(fitted, history, status), inputs, _NO_GRADIENT)


def _weighed_draws(key: Array, target: Program, q: Distribution, size: int) -> tuple[Any, Array]:
    x = q._draw(key, size)
    return x, map_points("log_target", lambda x: difference(target(x), q._log_prob(x)), x)


def _measure(objective: str, weights: Array, peak: Array, ok: Array) -> Array:
    if objective == "bound":
        return peak
    shares, size = weights / jnp.sum(weights), len(weights)
    kl = jnp.sum(jax.scipy.special.xlogy(shares, size * shares))
    return jnp.where(
        ok, kl if objective == "kl" else jnp.log(size * jnp.sum(shares**2)), jnp.log(size)
    )
