"""A Monte Carlo estimate with its error bar."""

import math
import statistics
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxmc._core.doubt import Judged, doubt_name
from jaxmc._core.record import brief, static
from jaxmc._core.status import Status, is_traced, status_name
from jaxmc._core.types import PyTree

_FEW_POINTS = 100


class Estimate(Judged):
    """A value with its standard error.

    Attributes:
        value: an array, or a pytree of arrays.
        stderr: the standard error of each component; NaN for a deterministic grid. For a complex
            value it is real: the root mean square of the error's modulus.
        num_evals: the number of points used.
        status: compare with `Status`.
        dof: the degrees of freedom of `stderr`, where it comes from a few replicates or points.
        doubt: reasons to distrust the value and its error, as `Doubt` flags; 0 for none.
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
        """
        if not 0 < level < 1:
            raise ValueError(f"level must be between 0 and 1, such as 0.95; got {level}.")
        width = _critical_value(float(level), self.dof)

        def end(sign: int) -> PyTree:
            def of_leaf(value: Array, stderr: Array) -> Array:
                return value + sign * width * stderr * (1 + 1j if jnp.iscomplexobj(value) else 1)

            return jax.tree.map(of_leaf, self.value, self.stderr)

        return end(-1), end(1)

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
        texts = jax.tree.map(_with_error, self.value, self.stderr)
        return texts if isinstance(texts, str) else repr(texts).replace('"', "")

    def __repr__(self) -> str:
        leaves = jax.tree.leaves(self)
        if is_traced(leaves) or not all(isinstance(x, Array | np.ndarray) for x in leaves):
            return super().__repr__()
        notes = [status_name(self.status), f"doubt: {doubt_name(self.doubt)}"]
        notes = [note for note in notes if note not in ("OK", "doubt: NONE")]
        return f"{self._text()} ({', '.join(notes)})" if notes else self._text()


def dof_of(independent_points: int) -> float:
    """Student's degrees of freedom, until a normal interval is as good."""
    return independent_points - 1 if 1 < independent_points <= _FEW_POINTS else math.inf


def count_dtype(limit: int) -> DTypeLike:
    """The type for a count of at most `limit`: an integer where one fits, else a float."""
    widest = jax.dtypes.canonicalize_dtype(jnp.int64)
    return widest if limit <= jnp.iinfo(widest).max else jnp.float32


def _with_error(value: Array, stderr: Array) -> str:
    if value.size > 8 or value.ndim > 1:
        return f"{brief(value)} ± {brief(stderr)}"
    if value.ndim == 1:
        return "[" + ", ".join(map(_with_error, np.asarray(value), np.asarray(stderr))) + "]"
    if np.iscomplexobj(value):
        (real, error_text), (imaginary, _) = (
            _with_error(part, stderr).split(" ± ") for part in (value.real, value.imag)
        )
        return f"({real}{'' if imaginary[0] == '-' else '+'}{imaginary}j) ± {error_text}"
    center, error = float(value), float(stderr)
    if not (math.isfinite(center) and 0 < error < math.inf):
        return f"{center:.7g} ± {error:g}"
    decimals = 1 - math.floor(math.log10(error))
    if -5 < decimals < 9:
        return f"{center:.{max(decimals, 0)}f} ± {error:.{max(decimals, 0)}f}"
    digits = max(math.floor(math.log10(abs(center) or error)) + decimals, 1)
    return f"{center:.{digits}e} ± {error:.1e}"


def _critical_value(level: float, dof: float) -> float:
    if dof > 10_000 or dof < 1:
        return statistics.NormalDist().inv_cdf((1 + level) / 2)
    # With t = sqrt(dof) tan(angle), the angle's density is proportional to cos^(dof - 1).
    edges = np.linspace(0, min(np.pi / 2, 12 / math.sqrt(dof)), 20_001)
    mass = np.cumsum(np.cos((edges[1:] + edges[:-1]) / 2) ** (dof - 1))
    return math.sqrt(dof) * math.tan(np.interp(level * mass[-1], np.append(0, mass), edges))
