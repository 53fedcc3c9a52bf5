"""The normal distribution cut to an interval, however far in the tail."""

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy import special
from jax.typing import DTypeLike

from jaxmc._core.arguments import broadcast_shape, require
from jaxmc._core.conversion import check_limits
from jaxmc._core.gradients.rules import with_rule
from jaxmc._core.settings import on_cpu
from jaxmc._core.types import Numbers, PRNGKey, RawKey, Shape
from jaxmc._kernels.attempts import until_accepted
from jaxmc._kernels.bits import Words, words_for
from jaxmc._kernels.variates import next_folded, next_uniform, strictly_inside
from jaxmc._kernels.vmap_control import any_in_batch
from jaxmc._numerics.normal_interval import mills_ratio
from jaxmc._numerics.special import fusable_normal_quantile
from jaxmc.random._continuous import check_mode
from jaxmc.random._elementwise import OutSharding, as_parameter, result_dtype, sample


def truncated_normal(
    key: PRNGKey,
    lower: Numbers,
    upper: Numbers,
    shape: Shape | None = None,
    dtype: DTypeLike | None = None,
    *,
    mode: str | None = None,
    out_sharding: OutSharding | None = None,
) -> Array:
    """Standard normal draws strictly between `lower` and `upper`, differentiable in both.

    It uses inversion for a wide interval near zero. Elsewhere it uses rejection (Robert, 1995),
    with uniform proposals in a narrow interval and exponential ones in a tail. The bounds may be
    infinite. Past about 1,000 in float32, the distribution is only a few floats wide.

    Args:
        key: a JAX key.
        lower: the lower bound.
        upper: the upper bound.
        shape: the shape of the result; by default, that of the parameters.
        dtype: the type of the result.
        mode: accepted as in `jax.random`, and without effect.
        out_sharding: as in `jax.random`.

    Returns:
        Floats; NaN where a traced parameter is invalid.

    Raises:
        ValueError: unless `lower < upper`.

    Examples:
        >>> draws = mc.random.truncated_normal(jax.random.key(0), 40, 41, (100_000,))
        >>> print(f"{draws.mean():.3f}")
        40.025
    """
    check_mode(mode)
    dtype = result_dtype(dtype)
    low, high = as_parameter("lower", lower, dtype), as_parameter("upper", upper, dtype)
    broadcast_shape(lower=low, upper=high)
    check_limits(low.dtype, lower=lower, upper=upper)
    low = require("lower and upper", "ordered, lower < upper", lambda a, b: a < b, low, high)
    return sample(_truncated_normal, key, shape, dtype, out_sharding, lower=low, upper=high)


def _truncated_normal(
    key: RawKey, size: int, dtype: DTypeLike, lower: Array, upper: Array
) -> Array:
    # Mirror the interval so that most of it is positive.
    flip = lower + upper < 0
    near, far = jnp.where(flip, -upper, lower), jnp.where(flip, -lower, upper)
    draws = _with_gradient(_draw(key, size, *lax.stop_gradient((near, far))), near, far)
    draws = jnp.where(jnp.isnan(lower), jnp.nan, jnp.where(flip, -draws, draws))
    return strictly_inside(draws.astype(dtype), lower.astype(dtype), upper.astype(dtype))


def _draw(key: RawKey, size: int, near: Array, far: Array) -> Array:
    """Draw by rejection. A CPU skips the loop if every interval is in the bulk."""

    def by_rejection() -> Array:
        return until_accepted(_attempt, key, size, near, far)

    # The first attempt at a draw in the bulk is this same inversion, and is always accepted.
    def by_inversion() -> Array:
        return _invert(*next_folded(words_for(key, size), near.dtype), near, far)

    if not on_cpu():
        return by_rejection()
    draws: Array = lax.cond(any_in_batch(~_is_in_bulk(near, far)), by_rejection, by_inversion)
    return draws


def _attempt(words: Words, near: Array, far: Array) -> tuple[Array, Array]:
    dtype, width = near.dtype, far - near
    # An exponential of rate near + shift leaves the ratio exp(-(offset - shift)^2 / 2).
    best_shift = 2 / (near + jnp.hypot(near, 2))
    shift = jnp.where(near < 0, -near, jnp.minimum(best_shift, width / 2))
    rate = near + shift
    tail, is_upper = next_folded(words, dtype)
    u = jnp.where(is_upper, 1 - tail, tail)
    mass = -jnp.expm1(-rate * width)
    scaled = jnp.where(
        u * mass <= 0.5, -jnp.log1p(-u * mass), -jnp.log(jnp.exp(-rate * width) + tail * mass)
    )
    offset = jnp.where(rate * width < jnp.finfo(dtype).eps, u * width, scaled / rate)
    too_rare = next_uniform(words, dtype) > jnp.exp(-0.5 * (offset - shift) ** 2)
    in_bulk, quantile = _is_in_bulk(near, far), _invert(tail, is_upper, near, far)
    return jnp.where(in_bulk, quantile, near + offset), too_rare & ~in_bulk


def _is_in_bulk(near: Array, far: Array) -> Array:
    """Whether the interval holds so much mass that inverting the CDF is accurate."""
    return (near < 1) & (far - near > 0.5)


def _invert(tail: Array, is_upper: Array, near: Array, far: Array) -> Array:
    """Invert the CDF from the nearer end, at a uniform that `next_folded` gave."""
    below, above = special.ndtr(near), special.ndtr(-far)
    inside = 1 - below - above
    lower = below + jnp.where(is_upper, 1 - tail, tail) * inside
    upper = above + jnp.where(is_upper, tail, 1 - tail) * inside
    return jnp.sign(upper - lower) * fusable_normal_quantile(jnp.minimum(lower, upper))


@with_rule
def _with_gradient(x: Array, near: Array, far: Array) -> Array:
    return x


@_with_gradient.defjvp
def _hold_probability_fixed(
    primals: tuple[Array, Array, Array], tangents: tuple[Array, Array, Array]
) -> tuple[Array, Array]:
    x = _with_gradient(*primals)
    _, near, far = primals
    # Stand-ins for infinite bounds, where the density is zero in any floating type.
    near, far = jnp.maximum(near, -40), jnp.minimum(far, jnp.maximum(near, 0) + 40)

    def density_ratio(top: Array, bottom: Array) -> Array:
        return jnp.exp(0.5 * (bottom - top) * (bottom + top))

    def mass_between(low: Array, high: Array) -> Array:
        """Return the mass from `low` to `high`, over the density at the interval's peak."""
        peak = jnp.maximum(near, 0)

        def beyond(z: Array) -> Array:
            return mills_ratio(jnp.abs(z)) * density_ratio(z, peak)

        across = (2 * jnp.pi) ** 0.5 - beyond(low) - beyond(high)
        exact = jnp.where(low * high >= 0, jnp.abs(beyond(low) - beyond(high)), across)
        middle, gap = (low + high) / 2, high - low
        short = gap * density_ratio(middle, peak) * (1 + gap**2 * (middle**2 - 1) / 24)
        limit = float(jnp.finfo(x.dtype).eps) ** 0.2 * 3
        return jnp.where(gap * jnp.maximum(jnp.abs(middle), 1) < limit, short, exact)

    below, above = mass_between(near, x), mass_between(x, far)
    by_near = above / (below + above) * density_ratio(near, x)
    by_far = below / (below + above) * density_ratio(far, x)
    return x, by_near * tangents[1] + by_far * tangents[2]
