"""Tempered sequential Monte Carlo, from the proposal to the target."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.arguments import as_count, as_scalar, check_callable, require
from jaxmc._core.bits import raw_key, split, subkey
from jaxmc._core.boxes import Boxed
from jaxmc._core.compilation import kernel
from jaxmc._core.doubt import Doubt, Judged, flag
from jaxmc._core.estimate import Estimate
from jaxmc._core.prefix import take
from jaxmc._core.progress import check_progress, report
from jaxmc._core.record import brief
from jaxmc._core.refusal import refuse_gradient
from jaxmc._core.stages import repeat
from jaxmc._core.status import Status, blank_unless, first_failure, is_traced, status_name
from jaxmc._core.trust import coarse_rounding, is_collapsed
from jaxmc._core.weights import checked_peak, log_mean, peak_status, scale_weights
from jaxmc.distributions.base import Distribution
from jaxmc.distributions.overrun import overruns
from jaxmc.distributions.piles import pile_doubt, to_store
from jaxmc.distributions.ratio import LogRatio, checked_problem
from jaxmc.importance.estimates import Groups
from jaxmc.importance.resampling import choose_parents
from jaxmc.importance.tempering import largest_exponent, temper
from jaxmc.importance.weighted import WeightedSample, log_normalizer_of
from jaxmc.sequential.mixing import Mixer, Particles

_DOUBTFUL_ERROR = 0.5  # Of log Z: one island then outweighs several others.
_NO_GRADIENT = (
    "smc_sample cannot be differentiated. The gradient of log Z is the posterior mean of the "
    "gradient of log_target: estimate it with result.weighted.expectation."
)


class SMCResult(Judged):
    """The outcome of tempering.

    Attributes:
        weighted: the particles, as a `WeightedSample` whose error bars come from the islands.
        log_normalizer: an `Estimate` of the log of the target's integral.
        temperatures: the exponents, from 0 to 1. When traced, the last repeats to `max_steps`.
        num_evals: evaluations of the target, as a float; a user's move counts one per call.
        status: `NOT_CONVERGED` if `max_steps` did not reach the target.
        doubt: `Doubt` flags, which `weighted` and `log_normalizer` share.
    """

    weighted: WeightedSample
    log_normalizer: Estimate
    temperatures: Array
    num_evals: Array
    status: Array
    doubt: Array = None  # type: ignore[assignment]

    def _explain_collapse(self) -> str:
        return (
            f"the islands disagree (log Z = {self.log_normalizer._text()}) or descend from a "
            "few draws, so the estimates and their error bars are unreliable. Use more "
            "samples, or a proposal closer to the target."
        )

    def _explain(self, status: Status, figure: Callable[[Array], float]) -> str:
        if status == Status.NOT_CONVERGED:
            return (
                f"tempering reached only exponent {figure(self.temperatures[..., -1]):.3g} of 1. "
                "Raise max_steps or start from a closer proposal, and check that the target has a "
                "finite integral."
            )
        return super()._explain(status, figure)

    def _shown(self) -> dict[str, str]:
        names = ("weighted", "log_normalizer", "temperatures", "num_evals")
        shown = {name: brief(getattr(self, name)) for name in names}
        return self._with_doubt({**shown, "status": status_name(self.status)})


def smc_sample(
    key: Array,
    log_target: Callable[[Any], Any],
    proposal: Any,
    num_samples: int,
    *,
    move: Callable[[Array, Any, Callable[[Any], Array]], Any] | None = None,
    ess_target: Any = 0.85,
    max_steps: int = 1000,
    throw: bool = True,
    progress: bool = False,
) -> SMCResult:
    """Sample where importance sampling collapses (Del Moral, Doucet and Jasra, 2006).

    The particles follow proposal^(1 - b) target^b as b rises from 0 to 1. Each step reweights them,
    resamples, and moves them until they have mixed. They live on 16 islands (8 below 1,024
    particles) that are resampled apart, and the spread between islands gives the error bars.

    Args:
        key: a JAX key.
        log_target: the unnormalised log-density of one point.
        proposal: the start, such as the prior. It must cover the target's support.
        num_samples: how many particles; at least 32.
        move: `move(key, x, log_density)` returns the next point of a Markov chain that leaves
            `log_density` invariant. The default is self-tuning Hamiltonian Monte Carlo, for
            continuous points; it does without gradients where the target has none.
        ess_target: the share of the effective sample size that each step keeps.
        max_steps: the budget of temperatures.
        throw: on failure, raise `SamplingError` (eager) or give NaN (traced).
        progress: show a tqdm bar.

    >>> log_target = lambda x: -0.5 * jnp.sum((x / 0.01) ** 2)
    >>> result = mc.smc_sample(jax.random.key(0), log_target, mc.Normal(jnp.zeros(4), 1), 20_000)
    >>> print(f"{result.log_normalizer.value:.0f} {4 * jnp.log(0.01 * 2.5066):.0f}")
    -15 -15
    """
    problem = checked_problem(key, log_target, proposal)
    if move is not None:
        check_callable("move", move)
    share = as_scalar("ess_target", ess_target)
    count = as_count("num_samples", num_samples, minimum=32)
    result = _smc_sample(
        *problem,
        None if move is None else Boxed(move, "move"),
        overruns("proposal", problem[2], "the moves"),
        require("ess_target", "between 0 and 1", lambda x: (x > 0) & (x < 1), share),
        count=count,
        max_steps=as_count("max_steps", max_steps, maximum=10**6),
        throw=throw,
        progress=check_progress(progress),
    )._finish(throw)
    if is_traced(result):
        return result
    temperatures = np.asarray(result.temperatures)
    return result._replace(temperatures=jnp.asarray(temperatures[: np.argmax(temperatures) + 1]))


class _State(NamedTuple):
    particles: Particles
    tuning: Any
    log_mass: Array  # Each island's log normaliser so far.
    temperatures: Array
    steps: Array
    sweeps: Array  # Evaluations per particle.
    status: Array


@kernel(staged=True)
def _smc_sample(
    key: Array,
    log_target: Boxed,
    proposal: Distribution,
    move: Boxed | None,
    may_escape: Array | bool,
    ess_target: Array,
    *,
    count: int,
    max_steps: int,
    throw: bool,
    progress: bool,
) -> SMCResult:
    inputs = LogRatio.trace(log_target, proposal), proposal
    key, (ratio, proposal) = raw_key(key), lax.stop_gradient(inputs)
    islands = 16 if count >= 1024 else 8
    size = -(-count // islands)
    mixer = Mixer.prepare(ratio, proposal, move)

    def step(state: _State) -> _State:
        beta, log_ratio = state.temperatures[state.steps], state.particles.values.log_ratio
        base = jnp.repeat(state.log_mass, size)
        rise = largest_exponent(log_ratio, 1 - beta, ess_target, base).astype(beta.dtype)
        following = jnp.where(
            rise >= 1 - beta, 1, jnp.maximum(beta + rise, lax.nextafter(beta, beta + 1))
        )
        # Subtracting the peak first keeps a large constant in log_target from adding rounding.
        peak = jnp.max(log_ratio)
        log_weights = temper(log_ratio - peak, following - beta)
        scaled = jax.vmap(scale_weights)(log_weights.reshape(islands, size))
        log_mass = state.log_mass + jax.vmap(log_mean)(scaled) + (following - beta) * peak
        tuning = mixer.retune(
            state.tuning, state.particles, scale_weights(log_weights + base).weights
        )

        own = subkey(key, state.steps + 1)
        choose = jax.vmap(lambda key, scaled: choose_parents(key, scaled, size, "systematic"))
        parents = (
            choose(split(subkey(own, 0), islands), scaled) + size * jnp.arange(islands)[:, None]
        )
        # A dead island has no weight. It borrows the best one's particles, to stay finite.
        parents = jnp.where(
            log_mass[:, None] > -jnp.inf, parents, parents[jnp.argmax(log_mass)][None]
        )
        particles = take(state.particles, parents.ravel())
        particles, tuning, sweeps = mixer.mix(subkey(own, 1), particles, tuning, following)

        status = peak_status(checked_peak(particles.values.log_ratio))
        steps = state.steps + 1
        if progress:
            report("smc_sample", following, (following == 1) | (steps == max_steps) | (status != 0))
        temperatures = jnp.where(jnp.arange(max_steps + 1) >= steps, following, state.temperatures)
        return _State(
            particles, tuning, log_mass, temperatures, steps, state.sweeps + sweeps, status
        )

    def unfinished(state: _State) -> Array:
        return (
            (state.temperatures[-1] < 1) & (state.steps < max_steps) & (state.status == Status.OK)
        )

    with jax.default_matmul_precision("highest"):
        particles, tuning = mixer.start(proposal._draw(subkey(key, 0), islands * size))
        zeros = jnp.zeros(islands, ratio.dtype), jnp.zeros(max_steps + 1, ratio.dtype)
        status = peak_status(checked_peak(particles.values.log_ratio))
        status = first_failure((may_escape, Status.NAN_DENSITY), (status != Status.OK, status))
        end = repeat(
            unfinished, step, _State(particles, tuning, *zeros, jnp.int32(0), jnp.int32(1), status)
        )

    status = first_failure(
        (end.status != Status.OK, end.status), (end.temperatures[-1] < 1, Status.NOT_CONVERGED)
    )
    # Interleave the islands and cut the excess; an island keeps its mass however many it loses.
    position = lax.iota(jnp.int32, count)
    island = position % islands
    members = count // islands + (island < count % islands)
    log_weights = take(end.log_mass, island) + jnp.log(count / islands / members).astype(
        ratio.dtype
    )
    samples = take(mixer.points(end.particles), island * size + position // islands)
    if mixer.rungs is not None:
        effect = ratio.weigh_piles(mixer.rungs, samples)
        log_weights += effect.log_factors
    samples, log_weights = blank_unless((status == Status.OK) | (not throw), (samples, log_weights))
    weighted = WeightedSample(samples, log_weights)._replace(
        _groups=Groups(island, islands, islands - 1), _rungs=to_store(mixer.rungs)
    )
    evals = end.sweeps.astype(ratio.dtype) * (islands * size)
    normalizer = log_normalizer_of(weighted)
    founders = jnp.sum(particles.values.log_ratio > -jnp.inf)
    is_thin = is_collapsed(founders, count) | (normalizer.stderr > _DOUBTFUL_ERROR)
    rounding = coarse_rounding(jnp.max(end.particles.values.log_ratio))
    doubt = flag(is_thin, Doubt.COLLAPSED) | rounding
    if mixer.rungs is not None:
        bias = effect.bias(log_weights, jnp.zeros((0, count), ratio.dtype))[0]
        doubt |= pile_doubt(bias, normalizer.value, normalizer.stderr)
    doubt = jnp.where(status == Status.OK, doubt, 0)
    normalizer = normalizer._replace(num_evals=evals, status=status, doubt=doubt | normalizer.doubt)
    result = SMCResult(
        weighted._inheriting(doubt), normalizer, end.temperatures, evals, status, normalizer.doubt
    )
    return refuse_gradient(result, inputs, _NO_GRADIENT)
