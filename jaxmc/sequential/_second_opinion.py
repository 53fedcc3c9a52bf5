"""Check a run of tempered SMC by adaptive importance sampling, and correct its normaliser.

The islands of a run share their temperatures and their moves, so they can all miss the same mode or
the same neck of a funnel, and then agree. A search for modes and a learned proposal fail in other
ways. Both estimates are nearly unbiased, so neither is likely to be far too high.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxmc._core.compiling.stages import staged_cond
from jaxmc._core.types import Points, RawKey
from jaxmc._driver.driver import Driver
from jaxmc._kernels.bits import subkey
from jaxmc._proposals.ratio import LogRatio
from jaxmc.adaptive._coordinates import Coordinates
from jaxmc.adaptive._flat_target import FlatTarget, restricted
from jaxmc.adaptive._fresh_draws import UNSEEN_MASS, FreshSample, Sizes, fresh_sample
from jaxmc.adaptive._learning import learn
from jaxmc.adaptive._pilot import run_pilot
from jaxmc.adaptive._quality import capped
from jaxmc.adaptive._refinement import Particles
from jaxmc.distributions._impl import DistributionImpl

MAX_CHECKED_DIM = 200  # Beyond this, importance sampling seldom has an opinion worth its time.
# Two estimates disagree beyond this many standard errors. With 8 islands, whose error bar is itself
# uncertain, a healthy run goes that far once in 600, and with 16 once in 6,000.
_STANDARD_ERRORS = 5
# Capping leaves the weights an ESS of 100 or more, so the log of their mean has at most this error.
_MAX_BOUND_ERROR = 0.1
# A lower bound replaces an estimate that is this many standard errors below it.
_RAISE_BEYOND = 1
# It confirms one that is within this many, unless the uncapped weights have this standard error.
_CONFIRM_WITHIN, _MAX_TELLING_ERROR = 2, 0.3
_GOLDEN_FRACTION = 0.618034  # Any run of its multiples, modulo 1, is spread evenly.


class Comparison(NamedTuple):
    """The better estimate of the log normaliser, and what the comparison showed."""

    value: Array
    stderr: Array
    disagrees: Array
    is_conclusive: Array  # If not, the run may be too low by any amount.


class Opinion(NamedTuple):
    """The importance sampler's estimate of the log normaliser."""

    value: Array
    stderr: Array
    is_sound: Array  # Whether it passed its own checks.
    lower_bound: Array  # The estimate from capped weights, which is low if they were uneven.
    uncovered: Array  # The mass in a funnel that it could not reach, over its own.
    num_evals: Array

    def compare_with(self, value: Array, stderr: Array) -> Comparison:
        """Compare this estimate with that of tempering."""
        return optax.tree.where(  # type: ignore[no-any-return]
            self.is_sound, self._as_estimate(value, stderr), self._as_lower_bound(value, stderr)
        )

    def is_lacking(self, value: Array, stderr: Array) -> Array:
        """Whether an estimate is too low to include the mass that is out of this one's reach."""
        with_necks = self.value + jnp.log1p(self.uncovered)
        return jnp.minimum(with_necks - value, jnp.log1p(self.uncovered)) > stderr + UNSEEN_MASS

    def _as_estimate(self, value: Array, stderr: Array) -> Comparison:
        """Take the more precise of two estimates that agree, or the higher of two that do not."""
        disagrees = abs(self.value - value) > _STANDARD_ERRORS * jnp.hypot(stderr, self.stderr)
        is_better = jnp.where(disagrees, self.value > value, self.stderr < stderr)
        return Comparison(
            value=jnp.where(is_better, self.value, value),
            stderr=jnp.where(is_better, self.stderr, stderr),
            disagrees=disagrees,
            is_conclusive=jnp.array(True),
        )

    def _as_lower_bound(self, value: Array, stderr: Array) -> Comparison:
        """Raise an estimate that is below the bound. Its error bar does not become narrower."""
        bound_error = jnp.fmin(self.stderr, _MAX_BOUND_ERROR)
        shortfall = (self.lower_bound - value) / jnp.hypot(stderr, bound_error)
        is_raised = shortfall > _RAISE_BEYOND
        return Comparison(
            value=jnp.where(is_raised, self.lower_bound, value),
            stderr=jnp.where(is_raised, jnp.maximum(stderr, bound_error), stderr),
            disagrees=shortfall > _STANDARD_ERRORS,
            is_conclusive=(self.stderr < _MAX_TELLING_ERROR) & (abs(shortfall) < _CONFIRM_WITHIN),
        )


def second_opinion(
    key: RawKey,
    ratio: LogRatio,
    proposal: DistributionImpl,
    first: Points,
    last: Points,
    log_weights: Array,
    driver: Driver,
) -> Opinion:
    """Estimate the normaliser again, given the run's first particles and its weighted last ones."""
    coordinates = Coordinates.of_support(proposal)
    program = restricted(ratio.log_target, ratio.log_proposal, proposal.point_type())
    target = FlatTarget.of(program, coordinates, driver)
    starts, x = (
        jax.vmap(coordinates.to_vector)(each).astype(target.dtype) for each in (first, last)
    )
    # Every fourth search starts at a last particle, and so finds a mode that tempering favoured.
    number = jnp.arange(len(x))
    scattered = x[(number * _GOLDEN_FRACTION % 1 * (len(x) - 1)).astype(jnp.int32)]
    starts = jnp.where((number % 4 == 3)[:, None], scattered, starts)
    sizes = Sizes(ess=1000, batch=4096)
    pilot = run_pilot(subkey(key, 0), target, starts, jnp.zeros_like(x[0]), sizes.batch)

    def from_laplace() -> tuple[FreshSample, Array, Array]:
        zero = jnp.zeros((), target.dtype)
        return fresh_sample(subkey(key, 1), target, pilot.adjusted, sizes), zero, zero

    def from_particles() -> tuple[FreshSample, Array, Array]:
        mixture, particles = pilot.adjusted.with_room_for_maps(), Particles(x, log_weights)
        mixture, uncovered, num_evals = learn(subkey(key, 2), target, mixture, particles, pilot)
        return fresh_sample(subkey(key, 3), target, mixture, sizes), uncovered, num_evals

    sample, uncovered, num_evals = staged_cond(pilot.is_good, from_laplace, from_particles)
    return Opinion(
        value=sample.log_normalizer,
        stderr=sample.stderr,
        is_sound=sample.doubt == 0,
        lower_bound=capped(sample.log_weights).log_mean,
        uncovered=uncovered,
        num_evals=pilot.num_evals + num_evals + sample.num_evals,
    )
