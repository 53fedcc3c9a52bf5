"""Weighted means and variances that merge without saturating, cancelling or overflowing."""

from typing import NamedTuple, Self

import chex
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from jaxmc._core.compiling.platforms import materialize
from jaxmc._kernels.extremes import Extremes
from jaxmc._kernels.reductions import checked_peak


class Deviations(NamedTuple):
    of_values: Array  # weight x (z - mean), with shape (components, points).
    of_weights: Array  # weight - mean weight.


class Moments(NamedTuple):
    """Statistics of vectors z with weights w, which are kept relative to exp(`log_scale`).

    The total weight and the mean are each a sum of a high and a low part, so float32 stays right
    over billions of terms. `weight_spread` sums the weights' own squared deviations, over `count`
    points. With d = (z - mean) / unit, the last three fields are sums of w^2 d,
    w^2 d^2, and w^2 d d' where d' ranges over the last components only: the controls.
    """

    log_scale: Array
    weight: Array
    weight_low: Array
    weight_squares: Array
    count: Array  # type: ignore[assignment]
    weight_spread: Array
    mean: Array
    mean_low: Array
    unit: Array
    first: Array
    second: Array
    cross: Array

    @classmethod
    def empty(cls, replicates: int, components: int, controls: int, dtype: DTypeLike) -> Self:
        """Return the moments of no points, with a leading axis for the replicates."""
        scalar, vector = jnp.zeros(replicates, dtype), jnp.zeros((replicates, components), dtype)
        cross = jnp.zeros((replicates, components, controls), dtype)
        fields = dict.fromkeys(cls._fields, scalar)
        fields |= dict.fromkeys(("mean", "mean_low", "unit", "first", "second"), vector)
        return cls(**fields)._replace(log_scale=scalar - jnp.inf, cross=cross)

    @classmethod
    def of_batch(
        cls,
        log_weights: Array,
        z: Array,
        points: Array,
        *,
        controls: int,
        blocks: int,
        unit_weights: bool,
    ) -> tuple[Self, Deviations]:
        """Summarise `z`, of shape (components, columns). Each column stands for some `points`.

        `unit_weights` promises logs of 0 or -inf. The largest terms are found in `blocks`, so that
        `Extremes.of_blocks` can share that pass.
        """
        chex.assert_shape([log_weights, points], z.shape[1:])
        if unit_weights:
            w = (log_weights == 0).astype(z.dtype)
            log_scale, anchor = log_weights[0], z[:, 0]
        else:
            log_scale = checked_peak(lax.stop_gradient(log_weights))
            w = jnp.exp(log_weights - jnp.where(log_scale == -jnp.inf, 0, log_scale))
            w = materialize(w)
            anchor = lax.dynamic_index_in_dim(z, jnp.argmax(w), 1, keepdims=False)
        total, count = jnp.sum(w), jnp.sum(points)
        of_weights, w = materialize(w - points * (total / jnp.maximum(count, 1))), w[None]
        # Measuring from one of the points keeps a constant exact and a large mean from cancelling.
        anchor = jnp.where(total > 0, lax.stop_gradient(anchor), 0)
        offsets = jnp.where(w > 0, z - anchor[:, None], 0)
        # XLA's fused reductions are several times slower than the product followed by the sum.
        shift = jnp.sum(materialize(w * offsets), axis=1) / jnp.where(total > 0, total, 1)
        terms = materialize(w * (offsets - shift[:, None]))
        deviations, extremes = Deviations(terms, of_weights), Extremes.of_blocks(terms, blocks)
        unit = jnp.max(jnp.maximum(extremes.above, extremes.below), axis=1)
        terms = materialize(terms / jnp.where(unit > 0, unit, 1)[:, None])
        mean, mean_low = _two_sum(anchor, shift)
        first = (
            jnp.zeros_like(shift) if unit_weights else jnp.matmul(terms, w[0], precision="highest")
        )
        moments = cls(
            log_scale=log_scale.astype(z.dtype),
            weight=total,
            weight_low=jnp.zeros_like(total),
            weight_squares=jnp.sum(w * w),
            count=count,
            weight_spread=jnp.sum(of_weights**2),
            mean=mean,
            mean_low=mean_low,
            unit=unit,
            first=first,
            second=jnp.sum(terms * terms, axis=1),
            cross=jnp.matmul(terms, terms[len(z) - controls :].T, precision="highest"),
        )
        return moments, deviations

    @property
    def effective_size(self) -> Array:
        """Kish's effective sample size."""
        return self.weight**2 / self.weight_squares

    def merge(self, other: Self) -> Self:
        """Combine the moments of two sets of points (Chan, Golub and LeVeque, 1983)."""
        log_scale = jnp.maximum(self.log_scale, other.log_scale)
        mine, theirs = (rescaling(part.log_scale, log_scale) for part in (self, other))
        added = other.weight * theirs
        low = self.weight_low * mine + other.weight_low * theirs
        weight, lost = _two_sum(self.weight * mine, added)
        weight, weight_low = _two_sum(weight, lost + low)
        divisor = jnp.where(weight > 0, weight, 1)
        fraction, rest = added / divisor, self.weight * mine / divisor
        gap = (other.mean - self.mean) + (other.mean_low - self.mean_low)
        # Move from the heavier side, so that an empty or negligible side costs no precision.
        mean, mean_low = _two_sum(
            jnp.where(fraction > 0.5, other.mean, self.mean),
            jnp.where(fraction > 0.5, other.mean_low - gap * rest, self.mean_low + gap * fraction),
        )
        moves = (-gap * fraction * mine, gap * rest * theirs)
        reach = jnp.maximum(self.unit * mine, other.unit * theirs)
        unit = lax.stop_gradient(jnp.maximum(reach, jnp.maximum(*map(jnp.abs, moves))))
        ours = _recentred(self, mine, moves[0], unit)
        yours = _recentred(other, theirs, moves[1], unit)
        squares, first, second, cross = (a + b for a, b in zip(ours, yours, strict=True))

        count = self.count + other.count
        a, b = (part.weight / jnp.maximum(part.count, 1) for part in (self, other))
        between = (a * mine - b * theirs) ** 2 * self.count / jnp.maximum(count, 1)
        within = self.weight_spread * mine**2 + other.weight_spread * theirs**2
        return type(self)(
            log_scale=log_scale,
            weight=weight,
            weight_low=weight_low,
            weight_squares=squares,
            count=count,
            weight_spread=within + between * other.count,
            mean=mean,
            mean_low=mean_low,
            unit=unit,
            first=first,
            second=second,
            cross=cross,
        )


def _recentred(
    moments: Moments, factor: Array, move: Array, unit: Array
) -> tuple[Array, Array, Array, Array]:
    """Return `weight_squares`, `first`, `second` and `cross` about a mean `move / factor` away.

    The weights are multiplied by `factor`, and the deviations are measured in `unit`.
    """
    divisor = jnp.where(unit > 0, unit, 1)
    ratio, move = moments.unit * factor / divisor, move / divisor
    first, squares = moments.first * ratio, moments.weight_squares
    controls = slice(len(unit) - moments.cross.shape[1], None)

    def outer(a: Array, b: Array) -> Array:
        return a[:, None] * b[None, controls]

    cross = moments.cross * outer(ratio, ratio) + outer(first, move) + outer(move, first)
    return (
        squares * factor**2,
        (first + squares * move) * factor,
        moments.second * ratio**2 + move * (2 * first + squares * move),
        cross + squares * outer(move, move),
    )


def rescaling(own: Array, common: Array) -> Array:
    """Return exp(own - common), or 1 where both are -inf."""
    return jnp.exp(jnp.where(own == common, 0, own - common))


def _two_sum(a: Array, b: Array) -> tuple[Array, Array]:
    """Return the rounded sum, and exactly what the rounding lost (Knuth)."""
    total = a + b
    a, b, fixed = lax.stop_gradient((a, b, total))
    from_b = fixed - a
    return total, (a - (fixed - from_b)) + (b - from_b)
