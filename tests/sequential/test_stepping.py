import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc as mc
from tests.checks import KEY, assert_mean, keys, raises_status
from tests.sequential.kalman import AR2, FLOWS, NILE

WALK = mc.Normal(), lambda x, t: mc.Normal(x), lambda x, y, t: mc.Normal(x).log_prob(y)
SERIES = AR2.simulate(30)


def stepped(tracker, state, series, key=KEY):
    return jax.lax.scan(lambda state, y: tracker.step(key, state, y), state, jnp.asarray(series))


def test_the_filter_is_a_scan_of_the_step_and_resumes_from_a_pickle():
    flows = np.where(np.isin(np.arange(100), [0, 60, 99]), np.nan, FLOWS)
    tracker, exact = mc.ParticleFilter(*NILE.functions, 20_000), NILE.exact(flows)
    run = jax.jit(lambda state, series: stepped(tracker, state, series))
    halfway, first = run(tracker.init(KEY), flows[:50])
    state, second = run(pickle.loads(pickle.dumps(halfway)), flows[50:])
    info = jax.tree.map(lambda *parts: np.concatenate(parts), first, second)

    whole = mc.particle_filter(KEY, *NILE.functions, flows, 20_000, keep_history=True)
    np.testing.assert_allclose(info.mean, whole.means, rtol=1e-5)
    np.testing.assert_allclose(info.log_likelihood, whole.log_likelihoods, atol=1e-4)
    np.testing.assert_array_equal(info.resampled[1:], whole.resampled[:-1])
    np.testing.assert_array_equal(info.was_missing, np.isnan(flows))
    assert state.num_steps == 100 and state.log_likelihood == pytest.approx(whole.log_likelihood)
    assert np.sum(whole.log_likelihoods) == pytest.approx(whole.log_likelihood)

    # The error of a step is about 1 / sqrt(ESS), and no ESS here is below 2,000.
    np.testing.assert_allclose(whole.log_likelihoods, exact.log_likelihoods, atol=0.1)
    sd = np.sqrt(exact.covs[:, 0])
    assert np.max(np.abs(whole.means - exact.means) / sd) < 0.1
    upper = whole.history.quantile(stats.norm.cdf(1))
    assert np.max(np.abs(upper - exact.means - sd) / sd) < 0.15
    np.testing.assert_array_equal(whole.history[99].samples, whole.final.samples)


def test_a_step_with_no_observation_is_a_forecast_whatever_an_observation_looks_like():
    seen = lambda x, y, t: mc.Normal(x).log_prob(y["level"][1])
    guide = lambda x, y, t: mc.Normal((x + y["level"][1]) / 2)
    tracker = mc.ParticleFilter(WALK[0], lambda x, t: mc.Normal(x + t), seen, 2**14, proposal=guide)
    state, _ = tracker.step(KEY, tracker.init(KEY), {"level": [0.0, 2.0]})
    later = state
    for _ in range(2):
        later, info = tracker.step(KEY, later, None)
    assert info.was_missing and later.log_likelihood == pytest.approx(state.log_likelihood)
    # Both steps had the same key, yet their noises are independent.
    weights, x = np.asarray(later.weighted.weights), np.asarray(later.samples)
    assert weights @ x == pytest.approx(4, abs=0.1)
    assert weights @ (x - 4) ** 2 == pytest.approx(2.5, abs=0.2)


@pytest.mark.extended
def test_runs_differ_if_either_key_does_and_map_over_parameters():
    def likelihood(scale, first, second):
        model = AR2._replace(cov=AR2.cov * scale).functions
        tracker = mc.ParticleFilter(*model, 500)
        return stepped(tracker, tracker.init(first), SERIES, second)[0].log_likelihood

    run, many, one = jax.jit(jax.vmap(likelihood)), keys(400), jnp.repeat(KEY[None], 400)
    for scale, pair in [(1.0, (many, one)), (3.0, (many, many))]:
        exact = AR2._replace(cov=AR2.cov * scale).exact(SERIES).log_likelihoods.sum()
        assert_mean(np.exp(run(jnp.full(400, scale), *pair) - exact), 1)
    assert len(np.unique(run(jnp.ones(400), one, many))) > 390


@pytest.mark.extended
def test_the_gradient_reaches_the_initial_distribution_even_through_a_jump():
    def likelihood(loc, key):
        within = lambda x, y, t: jnp.where(jnp.abs(x - y) < 1, -np.log(2), -jnp.inf)
        tracker = mc.ParticleFilter(mc.Normal(loc), WALK[1], within, 2000)
        return stepped(tracker, tracker.init(key), [1.5, np.nan], key)[0].log_likelihood

    slopes = jax.jit(jax.vmap(jax.grad(likelihood), (None, 0)))(0.0, keys(50))
    assert_mean(slopes, -np.diff(stats.norm.pdf([0.5, 2.5])) / np.diff(stats.norm.cdf([0.5, 2.5])))


@pytest.mark.extended
def test_a_long_sum_of_log_likelihoods_keeps_its_digits():
    tracker = mc.ParticleFilter(*WALK[:2], lambda x, y, t: y + 0 * x, 2)
    state, _ = stepped(tracker, tracker.init(KEY), np.full(200_000, -0.1, np.float32))
    assert state.log_likelihood == pytest.approx(-20_000, abs=0.01)


@pytest.mark.extended
def test_a_step_reports_its_own_failure_and_doubt():
    tracker = mc.ParticleFilter(*WALK, 1000)
    state, _ = tracker.step(KEY, tracker.init(KEY), 0.0)
    with raises_status(mc.Status.ZERO_WEIGHTS, "at step 1, every particle died"):
        tracker.step(KEY, state, np.inf)
    with pytest.warns(mc.SamplingWarning, match="at step 1, the weights collapsed"):
        collapsed, _ = tracker.step(KEY, state, 30.0)
    later, info = tracker.step(KEY, collapsed, None)
    assert info.doubt == 0 and later.doubt == mc.Doubt.COLLAPSED

    quiet = mc.ParticleFilter(*WALK, 1000, throw=False)
    dead, info = stepped(quiet, state, [np.inf, 0.0])
    assert dead.failed_step == 1 and dead.log_likelihood == -np.inf
    assert np.all(np.isnan(info.mean)) and np.all(np.isnan(dead.samples))
    with pytest.raises(ValueError, match="this filter's 10 particles"):
        mc.ParticleFilter(*WALK, 10).step(KEY, state, 0.0)
    with pytest.raises(TypeError, match="state, info = step"):
        tracker.step(KEY, (state, info), 0.0)


def by_scale(a, sd):
    move = lambda x, t: mc.Normal(jnp.stack([a * x[0] - x[1] / 2, x[0]]), jnp.array([sd, 0]))
    return mc.Normal(np.zeros(2)), move


def by_covariance(a, sd):
    mean = lambda x: jnp.stack([a * x[0] - x[1] / 2, x[0]])
    return by_scale(a, sd)[0], lambda x, t: mc.MultivariateNormal(
        mean(x), jnp.diag(jnp.array([sd**2, 0]))
    )


def by_array(a, sd):
    return (mc.Normal(),) * 2, lambda x, t: (mc.Normal(a * x[0] - x[1] / 2, sd), x[0])


def first_seen(x, y, t):
    return mc.Normal(x[0], AR2.noise).log_prob(y)


@pytest.mark.extended
@pytest.mark.parametrize("form", [by_scale, by_covariance, by_array])
def test_a_part_with_no_noise_works_until_a_density_is_needed(form):
    def likelihood(theta, key):
        return mc.particle_filter(key, *form(*theta), first_seen, SERIES[:12], 4000).log_likelihood

    def exact(a, sd):
        model = AR2._replace(matrix=np.array([[a, -0.5], [1, 0]]), cov=np.diag([sd**2, 0]))
        return model.exact(SERIES[:12]).log_likelihoods.sum()

    theta = np.array([1.2, 0.5])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(likelihood), (None, 0)))(theta, keys(40))
    assert_mean(values, exact(*theta))
    for slope, step in zip(slopes.T, 1e-4 * np.eye(2), strict=True):
        assert_mean(slope, (exact(*theta + step) - exact(*theta - step)) / 2e-4)

    initial, move = form(1.2, 0.5)
    run = mc.particle_filter(KEY, initial, move, first_seen, SERIES[:3], 500, keep_history=True)
    errors = TypeError, mc.SamplingError
    with pytest.raises(errors, match="particle_smoother needs the density of the transition"):
        mc.particle_smoother(KEY, run, move, 10)
    with pytest.raises(errors, match=r"proposal.* density"):
        guide = lambda x, y, t: initial
        mc.particle_filter(KEY, initial, move, first_seen, SERIES[:3], 500, proposal=guide)


@pytest.mark.extended
def test_a_covariance_of_any_rank_and_a_known_start():
    root = np.array([[0.5, 0], [1e3, 0], [0, 0], [0.3, 0.7], [0.1, -0.2]])
    move = lambda x, t: mc.MultivariateNormal(x, root @ root.T)
    run = mc.particle_filter(KEY, np.zeros(5), move, first_seen, [0, np.nan], 2**15)
    x = np.asarray(run.samples, float)
    assert np.all(x[:, 2] == 0) and np.max(np.abs(x[:, 1] / 2e3 - x[:, 0])) < 1e-5
    scale = np.outer(*[np.linalg.norm(root, axis=1) + 1e-9] * 2)
    np.testing.assert_allclose(np.cov(x.T) / scale, root @ root.T / scale, atol=0.03)
    with pytest.raises(ValueError, match="positive definite"):
        indefinite = lambda x, t: mc.MultivariateNormal(x, [[1, 2], [2, 1]])
        mc.particle_filter(KEY, np.zeros(2), indefinite, first_seen, [0, 0], 8)
    with pytest.raises(ValueError, match="scale must be positive"):
        mc.Normal(0, 0)


@pytest.mark.extended
def test_a_regime_that_follows_the_state_does_not_lose_its_jump_in_a_gradient():
    def likelihood(loc, key):
        move = lambda x, t: (mc.Normal(), (x[0] > 0).astype(int))
        seen = lambda x, y, t: -1.0 * x[1]
        return mc.particle_filter(key, (mc.Normal(loc), 0), move, seen, [0, 0], 2000).log_likelihood

    slopes = jax.jit(jax.vmap(jax.grad(likelihood), (None, 0)))(0.0, keys(40))
    assert_mean(slopes, stats.norm.pdf(0) * (np.exp(-1) - 1) / ((np.exp(-1) + 1) / 2))
