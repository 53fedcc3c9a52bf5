"""Error bars on the inputs that most tempt them to be too small."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import stats

import jaxmc as mc
from tests.checks import KEY, assert_mean, assert_within_error, coverage, keys, raises_status

NORMAL, UNIT = mc.Normal(), mc.Uniform(0, 1)
pytestmark = pytest.mark.extended


def repeated(run, count, *arguments):
    return jax.jit(lambda: jax.lax.map(lambda key: run(key, *arguments), keys(count)))()


@pytest.mark.parametrize("points", ["antithetic", "latin", "sobol", "halton"])
@pytest.mark.sampled
def test_steps_that_every_replicate_straddles_alike(points):
    # Each edge is a tenth or a fifth of a stratum from a boundary, or just off the centre.
    edges = np.array([100.1, 300.2, 256.1, 505.8], np.float32) / 512
    f = lambda u: jnp.concatenate([u[0] < edges, jnp.sin(6 * u[1]) + (u[0] < edges)])
    truth = np.append(edges, edges + (1 - math.cos(6)) / 6)
    square = mc.Uniform(np.zeros(2), 1)

    def run(key):
        stored = mc.importance_sample(key, lambda u: 0.0, square, 4096, points=points)
        walled = lambda u: jnp.where(u < edges[1], u, -jnp.inf)
        steep = lambda u: jnp.tanh(1e6 * (edges[0] - u))
        return (
            mc.expectation(key, f, square, 4096, points=points),
            stored.expectation(f),
            mc.log_normalizer(key, walled, UNIT, 4096, points=points),
            mc.expectation(key, steep, UNIT, 4096, points=points),
        )

    truths = truth, truth, math.log(math.expm1(edges[1])), 2 * edges[0] - 1
    for estimate, exact in zip(repeated(run, 600), truths, strict=True):
        assert np.all(coverage(estimate, exact) > 0.92) and np.mean(estimate.doubt != 0) <= 0.02


@pytest.mark.parametrize("points", ["iid", "sobol"])
def test_error_bars_allow_for_the_rounding_of_points_far_from_zero(points):
    f = lambda x: ((x - 1e5) ** 2, x > 1e5 + 0.25)
    estimate = mc.expectation(KEY, f, mc.Uniform(1e5, 1e5 + 1), 2**22, points=points)
    errors = np.array(estimate.value) - [1 / 3, 0.75]
    assert np.all(np.abs(errors) < 3 * np.array(estimate.stderr))
    assert np.all(np.array(estimate.stderr) < [2e-4, 5e-3])


def test_a_smooth_integrand_keeps_the_accuracy_of_sobol_points(x64):
    estimates = repeated(lambda k: mc.integrate(k, jnp.exp, UNIT, 2**16, points="sobol"), 100)
    error = np.sqrt(np.mean((estimates.value - (math.e - 1)) ** 2))
    assert error < 4e-7 and np.median(estimates.stderr) < 2 * error


@pytest.mark.parametrize("points", ["sobol", "latin"])
def test_a_tolerance_on_a_rare_step_is_really_met(points):
    run = lambda k: mc.expectation(k, lambda x: x > 2.7, NORMAL, 2**23, points=points, rtol=3e-3)
    estimates = repeated(run, 60).check()
    limit = 3e-3 * (stats.chi2(60).isf(1e-3) / 60) ** 0.5  # If every run's error just meets rtol.
    assert np.sqrt(np.mean((estimates.value / stats.norm.sf(2.7) - 1) ** 2)) < limit


@pytest.mark.parametrize("points", ["latin", "sobol"])
def test_stopping_does_not_pick_out_lucky_error_bars(points):
    # Neither kind of points helps here, so that the error is 1 / sqrt(n), and checks are many.
    f = lambda x: 2**0.5 * jnp.sin(3e4 * jnp.sum(x * jnp.arange(1.0, 4.0) ** 0.5))
    cube, goal = mc.Uniform(np.zeros(3), 1), 100_000**-0.5
    estimates = repeated(lambda k: mc.expectation(k, f, cube, 1e8, points=points, atol=goal), 400)
    assert np.mean(1 / estimates.num_evals) < goal**2 and np.mean(estimates.num_evals) < 3e5
    assert coverage(estimates.check(), 0) > 0.93 and np.all(estimates.stderr <= goal)


@pytest.mark.parametrize(("points", "count"), [("iid", 1000), ("antithetic", 300_001)])
def test_nearly_equal_weights_keep_their_variance(points, count):
    proposal = mc.Normal(0, 1.0002)
    estimates = repeated(
        lambda k: mc.log_normalizer(k, norm.logpdf, proposal, count, points=points), 50
    )
    # The weights' standard deviation is sqrt(2) times the relative error of the scale.
    expected = 2**0.5 * 2e-4 / math.sqrt(count / (1 + (points == "antithetic")))
    assert np.median(estimates.stderr) == pytest.approx(expected, rel=0.1)


def test_a_nearly_perfect_control_leaves_the_right_variance():
    f = lambda x: 3 * x + 1e-4 * x * x
    estimate = mc.expectation(KEY, f, NORMAL, 10_000, control=(lambda x: x, 0))
    assert estimate.stderr == pytest.approx(1e-4 * (2 / 10_000) ** 0.5, rel=0.1)
    assert_within_error(estimate, 1e-4, 2e-6)


def call(strike):
    d = (-np.log(strike) - 0.02) / 0.2
    payoff = lambda z: jnp.maximum(jnp.exp(0.2 * z - 0.02) - strike, 0)
    return payoff, stats.norm.cdf(d + 0.2) - strike * stats.norm.cdf(d)


@pytest.mark.parametrize("count", [3000, 30_000, 100_000])
def test_a_control_with_few_hits_is_neither_refused_nor_believed(count):
    (f, truth), control = call(1.7), call(1.8)
    estimates = repeated(lambda k: mc.expectation(k, f, NORMAL, count, control=control), 1000)
    assert coverage(estimates.check(), truth) > 0.92 and np.mean(estimates.doubt != 0) <= 0.02


def test_a_control_that_is_constant_but_for_rounding_is_no_mismatch():
    control = lambda x: 0.3 * (jnp.sin(x) ** 2 + jnp.cos(x) ** 2), 0.3
    assert_within_error(
        mc.expectation(KEY, jnp.cos, NORMAL, 1e6, control=control), math.exp(-0.5), 5e-4
    )
    with raises_status(mc.Status.CONTROL_MISMATCH):
        mc.expectation(KEY, jnp.cos, NORMAL, 1e6, control=(control[0], 0.301))


def test_a_handful_of_draws():
    def run(key):
        draws = mc.rejection_sample(key, jnp.log, UNIT, 1, log_bound=2.0)
        stored = mc.importance_sample(key, norm.logpdf, NORMAL, 4).expectation()
        return mc.expectation(key, jnp.asarray, NORMAL, 4), stored, draws.log_normalizer

    for estimate, truth in zip(repeated(run, 2000), (0, 0, math.log(0.5)), strict=True):
        assert coverage(estimate, truth) > 0.92
    assert mc.expectation(KEY, jnp.sin, NORMAL, 1).stderr == np.inf


def test_complex_integrands_in_every_estimator():
    wave, exact = lambda x: jnp.exp(1j * (x + 1)), np.exp(1j - 0.5)
    on_unit, sd = (np.exp(2j) - np.exp(1j)) / 1j, (1 - math.exp(-1)) ** 0.5
    plain = mc.expectation(KEY, lambda x: {"z": wave(x), "x": x}, NORMAL, 10_000)
    assert plain.stderr["z"].dtype == np.float32 and plain.value["x"].dtype == np.float32
    assert plain.stderr["z"] == pytest.approx(sd / 100, rel=0.03) and "j) ± " in repr(plain)
    lower, upper = (end["z"] for end in plain.interval())
    assert lower.real < exact.real < upper.real and lower.imag < exact.imag < upper.imag

    weighted = mc.importance_sample(KEY, norm.logpdf, mc.Normal(0, 1.5), 10_000)
    control = lambda x: (1j * x, x * x), (0j, 1)
    given = mc.rao_blackwellize(lambda x, y: wave(y), lambda x: mc.Normal(x, 0.75**0.5))
    for estimate, largest in [
        (mc.expectation(KEY, wave, mc.Normal(0, 1.5), 10_000, log_target=norm.logpdf), 0.01),
        (mc.expectation(KEY, wave, NORMAL, 1e7, rtol=0.002, points="latin"), 0.0013),
        (mc.expectation(KEY, wave, NORMAL, 10_000, control=control), 0.005),
        (mc.expectation(KEY, given, mc.Normal(0, 0.5), 1000), 0.012),
        (weighted.expectation(wave), 0.01),
        (weighted.expectation(wave, self_normalize=False), 0.01),
        (mc.resample(KEY, weighted.map(wave)).expectation(), 0.012),
    ]:
        assert_within_error(estimate, exact, largest)
    grid = mc.vegas_proposal(KEY, wave, 0.0, 1.0, 4096)
    assert_within_error(mc.integrate(KEY, wave, grid, 10_000), on_unit, 0.004)
    assert_within_error(mc.hit_or_miss(KEY, wave, UNIT, 10_000, f_min=-1, f_max=1), on_unit, 0.012)
    with pytest.raises(TypeError, match=r"jnp\.real"):
        weighted.map(wave).quantile(0.5)


def test_points_of_zero_weight_add_nothing_to_a_gradient():
    def estimates(t, key):
        # Neither the target nor f is defined below zero.
        target = lambda x: jnp.where(x > 0, (t - 1) * jnp.log(x) - x, -jnp.inf)
        f, proposal = lambda x: t * jnp.sqrt(x) ** 2, mc.StudentT(3, 2, 2)
        streamed = mc.expectation(key, f, proposal, 20_000, log_target=target)
        return jnp.stack(
            [
                streamed.value,
                mc.importance_sample(key, target, proposal, 20_000).expectation(f).value,
            ]
        )

    assert_mean(repeated(lambda k: jax.jacrev(estimates)(2.0, k), 40), 4.0)
    assert_mean(repeated(lambda k: jax.jacfwd(jax.jacrev(estimates))(2.0, k), 40), 2.0)


def test_a_batch_with_no_living_point_adds_nothing_to_a_gradient():
    rare = lambda x: jnp.where(x > 4.5, 0, -jnp.inf)
    mean = lambda t: (
        mc.expectation(KEY, lambda x: t * jnp.log(x - 4.5), NORMAL, 2e6, log_target=rare).value
    )
    value, derivative = jax.jit(jax.value_and_grad(mean))(1.0)
    assert derivative == pytest.approx(float(value), rel=1e-5)
