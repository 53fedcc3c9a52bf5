import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from evidence_problems import PROBLEMS
from jax.tree_util import Partial

import jaxmc as mc
from tests.checks import (
    KEY,
    assert_within_error,
    coverage,
    keys,
    logistic_posterior,
    pima_posterior,
    raises_status,
    standard_normal,
)


@pytest.mark.extended
def test_the_evidence_of_a_real_posterior_from_its_prior():
    result = mc.smc_sample(KEY, pima_posterior(), mc.Normal(np.zeros(5), 10), 2000)
    assert_within_error(result.log_normalizer, -257.2325, 0.15)
    assert result.temperatures[0] == 0 and result.temperatures[-1] == 1
    assert np.all(np.diff(result.temperatures) > 0)


def test_a_hundred_dimensions_where_importance_sampling_has_collapsed():
    result = mc.smc_sample(KEY, standard_normal, mc.Normal(np.zeros(100), 1.5), 2001, check=False)
    assert result.weighted.samples.shape == (2001, 100) and abs(result.log_normalizer.value) < 0.3
    assert_within_error(result.log_normalizer, 0, 0.1)


@pytest.mark.extended
def test_two_unequal_modes_in_ten_dimensions():
    target = lambda x: jnp.logaddexp(
        math.log(0.8) + standard_normal(x - 3), math.log(0.2) + standard_normal(x + 3)
    )
    result = mc.smc_sample(KEY, target, mc.Normal(np.zeros(10), 5), 10_000)
    fraction = result.weighted.expectation(lambda x: x.sum() > 0)
    assert abs(fraction.value - 0.8) < 0.03
    assert_within_error(fraction, 0.8, 0.02)
    assert_within_error(result.log_normalizer, 0, 0.1)


@pytest.mark.extended
def test_thirty_coefficients_against_importance_sampling():
    rng = np.random.default_rng(0)
    design = rng.normal(size=(300, 30))
    outcome = rng.random(300) < 1 / (1 + np.exp(-design @ rng.normal(0, 0.2, 30)))
    target = Partial(logistic_posterior, design, outcome)
    reference = mc.log_normalizer(
        KEY, target, mc.laplace_proposal(target, np.zeros(30), df=20), 100_000
    )
    result = mc.smc_sample(KEY, target, mc.Normal(np.zeros(30), 10), 1500, check=False)
    assert reference.stderr < 0.02
    assert_within_error(result.log_normalizer, reference.value, 0.3)


@pytest.mark.extended
@pytest.mark.parametrize("name", ["funnel", "narrow_mode"])
def test_mass_that_every_island_misses_is_doubted_and_the_normaliser_corrected(name):
    problem = PROBLEMS[name]()
    run = lambda **options: mc.smc_sample(KEY, problem.log_target, problem.prior, 2048, **options)
    unchecked = run(check=False).log_normalizer
    assert unchecked.value < -5 * unchecked.stderr and not unchecked.doubt
    with pytest.warns(mc.SamplingWarning, match="do not agree"):
        result = run()
    assert result.doubt == result.weighted.doubt == mc.Doubt.DISAGREEMENT
    assert abs(result.log_normalizer.value) < 4 * result.log_normalizer.stderr < 0.08


def narrow_half_normal(scale, x):
    return jnp.where(x[0] > 0, standard_normal(x / scale) - 3 * jnp.log(scale), -jnp.inf)


@pytest.mark.extended
def test_a_narrow_walled_target_from_heavy_tails_and_a_spent_budget():
    run = lambda scale: mc.smc_sample(
        KEY,
        Partial(narrow_half_normal, scale),
        mc.StudentT(1, np.zeros(3)),
        2000,
        max_steps=100,
        check=False,
    )
    assert_within_error(run(1e-5).log_normalizer, math.log(0.5), 0.2)
    with raises_status(mc.Status.NOT_CONVERGED, "max_steps"):
        run(1e-15)
    with raises_status(mc.Status.NAN_DENSITY):
        run(np.nan)


@pytest.mark.extended
def test_error_bars_hold_over_repeats_for_a_target_with_no_gradient():
    def target(x):
        energy = jax.lax.while_loop(
            lambda s: s[0] < 3, lambda s: (s[0] + 1, s[1] + 5 * jnp.abs(x[s[0]])), (0, 0.0)
        )[1]
        return -energy

    results = jax.jit(
        lambda ks: jax.lax.map(
            lambda k: mc.smc_sample(k, target, mc.Normal(np.zeros(3), 2), 400, check=False), ks
        )
    )(keys(400))
    assert 0.91 < coverage(results.check().log_normalizer, 3 * math.log(0.4)) < 0.99


@pytest.mark.extended
def test_discrete_points_need_and_take_a_users_move():
    target, proposal = lambda k: -3.0 * k, mc.Categorical(np.zeros(20))
    with pytest.raises(TypeError, match="move="):
        mc.smc_sample(KEY, target, proposal, 100)

    def metropolis(key, k, log_density):
        first, second = jax.random.split(key)
        other = k + 2 * jax.random.bernoulli(first) - 1
        return jnp.where(
            jnp.log(jax.random.uniform(second)) < log_density(other) - log_density(k), other, k
        )

    result = mc.smc_sample(KEY, target, proposal, 4000, move=metropolis)
    assert_within_error(result.log_normalizer, -math.log1p(-math.exp(-3)), 0.06)


class RandomWalk:
    """Metropolis steps whose size follows the particles' spread and the acceptance rate."""

    def init(self, particles):
        return {"spread": jnp.std(particles, axis=0), "factor": 1.0}

    def adapt(self, parameters, particles, weights):
        deviations = particles - (weights @ particles)[None]
        return parameters | {"spread": jnp.sqrt(weights @ deviations**2)}

    def tune(self, parameters, acceptance_rate):
        return parameters | {"factor": parameters["factor"] * jnp.exp(acceptance_rate - 0.3)}

    def step(self, key, x, log_density, parameters):
        first, second = jax.random.split(key)
        y = x + parameters["factor"] * parameters["spread"] * jax.random.normal(first, x.shape)
        return jnp.where(-jax.random.exponential(second) < log_density(y) - log_density(x), y, x)


def test_a_users_move_adapts_to_scales_that_differ_ten_thousandfold():
    scales = np.array([1e-4, 1.0], np.float32)
    target = lambda x: standard_normal(x / scales) - np.log(scales).sum()
    result = mc.smc_sample(KEY, target, mc.Normal(np.zeros(2), 3), 2048, move=RandomWalk())
    assert_within_error(result.log_normalizer, 0, 0.1)
    np.testing.assert_allclose(np.std(result.samples, axis=0), scales, rtol=0.1)
    assert len(np.unique(result.samples[:, 0])) > 0.9 * 2048


def test_a_move_that_breaks_its_interface_is_told_how():
    run = lambda move: mc.smc_sample(KEY, standard_normal, mc.Normal([0, 0]), 64, move=move)
    with pytest.raises(TypeError, match="AdaptiveMove"):
        run(RandomWalk)

    class Forgetful(RandomWalk):
        def tune(self, parameters, acceptance_rate):
            return acceptance_rate

    with pytest.raises(ValueError, match="tune must return parameters like those of its init"):
        run(Forgetful())
