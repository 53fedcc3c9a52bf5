"""Gaussian probabilities near 1, of dependent rows and of empty regions, and their derivatives."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxmc as mc
from tests.checks import KEY, assert_within_error, coverage, keys
from tests.gaussian.test_truncated import INF, equicorrelated

extended = pytest.mark.extended
PAIRS = np.array([a - b for a, b in itertools.combinations(np.eye(4), 2)])


def log_probability(*problem, key=KEY, **options):
    return mc.gaussian_log_probability(key, 0, *problem, 1024, **options)


def log_box(correlation, lower, upper):
    """Of six equally correlated normals, by quadrature of the complement over their factor."""
    z = np.linspace(-14, 14, 200_001)
    low, high = ((end - correlation**0.5 * z) / (1 - correlation) ** 0.5 for end in (lower, upper))
    outside = np.minimum(special.ndtr(low) + special.ndtr(-high), 1 - 1e-16)
    return np.log1p(np.sum(stats.norm.pdf(z) * np.expm1(6 * np.log1p(-outside))) * (z[1] - z[0]))


@pytest.mark.parametrize("correlation", [0, 0.5, 0.99, 0.9999])
def test_near_one_the_complement_keeps_its_relative_accuracy(correlation):
    for limits in [(-INF, 1.5), (-INF, 3.5), (-4.5, 4.5), (-INF, 8)]:
        truth, cov = log_box(correlation, *limits), equicorrelated(6, correlation)
        runs = [log_probability(cov, *limits, key=key) for key in keys(50)]
        runs = jax.tree.map(lambda *x: np.stack(x), *runs)
        assert coverage(runs, truth) >= 0.84  # A true 95% is below this once in 1,300 times.
        assert not runs.doubt.any() and np.median(runs.stderr) < 0.02 * -truth


@extended
@pytest.mark.parametrize("width", [0.3, 3, 6])
def test_more_limits_than_dimensions_and_a_singular_covariance(width):
    truth = np.log(stats.studentized_range.cdf(width, 4, INF))
    for cov, matrix in [(np.eye(4), PAIRS), (PAIRS @ PAIRS.T, None)]:
        assert_within_error(
            log_probability(cov, -width, width, matrix=matrix), truth, 0.02 * -truth
        )


@extended
def test_a_batch_may_mix_regular_singular_and_invalid_covariances():
    def orthant(correlation):
        return log_probability(correlation + (1 - correlation) * jnp.eye(2), 0, INF)

    found = jax.vmap(orthant)(np.float32([0, 0.5, 1, -1, 2]))
    np.testing.assert_allclose(np.exp(found.value), [1 / 4, 1 / 3, 1 / 2, 0, np.nan], rtol=1e-3)
    assert found.status.tolist() == [0, 0, 0, 0, mc.Status.NAN_DENSITY]


@extended
@pytest.mark.parametrize(
    ("cov", "lower", "upper", "truth"),
    [
        (np.eye(2), -INF, [-INF, 1], -INF),
        (np.eye(2), [1, 0], [1, 1], -INF),
        (np.eye(2), [2, 0], [1, 1], -INF),
        (np.eye(2), -INF, INF, 0),
        (np.eye(2), -INF, 40, 0),
        (np.ones((2, 2)), [1, -INF], [INF, 0], -INF),
        (np.diag([1, 0]), [0, 1], [INF, 2], -INF),
        (np.diag([1, 0]), [0, 0], [INF, 0], np.log(0.5)),
    ],
)
def test_a_region_that_is_empty_or_full_is_exact(cov, lower, upper, truth):
    found = log_probability(cov, lower, upper)
    assert found.value == pytest.approx(truth, 1e-6) and found.stderr < 1e-6 and not found.doubt


@extended
def test_a_region_that_no_point_reached_is_doubted():
    with pytest.warns(mc.SamplingWarning):
        found = log_probability(np.eye(2), [1, 1, 0], INF, matrix=[[1, 0], [0, 1], [-1, -1]])
    assert found.value == -INF and found.doubt == mc.Doubt.NO_VARIATION


@extended
@pytest.mark.filterwarnings("ignore::jaxmc.SamplingWarning")
@pytest.mark.parametrize("last_row", [[0, 1, 0], [1, 0, 0]])
@pytest.mark.parametrize(("upper", "truth"), [(0, -8.746), (1e-4, -8.623)])
def test_a_thin_wedge_between_nearly_parallel_rows_is_right_or_doubted(last_row, upper, truth):
    matrix = [[1, 0, 0], [1, 1e-3, 0], last_row, last_row]
    found = log_probability(np.eye(3), [0, -INF, -INF, -INF], [INF, upper, INF, INF], matrix=matrix)
    assert found.doubt or abs(found.value - truth) < 4.5 * found.stderr


@extended
def test_derivatives_near_one():
    def at(upper):
        return log_probability(equicorrelated(6, 0.99), -INF, upper).value

    exact = [log_box(0.99, -INF, 3.5 + h) for h in (-1e-3, 0, 1e-3)]
    found = jax.jit(lambda u: jax.jvp(jax.grad(at), (u,), (1.0,)))(3.5)
    np.testing.assert_allclose(
        found, [np.diff(exact).mean() / 1e-3, np.diff(exact, 2)[0] / 1e-6], 0.03
    )


@extended
def test_with_dependent_rows_only_the_derivatives_that_are_right_are_numbers():
    def at(width, scale):
        return log_probability(scale * PAIRS @ PAIRS.T, -width, width).value

    (by_width, by_cov), (second, _) = jax.jit(
        lambda w: jax.jvp(lambda w: jax.grad(at, (0, 1))(w, 1.0), (w,), (1.0,))
    )(2.0)
    exact = stats.studentized_range(4, INF)
    assert by_width == pytest.approx(exact.pdf(2) / exact.cdf(2), 0.02)
    assert np.isnan(by_cov) and np.isnan(second)


@extended
def test_a_derivative_in_the_matrix_is_nan_where_rows_are_parallel():
    def at(slope):
        matrix = jnp.array([[1, 0], [0, 1], [1, slope]])
        return log_probability(np.eye(2), [0, 0, -INF], [INF, INF, 1], matrix=matrix).value

    slopes = jax.jit(jax.jacfwd(at))
    assert np.isnan(slopes(0.0)) and np.isnan(slopes(1e-4))
    assert slopes(0.5) == pytest.approx(float(at(0.55) - at(0.45)) / 0.1, 0.03)


@extended
def test_gradients_in_float32_with_correlations_near_one_and_narrow_intervals():
    def log_p(noises, signs, lower, upper):
        return log_probability(jnp.outer(signs, signs) + jnp.diag(noises**2), lower, upper).value

    gradient, rng = jax.jit(jax.grad(log_p)), np.random.default_rng(0)
    for _ in range(20):
        signs, noises = rng.choice([-1.0, 1], 6), rng.choice([0.03, 0.05, 0.3], 6)
        lower = signs * rng.uniform(-3, 3) + 3 * noises * rng.normal(size=6)
        problem = np.float32([noises, signs, lower, lower + rng.choice([0.01, 0.1, 1, INF], 6)])
        with jax.enable_x64(True):
            precise = np.asarray(gradient(*problem.astype(float)))
        np.testing.assert_allclose(gradient(*problem), precise, atol=0.02 * abs(precise).max())


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"cov": [[1, 2], [2, 1]]}, "positive semi-definite"),
        ({"cov": [[1, 0], [0.5, 1]]}, "cov must be symmetric"),
        ({"matrix": np.eye(3)}, "matrix must have 2 columns"),
        ({"lower": np.nan}, "lower and upper must be numbers"),
    ],
)
def test_a_bad_problem_is_refused_by_name(changes, message):
    problem = {"loc": 0, "cov": np.eye(2), "lower": 0, "upper": 1} | changes
    with pytest.raises(ValueError, match=message):
        mc.gaussian_log_probability(KEY, **problem, num_samples=16)
