import dataclasses
import pickle

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc as mc
from tests.checks import KEY, beta22, raises_status

UNIT = mc.Uniform(0, 1)


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: mc.rejection_sample(0, beta22, UNIT, 10), TypeError, r"jax.random.key\(seed\)"),
        (lambda: UNIT.sample(jax.random.split(KEY)), ValueError, "single key"),
        (lambda: mc.rejection_sample(KEY, UNIT, beta22, 10), TypeError, "order of the arguments"),
        (lambda: mc.importance_sample(KEY, beta22, 10, UNIT), TypeError, "must be a distribution"),
        (lambda: mc.importance_sample(KEY, beta22, stats.gamma, 10), TypeError, "SciPy"),
        (lambda: mc.importance_sample(KEY, beta22, UNIT, 2.5), ValueError, "whole number"),
        (lambda: mc.importance_sample(KEY, beta22, UNIT, 0), ValueError, "from 1"),
        (lambda: mc.rejection_sample(KEY, beta22, UNIT, 2**31), ValueError, "from 1 to"),
        (lambda: jax.jit(lambda n: mc.integrate(KEY, beta22, UNIT, n))(9), TypeError, "static"),
        (lambda: mc.integrate(KEY, beta22, UNIT, 9, points="Sobol"), ValueError, "'sobol'"),
        (lambda: mc.resample_indices(KEY, [0, 0], method="x"), ValueError, "'systematic'"),
        (lambda: mc.resample_indices(KEY, np.zeros((2, 2))), ValueError, "vmap"),
        (lambda: mc.rejection_sample(KEY, np.log, UNIT, 9), TypeError, "jax.numpy"),
        (lambda: mc.integrate(KEY, lambda x: 1 if x else 0, UNIT, 9), TypeError, "jnp.where"),
        (lambda: mc.rejection_sample(KEY, lambda x: x > 0, UNIT, 9), TypeError, "indicator"),
        (lambda: mc.rejection_sample(KEY, abs, mc.Normal([0, 0]), 9), ValueError, "jnp.sum"),
        (lambda: mc.rejection_sample(KEY, abs, UNIT, 9, log_bound=np.inf), ValueError, "finite"),
        (lambda: mc.Normal(0, [1, -2]), ValueError, "scale must be positive and finite; got -2"),
        (lambda: mc.Normal([0, 0], [1, 1, 1]), ValueError, "broadcast"),
        (lambda: mc.Normal("a"), TypeError, "real number"),
        (lambda: mc.Uniform(1, 1), ValueError, "low < high"),
        (lambda: mc.MultivariateNormal([0, 0], [[1, 2], [2, 1]]), ValueError, "positive definite"),
        (lambda: mc.MultivariateNormal([0, 0], [[1, 0], [1, 1]]), ValueError, "symmetric"),
        (lambda: mc.Normal([0, 0]).log_prob(np.zeros(3)), ValueError, "point's shape"),
        (lambda: mc.Normal([0, 0]).cdf(0.0), TypeError, "one-dimensional"),
        (lambda: mc.Custom(log_prob=beta22), ValueError, "sample= or icdf="),
        (lambda: mc.WeightedSample(np.zeros(3), np.zeros(2)), ValueError, "one row per"),
    ],
)
def test_mistakes_are_refused_with_their_cause(call, error, words):
    with pytest.raises(error, match=words):
        call()


def test_a_changed_object_is_not_served_from_the_cache():
    @dataclasses.dataclass
    class Shifted:
        shift: float

        def sample(self, key, shape=()):
            return jnp.full(shape, self.shift)

        def log_prob(self, x):
            return 0.0

    proposal = Shifted(1.0)
    for proposal.shift in (1.0, 2.0):
        assert mc.importance_sample(KEY, abs, proposal, 2).samples[0] == proposal.shift


def test_legacy_and_typed_keys_agree_and_none_is_reused():
    def run(key):
        first, second = jax.random.split(key)
        proposal = (UNIT, mc.Custom(jax.random.normal, lambda x: -0.5 * x**2))
        weighted = mc.importance_sample(first, lambda x: beta22(x[0]) - x[1] ** 2, proposal, 20)
        return mc.resample(second, weighted).samples

    with jax.debug_key_reuse(True):
        typed = jax.jit(run)(jax.random.key(3))
    chex.assert_trees_all_equal(typed, jax.jit(run)(jax.random.PRNGKey(3)))


def test_results_are_immutable_pytrees_that_print_briefly():
    estimate = mc.Estimate(jnp.array(0.73124), jnp.array(0.00041), jnp.array(9), jnp.int32(0))
    assert repr(estimate) == "0.73124 ± 0.00041"
    assert repr(mc.Normal(0, [1, 2])) == "Normal(loc=[0, 0], scale=[1, 2])"
    assert repr(pickle.loads(pickle.dumps(jax.tree.map(lambda x: x, estimate)))) == repr(estimate)
    with pytest.raises(dataclasses.FrozenInstanceError):
        estimate.value = 0
    failed = jax.tree.map(lambda x: jnp.stack([x, x]), estimate)._replace(status=jnp.array([0, 5]))
    with raises_status(mc.Status.ZERO_WEIGHTS, "1 of 2 failed") as caught:
        failed.check()
    assert pickle.loads(pickle.dumps(caught.value)).status == mc.Status.ZERO_WEIGHTS


@pytest.mark.parametrize("dof", [1, 2, 15, 500, np.inf])
def test_intervals_use_the_t_quantile(dof):
    _, upper = mc.Estimate(np.zeros(()), np.ones(()), 0, 0, dof).interval(0.99)
    assert upper == pytest.approx(stats.t(dof).ppf(0.995), rel=1e-5)


@pytest.mark.parametrize("points", ["iid", "antithetic", "latin"])
def test_estimators_and_their_gradients_trace_under_strict_promotion(points):
    options = {"points": points, "log_target": beta22, "control": (jnp.square, 0.3), "atol": 0.1}
    mean = lambda a: mc.expectation(KEY, jnp.sign, mc.Gamma(a), 99, log_target=beta22).value
    calls = lambda: (
        mc.expectation(KEY, jnp.sin, UNIT, 1e5, **options).stderr,
        mc.importance_sample(KEY, beta22, UNIT, 1024, points=points).expectation().stderr,
        jax.grad(mean)(2.0) if points == "iid" else 0.0,
    )
    with jax.numpy_dtype_promotion("strict"):
        assert [x.dtype for x in jax.eval_shape(calls)] == [np.float32] * 3
