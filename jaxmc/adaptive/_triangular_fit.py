"""Fit a triangular map to equally weighted points: its order, its regression and its shapes.

Points have a row for each coordinate. `ess` is their effective number, which decides how much of
what they show is taken for noise and shrunk away.
"""

from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxmc._core.compiling.platforms import materialize
from jaxmc._kernels.rows import take
from jaxmc._numerics.special import triangular_inverse
from jaxmc.adaptive._regression import (
    for_each_row,
    log_magnitude,
    regress,
    residuals_of,
    solve_penalized,
    standardized,
)
from jaxmc.adaptive._scores import Scores
from jaxmc.adaptive._triangular import (
    REACH,
    SinhArcsinh,
    TriangularMap,
    arcsinh,
    with_empty_row,
)

_NUM_SHAPE_STEPS = 6
# The precisions of normal priors at 0 on the parameters of a `SinhArcsinh`. A step changes none by
# more than this, and `log_tail` stops here, where the tails fall as exp(-|x|^0.9).
_SHAPE_PRECISIONS, _LONGEST_STEP, _HEAVIEST_TAIL = (1, 1, 30, 30), 0.3, -0.8
# Linear dependence counts this much, beside nonlinear, in choosing which coordinates come first.
_LINEAR_INFLUENCE = 0.05
# The weight of log sd(score) in that choice, in units of the sampling noise, sqrt(dim) / ESS. Less
# can put a group's effect before the mean that the groups share.
_SCORE_INFLUENCE = 25
_TINY_SCORE, _MAX_LOG_SCORE = 1e-3, 3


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


def fit_map(x: Array, gradients: Array | None, gaussian: Gaussian, ess: Array) -> TriangularMap:
    """Fit a map, given the result of `fit_gaussian`, and perhaps the target's gradients at x."""
    scale = jnp.linalg.norm(gaussian.factor, axis=1)
    u = (x - gaussian.centre[:, None]) / scale[:, None]
    scores = None if gradients is None else Scores.checked(gradients * scale[:, None], u, ess)
    order = _choose_order(u, scores, gaussian.factor / scale[:, None], ess)
    u, scores = take((u, scores), order)
    fit = regress(u, scores, ess)

    residuals, inverse_scales = residuals_of(fit, with_empty_row(u), u)
    mixing = fit_gaussian(jnp.clip(residuals, -2 * REACH, 2 * REACH), ess).factor
    if scores is not None:
        # Where the scores confirm a normal, shrink the mixing to the identity and the shape to 0.
        kept = scores.mismatch(residuals, inverse_scales).shrinkage_factor(ess)
        mixing = kept * mixing + (1 - kept) * jnp.eye(len(u), dtype=u.dtype)
    shape = for_each_row(lambda e: _fit_shape(e, ess), triangular_inverse(mixing) @ residuals)
    return TriangularMap(
        order=order,
        centre=take(gaussian.centre, order),
        scale=take(scale, order),
        parents=fit.parents,
        location=fit.location,
        log_scale=fit.log_scale,
        mixing=mixing,
        shape=shape if scores is None else optax.tree.scale(kept[:, 0], shape),
    )


def _choose_order(u: Array, scores: Scores | None, factor: Array, ess: Array) -> Array:
    """Put first the coordinates that most affect the others' spread, or bend their location."""
    whitener = triangular_inverse(factor)
    given_all_others = standardized(whitener.T @ (whitener @ u))
    near = jnp.clip(u, -REACH, REACH)

    def dependence(effects: Array, causes: Array) -> Array:
        correlations = standardized(effects) @ standardized(causes).T / u.shape[1]
        return jnp.sum(jnp.fill_diagonal(correlations, 0, inplace=False) ** 2, axis=0)

    influence = dependence(log_magnitude(given_all_others), near)
    influence += dependence(jnp.clip(given_all_others, -REACH, REACH), near**2)
    influence += _LINEAR_INFLUENCE * dependence(near, near)
    if scores is not None:
        # The size of a score shows its coordinate's scale even deep in a funnel. A parameter that
        # many scales share stands out by this, but one of a single pair does not.
        log_scores = jnp.log(jnp.abs(jnp.nan_to_num(scores.values)) + _TINY_SCORE)
        influence += jnp.fmax(dependence(log_scores, near) - 1, 0)
        # Where noise would decide, prefer a coordinate that the others pin down, as the groups of
        # a hierarchical model do its shared parameters. Its score is then large.
        noise, log_sizes = len(u) ** 0.5 / ess, jnp.nan_to_num(jnp.log(jnp.std(scores.values, 1)))
        influence += _SCORE_INFLUENCE * noise * jnp.clip(log_sizes, 0, _MAX_LOG_SCORE)
    return jnp.argsort(-influence).astype(jnp.int32)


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
        by_centre, by_log_scale = -by_y * jnp.exp(-log_scale), -by_y * y - 1
        stacked = jnp.stack([by_centre, by_log_scale, -by_angle, by_angle * stretched + 1])
        stacked = materialize(stacked)
        gradient = ess * jnp.mean(stacked, axis=1) - prior_precision * parameters
        tame = jnp.clip(stacked, -25, 25)  # One outlier must not stall the step.
        information = ess / len(y) * tame @ tame.T
        is_held = (log_tail >= 0) & (gradient[3] > 0)  # The tail is at its limit, and would go on.
        penalty = prior_precision.at[3].add(1e3 * ess * is_held)
        moved = parameters + jnp.clip(
            solve_penalized(information, penalty, gradient), -_LONGEST_STEP, _LONGEST_STEP
        )
        return moved.at[3].set(jnp.clip(moved[3], _HEAVIEST_TAIL, 0))

    start = jnp.zeros(4, innovations.dtype)
    return SinhArcsinh(*lax.fori_loop(0, _NUM_SHAPE_STEPS, improve, start))
