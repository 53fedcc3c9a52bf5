"""Regress each coordinate's location and log scale on a few earlier ones, its parents.

The method is iteratively reweighted least squares. Points have a row for each coordinate, and are
standardised. `ess` is their effective number.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax
from jax.scipy import linalg

from jaxmc._core.compiling.platforms import materialize
from jaxmc._core.settings import on_cpu
from jaxmc._core.types import PyTree
from jaxmc._kernels.rows import take
from jaxmc.adaptive._scores import Scores
from jaxmc.adaptive._triangular import NUM_PARENTS, NUM_TERMS, REACH, conditional, with_empty_row

T = TypeVar("T")

_NUM_PASSES = NUM_PARENTS + 4  # Each of the first passes adds a parent.
_ROBUST_DF = 6  # Residuals are weighted as a Student t's with these degrees of freedom would be.
# A coefficient b has the prior variance b^2 / this, which drives it to 0 if its z-score is under
# twice the root of this.
_SPARSITY = 2.5
_MIN_GAIN = 12  # A parent is added only if its terms have squared z-scores that sum to this.

# The log magnitude of a residual r is log(r^2 + softening) / 2. For a standard normal, these are
# its mean, its standard deviation, and the mean of its derivative in log r, by quadrature.
_SOFTENING, _MAGNITUDE_MEAN, _MAGNITUDE_SD, _MAGNITUDE_SLOPE = 0.05, -0.378, 0.674, 0.763
_MAX_EXCESS = 1.5  # Of minus the mean log size of the residuals, which is 0.64 for a normal.
_TINY = 1e-12  # A residual is taken to be at least this large.


class Regression(NamedTuple):
    parents: Array
    location: Array
    log_scale: Array


def regress(u: Array, scores: Scores | None, ess: Array) -> Regression:
    """Choose each coordinate's parents greedily, while fitting its location and its log scale."""
    dim, count = u.shape
    padded = with_empty_row(u)

    def with_new_parents(number: Array, fit: Regression) -> Array:
        chosen = _best_new_parent(fit.parents, u, scores, *residuals_of(fit, padded, u), ess)
        return fit.parents.at[:, number].set(chosen)

    def improve(number: Array, fit: Regression) -> Regression:
        is_choosing = number < NUM_PARENTS
        parents = lax.cond(is_choosing, with_new_parents, lambda *_: fit.parents, number, fit)

        def step(row: tuple[Regression, Array, Scores | None]) -> Regression:
            return _regression_step(*row, padded, ess / count, is_sparse=number > NUM_PARENTS)

        return for_each_row(step, (fit._replace(parents=parents), u, scores))

    first = Regression(
        parents=jnp.full((dim, NUM_PARENTS), dim, jnp.int32),
        location=jnp.zeros((dim, NUM_TERMS), u.dtype),
        log_scale=jnp.zeros((dim, 1 + NUM_PARENTS), u.dtype),
    )
    last: Regression = lax.fori_loop(0, _NUM_PASSES, improve, first)
    return last


class _Derivatives(NamedTuple):
    """The derivatives of each point's log-likelihood in its location, or in its log scale."""

    gradient: Array
    curvature: Array  # Minus the second derivative, or a positive approximation of it.


def _in_location(residuals: Array, inverse_scales: Array, scores: Scores | None) -> _Derivatives:
    curvature = (_ROBUST_DF + 1) / (_ROBUST_DF + residuals**2)
    gradient = curvature * residuals
    if scores is not None:
        # A location that is too low by h times the scale gives a mismatch of h.
        mismatch, precision = scores.mismatch(residuals, inverse_scales)
        gradient, curvature = gradient + precision * mismatch, curvature + precision
    return _Derivatives(gradient * inverse_scales, curvature * inverse_scales**2)


def _in_log_scale(residuals: Array, inverse_scales: Array, scores: Scores | None) -> _Derivatives:
    gradient = (log_magnitude(residuals) - _MAGNITUDE_MEAN) * (_MAGNITUDE_SLOPE / _MAGNITUDE_SD**2)
    curvature = jnp.full_like(gradient, (_MAGNITUDE_SLOPE / _MAGNITUDE_SD) ** 2)
    if scores is not None:
        # A log scale that is too small by h gives a mismatch of 2 h times the residual.
        mismatch, precision = scores.mismatch(residuals, inverse_scales)
        rate = 2 * jnp.clip(residuals, -REACH, REACH)
        gradient += precision * rate * mismatch
        curvature += precision * rate**2
    return _Derivatives(gradient, curvature)


def _regression_step(
    fit: Regression,
    own: Array,
    scores: Scores | None,
    padded: Array,
    weight: Array,
    is_sparse: Array,
) -> Regression:
    """Improve one coordinate's location, and then its log scale. Each point has this `weight`."""
    parents = take(padded, fit.parents)
    one, near = jnp.ones_like(own)[None], jnp.clip(parents, -REACH, REACH)
    products = (near[a : a + 1] * near[a:] for a in range(NUM_PARENTS))
    derivatives = optax.tree.scale(weight, _in_location(*residuals_of(fit, padded, own), scores))
    fit = fit._replace(
        location=_ridge_step(fit.location, [one, parents, *products], derivatives, is_sparse)
    )
    # The softened magnitudes cannot show a scale that is far too large, so that is mended first.
    excess = -jnp.mean(jnp.log(jnp.abs(residuals_of(fit, padded, own)[0]) + _TINY))
    fit = fit._replace(log_scale=fit.log_scale.at[0].add(-jnp.maximum(excess - _MAX_EXCESS, 0)))
    derivatives = optax.tree.scale(weight, _in_log_scale(*residuals_of(fit, padded, own), scores))
    return fit._replace(log_scale=_ridge_step(fit.log_scale, [one, near], derivatives, is_sparse))


def residuals_of(fit: Regression, padded: Array, u: Array) -> tuple[Array, Array]:
    """Return the standardised residuals of one coordinate or all, and 1 over their scales."""
    parents = take(padded, fit.parents)
    location, log_scale = conditional(fit.location, fit.log_scale, parents)
    return (u - location) * jnp.exp(-log_scale), jnp.exp(-log_scale)


def _best_new_parent(
    parents: Array,
    u: Array,
    scores: Scores | None,
    residuals: Array,
    inverse_scales: Array,
    ess: Array,
) -> Array:
    """For each coordinate, find the earlier one that would most raise the likelihood."""
    dim, count = u.shape
    near = jnp.clip(u, -REACH, REACH)

    def squared_z_scores(derivatives: _Derivatives, terms: Array) -> Array:
        gradient, curvature = derivatives
        return (gradient @ terms.T) ** 2 / (curvature @ terms.T**2) * ess / count

    terms = jnp.concatenate([near, standardized(near**2)])
    of_location = squared_z_scores(_in_location(residuals, inverse_scales, scores), terms)
    of_scale = squared_z_scores(_in_log_scale(residuals, inverse_scales, scores), near)
    gains = of_location[:, :dim] + of_location[:, dim:] + of_scale
    is_taken = jnp.any(parents[:, :, None] == jnp.arange(dim)[None, None], axis=1)
    is_free = jnp.tri(dim, k=-1, dtype=bool) & ~is_taken & (gains > _MIN_GAIN)
    best = jnp.argmax(jnp.where(is_free, gains, -1), axis=1)
    return jnp.where(jnp.any(is_free, axis=1), best, dim).astype(jnp.int32)


def _ridge_step(
    coefficients: Array, terms: list[Array], derivatives: _Derivatives, is_sparse: Array
) -> Array:
    """Take a Newton step in a weighted least squares problem, with blocks of terms as rows."""
    root = materialize(jnp.sqrt(derivatives.curvature))[None]
    rows = jnp.concatenate([*(root * block for block in terms), derivatives.gradient[None] / root])
    products = rows @ rows.T
    penalty = jnp.where(is_sparse, _SPARSITY / (coefficients**2 + 1e-12), 1.0).at[0].set(0)
    gradient = products[-1, :-1] - penalty * coefficients
    return coefficients + solve_penalized(products[:-1, :-1], penalty, gradient)


def solve_penalized(gram: Array, penalty: Array, gradient: Array) -> Array:
    """Solve penalised normal equations, damped by what rounding cannot resolve."""
    damping = 64 * jnp.finfo(gram.dtype).eps * jnp.diag(gram)
    factor = lax.linalg.cholesky(gram + jnp.diag(penalty + damping), symmetrize_input=False)
    step = linalg.cho_solve((factor, True), gradient)
    return jnp.where(jnp.isfinite(step), step, 0)


def for_each_row(function: Callable[[PyTree], T], rows: PyTree) -> T:
    """On a CPU, one coordinate at a time stays in the cache, and is several times faster."""
    return lax.map(function, rows) if on_cpu() else jax.vmap(function)(rows)  # type: ignore[no-any-return]


def log_magnitude(residuals: Array) -> Array:
    return jnp.log(residuals**2 + _SOFTENING) / 2


def standardized(rows: Array) -> Array:
    centred = rows - jnp.mean(rows, axis=1, keepdims=True)
    return centred * lax.rsqrt(jnp.mean(centred**2, axis=1, keepdims=True) + 1e-30)
