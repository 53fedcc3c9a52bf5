"""The words that signatures are written in. `jaxmc.types` exports those that users need."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Protocol, TypeAlias

import chex
import numpy as np
from jax import Array
from jax.typing import ArrayLike

# `chex.ArrayTree` is a union, so under it a checker would refuse `def log_target(x: jax.Array)`,
# and any use of a result's points. Only the caller knows a tree's structure.
PyTree: TypeAlias = Any
Point: TypeAlias = PyTree  # A scalar, an array or a pytree of them.
Points: TypeAlias = PyTree  # Many points, along the first axis of each leaf.
Shapes: TypeAlias = PyTree  # With a `jax.ShapeDtypeStruct` for each array.

# chex is not marked as typed, so a user's checker sees through only the names built on JAX's.
PRNGKey: TypeAlias = Array  # A typed key, or a legacy one.
RawKey: TypeAlias = chex.PRNGKey  # Two uint32 words, which is a key inside the library.

LogDensity: TypeAlias = Callable[[Point], ArrayLike]  # A scalar, which is -inf outside the support.
Integrand: TypeAlias = Callable[[Point], PyTree]

Count: TypeAlias = int | float | np.number | np.ndarray | Array  # Whole and not traced: 1000, 1e6.
Shape: TypeAlias = Count | chex.Shape

Index: TypeAlias = Any  # Whatever NumPy takes between square brackets.
Table: TypeAlias = Any  # A column or a data frame, of pandas or a library like it.


class _ConvertsToArray(Protocol):
    def __array__(self) -> np.ndarray: ...


# As people hold them: a number, an array, a nested list or a pandas column.
Numbers: TypeAlias = ArrayLike | _ConvertsToArray | Sequence["Numbers | None"]
# Numbers that have been checked. They stay NumPy's until they enter a `jit`, and are then JAX's.
Converted: TypeAlias = Any


class _Samples(Protocol):
    @property
    def sample(self) -> Callable[..., Points]: ...
    @property
    def log_prob(self) -> Callable[..., ArrayLike]: ...


class _OfSciPy(Protocol):
    @property
    def rvs(self) -> Callable[..., Any]: ...


# A distribution of jaxmc or of another library, or an independent product of them.
Proposal: TypeAlias = _Samples | _OfSciPy | Mapping[Any, "Proposal"] | Sequence["Proposal"]


class PointSequence(Protocol):
    """A randomised low-discrepancy sequence, called as `jaxmc.qmc.sobol` is.

    It returns the `n` points from index `skip`, a traced uint32, with shape `(n, dim)`. Over the
    keys, each point must be uniform in the unit cube.
    """

    def __call__(self, key: PRNGKey, n: int, dim: int, /, *, skip: Array) -> ArrayLike: ...


class AdaptiveMove(Protocol):
    """A Markov move with parameters, for `smc_sample`. They are a pytree of arrays of fixed types.

    It may also have either of these methods, which return new parameters:

    - `adapt(parameters, particles, weights)` is called once at each temperature, with weights that
      sum to 1. It sees half of the particles, and its result moves the other half.
    - `tune(parameters, acceptance_rate)` is called after every particle has taken a step, with the
      fraction of them that moved.
    """

    def init(self, particles: Points, /) -> PyTree:
        """Return the first parameters, given draws of the proposal."""

    def step(self, key: PRNGKey, x: Point, log_density: LogDensity, parameters: PyTree, /) -> Point:
        """Return the next point of a Markov chain that leaves `log_density` invariant."""
