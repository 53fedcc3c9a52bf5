import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan
from scipy import stats

import jaxmc as mc
from tests.checks import KEY, assert_within_error, follows
from tests.distributions.libraries import AS_THEIR_USERS
from tests.interop.numpyro_models import MODELS

pytestmark = [*AS_THEIR_USERS, pytest.mark.extended]


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.sampled
def test_the_evidence_of_a_model_from_its_prior(name):
    model, exact = MODELS[name]
    posterior = mc.from_numpyro(model)
    weighted = mc.importance_sample(KEY, posterior.log_target, posterior.prior, 100_000)
    assert_within_error(weighted.log_normalizer, exact(), 0.05)


def nested(y):
    top = numpyro.sample("top", dist.Gamma(3, 1))
    below = numpyro.sample("below", dist.Uniform(0, top))
    shares = numpyro.sample("shares", dist.Dirichlet(jnp.array([2.0, 3, 4])))
    numpyro.deterministic("gap", top - below)
    numpyro.sample("count", dist.Poisson(below), obs=y)
    numpyro.sample("pick", dist.Categorical(shares), obs=2)


def test_dependent_supports_a_simplex_and_deterministic_sites():
    posterior = mc.from_numpyro(nested, y=np.array(2, ">i4"))
    assert jax.tree.map(np.shape, posterior.x0) == {"top": (), "below": (), "shares": (2,)}
    # `below` has the prior density (1 + x) exp(-x) / 2, so P(count = 2) = 5 / 32.
    fitted = mc.laplace_proposal(posterior.log_target, posterior.x0)
    for proposal in (fitted, posterior.prior):
        weighted = mc.importance_sample(KEY, posterior.log_target, proposal, 100_000)
        assert_within_error(weighted.log_normalizer, np.log(5 / 32 * 4 / 9), 0.005)
    assert_within_error(weighted.map(posterior.constrain).expectation()["below"], 1.8, 0.01)
    prior = posterior.constrain(weighted.samples)
    assert follows(prior["top"], stats.gamma(3).cdf) and prior["shares"].shape == (100_000, 3)
    assert follows(prior["gap"] / prior["top"], stats.uniform.cdf)


def test_a_scan_and_data_under_vmap():
    def walk(y):
        def step(x, y):
            x = numpyro.sample("x", dist.Normal(x, 1))
            numpyro.sample("y", dist.Normal(x, 1), obs=y)
            return x, None

        scan(step, 0.0, y)

    def evidence(y):
        posterior = mc.from_numpyro(walk, y)
        return mc.smc_sample(KEY, posterior.log_target, posterior.prior, 4096).log_normalizer

    data = np.array([[0, 1, 2], [3, 0, -1.0]])
    distribution = stats.multivariate_normal(cov=np.minimum.outer([1, 2, 3], [1, 2, 3]) + np.eye(3))
    assert_within_error(jax.vmap(evidence)(data), distribution.logpdf(data), 0.06)


def test_an_improper_prior_gives_a_feasible_start_but_no_draws():
    def model():
        edge = numpyro.sample("edge", dist.ImproperUniform(dist.constraints.positive, (), ()))
        numpyro.factor("data", jnp.where(edge > 9, -edge, -jnp.inf))

    posterior = mc.from_numpyro(model)
    assert posterior.constrain(posterior.x0)["edge"] > 9
    with pytest.raises(ValueError, match="improper"):
        posterior.prior.sample(KEY)


def subsampled():
    with numpyro.plate("rows", 9, subsample_size=3):
        numpyro.sample("x", dist.Normal())


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (lambda: numpyro.sample("coin", dist.Bernoulli(0.5)), "'coin' is discrete"),
        (lambda: numpyro.sample("y", dist.Normal(), obs=0.0), "no latent sites"),
        (subsampled, "subsample"),
    ],
)
def test_models_with_no_density_are_refused_by_name(model, words):
    with pytest.raises(ValueError, match=words):
        mc.from_numpyro(model)
