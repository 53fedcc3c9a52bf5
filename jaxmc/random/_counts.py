"""Poisson and binomial draws."""

import itertools
import math
import operator
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxmc._core.arguments import require
from jaxmc._core.conversion import as_floats
from jaxmc._core.gradients.refusal import refuse_gradient
from jaxmc._core.status import missing_unless
from jaxmc._core.types import Converted, Numbers, PRNGKey, RawKey, Shape
from jaxmc._kernels.attempts import either, until_accepted
from jaxmc._kernels.bits import Words, subkey
from jaxmc._kernels.blocks import in_blocks, unblocked
from jaxmc._kernels.count_table import MAX_VARIANCE, from_table, suits_table
from jaxmc._kernels.variates import folded_uniforms, next_folded, next_uniform
from jaxmc._numerics.special import LOG_SQRT_2PI, stirling_series, x_minus_log1p
from jaxmc.random._elementwise import OutSharding, as_parameter, result_dtype, sample
from jaxmc.random._gamma import check_method

_SMALL_MEAN = 10  # Transformed rejection is valid from here up.
_MOST_ATTEMPTS = 48  # At most 3 in 10 are rejected.
_NO_GRADIENT = (
    "binomial draws are whole numbers and have no pathwise gradient. Differentiate "
    "jaxmc.expectation over a discrete distribution, or use jax.lax.stop_gradient."
)


def poisson(
    key: PRNGKey,
    lam: Numbers,
    shape: Shape | None = None,
    dtype: DTypeLike | None = None,
    *,
    method: str = "exact",
    out_sharding: OutSharding | None = None,
) -> Array:
    """Poisson draws of mean `lam`, which may be as large as `dtype` can hold: 2.1e9 for int32.

    It uses inversion below a mean of 10, and otherwise Hormann's (1993) transformed rejection,
    PTRS, with the mass function in Loader's (2000) form, which does not cancel. In float32, the
    probability of a single value is right to about 2e-7 sqrt(lam), relatively. A traced invalid
    `lam` gives -1. If 16,384 or more float32 draws share a mean of at most 2,048, they come from a
    table, which resolves tails to 2^-63.

    Args:
        key: a JAX key.
        lam: the mean.
        shape: the shape of the result; by default, that of the parameters.
        dtype: the type of the result.
        method: accepted as in `jax.random`, and without effect.
        out_sharding: as in `jax.random`.

    Returns:
        Integers.

    Raises:
        ValueError: if `lam` is negative, or too large for `dtype`.

    Examples:
        >>> print(f"{mc.random.poisson(jax.random.key(0), 1e6, (1_000_000,)).var() / 1e6:.2f}")
        1.00
    """
    check_method(method)
    dtype = result_dtype(dtype, jnp.integer)
    (rate,) = as_floats(lam=lam)
    widest = min(jnp.iinfo(dtype).max, 2**53 if rate.dtype == np.float64 else 2**36)
    limit = widest - 7 * math.sqrt(widest)
    rule = f"from 0 to {limit:.4g} for {dtype} draws"
    rate = require("lam", rule, lambda x: (x >= 0) & (x <= limit), rate)
    return sample(_poisson, key, shape, dtype, out_sharding, lam=rate)


def binomial(
    key: PRNGKey, n: Numbers, p: Numbers, shape: Shape | None = None, dtype: DTypeLike | None = None
) -> Array:
    """Binomial draws, as floats like `jax.random`'s, for a whole number `n` of trials.

    It uses inversion where n min(p, 1 - p) is below 10, and otherwise Hormann's (1993) BTRS, with
    the mass function in Loader's (2000) form. Past 2^24, float32 rounds the counts. If 16,384 or
    more float32 draws share a distribution with a variance of at most 2,048, they come from a
    table, which resolves tails to 2^-63.

    Args:
        key: a JAX key.
        n: the number of trials.
        p: the chance of success in each.
        shape: the shape of the result; by default, that of the parameters.
        dtype: the type of the result.

    Returns:
        Floats; NaN where a traced parameter is invalid.

    Raises:
        ValueError: unless `n` is a whole number and `p` is from 0 to 1.

    Examples:
        >>> draws = mc.random.binomial(jax.random.key(0), 10, 0.3, (100_000,))
        >>> print(f"{draws.mean():.1f}")
        3.0
    """
    dtype = result_dtype(dtype)
    n, p = as_parameter("n", n, dtype), as_parameter("p", p, dtype)
    n = require_trials(n)
    p = require("p", "from 0 to 1", lambda x: (x >= 0) & (x <= 1), p)
    return sample(_binomial, key, shape, dtype, n=n, p=p)


def require_trials(n: Converted) -> Converted:
    return require("n", "a whole number, at least 0", lambda x: (x >= 0) & (x % 1 == 0), n)


@unblocked
def _poisson(key: RawKey, size: int, dtype: DTypeLike, rate: Array) -> Array:
    rate = lax.stop_gradient(rate)

    def one_by_one() -> Array:
        return in_blocks(_each_poisson, key, (size,), dtype, rate)

    def tabulated() -> Array:
        return from_table(key, size, jnp.floor(rate), lambda k: rate / k).astype(dtype)

    if not suits_table(size, rate):
        return one_by_one()
    rate = lax.optimization_barrier(rate)  # A folded table would round differently.
    return lax.cond(rate <= MAX_VARIANCE, tabulated, one_by_one)  # type: ignore[no-any-return]


def _each_poisson(key: RawKey, size: int, dtype: DTypeLike, rate: Array) -> Array:
    small = rate < _SMALL_MEAN

    def by_inversion() -> Array:
        return _invert(subkey(key, 0), size, jnp.exp(-rate), lambda k: rate * (1 / k))

    def by_rejection() -> Array:
        large = jnp.where(small, jnp.nan, rate)
        return until_accepted(_ptrs, subkey(key, 1), size, large, most=_MOST_ATTEMPTS)

    # Large draws are offsets from the whole part of the rate, so they stay exact past 2^24.
    offsets = _by_mean(small, by_inversion, by_rejection, jnp.zeros(size, rate.dtype))
    draws = jnp.where(small, 0, jnp.floor(rate)).astype(dtype) + offsets.astype(int).astype(dtype)
    return missing_unless(~jnp.isnan(offsets), draws)


@unblocked
def _binomial(key: RawKey, size: int, dtype: DTypeLike, trials: Array, chance: Array) -> Array:
    n, chosen = lax.optimization_barrier(lax.stop_gradient((trials, chance)))
    p = jnp.minimum(chosen, 1 - chosen)

    def unfolded(draws: Array) -> Array:
        return jnp.where(chosen > 0.5, n - draws, draws)

    def one_by_one() -> Array:
        return unfolded(in_blocks(each_binomial, key, (size,), n.dtype, n, p))

    def tabulated() -> Array:
        mode, odds = jnp.floor((n + 1) * p), p / (1 - p)
        draws = from_table(key, size, mode, lambda k: jnp.maximum(n - (k - 1), 0) * odds / k)
        return unfolded(draws.astype(n.dtype))

    if suits_table(size, n, p):
        draws = lax.cond(n * p * (1 - p) <= MAX_VARIANCE, tabulated, one_by_one)
    else:
        draws = one_by_one()
    return refuse_gradient(draws, (trials, chance), _NO_GRADIENT)


def each_binomial(key: RawKey, size: int, dtype: DTypeLike, n: Array, p: Array) -> Array:
    small = n * p < _SMALL_MEAN

    def by_inversion() -> Array:
        first, odds = jnp.exp(n * jnp.log1p(-p)), p / (1 - p)
        return _invert(
            subkey(key, 0), size, first, lambda k: jnp.maximum(n - (k - 1), 0) * odds / k
        )

    def by_rejection() -> Array:
        large = jnp.where(small, jnp.nan, p)
        return until_accepted(_btrs, subkey(key, 1), size, n, large, most=_MOST_ATTEMPTS)

    return _by_mean(small, by_inversion, by_rejection, jnp.zeros(size, n.dtype))


def _by_mean(
    small: Array, by_inversion: Callable[[], Array], by_rejection: Callable[[], Array], zeros: Array
) -> Array:
    inverted = either(small, by_inversion, lambda: zeros)
    return either(~small, by_rejection, lambda: inverted)


def _invert(key: RawKey, size: int, first: Array, ratio: Callable[[int], Array]) -> Array:
    """Draw by inversion, for a mean below 10: P(0) = `first`, and P(k) = P(k - 1) `ratio(k)`."""
    terms = 52 if first.dtype == jnp.float64 else 38  # Past these, less mass than u resolves.
    masses = list(itertools.accumulate(map(ratio, range(1, terms)), operator.mul, initial=first))
    # Each half of u is compared with sums taken from its own end, so both tails are accurate.
    tail, is_upper = folded_uniforms(key, size, first.dtype)
    from_below = sum(tail > total for total in itertools.accumulate(masses[:12]))
    from_above = sum(tail <= total for total in itertools.accumulate(masses[:0:-1]))
    return jnp.where(is_upper, from_above, from_below).astype(first.dtype)


def _propose(words: Words, a: Array, b: Array) -> tuple[Array, Array]:
    """Draw Hormann's transformed uniform: a centred proposal, and a height under its hat."""
    edge, is_upper = next_folded(words, b.dtype)
    proposal = (2 * a / edge + b) * jnp.where(is_upper, 0.5 - edge, edge - 0.5)
    return proposal, next_uniform(words, b.dtype) / (a / edge**2 + b)


def _deviance(count: Array, excess: Array) -> Array:
    """Return one factorial's part of -log(mass), for a `count` that is `excess` over its mean."""
    error = stirling_series(count)
    for k in range(1, 10 if count.dtype == jnp.float64 else 3):
        exact = math.lgamma(k) - (k - 0.5) * math.log(k) + k - LOG_SQRT_2PI
        error = jnp.where(count == k, exact, error)
    return count * x_minus_log1p(-excess / count) + error


def _ptrs(words: Words, rate: Array) -> tuple[Array, Array]:
    """Make one attempt at a Poisson draw less floor(rate), with Hormann's (1993) constants."""
    b = 0.931 + 2.53 * jnp.sqrt(rate)
    proposal, height = _propose(words, -0.059 + 0.02483 * b, b)
    whole = jnp.floor(rate)
    offset = jnp.floor(proposal + (rate - whole) + 0.43)
    successor = whole + offset + 1
    height *= (1.1239 + 1.1328 / (b - 3.4)) * rate * lax.rsqrt(successor)
    log_mass = -_deviance(successor, offset + 1 - (rate - whole)) - LOG_SQRT_2PI
    return offset, (successor < 1) | (jnp.log(height) > log_mass)


def _btrs(words: Words, n: Array, p: Array) -> tuple[Array, Array]:
    """Make one attempt at a binomial draw, with Hormann's (1993) constants."""
    mean = n * p
    spread, whole = jnp.sqrt(mean * (1 - p)), jnp.floor(mean)
    b = 1.15 + 2.53 * spread
    proposal, height = _propose(words, -0.0873 + 0.0248 * b + 0.01 * p, b)
    offset = jnp.floor(proposal + (mean - whole) + 0.5)

    def mass(offset: Array) -> tuple[Array, Array]:
        """Return the mass at `whole + offset`, up to a constant, as a factor and an exponent."""
        wins, losses = whole + offset + 1, n - whole - offset + 1
        excess = offset - (mean - whole) + 1 - 2 * p
        exponent = -_deviance(wins, excess) - _deviance(losses, -excess)
        return jnp.sqrt(wins * (losses / n)), exponent

    (factor, exponent), (top_factor, top) = mass(offset), mass(jnp.floor(mean - whole + p))
    height *= (2.83 + 5.1 / b) * spread * top_factor / factor
    outside = (offset < -whole) | (offset > n - whole)
    return whole + offset, outside | (jnp.log(height) > exponent - top)
