"""`sample_posterior` as a user calls it."""

import math
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from evidence_problems import PROBLEMS, centred_means
from jax.scipy.stats import norm
from jax.tree_util import Partial
from scipy import special, stats

import jaxmc as mc
from tests.checks import KEY, assert_within_error, keys, raises_status

extended = pytest.mark.extended
ORIGIN = np.zeros(2, np.float32)


def two_modes(gap, x):
    """Its integral is 1, of which the narrow mode holds 0.3."""
    wide, narrow = norm.logpdf(x, -gap, 1).sum(), norm.logpdf(x, gap, 0.1).sum()
    return jnp.logaddexp(math.log(0.7) + wide, math.log(0.3) + narrow)


def test_two_modes_are_found_and_weighed_without_tempering():
    result = mc.sample_posterior(KEY, Partial(two_modes, 3.0), ORIGIN)
    assert result.method == "laplace" and result.ess > 4000 and result.proposal.num_components == 2
    assert_within_error(result.log_normalizer, 0, 0.01)
    assert_within_error(result.expectation(lambda x: x[0] > 1.5), 0.3, 0.01)
    assert "method='laplace'" in repr(result) and f"{result.num_evals:,.0f}" in repr(result)
    assert result.weighted.log_normalizer.stderr == result.log_normalizer.stderr
    copy = pickle.loads(pickle.dumps(result))
    np.testing.assert_array_equal(copy.proposal.sample(KEY), result.proposal.sample(KEY))


@extended
def test_a_wide_mode_is_not_taken_for_the_side_of_a_narrow_one_within_it():
    def log_target(gap, scale, x):
        wide = norm.logpdf(x, jnp.zeros(30).at[0].set(gap), scale).sum()
        return jnp.logaddexp(norm.logpdf(x).sum(), wide)

    for gap, scale in (12.0, 5.0), (20.0, 30.0):
        result = mc.sample_posterior(KEY, Partial(log_target, gap, scale), np.zeros(30))
        assert result.method == "laplace" and result.proposal.num_components == 2
        assert_within_error(result.log_normalizer, math.log(2), 0.02)


def test_error_bars_hold_over_keys():
    runs = [mc.sample_posterior(key, Partial(two_modes, 3.0), ORIGIN) for key in keys(60)]
    scores = np.array([run.log_normalizer.value / run.log_normalizer.stderr for run in runs])
    assert abs(scores.mean()) < 4 / math.sqrt(60) and 0.65 < scores.std() < 1.35


@extended
def test_a_target_that_is_nowhere_finite_fails():
    with raises_status(mc.Status.ZERO_WEIGHTS, "wherever it was tried"):
        mc.sample_posterior(KEY, Partial(two_modes, np.nan), ORIGIN)


def test_bad_arguments_say_what_to_change():
    bell = lambda x: -jnp.sum(x**2)
    with pytest.raises(TypeError, match="start is needed"):
        mc.sample_posterior(KEY, bell)
    with pytest.raises(TypeError, match="continuous distribution"):
        mc.sample_posterior(KEY, bell, mc.Categorical([0.0, 0.0]))
    with pytest.raises(TypeError, match="has its own"):
        mc.sample_posterior(KEY, bell, mc.Normal(), support="positive")
    with pytest.raises(ValueError, match="strictly inside"):
        mc.sample_posterior(KEY, bell, -1, support="positive")
    with pytest.raises(ValueError, match="finite"):
        mc.sample_posterior(KEY, bell, np.nan)
    with pytest.raises(ValueError, match="1,000 coordinates"):
        mc.sample_posterior(KEY, bell, np.zeros(1001))
    with pytest.raises(ValueError, match="num_samples"):
        mc.sample_posterior(KEY, bell, 0, 1e9)


@extended
@pytest.mark.parametrize("name", ["rosenbrock_pairs", "rosenbrock_chain", "random_effects"])
def test_the_evidence_of_curved_ridges_and_a_funnel(name):
    problem = PROBLEMS[name]()
    for key in keys(2):
        result = mc.sample_posterior(key, problem.log_target, problem.prior)
        assert_within_error(result.log_normalizer, problem.log_evidence, 0.02)
        assert result.method == "tempering"
    if name == "rosenbrock_pairs":
        assert result.num_evals < 1e6 and result.log_normalizer.stderr < 0.01


@extended
def test_the_evidence_of_a_centred_hierarchical_model_includes_its_neck(rank_promotion):
    model, exact = centred_means()
    posterior = mc.from_numpyro(model)
    for key in keys(2):
        result = mc.sample_posterior(key, posterior)
        assert_within_error(result.log_normalizer, exact, 0.01)
        assert result.ess > 8000


@extended
def test_a_neck_beyond_a_dip_is_covered_and_one_beyond_float32_is_doubted():
    problem = PROBLEMS["long_neck"]()
    result = mc.sample_posterior(KEY, problem.log_target, problem.prior)
    assert_within_error(result.log_normalizer, problem.log_evidence, 0.02)
    assert result.expectation(lambda x: x[1] < -4).value > 0.05
    vague = PROBLEMS["long_neck"](-10.0, 5.0)
    with pytest.warns(mc.SamplingWarning, match="lack mass.*funnel.*x64"):
        assert mc.sample_posterior(KEY, vague.log_target, vague.prior).doubt & mc.Doubt.MISSED_MASS


@extended
def test_a_mode_far_below_the_tip_of_a_funnel_is_found():
    problem = PROBLEMS["funnel_and_mode"]()
    for key in keys(2):
        result = mc.sample_posterior(key, problem.log_target, problem.prior)
        assert_within_error(result.log_normalizer, problem.log_evidence, 0.02)
        assert_within_error(result.expectation(lambda x: jnp.median(x[1:]) > -1), 0.5, 0.02)


@extended
def test_a_mode_with_a_small_basin_is_found():
    problem = PROBLEMS["narrow_mode"]()
    for key in keys(10):
        result = mc.sample_posterior(key, problem.log_target, problem.prior)
        assert_within_error(result.log_normalizer, 0, 0.01)


@extended
def test_a_spike_and_the_bump_around_it_are_both_weighed():
    def target(x):
        spike, bump = norm.logpdf(x, 0, 1e-3).sum(), norm.logpdf(x).sum()
        return jnp.logaddexp(math.log(0.3) + spike, math.log(0.7) + bump)

    result = mc.sample_posterior(KEY, target, ORIGIN)
    assert_within_error(result.log_normalizer, 0, 0.02)
    assert_within_error(result.expectation(lambda x: jnp.abs(x).max() < 0.01), 0.3, 0.02)


@extended
def test_an_improper_target_is_doubted_and_the_warning_says_why():
    with pytest.warns(mc.SamplingWarning, match="uneven weights.*proper"):
        result = mc.sample_posterior(KEY, lambda x: -(x[0] ** 2), ORIGIN)
    assert result.doubt and result.weighted.doubt and result.log_normalizer.doubt


@extended
def test_a_target_with_no_gradient_a_wall_and_nan_beyond_it():
    def on_the_host(x):
        with np.errstate(invalid="ignore", divide="ignore"):
            return np.float32(2 * np.log(x[..., 0]) - x[..., 0] - (x[..., 1] - x[..., 0]) ** 2 / 2)

    scalar = jax.ShapeDtypeStruct((), jnp.float32)
    target = lambda x: jax.pure_callback(on_the_host, scalar, x, vmap_method="expand_dims")
    result = mc.sample_posterior(KEY, target, ORIGIN + 1)
    assert_within_error(result.log_normalizer, math.log(2 * math.sqrt(2 * math.pi)), 0.02)
    assert_within_error(result.expectation(), 3, 0.05)


@extended
def test_nan_that_cuts_into_the_mass_is_doubted():
    target = lambda x: -jnp.sum(x**2) / 2 + 0 * jnp.log(x[0] + 1)
    with pytest.warns(mc.SamplingWarning, match="NaN"):
        assert mc.sample_posterior(KEY, target, ORIGIN).doubt == mc.Doubt.UNDEFINED_DENSITY


@extended
@pytest.mark.parametrize("start", [mc.Normal(ORIGIN, 3), mc.Exponential(ORIGIN + 0.3)], ids=repr)
def test_a_concrete_proposal_is_a_smaller_program_for_the_same_distribution(start):
    proposal = mc.sample_posterior(KEY, lambda x: norm.logpdf(x, 4, 0.5).sum(), start).proposal

    def use(proposal):
        x = proposal.sample(KEY, (100,))
        return x, proposal.log_prob(x), proposal.log_prob(-x)

    for concrete, traced in zip(use(proposal), jax.jit(use)(proposal), strict=True):
        np.testing.assert_allclose(concrete, traced, rtol=1e-4, atol=1e-4)
    programs = jax.make_jaxpr(lambda: use(proposal))(), jax.make_jaxpr(use)(proposal)
    assert len(str(programs[0])) < 0.8 * len(str(programs[1]))


@extended
def test_constraints_exact_draws_and_a_large_ess():
    counts = np.array([4.0, 2.0, 7.0], np.float32)
    target = lambda p: jnp.sum(counts * jnp.log(p["mix"])) + 4 * jnp.log(p["rate"]) - p["rate"]
    start, support = {"mix": np.ones(3) / 3, "rate": 1}, {"mix": "simplex", "rate": "positive"}
    result = mc.sample_posterior(KEY, target, start, 100_000, support=support)
    exact = special.gammaln(counts + 1).sum() - special.gammaln(16) + special.gammaln(5)
    assert result.ess >= 100_000 and len(result.weights) < 230_000
    assert_within_error(result.log_normalizer, exact, 0.003)
    draws = mc.rejection_sample(KEY, target, result.proposal, 5000)
    assert stats.kstest(draws.samples["rate"], stats.gamma(5).cdf).pvalue > 1e-3
    assert_within_error(draws.log_normalizer, exact, 0.03)
    assert result.proposal.log_prob({"mix": np.ones(3) / 3, "rate": -1}) == -np.inf


@extended
def test_under_jit_and_vmap_each_element_takes_its_own_route():
    def run(bend):
        target = lambda x: norm.logpdf(x[0]) + norm.logpdf(x[1], bend * x[0] ** 2, 0.1)
        return mc.sample_posterior(KEY, target, ORIGIN)

    results = jax.jit(jax.vmap(run))(jnp.array([0.0, 3.0])).check()
    assert list(results.method) == ["laplace", "tempering"] and not results.doubt.any()
    for result in (results[0], results[1]):
        assert_within_error(result.log_normalizer, 0, 0.02)
    with pytest.raises(TypeError, match="cannot be differentiated"):
        jax.eval_shape(jax.grad(lambda bend: run(bend).log_normalizer.value), 0.0)


@extended
def test_a_numpyro_model_gives_its_own_sites_and_what_arviz_needs(rank_promotion):
    import arviz
    import numpyro
    import numpyro.distributions as dist

    counts = np.random.default_rng(0).poisson(4, 30)

    def model(scale):
        rate = numpyro.sample("rate", dist.Gamma(2, scale))
        numpyro.deterministic("gap", 1 / rate)
        numpyro.factor("nothing", 0.0)
        numpyro.sample("counts", dist.Poisson(rate), obs=counts)

    posterior = mc.from_numpyro(model, 1.0)
    result = mc.sample_posterior(KEY, posterior)
    means, shape = result.expectation(), 2 + counts.sum()
    assert abs(means.value["rate"] - shape / 31) < 4 * means.stderr["rate"]
    assert abs(means.value["gap"] - 31 / (shape - 1)) < 4 * means.stderr["gap"]

    data = result.to_arviz()
    assert list(data.log_likelihood.data_vars) == ["counts"]
    np.testing.assert_array_equal(data.observed_data["counts"], counts)
    exact = stats.nbinom.logpmf(counts, shape - counts, 30 / 31).sum()
    loo = arviz.loo(data)
    assert abs((loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo) - exact) < 0.1
    worse = mc.sample_posterior(KEY, mc.from_numpyro(model, 30.0)).to_arviz()
    assert arviz.compare({"worse": worse, "better": data}).index[0] == "better"

    copy = pickle.loads(pickle.dumps(result))
    assert not hasattr(copy.to_arviz(), "log_likelihood")
    assert copy.to_arviz(model=posterior).log_likelihood.equals(data.log_likelihood)
