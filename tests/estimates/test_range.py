"""Arithmetic on estimates allows for its own rounding, and says when it leaves the range."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import jaxmc as mc
from tests.checks import near

extended = pytest.mark.extended


def given(value, stderr):
    return mc.Estimate(value, stderr, 1000, mc.Status.OK)


def is_covered(estimate, truth):
    return abs(float(estimate.value) - truth) <= 4 * float(estimate.stderr)


@pytest.mark.parametrize(
    ("formula", "exact"),
    [
        (lambda p: 1 - (1 - p) ** 1000, lambda p: -np.expm1(1000 * np.log1p(-p))),
        pytest.param(lambda p: (1 + p) ** 2 - 1, lambda p: 2 * p + p * p, marks=extended),
        pytest.param(lambda p: (p + 1000) - 1000, lambda p: p, marks=extended),
    ],
)
@pytest.mark.parametrize("in_one_step", [False, True])
def test_cancellation_widens_the_error_bar_by_about_what_it_lost(formula, exact, in_one_step):
    for p in 10 ** np.random.default_rng(0).uniform(-9, -3, 30):
        chance = given(p, p / 300)
        found = chance.map(formula) if in_one_step else formula(chance)
        error = abs(float(found.value) - exact(p))
        # Inside a function, a power is a chain of products whose rounding can only be estimated.
        estimated = 1e-4 if in_one_step else 2e-7
        assert is_covered(found, exact(p)) and found.stderr < 2 * error + exact(p) / 200 + estimated


@extended
def test_a_stable_formula_and_an_exact_operation_cost_nothing():
    stable = given(1e-7, 3e-10).map(lambda p: -jnp.expm1(1000 * jnp.log1p(-p)))
    assert stable.stderr == near(3e-7, rel=1e-3)
    assert (given(1e6, 1e-3) - given(1e6, 1e-3)).stderr == near(2**0.5 * 1e-3)
    assert (-abs(given(-3.0, 0.0)) + 1).stderr == 0
    assert is_covered(given(1 + 1e-8, 1e-12) - 1, 1e-8)  # float32 cannot hold what was given.
    assert is_covered(given(1.0, 1e-12) - (1 + 1e-8), -1e-8)


@extended
@pytest.mark.parametrize(
    ("operation", "derivatives", "power"),
    [
        (lambda a, b: a / b, (1, 1), 0),
        (lambda a, b: a / (a + b), (0.4, 0.4), 0),
        (lambda a, b: a**-1 * b, (1, 1), 0),
        (lambda a, b: a.map(jax.lax.rsqrt) * b, (0.5, 1), 0.5),
        (lambda a, b: a.map(lambda x: x**-1) * b, (1, 1), 0),
        (lambda a, b: abs(-a) + b, (0.6, 0.4), 1),
    ],
)
def test_relative_errors_are_the_same_at_any_magnitude(operation, derivatives, power):
    plain = operation(given(3.0, 0.03), given(2.0, 0.04)).value
    for unit in (1e-33, 1e-21, 1.0, 1e21, 1e33):
        found = operation(given(3 * unit, 0.03 * unit), given(2 * unit, 0.04 * unit))
        assert found.value == near(plain * unit**power, rel=1e-5) and not found.doubt
        relative = np.hypot(0.01 * derivatives[0], 0.02 * derivatives[1])
        assert found.stderr / found.value == near(relative, rel=1e-3)


@pytest.mark.parametrize(
    "operation",
    [
        lambda: given(-300.0, 0.01).map(jnp.exp),
        lambda: given(300.0, 0.01).map(jnp.exp),
        lambda: given(-85.0, 0.002).map(jnp.exp),  # The value fits, but its error does not.
        lambda: given(1e-50, 1e-52) + given(0.0, 0.0),
        *(
            pytest.param(each, marks=extended)
            for each in [
                lambda: given(1e-30, 1e-32) * given(1e-30, 1e-32),
                lambda: given(1e30, 1e28) ** 2,
                lambda: given(2.0, 0.1) * 1e-60,
                lambda: given(-300.0, 0.01).map(lambda x: jnp.exp(x) ** 2 / 2),
                lambda: given(np.array([-85.0, -88]), 0.002).map(
                    lambda x: jnp.exp(x[1]) / jnp.exp(x).sum()
                ),
                lambda: mc.WeightedSample(np.arange(99.0), np.full(99, -300)).expectation(
                    self_normalize=False
                ),
            ]
        ),
    ],
)
def test_leaving_the_range_of_floats_is_doubted_and_warned_of_once(operation):
    with pytest.warns(mc.SamplingWarning, match="underflowed or overflowed"):
        found = operation()
    assert found.doubt == mc.Doubt.OUT_OF_RANGE == (found + found).doubt


@extended
def test_an_underflow_that_does_no_harm_is_not_doubted():
    evidences = given(np.array([-85.0, -88.0, -400.0]), 0.002)
    assert is_covered(evidences.map(lambda x: jax.nn.softmax(x)[1]), special.expit(-3))
    assert is_covered(given(-200.0, 0.1).map(lambda x: 1 + jnp.exp(x)), 1)


@extended
def test_a_function_with_no_slope_has_its_second_order_error():
    assert (given(0.0, 0.1) * given(0.0, 0.2)).stderr == near(0.02, rel=0.2)
    assert abs(given(0.0, 0.1)).stderr >= 0.1 and (given(0.0, 0.1) ** 3).stderr > 4e-4
    pair = given(np.ones(2), 0.1)  # Its components may move apart as well as together.
    assert ((pair[0] - pair[1]) ** 2).stderr > 0.04 and pair.map(jnp.var).stderr > 0.004
    # The squared length of 100 noisy zeros is biased by 7 times its standard deviation.
    noise = mc.expectation(jax.random.key(0), lambda x: x, mc.Normal(np.zeros(100), 1), 1024)
    assert is_covered(noise.map(lambda x: x @ x), 0)


@extended
def test_an_unknown_error_spreads_only_to_what_uses_it():
    pair = given(np.array([1.0, 2.0]), np.array([np.inf, 0.1]))
    np.testing.assert_allclose((2 * pair).stderr, [np.inf, 0.2], rtol=1e-5)
    assert pair.map(jnp.sum).stderr == np.inf and (pair[1] + 1).stderr == near(0.1)
    grid = mc.expectation(jax.random.key(0), jnp.exp, mc.Uniform(), 100, points="midpoint")
    assert np.isnan((grid - grid).stderr) and not (grid * 2).doubt
