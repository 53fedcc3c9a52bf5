"""What is known of an array over a box, and how it is rounded outward."""

from collections.abc import Callable
from typing import NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike, DTypeLike

E = TypeVar("E", bound="Enclosure")

PER_AXIS = ("slope", "blur")  # The fields that have the box's axes in front.


class Enclosure(NamedTuple):
    """Two bounds on each entry, which hold for its exact value and for any float evaluation.

    Unless it is NaN, the entry lies from `low` to `high`. And with the box scaled to
    -1 <= t <= 1, it is within `sum(blur) + error` of `centre + slope @ t`. That is the mean-value
    form, in which `slope` and `blur` are the middle and the radius of an interval gradient. They
    have the box's axes in front. Where the function jumps, the slope is 0 and the blur covers the
    jump, so the form is never applied across one.

    Booleans and integers are held as floats too.
    """

    low: Array
    high: Array
    may_be_nan: Array
    centre: Array
    error: Array
    slope: Array
    blur: Array

    @classmethod
    def of_box(cls, low: Array, high: Array) -> Self:
        centre, radius = low / 2 + high / 2, high / 2 - low / 2
        error = 2 * jnp.finfo(low.dtype).eps * jnp.maximum(abs(low), abs(high))
        slope = jnp.diag(radius)
        may_be_nan = jnp.zeros(low.shape, bool)
        return cls(low, high, may_be_nan, centre=centre, error=error, slope=slope, blur=0 * slope)

    @classmethod
    def of_range(cls, low: Array, high: Array, may_be_nan: Array, blame: Array) -> Self:
        """Enclose an interval, and divide its width among the axes in proportion to `blame`."""
        is_finite = (abs(low) < jnp.inf) & (abs(high) < jnp.inf)
        radius = jnp.where(low >= high, 0, high / 2 - low / 2)
        blur, rest = shared_out(radius, blame)
        centre = jnp.where(is_finite, low / 2 + high / 2, 0)
        rounding = 2 * jnp.finfo(low.dtype).eps * jnp.maximum(abs(low), abs(high))
        error, slope = rest + rounding, jnp.zeros_like(blur)
        return cls(low, high, may_be_nan, centre=centre, error=error, slope=slope, blur=blur)

    def constant(self, value: ArrayLike) -> Self:
        """Enclose a value that is constant over the same box. NaN is the empty interval."""
        x = jnp.asarray(value).astype(self.low.dtype)
        is_nan, flat = jnp.isnan(x), jnp.zeros((len(self.slope), *x.shape), x.dtype)
        low, high = jnp.where(is_nan, jnp.inf, x), jnp.where(is_nan, -jnp.inf, x)
        error = jnp.zeros_like(x)
        return type(self)(low, high, is_nan, centre=x, error=error, slope=flat, blur=flat)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.low.shape

    @property
    def ends(self) -> tuple[Array, Array]:
        return self.low, self.high

    @property
    def smear(self) -> Array:
        """How much each axis of the box adds to the width."""
        return abs(self.slope) + self.blur

    @property
    def blame(self) -> Array:
        """The smear of each axis, capped so that it can be summed."""
        return jnp.fmin(self.smear, float(jnp.finfo(self.low.dtype).max) / 2**16)

    @property
    def magnitude(self) -> Array:
        return jnp.maximum(abs(self.low), abs(self.high))

    @property
    def is_zero(self) -> Array:
        return (self.low == 0) & (self.high == 0)

    def each(self, function: Callable[[Array], Array]) -> Self:
        """Apply a function that only moves entries about to every field."""
        pairs = zip(self._fields, self, strict=True)
        fields = [(jax.vmap(function) if n in PER_AXIS else function)(x) for n, x in pairs]
        return type(self)(*fields)

    def broadcast(self, shape: tuple[int, ...]) -> Self:
        return self if shape == self.shape else self.each(lambda x: jnp.broadcast_to(x, shape))

    def within(self, low: ArrayLike, high: ArrayLike) -> Self:
        """Intersect the interval with other bounds on the same value. A NaN bound says nothing."""
        return self._replace(low=jnp.fmax(self.low, low), high=jnp.fmin(self.high, high))

    def widened(self, amount: ArrayLike) -> Self:
        low, high = self.low - amount, self.high + amount
        return self._replace(
            low=jnp.where(jnp.isnan(low), self.low, low),
            high=jnp.where(jnp.isnan(high), self.high, high),
            error=self.error + amount,
        )

    def rounded(self, dtype: DTypeLike, ulps: ArrayLike = 2, underflows: ArrayLike = False) -> Self:
        """Round outward by `ulps` epsilons of `dtype`, and then intersect the two bounds.

        An end keeps its sign, so that a quantity that cannot be negative is still known not to be.
        """
        if not jnp.issubdtype(dtype, jnp.floating):
            return self._as_whole(dtype)
        limits = jnp.finfo(dtype)
        pad, most = ulps * float(limits.eps), float(limits.max)
        tiny = jnp.where(underflows, float(limits.tiny), 0)
        low = jnp.where(jnp.signbit(self.low), self.low * (1 + pad) - tiny, self.low * (1 - pad))
        high = jnp.where(
            jnp.signbit(self.high), self.high * (1 - pad), self.high * (1 + pad) + tiny
        )
        if limits.bits < jnp.finfo(low.dtype).bits:
            low = jnp.where((low > 0) & (low < limits.tiny.item()), 0, low)
            high = jnp.where((high < 0) & (high > -limits.tiny.item()), 0, high)
        reach = jnp.sum(self.smear, axis=0) + self.error
        own = (len(self.slope) + 4) * float(jnp.finfo(low.dtype).eps)
        flushed = 8 * (len(self.slope) + 1) * float(limits.tiny)  # Terms may have underflowed.
        added = pad * (abs(self.centre) + reach) + own * reach + flushed
        # The mean-value form knows nothing of a float that has become infinite.
        overflows = ~((low >= -most) & (high <= most))
        error = jnp.where(overflows, jnp.inf, self.error + added)
        reach = jnp.where(overflows, jnp.inf, reach + added)
        low = jnp.where(low >= -most, jnp.minimum(low, most), -jnp.inf)
        high = jnp.where(high <= most, high, jnp.inf)
        whole = self._replace(low=low, high=high, error=error)
        return whole.within(self.centre - reach, self.centre + reach)

    def or_range(self, blame: Array, is_valid: ArrayLike = True) -> Self:
        """Restart the mean-value form from the interval where it is invalid, or is wider."""
        keeps = is_valid & (jnp.sum(self.blur, axis=0) + self.error < (self.high - self.low) / 2)
        return choose(keeps, self, self.of_range(self.low, self.high, self.may_be_nan, blame))

    def _as_whole(self, dtype: DTypeLike) -> Self:
        if dtype == jnp.bool_:
            return self
        near, limits = self.rounded(self.low.dtype), jnp.iinfo(dtype)
        low, high = jnp.ceil(near.low), jnp.floor(near.high)
        first, last = float(limits.min), float(limits.max)
        wraps = (low < first) | (high > last)
        ends = jnp.where(wraps, first, low), jnp.where(wraps, last, high)
        return self.of_range(*ends, jnp.zeros(self.shape, bool), self.blame)


def choose(condition: ArrayLike, then: E, otherwise: E) -> E:
    pairs = zip(then, otherwise, strict=True)
    return type(then)(*(jnp.where(condition, a, b) for a, b in pairs))


def shared_out(amount: Array, blame: Array) -> tuple[Array, Array]:
    """Divide `amount` among the axes, and return also what is left where no axis is to blame."""
    total = jnp.sum(blame, axis=0)
    parts = jnp.where(blame > 0, amount * (blame / total), 0)
    return parts, jnp.where(total > 0, 0, amount)
