"""Failure modes in different units, margins that count, rare classes and margins that overflow."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reliability import normals
from scipy import stats

import jaxmc as mc
from jaxmc._core.tracing.program import Program
from jaxmc.rare._modes import failure_modes
from jaxmc.rare._step_tilt import StepTilt, histogram
from tests.checks import KEY, assert_mean, assert_within_error
from tests.distributions.libraries import library

tail, extended = stats.norm.sf, pytest.mark.extended
RATES = np.geomspace(0.001, 0.03, 25)

MARGINS = {
    "a pair": (lambda x: jnp.minimum(x[0], 1e3 * x[1]), 2),
    "a stack": (lambda x: jnp.min(jnp.array([x[0], x[1] ** 3, jnp.sum(x)])), 3),
    "a limit on the greatest": (lambda x: 3 - jnp.max(x.reshape(2, 3).T) / 2, 6),
    "a negative factor": (lambda x: -2 * (jnp.max(x) - 1), 6),
    "a guard": (lambda x: jnp.where(x[0] > 1, -1.0, jnp.min(x[:3])), 3),
    "series in parallel": (lambda x: jnp.max(jnp.min(x.reshape(2, 3), axis=1)), 9),
    "unequal parts": (lambda x: jnp.min(jnp.stack([jnp.min(x[:4]), x[5]])), 8),
    "inside a call": (jax.jit(lambda x: jnp.maximum(jnp.minimum(x[0], x[1]), x[2])), 2),
    "a greatest alone": (jnp.max, 1),
    "a sum of minima": (lambda x: jnp.min(x[:3]) + jnp.min(x[3:]), 1),
    "a reciprocal": (lambda x: 1 / jnp.min(x), 1),
    "too many": (lambda x: jnp.min(x[:, None] * np.linspace(1, 2, 99)[None]), 1),
}


@pytest.mark.parametrize("name", MARGINS)
def test_the_least_of_the_modes_is_the_margin(name):
    (margin, count), x = MARGINS[name], jax.random.normal(KEY, (200, 6))
    program = Program.trace("margin", margin, x[0])
    modes = jax.jit(jax.vmap(functools.partial(failure_modes, program)))(x)
    assert modes.shape == (200, count)
    np.testing.assert_allclose(modes.min(axis=1), jax.jit(jax.vmap(margin))(x), rtol=1e-6)


def test_a_step_tilt_draws_from_its_own_density():
    z = jax.random.normal(KEY, (2000, 3)).at[:600, 0].set(np.linspace(-3, -2.5, 600))

    @jax.jit
    def run(z):
        tilt = StepTilt.fit(histogram(z.at[:, 1].set(abs(z[:, 1]) + 1), jnp.ones(len(z))))
        draws = tilt.draw(jax.random.key_data(KEY), 100_000)
        return draws, jnp.exp(-tilt.log_ratio(draws))

    draws, weights = map(np.asarray, run(z))
    assert np.mean(draws[:, 0] < -2.4) > 0.25 and np.mean(draws[:, 1] > 0.9) > 0.99
    assert_mean(weights * (draws[:, 0] < -2.7) * (draws[:, 1] > 2), tail(2.7) * tail(2))


SHOCK = jnp.array([0, 0, 5.0, 0, 0])
PROBLEMS = {
    "a rare class among others": (
        lambda x: 5.5 - x[1] - SHOCK[x[0]],
        (mc.Categorical(probs=[0.7, 1e-5, 1e-5, 1e-5, 0.29997]), mc.Normal()),
        1e-5 * tail(0.5) + tail(5.5),
    ),
    "metres and pascals": (
        lambda x: jnp.minimum(5 - x[0], 1e8 * jnp.max(0.5 - x[1:11])),
        normals(25),
        tail(5) + tail(0.5) ** 10,
    ),
    "eight out of 25": (
        lambda x: 8 - jnp.sum(x > 2.3),
        normals(25),
        stats.binom.sf(7, 25, tail(2.3)),
    ),
    "seven of unequal parts": (
        lambda x: 6.5 - jnp.sum(x < stats.norm.ppf(RATES)),
        normals(25),
        functools.reduce(np.convolve, np.stack([1 - RATES, RATES], axis=1))[7:].sum(),
    ),
    "a corner": (lambda x: jnp.max(0.5 - x), normals(25), tail(0.5) ** 25),
}


@extended
@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.sampled
def test_the_whole_event_is_found(name):
    margin, inputs, truth = PROBLEMS[name]
    assert_within_error(
        mc.rare_event(KEY, margin, inputs, 200_000).probability, truth, 0.04 * truth
    )


@extended
def test_a_margin_that_overflows_is_doubted():
    def margin(x):
        return 330 - mc.Gumbel(100, 10).icdf(jax.scipy.special.ndtr(x[0]))

    with pytest.warns(mc.SamplingWarning, match="overflows to -inf"):
        assert mc.rare_event(KEY, margin, normals(2), 20_000).doubt & mc.Doubt.COARSE_ROUNDING


@extended
@pytest.mark.usefixtures("rank_promotion")
def test_another_librarys_distribution_as_a_conditional():
    inputs = mc.Joint(mc.Normal(), lambda m: library("numpyro").Normal(m / 4, 1.0))
    truth = tail(8 / 1.0625**0.5)
    result = mc.rare_event(KEY, lambda x: 8 - x[1], inputs, 20_000)
    assert_within_error(result.probability, truth, 0.03 * truth)
