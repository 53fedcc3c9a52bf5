"""Tune a proposal's parameters to a target by stochastic gradient descent."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxmc._core.arguments import as_count, check_option
from jaxmc._core.bits import raw_key, split, subkey
from jaxmc._core.boxes import Boxed
from jaxmc._core.compilation import kernel
from jaxmc._core.conversion import describe
from jaxmc._core.doubt import Doubt, Judged, flag
from jaxmc._core.program import Program, trace_log_density
from jaxmc._core.progress import check_progress, report_step
from jaxmc._core.record import stack
from jaxmc._core.refusal import refuse_gradient
from jaxmc._core.stages import long_scan
from jaxmc._core.status import Status, blank_unless, first_failure
from jaxmc._core.weights import Scaled, effective_size, log_mean, scale_weights
from jaxmc.distributions.base import Distribution
from jaxmc.distributions.ratio import checked_problem, difference
from jaxmc.fitting import parameters
from jaxmc.fitting.tails import with_safe_tails
from jaxmc.importance.estimates import map_points
from jaxmc.importance.tempering import largest_exponent, temper

# Each objective is a Renyi divergence. Its gradient is -E[grad log q] under weights w^order.
_ORDERS = {"kl": 1.0, "chi2": 2.0, "bound": 500.0}
_FIRST_SHARE, _LAST_SHARE = 0.4, 0.01  # Of the batch that the tempered weights must keep.
_WIDENING = 0.15
_MAX_WIDENINGS = 200  # Beyond that, a scale would overflow.
_ENOUGH_HITS = 128
_EDGE_BATCHES = 4
_NEGLIGIBLE = -23.0  # A log weight this far below the largest may be cut off by a uniform's edge.
_MIN_FINAL_ESS = 3
_MAX_MISSED = 0.05
_NO_GRADIENT = (
    "fit_proposal cannot be differentiated. An importance sampling estimate is right for any fixed "
    "proposal, so wrap it: jax.lax.stop_gradient(result.proposal)."
)


class FitResult(Judged):
    """A fitted proposal.

    Attributes:
        proposal: of the same kind as the one that was passed in.
        history: the objective's estimate at each step: log(1 + chi-squared), KL, or log M. The
            first two cannot exceed the log of the batch size.
        status: compare with `Status`.
        doubt: `HEAVY_TAIL` if the weights under the result seem to have no variance.
    """

    proposal: Any
    history: Array
    status: Array
    doubt: Array = None  # type: ignore[assignment]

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

    While the weights are uneven they are tempered, and while few draws reach the target's support
    the proposal widens, so a poor start works. Tails that end up too light for the weights to have
    a variance are widened too, except under "kl". To integrate f, fit to log |f|.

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
        None if optimizer is None else Boxed(optimizer, "optimizer"),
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


@kernel(staged=True)
def _fit_proposal(
    key: Array,
    log_target: Boxed,
    start: Distribution,
    optimizer: Boxed | None,
    *,
    objective: str,
    steps: int,
    size: int,
    throw: bool,
    progress: bool,
) -> FitResult:
    inputs = trace_log_density("log_target", log_target, start._point()), start
    key, (target, q) = raw_key(key), lax.stop_gradient(inputs)
    if not (jax.tree.leaves(parameters.zero_step(q)) or parameters.has_free_edges(q)):
        raise TypeError(
            f"proposal has no parameters that can be tuned; got {start!r}. Use jaxmc's continuous "
            "distributions, alone or in a Mixture, Transformed, dict or tuple."
        )
    default = optax.adam(optax.cosine_decay_schedule(0.1, steps), b1=0.7, b2=0.95)
    descent = optimizer or Boxed(default)
    zero = parameters.zero_step(q)
    widening = parameters.step_in("spread", q, lambda _, zeros: zeros + _WIDENING)

    def update(state: _State, number: Array) -> tuple[_State, Any]:
        batch = _Batch.draw(subkey(key, number), target, state, widening, size)
        # Tempered weights draw a widened proposal onto one of its modes, so it leaves them sooner.
        elapsed = jnp.minimum(jnp.where(state.has_widened, 2.5, 1) * (number / steps) ** 2, 1)
        share = _FIRST_SHARE * (_LAST_SHARE / _FIRST_SHARE) ** elapsed
        step, optimizer_state = _descend(descent, state, batch, _ORDERS[objective], share)
        # The first hit would pull the proposal onto one mode, so widen until all of them show.
        is_searching = state.is_searching & batch.asks_for_width & (number < _MAX_WIDENINGS)
        is_lost = (batch.seen.status == Status.ZERO_WEIGHTS) & (number < _MAX_WIDENINGS)
        q = parameters.moved(state.q, optax.tree.where(is_searching | is_lost, widening, step))
        scout = parameters.moved(state.scout, optax.tree.where(is_searching, widening, zero))
        if progress:
            report_step("fit_proposal", number + 1, steps)
        travelled = optax.tree.add(state.travelled, step)
        flags = is_searching, state.has_widened | is_searching
        return _State(q, scout, *flags, travelled, optimizer_state), batch.measure(objective)

    untied = parameters.with_ties_broken(subkey(key, steps + 1), q)
    first = _State(
        untied, q, jnp.array(True), jnp.array(False), zero, descent.ask(_first_state, zero)
    )
    last, (history, sizes, missed, statuses) = long_scan(update, first, lax.iota(jnp.int32, steps))
    status = first_failure(
        (jnp.any(statuses == Status.NAN_DENSITY), Status.NAN_DENSITY),
        (statuses[-1] != Status.OK, statuses[-1]),
        (jnp.max(sizes[-10:]) < _MIN_FINAL_ESS, Status.NOT_CONVERGED),
        (jnp.mean(missed[-10:]) > _MAX_MISSED, Status.NOT_CONVERGED),
    )
    q, has_variance = last.q, jnp.array(True)
    if jax.tree.leaves(zero):
        # KL asks for the target's moments, which a wider proposal would not have.
        q, has_variance = with_safe_tails(
            subkey(key, steps + 2), target, q, max(size // 4, 64), may_widen=objective != "kl"
        )
    if parameters.has_free_edges(q):
        x, log_weights = _weighed_draws(subkey(key, steps), target, q, _EDGE_BATCHES * size)
        q = parameters.shrunk(q, x, log_weights > jnp.max(log_weights) + _NEGLIGIBLE)
    doubt = flag((status == Status.OK) & ~has_variance, Doubt.HEAVY_TAIL)
    fitted = blank_unless(status == Status.OK, q) if throw else q
    return refuse_gradient(FitResult(fitted, history, status, doubt), inputs, _NO_GRADIENT)


class _State(NamedTuple):
    q: Distribution
    scout: Distribution  # The start, as wide as it had to become. It keeps every mode in sight.
    is_searching: Array
    has_widened: Array
    travelled: Any
    optimizer_state: Any


class _Batch(NamedTuple):
    """Draws from the proposal and then as many from the scout, weighed against the proposal."""

    x: Any
    log_q: Array
    log_weights: Array
    base: Array  # The log weights that make them all draws from the proposal.
    seen: Scaled  # The weights that make them draws from the target.
    asks_for_width: Array

    @classmethod
    def draw(cls, key: Array, target: Program, state: _State, widening: Any, size: int) -> Self:
        x = jax.vmap(lambda p, k: p._draw(k, size))(stack([state.q, state.scout]), split(key, 2))
        x = jax.tree.map(lambda leaf: lax.collapse(leaf, 0, 2), x)
        laws = stack([state.q, state.scout, parameters.moved(state.scout, widening)])
        log_q, log_scout, log_wider = jax.vmap(lambda p: jax.vmap(p._log_prob)(x))(laws)
        log_weights = difference(map_points("log_target", target, x), log_q)
        base = jnp.where(log_q > -jnp.inf, -jax.nn.softplus(log_scout - log_q), -jnp.inf)
        log_weights = jnp.where(base > -jnp.inf, log_weights, jnp.minimum(log_weights, -jnp.inf))
        hits = base + log_weights > -jnp.inf
        gain = jnp.sum(jnp.where(hits, log_wider - log_scout, 0))
        asks_for_width = (jnp.sum(hits) < min(_ENOUGH_HITS, size // 4)) & (gain >= 0)
        return cls(x, log_q, log_weights, base, scale_weights(base + log_weights), asks_for_width)

    def measure(self, objective: str) -> tuple[Array, Array, Array, Array]:
        """The objective, the proposal's ESS, the share of the target it misses, and a status."""
        seen, size = self.seen, len(self.log_q) // 2
        weights, peak, status = scale_weights(self.log_weights[:size])
        ok = status == Status.OK
        # Weights this large are at points that the proposal would almost never draw.
        remote = self.log_weights - log_mean(seen) > jnp.log(100 * size)
        missed = jnp.sum(jnp.where(remote, seen.weights, 0)) / jnp.sum(seen.weights)
        return (
            _measure(objective, weights, peak, ok),
            effective_size(weights) * ok,
            missed,
            seen.status,
        )


def _descend(
    descent: Boxed,
    state: _State,
    batch: _Batch,
    order: float,
    share: Array,
) -> tuple[Any, Any]:
    """The optimiser's step and next state, for weights tempered to keep `share` of their ESS."""
    centred, base = batch.log_weights - batch.seen.log_scale, batch.base
    exponent = largest_exponent(centred, order, share.astype(centred.dtype), base)
    own, tempered = jax.nn.softmax(base), jax.nn.softmax(base + temper(centred, exponent))
    wanted = jnp.where(batch.seen.status == Status.OK, tempered, own)

    def loss(position: Any) -> Array:
        there = parameters.moved(state.q, optax.tree.sub(position, state.travelled))
        change = jax.vmap(there._log_prob)(batch.x) - batch.log_q
        change = jnp.where((own > 0) | (wanted > 0), change, 0)
        # The first term's gradient, the mean score, is zero in expectation: it removes noise, and
        # gives a line search a minimum to find.
        return jnp.sum(own * jnp.expm1(jnp.minimum(change, 30)) - wanted * change)

    value, gradient = jax.value_and_grad(loss)(state.travelled)
    gradient = jax.tree.map(lambda g: jnp.where(jnp.isfinite(g), g, 0), gradient)
    arguments = gradient, state.optimizer_state, state.travelled, value
    step, optimizer_state = descent.ask(
        _update, *arguments, Program.trace("log_prob", loss, state.travelled)
    )
    step = jax.tree.map(
        lambda s, like: jnp.clip(jnp.nan_to_num(s), -1, 1).astype(like.dtype), step, state.travelled
    )
    return step, optimizer_state


def _first_state(optimizer: Boxed, position: Any) -> Any:
    return optimizer.open().init(position)


def _update(
    optimizer: Boxed, gradient: Any, state: Any, at: Any, value: Array, loss: Program
) -> Any:
    update = optax.with_extra_args_support(optimizer.open()).update
    return update(gradient, state, at, value=value, grad=gradient, value_fn=loss)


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
