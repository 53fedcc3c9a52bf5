import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc as mc
from tests.checks import KEY, keys, raises_status
from tests.sequential.kalman import FLOWS, NILE, ROTATING

WALK = mc.Normal(), lambda x, t: mc.Normal(x), lambda x, y, t: mc.Normal(x).log_prob(y)
GAPPED = np.where(np.arange(25) % 11 == 5, np.nan, ROTATING.simulate(25))


def smoothed(key, model, series, particles, paths, **options):
    run = mc.particle_filter(key, *model, series, particles, keep_history=True, **options)
    return mc.particle_smoother(key, run, model[1], paths)


LOOKING_AHEAD = {
    "proposal": lambda x, y, t: mc.MultivariateNormal(
        jnp.dot(ROTATING.matrix, x) + 0.1 * y, 1.5 * ROTATING.cov
    ),
    "log_priority": lambda x, y, t: -((y - x[0]) ** 2) / 8,
}


@pytest.mark.parametrize(
    ("model", "series", "options"),
    [
        (NILE, FLOWS, {}),
        pytest.param(ROTATING, GAPPED, {}, marks=pytest.mark.extended),
        pytest.param(ROTATING, GAPPED, LOOKING_AHEAD, marks=pytest.mark.extended),
    ],
    ids=["Nile", "vector", "guided"],
)
def test_means_variances_and_lag_one_covariances_are_kalmans(model, series, options):
    exact = model.exact(series)

    def moments(path):
        path = path - exact.smoothed_means
        return path, path[:, :, None] * path[:, None], path[:-1, :, None] * path[1:, None]

    def run(key):
        result = smoothed(key, model.functions, series, 5000, 1000, **options)
        return result.doubt, jax.tree.map(lambda x: x.mean(0), jax.vmap(moments)(result.samples))

    doubts, found = jax.jit(lambda: jax.lax.map(run, keys(40)))()
    assert not np.any(doubts)
    sd = np.sqrt(np.diagonal(exact.smoothed_covs, axis1=1, axis2=2))
    units = sd, sd[:, :, None] * sd[:, None], sd[:-1, :, None] * sd[1:, None]
    truths = 0, exact.smoothed_covs, exact.lag_one_covs
    for runs, truth, unit in zip(found, truths, units, strict=True):
        stderr = np.std(runs, axis=0, ddof=1) / 40**0.5
        assert np.max(np.abs(np.mean(runs, axis=0) - truth) / stderr) < 5
        assert np.max(stderr / unit) < 0.04


@pytest.mark.extended
def test_one_run_claims_no_error_bar_and_pooled_runs_get_one():
    def first_state(key):
        return smoothed(key, WALK, [2.0, 1.0, 3.0], 200, 2000).expectation(lambda path: path[0])

    runs = jax.jit(lambda: jax.lax.map(first_state, keys(1000)))()
    pooled = mc.pool(runs[np.arange(1000).reshape(10, 100)])
    assert np.all(np.isnan(runs.stderr)) and not np.any(runs.doubt)
    assert np.all(runs.num_evals == 200)
    median = smoothed(KEY, WALK, [2.0, 1.0, 3.0], 200, 2000).quantile_estimate(0.5)
    assert np.all(np.isnan(median.stderr)) and median.doubt == 0
    # With ten times as many paths as particles, most of the error is the filter's.
    lower, upper = pooled.interval()
    assert pooled.dof == 9 and np.mean((lower < 15 / 13) & (upper > 15 / 13)) > 0.88
    assert np.mean(pooled.stderr) == pytest.approx(float(np.std(pooled.value)), rel=0.25)


@pytest.mark.extended
def test_pytrees_of_any_type_and_a_transition_that_depends_on_time():
    initial = {"side": mc.Categorical(np.zeros(2)), "x": mc.Normal()}
    move = lambda s, t: {
        "side": mc.Categorical(2.0 * (jnp.arange(2) == s["side"])),
        "x": mc.Normal(s["x"] + 10 * t),
    }
    seen = lambda s, y, t: jnp.where(s["side"] == 1, 0, -jnp.inf) + mc.Normal(s["x"]).log_prob(y)
    result = smoothed(KEY, (initial, move, seen), [np.nan, np.nan, 34], 2**15, 2**13)
    assert result.samples["side"].shape == (2**13, 3) and result.samples["side"].dtype == np.int32
    memory = np.tanh(1.0) ** np.array([2, 1, 0])
    np.testing.assert_allclose(result.means["side"], (1 + memory) / 2, atol=0.04)
    np.testing.assert_allclose(result.means["x"], [1, 12, 33], atol=0.15)
    assert smoothed(KEY, WALK, [0.0], 100, 1).samples.shape == (1, 1)


@pytest.mark.extended
def test_paths_that_merge_are_doubted():
    model = mc.Normal(np.zeros(8)), lambda x, t: mc.Normal(x, 1e-3), WALK[2]
    series = np.random.default_rng(0).normal(size=(200, 8))
    seen = lambda x, y, t: -jnp.sum((x - y) ** 2) / 20
    with pytest.warns(mc.SamplingWarning, match="paths merged"):
        run = mc.particle_filter(KEY, *model[:2], seen, series, 1000, keep_history=True)
        assert run.doubt == 0
        assert mc.particle_smoother(KEY, run, model[1], 1000).doubt == mc.Doubt.COLLAPSED


@pytest.mark.extended
def test_what_cannot_be_smoothed_is_refused():
    run = mc.particle_filter(KEY, *WALK, [0.0, 1.0], 100, keep_history=True)
    with pytest.raises(ValueError, match="keep_history=True"):
        mc.particle_smoother(KEY, run._replace(history=None), WALK[1], 10)
    with raises_status(mc.Status.ZERO_WEIGHTS, "the transition that the filter was run with"):
        mc.particle_smoother(KEY, run, lambda x, t: mc.Uniform(x, x + 1), 100)
    with pytest.raises(TypeError, match="needs the density of the transition"):
        mc.particle_smoother(KEY, run, lambda x, t: mc.Custom(icdf=lambda u: x + u), 100)
    with pytest.raises(Exception, match="Fisher's identity"):
        path = lambda s: mc.particle_smoother(KEY, run, lambda x, t: mc.Normal(x, s), 9).samples
        jax.grad(lambda s: path(s).sum())(1.0)

    dead = mc.particle_filter(KEY, *WALK, [0.0, np.inf], 100, keep_history=True, throw=False)
    with raises_status(mc.Status.ZERO_WEIGHTS, "every particle died"):
        mc.particle_smoother(KEY, dead, WALK[1], 100)
    failed = mc.particle_smoother(KEY, dead, WALK[1], 100, throw=False)
    assert failed.status == mc.Status.ZERO_WEIGHTS and np.all(np.isnan(failed.samples))
    with pytest.raises(ValueError, match="share a key"):
        mc.pool([mc.particle_smoother(k, run, WALK[1], 100).expectation() for k in keys(2)])
