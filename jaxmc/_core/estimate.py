"""A Monte Carlo estimate with its error bar."""

import functools
import math
import statistics
from collections.abc import Callable
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxmc._core import propagation
from jaxmc._core.arguments import check_callable
from jaxmc._core.conversion import as_array
from jaxmc._core.doubt import Judged, doubt_name
from jaxmc._core.formatting import formatted
from jaxmc._core.record import static
from jaxmc._core.settings import with_own_settings
from jaxmc._core.status import Status, first_failure, is_traced, status_name
from jaxmc._core.types import Index, Numbers, PyTree

_FEW_POINTS = 100
_NUMBERS = (Array, np.ndarray, np.number, int, float, complex)


class Estimate(Judged):
    """A value with its standard error.

    It takes format specs, converts to its value as an array, and does arithmetic with numbers and
    with other estimates, which must come from independent runs.

    Attributes:
        value: an array, or a pytree of arrays.
        stderr: the standard error of each component; NaN for a deterministic grid. For a complex
            value it is real: the root mean square of the error's modulus.
        num_evals: the number of points used.
        status: compare with `Status`.
        dof: the degrees of freedom of `stderr`, where it comes from a few replicates or points.
        doubt: reasons to distrust the value and its error, as `Doubt` flags; 0 for none.

    Examples:
        >>> first, second = mc.Estimate(5.0, 0.3, 1000, 0), mc.Estimate(1.0, 0.4, 1000, 0)
        >>> print(f"{first - second:.2f}, {first.map(jnp.log):.2f}")
        4.00 ± 0.50, 1.61 ± 0.06
    """

    value: PyTree
    stderr: PyTree
    num_evals: Array
    status: Array
    dof: float = static(default=math.inf)
    doubt: Array = None  # type: ignore[assignment]

    def interval(self, level: float = 0.95) -> tuple[PyTree, PyTree]:
        """The (lower, upper) ends of a Student t confidence interval, normal for many draws.

        For a complex value they are opposite corners of a square.

        Args:
            level: the chance that it covers the truth.

        Returns:
            `(lower, upper)`, each shaped like `value`.

        Raises:
            ValueError: unless `level` is between 0 and 1.

        Examples:
            >>> print("{:.2f} to {:.2f}".format(*mc.Estimate(5.0, 1.0, 1000, 0).interval()))
            3.04 to 6.96
        """
        if not 0 < level < 1:
            raise ValueError(f"level must be between 0 and 1, such as 0.95; got {level}.")
        width = _critical_value(float(level), self.dof)

        def end(sign: int) -> PyTree:
            def of_leaf(value: Array, stderr: Array) -> Array:
                return value + sign * width * stderr * (1 + 1j if jnp.iscomplexobj(value) else 1)

            return jax.tree.map(of_leaf, self.value, self.stderr)

        return end(-1), end(1)

    def map(self, fn: Callable[[PyTree], PyTree]) -> "Estimate":
        """The estimate of `fn(value)`, with its error by the delta method.

        The correlation between components is not known, so where `fn` combines several, their
        errors add in full. A batch is mapped lane by lane.

        Args:
            fn: a function of the value.

        Returns:
            An `Estimate`.

        Raises:
            TypeError: unless `fn` is smooth and returns floats.

        Examples:
            >>> print(f"{mc.Estimate(3.0, 0.1, 1000, 0).map(jnp.square):.1f}")
            9.0 ± 0.6
        """
        check_callable("fn", fn)
        fn = self._in_each_lane(fn)
        return _derived(*propagation.through(fn, self._uncertain, len(self._batch_shape)))

    def __getitem__(self, index: Index) -> "Estimate":
        """Some lanes of a batch, or else some components of the value."""
        if self._batch_shape and not isinstance(index, str):
            return super().__getitem__(index)
        return _derived(*propagation.component(self._uncertain, index))

    def __neg__(self) -> "Estimate":
        return self * -1

    def __add__(self, other: "Estimate | Numbers") -> "Estimate":
        return _combined(jnp.add, self, other)

    def __sub__(self, other: "Estimate | Numbers") -> "Estimate":
        return _combined(jnp.subtract, self, other)

    def __mul__(self, other: "Estimate | Numbers") -> "Estimate":
        return _combined(jnp.multiply, self, other)

    def __truediv__(self, other: "Estimate | Numbers") -> "Estimate":
        return _combined(jnp.divide, self, other)

    def __pow__(self, other: "Estimate | Numbers") -> "Estimate":
        return _combined(jnp.power, self, other)

    def __rsub__(self, other: Numbers) -> "Estimate":
        return _combined(jnp.subtract, other, self)

    def __rtruediv__(self, other: Numbers) -> "Estimate":
        return _combined(jnp.divide, other, self)

    def __rpow__(self, other: Numbers) -> "Estimate":
        return _combined(jnp.power, other, self)

    __radd__, __rmul__ = __add__, __mul__
    __array_priority__ = 1000  # An array on the left must not take the bare value.

    def __array__(self, dtype: np.dtype | None = None, copy: bool | None = None) -> np.ndarray:
        if not jax.tree_util.all_leaves([self.value]):
            raise TypeError("this estimate's value is a pytree: pick a part of it by its index.")
        return np.array(self.value, dtype, copy=copy)

    @property
    def _uncertain(self) -> propagation.Uncertain:
        """The runs that it was derived from are remembered, so that a / (a + b) is right too."""
        own = propagation.Uncertain.measured(self, self.value, self.stderr)
        return own._replace(errors=vars(self).get("_errors", own.errors))

    def __float__(self) -> float:
        return float(self.value)

    def __complex__(self) -> complex:
        return complex(self.value)

    def _explain(self, status: Status, figure: Callable[[Array], float]) -> str:
        seen = f"after {figure(self.num_evals):,.0f} evaluations, "
        if status == Status.NOT_CONVERGED and np.all(np.isfinite(jax.tree.leaves(self.value)[0])):
            seen += f"at {self._text()}, "
        if status == Status.BOUND_VIOLATED:
            return seen + "a value lay outside the given bounds. Widen f_min and f_max."
        return seen + super()._explain(status, figure)

    def _text(self) -> str:
        return formatted(self.value, self.stderr, "", "")

    def __repr__(self) -> str:
        return format(self)

    def __format__(self, spec: str) -> str:
        leaves = jax.tree.leaves((self.value, self.stderr, self.status))
        if is_traced(self) or not all(isinstance(x, _NUMBERS) for x in leaves):
            return super().__repr__()
        notes = [status_name(np.asarray(self.status)), f"doubt: {doubt_name(self.doubt)}"]
        notes = [note for note in notes if note not in ("OK", "doubt: NONE")]
        value, stderr = jax.tree.map(np.asarray, (self.value, self.stderr))
        return formatted(value, stderr, spec, f" ({', '.join(notes)})" if notes else "")


def _combined(
    operation: Callable[[Array, Array], Array], *operands: Estimate | Numbers
) -> Estimate:
    def as_operand(x: Estimate | Numbers) -> propagation.Uncertain:
        if isinstance(x, Estimate):
            return x._uncertain
        is_number = isinstance(x, int | float | complex)
        exact = x if is_number else as_array("the other operand", x, allow_complex=True)
        return propagation.Uncertain(exact, ())

    return _derived(*propagation.elementwise(operation, *map(as_operand, operands)))


@with_own_settings
def _derived(value: PyTree, errors: tuple[propagation.Error, ...]) -> Estimate:
    """It has every failure and doubt of its runs, and the fewest of their degrees of freedom."""
    runs = [cast(Estimate, error.source) for error in errors]
    counts = [run.num_evals for run in runs]
    estimate = Estimate(
        value,
        propagation.total(errors),
        counts[0] if len(runs) == 1 else sum(jnp.asarray(n, float) for n in counts),  # type: ignore[arg-type]
        first_failure(*((run.status != Status.OK, run.status) for run in runs)),
        min(run.dof for run in runs),
        functools.reduce(jnp.bitwise_or, [run.doubt for run in runs]),
    )
    estimate._set(_errors=errors)
    return estimate


def dof_of(independent_points: int) -> float:
    """Student's degrees of freedom, until a normal interval is as good."""
    return independent_points - 1 if 1 < independent_points <= _FEW_POINTS else math.inf


def count_dtype(limit: int) -> DTypeLike:
    """The type for a count of at most `limit`: an integer where one fits, else a float."""
    widest = jax.dtypes.canonicalize_dtype(jnp.int64)
    return widest if limit <= jnp.iinfo(widest).max else jnp.float32


def _critical_value(level: float, dof: float) -> float:
    if dof > 10_000 or dof < 1:
        return statistics.NormalDist().inv_cdf((1 + level) / 2)
    # With t = sqrt(dof) tan(angle), the angle's density is proportional to cos^(dof - 1).
    edges = np.linspace(0, min(np.pi / 2, 12 / math.sqrt(dof)), 20_001)
    mass = np.cumsum(np.cos((edges[1:] + edges[:-1]) / 2) ** (dof - 1))
    return math.sqrt(dof) * math.tan(np.interp(level * mass[-1], np.append(0, mass), edges))
