import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc as mc
from jaxmc._kernels.alias import build_alias_table
from jaxmc._kernels.count_table import build_table, look_up
from tests.checks import KEY, assert_mean, follows_counts, keys, matches_frequencies

N = 200_000


def test_poisson_from_zero_to_a_billion_with_bad_entries_marked(dtype):
    rates = jnp.array([0, 1e-3, 0.7, 9.99, 10, 30, 1e4, 1e6, 1e7, 1e9, -1, np.nan, np.inf])
    draws = np.asarray(jax.jit(lambda r: mc.random.poisson(KEY, r, (N, len(r))))(rates)).T
    assert np.all(draws[-3:] == -1)
    for column, rate in zip(draws[:-3], np.asarray(rates[:-3], float), strict=True):
        assert follows_counts(column, stats.poisson(rate).cdf)
        assert_mean((column - rate) ** 2, rate)
    assert_mean(draws[9] % 2, 0.5)
    assert matches_frequencies(
        np.minimum(draws[4], 22), [*stats.poisson(10).pmf(range(22)), stats.poisson(10).sf(21)]
    )


def test_binomial_at_the_extremes_with_bad_entries_marked(dtype):
    n = jnp.array([0, 7, 7, 1, 19, 20, 100, 100, 1e7, 1e7, 1e7, 1e7, -1, 5, np.nan])
    p = jnp.array([0.5, 0, 1, 0.3, 0.5, 0.5, 0.3, 0.97, 0.3, 1e-7, 1e-5, 0.9999, 0.5, 1.5, 0.5])
    draws = np.asarray(jax.jit(lambda n, p: mc.random.binomial(KEY, n, p, (N, len(n))))(n, p)).T
    assert np.isnan(draws[-3:]).all()
    for column, trials, chance in zip(draws[:-3], n.tolist(), p.tolist(), strict=False):
        assert follows_counts(column, stats.binom(trials, chance).cdf)
        assert_mean((column.astype(float) - trials * chance) ** 2, trials * chance * (1 - chance))


@jax.jit
def tabulated_tails(n, p, is_poisson):
    """For each end and each k, the least distance of a uniform from that end which passes k."""
    mode = jnp.floor(jnp.where(is_poisson, p, (n + 1) * p))
    table = build_table(
        mode, lambda k: jnp.where(is_poisson, p, jnp.maximum(n - (k - 1), 0) * (p / (1 - p))) / k
    )
    k, side = table[1] + jnp.arange(1024)[None], jnp.uint32([0, 2**32 - 1])[:, None]

    def halve(step, words):
        bit = jnp.uint32(2**31) >> (step % 32).astype(jnp.uint32)
        tried = jnp.where((jnp.arange(2) == step // 32)[:, None, None], words | bit, words)
        draws = look_up(*table, tried[0] ^ side, tried[1])
        return jnp.where(jnp.where(side == 0, draws <= k, draws >= k)[None], tried, words)

    return k[0], jax.lax.fori_loop(1, 64, halve, jnp.zeros((2, 2, 1024), jnp.uint32))


def test_a_count_table_holds_every_probability_far_into_both_tails():
    rng = np.random.default_rng(0)
    rates = [0, 1e-12, 1e-3, 0.7, 1, 30, 2048, *np.exp(rng.uniform(0, 7.6, 20))]
    pairs = [(0, 0.5), (1, 0.5), (7, 0), (100, 0.3), (8192, 0.5), (1e9, 2e-6), (3, 1e-9)]
    for n, p in [(None, rate) for rate in rates] + pairs:
        p = float(np.float32(p))
        distribution = stats.poisson(p) if n is None else stats.binom(int(n), p)
        k, (high, low) = map(np.asarray, tabulated_tails(float(n or 0), p, n is None))
        below, above = high / 2**32 + low / 2**64
        for got, exact in [(below, distribution.cdf(k)), (above, distribution.sf(k - 1))]:
            np.testing.assert_allclose(got, np.minimum(exact, 0.5), rtol=5e-5, atol=2.0**-62)
        masses = np.diff(below + (0.5 - np.append(above[1:], 0)), prepend=0)
        bulk = distribution.pmf(k) > 1e-3
        np.testing.assert_allclose(
            masses[bulk], distribution.pmf(k)[bulk], rtol=1e-6 + 4e-7 * distribution.std()
        )


@pytest.mark.extended
def test_many_draws_from_one_distribution_on_both_sides_of_the_table_s_limit():
    poisson = jax.jit(lambda rate: mc.random.poisson(KEY, rate, (N,)))
    for rate in (0.0, 0.01, 30.0, 2048.0, 2049.0, 1e6):
        assert follows_counts(poisson(rate), stats.poisson(rate).cdf)
    assert np.all(poisson(-1.0) == -1) and np.all(poisson(np.nan) == -1)
    np.testing.assert_array_equal(poisson(30.0), mc.random.poisson(KEY, 30, (N,)))
    binomial = jax.jit(lambda n, p: mc.random.binomial(KEY, n, p, (N,)))
    for n, p in [(0.0, 0.5), (9.0, 1.0), (100.0, 0.3), (100.0, 0.97), (8192.0, 0.5), (1e5, 0.5)]:
        assert follows_counts(binomial(n, p), stats.binom(n, p).cdf)
    assert np.isnan(binomial(2.5, 0.5)).all() and np.isnan(binomial(5.0, 1.5)).all()


@pytest.mark.extended
def test_poisson_under_vmap_leaves_good_entries_untouched():
    draw = jax.jit(jax.vmap(mc.random.poisson))
    good, mixed = (
        draw(keys(4), jnp.array([3, 5, 5, 50.0])),
        draw(keys(4), jnp.array([3, -1, np.nan, 50])),
    )
    assert mixed.tolist() == [good[0], -1, -1, good[3]]


@pytest.mark.extended
def test_rare_and_certain_bernoulli_draws():
    hits = jax.jit(lambda key, p: mc.random.bernoulli(key, p, (4_000_000,)).sum())
    assert sum(hits(key, 1e-10) for key in keys(25)) <= 1
    assert hits(KEY, 0.0) == 0 and hits(KEY, 1.0) == 4_000_000
    assert abs(hits(KEY, 0.25) - 1e6) < 4.5 * 866


def test_alias_tables_hold_exactly_the_given_probabilities():
    rng, build = np.random.default_rng(0), jax.jit(build_alias_table)
    for spread, zeros in [(0, 0), (0, 0.5), (1, 0.1), (8, 0.5), (40, 0.9)]:
        weights = np.exp(spread * rng.normal(size=1000)) * (rng.random(1000) >= zeros)
        weights = (weights / weights.max()).astype(np.float32)
        threshold, alias = map(np.asarray, build(weights))
        keep = threshold / 2**32
        held = (keep + np.bincount(alias, 1 - keep, 1024)) / 1024
        assert not held[1000:].any() and not held[:1000][weights == 0].any()
        np.testing.assert_allclose(
            held[:1000], weights / weights.sum(dtype=float), rtol=4e-7, atol=1e-12
        )


def test_categorical_by_each_route_and_along_any_axis():
    p = np.array([[0.1, 0, 0.2, 0.7], [0.4, 0.3, 0.3, 0], [np.nan] * 4])
    with np.errstate(divide="ignore"):
        logits = np.log(p).T + 500
    for count in (1, 1000, 50_000):
        draw = lambda key, logits, count=count: mc.random.categorical(key, logits, 0, (count, 3))
        draws = jax.jit(jax.vmap(draw, (0, None)))(keys(50_000 // count), logits)
        assert matches_frequencies(draws[..., 0], p[0]) and matches_frequencies(draws[..., 1], p[1])
        assert np.all(draws[..., 2] == -1)
    assert not matches_frequencies(draws[..., 0], [0.11, 0, 0.2, 0.69])


@pytest.mark.extended
def test_choice_with_and_without_replacement():
    p = np.array([0.5, 0.3, 0.2, 0])
    pairs = jax.vmap(lambda key: mc.random.choice(key, 4, (2,), False, p))(keys(50_000))
    expected = p[:, None] * p / (1 - p[:, None]) * (1 - np.eye(4))
    assert matches_frequencies(4 * pairs[:, 0] + pairs[:, 1], expected.ravel())
    assert matches_frequencies(mc.random.choice(KEY, 3 * 2**29, (N,)) % 3, [1, 1, 1])
    columns = mc.random.choice(KEY, np.arange(10).reshape(2, 5), (5,), False, axis=1)
    assert sorted(columns[0].tolist()) == [0, 1, 2, 3, 4] and np.all(columns[1] == columns[0] + 5)


@pytest.mark.extended
def test_memory_is_linear_in_classes_plus_draws():
    program = jax.jit(lambda x: mc.random.categorical(KEY, x, shape=(N,))).lower(jnp.zeros(N))
    assert program.compile().memory_analysis().temp_size_in_bytes < 100 * N
