"""Importance draws from a learned mixture, in a fixed number of rows, until an ESS is reached.

Each sweep offers every row a new draw. A row keeps one of the draws that it has been offered,
chosen in proportion to their weights, and its own weight is their mean. The rows are then
independent and properly weighted, as plain importance draws are, but their weights grow more even
with each sweep.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._core.compiling.stages import stage, staged_cond
from jaxmc._core.doubt import Doubt, flag
from jaxmc._core.record import Record, static
from jaxmc._core.types import RawKey
from jaxmc._core.uncertainty.sources import source_of_key
from jaxmc._kernels.bits import subkey
from jaxmc._kernels.variates import exponentials
from jaxmc._kernels.vmap_control import any_in_batch
from jaxmc._numerics.weights import scale_weights
from jaxmc._proposals.undefined import nan_at_edges
from jaxmc.adaptive._flat_target import FlatTarget
from jaxmc.adaptive._mixture import Draws, SlotMixture, draw_with_densities
from jaxmc.adaptive._quality import quality_of
from jaxmc.importance._inference import log_normalizer_of
from jaxmc.importance._origins import content_hash, origins_of
from jaxmc.importance._sample_data import CarriedError, SampleData
from jaxmc.importance._undefined import doubt_near

_MAX_SWEEPS = 32
_MAX_BATCHES = 16  # In one sweep.
# The error bar is trusted once the weights' mean square is known to a sixth, which is this
# `Quality.instability`. A Pareto tail with k = 0.4 usually passes, and one with k = 0.6 does not.
_MAX_INSTABILITY = 0.03
# A mixture of maps can leave a thin end of the target where no draw goes, and no weight shows it.
# In `benchmarks/posterior.py` that is about this fraction of the mass on the hardest problem, and 0
# on most. The standard error of log Z allows for it.
UNSEEN_MASS = 0.007
_NEGLIGIBLE_WEIGHT = 1e-4  # Relative to the largest.
_UNDERFLOW = 87.0  # A weight this far below the largest, in logs, is zero in float32.


class Sizes(NamedTuple):
    """The sizes of a run."""

    ess: int  # The effective sample size to reach.
    batch: int = 8192  # The draws in a pilot run, and in each round of learning.

    @property
    def final_batch(self) -> int:
        return self.batch * -(-(2 * self.ess + self.batch) // (_MAX_BATCHES * self.batch))

    @property
    def num_rows(self) -> int:
        return self.final_batch * -(-(2 * self.ess + self.batch) // self.final_batch)


class FreshSample(NamedTuple):
    """Weighted vectors, with the estimate of the log normaliser that they give."""

    x: Array
    log_weights: Array
    log_normalizer: Array
    stderr: Array
    doubt: Array
    num_evals: Array

    @classmethod
    def empty(cls, target: FlatTarget, sizes: Sizes) -> Self:
        zero = jnp.zeros((), target.dtype)
        return cls(
            x=jnp.zeros((sizes.num_rows, target.dim), target.dtype),
            log_weights=jnp.zeros(sizes.num_rows, target.dtype),
            log_normalizer=zero,
            stderr=zero + jnp.inf,
            doubt=jnp.int32(Doubt.COLLAPSED),
            num_evals=zero,
        )


def fresh_sample(
    key: RawKey, target: FlatTarget, mixture: SlotMixture, sizes: Sizes
) -> FreshSample:
    """Draw until the ESS is reached or is out of reach, and examine the weights."""
    end: _Rows = target.driver.run(
        _ReservoirSampler(mixture, sizes), lambda offer: target.values(offer.x), subkey(key, 0)
    )
    estimate = log_normalizer_of(sample_data(key, end.x, end.log_weights))
    quality = quality_of(end.log_weights)
    doubt = estimate.doubt | flag(quality.efficiency * sizes.num_rows < sizes.ess, Doubt.COLLAPSED)
    doubt |= flag(quality.instability > _MAX_INSTABILITY, Doubt.HEAVY_TAIL)

    is_at_edge = jnp.isnan(jax.vmap(nan_at_edges(target.program).pruned())(end.x))
    has_weight = scale_weights(end.log_weights).weights > _NEGLIGIBLE_WEIGHT
    doubt |= staged_cond(
        any_in_batch(end.met_zero | jnp.any(is_at_edge & has_weight)),
        lambda: doubt_near(key, target.program, end.x, end.log_weights),
        lambda: jnp.int32(0),
    )
    return FreshSample(
        x=end.x,
        log_weights=end.log_weights,
        log_normalizer=estimate.value,
        stderr=estimate.stderr
        if mixture.slots.map is None
        else jnp.hypot(estimate.stderr, UNSEEN_MASS),
        doubt=doubt,
        num_evals=end.num_batches.astype(target.dtype) * sizes.final_batch,
    )


def with_normalizer_error(data: SampleData, stderr: Array) -> SampleData:
    """Give a sample's log normaliser a standard error that its weights do not show."""
    carried = CarriedError.of_estimate(own := log_normalizer_of(data))
    scale = jnp.where(own.stderr > 0, stderr / own.stderr, 0)
    return data._replace(normalizer_error=CarriedError.of(stderr, carried.deviations * scale))


@stage
def sample_data(key: RawKey, x: Array, log_weights: Array) -> SampleData:
    """Describe the rows as a weighted sample, whose points the caller fills in."""
    return SampleData(
        samples=None,
        log_weights=log_weights,
        origins=origins_of(source_of_key(key), lax.iota(jnp.int32, len(x))),
        layout=content_hash(x),
    )


class _Rows(NamedTuple):
    key: RawKey
    x: Array
    log_weights: Array  # The log of each row's total, and at the end, of its mean.
    num_batches: Array
    ess: Array  # After the last whole sweep.
    is_stable: Array
    met_zero: Array  # Whether the density was zero or undefined at a draw that was not far out.


class _ReservoirSampler(Record):
    """The method, for `Driver.run`. Each iteration offers a draw to each row of one batch."""

    mixture: SlotMixture
    sizes: Sizes = static()

    @property
    def _batches_in_sweep(self) -> int:
        return self.sizes.num_rows // self.sizes.final_batch

    def init(self, key: RawKey) -> _Rows:
        centres, num_rows = self.mixture.slots.centre, self.sizes.num_rows
        return _Rows(
            key=key,
            x=jnp.zeros((num_rows, centres.shape[1]), centres.dtype),
            log_weights=jnp.full(num_rows, -jnp.inf, centres.dtype),
            num_batches=jnp.int32(0),
            ess=jnp.zeros((), centres.dtype),
            is_stable=jnp.array(False),
            met_zero=jnp.array(False),
        )

    def propose(self, rows: _Rows) -> Draws:
        key = subkey(rows.key, 2 * rows.num_batches)
        return draw_with_densities(self.mixture, key, count=self.sizes.final_batch)

    def update(self, rows: _Rows, offer: Draws, values: Array) -> tuple[_Rows, None]:
        count, number = len(values), rows.num_batches
        start = number % self._batches_in_sweep * count
        old_x, old = (lax.dynamic_slice_in_dim(a, start, count) for a in (rows.x, rows.log_weights))
        new = jnp.where(offer.log_densities > -jnp.inf, values - offer.log_densities, -jnp.inf)
        total = jnp.logaddexp(old, new)
        is_taken = total - new < exponentials(subkey(rows.key, 2 * number + 1), count, new.dtype)
        x = jnp.where(is_taken[:, None], offer.x, old_x)
        log_weights = lax.dynamic_update_slice_in_dim(rows.log_weights, total, start, 0)
        quality, is_whole = quality_of(log_weights), (number + 1) % self._batches_in_sweep == 0
        return rows._replace(
            x=lax.dynamic_update_slice_in_dim(rows.x, x, start, 0),
            log_weights=log_weights,
            num_batches=number + 1,
            ess=jnp.where(is_whole, quality.efficiency * len(log_weights), rows.ess),
            is_stable=quality.instability < _MAX_INSTABILITY,
            met_zero=rows.met_zero | _has_zero_nearby(new, offer.log_densities),
        ), None

    def done(self, rows: _Rows) -> Array:
        sweeps, part = jnp.divmod(rows.num_batches, self._batches_in_sweep)
        is_reached = (rows.ess >= self.sizes.ess) & rows.is_stable
        # Give up if the ESS, extrapolated to the last sweep, is under a quarter of the goal.
        is_hopeless = (sweeps >= 4) & (4 * _MAX_SWEEPS * rows.ess < sweeps * self.sizes.ess)
        return (part == 0) & (is_reached | is_hopeless | (sweeps >= _MAX_SWEEPS))

    def finalize(self, rows: _Rows) -> _Rows:
        """A row of no weight may be so far out that it overflows, so it takes the best point."""
        sweeps = (rows.num_batches // self._batches_in_sweep).astype(rows.x.dtype)
        is_zero = rows.log_weights < jnp.max(rows.log_weights) - _UNDERFLOW
        return rows._replace(
            x=jnp.where(is_zero[:, None], rows.x[jnp.argmax(rows.log_weights)][None], rows.x),
            log_weights=jnp.where(is_zero, -jnp.inf, rows.log_weights - jnp.log(sweeps)),
        )

    def fraction_done(self, rows: _Rows) -> Array:
        return jnp.where(self.done(rows), 1, jnp.minimum(rows.ess / self.sizes.ess, 0.99))


def _has_zero_nearby(log_weights: Array, log_densities: Array) -> Array:
    """Whether a draw has no weight, though the proposal is about as dense there as at the mass.

    The margin is five standard deviations of the proposal's log-density under the target, plus 3.
    It only spares the costlier `doubt_near`, so it is generous.
    """
    weights = jax.nn.softmax(log_weights)
    relative = log_densities - jnp.max(log_densities)
    gaps = jnp.where(weights > 0, relative, 0)
    mean = jnp.sum(weights * gaps)
    lowest = mean - 5 * jnp.sqrt(jnp.sum(weights * (gaps - mean) ** 2)) - 3
    return jnp.any((log_weights == -jnp.inf) & (relative > lowest))
