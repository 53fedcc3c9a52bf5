"""The islands of tempered SMC. Each is resampled by itself, so their spread gives an error bar."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._core.types import Points, RawKey
from jaxmc._kernels.bits import split
from jaxmc._kernels.compaction import ancestors
from jaxmc._kernels.offspring import running_offspring
from jaxmc._kernels.rows import take
from jaxmc._numerics.weights import Scaled, scale_weights
from jaxmc.importance._estimates import Groups


class Islands(NamedTuple):
    """The division of the particles into islands, which lie one after another in the arrays."""

    number: int
    size: int
    num_samples: int  # The number that was asked for. The islands may hold a few more.

    @classmethod
    def holding(cls, num_samples: int) -> Self:
        number = 16 if num_samples >= 1024 else 8
        return cls(number, -(-num_samples // number), num_samples)

    @property
    def num_particles(self) -> int:
        return self.number * self.size

    def scale(self, log_weights: Array) -> Scaled:
        """Return the particles' weights, with a row for each island."""
        return jax.vmap(scale_weights)(log_weights.reshape(self.number, self.size))

    def choose_parents(self, key: RawKey, weights: Array, log_normalizers: Array) -> Array:
        def on_island(key: RawKey, weights: Array) -> Array:
            return ancestors(running_offspring(key, weights, self.size, "systematic"), self.size)

        parents = jax.vmap(on_island)(split(key, self.number), weights)
        parents += self.size * jnp.arange(self.number)[:, None]
        # A dead island has no weight. It borrows the best one's particles, to stay finite.
        is_alive = log_normalizers[:, None] > -jnp.inf
        return jnp.where(is_alive, parents, parents[jnp.argmax(log_normalizers)][None]).ravel()

    def pooled(self, points: Points, log_normalizers: Array) -> tuple[Points, Array, Groups]:
        """Interleave the points and cut them to `num_samples`. Add their log weights and islands.

        An island keeps its total weight, however many points it loses.
        """
        count, number = self.num_samples, self.number
        position = lax.iota(jnp.int32, count)
        island = position % number
        members = count // number + (island < count % number)
        log_factor = jnp.log(count / number / members).astype(log_normalizers.dtype)
        samples = take(points, island * self.size + position // number)
        return (
            samples,
            take(log_normalizers, island) + log_factor,
            Groups(island, number, "replicated"),
        )
