import pickle
import signal
import threading
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, special

import jaxmc as mc
from tests.checks import KEY, assert_within_error, compilations, keys

PLANE, WIDE = mc.Normal(np.zeros(2)), mc.Normal(np.zeros(2), 2)
LOG_2PI = np.log(2 * np.pi)


class Bell:
    """A batched log-density that records its points."""

    def __init__(self):
        self.points = []

    def __call__(self, x):
        assert type(x) is np.ndarray and x.dtype == np.float64
        self.points += [row.tobytes() for row in x]
        return -0.5 * np.sum(x**2, axis=1)


# Each row has a call that gives an estimate, and the true value.
CALLS = {
    "padded": (lambda f: mc.expectation(KEY, f, PLANE, 300_001), -1),
    "sobol": (lambda f: mc.log_normalizer(KEY, f, WIDE, 1003, points="sobol"), LOG_2PI),
    "importance": (lambda f: mc.importance_sample(KEY, f, WIDE, 300_001).log_normalizer, LOG_2PI),
    "rejection": (lambda f: mc.rejection_sample(KEY, f, WIDE, 300).log_normalizer, LOG_2PI),
    "posterior": (lambda f: mc.sample_posterior(KEY, f, WIDE, 500).log_normalizer, LOG_2PI),
    "rare": (lambda f: mc.rare_event(KEY, lambda x: 12 + f(x), PLANE, 20_000).log_probability, -12),
}


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.extended] * (n != "rejection")) for n in CALLS]
)
def test_each_point_is_evaluated_once_and_counted(name):
    (call, truth), bell = CALLS[name], Bell()
    estimate = call(mc.from_numpy(bell, batched=True))
    assert_within_error(estimate, truth, 0.1)
    assert len(bell.points) == len(set(bell.points)) == estimate.num_evals
    assert name != "rejection" or estimate.num_evals < 2**14 + 4000


@pytest.mark.tracing
@pytest.mark.extended
def test_float64_goes_both_ways_when_only_this_thread_has_x64(x64):
    f = lambda x: 1e-9 * x + 1
    means = [mc.expectation(KEY, g, mc.Normal(), 10_000) for g in (f, mc.from_numpy(f))]
    assert means[1].value == pytest.approx(float(means[0].value), abs=1e-15) and means[0].value != 1


@pytest.mark.extended
def test_booleans_large_integers_and_tiny_values():
    is_large = mc.from_numpy(lambda x: x > 1, batched=True)
    assert np.min(mc.sample_where(KEY, is_large, mc.Normal(), 50).samples) > 1
    assert_within_error(mc.expectation(KEY, is_large, mc.Normal(), 4096), 0.158655, 0.01)
    with pytest.raises(TypeError, match="returned booleans"):
        mc.importance_sample(KEY, is_large, mc.Normal(), 100)
    with pytest.raises(TypeError, match="must return booleans"):
        mc.sample_where(KEY, mc.from_numpy(np.sin), mc.Normal(), 50)
    assert mc.from_numpy(lambda n: n**3)(jnp.int32(2000)) == 8e9
    signs = jax.vmap(mc.from_numpy(lambda x: 1e-60 * x))(jnp.array([-1.0, 0, 1]))
    np.testing.assert_array_equal(jnp.sign(signs), [-1, 0, 1])


@pytest.mark.extended
def test_the_search_for_a_bound_needs_no_gradient():
    for dim, scale in ((5, 100), (50, 1.1)):
        proposal = mc.Normal(np.zeros(dim), scale)
        found = mc.find_log_bound(KEY, mc.from_numpy(Bell(), batched=True), proposal)
        assert found == pytest.approx(dim * (np.log(scale) + LOG_2PI / 2), abs=0.01)


@pytest.mark.extended
def test_equal_numbers_in_another_shape_are_another_point():
    rows = mc.from_numpy(len)
    condition = lambda x: rows(x.reshape(2, 3)) != rows(x.reshape(3, 2))
    result = mc.sample_where(KEY, condition, mc.Normal(np.zeros(6)), 8, max_proposals=8)
    assert result.acceptance_rate == 1 and result.num_evals == 16


@pytest.mark.tracing
@pytest.mark.extended
def test_pytrees_vectors_transformations_and_the_cache():
    def roots(x):
        root = optimize.brentq(lambda r: r**3 - x["cube"], 0, 2)
        return [root, x["class"]]

    inputs = {"cube": mc.Uniform(), "class": mc.Categorical(probs=[0.2, 0.8])}
    mean = lambda key: mc.expectation(key, mc.from_numpy(roots, shape=2), inputs, 2000)
    first = mean(KEY)
    assert_within_error(first, np.array([0.75, 0.8]), 0.02)
    with compilations() as compiled:
        np.testing.assert_array_equal(mean(KEY).value, first.value)
    assert not compiled
    both = jax.jit(jax.vmap(mean))(jnp.stack([KEY, keys(1)[0]]))
    np.testing.assert_allclose(both.value[0], first.value, rtol=1e-5)
    assert pickle.loads(pickle.dumps(mc.from_numpy(np.hypot)))(3.0, 4.0) == 5


@pytest.mark.extended
def test_a_gradient_uses_the_score_function_or_is_refused_by_name():
    def mean(loc, scale):
        f = lambda x: scale * mc.from_numpy(special.ndtr, batched=True)(x)
        return mc.expectation(KEY, f, mc.Normal(loc), 300_001).value

    slopes = jax.grad(mean, (0, 1))(0.0, 1.0)
    np.testing.assert_allclose(slopes, [0.5 / np.sqrt(np.pi), 0.5], atol=0.004)
    with pytest.raises(TypeError, match=r"gradient of Bell.*from_numpy"):
        mc.laplace_proposal(mc.from_numpy(Bell(), batched=True), np.ones(2))


@pytest.mark.tracing
def test_the_users_exception_comes_through_and_bad_results_are_explained():
    error, plan = KeyError("no mesh"), []

    def scripted(x):
        return plan[0](x)

    def fail(x):
        raise error

    def run(behaviour):
        plan[:] = [behaviour]
        return mc.importance_sample(KEY, mc.from_numpy(scripted), PLANE, 5000)

    with pytest.raises(KeyError) as caught:
        run(fail)
    assert caught.value is error and error.__context__ is None
    with pytest.raises(ValueError, match=r"returned shape \(2,\).*shape="):
        run(np.sin)
    with pytest.raises(TypeError, match="real numbers; it returned None"):
        run(lambda x: None)
    assert run(lambda x: -0.5 * x @ x).log_normalizer.value == pytest.approx(LOG_2PI, abs=1e-4)
    with pytest.raises(TypeError, match=r"jaxmc\.from_numpy"):
        mc.importance_sample(KEY, special.ndtr, mc.Normal(), 100)


@pytest.mark.tracing
@pytest.mark.extended
def test_ctrl_c_stops_the_evaluations():
    calls = []

    def slow(x):
        calls.append(x)
        if len(calls) == 5:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        time.sleep(0.005)
        return x

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            mc.expectation(KEY, mc.from_numpy(slow), mc.Normal(), 10_000)
    finally:
        signal.signal(signal.SIGINT, previous)
    count = len(calls)
    time.sleep(0.1)
    assert len(calls) == count < 10
