"""The kinds of `points=`. Each says how it draws a batch, and which points are independent."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.interpreters.partial_eval import dce_jaxpr
from jax.typing import DTypeLike

from jaxmc._core.arguments import as_count, check_option
from jaxmc._core.gradients.jumps import Terms
from jaxmc._core.record import Record, static
from jaxmc._core.tracing.partitioned import Partitioned
from jaxmc._core.tracing.program import Program, tree_size
from jaxmc._core.types import Points, PointSequence, PRNGKey, RawKey
from jaxmc._core.uncertainty.sources import BUCKETS
from jaxmc._core.uncertainty.student import dof_of
from jaxmc._kernels.bits import split, subkey, typed_key
from jaxmc._kernels.rows import map_cube
from jaxmc._kernels.variates import below_one, folded_uniforms
from jaxmc._numerics.error_bars.statistics import Dependence
from jaxmc.distributions._derivatives import draw_for, scored
from jaxmc.distributions._impl import DistributionImpl, Gradient, Route, Scored
from jaxmc.qmc._grids import latin_points, midpoints
from jaxmc.qmc._halton import halton_points
from jaxmc.qmc._shared import MAX_INDEX
from jaxmc.qmc._sobol import sobol_points

# More replicates give a steadier error bar; fewer give longer, more accurate sequences.
REPLICATES = 8
_COARSE_GRID = 2**14  # One random float32 in 500 is a multiple of 1 over this.
_MIN_HYPERCUBE = 64  # A smaller Latin hypercube is little better than independent points.


class Design(NamedTuple):
    """How the points of a run are arranged, which is all that an estimator needs to know of them.

    Attributes:
        num_points: the total.
        rows: the number of replicates, 2 for the halves of antithetic pairs, or else 1.
        dependence: whether the points, the pairs or only the replicates are independent.
        is_iid: whether the points come from the distribution's own sampler, and not from uniforms.
        is_sequence: whether a row is a low-discrepancy sequence, which is balanced only at powers
            of two. The batches of any other replicate are independent of each other.
        is_random: whether the points are random, and so can give an error bar.
    """

    num_points: int
    rows: int = 1
    dependence: Dependence = "independent"
    is_iid: bool = False
    is_sequence: bool = False
    is_random: bool = True

    @property
    def is_replicated(self) -> bool:
        return self.dependence == "replicated"

    @property
    def is_paired(self) -> bool:
        return self.dependence == "paired"

    @property
    def row_length(self) -> int:
        return -(-self.num_points // self.rows)

    @property
    def num_terms(self) -> int:
        """The number of terms in an average, where an antithetic pair counts as one."""
        return self.row_length if self.is_paired else self.num_points

    @property
    def dof(self) -> float:
        """The degrees of freedom of an error bar."""
        if not self.is_random:
            return 0
        return self.rows - 1 if self.is_replicated else dof_of(self.row_length)

    def batches(self, capacity: int) -> tuple[int, int]:
        """Return the number of batches of at most about `capacity` points, and their row length."""
        is_hypercube = self.is_replicated and not self.is_sequence
        most = max(capacity // self.rows, _MIN_HYPERCUBE if is_hypercube else 1)
        batches = as_count("the number of batches", -(-self.row_length // most))
        size = -(-self.row_length // batches)
        if batches == 1 or is_hypercube:
            return batches, size
        if self.is_sequence or most < BUCKETS:
            return batches, most  # A power of two, so that an early stop leaves whole nets.
        return batches, size + -size % BUCKETS  # Point i of every batch falls in the same bucket.

    def is_counted(self, number: Array, size: int) -> Array:
        """Say which points of a batch, of shape (rows, size), are not padding past the total."""
        rows = self.rows
        full, in_last = divmod(self.num_points, size * rows)
        order = lax.iota(jnp.int32, size)[None] * rows + lax.iota(jnp.int32, rows)[:, None]
        return (number < full) | ((number == full) & (order < in_last))

    def stream_key(self, key: RawKey, distribution: DistributionImpl, capacity: int) -> RawKey:
        """Return the key that the points are drawn with, in batches of this capacity.

        Points are dealt into `BUCKETS` groups, and an estimate keeps what each adds to its error.
        Runs with one key must put the same random numbers in the same bucket, or else share none,
        if their correlation is to be known. So a layout that shifts the numbers changes the key.
        """
        if self.is_replicated:
            return key
        batches, size = self.batches(capacity)
        point_size, short_size = tree_size(distribution.point_type()), 0
        if batches > 1 and size < BUCKETS:
            short_size = size
        elif point_size == 1:
            return key
        # Counting down from the last child avoids those that the batch numbers take.
        return subkey(subkey(key, 2**32 - point_size), short_size)


class BatchIndex(NamedTuple):
    """Identifies one batch of a run: `size` points of each row, from index `start`."""

    design: Design
    number: Array
    start: Array
    size: int


class PointSet(Record):
    """A kind of points. A subclass gives `design`, and either `unit_points` or `draw`."""

    def design(self, budget: int, distribution: DistributionImpl) -> Design:
        """Arrange at most `budget` points."""
        raise NotImplementedError

    def unit_points(self, key: RawKey, batch: BatchIndex, dim: int, dtype: DTypeLike) -> Array:
        """Return a batch in the unit cube, row after row."""
        raise NotImplementedError

    def draw(self, key: RawKey, distribution: DistributionImpl, batch: BatchIndex) -> Points:
        dim = distribution.uniform_dim
        dtype = jnp.result_type(jnp.float32, *jax.tree.leaves(distribution.point_type()))
        u = self.unit_points(key, batch, dim, dtype)
        return map_cube(distribution.batch_from_uniforms, u, dim)

    def draw_with_scores(
        self,
        key: RawKey,
        distribution: DistributionImpl,
        batch: BatchIndex,
        terms: Terms,
        gradient: Gradient,
    ) -> Scored:
        """Draw a batch at which to evaluate `terms`, by the gradient estimator that suits them."""

        def draw(prefers: Gradient) -> Scored:
            route = Route(from_uniforms=not batch.design.is_iid, prefers=prefers)
            return self.draw(key, scored(distribution, route), batch)

        return draw_for(terms, draw, gradient)


class Independent(PointSet):
    def design(self, budget: int, distribution: DistributionImpl) -> Design:
        return Design(budget, is_iid=True)

    def draw(self, key: RawKey, distribution: DistributionImpl, batch: BatchIndex) -> Points:
        return distribution.draw_batch(subkey(key, batch.number), batch.size)


class Antithetic(PointSet):
    """Pairs u and 1 - u. An odd budget leaves the last point without its partner."""

    def design(self, budget: int, distribution: DistributionImpl) -> Design:
        return Design(budget, rows=2, dependence="paired")

    def unit_points(self, key: RawKey, batch: BatchIndex, dim: int, dtype: DTypeLike) -> Array:
        tail, is_upper = folded_uniforms(subkey(key, batch.number), batch.size * dim, dtype)
        return jnp.where(jnp.stack([is_upper, ~is_upper]), below_one(1 - tail)[None], tail[None])


class LatinHypercubes(PointSet):
    """Each batch of each replicate is a Latin hypercube of its own."""

    def design(self, budget: int, distribution: DistributionImpl) -> Design:
        return Design(budget, rows=min(REPLICATES, budget), dependence="replicated")

    def unit_points(self, key: RawKey, batch: BatchIndex, dim: int, dtype: DTypeLike) -> Array:
        keys = split(subkey(key, batch.number), batch.design.rows)
        return jax.vmap(lambda key: latin_points(key, batch.size, dim, dtype))(keys)


class ScrambledSequences(PointSet):
    """Each replicate is one low-discrepancy sequence, randomised by its own key."""

    generate: Callable[..., Array] = static()  # (key, start, count, dim, dtype) -> unit points
    arguments: tuple[Partitioned, ...] = ()  # These are passed to `generate` first.

    def design(self, budget: int, distribution: DistributionImpl) -> Design:
        rows = min(REPLICATES, budget)
        _check_indices(budget, rows)
        return Design(budget, rows=rows, dependence="replicated", is_sequence=True)

    def unit_points(self, key: RawKey, batch: BatchIndex, dim: int, dtype: DTypeLike) -> Array:
        def replicate(key: RawKey) -> Array:
            return self.generate(*self.arguments, key, batch.start, batch.size, dim, dtype)

        return jax.vmap(replicate)(split(key, batch.design.rows))


class MidpointGrid(PointSet):
    """The centres of the cells of the largest regular grid within the budget."""

    def design(self, budget: int, distribution: DistributionImpl) -> Design:
        _check_indices(budget, 1)
        dim = distribution.uniform_dim
        side = round(budget ** (1 / dim))
        side -= side**dim > budget
        if side < 2 and dim > 1:
            size = f"2^{dim}" + (f" = {2**dim:,}" if dim < 100 else "")
            raise ValueError(
                f"the smallest grid in {dim} dimensions has {size} points, which is too large for "
                f"num_samples = {budget:,}. Use points='sobol'."
            )
        return Design(side**dim, is_random=False)

    def unit_points(self, key: RawKey, batch: BatchIndex, dim: int, dtype: DTypeLike) -> Array:
        side = round(batch.design.num_points ** (1 / dim))
        return midpoints(batch.start + lax.iota(jnp.uint32, batch.size), side, dim, dtype)


_BY_NAME = {
    "iid": Independent(),
    "antithetic": Antithetic(),
    "latin": LatinHypercubes(),
    "sobol": ScrambledSequences(sobol_points),
    "halton": ScrambledSequences(halton_points),
    "midpoint": MidpointGrid(),
}


def as_point_set(points: str | PointSequence) -> PointSet:
    if callable(points):
        return ScrambledSequences(_users_points, (Partitioned(points, "points"),))
    check_option("points", points, _BY_NAME)
    return _BY_NAME[points]


def _check_indices(budget: int, rows: int) -> None:
    if budget > rows * MAX_INDEX:
        raise ValueError(
            f"these points allow num_samples up to {rows * MAX_INDEX:,}; got {budget:,}."
        )


def _users_points(
    sequence: Partitioned, key: RawKey, start: Array, count: int, dim: int, dtype: DTypeLike
) -> Array:
    """Call a user's sequence, and move any point on a face of the cube inside.

    Points are NaN if they are outside the cube, or if most lie on a coarse grid. That happens when
    a float times a large index is taken modulo 1, and it biases every replicate alike.
    """

    def generate(key: RawKey, start: Array) -> Array:
        jax_key = typed_key(key, default_kind=True)
        return sequence.trace(_call_sequence, jax_key, start, count=count, dim=dim)

    program = Program.trace("points", generate, key, start)
    if not dce_jaxpr(program.jaxpr, [True])[1][len(program.constants)]:
        raise ValueError(
            "points must randomise its sequence with the key that it is given, since the error bar "
            "comes from the spread between keys. Add a uniform shift, modulo 1, for example."
        )
    u = program(key, start).astype(dtype)
    inside = below_one(jnp.maximum(u, jnp.finfo(dtype).epsneg / 2 * (u == 0)))
    is_coarse = (u.size >= 8) & (jnp.mean(u * _COARSE_GRID % 1 == 0, dtype=dtype) > 0.5)
    return jnp.where((u >= 0) & (u <= 1) & ~is_coarse, inside, jnp.nan)


def _call_sequence(
    sequence: Partitioned, key: PRNGKey, start: Array, *, count: int, dim: int
) -> Array:
    u = jnp.asarray(sequence.open()(key, count, dim, skip=start))
    if u.shape != (count, dim):
        raise ValueError(f"points(key, n, dim, skip=) must have shape {count, dim}; got {u.shape}.")
    return u
