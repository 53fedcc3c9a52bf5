"""Averages over stored weights, and the statistics that their error bars need."""

from typing import Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.components import Components
from jaxmc._core.doubt import Doubt, flag
from jaxmc._core.norms import safe_norm, safe_root
from jaxmc._core.regularity.analysis import Roughness
from jaxmc._core.sharding import ONE_DEVICE, Devices
from jaxmc._kernels.extremes import BODY, Extremes, num_buckets_for
from jaxmc._kernels.rows import take
from jaxmc._numerics.error_bars.error_bar import ErrorBar, bessel_factor, error_bar, scalar_like
from jaxmc._numerics.error_bars.statistics import (
    Dependence,
    ErrorStatistics,
    Spread,
    WeightStatistics,
)
from jaxmc._numerics.weights import Scaled, effective_size, log_mean
from jaxmc.importance._estimates import Groups, group_sums
from jaxmc.importance._genealogy import lineage_terms
from jaxmc.importance._origins import bucket_sums
from jaxmc.importance._sample_data import CarriedError


class Values(NamedTuple):
    """A function's values at the points of a sample."""

    values: Array  # (points, components)
    components: Components
    roughness: np.ndarray


class Average(NamedTuple):
    error_bar: ErrorBar
    deviations: Array  # (components, buckets): what each bucket of points adds to the error.

    def times(self, factor: Array | float) -> "Average":
        return Average(self.error_bar.times(factor), self.deviations * factor)


class Averager(NamedTuple):
    """Takes averages with the weights of a stored sample, allowing for dependent points."""

    scaled: Scaled
    groups: Groups | None
    origins: Array
    devices: Devices
    coarseness: Array | float

    @property
    def dependence(self) -> Dependence:
        return "independent" if self.groups is None else self.groups.kind

    @property
    def ess(self) -> Array:
        """The effective sample size, with the copies of one independent point counted once."""
        ancestors = self.groups if self.dependence == "independent" else None
        return effective_size(group_sums(self.scaled.weights, ancestors))

    def weighted_mean(self, f: Values) -> Average:
        """Compute sum(w f) / sum(w), with a standard error by the delta method."""
        weights = self.scaled.weights
        spread, terms = self._mean(f.values, weights)
        average = self._average(spread, terms, f, "self_normalized")
        if self.groups is None or self.groups.coalescence_times is None:
            return average
        lineages = lineage_terms(terms, weights, self.groups, f.components)
        extremes = Extremes.of(lineages.terms.T, num_buckets_for(*lineages.terms.shape))
        statistics = ErrorStatistics(
            terms=extremes,
            count=lineages.number,
            components=f.components,
            roughness=f.roughness,
            dependence="lineages",
        )
        # Their standard error has its own correction. They are too few for their tail to raise a
        # doubt, but it does widen the error bar.
        of_lineages = error_bar(
            spread._replace(of_groups=lineages.stderr, num_fitted=0), statistics
        )
        narrow, wide = lax.stop_gradient((average.error_bar.stderr, of_lineages.stderr))
        too_few = flag(lineages.too_few & (f.roughness > Roughness.CONSTANT), Doubt.COLLAPSED)
        widened = average.error_bar._replace(
            stderr=average.error_bar.stderr
            * jnp.where((wide > narrow) & (narrow > 0), wide / narrow, 1),
            doubts=average.error_bar.doubts | too_few,
        )
        return average._replace(error_bar=widened)

    def mean_of_products(self, f: Values, normalizer: CarriedError | None) -> Average:
        """Compute mean(w f), in the unit of the largest weight."""
        weights = self.scaled.weights
        spread, terms = self._mean(weights[:, None] * f.values)
        if normalizer is None:
            return self._average(spread, terms, f, "unnormalized")
        # This is the ratio times the normaliser, whose errors add in full to be safe.
        ratio = self.weighted_mean(f).times(jnp.mean(weights))
        stderr = ratio.error_bar.stderr + f.components.modulus(spread.value) * normalizer.stderr
        deviations = ratio.deviations + spread.value[:, None] * normalizer.deviations[None]
        return Average(ratio.error_bar._replace(value=spread.value, stderr=stderr), deviations)

    def log_mean_weight(self) -> Average:
        value, terms = log_mean(self.scaled)[None], self._weight_terms
        # These terms are fractions of 1, whose squares need no guard against overflow.
        of_groups = safe_root(jnp.sum(group_sums(terms, self.groups) ** 2, axis=0))
        of_points = safe_root(jnp.sum(terms**2, axis=0) * len(terms))
        spread = Spread.of_log_mean(value, of_groups, self._num_groups(None), of_points)
        f = Values(self.scaled.weights[:, None], scalar_like(value), np.array([Roughness.SMOOTH]))
        return self._average(spread, terms, f, "normalizer")

    def after_reweighting(self, old: CarriedError, new_weights: Array) -> CarriedError:
        """Add the error of the log ratio of two targets' normalisers. `new_weights` sum to 1."""
        terms = new_weights - self.scaled.weights / jnp.sum(self.scaled.weights)
        stderr = old.stderr + safe_norm(group_sums(terms, self.groups))
        deviations = old.deviations + bucket_sums(terms[:, None], self.origins)[0]
        return CarriedError.of(stderr, deviations)

    def _mean(self, values: Array, weights: Array | None = None) -> tuple[Spread, Array]:
        """Return the mean with its spread, and its terms, which have shape (points, components)."""
        if weights is None:
            normalized, first = jnp.full(len(values), 1 / len(values), values.dtype), jnp.int32(0)
        else:
            normalized = (weights / jnp.sum(weights)).astype(values.dtype)
            first = jnp.argmax(weights)
        # Measuring from one of the values keeps a constant exact and a large mean from cancelling.
        origin = lax.stop_gradient(take(values, first[None]))
        offsets = jnp.where(normalized[:, None] > 0, values - origin, 0)
        shift = jnp.sum(normalized[:, None] * offsets, axis=0, keepdims=True)
        terms = normalized[:, None] * (offsets - shift)
        spread = Spread(
            value=(origin + shift)[0],
            of_groups=safe_norm(group_sums(terms, self.groups)),
            num_groups=self._num_groups(weights),
            of_points=safe_norm(terms) * len(terms) ** 0.5,
        )
        return spread, terms

    def _num_groups(self, weights: Array | None) -> Array | int:
        """Return the effective number of groups, with these weights or else with equal ones."""
        if weights is None and self.groups is None:
            return len(self.scaled.weights)
        weights = jnp.ones_like(self.scaled.weights) if weights is None else weights
        return effective_size(group_sums(weights, self.groups))

    @property
    def _weight_terms(self) -> Array:
        weights = self.scaled.weights[:, None]
        return (weights - jnp.mean(weights)) * (1 / jnp.sum(weights))

    def _average(
        self,
        spread: Spread,
        terms: Array,
        f: Values,
        use: Literal["normalizer", "self_normalized", "unnormalized"],
    ) -> Average:
        """Collect the statistics of the terms, and turn them into an error bar."""
        weights, constant_terms = lax.stop_gradient((self.scaled.weights, terms))
        joint = None if self.dependence == "replicated" else self.groups
        num_terms = len(weights) if joint is None else joint.count
        num_buckets = num_buckets_for(num_terms, terms.shape[1])
        extremes = of_weights = self._extremes(constant_terms, joint, num_buckets)
        if use != "normalizer":
            of_weights = self._extremes(self._weight_terms.astype(terms.dtype), joint, num_buckets)
        statistics = ErrorStatistics(
            terms=extremes,
            count=min(len(weights), num_terms),
            components=f.components,
            roughness=f.roughness,
            dependence=self.dependence,
            stepped=self.groups is not None and (self.groups.stepped | jnp.any(weights == 0)),
            weights=WeightStatistics(
                terms=of_weights,
                ess=lax.stop_gradient(self.ess),
                log_peak=self.scaled.log_scale,
                use=use,
            ),
            coarseness=self.coarseness,
        )
        deviations = bucket_sums(terms, self.origins) * bessel_factor(spread)
        return Average(error_bar(spread, statistics), deviations)

    def _extremes(self, terms: Array, joint: Groups | None, num_buckets: int) -> Extremes:
        """Sketch the tails of the sums over `joint` groups.

        The sketch's body is of single points even so, because it must show their jumps.
        """
        devices = self.devices if joint is None else ONE_DEVICE

        def on_device(terms: Array) -> Extremes:
            above, below, _ = Extremes.of(group_sums(terms, joint).T, num_buckets)
            body = terms[: 0 if self.dependence == "independent" else BODY].T
            return Extremes(devices.max(above), devices.max(below), devices.gather(body)[0])

        return devices.run(on_device, (terms,), split_in=True, split_out=False)
