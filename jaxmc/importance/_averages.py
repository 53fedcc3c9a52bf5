"""Averages over stored weights, with the error bars and doubts that the judge gives them."""

from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.components import Components
from jaxmc._core.doubt import Doubt, flag
from jaxmc._core.regularity.analysis import Roughness
from jaxmc._core.sharding import ONE_DEVICE, Devices
from jaxmc._kernels.extremes import BODY, Extremes, lanes_for
from jaxmc._kernels.rows import take
from jaxmc._numerics.judge.evidence import Dependence, Evidence, Weights
from jaxmc._numerics.judge.trust import judge, with_rounding
from jaxmc._numerics.weights import Scaled, effective_size
from jaxmc.importance._estimates import Groups, group_sums, safe_norm, safe_root
from jaxmc.importance._genealogy import family_terms

Judgement = tuple[Array, Array, Array]  # Each component's value, standard error and doubt.


class Values(NamedTuple):
    values: Array  # (points, components)
    components: Components
    roughness: np.ndarray


class _Mean(NamedTuple):
    value: Array
    stderr: Array
    terms: Array  # (points, components): they sum to the error.


class Stored(NamedTuple):
    """The weights of a stored sample, and how its points depend on each other."""

    scaled: Scaled
    groups: Groups | None
    devices: Devices
    coarseness: Array | float

    @property
    def dependence(self) -> Dependence:
        return "independent" if self.groups is None else self.groups.kind

    @property
    def ess(self) -> Array:
        """With the copies of one independent point counted once."""
        ancestors = self.groups if self.dependence == "independent" else None
        return effective_size(group_sums(self.scaled.weights, ancestors))

    def weighted_mean(self, f: Values) -> Judgement:
        """sum(w f) / sum(w), with a standard error by the delta method."""
        weights = self.scaled.weights
        mean = self._mean(f.values, weights)
        stderr, doubts = self._judged(mean, f, "ratio")
        if self.groups is None or self.groups.ages is None:
            return mean.value, stderr, doubts
        kin = family_terms(mean.terms, weights, self.groups, f.components)
        extremes = Extremes.of(kin.terms.T, lanes_for(*kin.terms.shape))
        evidence = Evidence(extremes, kin.families, f.components, f.roughness, "families")
        # Families are too few for their tail to raise a doubt, but it does widen the bar.
        of_families = judge(mean.value, kin.stderr, evidence)[0]
        doubts |= flag(kin.too_few & (f.roughness > Roughness.CONSTANT), Doubt.COLLAPSED)
        plain, wide = lax.stop_gradient((stderr, of_families))
        return mean.value, stderr * jnp.where((wide > plain) & (plain > 0), wide / plain, 1), doubts

    def mean_of_products(self, f: Values, normalizer_stderr: Array | None) -> Judgement:
        """mean(w f), in the unit of the largest weight."""
        weights = self.scaled.weights
        mean = self._mean(weights[:, None] * f.values)
        if normalizer_stderr is None:
            return mean.value, *self._judged(mean, f, "sum")
        # The correlation of the two errors is unknown, so they add in full.
        _, of_ratio, doubts = self.weighted_mean(f)
        of_normalizer = f.components.modulus(mean.value) * normalizer_stderr
        return mean.value, jnp.mean(weights) * of_ratio + of_normalizer, doubts

    def error_of_log_mean_weight(self) -> tuple[Array, Array]:
        weights, terms = self.scaled.weights[:, None], self._weight_terms
        # These terms are shares, whose squares need no guard against overflow.
        spread = safe_root(jnp.sum(group_sums(terms, self.groups) ** 2, axis=0))
        relative = _Mean(jnp.ones(1, weights.dtype), self._corrected(spread, None), terms)
        scalar = Components.of(jax.ShapeDtypeStruct((), weights.dtype))
        f = Values(weights, scalar, np.array([Roughness.SMOOTH]))
        stderr, doubts = self._judged(relative, f, "mean")
        return stderr[0], doubts

    def error_of_reweighting(self, new_shares: Array) -> Array:
        """Of the log of the ratio of two targets' normalisers."""
        shares = self.scaled.weights / jnp.sum(self.scaled.weights)
        return safe_norm(group_sums(new_shares - shares, self.groups))

    def _mean(self, values: Array, weights: Array | None = None) -> _Mean:
        if weights is None:
            shares, first = jnp.full(len(values), 1 / len(values), values.dtype), jnp.int32(0)
        else:
            shares, first = (weights / jnp.sum(weights)).astype(values.dtype), jnp.argmax(weights)
        # Measuring from one of the values keeps a constant exact and a large mean from cancelling.
        origin = lax.stop_gradient(take(values, first[None]))
        offsets = jnp.where(shares[:, None] > 0, values - origin, 0)
        shift = jnp.sum(shares[:, None] * offsets, axis=0, keepdims=True)
        terms = shares[:, None] * (offsets - shift)
        spread = safe_norm(group_sums(terms, self.groups))
        return _Mean((origin + shift)[0], self._corrected(spread, weights), terms)

    def _corrected(self, spread: Array, weights: Array | None) -> Array:
        """Bessel's correction, for the effective number of groups. One group gives no error."""
        if weights is None and self.groups is None:
            freedom = jnp.asarray(1 - 1 / len(self.scaled.weights), spread.dtype)
        else:
            weights = jnp.ones_like(self.scaled.weights) if weights is None else weights
            freedom = 1 - 1 / effective_size(group_sums(weights, self.groups))
        return jnp.where(freedom > 1e-6, spread / jnp.sqrt(jnp.maximum(freedom, 1e-6)), jnp.inf)

    @property
    def _weight_terms(self) -> Array:
        weights = self.scaled.weights[:, None]
        return (weights - jnp.mean(weights)) * (1 / jnp.sum(weights))

    def _judged(
        self, mean: _Mean, f: Values, use: Literal["mean", "ratio", "sum"]
    ) -> tuple[Array, Array]:
        weights, terms = lax.stop_gradient((self.scaled.weights, mean.terms))
        joint = None if self.dependence == "replicated" else self.groups
        count = len(weights) if joint is None else min(len(weights), joint.count)
        lanes = lanes_for(len(weights) if joint is None else joint.count, terms.shape[1])
        extremes = of_weights = self._extremes(terms, joint, lanes)
        if use != "mean":
            of_weights = self._extremes(self._weight_terms.astype(terms.dtype), joint, lanes)
        stepped = self.groups is not None and self.groups.stepped | jnp.any(weights == 0)
        facts = f.components, f.roughness, self.dependence, stepped
        about_weights = Weights(of_weights, lax.stop_gradient(self.ess), self.scaled.log_scale, use)
        # No average of varying terms is more accurate than the rounding of those terms.
        typical = jnp.sum(jnp.abs(terms), axis=0) if use != "mean" else jnp.zeros(1, terms.dtype)
        stderr = with_rounding(mean.stderr, jnp.where(typical > 0, abs(mean.value) + typical, 0))
        variation = (
            safe_norm(terms) * len(terms) ** 0.5 if isinstance(self.coarseness, Array) else 0.0
        )
        evidence = Evidence(
            extremes, count, *facts, about_weights, None, self.coarseness, variation
        )
        return judge(mean.value, stderr, evidence)

    def _extremes(self, terms: Array, joint: Groups | None, lanes: int) -> Extremes:
        """Of the sums over `joint` groups. The body is of single points, as it must show jumps."""
        devices = self.devices if joint is None else ONE_DEVICE

        def on_device(terms: Array) -> Extremes:
            above, below, _ = Extremes.of(group_sums(terms, joint).T, lanes)
            body = terms[: 0 if self.dependence == "independent" else BODY].T
            return Extremes(devices.max(above), devices.max(below), devices.gather(body)[0])

        return devices.run(on_device, (terms,), split_in=True, split_out=False)
