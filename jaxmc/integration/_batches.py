"""From a distribution and the user's functions to the batches of terms that are averaged."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._core.compiling.batched import Batched
from jaxmc._core.compiling.platforms import materialize
from jaxmc._core.gradients.baselines import Independent, finite_sample_term, with_score_gradient
from jaxmc._core.gradients.jumps import Terms
from jaxmc._core.gradients.memory import recomputed
from jaxmc._core.gradients.rules import jvp_of_moving, with_rule
from jaxmc._core.gradients.surrogates import weigh_points
from jaxmc._core.host.operation import only_where
from jaxmc._core.tracing.program import Program, tree_size
from jaxmc._core.types import Points, PyTree, RawKey
from jaxmc._kernels.backend import stream_capacity
from jaxmc._numerics.error_bars.statistics import coarseness
from jaxmc._proposals.point_sets import BatchIndex, Design, PointSet
from jaxmc.distributions._boundary_atoms import ProbePoints, weigh_boundary_atoms
from jaxmc.distributions._impl import DistributionImpl, Gradient
from jaxmc.integration._accumulator import Batch

_MAX_GATHERED = 2**20  # Scalars that a derivative may hold for all the points at once.


class Draws(NamedTuple):
    points: Points
    scores: Array  # Zeros, whose derivatives are the score functions of the points.
    number: Array  # The number of the batch.


class Stream(NamedTuple):
    """What is averaged, and where the points come from."""

    terms: Terms  # From a point to its log weight, which is None if unweighted, and a vector.
    batched: Batched | None  # The same function, for its values. It is None if unweighted.
    distribution: DistributionImpl
    point_set: PointSet
    design: Design
    control_means: Array  # The controls are the last components of the vector.
    atoms: tuple[Program, ProbePoints] | None  # The arguments of `weigh_boundary_atoms`.
    gradient: Gradient

    @property
    def batch_capacity(self) -> int:
        program, point_size = self.terms.program, tree_size(self.distribution.point_type())
        num_uniforms = 0 if self.design.is_iid else self.distribution.uniform_dim
        widest = max(point_size, num_uniforms, tree_size(program.output))
        return stream_capacity(widest, program.largest_temporary)

    def draw(self, key: RawKey, number: Array, size: int) -> Draws:
        """Draw a batch with `size` points in each row."""
        batch = BatchIndex(self.design, number, start=number.astype(jnp.uint32) * size, size=size)
        points, scores = self.point_set.draw_with_scores(
            key, self.distribution, batch, self.terms, self.gradient
        )
        return Draws(points, scores.astype(self.terms.program.output[1].dtype), number)

    def evaluate(self, draws: Draws, is_padded: bool) -> Batch:
        """Evaluate the terms. With `is_padded`, the last batch may pass the number of points."""
        program, is_weighted = self.terms.program, self.terms.program.output[0] is not None
        _, size = shape = self.design.rows, len(draws.scores) // self.design.rows
        counted = self.design.is_counted(draws.number, size) if is_padded else jnp.ones(shape, bool)
        program, points = only_where(counted.ravel(), program, draws.points)
        if is_weighted:
            batched = self.batched if points is draws.points else None
            log_weights, z = weigh_points(program, points, batched)
            log_weights = log_weights + draws.scores
        else:
            z = jax.vmap(program, out_axes=1)(points)[1]
            in_rows = z.reshape(len(z), *shape), draws.scores.reshape(shape)
            z = with_score_gradient(*in_rows, independent=self._independent_axis).reshape(z.shape)
            log_weights = jnp.zeros_like(draws.scores)
        bias = jnp.zeros(0, z.dtype)
        if self.atoms is not None:
            atoms = self.atoms if is_weighted else lax.stop_gradient(self.atoms)
            effect = weigh_boundary_atoms(*atoms, draws.points)
            log_weights += effect.log_factors.astype(z.dtype) if is_weighted else 0
            bias = effect.bias(log_weights, z).astype(z.dtype)

        return Batch(
            log_weights=jnp.where(counted, log_weights.reshape(shape), -jnp.inf),
            # Every moment reads the values, and each would call the user's function again.
            z=materialize(z).reshape(len(z), *shape),
            counted=counted,
            scores=draws.scores.reshape(shape),
            coarseness=coarseness(draws.points),
            atom_bias=bias,
        )

    @property
    def _independent_axis(self) -> Independent:
        if self.design.is_replicated:
            return "rows"
        return "points" if self.design.is_iid else "columns" if self.design.is_paired else "none"


def finite_sample_correction(
    draw: Program, evaluate: Program, design: Design, num_batches: int, of_normalizer: bool
) -> Array:
    """Return a weighted stream's `finite_sample_term`: a zero whose derivative takes a second pass.

    It shrinks as 1 / n, so it is left out where the weights would no longer fit in a batch.
    """
    values = evaluate.output.z
    size = 1 if of_normalizer else len(values)
    if design.num_points * size > _MAX_GATHERED:
        return jnp.zeros(size, values.dtype)
    term: Array = _second_pass(draw, evaluate, num_batches=num_batches, of_normalizer=of_normalizer)
    return term


@with_rule
def _second_pass(
    draw: Program, evaluate: Program, *, num_batches: int, of_normalizer: bool
) -> Array:
    return jnp.zeros(1 if of_normalizer else len(evaluate.output.z), evaluate.output.z.dtype)


def _second_pass_jvp(
    primals: PyTree, tangents: PyTree, *, num_batches: int, of_normalizer: bool
) -> tuple[Array, Array]:
    def term(draw: Program, evaluate: Program) -> Array:
        each = recomputed(lambda number: evaluate(draw(number)), (draw, evaluate))
        whole = lax.map(each, lax.iota(jnp.int32, num_batches)).joined()
        values = None if of_normalizer else whole.z[:, 0].T
        scores = jnp.where(whole.counted, whole.scores, 0)[0]
        return jnp.atleast_1d(finite_sample_term(whole.log_weights[0], scores, values))

    return jvp_of_moving(term, primals, tangents)


_second_pass.defjvp(_second_pass_jvp, symbolic_zeros=True)
