"""The mixture that is learned: a triangular map and a defensive scale mixture in each of its slots.

The scale mixture is a normal, a Student t with 4 degrees of freedom and a Cauchy, all with one
centre and one scale matrix. Until a slot has a map, it is Laplace's approximation with heavy tails.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy import linalg

from jaxmc._core.compiling.stages import stage
from jaxmc._core.types import RawKey
from jaxmc._kernels.bits import subkey
from jaxmc._kernels.variates import normals, uniforms
from jaxmc.adaptive._triangular import TriangularMap, draw_wide

T = TypeVar("T")

# The shares of the normal, the t and the Cauchy. On a normal target, in any dimension, they keep an
# ESS of over 0.6 for each draw. The Cauchy reaches mass at many times the fitted scale.
_NORMAL_SHARE, _STUDENT_SHARE, _CAUCHY_SHARE = 0.6, 0.3, 0.1
MAP_SHARE = 0.85  # The share of a slot's draws that come from its map, once it has one.
_MASS_POWER = 0.6  # Slots get draws by this power of their mass, so that small ones can learn.
_EVEN_SHARE = 0.05  # The share of the draws that is divided evenly between the slots.
# A point is beyond a mixture's reach if its importance weight would be this many times the mean.
# Final draws would fall near it a few times at most, even if it held much of the mass.
_OUT_OF_REACH = 1000


class Slot(NamedTuple):
    """One component. In a `SlotMixture`, each field has a first axis over the slots."""

    weight: Array  # It is 0 for an empty slot, which then takes no time.
    centre: Array
    factor: Array  # The Cholesky factor of the scale matrix.
    map_share: Array
    map: TriangularMap | None  # None leaves the code of the maps out of the program.

    def elliptical_log_density(self, x: Array) -> Array:
        """Evaluate the scale mixture, at points with a row for each coordinate."""
        dim = len(x)
        # Multiplying by the inverse would bias the density of a very thin ridge, by its rounding.
        whitened = linalg.solve_triangular(self.factor, x - self.centre[:, None], lower=True)
        squares = jnp.sum(whitened**2, axis=0)

        def student(df: int) -> Array:
            constant = math.lgamma((df + dim) / 2) - math.lgamma(df / 2)
            constant -= dim / 2 * math.log(df * math.pi)
            return constant - (df + dim) / 2 * jnp.log1p(squares / df)

        normal = -(squares + dim * math.log(2 * math.pi)) / 2
        heavy = jnp.logaddexp(
            math.log(_STUDENT_SHARE) + student(4), math.log(_CAUCHY_SHARE) + student(1)
        )
        total = jnp.logaddexp(math.log(_NORMAL_SHARE) + normal, heavy)
        return jnp.where(squares < jnp.inf, total, -jnp.inf) - jnp.sum(
            jnp.log(jnp.diag(self.factor))
        )

    def log_density(self, x: Array) -> Array:
        elliptical = self.elliptical_log_density(x)
        if self.map is None:
            return elliptical

        def with_map(map: TriangularMap) -> Array:
            mapped = jnp.log(self.map_share) + map.log_density(x)
            return jnp.logaddexp(jnp.log1p(-self.map_share) + elliptical, mapped)

        return lax.cond(self.map_share > 0, with_map, lambda _: elliptical, self.map)  # type: ignore[no-any-return]


class Draws(NamedTuple):
    x: Array  # A row for each point.
    labels: Array  # The slot that drew it.
    log_densities: Array  # Under the whole mixture.


class SlotMixture(NamedTuple):
    """The mixture. Its methods take and give points with a row for each point."""

    slots: Slot

    @classmethod
    def of_gaussians(cls, weights: Array, centres: Array, axes: Array) -> Self:
        """Make a mixture with no maps, from any square roots of the covariances."""
        factors = jnp.linalg.qr(axes.mT, mode="r").mT
        factors *= jnp.sign(jnp.diagonal(factors, axis1=1, axis2=2))[:, None]
        return cls(
            Slot(weights / jnp.sum(weights), centres, factors, jnp.zeros_like(weights), None)
        )

    def with_room_for_maps(self) -> Self:
        """Return the same distribution, with the pytree structure of one that has maps."""
        count, dim = self.slots.centre.shape
        unused = TriangularMap.identity(dim, self.slots.centre.dtype)
        maps = jax.tree.map(lambda x: jnp.broadcast_to(x, (count, *x.shape)), unused)
        return self._replace(slots=self.slots._replace(map=maps))

    def without_maps(self) -> Self:
        """Return the mixture of the slots' scale mixtures alone."""
        return self._replace(slots=self.slots._replace(map=None))

    def draw(self, key: RawKey, count: int) -> tuple[Array, Array]:
        """Return points, and the slot that drew each."""
        dim, dtype = self.slots.centre.shape[1], self.slots.centre.dtype
        standard = normals(subkey(key, 0), (dim + 4) * count, dtype).reshape(dim + 4, count)
        for_slot, for_map, for_tail = uniforms(subkey(key, 1), 3 * count, dtype).reshape(3, count)
        totals = jnp.cumsum(self.slots.weight)
        labels = jnp.sum(totals[:, None] < totals[-1] * for_slot[None], axis=0, dtype=jnp.int32)

        # A t is a normal over the root of a chi-squared, divided by its degrees of freedom.
        divisor = jnp.sqrt(sum(standard[dim + i] ** 2 for i in range(4)) / 4)
        divisor = jnp.where(for_tail < _CAUCHY_SHARE, jnp.abs(standard[dim]), divisor)
        divisor = jnp.where(for_tail > 1 - _NORMAL_SHARE, 1, jnp.maximum(divisor, 1e-9))
        spherical = standard[:dim] / divisor[None]
        wide = draw_wide(subkey(key, 2), standard[:dim])

        def add_own_draws(x: Array, number: Array, slot: Slot) -> Array:
            own = slot.centre[:, None] + slot.factor @ spherical
            if slot.map is not None:
                own = jnp.where(
                    (for_map < slot.map_share)[None], slot.map.push(standard[:dim], wide), own
                )
            return jnp.where((labels == number)[None], own, x)

        return self._over_slots(add_own_draws, spherical).T, labels

    def log_density(self, x: Array) -> Array:
        columns = x.T

        def add(total: Array, _: Array, slot: Slot) -> Array:
            return jnp.logaddexp(total, jnp.log(slot.weight) + slot.log_density(columns))

        return self._over_slots(add, jnp.full(len(x), -jnp.inf, x.dtype))

    def nearest_slots(self, x: Array) -> Array:
        """For each point, find the slot whose scale mixture is densest there."""

        def compare(best: tuple[Array, Array], number: Array, slot: Slot) -> tuple[Array, Array]:
            own = slot.elliptical_log_density(x.T)
            return jnp.where(own > best[1], number, best[0]), jnp.maximum(own, best[1])

        first = jnp.full(len(x), jnp.argmax(self.slots.weight), jnp.int32)
        return self._over_slots(compare, (first, jnp.full(len(x), -jnp.inf, x.dtype)))[0]

    def _over_slots(self, add: Callable[[T, Array, Slot], T], total: T) -> T:
        def step(total: T, numbered: tuple[Array, Slot]) -> tuple[T, None]:
            is_used = numbered[1].weight > 0
            return lax.cond(is_used, lambda: add(total, *numbered), lambda: total), None

        numbers = jnp.arange(len(self.slots.weight), dtype=jnp.int32)
        return lax.scan(step, total, (numbers, self.slots))[0]


def draw_with_densities(mixture: SlotMixture, key: RawKey, count: int) -> Draws:
    x, labels = _draw(mixture, key, count=count)
    return Draws(x, labels, log_densities(mixture, x))


@stage(optimize=True, store=True)
def _draw(mixture: SlotMixture, key: RawKey, *, count: int) -> tuple[Array, Array]:
    return mixture.draw(key, count)


@stage(optimize=True, store=True)
def log_densities(mixture: SlotMixture, x: Array) -> Array:
    return mixture.log_density(x)


def is_out_of_reach(mixture: SlotMixture, x: Array, normalized_values: Array) -> Array:
    """Whether the mixture all but never draws near each point, given the target's log-densities."""
    return normalized_values - log_densities(mixture, x) > math.log(_OUT_OF_REACH)


def slot_weights(masses: Array, is_used: Array) -> Array:
    """Divide the draws between slots by their masses, but keep some for each one that is in use."""
    evenly = is_used.astype(masses.dtype) / jnp.sum(is_used, dtype=masses.dtype)
    powers = masses**_MASS_POWER
    by_mass = jnp.where(jnp.sum(powers) > 0, powers / jnp.sum(powers), evenly)
    return (1 - _EVEN_SHARE) * by_mass + _EVEN_SHARE * evenly
