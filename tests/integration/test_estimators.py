import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

import jaxmc as mc
from tests.checks import (
    KEY,
    assert_mean,
    assert_within_error,
    coverage,
    keys,
    raises_status,
    standard_normal,
)

UNIT = mc.Uniform(0, 1)


def tent(x):
    return 1 - 2 * jnp.abs(x - 0.5)


@pytest.mark.parametrize(
    ("proposal", "variance", "on_grid"),
    [(UNIT, 1 / 12, 0.5), (mc.Beta(2, 2), 0.00752957, 0.5000173)],
)
@pytest.mark.extended
def test_a_tent_from_two_proposals_at_random_and_on_midpoints(proposal, variance, on_grid):
    estimate = mc.integrate(KEY, tent, proposal, 1_000_003)
    assert_within_error(estimate, 0.5, 3e-4)
    assert estimate.stderr**2 * 1_000_003 == pytest.approx(variance, rel=0.01)
    assert estimate.num_evals == 1_000_003
    grid = mc.integrate(KEY, tent, proposal, 100, points="midpoint")
    assert grid.value == pytest.approx(on_grid, abs=4e-7) and np.isnan(grid.stderr)


CURVES = [
    lambda x: 4 * jnp.sqrt(1 - x**2),
    lambda x: 4 / (1 + x**2),
    lambda x: jnp.exp(-(x**2) / 2),
    jnp.sin,
]


def curve(number, x):
    return jax.lax.switch(number, CURVES, x)


@pytest.mark.extended
def test_hit_or_miss():
    run = lambda i, domain, low, high: mc.hit_or_miss(
        KEY, Partial(curve, np.array(i)), domain, 1e6, f_min=low, f_max=high
    )
    assert_within_error(run(0, (0, 1), 0, 4), math.pi, 0.0017)
    assert_within_error(run(1, mc.Uniform(0, 5), 0, 4), 5.4936031, 0.009)
    assert_within_error(run(2, (-6, 6), 0, 1), 2.5066283, 0.005)
    assert_within_error(run(3, (0, 5), -1, 1), 1 - math.cos(5), 0.005)
    with raises_status(mc.Status.BOUND_VIOLATED, "f_max"):
        run(1, (0, 5), 0, 3.9)


@pytest.mark.extended
def test_billions_of_draws_neither_saturate_nor_cancel_nor_wrap():
    f = lambda x: (1e4 + (x - 0.5) * 12**0.5, 0.1)
    count = 2**31 + 2**20
    program = jax.jit(lambda: mc.expectation(KEY, f, UNIT, count)).lower().compile()
    assert program.memory_analysis().temp_size_in_bytes < 2**24
    estimate = program()
    assert int(estimate.num_evals) == count and estimate.value == (1e4, np.float32(0.1))
    # The error bar cannot be finer than the rounding of a value near 1e4.
    assert count**-0.5 < estimate.stderr[0] < 1e-3 and estimate.stderr[1] == 0


@pytest.mark.parametrize("points", ["iid", "antithetic", "latin", "sobol", "halton"])
@pytest.mark.extended
@pytest.mark.sampled
def test_intervals_cover_for_every_kind_of_points(points):
    def run(key):
        target, proposal = lambda x: standard_normal(x - 0.5), mc.Normal(np.zeros(2), 1.5)
        f = lambda x: {"wave": jnp.cos(x[0] - 0.5), "mean": x, "zero": 0}
        streamed = mc.expectation(key, f, proposal, 3001, log_target=target, points=points)
        stored = mc.importance_sample(key, target, proposal, 3001, points=points)
        return (
            streamed,
            stored.expectation(),
            mc.log_normalizer(key, target, proposal, 3001, points=points),
        )

    streamed, stored, normalizer = jax.jit(jax.vmap(run))(keys(1000))
    assert not streamed.value["zero"].any() and not streamed.stderr["zero"].any()
    wave = streamed._replace(value=streamed.value["wave"], stderr=streamed.stderr["wave"])
    rates = np.hstack(
        [coverage(wave, math.exp(-0.5)), coverage(stored, 0.5), coverage(normalizer, 0)]
    )
    assert np.all((rates > 0.92) & (rates < 0.98)), rates


@pytest.mark.extended
def test_keister_and_an_asian_call_with_sobol_points():
    for dim, exact in [(9, -71.633234), (25, -1356914.1)]:
        keister = lambda x: jnp.cos(jnp.linalg.norm(x)) * jnp.exp(-x @ x)
        estimate = mc.integrate(
            KEY, keister, mc.Normal(np.zeros(dim), 0.5**0.5), 2**18, points="sobol"
        )
        assert_within_error(estimate, exact, 4e-4 * abs(exact))

    def call(z):
        logs = math.log(100) + jnp.cumsum((0.03 - 0.02) * 0.1 + 0.2 * 0.1**0.5 * z)
        return math.exp(-0.06) * jnp.maximum(jnp.exp(jnp.mean(logs)) - 100, 0)

    assert_within_error(
        mc.expectation(KEY, call, mc.Normal(np.zeros(10)), 2**18, points="sobol"), 5.3425607, 0.003
    )


def test_tolerances_stop_early_or_report_a_spent_budget():
    run = lambda shift, **options: mc.integrate(
        KEY, Partial(lambda s, x: jnp.sqrt(x - s), shift), UNIT, 1e7, **options
    )
    estimate = run(0.0, rtol=1e-3)
    assert_within_error(estimate, 2 / 3, 6.7e-4)
    assert 125_000 < estimate.num_evals < 150_000
    with raises_status(mc.Status.NOT_CONVERGED, "10,000,000 evaluations"):
        run(0.0, atol=1e-6)
    with raises_status(mc.Status.NAN_INTEGRAND):
        run(0.01, rtol=1e-3)
    with pytest.raises(TypeError, match="fix num_samples"):
        jax.eval_shape(jax.grad(lambda s: run(s, rtol=1e-3).value), 0.0)


def test_several_controls_with_one_repeated_and_one_constant():
    g = lambda x: jnp.array([x, x**2, x, 1])
    estimate = mc.integrate(KEY, jnp.exp, UNIT, 300_000, control=(g, [1 / 2, 1 / 3, 1 / 2, 1]))
    assert_within_error(estimate, math.e - 1, 1.1e-5)
    assert estimate.stderr * 300_000**0.5 == pytest.approx(0.00528, rel=0.05)
    with raises_status(mc.Status.CONTROL_MISMATCH):
        mc.integrate(KEY, jnp.exp, UNIT, 300_000, control=(g, [1 / 2, 1 / 2, 1 / 2, 1]))


@pytest.mark.extended
def test_gradients_through_the_integrand_the_target_and_the_proposal():
    def estimates(theta, key):
        a, b, c = theta
        coin = mc.Categorical(jnp.array([0, c]))
        return jnp.stack(
            [
                mc.expectation(
                    key,
                    lambda x: a * x**2,
                    mc.Normal(c, 2),
                    5000,
                    log_target=lambda x: -0.5 * (x - b) ** 2,
                ).value,
                mc.integrate(key, lambda x: a * x, mc.Uniform(0, c), 5000).value,
                mc.expectation(key, lambda k: 100 + a * k, coin, 5000).value,
            ]
        )

    p = 1 / (1 + math.exp(-0.5))
    expected = [[2, 4, 0], [0.125, 0, 1], [p, 0, 2 * p * (1 - p)]]
    assert_mean(
        jax.jit(jax.vmap(jax.jacrev(estimates), (None, 0)))(jnp.array([2, 1, 0.5]), keys(100)),
        np.array(expected),
    )


def test_streamed_weights_that_collapse_warn_and_shifts_change_only_the_normaliser(x64):
    run = lambda centre, shift: mc.log_normalizer(
        KEY, Partial(lambda c, s, x: s + standard_normal(x - c), centre, shift), mc.Normal(), 3e5
    )
    assert run(0.5, 1000.0).value - 1000 == pytest.approx(float(run(0.5, 0.0)), abs=1e-9)
    with pytest.warns(mc.SamplingWarning, match="few points"):
        run(8.0, 0.0)
    with raises_status(mc.Status.ZERO_WEIGHTS):
        run(0.0, -np.inf)


@pytest.mark.extended
def test_rao_blackwellising_keeps_the_mean_and_removes_the_inner_variance():
    g = mc.rao_blackwellize(lambda x, y: x + y**2, lambda x: mc.Normal(x, 1))
    estimate = mc.expectation(KEY, g, mc.Normal(), 100_000)
    assert_within_error(estimate, 2, 0.006)
    assert estimate.stderr**2 * 100_000 == pytest.approx(3, rel=0.05)
    step = mc.rao_blackwellize(lambda x, y: y > 1.3, lambda x: mc.Exponential(x))
    assert jax.jit(step)(2.0) == pytest.approx(math.exp(-2.6), abs=2e-5)
    finite = mc.rao_blackwellize(
        lambda x, k: x * k, lambda x: mc.Categorical(jnp.log(jnp.array([1, x, 2])))
    )
    assert jax.jit(finite)(5.0) == pytest.approx(5 * 9 / 8)


@pytest.mark.extended
def test_a_missed_tolerance_reports_what_it_reached_and_is_nan_when_traced():
    run = lambda **options: mc.expectation(KEY, jnp.cos, mc.Normal(), 2**15, rtol=1e-5, **options)
    reached = run(throw=False)
    with raises_status(mc.Status.NOT_CONVERGED, f"at {reached.value:.4f} ± {reached.stderr:.4f}"):
        run()
    traced = jax.jit(run)()
    assert np.isnan([traced.value, traced.stderr]).all() and traced.status == reached.status


@pytest.mark.extended
def test_a_control_with_rare_large_values_is_given_time_to_reach_its_mean():
    control = lambda z: z + 1e4 * (z > 4)
    mean = 1e4 * math.erfc(8**0.5) / 2

    def run(key):
        f = lambda z: control(z) + jnp.cos(z)
        return mc.expectation(key, f, mc.Normal(), 1e7, control=(control, mean), atol=0.01)

    runs = jax.lax.map(run, keys(20)).check()
    assert np.all(np.abs(runs.value - mean - math.exp(-0.5)) < 4.5 * runs.stderr)
