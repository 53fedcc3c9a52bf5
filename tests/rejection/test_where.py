import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc as mc
from tests.checks import KEY, assert_within_error, follows, keys, raises_status

extended = pytest.mark.extended
NORMAL = mc.Normal(0, 1)


def test_a_truncation_has_its_distribution_and_its_probability():
    result = mc.sample_where(KEY, lambda x: x > 1, NORMAL, 50_000)
    assert follows(result.samples, stats.truncnorm(1, np.inf).cdf)
    assert_within_error(result.log_normalizer, stats.norm.logsf(1), 0.005)


@extended
def test_a_simulator_needs_no_density():
    def simulate(key):
        first, second = jax.random.split(key)
        chance = jax.random.uniform(first)
        return {"chance": chance, "heads": jax.random.bernoulli(second, chance, (10,)).sum()}

    result = mc.sample_where(KEY, lambda x: x["heads"] == 7, mc.Custom(simulate), 20_000)
    assert follows(result.samples["chance"], stats.beta(8, 4).cdf)
    assert_within_error(result.log_normalizer, -np.log(11), 0.01)


@extended
def test_vmapped_runs_fill_and_fail_apart_within_the_budget():
    def draw(key, edge):
        return mc.sample_where(key, lambda x: x > edge, NORMAL, 500, max_proposals=1e5)

    results = jax.vmap(draw)(keys(3), jnp.array([0, 2, 9.0]))
    assert results.status.tolist() == [0, 0, mc.Status.BUDGET_EXHAUSTED]
    assert follows(results[1].samples, stats.truncnorm(2, np.inf).cdf)
    assert np.isnan(results.samples[2]).all() and results.num_proposed[2] == 100_000
    assert results.expectation(throw=False).status.tolist() == results.status.tolist()
    with raises_status(mc.Status.BUDGET_EXHAUSTED, "Loosen the condition"):
        results[2].expectation()


@extended
def test_an_impossible_condition_and_a_kept_nan_fail():
    with raises_status(mc.Status.BUDGET_EXHAUSTED, "0 of"):
        mc.sample_where(KEY, lambda x: x > 9, NORMAL, 8)
    root = mc.Custom(lambda key: jnp.sqrt(jax.random.normal(key)))
    with raises_status(mc.Status.NAN_DENSITY, "held NaN"):
        mc.sample_where(KEY, lambda x: ~(x > 1), root, 8)
    assert mc.sample_where(KEY, lambda x: x < 1, root, 8).status == mc.Status.OK


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: mc.sample_where(KEY, jnp.square, NORMAL, 9), TypeError, "rejection_sample"),
        (lambda: mc.sample_where(KEY, jnp.isfinite, mc.Normal([0, 0]), 9), ValueError, "jnp.all"),
        (lambda: mc.sample_where(KEY, NORMAL, jnp.isfinite, 9), TypeError, "order"),
        (lambda: mc.rejection_sample(KEY, lambda x: x > 0, NORMAL, 9), TypeError, "sample_where"),
    ],
)
def test_mistakes_point_to_the_right_call(call, error, words):
    with pytest.raises(error, match=words):
        call()
