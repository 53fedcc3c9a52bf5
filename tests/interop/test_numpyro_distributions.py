"""Every distribution that NumPyro exports is right as a proposal, or is refused by name."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as d
import pytest

import jaxmc as mc
from jaxmc.distributions._product import as_distribution, as_impl
from tests.checks import KEY
from tests.distributions.libraries import AS_THEIR_USERS

pytestmark = [*AS_THEIR_USERS, pytest.mark.extended]

COUNT = 20_000
PROBS, PAIR, EYE = jnp.array([0.2, 0.3, 0.5]), jnp.array([1.0, 2.0]), jnp.eye(2)
COV, COIN = jnp.array([[1, 0.4], [0.4, 1]]), d.Categorical(jnp.array([0.4, 0.6]))

# Each takes t. At t = 1 it is the proposal, and at t = 1.1 a target that the proposal covers well.
FAMILIES = {
    "AsymmetricLaplace": lambda f, t: f(0.0, 1 / t, 2.0),
    "AsymmetricLaplaceQuantile": lambda f, t: f(0.0, 1 / t, 0.3),
    "Bernoulli BernoulliProbs Geometric GeometricProbs": lambda f, t: f(0.3 * t),
    "BernoulliLogits GeometricLogits": lambda f, t: f(t - 2),
    "Beta Gamma InverseGamma Kumaraswamy": lambda f, t: f(2 * t, 3 * t),
    "BetaBinomial BetaNegativeBinomial": lambda f, t: f(6 * t, 3.0, 5),
    "BetaProportion": lambda f, t: f(0.3, 5 * t),
    "Binomial BinomialProbs NegativeBinomial NegativeBinomialProbs": lambda f, t: (
        f(0.4 / t, 5) if f is d.BinomialProbs else f(5, 0.4 / t)
    ),
    "BinomialLogits": lambda f, t: f(-t, 5),
    "NegativeBinomialLogits": lambda f, t: f(5, -t),
    "CAR": lambda f, t: f(jnp.zeros(2), 0.5, t, 1 - EYE),
    "Categorical CategoricalProbs": lambda f, t: f(PROBS**t / jnp.sum(PROBS**t)),
    "CategoricalLogits": lambda f, t: f(3 * t * PROBS),
    "Cauchy Gumbel Laplace Levy Logistic LogNormal Normal SoftLaplace": lambda f, t: f(
        0.5, t if f is d.Levy else 1 / t
    ),
    "Chi2 Exponential Poisson": lambda f, t: f(3 * t),
    "CirculantNormal": lambda f, t: f(jnp.zeros(3), jnp.array([1, 0.3, 0.3]) / t),
    "Dagum": lambda f, t: f(2.0, 3 * t, 1.0),
    "Delta": lambda f, t: f(2.0),
    "Dirichlet": lambda f, t: f(6 * t * PROBS),
    "DirichletMultinomial": lambda f, t: f(6 * t * PROBS, 4),
    "DiscreteUniform": lambda f, t: f(2, 6),
    "DoublyTruncatedPowerLaw": lambda f, t: f(-2 * t, 1.0, 5.0),
    "LowerTruncatedPowerLaw": lambda f, t: f(-3 * t, 1.0),
    "EulerMaruyama": lambda f, t: f(
        jnp.arange(3.0), lambda x, _: (-x / 2, 1.0), d.Normal(0, 1 / t)
    ),
    "ExpandedDistribution": lambda f, t: f(d.Exponential(t), (2,)),
    "Independent": lambda f, t: f(d.Exponential(t * PAIR), 1),
    "FoldedDistribution": lambda f, t: f(d.TruncatedNormal(0.0, 1 / t, low=-3.0, high=1.0)),
    "GammaPoisson NegativeBinomial2": lambda f, t: f(3 / t, 2.0),
    "GaussianCopula": lambda f, t: f(d.Normal(0, 1 / t), COV),
    "GaussianCopulaBeta": lambda f, t: f(2 * t * PAIR, 3 * t * PAIR, COV),
    "GaussianRandomWalk": lambda f, t: f(1 / t, 3),
    "GaussianStateSpace": lambda f, t: f(2, EYE / 2, COV / t),
    "Gompertz": lambda f, t: f(t, 1.0),
    "HalfCauchy HalfNormal": lambda f, t: f(1 / t),
    "HurdleDistribution ZeroInflatedDistribution": lambda f, t: f(d.Poisson(2 / t), gate=0.3),
    "HurdleLogits HurdleProbs ZeroInflatedLogits ZeroInflatedProbs": lambda f, t: f(
        d.Poisson(2 / t), 0.3
    ),
    "HurdleGamma HurdleLogNormal HurdleNegativeBinomial2": lambda f, t: f(0.3 * t, 2.0, 1.0),
    "HurdlePoisson ZeroInflatedPoisson": lambda f, t: f(0.3 * t, 2.0),
    "ZeroInflatedNegativeBinomial2": lambda f, t: f(2 / t, 3.0, gate=0.3),
    "InverseWishart InverseWishartCholesky Wishart WishartCholesky": lambda f, t: f(6 * t, COV * t),
    "LKJ LKJCholesky": lambda f, t: f(3, 2 * t),
    "LeftTruncatedDistribution RightTruncatedDistribution": lambda f, t: f(d.Normal(0, 1 / t), 0.5),
    "LeftTruncatedGamma RightTruncatedGamma": lambda f, t: f(d.Gamma(2.0, t), 1.5),
    "TwoSidedTruncatedDistribution": lambda f, t: f(d.Normal(0, 1 / t), 0.5, 2.0),
    "TwoSidedTruncatedGamma": lambda f, t: f(d.Gamma(2.0, t), 0.5, 2.0),
    "TruncatedCauchy TruncatedGamma TruncatedNormal": lambda f, t: f(1.0, 1 / t, low=0.5, high=3.0),
    "TruncatedDistribution": lambda f, t: f(d.Laplace(0, 1 / t), low=-1.0),
    "TruncatedPolyaGamma": lambda f, t: f(),
    "LogUniform Uniform": lambda f, t: f(t, 3.0),
    "LowRankMultivariateNormal": lambda f, t: f(PAIR, PAIR[:, None], PAIR / t),
    "MatrixNormal": lambda f, t: f(COV, jnp.tril(COV) / t, EYE),
    "MultivariateNormal": lambda f, t: f(PAIR, COV / t),
    "MultivariateStudentT": lambda f, t: f(4.0, PAIR, jnp.tril(COV) / t),
    "Mixture MixtureSameFamily": lambda f, t: f(COIN, d.Exponential(t * PAIR)),
    "MixtureGeneral": lambda f, t: f(COIN, [d.Normal(), d.Laplace(2, 1 / t)]),
    "Multinomial": lambda f, t: f(4, logits=t * PROBS),
    "MultinomialLogits": lambda f, t: f(t * PROBS, 4),
    "MultinomialProbs": lambda f, t: f(PROBS**t / jnp.sum(PROBS**t), 4),
    "OrderedLogistic": lambda f, t: f(t, PAIR),
    "Pareto Weibull": lambda f, t: f(1.0, 2 * t),
    "ProjectedNormal": lambda f, t: f(t * PROBS),
    "RelaxedBernoulli RelaxedBernoulliLogits": lambda f, t: f(2 * t, 0.3),
    "SineBivariateVonMises": lambda f, t: f(0.0, 1.0, t, 2.0, 0.5),
    "SineSkewed": lambda f, t: f(d.VonMises(jnp.zeros(1), t).to_event(1), jnp.array([0.4])),
    "StudentT": lambda f, t: f(3.0, 0.0, 1 / t),
    "TransformedDistribution": lambda f, t: f(d.Gamma(2.0, t), d.transforms.PowerTransform(2.0)),
    "VonMises": lambda f, t: f(1.0, t),
    "ZeroSumNormal": lambda f, t: f(1 / t, (3,)),
    "MaskedDistribution": lambda f, t: f(d.Normal(0, PAIR / t), jnp.array([True, False])),
    "LeftCensoredDistribution RightCensoredDistribution": lambda f, t: f(d.Normal(0, 1 / t), True),
    "IntervalCensoredDistribution": lambda f, t: f(d.Normal(0, 1 / t), False, False),
    "ImproperUniform": lambda f, t: f(d.constraints.positive, (), ()),
    "Unit": lambda f, t: f(t),
    "Distribution": lambda f, t: f(),
}
MAKERS = {name: make for names, make in FAMILIES.items() for name in names.split()}
REFUSED = {
    *("Distribution", "ImproperUniform", "Unit"),
    *("HurdleGamma", "HurdleLogNormal", "IntervalCensoredDistribution"),
}


def instance(name, t):
    return MAKERS[name](getattr(d, name), t)


def test_the_table_has_every_distribution():
    exported = {name for name in d.__all__ if name[0].isupper()}
    assert exported <= set(MAKERS), "NumPyro has new distributions: add them to FAMILIES"


@pytest.mark.parametrize("name", sorted(set(MAKERS) - REFUSED))
@pytest.mark.sampled
def test_its_draws_follow_its_density(name):
    """The mean of p / q over draws from q is 1, for a target p of the same family."""
    proposal, target = as_impl("proposal", instance(name, 1.0)), instance(name, 1.1)

    @jax.jit
    def log_weights(key):
        x = proposal.draw_batch(key, COUNT)
        return jax.vmap(lambda x: as_impl("target", target).log_pdf(x) - proposal.log_pdf(x))(x)

    weights = np.exp(np.asarray(log_weights(jax.random.key_data(KEY)), float))
    assert abs(weights.mean() - 1) < 4.5 * weights.std() / COUNT**0.5 + 1e-5
    assert weights.std() < 1


@pytest.mark.parametrize("name", sorted(REFUSED))
def test_one_whose_log_prob_is_not_the_density_of_its_draws_is_refused(name):
    with pytest.raises((TypeError, ValueError), match=name):
        mc.importance_sample(KEY, lambda x: -jnp.sum(x**2), instance(name, 1.0), 100)


def test_a_folded_distribution_has_both_of_its_halves():
    folded = as_distribution("folded", instance("FoldedDistribution", 1.0))
    assert np.exp(folded.log_prob(np.arange(0.0005, 4, 0.001))).sum() == pytest.approx(1000, 1e-3)
    assert mc.expectation(KEY, lambda x: x, folded, COUNT).value == pytest.approx(0.657, abs=0.02)


def test_a_subclass_keeps_the_attributes_that_it_does_not_declare():
    class Shifted(d.Distribution):
        support, shift, sign = d.constraints.real, 0.0, "+"

        def sample(self, key, sample_shape=()):
            return self.shift * int(self.sign + "1") + jax.random.normal(key, sample_shape)

        def log_prob(self, x):
            return d.Normal(self.shift * int(self.sign + "1")).log_prob(x)

    shifted = Shifted()
    for shifted.shift, shifted.sign, mean in [(3.0, "+", 3), (5.0, "-", -5)]:
        for given in (
            shifted,
            d.TransformedDistribution(shifted, d.transforms.IdentityTransform()),
        ):
            assert abs(mc.expectation(KEY, lambda x: x, given, COUNT).value - mean) < 0.05


@pytest.mark.parametrize("name", ["ProjectedNormal", "HurdleGamma"])
def test_a_latent_site_with_no_unconstrained_density_is_named(name):
    with pytest.raises(ValueError, match=f"'heading' is {name}"):
        mc.from_numpyro(lambda: numpyro.sample("heading", instance(name, 1.0)))
