"""Gamma draws, and the beta, Dirichlet, chi-squared and Student t draws made from them."""

import functools

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxmc._core.arguments import as_shape, check_option, require_positive
from jaxmc._core.gradients.rules import with_rule
from jaxmc._core.types import Numbers, PRNGKey, PyTree, RawKey, Shape
from jaxmc._kernels.attempts import either, until_accepted
from jaxmc._kernels.bits import Words, subkey
from jaxmc._kernels.blocks import ArraySampler, blocks_of
from jaxmc._kernels.fusable import log_positive, polynomial, short_polynomial
from jaxmc._kernels.variates import exponentials, next_normals, next_uniform, uniforms
from jaxmc._numerics import tails
from jaxmc.random._elementwise import (
    OutSharding,
    as_parameter,
    place,
    result_dtype,
    result_shape,
    sample,
    working_dtype,
)

_BLOCK = 2**21  # A CPU keeps up to 32 MB of temporaries mapped from one call to the next.
_MOST_ATTEMPTS = 20  # Fewer than 1 in 20 is rejected.


def check_method(method: str) -> None:
    """`method` can pick an approximation in `jax.random`. Here every draw is exact."""
    check_option("method", method, ("exact", "approximate"))


def gamma(
    key: PRNGKey,
    a: Numbers,
    shape: Shape | None = None,
    dtype: DTypeLike | None = None,
    *,
    method: str = "exact",
    out_sharding: OutSharding | None = None,
) -> Array:
    """Gamma draws of shape parameter `a` and unit rate, differentiable in `a`.

    It uses Marsaglia and Tsang's (2000) rejection method, with the test rewritten so that it does
    not cancel at large `a`, and implicit gradients (Figurnov, Mohamed and Mnih, 2018). For `a`
    below about 0.1, float32 draws can underflow to 0: use `loggamma`.

    Args:
        key: a JAX key.
        a: the shape parameter.
        shape: the shape of the result; by default, that of the parameters.
        dtype: the type of the result.
        method: accepted as in `jax.random`, and without effect.
        out_sharding: as in `jax.random`.

    Returns:
        Floats; NaN where a traced parameter is invalid.

    Raises:
        ValueError: if `a` is not positive.

    Examples:
        >>> print(f"{mc.random.gamma(jax.random.key(0), 2.5, (1_000_000,)).mean():.1f}")
        2.5
    """
    return _sample_positive(draw_gamma, key, shape, dtype, method, out_sharding, a=a)


def loggamma(
    key: PRNGKey,
    a: Numbers,
    shape: Shape | None = None,
    dtype: DTypeLike | None = None,
    *,
    method: str = "exact",
    out_sharding: OutSharding | None = None,
) -> Array:
    """Logs of `gamma` draws (Marsaglia and Tsang, 2000), which do not underflow at small `a`.

    In float32 they reach down to -22.9 / a.

    Args:
        key: a JAX key.
        a: the shape parameter.
        shape: the shape of the result; by default, that of the parameters.
        dtype: the type of the result.
        method: accepted as in `jax.random`, and without effect.
        out_sharding: as in `jax.random`.

    Returns:
        Floats; NaN where a traced parameter is invalid.

    Raises:
        ValueError: if `a` is not positive.

    Examples:
        >>> draws = mc.random.loggamma(jax.random.key(0), 0.5, (100_000,))
        >>> print(f"{draws.mean():.1f}")
        -2.0
    """
    return _sample_positive(draw_loggamma, key, shape, dtype, method, out_sharding, a=a)


def beta(
    key: PRNGKey,
    a: Numbers,
    b: Numbers,
    shape: Shape | None = None,
    dtype: DTypeLike | None = None,
    *,
    method: str = "exact",
    out_sharding: OutSharding | None = None,
) -> Array:
    """Beta draws as X / (X + Y) for two gammas (Devroye, 1986, IX.4), differentiable in both.

    The ratio is formed from logs where a gamma could underflow, so tiny parameters are right.
    Their draws often round to exactly 0 or 1.

    Args:
        key: a JAX key.
        a: the first shape parameter. The mean is a / (a + b).
        b: the second shape parameter.
        shape: the shape of the result; by default, that of the parameters.
        dtype: the type of the result.
        method: accepted as in `jax.random`, and without effect.
        out_sharding: as in `jax.random`.

    Returns:
        Floats; NaN where a traced parameter is invalid.

    Raises:
        ValueError: if a parameter is not positive.

    Examples:
        >>> draws = mc.random.beta(jax.random.key(0), 1, 4, (100_000,))
        >>> print(f"{draws.mean():.1f}")
        0.2
    """
    return _sample_positive(draw_beta, key, shape, dtype, method, out_sharding, a=a, b=b)


def chisquare(
    key: PRNGKey,
    df: Numbers,
    shape: Shape | None = None,
    dtype: DTypeLike | None = None,
    *,
    method: str = "exact",
    out_sharding: OutSharding | None = None,
) -> Array:
    """Chi-squared draws as 2 Gamma(df / 2), with the algorithm, gradient and limits of `gamma`.

    Args:
        key: a JAX key.
        df: the degrees of freedom.
        shape: the shape of the result; by default, that of the parameters.
        dtype: the type of the result.
        method: accepted as in `jax.random`, and without effect.
        out_sharding: as in `jax.random`.

    Returns:
        Floats; NaN where a traced parameter is invalid.

    Raises:
        ValueError: if `df` is not positive.

    Examples:
        >>> draws = mc.random.chisquare(jax.random.key(0), 3, (100_000,))
        >>> print(f"{draws.mean():.1f}")
        3.0
    """
    return _sample_positive(_draw_chisquare, key, shape, dtype, method, out_sharding, df=df)


def t(
    key: PRNGKey,
    df: Numbers,
    shape: Shape = (),
    dtype: DTypeLike | None = None,
    *,
    out_sharding: OutSharding | None = None,
) -> Array:
    """Student t draws by Bailey's (1994) polar method, differentiable in `df`.

    Tails reach a probability of about 1e-10. For `df` below about 0.25, a true draw can exceed
    the range of float32, and is then infinite.

    Args:
        key: a JAX key.
        df: the degrees of freedom.
        shape: the shape of the result.
        dtype: the type of the result.
        out_sharding: as in `jax.random`.

    Returns:
        Floats; NaN where a traced parameter is invalid.

    Raises:
        ValueError: if `df` is not positive.

    Examples:
        >>> draws = mc.random.t(jax.random.key(0), 12, (100_000,))
        >>> print(f"{draws.var():.1f}")
        1.2
    """
    wanted = None if isinstance(shape, tuple) and not shape else shape
    return _sample_positive(draw_t, key, wanted, dtype, "exact", out_sharding, df=df)


def dirichlet(
    key: PRNGKey,
    alpha: Numbers,
    shape: Shape | None = None,
    dtype: DTypeLike | None = None,
    *,
    out_sharding: OutSharding | None = None,
) -> Array:
    """Dirichlet draws over the last axis of `alpha`, differentiable in it.

    They are normalised gammas (Devroye, 1986, XI.4), formed from logs so that tiny concentrations
    give rows that sum to 1. Single entries can underflow to 0.

    Args:
        key: a JAX key.
        alpha: the concentrations.
        shape: the shape of the batch; by default, that of `alpha` without its last axis.
        dtype: the type of the result.
        out_sharding: as in `jax.random`.

    Returns:
        Floats of shape `shape + alpha.shape[-1:]`; NaN where a traced `alpha` is invalid.

    Raises:
        ValueError: if an entry of `alpha` is not positive.

    Examples:
        >>> draws = mc.random.dirichlet(jax.random.key(0), [1, 4], (100_000,))
        >>> print(f"{draws.mean(axis=0)[0]:.1f}")
        0.2
    """
    dtype = result_dtype(dtype)
    alpha = require_positive("alpha", as_parameter("alpha", alpha, dtype))
    if alpha.ndim == 0 or alpha.shape[-1] == 0:
        raise ValueError(f"alpha must have a last axis of categories; got shape {alpha.shape}.")
    rows = result_shape(shape, alpha=jax.ShapeDtypeStruct(alpha.shape[:-1], alpha.dtype))
    full = as_shape((*rows, alpha.shape[-1]))
    logs = sample(draw_loggamma, key, full, working_dtype(dtype), alpha=alpha)
    return place(_normalise(logs, dtype), out_sharding)


@jax.jit(static_argnums=1)
def _normalise(logs: Array, dtype: DTypeLike) -> Array:
    return jax.nn.softmax(logs, axis=-1).astype(dtype)


def _sample_positive(
    sampler: ArraySampler,
    key: PRNGKey,
    shape: Shape | None,
    dtype: DTypeLike | None,
    method: str,
    out_sharding: OutSharding | None,
    **named: Numbers,
) -> Array:
    check_method(method)
    dtype = result_dtype(dtype)
    checked = {n: require_positive(n, as_parameter(n, value, dtype)) for n, value in named.items()}
    return sample(sampler, key, shape, dtype, out_sharding, **checked)


@blocks_of(_BLOCK)
def draw_gamma(key: RawKey, size: int, dtype: DTypeLike, a: Array) -> Array:
    return _gamma_and_log(key, a, size=size)[0]


@blocks_of(_BLOCK)
def gamma_with_rate(key: RawKey, size: int, dtype: DTypeLike, a: Array, rate: Array) -> Array:
    """Draw gammas divided by `rate`, which underflow only if the quotient does."""
    x, log_x = _gamma_and_log(key, a, size=size)
    is_tiny = x < 1e-30
    return jnp.where(is_tiny, jnp.exp(jnp.where(is_tiny, log_x - jnp.log(rate), 0)), x / rate)


@blocks_of(_BLOCK)
def draw_loggamma(key: RawKey, size: int, dtype: DTypeLike, a: Array) -> Array:
    return _gamma_and_log(key, a, size=size)[1]


@blocks_of(_BLOCK)
def _draw_chisquare(key: RawKey, size: int, dtype: DTypeLike, df: Array) -> Array:
    return 2 * draw_gamma(key, size, dtype, df / 2)


@blocks_of(_BLOCK)
def draw_beta(key: RawKey, size: int, dtype: DTypeLike, a: Array, b: Array) -> Array:
    return _beta(key, a, b, size=size)


@with_rule
def _beta(key: RawKey, a: Array, b: Array, *, size: int) -> Array:
    """Compute `_beta_of_gammas`, but skip the logs where no parameter is below 1."""
    keys = subkey(key, 0), subkey(key, 1)
    x, y = _unshrunk(keys[0], a, size), _unshrunk(keys[1], b, size)

    def from_logs() -> Array:
        log_x = jnp.log(x) + _log_shrink(keys[0], a, size)
        return _first_over_sum_of_logs(log_x, jnp.log(y) + _log_shrink(keys[1], b, size))

    return either(jnp.minimum(a, b) < 1, from_logs, lambda: _first_over_sum(x, y))


@_beta.defjvp
def _through_gammas(primals: PyTree, tangents: PyTree, *, size: int) -> tuple[Array, Array]:
    draws = functools.partial(_beta_of_gammas, primals[0], size)
    return jax.jvp(draws, primals[1:], tangents[1:])  # type: ignore[no-any-return]


def _beta_of_gammas(key: RawKey, size: int, a: Array, b: Array) -> Array:
    x, log_x = _gamma_and_log(subkey(key, 0), a, size=size)
    y, log_y = _gamma_and_log(subkey(key, 1), b, size=size)
    tiny = jnp.minimum(a, b) < 1
    direct = _first_over_sum(jnp.where(tiny, 1, x), jnp.where(tiny, 1, y))
    return jnp.where(tiny, _first_over_sum_of_logs(log_x, log_y), direct)


def _first_over_sum(x: Array, y: Array) -> Array:
    # Dividing the smaller part keeps the rounding near 1 to half a step.
    smaller = jnp.where(x < y, x, y) / (x + y)
    return jnp.where(x < y, smaller, 1 - smaller)


def _first_over_sum_of_logs(log_x: Array, log_y: Array) -> Array:
    gap = log_x - log_y
    smaller = jax.nn.sigmoid(jnp.where(gap < 0, gap, -gap))
    return jnp.where(gap < 0, smaller, 1 - smaller)


def draw_t(key: RawKey, size: int, dtype: DTypeLike, df: Array) -> Array:
    depth = exponentials(subkey(key, 0), size, df.dtype) / df
    angle = jnp.pi * (uniforms(subkey(key, 1), size, df.dtype) - 0.5)
    return jnp.sin(angle) * jnp.sqrt(-df * jnp.expm1(-2 * depth)) * jnp.exp(depth)


def t_scales(key: RawKey, size: int, dtype: DTypeLike, df: Array) -> Array:
    """Draw sqrt(df / chi-squared), the factor that turns a normal into a Student t."""
    return jnp.exp(0.5 * (jnp.log(df / 2) - draw_loggamma(key, size, dtype, df / 2)))


@with_rule
def _gamma_and_log(key: RawKey, a: Array, *, size: int) -> tuple[Array, Array]:
    core = _unshrunk(key, a, size)

    def shrunk() -> tuple[Array, Array]:
        log_shrink = _log_shrink(key, a, size)
        return core * jnp.exp(log_shrink), jnp.log(core) + log_shrink

    return either(a < 1, shrunk, lambda: (core, jnp.log(core)))


def _unshrunk(key: RawKey, a: Array, size: int) -> Array:
    """Draw Gamma(a), or for a < 1 the first factor of Gamma(a) = Gamma(a + 1) U^(1/a)."""
    boosted = jnp.where(a < 1, a + 1, a)
    return until_accepted(
        _attempt, subkey(key, 0), size, boosted, most=_MOST_ATTEMPTS, twice=_two_attempts
    )


def _log_shrink(key: RawKey, a: Array, size: int) -> Array:
    return jnp.where(a < 1, -exponentials(subkey(key, 1), size, a.dtype) / a, 0)


@_gamma_and_log.defjvp
def _implicit_gradient(
    primals: tuple[Array, Array], tangents: tuple[Array, Array], *, size: int
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    key, a = primals
    x, log_x = _gamma_and_log(key, a, size=size)
    (derivative,) = tails.sensitivities(tails.LogGamma(a), log_x - jnp.log(a))
    log_tangent = (derivative + 1 / a) * tangents[1]
    return (x, log_x), (x * log_tangent, log_tangent)


def _attempt(words: Words, a: Array) -> tuple[Array, Array]:
    return _marsaglia_tsang(next_normals(words, a.dtype)[0], next_uniform(words, a.dtype), a)


def _two_attempts(words: Words, a: Array) -> list[tuple[Array, Array]]:
    return [
        _marsaglia_tsang(z, next_uniform(words, a.dtype), a) for z in next_normals(words, a.dtype)
    ]


def _marsaglia_tsang(z: Array, u: Array, a: Array) -> tuple[Array, Array]:
    d = a - 1 / 3
    s = z * jax.lax.rsqrt(9 * d)
    # The log acceptance probability is 3d (log(1 + s) - s + s^2/2 - s^3/3).
    double = a.dtype == jnp.float64
    small = jnp.abs(s) < (0.05 if double else 0.15)
    series = s**4 * short_polynomial(
        s, [(-1) ** (k + 1) / k for k in range(4, 16 if double else 11)]
    )
    direct = log_positive(1 + s) - s * polynomial(s, (1, -1 / 2, 1 / 3))
    log_accept = 3 * d * jnp.where(small, series, direct)
    rejected = (s <= -1) | (log_positive(u) > log_accept)
    cube = jnp.where(small, a + (d * s * polynomial(s, (3, 3, 1)) - 1 / 3), d * (1 + s) ** 3)
    return cube, rejected
