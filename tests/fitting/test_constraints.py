import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats as densities
from scipy import stats

import jaxmc as mc
from tests.checks import KEY, assert_within_error, follows

extended = pytest.mark.extended
ALPHA = np.array([2.0, 3, 4])
X0 = {"free": 0, "scale": 1, "shares": [0.2, 0.3, 0.5], "within": [2.5, -9]}
SUPPORT = {"free": "real", "scale": "positive", "shares": "simplex"}
SUPPORT["within"] = ([2, -np.inf], [5, -3])


def log_target(x):
    return (
        densities.norm.logpdf(x["free"], x["shares"][0])
        + densities.expon.logpdf(x["scale"])  # Its own mode is on the edge.
        + densities.dirichlet.logpdf(x["shares"], ALPHA)
        + densities.beta.logpdf(x["within"][0], 1, 3, 2, 3)
        + densities.gamma.logpdf(-3 - x["within"][1], 4)
    )


@extended
def test_it_draws_and_weighs_in_the_users_coordinates():
    fitted = mc.laplace_proposal(log_target, X0, support=SUPPORT)
    np.testing.assert_allclose(fitted.loc["shares"], ALPHA / 9, atol=1e-3)
    np.testing.assert_allclose(fitted.loc["within"], [2.75, -7], atol=1e-2)
    for points in ("iid", "sobol"):
        weighted = mc.importance_sample(KEY, log_target, fitted, 2**17, points=points)
        assert_within_error(weighted.log_normalizer, 0, 0.01)
    assert_within_error(weighted.expectation(lambda x: x["shares"]), ALPHA / 9, 0.002)
    copy, inside = pickle.loads(pickle.dumps(fitted)), fitted.loc
    assert copy.log_prob(inside) == fitted.log_prob(inside)
    for outside in ({"scale": -1.0}, {"shares": jnp.ones(3) / 2}, {"within": jnp.array([6, -9.0])}):
        assert fitted.log_prob(inside | outside) == -np.inf


@extended
def test_it_serves_rejection_tuning_and_quantiles_and_maps_over_data():
    target = lambda x: densities.beta.logpdf(x, 0.5, 3)
    fitted = mc.laplace_proposal(target, 0.5, support=(0, 1))
    assert follows(mc.rejection_sample(KEY, target, fitted, 20_000).samples, stats.beta(0.5, 3).cdf)
    assert follows(fitted.sample(KEY, 20_000), lambda x: np.asarray(fitted.cdf(x)))
    np.testing.assert_allclose(fitted.icdf([0, 0.5, 1]), [0, 1 / 7, 1], atol=1e-3)
    tuned = mc.fit_proposal(KEY, target, fitted).proposal
    assert mc.importance_sample(KEY, target, tuned, 9999).ess > 9000
    fit = lambda rate: mc.laplace_proposal(lambda x: -rate * x, 1.0, support="positive")
    rates = jnp.array([1e-6, 1, 1e6])
    np.testing.assert_allclose(jax.vmap(fit)(rates).loc * rates, 1, rtol=0.01)


@extended
def test_mass_within_a_float_of_an_edge_is_weighed_or_doubted():
    target = lambda x: densities.beta.logpdf(x, 2, 0.1)
    fitted = mc.laplace_proposal(target, 0.5, support=(0, 1))
    found = jax.jit(lambda: mc.importance_sample(KEY, target, fitted, 1e5).log_normalizer)()
    assert found.doubt or abs(found.value) < 4 * found.stderr


@pytest.mark.parametrize(
    ("x0", "support", "words"),
    [
        (0.0, "positive", "strictly inside"),
        ({"a": 3.0}, {"a": (0, 1)}, r"x0\['a'\] must be strictly inside"),
        ([0.5, 0.4, 0.3], "simplex", "sum of x0 must be 1"),
        (0.5, "simplex", "at least 2 entries"),
        (1.0, "Positive", '"real", "positive"'),
        ({"a": 1.0, "b": 1.0}, {"a": "real"}, "structure of x0"),
        (0.5, ([0, 0], 1), "broadcast"),
    ],
)
def test_mistakes_are_refused_with_their_cause(x0, support, words):
    with pytest.raises(ValueError, match=words):
        mc.laplace_proposal(lambda x: 0.0, x0, support=support)
