"""Every result with draws has the same methods, and exports to the real pandas and ArviZ."""

import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc as mc
from tests.checks import KEY, assert_within_error, follows, keys
from tests.distributions.libraries import AS_THEIR_USERS

pytestmark = [*AS_THEIR_USERS, pytest.mark.extended]
PROPOSAL = {"weight": mc.Normal(0, 2), "slopes": mc.Normal(np.zeros(2), 1.3)}
SAMPLERS = [mc.rejection_sample, mc.importance_sample, mc.smc_sample]


def log_target(x):
    return -0.5 * (x["weight"] - 1) ** 2 - 0.5 * jnp.sum(x["slopes"] ** 2)


@functools.cache
def result_of(sampler):
    return sampler(KEY, log_target, PROPOSAL, 8000)


@pytest.fixture(scope="module")
def arviz():
    with warnings.catch_warnings(action="ignore"):
        return pytest.importorskip("arviz")


@pytest.mark.parametrize("sampler", SAMPLERS)
@pytest.mark.sampled
def test_estimates_summaries_and_resampling(sampler):
    result = result_of(sampler)
    assert_within_error(result.expectation(lambda x: x["weight"]), 1, 0.03)
    assert result.quantile(0.8413)["weight"] == pytest.approx(2, abs=0.1)
    assert "slopes[1]" in result.summary() and "unreliable" not in result.summary()
    fewer = mc.resample(KEY, result, 2000)
    assert follows(fewer.samples["weight"], stats.norm(1).cdf)
    assert_within_error(fewer.log_normalizer, 1.5 * np.log(2 * np.pi), 0.05)
    np.testing.assert_allclose(fewer.weights, 1 / 2000, rtol=1e-5)


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_frames_and_posteriors(sampler, arviz):
    result = result_of(sampler)
    frame = result.to_pandas()
    extra = [] if sampler is mc.rejection_sample else ["weight_"]
    assert list(frame) == ["slopes[0]", "slopes[1]", "weight", *extra] and len(frame) == 8000
    assert np.average(frame["weight"], weights=frame.get("weight_")) == pytest.approx(1, abs=0.06)

    data = result.to_arviz()
    draws = data.posterior["weight"].values
    assert data.posterior["slopes"].shape == (*draws.shape, 2) and follows(draws, stats.norm(1).cdf)
    assert 0.7 < float(arviz.ess(data)["weight"]) / draws.size < 1.3
    assert result.to_arviz(KEY, 99).posterior["weight"].shape == (1, 99)


def test_a_batch_is_indexed_and_only_then_exported():
    draw = lambda key, c: mc.importance_sample(key, lambda x: -((x - c) ** 2), mc.Normal(0, 2), 999)
    batch = jax.vmap(draw)(keys(3), jnp.arange(3.0))
    assert batch.weights.shape == (3, 999) and batch[::2].ess.shape == (2,)
    assert_within_error(batch[-1].expectation(), 2, 0.06)
    assert len(batch[1].to_pandas()) == 999
    with pytest.raises(TypeError, match="index a batch"):
        batch.to_pandas()
    with pytest.raises(TypeError, match="not a batch"):
        batch[0][0]


def test_leave_one_out_agrees_with_arviz(arviz):
    rng = np.random.default_rng(0)
    y = rng.standard_t(3, 12)
    means = y.mean() + rng.normal(size=(4000, 1)) / 12**0.5
    log_likelihood = stats.norm.logpdf(y, means)
    smoothed, k = mc.psis(-log_likelihood, axis=0)
    ours = jax.nn.logsumexp(smoothed + log_likelihood, axis=0)

    groups = {"posterior": {"mean": means.T}, "log_likelihood": {"y": log_likelihood[None]}}
    is_old = arviz.__version__.startswith("0.")
    data = arviz.from_dict(**groups) if is_old else arviz.from_dict(groups)
    with warnings.catch_warnings(action="ignore"):
        theirs = arviz.loo(data, pointwise=True, reff=1.0)
    np.testing.assert_allclose(ours, theirs.loo_i if is_old else theirs.elpd_i, atol=2e-3)
    np.testing.assert_allclose(k, theirs.pareto_k, atol=0.02)
    with pytest.raises(ValueError, match="axis="):
        mc.psis(log_likelihood)


@pytest.mark.extended
@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_the_default_resampling_is_independent_of_the_points_of_any_small_seed():
    for seed in range(3):
        weighted = mc.importance_sample(jax.random.key(seed), lambda x: -x, mc.Exponential(), 8000)
        mean = weighted.to_arviz(num_samples=4000).posterior["x"].mean()
        assert float(mean) == pytest.approx(1, abs=4.5 / 4000**0.5)


@pytest.mark.extended
@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_a_variable_with_the_name_of_a_dimension_is_kept():
    x = np.arange(50.0)
    points = {"draw": x, "draw_": x + 1, "chain": x, "v": np.ones((50, 2)), "v_dim_0": x}
    posterior = mc.WeightedSample(points, np.zeros(50)).to_arviz().posterior
    assert set(posterior.data_vars) == {"draw__", "draw_", "chain_", "v", "v_dim_0_"}
    np.testing.assert_array_equal(posterior["draw_"], posterior["draw__"] + 1)
