"""The kinds of `points=`: how a batch is drawn, and which of its points are independent."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._core.arguments import as_count, check_option
from jaxmc._core.tracing.program import tree_size
from jaxmc._core.types import Points, RawKey
from jaxmc._core.uncertainty.sources import BUCKETS
from jaxmc._core.uncertainty.student import dof_of
from jaxmc._kernels.bits import split, subkey
from jaxmc._kernels.rows import map_cube
from jaxmc._kernels.variates import below_one, folded_uniforms
from jaxmc._numerics.error_bars.statistics import Dependence
from jaxmc.distributions._impl import DistributionImpl
from jaxmc.qmc._grids import latin_points, midpoints
from jaxmc.qmc._halton import halton_points
from jaxmc.qmc._shared import MAX_INDEX
from jaxmc.qmc._sobol import sobol_points

# More replicates give a steadier error bar; fewer give longer, more accurate sequences.
REPLICATES = 8
_SEQUENCES = {"sobol": sobol_points, "halton": halton_points}


def check_points(points: Points) -> None:
    check_option("points", points, ("iid", "antithetic", "latin", "sobol", "halton", "midpoint"))


class Design(NamedTuple):
    """`count` points laid out in `rows`: replicates, the two halves of antithetic pairs, or one."""

    kind: str
    count: int  # type: ignore[assignment]
    rows: int
    grid_side: int = 0

    @classmethod
    def plan(cls, kind: str, budget: int, distribution: DistributionImpl) -> Self:
        if kind == "iid":
            return cls(kind, budget, 1)
        if kind == "antithetic":
            return cls(kind, budget, 2)
        rows = 1 if kind == "midpoint" else min(REPLICATES, budget)
        if kind != "latin" and budget > rows * MAX_INDEX:
            raise ValueError(
                f"points={kind!r} allows num_samples up to {rows * MAX_INDEX:,}; got {budget:,}."
            )
        if kind != "midpoint":
            return cls(kind, budget, rows)
        dim = distribution.uniform_dim
        side = round(budget ** (1 / dim))
        side -= side**dim > budget
        if side < 2 and dim > 1:
            size = f"2^{dim}" + (f" = {2**dim:,}" if dim < 100 else "")
            raise ValueError(
                f"the smallest grid in {dim} dimensions has {size} points, which is too large for "
                f"num_samples = {budget:,}. Use points='sobol'."
            )
        return cls(kind, side**dim, 1, side)

    @property
    def is_replicated(self) -> bool:
        return self.kind in ("latin", *_SEQUENCES)

    @property
    def dof(self) -> float:
        if self.kind == "midpoint":
            return 0
        return self.rows - 1 if self.is_replicated else dof_of(self.row_length)

    @property
    def dependence(self) -> Dependence:
        if self.is_replicated:
            return "replicated"
        return "paired" if self.kind == "antithetic" else "independent"

    @property
    def num_terms(self) -> int:
        """Of the sum that the points estimate, in which a pair is one."""
        return self.row_length if self.kind == "antithetic" else self.count

    @property
    def row_length(self) -> int:
        return -(-self.count // self.rows)

    def batches(self, capacity: int) -> tuple[int, int]:
        """How many batches of at most about `capacity` points, and the points per row in each."""
        most = max(capacity // self.rows, 64 if self.kind == "latin" else 1)
        batches = as_count("the number of batches", -(-self.row_length // most))
        size = -(-self.row_length // batches)
        if batches == 1 or self.kind == "latin":
            return batches, size
        if self.kind in _SEQUENCES or most < BUCKETS:
            return batches, most  # A power of two, so that an early stop leaves whole nets.
        return batches, size + -size % BUCKETS  # Point i of every batch falls in the same bucket.

    def stream_key(self, key: RawKey, distribution: DistributionImpl, capacity: int) -> RawKey:
        """The key that the points are drawn with, in batches of this capacity.

        Runs with one key must put the same random numbers in the same bucket, or else share none,
        if their correlation is to be known. So a layout that shifts the numbers changes the key.
        """
        if self.is_replicated:
            return key
        batches, size = self.batches(capacity)
        layout = tree_size(distribution.point_type()), size if batches > 1 and size < BUCKETS else 0
        return key if layout == (1, 0) else subkey(subkey(key, 2**32 - layout[0]), layout[1])

    def draw(
        self, key: RawKey, distribution: DistributionImpl, number: Array, start: Array, size: int
    ) -> Points:
        """Batch `number`: `size` points of each row from index `start`, flattened row after row."""
        if self.kind == "iid":
            return distribution.draw_batch(subkey(key, number), size)
        dim = distribution.uniform_dim
        dtype = jnp.result_type(jnp.float32, *jax.tree.leaves(distribution.point_type()))
        if self.kind == "midpoint":
            u = midpoints(start + lax.iota(jnp.uint32, size), self.grid_side, dim, dtype)
        elif self.kind == "antithetic":
            tail, is_upper = folded_uniforms(subkey(key, number), size * dim, dtype)
            is_upper = jnp.stack([is_upper, ~is_upper])
            u = jnp.where(is_upper, below_one(1 - tail)[None], tail[None])
        elif self.kind == "latin":
            keys = split(subkey(key, number), self.rows)
            u = jax.vmap(lambda k: latin_points(k, size, dim, dtype))(keys)
        else:
            points = _SEQUENCES[self.kind]
            u = jax.vmap(lambda k: points(k, start, size, dim, dtype))(split(key, self.rows))
        return map_cube(distribution.batch_from_uniforms, u, dim)
