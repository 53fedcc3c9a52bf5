import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats

import jaxmc as mc
from tests.checks import KEY, raises_status, standard_normal

SHAPES = [
    stats.cauchy.logpdf,
    lambda x: stats.t.logpdf(x, 30),
    lambda x: stats.norm.logpdf(x, 0.5),
    lambda x: stats.norm.logpdf(x, 0, 1.05),
    stats.norm.logpdf,
    lambda x: stats.norm.logpdf(x, 1, 1 / 1.02),
    lambda x: jnp.where(x > 1, stats.norm.logpdf(x, 0, 0.5), -jnp.inf),
    lambda x: jnp.logaddexp(stats.norm.logpdf(x, -1, 0.5), stats.norm.logpdf(x, 2, 0.02)),
]


def shape(number, x):
    return jax.lax.switch(number, SHAPES, x)


def test_bounds_and_endless_ratios_under_a_normal_proposal():
    find = lambda i: mc.find_log_bound(KEY, jax.tree_util.Partial(shape, np.array(i)), mc.Normal())
    for number in range(4):
        with raises_status(mc.Status.UNBOUNDED_RATIO, "heavier tails"):
            find(number)
    exact = [0, math.log(1.02) + 0.5 / (1 - 1.02**-2), math.log(2) - 1.5, math.log(50) + 2 / 0.9996]
    for number, sup in enumerate(exact, start=4):
        assert -1e-6 <= find(number) - sup < 0.003


@pytest.mark.extended
def test_the_local_search_finds_a_peak_that_no_proposal_is_near():
    found = mc.find_log_bound(KEY, standard_normal, mc.Normal(np.zeros(1000), 1.01))
    assert 0 <= found - 1000 * math.log(1.01) < 0.01


@pytest.mark.extended
def test_a_corner_of_a_box_beside_a_discrete_coordinate():
    target = lambda p: jnp.sum(p[0] * jnp.arange(1, 7)) + p[1]
    found = mc.find_log_bound(KEY, target, (mc.Uniform(np.zeros(6), 1), mc.Categorical([0, 0])))
    assert 0 <= found - (22 + math.log(2)) < 0.003
