import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from scipy import stats

import jaxmc as mc
from tests.checks import (
    KEY,
    assert_mean,
    assert_within_error,
    beta22,
    follows,
    keys,
    raises_status,
    skewed,
    skewed_cdf,
    standard_normal,
)

UNIT = mc.Uniform(0, 1)
N = 300_000


def polynomial(a, b, c, shift, x):
    return shift + a * jnp.log(x) + b * jnp.log(1 - x) + c * jnp.log(1 + x)


def draw(a, b, c, shift, log_bound, **options):
    """Every target of this form shares one compiled program."""
    target = Partial(polynomial, *map(float, (a, b, c, shift)))
    return mc.rejection_sample(KEY, target, UNIT, N, log_bound=log_bound, **options)


@pytest.mark.parametrize("shift", [0, 1000, -1000])
def test_beta_under_its_exact_bound(shift):
    result = draw(1, 1, 0, math.log(6) + shift, math.log(1.5) + shift)
    assert result.samples.shape == (N,) and result.num_accepted == N
    assert follows(result.samples, lambda x: x**2 * (3 - 2 * x))
    assert not follows(result.samples, stats.beta(2.1, 2.1).cdf)
    assert abs(result.acceptance_rate - 2 / 3) < 4.5 * (2 / 3) * (1 / 3 / N) ** 0.5
    assert abs(np.corrcoef(result.samples[1:], result.samples[:-1])[0, 1]) < 4.5 / N**0.5
    assert_within_error(result.log_normalizer, shift, 0.002)


@pytest.mark.parametrize(
    ("a", "b", "sup", "z", "mean"),
    [
        (2.7, 6.3, 0.00100886010, 2.95285661e-4, 0.2572535),
        (1.7, 5.3, 0.00802146148, 2.33089618e-3, 0.2253976),
    ],
)
def test_skewed_targets_with_given_and_found_bounds(a, b, sup, z, mean):
    found = draw(a, b, -b, 0, None)
    assert 0 <= found.log_bound - math.log(sup) < 0.002
    for result in (draw(a, b, -b, 0, math.log(sup)), found):
        assert follows(result.samples, skewed_cdf(a, b))
        assert_mean(result.samples, mean)
        assert_within_error(result.log_normalizer, math.log(z), 0.002)


def test_a_bound_that_is_low_by_a_tenth_of_a_percent_is_caught():
    for bound in (1.2, 1.4985):
        with raises_status(mc.Status.BOUND_VIOLATED, "0.405"):
            draw(1, 1, 0, math.log(6), math.log(bound))


def test_nan_poles_and_hopeless_rates_are_reported():
    for bound in (1.0, None):
        with raises_status(mc.Status.NAN_DENSITY):
            draw(np.nan, 1, 0, 0, bound)
    with raises_status(mc.Status.UNBOUNDED_RATIO):
        draw(-0.5, 0, 0, 0, None)
    with raises_status(mc.Status.BUDGET_EXHAUSTED, "acceptance rate"):
        draw(1, 1, 0, 0, 25.0)
    with pytest.warns(mc.SamplingWarning, match="rounded"):
        draw(1, 1, 0, 1e7, 1e7)


def test_a_target_that_is_almost_never_hit_ends_with_the_rate_seen():
    far = lambda x: jnp.where(x > 7, standard_normal(x), -jnp.inf)
    with raises_status(mc.Status.BUDGET_EXHAUSTED, "rate below"):
        mc.rejection_sample(KEY, far, mc.Normal(0, 1), 1000, log_bound=0)


def test_a_spent_budget_returns_what_was_obtained():
    options = {"log_bound": math.log(1.5), "max_proposals": 1001, "batch_size": 96, "throw": False}
    result = mc.rejection_sample(KEY, beta22, UNIT, 1e4, **options)
    assert result.status == mc.Status.BUDGET_EXHAUSTED and result.num_proposed == 1001
    np.testing.assert_array_equal(
        np.isnan(result.samples), np.arange(10_000) >= result.num_accepted
    )
    assert 600 < result.num_accepted < 735


@pytest.mark.extended
def test_a_gaussian_in_a_thousand_dimensions_under_its_exact_bound():
    proposal, log_bound = mc.Normal(np.zeros(1000), 1.01), 1000 * math.log(1.01)
    run = jax.jit(
        lambda: mc.rejection_sample(KEY, standard_normal, proposal, 20, log_bound=log_bound)
    )
    compiled = run.lower().compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 2**23
    result = compiled().check()
    assert follows(result.samples, stats.norm.cdf)
    assert stats.gamma(20).ppf(1e-5) < result.num_proposed / 20_959.16 < stats.gamma(20).isf(1e-5)


def test_a_raised_bound_gives_what_it_would_have_given_from_the_start():
    # Too narrow for the search to meet, and flat, so that no local search finds it.
    spiked = lambda x: jnp.where(jnp.abs(x - 0.3) < 1e-6, 1.0, 0.0)
    found = mc.rejection_sample(KEY, spiked, UNIT, 2**22)
    assert 1 <= found.log_bound < 1.02
    given = mc.rejection_sample(KEY, spiked, UNIT, 2**22, log_bound=found.log_bound)
    np.testing.assert_array_equal(found.samples, given.samples)
    assert found.num_proposed == given.num_proposed


def test_one_draw_for_each_of_many_parameters_with_some_invalid_or_hopeless():
    def one(key, a, slack):
        log_bound = a * jnp.log(a / (a + 2)) + 2 * jnp.log(2 / (a + 2)) + slack
        target = lambda x: a * jnp.log(x) + 2 * jnp.log(1 - x)
        return mc.rejection_sample(key, target, UNIT, 1, log_bound=log_bound)

    a = np.linspace(0.5, 30, 100_000, dtype=np.float32)
    slack = np.zeros_like(a)
    a[5], slack[6], slack[7] = np.nan, 40, -5
    result = jax.jit(jax.vmap(one))(keys(len(a)), a, slack)
    failures = [mc.Status.NAN_DENSITY, mc.Status.BUDGET_EXHAUSTED, mc.Status.BOUND_VIOLATED]
    assert result.status[5:8].tolist() == failures and np.count_nonzero(result.status) == 3
    assert np.isnan(result.samples[5:8]).all()
    assert follows(stats.beta(a[8:] + 1, 3).cdf(result.samples[8:, 0]), stats.uniform.cdf)
    alone = jax.jit(one)(keys(len(a))[9], a[9], slack[9])
    assert alone.samples == result.samples[9] and alone.num_proposed == result.num_proposed[9]
    with raises_status(mc.Status.NAN_DENSITY, "3 of 100000"):
        result.check()


@pytest.mark.extended
def test_pytree_points_in_a_scan_under_nested_vmaps(branch):
    proposal = {"x": mc.Uniform([-1, -1], 1), "y": mc.Normal()}
    disc = lambda p: jnp.where(p["x"] @ p["x"] < 1, standard_normal(p["y"]), -jnp.inf)
    one = lambda key: mc.rejection_sample(key, disc, proposal, 1000, log_bound=math.log(4))
    result = jax.lax.map(jax.vmap(jax.vmap(one)), keys(60).reshape(4, 5, 3))
    assert follows(np.sum(np.square(result.samples["x"]), -1), stats.uniform.cdf)
    assert follows(result.samples["y"], stats.norm.cdf)
    assert_mean(result.num_proposed.ravel() / 1000, 4 / math.pi)


@pytest.mark.extended
def test_a_float64_target_with_a_float32_proposal(x64):
    proposal = mc.Uniform(np.float32(0), np.float32(1))
    result = mc.rejection_sample(
        KEY, Partial(skewed, np.array(2.7), np.array(6.3)), proposal, 50_000
    )
    assert result.samples.dtype == np.float32 and follows(result.samples, skewed_cdf(2.7, 6.3))


def test_gradients_are_refused_unless_the_draws_are_held_constant():
    def draws(edge):
        target = lambda x: jnp.where(x < edge, 0.0, -jnp.inf)
        return mc.rejection_sample(KEY, target, UNIT, 8, log_bound=0).samples

    with pytest.raises(TypeError, match="importance_sample"):
        jax.eval_shape(jax.grad(lambda edge: draws(edge).sum()), 0.5)
    held = jax.jit(jax.grad(lambda edge: edge * jax.lax.stop_gradient(draws(edge)).max()))
    assert 0 < held(0.5) < 0.5


def constant(level, x):
    return level


def test_a_masked_batch_resolves_tiny_probabilities_and_checks_its_bound():
    run = lambda key, level, bound: mc.rejection_batch(
        key, Partial(constant, level), UNIT, 4e6, log_bound=bound
    )
    hits = sum(int(run(key, math.log(1e-10), 0).accepted.sum()) for key in keys(25))
    assert hits <= 1
    batch = run(KEY, math.log(0.3), 0)
    np.testing.assert_array_equal(batch.accepted, jnp.log(batch.uniform) < batch.log_ratio)
    assert batch.uniform.min() > 0 and batch.uniform.max() < 1
    assert_mean(batch.accepted, 0.3)
    with raises_status(mc.Status.BOUND_VIOLATED):
        run(KEY, 0.1, 0)


def tiny_triangle(x):
    return jnp.where(x < 3e-5, jnp.log(x), -jnp.inf)


def tiny_stairs(x):
    return jnp.where(x < 2e-4, jnp.log(jnp.ceil(x * 2e4)), -jnp.inf)


def narrow_block(x):
    return jnp.where(jnp.abs(x - 0.3) < 5e-4, math.log(1001), 0.0)


@pytest.mark.extended
@pytest.mark.parametrize(
    ("target", "knots", "levels"),
    [
        (tiny_triangle, np.linspace(0, 3e-5, 99), np.linspace(0, 1, 99) ** 2),
        (tiny_stairs, np.arange(5) * 5e-5, [0, 0.1, 0.3, 0.6, 1]),
        (narrow_block, [0, 0.2995, 0.3005, 1], [0, 0.14975, 0.65025, 1]),
    ],
)
def test_one_draw_under_a_found_bound_is_exact_where_the_search_sees_little(target, knots, levels):
    result = jax.jit(jax.vmap(lambda k: mc.rejection_sample(k, target, UNIT, 1)))(keys(250))
    assert follows(result.check().samples, lambda x: np.interp(x, knots, levels))
    assert not result.doubt.any()


@pytest.mark.extended
def test_a_found_bound_that_the_budget_left_unconfirmed_is_doubted():
    with pytest.warns(mc.SamplingWarning, match="max_proposals"):
        result = mc.rejection_sample(KEY, tiny_stairs, UNIT, 1, max_proposals=60_000)
    assert result.doubt == mc.Doubt.COLLAPSED and result.num_proposed < 60_000
