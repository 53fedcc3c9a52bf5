import json
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc as mc
from tests.checks import (
    KEY,
    assert_mean,
    assert_within_error,
    beta22,
    coverage,
    keys,
    raises_status,
    reference_file,
    standard_normal,
)

RNG = np.random.default_rng(0)
X = RNG.normal(0, 2, 20_000).astype(np.float32)
LOG_WEIGHTS = (stats.norm(1, 1).logpdf(X) - stats.norm(0, 2).logpdf(X)).astype(np.float32)


@pytest.mark.extended
def test_fifty_uniform_proposals_for_a_beta():
    def both(key):
        batch = mc.rejection_batch(key, beta22, mc.Uniform(0, 1), 50, log_bound=math.log(1.5))
        weighted = mc.importance_sample(key, beta22, mc.Uniform(0, 1), 50)
        plain = weighted.expectation(lambda x: x**2, self_normalize=False)
        return batch.accepted.sum(), weighted.ess, plain.value, weighted.expectation().value

    accepted, sizes, plain, mean = jax.jit(jax.vmap(both))(keys(20_000))
    assert_mean(accepted, 100 / 3)
    assert abs(sizes.mean() - 50 / 1.2) < 0.2
    assert_mean(plain, 0.3)
    assert_mean(mean, 0.5)


@pytest.mark.extended
def test_effective_size_in_a_thousand_dimensions():
    weighted = mc.importance_sample(KEY, standard_normal, mc.Normal(np.zeros(1000), 1.01), 20_001)
    assert weighted.samples.shape == (20_001, 1000)
    assert abs(weighted.ess / 20_001 - 0.823526) < 0.01
    assert_within_error(weighted.log_normalizer, 0, 0.004)


@pytest.mark.parametrize("shift", [0, 1000, -1000])
def test_estimates_ignore_a_shift_and_whatever_has_zero_weight(shift):
    x = np.append(X, np.full(5000, np.nan, np.float32))
    weighted = mc.WeightedSample(x, np.append(LOG_WEIGHTS + shift, np.full(5000, -np.inf)))
    assert weighted.ess == pytest.approx(float(mc.ess(LOG_WEIGHTS)), rel=1e-4)
    assert_within_error(weighted.expectation(), 1, 0.01)
    np.testing.assert_allclose(
        weighted.quantile([0.1, 0.5]), stats.norm(1).ppf([0.1, 0.5]), atol=0.05
    )
    assert_within_error(weighted.log_normalizer, shift + math.log(0.8), 0.01)
    heavy = (np.random.default_rng(1).exponential(0.6, 20_000)).astype(np.float32)
    padded = np.append(heavy + shift, np.full(5000, -np.inf, np.float32))
    assert mc.psis(padded)[1] == pytest.approx(float(mc.psis(heavy)[1]), abs=1e-3)


@pytest.mark.extended
def test_pytrees_of_values_at_extreme_scales():
    f = lambda x: {"tiny": 1e-30 * x, "huge": 1e30 * x, "offset": 1e4 + x, "fixed": 7, "hit": x > 1}
    estimate = mc.WeightedSample(X, LOG_WEIGHTS).expectation(f)
    assert estimate.value["fixed"] == 7 and estimate.stderr["fixed"] == 0
    error = float(estimate.stderr["offset"])
    assert estimate.stderr["tiny"] * 1e30 == pytest.approx(error, rel=1e-3)
    assert estimate.stderr["huge"] / 1e30 == pytest.approx(error, rel=1e-3)
    assert abs(estimate.value["hit"] - 0.5) < 4.5 * estimate.stderr["hit"]


@pytest.mark.extended
def test_reweighting_marginals_and_an_improper_flat_target():
    flat = mc.importance_sample(
        KEY, lambda x: 0.0, {"a": mc.Normal(0, 2), "b": mc.Normal(0, 2)}, 1e5
    )
    first = flat.reweight(lambda p: standard_normal(p["a"]) + standard_normal(p["b"] - p["a"] / 2))
    assert_within_error(first.log_normalizer, 0, 0.01)
    second = first.reweight(lambda p: p["a"])
    assert_within_error(second.log_normalizer, 0.5, 0.01)
    assert_within_error(second.map(lambda p: p["b"]).expectation(), 0.5, 0.01)


def test_bad_weights_and_values_are_flagged():
    for value, status in [(np.nan, mc.Status.NAN_DENSITY), (np.inf, mc.Status.NAN_DENSITY)]:
        bad = mc.WeightedSample(X, np.where(np.arange(len(X)) == 77, value, LOG_WEIGHTS))
        assert np.isnan(bad.ess) and np.isnan(bad.pareto_k)
        with raises_status(status):
            bad.expectation()
    with raises_status(mc.Status.ZERO_WEIGHTS):
        mc.importance_sample(KEY, lambda x: -jnp.inf, mc.Normal(), 10)
    with raises_status(mc.Status.NAN_INTEGRAND):
        mc.WeightedSample(X, LOG_WEIGHTS).expectation(jnp.log)


def test_collapse_is_impossible_to_miss_even_after_resampling():
    collapsed = mc.WeightedSample(X, 20 * X)
    heavy = mc.WeightedSample(X, 0.9 * stats.expon.ppf((np.arange(len(X)) + 0.5) / len(X)))
    for weighted in (collapsed, heavy, mc.resample(KEY, collapsed)):
        with pytest.warns(mc.SamplingWarning, match="smc_sample"):
            weighted.expectation()
    assert "unreliable" in collapsed.summary()
    table = mc.WeightedSample(X, LOG_WEIGHTS).summary()
    assert "look reliable" in table and "Pareto k" in table
    row = [float(cell) for cell in table.splitlines()[1].split()[1:]]
    np.testing.assert_allclose(row, [1, 1, 0.007, -0.645, 1, 2.645], atol=0.04)


def test_psis_matches_stan():
    case = json.loads(reference_file("psis_stan.json").read_text())
    smoothed, k = mc.psis(case["log_ratios"])
    expected = np.array(case["normalised_weights"])
    assert k == pytest.approx(0.6692217, abs=1e-5)
    np.testing.assert_allclose(np.exp(smoothed), expected / expected.sum(), rtol=1e-4, atol=1e-9)


def test_psis_recovers_the_shape_and_touches_only_the_tail():
    shapes = np.array([-0.5, 0.2, 0.7, 1.5])
    raw = np.log(stats.genpareto.rvs(shapes[:, None], size=(4, 20_000), random_state=0))
    ties, few = np.zeros(20_000), np.where(np.arange(20_000) < 9, raw[0], -np.inf)
    raw = np.vstack([raw, ties, few]).astype(np.float32)
    smoothed, k = jax.jit(jax.vmap(mc.psis))(raw)
    assert np.all(np.abs(k[:4] - shapes) < 4.5 * (1 + shapes) / 425**0.5 + 0.03)
    assert k[4:].tolist() == [-np.inf, np.inf] and mc.psis([0.0, 1.0])[1] == np.inf
    np.testing.assert_allclose(np.exp(smoothed).sum(axis=1), 1, rtol=1e-5)
    body = np.argsort(raw[2])[:-425]
    assert np.ptp(smoothed[2, body] - raw[2, body]) < 1e-5
    kept = mc.WeightedSample(X, raw[2]).smoothed().log_weights
    np.testing.assert_allclose(kept[body], raw[2, body], atol=1e-5)


@pytest.mark.extended
def test_intervals_cover_before_and_after_resampling():
    proposal = mc.Mixture([0, 0], [mc.Normal(-1, 1.5), mc.Normal(1, 2)])

    def run(key):
        first, second = jax.random.split(key)
        weighted = mc.importance_sample(first, lambda x: standard_normal(x - 1), proposal, 1000)
        samples = [
            weighted,
            mc.resample(second, weighted, 4000),
            mc.resample(second, weighted, 300, method="multinomial"),
            mc.resample(second, weighted, 700, log_priority=weighted.log_weights / 2),
        ]
        return [(sample.expectation(), sample.log_normalizer) for sample in samples]

    for mean, normalizer in jax.jit(jax.vmap(run))(keys(2000)):
        assert 0.92 < coverage(mean, 1) < 0.98 and 0.92 < coverage(normalizer, 0) < 0.98


@pytest.mark.extended
def test_gradients_pass_through_weighting_and_resampling():
    def second_moment(theta, key):
        proposal = mc.Mixture(jnp.array([0, theta]), [mc.Normal(theta, 2), mc.Normal(0, 3)])
        weighted = mc.importance_sample(key, lambda x: -0.5 * (x - theta) ** 2, proposal, 2000)
        resampled = mc.resample(jax.random.fold_in(key, 1), weighted)
        return jnp.stack([w.expectation(jnp.square).value for w in (weighted, resampled)])

    assert_mean(jax.jit(jax.vmap(jax.jacrev(second_moment), (None, 0)))(1.5, keys(200)), 3.0)


@pytest.mark.parametrize("shift", [-1e8, 3e12])
def test_float64_logs_far_from_zero_are_centred_before_they_are_cast(shift):
    far = LOG_WEIGHTS.astype(float) + shift
    near = mc.WeightedSample(X, LOG_WEIGHTS)
    for given in (far, far.tolist()):
        assert mc.ess(given) == pytest.approx(float(near.ess), rel=1e-4)
    np.testing.assert_allclose(np.exp(mc.psis(far)[0]), np.exp(mc.psis(LOG_WEIGHTS)[0]), rtol=0.01)
    assert abs(X[mc.resample_indices(KEY, far)].mean() - near.expectation().value) < 0.02
    weighted = mc.WeightedSample(X, far)
    np.testing.assert_array_equal(weighted.log_weights, far.astype(np.float32))
    assert weighted.expectation().value == pytest.approx(float(near.expectation().value), abs=1e-4)
    assert_within_error(weighted.log_normalizer, shift, 1e-7 * abs(shift))
    moved = mc.resample(KEY, weighted.reweight(jnp.negative), log_priority=far / 2)
    assert_within_error(moved.expectation(), 0, 0.02)
    assert mc.Categorical(np.log([1, 3]) + shift).log_prob(0) == pytest.approx(
        math.log(0.25), abs=1e-3
    )


def test_a_sample_has_the_fields_of_every_result_with_draws():
    one = mc.WeightedSample(X, LOG_WEIGHTS)
    batch = jax.tree.map(lambda leaf: np.stack([leaf, leaf]), one)
    assert one.weighted is one and one.num_evals == one.log_normalizer.num_evals == len(X)
    assert batch.num_evals.tolist() == [len(X)] * 2


def test_warn_repeats_the_warning_of_an_eager_call():
    doubts = np.array([0, mc.Doubt.HEAVY_TAIL], np.int32)
    batch = mc.Estimate(np.ones(2), np.ones(2), np.ones(2), 0 * doubts, doubt=doubts)
    assert batch[0].warn().doubt == 0
    for doubtful in (batch, batch[1]):
        with pytest.warns(mc.SamplingWarning, match="heavy-tailed"):
            doubtful.warn()
    with pytest.raises(TypeError, match="concrete"):
        jax.jit(mc.Estimate.warn)(batch)
