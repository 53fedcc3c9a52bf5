"""An interval of the real line whose ends may be infinite, and points that span all its scales."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxmc._core.arguments import as_scalar, require
from jaxmc._core.conversion import as_floats, check_limits
from jaxmc._core.types import Converted, Numbers

# A formula may overflow to +inf only where its log-density has already fallen by this much.
OVERFLOW_DEPTH = 100.0


def as_interval(lower: Numbers, upper: Numbers, **others: Numbers) -> list[Converted]:
    """Convert to scalars of one floating type, of which the first two must be in order."""
    named = {"lower": lower, "upper": upper, **others}
    low, high, *rest = (as_scalar(n, x) for n, x in zip(named, as_floats(**named), strict=True))
    check_limits(low.dtype, lower=lower, upper=upper)
    return [
        require("lower and upper", "ordered, lower < upper", lambda a, b: a < b, low, high),
        high,
        *rest,
    ]


def smallest_gap(dtype: DTypeLike) -> float:
    """Return a length whose fractions do not underflow. Its reciprocal stands for infinity."""
    return 64 * float(jnp.finfo(dtype).tiny)


def spacing(x: Array) -> Array:
    """Return the distance from |x| to the next float up."""
    size = lax.stop_gradient(jnp.abs(x))
    return jnp.maximum(
        lax.nextafter(size, jnp.full_like(size, jnp.inf)) - size, smallest_gap(x.dtype)
    )


def interior(lower: Array, upper: Array) -> tuple[Array, Array]:
    """Return the first and last points at which a density on the interval is evaluated."""

    def step_in(end: Array, other: Array) -> Array:
        gap = smallest_gap(end.dtype)
        inward = jnp.where(
            jnp.abs(end) < gap, jnp.sign(other - end) * gap, lax.nextafter(end, other)
        )
        return jnp.where(jnp.isinf(end), jnp.sign(end) / gap, inward)

    return step_in(lower, upper), step_in(upper, lower)


def spanning_points(lower: Array, upper: Array, anchor: Array, per_side: int) -> Array:
    """Return 2 `per_side` + 1 sorted points that span every scale of the interval.

    They are graded from the finest scale at `anchor` and at each finite end. They are densest at
    distances near 1, or near the middle of a finite side.
    """
    first, last = interior(lower, upper)
    anchor = jnp.clip(anchor, first, last)
    reach = np.arcsinh(-np.log(smallest_gap(anchor.dtype)) / 2)
    logs = 2 * np.sinh(np.linspace(-reach, reach, per_side))
    distances, near, far = (
        jnp.asarray(values, anchor.dtype)
        for values in (np.exp(logs), 1 / (1 + np.exp(-logs)), 1 / (1 + np.exp(logs)))
    )

    def side(end: Array, limit: Array, sign: int) -> Array:
        length = limit - anchor
        within = jnp.where(near < 0.5, anchor + length * near, limit - length * far)
        # An end that is merely very far away is graded like an infinite one.
        points = jnp.where(jnp.abs(end - anchor) < 1e6, within, anchor + sign * distances)
        return jnp.clip(points, first, last).at[-1].set(limit)

    return jnp.concatenate([side(lower, first, -1)[::-1], anchor[None], side(upper, last, 1)])
