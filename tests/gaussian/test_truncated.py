import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats

import jaxmc as mc
from tests.checks import (
    KEY,
    assert_mean,
    assert_within_error,
    coverage,
    follows,
    keys,
    raises_status,
)

INF = np.inf
LAGS = abs(np.arange(100)[:, None] - np.arange(100))


def equicorrelated(dim, correlation=0.5):
    return correlation + (1 - correlation) * np.eye(dim)


def by_common_factor(loadings, lower, upper):
    """log P for unit variances and correlations loadings[i] * loadings[j], by quadrature."""
    factor, own = np.linspace(-60, 60, 240_001)[:, None], np.sqrt(1 - loadings**2)
    a, b = (lower - loadings * factor) / own, (upper - loadings * factor) / own
    near, far = np.where(a > 0, -a, b), np.where(a > 0, -b, a)
    logs = special.log_ndtr(near) + np.log(
        -np.expm1(special.log_ndtr(far) - special.log_ndtr(near))
    )
    return special.logsumexp(logs.sum(axis=1) + stats.norm.logpdf(factor[:, 0])) + math.log(5e-4)


# The covariance, the limits, log P and its own error, and the rate of Botev's method.
CASES = {
    "orthant": (equicorrelated(100), 0, INF, -math.log(101), 0, 0.48),
    "far orthant": (equicorrelated(100), 3, INF, -23.04455, 0, 0.40),
    "banded": (np.linalg.inv(np.where(LAGS <= 50, 2.0**-LAGS, 0)), 0, 1, -139.586, 0.002, 0.43),
    "1e-153": (np.linalg.inv(equicorrelated(50)), 0.5, 1, -351.534, 0.001, 0.95),
}


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=pytest.mark.extended if n == "1e-153" else ()) for n in CASES]
)
def test_the_rate_and_the_probability_in_many_dimensions(name):
    cov, lower, upper, truth, its_error, rate = CASES[name]
    result = mc.truncated_gaussian_sample(KEY, 0, cov, lower, upper, 10_000)
    assert abs(result.acceptance_rate / rate - 1) < 0.1
    assert lower <= result.samples.min() and result.samples.max() <= upper
    for estimate in (
        result.log_normalizer,
        mc.gaussian_log_probability(KEY, 0, cov, lower, upper, 2**14),
    ):
        with_theirs = estimate._replace(stderr=np.hypot(estimate.stderr, its_error))
        assert_within_error(with_theirs, truth, 0.01)


def test_each_coordinate_of_the_orthant_has_its_distribution():
    # Given the common factor the coordinates are independent, and the others' chance is a power.
    factor = np.linspace(-8, 8, 801)[:, None]
    weights = stats.norm.pdf(factor) * stats.norm.cdf(factor) ** 99
    grid = np.linspace(0, 9, 2001)
    mass = np.sum(weights * (stats.norm.cdf(2**0.5 * grid - factor) - stats.norm.cdf(-factor)), 0)
    draws = mc.truncated_gaussian_sample(KEY, 0, equicorrelated(100), 0, INF, 10_000).samples
    for column in (0, 1, 50, 99):
        assert follows(draws[:, column], lambda x: np.interp(x, grid, mass / mass[-1]))


def random_problem(rng, dim=20):
    """With limits of every kind: one-sided, absent, narrow, far out and huge."""
    loadings = rng.uniform(-0.98, 0.98, dim)
    lower = rng.normal(size=dim) * rng.choice([0.3, 1, 4])
    upper = lower + 10 ** rng.uniform(-3, 1, dim)
    kinds = rng.integers(6, size=dim)
    lower = np.select([kinds == 0, kinds == 1, kinds == 2], [-INF, -INF, -1e30], lower)
    upper = np.where((kinds == 1) | (kinds == 3), INF, upper)
    scales = 2.0 ** rng.integers(-30, 30, dim)
    lower, upper = (np.float32(np.clip(x * scales, -1e38, 1e38)) for x in (lower, upper))
    lower, upper = np.where(lower < -1e37, -INF, lower), np.where(upper > 1e37, INF, upper)
    cov = np.outer(loadings, loadings) + np.diag(1 - loadings**2)
    truth = by_common_factor(loadings, lower / scales, upper / scales)
    return cov * np.outer(scales, scales), lower, upper, truth


@pytest.mark.extended
def test_random_problems_match_quadrature_and_the_error_bar_covers():
    rng, covered = np.random.default_rng(0), []
    for key in keys(12):
        cov, lower, upper, truth = random_problem(rng)
        result = mc.truncated_gaussian_sample(key, 0, cov, lower, upper, 4096)
        assert result.acceptance_rate > 0.3
        assert np.all((result.samples >= lower[None]) & (result.samples <= upper[None]))
        assert_within_error(result.log_normalizer, truth, 0.02)
        for own in jax.random.split(key, 25):
            estimate = mc.gaussian_log_probability(own, 0, cov, lower, upper, 1024)
            assert estimate.stderr < 0.01 and not estimate.doubt
            covered.append(coverage(jax.tree.map(lambda x: x[None], estimate), truth))
    assert np.mean(covered) > 0.92


def test_a_matrix_gives_the_distribution_that_plain_rejection_does():
    rng = np.random.default_rng(1)
    root, matrix, loc = rng.normal(size=(4, 4)), rng.normal(size=(3, 4)), rng.normal(size=4)
    lower, upper = np.array([-INF, 0, -1]), np.array([0.5, INF, 2])
    plain = loc + rng.normal(size=(2_000_000, 4)) @ root.T
    plain = plain[np.all((plain @ matrix.T > lower) & (plain @ matrix.T < upper), axis=1)]
    result = mc.truncated_gaussian_sample(
        KEY, loc, root @ root.T, lower, upper, 4096, matrix=matrix
    )
    assert_within_error(result.log_normalizer, math.log(len(plain) / 2e6), 0.01)
    for direction in (*np.eye(4), *matrix, np.ones(4)):
        reference = stats.ecdf(plain @ direction).cdf.evaluate
        assert follows(np.asarray(result.samples) @ direction, reference)


@pytest.mark.extended
def test_one_dimension_is_right_at_any_distance(dtype):
    for loc, lower, upper in [
        (0, 40, 41),
        (-1000, 0, INF),
        (0, -INF, -5.5),
        (3, -INF, INF),
        (0, 1, 1 + 2**-16),
    ]:
        dist = stats.truncnorm(lower - loc, upper - loc, loc)
        result = mc.truncated_gaussian_sample(KEY, loc, 1.0, lower, upper, 4096)
        assert result.samples.dtype == dtype and follows(result.samples, dist.cdf)
        truth = stats.norm.logpdf(dist.median(), loc) - dist.logpdf(dist.median())
        estimate = mc.gaussian_log_probability(KEY, loc, 1.0, lower, upper, 16)
        assert abs(estimate.value - truth) < 3 * estimate.stderr + 1e-9 * (1 + abs(truth))


def bivariate_log_probability(loc, cov, lower, upper):
    slope, rest = cov[1, 0] / cov[0, 0], math.sqrt(cov[1, 1] - cov[1, 0] ** 2 / cov[0, 0])

    def density(x):
        ends = (np.array([lower[1], upper[1]]) - loc[1] - slope * (x - loc[0])) / rest
        return stats.norm.pdf(x, loc[0], cov[0, 0] ** 0.5) * np.diff(special.ndtr(ends))[0]

    return math.log(integrate.quad(density, lower[0], upper[0], epsabs=0, epsrel=1e-12)[0])


def problem_at(theta, xp):
    cov = xp.array([[theta[1], theta[2]], [theta[2], 2.0]])
    return (
        xp.array([theta[0], 0.3]),
        cov,
        xp.array([theta[3], -INF]),
        xp.array([theta[4], theta[5]]),
    )


@pytest.mark.extended
def test_the_probability_has_the_derivatives_of_quadrature():
    theta, steps = np.array([0.2, 1.5, 0.8, 1.0, 1.7, -1.0]), 1e-3 * np.eye(6)
    exact = lambda t: bivariate_log_probability(*problem_at(t, np))
    slopes = lambda t: np.array([exact(t + h) - exact(t - h) for h in steps]) / 2e-3
    ours = lambda t: mc.gaussian_log_probability(KEY, *problem_at(t, jnp), 2**12).value
    gradient, bend = jax.jit(lambda t: jax.jvp(jax.grad(ours), (t,), (np.ones(6, "f"),)))(theta)
    np.testing.assert_allclose(gradient, slopes(theta), atol=1e-3)
    np.testing.assert_allclose(
        bend, (slopes(theta + 1e-3) - slopes(theta - 1e-3)) / 2e-3, atol=3e-3
    )


@pytest.mark.extended
def test_draws_are_differentiable_in_the_mean_and_batch_elements_fail_separately():
    def mean(loc, correlation, lower=0.0):
        cov = correlation + (1 - correlation) * jnp.eye(2)
        result = mc.truncated_gaussian_sample(KEY, loc, cov, lower, INF, 2**15)
        return result.expectation(lambda x: x[0]).value, result

    run = jax.jit(jax.vmap(jax.grad(mean, has_aux=True), (None, 0)))
    slopes, results = run(0.0, np.float32([0, 2]))
    assert abs(slopes[0] - (1 - 2 / math.pi)) < 0.015
    assert_mean(results.samples[0], math.sqrt(2 / math.pi))
    assert (
        results.status.tolist() == [0, mc.Status.NAN_DENSITY] and np.isnan(results.samples[1]).all()
    )
    with raises_status(mc.Status.NAN_DENSITY, "positive definite"):
        results.check()
    with pytest.raises(TypeError, match="moves an edge"):
        jax.jit(jax.grad(lambda lower: mean(0.0, 0.5, lower)[0])).trace(0.0)


def test_a_proposal_above_the_bound_is_caught(monkeypatch):
    from jaxmc.gaussian import _truncated

    def wrong(chain):
        anchor = best_anchor(chain)
        return anchor._replace(log_scaled_mass=anchor.log_scaled_mass - 0.01)

    best_anchor = _truncated.best_anchor
    monkeypatch.setattr(_truncated, "best_anchor", wrong)
    with raises_status(mc.Status.BOUND_VIOLATED):
        mc.truncated_gaussian_sample(KEY, 0, np.eye(4), 0, INF, 4095)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"cov": np.ones((2, 2))}, "cov must be positive definite"),
        ({"cov": [[1, 0], [0.5, 1]]}, "cov must be symmetric"),
        ({"matrix": np.eye(3)[:, :2]}, "matrix must have 2 columns and from 1 to 2"),
        ({"matrix": [[1, 2], [0.1, 0.2]]}, "matrix must have independent rows"),
        ({"matrix": [[1, 2], [0, 0]]}, "matrix must have independent rows"),
        ({"lower": [0, 0, 0]}, r"lower and upper must be numbers or have shape \(2,\)"),
        ({"upper": [1, 0]}, "lower < upper"),
        ({"lower": np.nan}, "lower < upper"),
        ({"loc": [0, INF]}, "loc must be finite"),
    ],
)
def test_a_bad_problem_is_refused_by_name(changes, message):
    problem = {"loc": 0, "cov": np.eye(2), "lower": 0, "upper": 1} | changes
    with pytest.raises(ValueError, match=message):
        mc.truncated_gaussian_sample(KEY, **problem, num_samples=16)
