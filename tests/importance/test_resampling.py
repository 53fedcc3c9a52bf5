import jax
import numpy as np
import pytest

import jaxmc as mc
from tests.checks import KEY, assert_mean, keys, matches_frequencies, raises_status

METHODS = ["systematic", "stratified", "residual", "multinomial"]


def log(weights):
    with np.errstate(divide="ignore"):
        return np.log(np.asarray(weights, np.float32))


def counts_of(indices, size):
    return np.sum(np.asarray(indices)[..., None] == np.arange(size), axis=-2)


@pytest.mark.parametrize("method", METHODS)
def test_mean_counts_their_spread_and_invalid_weights(method):
    weights = np.array([0, 0.5, 0.3, 0, 0.15, 0.05, 0])
    log_weights = np.tile(log(weights), (40_000, 1))
    log_weights[0, 2], log_weights[1], log_weights[2, 0] = np.nan, -np.inf, np.inf
    draw = jax.jit(jax.vmap(lambda key, w: mc.resample_indices(key, w, 4, method=method)))
    indices = draw(keys(len(log_weights)), log_weights)
    assert indices.dtype == np.int32 and np.all(indices[:3] == -1)
    counts = counts_of(indices[3:], 7)
    assert_mean(counts, 4 * weights)
    if method == "multinomial":
        assert_mean((counts - 4 * weights) ** 2, 4 * weights * (1 - weights))
    else:
        assert np.all(counts >= np.floor(4 * weights) - (method == "stratified"))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.extended
def test_millions_of_weights_with_zeros_at_the_end(method):
    size = 7_000_000
    equal = np.where(np.arange(size) < 5_000_000, 0, -np.inf).astype(np.float32)
    counts = np.bincount(mc.resample_indices(KEY, equal, method=method))
    assert len(counts) <= 5_000_000 and counts.sum() == size
    if method == "multinomial":
        assert abs(np.mean(counts == 0) - np.exp(-1.4)) < 4.5 * 0.43 / 5e6**0.5
    uneven = np.random.default_rng(0).normal(0, 3, size).astype(np.float32)
    uneven[::3] = -np.inf
    indices = np.asarray(mc.resample_indices(KEY, uneven, method=method))
    assert np.all(indices % 3 > 0) and np.all(np.diff(indices) >= 0)
    blocks = np.exp(uneven.astype(float)).reshape(700, -1).sum(axis=1)
    assert matches_frequencies(indices // 10_000, blocks)
    one = np.where(np.arange(size) == 123, 0, -200).astype(np.float32)
    assert np.all(mc.resample_indices(KEY, one, method=method) == 123)


def test_systematic_counts_are_floors_or_ceilings_past_2_to_the_24():
    log_weights = np.random.default_rng(0).normal(size=2**24 + 5).astype(np.float32)
    counts = np.bincount(mc.resample_indices(KEY, log_weights), minlength=len(log_weights))
    expected = np.exp(log_weights.astype(float))
    expected *= len(expected) / expected.sum()
    assert np.all(np.abs(counts - expected) < 1 + 1e-6 * (1 + expected))


@pytest.mark.extended
def test_multinomial_keeps_632_of_1000_ancestors_every_time():
    for key in keys(60):
        indices = mc.resample_indices(key, np.zeros(10**6, np.float32), method="multinomial")
        assert abs(np.count_nonzero(np.diff(indices)) - 632_120) < 4.5 * 312


def test_each_branch_in_each_precision(branch, dtype):
    weights = np.random.default_rng(0).random(50)
    assert matches_frequencies(
        mc.resample_indices(KEY, np.log(weights), 1e5, method="residual"), weights
    )


def test_invalid_weights_are_loud_in_eager_calls():
    with pytest.warns(mc.SamplingWarning, match="NAN_DENSITY"):
        assert mc.resample_indices(KEY, [0, np.nan, 0, 0]).tolist() == [-1] * 4
    dead = mc.WeightedSample([1.0, 2.0], [-np.inf, -np.inf])
    with raises_status(mc.Status.ZERO_WEIGHTS):
        mc.resample(KEY, dead)
    assert np.isnan(mc.resample(KEY, dead, throw=False).samples).all()
    with pytest.raises(ValueError, match="log_priority"):
        mc.resample(KEY, mc.WeightedSample([1, 2], [0, 0]), log_priority=[0, -np.inf])


@pytest.mark.extended
def test_any_priority_leaves_the_sample_properly_weighted():
    weights = np.array([3, 0.2, 1, 0, 5, 0.7])
    weighted = mc.WeightedSample(np.arange(6), log(weights))
    draw = jax.jit(jax.vmap(lambda k, p: mc.resample(k, weighted, 4, log_priority=p), (0, None)))
    for priority in (np.ones(6), weights, np.sqrt(weights)):
        result = draw(keys(20_000), log(priority))
        x, new = np.asarray(result.samples), np.exp(result.log_weights)
        assert np.ptp(new * priority[x] / weights[x]) < 1e-5
        assert_mean(np.mean(new[..., None] * (x[..., None] == np.arange(6)), axis=1), weights / 6)


@pytest.mark.parametrize("method", ["systematic", "residual"])
@pytest.mark.extended
def test_strata_keep_their_total_weight(method):
    weights = np.array([3, 1e-20, 1, 0, 5, 0.7, 3e-20, 2])
    labels = np.array([7, -2, 7, 99, 4, 7, -2, 7])
    weighted = mc.WeightedSample(np.arange(8), log(weights))
    result = jax.vmap(lambda k: mc.resample(k, weighted, 9, method=method, strata=labels))(
        keys(5000)
    )
    x, new = np.asarray(result.samples), np.exp(np.asarray(result.log_weights, float))
    for label in (7, -2, 4, 99):
        kept = np.mean(new * (labels[x] == label), axis=1)
        np.testing.assert_allclose(kept, np.mean(weights * (labels == label)), rtol=2e-5)
    fractions = np.mean(new[..., None] * (x[..., None] == np.arange(8)), axis=1)
    assert_mean(fractions / np.where(weights > 0, weights, 1), (weights > 0) / 8)
    with pytest.raises(ValueError, match="strata"):
        mc.resample(KEY, weighted, 2, strata=labels)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.extended
def test_strata_with_a_priority_stay_properly_weighted(method):
    weights = np.array([3, 0.1, 1, 0, 5, 0.7, 0.3, 2])
    labels, priority = np.array([0, 0, 0, 1, 2, 2, 3, 3]), np.array([1, 9, 2, 1, 1, 5, 4, 0.5])
    weighted = mc.WeightedSample(np.arange(8), log(weights))
    options = {"method": method, "strata": labels, "log_priority": log(priority)}
    result = jax.vmap(lambda k: mc.resample(k, weighted, 4, **options))(keys(20_000))
    x, new = np.asarray(result.samples), np.exp(np.asarray(result.log_weights, float))
    assert_mean(np.mean(new[..., None] * (x[..., None] == np.arange(8)), axis=1), weights / 8)
