"""The interface between an iterative method and the driver.

A method is a state machine in plain JAX. The driver runs this loop, in whatever form is fastest:

    state = method.init(...)
    while not method.done(state):
        points = method.propose(state)
        values = evaluate(points)
        state, info = method.update(state, points, values)
    return method.finalize(state)

The method is a `Record` of what stays fixed during a run, and the state holds what changes. Keep
the user's target out of `propose` and `update`, so that their compiled code can serve all targets.
Where a step needs the target many times, as a Markov move does, that move is the `evaluate`.
"""

from collections.abc import Callable
from typing import Protocol, Self, TypeAlias

from jax import Array
from jax.typing import ArrayLike

from jaxmc._core.types import PyTree, Shapes
from jaxmc._kernels.compaction import Output

State: TypeAlias = PyTree  # A named tuple of arrays, whose types never change.
Evaluate: TypeAlias = Callable[[PyTree], PyTree]


class Steps(Protocol):
    """What every method has."""

    @property
    def init(self) -> Callable[..., State]:
        """Make the first state from a key, or from whatever else the method starts with."""

    def propose(self, state: State, /) -> PyTree:
        """Return the points at which the target is needed next, and whatever goes with them."""

    def update(self, state: State, points: PyTree, values: PyTree, /) -> tuple[State, PyTree]:
        """Return the next state, and this iteration's output, which may be None."""


class FixedLengthMethod(Steps, Protocol):
    """A method whose number of iterations is known beforehand, for `Driver.scan`."""

    @property
    def num_steps(self) -> int: ...

    def finalize(self, state: State, outputs: PyTree, /) -> PyTree:
        """Make the result from the last state, and the stacked outputs of all the iterations."""


class Method(Steps, Protocol):
    """A method that decides for itself when to stop, for `Driver.run`.

    To show a progress bar, it also needs `fraction_done(state)`.
    """

    def done(self, state: State, /) -> Array: ...

    def finalize(self, state: State, /) -> PyTree: ...


class FillingMethod(Method, Protocol):
    """An accept-reject method, which runs until its output is full, for `Driver.fill`.

    Its `update` returns a `Kept`, usually from `output.keep`. Its state has two fields that let an
    accelerator work on several batches at once:

    - `counts` is a named tuple of running sums, among them `batches` and `accepted`.
    - `num_revisions` rises whenever the method changes its proposal or its test, as when it raises
      a bound or adds a tangent.
    """

    @property
    def output(self) -> Output: ...

    @property
    def batch_type(self) -> Shapes:
        """The shapes and types of one batch of the points that are tested."""

    @property
    def num_running(self) -> ArrayLike:
        """The number of unfinished runs under `vmap`, which the driver keeps up to date."""

    def _replace(self, **fields: PyTree) -> Self: ...
