"""The public `smc_sample` and its result. The algorithm is in `_smc_algorithm.py`."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from jaxmc._core.arguments import as_count, as_scalar, require
from jaxmc._core.compiling.compilation import cached_jit
from jaxmc._core.doubt import Doubt, flag, raise_or_warn
from jaxmc._core.estimate import Estimate
from jaxmc._core.formatting import formatted
from jaxmc._core.gradients.refusal import refuse_gradient
from jaxmc._core.host.counting import evaluates_once
from jaxmc._core.record import brief
from jaxmc._core.sharding import check_mesh
from jaxmc._core.status import Status, is_traced, missing_unless, status_name
from jaxmc._core.tracing.partitioned import Partitioned
from jaxmc._core.tracing.program import Program
from jaxmc._core.types import (
    AdaptiveMove,
    Count,
    LogDensity,
    Numbers,
    Point,
    Points,
    PRNGKey,
    Proposal,
)
from jaxmc._core.uncertainty.sources import source_of_key
from jaxmc._driver.driver import Driver, driven
from jaxmc._driver.progress import check_progress
from jaxmc._kernels.bits import raw_key, subkey
from jaxmc._numerics.error_bars.diagnostics import coarse_rounding, is_collapsed
from jaxmc._numerics.optimize import can_trace
from jaxmc._proposals.ratio import LogRatio, checked_problem
from jaxmc._proposals.undefined import rejects_undefined
from jaxmc.adaptive._coordinates import is_continuous
from jaxmc.adaptive._fresh_draws import with_normalizer_error
from jaxmc.distributions._bijectors import IDENTITY
from jaxmc.distributions._boundary_atoms import (
    ProbePoints,
    boundary_atom_doubt,
    to_store,
)
from jaxmc.distributions._impl import DistributionImpl
from jaxmc.distributions._merging import Merging, merged
from jaxmc.distributions._overrun import overruns
from jaxmc.importance._has_samples import HasSamples
from jaxmc.importance._inference import log_normalizer_of
from jaxmc.importance._origins import content_hash, origins_of
from jaxmc.importance._sample_data import SampleData
from jaxmc.importance._undefined import count_undefined, doubt_near
from jaxmc.importance._weighted import WeightedSample, weighted_from
from jaxmc.sequential._islands import Islands
from jaxmc.sequential._mixing import Mixed, Move, mix
from jaxmc.sequential._moves import IndependenceMove
from jaxmc.sequential._second_opinion import MAX_CHECKED_DIM, Comparison, Opinion, second_opinion
from jaxmc.sequential._smc_algorithm import Resampled, SMCState, TemperedSMC
from jaxmc.sequential._tempered_target import Particles, TemperedTarget
from jaxmc.sequential._user_move import UserMove

_DOUBTFUL_ERROR = 0.5  # At this standard error of log Z, one island outweighs several others.
# The moves at one temperature have failed if a coordinate keeps this autocorrelation. Runs that mix
# stay under 0.6, even on Student t tails. Those that miss Cauchy tails or a funnel pass 0.8.
_UNMIXED = 0.7
_NO_GRADIENT = (
    "smc_sample cannot be differentiated. The gradient of log Z is the posterior mean of the "
    "gradient of log_target: estimate it with result.weighted.expectation."
)


class SMCResult(HasSamples):
    """The outcome of tempering.

    Attributes:
        weighted: the particles, as a `WeightedSample` whose error bars come from the islands.
        log_normalizer: an `Estimate` of the log of the target's integral.
        temperatures: the exponents of tempering, from 0 to 1. In a traced call their number is
            fixed by `max_steps`, so the last one is repeated.
        num_evals: the number of evaluations of the target, as a float. Each call of your own `move`
            counts as one.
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

    @property
    def samples(self) -> Points:
        """The particles, whose weights are in `weighted`."""
        return self.weighted.samples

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
    move: Callable[[PRNGKey, Point, LogDensity], Point] | AdaptiveMove | None = None,
    ess_target: Numbers = 0.85,
    max_steps: Count = 1000,
    check: bool = True,
    throw: bool = True,
    mesh: Mesh | None = None,
    progress: bool = False,
) -> SMCResult:
    """Sample by tempered sequential Monte Carlo (Del Moral, Doucet and Jasra, 2006).

    Use it where importance sampling collapses. The particles follow proposal^(1 - b) target^b as b
    rises from 0 to 1. Each step reweights them, resamples, and moves them until they have mixed.
    They are divided into 8 or 16 islands, which are resampled separately. The spread between the
    islands gives the error bars.

    All the islands can miss the same mass, so the result is checked by the importance sampler of
    `sample_posterior`, and `log_normalizer` is the better of the two estimates. If that sampler
    fails its own checks, it gives only a lower bound. If the two are far apart, the doubt is
    `DISAGREEMENT`. If the bound confirms nothing, and the moves left a coordinate almost where it
    was, the doubt is `POOR_MIXING`. If both lack mass that was seen in a funnel, it is
    `MISSED_MASS`.

    Args:
        key: a JAX key.
        log_target: the unnormalised log-density of one point.
        proposal: the start, such as the prior. It must cover the target's support.
        num_samples: how many particles; at least 32.
        move: `move(key, x, log_density)` returns the next point of a Markov chain that leaves
            `log_density` invariant. For one that adapts, pass a `jaxmc.types.AdaptiveMove`. The
            default, for continuous points, is an independence sampler that is fitted to the
            particles, and then Hamiltonian Monte Carlo if too few of its draws are accepted. It
            does without gradients where the target has none.
        ess_target: the fraction of the effective sample size that each step keeps.
        max_steps: the most temperatures to use.
        check: whether to check the mixing, and the result by importance sampling, which takes
            longer to compile than tempering does. In over 200 dimensions only the mixing is
            checked, and with a `move` of your own nothing is. Choosing between two estimates adds a
            small bias, so turn it off inside a pseudo-marginal sampler.
        throw: if true, a failure raises `SamplingError`, or gives NaN when traced.
        mesh: divide the evaluations of the target, and the steps of your `move`, between these
            devices. Each device holds all the particles.
        progress: show a tqdm progress bar.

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
    key, target, start = checked_problem(key, log_target, proposal)
    fraction = as_scalar("ess_target", ess_target)
    result = _smc_sample(
        key,
        target,
        start,
        None if move is None else UserMove.of(move),
        overruns("proposal", start, "the moves"),
        require("ess_target", "between 0 and 1", lambda x: (x > 0) & (x < 1), fraction),
        islands=Islands.holding(as_count("num_samples", num_samples, minimum=32)),
        max_steps=as_count("max_steps", max_steps, maximum=10**6),
        check=bool(check),
        throw=throw,
        mesh=check_mesh(mesh),
        progress=check_progress(progress),
    )
    raise_or_warn(result, throw)
    if is_traced(result):
        return result
    temperatures = np.asarray(result.temperatures)
    return result._replace(temperatures=jnp.asarray(temperatures[: np.argmax(temperatures) + 1]))


@evaluates_once
@cached_jit(staged=True)
@driven("smc_sample")
def _smc_sample(
    key: PRNGKey,
    log_target: Partitioned,
    proposal: DistributionImpl,
    user_move: UserMove | None,
    may_escape: Array | bool,
    ess_target: Array,
    *,
    islands: Islands,
    max_steps: int,
    check: bool,
    throw: bool,
    driver: Driver,
) -> SMCResult:
    """Run SMC. `may_escape` says that the proposal has a density where it never draws."""
    key = raw_key(key)
    proposal, merging = merged(proposal) if user_move is None else (proposal, Merging())
    inputs = LogRatio.trace(merging.adapt(log_target), proposal), proposal
    ratio, proposal = lax.stop_gradient(inputs)
    target, move = _choose_move(ratio, proposal, user_move, driver)

    def evaluate(step: Resampled) -> Mixed:
        tempered = target._replace(beta=step.beta)
        return mix(step.key, move, tempered, step.particles, step.move_parameters)

    with jax.default_matmul_precision("highest"):
        points = proposal.draw_batch(subkey(key, 0), islands.num_particles)
        first = target.evaluate(jax.vmap(target.to_vector)(points))
        method = TemperedSMC(move, ess_target, islands=islands, max_steps=max_steps)
        end = driver.run(method, evaluate, key, first, may_escape)
        opinion, is_checked = None, check and user_move is None
        if is_checked and ratio.point_size <= MAX_CHECKED_DIM:
            log_weights = jnp.repeat(end.log_normalizers, islands.size)
            last = target.points(end.particles)
            own = subkey(key, max_steps + 1)
            opinion = second_opinion(own, ratio, proposal, points, last, log_weights, driver)
    probes = proposal.probe_points()
    result = _to_result(first, end, opinion, target, probes, merging, islands, is_checked, throw)
    return refuse_gradient(result, inputs, _NO_GRADIENT)


def _choose_move(
    ratio: LogRatio, proposal: DistributionImpl, user_move: UserMove | None, driver: Driver
) -> tuple[TemperedTarget, Move]:
    """Return the move and its target. Only the default works in unconstrained coordinates."""
    support, point = proposal.support_set(), proposal.point_type()
    if user_move is not None:
        target = TemperedTarget.of(ratio, point, IDENTITY, None, driver)
        to_point = Program.trace("move", target.to_point, jax.eval_shape(target.to_vector, point))
        return target, user_move._replace(to_point=to_point.shared())
    if not is_continuous(proposal):
        raise TypeError("the default move needs continuous points. For discrete ones, pass move=.")
    bijector = support.bijector or IDENTITY
    target = TemperedTarget.of(ratio, point, bijector, proposal.probe_points(), driver)
    gradient = jax.grad(lambda x: ratio(target.to_point(x)))
    has_gradient = can_trace(gradient, jax.eval_shape(target.to_vector, point))
    return target, IndependenceMove(has_gradient)


def _to_result(
    first: Particles,
    end: SMCState,
    opinion: Opinion | None,
    target: TemperedTarget,
    probes: ProbePoints,
    merging: Merging,
    islands: Islands,
    is_checked: bool,
    throw: bool,
) -> SMCResult:
    log_target, is_ok, count = target.ratio.log_target, end.status == Status.OK, islands.num_samples
    samples, log_weights, groups = islands.pooled(target.points(end.particles), end.log_normalizers)
    atoms = None if probes is None else target.ratio.weigh_boundary_atoms(probes, samples)
    if atoms is not None:
        log_weights += atoms.log_factors
    samples, log_weights = missing_unless(is_ok | (not throw), (samples, log_weights))
    data = SampleData(
        samples=merging.restore(samples),
        log_weights=log_weights,
        origins=origins_of(source_of_key(end.key), groups.labels),
        layout=content_hash(samples),
        groups=groups,
        scores=jnp.zeros_like(log_weights),
        probe_points=merging.restore(to_store(probes)),
        run_status=end.status,
    )
    if rejects_undefined(log_target):
        num_undefined = count_undefined(log_target, target.points(first), first.log_ratio)
        data = data._replace(num_undefined=num_undefined)
    normalizer = log_normalizer_of(data)

    # The final weights are even within an island, so they cannot show these faults.
    num_alive = jnp.sum(first.log_ratio > -jnp.inf)
    is_thin = is_collapsed(num_alive, count) | (normalizer.stderr > _DOUBTFUL_ERROR)
    doubt = flag(is_thin, Doubt.COLLAPSED) | coarse_rounding(jnp.max(end.particles.log_ratio))
    if atoms is not None:
        bias = atoms.bias(log_weights, jnp.zeros((0, count), end.log_normalizers.dtype))[0]
        doubt |= boundary_atom_doubt(bias, normalizer.value, normalizer.stderr)
    num_evals = end.num_evals.astype(target.ratio.dtype) * islands.num_particles
    # A run of one step is plain importance sampling, which does not rely on the moves.
    is_unmixed = is_checked & (end.autocorrelation > _UNMIXED) & (end.num_steps > 1)
    if opinion is not None:
        comparison = opinion.compare_with(normalizer.value, normalizer.stderr)
        doubt |= flag(comparison.disagrees, Doubt.DISAGREEMENT)
        doubt |= flag(opinion.is_lacking(comparison.value, comparison.stderr), Doubt.MISSED_MASS)
        is_unmixed &= ~comparison.is_conclusive
        data = _corrected(data, normalizer, comparison, is_ok)
        normalizer, num_evals = log_normalizer_of(data), num_evals + opinion.num_evals
    doubt |= flag(is_unmixed, Doubt.POOR_MIXING)
    doubt = jnp.where(is_ok, doubt | doubt_near(end.key, log_target, samples, log_weights), 0)

    all_doubts = doubt | normalizer.doubt
    return SMCResult(
        weighted=weighted_from(data.with_doubt(doubt)),
        log_normalizer=normalizer._replace(
            num_evals=num_evals, status=end.status, doubt=all_doubts
        ),
        temperatures=end.temperatures,
        num_evals=num_evals,
        status=end.status,
        doubt=all_doubts,
    )


def _corrected(data: SampleData, own: Estimate, comparison: Comparison, is_ok: Array) -> SampleData:
    """Rescale the weights, so that their mean is the better estimate of the normaliser."""
    shift = jnp.where(is_ok & (comparison.value != own.value), comparison.value - own.value, 0)
    stderr = jnp.where(is_ok, comparison.stderr, own.stderr)
    return with_normalizer_error(data._replace(log_weights=data.log_weights + shift), stderr)
