"""A Monte Carlo estimate with its error bar."""

import dataclasses
import math
from collections.abc import Callable
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxmc._core.arguments import check_callable
from jaxmc._core.conversion import as_array
from jaxmc._core.doubt import Doubt, HasDiagnostics, doubt_name, warn_of
from jaxmc._core.formatting import formatted
from jaxmc._core.record import restore
from jaxmc._core.status import Status, is_traced, per_row, status_name
from jaxmc._core.tracing.partitioned import Partitioned
from jaxmc._core.types import Index, Numbers, PyTree
from jaxmc._core.uncertainty import arithmetic, building, derivatives, migration
from jaxmc._core.uncertainty.building import on_device, with_device_floats
from jaxmc._core.uncertainty.sources import Sources
from jaxmc._core.uncertainty.student import critical_value
from jaxmc._core.uncertainty.uncertain import Uncertain, covariance

_NUMBERS = (Array, np.ndarray, np.number, int, float, complex)
# The public fields beside `value`. In a derivative their leaves mean nothing, so they are worked
# out when they are read.
_OTHER_FIELDS = frozenset({"stderr", "num_evals", "status", "dof", "doubt"})


def _operator(
    operation: Callable[[Array, Array], Array], is_reflected: bool = False
) -> Callable[["Estimate", "Estimate | Numbers"], "Estimate"]:
    """Make an arithmetic method. A reflected one has the estimate on the right."""
    if is_reflected:
        return lambda self, other: _combined(operation, other, self)
    return lambda self, other: _combined(operation, self, other)


class Estimate(HasDiagnostics):
    """A value with its standard error.

    It can be formatted like a number, and converting it to an array gives its value. It supports
    arithmetic with numbers and with other estimates. It keeps a record of where its error came
    from, so estimates that share a key or a sample combine with their correlation, and all others
    combine as independent.

    An estimate that you build yourself is independent of every other. The correlations between its
    components are unknown, so a function that combines them gets an upper bound for its error.

    Attributes:
        value: an array, or a pytree of arrays.
        stderr: the standard error of each component, which is NaN for a deterministic grid. For a
            complex value it is the root mean square of the error's modulus. In the result of
            `jax.jvp` or `jax.jacfwd`, it is the standard error of the derivative, or NaN.
        num_evals: the number of points used.
        status: a `Status` code, which is `OK` on success.
        dof: the degrees of freedom of `stderr`, where it comes from a few replicates or points.
            When independent estimates are combined, it follows Welch's rule.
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
    dof: float = math.inf
    doubt: Array = None  # type: ignore[assignment]
    # These two are the record of the error; `jaxmc._core.uncertainty` explains it.
    _errors: PyTree = dataclasses.field(init=False)
    _sources: Sources = dataclasses.field(init=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(dof := vars(self)["dof"], int | float):
            self._set(dof=_as_leaf(dof, self._batch_shape))
        if "_sources" not in vars(self):
            self._set(
                _errors=building.unmeasured_errors(self.value),
                _sources=building.hand_built_sources(self._batch_shape, is_new=True),
            )

    def __setstate__(self, state: dict[str, PyTree]) -> None:
        if "_sources" not in state:  # Versions 1 and 2.
            listed, batch = state.get("_errors", ()), np.shape(state["status"])
            errors = building.unmeasured_errors(state["value"])
            sources = building.hand_built_sources(batch, is_new=False)
            runs = [as_fields(entry.source) for entry in listed]
            if runs and all(np.shape(run.status) == batch for run in runs):
                errors, sources = migration.from_runs(listed, runs)
            state = {**state, "_errors": errors, "_sources": sources}
        super().__setstate__(state)

    if not TYPE_CHECKING:  # A type checker would take any misspelt name for an attribute.

        def __getattribute__(self, name: str) -> PyTree:
            found = object.__getattribute__(self, name)
            if name not in _OTHER_FIELDS:
                return found
            if "_sources" in vars(self):  # It is not there yet while the estimate is being built.
                found = _read(self, name)
            return _as_one_float(found) if name == "dof" else found

    @property
    def cov(self) -> Array:
        """The covariance of the errors of the components, with `stderr**2` on its diagonal.

        For an array it has the shape `value.shape + value.shape`. For any other pytree it is a
        matrix over the raveled leaves, in the order of `jax.tree.leaves`. The axes of a batch come
        first. Correlations are estimated from up to 256 batch means, or from the replicates of
        quasi-random points, and are NaN where they are not known.
        """
        matrix, batch = covariance(as_fields(self)), self._batch_shape
        if not jax.tree_util.all_leaves([self.value]):
            return matrix
        return matrix.reshape(batch + np.shape(self.value)[len(batch) :] * 2)

    def interval(self, level: float = 0.95) -> tuple[PyTree, PyTree]:
        """A Student t confidence interval, with `dof` degrees of freedom.

        For a complex value, its two ends are opposite corners of a square.

        Args:
            level: the confidence level.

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
        width = critical_value(float(level), self.dof)

        def end(sign: int) -> PyTree:
            def of_leaf(value: Array, stderr: Array) -> Array:
                factor = width
                if not isinstance(width, float):  # Each estimate of a batch has its own.
                    factor = per_row(width, jnp.asarray(stderr)).astype(
                        jnp.result_type(stderr, float)
                    )
                half = stderr * factor
                return value + sign * half * (1 + 1j if jnp.iscomplexobj(value) else 1)

            return jax.tree.map(of_leaf, self.value, self.stderr)

        return end(-1), end(1)

    def map(self, fn: Callable[[PyTree], PyTree]) -> "Estimate":
        """The estimate of `fn(value)`, with its error by the delta method.

        The error allows for the correlation between components, for the rounding inside `fn`, and
        for its curvature where that matters more than its slope. Each estimate of a batch is mapped
        by itself.

        Args:
            fn: a function of the value.

        Returns:
            An `Estimate`.

        Raises:
            TypeError: unless `fn` is smooth and returns floats.

        Examples:
            >>> moments = mc.expectation(
            ...     jax.random.key(0), lambda x: jnp.stack([x, x**2]), mc.Normal(10, 1), 2e4
            ... )
            >>> print(f"{moments.map(lambda m: m[1] - m[0] ** 2).stderr:.3f}")
            0.010
        """
        check_callable("fn", fn)
        operand = with_device_floats(as_fields(self))
        return _warned(arithmetic.mapped(operand, Partitioned(fn, "fn")), [self])

    def __getitem__(self, index: Index) -> "Estimate":
        """Select some estimates of a batch, or else some components of the value."""
        if self._batch_shape and not isinstance(index, str):
            _check_batch_index(index, self.value, len(self._batch_shape))
            return HasDiagnostics.__getitem__(from_fields(as_fields(self)), index)
        if hasattr(self.value, "shape") and not is_traced(index):
            np.broadcast_to(False, self.value.shape)[index]  # JAX would clamp an index too large.
        return _warned(arithmetic.component(with_device_floats(as_fields(self)), index), [self])

    def __neg__(self) -> "Estimate":
        return self.map(_negative)

    def __abs__(self) -> "Estimate":
        return self.map(_absolute)

    __add__ = __radd__ = _operator(jnp.add)
    __mul__ = __rmul__ = _operator(jnp.multiply)
    __sub__, __rsub__ = _operator(jnp.subtract), _operator(jnp.subtract, is_reflected=True)
    __truediv__, __rtruediv__ = _operator(jnp.divide), _operator(jnp.divide, is_reflected=True)
    __pow__, __rpow__ = _operator(jnp.power), _operator(jnp.power, is_reflected=True)
    __array_priority__ = 1000  # An array on the left must not take the bare value.

    def __array__(self, dtype: np.dtype | None = None, copy: bool | None = None) -> np.ndarray:
        if not jax.tree_util.all_leaves([self.value]):
            raise TypeError("this estimate's value is a pytree: pick a part of it by its index.")
        return np.array(self.value, dtype, copy=copy)

    def __float__(self) -> float:
        return float(self.value)

    def __complex__(self) -> complex:
        return complex(self.value)

    def _explain(self, status: Status, value_of: Callable[[Array], float]) -> str:
        seen = f"after {value_of(self.num_evals):,.0f} evaluations, "
        if status == Status.NOT_CONVERGED and np.all(np.isfinite(jax.tree.leaves(self.value)[0])):
            seen += f"at {formatted(self.value, self.stderr)}, "
        if status == Status.BOUND_VIOLATED:
            return seen + (
                "a value lay outside its bounds. For rejection sampling, raise log_bound. For "
                "hit_or_miss, widen f_min and f_max."
            )
        return seen + super()._explain(status, value_of)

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


def as_fields(estimate: Estimate) -> Uncertain:
    """Unwrap an estimate into the internal record that estimators and arithmetic work on."""
    own = vars(estimate)
    value, errors, sources = own["value"], own["_errors"], own["_sources"]
    public = {name: own[name] for name in _OTHER_FIELDS}
    if derivatives.is_raw_tangent(sources):
        errors, sources = derivatives.from_raw_tangent(value, errors, sources)
        zeros = np.zeros(np.shape(sources.ids)[:-1], np.int32)
        public = dict.fromkeys(public, zeros) | {"stderr": own["stderr"]}
    elif not building.fits(value, errors, sources, batch := np.shape(own["status"])):
        errors = building.unmeasured_errors(value)
        sources = building.hand_built_sources(batch, is_new=False)
    return Uncertain(value=value, errors=errors, sources=sources, **public)


def from_fields(fields: Uncertain) -> Estimate:
    """Wrap an estimator's record as the public class. This is the inverse of `as_fields`."""
    public = {name: getattr(fields, name) for name in ("value", *_OTHER_FIELDS)}
    return restore(Estimate, {"_errors": fields.errors, "_sources": fields.sources, **public})


def with_known_dof(estimate: Estimate, dof: float) -> Estimate:
    """Let code that is being traced read `dof` as a Python float, since it is known already."""
    return estimate if np.ndim(estimate.status) else estimate._replace(dof=_as_leaf(dof, ()))


def count_dtype(limit: int) -> DTypeLike:
    """Return the type for a count of at most `limit`: an integer if one fits, else a float."""
    widest = jax.dtypes.canonicalize_dtype(jnp.int64)
    return widest if limit <= jnp.iinfo(widest).max else jnp.float32


def _read(estimate: Estimate, name: str) -> PyTree:
    """Read a public field, whose leaf holds something else if the estimate is a derivative."""
    sources = vars(estimate)["_sources"]
    if name in ("stderr", "dof") and derivatives.may_be_derivative(sources):
        x = as_fields(estimate)
        # A concrete `dof` beside a traced table was set by `with_known_dof`, and stays concrete.
        if name == "stderr" or is_traced(x.dof) or not is_traced(x.sources):
            stderr, dof = derivatives.stderr_and_dof(x.stderr, x.dof, x.errors, x.sources)
            return stderr if name == "stderr" else dof
    is_raw = derivatives.is_raw_tangent(sources)
    return getattr(as_fields(estimate), name) if is_raw else vars(estimate)[name]


def _combined(
    operation: Callable[[Array, Array], Array], left: Estimate | Numbers, right: Estimate | Numbers
) -> Estimate:
    estimates = [x for x in (left, right) if isinstance(x, Estimate)]
    if len(estimates) == 2:
        operands = [with_device_floats(as_fields(x)) for x in estimates]
        return _warned(arithmetic.combined(*operands, operation=operation), estimates)

    number = right if estimates[0] is left else left
    if not isinstance(number, int | float | complex):
        number = as_array("the other operand", number, allow_complex=True)  # type: ignore[arg-type]
    exact = on_device(number)
    # In a sum, the number's rounding may be all that is left after cancellation.
    error = float(np.max(exact.error, initial=0)) if operation in (jnp.add, jnp.subtract) else 0.0
    fields = with_device_floats(as_fields(estimates[0]), error)
    if exact.is_out_of_range:
        fields = fields._replace(doubt=fields.doubt | int(Doubt.OUT_OF_RANGE))
    pair: list[PyTree] = [fields, exact.value] if estimates[0] is left else [exact.value, fields]
    return _warned(arithmetic.combined(*pair, operation=operation), estimates)


def _warned(result: Uncertain, operands: list[Estimate]) -> Estimate:
    """Make the result of an operation, and warn if it has a doubt that its operands had not."""
    if not is_traced(result.doubt) and (new := np.asarray(result.doubt)).any():
        for operand in operands:
            new = new & ~np.bitwise_or.reduce(np.ravel(operand.doubt))
        warn_of(new)  # type: ignore[arg-type]
    return from_fields(result)


def _check_batch_index(index: Index, value: PyTree, rank: int) -> None:
    """Refuse an index that seems meant for the components, since it would apply to the batch."""
    parts = [part for part in (index if isinstance(index, tuple) else [index]) if part is not None]
    counts_from_end = any(part is Ellipsis for part in parts[:-1])
    num_axes = sum(part is not Ellipsis for part in parts)
    if getattr(value, "ndim", 0) > rank and (counts_from_end or num_axes > rank):
        raise IndexError(
            "an index of a batch picks whole estimates. To pick components of each, use "
            "batch.map(lambda value: value[index])."
        )


def _negative(value: PyTree) -> PyTree:
    return jax.tree.map(jnp.negative, value)


def _absolute(value: PyTree) -> PyTree:
    return jax.tree.map(jnp.abs, value)


def _as_leaf(dof: float, batch: tuple[int, ...]) -> np.ndarray:
    return np.full(batch, dof, jnp.result_type(float))


def _as_one_float(dof: float | Array) -> float | Array:
    """Convert to a Python float, unless `dof` is traced or differs across a batch."""
    if not isinstance(dof, Array | np.ndarray) or is_traced(dof):
        return dof
    distinct = np.unique(np.asarray(dof))
    return float(distinct[0]) if len(distinct) == 1 else dof
