"""The public `particle_filter` and its result. The algorithm is in `_filter_algorithm.py`."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh
from jax.typing import ArrayLike

from jaxmc._core.arguments import (
    as_count,
    as_scalar,
    check_callable,
    check_key,
    check_option,
    require,
)
from jaxmc._core.compiling.compilation import cached_jit
from jaxmc._core.conversion import as_data_tree
from jaxmc._core.doubt import Doubt, HasDiagnostics, any_of, flag, raise_or_warn
from jaxmc._core.estimate import Estimate, count_dtype
from jaxmc._core.sharding import check_mesh
from jaxmc._core.status import Status, first_failure, missing_unless
from jaxmc._core.tracing.partitioned import Partitioned
from jaxmc._core.types import Count, Numbers, Point, Points, PRNGKey, Proposal, PyTree, RawKey
from jaxmc._core.uncertainty.sources import BUCKETS, source_of_key
from jaxmc._driver.driver import Driver, driven
from jaxmc._driver.progress import check_progress
from jaxmc._kernels.bits import raw_key
from jaxmc._kernels.offspring import SCHEMES
from jaxmc._numerics.error_bars.diagnostics import FILTER_FRACTION, coarse_rounding, is_collapsed
from jaxmc._numerics.weights import peak_status
from jaxmc.distributions._product import as_impl
from jaxmc.importance._estimates import Groups
from jaxmc.importance._inference import log_normalizer_of
from jaxmc.importance._origins import content_hash, origins_of
from jaxmc.importance._sample_data import CarriedError, SampleData
from jaxmc.importance._weighted import WeightedSample, data_of, weighted_from
from jaxmc.sequential._filter_algorithm import ParticleFilter, Particles, Prediction, StepSummary
from jaxmc.sequential._model import Model, Observation

_MIN_PARTICLES = 48  # With fewer, a step has collapsed at the same ESS as with this many: 1.5.
_CURE = "Use more particles, a likelihood with heavier tails, or a guided proposal=."


class FilterResult(HasDiagnostics):
    """What a particle filter found.

    Attributes:
        log_likelihood: the log of an unbiased estimate of the observations' density.
        means: the filtered mean of the state at each step.
        ess: the effective sample size at each step, once its observation is weighed in.
        resampled: whether the particles were resampled after each step; never after the last.
        final: the last step's particles, as a `WeightedSample`.
        failed_step: the first step at which every particle died or a weight or priority was
            invalid, or -1.
        status: compare with `Status`.
        doubt: `Doubt` flags: a step collapsed, was coarsely rounded, or none had an observation.

    Examples:
        >>> move, seen = lambda x, t: mc.Normal(x), lambda x, y, t: mc.Normal(x).log_prob(y)
        >>> result = mc.particle_filter(jax.random.key(0), mc.Normal(), move, seen, [0, 1, 2], 1000)
        >>> result.means.shape, int(result.failed_step)
        ((3,), -1)
    """

    log_likelihood: Array
    means: Points
    ess: Array
    resampled: Array
    final: WeightedSample
    failed_step: Array
    status: Array
    doubt: Array = None  # type: ignore[assignment]

    @property
    def weighted(self) -> WeightedSample:
        """The last step's particles. This is another name for `final`."""
        return self.final

    @property
    def samples(self) -> Points:
        """The states of the last step's particles, whose weights are in `weighted`."""
        return self.final.samples

    @property
    def log_normalizer(self) -> Estimate:
        """The log-likelihood as an `Estimate`. One run cannot tell its `stderr`, which is NaN."""
        estimate = data_of(self.final).apply_to_each(log_normalizer_of)
        fields = {"status": self.status, "doubt": self.doubt, "num_evals": self.num_evals}
        return estimate._replace(value=self.log_likelihood, **fields)

    @property
    def num_evals(self) -> Array:
        """The evaluations of the likelihood: one for each particle at each step."""
        total = self.ess.shape[-1] * self.final.log_weights.shape[-1]
        return jnp.full(np.shape(self.status), total, count_dtype(total))

    def _explain_collapse(self) -> str:
        size = len(self.final.log_weights)
        step = int(np.argmax(_has_collapsed(self.ess, size)))
        return (
            f"at step {step}, the weights collapsed (ESS {float(self.ess[step]):.1f} of "
            f"{size:,}), so the likelihood and the means from there on are unreliable. {_CURE}"
        )

    def _explain(self, status: Status, value_of: Callable[[Array], float]) -> str:
        where = f"at step {value_of(self.failed_step):.0f}, "
        if status == Status.ZERO_WEIGHTS:
            return f"{where}every particle died: none can explain the observation. {_CURE}"
        priority = "If you gave a log_priority, it must be finite wherever the weight is positive."
        return f"{where}{super()._explain(status, value_of)} {priority}"


def particle_filter(
    key: PRNGKey,
    initial: Proposal,
    transition: Callable[[Point, Array], Proposal],
    log_likelihood: Callable[[Point, PyTree, Array], ArrayLike],
    observations: PyTree,
    num_particles: Count,
    *,
    ess_threshold: Numbers = 0.5,
    method: str = "systematic",
    proposal: Callable[[Point, PyTree, Array], Proposal] | None = None,
    log_priority: Callable[[Point, PyTree, Array], ArrayLike] | None = None,
    throw: bool = True,
    mesh: Mesh | None = None,
    progress: bool = False,
) -> FilterResult:
    """Filter a state-space model (Gordon, Salmond and Smith, 1993), in one `scan`.

    Args:
        key: a JAX key.
        initial: the distribution of state 0, which observation 0 sees.
        transition: `transition(x, t)` is the distribution of state t, given state t - 1.
        log_likelihood: `log_likelihood(x, y, t)` is the log-density of observation t.
        observations: an array or pytree with the steps along the first axis. A step is skipped if
            it is all NaN, or has a NaN that `log_likelihood` does not handle itself. Masked
            entries, `None` and pandas' `NA` count as NaN.
        num_particles: how many particles.
        ess_threshold: resample when the ESS falls below this fraction of them; 1 means always.
        method: as in `resample_indices`.
        proposal: `proposal(x, y, t)` is a distribution to draw state t from, guided by its
            observation, in place of the transition.
        log_priority: `log_priority(x, y, t)` looks ahead: it guesses the log-density of observation
            t from state t - 1, and resampling favours the promising (Pitt and Shephard, 1999).
        throw: on failure, raise `SamplingError` (eager) or give NaN (traced).
        mesh: divide the evaluations of `log_likelihood` between these devices. Each device holds
            all the particles.
        progress: show a tqdm bar.

    Returns:
        A `FilterResult`.

    Raises:
        SamplingError: if every particle dies, or a weight or priority is NaN.
        ValueError: if `transition` changes the shape of a state.

    Examples:
        >>> result = mc.particle_filter(
        ...     jax.random.key(0),
        ...     mc.Normal(0, 1),
        ...     lambda x, t: mc.Normal(x, 1),
        ...     lambda x, y, t: mc.Normal(x, 1).log_prob(y),
        ...     [2.0, jnp.nan],
        ...     100_000,
        ... )
        >>> print(f"{result.means[1]:.1f} {result.log_likelihood:.1f}")
        1.0 -2.3
    """
    check_key(key)
    check_option("method", method, SCHEMES)

    def wrapped(name: str, function: Callable[..., PyTree]) -> Partitioned:
        check_callable(name, function)
        return Partitioned(function, name)

    model = Model(
        transition=wrapped("transition", transition),
        log_likelihood=wrapped("log_likelihood", log_likelihood),
        proposal=None if proposal is None else wrapped("proposal", proposal),
        log_priority=None if log_priority is None else wrapped("log_priority", log_priority),
        initial=as_impl("initial", initial),
    )
    data = as_data_tree("observations", observations, may_miss=True)
    lengths = {leaf.shape[0] if leaf.ndim else 0 for leaf in jax.tree.leaves(data)}
    if len(lengths) != 1 or 0 in lengths:
        raise ValueError(f"observations must share a first axis of steps; got lengths {lengths}.")
    threshold = as_scalar("ess_threshold", ess_threshold)
    threshold = require("ess_threshold", "from 0 to 1", lambda x: (x >= 0) & (x <= 1), threshold)
    particle_filter = ParticleFilter(
        model=model,
        observations=data,
        ess_threshold=threshold,
        num_particles=as_count("num_particles", num_particles),
        scheme=method,
    )
    mesh, progress = check_mesh(mesh), check_progress(progress)
    result = _particle_filter(key, particle_filter, throw=throw, mesh=mesh, progress=progress)
    return raise_or_warn(result, throw)


@cached_jit(staged=True)
def _particle_filter(
    key: PRNGKey, method: ParticleFilter, *, throw: bool, mesh: Mesh | None, progress: bool
) -> FilterResult:
    key = raw_key(key)
    particles, summaries, resampled = _run(key, method, mesh=mesh, progress=progress)
    increments, ess, was_missing = summaries.scalars.T
    statuses = peak_status(increments)
    has_failed = statuses != Status.OK
    failed_step = jnp.where(jnp.any(has_failed), jnp.argmax(has_failed), -1).astype(jnp.int32)
    status = first_failure(
        (jnp.isnan(method.ess_threshold), Status.NAN_DENSITY),
        (failed_step >= 0, statuses[failed_step]),
    )
    is_ok = status == Status.OK
    after_failure = jnp.where((status == Status.ZERO_WEIGHTS) & (not throw), -jnp.inf, jnp.nan)
    log_likelihood = jnp.where(is_ok, jnp.sum(increments), after_failure)

    collapsed = _has_collapsed(ess, method.num_particles)
    doubt = flag(jnp.any(collapsed), Doubt.COLLAPSED) | flag(jnp.all(was_missing), Doubt.NO_DATA)
    doubt = jnp.where(is_ok, doubt | any_of(coarse_rounding(increments)), 0)
    is_shown = is_ok | ((lax.iota(jnp.int32, len(ess)) < failed_step) & (not throw))
    final = _final_sample(key, particles, log_likelihood, is_ok, len(ess))
    return FilterResult(
        log_likelihood=log_likelihood,
        means=missing_unless(is_shown, summaries.mean),
        ess=missing_unless(is_shown, ess),
        resampled=resampled,
        final=weighted_from(final.with_doubt(doubt)),
        failed_step=failed_step,
        status=status,
        doubt=doubt,
    )


def _has_collapsed(ess: Array, num_particles: int) -> Array:
    return is_collapsed(ess, max(num_particles, _MIN_PARTICLES), FILTER_FRACTION)


def _final_sample(
    key: RawKey, particles: Particles, log_likelihood: Array, is_ok: Array, num_steps: int
) -> SampleData:
    size, samples = len(particles.log_weights), missing_unless(is_ok, particles.states)
    lineages = Groups.of_single_points(size)._replace(
        coalescence_times=particles.coalescence_times, depth=num_steps.bit_length()
    )
    # Relatives are neighbours, so a bucket of neighbours holds the younger lineages whole.
    buckets = lax.iota(jnp.int32, size) // -(-size // BUCKETS)
    return SampleData(
        samples=samples,
        log_weights=particles.log_weights + log_likelihood,
        origins=origins_of(source_of_key(key), buckets),
        layout=content_hash(samples),
        groups=lineages,
        normalizer_error=CarriedError.of(
            jnp.full_like(log_likelihood, jnp.nan), jnp.zeros(BUCKETS)
        ),
        centred_log_weights=particles.log_weights + jnp.where(is_ok, 0, log_likelihood),
    )


@driven("particle_filter")
def _run(
    key: RawKey, method: ParticleFilter, *, driver: Driver
) -> tuple[Particles, StepSummary, Array]:
    def log_likelihoods(states: Points, observation: Observation) -> Array:
        at_each = jax.vmap(lambda x: method.model.log_likelihood_at(x, observation))
        return driver.spread(at_each, states)

    def evaluate(prediction: Prediction) -> Array:
        return log_likelihoods(prediction.particles.states, prediction.observation)

    return driver.scan(method, evaluate, key, log_likelihoods, large_state=True)
