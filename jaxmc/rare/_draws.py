"""The final importance sample, written batch by batch into the arrays that are returned."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from jaxmc._core.compiling.stages import stage, staged_cond
from jaxmc._core.record import Record, static
from jaxmc._core.status import per_row
from jaxmc._core.types import Points, RawKey
from jaxmc._driver.driver import Driver
from jaxmc._kernels.bits import subkey
from jaxmc._kernels.rows import take
from jaxmc.rare._problem import Budget, Evaluated, Problem, evaluate, standard_normals
from jaxmc.rare._search import Found


class Draws(NamedTuple):
    points: Points  # Rows of zero weight repeat one point of the event.
    log_weights: Array
    # The log total weight of the draws whose margin is NaN, and that of those where it is -inf.
    log_totals: Array


class _State(NamedTuple):
    key: RawKey
    num_steps: Array
    draws: Draws


class _Batch(NamedTuple):
    """What determines a batch. It is drawn only if it is fresh, and so is to be evaluated."""

    key: RawKey
    number: Array
    is_fresh: Array  # If not, the search's first batch stands in, with these log weights.
    stand_in_log_weights: Array


class _FinalSampling(Record):
    """The state machine. It takes every batch of the budget, and gives no weight to spent ones.

    Under `vmap`, a number of iterations that varied would copy the whole sample at each.
    """

    skipped_search: Array
    num_counted: Array  # The batches that count towards the estimate.
    filler: Points  # One point of the event, as a batch.
    budget: Budget = static()
    dtype: DTypeLike = static()

    def init(self, key: RawKey) -> _State:
        count, dtype = self.budget.batches * self.budget.size, self.dtype
        draws = Draws(
            points=jax.tree.map(lambda x: jnp.broadcast_to(x, (count, *x.shape[1:])), self.filler),
            log_weights=jnp.full(count, -jnp.inf, dtype),
            log_totals=jnp.full(2, -jnp.inf, dtype),
        )
        return _State(key=key, num_steps=jnp.int32(0), draws=draws)

    def propose(self, state: _State) -> _Batch:
        is_first = self.skipped_search & (state.num_steps == 0)
        is_fresh = (state.num_steps < self.num_counted) & ~is_first
        logs = jnp.full(self.budget.size, jnp.where(is_first, 0, -jnp.inf), self.dtype)
        return _Batch(state.key, state.num_steps, is_fresh=is_fresh, stand_in_log_weights=logs)

    def update(
        self, state: _State, _: _Batch, weighted: tuple[Evaluated, Array]
    ) -> tuple[_State, None]:
        draws, number = _write(state.draws, state.num_steps, *weighted, self.filler)
        return state._replace(num_steps=number, draws=draws), None


def final_draws(
    key: RawKey, problem: Problem, found: Found, budget: Budget, driver: Driver
) -> Draws:
    """Return a sample with a row for the whole budget, of which the search has left only a part."""
    inside = take(found.seeds.z, jnp.argmax(found.seeds.margins <= 0)[None])
    method = _FinalSampling(
        skipped_search=found.skipped_search,
        num_counted=found.for_estimate,
        filler=jax.vmap(problem.to_point)(inside),
        budget=budget,
        dtype=found.proposal.dtype,
    )

    def draw_and_evaluate(batch: _Batch) -> tuple[Evaluated, Array]:
        def plain() -> tuple[Array, Array]:
            key, no = subkey(batch.key, batch.number), jnp.array(False)
            z = standard_normals(key, no, shape=budget.shape, dtype=problem.dtype)
            return z, jnp.zeros(budget.size, problem.dtype)

        def weighted() -> tuple[Array, Array]:
            draws = found.proposal.draw(batch.key, batch.number, budget.size)
            return draws.z, draws.log_weights

        z, log_weights = staged_cond(found.skipped_search, plain, weighted)
        return evaluate(problem, z), log_weights

    def evaluate_if_fresh(batch: _Batch) -> tuple[Evaluated, Array]:
        stand_in = found.first_batch, batch.stand_in_log_weights
        return staged_cond(batch.is_fresh, lambda: draw_and_evaluate(batch), lambda: stand_in)

    return driver.repeat(
        method, evaluate_if_fresh, key, num_steps=budget.batches, heavy_update=True
    ).draws


@stage(donate=True)
def _write(
    draws: Draws, number: Array, values: Evaluated, log_weights: Array, filler: Points
) -> tuple[Draws, Array]:
    """Write batch `number` in place, and return the number of the next."""
    margins = values.margins
    is_kept = (margins <= 0) & (log_weights > -jnp.inf)
    points = jax.tree.map(lambda x, y: jnp.where(per_row(is_kept, x), x, y), values.points, filler)
    is_special = jnp.stack([jnp.isnan(margins), margins == -jnp.inf])
    of_batch = jax.nn.logsumexp(jnp.where(is_special, log_weights[None], -jnp.inf), axis=1)

    def write(whole: Array, part: Array) -> Array:
        return lax.dynamic_update_slice_in_dim(whole, part, number * len(margins), 0)

    return Draws(
        points=jax.tree.map(write, draws.points, points),
        log_weights=write(draws.log_weights, jnp.where(is_kept, log_weights, -jnp.inf)),
        log_totals=jnp.logaddexp(draws.log_totals, of_batch),
    ), number + 1
