import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as numpyro
import pytest
from scipy import stats

import jaxmc as mc

TAILS = np.array([0.9, 0.5, 0.2, 1e-3, 1e-8, 1e-20])
# Each row has a distribution, its twin in SciPy, and the relative error that is allowed in a tail.
CASES = {
    "Normal": (lambda: mc.Normal(1, 2), stats.norm(1, 2), 1e-4),
    "Gamma": (lambda: mc.Gamma(2.5, 2), stats.gamma(2.5, scale=0.5), 1e-4),
    "Exponential": (lambda: mc.Exponential(3), stats.expon(scale=1 / 3), 1e-4),
    "LogNormal": (lambda: mc.LogNormal(0, 0.5), stats.lognorm(0.5), 1e-4),
    "Gumbel": (lambda: mc.Gumbel(1, 2), stats.gumbel_r(1, 2), 1e-4),
    "Weibull": (lambda: mc.Weibull(0.7, 2), stats.weibull_min(0.7, scale=2), 1e-4),
    "Beta": (lambda: mc.Beta(2, 300), stats.beta(2, 300), 1e-4),
    "StudentT": (lambda: mc.StudentT(3), stats.t(3), 1e-4),
    "falling": (
        lambda: mc.Transformed(mc.Gamma(3), jnp.reciprocal, jnp.reciprocal),
        stats.invgamma(3),
        1e-4,
    ),
    "Mixture": (lambda: mc.Mixture([0, 1], [mc.Normal(), stats.norm()]), stats.norm(), 1e-4),
    "vector": (lambda: mc.MultivariateNormal([1], [[4]]), stats.norm(1, 2), 2e-3),
    "truncated": (lambda: mc.truncate(mc.Normal(), 0), stats.halfnorm(), 2e-3),
    "Custom": (
        lambda: mc.Custom(
            icdf=lambda u: (1 - u) ** -0.5, log_prob=lambda x: jnp.log(2.0) - 3 * jnp.log(x)
        ),
        stats.pareto(2),
        2e-3,
    ),
}


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.extended] * (n != "Normal")) for n in CASES]
)
def test_sf_and_isf_hold_far_into_the_tail(name):
    make, exact, tolerance = CASES[name]
    dist, x = make(), exact.isf(TAILS).astype(np.float32)
    np.testing.assert_allclose(dist.sf(x), exact.sf(np.float64(x)), rtol=tolerance)
    np.testing.assert_allclose(exact.sf(np.float64(dist.isf(TAILS))), TAILS, rtol=tolerance)
    ends = np.array([-np.inf, np.inf, np.nan, exact.support()[0], 0, 0])
    np.testing.assert_allclose(dist.sf(ends)[:4], [1, 0, np.nan, 1], atol=1e-6)
    np.testing.assert_allclose(
        dist.isf([1, 0, 2, np.nan, 0, 0])[:4], [*exact.support(), *ends[[2, 2]]]
    )


@pytest.mark.extended
def test_a_falling_map_keeps_its_lower_tail():
    make, exact, _ = CASES["falling"]
    np.testing.assert_allclose(make().cdf(0.04), exact.cdf(0.04), rtol=1e-4)
    np.testing.assert_allclose(make().icdf(1e-10), exact.ppf(1e-10), rtol=1e-5)


@pytest.mark.extended
def test_discrete_tails_and_their_inverses(rank_promotion):
    classes = mc.Categorical(probs=[0.5, 0.5, 1e-12, 0, 1e-20])
    tails = classes.sf([-1, 0, 1.5, 2, 3, 4])
    np.testing.assert_allclose(tails, [1, 0.5, 1e-12, 1e-20, 1e-20, 0], rtol=1e-4)
    np.testing.assert_array_equal(classes.isf(tails), [0, 0, 1, 2, 2, 4])
    mirrored = mc.Transformed(classes, lambda k: -k, lambda y: -y)
    np.testing.assert_allclose(mirrored.sf([-1, -0.5, 0]), [0.5, 0.5, 0], rtol=1e-5)
    counts = mc.Mixture([0], [numpyro.Poisson(3.0)])
    np.testing.assert_allclose(counts.sf([2, 12, 30]), stats.poisson(3).sf([2, 12, 30]), rtol=1e-3)


@pytest.mark.extended
def test_a_tail_that_cannot_be_resolved_is_nan():
    dist = mc.Custom(icdf=lambda u: -jnp.log1p(-u))
    np.testing.assert_allclose(dist.sf([2, 15, 30]), [np.exp(-2), np.nan, np.nan], rtol=1e-4)
    np.testing.assert_allclose(dist.isf([np.exp(-2), 1e-10, 1e-20]), [2, np.nan, np.nan], rtol=1e-4)
    mirrored = mc.Transformed(mc.Custom(icdf=jax.scipy.special.ndtri), jnp.negative, jnp.negative)
    np.testing.assert_allclose(mirrored.isf([0.025, 1e-10]), [1.96, np.nan], rtol=1e-4)
    assert mc.Uniform(-2, 0).isf(1e-20) == pytest.approx(-2e-20, rel=1e-4, abs=0)
    assert mc.Uniform(-2, 0).sf(-2e-20) == pytest.approx(1e-20, rel=1e-4, abs=0)


@pytest.mark.extended
@pytest.mark.parametrize("is_built_in", [True, False])
def test_derivatives_of_a_far_tail(is_built_in):
    def exponential(rate):
        own = mc.Custom(
            icdf=lambda u: -jnp.log1p(-u) / rate, log_prob=lambda x: jnp.log(rate) - rate * x
        )
        return mc.Exponential(rate) if is_built_in else own

    def both(rate):
        return jnp.log(exponential(rate).sf([1, 20])), exponential(rate).isf([0.5, np.exp(-40)])

    found = jax.jit(jax.jacrev(both))(2.0)
    np.testing.assert_allclose(found, [[-1, -20], [-np.log(2) / 4, -10]], rtol=2e-3)
