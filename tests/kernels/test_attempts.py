import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxmc._kernels.attempts import until_accepted
from jaxmc._kernels.variates import next_uniform
from tests.checks import follows

RAW = np.uint32([1, 2])


def below(words, limit):
    u = next_uniform(words, jnp.float32)
    return u, u > limit


@pytest.mark.parametrize("size", [4096, 50_001])
def test_every_entry_gets_a_draw_of_its_own_distribution_or_else_nan(branch, size):
    limits = np.random.default_rng(0).uniform(0.4, 1, size).astype(np.float32)
    draw = jax.jit(lambda limits: until_accepted(below, RAW, size, limits, most=64))
    draws = np.asarray(draw(limits))
    assert follows(draws / limits, stats.uniform.cdf) and np.isnan(draw(-limits)).all()
    assert len(np.unique(draws)) > 0.99 * size


@pytest.mark.extended
def test_vmap_changes_no_draw(branch):
    def draw(key):
        return until_accepted(below, key, 3000, jnp.float32(0.4))

    keys = np.arange(24, dtype=np.uint32).reshape(3, 4, 2)
    np.testing.assert_array_equal(jax.vmap(jax.vmap(draw))(keys)[2, 1], draw(keys[2, 1]))
