import functools
import math
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc as mc
from tests.checks import (
    KEY,
    as_on_a_gpu,
    assert_mean,
    assert_within_error,
    follows,
    keys,
    matches_frequencies,
    raises_status,
)

COUNT = 200_000


def beta(a, x):
    return (a - 1) * jnp.log(x) + 2 * jnp.log1p(-x)


TARGET, EXACT = functools.partial(beta, 2.0), stats.beta(2, 3)


@functools.cache
def envelope(num_boxes):
    return mc.box_envelope(TARGET, 0, 1, num_boxes=num_boxes)


def squeezed(log_target=TARGET, count=COUNT, key=KEY, num_boxes=512, **options):
    return mc.rejection_sample(key, log_target, envelope(num_boxes), count, squeeze=True, **options)


@pytest.mark.parametrize("num_boxes", [5, 512])  # With 5, most proposals fall in a cap.
def test_the_draws_are_exact_and_in_a_random_order(num_boxes):
    result = squeezed(num_boxes=num_boxes)
    levels = EXACT.cdf(np.asarray(result.samples, float))
    assert follows(result.samples, EXACT.cdf) and follows(result.samples[-2000:], EXACT.cdf)
    cells = (4 * levels[::2]).astype(int) * 4 + (4 * levels[1::2]).astype(int)
    assert matches_frequencies(cells, np.ones(16))
    assert_within_error(result.log_normalizer, math.log(1 / 12), 0.003)
    assert result.num_accepted == COUNT <= result.num_proposed


def test_few_points_are_evaluated_and_all_of_those_are_counted():
    seen = []

    def counted(x):
        jax.debug.callback(seen.append, x)
        return TARGET(x)

    result = squeezed(counted, 20_000)
    jax.effects_barrier()
    assert result.num_evals == result.log_normalizer.num_evals == len(seen) < 0.04 * 20_000


def test_short_runs_under_vmap_are_exact_and_count_their_proposals_without_bias():
    runs = jax.vmap(lambda key: squeezed(count=3, key=key, num_boxes=5, batch_size=8))(keys(20_000))
    assert all(follows(column, EXACT.cdf) for column in runs.samples.T)
    assert_mean(runs.num_proposed, 3 * 12 * math.exp(envelope(5).log_bound))


@pytest.mark.extended
def test_every_form_of_the_loop_gives_the_same_result():
    run = lambda key: squeezed(count=30_000, key=key, batch_size=32)
    eager = run(KEY)
    others = [jax.jit(run)(KEY), jax.vmap(run)(jnp.stack([keys(1)[0], KEY]))[1]]
    with as_on_a_gpu():
        others.append(run(KEY))
    for other in others:
        np.testing.assert_allclose(other.samples, eager.samples, rtol=1e-6)
        assert (other.num_proposed, other.num_evals) == (eager.num_proposed, eager.num_evals)


@pytest.mark.parametrize(
    "other",
    [
        lambda x: TARGET(x) + 0.05,
        lambda x: TARGET(x) - 0.05,  # Plain rejection could not tell this one from the right one.
        lambda x: jnp.where(abs(x - 0.3) < 0.005, -jnp.inf, TARGET(x)),
    ],
)
def test_an_envelope_of_another_target_is_caught(other):
    with raises_status(mc.Status.BOUND_VIOLATED, "built for another function"):
        squeezed(other)
    assert not np.isnan(squeezed(other, throw=False).samples[0])


def test_a_flat_target_is_still_checked_and_a_traced_failure_is_nan():
    flat = mc.box_envelope(lambda x: 0 * x, 0, 1, num_boxes=5)

    @jax.jit
    def with_hole(depth):
        log_target = lambda x: jnp.where(x > 0.99, depth, 0)
        return mc.rejection_sample(KEY, log_target, flat, COUNT, squeeze=True)

    assert follows(with_hole(0.0).samples, stats.uniform.cdf)
    for depth, status in [(-1.0, mc.Status.BOUND_VIOLATED), (math.nan, mc.Status.NAN_DENSITY)]:
        assert with_hole(depth).status == status and np.isnan(with_hole(depth).samples).all()


def test_the_budget_counts_evaluations_and_keeps_what_was_drawn():
    result = squeezed(max_proposals=300, throw=False)
    with raises_status(mc.Status.BUDGET_EXHAUSTED, "here counts evaluations"):
        result.check()
    filled = int(result.num_accepted)
    assert result.status == mc.Status.BUDGET_EXHAUSTED and 10_000 < filled < COUNT
    assert follows(result.samples[:filled], EXACT.cdf) and np.isnan(result.samples[filled:]).all()


@pytest.mark.extended
def test_gradients_hold_with_the_envelope_built_inside():
    def estimates(a):
        log_target = functools.partial(beta, a)
        own = mc.box_envelope(log_target, 0, 1, num_boxes=64)
        result = mc.rejection_sample(KEY, log_target, own, COUNT, squeeze=True)
        return jnp.stack([result.log_normalizer.value, result.expectation().value])

    # Both are means, of log x and of a product with a standard deviation of about 0.16.
    errors = jax.jacrev(estimates)(2.0) - np.array([-13 / 12, 3 / 25])
    assert np.all(np.abs(errors) < 4.5 * np.array([0.66, 0.2]) / COUNT**0.5)


@pytest.mark.extended
def test_a_pytree_of_three_coordinates_in_float64(x64):
    log_target = lambda p: -0.5 * p["a"] ** 2 - jnp.sum(jnp.abs(p["b"]))
    corner = {"a": 6.0, "b": np.full(2, 16.0)}
    own = mc.box_envelope(log_target, jax.tree.map(np.negative, corner), corner, num_boxes=4096)
    result = mc.rejection_sample(KEY, log_target, own, COUNT, squeeze=True)
    assert result.samples["a"].dtype == np.float64 and result.num_evals < result.num_proposed
    assert_within_error(result.log_normalizer, math.log(4 * (2 * math.pi) ** 0.5), 0.003)
    assert follows(result.samples["a"], stats.norm.cdf)
    assert follows(result.samples["b"], stats.laplace.cdf)


def test_an_envelope_that_was_stored_without_lower_bounds_evaluates_every_proposal():
    old = pickle.loads(pickle.dumps(envelope(512)))
    del vars(old)["_squeeze"]
    result = mc.rejection_sample(KEY, TARGET, pickle.loads(pickle.dumps(old)), COUNT, squeeze=True)
    assert follows(result.samples, EXACT.cdf) and result.num_evals >= result.num_proposed


def test_bad_arguments_say_what_to_change():
    with pytest.raises(TypeError, match=r"Pass jaxmc\.box_envelope"):
        mc.rejection_sample(KEY, TARGET, mc.Uniform(0, 1), 10, squeeze=True)
    with pytest.raises(ValueError, match="batch_size, with squeeze=True"):
        squeezed(batch_size=2**17)
