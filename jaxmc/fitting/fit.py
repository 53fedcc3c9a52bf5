"""Tune a proposal's parameters to a target by stochastic gradient descent."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxmc._core.arguments import as_count, check_option, describe
from jaxmc._core.bits import raw_key, split, subkey
from jaxmc._core.compilation import Boxed, compiled
from jaxmc._core.gradients import refuse_gradient
from jaxmc._core.program import Program, trace_log_density
from jaxmc._core.progress import check_progress, report_step
from jaxmc._core.record import stack
from jaxmc._core.status import Checked, Status, blank_unless, first_failure
from jaxmc._core.weights import effective_size, log_mean, scale_weights
from jaxmc.distributions.base import Distribution
from jaxmc.distributions.ratio import checked_problem, difference
from jaxmc.fitting import parameters
from jaxmc.importance.estimates import map_points
from jaxmc.importance.tempering import largest_exponent, temper

# Each objective is a Renyi divergence. Its gradient is -E[grad log q] under weights w^order.
_ORDERS = {"kl": 1.0, "chi2": 2.0, "bound": 500.0}
_FIRST_SHARE, _LAST_SHARE = 0.4, 0.01  # Of the batch that the tempered weights must keep.
_WIDENING = 0.15
_EDGE_BATCHES = 4
_NEGLIGIBLE = -23.0  # A log weight this far below the largest may be cut off by a uniform's edge.
_MIN_FINAL_ESS = 3
_MAX_MISSED = 0.05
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
                "at the last steps the weights were still collapsed, or part of the target was "
                "out of reach. Raise num_steps, use a more flexible "
                "proposal (MultivariateStudentT, Mixture), or try jaxmc.smc_sample."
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
    batch_size: int = 1024,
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
        batch_size: draws per update from the current proposal; as many again come from the start.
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
    origin, zero = q, parameters.zero_step(q)
    if not (jax.tree.leaves(zero) or parameters.has_free_edges(q)):
        raise TypeError(
            f"proposal has no parameters that can be tuned; got {start!r}. Use jaxmc's continuous "
            "distributions, alone or in a Mixture, Transformed, dict or tuple."
        )
    default = optax.adam(optax.cosine_decay_schedule(0.1, steps), b1=0.7, b2=0.95)
    descent = optax.with_extra_args_support(optimizer.open() or default)
    widening = parameters.step_in("spread", q, lambda _, zeros: zeros + _WIDENING)

    def update(carry: tuple[Any, ...], number: Array) -> tuple[Any, Any]:
        q, travelled, state = carry
        # Half the draws come from the start, so that a mode which q has let go of is still seen.
        both = stack([q, origin])
        x = jax.vmap(lambda p, k: p._draw(k, size))(both, split(subkey(key, number), 2))
        x = jax.tree.map(lambda leaf: lax.collapse(leaf, 0, 2), x)
        log_q, log_start = jax.vmap(lambda p: jax.vmap(p._log_prob)(x))(both)
        log_weights = difference(map_points("log_target", target, x), log_q)
        base = jnp.where(log_q > -jnp.inf, -jax.nn.softplus(log_start - log_q), -jnp.inf)
        log_weights = jnp.where(base > -jnp.inf, log_weights, jnp.minimum(log_weights, -jnp.inf))
        seen = scale_weights(base + log_weights)
        centred, ok = log_weights - seen.log_scale, seen.status == Status.OK
        share = _FIRST_SHARE * (_LAST_SHARE / _FIRST_SHARE) ** ((number / steps) ** 2)
        exponent = largest_exponent(centred, _ORDERS[objective], share.astype(centred.dtype), base)
        own = jax.nn.softmax(base)
        wanted = jnp.where(ok, jax.nn.softmax(base + temper(centred, exponent)), own)

        def loss(position: Any) -> Array:
            there = parameters.moved(q, optax.tree.sub(position, travelled))
            change = jnp.where((own > 0) | (wanted > 0), jax.vmap(there._log_prob)(x) - log_q, 0)
            # The first term's gradient, the mean score, is zero in expectation: it removes noise,
            # and gives a line search a minimum to find.
            return jnp.sum(own * jnp.expm1(jnp.minimum(change, 30)) - wanted * change)

        value, gradient = jax.value_and_grad(loss)(travelled)
        gradient = jax.tree.map(lambda g: jnp.where(jnp.isfinite(g), g, 0), gradient)
        step, state = descent.update(
            gradient, state, travelled, value=value, grad=gradient, value_fn=loss
        )
        step = jax.tree.map(
            lambda s, z: jnp.clip(jnp.nan_to_num(s), -1, 1).astype(z.dtype), step, zero
        )
        lost = (seen.status == Status.ZERO_WEIGHTS) & (
            number < 200
        )  # Beyond that it would overflow.
        q = parameters.moved(q, optax.tree.where(lost, widening, step))
        if progress:
            report_step("fit_proposal", number + 1, steps)
        weights, peak, own_status = scale_weights(log_weights[:size])
        history = _measure(objective, weights, peak, own_status == Status.OK)
        # The share of the target's mass at weights that q would almost never draw.
        remote = log_weights - log_mean(seen) > jnp.log(100 * size)
        missed = jnp.sum(jnp.where(remote, seen.weights, 0)) / jnp.sum(seen.weights)
        measured = history, effective_size(weights) * (own_status == Status.OK), missed, seen.status
        return (q, optax.tree.add(travelled, step), state), measured

    first: Any = parameters.with_ties_broken(subkey(key, steps + 1), q), zero, descent.init(zero)
    (q, _, _), measured = lax.scan(update, first, lax.iota(jnp.int32, steps))
    history, sizes, missed, statuses = measured
    status = first_failure(
        (jnp.any(statuses == Status.NAN_DENSITY), Status.NAN_DENSITY),
        (statuses[-1] != Status.OK, statuses[-1]),
        (jnp.max(sizes[-10:]) < _MIN_FINAL_ESS, Status.NOT_CONVERGED),
        (jnp.mean(missed[-10:]) > _MAX_MISSED, Status.NOT_CONVERGED),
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
