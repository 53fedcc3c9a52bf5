"""Check a run of tempered SMC by adaptive importance sampling, and correct its normaliser.

The islands of a run share their temperatures and their moves, so they can all miss the same mode or
the same neck of a funnel, and then agree. A search for modes and a learned proposal fail in other
ways. Both estimates are nearly unbiased, so neither is likely to be far too high.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc._core.compiling.stages import staged_cond
from jaxmc._core.types import Points, RawKey
from jaxmc._driver.driver import Driver
from jaxmc._kernels.bits import subkey
from jaxmc._proposals.ratio import LogRatio
from jaxmc.adaptive._coordinates import Coordinates
from jaxmc.adaptive._flat_target import FlatTarget, restricted
from jaxmc.adaptive._fresh_draws import FreshSample, Sizes, fresh_sample
from jaxmc.adaptive._pilot import run_pilot
from jaxmc.adaptive._quality import capped
from jaxmc.adaptive._refinement import Particles, refine
from jaxmc.distributions._impl import DistributionImpl

MAX_CHECKED_DIM = 200  # Beyond this, importance sampling seldom has an opinion worth its time.
# Two estimates disagree beyond this many standard errors. With 8 islands, whose error bar is itself
# uncertain, a healthy run goes that far once in 600, and with 16 once in 6,000.
_STANDARD_ERRORS = 5
_GOLDEN_FRACTION = 0.618034  # Any run of its multiples, modulo 1, is spread evenly.


class Opinion(NamedTuple):
    sample: FreshSample
    lower_bound: Array  # The log normaliser from capped weights, which holds if they are uneven.
    num_evals: Array

    def disagrees_with(self, value: Array, stderr: Array) -> Array:
        sample = self.sample
        is_apart = abs(sample.log_normalizer - value) > _STANDARD_ERRORS * jnp.hypot(
            stderr, sample.stderr
        )
        # Capped weights have an effective size of 100 or more, and so an error of at most 0.1.
        is_below = self.lower_bound - value > _STANDARD_ERRORS * jnp.hypot(stderr, 0.1)
        return jnp.where(sample.doubt == 0, is_apart, is_below)

    def improves_on(self, value: Array, stderr: Array) -> Array:
        """Whether this estimate is sound, and either more precise or clearly the higher."""
        sample = self.sample
        is_better = jnp.where(
            self.disagrees_with(value, stderr),
            sample.log_normalizer > value,
            sample.stderr < stderr,
        )
        return (sample.doubt == 0) & is_better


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
    # Every fourth search starts at a last particle, so that no mode that tempering found is lost.
    number = jnp.arange(len(x))
    scattered = x[(number * _GOLDEN_FRACTION % 1 * (len(x) - 1)).astype(jnp.int32)]
    starts = jnp.where((number % 4 == 3)[:, None], scattered, starts)
    sizes = Sizes(ess=1000, batch=4096)
    pilot = run_pilot(subkey(key, 0), target, starts, jnp.zeros_like(x[0]), sizes.batch)

    def from_laplace() -> tuple[FreshSample, Array]:
        return fresh_sample(subkey(key, 1), target, pilot.adjusted, sizes), pilot.num_evals

    def from_particles() -> tuple[FreshSample, Array]:
        mixture, particles = pilot.adjusted.with_room_for_maps(), Particles(x, log_weights)
        mixture, num_evals = refine(subkey(key, 2), target, mixture, particles, pilot)
        return fresh_sample(subkey(key, 3), target, mixture, sizes), pilot.num_evals + num_evals

    sample, num_evals = staged_cond(pilot.is_good, from_laplace, from_particles)
    return Opinion(sample, capped(sample.log_weights).log_mean, num_evals + sample.num_evals)
