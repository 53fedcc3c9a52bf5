"""Fit a triangular map to equally weighted points, by iteratively reweighted least squares.

Points have a row for each coordinate. `size` is their effective number, which decides how much of
what they show is taken for noise and shrunk away.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy import linalg

from jaxmc._kernels.rows import take
from jaxmc._numerics.special import triangular_inverse
from jaxmc.adaptive._triangular import (
    NUM_PARENTS,
    NUM_TERMS,
    REACH,
    SinhArcsinh,
    TriangularMap,
    conditional,
    location_terms,
    scale_terms,
    with_empty_row,
)

_NUM_PASSES = NUM_PARENTS + 4  # Each of the first passes adds a parent.
_NUM_SHAPE_STEPS = 6
_ROBUST_DF = 6  # Residuals are weighted as a Student t's with these degrees of freedom would be.
# A coefficient b has the prior variance b^2 / this, which drives it to 0 if its z-score is under
# twice the root of this.
_SPARSITY = 2.5
_MIN_GAIN = 12  # A parent is added only if its terms have squared z-scores that sum to this.
# Linear dependence counts this much, beside nonlinear, in choosing which coordinates come first.
_LINEAR_INFLUENCE = 0.05

# The size of a residual r is measured by log(r^2 + softening) / 2. For a standard normal, these are
# its mean, its standard deviation, and the mean of its derivative in log r, by quadrature.
_SOFTENING, _SIZE_MEAN, _SIZE_SD, _SIZE_SLOPE = 0.05, -0.378, 0.674, 0.763


class Gaussian(NamedTuple):
    centre: Array
    factor: Array  # The Cholesky factor of the covariance.


def fit_gaussian(x: Array, size: Array) -> Gaussian:
    """Fit a normal. Each coordinate's regression on the earlier ones has James-Stein shrinkage."""
    centre, scale = jnp.mean(x, axis=1), jnp.std(x, axis=1)
    dim, count = x.shape
    # QR does not square the condition number, as a covariance would. The last rows keep it finite.
    rows = ((x - centre[:, None]) / scale[:, None]).T / count**0.5
    floor = 32 * jnp.finfo(x.dtype).eps * jnp.eye(dim, dtype=x.dtype)
    factor = jnp.linalg.qr(jnp.concatenate([rows, floor]), mode="r").T
    unexplained = jnp.diag(factor) ** 2
    to_residuals = jnp.diag(factor)[:, None] * triangular_inverse(factor)

    num_terms = jnp.minimum(jnp.arange(dim, dtype=x.dtype), size / 2)
    explained = jnp.maximum(1 - unexplained, 1e-6)
    shrinkage = jnp.minimum(num_terms / (size - num_terms) * unexplained / explained, 1)
    to_residuals -= shrinkage[:, None] * jnp.tril(to_residuals, -1)
    # The variance about the shrunk regression, at new points.
    overfit = 1 + 2 * (1 - shrinkage) * num_terms / (size - num_terms)
    variances = (unexplained + shrinkage**2 * explained) * overfit
    factor = triangular_inverse(to_residuals) * jnp.sqrt(variances)[None]
    return Gaussian(centre, scale[:, None] * factor)


def fit_map(x: Array, gaussian: Gaussian, size: Array) -> TriangularMap:
    """Fit a map, given the normal that `fit_gaussian` fitted to the same points."""
    scale = jnp.linalg.norm(gaussian.factor, axis=1)
    u = (x - gaussian.centre[:, None]) / scale[:, None]
    order = _choose_order(u, gaussian.factor / scale[:, None])
    u = take(u, order)
    fit = _regress(u, size)
    residuals = _residuals(fit, u)[0]
    mixing = fit_gaussian(jnp.clip(residuals, -2 * REACH, 2 * REACH), size).factor
    return TriangularMap(
        order=order,
        centre=take(gaussian.centre, order),
        scale=take(scale, order),
        parents=fit.parents,
        location=fit.location,
        log_scale=fit.log_scale,
        mixing=mixing,
        shape=_fit_shape(triangular_inverse(mixing) @ residuals, size),
    )


def _choose_order(u: Array, factor: Array) -> Array:
    """Put first the coordinates that most affect the others' spread, or bend their location."""
    whitener = triangular_inverse(factor)
    given_all_others = _standardized(whitener.T @ (whitener @ u))
    near = jnp.clip(u, -REACH, REACH)

    def dependence(effects: Array, causes: Array) -> Array:
        correlations = _standardized(effects) @ _standardized(causes).T / u.shape[1]
        return jnp.sum(jnp.fill_diagonal(correlations, 0, inplace=False) ** 2, axis=0)

    influence = dependence(_size_of(given_all_others), near)
    influence += dependence(jnp.clip(given_all_others, -REACH, REACH), near**2)
    influence += _LINEAR_INFLUENCE * dependence(near, near)
    return jnp.argsort(-influence).astype(jnp.int32)


class _Regression(NamedTuple):
    parents: Array
    location: Array
    log_scale: Array


def _regress(u: Array, size: Array) -> _Regression:
    """Choose each coordinate's parents greedily, while fitting its location and its log scale."""
    dim, count = u.shape

    def improve(number: Array, fit: _Regression) -> _Regression:
        residuals, precision = _residuals(fit, u)
        chosen = _best_new_parent(fit.parents, u, residuals, precision, size)
        fit = fit._replace(parents=fit.parents.at[:, number].set(chosen, mode="drop"))
        parents, is_sparse = take(with_empty_row(u), fit.parents), number > NUM_PARENTS

        robust = jnp.sqrt((_ROBUST_DF + 1) / (_ROBUST_DF + residuals**2) * size / count)
        design = jnp.stack(location_terms(parents), axis=1) * (robust * precision)[:, None]
        location = _ridge_step(fit.location, design, robust * residuals, is_sparse)
        fit = fit._replace(location=location)

        unit = jnp.sqrt(size / count) / _SIZE_SD
        design = jnp.stack(scale_terms(parents), axis=1) * _SIZE_SLOPE * unit
        misfit = (_size_of(_residuals(fit, u)[0]) - _SIZE_MEAN) * unit
        return fit._replace(log_scale=_ridge_step(fit.log_scale, design, misfit, is_sparse))

    first = _Regression(
        parents=jnp.full((dim, NUM_PARENTS), dim, jnp.int32),
        location=jnp.zeros((dim, NUM_TERMS), u.dtype),
        log_scale=jnp.zeros((dim, 1 + NUM_PARENTS), u.dtype),
    )
    last: _Regression = lax.fori_loop(0, _NUM_PASSES, improve, first)
    return last


def _residuals(fit: _Regression, u: Array) -> tuple[Array, Array]:
    """Return the standardised residuals, and the reciprocals of their scales."""
    parents = take(with_empty_row(u), fit.parents)
    location, log_scale = conditional(fit.location, fit.log_scale, parents)
    return (u - location) * jnp.exp(-log_scale), jnp.exp(-log_scale)


def _best_new_parent(parents: Array, u: Array, residuals: Array, precision: Array, size: Array) -> Array:
    """For each coordinate, find the earlier one that would most raise the likelihood."""
    dim, count = u.shape
    near, residuals = jnp.clip(u, -REACH, REACH), jnp.clip(residuals, -REACH, REACH)
    terms = jnp.concatenate([near, _standardized(near**2)])
    of_location = ((residuals * precision) @ terms.T) ** 2 / (precision**2 @ terms.T**2)
    of_scale = (_standardized(_size_of(residuals)) @ near.T) ** 2 / count
    gains = of_location[:, :dim] + of_location[:, dim:] + of_scale
    is_taken = jnp.any(parents[:, :, None] == jnp.arange(dim)[None, None], axis=1)
    is_free = jnp.tri(dim, k=-1, dtype=bool) & ~is_taken & (gains * size / count > _MIN_GAIN)
    best = jnp.argmax(jnp.where(is_free, gains, -1), axis=1)
    return jnp.where(jnp.any(is_free, axis=1), best, dim).astype(jnp.int32)


def _ridge_step(coefficients: Array, design: Array, misfit: Array, is_sparse: Array) -> Array:
    """Take a Newton step in each row's least squares problem, whose noise has unit variance."""
    gram = jnp.einsum("jan,jbn->jab", design, design)
    penalty = jnp.where(is_sparse, _SPARSITY / (coefficients**2 + 1e-12), 1.0).at[:, 0].set(0)
    gradient = jnp.sum(design * misfit[:, None], axis=2) - penalty * coefficients
    return coefficients + _solve(gram, penalty, gradient)


def _solve(gram: Array, penalty: Array, gradient: Array) -> Array:
    """Solve each row's penalised normal equations, damped by what rounding cannot resolve."""
    damping = 64 * jnp.finfo(gram.dtype).eps * jnp.diagonal(gram, axis1=1, axis2=2)
    diagonal = (penalty + damping)[:, None] * jnp.eye(gram.shape[1], dtype=gram.dtype)[None]
    factor = jnp.linalg.cholesky(gram + diagonal)
    return jnp.nan_to_num(linalg.cho_solve((factor, True), gradient[..., None])[..., 0])


def _fit_shape(innovations: Array, size: Array) -> SinhArcsinh:
    """Maximise the likelihood by Fisher scoring, with tails that are no lighter than normal."""
    innovations = jnp.clip(innovations, -2 * REACH, 2 * REACH)
    dim, count = innovations.shape
    prior_precision = jnp.array([[1, 1, 30, 30]], innovations.dtype)

    def improve(_: int, parameters: Array) -> Array:
        centre, log_scale, skew, log_tail = (each[:, None] for each in parameters.T)
        y, tail = (innovations - centre) * jnp.exp(-log_scale), jnp.exp(log_tail)
        stretched = tail * jnp.arcsinh(y)
        angle = stretched - skew
        by_angle = jnp.tanh(angle) - jnp.sinh(2 * angle) / 2
        by_y = by_angle * tail * lax.rsqrt(1 + y * y) - y / (1 + y * y)
        scores = [-by_y * jnp.exp(-log_scale), -by_y * y - 1, -by_angle, by_angle * stretched + 1]
        stacked = jnp.stack(scores, axis=1)
        gradient = size * jnp.mean(stacked, axis=2) - prior_precision * parameters
        tame = jnp.clip(stacked, -25, 25)  # One outlier must not stall the step.
        information = size / count * jnp.einsum("jan,jbn->jab", tame, tame)
        # Hold a tail that is at its limit and would go further.
        is_held = (parameters[:, 3] >= 0) & (gradient[:, 3] > 0)
        penalty = jnp.repeat(prior_precision, dim, axis=0).at[:, 3].add(1e3 * size * is_held)
        moved = parameters + jnp.clip(_solve(information, penalty, gradient), -0.3, 0.3)
        return moved.at[:, 3].set(jnp.clip(moved[:, 3], -0.8, 0))

    start = jnp.zeros((dim, 4), innovations.dtype)
    return SinhArcsinh(*lax.fori_loop(0, _NUM_SHAPE_STEPS, improve, start).T)


def _size_of(residuals: Array) -> Array:
    return jnp.log(residuals**2 + _SOFTENING) / 2


def _standardized(rows: Array) -> Array:
    centred = rows - jnp.mean(rows, axis=1, keepdims=True)
    return centred * lax.rsqrt(jnp.mean(centred**2, axis=1, keepdims=True) + 1e-30)
