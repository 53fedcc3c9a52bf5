import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc as mc
from tests.checks import KEY, assert_within_error, follows, standard_normal
from tests.distributions.libraries import AS_THEIR_USERS, MODULES, library

pytestmark = AS_THEIR_USERS


@pytest.mark.parametrize("name", MODULES)
def test_a_vector_normal_is_the_independent_product(name):
    proposal = library(name).Normal(jnp.zeros(3), 1.5 * jnp.ones(3))
    result = mc.rejection_sample(
        KEY, standard_normal, proposal, 30_000, log_bound=3 * math.log(1.5)
    )
    assert result.samples.shape == (30_000, 3) and follows(result.samples, stats.norm.cdf)
    assert_within_error(result.log_normalizer, 0, 0.01)


@pytest.mark.parametrize("name", ["numpyro", "distrax", "tfp"])
@pytest.mark.extended
def test_discrete_proposals_and_their_score_gradients(name):
    module = library(name)
    make = (lambda p: module.Bernoulli(probs=p)) if name == "distrax" else module.Poisson
    mean = lambda p: mc.expectation(KEY, lambda k: 2.0 * k, make(p), 100_000).value
    value, slope = jax.jit(jax.value_and_grad(mean))(0.4)
    assert abs(value - 0.8) < 0.02 and abs(slope - 2) < 0.07


@pytest.mark.extended
def test_the_bound_search_stays_inside_a_numpyro_support():
    proposal = library("numpyro").Exponential(1.0, validate_args=False)
    assert abs(mc.find_log_bound(KEY, lambda x: -2 * x, proposal)) < 0.003


def test_a_log_prob_of_the_wrong_shape_is_never_broadcast():
    class Broken:
        def sample(self, key, shape=()):
            return jax.random.normal(key, (*shape, 3))

        def log_prob(self, x):
            return np.zeros(2)

    with pytest.raises(ValueError, match="one term per coordinate"):
        mc.importance_sample(KEY, standard_normal, Broken(), 10)
