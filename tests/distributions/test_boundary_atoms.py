import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats

import jaxmc as mc
from jaxmc.distributions._boundary_atoms import stored_bias
from jaxmc.distributions._product import as_impl
from tests.checks import KEY, assert_mean, assert_within_error
from tests.distributions.libraries import AS_THEIR_USERS, library

pytestmark = AS_THEIR_USERS
VAGUE = mc.Gamma(0.001, 0.001)  # 92% of its draws are the smallest float.


def log_gamma(shape, x):
    return jnp.sum(
        (shape - 1) * jnp.log(x) - x / 100 - jax.lax.lgamma(shape) - shape * math.log(100)
    )


def test_an_atom_is_weighed_by_its_mass_and_doubted_where_f_varies_within_it():
    def run(shape):
        target = lambda x: log_gamma(shape, x)
        means = lambda x: (jnp.exp(-x), jnp.where(shape > 0.015, jnp.log(x), 0))
        return mc.expectation(KEY, means, VAGUE, 400_000, log_target=target)

    run = jax.jit(run)
    harmless = run(0.01)
    assert abs(harmless.value[0] - 101**-0.01) < 4.5 * harmless.stderr[0] < 0.005
    assert harmless.doubt == 0 and run(0.02).doubt == mc.Doubt.EDGE_PILE


@pytest.mark.extended
def test_stored_samples_weigh_each_coordinate_on_an_atom_and_check_f():
    proposal = mc.Gamma([0.002, 0.005], 0.005)
    weighted = mc.importance_sample(KEY, lambda x: log_gamma(0.01, x), proposal, 200_000)
    assert_within_error(weighted.log_normalizer, 0, 0.01)
    with pytest.warns(mc.SamplingWarning, match="log or logit scale, or enable x64"):
        weighted.map(jnp.log).expectation()


def test_components_that_share_an_atom_move_it_inward_once():
    probes = as_impl("q", mc.Mixture([0, 0], [mc.Beta(1, 0.1), mc.Beta(1, 0.2)])).probe_points()
    on_atom = np.full(2, probes[1, 0])
    bias = jax.jit(lambda x: stored_bias(lambda x: x[:, None], probes, x, jnp.full(2, 0.5)))(
        on_atom
    )
    assert 0 < bias[0] < 1e-5


@pytest.mark.extended
def test_a_sampler_that_underflows_before_it_scales_and_an_atom_at_one():
    theirs = library("numpyro").Gamma(0.001, 0.001)
    assert_within_error(mc.log_normalizer(KEY, lambda x: log_gamma(0.01, x), theirs, 1e6), 0, 0.003)
    near_one = mc.log_normalizer(KEY, mc.Beta(1, 0.1).log_prob, mc.Beta(1, 0.05), 4000)
    assert_within_error(near_one, 0, 0.015)


@pytest.mark.extended
def test_rejection_and_smc_give_an_atom_its_mass():
    target, proposal = lambda x: log_gamma(0.01, x), mc.Gamma(0.005, 0.005)
    fraction = stats.gamma.cdf(np.finfo("f").tiny, 0.01, scale=100)
    draws = mc.rejection_sample(KEY, target, proposal, 20_000, log_bound=1).samples
    assert_mean(draws == draws.min(), fraction)
    result = mc.smc_sample(KEY, lambda x: target(x) - 100 * x, proposal, 16_000)
    assert_within_error(result.log_normalizer, -0.01 * math.log(10_001), 0.01)


@pytest.mark.parametrize("name", ["sigmoid", pytest.param("tanh", marks=pytest.mark.extended)])
def test_a_saturating_prior_cancels_and_another_density_on_its_atom_is_doubted(name):
    if name == "sigmoid":
        prior = mc.Transformed(mc.Normal(0, 10), jax.nn.sigmoid, jax.scipy.special.logit)
        to_unit, log_slope = lambda p: p, 0
    else:
        prior = mc.Transformed(mc.Normal(0, 5), jnp.tanh, jnp.arctanh)
        to_unit, log_slope = lambda y: (1 + y) / 2, -math.log(2)

    def target(is_posterior, y):
        pole = math.log(0.05) - 0.95 * jnp.log(1 - y) + 0.05 * log_slope
        return jnp.where(is_posterior, prior.log_prob(y) + 3 * jnp.log(to_unit(y)), pole)

    run = jax.jit(lambda flag: mc.log_normalizer(KEY, lambda y: target(flag, y), prior, 1e5))
    mean = integrate.quad(lambda z: special.expit(z) ** 3 * stats.norm.pdf(z, 0, 10), -80, 80)[0]
    assert_within_error(run(True), math.log(mean), 0.005)
    assert run(False).doubt & mc.Doubt.EDGE_PILE
