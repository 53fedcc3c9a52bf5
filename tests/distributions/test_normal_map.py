"""Both tails of every distribution with quantiles keep their resolution."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc as mc
from jaxmc.distributions._normal_map import normal_map
from jaxmc.distributions._product import as_impl
from tests.distributions.libraries import AS_THEIR_USERS, library

pytestmark = AS_THEIR_USERS
TABLE_ERROR = 3e-3

Z = np.float32([-9, -6.5, -4, -3.2, -1, 0.01, 0.4, 2, 3.2, 4.5, 5.6, 7, 9])


class Logistic(mc.Distribution):
    def draw(self, key):
        return jax.random.logistic(key)

    def log_density(self, x):
        return jax.scipy.stats.logistic.logpdf(x)

    def quantile(self, u):
        return 2 * jnp.arctanh(2 * u - 1)  # Coarse at both ends.


DISTRIBUTIONS = {
    "normal": (lambda: mc.Normal(1, 2), stats.norm(1, 2)),
    "uniform": (lambda: mc.Uniform(-3, 0), None),
    "exponential": (lambda: mc.Exponential(4), stats.expon(0, 0.25)),
    "log-normal": (lambda: mc.LogNormal(0, 0.5), stats.lognorm(0.5)),
    "gumbel": (lambda: mc.Gumbel(1, 2), stats.gumbel_r(1, 2)),
    "weibull": (lambda: mc.Weibull(1.5, 2), stats.weibull_min(1.5, 0, 2)),
    "gamma": (lambda: mc.Gamma(2.5, 2), stats.gamma(2.5, 0, 0.5)),
    "beta": (lambda: mc.Beta(2, 30), stats.beta(2, 30)),
    "t": (lambda: mc.StudentT(3), stats.t(3)),
    "a wide gamma": (lambda: mc.Gamma(0.6), stats.gamma(0.6)),
    "a narrow gamma": (lambda: mc.Gamma(1e4), stats.gamma(1e4)),
    "Cauchy": (lambda: mc.StudentT(jnp.array([5.0, 1.0])), stats.t(1)),
    "given another": (
        lambda: mc.Joint(mc.Normal(), lambda x: mc.Gamma(3 + 0 * x)),
        stats.gamma(3),
    ),
    "transformed": (lambda: mc.Transformed(mc.Normal(), jnp.exp, jnp.log), stats.lognorm(1)),
    "inverted": (lambda: mc.numerical_inverse(lambda x: -abs(x)), stats.laplace()),
    "truncated": (lambda: mc.truncate(mc.Exponential(), 0), stats.expon()),
    "subclass": (Logistic, stats.logistic()),
    "custom": (
        lambda: mc.Custom(icdf=lambda u: -jnp.log1p(-u), log_prob=lambda x: -x),
        stats.expon(),
    ),
    "NumPyro normal": (lambda: library("numpyro").Normal(jnp.ones(3), 2), stats.norm(1, 2)),
    "NumPyro Cauchy": (lambda: library("numpyro").Cauchy(0, 1), stats.t(1)),
    "NumPyro log-normal": (lambda: library("numpyro").LogNormal(0, 2), stats.lognorm(2)),
    "TFP Gumbel": (lambda: library("tfp").Gumbel(1.0, 2.0), stats.gumbel_r(1, 2)),
    "TFP Weibull": (lambda: library("tfp").Weibull(1.5, 2.0), stats.weibull_min(1.5, 0, 2)),
}
QUICK = ("gumbel", "weibull", "log-normal", "NumPyro normal")


def mapped(distribution, z, is_reused=True):
    def run(dist, z):
        found = normal_map(dist, is_reused)
        return jax.vmap(lambda z: found.to_point(jnp.full(found.dim, z)))(z), found.lost

    return jax.jit(run)(as_impl("distribution", distribution), z)


@pytest.mark.parametrize(
    "name",
    [pytest.param(n, marks=() if n in QUICK else pytest.mark.extended) for n in DISTRIBUTIONS],
)
@pytest.mark.sampled
def test_a_point_has_the_tail_of_its_normal(name):
    make, dist = DISTRIBUTIONS[name]
    x, lost = mapped(make(), Z)
    x = np.asarray(jax.tree.leaves(x)[-1], float).reshape(len(Z), -1)[:, -1]
    if dist is None:  # Floats are fine only near zero.
        np.testing.assert_allclose(-x / 3, stats.norm.sf(Z.astype(float)), rtol=1e-4)
    else:
        tails = np.where(Z < 0, dist.cdf(x), dist.sf(x))
        np.testing.assert_allclose(tails, stats.norm.sf(abs(Z.astype(float))), TABLE_ERROR, lost)
    assert lost < (1e-19 if name == "NumPyro Cauchy" else 1e-30)  # Its density overflows at 2e19.


@pytest.mark.extended
@pytest.mark.parametrize("name", ["NumPyro normal", "NumPyro Cauchy", "TFP Gumbel", "TFP Weibull"])
def test_a_tail_that_is_solved_for_one_point_is_as_accurate_as_a_table(name):
    make, dist = DISTRIBUTIONS[name]
    x, lost = mapped(make(), Z[1:-1], is_reused=False)
    x = np.asarray(x, float).reshape(len(x), -1)[:, -1]
    tails = np.where(Z[1:-1] < 0, dist.cdf(x), dist.sf(x))
    np.testing.assert_allclose(tails, stats.norm.sf(abs(Z[1:-1].astype(float))), TABLE_ERROR)
    assert lost < (1e-12 if name == "NumPyro Cauchy" else 1e-18)


def test_a_rare_class_at_either_end_has_its_own_stretch_of_normals():
    edge = stats.norm.isf(1e-12)
    z = np.float32([-edge - 0.01, -edge + 0.01, 0, edge - 0.01, edge + 0.01])
    classes, _ = mapped(mc.Categorical(probs=[0, 1e-12, 1, 0, 1e-12, 0]), z)
    assert classes.tolist() == [1, 2, 2, 2, 4]
    classes, _ = mapped(mc.Categorical(probs=[0.3, 1e-12, 0.4, 0, 1e-12, 0.3]), z)
    assert classes.tolist() == [1, 0, 2, 5, 4]


@pytest.mark.extended
@pytest.mark.parametrize("log_prob", [None, lambda x: -2 * x], ids=["none", "wrong"])
def test_without_a_density_that_agrees_the_lost_tail_is_reported(log_prob):
    x, lost = mapped(mc.Custom(icdf=lambda u: -jnp.log1p(-u), log_prob=log_prob), Z)
    assert lost == 2.0**-24 and x[-1] == pytest.approx(24 * np.log(2))
    np.testing.assert_allclose(x[:-4], -stats.norm.logsf(Z[:-4].astype(float)), rtol=TABLE_ERROR)
