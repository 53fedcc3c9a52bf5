"""A normal distribution under linear limits, rewritten in terms of independent standard normals.

Each limit is a row of a matrix. After a triangular factorisation, row k confines the k-th standard
normal to an interval that depends on the earlier ones. This package calls that sequence a chain,
and each of its conditional steps a link.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.arguments import as_count, require, require_finite
from jaxmc._core.compiling.stages import stage, staged_scan
from jaxmc._core.conversion import as_floats, check_limits
from jaxmc._core.status import is_traced, missing_unless
from jaxmc._core.types import Converted, Numbers
from jaxmc._numerics.normal_interval import NO_WIDTH, Interval
from jaxmc.distributions._multivariate import (
    MultivariateNormal,
    MultivariateNormalImpl,
    NotPositiveDefinite,
)

MAX_DIM = 8192  # Memory grows as its square, and the set-up as its cube.
NO_LIMIT = -NO_WIDTH / 100  # This many standard deviations stands for an infinite limit.
_DEPENDENT = 32  # A row is dependent if it is within this many epsilons of the others' span.
_STEADY_PIVOT = 0.01  # The least variance of a pivot, over the greatest, if rows may be dependent.


class Region(NamedTuple):
    """The draws x of `normal` with lower <= matrix @ x <= upper."""

    normal: MultivariateNormalImpl
    lower: Array
    upper: Array
    matrix: Array | None

    def image(self, x: Array) -> Array:
        return x if self.matrix is None else self.matrix @ x


class Chain(NamedTuple):
    """For standard normals z, row k holds if start <= z[k] + coupling[k] @ z <= start + width.

    The rows are in `order`, and each has a sign that makes its nearer limit the lower one.
    """

    coupling: Array  # A strictly lower triangular matrix.
    start: Array
    width: Array
    order: Array
    unit: Array  # The signed length of one unit of each z, in the user's terms.
    freedom: Array  # The fraction of a row's standard deviation that those before it leave.
    basis: Array  # Orthonormal columns, along which z lies among the normal's own noise.


def checked_region(
    loc: Numbers, cov: Numbers, lower: Numbers, upper: Numbers, matrix: Numbers | None
) -> Region:
    """Check the arguments for drawing, which needs independent rows and a nonempty region."""
    region, covariance = _checked(loc, cov, lower, upper, matrix, for_probability=False)
    if region.matrix is not None and (rank := _rank(region.matrix)) < len(region.matrix):
        dim, count = len(covariance), len(region.matrix)
        raise ValueError(
            f"matrix must have {dim} columns and from 1 to {dim} independent rows, as cov has "
            f"{dim} dimensions; got shape {region.matrix.shape}. For more limits than dimensions, "
            "apply the others afterwards, or use jaxmc.sample_where."
            if count > dim
            else f"matrix must have independent rows; its {count} rows have rank {rank}. "
            "Merge rows that limit one combination into a single lower and upper."
        )
    return region


def checked_region_of_any_rank(
    loc: Numbers, cov: Numbers, lower: Numbers, upper: Numbers, matrix: Numbers | None
) -> tuple[Region, Converted, bool]:
    """Check the arguments for a probability, which allows dependent rows and an empty region.

    Returns the region, `cov`, and whether the rows are known to be dependent. If `cov` is singular,
    the factor of the region's normal is not usable.
    """
    region, covariance = _checked(loc, cov, lower, upper, matrix, for_probability=True)
    factor = region.normal.scale_tril
    is_singular = not is_traced(factor) and not np.all(np.diagonal(np.asarray(factor)))
    is_singular |= region.matrix is not None and _rank(region.matrix) < len(region.matrix)
    return region, covariance, bool(is_singular)


def _checked(
    loc: Numbers,
    cov: Numbers,
    lower: Numbers,
    upper: Numbers,
    matrix: Numbers | None,
    *,
    for_probability: bool,
) -> tuple[Region, Converted]:
    given = {"loc": loc, "cov": cov, "lower": lower, "upper": upper}
    mean, covariance, low, high, *rows = as_floats(
        **given | ({} if matrix is None else {"matrix": matrix})
    )
    if not covariance.ndim and mean.size == 1:
        covariance = covariance.reshape(1, 1)
    as_count("the dimension of cov", max(covariance.shape, default=1), maximum=MAX_DIM)
    given_normal = _normal(mean if is_traced(mean) else loc, covariance, for_probability)
    normal = MultivariateNormalImpl(
        given_normal.loc.astype(mean.dtype), given_normal.scale_tril.astype(mean.dtype)
    )
    dim, checked = len(covariance), None
    if rows:
        checked = rows[0][None] if rows[0].ndim == 1 else rows[0]
        if checked.ndim != 2 or checked.shape[1] != dim or not 0 < len(checked) <= MAX_DIM:
            raise ValueError(
                f"matrix must have {dim} columns, as cov has {dim} dimensions, and from 1 to "
                f"{MAX_DIM} rows; got shape {checked.shape}."
            )
        checked = require_finite("matrix", checked)
    count = dim if checked is None else len(checked)
    if not {low.shape, high.shape} <= {(), (1,), (count,)}:
        raise ValueError(
            f"lower and upper must be numbers or have shape ({count},), an entry for each "
            f"{'row of matrix' if rows else 'coordinate'}; got {low.shape} and {high.shape}."
        )
    check_limits(low.dtype, lower=lower, upper=upper)
    if for_probability:
        low = require("lower and upper", "numbers", lambda a, b: (a < b) | (a >= b), low, high)
    else:
        low = require("lower and upper", "ordered, lower < upper", lambda a, b: a < b, low, high)
    low, high = ((jnp if isinstance(x, Array) else np).broadcast_to(x, count) for x in (low, high))
    return Region(normal, low, high, checked), covariance  # type: ignore[arg-type]


def _normal(loc: Numbers, cov: Converted, for_probability: bool) -> MultivariateNormal:
    """Make the normal. If `cov` is singular and `for_probability` allows that, its factor is 0."""
    try:
        return MultivariateNormal(loc, cov)
    except NotPositiveDefinite:
        if not for_probability:
            raise
    matrix = np.asarray(cov, np.float64)
    spread = np.sqrt(np.where(np.diag(matrix) == 0, 1, abs(np.diag(matrix))))
    values = np.linalg.eigvalsh(matrix / np.outer(spread, spread))
    if values[0] < -_DEPENDENT * np.finfo(cov.dtype).eps * values[-1]:
        raise ValueError(
            "cov must be positive definite, or positive semi-definite; its correlation matrix has "
            f"the eigenvalue {values[0]:.3g}."
        )
    normal = MultivariateNormal(loc, np.diag(spread**2).astype(cov.dtype))
    return normal._replace(scale_tril=np.zeros_like(matrix, cov.dtype))


def _rank(matrix: Converted) -> int:
    """Return the rank, or for a traced matrix the greatest rank that its shape allows."""
    if is_traced(matrix):
        return min(matrix.shape)
    rows = np.asarray(matrix, np.float64)
    for axis in (0, 1):  # Neither a coordinate's unit nor a row's bears on the rank.
        rows = rows / np.maximum(np.linalg.norm(rows, axis=axis, keepdims=True), 1e-300)
    return int(np.linalg.matrix_rank(rows, tol=_DEPENDENT * np.finfo(matrix.dtype).eps))


@stage
def has_dependent_rows(region: Region) -> Array:
    """Tell in advance whether `chain_of` will be NaN, so that derivatives can be shielded."""
    return ~_triangular_factor(_unit_rows(region)[0])[2]


def _triangular_factor(rows: Array) -> tuple[Array, Array, Array]:
    """Return the QR factors of the rows, and whether the rows are independent.

    This factors their covariance without squaring its condition number.
    """
    basis, triangle = jnp.linalg.qr(rows.T)
    least = _DEPENDENT * jnp.finfo(rows.dtype).eps
    return basis, triangle, jnp.all(abs(jnp.diagonal(triangle)) > least)


def chain_of(region: Region) -> Chain:
    """Factor the region, differentiably for a fixed order. Dependent rows make the result NaN."""
    rows, start, width, unit = _unit_rows(region)
    return _factored(rows, start, width, unit, _order(*lax.stop_gradient((rows, start, width))))


@stage
def _unit_rows(region: Region) -> tuple[Array, Array, Array, Array]:
    """Write each row as a unit vector on the normal's own noise, with its `standard_limits`."""
    normal = region.normal
    rows, mean = region.image(jnp.tril(normal.scale_tril)), region.image(normal.loc)
    largest = lax.stop_gradient(jnp.max(abs(rows), axis=1))  # This keeps squares finite.
    spread = largest * jnp.linalg.norm(rows / largest[:, None], axis=1)
    start, width, unit = standard_limits(mean, spread, region.lower, region.upper)
    return rows / unit[:, None], start, width, unit


def standard_limits(
    mean: Array, spread: Array, lower: Array, upper: Array
) -> tuple[Array, Array, Array]:
    """Return each row's start and width in standard deviations, and its signed unit.

    The sign makes the limit that is nearer to the mean the start.
    """
    is_flipped = abs(upper - mean) < abs(lower - mean)
    unit = jnp.where(is_flipped, -spread, spread)

    def in_units(length: Array, unit: Array, most: float) -> Array:
        is_far = length / unit / most > 1  # An infinite length must not reach the gradient.
        return jnp.where(is_far, most, jnp.where(is_far, 0, length) / unit)

    start = in_units(jnp.where(is_flipped, upper, lower) - mean, unit, NO_LIMIT)
    return start, in_units(upper - lower, spread, NO_WIDTH), unit


@stage
def _order(rows: Array, start: Array, width: Array) -> Array:
    return _pivots(rows @ rows.T, start, width, count=len(rows), least_variance=None)[0]


class _Pivoting(NamedTuple):
    order: Array
    is_used: Array  # Whether each place in the order holds a pivot.
    is_placed: Array  # Whether each row has a place.
    columns: Array  # The Cholesky factor so far.
    variance: Array  # Each row's variance, given the placed ones.
    mean: Array


def _pivots(
    correlation: Array, start: Array, width: Array, *, count: int, least_variance: float | None
) -> tuple[Array, Array]:
    """Take next the least likely row, with the earlier ones at their means (Gibson et al., 1994).

    Returns `count` rows, and whether each is a pivot. With `least_variance`, a row can be one only
    if the earlier pivots leave it more variance than that.
    """
    least = jnp.finfo(start.dtype).eps

    def place(state: _Pivoting, step: Array) -> tuple[_Pivoting, None]:
        order, is_used, is_placed, columns, variance, mean = state
        spread = jnp.sqrt(jnp.maximum(variance, least))
        ends = (start - mean) / spread, width / spread
        intervals = Interval.of(*ends)
        log_mass = jnp.nan_to_num(intervals.log_scaled_mass - intervals.peak**2 / 2)
        is_free = ~is_placed
        if least_variance is not None:
            is_free &= variance > jnp.maximum(least_variance, _STEADY_PIVOT * jnp.max(variance))
        row = jnp.argmin(jnp.where(is_free, log_mass, jnp.inf)).astype(jnp.int32)
        own = Interval.of(ends[0][row], ends[1][row])
        column = jnp.clip(
            (correlation[row] - columns @ columns[row]) / spread[row], -spread, spread
        )
        return _Pivoting(
            order=order.at[step].set(row),
            is_used=is_used.at[step].set(is_free[row]),
            is_placed=is_placed.at[row].set(True),
            columns=columns.at[:, step].set(column),
            variance=variance - column**2,
            mean=mean + column * (own.peak + own.moments()[0]),
        ), None

    first = _Pivoting(
        order=jnp.zeros(count, jnp.int32),
        is_used=jnp.zeros(count, bool),
        is_placed=jnp.zeros(len(start), bool),
        columns=jnp.zeros((len(start), count), start.dtype),
        variance=jnp.diagonal(correlation),
        mean=jnp.zeros_like(start),
    )
    last, _ = staged_scan(place, first, lax.iota(jnp.int32, count))
    return last.order, last.is_used


pivots_of = stage(_pivots)


@stage
def _factored(rows: Array, start: Array, width: Array, unit: Array, order: Array) -> Chain:
    basis, triangle, is_valid = _triangular_factor(rows[order])
    diagonal = jnp.diagonal(triangle)
    coupling = jnp.tril(triangle.T * jnp.sign(diagonal)[None] / abs(diagonal)[:, None], -1)
    freedom = missing_unless(is_valid, abs(diagonal))
    start, width = start[order] / freedom, width[order] / freedom
    is_open = width > NO_WIDTH
    return Chain(
        coupling=coupling,
        start=jnp.maximum(start, NO_LIMIT),
        width=jnp.where(is_open, NO_WIDTH, width),
        order=order,
        unit=unit[order] * freedom,
        freedom=freedom,
        basis=basis * jnp.sign(diagonal)[None],
    )
