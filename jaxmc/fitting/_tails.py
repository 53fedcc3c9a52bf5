"""The last step of a fit: widen a proposal whose tails are too light for the weights' variance.

Gradient descent sees only what a proposal draws, and so not the rare, huge weights beyond its
reach. Draws from widened copies of it do see them.
"""

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxmc._core.tracing.program import Program
from jaxmc._core.types import Point, Points, RawKey
from jaxmc._kernels.bits import split, subkey
from jaxmc._kernels.rows import take
from jaxmc._kernels.variates import uniforms
from jaxmc._proposals.ratio import difference
from jaxmc.distributions._distribution import Distribution, impl_of
from jaxmc.fitting import _parameters as parameters
from jaxmc.fitting._parameters import Adjustment
from jaxmc.importance._estimates import map_points

_COPIES = 32
_OWN_COPIES = 8  # These are not widened: they measure the cost of widening.
_LOG_REACH = 6.0  # The log of the ratio of the widest copy's scales to the proposal's.
_LOG_WIDEST, _CANDIDATES = 3.0, 61
_LOG_MARGIN = 0.1  # The first amount that suffices leaves a variance that only just exists.
_LOG_AFFORDABLE = 2.0  # Widening may cost this much of the log of the effective sample size.
_LOG_HIDDEN = 1.0  # How far the second moment in the tails may exceed that of the own draws.
_LOG_NEGLIGIBLE = -14.0  # No estimate would show the loss of this fraction of the target's mass.


def with_safe_tails(
    key: RawKey, target: Program, q: Distribution, size: int, *, may_widen: bool
) -> tuple[Distribution, Array]:
    """Widen `q` just enough for the weights to have a variance, and say whether they then do.

    Where that would cost too much, as for a target with heavier tails than the family has, it is
    enough that they have one over all but a negligible part of the target. It takes `_COPIES` times
    `size` evaluations.
    """
    x, log_drawn = jax.vmap(lambda k, n: _widened_draws(k, q, n, size))(
        split(key, _COPIES), lax.iota(jnp.int32, _COPIES)
    )
    x, log_drawn = jax.tree.map(lambda leaf: lax.collapse(leaf, 0, 2), (x, log_drawn))
    log_target = map_points("log_target", target, x)
    # The bulk is left to the copies that were not widened, lest a lucky draw look like a tail.
    in_bulk = jnp.logaddexp(log_drawn, jax.vmap(impl_of(q).log_pdf)(x) + jnp.log(_OWN_COPIES))
    log_drawn = jnp.where(jnp.arange(len(log_drawn)) < _OWN_COPIES * size, log_drawn, in_bulk)
    log_mass = difference(log_target, log_drawn).reshape(_COPIES, size)
    # Far beyond anything that the user's proposal draws, the target need not be computable.
    log_mass = jnp.where(jnp.isfinite(log_mass), log_mass, -jnp.inf)
    matters = log_mass > jnp.max(log_mass[:_OWN_COPIES]) + _LOG_NEGLIGIBLE

    def log_squares(step: Adjustment) -> Array:
        """Return terms whose mean over any copy is the weights' second moment after `step`."""
        log_q = jax.vmap(impl_of(q.moved(step)).log_pdf)(x)
        logs = log_mass + (log_target - log_q).reshape(_COPIES, size)
        return jnp.where(jnp.isfinite(logs), logs, -jnp.inf)

    worst = jnp.argmax(log_squares(q.zero_step()))
    direction = _widening_towards(q, take(x, worst))

    def second_moments(amount: Array) -> Array:
        logs = log_squares(optax.tree.scale(amount, direction))
        own = jax.nn.logsumexp(logs[:_OWN_COPIES]) - jnp.log(_OWN_COPIES)
        far = jnp.stack([logs, jnp.where(matters, logs, -jnp.inf)])[:, _OWN_COPIES:]
        return jnp.append(own, jnp.max(jax.nn.logsumexp(far, axis=2), axis=1))

    amounts = jnp.linspace(0, _LOG_WIDEST, _CANDIDATES if may_widen else 1, dtype=log_mass.dtype)
    own, everywhere, near = lax.map(second_moments, amounts).T
    affordable = own < own[0] + _LOG_AFFORDABLE
    whole, partial = (affordable & (moment < own + _LOG_HIDDEN) for moment in (everywhere, near))
    # Take the first amount that suffices. If none does, the first of all changes nothing.
    chosen = jnp.argmax(jnp.where(jnp.any(whole), whole, partial))
    widened = q.moved(optax.tree.scale(amounts[chosen] + _LOG_MARGIN, direction))
    return optax.tree.where(chosen > 0, widened, q), partial[chosen]


def _widened_draws(key: RawKey, q: Distribution, number: Array, size: int) -> tuple[Points, Array]:
    """Draw from a widened copy, with log-densities. Some copies widen only a few of the scales.

    A tail is usually too light in only a few.
    """
    reach = _LOG_REACH * jnp.maximum(number + 1 - _OWN_COPIES, 0) / (_COPIES - _OWN_COPIES)
    fraction = jnp.where(number % 2 == 0, 1, 0.25)

    def growth(entry: int, zeros: Array) -> Array:
        u = uniforms(subkey(key, entry + 1), zeros.size, zeros.dtype).reshape(zeros.shape)
        return jnp.where(u < fraction, reach, 0).astype(zeros.dtype)

    copy = q.moved(parameters.step_in("spread", q, growth))
    x = impl_of(copy).draw_batch(subkey(key, 0), size)
    return x, jax.vmap(impl_of(copy).log_pdf)(x)


def _widening_towards(q: Distribution, point: Point) -> Adjustment:
    """Make a step of at most 1 in the scales, in proportion to how far each keeps `point` out."""
    gradient = jax.grad(lambda step: impl_of(q.moved(step)).log_pdf(point))(q.zero_step())
    leaves = [jnp.maximum(jnp.nan_to_num(leaf), 0) for leaf in jax.tree.leaves(gradient)]
    widening = parameters.step_in("spread", q, lambda entry, _: leaves[entry])
    return optax.tree.scale(1 / jnp.maximum(optax.tree.max(widening), 1e-30), widening)
