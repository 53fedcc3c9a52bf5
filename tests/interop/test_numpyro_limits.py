"""Where a NumPyro model is NaN, passes the range of its floats, or cannot be summed out."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import plate, sample
from numpyro.contrib.control_flow import scan
from scipy import special, stats

import jaxmc as mc
from tests.checks import KEY, assert_within_error
from tests.distributions.libraries import AS_THEIR_USERS
from tests.interop.numpyro_models import ENUMERATE, MODELS, Y

pytestmark = [*AS_THEIR_USERS, pytest.mark.extended]

UNDEFINED = mc.Doubt.UNDEFINED_DENSITY


def nan_below(edge):
    """The posterior is near N(2, 0.25^2), and the model is NaN where x is below `edge`."""
    x = sample("x", dist.Normal(0, 3))
    sample("y", dist.Normal(x + 0 * jnp.sqrt(x - edge), 0.25, validate_args=False), obs=2.0)


METHODS = {
    "importance": lambda f, q: mc.importance_sample(KEY, f, q, 20_000).log_normalizer,
    "smc": lambda f, q: mc.smc_sample(KEY, f, q, 1024).log_normalizer,
    "rejection": lambda f, q: mc.rejection_sample(KEY, f, q, 1000).log_normalizer,
    "stream": lambda f, q: mc.log_normalizer(KEY, f, q, 20_000),
}


@pytest.mark.parametrize("method", METHODS)
def test_nan_is_rejected_and_doubted_only_near_the_mass(method):
    def run(edge):
        posterior = mc.from_numpyro(nan_below, jnp.float32(edge))
        return METHODS[method](jax.jit(lambda z: posterior.log_target(z) + 1), posterior.prior)

    assert_within_error(run(0), 1 + stats.norm.logpdf(2, 0, 9.0625**0.5), 0.1)
    with pytest.warns(mc.SamplingWarning, match="the model is NaN"):
        assert run(1.6).doubt & UNDEFINED


def test_a_stream_is_doubted_even_if_few_of_its_draws_are_nan():
    def model():
        x = sample("x", dist.Normal())
        sample("y", dist.Normal(x + 0 * jnp.sqrt(3.7 - x), 0.3, validate_args=False), obs=4.0)

    posterior = mc.from_numpyro(model)
    with pytest.warns(mc.SamplingWarning, match="the model is NaN"):
        mc.log_normalizer(KEY, posterior.log_target, posterior.prior, 2**19)


def test_rejected_draws_are_counted_and_leave_the_gradient_alone():
    def run(spread):
        def model():
            x = sample("x", dist.Normal(0, spread))
            sample("y", dist.Normal(x + 0 * jnp.sqrt(x), 0.25, validate_args=False), obs=2.0)

        posterior = mc.from_numpyro(model)
        weighted = mc.importance_sample(KEY, posterior.log_target, {"x": mc.Normal(0, 3)}, 20_000)
        return weighted.log_normalizer.value, weighted

    slope, weighted = jax.jit(jax.grad(run, has_aux=True))(1.0)
    assert weighted.num_undefined == np.sum(weighted.samples["x"] < 0) > 9000
    assert slope == pytest.approx(4 / 1.0625**2 - 1 / 1.0625, abs=0.1)


def test_a_gaussian_process_whose_factorisation_fails_far_from_the_posterior():
    x = np.linspace(0, 10, 40)
    y = np.sin(x) + 0.1 * np.random.default_rng(0).normal(size=40)
    shape, noise = np.exp(-(((x[:, None] - x) / 2) ** 2) / 2), 0.01 * np.eye(40)

    def model():
        variance = sample("variance", dist.LogNormal(0, 10.0))
        sample("y", dist.MultivariateNormal(jnp.zeros(40), variance * shape + noise), obs=y)

    grid, posterior = np.linspace(-6, 8, 141), mc.from_numpyro(model)
    logs = [stats.multivariate_normal(cov=np.exp(g) * shape + noise).logpdf(y) for g in grid]
    exact = special.logsumexp(logs + stats.norm.logpdf(grid, 0, 10)) + np.log(0.1)
    weighted = mc.importance_sample(KEY, posterior.log_target, posterior.prior, 10_000)
    assert_within_error(weighted.log_normalizer, exact, 0.05)
    assert 1000 < weighted.num_undefined < 2500


def through_a_log():
    sample("y", dist.Normal(jnp.log(sample("rate", dist.Gamma(0.01, 1))), 50), obs=-60.0)


def through_a_logit():
    sample(
        "y", dist.Normal(jax.scipy.special.logit(sample("p", dist.Beta(0.05, 0.05))), 9), obs=25.0
    )


def with_no_rule_of_its_own():
    sample("y", dist.Bernoulli(sample("p", dist.Kumaraswamy(1.0, 0.05))), obs=1)


@pytest.mark.parametrize("model", [through_a_log, through_a_logit, with_no_rule_of_its_own])
def test_mass_beyond_the_reach_of_float32_is_doubted(model):
    posterior = mc.from_numpyro(model)
    with pytest.warns(mc.SamplingWarning, match="enable x64|Enable x64"):
        weighted = mc.importance_sample(KEY, posterior.log_target, posterior.prior, 10_000)
        assert weighted.log_normalizer.doubt & UNDEFINED


def test_an_imputed_value_is_flat():
    def model():
        mean = sample("mean", dist.Normal())
        with plate("gaps", 2):
            filled = sample("filled", dist.Normal(0, 2).mask(False))
        sample("y", dist.Normal(mean, 1), obs=jnp.append(filled, 2.5))

    posterior = mc.from_numpyro(model)
    proposal = mc.laplace_proposal(posterior.log_target, posterior.x0)
    weighted = mc.importance_sample(KEY, posterior.log_target, proposal, 20_000)
    assert_within_error(weighted.expectation(lambda z: z["mean"]), 1.25, 0.01)
    assert_within_error(weighted.log_normalizer, stats.norm.logpdf(2.5, 0, 2**0.5), 0.01)
    assert posterior.prior.log_prob(posterior.x0) == pytest.approx(-np.log(4 * 2.50663**3), 1e-4)


def test_the_target_agrees_with_numpyros_own_where_that_is_right():
    names = ["centred_hierarchy", "sparse_dirichlet", "partial_pooling_of_rates", "lkj_correlation"]
    for name in [*names, "ordinal_regression", "zero_inflated_counts", "gaussian_process"]:
        model = MODELS[name][0]
        posterior = mc.from_numpyro(model)
        z = jax.tree.map(lambda x: jax.random.normal(KEY, x.shape), posterior.x0)

        def both(z, model=model, posterior=posterior):
            return posterior.log_target(z), -numpyro.infer.util.potential_energy(model, (), {}, z)

        np.testing.assert_allclose(*jax.jit(both)(z), rtol=1e-4)


def test_constrain_leaves_out_what_depends_on_a_summed_site():
    def model():
        m = numpyro.deterministic("twice", 2 * sample("m", dist.Normal()))
        numpyro.deterministic("mean", m * sample("z", dist.Bernoulli(0.3), infer=ENUMERATE))

    assert mc.from_numpyro(model).constrain({"m": 1.0}) == {"m": 1, "twice": 2}


def coupled_cells(y=Y):
    m = sample("m", dist.Normal())
    with plate("rows", 4):
        z = sample("z", dist.Bernoulli(0.3), infer=ENUMERATE)
        sample("y", dist.Normal(m * z + jnp.roll(z, 1)), obs=y)


def far_from_the_origin():
    coupled_cells(Y + 5000)


def used_outside_its_plate():
    m = sample("m", dist.Normal())
    with plate("parts", 10):
        works = sample("works", dist.Bernoulli(0.95), infer=ENUMERATE)
    sample("y", dist.Normal(m * jnp.prod(works)), obs=3.0)


def long_memory():
    m = sample("m", dist.Normal())

    def step(total, y):
        total += sample("z", dist.Bernoulli(0.3), infer=ENUMERATE)
        return total, sample("y", dist.Normal(m * total), obs=y)

    scan(step, 0, jnp.asarray(Y))


def crossed_plates():
    m, rows, columns = sample("m", dist.Normal()), plate("i", 2, dim=-2), plate("j", 2, dim=-1)
    with rows:
        a = sample("a", dist.Bernoulli(0.3), infer=ENUMERATE)
    with columns:
        b = sample("b", dist.Bernoulli(0.3), infer=ENUMERATE)
    with rows, columns:
        sample("y", dist.Normal(m * a * b), obs=Y.reshape(2, 2))


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (coupled_cells, "'y' depends on them across"),
        (far_from_the_origin, "'y' depends on them across"),
        (used_outside_its_plate, "from outside its plate"),
        (long_memory, "more than the last iteration"),
        (crossed_plates, "plates cross"),
        (lambda: sample("z", dist.Bernoulli(jnp.ones(2) / 2), infer=ENUMERATE), "needs a.*plate"),
        (lambda: sample("z", dist.Poisson(1.0), infer=ENUMERATE), "cannot be listed"),
        (
            lambda: [sample(f"z{i}", dist.Bernoulli(0.5), infer=ENUMERATE) for i in range(13)],
            "limit is 4096",
        ),
    ],
)
def test_discrete_sites_that_cannot_be_summed_out_are_refused(model, words):
    with pytest.raises(ValueError, match=words):
        mc.from_numpyro(model)


def test_with_traced_data_such_a_model_is_nan():
    assert np.isnan(jax.jit(lambda y: mc.from_numpyro(coupled_cells, y).log_target({"m": 1.0}))(Y))
