import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxmc._kernels import (
    bits,
    compaction,
    fixed_point,
    fusable,
    prefix,
    retry,
    search,
    segments,
    variates,
)
from jaxmc._kernels.rows import take
from tests.checks import follows, follows_counts


def test_threefry_matches_the_published_vectors():
    def hashed(word):
        words = jnp.full(2, word, np.uint32)
        return [int(x) for x in jax.jit(bits.threefry)(words, *words)]

    assert hashed(0) == [0x6B200159, 0x99BA4EFE]
    assert hashed(0xFFFFFFFF) == [0x1CB996FC, 0xBB002BE7]


def test_descendants_of_small_seeds_never_share_a_key():
    seeds = np.stack([np.zeros(100), np.arange(100)], axis=1).astype(np.uint32)
    children = jax.vmap(lambda key: bits.split(key, 100))
    first = children(seeds).reshape(-1, 2)
    every = np.vstack([seeds, first, children(first).reshape(-1, 2)]).view(np.uint64)
    assert len(np.unique(every)) == len(every)


def test_the_high_word_of_a_product():
    a, b = np.random.default_rng(0).integers(0, 2**32, (2, 10_000), dtype=np.uint32)
    np.testing.assert_array_equal(jax.jit(bits.high_product)(a, b), (a.astype(np.uint64) * b) >> 32)


@pytest.mark.parametrize("impl", ["threefry2x32", "rbg", "philox4x32"])
def test_neighbouring_seeds_of_any_key_type_give_independent_streams(impl):
    def draw(seed):
        return variates.uniforms(bits.raw_key(jax.random.key(seed, impl=impl)), 4, jnp.float32)

    u = np.asarray(jax.jit(jax.vmap(draw))(jnp.arange(50_000)))
    assert follows(u, stats.uniform.cdf)
    assert abs(np.corrcoef(u[1:, 0], u[:-1, 0])[0, 1]) < 4.5 / len(u) ** 0.5


def test_the_extreme_words_give_uniforms_strictly_inside_with_32_bits():
    u = variates.next_uniform(iter([np.array([0, 1, 2**32 - 1], np.uint32)]), jnp.float32)
    assert u.tolist() == [2.0**-33, 3 * 2.0**-33, 1 - 2.0**-24]


def test_the_fusable_log_and_root_are_within_two_floats():
    rng = np.random.default_rng(0)
    patterns = rng.integers(2**23, 255 * 2**23, 10**6, dtype=np.int32).view(np.float32)
    x = np.concatenate([patterns, 1 + np.arange(-9999, 9999, dtype=np.float32) / 2**23])
    for ours, exact in [(fusable.log_positive, np.log), (fusable.sqrt_positive, np.sqrt)]:
        inside = x[(x > 1e-30) & (x < 1e30)] if exact is np.sqrt else x
        truth = exact(inside.astype(float))
        assert np.all(abs(ours(inside) - truth) <= 2 * np.spacing(np.float32(abs(truth))))


def test_the_extreme_words_reach_the_far_tails():
    def of(variate, *words):
        return variate(iter(np.uint32(words)[:, None]), jnp.float32)

    assert of(variates.next_exponential, 0) == pytest.approx(2.0**-33, rel=1e-6, abs=0)
    assert of(variates.next_exponential, 2**32 - 1) == pytest.approx(33 * np.log(2), rel=1e-6)
    assert of(variates.next_normals, 0, 1)[1] == pytest.approx((66 * np.log(2)) ** 0.5, rel=1e-6)


def test_overlapping_windows_are_written_in_order(branch):
    @jax.jit
    def pack(keep, rows):
        positions, before, after = compaction.packed_windows(keep)
        empty = jax.tree.map(lambda x: jnp.zeros((len(x) + 8, *x.shape[1:]), x.dtype), rows)
        return compaction.write_windows(empty, before, take(rows, positions)), after[-1]

    # Long enough that XLA would share the writes between threads, if it ever did.
    rng, size = np.random.default_rng(0), 2**20
    rows = np.arange(size, dtype=np.int32), rng.random((size, 3), np.float32)
    for rate in (0, 0.01, 0.5, 0.9, 1):
        keep = rng.random(size) < rate
        packed, count = pack(keep, rows)
        for got, source in zip(packed, rows, strict=True):
            np.testing.assert_array_equal(np.asarray(got)[: int(count)], source[keep])


def test_ancestors_and_sums_by_label_on_each_branch(branch):
    rng, repeat = np.random.default_rng(0), jax.jit(compaction.ancestors, static_argnums=1)
    for concentration in (1e-3, 1, 1e3):
        counts = rng.multinomial(777, rng.dirichlet(np.full(300, concentration)))
        running = np.cumsum(counts)
        np.testing.assert_array_equal(repeat(running, 777, True), np.repeat(range(300), counts))
    assert np.all(repeat(running, 777, False) == -1)

    values = rng.normal(size=(1001, 2)).astype(np.float32)
    values[0] = 1e20, np.inf  # Neither may touch another cell.
    for cells in (3, 100, 700):
        labels, expected = rng.integers(cells, size=1001), np.zeros((cells, 2))
        np.add.at(expected, labels, values)
        sums = functools.partial(segments.sums_by_label, labels=labels, count=cells)
        got, derivatives = jax.jit(lambda x, f=sums: jax.jvp(f, [x], [x]))(values)
        np.testing.assert_allclose([got, derivatives], [expected] * 2, rtol=1e-5, atol=1e-5)


def test_the_checks_reject_slightly_wrong_distributions():
    rng = np.random.default_rng(0)
    assert not follows(rng.normal(0, 1.04, 200_000), stats.norm.cdf)
    assert not follows_counts(rng.poisson(30.15, 200_000), stats.poisson(30).cdf)


def test_prefix_sum_compaction_and_retries_on_each_branch(branch):
    rng = np.random.default_rng(0)
    words = [
        rng.integers(0, 2**32, size, dtype=np.uint32) for size in (1, 16, 17, 5000, 2**20 + 99)
    ]
    for values, sums in zip(
        words, jax.jit(lambda w: [*map(prefix.prefix_sum, w)])(words), strict=True
    ):
        np.testing.assert_array_equal(sums, np.cumsum(values, dtype=np.uint32))

    @jax.jit
    def compact(keep, rows):
        slots, kept = compaction.compaction_slots(keep, 3, 200)
        empty = jax.tree.map(lambda x: jnp.zeros((201, *x.shape[1:])), rows)
        return compaction.write_rows(empty, slots, rows), kept

    rows = rng.random(1000, np.float32), rng.random((1000, 9), np.float32)
    for rate in (0, 0.1, 1):
        keep = rng.random(1000) < rate
        written, kept = compact(keep, rows)
        assert kept == keep.sum()
        for got, source in zip(written, rows, strict=True):
            np.testing.assert_array_equal(got[3 : min(3 + kept, 200)], source[keep][:197])

    def count_visits(visits, entries, _):
        visits = visits.at[entries].add(1)
        return visits, visits[entries] < jnp.append(needed, 0)[entries]

    needed = rng.geometric(0.3, 500) - 1
    run = jax.jit(
        lambda: retry.retry_pending(count_visits, jnp.zeros(501, int), needed > 0, [64, 4])
    )
    np.testing.assert_array_equal(run()[:500], needed)


def test_cumulative_positions_are_monotone_exact_and_still_at_zero_weights():
    rng = np.random.default_rng(0)
    positions = jax.jit(fixed_point.cumulative_positions)
    for spread, total in [(0, 3000), (1, 1), (5, 2**24 + 3), (30, 2**30)]:
        weights = np.exp(spread * (rng.normal(size=3000) - 4)) * (rng.random(3000) < 0.7)
        weights = (weights / weights.max()).astype(np.float32)
        whole, fraction = (np.asarray(x, np.int64) for x in positions(weights, total))
        steps = np.diff((whole << 32) + fraction, prepend=0)
        assert steps.sum() == total << 32 and steps.min() >= 0 and not steps[weights == 0].any()
        expected = weights.astype(float) / weights.sum(dtype=float) * total
        np.testing.assert_allclose(steps / 2**32, expected, rtol=3e-7, atol=1e-9 + 1e-12 * total)


def test_merge_ranks_agree_with_searchsorted_under_ties():
    rng = np.random.default_rng(0)
    a, b = np.sort(rng.integers(0, 60, (2, 101)), axis=1)
    fixed = [
        fixed_point.Fixed((x // 4).astype(np.int32), (x % 4).astype(np.uint32)) for x in (a, b)
    ]
    in_b, in_a = jax.jit(search.merge_ranks)(*jax.tree.map(jnp.asarray, fixed))
    np.testing.assert_array_equal(in_b, np.searchsorted(b, a, "right"))
    np.testing.assert_array_equal(in_a, np.searchsorted(a, b, "left"))
