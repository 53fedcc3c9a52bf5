"""The plan of `sample_posterior`: Laplace if it serves, and otherwise tempering, until checks pass.

Importance sampling and tempering both estimate the normaliser almost without bias, and both fail by
missing mass. An estimate is therefore often too low and seldom too high, and the higher of two
that disagree is the one to believe.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmc._core.compiling.stages import stage, staged_cond, staged_while
from jaxmc._core.doubt import Doubt, flag
from jaxmc._core.types import RawKey
from jaxmc._kernels.bits import subkey
from jaxmc.adaptive._flat_target import FlatTarget
from jaxmc.adaptive._fresh_draws import FreshSample, Sizes, fresh_sample
from jaxmc.adaptive._mixture import SlotMixture
from jaxmc.adaptive._pilot import Pilot, run_pilot, uncovered_share
from jaxmc.adaptive._refinement import refine
from jaxmc.posterior._start import FlatStart, WeightedStart, missed_share, weigh_start
from jaxmc.posterior._tempering import Tempered, temper

_MAX_RUNS = 3  # Of tempering.
LEARNING_DOUBTS = Doubt.COLLAPSED | Doubt.HEAVY_TAIL | Doubt.MISSED_MASS | Doubt.DISAGREEMENT
_MAX_UNCOVERED = 0.005  # The fraction of the mass that the final draws may lack.
_STANDARD_ERRORS = 3.5  # Two estimates agree within this many.
# How far below the truth a short run of tempering may be, beyond its error. On the funnels of
# `benchmarks/posterior.py`, a run from a good mixture is typically this low.
_TEMPERING_BIAS = 0.15
_MAX_TEMPERING_ERROR = 0.3  # With a larger standard error, agreement would show little.


class Findings(NamedTuple):
    """What is known of the target before any learning, and so can check it."""

    pilot: Pilot
    from_start: WeightedStart


class Outcome(NamedTuple):
    """The latest proposal and sample, with what the checks found."""

    mixture: SlotMixture
    sample: FreshSample
    num_runs: Array  # Of tempering.
    tempered_value: Array  # The estimate of log Z by tempering that the sample was compared with.
    tempered_stderr: Array
    agrees: Array
    uncovered: Array  # The mass that the pilot or the start saw and the sample lacks, over its own.
    num_evals: Array

    @property
    def doubt(self) -> Array:
        disagreement = flag(~self.agrees, Doubt.DISAGREEMENT)
        return (
            self.sample.doubt
            | disagreement
            | flag(self.uncovered > _MAX_UNCOVERED, Doubt.MISSED_MASS)
        )


@stage
def is_curable(outcome: Outcome) -> Array:
    """Whether there is a doubt that more tempering and learning might remove."""
    return outcome.doubt & LEARNING_DOUBTS != 0


def try_laplace(
    key: RawKey, target: FlatTarget, start: FlatStart, sizes: Sizes
) -> tuple[Findings, Outcome]:
    """Run the pilot, and draw from its mixture if it is good. If not, the sample has a doubt."""
    pilot = run_pilot(subkey(key, 0), target, start.draws, start.origin, sizes.batch)
    sample = staged_cond(
        pilot.is_good,
        lambda: fresh_sample(subkey(key, 1), target, pilot.adjusted, sizes),
        lambda: FreshSample.empty(target, sizes),
    )
    zero, from_start = jnp.zeros((), target.dtype), weigh_start(target, start)
    return Findings(pilot, from_start), Outcome(
        mixture=pilot.adjusted.with_room_for_maps(),
        sample=sample,
        num_runs=jnp.int32(0),
        tempered_value=zero - jnp.inf,
        tempered_stderr=zero,
        agrees=jnp.array(True),
        uncovered=missed_share(from_start, pilot.adjusted, sample.log_normalizer),
        num_evals=pilot.num_evals + len(start.draws) + sample.num_evals,
    )


def temper_until_sound(
    key: RawKey,
    target: FlatTarget,
    start: FlatStart,
    findings: Findings,
    first: Outcome,
    sizes: Sizes,
) -> Outcome:
    """Temper, learn and draw, until the checks pass or the budget of runs is spent."""
    pilot, from_start = findings

    def run_again(outcome: Outcome) -> Outcome:
        own = subkey(key, outcome.num_runs)
        tempered = temper(subkey(own, 0), target, start, outcome.mixture, outcome.num_runs)
        outcome = compared(outcome, tempered, pilot.modes.is_overfull)
        outcome = outcome._replace(num_evals=outcome.num_evals + tempered.num_evals)

        def learn() -> Outcome:
            mixture, num_evals = refine(
                subkey(own, 1), target, outcome.mixture, tempered.particles, pilot
            )
            sample = fresh_sample(subkey(own, 2), target, mixture, sizes)
            learned = outcome._replace(
                mixture=mixture,
                sample=sample,
                uncovered=jnp.maximum(
                    uncovered_share(pilot, sample.x, sample.log_weights),
                    missed_share(from_start, mixture, sample.log_normalizer),
                ),
                num_evals=outcome.num_evals + num_evals + sample.num_evals,
            )
            return compared(learned, tempered, pilot.modes.is_overfull)

        # If only the last run of tempering was at fault, the sample may now pass as it is.
        latest = staged_cond(is_curable(outcome), learn, lambda: outcome)
        return latest._replace(num_runs=outcome.num_runs + 1)

    return staged_while(lambda now: is_curable(now) & (now.num_runs < _MAX_RUNS), run_again, first)


def compared(outcome: Outcome, tempered: Tempered, is_overfull: Array) -> Outcome:
    """Compare the sample's estimate of log Z with that of tempering."""
    sample = outcome.sample

    def tolerance(stderr: Array) -> Array:
        return _STANDARD_ERRORS * jnp.hypot(stderr, sample.stderr)

    # The latest run is the one to compare with, unless an earlier one found more mass. If there
    # were too many modes to list, only the first run knows of those that the mixture lacks.
    found_more = outcome.tempered_value - sample.log_normalizer > tolerance(outcome.tempered_stderr)
    keeps_earlier = found_more | (is_overfull & (outcome.num_runs > 0))
    value = jnp.where(keeps_earlier, outcome.tempered_value, tempered.log_normalizer)
    stderr = jnp.where(keeps_earlier, outcome.tempered_stderr, tempered.stderr)

    excess = value - sample.log_normalizer
    is_close = (excess < tolerance(stderr)) & (-excess < tolerance(stderr) + _TEMPERING_BIAS)
    agrees = is_close & (stderr < _MAX_TEMPERING_ERROR)
    return outcome._replace(tempered_value=value, tempered_stderr=stderr, agrees=agrees)
