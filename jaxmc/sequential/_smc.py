"""Tempered sequential Monte Carlo, from the proposal to the target."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.arguments import as_count, as_scalar, check_callable, require
from jaxmc._core.compiling.compilation import cached_jit
from jaxmc._core.compiling.stages import staged_while
from jaxmc._core.doubt import Doubt, flag, raise_or_warn
from jaxmc._core.estimate import Estimate
from jaxmc._core.formatting import formatted
from jaxmc._core.gradients.refusal import refuse_gradient
from jaxmc._core.record import brief
from jaxmc._core.status import Status, first_failure, is_traced, missing_unless, status_name
from jaxmc._core.tracing.partitioned import Partitioned
from jaxmc._core.types import Count, LogDensity, Numbers, Point, Points, PRNGKey, Proposal, RawKey
from jaxmc._core.uncertainty.sources import source_of_key
from jaxmc._driver.progress import check_progress, report
from jaxmc._kernels.bits import raw_key, subkey
from jaxmc._kernels.reductions import checked_peak
from jaxmc._kernels.rows import take
from jaxmc._numerics.error_bars.diagnostics import coarse_rounding, is_collapsed
from jaxmc._numerics.weights import log_mean, peak_status, scale_weights
from jaxmc._proposals.ratio import LogRatio, checked_problem
from jaxmc._proposals.undefined import rejects_undefined
from jaxmc.distributions._boundary_atoms import AtomEffect, boundary_atom_doubt, to_store
from jaxmc.distributions._impl import DistributionImpl
from jaxmc.distributions._overrun import overruns
from jaxmc.importance._has_samples import HasSamples
from jaxmc.importance._inference import log_normalizer_of
from jaxmc.importance._origins import content_hash, origins_of
from jaxmc.importance._sample_data import SampleData
from jaxmc.importance._tempering import largest_exponent, temper
from jaxmc.importance._undefined import count_undefined, doubt_near
from jaxmc.importance._weighted import WeightedSample, weighted_from
from jaxmc.sequential._islands import Islands
from jaxmc.sequential._mixer import Mixer, Particles, Tuning
from jaxmc.sequential._mixing import mix

_DOUBTFUL_ERROR = 0.5  # Of log Z: one island then outweighs several others.
_NO_GRADIENT = (
    "smc_sample cannot be differentiated. The gradient of log Z is the posterior mean of the "
    "gradient of log_target: estimate it with result.weighted.expectation."
)


class SMCResult(HasSamples):
    """The outcome of tempering.

    Attributes:
        weighted: the particles, as a `WeightedSample` whose error bars come from the islands.
        log_normalizer: an `Estimate` of the log of the target's integral.
        temperatures: the exponents, from 0 to 1. When traced, the last repeats to `max_steps`.
        num_evals: evaluations of the target, as a float; a user's move counts one per call.
        status: `NOT_CONVERGED` if `max_steps` did not reach the target.
        doubt: `Doubt` flags, which `weighted` and `log_normalizer` share.

    Examples:
        >>> key = jax.random.key(0)
        >>> result = mc.smc_sample(key, lambda x: -0.5 * x**2, mc.Normal(0, 9), 20_000)
        >>> print(f"{result.log_normalizer.value:.1f} {result.temperatures[-1]}")
        0.9 1.0
    """

    weighted: WeightedSample
    log_normalizer: Estimate
    temperatures: Array
    num_evals: Array
    status: Array
    doubt: Array = None  # type: ignore[assignment]

    def _explain_collapse(self) -> str:
        log_z = formatted(self.log_normalizer.value, self.log_normalizer.stderr)
        return (
            f"the islands disagree (log Z = {log_z}) or descend from a "
            "few draws, so the estimates and their error bars are unreliable. Use more "
            "samples, or a proposal closer to the target; for a small probability, "
            "jaxmc.rare_event."
        )

    def _explain(self, status: Status, value_of: Callable[[Array], float]) -> str:
        if status == Status.NOT_CONVERGED:
            return (
                f"tempering reached only exponent {value_of(self.temperatures[..., -1]):.3g} of 1. "
                "Raise max_steps or start from a closer proposal, and check that the target has a "
                "finite integral. For a small probability, use jaxmc.rare_event."
            )
        return super()._explain(status, value_of)

    def _shown(self) -> dict[str, str]:
        names = ("weighted", "log_normalizer", "temperatures", "num_evals")
        shown = {name: brief(getattr(self, name)) for name in names}
        return self._with_doubt({**shown, "status": status_name(self.status)})


def smc_sample(
    key: PRNGKey,
    log_target: LogDensity,
    proposal: Proposal,
    num_samples: Count,
    *,
    move: Callable[[PRNGKey, Point, LogDensity], Point] | None = None,
    ess_target: Numbers = 0.85,
    max_steps: Count = 1000,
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

    Returns:
        An `SMCResult`.

    Raises:
        SamplingError: if a density is NaN, no particle has any weight, or `max_steps` runs out.
        TypeError: if the points are discrete and there is no `move`.

    Examples:
        >>> log_target = lambda x: -0.5 * jnp.sum((x / 0.01) ** 2)
        >>> key = jax.random.key(0)
        >>> result = mc.smc_sample(key, log_target, mc.Normal(jnp.zeros(4), 1), 20_000)
        >>> print(f"{result.log_normalizer.value:.0f} {4 * jnp.log(0.01 * 2.5066):.0f}")
        -15 -15
    """
    problem = checked_problem(key, log_target, proposal)
    if move is not None:
        check_callable("move", move)
    share = as_scalar("ess_target", ess_target)
    count = as_count("num_samples", num_samples, minimum=32)
    result = raise_or_warn(
        _smc_sample(
            *problem,
            None if move is None else Partitioned(move, "move"),
            overruns("proposal", problem[2], "the moves"),
            require("ess_target", "between 0 and 1", lambda x: (x > 0) & (x < 1), share),
            count=count,
            max_steps=as_count("max_steps", max_steps, maximum=10**6),
            throw=throw,
            progress=check_progress(progress),
        ),
        throw,
    )
    if is_traced(result):
        return result
    temperatures = np.asarray(result.temperatures)
    return result._replace(temperatures=jnp.asarray(temperatures[: np.argmax(temperatures) + 1]))


class _State(NamedTuple):
    particles: Particles
    tuning: Tuning | None
    log_mass: Array  # Each island's log normaliser so far.
    temperatures: Array
    steps: Array
    sweeps: Array  # Evaluations per particle.
    status: Array


@cached_jit(staged=True)
def _smc_sample(
    key: PRNGKey,
    log_target: Partitioned,
    proposal: DistributionImpl,
    move: Partitioned | None,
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
    mixer, islands = Mixer.prepare(ratio, proposal, move), Islands.holding(count)

    def is_running(state: _State) -> Array:
        is_short = state.temperatures[-1] < 1
        return is_short & (state.steps < max_steps) & (state.status == Status.OK)

    def step(state: _State) -> _State:
        state = _step(subkey(key, state.steps + 1), state, mixer, islands, ess_target)
        if progress:
            report("smc_sample", state.temperatures[-1], ~is_running(state))
        return state

    with jax.default_matmul_precision("highest"):
        points = proposal.draw_batch(subkey(key, 0), islands.num_particles)
        start = _start(points, mixer, islands, may_escape, max_steps)
        end = staged_while(is_running, step, start)
    return refuse_gradient(_conclude(key, start, end, mixer, islands, throw), inputs, _NO_GRADIENT)


def _start(
    points: Points, mixer: Mixer, islands: Islands, may_escape: Array | bool, max_steps: int
) -> _State:
    (particles, tuning), dtype = mixer.start(points), mixer.ratio.dtype
    status = _status_of(particles)
    return _State(
        particles,
        tuning,
        log_mass=jnp.zeros(islands.number, dtype),
        temperatures=jnp.zeros(max_steps + 1, dtype),
        steps=jnp.int32(0),
        sweeps=jnp.int32(1),
        status=first_failure((may_escape, Status.NAN_DENSITY), (status != Status.OK, status)),
    )


def _step(key: RawKey, state: _State, mixer: Mixer, islands: Islands, ess_target: Array) -> _State:
    """Raise the exponent, reweight, resample each island, and move the particles."""
    beta, log_ratio = state.temperatures[state.steps], state.particles.values.log_ratio
    log_base = jnp.repeat(state.log_mass, islands.size)
    following = _next_exponent(beta, log_ratio, log_base, ess_target)

    # Subtracting the peak first keeps a large constant in log_target from adding rounding.
    peak = jnp.max(log_ratio)
    log_weights = temper(log_ratio - peak, following - beta)
    scaled = islands.scale(log_weights)
    log_mass = state.log_mass + jax.vmap(log_mean)(scaled) + (following - beta) * peak

    overall = scale_weights(log_weights + log_base).weights
    tuning = mixer.retune(state.tuning, state.particles, overall)
    parents = islands.choose_parents(subkey(key, 0), scaled.weights, log_mass)
    resampled = take(state.particles, parents)
    particles, tuning, sweeps = mix(subkey(key, 1), mixer, resampled, tuning, following)

    steps = state.steps + 1
    is_later = jnp.arange(len(state.temperatures)) >= steps
    temperatures = jnp.where(is_later, following, state.temperatures)
    sweeps, status = state.sweeps + sweeps, _status_of(particles)
    return _State(particles, tuning, log_mass, temperatures, steps, sweeps, status)


def _next_exponent(beta: Array, log_ratio: Array, log_base: Array, ess_target: Array) -> Array:
    """The highest that keeps enough of the effective sample size, and at least the next float."""
    rise = largest_exponent(log_ratio, 1 - beta, ess_target, log_base).astype(beta.dtype)
    return jnp.where(rise >= 1 - beta, 1, jnp.maximum(beta + rise, lax.nextafter(beta, beta + 1)))


def _status_of(particles: Particles) -> Array:
    return peak_status(checked_peak(particles.values.log_ratio))


def _conclude(
    key: RawKey, start: _State, end: _State, mixer: Mixer, islands: Islands, throw: bool
) -> SMCResult:
    status = first_failure(
        (end.status != Status.OK, end.status), (end.temperatures[-1] < 1, Status.NOT_CONVERGED)
    )
    samples, log_weights, groups = islands.pooled(mixer.points(end.particles), end.log_mass)
    piles = (
        None if mixer.probes is None else mixer.ratio.weigh_boundary_atoms(mixer.probes, samples)
    )
    if piles is not None:
        log_weights += piles.log_factors
    samples, log_weights = missing_unless(
        (status == Status.OK) | (not throw), (samples, log_weights)
    )
    weighted = SampleData(
        samples=samples,
        log_weights=log_weights,
        origins=origins_of(source_of_key(key), groups.labels),
        layout=content_hash(samples),
        groups=groups,
        scores=jnp.zeros_like(log_weights),
        probe_points=to_store(mixer.probes),
    )
    if rejects_undefined(log_target := mixer.ratio.log_target):
        first, first_ratios = mixer.points(start.particles), start.particles.values.log_ratio
        weighted = weighted._replace(num_undefined=count_undefined(log_target, first, first_ratios))

    normalizer = log_normalizer_of(weighted)
    doubt = _doubt(start, end, log_weights, normalizer, piles)
    doubt |= doubt_near(key, log_target, samples, log_weights)
    doubt = jnp.where(status == Status.OK, doubt, 0)
    evals = end.sweeps.astype(mixer.ratio.dtype) * islands.num_particles
    normalizer = normalizer._replace(num_evals=evals, status=status, doubt=doubt | normalizer.doubt)
    sample = weighted_from(weighted.with_doubt(doubt))
    return SMCResult(sample, normalizer, end.temperatures, evals, status, normalizer.doubt)


def _doubt(
    start: _State, end: _State, log_weights: Array, normalizer: Estimate, piles: AtomEffect | None
) -> Array:
    """What the final weights, which are even within an island, cannot show."""
    unrelated, count = jnp.sum(start.particles.values.log_ratio > -jnp.inf), len(log_weights)
    is_thin = is_collapsed(unrelated, count) | (normalizer.stderr > _DOUBTFUL_ERROR)
    rounding = coarse_rounding(jnp.max(end.particles.values.log_ratio))
    doubt = flag(is_thin, Doubt.COLLAPSED) | rounding
    if piles is None:
        return doubt
    bias = piles.bias(log_weights, jnp.zeros((0, count), end.log_mass.dtype))[0]
    return doubt | boundary_atom_doubt(bias, normalizer.value, normalizer.stderr)
