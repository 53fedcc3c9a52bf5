"""Estimates that share points combine with their correlation, and all others as independent."""

import copy
import functools
import operator
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc as mc
from tests.checks import KEY, keys, near

extended = pytest.mark.extended
NORMAL, COUNT = mc.Normal(), 4096
OTHER = jax.random.key(1)


def bell(x):
    return -0.5 * x * x


def exp_mean(key):
    return mc.expectation(key, jnp.exp, NORMAL, COUNT)


def sample(key, **options):
    return mc.importance_sample(key, bell, mc.Normal(0.5, 1.5), COUNT, **options)


def moments(key, **options):
    products = lambda x: jnp.stack([x[0], x[1], x[0] * x[1]])
    return mc.expectation(key, products, mc.Normal(np.full(2, 30.0), 1), COUNT, **options)


def covariance(m):
    return m[2] - m[0] * m[1]


def stream(key, distribution, f=lambda x: x, count=COUNT, **options):
    return mc.expectation(key, f, distribution, count, **options)


def wide(x):
    return jnp.full(4096, x)  # So wide that a batch has fewer points than there are buckets.


def resampled(key):
    return mc.resample(jax.random.fold_in(key, 1), sample(key))


def rejected(key, shift=0.0):
    return mc.rejection_sample(key, lambda x: bell(x - shift), mc.Normal(0, 2), 1024, log_bound=2)


# Each has parts that are strongly correlated, or that might be mistaken for such.
COMBINATIONS = {
    "three moments": lambda k: moments(k).map(covariance),
    "three moments, by index": lambda k: covariance(moments(k)),
    "three moments, sobol": lambda k: moments(k, points="sobol").map(covariance),
    "common random numbers": lambda k: (
        stream(k, mc.Normal(0.01, 1), jnp.exp) - stream(k, NORMAL, jnp.exp)
    ),
    "antithetic and plain": lambda k: (
        stream(k, NORMAL, jnp.square, 2 * COUNT, points="antithetic") + stream(k, NORMAL, jnp.abs)
    ),
    "two sizes": lambda k: stream(k, NORMAL) - stream(k, NORMAL, count=5000),
    "several batches": lambda k: (
        stream(k, NORMAL, count=150_001) - stream(k, NORMAL, count=200_000)
    ),
    "small batches": lambda k: stream(k, NORMAL, wide, 256)[0] - stream(k, NORMAL, count=256),
    "two families": lambda k: stream(k, mc.Exponential()) - stream(k, mc.Uniform(0, 3)),
    "uniform and normal": lambda k: stream(k, NORMAL, jnp.square) + stream(k, mc.Uniform(0, 5)),
    "gamma and normal": lambda k: stream(k, NORMAL) - stream(k, mc.Gamma(3.0)) / 3**0.5,
    "two dimensions": lambda k: stream(k, NORMAL) - stream(k, mc.Normal(np.zeros(2), 1), jnp.sum),
    "with a control": lambda k: (
        stream(k, NORMAL, jax.nn.relu, control=(lambda x: x, 0)) - stream(k, NORMAL, jnp.abs) / 4
    ),
    "with a tolerance": lambda k: (
        stream(k, NORMAL, count=2**16, atol=0.01) - stream(k, NORMAL, count=2**14, f=jnp.sin)
    ),
    "streamed and stored": lambda k: (
        stream(k, mc.Normal(0.5, 1.5), log_target=bell) - sample(k).expectation(jnp.tanh)
    ),
    "a Bayes factor": lambda k: (
        mc.log_normalizer(k, lambda x: bell(x - 0.1), mc.Normal(0.5, 1.5), COUNT)
        - sample(k).log_normalizer
    ),
    "a mean times its normaliser": lambda k: (
        sample(k).expectation(jnp.cos) * sample(k).log_normalizer.map(jnp.exp)
    ),
    "before and after resampling": lambda k: resampled(k).expectation() + sample(k).expectation(),
    "reweighted after resampling": lambda k: (
        resampled(k).reweight(lambda x: x / 10).log_normalizer - sample(k).log_normalizer
    ),
    "two halves of a sample": lambda k: operator.sub(
        *(jax.tree.map(lambda x, i=i: x[i::2], sample(k)).expectation() for i in (0, 1))
    ),
    "exact draws": lambda k: (
        (r := rejected(k)).expectation(jnp.abs)
        - r.expectation(jnp.square) / 2
        + r.log_normalizer / 4
    ),
    "a quantile and a mean": lambda k: sample(k).quantile_estimate(0.5) - sample(k).expectation(),
}
QUICK = ("three moments", "common random numbers")


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=() if n in QUICK else extended) for n in COMBINATIONS]
)
@pytest.mark.sampled
def test_the_error_of_a_combination_is_its_spread_over_many_keys(name):
    runs = jax.jit(lambda keys: jax.lax.map(COMBINATIONS[name], keys))(keys(200))
    # The spread of 200 runs is known to 5%, and 8 replicates get a somewhat wider error bar.
    ratio = np.mean(runs.stderr**2) ** 0.5 / np.std(runs.value)
    assert 0.8 < ratio < (1.6 if "sobol" in name else 1.25)
    assert not runs.doubt.any()


@extended
def test_runs_whose_draws_do_not_match_get_an_upper_bound():
    a, b = rejected(KEY).expectation(), rejected(KEY, 0.1).expectation()
    assert (a + b).stderr == near(a.stderr + b.stderr, rel=1e-4)
    assert (a - rejected(KEY).expectation()).stderr == 0
    other = rejected(OTHER).expectation()
    assert (a - other).stderr == near(np.hypot(a.stderr, other.stderr), rel=1e-4)


@pytest.mark.parametrize(
    "carry",
    [jax.jit(lambda x: x), copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x)), jax.device_get],
)
def test_all_of_the_correlation_is_in_the_pytree(carry):
    a, b = exp_mean(KEY), exp_mean(OTHER)
    assert (carry(a + b) - b).stderr == near(a.stderr, rel=1e-4)
    assert (carry(a) - a).stderr == 0 and (carry(a) + a).stderr == near(2 * a.stderr)


@extended
@pytest.mark.parametrize("count", [3, 17, 300])
def test_any_number_of_independent_runs_add_in_quadrature_and_pool_their_dof(count):
    job = jax.jit(jax.vmap(lambda k: stream(k, NORMAL, jnp.cos, 64, points="latin")))
    jobs = job(keys(count))
    total, variances = sum(jobs), np.asarray(jobs.stderr, float) ** 2
    assert total.stderr == near(variances.sum() ** 0.5, rel=2e-3 if count < 100 else 0.02)
    assert total.dof == near(7 * variances.sum() ** 2 / np.sum(variances**2), rel=0.05)
    assert total.num_evals == 64 * count
    assert (sum(jobs[::2]) + sum(jobs[1::2])).num_evals == 64 * count
    # The same runs, added in another order, are recognised. Only the rounding is left.
    assert (total - sum(jobs[::-1])).stderr < 0.01 * total.stderr
    assert (total + total).stderr == near(2 * total.stderr, rel=1e-3)


@extended
@pytest.mark.parametrize(
    "start",
    [
        lambda e: mc.Estimate(0.0, 0.0, 0, 0),
        lambda e: jax.tree.map(jnp.zeros_like, e),
        lambda e: 0 * e,
    ],
)
def test_a_scan_can_carry_a_sum(start):
    jobs = jax.vmap(exp_mean)(keys(40))
    total, _ = jax.lax.scan(lambda total, job: (total + job, None), start(jobs[0]), jobs)
    assert total.stderr == near(np.linalg.norm(jobs.stderr), rel=2e-3)
    assert total.value == near(jobs.value.sum(), rel=1e-6)


@pytest.mark.parametrize("stored", [False, pytest.param(True, marks=extended)])
def test_the_covariance_is_that_of_the_means(stored):
    f = lambda x: jnp.stack([x, x + x * x / 2, -x])
    exact = mc.importance_sample(KEY, bell, NORMAL, 2**15)
    estimate = exact.expectation(f) if stored else stream(KEY, NORMAL, f, 2**15)
    truth = np.array([[1, 1, -1], [1, 1.5, -1], [-1, -1, 1]]) / 2**15
    # The correlation of 0.82 is estimated from 256 buckets, with an error of 0.02.
    np.testing.assert_allclose(estimate.cov, truth, rtol=0.12)
    np.testing.assert_allclose(np.diag(estimate.cov), estimate.stderr**2, rtol=1e-6)


@extended
def test_the_covariance_has_a_shape_for_every_kind_of_estimate():
    tree = stream(KEY, NORMAL, lambda x: {"a": x, "b": jnp.stack([x, 1j * x])})
    assert tree.cov.shape == (3, 3) and tree.cov[0, 2] == near(-1j * tree.cov[0, 0], rel=1e-3)
    assert exp_mean(KEY).cov.shape == () and jax.vmap(moments)(keys(2)).cov.shape == (2, 3, 3)
    # A source that all components share is known, unlike the correlations of a vector made by hand.
    by_hand = mc.Estimate(np.ones(2), np.full(2, 0.1), 100, 0)
    np.testing.assert_allclose(by_hand.cov, [[0.01, np.nan], [np.nan, 0.01]], rtol=1e-5)
    shared = mc.Estimate(1.0, 0.1, 100, 0) * np.array([1, -2])
    np.testing.assert_allclose(shared.cov, [[0.01, -0.02], [-0.02, 0.04]], rtol=1e-4)


@extended
def test_a_sample_made_by_hand_is_one_source_even_if_it_is_sorted():
    x, y = np.sort(np.random.default_rng(0).normal(size=(2, COUNT)))
    first, second = (mc.WeightedSample(each, np.zeros(COUNT)) for each in (x, y))
    a, b = first.expectation(), second.expectation()
    assert (a - b).stderr == near(np.hypot(a.stderr, b.stderr), rel=1e-4)
    difference = first.map(jnp.tanh).expectation() - a
    assert difference.stderr == near(np.std(np.tanh(x) - x) / COUNT**0.5, rel=0.2)


@extended
def test_a_concatenated_sample_is_not_taken_to_be_independent_of_its_parts():
    parts = sample(KEY), sample(OTHER)
    whole = jax.tree.map(lambda *rows: jnp.concatenate(rows), *parts)
    mean, second = whole.expectation(), parts[1].expectation()
    assert (mean + second).stderr == near(mean.stderr + second.stderr, rel=1e-4)
    assert (mean - whole.expectation(lambda x: x + 1)).stderr < 1e-3 * mean.stderr


def test_estimates_made_by_hand_are_independent_even_if_they_are_equal():
    parts = [mc.Estimate(1.0, 0.1, 100, 0) for _ in range(50)]
    assert functools.reduce(operator.add, parts).stderr == near(0.1 * 50**0.5, rel=1e-4)


@extended
def test_batches_broadcast_like_their_values():
    runs, one = jax.vmap(exp_mean)(keys(3)), exp_mean(keys(3)[1])
    gaps = runs - one
    expected = np.hypot(runs.stderr, one.stderr) * np.array([1, 0, 1])
    np.testing.assert_allclose(gaps.stderr, expected, rtol=1e-4, atol=1e-5)
    with pytest.raises(IndexError, match="whole estimates"):
        jax.vmap(moments)(keys(3))[..., 1]
    table = np.array([[1.0], [2.0]]) * runs
    assert table.status.shape == table.value.shape == (2, 3)
    assert (table[1, 2] - table[0, 2]).stderr == near(runs.stderr[2], rel=1e-4)
    np.testing.assert_allclose((table - runs).interval()[1][0], 0, atol=1e-5)
