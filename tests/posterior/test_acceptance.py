import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc as mc
from tests.checks import KEY, assert_within_error, keys, raises_status

DIM = 12
TARGET = mc.Normal(np.zeros(DIM)).log_prob


def rate_for(key, ratio, **options):
    return mc.log_acceptance_rate(key, TARGET, mc.Normal(jnp.zeros(DIM), ratio), **options)


def test_a_rate_that_can_be_counted_is():
    rate = rate_for(KEY, 1.2, log_bound=3.0)
    assert isinstance(rate, mc.Estimate) and rate.method == "counted" and rate.log_bound == 3
    assert_within_error(rate, -3, 0.02)
    assert pickle.loads(pickle.dumps(rate)).method == "counted"
    with raises_status(mc.Status.BOUND_VIOLATED):
        rate_for(KEY, 1.2, log_bound=0.0)


@pytest.mark.extended
def test_a_tiny_rate_is_estimated_and_its_bound_is_still_checked():
    rate = rate_for(KEY, 400.0)
    assert rate.method == "estimated" and rate.value < np.log(1e-30)
    assert rate.log_bound == pytest.approx(DIM * np.log(400), abs=0.01)
    assert_within_error(rate, -rate.log_bound, 0.02)
    # No proposal comes near enough to the target to show that this bound is too low.
    with raises_status(mc.Status.BOUND_VIOLATED):
        rate_for(KEY, 400.0, log_bound=float(rate.log_bound) - 5)


@pytest.mark.extended
def test_a_start_is_only_a_hint_and_the_proposal_sets_the_support():
    start, proposal = mc.Uniform(np.zeros(2), 3), mc.Uniform(np.full(2, -1e3), 1e3)
    log_target, log_bound = mc.Normal(np.zeros(2)).log_prob, np.log(4e6 / (2 * np.pi))
    rate = mc.log_acceptance_rate(KEY, log_target, proposal, log_bound=log_bound, start=start)
    assert rate.method == "estimated"
    assert_within_error(rate, -log_bound, 0.02)
    with pytest.raises(TypeError, match="not a simplex"):
        mc.log_acceptance_rate(KEY, log_target, mc.Dirichlet([1, 1]), start=np.ones(2) / 2)


@pytest.mark.extended
def test_it_maps_over_proposals():
    ratios = jnp.array([1.1, 30.0])
    bounds = DIM * jnp.log(ratios)
    rates = jax.jit(jax.vmap(lambda k, s, b: rate_for(k, s, log_bound=b)))(keys(2), ratios, bounds)
    assert list(rates.method) == ["counted", "estimated"] and rates[1].method == "estimated"
    assert not np.any(rates.status) and not np.any(rates.doubt)
    assert_within_error(rates, -bounds, 0.02)


@pytest.mark.extended
def test_what_can_be_neither_counted_nor_estimated_and_gradients_are_refused():
    bits = [mc.Categorical(np.zeros(2))] * 2
    with pytest.raises(mc.SamplingError, match="too small to count"):
        mc.log_acceptance_rate(KEY, lambda x: -1.0 * sum(x), bits, log_bound=40)
    value = lambda c: mc.log_acceptance_rate(KEY, lambda x: -c * sum(x), bits, log_bound=2).value
    with pytest.raises(TypeError, match="cannot be differentiated"):
        jax.grad(value)(1.0)
