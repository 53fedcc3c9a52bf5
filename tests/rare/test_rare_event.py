"""Rare events: the reference table, hard shapes of event, and each way to fail."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reliability import PROBLEMS, Problem, normals
from scipy import stats

import jaxmc as mc
from tests.checks import KEY, assert_within_error, coverage, keys, raises_status
from tests.distributions.libraries import library

N, PLANE, tail = 20_000, normals(2), stats.norm.sf
extended = pytest.mark.extended


def pair(near, far):
    return lambda x: jnp.minimum(near - x[0], far + x[0])


# Those in the plane share every compiled stage but their own.
SHAPES = {
    "a ring": Problem(lambda x: 25 - x @ x, PLANE, np.exp(-12.5)),
    "a small ball": Problem(
        lambda x: jnp.hypot(x[0] - 3, x[1]) - 0.1, PLANE, stats.ncx2.cdf(0.01, 2, 9)
    ),
    "a step": Problem(lambda x: jnp.where(x[0] > 4.5, -1.0, 1.0), PLANE, tail(4.5)),
    "stairs": Problem(lambda x: 4.5 - jnp.floor(x[0]), PLANE, tail(5)),
    "whole numbers": Problem(lambda x: 4 - x[0].astype(int), PLANE, tail(4)),
    "a steep region behind a gentle one": Problem(
        lambda x: jnp.minimum(0.1 * (4.5 - x[0]), 100 * (4 - x[1])), PLANE, tail(4) + tail(4.5)
    ),
    "a tiny scale": Problem(lambda x: 1e-30 * (4 - x[0]), PLANE, tail(4)),
    "infinite margins": Problem(
        lambda x: jnp.select([x[0] > 4, x[0] < 0], [-jnp.inf, jnp.inf], 4 - x[0]), PLANE, tail(4)
    ),
    "NaN where it cannot matter": Problem(
        lambda x: jnp.where(x[1] > 9, jnp.nan, 4 - x[0]), PLANE, tail(4)
    ),
    **{name: PROBLEMS[name] for name in ("four-branch", "RP31", "RP110", "RP111")},
}
INPUTS = {
    "the upper tail of a Gumbel": Problem(lambda x: 40 - x, mc.Gumbel(), stats.gumbel_r.sf(40)),
    "the lower tail of a Weibull": Problem(lambda x: x - 1e-10, mc.Weibull(2), 1e-20),
    "a dict": Problem(
        lambda x: x["strength"] - x["load"],
        {"strength": mc.LogNormal(3, 0.1), "load": mc.LogNormal(2, 0.2)},
        tail(0.05**-0.5),
    ),
    "a Student vector": Problem(
        lambda x: 300 - x[0], mc.MultivariateStudentT(3, [0], [[1]]), stats.t.sf(300, 3)
    ),
    "a class": Problem(lambda k: 2 - k, mc.Categorical(probs=[0.9999, 1e-4, 1e-9]), 1e-9),
}


@pytest.mark.parametrize("name", SHAPES)
def test_an_event_of_any_shape(name):
    limit_state, distribution, truth = SHAPES[name]
    result = mc.rare_event(KEY, limit_state, distribution, N)
    assert_within_error(result.probability, truth, 0.03 * truth)
    assert_within_error(result.log_probability, np.log(truth), 0.03)
    assert result.num_evals <= N and jnp.all(jax.vmap(limit_state)(result.weighted.samples) <= 0)


@extended
@pytest.mark.parametrize("name", INPUTS)
def test_any_input_with_quantiles(name):
    limit_state, distribution, truth = INPUTS[name]
    assert_within_error(
        mc.rare_event(KEY, limit_state, distribution, N).probability, truth, 0.04 * truth
    )


@extended
@pytest.mark.usefixtures("rank_promotion")
def test_another_librarys_upper_tail_goes_past_the_last_float_below_one():
    result = mc.rare_event(KEY, lambda x: 30 - x, library("numpyro").Exponential(1.0), N)
    assert_within_error(result.log_probability, -30, 0.03)


@extended
@pytest.mark.parametrize("name", ["RP14", "RP63", "RP107", "Z > 10"])
@pytest.mark.sampled
def test_the_reference_table_at_its_budget(name):
    limit_state, distribution, truth = PROBLEMS[name]
    result = mc.rare_event(KEY, limit_state, distribution, 200_000)
    assert_within_error(result.probability, truth, 0.01 * truth)


@extended
def test_twenty_regions_each_keep_their_probability():
    for key in keys(8):
        result = mc.rare_event(key, lambda x: 4.5 - x.max(), normals(20), 200_000)
        assert_within_error(result.probability, 20 * tail(4.5), 0.01 * 20 * tail(4.5))


@extended
def test_intervals_cover_and_the_estimate_has_no_bias():
    limit_state, distribution, truth = PROBLEMS["RP111"]
    runs = [mc.rare_event(key, limit_state, distribution, N).probability for key in keys(200)]
    batch = jax.tree.map(lambda *x: np.stack(x), *runs)
    assert coverage(batch, truth) >= 0.92
    assert abs(batch.value.mean() - truth) < 4.5 * batch.value.std() / 200**0.5


def test_a_region_with_a_hundredth_of_the_probability_is_kept():
    result = mc.rare_event(KEY, pair(4, stats.norm.isf(tail(4) / 99)), PLANE, N)
    assert_within_error(result.expectation(lambda x: x[0] < 0), 0.01, 1e-3)


def test_the_sample_gives_conditional_means_and_survives_a_pickle():
    result = pickle.loads(pickle.dumps(mc.rare_event(KEY, lambda x: 4 - x[0], PLANE, N)))
    assert_within_error(result.expectation(), [stats.norm.pdf(4) / tail(4), 0], 0.02)
    assert result.weighted.log_normalizer.value == pytest.approx(result.log_probability.value)


@pytest.mark.parametrize("edge", [-9, 0, 1.5, 1.7, 2.5])
def test_a_common_event_is_as_accurate_as_by_plain_sampling(edge):
    result, p = mc.rare_event(KEY, lambda x: edge - x[0], PLANE, N), tail(edge)
    assert_within_error(result.probability, p, 1.05 * np.sqrt(p * (1 - p) / N) + 2 / N)


@pytest.mark.parametrize("inputs", [PLANE, (mc.Categorical(jnp.array([0, -1, -2, -8])),)])
def test_every_evaluation_is_counted(inputs):
    seen = []

    def limit_state(x):
        jax.debug.callback(lambda _: seen.append(1), x[0])
        return 3 - x[0]

    result = mc.rare_event(KEY, limit_state, inputs, 5000)
    jax.effects_barrier()
    assert len(seen) == result.num_evals <= 5000


@pytest.mark.parametrize(
    ("limit_state", "status", "level"),
    [
        (lambda x: 1 + x @ x, mc.Status.BUDGET_EXHAUSTED, (1, 1.001)),
        (lambda x: 7.0, mc.Status.BUDGET_EXHAUSTED, (7, 7)),
        (lambda x: 30 - x[0], mc.Status.BUDGET_EXHAUSTED, (18, 24)),
        (lambda x: jnp.where(x[0] > 4.5, jnp.nan, 6 - x[0]), mc.Status.NAN_INTEGRAND, (1.5, 5)),
        (lambda x: 4 - jnp.sqrt(x[0]), mc.Status.NAN_INTEGRAND, (3, 4)),
    ],
)
def test_a_failure_gives_the_level_reached(limit_state, status, level):
    result = mc.rare_event(KEY, limit_state, PLANE, N, throw=False)
    assert result.status == status and level[0] <= result.level <= level[1]
    with raises_status(status, f"level {float(result.level):.4g}"):
        mc.rare_event(KEY, limit_state, PLANE, N)


@extended
def test_under_jit_and_vmap_each_design_has_its_own_answer():
    edges = np.float32([0, 3, 5, 50])
    run = jax.jit(jax.vmap(lambda c: mc.rare_event(KEY, lambda x: c - x[0], PLANE, N)))
    result = run(edges)
    assert_within_error(result.probability[:3], tail(edges[:3]), 0.03 * tail(edges[:3]))
    assert result.status[3] == mc.Status.BUDGET_EXHAUSTED and np.isnan(result.probability.value[3])


@extended
def test_memory_is_the_sample_and_one_batch():
    run = jax.jit(lambda key: mc.rare_event(key, lambda x: 30 - x.sum(), normals(40), 10**6))
    use = run.lower(KEY).compile().memory_analysis()
    assert use.temp_size_in_bytes < 0.3 * use.output_size_in_bytes


@extended
@pytest.mark.parametrize(
    ("limit_state", "distribution", "count", "doubt"),
    [
        (lambda x: 2.5 - x, mc.Normal(), 1000, mc.Doubt.COLLAPSED),
        (lambda x: 1 - 3e-7 - x, mc.Uniform(), N, mc.Doubt.COARSE_ROUNDING),
        (lambda x: 15 - x, mc.Custom(icdf=lambda u: -jnp.log1p(-u)), N, mc.Doubt.EDGE_PILE),
    ],
)
def test_too_few_points_or_too_few_floats_are_doubted(limit_state, distribution, count, doubt):
    with pytest.warns(mc.SamplingWarning, match="unreliable"):
        assert mc.rare_event(KEY, limit_state, distribution, count).doubt & doubt


@pytest.mark.parametrize(
    ("arguments", "error", "match"),
    [
        ((lambda x: x[0] > 3, PLANE, N), TypeError, "return c - f"),
        ((lambda x: 3 - x, PLANE, N), ValueError, "jnp.min of several"),
        ((lambda x: 3 - x[0], PLANE, 10), ValueError, "num_samples"),
        ((lambda x: 3 - x, mc.Custom(jax.random.normal), N), TypeError, "icdf"),
    ],
)
def test_bad_input_is_refused(arguments, error, match):
    with pytest.raises(error, match=match):
        mc.rare_event(KEY, *arguments)
