"""`box_envelope` takes every log-density of `jax.scipy.stats`, in its point and each parameter."""

import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats

import jaxmc as mc

pytestmark = [pytest.mark.extended, pytest.mark.usefixtures("rank_promotion")]

PLACED = {"loc": (-1.0, 0.0), "scale": (1.0, 2.0)}
COUNT = {"k": (0.5, 3.5), "loc": (-1.5, 1.5)}
REAL, POSITIVE, SHAPE, CHANCE = (-3.0, 4.0), (0.2, 4.0), (0.5, 6.0), (0.05, 0.95)
# A range for each argument. While one varies, the others stay at the middle of theirs.
RANGES = {
    **{
        name: {"x": REAL, **PLACED}
        for name in ("cauchy", "gumbel_l", "gumbel_r", "laplace", "logistic", "norm", "uniform")
    },
    "bernoulli": {"k": (0.0, 2.0), "p": CHANCE, "loc": (-0.5, 0.5)},
    "beta": {"x": (0.1, 0.5), "a": SHAPE, "b": SHAPE, **PLACED},
    "betabinom": {**COUNT, "n": (4.0, 10.0), "a": SHAPE, "b": SHAPE},
    "binom": {**COUNT, "n": (4.0, 10.0), "p": CHANCE},
    "chi2": {"x": POSITIVE, "df": SHAPE, **PLACED},
    "expon": {"x": REAL, **PLACED},
    "gamma": {"x": POSITIVE, "a": SHAPE, **PLACED},
    "gennorm": {"x": REAL, "beta": SHAPE},
    "geom": {**COUNT, "p": CHANCE},
    "nbinom": {**COUNT, "n": SHAPE, "p": CHANCE},
    "pareto": {"x": POSITIVE, "b": SHAPE, **PLACED},
    "poisson": {**COUNT, "mu": SHAPE},
    "t": {"x": REAL, "df": SHAPE, **PLACED},
    "truncnorm": {"x": REAL, "a": (-3.0, 0.5), "b": (0.7, 4.0), **PLACED},
    "vonmises": {"x": REAL, "kappa": (0.1, 20.0)},
    "wrapcauchy": {"x": POSITIVE, "c": CHANCE},
}
# A count has mass at whole numbers only, so it and its shift are rounded before they are used.
WHOLE = {(name, argument) for name in RANGES if "k" in RANGES[name] for argument in ("k", "loc")}
VECTOR, COV = np.float32([0.3, -0.2, 0.9]), np.float32(0.4 + 0.6 * np.eye(3))
PROBS = np.float32([0.2, 0.3, 0.5])
OF_VECTORS = {
    "dirichlet x": lambda t: stats.dirichlet.logpdf(jnp.stack([t / 2, 0.3]), 4 * PROBS),
    "dirichlet whole x": lambda t: stats.dirichlet.logpdf(jnp.stack([t, 1 - t]), 9 * PROBS[:2]),
    "dirichlet alpha": lambda t: stats.dirichlet.logpdf(PROBS, 9 * t * PROBS),
    "multinomial p": lambda t: stats.multinomial.logpmf(np.array([2, 3]), 5, jnp.stack([t, 1 - t])),
    "multivariate_normal x": lambda t: stats.multivariate_normal.logpdf(t * VECTOR, PROBS, COV),
    "multivariate_normal mean": lambda t: stats.multivariate_normal.logpdf(VECTOR, t * PROBS, COV),
    "multivariate_normal cov": lambda t: stats.multivariate_normal.logpdf(
        np.stack([VECTOR, PROBS]), PROBS, t + (1 - t) * jnp.eye(3)
    ).sum(),
    "gaussian_kde x": lambda t: stats.gaussian_kde(VECTOR).logpdf(t[None])[0],
    "gaussian_kde bandwidth": lambda t: stats.gaussian_kde(VECTOR, t).logpdf(PROBS).sum(),
}


def assert_tight_bound(log_target, lower, upper):
    envelope = mc.box_envelope(log_target, lower, upper, num_boxes=1024)
    x = jnp.linspace(lower, upper, 4003)[1:-1]
    assert jnp.all(jax.vmap(log_target)(x) <= envelope.log_bound + envelope.log_prob(x))
    assert envelope.acceptance_rate > 0.8


def test_every_family_is_listed():
    families = {name for name, member in vars(stats).items() if inspect.ismodule(member)}
    assert families <= {*RANGES, *(name.split()[0] for name in OF_VECTORS)}


@pytest.mark.parametrize(
    ("name", "varied"), [(name, argument) for name in RANGES for argument in RANGES[name]]
)
@pytest.mark.sampled
def test_a_scalar_family(name, varied):
    family, ranges = getattr(stats, name), RANGES[name]
    fixed = {argument: np.float32(np.mean(ends)) for argument, ends in ranges.items()}

    def log_target(value):
        value = jnp.round(value) if (name, varied) in WHOLE else value
        return (getattr(family, "logpdf", None) or family.logpmf)(**fixed | {varied: value})

    assert_tight_bound(log_target, *ranges[varied])


@pytest.mark.parametrize("name", OF_VECTORS)
@pytest.mark.sampled
def test_a_family_of_vectors(name):
    assert_tight_bound(OF_VECTORS[name], *CHANCE)
