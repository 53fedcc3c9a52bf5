"""`fit_proposal` tunes the arrays of Equinox modules and FlowJAX flows."""

import equinox
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxmc as mc
from tests.checks import KEY, assert_within_error, raises_status
from tests.distributions.libraries import AS_THEIR_USERS, library

pytestmark = [*AS_THEIR_USERS, pytest.mark.extended]


class Gaussian(equinox.Module):
    loc: jax.Array
    log_scale: jax.Array
    unit: float = 2.0

    def sample(self, key, shape=()):
        return self.loc + self.unit * jnp.exp(self.log_scale) * jax.random.normal(key, shape)

    def log_prob(self, x):
        return jax.scipy.stats.norm.logpdf(x, self.loc, self.unit * jnp.exp(self.log_scale))


def test_a_module_comes_back_as_itself_with_only_its_arrays_changed():
    target = lambda x: -2 * (x["a"] - 3) ** 2 - 0.5 * x["b"] ** 2
    start = {"a": Gaussian(jnp.zeros(()), jnp.zeros(())), "b": mc.Normal(1, 1)}
    fitted = mc.fit_proposal(KEY, target, start, objective="kl").proposal["a"]
    assert type(fitted) is Gaussian and type(fitted.unit) is float and fitted.unit == 2
    np.testing.assert_allclose([fitted.loc, jnp.exp(fitted.log_scale)], [3, 0.25], atol=0.02)


class Flat(equinox.Module):
    half_width: jax.Array

    def sample(self, key, shape=()):
        return self.half_width * jax.random.uniform(key, shape, minval=-1)

    def log_prob(self, x):
        return jnp.where(jnp.abs(x) <= self.half_width, -jnp.log(2 * self.half_width), -jnp.inf)


def test_a_support_that_the_fit_pulls_off_the_target_is_a_failure():
    shrink = optax.stateless(lambda gradient, _: jax.tree.map(lambda g: 0 * g - 0.1, gradient))
    with raises_status(mc.Status.NOT_CONVERGED, "out of reach"):
        mc.fit_proposal(KEY, lambda x: -x * x, Flat(jnp.array(5.0)), optimizer=shrink, num_steps=45)


def banana(x):
    bent = x.at[1].add(-0.5 * (x[0] ** 2 - 4)).at[0].divide(2)
    return jnp.sum(jax.scipy.stats.norm.logpdf(bent)) - jnp.log(2)


def test_a_flow_learns_a_banana_in_ten_dimensions():
    base = library("flowjax").Normal(jnp.zeros(10))
    flow = pytest.importorskip("flowjax.flows").coupling_flow(KEY, base_dist=base, flow_layers=4)
    fitted = mc.fit_proposal(KEY, banana, flow).proposal
    weighted = mc.importance_sample(jax.random.key(1), banana, fitted, 20_000)
    assert type(fitted) is type(flow) and weighted.ess > 10_000
    assert_within_error(weighted.log_normalizer, 0, 0.01)
