import copy
import math
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from scipy import stats

import jaxmc as mc
from tests.checks import KEY, assert_mean, follows, raises_status, skewed, skewed_cdf
from tests.distributions.scipy_catalogue import CATALOGUE, LEVELS, measure, u_error


def test_the_catalogue_meets_the_tolerance_and_is_monotone(dtype):
    tolerance, misses = 1e-6 if dtype == "float32" else 1e-10, {}
    for name in CATALOGUE:
        inverse, x, error = measure(name, dtype)
        size = sum(leaf.nbytes for leaf in jax.tree.leaves(inverse))
        if not (
            inverse.status == 0 and error <= tolerance and np.all(np.diff(x) >= 0) and size < 1e5
        ):
            misses[name] = error, float(inverse.u_error), int(inverse.status)
    assert not misses


SHAPES = [
    lambda z: -(z**2) / 2,
    lambda z: jnp.logaddexp(-(z**2) / 2, -((z - 3000) ** 2) / 2),
    lambda z: jnp.where(jnp.abs(z) < 1, 0.0, -jnp.inf),
    lambda z: 1000 - z**2 / 2,
    lambda z: -jnp.log1p(z**2),
    lambda z: -jnp.log1p(jnp.abs(z)),
    lambda z: jnp.where(z > 1, jnp.nan, -(z**2)),
    lambda z: z,
]
CDFS = [
    stats.norm.cdf,
    lambda z: (stats.norm.cdf(z) + stats.norm.cdf(z, 3000)) / 2,
    stats.uniform(-1, 2).cdf,
    stats.norm.cdf,
    stats.cauchy.cdf,
]


def placed(number, loc, scale, x):
    return jax.lax.switch(number, SHAPES, (x - loc) / scale)


def invert(number, loc=0.0, scale=1.0, **options):
    return mc.numerical_inverse(
        Partial(placed, np.array(number), float(loc), float(scale)), **options
    )


@pytest.mark.parametrize(
    ("number", "loc", "scale"),
    [
        (0, 800, 1),
        (0, 0.25, 1e-5),
        (0, -(2.0**40), 1e10),
        (0, 0, 1e-20),
        (1, -1, 2**-7),
        (2, 0.5, 2),
        (3, 0, 1),
        (4, 1e4, 8),
    ],
)
@pytest.mark.extended
def test_it_finds_mass_that_is_far_narrow_huge_tiny_or_split(number, loc, scale):
    inverse, cdf = invert(number, loc, scale), lambda x: CDFS[number]((x - loc) / scale)
    u = LEVELS.astype(np.float32)
    assert u_error(inverse.icdf(u), u, cdf) <= 1e-6
    assert follows(inverse.sample(KEY, (100_000,)), cdf)


@pytest.mark.extended
def test_it_says_what_to_pass_when_it_cannot():
    with raises_status(mc.Status.ZERO_WEIGHTS, "center="):
        invert(2, 777, 0.5)
    assert invert(2, 777, 0.5, center=777).icdf(0.75) == pytest.approx(777.25, abs=2e-4)
    for improper in (5, 7):
        with raises_status(mc.Status.NOT_CONVERGED, "finite integral"):
            invert(improper)
    with raises_status(mc.Status.NAN_DENSITY):
        invert(6)


@pytest.mark.extended
def test_many_tables_under_vmap_serve_as_distributions():
    a, b = jnp.array([2.7, 1.7, np.nan]), jnp.array([6.3, 5.3, 1])
    tables = jax.vmap(lambda a, b: mc.numerical_inverse(lambda x: skewed(a, b, x), 0, 1))(a, b)
    assert tables.status.tolist() == [0, 0, mc.Status.NAN_DENSITY]
    np.testing.assert_allclose(
        np.exp(tables.log_normalizer), [2.95285661e-4, 2.33089618e-3, np.nan], rtol=3e-6
    )
    x = np.linspace(-0.5, 1.5, 201)
    draws, cdf, log_prob = jax.vmap(lambda d: (d.sample(KEY, (10**5,)), d.cdf(x), d.log_prob(x)))(
        tables
    )
    assert follows(draws[1], skewed_cdf(1.7, 5.3)) and np.isnan(draws[2]).all()
    assert not follows(draws[1], skewed_cdf(1.75, 5.3))
    assert_mean(draws[0], 0.2572535)
    np.testing.assert_allclose(cdf[0], skewed_cdf(2.7, 6.3)(x), atol=1e-6)
    assert np.trapezoid(np.exp(log_prob[0]), x) == pytest.approx(1, abs=1e-5)


@pytest.mark.extended
def test_gradients_in_parameters_and_bounds():
    u = np.array([0.001, 0.4, 0.999], np.float32)

    def outputs(theta):
        rate, lower = theta
        inverse = mc.numerical_inverse(lambda x: -rate * x, lower)
        mean = inverse.sample(KEY, (20_000,)).mean()
        return jnp.hstack([inverse.icdf(u), inverse.cdf(1.5), inverse.log_normalizer, mean])

    jacobian = jax.jit(jax.jacrev(outputs))(jnp.array([2.0, 1.0]))
    by_rate = [*(np.log1p(-u) / 4), 0.5 / math.e, -1.5]
    np.testing.assert_allclose(jacobian[:-1].T, [by_rate, [1, 1, 1, -2 / math.e, -2]], rtol=2e-3)
    np.testing.assert_allclose(jacobian[-1], [-0.25, 1], atol=4.5 * 0.25 / 20_000**0.5)


@pytest.mark.extended
def test_truncation_however_far_in_the_tail():
    for lower, upper in [(5.5, 1e6), (40, 41), (-1, 2), (-np.inf, -300), (0.5, 0.5001)]:
        cut = mc.truncate(mc.Normal(), lower, upper)
        draws = cut.sample(KEY, (100_000,))
        assert follows(draws, stats.truncnorm(np.float32(lower), np.float32(upper)).cdf)
    assert mc.truncate(mc.Normal(), 40, 41).log_normalizer == pytest.approx(
        stats.norm.logsf(40), abs=2e-4
    )


SPREAD = {"now": 1.0}


def bell(x):
    return -((x / SPREAD["now"]) ** 2)


def test_a_table_survives_a_pickle_and_a_copy():
    truncated = jax.jit(lambda upper: mc.truncate(mc.Normal(0, 2), 0, upper))(1.0)
    for table in (truncated, mc.numerical_inverse(bell)):
        twice = pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(table))))
        for again in (twice, copy.deepcopy(table), copy.copy(table)):
            assert again.cdf(0.5) == table.cdf(0.5) and again.log_prob(0.5) == table.log_prob(0.5)


def test_a_table_is_not_opened_with_a_function_that_has_changed(monkeypatch):
    table = mc.numerical_inverse(bell)
    stored = pickle.dumps(table)
    monkeypatch.setitem(SPREAD, "now", 2.0)
    with pytest.raises(ValueError, match="has changed"):
        pickle.loads(stored)
    with pytest.raises(TypeError, match="Pickle the one that numerical_inverse returned"):
        pickle.dumps(jax.device_get(table))
