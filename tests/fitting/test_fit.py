import math

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.scipy import stats
from jax.tree_util import Partial
from scipy.special import ndtr

import jaxmc as mc
from jaxmc.distributions._distribution import impl_of
from tests.checks import (
    KEY,
    assert_mean,
    assert_within_error,
    coverage,
    follows,
    keys,
    raises_status,
    standard_normal,
)


@pytest.mark.parametrize("objective", ["chi2", "kl"])
@pytest.mark.extended
def test_a_badly_scaled_gaussian_from_a_wide_start(objective):
    scales = np.logspace(-2, 2, 10)
    cov = np.outer(scales, scales) * (0.5 + 0.5 * np.eye(10))
    target = mc.MultivariateNormal(np.linspace(-5, 5, 10), cov).log_prob
    start = mc.MultivariateNormal(np.zeros(10), 1e4 * np.eye(10))
    fit = mc.fit_proposal(KEY, target, start, objective=objective)
    assert mc.importance_sample(KEY, target, fit.proposal, 20_000).ess > 0.9 * 20_000
    assert fit.history.shape == (600,) and fit.history[-1] < 0.1 < fit.history[0]


def two_modes(x):
    return jnp.logaddexp(
        math.log(0.3) + standard_normal(x + 5),
        math.log(0.7) + standard_normal(2 * (x - 4)) + math.log(4),
    )


def banana(x):
    return stats.norm.logpdf(x[0], 0, 2) + stats.norm.logpdf(x[1], x[0] ** 2 / 2 - 2, 1)


def either(number, x):
    return jax.lax.switch(number, [two_modes, banana], x)


@pytest.mark.parametrize(("number", "left"), [(0, 0.3), (1, 0.5)])
@pytest.mark.extended
def test_a_mixture_of_identical_components_fits_two_modes_and_a_banana(number, left):
    target = Partial(either, np.array(number))
    start = mc.Mixture(np.zeros(4), [mc.MultivariateStudentT(5, np.zeros(2), 36 * np.eye(2))] * 4)
    weighted = mc.importance_sample(
        KEY, target, mc.fit_proposal(KEY, target, start).proposal, 50_000
    )
    assert weighted.pareto_k < 0.7 and weighted.ess > 0.5 * 50_000
    assert_within_error(weighted.log_normalizer, 0, 0.005)
    assert_within_error(weighted.expectation(is_left), left, 0.005)


def is_left(x):
    return x[0] < 0


@pytest.mark.extended
def test_the_cauchy_proposal_with_the_smallest_bound():
    fit = mc.fit_proposal(KEY, standard_normal, mc.StudentT(1, 2, 5), objective="bound")
    assert fit.proposal.scale == pytest.approx(1, abs=0.02) and fit.proposal.df == 1
    x = np.linspace(-3, 3, 6001)
    bound = np.exp(np.max(stats.norm.logpdf(x) - fit.proposal.log_prob(x)))
    assert bound == pytest.approx(1.520347, rel=3e-3)


def tail(edge, x):
    return jnp.where(x > edge, standard_normal(x), -jnp.inf) + 0 * edge


def test_a_rare_event_that_the_start_never_sees_and_targets_that_cannot_be_fitted():
    fit = lambda edge: mc.fit_proposal(KEY, Partial(tail, edge), mc.Normal(0, 1))
    estimate = mc.log_normalizer(KEY, Partial(tail, 5.0), fit(5.0).proposal, 1e6)
    assert math.exp(estimate.value) == pytest.approx(2.866516e-7, rel=0.01)
    with raises_status(mc.Status.ZERO_WEIGHTS):
        fit(1e30)
    with raises_status(mc.Status.NAN_DENSITY):
        fit(np.nan)


@pytest.mark.extended
def test_constrained_families_with_the_users_optimiser():
    truth = {
        "g": mc.Gamma(30, 2),
        "b": mc.Beta(0.7, 9),
        "e": mc.Exponential(50),
        "u": mc.Uniform(2, 3),
    }
    start = {"g": mc.Gamma(1, 1), "b": mc.Beta(1, 1), "e": mc.Exponential(1), "u": mc.Uniform(0, 9)}
    target = lambda x: sum(truth[name].log_prob(x[name]) for name in truth)
    optimizer = optax.chain(optax.clip(1), optax.sgd(optax.linear_schedule(0.5, 0, 300)))
    fitted = mc.fit_proposal(
        KEY, target, start, objective="kl", optimizer=optimizer, num_steps=300
    ).proposal
    for name in "gbe":
        np.testing.assert_allclose(
            jax.tree.leaves(fitted[name]), jax.tree.leaves(truth[name]), rtol=0.05
        )
    assert 1.7 < fitted["u"].low <= 2 and 3 <= fitted["u"].high < 3.3


@pytest.mark.extended
def test_vegas_is_unbiased_with_few_points_and_sharp_with_many():
    peak = lambda x: jnp.exp(-100 * jnp.sum((x - 0.5) ** 2))

    def run(key):
        first, second = jax.random.split(key)
        return mc.integrate(
            second, peak, mc.vegas_proposal(first, peak, np.zeros(4), 1, 4000), 4000
        )

    estimates = jax.jit(jax.vmap(run))(keys(400))
    assert_mean(estimates.value, 9.869604e-4)
    assert coverage(estimates, 9.869604e-4) > 0.9
    grid = mc.vegas_proposal(KEY, peak, np.zeros(4), 1, 2**16)
    assert_within_error(
        mc.integrate(keys(2)[1], peak, grid, 2**18, points="sobol"), 9.869604e-4, 2e-7
    )


def peaks_on_a_diagonal(x):
    return jnp.sum(jnp.exp(-50 * jnp.sum((x[None] - np.float32([[0.23], [0.39], [0.74]])) ** 2, 1)))


@pytest.mark.extended
def test_vegas_on_peaks_along_a_diagonal_is_right_or_doubted():
    c = np.array([0.23, 0.39, 0.74])
    exact = np.sum(((np.pi / 50) ** 0.5 * (ndtr(10 - 10 * c) - ndtr(-10 * c))) ** 8)

    def run(key):
        first, second = jax.random.split(key)
        grid = mc.vegas_proposal(first, peaks_on_a_diagonal, np.zeros(8), 1, 10**5)
        return mc.integrate(second, peaks_on_a_diagonal, grid, 2**16, points="sobol")

    runs = jax.lax.map(run, keys(20))
    assert np.all((runs.doubt != 0) | (abs(runs.value - exact) < 4.5 * runs.stderr))
    assert np.any(runs.doubt & mc.Doubt.MISSED_MASS)


@pytest.mark.extended
def test_vegas_finds_one_peak_in_many_dimensions_and_stays_a_distribution():
    peak = lambda x: jnp.exp(-100 * jnp.sum((x - 0.5) ** 2))
    grid, exact = mc.vegas_proposal(KEY, peak, np.zeros(8), 1, 10**5), (np.pi / 100) ** 4
    assert_within_error(
        mc.integrate(keys(2)[1], peak, grid, 2**16, points="sobol"), exact, exact / 500
    )
    cdf, icdf = jax.vmap(impl_of(grid).point_cdf), jax.vmap(impl_of(grid).point_icdf)
    levels = cdf(grid.sample(KEY, (20_000,)))
    assert follows(levels[:, 0], lambda u: u) and follows(levels[:, 7], lambda u: u)
    np.testing.assert_allclose(cdf(icdf(levels[:99])), levels[:99], atol=1e-5)


@pytest.mark.extended
@pytest.mark.parametrize(
    "optimizer",
    [optax.polyak_sgd(), optax.chain(optax.adam(0.05), optax.contrib.reduce_on_plateau())],
)
def test_an_optimiser_that_reads_the_loss(optimizer):
    fit = mc.fit_proposal(KEY, lambda x: -2 * (x - 3) ** 2, mc.Normal(0, 3), optimizer=optimizer)
    assert abs(fit.proposal.loc - 3) < 0.2 and abs(fit.proposal.scale - 0.5) < 0.1


def test_a_fit_to_a_tail_is_wide_enough_for_the_weights_to_have_a_variance():
    for edge in (2.0, 5.0):
        fitted = mc.fit_proposal(KEY, Partial(tail, edge), mc.Normal(0, 1)).proposal
        assert 0.5 < fitted.scale**2 < 1


@pytest.mark.extended
def test_a_fit_of_moments_says_when_its_tails_are_too_light():
    with pytest.warns(mc.SamplingWarning, match="infinite variance"):
        fit = mc.fit_proposal(KEY, Partial(tail, 5.0), mc.Normal(0, 1), objective="kl")
    assert fit.proposal.scale == pytest.approx(0.1808, rel=0.05)


@pytest.mark.extended
def test_every_mode_that_widening_reveals_is_kept():
    corners = lambda x: jnp.where(jnp.min(jnp.abs(x)) > 4, standard_normal(x), -jnp.inf)

    def run(key):
        first, second = jax.random.split(key)
        fitted = mc.fit_proposal(first, corners, mc.Normal(np.zeros(2), 1)).proposal
        return mc.log_normalizer(second, corners, fitted, 100_000)

    estimates = jax.jit(lambda: jax.lax.map(run, keys(20)))()
    # The best normal has an ESS of 0.3%, and so an error of 0.06.
    assert_within_error(estimates, 2 * math.log(2 * 3.1671242e-5), 0.1)


def resonance(centre, width, x):
    return width / jnp.pi / (((x - centre) / width) ** 2 + 1) / width**2


@pytest.mark.extended
@pytest.mark.parametrize(
    ("low", "width"),
    [(1e4, 4e-3), (-1e4, 4e-3), (1000.0, 5e-4), (30.0, 1e-4), (0.0, 1e-4), (1e5, 0.1)],
)
def test_vegas_bins_respect_the_spacing_of_floats(low, width):
    f = Partial(resonance, low + 0.5, width)
    grid = mc.vegas_proposal(KEY, f, low, low + 1, 2**16)
    estimate = mc.integrate(keys(2)[1], f, grid, 2**20, points="sobol")
    assert_within_error(estimate, 2 / math.pi * math.atan(0.5 / width), 1e-4 + 1e-2 * width)
