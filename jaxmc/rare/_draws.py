"""The final draws, written batch by batch into the sample that is returned."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._core.compiling.stages import stage, staged_cond, staged_while
from jaxmc._core.status import per_row
from jaxmc._core.tracing.program import Program
from jaxmc._core.types import Points, RawKey
from jaxmc._driver.progress import report
from jaxmc._kernels.bits import subkey
from jaxmc._kernels.rows import take
from jaxmc.rare._levels import Population, first_points
from jaxmc.rare._problem import Budget, Problem, evaluate
from jaxmc.rare._search import Found


class Draws(NamedTuple):
    points: Points  # Rows of zero weight repeat one point of the event.
    log_weights: Array
    log_totals: Array  # Of the weights of the draws whose margin is NaN, and of those where -inf.


def final_draws(
    key: RawKey, problem: Problem, found: Found, budget: Budget, progress: bool
) -> Draws:
    """A sample with room for the whole budget, of which the search has left only a part."""
    filler = _a_point_inside(problem.to_point, found.witnesses)

    def plain(batch: Array) -> tuple[Array, Array]:
        own, no = subkey(key, batch), jnp.array(False)
        z = first_points(own, no, count=budget.size, dim=budget.dim, dtype=problem.dtype)
        return z, jnp.zeros(budget.size, problem.dtype)

    def weighted(batch: Array) -> tuple[Array, Array]:
        return found.proposal.draw(key, batch, budget.size)[:2]

    def fresh(batch: Array) -> tuple[Points, Array, Array]:
        z, log_weights = staged_cond(found.is_plain, lambda: plain(batch), lambda: weighted(batch))
        return *evaluate(problem, z)[:2], log_weights

    def turn(state: tuple[Array, Draws]) -> tuple[Array, Draws]:
        batch, draws = state
        is_fresh, stand_in = _role(
            batch, found.for_estimate, found.is_plain, like=problem.dtype, size=budget.size
        )
        rows = staged_cond(is_fresh, lambda: fresh(batch), lambda: (*found.first_batch, stand_in))
        if progress:
            report("rare_event", (batch + 1) / budget.batches, batch + 1 == budget.batches)
        return _write(draws[:2], draws.log_totals, batch, rows, filler)

    # Under `vmap`, a number of turns that varied would copy the whole sample at each.
    start = jnp.int32(0), _empty(filler, count=budget.batches * budget.size, dtype=problem.dtype)
    return staged_while(lambda state: state[0] < budget.batches, turn, start)[1]


@stage(optimize=False)
def _a_point_inside(to_point: Program, witnesses: Population) -> Points:
    return jax.vmap(to_point)(take(witnesses.z, jnp.argmax(witnesses.margins <= 0)[None]))


@stage(optimize=False)
def _empty(filler: Points, *, count: int, dtype: jnp.dtype) -> Draws:
    points = jax.tree.map(lambda x: jnp.broadcast_to(x, (count, *x.shape[1:])), filler)
    return Draws(points, jnp.full(count, -jnp.inf, dtype), jnp.full(2, -jnp.inf, dtype))


@stage(optimize=False)
def _role(
    batch: Array, count: Array, is_plain: Array, *, like: jnp.dtype, size: int
) -> tuple[Array, Array]:
    """Whether to draw this batch, and otherwise the log weights to give the first one."""
    is_first = is_plain & (batch == 0)
    return (batch < count) & ~is_first, jnp.full(size, jnp.where(is_first, 0, -jnp.inf), like)


@stage(donate=True)
def _write(
    sample: tuple[Points, Array],
    log_totals: Array,
    batch: Array,
    rows: tuple[Points, Array, Array],
    filler: Points,
) -> tuple[Array, Draws]:
    points, margins, log_weights = rows
    is_kept = (margins <= 0) & (log_weights > -jnp.inf)
    points = jax.tree.map(lambda x, y: jnp.where(per_row(is_kept, x), x, y), points, filler)
    is_special = jnp.stack([jnp.isnan(margins), margins == -jnp.inf])
    of_batch = jax.nn.logsumexp(jnp.where(is_special, log_weights[None], -jnp.inf), axis=1)
    all_points, all_weights = jax.tree.map(
        lambda whole, part: lax.dynamic_update_slice_in_dim(whole, part, batch * len(margins), 0),
        sample,
        (points, jnp.where(is_kept, log_weights, -jnp.inf)),
    )
    return batch + 1, Draws(all_points, all_weights, jnp.logaddexp(log_totals, of_batch))
