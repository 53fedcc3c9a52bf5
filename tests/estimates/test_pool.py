import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc as mc
from tests.checks import KEY, assert_mean, coverage, keys, raises_status

NORMAL = mc.Normal()


def square(key, count=1024, **options):
    return mc.expectation(key, jnp.square, NORMAL, count, **options)


def test_runs_are_weighed_by_size_and_not_by_their_errors():
    small, large = mc.Estimate(1.0, 0.4, 100, 0), mc.Estimate(2.0, 4.0, 300, 0)
    pooled = mc.pool([small, large])
    assert pooled.value == 1.75 and pooled.num_evals == 400
    assert pooled.stderr == pytest.approx(np.hypot(0.1, 3))


def test_a_pool_of_runs_without_errors_keeps_its_own_when_it_is_extended():
    runs = [mc.Estimate(value, np.nan, 100, 0) for value in (1.0, 2.0, 6.0)]
    first = mc.pool(runs[:2])
    assert first.stderr == pytest.approx(0.5) and first.dof == 1
    longer = mc.pool([mc.Estimate(1.0, 0.1, 9900, 0), runs[2]])
    assert longer.stderr == pytest.approx(0.1 * 0.99**0.5) and longer.dof > 100


@pytest.mark.extended
def test_a_run_with_no_weight_counts_as_a_normalizer_of_zero():
    def run(key):
        model = NORMAL, lambda x, t: mc.Normal(x), lambda x, y, t: jnp.where(x > y, 0, -jnp.inf)
        return mc.particle_filter(key, *model, [2.0], 32, throw=False).log_normalizer

    runs = jax.vmap(run)(keys(400))
    is_empty = np.asarray(runs.status == mc.Status.ZERO_WEIGHTS)
    pooled = jax.jit(mc.pool)(runs)
    assert is_empty.sum() > 100 and abs(pooled.value - np.log(0.02275)) < 4 * pooled.stderr < 0.4
    with raises_status(mc.Status.ZERO_WEIGHTS):
        mc.pool(runs[np.flatnonzero(is_empty)[:2]])


def test_a_run_can_be_extended_but_not_counted_twice():
    first, second, third = keys(3)
    short = square(first, 4096, rtol=1e-4, throw=False)
    assert short.status == mc.Status.NOT_CONVERGED
    runs = [short, square(second), pickle.loads(pickle.dumps(square(third)))]
    in_turn = mc.pool([mc.pool(runs[:2]), runs[2]])
    assert in_turn.status == mc.Status.OK and in_turn.num_evals == 6144
    assert in_turn.value == pytest.approx(np.average([r.value for r in runs], weights=[4, 1, 1]))
    assert in_turn.stderr == pytest.approx((2 / 6144) ** 0.5, rel=0.15)
    for shared in ([runs[1], runs[1]], [short, square(first)], [in_turn, square(second)]):
        with pytest.raises(ValueError, match="share a key"):
            mc.pool(shared)
    refused = mc.pool([short, square(first)], throw=False)
    assert refused.status == mc.Status.SHARED_KEY and np.isnan(refused.value)


@pytest.mark.extended
def test_thousands_of_keys_are_not_mistaken_for_each_other_and_a_repeat_is_found():
    # The 24-bit hashes of so many keys match about twice.
    runs = jax.jit(jax.vmap(lambda key: square(key, 128)))(keys(8000))
    assert mc.pool(runs).stderr == pytest.approx(np.linalg.norm(runs.stderr) / 8000, rel=0.1)
    with pytest.raises(ValueError, match="share a key"):
        mc.pool(runs[np.append(np.arange(7999), 7)])
    with pytest.raises(ValueError, match="share a key"):
        mc.pool([mc.pool(runs[:20]), runs[3]])


@pytest.mark.extended
@pytest.mark.filterwarnings("ignore:.*collapsed:jaxmc.SamplingWarning")  # Some runs of 16 do.
def test_log_normalizers_pool_without_the_bias_of_a_mean_of_logs():
    target = lambda x: -((x - 1) ** 2) / 2
    seen = lambda x, y, t: target(x) - NORMAL.log_prob(x)

    def methods(key):
        return (
            mc.log_normalizer(key, target, NORMAL, 16),
            mc.importance_sample(key, target, NORMAL, 16).log_normalizer,
            mc.particle_filter(key, NORMAL, lambda x, t: NORMAL, seen, [0], 16).log_normalizer,
        )

    truth, stderr = np.log(2 * np.pi) / 2, ((np.e - 1) / 16 / 2000) ** 0.5
    for runs in jax.jit(jax.vmap(methods))(keys(2000)):
        pooled = mc.pool(runs)
        assert abs(pooled.value - truth) < 4 * stderr < truth - np.mean(runs.value)
        assert (pooled.doubt == 0) == (not np.any(runs.doubt))
    # The filter's runs have no standard errors, so this one is from their spread.
    assert pooled.stderr == pytest.approx(stderr, rel=0.2)
    mixed = mc.pool([runs[0], runs[1] + 0.0])
    assert mixed.value == pytest.approx(float(np.logaddexp(*runs.value[:2]) - np.log(2)), abs=1e-5)
    assert mc.pool(2 * runs).value == pytest.approx(2 * float(np.mean(runs.value)), rel=1e-5)


@pytest.mark.extended
def test_error_bars_cover_for_unequal_runs_and_keep_their_correlations():
    f = lambda x: {"moments": jnp.stack([jnp.cos(x), 2 * jnp.cos(x)]), "wave": jnp.exp(1j * x)}

    def runs(many, count, points):
        return jax.jit(jax.vmap(lambda k: mc.expectation(k, f, NORMAL, count, points=points)))(many)

    many = keys(1000)
    result = mc.pool([runs(many[:500], 128, "iid"), runs(many[500:], 1024, "sobol")])
    first = result["moments"].map(lambda m: m[0])
    assert coverage(first, np.exp(-0.5)) > 0.92 and np.mean(result.doubt != 0) < 0.01
    assert np.mean(first.stderr) == pytest.approx(float(np.std(first.value)), rel=0.3)
    assert_mean(result.value["wave"].real, np.exp(-0.5))
    cancelled = result["moments"].map(lambda m: 2 * m[0] - m[1])
    assert np.all(cancelled.stderr < 0.05 * first.stderr)


@pytest.mark.extended
def test_runs_of_other_problems_failures_and_bad_arguments():
    first, second = map(square, keys(2))
    with pytest.warns(mc.SamplingWarning, match="they are of one problem"):
        assert mc.pool([first, second + 1]).doubt == mc.Doubt.DISAGREEMENT
    with raises_status(mc.Status.NAN_INTEGRAND):
        mc.pool([first, mc.expectation(KEY, jnp.log, NORMAL, 1024, throw=False)])
    assert mc.pool([first]).value == first.value
    for bad, error, text in [
        ([], ValueError, "at least one"),
        (first, ValueError, "a single one"),
        ([first, 1.0], TypeError, "combines Estimates"),
        ([first, second * jnp.ones(2)], ValueError, "one shape"),
        ([first, mc.Estimate(1.0, 0.1, 0, 0)], ValueError, "must be positive"),
    ]:
        with pytest.raises(error, match=text):
            mc.pool(bad)


@pytest.mark.extended
def test_the_gradient_of_pooled_logs_weighs_each_run_by_its_share():
    def pooled(logs):
        samples = jax.vmap(lambda x: mc.WeightedSample(x + np.arange(2), jnp.full(2, x)))(logs)
        return mc.pool(samples.log_normalizer).value

    logs = jnp.array([-1000.0, -1001.0, -1003.0])
    np.testing.assert_allclose(jax.jit(jax.grad(pooled))(logs), jax.nn.softmax(logs), rtol=1e-5)
