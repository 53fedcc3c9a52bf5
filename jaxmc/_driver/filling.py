"""The driver's loop for accept-reject methods: run batches until an output is full.

The loop has three forms, which give the same draws. A single run on a CPU takes one batch at a
time. An accelerator takes several, so that its host waits less often. Under `vmap`, only the runs
that are unfinished get more batches.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._core.arguments import as_count
from jaxmc._core.compiling.stages import stage, staged_while
from jaxmc._core.settings import on_cpu, with_own_settings
from jaxmc._core.tracing.program import tree_size
from jaxmc._core.types import Points, PyTree, Shapes
from jaxmc._driver.method import Evaluate, FillingMethod, State, Steps
from jaxmc._kernels.backend import steps_per_iteration
from jaxmc._kernels.compaction import WIDE_ROW, WINDOW, Kept, write_rows, write_windows
from jaxmc._kernels.prefix import shift_right
from jaxmc._kernels.retry import retry_pending
from jaxmc._kernels.rows import take
from jaxmc._kernels.vmap_control import with_vmap_size

_STRAGGLER_PROPOSALS = 512  # Under `vmap`, the last few runs go on in chunks of this many points.
_write_rows = stage(write_rows, donate=True)
_write_windows = stage(write_windows, donate=True)


def fill_rows(
    method: FillingMethod,
    evaluate: Evaluate,
    state: State,
    background: Points | None,
    num_rows: int,
    capacity: int,
    on_iteration: Callable[[State], object] | None,
) -> tuple[State, Points]:
    """Iterate until the method is done, and return the last state and the rows that it kept."""
    batch = method.batch_type

    @jax.custom_batching.custom_vmap
    def run(
        method: FillingMethod, evaluate: Evaluate, state: State, background: Points | None
    ) -> tuple[State, Points]:
        size, width = len(jax.tree.leaves(batch)[0]), _batches_per_iteration(batch, capacity, 1)
        # Narrow rows are packed and written in windows. That copies rejected rows too, so a wide
        # row is instead written alone to its slot, which is its place in the output.
        is_narrow = tree_size(batch) < WIDE_ROW * size and size % WINDOW == 0
        packs = on_cpu() and is_narrow and background is None
        write: Callable[[Points, Array, Points], Points]
        if background is not None:
            output, write = background, _overwrite
        elif packs:
            output, write = empty_rows(batch, num_rows + WINDOW), _write_windows
        else:
            output, write = empty_rows(batch, num_rows + 1), _write_rows
        method = method._replace(output=method.output._replace(is_packed=packs))

        def step(carry: tuple[State, Points]) -> tuple[State, Points]:
            state, kept = _iterate(method, evaluate, carry[0], width)
            if on_iteration is not None:
                on_iteration(state)
            return state, write(carry[1], kept.slots, kept.rows)

        first = state, output
        state, rows = staged_while(lambda carry: ~method.done(carry[0]), step, first, "adaptive")
        return state, jax.tree.map(lambda x: x[:num_rows], rows)

    # JAX's own rule would repeat every run, and copy every output, until the slowest is done.
    @run.def_vmap
    @with_own_settings
    def run_many(count: int, is_batched: PyTree, *args: PyTree) -> tuple[PyTree, PyTree]:
        runs = _Runs(count, num_rows, capacity, batch, is_batched)
        result = runs.fill(1, *args) if on_cpu() else with_vmap_size(runs.fill, *args)
        return result, jax.tree.map(lambda _: True, result)

    return run(method, evaluate, state, background)


@stage(donate=True)
def _overwrite(output: Points, slots: Array, rows: Points) -> Points:
    """Write into an output that has no spare row, and so will need no copy to cut that off."""
    return jax.tree.map(lambda into, new: into.at[slots].set(new, mode="drop"), output, rows)


@stage(store=True)
def propose_stage(method: Steps, state: State) -> PyTree:
    return method.propose(state)


@stage
def update_stage(method: Steps, state: State, points: PyTree, values: PyTree) -> PyTree:
    return method.update(state, points, values)


def _iterate(
    method: FillingMethod, evaluate: Evaluate, state: State, width: int
) -> tuple[State, Kept]:
    """Propose, evaluate and update, for up to `width` batches at once.

    Most batches change only the state's counts, so later ones can be computed before the earlier
    ones are known. The iteration ends with the first batch that changes more, and discards the
    rest. The width therefore changes no result.
    """
    if width == 1:
        points = propose_stage(method, state)
        return update_stage(method, state, points, evaluate(points))

    def update_from(counts: PyTree, points: PyTree, values: PyTree) -> tuple[State, Kept]:
        return update_stage(method, state._replace(counts=counts), points, values)

    ahead = lax.iota(jnp.int32, width)
    guesses = jax.vmap(lambda k: state.counts._replace(batches=state.counts.batches + k))(ahead)
    points = jax.vmap(lambda counts: method.propose(state._replace(counts=counts)))(guesses)
    values = jax.vmap(evaluate)(points)
    # A first pass finds what each batch adds to the counts. XLA shares its work with the second.
    alone = jax.vmap(update_from)(guesses, points, values)[0].counts
    starts = jax.tree.map(
        lambda first, a, b: first + shift_right(jnp.cumsum(b - a, dtype=a.dtype)),
        *(state.counts, guesses, alone),
    )
    ends, kept = jax.vmap(update_from)(starts._replace(batches=guesses.batches), points, values)

    num_rows = method.output.num_rows
    fills = (ends.counts.accepted >= num_rows) & (state.counts.accepted < num_rows)
    is_revised = ends.num_revisions != state.num_revisions
    last = jnp.argmax(jax.vmap(method.done)(ends) | is_revised | fills | (ahead == width - 1))
    slots = jnp.where((ahead <= last)[:, None], kept.slots, num_rows)
    rows, slots = jax.tree.map(lambda x: lax.collapse(x, 0, 2), (kept.rows, slots))
    return take(ends, last), kept._replace(rows=rows, slots=slots)


class _Runs(NamedTuple):
    """The runs of a `vmap`. Their outputs lie end to end in one buffer.

    The states and the buffer each have a spare entry at the end, for writes that are discarded.
    """

    num_runs: int
    num_rows: int  # The size of each run's output.
    capacity: int
    batch: Shapes  # The type of one batch of rows.
    is_batched: PyTree  # For each array of the arguments, whether every run has its own.

    def fill(
        self,
        num_outer: int,
        method: FillingMethod,
        evaluate: Evaluate,
        state: State,
        background: Points | None,
    ) -> tuple[State, Points]:
        """Iterate a chunk of the unfinished runs at a time, inside a `vmap` of size `num_outer`."""
        total = self.num_runs * self.num_rows
        as_count("num_samples times the size of the vmap", total, minimum=0)

        def for_each_run(leaf: Array, is_batched: bool) -> Array:
            return leaf if is_batched else jnp.broadcast_to(leaf, (self.num_runs, *leaf.shape))

        def with_spare(leaf: Array) -> Array:
            return jnp.concatenate([leaf, jnp.zeros((1, *leaf.shape[1:]), leaf.dtype)])

        def iterate_chunk(
            carry: tuple[State, Points], chosen: Array, num_running: Array
        ) -> tuple[tuple[State, Points], Array]:
            states, rows = carry
            width = _batches_per_iteration(self.batch, self.capacity, len(chosen) * num_outer)

            def iterate_run(run: Array) -> tuple[State, Kept, Array]:
                own, own_evaluate = jax.tree.map(
                    lambda x, is_batched: take(x, run) if is_batched else x,
                    (method, evaluate),
                    tuple(self.is_batched[:2]),
                )
                own = own._replace(num_running=num_running)
                after, kept = _iterate(own, own_evaluate, take(states, run), width)
                return after, kept, ~own.done(after)

            # A chunk that is not full repeats the last run, and discards what that gives.
            after, kept, is_running = jax.vmap(iterate_run)(jnp.minimum(chosen, self.num_runs - 1))
            is_kept = (kept.slots < self.num_rows) & (chosen < self.num_runs)[:, None]
            slots = jnp.where(is_kept, chosen[:, None] * self.num_rows + kept.slots, total)
            slots, points = jax.tree.map(lambda x: lax.collapse(x, 0, 2), (slots, kept.rows))
            return (write_rows(states, chosen, after), write_rows(rows, slots, points)), is_running

        states = jax.tree.map(with_spare, jax.tree.map(for_each_run, state, self.is_batched[2]))
        carry = states, empty_rows(self.batch, total + 1)
        if background is not None:
            own = jax.tree.map(for_each_run, background, self.is_batched[3])
            carry = states, jax.tree.map(lambda x: with_spare(lax.collapse(x, 0, 2)), own)
        if self.num_runs:
            is_running = ~jax.vmap(method.done)(states)[:-1]
            carry = retry_pending(iterate_chunk, carry, is_running, self._chunk_sizes())
        states, rows = jax.tree.map(lambda x: x[:-1], carry)
        by_run = self.num_runs, self.num_rows
        return states, jax.tree.map(lambda x: x.reshape(*by_run, *x.shape[1:]), rows)

    def _chunk_sizes(self) -> list[int]:
        """Use full chunks, and small ones for the last runs if enough runs repay that code."""
        batch_size = len(jax.tree.leaves(self.batch)[0])
        # The factors of 2 and 8 are empirical.
        full = max(self.capacity // 2 // batch_size, 1)
        small = max(_STRAGGLER_PROPOSALS // batch_size, 1)
        return [full, min(full, small)] if self.num_runs > 8 * small else [full]


def _batches_per_iteration(batch: Shapes, capacity: int, num_runs: int) -> int:
    most = max(capacity // (num_runs * len(jax.tree.leaves(batch)[0])), 1)
    return min(steps_per_iteration(num_runs * tree_size(batch)), most)


def empty_rows(like: Shapes, num_rows: int) -> Points:
    return jax.tree.map(lambda x: jnp.zeros((num_rows, *x.shape[1:]), x.dtype), like)
