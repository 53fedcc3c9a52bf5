import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc as mc
from tests.checks import KEY, assert_within_error, coverage, keys, raises_status

SQUARE = mc.Uniform(0, [1, 1])
smooth = lambda x: jnp.exp(jnp.sum(x))
TRUTH = (np.e - 1) ** 2


def kronecker(key, n, dim, *, skip):
    """Multiples of square roots modulo 1, randomly shifted, in 32-bit fixed point."""
    steps = (np.sqrt([2, 3, 5][:dim]) % 1 * 2**32).astype(np.uint32)
    index = skip + jnp.arange(n, dtype=jnp.uint32)
    return (index[:, None] * steps[None] + jax.random.bits(key, (1, dim), jnp.uint32)) / 2.0**32


def test_a_users_sequence_beats_independent_points_with_honest_error_bars():
    runs = jax.vmap(lambda key: mc.integrate(key, smooth, SQUARE, 2**13, points=kronecker))(
        keys(400)
    )
    assert coverage(runs, TRUTH) > 0.91
    assert np.std(runs.value) < mc.integrate(KEY, smooth, SQUARE, 2**13).stderr / 5


@pytest.mark.extended
def test_the_librarys_own_sequence_works_as_a_users_over_many_batches():
    given = mc.integrate(KEY, smooth, SQUARE, 2**20, points=mc.qmc.sobol)
    assert given.value == mc.integrate(KEY, smooth, SQUARE, 2**20, points="sobol").value
    weighted = mc.importance_sample(KEY, jnp.sum, SQUARE, 4096, points=kronecker)
    assert_within_error(weighted.log_normalizer, np.log(TRUTH), 0.002)


def test_a_sequence_that_cannot_give_an_error_bar_or_leaves_the_cube_is_refused():
    run = lambda points: mc.integrate(KEY, smooth, SQUARE, 64, points=points)
    fixed = lambda key, n, dim, skip: mc.qmc.halton(None, n, dim, skip=skip)
    for points in (fixed, jax.jit(fixed, static_argnums=(1, 2))):
        with pytest.raises(ValueError, match="must randomise"):
            run(points)
    with pytest.raises(ValueError, match=r"shape \(8, 2\)"):
        run(lambda key, n, dim, skip: jax.random.uniform(key, (n,)))
    with raises_status(mc.Status.NAN_INTEGRAND):
        run(lambda key, n, dim, skip: jax.random.normal(key, (n, dim)))


def test_a_sequence_that_has_lost_its_digits_fails():
    def in_floats(key, n, dim, skip):
        index = (skip + jnp.arange(n, dtype=jnp.uint32))[:, None].astype(float)
        return (index * 0.618034 + jax.random.uniform(key, (1, dim))) % 1

    with raises_status(mc.Status.NAN_INTEGRAND, "points="):
        mc.expectation(KEY, jnp.square, mc.Normal(), 2**17, points=in_floats)
