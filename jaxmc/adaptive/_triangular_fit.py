"""Fit a triangular map to equally weighted points, by iteratively reweighted least squares.

Points have a row for each coordinate. `ess` is their effective number, which decides how much of
what they show is taken for noise and shrunk away.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy import linalg

from jaxmc._core.compiling.platforms import materialize
from jaxmc._core.settings import on_cpu
from jaxmc._core.types import PyTree
from jaxmc._kernels.rows import take
from jaxmc._numerics.special import triangular_inverse
from jaxmc.adaptive._triangular import (
    NUM_PARENTS,
    NUM_TERMS,
    REACH,
    SinhArcsinh,
    TriangularMap,
    arcsinh,
    conditional,
    with_empty_row,
)

T = TypeVar("T")

_NUM_PASSES = NUM_PARENTS + 4  # Each of the first passes adds a parent.
_NUM_SHAPE_STEPS = 6
# The precisions of normal priors at 0 on the parameters of a `SinhArcsinh`. A step changes none by
# more than this, and `log_tail` stops here, where the tails fall as exp(-|x|^0.9).
_SHAPE_PRECISIONS, _LONGEST_STEP, _HEAVIEST_TAIL = (1, 1, 30, 30), 0.3, -0.8
_ROBUST_DF = 6  # Residuals are weighted as a Student t's with these degrees of freedom would be.
# A coefficient b has the prior variance b^2 / this, which drives it to 0 if its z-score is under
# twice the root of this.
_SPARSITY = 2.5
_MIN_GAIN = 12  # A parent is added only if its terms have squared z-scores that sum to this.
# Linear dependence counts this much, beside nonlinear, in choosing which coordinates come first.
_LINEAR_INFLUENCE = 0.05

# The log magnitude of a residual r is log(r^2 + softening) / 2. For a standard normal, these are
# its mean, its standard deviation, and the mean of its derivative in log r, by quadrature.
_SOFTENING, _MAGNITUDE_MEAN, _MAGNITUDE_SD, _MAGNITUDE_SLOPE = 0.05, -0.378, 0.674, 0.763


class Gaussian(NamedTuple):
    centre: Array
    factor: Array  # The Cholesky factor of the covariance.


def fit_gaussian(x: Array, ess: Array) -> Gaussian:
    """Fit a normal. Each coordinate's regression on the earlier ones has James-Stein shrinkage."""
    centre, scale = jnp.mean(x, axis=1), jnp.std(x, axis=1)
    dim, count = x.shape
    # QR does not square the condition number, as a covariance would. The last rows keep it finite.
    rows = ((x - centre[:, None]) / scale[:, None]).T / count**0.5
    floor = 32 * jnp.finfo(x.dtype).eps * jnp.eye(dim, dtype=x.dtype)
    factor = jnp.linalg.qr(jnp.concatenate([rows, floor]), mode="r").T
    unexplained = jnp.diag(factor) ** 2
    to_residuals = jnp.diag(factor)[:, None] * triangular_inverse(factor)

    num_terms = jnp.minimum(jnp.arange(dim, dtype=x.dtype), ess / 2)
    explained = jnp.maximum(1 - unexplained, 1e-6)
    shrinkage = jnp.minimum(num_terms / (ess - num_terms) * unexplained / explained, 1)
    to_residuals -= shrinkage[:, None] * jnp.tril(to_residuals, -1)
    # The variance about the shrunk regression, at new points.
    overfit = 1 + 2 * (1 - shrinkage) * num_terms / (ess - num_terms)
    variances = (unexplained + shrinkage**2 * explained) * overfit
    factor = triangular_inverse(to_residuals) * jnp.sqrt(variances)[None]
    return Gaussian(centre, scale[:, None] * factor)


def fit_map(x: Array, gaussian: Gaussian, ess: Array) -> TriangularMap:
    """Fit a map, given the normal that `fit_gaussian` fitted to the same points."""
    scale = jnp.linalg.norm(gaussian.factor, axis=1)
    u = (x - gaussian.centre[:, None]) / scale[:, None]
    order = _choose_order(u, gaussian.factor / scale[:, None])
    u = take(u, order)
    fit = _regress(u, ess)
    residuals = _residuals(fit, with_empty_row(u), u)[0]
    mixing = fit_gaussian(jnp.clip(residuals, -2 * REACH, 2 * REACH), ess).factor
    return TriangularMap(
        order=order,
        centre=take(gaussian.centre, order),
        scale=take(scale, order),
        parents=fit.parents,
        location=fit.location,
        log_scale=fit.log_scale,
        mixing=mixing,
        shape=_for_each_row(lambda e: _fit_shape(e, ess), triangular_inverse(mixing) @ residuals),
    )


def _choose_order(u: Array, factor: Array) -> Array:
    """Put first the coordinates that most affect the others' spread, or bend their location."""
    whitener = triangular_inverse(factor)
    given_all_others = _standardized(whitener.T @ (whitener @ u))
    near = jnp.clip(u, -REACH, REACH)

    def dependence(effects: Array, causes: Array) -> Array:
        correlations = _standardized(effects) @ _standardized(causes).T / u.shape[1]
        return jnp.sum(jnp.fill_diagonal(correlations, 0, inplace=False) ** 2, axis=0)

    influence = dependence(_log_magnitude(given_all_others), near)
    influence += dependence(jnp.clip(given_all_others, -REACH, REACH), near**2)
    influence += _LINEAR_INFLUENCE * dependence(near, near)
    return jnp.argsort(-influence).astype(jnp.int32)


class _Regression(NamedTuple):
    parents: Array
    location: Array
    log_scale: Array


def _regress(u: Array, ess: Array) -> _Regression:
    """Choose each coordinate's parents greedily, while fitting its location and its log scale."""
    dim, count = u.shape
    padded = with_empty_row(u)

    def with_new_parents(number: Array, fit: _Regression) -> Array:
        chosen = _best_new_parent(fit.parents, u, *_residuals(fit, padded, u), ess)
        return fit.parents.at[:, number].set(chosen)

    def improve(number: Array, fit: _Regression) -> _Regression:
        is_choosing = number < NUM_PARENTS
        parents = lax.cond(is_choosing, with_new_parents, lambda *_: fit.parents, number, fit)

        def step(row: tuple[_Regression, Array]) -> _Regression:
            return _regression_step(*row, padded, ess / count, is_sparse=number > NUM_PARENTS)

        return _for_each_row(step, (fit._replace(parents=parents), u))

    first = _Regression(
        parents=jnp.full((dim, NUM_PARENTS), dim, jnp.int32),
        location=jnp.zeros((dim, NUM_TERMS), u.dtype),
        log_scale=jnp.zeros((dim, 1 + NUM_PARENTS), u.dtype),
    )
    last: _Regression = lax.fori_loop(0, _NUM_PASSES, improve, first)
    return last


def _regression_step(
    fit: _Regression, own: Array, padded: Array, weight: Array, is_sparse: Array
) -> _Regression:
    """Improve one coordinate's location, and then its log scale. Each point has this `weight`."""
    parents = take(padded, fit.parents)
    one, near = jnp.ones_like(own)[None], jnp.clip(parents, -REACH, REACH)
    residuals, precision = _residuals(fit, padded, own)
    robust = jnp.sqrt(weight * (_ROBUST_DF + 1) / (_ROBUST_DF + residuals**2))
    factor = materialize(robust * precision)[None]
    products = (near[a : a + 1] * near[a:] for a in range(NUM_PARENTS))
    design = [factor * terms for terms in (one, parents, *products)]
    fit = fit._replace(location=_ridge_step(fit.location, design, robust * residuals, is_sparse))

    unit = jnp.sqrt(weight) / _MAGNITUDE_SD
    misfit = (_log_magnitude(_residuals(fit, padded, own)[0]) - _MAGNITUDE_MEAN) * unit
    design = [_MAGNITUDE_SLOPE * unit * terms for terms in (one, near)]
    return fit._replace(log_scale=_ridge_step(fit.log_scale, design, misfit, is_sparse))


def _residuals(fit: _Regression, padded: Array, u: Array) -> tuple[Array, Array]:
    """Return the standardised residuals of one coordinate or all, and 1 over their scales."""
    parents = take(padded, fit.parents)
    location, log_scale = conditional(fit.location, fit.log_scale, parents)
    return (u - location) * jnp.exp(-log_scale), jnp.exp(-log_scale)


def _best_new_parent(
    parents: Array, u: Array, residuals: Array, precision: Array, ess: Array
) -> Array:
    """For each coordinate, find the earlier one that would most raise the likelihood."""
    dim, count = u.shape
    near, residuals = jnp.clip(u, -REACH, REACH), jnp.clip(residuals, -REACH, REACH)
    terms = jnp.concatenate([near, _standardized(near**2)])
    of_location = ((residuals * precision) @ terms.T) ** 2 / (precision**2 @ terms.T**2)
    of_scale = (_standardized(_log_magnitude(residuals)) @ near.T) ** 2 / count
    gains = of_location[:, :dim] + of_location[:, dim:] + of_scale
    is_taken = jnp.any(parents[:, :, None] == jnp.arange(dim)[None, None], axis=1)
    is_free = jnp.tri(dim, k=-1, dtype=bool) & ~is_taken & (gains * ess / count > _MIN_GAIN)
    best = jnp.argmax(jnp.where(is_free, gains, -1), axis=1)
    return jnp.where(jnp.any(is_free, axis=1), best, dim).astype(jnp.int32)


def _ridge_step(coefficients: Array, design: list[Array], misfit: Array, is_sparse: Array) -> Array:
    """Take a Newton step in a least squares problem whose noise has unit variance."""
    rows = jnp.concatenate([*design, misfit[None]])
    products = rows @ rows.T
    penalty = jnp.where(is_sparse, _SPARSITY / (coefficients**2 + 1e-12), 1.0).at[0].set(0)
    gradient = products[-1, :-1] - penalty * coefficients
    return coefficients + _solve(products[:-1, :-1], penalty, gradient)


def _solve(gram: Array, penalty: Array, gradient: Array) -> Array:
    """Solve penalised normal equations, damped by what rounding cannot resolve."""
    damping = 64 * jnp.finfo(gram.dtype).eps * jnp.diag(gram)
    factor = lax.linalg.cholesky(gram + jnp.diag(penalty + damping), symmetrize_input=False)
    step = linalg.cho_solve((factor, True), gradient)
    return jnp.where(jnp.isfinite(step), step, 0)


def _fit_shape(innovations: Array, ess: Array) -> SinhArcsinh:
    """Fit one coordinate's shape by Fisher scoring, with tails that are no lighter than normal."""
    innovations = jnp.clip(innovations, -2 * REACH, 2 * REACH)
    prior_precision = jnp.array(_SHAPE_PRECISIONS, innovations.dtype)

    def improve(_: int, parameters: Array) -> Array:
        centre, log_scale, skew, log_tail = parameters
        y, tail = (innovations - centre) * jnp.exp(-log_scale), jnp.exp(log_tail)
        stretched = materialize(tail * arcsinh(y))
        growth = jnp.exp(2 * (stretched - skew))
        # These are the derivatives of the log-density in the argument of sinh, and in y.
        by_angle = materialize((growth - 1) / (growth + 1) - (growth - 1 / growth) / 4)
        by_y = by_angle * tail * lax.rsqrt(1 + y * y) - y / (1 + y * y)
        scores = [-by_y * jnp.exp(-log_scale), -by_y * y - 1, -by_angle, by_angle * stretched + 1]
        stacked = materialize(jnp.stack(scores))
        gradient = ess * jnp.mean(stacked, axis=1) - prior_precision * parameters
        tame = jnp.clip(stacked, -25, 25)  # One outlier must not stall the step.
        information = ess / len(y) * tame @ tame.T
        is_held = (log_tail >= 0) & (gradient[3] > 0)  # The tail is at its limit, and would go on.
        penalty = prior_precision.at[3].add(1e3 * ess * is_held)
        moved = parameters + jnp.clip(
            _solve(information, penalty, gradient), -_LONGEST_STEP, _LONGEST_STEP
        )
        return moved.at[3].set(jnp.clip(moved[3], _HEAVIEST_TAIL, 0))

    start = jnp.zeros(4, innovations.dtype)
    return SinhArcsinh(*lax.fori_loop(0, _NUM_SHAPE_STEPS, improve, start))


def _for_each_row(function: Callable[[PyTree], T], rows: PyTree) -> T:
    """On a CPU, one coordinate at a time stays in the cache, and is several times faster."""
    return lax.map(function, rows) if on_cpu() else jax.vmap(function)(rows)  # type: ignore[no-any-return]


def _log_magnitude(residuals: Array) -> Array:
    return jnp.log(residuals**2 + _SOFTENING) / 2


def _standardized(rows: Array) -> Array:
    centred = rows - jnp.mean(rows, axis=1, keepdims=True)
    return centred * lax.rsqrt(jnp.mean(centred**2, axis=1, keepdims=True) + 1e-30)
