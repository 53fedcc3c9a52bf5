import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats as jax_stats
from scipy import stats
from statsmodels.datasets import nile

import jaxmc as mc
from jaxmc.importance import _genealogy as genealogy
from tests.checks import KEY, assert_mean, coverage, keys, raises_status

FLOWS = nile.load().data["volume"]
GAPS = np.where(np.isin(np.arange(100), [0, 20, 21, 22, 99]), np.nan, FLOWS)
NOISE, DRIFT = 15099**0.5, 1469.1**0.5


def kalman(flows, drift=DRIFT):
    mean, variance, total, means = 1000.0, 300.0**2, 0.0, []
    for y in flows:
        if not np.isnan(y):
            total += stats.norm.logpdf(y, mean, (variance + NOISE**2) ** 0.5)
            gain = variance / (variance + NOISE**2)
            mean, variance = mean + gain * (y - mean), variance * (1 - gain)
        means.append(mean)
        variance += drift**2
    return total, np.array(means)


def walk(x, t):
    return mc.Normal(x, DRIFT)


def log_likelihood(x, y, t):
    return jax_stats.norm.logpdf(y, x, NOISE)


def test_the_nile_likelihood_with_and_without_gaps():
    assert kalman(FLOWS)[0] == pytest.approx(-639.2566, abs=1e-4)
    for flows in (FLOWS, GAPS):
        result = mc.particle_filter(KEY, mc.Normal(1000, 300), walk, log_likelihood, flows, 50_000)
        exact, means = kalman(flows)
        assert result.log_likelihood == pytest.approx(exact, abs=0.2)
        np.testing.assert_allclose(result.means, means, atol=7)
        np.testing.assert_array_equal(result.resampled[:-1], result.ess[:-1] < 25_000)
        assert 10 < result.resampled.sum() < 50
    with raises_status(mc.Status.ZERO_WEIGHTS, "step 37"):
        impossible = np.where(np.arange(100) == 37, np.inf, FLOWS)
        mc.particle_filter(KEY, mc.Normal(1000, 300), walk, log_likelihood, impossible, 50_000)


@pytest.mark.extended
def test_guided_look_ahead_filters_of_pytrees_are_unbiased():
    gain = DRIFT**2 / (DRIFT**2 + NOISE**2)
    run = lambda key: mc.particle_filter(
        key,
        {"level": mc.Normal(1000, 300)},
        lambda x, t: {"level": walk(x["level"], t)},
        lambda x, y, t: log_likelihood(x["level"], y, t),
        GAPS[:40],
        100,
        ess_threshold=0.8,
        method="stratified",
        proposal=lambda x, y, t: {"level": mc.Normal(x["level"] + gain * (y - x["level"]), DRIFT)},
        log_priority=lambda x, y, t: jax_stats.norm.logpdf(y, x["level"], 150),
    )
    result = jax.jit(jax.vmap(run))(keys(1500)).check()
    assert_mean(np.exp(result.log_likelihood - kalman(GAPS[:40])[0]), 1)


@pytest.mark.extended
def test_likelihoods_and_their_gradients_under_vmap_over_parameters():
    def likelihood(drift, key):
        step = lambda x, t: mc.Normal(x, drift)
        return mc.particle_filter(
            key, mc.Normal(1000, 300), step, log_likelihood, GAPS[:25], 4000
        ).log_likelihood

    drifts = np.repeat([20.0, 90.0], 40)
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(likelihood)))(drifts, keys(80))
    for drift in (20, 90):
        assert_mean(values[drifts == drift], kalman(GAPS[:25], drift)[0])
        assert_mean(
            slopes[drifts == drift],
            kalman(GAPS[:25], drift + 0.5)[0] - kalman(GAPS[:25], drift - 0.5)[0],
        )


def short_filter(observations, cut=-np.inf, bad=0.0):
    priority = jax.tree_util.Partial(lambda c, b, x, y, t: jnp.where(x < c, b, 0.0), cut, bad)
    model = mc.Normal(1000, 300), walk, log_likelihood
    return mc.particle_filter(
        KEY, *model, np.array(observations, float), 2000, log_priority=priority
    )


@pytest.mark.extended
def test_a_collapse_a_series_of_gaps_and_a_bad_priority_are_told():
    assert short_filter([1100, np.nan, 900, 1000]).doubt == 0
    with pytest.warns(mc.SamplingWarning, match="step 2, the weights collapsed"):
        collapsed = short_filter([1100, 1000, 3000, 1000])
    assert collapsed.doubt == mc.Doubt.COLLAPSED and collapsed.final.doubt & mc.Doubt.COLLAPSED
    with pytest.warns(mc.SamplingWarning, match="skipped"):
        assert short_filter([np.nan] * 4).doubt == mc.Doubt.NO_DATA
    for bad in (np.nan, np.inf, -np.inf):
        with raises_status(mc.Status.NAN_DENSITY, "step 1.*log_priority"):
            short_filter([1100, 1000, 900, 1000], 900.0, bad)


@pytest.mark.extended
@pytest.mark.parametrize("size", [100, 1000])
def test_a_healthy_filter_is_quiet(size):
    run = lambda key: mc.particle_filter(
        key, mc.Normal(1000, 300), walk, log_likelihood, FLOWS, size
    )
    results = jax.jit(jax.vmap(run))(keys(500))
    means = results.final.expectation()
    assert np.mean(means.doubt != 0) <= 0.02 and coverage(means, kalman(FLOWS)[1][-1]) > 0.92


@pytest.mark.extended
@pytest.mark.parametrize("steps", [30, 600])
def test_a_fixed_parameter_in_the_state_is_covered_or_doubted_however_old(steps):
    y = 1 + 1.118 * np.random.default_rng(1).normal(size=steps)
    move = lambda x, t: (mc.Custom(icdf=lambda u: x[0] + 0 * u), mc.Normal())
    see = lambda x, y, t: jax_stats.norm.logpdf(y, x[0] + x[1], 0.5)
    run = lambda key: mc.particle_filter(key, (mc.Normal(),) * 2, move, see, y, 1000).final
    means = jax.jit(lambda: jax.lax.map(lambda k: run(k).expectation(lambda x: x[0]), keys(200)))()
    lower, upper = means.interval()
    truth = y.sum() / (steps + 1.25)
    assert np.mean(((truth < lower) | (truth > upper)) & (means.doubt == 0)) <= 0.08


def test_ages_are_those_of_the_family_tree():
    rng, size = np.random.default_rng(0), 40
    coalescence_times, lineage = genealogy.unrelated(size), [np.arange(size)]
    for _ in range(12):
        counts = rng.multinomial(size, rng.dirichlet(np.full(size, 4)))
        parents = np.repeat(np.arange(size), counts)
        lineage = [np.arange(size), *(ancestors[parents] for ancestors in lineage)]
        coalescence_times = genealogy.after_resampling(coalescence_times, jnp.cumsum(counts))
        for age, ancestors in enumerate(lineage):
            np.testing.assert_array_equal(coalescence_times[1:] <= age, np.diff(ancestors) == 0)


@pytest.mark.extended
def test_the_warning_names_the_first_step_that_collapsed():
    model = mc.Normal(), lambda x, t: mc.Normal(x), lambda x, y, t: mc.Normal(x, 0.3).log_prob(y)
    with pytest.warns(mc.SamplingWarning, match="at step 1,"):
        mc.particle_filter(KEY, *model, [0, 4.5, 3.5, 3.5, 3.5, 30], 1000)


@pytest.mark.extended
def test_a_list_of_arrays_may_have_been_meant_as_rows():
    move, seen = lambda x, t: mc.Normal(x), lambda x, y, t: mc.Normal(x).log_prob(y[0] + y[1])
    rows = [np.zeros(2), np.ones(2)]
    with pytest.warns(mc.SamplingWarning, match="np.stack"):
        listed = mc.particle_filter(KEY, mc.Normal(), move, seen, rows, 1000)
    paired = mc.particle_filter(KEY, mc.Normal(), move, seen, tuple(rows), 1000)
    assert listed.log_likelihood == paired.log_likelihood
