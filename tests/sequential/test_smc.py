import math
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from evidence_problems import PROBLEMS, group_means
from jax.scipy.stats import norm
from jax.tree_util import Partial

import jaxmc as mc
from jaxmc.sequential._second_opinion import Opinion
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


@pytest.mark.extended
def test_the_evidence_of_a_hierarchical_model_is_corrected(rank_promotion):
    model, exact = group_means()
    posterior = mc.from_numpyro(model)
    for key in keys(3):
        with warnings.catch_warnings(action="ignore", category=mc.SamplingWarning):
            result = mc.smc_sample(key, posterior.log_target, posterior.prior, 2048)
        assert abs(result.log_normalizer.value - exact) < 4 * result.log_normalizer.stderr < 0.1
        assert result.doubt in (0, mc.Doubt.DISAGREEMENT)


@pytest.mark.parametrize(
    ("bound", "its_error", "value", "disagrees", "is_conclusive"),
    [
        (0.55, 0.03, 0.55, True, False),
        (0.3, 0.03, 0.3, False, False),  # Too near to be a doubt, but still the better estimate.
        (0.1, 0.03, 0.1, False, True),
        (-0.1, 0.03, 0, False, True),
        (-1, 0.03, 0, False, False),  # The bound has missed mass, and so confirms nothing.
        (0, 2, 0, False, False),
        (3, 2, 3, True, False),
        (-np.inf, np.nan, 0, False, False),
    ],
)
def test_a_doubted_second_estimate_is_a_lower_bound(
    bound, its_error, value, disagrees, is_conclusive
):
    found = Opinion(bound + 1, its_error, False, bound, 0, 0).compare_with(0.0, 0.08)
    assert found.value == pytest.approx(value) and found.stderr >= np.float32(0.08)
    assert (found.disagrees, found.is_conclusive) == (disagrees, is_conclusive)


def test_mass_in_a_neck_is_lacking_unless_the_estimate_includes_it_or_its_error_bar_does():
    opinion = Opinion(0.0, 0.02, True, 0.0, uncovered=0.25, num_evals=0)
    assert opinion.is_lacking(0.0, 0.02)
    assert not opinion.is_lacking(0.22, 0.02) and not opinion.is_lacking(0.0, 0.3)
    assert not opinion._replace(uncovered=0.0).is_lacking(-0.1, 0.02)


@pytest.mark.extended
def test_poor_mixing_is_doubted_where_no_second_estimate_can_be_made():
    def target(df, x):
        return jax.scipy.stats.t.logpdf(x[:20], df).sum() + norm.logpdf(x[20:], 0, 3).sum()

    run = lambda df: mc.smc_sample(KEY, Partial(target, df), mc.Normal(np.zeros(201), 3), 4096)
    assert_within_error(run(30.0).log_normalizer, 0, 0.1)
    with pytest.warns(mc.SamplingWarning, match="almost where it was"):
        assert run(0.5).doubt == mc.Doubt.POOR_MIXING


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
