"""Weighted quantiles are exact in both tails, and their error bars cover."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc as mc
from tests.checks import KEY, assert_within_error, coverage, keys

extended = pytest.mark.extended
LOG_NORMAL = mc.Normal().log_prob


def test_an_upper_level_mirrors_the_lower_one():
    weighted = mc.importance_sample(KEY, LOG_NORMAL, mc.Normal(0, 4), 20_000)
    tails = np.array([0.3, 1e-3, 1e-9, 1e-14])
    upper = weighted.quantile(1 - tails)
    np.testing.assert_allclose(upper, -weighted.map(jnp.negative).quantile(1 - (1 - tails)))
    # The standard errors are at most 0.015 here, and 0.036 at the last level.
    np.testing.assert_allclose(upper, stats.norm.isf(tails), atol=4.5 * 0.015)
    assert weighted.quantile([1e-30])[0] == pytest.approx(stats.norm.ppf(1e-30), abs=4.5 * 0.036)


def test_equal_weights_give_the_inverse_of_the_empirical_distribution():
    x = np.random.default_rng(0).permutation(1000).astype(np.float32)
    # Points of zero weight lie beyond both ends.
    weighted = mc.WeightedSample(np.r_[x, -5, 5000], np.r_[np.zeros(1000), -np.inf, -np.inf])
    ranks = np.arange(1001)
    np.testing.assert_array_equal(weighted.quantile(ranks / 1000), np.maximum(ranks - 1, 0))
    np.testing.assert_array_equal(weighted.quantile((ranks[1:] - 0.5) / 1000), ranks[:-1])


def test_a_value_at_risk_from_a_tilted_proposal():
    tilted = mc.importance_sample(KEY, LOG_NORMAL, mc.Normal(6, 1), 20_000)
    levels = 1 - np.array([1e-7, 1e-9])
    assert_within_error(
        tilted.quantile_estimate(levels, self_normalize=False), stats.norm.ppf(levels), 0.005
    )
    mirrored = tilted.map(jnp.negative).quantile_estimate(1 - levels, self_normalize=False)
    assert_within_error(mirrored, -stats.norm.ppf(levels), 0.005)


def drawn(key, proposal=mc.Normal(0, 1.5), **options):  # noqa: B008
    return mc.importance_sample(key, LOG_NORMAL, proposal, 4096, **options)


LEVELS = np.array([0.01, 0.5, 0.9, 0.995])
METHODS = {
    "weighted": lambda k: drawn(k).quantile_estimate(LEVELS),
    "equal weights": lambda k: drawn(k, mc.Normal()).quantile_estimate(LEVELS),
    "unnormalised": lambda k: drawn(k).quantile_estimate(LEVELS, self_normalize=False),
    "antithetic": lambda k: drawn(k, mc.Normal(0.5, 1.5), points="antithetic").quantile_estimate(
        LEVELS
    ),
    "sobol": lambda k: drawn(k, points="sobol").quantile_estimate(LEVELS),
    "resampled": lambda k: mc.resample(
        jax.random.fold_in(k, 1), drawn(k), 20_000
    ).quantile_estimate(LEVELS),
    "exact draws": lambda k: mc.rejection_sample(
        k, LOG_NORMAL, mc.Normal(0, 2), 4096, log_bound=0.7
    ).quantile_estimate(LEVELS),
}


@extended
@pytest.mark.parametrize("name", METHODS)
@pytest.mark.sampled
def test_intervals_cover_and_are_not_much_too_wide(name):
    runs = jax.jit(lambda keys: jax.lax.map(METHODS[name], keys))(keys(400))
    truth = stats.norm.ppf(LEVELS)
    assert np.all(coverage(runs, truth) > 0.95 - 4 * 0.011) and np.mean(runs.doubt != 0) < 0.02
    widths = (
        np.median(runs.stderr, axis=0) / np.mean((runs.value - truth[None]) ** 2, axis=0) ** 0.5
    )
    assert np.all((widths > 0.8) & (widths < (3 if name == "sobol" else 1.4))), widths


@extended
def test_a_discrete_quantile_is_exact_inside_an_atom_and_reaches_across_a_near_edge():
    dice = lambda k: mc.WeightedSample(jax.random.randint(k, (4000,), 1, 7), jnp.zeros(4000))
    runs = jax.jit(jax.vmap(lambda k: dice(k).quantile_estimate([0.25, 0.495])))(keys(200))
    assert np.all(runs.value[:, 0] == 2) and np.all(runs.stderr[:, 0] == 0) and not runs.doubt.any()
    assert coverage(runs, np.array([2, 3]))[1] > 0.95 and np.mean(runs.value[:, 1] == 4) > 0.1


@extended
def test_it_has_the_structure_of_a_point_and_says_when_it_cannot_tell():
    weighted = drawn(KEY, mc.Normal()).map(lambda x: {"a": x, "b": jnp.stack([2 * x, x + 5])})
    found = weighted.quantile_estimate([[0.1], [0.8]])
    jax.tree.map(np.testing.assert_array_equal, found.value, weighted.quantile([[0.1], [0.8]]))
    np.testing.assert_allclose(found.stderr["b"][..., 0], 2 * found.stderr["a"], rtol=1e-5)
    for level in (0, 1e-5, 1 - 1e-5, 1):
        with pytest.warns(mc.SamplingWarning, match="too few points"):
            assert weighted.quantile_estimate(level).stderr["a"] == np.inf
    with pytest.raises(ValueError, match="from 0 to 1"):
        weighted.quantile_estimate(1.5)
    with pytest.raises(TypeError, match="cannot be differentiated"):
        jax.grad(
            lambda c: weighted.reweight(lambda x: c * x["a"]).quantile_estimate(0.5).value["a"]
        )(0.0)
