import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import jaxmc as mc
from tests.checks import KEY, assert_mean, assert_within_error, follows, matches_frequencies

N = 100_000
LEVELS = np.array([1e-6, 0.01, 0.3, 0.5, 0.8, 0.999], np.float32)


class TwoNormals(stats.rv_continuous):
    def _cdf(self, x):
        return 0.25 * stats.norm.cdf(x, -2, 0.5) + 0.75 * stats.norm.cdf(x, 1)

    def _pdf(self, x):
        return 0.25 * stats.norm.pdf(x, -2, 0.5) + 0.75 * stats.norm.pdf(x, 1)


SCALARS = {
    "uniform": (lambda: mc.Uniform(0, 3), stats.uniform(0, 3)),
    "normal": (lambda: mc.Normal(1, 2), stats.norm(1, 2)),
    "exponential": (lambda: mc.Exponential(4), stats.expon(0, 0.25)),
    "gamma": (lambda: mc.Gamma(0.7, 2), stats.gamma(0.7, 0, 0.5)),
    "beta": (lambda: mc.Beta(2.7, 6.3), stats.beta(2.7, 6.3)),
    "t": (lambda: mc.StudentT(3, 1, 2), stats.t(3, 1, 2)),
    "log-normal": (lambda: mc.LogNormal(1, 0.5), stats.lognorm(0.5, 0, np.e)),
    "gumbel": (lambda: mc.Gumbel(1, 2), stats.gumbel_r(1, 2)),
    "weibull": (lambda: mc.Weibull(0.7, 2), stats.weibull_min(0.7, 0, 2)),
    "mixture": (
        lambda: mc.Mixture(np.log([1, 3]), [mc.Normal(-2, 0.5), mc.Normal(1)]),
        TwoNormals(),
    ),
    "transformed": (lambda: mc.Transformed(mc.Normal(), jnp.exp, jnp.log), stats.lognorm(1)),
    "custom": (
        lambda: mc.Custom(icdf=jax.scipy.special.logit, log_prob=jax.scipy.stats.logistic.logpdf),
        stats.logistic(),
    ),
}


@pytest.mark.parametrize("name", SCALARS)
@pytest.mark.extended
def test_every_method_of_a_scalar_distribution_agrees_with_scipy(name):
    make, dist = SCALARS[name]
    x = np.append(dist.ppf(LEVELS), -1).astype(np.float32)
    grid = mc.qmc.midpoint_grid(2000, 1)
    methods = lambda d: (
        d.sample(KEY, (N,)),
        d.from_uniform(grid),
        d.log_prob(x),
        d.cdf(x),
        d.icdf(LEVELS),
    )
    draws, mapped, log_prob, cdf, icdf = jax.jit(methods)(make())
    assert follows(draws, dist.cdf) and mapped.shape == (2000,)
    assert stats.kstest(mapped, dist.cdf).statistic < 1e-3
    np.testing.assert_allclose(log_prob, dist.logpdf(x), rtol=1e-5, atol=1e-5)
    np.testing.assert_allclose(cdf, dist.cdf(x), rtol=2e-5)
    np.testing.assert_allclose(icdf, x[:-1], rtol=3e-5, atol=1e-6 * (name in ("custom", "mixture")))


PARAMETERS = [1e-3, 0.05, 0.5, 1, 7, 300, 1e7]
TAILS = [1e-30, 1e-10, 1e-3, 0.3, 0.5, 0.9, 1 - 2.0**-20]


@pytest.mark.parametrize(
    ("make", "dist", "arity"),
    [(mc.Gamma, stats.gamma, 1), (mc.Beta, stats.beta, 2), (mc.StudentT, stats.t, 1)],
)
@pytest.mark.extended
def test_quantiles_far_into_the_tails_and_their_derivatives(make, dist, arity, dtype):
    grid = [x.ravel().astype(dtype) for x in np.meshgrid(TAILS, *[PARAMETERS] * arity)]
    quantile = lambda u, *p: make(*p).icdf(u)
    x, slope = jax.jit(jax.vmap(jax.value_and_grad(quantile, 1)))(*grid)
    u, first, *rest = (column.astype(float) for column in grid)
    info, wide = np.finfo(dtype), np.asarray(x, float)
    # The answer must be the quantile of a level within `slack` of u, to a few floats of x.
    slack, reach = (1e-9, 1e-13) if dtype == "float64" else (2e-4, 5e-7)
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        wide = np.clip(wide, -(info.max**0.5), info.max**0.5)
        room = np.abs(wide) * reach * (1 + np.abs(np.log(np.abs(wide) + 1e-300))) + 1e3 * info.tiny
        low, high = wide - room, wide + room
        frozen = dist(first, *rest)
        bracketed = np.where(
            u <= 0.5,
            (frozen.cdf(low) <= u * (1 + slack)) & (frozen.cdf(high) >= u * (1 - slack)),
            (frozen.sf(high) <= (1 - u) * (1 + slack)) & (frozen.sf(low) >= (1 - u) * (1 - slack)),
        )
        # SciPy's gamma CDF is off by up to 1% there; the next test covers it.
        unchecked = (dist is stats.gamma) & (first == 1e7) & (u < 1e-4)
        assert np.all(bracketed | unchecked | (np.abs(x) >= info.max**0.5))
        usable = (
            (first >= 0.5)
            & (first <= 300)
            & (u > 1e-4)
            & (np.abs(wide) > 1e-9)
            & (np.abs(wide) < 1e9)
        )
        usable &= (rest[0] >= 0.5) & (wide < 0.99) if rest else True
    # Only there: at extreme parameters, SciPy's quantiles overflow.
    u, first, x, slope, *rest = (
        np.asarray(column)[usable] for column in (u, first, x, slope, *rest)
    )
    expected = (dist(first * 1.0001, *rest).ppf(u) - dist(first * 0.9999, *rest).ppf(u)) / 2e-4
    np.testing.assert_allclose(slope * first / x, expected / x, rtol=5e-3, atol=2e-5)


@pytest.mark.extended
def test_the_far_lower_tail_of_a_huge_gamma_against_quadrature(x64):
    x = float(mc.Gamma(1e7).icdf(1e-10))
    grid = np.linspace(x - 20_000, x, 4001)
    assert integrate.simpson(stats.gamma(1e7).pdf(grid), x=grid) / 1e-10 == pytest.approx(
        1, rel=1e-6
    )


def test_log_densities_do_not_cancel_at_large_parameters_or_fail_at_edges():
    both = jax.jit(
        lambda: (
            mc.Gamma(1e7).log_prob([1.0003e7, 0]),
            mc.Beta(1, 3).log_prob([0, 1]),
            mc.StudentT(1e7).log_prob(2),
            mc.StudentT(1).log_prob(1e30),
        )
    )()
    expected = (
        stats.gamma(1e7).logpdf([1.0003e7, 0]),
        [np.log(3), -np.inf],
        stats.norm.logpdf(2),
        stats.cauchy.logpdf(1e30),
    )
    np.testing.assert_allclose(np.hstack(both), np.hstack(expected), rtol=2e-6)


LOC, COV = np.array([1, -2, 0.5]), np.array([[4, 1.9, 0], [1.9, 1, 0.1], [0, 0.1, 9]])


@pytest.mark.parametrize("df", [None, 4])
@pytest.mark.extended
def test_multivariate_normal_and_t(df):
    ours = mc.MultivariateStudentT(df, LOC, COV) if df else mc.MultivariateNormal(LOC, COV)
    dist = stats.multivariate_t(LOC, COV, df) if df else stats.multivariate_normal(LOC, COV)
    cube = np.random.default_rng(0).random((N, 3))
    for x in (ours.sample(KEY, (N,)), ours.from_uniform(cube)):
        z = np.linalg.solve(np.linalg.cholesky(COV), (np.asarray(x) - LOC).T)
        assert follows(
            np.sum(z**2, axis=0) / 3, (stats.f(3, df) if df else stats.chi2(3, 0, 1 / 3)).cdf
        )
        assert follows(z[1], (stats.t(df) if df else stats.norm).cdf)
    np.testing.assert_allclose(ours.log_prob(x[:99]), dist.logpdf(x[:99]), rtol=1e-4)


@pytest.mark.extended
def test_the_unit_disc_by_the_polar_map():
    disc = mc.UniformBall(2)
    for x in (disc.sample(KEY, (N,)), disc.from_uniform(np.random.default_rng(0).random((N, 2)))):
        assert follows(np.sum(np.square(x, dtype=float), axis=1), stats.uniform.cdf)
        assert follows(np.arctan2(x[:, 0], x[:, 1]), stats.uniform(-np.pi, 2 * np.pi).cdf)
        np.testing.assert_allclose(disc.log_prob(x), -np.log(np.pi), rtol=1e-6)


def test_categorical_built_under_jit():
    p = np.array([0, 0.2, 0.5, 0, 0.3])
    ours = jax.jit(lambda p: mc.Categorical(jnp.log(p)))(p)
    assert matches_frequencies(ours.sample(KEY, (N,)), p)
    assert ours.icdf([0, 0.1, 0.6, 0.75, 1]).tolist() == [1, 1, 2, 4, 4]
    np.testing.assert_allclose(
        np.exp(ours.log_prob([-1, 1, 1.5, 4, 5])), [0, 0.2, 0, 0.3, 0], rtol=1e-6
    )
    np.testing.assert_allclose(ours.cdf([-1, 1, 2.5, 9]), [0, 0.2, 0.7, 1], rtol=1e-6)


@pytest.mark.extended
def test_a_joint_distribution_its_marginal_and_its_unnormalised_form():
    joint = mc.Joint(mc.Exponential(1), lambda x: mc.Normal(0, jnp.sqrt(2 * x)))
    assert follows(joint.sample(KEY, (N,))[1], stats.laplace.cdf)
    assert joint.log_prob((-1.0, 0.0)) == -np.inf and joint.uniform_dim == 2
    target = lambda point: joint.log_prob(point) - point[0] + 3
    assert_within_error(
        mc.log_normalizer(KEY, target, joint, 2**14, points="sobol"), 3 - np.log(2), 1e-3
    )


@pytest.mark.extended
def test_a_rational_approximation_as_a_custom_quantile():
    def upper_tail_quantile(p):  # Abramowitz and Stegun, 26.2.23.
        t = jnp.sqrt(-2 * jnp.log(p))
        return t - (2.515517 + 0.802853 * t + 0.010328 * t**2) / (
            1 + 1.432788 * t + 0.189269 * t**2 + 0.001308 * t**3
        )

    normal = mc.Custom(
        icdf=lambda u: jnp.sign(u - 0.5) * upper_tail_quantile(jnp.minimum(u, 1 - u))
    )
    assert np.max(np.abs(normal.icdf(LEVELS) - stats.norm.ppf(LEVELS))) < 4.5e-4
    assert follows(normal.sample(KEY, (N,)), stats.norm.cdf)


def test_traced_invalid_parameters_mark_only_their_own_draws():
    draws = jax.vmap(lambda scale: mc.Normal(0, scale).sample(KEY))(jnp.array([1.0, -1.0]))
    assert np.isnan(draws).tolist() == [False, True]


@pytest.mark.extended
def test_a_mixtures_draws_have_gradients_in_its_components_only():
    mean = lambda logit, loc: mc.Mixture([0, logit], [mc.Normal(loc), mc.Normal()]).sample(
        KEY, (N,)
    )
    assert_mean(jax.jacfwd(mean, 1)(0.0, 1.0), 0.5)
    with pytest.raises(TypeError, match="discrete choice"):
        jax.eval_shape(jax.grad(lambda logit: mean(logit, 1.0).sum()), 0.0)


def test_a_product_is_a_container_with_the_methods_of_a_distribution():
    product = mc.Product({"a": mc.Normal(), "b": (mc.Uniform(0, 2), mc.Exponential())})
    assert product.uniform_dim == len(product.factors) == 3
    point = {"a": 0, "b": (1, 3)}
    assert product.log_prob(point) == pytest.approx(stats.norm.logpdf(0) - np.log(2) - 3)
    with pytest.raises(TypeError, match="factors must be a distribution"):
        mc.Product({"a": 1})


@pytest.mark.parametrize(
    ("df", "dim"),
    [(0.7, 5), *(pytest.param(*x, marks=pytest.mark.extended) for x in [(4, 1), (1e9, 8), (4, 9)])],
)
def test_a_multivariate_t_is_spherical_with_the_right_radius(df, dim):
    student = mc.MultivariateStudentT(df, np.zeros(dim), np.eye(dim))
    x = np.asarray(student.sample(KEY, (200_000,)), float)
    assert follows(np.sum(x * x, axis=1) / dim, stats.f(dim, df).cdf)
    for direction in (np.eye(dim)[0], np.eye(dim)[-1], np.full(dim, dim**-0.5)):
        assert follows(x @ direction, stats.t(df).cdf)


@pytest.mark.parametrize("dim", [3, pytest.param(9, marks=pytest.mark.extended)])
def test_draws_of_a_multivariate_t_that_overflow_keep_their_signs(dim):
    cov = (np.eye(dim) + 1) / 2
    x = np.asarray(mc.MultivariateStudentT(0.02, np.zeros(dim), cov).sample(KEY, (100_000,)))
    assert np.isinf(x).mean() > 0.1 and not np.isnan(x).any()
    assert abs(np.mean((x[:, 0] > 0) & (x[:, -1] > 0)) - 1 / 3) < 4.5 * 0.0015
