"""The driver: it owns the loop, the cuts between compiled stages, the mesh and the progress bar."""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh

from jaxmc._core.compiling.stages import stage, staged_scan, staged_while
from jaxmc._core.gradients.memory import recomputed, scan_in_blocks
from jaxmc._core.settings import on_cpu
from jaxmc._core.sharding import Devices
from jaxmc._core.tracing.program import Program
from jaxmc._core.types import Points, PyTree
from jaxmc._driver.filling import empty_rows, fill_rows, propose_stage, update_stage
from jaxmc._driver.method import Evaluate, FillingMethod, FixedLengthMethod, Method, State, Steps
from jaxmc._driver.progress import report, report_step
from jaxmc._kernels.rows import take
from jaxmc._kernels.vmap_control import with_vmap_size

T = TypeVar("T")


class Driver(NamedTuple):
    """Runs the state machines that `method.py` describes, inside a `driven` function.

    On a mesh, either each device runs its own copy of the method and `finalize` combines them, or
    all run the same copy and `spread` divides the evaluations of the target.
    """

    name: str = ""  # The label of the progress bar.
    mesh: Mesh | None = None
    progress: bool = False

    @property
    def devices(self) -> Devices:
        return Devices(self.mesh)

    def spread(self, function: Callable[[Points], T], points: Points) -> T:
        """Compute `function(points)` row by row, with each device taking a part of the rows."""
        devices, count = self.devices, len(jax.tree.leaves(points)[0])
        if devices.count == 1:
            return function(points)
        each = -(-count // devices.count)
        own = jnp.minimum(devices.index() * each + lax.iota(jnp.int32, each), count - 1)
        parts = devices.gather(function(take(points, own)))
        return jax.tree.map(lambda x: lax.collapse(x, 0, 2)[:count], parts)

    def run(
        self, method: Method, evaluate: Evaluate, *start: PyTree, heavy_update: bool = False
    ) -> PyTree:
        """Iterate until the method is done, with `propose` and `update` as stages of their own.

        Args:
            method: the state machine.
            evaluate: the function from what `propose` returns to what `update` needs.
            *start: the arguments of `init`.
            heavy_update: whether `update` does enough work to repay optimising its code.
        """

        def step(state: State) -> State:
            return self._reported(method, _staged_step(method, evaluate, state, heavy_update))

        last = staged_while(lambda state: ~method.done(state), step, method.init(*start))
        return method.finalize(last)

    def repeat(
        self,
        method: Steps,
        evaluate: Evaluate,
        *start: PyTree,
        num_steps: int,
        heavy_update: bool = False,
    ) -> State:
        """Run a known number of iterations in the way that `run` does, and return the last state.

        The state must count the iterations in its own field `num_steps`.
        """

        def step(state: State) -> State:
            self._report_step(state.num_steps, num_steps)
            return _staged_step(method, evaluate, state, heavy_update)

        # On a CPU, keep the loop, so that its stages are compiled as other loops can reuse them.
        if num_steps == 1 and not on_cpu():
            return step(method.init(*start))
        # XLA reads a trip count from this form of test, so an accelerator's host need not wait.
        return staged_while(lambda state: state.num_steps < num_steps, step, method.init(*start))

    def run_fused(self, method: Method, evaluate: Program) -> PyTree:
        """Iterate until the method is done, as one executable. The result has no derivative.

        On an accelerator each iteration makes the host wait. There `method.widen(evaluate, n)`
        may join several iterations into one, knowing that n runs share the device under `vmap`.
        """

        def run(num_runs: int, method: Method, evaluate: Program) -> PyTree:
            method, evaluate = method.widen(evaluate, num_runs)  # type: ignore[attr-defined]
            last = staged_while(
                lambda state: ~method.done(state),
                lambda state: self._reported(method, _step(method, evaluate, state)[0]),
                method.init(),
                mode="fused",
            )
            return method.finalize(last)

        fixed = lax.stop_gradient((method, evaluate))
        return run(1, *fixed) if on_cpu() else with_vmap_size(run, *fixed)

    def scan(
        self,
        method: FixedLengthMethod,
        evaluate: Evaluate,
        *start: PyTree,
        large_state: bool = False,
    ) -> PyTree:
        """Run a fixed number of iterations as one executable. The result is differentiable.

        Reverse mode stores each state and repeats each iteration. With `large_state`, it stores
        only about the square root of that many states.
        """
        advance = functools.partial(_step, method, evaluate)
        if not large_state and method.num_steps > 1:
            advance = recomputed(advance, (method, evaluate))

        def step(state: State, number: Array) -> tuple[State, PyTree]:
            self._report_step(number, method.num_steps)
            return advance(state)

        loop = scan_in_blocks if large_state else staged_scan
        numbers = lax.iota(jnp.int32, method.num_steps)
        return method.finalize(*loop(step, method.init(*start), numbers))

    def fill(
        self,
        method: FillingMethod,
        evaluate: Evaluate,
        *start: PyTree,
        num_rows: int,
        capacity: int,
        background: Points | None = None,
        reconcile: Callable[[State], State] | None = None,
    ) -> tuple[PyTree, Points]:
        """Run an accept-reject method. Return its result and its rows, with no derivatives.

        Args:
            method: it may hold `Program`s, but none of the user's own objects.
            evaluate: a pytree under the same rule. It must call the target in a `stage` that stores
                its results, such as `evaluate_each`, so that no draw depends on what XLA fuses.
            *start: the arguments of `init`.
            num_rows: the size of this device's output.
            capacity: the most points that should be in memory at once.
            background: for a method that skips rows, what the output holds at the start.
            reconcile: on a mesh, is given the state once every device has stopped. It may return
                one that is not done, on all the devices, to run them again.
        """
        method, evaluate, state = lax.stop_gradient((method, evaluate, method.init(*start)))

        def fill(state: State) -> tuple[State, Points]:
            on_iteration = functools.partial(self._reported, method) if self.progress else None
            return fill_rows(method, evaluate, state, background, num_rows, capacity, on_iteration)

        if reconcile is None or self.devices.count == 1:
            state, rows = fill(state)
            return method.finalize(state), rows

        def again(carry: tuple[State, Points]) -> tuple[State, Points]:
            state, rows = fill(carry[0])
            return reconcile(state), rows

        first = state, empty_rows(method.batch_type, num_rows)
        state, rows = lax.while_loop(lambda carry: ~method.done(carry[0]), again, first)
        return method.finalize(state), rows

    def _reported(self, method: Method, state: State) -> State:
        if self.progress:
            fraction = method.fraction_done(state)  # type: ignore[attr-defined]
            self._on_first_device(lambda: report(self.name, fraction, method.done(state)))
        return state

    def _report_step(self, number: Array, total: int) -> None:
        if self.progress:
            self._on_first_device(lambda: report_step(self.name, number + 1, total))

    def _on_first_device(self, action: Callable[[], None]) -> None:
        if self.devices.count == 1:
            action()
        else:
            lax.cond(self.devices.index() == 0, action, lambda: None)


def driven(name: str, split: PyTree = False) -> Callable[[Callable[..., T]], Callable[..., T]]:
    """Give a function the keywords `mesh` and `progress`, in place of its keyword `driver`.

    With a mesh, the function runs on every device, and each gets all its positional arguments.

    Args:
        name: the label of the progress bar.
        split: marks the results of which each device makes only its own rows.
    """

    def decorate(function: Callable[..., T]) -> Callable[..., T]:
        @functools.wraps(function)
        def call(*args: PyTree, mesh: Mesh | None, progress: bool, **static: object) -> T:
            driver = Driver(name, mesh, progress)
            on_device = functools.partial(function, driver=driver, **static)
            return driver.devices.run(on_device, args, split_in=False, split_out=split)

        return call

    return decorate


@stage(store=True)
def evaluate_each(function: Callable[..., T], points: Points) -> T:
    """Apply a pytree that is a function of one point to a batch, as a stage for `Driver.fill`."""
    return jax.vmap(function)(points)


def _step(method: Steps, evaluate: Evaluate, state: State) -> tuple[State, PyTree]:
    points = method.propose(state)
    return method.update(state, points, evaluate(points))


def _staged_step(method: Steps, evaluate: Evaluate, state: State, heavy_update: bool) -> State:
    update = update_stage if heavy_update else _unoptimized_update_stage
    points = propose_stage(method, state)
    return update(method, state, points, evaluate(points))[0]


@stage(optimize=False)
def _unoptimized_update_stage(
    method: Steps, state: State, points: PyTree, values: PyTree
) -> PyTree:
    return method.update(state, points, values)
