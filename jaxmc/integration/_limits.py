"""Plain limits of integration as a proposal."""

import numbers

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.arguments import as_box, broadcast_shape, require
from jaxmc._core.conversion import as_floats, check_limits
from jaxmc._core.status import is_traced
from jaxmc._core.types import PyTree
from jaxmc.distributions._elementary import Coordinatewise, Uniform, broadcast_parameters
from jaxmc.distributions._impl import DistributionImpl
from jaxmc.distributions._product import as_impl
from jaxmc.distributions._support import Support


class BetweenLimits(Coordinatewise):
    """Uniform between finite limits. Towards an infinite one, its density falls as 1 / x^2."""

    lower: Array
    upper: Array

    def support_set(self) -> Support:
        return Support(self.lower, self.upper, discrete=False)

    def _cases(self) -> tuple[Array, Array, Array, Array, Array]:
        """Return whether each end is finite, the ends with 0 for infinity, and a tail's scale."""
        has_low, has_high = self.lower != -jnp.inf, self.upper != jnp.inf
        low, high = jnp.where(has_low, self.lower, 0), jnp.where(has_high, self.upper, 0)
        # The mass may hug the end, or spread as far as the end is from zero. If zero is within the
        # limits, the mass may well be there.
        far = lax.stop_gradient(jnp.maximum(jnp.abs(low + high), 1))
        has_zero = (self.lower < 0) & (self.upper > 0)
        return has_low, has_high, low, high, jnp.where(has_zero, far, jnp.sqrt(far))

    def point_icdf(self, u: Array) -> Array:
        has_low, has_high, low, high, scale = self._cases()
        on_line = (u - 0.5) / jnp.minimum(u, 1 - u)
        above_low = low + jnp.where(has_high, (high - low) * u, scale * u / (1 - u))
        return jnp.where(
            has_low, above_low, jnp.where(has_high, high - scale * (1 - u) / u, on_line)
        )

    def log_pdf(self, x: Array) -> Array:
        has_low, has_high, low, high, scale = self._cases()
        distance = jnp.abs(x - jnp.where(has_low, low, high)) / scale
        in_tail = -jnp.log(jnp.where(has_low | has_high, scale, 2)) - 2 * jnp.log1p(distance)
        is_box = has_low & has_high
        terms = jnp.where(is_box, -jnp.log(jnp.where(is_box, high - low, 1)), in_tail)
        return jnp.sum(jnp.where((x < self.lower) | (x > self.upper), -jnp.inf, terms))


def is_pair_of_limits(value: PyTree) -> bool:
    def is_numbers(end: object) -> bool:
        if isinstance(end, tuple | list):
            return all(map(is_numbers, end))
        return isinstance(end, numbers.Real) or hasattr(end, "__array__")

    return isinstance(value, tuple | list) and len(value) == 2 and all(map(is_numbers, value))


def as_domain(name: str, value: PyTree) -> DistributionImpl:
    """Convert a distribution, or a pair of limits that may be infinite."""
    if not is_pair_of_limits(value):
        return as_impl(name, value)
    are_pairs = all(isinstance(end, tuple | list) and len(end) == 2 for end in value)
    if are_pairs and (isinstance(value, list) or isinstance(value[0], tuple)):
        raise ValueError(
            f"{name} could be (lower, upper) or a pair of limits for each of two axes; got "
            f"{value}. Pass a tuple of two lists or arrays: ([lower ends], [upper ends])."
        )
    ends = {"the lower limit": value[0], "the upper limit": value[1]}
    lower, upper = as_floats(**ends)
    broadcast_shape(lower=lower, upper=upper)
    check_limits(lower.dtype, **ends)
    if not is_traced((lower, upper)) and np.all(np.isfinite(lower) & np.isfinite(upper)):
        return as_impl(name, Uniform(*as_box(**ends)))
    lower = require("the limits", "ordered, lower < upper", lambda a, b: a < b, lower, upper)
    return BetweenLimits(**broadcast_parameters(lower=lower, upper=upper))
