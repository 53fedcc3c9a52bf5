"""Sums, products, comparisons and choices of enclosures that have one shape."""

import functools
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from jaxmc._numerics.enclosures.enclosure import Enclosure, choose, shared_out


def negate(a: Enclosure) -> Enclosure:
    return a._replace(low=-a.high, high=-a.low, centre=-a.centre, slope=-a.slope)


def add(dtype: DTypeLike, a: Enclosure, b: Enclosure) -> Enclosure:
    clashes = (a.high == jnp.inf) & (b.low == -jnp.inf)
    clashes |= (a.low == -jnp.inf) & (b.high == jnp.inf)
    total = Enclosure(*(x + y for x, y in zip(a, b, strict=True)))
    # Beside an end that is surely infinite, the sum is that or NaN.
    high = jnp.where((a.high == -jnp.inf) | (b.high == -jnp.inf), -jnp.inf, total.high)
    return total._replace(high=high, may_be_nan=total.may_be_nan | clashes).rounded(dtype)


def subtract(dtype: DTypeLike, a: Enclosure, b: Enclosure) -> Enclosure:
    return add(dtype, a, negate(b))


def scale(dtype: DTypeLike, a: Enclosure, by: Array, *, divides: bool = False) -> Enclosure:
    """Enclose `a * by` or `a / by`, for a `by` that is the same all over the box."""
    return unrounded_scale(a, by, divides).rounded(dtype, 3, ~a.is_zero & (by != 0))


def unrounded_scale(a: Enclosure, by: Array, divides: bool = False) -> Enclosure:
    by = by.astype(a.low.dtype)

    def scaled(x: Array) -> Array:
        return x / by if divides else x * by

    ends = scaled(a.low), scaled(a.high)
    is_undefined = jnp.isnan(scaled(jnp.zeros_like(a.low))) & (a.low <= 0) & (a.high >= 0)
    may_be_nan = a.may_be_nan | is_undefined | jnp.isnan(ends[0]) | jnp.isnan(ends[1])
    first, last = (jnp.where(jnp.isnan(end), 0, end) for end in ends)
    # An axis that played no part must not come to be blamed through 0 x inf.
    slope, blur = (jnp.where(x == 0, 0, scaled(x)) for x in (a.slope, a.blur))
    return Enclosure(
        low=jnp.minimum(first, last),
        high=jnp.maximum(first, last),
        may_be_nan=may_be_nan,
        centre=scaled(a.centre),
        error=abs(scaled(a.error)),
        slope=slope,
        blur=abs(blur),
    )


def multiply(dtype: DTypeLike, a: Enclosure, b: Enclosure) -> Enclosure:
    def zero_by_infinite(a: Enclosure, b: Enclosure) -> Array:
        return (a.low <= 0) & (a.high >= 0) & (b.magnitude == jnp.inf)

    def is_one_signed(x: Enclosure) -> Array:
        return (x.low >= 0) | (x.high <= 0)

    corners = [jnp.where((x == 0) | (y == 0), 0, x * y) for x in a.ends for y in b.ends]
    low, high = functools.reduce(jnp.minimum, corners), functools.reduce(jnp.maximum, corners)
    may_be_nan = a.may_be_nan | b.may_be_nan | zero_by_infinite(a, b) | zero_by_infinite(b, a)
    reach_a, reach_b = (jnp.sum(x.smear, axis=0) + x.error for x in (a, b))
    by_a, by_b = abs(b.centre) + reach_b / 2, abs(a.centre) + reach_a / 2
    cancelled = jnp.finfo(low.dtype).eps * (by_a * reach_a + by_b * reach_b)
    product = Enclosure(
        low=low,
        high=high,
        may_be_nan=may_be_nan,
        centre=a.centre * b.centre,
        error=by_a * a.error + by_b * b.error + 2 * cancelled,
        slope=b.centre * a.slope + a.centre * b.slope,
        blur=by_a * a.blur + by_b * b.blur + (abs(a.slope) * reach_b + abs(b.slope) * reach_a) / 2,
    ).rounded(dtype, 2, ~a.is_zero & ~b.is_zero)
    is_negative = is_one_signed(a) & is_one_signed(b) & ((a.low >= 0) != (b.low >= 0))
    product = product.within(-jnp.inf, jnp.where(is_negative, 0, jnp.inf))
    return product.or_range(_relative_blame(a) + _relative_blame(b))


def _relative_blame(a: Enclosure) -> Array:
    """Divide among the axes a factor's relative width, which is what it adds to a product's."""
    return shared_out(jnp.fmin((a.high - a.low) / a.magnitude, 2), a.blame)[0]


def truth(is_sure: Array, is_possible: Array, blame: Array) -> Enclosure:
    low, high = is_sure.astype(blame.dtype), is_possible.astype(blame.dtype)
    return Enclosure.of_range(low, high, jnp.zeros(low.shape, bool), blame)


def logical_not(a: Enclosure) -> Enclosure:
    return a._replace(low=1 - a.high, high=1 - a.low, centre=1 - a.centre, slope=-a.slope)


def _compared(is_sure: Array, is_possible: Array, a: Enclosure, b: Enclosure) -> Enclosure:
    """Enclose the truth of a comparison, given that every comparison with NaN is false."""
    is_sure &= ~(a.may_be_nan | b.may_be_nan)
    return truth(is_sure & is_possible, is_possible, a.blame + b.blame)


def less(a: Enclosure, b: Enclosure) -> Enclosure:
    return _compared(a.high < b.low, a.low < b.high, a, b)


def at_most(a: Enclosure, b: Enclosure) -> Enclosure:
    return _compared(a.high <= b.low, a.low <= b.high, a, b)


def equal(a: Enclosure, b: Enclosure) -> Enclosure:
    return _compared(
        (a.high <= b.low) & (b.high <= a.low), (a.low <= b.high) & (b.low <= a.high), a, b
    )


def is_number(a: Enclosure) -> Enclosure:
    return truth(~a.may_be_nan, jnp.ones(a.shape, bool), a.blame)


def is_finite(a: Enclosure) -> Enclosure:
    return _compared(a.magnitude < jnp.inf, (a.high > -jnp.inf) & (a.low < jnp.inf), a, a)


def select(which: Enclosure, *cases: Enclosure) -> Enclosure:
    """Enclose case number `which`, clamped. Where that is in doubt, take the candidates' hull."""
    first, last = (jnp.clip(end, 0, len(cases) - 1) for end in which.ends)
    chosen, may_be_nan = cases[0], jnp.array(False)
    low, high = which.constant(jnp.nan).ends  # The hull starts empty.
    for number, case in enumerate(cases):
        is_candidate = (first <= number) & (number <= last)
        chosen = choose(first == number, case, chosen) if number else case
        low = jnp.minimum(low, jnp.where(is_candidate, case.low, jnp.inf))
        high = jnp.maximum(high, jnp.where(is_candidate, case.high, -jnp.inf))
        may_be_nan |= is_candidate & case.may_be_nan
    # To split along what decides the choice is what narrows the hull, if anything does.
    blame = jnp.where(jnp.any(which.blame > 0, axis=0), which.blame, sum(c.blame for c in cases))
    return choose(first == last, chosen, Enclosure.of_range(low, high, may_be_nan, blame))


def maximum(a: Enclosure, b: Enclosure) -> Enclosure:
    low, high = jnp.maximum(a.low, b.low), jnp.maximum(a.high, b.high)
    either = Enclosure.of_range(low, high, a.may_be_nan | b.may_be_nan, a.blame + b.blame)
    larger = choose(a.low >= b.high, a, choose(b.low >= a.high, b, either))
    return larger._replace(low=low, high=high, may_be_nan=either.may_be_nan)


def minimum(a: Enclosure, b: Enclosure) -> Enclosure:
    return negate(maximum(negate(a), negate(b)))


def stepped(step: Callable[[Array], Array], a: Enclosure) -> Enclosure:
    """Enclose an exact function that never decreases, such as `floor`."""
    return Enclosure.of_range(step(a.low), step(a.high), a.may_be_nan, a.blame)


def whole_quotient(a: Enclosure, b: Enclosure) -> Enclosure:
    """Enclose `trunc(a / b)`."""
    corners = [jnp.round((x - lax.rem(x, y)) / y) for x in a.ends for y in b.ends]
    low, high = functools.reduce(jnp.minimum, corners), functools.reduce(jnp.maximum, corners)
    is_undefined = ((b.low <= 0) & (b.high >= 0)) | jnp.isnan(low)
    is_coarse = jnp.maximum(-low, high) * jnp.finfo(low.dtype).eps > 1 / 16
    low = jnp.where(is_undefined | is_coarse, -jnp.inf, low)
    high = jnp.where(is_undefined | is_coarse, jnp.inf, high)
    may_be_nan = a.may_be_nan | b.may_be_nan | is_undefined
    return Enclosure.of_range(low, high, may_be_nan, a.blame + b.blame)


def remainder(dtype: DTypeLike, a: Enclosure, b: Enclosure) -> Enclosure:
    """Enclose `lax.rem`, whose result has the sign of `a`."""
    count = whole_quotient(a, b)
    low, high = jnp.where(a.low < 0, -b.magnitude, 0), jnp.where(a.high > 0, b.magnitude, 0)
    wrapped = Enclosure.of_range(low, high, count.may_be_nan, a.blame + b.blame)
    shifted = subtract(dtype, a, scale(dtype, b, count.low)).within(low, high)
    is_fixed = (a.low == a.high) & (b.low == b.high) & ~count.may_be_nan
    exact = a.constant(lax.rem(a.low, b.low))
    return choose(is_fixed, exact, choose(count.low == count.high, shifted, wrapped))


def along_tangent(a: Enclosure, pivot: Array, value: Array, slope: Array, bend: Array) -> Enclosure:
    """Return the mean-value form of g(a), with the interval still that of `a`.

    The function g must lie between its tangent at `pivot` and that line plus `bend`.
    """
    blur, rest = shared_out(abs(bend) / 2, a.blame)
    offset = slope * (a.centre - pivot)
    cancelled = 2 * jnp.finfo(value.dtype).eps * (abs(offset) + abs(value))
    return a._replace(
        centre=value + offset + bend / 2,
        error=abs(slope) * a.error + rest + cancelled,
        slope=slope * a.slope,
        blur=abs(slope) * a.blur + blur,
    )
