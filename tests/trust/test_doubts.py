"""What the diagnostics flag, what they leave alone, and that a doubt is passed on."""

import math
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from jax.tree_util import Partial
from scipy import stats

import jaxmc as mc
from jaxmc._core.regularity.analysis import Roughness
from jaxmc._core.tracing.program import Program
from jaxmc._kernels.extremes import Extremes
from tests.checks import KEY, assert_within_error, keys

NORMAL, OTHER = mc.Normal(), jax.random.key(1)
HEAVY = [
    lambda x: math.sqrt(2 * math.pi) * jnp.exp(x * x / 2) / (1 + x * x),
    lambda x: norm.cdf(x) ** -0.8,
    lambda x: 1e4 - 1e-2 * norm.cdf(x) ** -0.75,
    lambda x: 1e-25 / x,
]
HEALTHY = [
    jnp.exp,
    lambda x: x**4,
    lambda x: jnp.maximum(jnp.exp(0.2 * x) - 1.7, 0),
    lambda x: jnp.maximum(jnp.exp(x) - 1, 0),
    lambda x: jnp.maximum(0.7 - jnp.exp(0.2 * x), 0),
    lambda x: 1.0 * (x > 3.3),
    lambda x: x + 50 * (x > 3.5),
    lambda x: jnp.floor(jnp.exp(x / 2)),
    lambda x: jnp.sin(x) ** 2 + jnp.cos(x) ** 2 + x * 1e-7,
]


def doubted(doubt):
    return np.mean(np.asarray(doubt) != 0)


@pytest.mark.parametrize(
    ("how", "points", "count"),
    [
        ("streamed", "iid", 20_000),
        pytest.param("streamed", "sobol", 2**20, marks=pytest.mark.extended),
        pytest.param("stored", "iid", 20_000, marks=pytest.mark.extended),
        pytest.param("stored", "halton", 20_000, marks=pytest.mark.extended),
    ],
)
def test_infinite_variance_is_flagged_and_healthy_integrands_are_not(how, points, count):
    @jax.jit
    def doubts(number):
        f = Partial(lambda i, x: jax.lax.switch(i, HEAVY + HEALTHY, x), number)

        def run(key):
            if how == "streamed":
                return mc.expectation(key, f, NORMAL, count, points=points).doubt
            return (
                mc.importance_sample(key, norm.logpdf, NORMAL, count, points=points)
                .expectation(f)
                .doubt
            )

        return jax.lax.map(run, keys(200 if count < 1e5 else 10))

    rates = [doubted(doubts(number)) for number in range(len(HEAVY + HEALTHY))]
    assert min(rates[: len(HEAVY)]) > 0.95 and max(rates[len(HEAVY) :]) <= 0.02, rates


@pytest.mark.extended
@pytest.mark.parametrize(("width", "count"), [(300, 8192), (20_000, 4096)])
def test_one_heavy_component_among_many_in_fixed_memory(width, count):
    def run(power, count):
        f = lambda x: jnp.exp(x / 2).at[77].set(norm.cdf(x[77]) ** -power)
        return mc.expectation(KEY, f, mc.Normal(np.zeros(width)), count).doubt

    doubt = jax.jit(run, static_argnums=1)
    assert doubt(1.2, count) == mc.Doubt.HEAVY_TAIL and doubt(0.1, count) == 0
    memory = [
        doubt.lower(1.0, n).compile().memory_analysis().temp_size_in_bytes
        for n in (count, 1000 * count)
    ]
    assert memory[1] <= memory[0]


def test_a_doubt_is_a_field_a_warning_and_part_of_the_repr():
    run = lambda key: mc.integrate(key, lambda x: 1 / (1 + x * x), NORMAL, 1e5)
    with pytest.warns(mc.SamplingWarning, match="infinite variance") as caught:
        estimate = run(KEY)
    assert len(caught) == 1 and caught[0].filename == __file__
    assert estimate.doubt == mc.Doubt.HEAVY_TAIL and "doubt: HEAVY_TAIL" in repr(estimate)
    assert estimate.status == mc.Status.OK


def test_a_doubt_survives_whatever_is_done_to_a_sample():
    weighted = mc.importance_sample(KEY, lambda x: -x * x / 32, NORMAL, 20_000)
    resampled = mc.resample(OTHER, weighted, 500)
    changed = resampled.map(jnp.tanh).reweight(jnp.cos)
    for sample in (weighted, weighted.smoothed(), resampled, changed):
        assert sample.doubt & mc.Doubt.HEAVY_TAIL
    with pytest.warns(mc.SamplingWarning):
        changed.expectation()
    assert "unreliable" in resampled.summary()
    # Another target may cure weights that were never resampled.
    assert weighted.reweight(lambda x: -x * x).doubt == 0


def test_reweighting_and_smoothing_keep_the_structure_that_a_scan_carries():
    weighted = mc.WeightedSample(np.arange(30.0), np.zeros(30))
    step = lambda w, y: (w.reweight(lambda x: jnp.where(x > y, 0, -1.0)).smoothed(), None)
    assert jax.eval_shape(lambda: jax.lax.scan(step, weighted, jnp.ones(3)))[
        0
    ].log_weights.shape == (30,)


@pytest.mark.extended
def test_uneven_weights_where_f_is_zero_are_no_fault_of_a_plain_mean():
    weighted = mc.importance_sample(KEY, norm.logpdf, mc.Normal(5, 1), 20_000)
    tail = weighted.expectation(lambda x: x > 5, self_normalize=False)
    assert_within_error(tail, stats.norm.sf(5), 6e-9)
    with pytest.warns(mc.SamplingWarning):
        weighted.expectation(self_normalize=False)


@pytest.mark.extended
def test_an_event_that_no_point_hit_is_doubted_and_a_constant_is_not():
    for f in (
        lambda x: x < 7,
        lambda x: jnp.maximum(x - 7, 0),
        lambda x: jnp.exp(-((x - 20) ** 2)),
    ):
        with pytest.warns(mc.SamplingWarning, match="one value"):
            mc.expectation(KEY, f, NORMAL, 1000)
    with pytest.warns(mc.SamplingWarning, match="one value"):
        mc.WeightedSample(np.arange(30.0), np.zeros(30)).map(
            lambda x: jnp.maximum(x, 99)
        ).expectation()
    constants = mc.expectation(KEY, lambda x: (0 * jnp.exp(x), 3, jnp.array([x, 2])), NORMAL, 1000)
    assert constants.value[:2] == (0, 3) and constants.stderr[:2] == (0, 0)


@pytest.mark.extended
def test_coarse_rounding_is_doubted_by_every_call():
    target, wide = lambda x: 1e7 - x * x / 2, mc.Normal(0, 2)
    calls = [
        lambda: mc.log_normalizer(KEY, target, wide, 1000),
        lambda: mc.expectation(KEY, jnp.square, wide, 1000, log_target=target),
        lambda: (
            mc.importance_sample(KEY, target, wide, 1000).reweight(lambda x: -1e7).expectation()
        ),
        lambda: mc.resample(OTHER, mc.importance_sample(KEY, target, wide, 1000)).expectation(),
        lambda: mc.rejection_sample(KEY, target, wide, 100, log_bound=1e7 + 4),
        lambda: mc.smc_sample(KEY, target, wide, 256, move=lambda key, x, _: x),
        lambda: mc.particle_filter(
            KEY, wide, lambda x, t: wide, lambda x, y, t: target(x), [0, 0], 200
        ),
    ]
    for call in calls:
        with pytest.warns(mc.SamplingWarning, match="rounded"):
            assert call().doubt & mc.Doubt.COARSE_ROUNDING


def test_a_batch_of_samples_has_a_doubt_for_each_and_does_not_warn():
    logs = np.random.default_rng(0).exponential(size=(2, 5000)) * np.array([[0.1], [1.0]])
    batch = jax.vmap(mc.WeightedSample)(logs, logs)
    with warnings.catch_warnings(action="error"):
        assert (batch.log_normalizer.doubt != 0).tolist() == [False, True]


@pytest.mark.parametrize("order", ["shuffled", "sorted", "sobol"])
def test_the_buckets_hold_the_top_terms_in_any_order(order):
    u = np.asarray(mc.qmc.sobol(KEY, 2**16, 1))[:, 0]
    u = {"shuffled": np.random.default_rng(0).permutation(u), "sorted": np.sort(u), "sobol": u}[
        order
    ]
    extremes = Extremes.of(jnp.asarray(u - 0.5)[None], 1021)
    for kept, terms in ((extremes.above, u - 0.5), (extremes.below, 0.5 - u)):
        # Of 100 terms in 1,021 buckets, 5 are expected to be hidden behind a larger one.
        assert np.isin(np.sort(terms)[-100:], kept).sum() >= 85


@pytest.mark.parametrize(
    ("f", "expected"),
    [
        (lambda x: (1.0, 0 * jnp.floor(x), jnp.arange(3) > 1), ["CONSTANT"] * 3),
        (lambda x: (abs(x), jnp.stack([x, x])[1], jnp.exp(x)), ["FLAT", "SMOOTH", "UNDERFLOWS"]),
        (jax.jit(lambda x: (jax.nn.relu(x), x, x.astype(int))), ["FLAT", "SMOOTH", "JUMPS"]),
        (lambda x: jax.lax.fori_loop(0, 3, lambda i, y: jnp.round(y), x), ["JUMPS"]),
        (lambda x: jax.lax.cond(x > 0, lambda: 1.0, lambda: 2.0), ["JUMPS"]),
    ],
)
def test_roughness_follows_the_point_through_a_program(f, expected):
    assert Program.trace("f", f, jnp.zeros(())).roughness == [Roughness[n] for n in expected]
