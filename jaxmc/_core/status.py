"""How a failure that depends on values is reported."""

import enum
import math
import os
import sys
import warnings
from collections.abc import Callable
from typing import Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxmc._core.record import Record, brief
from jaxmc._core.settings import setting
from jaxmc._core.types import Index, PyTree

T = TypeVar("T")
R = TypeVar("R", bound="HasStatus")
_PACKAGE_FOLDER = os.path.dirname(os.path.dirname(__file__)) + os.sep


class Status(enum.IntEnum):
    """The outcome of a call. A result's `status` is an int32 array that compares with these.

    Examples:
        >>> mc.Status(int(mc.WeightedSample([1.0], [-jnp.inf]).status))
        <Status.ZERO_WEIGHTS: 5>
    """

    OK = 0
    BOUND_VIOLATED = 1
    UNBOUNDED_RATIO = 2
    BUDGET_EXHAUSTED = 3
    NAN_DENSITY = 4
    ZERO_WEIGHTS = 5
    NOT_LOG_CONCAVE = 6
    NOT_CONVERGED = 7
    NAN_INTEGRAND = 8
    CONTROL_MISMATCH = 9
    SHARED_KEY = 10


class SamplingError(RuntimeError):
    """A call failed because of the values that it met. Its `status` says how.

    Args:
        status: the `Status` of the failure.
        message: the values seen, and what to change.

    Examples:
        >>> try:
        ...     mc.WeightedSample([1.0], [jnp.nan]).check()
        ... except mc.SamplingError as error:
        ...     print(error.status.name)
        NAN_DENSITY
    """

    def __init__(self, status: Status, message: str) -> None:
        super().__init__(status, message)
        self.status = status

    def __str__(self) -> str:
        return f"{self.status.name}: {self.args[1]}"


class NaNError(SamplingError, FloatingPointError):
    """A function returned NaN under `jax.debug_nans`, where JAX raises `FloatingPointError`."""


_FROM_NAN = {Status.NAN_DENSITY, Status.NAN_INTEGRAND}


def check_for_nan(name: str, values: PyTree) -> None:
    """Under `jax.debug_nans`, raise if a function's values hold NaN, as `jit` would."""
    if setting("debug_nans") and not is_traced(values):
        floats = [x for x in jax.tree.leaves(values) if jnp.issubdtype(x.dtype, jnp.inexact)]
        if any(np.isnan(x).any() for x in floats):
            raise NaNError(Status.NAN_INTEGRAND, f"{name} returned NaN for some point.")


class SamplingWarning(UserWarning):
    """A result was returned, but there is reason to doubt it.

    Examples:
        >>> import warnings
        >>> with warnings.catch_warnings(record=True, action="always") as caught:
        ...     estimate = mc.WeightedSample(jnp.arange(99.0), -9 * jnp.arange(99.0)).expectation()
        >>> caught[0].category.__name__
        'SamplingWarning'
    """


ADVICE = {
    Status.NAN_DENSITY: (
        "a log-density or log weight was NaN or +inf. Return -inf outside the support, for "
        "example with jnp.where(x > 0, jnp.log(x), -jnp.inf), and check the parameters and data. "
        "If a term overflows, or draws round onto a pole, work on a log scale or enable x64."
    ),
    Status.ZERO_WEIGHTS: (
        "every weight is zero. Use a proposal that covers the target's support, or more samples. "
        "For a small probability, use jaxmc.rare_event. For a NumPyro model, check its data "
        "for NaN."
    ),
    Status.NAN_INTEGRAND: (
        "f, or the point that it was given, was NaN or infinite where the weight is positive. "
        "Guard f with jnp.where, and check the distribution's parameters. A function that is "
        "passed as points= must give numbers from 0 to 1, at full precision."
    ),
    Status.CONTROL_MISMATCH: (
        "a control's average is far from its stated mean. For expectation, give the mean of g "
        "under the target; for integrate, give the integral of g."
    ),
    Status.SHARED_KEY: (
        "two of these runs share a key or a sample, so they are not independent. Give each run its "
        "own key, from jax.random.split or jax.random.fold_in, and pool each run only once."
    ),
    Status.NOT_CONVERGED: (
        "the tolerance was not met. Raise the budget or loosen the tolerance. A component whose "
        "mean is near zero needs atol."
    ),
}


class HasStatus(Record):
    """A result with a `status`."""

    def check(self) -> Self:
        """Raise `SamplingError` unless the status is OK, in every entry of a batched result.

        Returns:
            The result itself.

        Raises:
            SamplingError: for the first entry that failed.
            TypeError: if the result is traced.

        Examples:
            >>> print(f"{mc.Estimate(3.0, 0.1, 1000, mc.Status.OK).check():.1f}")
            3.0 ± 0.1
        """
        status = self.status  # type: ignore[attr-defined]
        if is_traced(status):
            raise TypeError(
                "check() needs concrete values: return the result from jit, vmap or scan and call "
                "it there, or compare result.status with Status.OK inside."
            )
        codes = np.asarray(status)
        if not codes.any():
            return self
        first = tuple(int(i) for i in np.argwhere(codes)[0])
        failure = Status(int(codes[first]))
        message = self._explain(failure, lambda value: float(np.asarray(value)[first]))
        if first:
            message += f" ({np.count_nonzero(codes)} of {codes.size} failed, first at {first}.)"
        raise SamplingError(failure, message)

    def __getitem__(self, index: Index) -> Self:
        """Select elements of a batched result, as `vmap` or `scan` returns one."""
        shape = self._batch_shape
        if not shape:
            raise TypeError(f"this {type(self).__name__} is not a batch, so it cannot be indexed.")
        # NumPy refuses an index that is out of range, where JAX would clamp it.
        positions = (jnp if is_traced(index) else np).arange(math.prod(shape)).reshape(shape)[index]
        chosen: Self = jax.tree.map(
            lambda x: jnp.reshape(x, (math.prod(shape), *x.shape[len(shape) :]))[positions], self
        )
        return chosen

    @property
    def _batch_shape(self) -> tuple[int, ...]:
        return np.shape(self.status)  # type: ignore[attr-defined]

    def _explain(self, status: Status, value_of: Callable[[Array], float]) -> str:
        """Say what happened and what to change. `value_of` reads a field of the failed entry."""
        return ADVICE.get(status, "the sampler failed. Call check() on its result to see why.")

    def _shown(self) -> dict[str, str]:
        return {**super()._shown(), "status": status_name(self.status)}  # type: ignore[attr-defined]


def raise_if_failed(result: R, throw: bool) -> R:
    """Raise for the failure of an eager call, if `throw`. A traced result holds NaN instead.

    Under `jax.debug_nans`, a failure that came from a NaN raises whatever `throw` is.
    """
    stops_at_nan = setting("debug_nans")
    if not (throw or stops_at_nan) or is_traced(status := result.status):  # type: ignore[attr-defined]
        return result
    if stops_at_nan and (met := set(np.ravel(status).tolist()) & _FROM_NAN):
        raise NaNError(failure := Status(min(met)), ADVICE[failure])
    return result.check() if throw and np.asarray(status).any() else result


def over_batch_axes(function: Callable[..., T], rank: int) -> Callable[..., T]:
    """Map `function` over the first `rank` axes of its arguments."""
    for _ in range(rank):
        function = jax.vmap(function)
    return function


def is_traced(tree: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def status_name(status: object) -> str:
    if is_traced(status) or not isinstance(status, Array | np.ndarray | np.integer):
        return brief(status)
    return "|".join(Status(int(code)).name for code in np.unique(status))


def first_failure(*cases: tuple[Array | bool, Status | Array]) -> Array:
    """Return the status that is paired with the first true condition, or OK."""
    status = jnp.int32(Status.OK)
    for condition, failure in reversed(cases):
        status = jnp.where(condition, jnp.asarray(failure, jnp.int32), status)
    return status


def missing(dtype: DTypeLike) -> Array:
    """Return the filler for a slot that holds no valid value: NaN, or -1 cast to the type."""
    if jnp.issubdtype(dtype, jnp.inexact):
        return jnp.array(jnp.nan, dtype)
    return jnp.array(0 if dtype == np.bool_ else -1).astype(dtype)


def missing_unless(valid: Array, tree: T) -> T:
    """Fill with `missing` wherever `valid`, which covers each leaf's leading axes, is false."""

    def fill(leaf: Array) -> Array:
        if jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            return leaf  # A key has no spare value.
        return jnp.where(per_row(valid, leaf), leaf, missing(leaf.dtype))

    return jax.tree.map(fill, tree)


def per_row(values: Array, leaf: Array) -> Array:
    """Add trailing axes to `values`, so that it broadcasts against the rows of `leaf`."""
    return jnp.reshape(values, jnp.shape(values) + (1,) * (leaf.ndim - jnp.ndim(values)))


def warn(message: str) -> None:
    """Issue a `SamplingWarning` that points at the user's line."""
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE_FOLDER):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, SamplingWarning, stacklevel=level)
