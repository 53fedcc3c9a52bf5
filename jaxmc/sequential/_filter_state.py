"""What a particle filter carries from one step to the next, and what it reports of each step."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxmc._core.compiling.compilation import cached_jit
from jaxmc._core.doubt import HasDiagnostics
from jaxmc._core.estimate import Estimate
from jaxmc._core.status import ADVICE, Status, missing_unless, over_batch_axes
from jaxmc._core.types import Point, Points, RawKey
from jaxmc._core.uncertainty.sources import BUCKETS, source_of_key
from jaxmc.importance._estimates import Groups
from jaxmc.importance._inference import log_normalizer_of
from jaxmc.importance._origins import content_hash, origins_of
from jaxmc.importance._sample_data import CarriedError, SampleData
from jaxmc.importance._weighted import WeightedSample, data_of, weighted_from

# A state does not know in advance how old it will get, so its error bars look for common ancestors
# up to 2^20 resamplings back.
_OPEN_ENDED_DEPTH = 20
CURE_FOR_COLLAPSE = "Use more particles, a likelihood with heavier tails, or a guided proposal=."


class Particles(NamedTuple):
    states: Points
    log_weights: Array  # Between steps, the weights have a mean of 1.
    coalescence_times: Array  # The particles' genealogy; see `importance/_genealogy.py`.


class FilterState(HasDiagnostics):
    """A `ParticleFilter` between two steps. It is a pytree of arrays, and can be pickled.

    Attributes:
        num_steps: the number of steps taken, which is also the time t of the next one.
        log_likelihood: the log of an unbiased estimate of the density of the observations so far.
        ess: the effective sample size of the weights.
        failed_step: the first step at which every particle died or a weight was invalid, or -1.
        status: a `Status` code, which is `OK` on success. A filter that has failed stays failed.
        doubt: the `Doubt` flags of all the steps so far.
        particles: the filter's working copy of the particles. Read `weighted` instead.
        stream: the key that `init` was given, which every step mixes with its own.
        rounding_error: what the running sum `log_likelihood` has lost, to be added back.

    Examples:
        >>> move, seen = lambda x, t: mc.Normal(x), lambda x, y, t: mc.Normal(x).log_prob(y)
        >>> state = mc.ParticleFilter(mc.Normal(), move, seen, 1000).init(jax.random.key(0))
        >>> state.weighted.samples.shape, float(state.log_likelihood)
        ((1000,), 0.0)
    """

    num_steps: Array
    log_likelihood: Array
    ess: Array
    failed_step: Array
    status: Array
    doubt: Array
    particles: Particles
    stream: RawKey
    rounding_error: Array

    @property
    def weighted(self) -> WeightedSample:
        """The filtering distribution at the last step. Before any step, the initial one."""
        return weighted_particles(self, depth=_OPEN_ENDED_DEPTH)

    @property
    def samples(self) -> Points:
        """The states of the particles, whose weights are in `weighted`."""
        return self.weighted.samples

    @property
    def num_evals(self) -> Array:
        """The evaluations of the likelihood, as a float: one for each particle at each step."""
        return self.num_steps * float(self.particles.log_weights.shape[-1])

    @property
    def log_normalizer(self) -> Estimate:
        """The log-likelihood as an `Estimate`. Its `stderr` is NaN until runs go through `pool`."""
        fields = {"status": self.status, "doubt": self.doubt, "num_evals": self.num_evals}
        estimate = data_of(self.weighted).apply_to_each(log_normalizer_of)
        return estimate._replace(value=self.log_likelihood, **fields)

    def _explain_collapse(self) -> str:
        return f"the weights collapsed at some step, so this is unreliable. {CURE_FOR_COLLAPSE}"

    def _explain(self, status: Status, value_of: Callable[[Array], float]) -> str:
        return explain_failure(status, value_of(self.failed_step))

    def _shown(self) -> dict[str, str]:
        hidden = ("particles", "stream", "rounding_error")
        return {name: text for name, text in super()._shown().items() if name not in hidden}


class FilterInfo(HasDiagnostics):
    """What one step of a `ParticleFilter` found.

    Attributes:
        step: the time t of the step, counted from 0.
        log_likelihood: the log of the observation's estimated density, given the earlier ones.
        mean: the filtered mean of the state.
        ess: the effective sample size, once the observation is weighed in.
        resampled: whether the step began by resampling.
        was_missing: whether the observation was skipped, so that the step was a forecast.
        status: a `Status` code, which is `OK` on success. It also shows the failure of an earlier
            step.
        doubt: the `Doubt` flags of this step alone.

    Examples:
        >>> move, seen = lambda x, t: mc.Normal(x), lambda x, y, t: mc.Normal(x).log_prob(y)
        >>> key, tracker = jax.random.key(0), mc.ParticleFilter(mc.Normal(), move, seen, 100_000)
        >>> state, info = tracker.step(key, tracker.init(key), 2.0)
        >>> print(f"{info.step} {info.mean:.1f} {info.log_likelihood:.1f}")
        0 1.0 -2.3
    """

    step: Array
    log_likelihood: Array
    mean: Point
    ess: Array
    resampled: Array
    was_missing: Array
    status: Array
    doubt: Array

    def _explain_collapse(self) -> str:
        return explain_collapse(int(self.step), f"{float(self.ess):.1f}")

    def _explain(self, status: Status, value_of: Callable[[Array], float]) -> str:
        return explain_failure(status, value_of(self.step))


def explain_collapse(step: int, ess: str) -> str:
    return (
        f"at step {step}, the weights collapsed (ESS {ess}), so the likelihood and the means from "
        f"there on are unreliable. {CURE_FOR_COLLAPSE}"
    )


def explain_failure(status: Status, step: float) -> str:
    if status == Status.ZERO_WEIGHTS:
        reason = f"every particle died: none can explain the observation. {CURE_FOR_COLLAPSE}"
    else:
        reason = (
            f"{ADVICE[Status.NAN_DENSITY]} If you gave a log_priority, it must be finite wherever "
            "the weight is positive. If you gave a proposal, the transition needs a density, so "
            "every part of the state must have noise."
        )
    return f"at step {step:.0f}, {reason}"


@cached_jit(staged=True)
def weighted_particles(state: FilterState, *, depth: int) -> WeightedSample:
    """Return the particles of a state, or of a batch of states, with their genealogy.

    Their error bars look for common ancestors up to 2^`depth` resamplings back.
    """

    def of_one(state: FilterState) -> SampleData:
        particles, total, is_ok = state.particles, state.log_likelihood, state.status == Status.OK
        size, samples = len(particles.log_weights), missing_unless(is_ok, particles.states)
        lineages = Groups.of_single_points(size)._replace(
            coalescence_times=particles.coalescence_times, depth=depth
        )
        # Relatives are neighbours, so a bucket of neighbours holds the younger lineages whole.
        buckets = lax.iota(jnp.int32, size) // -(-size // BUCKETS)
        return SampleData(
            samples=samples,
            log_weights=particles.log_weights + total,
            origins=origins_of(source_of_key(state.stream), buckets),
            layout=content_hash(samples),
            groups=lineages,
            normalizer_error=CarriedError.of(jnp.full_like(total, jnp.nan), jnp.zeros(BUCKETS)),
            centred_log_weights=particles.log_weights + jnp.where(is_ok, 0, total),
            inherited_doubt=state.doubt,
        )

    return weighted_from(over_batch_axes(of_one, jnp.ndim(state.status))(state))
