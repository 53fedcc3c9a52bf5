"""A distribution from a one-dimensional log-density alone, and truncation built on it."""

import math
import weakref
from collections.abc import Callable, MutableMapping
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxmc._core.arguments import as_count, as_scalar, check_callable, require_positive
from jaxmc._core.compiling.compilation import cached_jit
from jaxmc._core.doubt import raise_or_warn
from jaxmc._core.gradients.surrogates import score_term
from jaxmc._core.host.counting import evaluates_once
from jaxmc._core.record import Record, brief, static
from jaxmc._core.status import HasStatus, Status, missing_unless, status_name
from jaxmc._core.tracing.partitioned import Partitioned
from jaxmc._core.tracing.program import Program, trace_log_density
from jaxmc._core.types import Count, LogDensity, Numbers, Proposal, PyTree, RawKey
from jaxmc._kernels.bits import subkey
from jaxmc._kernels.blocks import in_blocks
from jaxmc._kernels.interpolation import interpolate
from jaxmc._kernels.prefix import shift_right
from jaxmc._kernels.rows import take, take_together
from jaxmc._kernels.search import choose_cells, rank_among
from jaxmc._kernels.variates import uniforms
from jaxmc._numerics.intervals import as_interval, interior
from jaxmc._numerics.roots import with_implicit_gradient
from jaxmc.distributions._boundary_atoms import ProbePoints, probes_from
from jaxmc.distributions._distribution import BuiltIn, Distribution, impl_of, implements
from jaxmc.distributions._impl import DistributionImpl
from jaxmc.distributions._overrun import overruns
from jaxmc.distributions._product import as_distribution
from jaxmc.distributions._support import Support
from jaxmc.inversion import _breaks as breaks
from jaxmc.inversion import _sensitivity as sensitivity
from jaxmc.inversion._table import Hints, Table, build_table

_NEWTON_STEPS = 8
_MAX_PIECES = 2**18
# The user's function behind each result, for pickling. It is not a field, so that tables of
# different functions keep one pytree structure.
_FUNCTIONS: MutableMapping["NumericalInverse", Partitioned] = weakref.WeakKeyDictionary()


class _DensityOf(Record):
    """A distribution's log-density, which unlike a traced program can be pickled."""

    distribution: Distribution

    def __call__(self, x: Array) -> Array:
        return impl_of(self.distribution).log_pdf(x).reshape(())


class NumericalInverse(BuiltIn, HasStatus):
    """A distribution whose quantile function is a table of polynomials.

    `numerical_inverse` and `truncate` return one. If that failed, `status` says how.

    Attributes:
        log_normalizer: the log of the target's integral.
        u_error: an estimate of the largest error in the CDF, |u - F(icdf(u))|. It leaves out the
            error that rounding x to a float must cause.
        status: a `Status` code, which is `OK` on success.
        lower: the lower end of the support.
        upper: the upper end.

    Examples:
        >>> half = mc.truncate(mc.Normal(), lower=0)
        >>> print(f"{jnp.exp(half.log_normalizer):.3f} {half.lower}")
        0.500 0.0
    """

    log_normalizer: Array
    u_error: Array
    status: Array
    lower: Array
    upper: Array
    _log_target: Program | _DensityOf
    _table: Table
    _is_truncation: bool = static(default=False)

    def __copy__(self) -> Self:
        return self

    def __deepcopy__(self, _: object) -> Self:
        return self  # Nothing in it can change.

    def __getstate__(self) -> dict[str, PyTree]:
        """Store the user's function in place of its traced program, which cannot be pickled."""
        if not isinstance(self._log_target, Program):
            return dict(vars(self))
        if self not in _FUNCTIONS:
            raise TypeError(
                "this distribution has been through jit, vmap or a pytree operation, and no longer "
                "holds its log_target. Pickle the one that numerical_inverse returned."
            )
        extra = {"_function": _FUNCTIONS[self], "_checksum": self._some_log_densities()}
        return {**vars(self), "_log_target": None, **extra}

    def __setstate__(self, state: dict[str, PyTree]) -> None:
        stored, function = state.pop("_checksum", None), state.pop("_function", None)
        super().__setstate__(state)
        if stored is None:
            return
        _FUNCTIONS[self] = function
        self._set(_log_target=trace_log_density("log_target", function, self.lower))
        if not np.allclose(self._some_log_densities(), stored, 1e-4, 1e-4, equal_nan=True):
            raise ValueError(
                "log_target has changed since this distribution was pickled, so it no longer "
                "matches the stored table. Call numerical_inverse again."
            )

    def _some_log_densities(self) -> np.ndarray:
        return np.asarray(jax.vmap(self._log_target)(impl_of(self).landmarks().ravel()))

    def _explain(self, status: Status, value_of: Callable[[Array], float]) -> str:
        error = f"the error in the CDF is about {value_of(self.u_error):.2g}, above the tolerance. "
        if self._is_truncation:
            return {
                Status.ZERO_WEIGHTS: "distribution has no mass between lower and upper.",
                Status.NOT_CONVERGED: error + "Narrow lower and upper, or enable x64.",
            }.get(status, "the log_prob of distribution was NaN or +inf. Check its parameters.")
        if status == Status.ZERO_WEIGHTS:
            return (
                "log_target was -inf at every point tried. Pass center=, a point of positive "
                "density, or lower= and upper= close around the support."
            )
        if status == Status.NOT_CONVERGED:
            return (
                f"{error}For a histogram or a table, pass max_pieces=, its number of pieces, such "
                "as max_pieces=10000. Otherwise check that the density has a finite integral, at "
                "its poles too. Pass lower= and upper= at its edges and poles, or center= near its "
                "mass; or pass a larger tol=, or enable x64."
            )
        return super()._explain(status, value_of) + " Or pass the support as lower= and upper=."

    def _shown(self) -> dict[str, str]:
        names = ("lower", "upper", "log_normalizer", "u_error")
        return {**{n: brief(getattr(self, n)) for n in names}, "status": status_name(self.status)}


@implements(NumericalInverse)
class NumericalInverseImpl(DistributionImpl):
    log_normalizer: Array
    u_error: Array
    lower: Array
    upper: Array
    log_target: Program | _DensityOf
    table: Table

    is_pathwise = is_entrywise = True

    @property
    def quantile_error(self) -> Array:  # type: ignore[override]
        return self.u_error

    def point_type(self) -> jax.ShapeDtypeStruct:
        if self.lower.ndim:
            raise ValueError("this is a batch of distributions from jax.vmap: use it under vmap.")
        return jax.ShapeDtypeStruct((), self.lower.dtype)

    def support_set(self) -> Support:
        return Support(self.lower, self.upper, discrete=False)

    def probe_points(self) -> ProbePoints:
        ends = lax.stop_gradient((self.lower, self.upper))
        return probes_from(jnp.stack(interior(*ends)), jnp.stack(ends))

    def _inside(self, x: Array) -> Array:
        """Put the mass beyond the first and last points of the table on those points."""
        fixed, ends = lax.stop_gradient((x, (self.lower, self.upper)))
        return jnp.clip(fixed, *interior(*ends)) + score_term(x)

    def landmarks(self) -> Array:
        levels = jnp.linspace(0.02, 0.98, 32, dtype=self.lower.dtype)
        return lax.stop_gradient(jax.vmap(self.point_icdf)(levels)).reshape(-1, 4)

    def log_pdf(self, x: Array) -> Array:
        outside = (x < self.lower) | (x > self.upper)
        inside = jnp.where(outside, self.table.left[1], x).astype(self.lower.dtype)
        log_density = self.log_target(inside)
        # The set-up found NaN or overflow only where the mass around it is negligible.
        overflows = (log_density == jnp.inf) & (x != 0) & (x > self.lower) & (x < self.upper)
        nothing = outside | overflows | (jnp.isnan(log_density) & ~jnp.isnan(x))
        return jnp.where(nothing, -jnp.inf, log_density) - self.log_normalizer

    def draw_batch(self, key: RawKey, count: int) -> Array:
        def block(key: RawKey, size: int, dtype: DTypeLike) -> Array:
            # A second uniform within the cell saves looking up where its mass begins and ends.
            cell = choose_cells(self.table.cumulative, uniforms(subkey(key, 0), size, dtype))
            level = uniforms(subkey(key, 1), size, dtype)
            return jax.vmap(lambda i, s: self._in_cell(i, s, 0, interpolate))(cell, level)

        return self._inside(in_blocks(block, key, (count,), self.lower.dtype))

    def point_from_uniform(self, u: Array) -> Array:
        return self._inside(self.point_icdf(u[0]))

    def point_icdf(self, u: Array) -> Array:
        u = u.astype(self.lower.dtype)
        cell = rank_among(self.table.cumulative, jnp.maximum(u, jnp.finfo(u.dtype).tiny))
        x = jnp.where(u == 0, self.lower, self._invert(u, cell))
        return missing_unless(~jnp.isnan(self.log_normalizer), jnp.where(u == 1, self.upper, x))

    def _invert(self, u: Array, cell: Array) -> Array:
        start, stop = take((shift_right(self.table.cumulative), self.table.cumulative), cell)
        fixed = lax.stop_gradient(u)
        level = jnp.clip((fixed - start) / (stop - start), 0, 1)
        return self._in_cell(cell, level, u - fixed, _evaluate_monotonically)

    def _in_cell(
        self, cell: Array, level: Array, change: Array | int, polynomial: Callable[..., Array]
    ) -> Array:
        """Return the point at a `level` of a cell's mass. `change` is 0, with the gradient of u."""
        columns = self.table.left, self.table.right, *self.table.coefficients
        left, right, *coefficients = take_together(columns, cell)
        x = jnp.minimum(left + (right - left) * polynomial(coefficients, level), right)
        at_root = lax.stop_gradient(self._smooth_cdf(cell, x))
        return with_implicit_gradient(lambda x: self._smooth_cdf(cell, x) - at_root - change, x)

    def point_cdf(self, x: Array) -> Array:
        table, x = self.table, x.astype(self.lower.dtype)
        fixed = lax.stop_gradient(x)
        cell = rank_among(table.right, fixed)
        columns = shift_right(table.cumulative), table.cumulative, table.left, table.right
        start, stop, left, right = take(columns, cell)
        coefficients = take(list(table.coefficients), cell)
        fraction = jnp.where(
            fixed >= right, 1, jnp.where(fixed <= left, 0, (fixed - left) / (right - left))
        )

        def newton(_: int, level: Array) -> Array:
            value, slope = jax.jvp(
                lambda s: interpolate(coefficients, s), (level,), (jnp.ones_like(level),)
            )
            return jnp.clip(level - (value - fraction) / slope, 0, 1)

        u = start + (stop - start) * lax.fori_loop(0, _NEWTON_STEPS, newton, fraction)
        inside = (x > self.lower) & (x < self.upper)
        smooth = self._smooth_cdf(cell, jnp.where((x >= left) & (x <= right), x, left))
        return jnp.where(inside, jnp.minimum(u, 1) + score_term(smooth).astype(u.dtype), u)

    def _unnormalised(self, x: Array) -> Array:
        return (self.log_target(x) - self.table.log_normalizer).astype(x.dtype)

    def cell_masses(self) -> Array:
        """Return the mass of each cell, as a differentiable function of the target and the ends."""
        masses = sensitivity.cell_masses(self._unnormalised, self.table, self.lower, self.upper)
        guard = sensitivity.guard(self.log_target, self.table, self.lower, self.upper)
        return masses * (1 + guard)

    def _smooth_cdf(self, cell: Array, x: Array) -> Array:
        return sensitivity.smooth_cdf(self._unnormalised, self.table, self.cell_masses(), cell, x)


def _evaluate_monotonically(coefficients: list[Array], level: Array) -> Array:
    # Rounding can reverse the polynomial between adjacent floats, but not between grid points.
    steps = 2.0**24 if level.dtype == jnp.float64 else 2.0**10
    below = jnp.floor(level * steps)
    low = interpolate(coefficients, below / steps)
    high = interpolate(coefficients, (below + 1) / steps)
    return jnp.minimum(low + (high - low) * (level * steps - below), jnp.maximum(low, high))


def numerical_inverse(
    log_target: LogDensity,
    lower: Numbers = -math.inf,
    upper: Numbers = math.inf,
    *,
    tol: Numbers | None = None,
    center: Numbers | None = None,
    max_pieces: Count | None = None,
    throw: bool = True,
) -> NumericalInverse:
    """The distribution of a scalar with an unnormalised log-density, by inverting its CDF.

    The quantile function is interpolated piece by piece, after Derflinger, Hormann and Leydold
    (2010). The set-up runs under `jit` and `vmap`. Draws, quantiles, the CDF and the normaliser are
    differentiable in the target's parameters and in the bounds. A derivative in the position of a
    jump inside `log_target` is refused, or is NaN.

    Args:
        log_target: the log-density of a scalar.
        lower: the lower end of the support.
        upper: the upper end.
        tol: the largest error in the CDF: 1e-6 by default, and 1e-10 in float64. If the spacing of
            floats at x is coarser, that is the limit instead.
        center: a point where the density is high. It is needed only if the search cannot find the
            mass by going uphill, as for a narrow window far from zero.
        max_pieces: the largest number of pieces that the density has between jumps or kinks. The
            default is 50 for a log-density that looks like a histogram or a table. Each takes 400
            bytes.
        throw: if true, a failure raises `SamplingError`, or makes every result NaN when traced.

    Returns:
        A `NumericalInverse`: a distribution that also has `log_normalizer` and `u_error`.

    Raises:
        SamplingError: if the target is NaN, has no mass or an infinite one, or `tol` was not met.

    Examples:
        >>> logistic = mc.numerical_inverse(lambda x: -2 * jnp.logaddexp(x / 2, -x / 2))
        >>> print(f"{logistic.icdf(0.75):.4f} {jnp.log(3):.4f}")
        1.0986 1.0986
    """
    check_callable("log_target", log_target)
    lower, upper, center = as_interval(lower, upper, center=0 if center is None else center)
    tol = None if tol is None else require_positive("tol", as_scalar("tol", tol))
    if max_pieces is not None:
        max_pieces = as_count("max_pieces", max_pieces, maximum=_MAX_PIECES)
    function = Partitioned(log_target, "log_target")
    result = _numerical_inverse(function, lower, upper, center, tol, pieces=max_pieces, throw=throw)
    _FUNCTIONS[result] = function
    return raise_or_warn(result, throw)


def truncate(
    distribution: Proposal,
    lower: Numbers = -math.inf,
    upper: Numbers = math.inf,
    *,
    throw: bool = True,
) -> NumericalInverse:
    """A one-dimensional continuous distribution, conditioned to lie between `lower` and `upper`.

    It applies `numerical_inverse` to the log-density on the interval, so the interval may lie far
    out in a tail.

    Args:
        distribution: any distribution with a `log_prob`.
        lower: the lower end of the interval.
        upper: the upper end.
        throw: if true, a failure raises `SamplingError`, or gives NaN when traced.

    Returns:
        A `NumericalInverse`, whose `log_normalizer` is the log of the interval's probability.

    Raises:
        ValueError: unless `distribution` is of continuous scalars.
        SamplingError: if the interval holds no mass.

    Examples:
        >>> print(f"{mc.truncate(mc.Normal(0, 1), 40, 41).icdf(0.5):.3f}")
        40.017
    """
    dist = as_distribution("distribution", distribution)
    source = impl_of(dist)
    lower, upper = as_interval(lower, upper)
    if getattr(source.point_type(), "shape", None) != () or source.static_support().is_discrete:
        raise ValueError(f"truncate needs a continuous distribution of scalars; got {dist!r}.")
    if (failed := overruns("distribution", source, "truncate")) is not False:
        lower = jnp.where(failed, jnp.nan, lower)
    return raise_or_warn(_truncate(dist, lower, upper, throw=throw), throw)


def _default_tolerance(dtype: DTypeLike) -> float:
    return 1e-10 if dtype == jnp.float64 else 1e-6


@evaluates_once
@cached_jit(staged=True)
def _numerical_inverse(
    log_target: Partitioned,
    lower: Array,
    upper: Array,
    center: Array,
    tol: Array | None,
    *,
    pieces: int | None,
    throw: bool,
) -> NumericalInverse:
    program = trace_log_density("log_target", log_target, lower)
    layout = breaks.layout_of(program)
    pieces = pieces or breaks.DEFAULT_PIECES * layout.has_pieces
    starts = breaks.between_knots(program, 2 * pieces, lower.dtype)
    checks = min(2 * layout.longest_table, 2**21)
    hints = Hints(center=center, starts=starts, peaks=1, pieces=pieces, checks=checks)
    tol = jnp.asarray(_default_tolerance(lower.dtype) if tol is None else tol, lower.dtype)
    return _tabulated(program, lower, upper, tol, hints, throw)


@cached_jit(staged=True)
def _truncate(dist: Distribution, lower: Array, upper: Array, *, throw: bool) -> NumericalInverse:
    source = impl_of(dist)
    point, support = source.point_type(), source.support_set()
    lower = jnp.where(lower < support.lower, support.lower, lower).astype(point.dtype)
    upper = jnp.where(upper > support.upper, support.upper, upper).astype(point.dtype)
    program = trace_log_density("distribution", source.log_pdf, lower)
    landmarks = jnp.clip(source.landmarks().astype(point.dtype), lower, upper)
    log_densities = jnp.nan_to_num(
        jax.vmap(program)(landmarks.ravel()), nan=-jnp.inf, posinf=-jnp.inf
    )
    center = landmarks.ravel()[jnp.argmax(log_densities)]
    # Far in a tail, the log-density's own rounding limits the accuracy.
    noise = jnp.abs(program(center)) * jnp.finfo(point.dtype).eps
    tol = _default_tolerance(point.dtype) + jnp.where(jnp.isfinite(noise), noise, 0)
    # The comparisons in a smooth built-in's formula are not breaks.
    is_plain = source.has_smooth_density or not breaks.layout_of(program).has_pieces
    pieces = (
        0 if is_plain and len(landmarks) == 1 else max(breaks.DEFAULT_PIECES, 2 * len(landmarks))
    )
    starts = landmarks.ravel() if len(landmarks) > 1 else landmarks.ravel()[:0]
    hints = Hints(center=center, starts=starts, peaks=len(landmarks), pieces=pieces, checks=0)
    return _tabulated(program, lower, upper, tol, hints, throw, truncated=dist)


def _tabulated(
    log_target: Program,
    lower: Array,
    upper: Array,
    tol: Array,
    hints: Hints,
    throw: bool,
    truncated: Distribution | None = None,
) -> NumericalInverse:
    center, starts = lax.stop_gradient((hints.center, hints.starts))
    fixed = lax.stop_gradient((log_target, lower, upper, tol))
    table = build_table(*fixed, hints._replace(center=center, starts=starts))
    u_error, status = table.u_error, table.status
    usable = (status == Status.OK) | ((status == Status.NOT_CONVERGED) & (not throw))
    table = missing_unless(usable, table)
    impl = NumericalInverseImpl(table.log_normalizer, u_error, lower, upper, log_target, table)
    return NumericalInverse(
        log_normalizer=table.log_normalizer + score_term(jnp.log(jnp.sum(impl.cell_masses()))),
        u_error=u_error,
        status=status,
        lower=lower,
        upper=upper,
        _log_target=log_target if truncated is None else _DensityOf(truncated),
        _table=table,
        _is_truncation=truncated is not None,
    )
