"""A normal distribution under limits, as a chain of standard normals, each in an interval."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.arguments import as_count, require, require_finite
from jaxmc._core.compiling.stages import stage, staged_scan
from jaxmc._core.conversion import as_floats, check_limits
from jaxmc._core.status import is_traced, missing_unless
from jaxmc._core.types import Converted, Numbers, PyTree
from jaxmc._numerics.normal_interval import NO_WIDTH, Interval
from jaxmc.distributions._multivariate import (
    MultivariateNormal,
    MultivariateNormalImpl,
    NotPositiveDefinite,
)

MAX_DIM = 8192  # Memory grows as its square, and the set-up as its cube.
NO_LIMIT = -NO_WIDTH / 100  # Stands for an infinite one, in standard deviations.
_DEPENDENT = 32  # A row is, if it is within this many epsilons of the others' span.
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

    coupling: Array  # Strictly lower triangular.
    start: Array
    width: Array
    order: Array
    unit: Array  # Of each row in the user's terms, with its sign.
    freedom: Array  # The share of a row's standard deviation that those before it leave.
    basis: Array  # Orthonormal columns, along which z lies among the normal's own noise.


def checked_region(
    loc: Numbers, cov: Numbers, lower: Numbers, upper: Numbers, matrix: Numbers | None
) -> Region:
    """For drawing, which needs independent rows and a region that is not empty."""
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
    """For a probability. Also returns `cov`, and whether the rows are known to be dependent.

    If `cov` is singular, the factor of the region's normal is not usable.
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
    checked = _checked_matrix(rows[0], len(covariance)) if rows else None
    count = len(covariance if checked is None else checked)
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
    """With a factor of zeros, if `cov` is singular and only a probability is wanted."""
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


def _checked_matrix(matrix: Converted, dim: int) -> Converted:
    matrix = matrix[None] if matrix.ndim == 1 else matrix
    if matrix.ndim != 2 or matrix.shape[1] != dim or not 0 < len(matrix) <= MAX_DIM:
        raise ValueError(
            f"matrix must have {dim} columns, as cov has {dim} dimensions, and from 1 to "
            f"{MAX_DIM} rows; got shape {matrix.shape}."
        )
    return require_finite("matrix", matrix)


def _rank(matrix: Converted) -> int:
    """Of a traced matrix, the greatest that its shape allows."""
    if is_traced(matrix):
        return min(matrix.shape)
    rows = np.asarray(matrix, np.float64)
    for axis in (0, 1):  # Neither a coordinate's unit nor a row's bears on the rank.
        rows = rows / np.maximum(np.linalg.norm(rows, axis=axis, keepdims=True), 1e-300)
    return int(np.linalg.matrix_rank(rows, tol=_DEPENDENT * np.finfo(matrix.dtype).eps))


@stage
def has_dependent_rows(region: Region) -> Array:
    rows = _unit_rows(region)[0]
    diagonal = jnp.diagonal(jnp.linalg.qr(rows.T, mode="r"))
    return ~jnp.all(abs(diagonal) > _DEPENDENT * jnp.finfo(rows.dtype).eps)


def chain_of(region: Region) -> Chain:
    """Differentiable, with the order held fixed. It is NaN if a row depends on the others."""
    rows, start, width, unit = _unit_rows(region)
    return _factored(rows, start, width, unit, _order(*lax.stop_gradient((rows, start, width))))


@stage
def _unit_rows(region: Region) -> tuple[Array, Array, Array, Array]:
    """Each row on the normal's own noise, its start and width in its deviations, and its unit."""
    normal, lower, upper, _ = region
    rows, mean = region.image(jnp.tril(normal.scale_tril)), region.image(normal.loc)
    largest = lax.stop_gradient(jnp.max(abs(rows), axis=1))  # So that no square overflows.
    spread = largest * jnp.linalg.norm(rows / largest[:, None], axis=1)
    start, width, unit = standard_limits(mean, spread, lower, upper)
    return rows / unit[:, None], start, width, unit


def standard_limits(
    mean: Array, spread: Array, lower: Array, upper: Array
) -> tuple[Array, Array, Array]:
    """Each row's start and width in standard deviations, and its unit, whose sign makes the nearer
    limit the start."""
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


def _pivots(
    correlation: Array, start: Array, width: Array, *, count: int, least_variance: float | None
) -> tuple[Array, Array]:
    """Next comes the least likely row, with the earlier at their means (Gibson et al., 1994).

    Returns `count` rows, and whether each is a pivot. With `least_variance`, a row can be one only
    if the earlier pivots leave it more variance than that.
    """
    least = jnp.finfo(start.dtype).eps

    def place(step: Array, state: PyTree) -> PyTree:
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
        return (
            order.at[step].set(row),
            is_used.at[step].set(is_free[row]),
            is_placed.at[row].set(True),
            columns.at[:, step].set(column),
            variance - column**2,
            mean + column * (own.peak + own.moments()[0]),
        )

    pivots = jnp.zeros(count, jnp.int32), jnp.zeros(count, bool), jnp.zeros(len(start), bool)
    columns = jnp.zeros((len(start), count), start.dtype)
    first = *pivots, columns, jnp.diagonal(correlation), jnp.zeros_like(start)
    steps = lax.iota(jnp.int32, count)
    return staged_scan(lambda state, i: (place(i, state), None), first, steps)[0][:2]  # type: ignore[no-any-return]


pivots_of = stage(_pivots)


@stage
def _factored(rows: Array, start: Array, width: Array, unit: Array, order: Array) -> Chain:
    # The factor of the rows' covariance, without squaring its condition number.
    basis, triangle = jnp.linalg.qr(rows[order].T)
    diagonal = jnp.diagonal(triangle)
    coupling = jnp.tril(triangle.T * jnp.sign(diagonal)[None] / abs(diagonal)[:, None], -1)
    is_valid = jnp.all(abs(diagonal) > _DEPENDENT * jnp.finfo(rows.dtype).eps)
    freedom = missing_unless(is_valid, abs(diagonal))
    start, width = start[order] / freedom, width[order] / freedom
    is_open = width > NO_WIDTH
    return Chain(
        coupling,
        jnp.maximum(start, NO_LIMIT),
        jnp.where(is_open, NO_WIDTH, width),
        order,
        unit[order] * freedom,
        freedom,
        basis * jnp.sign(diagonal)[None],
    )
