"""`GaussianCopula`, `BrownianMotion` and `Dirichlet`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import special
from scipy import integrate, stats

import jaxmc as mc
from tests.checks import KEY, assert_mean

CORRELATION = np.array([[1, 0.5], [0.5, 1]])


def assert_agrees(estimate, truth, largest_error):
    assert abs(estimate.value - truth) < 4 * estimate.stderr < 4 * largest_error * abs(truth)


def chance_of_sum_above(level):
    """For two exponentials whose normals have a correlation of a half."""

    def given_first(z):
        rest = max(level + stats.norm.logsf(z), 1e-300)
        return stats.norm.pdf(z) * stats.norm.sf(stats.norm.isf(np.exp(-rest)), z / 2, 0.75**0.5)

    return integrate.quad(given_first, -5, 15, points=np.arange(15), epsabs=0)[0]


@pytest.mark.extended
def test_a_copula_has_its_marginals_its_correlation_and_its_density():
    frozen = [stats.gamma(2), stats.norm(1, 2), stats.rice(1), stats.gamma(0.5), stats.expon()]
    falling = mc.Custom(icdf=lambda u: -jnp.log(u), log_prob=lambda x: -x)
    marginals = [mc.Gamma(2), mc.Normal(1, 2), frozen[2], mc.Gamma(0.5), falling]
    correlation = (-0.6) ** np.abs(np.subtract.outer(range(5), range(5)))
    copula = mc.GaussianCopula(marginals, correlation)
    x = np.float64(copula.sample(KEY, (20_000,)))
    z = np.stack([stats.norm.ppf(f.cdf(own)) for f, own in zip(frozen, x.T, strict=True)], 1)
    assert min(stats.kstest(column, "norm").pvalue for column in z.T) > 1e-4
    np.testing.assert_allclose(np.cov(z.T), correlation, atol=0.04)

    # The first point is 20 standard deviations out, where the tail itself underflows.
    x, z = x[:50], z[:50]
    x[0, 1], z[0, 1] = 41, 20
    exact = sum(f.logpdf(own) for f, own in zip(frozen, x.T, strict=True))
    exact += stats.multivariate_normal(cov=correlation).logpdf(z) - stats.norm.logpdf(z).sum(1)
    x[1, 0], exact[1] = -1, -np.inf
    np.testing.assert_allclose(copula.log_prob(x), exact, atol=2e-3, rtol=1e-5)


@pytest.mark.extended
def test_a_copula_reaches_far_tails_where_one_built_by_hand_is_doubted():
    copula = mc.GaussianCopula([mc.Exponential(), stats.expon()], CORRELATION)
    for level in (28.0, 72.0):
        event = mc.rare_event(KEY, lambda x, level=level: level - x.sum(), copula, 100_000)
        assert_agrees(event.probability, chance_of_sum_above(level), 0.03)
    assert event.probability.value < 1e-20

    maps = lambda z: -jnp.log1p(-special.ndtr(z)), lambda x: special.ndtri(-jnp.expm1(-x))
    by_hand = mc.Transformed(mc.MultivariateNormal(0, CORRELATION), *maps)
    with pytest.warns(mc.SamplingWarning, match="GaussianCopula"):
        mc.rare_event(KEY, lambda x: 28 - x.sum(), by_hand, 100_000)
    marginal = mc.Transformed(mc.Normal(), lambda z: maps[0](jnp.minimum(z, 5)), maps[1])
    with pytest.warns(mc.SamplingWarning, match="GaussianCopula"):
        mc.rare_event(KEY, lambda x: 14 - x[0], mc.GaussianCopula([marginal], 0), 20_000)
    # Elsewhere the same map is sound, and so is a sigmoid that has merely rounded to 1.
    assert mc.rare_event(KEY, lambda x: x.sum() - 1e-6, by_hand, 100_000).doubt == 0
    sigmoid = mc.Transformed(mc.Normal(0, 5), jax.nn.sigmoid, special.logit)
    assert mc.rare_event(KEY, lambda x: 0.9999 - x, sigmoid, 20_000).doubt == 0


@pytest.mark.extended
def test_a_copula_takes_sobol_points_gradients_and_discrete_marginals():
    def product(rho):
        copula = mc.GaussianCopula([mc.LogNormal(0, 0.5)] * 2, rho)
        return mc.expectation(KEY, jnp.prod, copula, 2**14, points="sobol").value

    exact = np.exp(0.25 * 1.3)
    np.testing.assert_allclose(jax.value_and_grad(product)(0.3), [exact, exact / 4], rtol=0.01)

    mixed = mc.GaussianCopula([mc.Categorical(probs=[0.2, 0.3, 0.5]), stats.bernoulli(0.5)], 0.5)
    x = mixed.sample(KEY, (20_000,))
    assert_mean(x[:, 0], 1.3)
    assert_mean((x[:, 0] == 2) & (x[:, 1] == 1), 1 / 3)
    with pytest.raises(TypeError, match="discrete marginal"):
        mixed.log_prob(x[0])


def test_bad_arguments():
    pair = [mc.Normal()] * 2
    for build, error, text in [
        (lambda: mc.GaussianCopula(pair, 2 * CORRELATION), ValueError, "diagonal"),
        (lambda: mc.GaussianCopula(pair, 1), ValueError, "positive definite"),
        (lambda: mc.GaussianCopula(pair, np.eye(3)), ValueError, r"shape \(2, 2\)"),
        (lambda: mc.GaussianCopula([mc.Normal([0, 0])], 0), TypeError, "one-dimensional"),
        (lambda: mc.BrownianMotion([0, 1]), ValueError, "starting above 0"),
        (lambda: mc.BrownianMotion([2, 1]), ValueError, "above the one before"),
        (lambda: mc.BrownianMotion(np.arange(1, 5000)), ValueError, "bridge"),
        (lambda: mc.Dirichlet([1]), ValueError, "at least two"),
        (lambda: mc.Dirichlet([1, 0]), ValueError, "positive"),
    ]:
        with pytest.raises(error, match=text):
            build()


@pytest.mark.parametrize(
    ("construction", "count"),
    [
        ("pca", 11),
        ("bridge", 11),
        pytest.param("steps", 1, marks=pytest.mark.extended),
        pytest.param("bridge", 600, marks=pytest.mark.extended),
    ],
)
def test_every_construction_has_the_covariance_of_brownian_motion(construction, count):
    times = np.cumsum(np.random.default_rng(0).uniform(0.1, 1, count))
    paths = mc.BrownianMotion(times, construction=construction)
    factor, cov = (
        np.float64(paths.from_uniform(stats.norm.cdf(np.eye(count)))),
        np.minimum.outer(times, times),
    )
    np.testing.assert_allclose(factor.T @ factor, cov, rtol=2e-4)
    if construction == "pca":
        np.testing.assert_allclose((factor**2).sum(1), np.linalg.eigvalsh(cov)[::-1], rtol=1e-4)
        exact = stats.multivariate_normal(cov=cov).logpdf(factor)
        np.testing.assert_allclose(paths.log_prob(factor), exact, rtol=1e-5)
    if construction == "bridge":
        np.testing.assert_allclose(factor[:, -1], np.eye(count)[0] * times[-1] ** 0.5, atol=1e-5)


@pytest.mark.extended
def test_asian_calls():
    def price(times, spot, rate, dividend, sigma, average, count, points="sobol", **options):
        def payoff(w):
            logs = (rate - dividend - sigma**2 / 2) * jnp.asarray(times) + sigma * w
            return np.exp(-rate) * spot * jnp.maximum(average(logs) - 1, 0)

        paths = mc.BrownianMotion(times, **options)
        return mc.expectation(KEY, payoff, paths, count, points=points)

    geometric = np.arange(1, 11) / 10, 100, 0.06, 0.03, 0.2, lambda logs: jnp.exp(logs.mean())
    assert_agrees(price(*geometric, 2**16, construction="bridge"), 5.3425607, 3e-4)
    assert_agrees(price(*geometric, 2**16, "iid"), 5.3425607, 1e-2)

    # The midpoint rule on 128 steps is within 1e-6 of the continuous average (Linetsky, 2004).
    arithmetic = (np.arange(128) + 0.5) / 128, 2, 0.02, 0, 0.1, lambda logs: jnp.exp(logs).mean()
    by_pca, by_steps = (price(*arithmetic, 2**17, construction=c) for c in ("pca", "steps"))
    assert_agrees(by_pca, 0.0559860, 1e-4)
    assert by_steps.stderr > 15 * by_pca.stderr


@pytest.mark.extended
def test_dirichlet_draws_and_sobol_points_at_small_concentrations():
    for a in (np.array([0.01, 0.01, 0.03]), np.array([0.5, 4, 2000])):
        dist, u = mc.Dirichlet(a), mc.qmc.sobol(KEY, 2**14, 3)
        for x in (dist.sample(KEY, (2**14,)), dist.from_uniform(u)):
            np.testing.assert_allclose(x.sum(1), 1, atol=1e-6)
            assert np.all(np.isfinite(dist.log_prob(x)))
            for level in (1e-30, 1e-4, 1e-3, 0.5):
                chance = stats.beta(a[0], a[1:].sum()).cdf(level)
                assert abs(np.mean(x[:, 0] < level) - chance) <= 4 * (chance / 2**14) ** 0.5 + 1e-6
    x = np.float64(x[:20])
    exact = stats.dirichlet(a).logpdf((x / x.sum(1, keepdims=True)).T)
    np.testing.assert_allclose(dist.log_prob(x[:20]), exact, atol=1e-3)
    np.testing.assert_allclose(
        mc.Dirichlet([1, 1, 2]).log_prob([[0, 0.5, 0.5], [0.5, 0.5, 0], [0.5, 0.6, 0.1]]),
        [np.log(3), -np.inf, -np.inf],
        rtol=1e-5,
    )


@pytest.mark.extended
def test_dirichlet_gradients_and_a_logarithm_that_underflow_would_bias():
    mean = lambda a: mc.expectation(KEY, lambda x: x[0], mc.Dirichlet(a), 2**14, points="sobol")
    slopes = jax.grad(lambda a: mean(a).value)(jnp.array([0.5, 1.5]))
    np.testing.assert_allclose(slopes, [1.5 / 4, -0.5 / 4], rtol=0.01)
    with pytest.warns(mc.SamplingWarning, match="rounded onto one float"):
        mc.expectation(KEY, lambda x: jnp.log(x[0]), mc.Dirichlet([0.01, 0.01]), 2**14)
