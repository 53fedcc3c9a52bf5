"""Derivatives through exact draws."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc as mc
from tests.checks import KEY, assert_mean, keys

extended = pytest.mark.extended
WIDE = mc.Normal(0, 2)


def plain(key, log_target, count):
    return mc.rejection_sample(key, log_target, WIDE, count, log_bound=2.5)


def figures(sampler, key, count, theta):
    """For N(mean, 1 / precision): E[factor x^2] and log Z."""
    mean, precision, factor = theta
    result = sampler(key, lambda x: -0.5 * precision * (x - mean) ** 2, count)
    moment = result.expectation(lambda x: factor * x * x)
    return jnp.stack([moment.value, result.log_normalizer.value])


@pytest.mark.parametrize(
    "sampler", [plain, pytest.param(mc.adaptive_rejection_sample, marks=extended)]
)
def test_gradients_are_unbiased_from_two_draws_in_each_run(sampler):
    slopes = lambda key: jax.jacfwd(lambda t: figures(sampler, key, 2, t))(jnp.array([0.5, 2, 3]))
    # With no Bessel's correction, the first two would be half of these.
    assert_mean(jax.jit(jax.vmap(slopes))(keys(20_000)), [[3, -0.75, 0.75], [0, -0.25, 0]])


@extended
def test_second_derivatives_hold_with_a_searched_bound_and_a_moving_proposal():
    def moments(mean):
        result = mc.rejection_sample(KEY, lambda x: x * mean - x * x / 2, mc.Normal(mean, 2), 1e6)
        return jnp.stack([result.expectation(lambda x: x > 1).value, result.log_normalizer.value])

    density = np.exp(-0.125) / (2 * np.pi) ** 0.5
    np.testing.assert_allclose(jax.jacrev(moments)(0.5), [density, 0.5], atol=0.005)
    np.testing.assert_allclose(jax.hessian(moments)(0.5), [density / 2, 1], atol=0.01)


def test_the_target_is_not_evaluated_again_unless_a_gradient_is_taken():
    def run(mean):
        result = plain(KEY, lambda x: jnp.cos(x - mean) - x * x, 64)
        return result.expectation().value, result.log_normalizer.value

    count = lambda f: jax.jit(f).lower(0.5).as_text().count("stablehlo.cosine")
    assert count(run) == 1 and "stablehlo.sine" not in jax.jit(run).lower(0.5).as_text()


def between(edge, log_density):
    return lambda x: jnp.where((x > 0) & (x < edge), log_density(x), -jnp.inf)


@pytest.mark.parametrize(
    ("value", "words"),
    [
        (lambda t: plain(KEY, lambda x: -t * x * x, 9).samples.sum(), r"result.expectation\(f\)"),
        (lambda t: plain(KEY, lambda x: -t * x * x, 1).expectation().value, "at least 2"),
        (lambda t: plain(KEY, lambda x: -t * x * x, 9).quantile(0.5), "quantile"),
        (lambda t: plain(KEY, between(t, jnp.negative), 9).log_normalizer.value, "a step"),
        (
            lambda t: (
                mc.rejection_sample(KEY, jnp.negative, mc.Uniform(0, t), 9, log_bound=1)
                .expectation()
                .value
            ),
            "moves an edge",
        ),
        (
            lambda t: (
                mc.adaptive_rejection_sample(KEY, jnp.negative, 9, lower=t).expectation().value
            ),
            "moves an edge",
        ),
        (lambda t: mc.sample_where(KEY, lambda x: x > t, WIDE, 9).expectation().value, "an edge"),
        (
            lambda t: (
                mc.sample_where(KEY, jnp.isfinite, mc.Custom(icdf=lambda u: t * u), 9)
                .expectation()
                .value
            ),
            "Pass log_prob=",
        ),
    ],
)
@extended
def test_what_the_score_cannot_see_is_refused(value, words):
    with pytest.raises(TypeError, match=words):
        jax.jit(jax.grad(value)).lower(1.0)


@extended
@pytest.mark.parametrize("sampler", [plain, mc.adaptive_rejection_sample])
def test_an_edge_of_the_support_may_stand_still_but_not_move(sampler):
    def log_z(rate, moves):
        edge = rate if moves else 1.0
        return sampler(KEY, between(edge, lambda x: -rate * x), 20_000).log_normalizer.value

    slope = jax.grad(log_z)
    assert slope(1.0, False) == pytest.approx(1 / (np.e - 1) - 1, abs=0.01)
    assert np.isnan(slope(1.0, True))


@extended
def test_stop_gradient_lifts_the_refusal_of_a_moving_edge_in_eager_forward_mode():
    def held(edge):
        draws = plain(KEY, between(edge, jnp.zeros_like), 8).samples
        return edge * jax.lax.stop_gradient(draws).max()

    assert jax.jacfwd(held)(0.5) == pytest.approx(2 * held(0.5))
    with pytest.raises(TypeError, match="a step"):
        jax.jacfwd(lambda t: plain(KEY, between(t, jnp.zeros_like), 8).expectation().value)(0.5)


def test_a_batchs_log_ratio_moves_once_with_its_proposals():
    def batch(mean):
        return mc.rejection_batch(KEY, lambda x: -x * x / 2, mc.Normal(mean, 2), 4, log_bound=5)

    slopes = jax.jacrev(lambda mean: batch(mean).log_ratio)(0.3)
    np.testing.assert_allclose(slopes, -batch(0.3).proposals, rtol=1e-5)
