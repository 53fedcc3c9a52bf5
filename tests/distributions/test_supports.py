import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxmc as mc
from jaxmc.distributions import _bijectors as bijectors
from jaxmc.distributions._product import as_distribution, as_impl
from tests.checks import KEY, assert_within_error
from tests.distributions.libraries import AS_THEIR_USERS, library

pytestmark = AS_THEIR_USERS
THREE, PROBS = np.float32([1.5, 2, 3]), np.float32([0.2, 0.3, 0.5])
OFF_SIMPLEX = [[0.3, 0.3, 0.5], [-0.1, 0.6, 0.5]]
LINE = np.arange(-40, 60, 2.0**-9, dtype=np.float32) + 2.0**-10
HALVES = np.arange(-20, 200, 0.5, dtype=np.float32)


def numpyro_cases(d):
    coin, flip = d.Categorical(np.float32([0.5, 0.5])), d.transforms.AffineTransform(1.0, -2.0)
    continuous = [
        d.Exponential(1.0), d.Gamma(2.0), d.Beta(2.0, 3.0), d.Uniform(1.0, 2.0), d.HalfNormal(),
        d.LogNormal(0.0, 0.5), d.Pareto(1.0, 3.0), d.TruncatedNormal(low=1.0), d.Weibull(1.0, 2.0),
        d.VonMises(0.0, 1.0), d.TransformedDistribution(d.Exponential(1.0), flip),
        d.MixtureGeneral(coin, [d.Exponential(1.0), d.Normal()], support=d.constraints.real),
    ]  # fmt: skip
    discrete = [d.Poisson(2.0), d.Binomial(5, 0.3), d.Geometric(0.3), d.Categorical(PROBS)]
    vectors = [
        (d.Dirichlet(THREE), PROBS, OFF_SIMPLEX),
        (d.LKJCholesky(2), [[1, 0], [0.6, 0.8]], [[[1, 0], [0.6, 0.9]]]),
    ]
    return continuous, discrete, vectors


def tfp_cases(d):
    continuous = [
        d.Exponential(1.0), d.Gamma(2.0, 1.0), d.Uniform(1.0, 2.0), d.HalfNormal(1.0), d.Chi(3.0),
        d.LogNormal(0.0, 0.5), d.Pareto(3.0, 1.0), d.Weibull(2.0, 1.0), d.Triangular(0.0, 2.0, 1.0),
        d.GeneralizedPareto(0.25, 1.0, -0.5), d.GeneralizedExtremeValue(0.0, 1.0, 0.1),
        d.Gumbel(0.0, 1.0), d.Kumaraswamy(2.0, 3.0),
        d.Mixture(d.Categorical([0.0, 0.0]), [d.Exponential(1.0), d.Normal(0.0, 1.0)]),
    ]  # fmt: skip
    discrete = [
        d.Poisson(2.0), d.Binomial(5.0, probs=0.3), d.Geometric(probs=0.3), d.Categorical(THREE),
        d.Bernoulli(probs=0.3, dtype=jnp.float32), d.FiniteDiscrete(THREE, probs=PROBS),
    ]  # fmt: skip
    vectors = [
        (d.Dirichlet(THREE), PROBS, OFF_SIMPLEX),
        (d.SphericalUniform(2), [-0.6, 0.8], [[0.6, 0.7]]),
        (d.Sample(d.Exponential(1.0), 2), [1, 2], [[1, -2]]),
        (d.WishartTriL(3.0, np.eye(2, dtype="f")), np.eye(2) / 9, [[[1, 0], [0.5, 1]]]),
    ]
    return continuous, discrete, vectors


def distrax_cases(d):
    continuous = [
        d.Normal(0.0, 1.0), d.Laplace(0.0, 1.0), d.Gamma(1.0, 1.0), d.Beta(1.0, 3.0),
        d.Uniform(1.0, 2.0), d.VonMises(0.0, 1.0), d.Transformed(d.Normal(0.0, 0.5), d.Tanh()),
        d.Transformed(d.Gamma(1.0, 1.0), d.ScalarAffine(1.0, -2.0)),
        d.MixtureSameFamily(d.Categorical(probs=PROBS), d.Gamma(np.float32([1, 2, 3]), 1.0)),
        d.MixtureOfTwo(0.3, d.Gamma(1.0, 1.0), d.Normal(0.0, 1.0)),
    ]  # fmt: skip
    discrete = [
        d.Bernoulli(probs=0.3, dtype=jnp.float32), d.Categorical(probs=PROBS), d.Softmax(THREE),
        d.Quantized(d.Normal(0.0, 2.0), -2.0, 3.0),
    ]  # fmt: skip
    vectors = [
        (d.Dirichlet(THREE), PROBS, OFF_SIMPLEX),
        (d.Multinomial(4, probs=PROBS), [1, 1, 2], [[1, 1, 1], [5, -1, 0]]),
        (d.Independent(d.Gamma(np.ones(2, "f"), 1.0), 1), [1, 2], [[1, -2]]),
    ]
    return continuous, discrete, vectors


@pytest.mark.parametrize(
    ("name", "table"),
    [
        pytest.param("numpyro", numpyro_cases, marks=pytest.mark.extended),
        pytest.param("tfp", tfp_cases, marks=pytest.mark.extended),
        ("distrax", distrax_cases),
    ],
)
def test_foreign_distributions_have_unit_mass_and_none_outside_their_support(name, table):
    continuous, discrete, vectors = table(library(name))
    assert len(continuous) + len(discrete) + len(vectors) >= 15
    for dists, grid, step in ((continuous, LINE, 2.0**-9), (discrete, HALVES, 1)):
        ours = [as_distribution("dist", dist) for dist in dists]
        logs = jax.jit(lambda x, ours=ours: [dist.log_prob(x) for dist in ours])(grid)
        np.testing.assert_allclose(np.exp(logs).sum(axis=1) * step, 1, atol=1e-3)
        assert {as_impl("dist", dist).static_support().is_discrete for dist in ours} == {
            dists is discrete
        }
        assert all(as_impl("dist", dist).static_support().is_known for dist in ours)
    for dist, inside, outside in vectors:
        logs = as_distribution("dist", dist).log_prob(np.array([inside, *outside], np.float32))
        assert np.isfinite(logs[0]) and np.all(logs[1:] == -np.inf), dist


def test_each_bijector_has_the_jacobian_of_its_own_map():
    free_entries = {
        bijectors.SIMPLEX: lambda x: x[:-1],
        bijectors.SPHERE: lambda x: x,
        bijectors.DEFINITE: lambda x: x[np.tril_indices(2)],
    }

    def errors(z):
        for bijector, free in free_entries.items():
            x, stated = bijector.to_point(z)
            jacobian = jax.jacfwd(lambda z, c=bijector, free=free: free(c.to_point(z)[0]))(z)
            volume = jnp.linalg.slogdet(jacobian.T @ jacobian)[1] / 2
            yield jnp.stack([stated - volume, jnp.max(jnp.abs(bijector.from_point(x) - z))])

    z = np.random.default_rng(0).uniform(-1, 1, (8, 3)).astype("f")
    found = jax.jit(jax.vmap(lambda z: jnp.stack(list(errors(z)))))(z)
    assert np.ptp(found[..., 0], axis=0).max() < 1e-3 and found[..., 1].max() < 1e-4


@pytest.mark.extended
def test_smc_and_the_bound_search_stay_on_a_simplex_inside_a_product():
    counts = np.float32([30, 5, 0])
    prior = {"p": library("distrax").Dirichlet(THREE), "s": library("tfp").Exponential(1.0)}
    log_prior = lambda x: prior["p"].log_prob(x["p"]) + prior["s"].log_prob(x["s"])
    log_target = lambda x: log_prior(x) + jnp.sum(counts * jnp.log(x["p"])) - 9 * x["s"]
    log_beta = lambda a: special.gammaln(a).sum() - special.gammaln(a.sum())
    result = mc.smc_sample(KEY, log_target, prior, 2048)
    truth = log_beta(THREE + counts) - log_beta(THREE) - math.log(10)
    assert_within_error(result.log_normalizer, truth, 0.1)
    p, s = result.weighted.samples.values()
    assert p.min() > 0 and s.min() > 0 and np.allclose(p.sum(axis=1), 1, atol=1e-5)

    tilt = lambda p: prior["p"].log_prob(p) + jnp.sum(10 * PROBS * jnp.log(p))
    peak = np.sum(10 * PROBS * np.log(PROBS))
    assert 0 <= mc.find_log_bound(KEY, tilt, prior["p"]) - peak < 0.003


def test_mixtures_truncation_and_moves_go_by_discreteness_and_not_by_type():
    counts, d = library("tfp").Geometric(probs=0.5), library("distrax")
    coin = mc.Custom(lambda k: 1.0 * jax.random.bernoulli(k), lambda x: jnp.log(0.5))
    for dist in (counts, coin, mc.Transformed(mc.Categorical([0, 0]), jnp.exp, jnp.log)):
        with pytest.raises(ValueError, match="continuous distribution"):
            mc.truncate(dist, 0.5)
        with pytest.raises(ValueError, match="all discrete or all continuous"):
            mc.Mixture([0, 0], [dist, mc.Normal()])
    with pytest.raises(TypeError, match="pass move="):
        mc.smc_sample(KEY, counts.log_prob, counts, 64)
    with pytest.raises(ValueError, match="one dimension"):
        mc.Mixture([0, 0], [d.Dirichlet(THREE), mc.Uniform(0, np.ones(3))])
    both = mc.Mixture([0, 0], [counts, mc.Categorical([0, 0])])
    np.testing.assert_allclose(np.exp(both.log_prob([-1, 0.5, 1])), [0, 0, 0.375], atol=1e-6)


class Stranger:
    def __init__(self, draw, log_prob):
        self.draw, self.log_prob = draw, log_prob

    def sample(self, key, shape=()):
        return self.draw(key, shape)


def test_a_support_that_cannot_be_read_is_refused_only_if_its_formula_runs_past_it():
    careless = Stranger(jax.random.exponential, lambda x: -x)
    calls = [
        lambda dist: mc.Mixture([0, 0], [dist, mc.Normal()]),
        lambda dist: mc.truncate(dist, -1, 1),
        lambda dist: mc.smc_sample(KEY, jnp.negative, dist, 64),
        lambda dist: mc.find_log_bound(KEY, jnp.negative, dist),
    ]
    for call in calls:
        with pytest.raises(ValueError, match="-inf outside the support"):
            call(careless)
    careful = Stranger(jax.random.exponential, jax.scipy.stats.expon.logpdf)
    assert calls[0](careful).log_prob(-1.0) == pytest.approx(stats.norm.logpdf(1) - math.log(2))


@pytest.mark.extended
def test_calls_that_keep_to_the_draws_of_an_unreadable_support_still_work():
    careless = Stranger(jax.random.exponential, lambda x: -x)
    result = mc.rejection_sample(KEY, lambda x: -2 * x, careless, 20_000)
    assert_within_error(result.log_normalizer, -math.log(2), 0.01)
    draw = lambda key, shape: jax.nn.softmax(jax.random.normal(key, (*shape, 3)))
    thin = Stranger(draw, lambda x: -jnp.sum(jnp.log(x)))
    traced = jax.jit(lambda: mc.Mixture([0, 0], [thin, thin]).sample(KEY))()
    assert np.isnan(traced).all()


def test_transformed_judges_its_range_at_any_scale_and_place():
    def radius(scale, origin):
        forward = lambda e: origin + scale * jnp.sqrt(2 * e)
        dist = mc.Transformed(mc.Exponential(), forward, lambda r: ((r - origin) / scale) ** 2 / 2)
        points = origin + scale * jnp.array([-1, -0.01, 0.01, 1])
        return dist.log_prob(points) + jnp.log(scale), dist.cdf(points)

    scales = np.float32([1e-15, 1e-4, 1, 1e12, 1])
    logs, cdfs = jax.jit(jax.vmap(radius))(scales, np.float32([0, 0, 0, 0, 1000]))
    assert np.all(logs[:, :2] == -np.inf) and np.all(cdfs[:, :2] == 0)
    np.testing.assert_allclose(logs[:, 2:], [stats.rayleigh.logpdf([0.01, 1])] * 5, atol=0.005)

    angle = mc.Transformed(mc.Normal(), jnp.arctan, jnp.tan)
    assert np.all(angle.log_prob(np.linspace(1.6, 9, 99)) == -np.inf)
    shifted = mc.Transformed(mc.Normal(), lambda x: jnp.exp(x) - 1, lambda y: jnp.log(1 + y))
    assert np.allclose(shifted.log_prob([1e-9, -1e-7, 3e-6]), stats.norm.logpdf(0), atol=1e-4)
    tenths = mc.Transformed(mc.Categorical(np.zeros(50)), lambda k: 0.1 * k, lambda y: y / 0.1)
    assert np.allclose(tenths.log_prob(np.arange(50, dtype="f") * np.float32(0.1)), -math.log(50))
