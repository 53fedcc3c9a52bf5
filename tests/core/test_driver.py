"""What the driver gives every long method, and what every result with draws has."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc as mc
from tests.checks import KEY, assert_within_error, beta22, near, raises_status

UNIT, N = mc.Uniform(0, 1), 256


def filtered(**options):
    model = mc.Normal(), lambda x, t: mc.Normal(x), lambda x, y, t: mc.Normal(x).log_prob(y)
    return mc.particle_filter(KEY, *model, [0.1, 0.2, 0.0], N, **options)


LONG = {
    "rejection_sample": lambda **o: mc.rejection_sample(KEY, beta22, UNIT, N, log_bound=1, **o),
    "adaptive_rejection_sample": lambda **o: mc.adaptive_rejection_sample(
        KEY, lambda x: -x * x, N, **o
    ),
    "integrate": lambda **o: mc.integrate(KEY, beta22, UNIT, 1e6, **o),
    "integrate to a tolerance": lambda **o: mc.integrate(KEY, beta22, UNIT, 1e7, atol=1e-3, **o),
    "hit_or_miss": lambda **o: mc.hit_or_miss(KEY, jnp.sqrt, UNIT, 1e6, f_max=1, **o),
    "importance_sample": lambda **o: mc.importance_sample(KEY, beta22, UNIT, N, **o),
    "fit_proposal": lambda **o: mc.fit_proposal(
        KEY, lambda x: -x * x, mc.Normal(), num_steps=40, **o
    ),
    "vegas_proposal": lambda **o: mc.vegas_proposal(KEY, jnp.exp, 0, 1, 4096, **o),
    "particle_filter": filtered,
    "particle_smoother": lambda **o: mc.particle_smoother(
        KEY, filtered(keep_history=True), lambda x, t: mc.Normal(x), N, **o
    ),
    "smc_sample": lambda **o: mc.smc_sample(KEY, beta22, UNIT, N, check=False, **o),
    "sample_posterior": lambda **o: mc.sample_posterior(KEY, beta22, UNIT, **o),
    "rare_event": lambda **o: mc.rare_event(KEY, lambda x: 3 - x, mc.Normal(), 5000, **o),
}
WITH_DRAWS = {
    **{name: LONG[name] for name in ("rejection_sample", "importance_sample", "particle_filter")},
    **{
        name: LONG[name]
        for name in ("particle_smoother", "smc_sample", "sample_posterior", "rare_event")
    },
    "rejection_batch": lambda: mc.rejection_batch(KEY, beta22, UNIT, N, log_bound=1),
}


def cases(table):
    is_quick = ("rejection_sample", "importance_sample", "rejection_batch")
    return [n if n in is_quick else pytest.param(n, marks=pytest.mark.extended) for n in table]


@pytest.mark.parametrize("name", cases(LONG))
def test_a_progress_bar_runs_to_its_end_and_shows_only_when_asked(name, capsys):
    LONG[name](progress=True)
    jax.effects_barrier()
    assert "100%" in capsys.readouterr().err
    assert "callback" not in str(jax.make_jaxpr(LONG[name])())


@pytest.mark.parametrize("name", cases(WITH_DRAWS))
def test_every_result_with_draws_has_the_same_four_members(name):
    result = WITH_DRAWS[name]()
    assert isinstance(result.weighted, mc.WeightedSample)
    np.testing.assert_array_equal(result.samples, result.weighted.samples)
    assert result.log_normalizer.value == near(result.weighted.log_normalizer.value, 1e-4)
    assert result.num_evals == result.log_normalizer.num_evals >= N


def test_a_masked_batch_weighs_only_its_accepted_points():
    batch = lambda key, **o: mc.rejection_batch(key, beta22, UNIT, 2**14, **{"log_bound": 1} | o)
    one = batch(KEY)
    np.testing.assert_array_equal(np.isnan(one.samples), ~one.accepted)
    assert_within_error(one.log_normalizer, 0, 0.02)
    assert_within_error(one.weighted.expectation(), 0.5, 0.005)
    assert abs(one.weighted.quantile(0.5) - 0.5) < 0.02
    many = jax.vmap(batch)(KEY[None])
    assert many.log_normalizer.value[0] == near(one.log_normalizer.value, 1e-4)
    assert batch(KEY, log_bound=0, throw=False).log_normalizer.status == mc.Status.BOUND_VIOLATED
    with pytest.raises(TypeError, match="cannot be differentiated"):
        jax.grad(lambda bound: batch(KEY, log_bound=bound).log_normalizer.value)(1.0)


FAILURES = {
    "rejection_sample": lambda: LONG["rejection_sample"](max_proposals=N, throw=False),
    "smc_sample": lambda: mc.smc_sample(
        KEY, lambda x: -1e6 * x * x, mc.Normal(), N, max_steps=2, check=False, throw=False
    ),
    "rare_event": lambda: mc.rare_event(
        KEY, lambda x: jnp.where(x > 3.2, jnp.nan, 3 - x), mc.Normal(), 5000, throw=False
    ),
}


@pytest.mark.parametrize("name", cases(FAILURES))
def test_the_weighted_sample_of_a_failed_run_carries_its_failure(name):
    result = FAILURES[name]()
    assert result.weighted.status == result.status != mc.Status.OK
    assert result.weighted.map(jnp.exp).expectation(throw=False).status == result.status
    with raises_status(mc.Status(int(result.status)), "the run that made this sample failed"):
        result.weighted.expectation()


@pytest.mark.extended
def test_a_sample_from_jit_can_warn_and_a_dead_filter_has_a_likelihood_of_zero():
    with pytest.warns(mc.SamplingWarning, match="collapsed"):
        mc.WeightedSample(np.arange(99.0), -9 * np.arange(99.0)).warn()
    model = UNIT, lambda x, t: UNIT, lambda x, y, t: jnp.where(x > y, 0, -jnp.inf)
    dead = mc.particle_filter(KEY, *model, [0, 2], N, throw=False).log_normalizer
    assert dead.value == -np.inf and dead.status == mc.Status.ZERO_WEIGHTS
