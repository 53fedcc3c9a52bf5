"""`jaxmc.random` stands in for the whole of `jax.random`."""

import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxmc import random
from tests.checks import KEY, assert_mean, follows, follows_counts, own_names

extended = pytest.mark.extended
N = 200_000


def test_every_name_resolves_and_ours_take_the_same_arguments():
    names = [name for name in dir(jax.random) if not name.startswith("_")]
    assert not [name for name in names if not hasattr(random, name)]
    assert random.split is jax.random.split and not hasattr(random, "no_such_sampler")
    for name in set(own_names(random)) & set(names):
        ours, theirs = (
            inspect.signature(getattr(m, name)).parameters for m in (random, jax.random)
        )
        assert [n for n in ours if n in theirs] == list(theirs), name


@pytest.mark.parametrize(
    ("name", "arguments", "distribution"),
    [
        ("gumbel", (), stats.gumbel_r),
        ("laplace", (), stats.laplace),
        ("logistic", (), stats.logistic),
        ("lognormal", (0.7,), stats.lognorm(0.7)),
    ],
)
def test_continuous_distributions(name, arguments, distribution, dtype):
    draws = getattr(random, name)(KEY, *arguments, shape=(N,))
    assert draws.dtype == dtype and follows(draws, distribution.cdf)


def test_geometric_draws_reach_every_whole_number():
    chances = np.array([1, 0.3, 3e-4, 2e-4, 2e-8])
    draws = np.asarray(random.geometric(KEY, chances, (N, 5)))
    assert (draws[:, 0] == 1).all() and draws.dtype == np.int32
    assert all(follows_counts(draws[:, i], stats.geom(chances[i]).cdf) for i in range(1, 5))
    assert follows_counts(draws[:, 4] % 8, stats.randint(0, 8).cdf)  # float32 counts in eights.
    marked = jax.jit(random.geometric)(KEY, jnp.array([0, -1, 2, np.nan, 1]))
    assert marked.tolist() == [-1] * 4 + [1]


@extended
def test_multinomial_counts():
    p = np.array([3, 0, 1, 6, 0])
    draws = np.asarray(random.multinomial(KEY, np.tile([7, 900], N // 2), p))
    assert (draws.sum(1) == np.tile([7, 900], N // 2)).all() and not draws[:, p == 0].any()
    for n, rows in ((7, draws[::2]), (900, draws[1::2])):
        assert all(follows_counts(rows[:, i], stats.binom(n, p[i] / 10).cdf) for i in (0, 2, 3))
    rare = random.multinomial(KEY, np.full(N, 1e7), [1, 1e-8], dtype=int)
    assert_mean(rare[:, 1], 0.1)
    marked = jax.jit(random.multinomial)(KEY, 5, jnp.array([[1.0, 1], [0, 0], [-1, 1]]))
    assert np.isnan(marked).tolist() == [[False] * 2, [True] * 2, [True] * 2]


@extended
@pytest.mark.parametrize("method", ["cholesky", "eigh"])
def test_normal_vectors_at_any_scale(method):
    scale = np.array([1e-4, 1e4])
    cov = np.stack([np.outer(scale, scale) * [[1, r], [r, 1]] for r in (0.8, -0.5)])
    z = random.multivariate_normal(KEY, scale, cov, (N, 2), method=method) / scale[None, None] - 1
    assert follows(z[:, 0, 0], stats.norm.cdf) and follows(z[:, 1, 1], stats.norm.cdf)
    assert_mean(z.prod(-1), [0.8, -0.5])


def test_a_singular_covariance_keeps_to_its_line():
    x = random.multivariate_normal(KEY, [0, 0], [[1, 3], [3, 9]], (999,), method="svd")
    np.testing.assert_allclose(3 * x[:, 0], x[:, 1], rtol=1e-5)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: random.geometric(KEY, 1e-9), "from 9.78e-09 to 1"),
        (lambda: random.lognormal(KEY, np.nan), "finite"),
        (lambda: random.multinomial(KEY, 2.5, [1, 1]), "whole number"),
        (lambda: random.multinomial(KEY, 2, [0, 0]), "sum of p"),
        (lambda: random.multinomial(KEY, [2, 2], [1, 1], shape=(9,)), "broadcast"),
        (lambda: random.multivariate_normal(KEY, [0, 0], [[1, 2], [2, 1]]), "positive definite"),
        (lambda: random.multivariate_normal(KEY, [0, 0], [[1, 0], [0.5, 1]]), "symmetric"),
        (lambda: random.multivariate_normal(KEY, [0, 0], [1, 1]), "shape"),
    ],
)
def test_bad_parameters_are_refused(call, words):
    with pytest.raises(ValueError, match=words):
        call()


@pytest.mark.parametrize("method", ["eigh", "svd"])
def test_a_singular_factorisation_keeps_small_variances_and_adds_none(method):
    loadings = np.random.default_rng(0).normal(size=(100, 20))
    cov = np.stack([1 + 0.005**2 * np.eye(100), loadings @ loadings.T])
    x = random.multivariate_normal(KEY, np.zeros(100), cov, (2000, 2), method=method)
    assert np.std(np.diff(x[:, 0])) == pytest.approx(0.005 * 2**0.5, rel=0.03)
    assert np.abs(x[:, 1] @ np.linalg.svd(loadings)[0][:, 20:]).max() < 1e-3
