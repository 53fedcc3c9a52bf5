"""Learn a mixture, look down its necks for mass that it lacks, and learn again from that."""

from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from jaxmc._core.compiling.stages import stage, staged_while
from jaxmc._core.types import RawKey
from jaxmc._kernels.bits import subkey
from jaxmc._kernels.rows import take
from jaxmc._kernels.variates import uniforms
from jaxmc.adaptive._flat_target import FlatTarget
from jaxmc.adaptive._mixture import Slot, SlotMixture, is_out_of_reach
from jaxmc.adaptive._neck import NUM_LEVELS, Direction, NeckSample, sample_neck
from jaxmc.adaptive._pilot import Pilot
from jaxmc.adaptive._quality import mass_in
from jaxmc.adaptive._refinement import NUM_BANDS, EarlierPoints, Particles, refine
from jaxmc.adaptive._slot_fits import log_volumes, narrowing_by_axis

_MAX_PASSES, _MAX_NECKS = 3, 3
_WORTH_LEARNING = 0.001  # A neck with more uncovered mass than this gets another pass.
# A coordinate may lead to a neck if the log of the others' volume changes by this much over one
# standard deviation of it.
_LEAST_NARROWING = 0.5


class Learned(NamedTuple):
    mixture: SlotMixture
    uncovered: Array  # The mass in necks that it cannot reach, over the mass that it can.
    num_evals: Array


class _Pass(NamedTuple):
    learned: Learned
    points: EarlierPoints  # For the next pass to learn from.
    largest: Array  # The uncovered mass of the neck that they are in.
    number: Array


def learn(
    key: RawKey, target: FlatTarget, mixture: SlotMixture, particles: Particles, pilot: Pilot
) -> Learned:
    """Refine a mixture from the particles and the pilot sample, and extend it down any necks."""
    count, zero = len(pilot.log_weights), jnp.zeros((), target.dtype)

    def run_pass(last: _Pass) -> _Pass:
        own = subkey(key, last.number)
        mixture, log_normalizer, num_evals = refine(
            subkey(own, 0), target, last.learned.mixture, particles, last.points
        )
        bulk, directions, num_necks = _necks(mixture)

        def add_neck(numbered: tuple[Array, _Pass]) -> tuple[Array, _Pass]:
            number, now = numbered
            neck_key = subkey(own, number + 1)
            neck = sample_neck(neck_key, target, bulk, take(directions, number), count)
            is_missed = is_out_of_reach(mixture, neck.x, neck.values - log_normalizer)
            return number + 1, _with_neck(subkey(neck_key, 1), now, neck, is_missed, log_normalizer)

        learned = Learned(mixture, zero, last.learned.num_evals + num_evals)
        first = jnp.int32(0), _Pass(learned, last.points, zero, last.number + 1)
        return staged_while(lambda numbered: numbered[0] < num_necks, add_neck, first)[1]

    def is_running(now: _Pass) -> Array:
        return (now.largest > _WORTH_LEARNING) & (now.number < _MAX_PASSES)

    points = EarlierPoints(pilot.draws.x, pilot.log_weights, jnp.full(count, -1, jnp.int32))
    first = _Pass(Learned(mixture, zero, zero), points, zero + jnp.inf, jnp.int32(0))
    return staged_while(is_running, run_pass, first).learned


@stage
def _necks(mixture: SlotMixture) -> tuple[Slot, Direction, Array]:
    """Return the widest heavy slot, the directions that narrow most, and how many of them count."""
    slots = mixture.slots
    narrowing = slots.weight @ narrowing_by_axis(slots)
    is_heavy = slots.weight > jnp.max(slots.weight) / 4
    widest = jnp.argmax(jnp.where(is_heavy, log_volumes(slots), -jnp.inf))
    axes = jnp.argsort(-jnp.abs(narrowing))[:_MAX_NECKS]
    return (
        take(slots._replace(map=None), widest),
        Direction(axes, jnp.sign(narrowing[axes])),
        jnp.sum(jnp.abs(narrowing[axes]) > _LEAST_NARROWING),
    )


@stage
def _with_neck(
    key: RawKey, now: _Pass, neck: NeckSample, is_missed: Array, log_normalizer: Array
) -> _Pass:
    """Count a neck's uncovered mass. If it is the largest, keep its points, divided into bands."""
    count = len(is_missed)
    missed = mass_in(is_missed, neck.log_weights, log_normalizer)
    remainder = jnp.exp(jnp.minimum(neck.log_remainder - log_normalizer, 40))  # It stays finite.

    # Start one level before the first at which a quarter of the points are missed. Group the levels
    # into bands of doubling length, since a neck grows more regular. Steps 0 and 1 make the first
    # band, step 3 is in the second and step 7 in the third. Those between are divided at random.
    is_lost = jnp.mean(is_missed.reshape(NUM_LEVELS, -1), axis=1, dtype=missed.dtype) > 0.25
    steps = jnp.arange(count) // (count // NUM_LEVELS) - jnp.argmax(is_lost) + 1
    places = jnp.log2(jnp.maximum(steps + 1, 1).astype(missed.dtype)) - 1
    bands = jnp.clip(jnp.floor(places + uniforms(key, count, missed.dtype)), 0, NUM_BANDS - 1)
    points = EarlierPoints(
        neck.x, jnp.where(steps >= 0, neck.log_weights, -jnp.inf), bands.astype(jnp.int32)
    )
    learned = now.learned._replace(
        uncovered=now.learned.uncovered + missed + remainder,
        num_evals=now.learned.num_evals + neck.num_evals,
    )
    return now._replace(
        learned=learned,
        points=optax.tree.where(missed > now.largest, points, now.points),
        largest=jnp.maximum(missed, now.largest),
    )
