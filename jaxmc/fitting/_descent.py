"""The fit as a state machine: draw a batch, temper its weights, and follow their gradient."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax
from jax.scipy import special

from jaxmc._core.gradients.surrogates import value_and_change
from jaxmc._core.record import Record, stack, static
from jaxmc._core.status import Status
from jaxmc._core.tracing.partitioned import Partitioned
from jaxmc._core.tracing.program import Program, tree_size
from jaxmc._core.types import Point, Points, RawKey
from jaxmc._kernels.bits import split, subkey
from jaxmc._numerics.weights import Scaled, effective_size, log_mean, scale_weights
from jaxmc._proposals.ratio import difference
from jaxmc.distributions._distribution import Distribution, impl_of
from jaxmc.fitting import _parameters as parameters
from jaxmc.fitting._parameters import Adjustment
from jaxmc.importance._tempering import largest_exponent, temper

# Each objective is a Renyi divergence. Its gradient is -E[grad log q] under weights w^order.
ORDERS = {"kl": 1.0, "chi2": 2.0, "bound": 500.0}
_FIRST_ESS, _LAST_ESS = 0.4, 0.01  # The relative ESS that the tempered weights must keep.
_WIDENING = 0.15
_MAX_WIDENINGS = 200  # Beyond that, a scale would overflow.
_ENOUGH_HITS = 128
_RATE = 0.1
_REACH = 0.3  # The most that a step may change a module's log-density, on average over its draws.
_SPEED_UP = 2.5  # Tempering pulls a widened proposal onto one mode, so it is ended sooner.


class History(NamedTuple):
    """The progress of a fit. Each array has an entry for each step."""

    objective: Array
    ess: Array  # The effective size of the proposal's own draws.
    missed: Array  # The fraction of the target that the proposal would almost never draw.
    status: Array


class _State(NamedTuple):
    key: RawKey
    number: Array  # The number of steps that are done.
    q: Distribution
    wide: Distribution  # The start, as wide as it had to become. It keeps every mode in sight.
    is_searching: Array
    has_widened: Array
    travelled: Adjustment
    optimizer_state: optax.OptState


class Descent(Record):
    """The method, for `Driver.scan`. Its `evaluate` gives the log target at the points."""

    optimizer: Partitioned
    widening: Adjustment  # The step that makes a proposal a little wider.
    objective: str = static()
    num_steps: int = static()
    batch_size: int = static()

    @classmethod
    def of(
        cls,
        start: Distribution,
        optimizer: Partitioned | None,
        objective: str,
        steps: int,
        size: int,
    ) -> Self:
        optimizer = optimizer or Partitioned(_default_optimizer(start.zero_step(), steps))
        widening = parameters.step_in("spread", start, lambda _, zeros: zeros + _WIDENING)
        return cls(optimizer, widening, objective, num_steps=steps, batch_size=size)

    def init(self, key: RawKey, start: Distribution) -> _State:
        """The run uses the children of the key up to `num_steps` + 1."""
        return _State(
            key=key,
            number=jnp.int32(0),
            q=parameters.with_ties_broken(subkey(key, self.num_steps + 1), start),
            wide=start,
            is_searching=jnp.array(True),
            has_widened=jnp.array(False),
            travelled=start.zero_step(),
            optimizer_state=self.optimizer.trace(_first_state, start.zero_step()),
        )

    def propose(self, state: _State) -> Points:
        """Draw a batch from the proposal, and then as many from the widened start."""
        draw = jax.vmap(lambda dist, key: impl_of(dist).draw_batch(key, self.batch_size))
        x = draw(stack([state.q, state.wide]), split(subkey(state.key, state.number), 2))
        return jax.tree.map(lambda leaf: lax.collapse(leaf, 0, 2), x)

    def update(self, state: _State, x: Points, log_target: Array) -> tuple[_State, History]:
        batch = _Batch.weigh(x, log_target, state, self.widening)
        speed = jnp.where(state.has_widened, _SPEED_UP, 1)
        elapsed = jnp.minimum(speed * (state.number / self.num_steps) ** 2, 1)
        relative_ess = _FIRST_ESS * (_LAST_ESS / _FIRST_ESS) ** elapsed
        step, optimizer_state = _optimizer_step(
            self.optimizer, state, batch, ORDERS[self.objective], relative_ess
        )
        # The first hit would pull the proposal onto one mode, so widen until all of them show.
        may_widen, zero = state.number < _MAX_WIDENINGS, state.wide.zero_step()
        is_searching = state.is_searching & batch.needs_width & may_widen
        is_lost = (batch.seen.status == Status.ZERO_WEIGHTS) & may_widen
        return state._replace(
            number=state.number + 1,
            q=state.q.moved(optax.tree.where(is_searching | is_lost, self.widening, step)),
            wide=state.wide.moved(optax.tree.where(is_searching, self.widening, zero)),
            is_searching=is_searching,
            has_widened=state.has_widened | is_searching,
            travelled=optax.tree.add(state.travelled, step),
            optimizer_state=optimizer_state,
        ), batch.measure(self.objective)

    def finalize(self, state: _State, history: History) -> tuple[Distribution, History]:
        return state.q, history


def _default_optimizer(zero: Adjustment, steps: int) -> optax.GradientTransformation:
    scaled = optax.adam(optax.cosine_decay_schedule(_RATE, steps), b1=0.7, b2=0.95)
    is_raw = parameters.entries_under("arrays", zero)
    if not (size := tree_size(jax.tree.map(lambda raw, x: x if raw else None, is_raw, zero))):
        return scaled
    # Adam moves every weight of a network at once, by about the rate. One rare, huge weight's
    # gradient would also stall it for many steps, unless clipped.
    rate = optax.warmup_cosine_decay_schedule(0, min(size**-0.5, _RATE), steps // 30, steps)
    raw = optax.chain(optax.clip_by_global_norm(1), optax.adam(rate, b2=0.99))
    return optax.partition({False: scaled, True: raw}, is_raw)


class _Batch(NamedTuple):
    """Draws from the proposal and then as many from the widened start, and their weights."""

    x: Point
    log_q: Array
    log_weights: Array
    base: Array  # The log weights that make them all draws from the proposal.
    seen: Scaled  # The weights that make them draws from the target.
    needs_width: Array
    uncovered: Array  # The fraction of the target that has fallen outside the proposal's support.

    @classmethod
    def weigh(cls, x: Points, log_target: Array, state: _State, widening: Adjustment) -> Self:
        dists = stack([state.q, state.wide, state.wide.moved(widening)])
        log_q, log_wide, log_wider = jax.vmap(lambda p: jax.vmap(impl_of(p).log_pdf)(x))(dists)
        log_weights = difference(log_target, log_q)
        mass = jax.nn.softmax(difference(log_target, jnp.logaddexp(log_q, log_wide)))
        uncovered = jnp.sum(jnp.where((log_q == -jnp.inf) & (mass > 0), mass, 0))
        base = jnp.where(log_q > -jnp.inf, -jax.nn.softplus(log_wide - log_q), -jnp.inf)
        log_weights = jnp.where(base > -jnp.inf, log_weights, jnp.minimum(log_weights, -jnp.inf))
        hits = base + log_weights > -jnp.inf
        gain = jnp.sum(jnp.where(hits, log_wider - log_wide, 0))
        needs_width = (jnp.sum(hits) < min(_ENOUGH_HITS, len(hits) // 8)) & (gain >= 0)
        seen = scale_weights(base + log_weights)
        return cls(x, log_q, log_weights, base, seen, needs_width, uncovered)

    def measure(self, objective: str) -> History:
        seen, size = self.seen, len(self.log_q) // 2
        weights, peak, status = scale_weights(self.log_weights[:size])
        ok = status == Status.OK
        # Weights this large are at points that the proposal would almost never draw.
        remote = self.log_weights - log_mean(seen) > jnp.log(100 * size)
        missed = jnp.sum(jnp.where(remote, seen.weights, 0)) / jnp.sum(seen.weights)
        probs = weights / jnp.sum(weights)
        if objective == "kl":
            value = jnp.where(ok, jnp.sum(special.xlogy(probs, size * probs)), jnp.log(size))
        elif objective == "chi2":
            value = jnp.where(ok, jnp.log(size * jnp.sum(probs**2)), jnp.log(size))
        else:
            value = peak
        return History(
            objective=value,
            ess=effective_size(weights) * ok,
            missed=missed + self.uncovered,
            status=seen.status,
        )


def _optimizer_step(
    optimizer: Partitioned, state: _State, batch: _Batch, order: float, relative_ess: Array
) -> tuple[Adjustment, optax.OptState]:
    """Return the optimiser's step and next state, for weights tempered to `relative_ess`."""
    centred, base = batch.log_weights - batch.seen.log_scale, batch.base
    exponent = largest_exponent(centred, order, relative_ess.astype(centred.dtype), base)
    own, tempered = jax.nn.softmax(base), jax.nn.softmax(base + temper(centred, exponent))
    wanted = jnp.where(batch.seen.status == Status.OK, tempered, own)

    # With this constant, the loss estimates KL(target || proposal). It is 0 at a perfect fit and
    # falls as the fit improves, as optimisers that read its value assume.
    target = jnp.where(batch.seen.status == Status.OK, jax.nn.softmax(base + centred), own)
    divergence = jnp.sum(special.rel_entr(target, jnp.maximum(own, jnp.finfo(own.dtype).tiny)))

    def loss(position: Adjustment) -> Array:
        there = state.q.moved(optax.tree.sub(position, state.travelled))
        change = jax.vmap(impl_of(there).log_pdf)(batch.x) - batch.log_q
        change = jnp.where((own > 0) | (wanted > 0), change, 0)
        # The first term's gradient, the mean score, is zero in expectation: it removes noise, and
        # gives a line search a minimum to find.
        return divergence + jnp.sum(own * jnp.expm1(jnp.minimum(change, 30)) - wanted * change)

    value, gradient = jax.value_and_grad(loss)(state.travelled)
    gradient = jax.tree.map(lambda g: jnp.where(jnp.isfinite(g), g, 0), gradient)
    program = Program.trace("log_prob", loss, state.travelled)
    step, optimizer_state = optimizer.trace(
        _update, gradient, state.optimizer_state, state.travelled, value, program
    )
    step = jax.tree.map(
        lambda s, like: jnp.clip(jnp.nan_to_num(s), -1, 1).astype(like.dtype), step, state.travelled
    )
    if parameters.has_entry("arrays", state.q):
        step = _within_reach(step, state.q, batch.x, own)
    return step, optimizer_state


def _within_reach(step: Adjustment, q: Distribution, x: Points, weights: Array) -> Adjustment:
    """Limit how far a step moves the log-density, since raw arrays have no scale to clip it by."""

    def log_q(step: Adjustment) -> Array:
        return jax.vmap(impl_of(q.moved(step)).log_pdf)(x)

    change = value_and_change(log_q, q.zero_step(), step)[1]
    size = jnp.sum(weights * jnp.abs(jnp.where(jnp.isfinite(change), change, 0)))
    factor = jnp.minimum(_REACH / size, 1)
    return jax.tree.map(lambda each: each * factor.astype(each.dtype), step)


def _first_state(optimizer: Partitioned, position: Adjustment) -> optax.OptState:
    return optimizer.open().init(position)


def _update(
    optimizer: Partitioned,
    gradient: Adjustment,
    state: optax.OptState,
    at: Adjustment,
    value: Array,
    loss: Program,
) -> tuple[Adjustment, optax.OptState]:
    update = optax.with_extra_args_support(optimizer.open()).update
    return update(gradient, state, at, value=value, grad=gradient, value_fn=loss)
