"""A triangular map from independent noise, which follows skew, curved ridges and funnels.

The coordinates are put in an order, and standardised. Each is then

    u = location(parents) + exp(log_scale(parents)) * residual,

where its parents are a few earlier coordinates, the location is quadratic in them, and the log
scale is linear. The residuals are a linear mix of independent innovations, each with a skew and a
tail weight of its own. Arrays of points have a row for each coordinate here, so that they
vectorise.
"""

import itertools
import math
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from jaxmc._core.types import RawKey
from jaxmc._kernels.rows import take
from jaxmc._kernels.variates import uniforms
from jaxmc._numerics.special import triangular_inverse

NUM_PARENTS = 4
NUM_TERMS = (NUM_PARENTS + 1) * (NUM_PARENTS + 2) // 2
REACH = 6  # The nonlinear terms level off this many standard deviations out, and never overflow.

# Now and then an innovation is a Student t with 2 degrees of freedom and this scale instead. That
# explores the tail of one coordinate at a time, such as the neck of a funnel.
_WIDE_SCALE = 2.0
_FIRST_WIDE_CHANCE = 0.15  # The first coordinate is the one that most affects the others.
_WIDE_CHANCE, _WIDE_PER_POINT = 0.04, 0.25  # For each of the others, and at most for them all.


class SinhArcsinh(NamedTuple):
    """The family of Jones and Pewsey (2009), with parameters for each row.

    If e follows it, then sinh(tail * asinh((e - centre) / scale) - skew) is standard normal.
    """

    centre: Array
    log_scale: Array
    skew: Array
    log_tail: Array  # At 0 the tails are normal, and at -log 2 exponential.

    def density(self, innovations: Array) -> Array:
        """It is not in logs, since it is next added to the t's, which cannot underflow as soon."""
        centre, log_scale, skew, log_tail = (each[:, None] for each in self)
        y = (innovations - centre) * jnp.exp(-log_scale)
        root = jnp.sqrt(1 + y * y)
        angle = jnp.exp(log_tail) * arcsinh(y) - skew
        growth = jnp.exp(jnp.clip(angle, -10, 10))  # The density has long been 0 by there.
        sinh, cosh = (growth - 1 / growth) / 2, (growth + 1 / growth) / 2
        return jnp.exp(log_tail - log_scale - sinh**2 / 2) * cosh / root / math.sqrt(2 * math.pi)

    def from_normals(self, standard: Array) -> Array:
        centre, log_scale, skew, log_tail = (each[:, None] for each in self)
        growth = jnp.exp((arcsinh(standard) + skew) * jnp.exp(-log_tail))
        return centre + jnp.exp(log_scale) * (growth - 1 / growth) / 2


class TriangularMap(NamedTuple):
    """The parameters. Each has a row for each coordinate, in the map's own order."""

    order: Array
    centre: Array
    scale: Array
    parents: Array  # Positions in the order. The number of coordinates stands for no parent.
    location: Array  # The coefficients of 1, the parents, and their products in pairs.
    log_scale: Array  # The coefficients of 1 and the parents.
    mixing: Array  # The lower triangle that takes the innovations to the residuals.
    shape: SinhArcsinh

    @classmethod
    def identity(cls, dim: int, dtype: DTypeLike) -> Self:
        zeros = jnp.zeros(dim, dtype)
        return cls(
            order=jnp.arange(dim, dtype=jnp.int32),
            centre=zeros,
            scale=zeros + 1,
            parents=jnp.full((dim, NUM_PARENTS), dim, jnp.int32),
            location=jnp.zeros((dim, NUM_TERMS), dtype),
            log_scale=jnp.zeros((dim, 1 + NUM_PARENTS), dtype),
            mixing=jnp.eye(dim, dtype=dtype),
            shape=SinhArcsinh(zeros, zeros, zeros, zeros),
        )

    def push(self, standard: Array, wide: Array) -> Array:
        """Map standard normals to points. Where `wide` is not 0, it is the innovation itself."""
        residuals = self.mixing @ jnp.where(wide == 0, self.shape.from_normals(standard), wide)

        def add_coordinate(j: Array, u: Array) -> Array:
            parents = take(u, self.parents[j])
            location, log_scale = conditional(self.location[j], self.log_scale[j], parents)
            return u.at[j].set(location + jnp.exp(log_scale) * residuals[j])

        u = lax.fori_loop(0, len(wide), add_coordinate, with_empty_row(jnp.zeros_like(wide)))
        ordered = self.centre[:, None] + self.scale[:, None] * u[:-1]
        return take(ordered, jnp.argsort(self.order))

    def log_density(self, x: Array) -> Array:
        u = (take(x, self.order) - self.centre[:, None]) / self.scale[:, None]
        parents = take(with_empty_row(u), self.parents)
        location, log_scale = conditional(self.location, self.log_scale, parents)
        innovations = triangular_inverse(self.mixing) @ ((u - location) * jnp.exp(-log_scale))
        wide = lax.rsqrt(2 + (innovations / _WIDE_SCALE) ** 2) ** 3 / _WIDE_SCALE
        chance = _wide_chances(x)
        terms = jnp.log((1 - chance) * self.shape.density(innovations) + chance * wide) - log_scale
        total = jnp.sum(terms, axis=0) - jnp.sum(jnp.log(self.scale * jnp.diag(self.mixing)))
        return jnp.where(total < jnp.inf, total, -jnp.inf)  # A point very far out overflows.


def arcsinh(y: Array) -> Array:
    """Compute it to an absolute precision, with one logarithm where `jnp.arcsinh` takes three."""
    return jnp.where(y < 0, -1, 1) * jnp.log(jnp.where(y < 0, -y, y) + jnp.sqrt(1 + y * y))


def with_empty_row(u: Array) -> Array:
    """Add the row of zeros that a coordinate with no parent reads."""
    return jnp.pad(u, ((0, 1), (0, 0)))


def conditional(location: Array, log_scale: Array, parents: Array) -> tuple[Array, Array]:
    """Return the location and the log scale at parents on the last axis but one."""
    raw = jnp.unstack(parents, axis=-2)
    near = [jnp.clip(each, -REACH, REACH) for each in raw]

    # Sums that are written out fuse into one pass, which a reduction over the terms would not.
    def combined(coefficients: Array, terms: list[Array]) -> Array:
        total = coefficients[..., :1]
        for i, term in enumerate(terms, 1):
            total += coefficients[..., i : i + 1] * term
        return total

    products = [a * b for a, b in itertools.combinations_with_replacement(near, 2)]
    return combined(location, [*raw, *products]), jnp.clip(combined(log_scale, near), -30, 30)


def draw_wide(key: RawKey, standard: Array) -> Array:
    """Draw the wide innovations for `TriangularMap.push`, with the signs of these normals."""
    levels = uniforms(key, standard.size, standard.dtype).reshape(standard.shape)
    # Given that a level is below its chance, their ratio is uniform, and gives a quantile of the t.
    ratio = jnp.minimum(levels / _wide_chances(standard), 1)
    return _WIDE_SCALE * jnp.sign(standard) * (1 - ratio) * lax.rsqrt(ratio * (1 - ratio / 2))


def _wide_chances(x: Array) -> Array:
    chance = min(_WIDE_CHANCE, _WIDE_PER_POINT / len(x))
    return jnp.full((len(x), 1), chance, x.dtype).at[0].set(_FIRST_WIDE_CHANCE)
