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
from jaxmc.adaptive._fresh_draws import UNSEEN_MASS, FreshSample, Sizes, fresh_sample
from jaxmc.adaptive._learning import learn
from jaxmc.adaptive._mixture import SlotMixture
from jaxmc.adaptive._pilot import Pilot, run_pilot, uncovered_share
from jaxmc.posterior._start import FlatStart, WeightedStart, missed_share, weigh_start
from jaxmc.posterior._tempering import Tempered, temper

# The most runs of tempering, and the most if they are just too low or noisy to confirm a sample.
# On a funnel, about one run in four is too low or too noisy, even from a good mixture.
_MAX_RUNS, _MAX_CONFIRMING_RUNS = 3, 5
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
    in_necks: Array  # Likewise for the necks of funnels. The error bar allows for `UNSEEN_MASS`.

    @property
    def doubt(self) -> Array:
        disagreement = flag(~self.agrees, Doubt.DISAGREEMENT)
        is_lacking = (self.uncovered > _MAX_UNCOVERED) | (
            self.in_necks > _MAX_UNCOVERED + UNSEEN_MASS
        )
        return self.sample.doubt | disagreement | flag(is_lacking, Doubt.MISSED_MASS)


@stage
def is_curable(outcome: Outcome) -> Array:
    """Whether there is a doubt that more tempering might remove. It cannot reach into a neck."""
    return outcome._replace(in_necks=jnp.zeros_like(outcome.in_necks)).doubt & LEARNING_DOUBTS != 0


@stage
def needs_learning(outcome: Outcome) -> Array:
    """Whether the sample is at fault, rather than the run of tempering that was to confirm it."""
    return is_curable(outcome._replace(agrees=~_found_more(outcome)))


def _found_more(outcome: Outcome) -> Array:
    error = jnp.hypot(outcome.tempered_stderr, outcome.sample.stderr)
    return outcome.tempered_value - outcome.sample.log_normalizer > _STANDARD_ERRORS * error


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
        in_necks=zero,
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

        def learn_and_draw() -> Outcome:
            mixture, in_necks, num_evals = learn(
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
                in_necks=in_necks,
                num_evals=outcome.num_evals + num_evals + sample.num_evals,
            )
            return compared(learned, tempered, pilot.modes.is_overfull)

        latest = staged_cond(needs_learning(outcome), learn_and_draw, lambda: outcome)
        return latest._replace(num_runs=outcome.num_runs + 1)

    def is_running(now: Outcome) -> Array:
        # With too many modes to list, only the first run can confirm a sample.
        to_confirm = jnp.where(pilot.modes.is_overfull, 1, _MAX_CONFIRMING_RUNS)
        most = jnp.where(needs_learning(now), _MAX_RUNS, to_confirm)
        return is_curable(now) & (now.num_runs < most)

    return staged_while(is_running, run_again, first)


def compared(outcome: Outcome, tempered: Tempered, is_overfull: Array) -> Outcome:
    """Compare the sample's estimate of log Z with that of tempering."""
    sample = outcome.sample

    # The latest run is the one to compare with, unless an earlier one found more mass than the
    # sample. If there were too many modes to list, only the first knows of those that are left out.
    keeps_earlier = _found_more(outcome) | (is_overfull & (outcome.num_runs > 0))
    value = jnp.where(keeps_earlier, outcome.tempered_value, tempered.log_normalizer)
    stderr = jnp.where(keeps_earlier, outcome.tempered_stderr, tempered.stderr)

    excess = value - sample.log_normalizer
    tolerance = _STANDARD_ERRORS * jnp.hypot(stderr, sample.stderr)
    is_close = (excess < tolerance) & (-excess < tolerance + _TEMPERING_BIAS)
    agrees = is_close & (stderr < _MAX_TEMPERING_ERROR)
    return outcome._replace(tempered_value=value, tempered_stderr=stderr, agrees=agrees)
