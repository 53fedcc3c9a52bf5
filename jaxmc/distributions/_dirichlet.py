"""The Dirichlet distribution, as gamma variables that are divided by their sum."""

from typing import Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._core.arguments import require_positive
from jaxmc._core.conversion import as_floats
from jaxmc._core.types import Numbers, RawKey
from jaxmc._kernels.blocks import in_blocks
from jaxmc._kernels.variates import strictly_inside
from jaxmc._numerics import tails
from jaxmc._numerics.normal_interval import log_tail_beyond
from jaxmc._numerics.special import log_ratio
from jaxmc.distributions._bijectors import SIMPLEX, UNIT_SLACK
from jaxmc.distributions._boundary_atoms import ProbePoints, probes_in
from jaxmc.distributions._distribution import BuiltIn, implements
from jaxmc.distributions._gamma_family import log_power_at_zero, where_positive
from jaxmc.distributions._impl import DistributionImpl, NormalMap
from jaxmc.distributions._support import Support
from jaxmc.random._gamma import draw_loggamma


class Dirichlet(BuiltIn):
    """Vectors of proportions, with a density proportional to the product of x^(concentration - 1).

    The density is with respect to all the coordinates but the last. The draws are formed from
    logarithms, so they sum to 1 at any concentration. An entry that would underflow is the smallest
    positive float instead.

    Args:
        concentration: a vector of at least two positive numbers.

    Raises:
        ValueError: if it is not such a vector.

    Examples:
        >>> shares = mc.Dirichlet([0.01, 0.03])
        >>> mean = mc.expectation(jax.random.key(0), lambda x: x[0], shares, 2**14, points="sobol")
        >>> print(f"{mean.value:.2f}")
        0.25
    """

    concentration: Array

    def __init__(self, concentration: Numbers) -> None:
        (array,) = as_floats(concentration=concentration)
        if array.ndim != 1 or len(array) < 2:
            raise ValueError(
                f"concentration must be a vector of at least two numbers; got shape {array.shape}. "
                "Use jax.vmap for many."
            )
        self._set(concentration=jnp.asarray(require_positive("concentration", array)))

    def zero_step(self) -> dict[str, Array]:
        zeros = jnp.zeros_like(self.concentration)
        return {"centre": zeros, "spread": zeros[0]}

    def moved(self, step: dict[str, Array]) -> Self:
        shift = step["centre"] * lax.rsqrt(1 + self.concentration)
        return self._replace(concentration=self.concentration * jnp.exp(shift - step["spread"]))


@implements(Dirichlet)
class DirichletImpl(DistributionImpl):
    concentration: Array

    is_pathwise = has_smooth_density = True

    def point_type(self) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(self.concentration.shape, self.concentration.dtype)

    def support_set(self) -> Support:
        return Support.box(self.point_type(), 0, 1)._replace(bijector=SIMPLEX)

    def probe_points(self) -> ProbePoints:
        # An entry near 1 is only the complement of those near 0.
        return probes_in(*self.support_set().ends)[:1]

    def _from_log_gammas(self, logs: Array) -> Array:
        return strictly_inside(jax.nn.softmax(logs), *self.support_set().ends)

    def draw_batch(self, key: RawKey, count: int) -> Array:
        a = self.concentration
        logs = in_blocks(draw_loggamma, key, (count, len(a)), a.dtype, a)
        return jax.vmap(self._from_log_gammas)(logs)

    def log_pdf(self, x: Array) -> Array:
        # This is the density of the gammas at `total * x`, over that of their sum at its mean. In
        # that form no large terms cancel, and an error in the sum of x has no first-order effect.
        a, total, (inside, safe) = (
            self.concentration,
            jnp.sum(self.concentration),
            where_positive(x),
        )
        gammas = tails.LogGamma(a)
        interior = tails.log_density(gammas, log_ratio(safe, a / total)) - jnp.log(safe)
        edge = jnp.where(x == 0, log_power_at_zero(a, jnp.log(total)), -jnp.inf)
        terms = jnp.where(inside, interior, edge)
        is_outside = (jnp.abs(jnp.sum(x) - 1) >= UNIT_SLACK) | jnp.any(terms == -jnp.inf)
        return jnp.where(is_outside, -jnp.inf, jnp.sum(terms) - tails.LogGamma(total).log_peak())

    def _from_tails(self, log_tails: Array, is_upper: Array) -> Array:
        a = self.concentration
        # At a level of exactly 0 or 1 a logarithm is infinite, and the proportions are undefined.
        log_tails = jnp.maximum(log_tails.astype(a.dtype), -1e3)
        logs = tails.quantile(tails.LogGamma(a), log_tails, is_upper) + jnp.log(a)
        return self._from_log_gammas(logs)

    def point_from_uniform(self, u: Array) -> Array:
        return self._from_tails(jnp.log(jnp.minimum(u, 1 - u)), u > 0.5)

    def own_normal_map(self, is_reused: bool) -> NormalMap:
        return NormalMap(self.uniform_dim, lambda z: self._from_tails(log_tail_beyond(z), z > 0))
