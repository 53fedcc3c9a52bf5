"""Checks of `mesh=`. They need eight CPU devices, so test_meshes.py runs them in a new process."""

import functools
import math
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from jax.tree_util import Partial
from scipy import stats

import jaxmc as mc
from tests.checks import (
    KEY,
    assert_within_error,
    beta22,
    follows,
    matches_frequencies,
    raises_status,
)
from tests.core.test_driver import LONG

UNIT, N = mc.Uniform(0, 1), 2**15


def mesh_of(*shape, kind=AxisType.Auto):
    names, devices = ("a", "b")[: len(shape)], jax.devices()[: math.prod(shape)]
    return jax.make_mesh(shape, names, (kind,) * len(shape), devices=devices)


def is_split(array, parts=4):
    return {len(shard.data) for shard in array.addressable_shards} == {len(array) // parts}


def test_rejection_has_independent_streams_and_shares_failures():
    spiked = lambda height, x: jnp.where(jnp.abs(x - 0.5) < 3e-5, height, beta22(x))
    draw = lambda height: mc.rejection_sample(
        KEY, Partial(spiked, height), UNIT, N, log_bound=0.41, mesh=mesh_of(2, 2)
    )
    result = draw(0.4)
    assert is_split(result.samples) and result.num_accepted == N
    assert (
        follows(result.samples, stats.beta(2, 2).cdf) and len(np.unique(result.samples)) > 0.99 * N
    )
    assert_within_error(result.log_normalizer, 0, 0.004)
    with raises_status(mc.Status.BOUND_VIOLATED):
        draw(3.0)
    with pytest.raises(ValueError, match="100 or 104"):
        mc.rejection_sample(KEY, beta22, UNIT, 101, mesh=mesh_of(4))


@pytest.mark.extended
def test_adaptive_rejection_pools_the_envelopes_of_all_the_devices():
    result = mc.adaptive_rejection_sample(KEY, lambda x: -x * x / 2, N, mesh=mesh_of(4))
    assert is_split(result.samples) and follows(result.samples, stats.norm.cdf)
    assert result.num_accepted == N and len(np.unique(result.samples)) > 0.99 * N
    assert_within_error(result.log_normalizer, math.log(2 * math.pi) / 2, 0.002)


@pytest.mark.extended
def test_a_bound_raised_on_one_device_is_raised_on_all():
    spiked = lambda x: jnp.where(jnp.abs(x - 0.3) < 1e-6, 1.0, 0.0)
    result = mc.rejection_sample(KEY, spiked, UNIT, 2**20, mesh=mesh_of(4))
    assert result.log_bound >= 1
    assert_within_error(result.log_normalizer, 0, 0.001)


@pytest.mark.extended
@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
def test_a_condition_and_its_gradients_are_shared_out(kind):
    mesh = mesh_of(4, kind=kind)
    draw = lambda loc: mc.sample_where(KEY, lambda x: x > 0, mc.Normal(loc, 1), N, mesh=mesh)
    figures = lambda r: jnp.stack([r.log_normalizer.value, r.expectation().value])
    with jax.set_mesh(mesh):
        result, slopes = draw(0.0), jax.jacrev(lambda loc: figures(draw(loc)))(0.0)
    assert is_split(result.samples) and follows(result.samples, stats.halfnorm.cdf)
    np.testing.assert_allclose(slopes, [(2 / np.pi) ** 0.5, 1 - 2 / np.pi], atol=0.016)


def test_explicit_axes_through_the_whole_pipeline():
    mesh = mesh_of(4, kind=AxisType.Explicit)
    with jax.set_mesh(mesh):
        weighted = mc.importance_sample(KEY, beta22, UNIT, N, points="sobol", mesh=mesh)
        resampled = mc.resample(
            KEY, weighted.reweight(jnp.log), N // 2, method="stratified", mesh=mesh
        )
        assert is_split(weighted.samples) and is_split(resampled.samples)
        assert_within_error(resampled.expectation(), 0.6, 0.003)
        assert abs(weighted.quantile(0.5) - 0.5) < 1e-3 and abs(weighted.ess / N - 1 / 1.2) < 1e-3
    alone = mc.importance_sample(KEY, beta22, UNIT, N, points="sobol")
    np.testing.assert_array_equal(weighted.samples, alone.samples)


@pytest.mark.parametrize("method", ["systematic", "residual"])
def test_resampling_is_global_even_when_one_device_has_all_the_weight(method):
    mesh, rng = mesh_of(4), np.random.default_rng(0)
    for weights in (
        rng.random(64) * (rng.random(64) < 0.7),
        rng.random(64) * (np.arange(64) // 16 == 2),
    ):
        with np.errstate(divide="ignore"):
            weighted = mc.WeightedSample(np.arange(64), np.log(weights))
        weighted = jax.device_put(weighted, NamedSharding(mesh, PartitionSpec("a")))
        result = mc.resample(KEY, weighted, N, method=method, mesh=mesh)
        assert is_split(result.samples) and matches_frequencies(result.samples, weights)
        gaps = np.bincount(result.samples, minlength=64) - N * weights / weights.sum()
        assert gaps.min() > -1 and (method == "residual" or gaps.max() < 1)


@pytest.mark.extended
def test_streaming_estimates_stop_and_differentiate():
    mesh = mesh_of(4)
    estimate = mc.integrate(KEY, jnp.exp, UNIT, 1e8, rtol=5e-4, mesh=mesh)
    assert_within_error(estimate, math.e - 1, 9e-4)
    assert 3e5 < estimate.num_evals < 5e5
    log_z = lambda s: (
        mc.log_normalizer(KEY, lambda x: s * x, UNIT, 100_003, points="sobol", mesh=mesh).value
    )
    value, slope = jax.jit(jax.value_and_grad(log_z))(1.0)
    assert abs(value - math.log(math.e - 1)) < 1e-4 and abs(slope - 1 / (math.e - 1)) < 1e-4


def exchanged(program):
    """Bytes that one device receives: in a ring step, and in all the other collectives."""
    totals = {"collective-permute": 0, "other": 0}
    for shapes, name in re.findall(
        r"= (.*) (all-reduce|all-gather|all-to-all|collective-permute)\(", program.as_text()
    ):
        for bits, sizes in re.findall(r"[a-z]+(\d*)\[([\d,]*)\]", shapes):
            size = math.prod(map(int, filter(None, sizes.split(",")))) * int(bits or 8) // 8
            totals[name if name in totals else "other"] += size
    return totals["collective-permute"], totals["other"]


@pytest.mark.parametrize(
    "count", [2, *(pytest.param(n, marks=pytest.mark.extended) for n in (4, 8))]
)
def test_bytes_exchanged_and_memory_follow_the_documented_formulas(count):
    mesh, size = mesh_of(count), 2**18
    weighted = jax.device_put(
        mc.WeightedSample(np.zeros((size, 3)), np.zeros(size)),
        NamedSharding(mesh, PartitionSpec("a")),
    )
    program = jax.jit(functools.partial(mc.resample, mesh=mesh)).lower(KEY, weighted).compile()
    ring, other = exchanged(program)
    assert ring == (12 + 20) * size // count + 4 and other <= 10261 + 8 * count
    assert program.memory_analysis().temp_size_in_bytes < 100 * size // count
    calls = [
        lambda: mc.rejection_sample(KEY, beta22, UNIT, size, log_bound=1, mesh=mesh),
        lambda: mc.importance_sample(KEY, beta22, UNIT, size, mesh=mesh),
        lambda: mc.integrate(KEY, beta22, UNIT, size, mesh=mesh),
    ]
    ring, other = exchanged(jax.jit(lambda: [call() for call in calls]).lower().compile())
    assert ring == 0 and other <= 9244 + 36 * count


def test_a_default_shard_map_gives_each_devices_own_result_and_gradient():
    keys, data = jax.random.split(KEY, 4), jnp.arange(4.0)

    def estimate(shared, key, own):
        # The rule of `logaddexp` meets a point, and a constant that varies between the devices.
        target = lambda x: -jnp.logaddexp(x * shared, own) - x**2
        return mc.expectation(
            key, lambda x: x * own, mc.Normal(shared), 64, log_target=target
        ).value

    def on_mesh(shared):
        one, split = lambda s, k, y: estimate(s, k[0], y[0])[None], PartitionSpec("a")
        specs = {"in_specs": (PartitionSpec(), split, split), "out_specs": split}
        return jax.shard_map(one, mesh=mesh_of(4), **specs)(shared, keys, data)

    mapped = lambda shared: jax.vmap(estimate, (None, 0, 0))(shared, keys, data)
    both = lambda f: jax.jit(jax.value_and_grad(lambda s: f(s) @ jnp.arange(4.0)))(0.3)
    np.testing.assert_allclose(both(on_mesh), both(mapped), rtol=1e-4)


@pytest.mark.extended
def test_an_eager_call_runs_on_the_device_of_its_arguments():
    third = jax.devices()[2]
    there = mc.rejection_sample(jax.device_put(KEY, third), beta22, UNIT, 100)
    assert all(leaf.devices() == {third} for leaf in jax.tree.leaves(there))
    np.testing.assert_array_equal(
        there.samples, mc.rejection_sample(KEY, beta22, UNIT, 100).samples
    )


@pytest.mark.extended
def test_explicit_axes_split_rows_and_nothing_that_is_merely_as_long():
    with jax.set_mesh(mesh_of(4, kind=AxisType.Explicit)):
        rows = jax.device_put((np.eye(8), np.zeros(8)), PartitionSpec("a"))
        weighted = mc.WeightedSample(*rows)
        assert is_split(weighted.map(jnp.exp).samples)
        assert weighted.expectation().value.sharding.is_fully_replicated


@pytest.mark.extended
def test_a_filter_on_a_mesh_gives_the_likelihood_and_gradient_of_one_device():
    def log_likelihood(scale, mesh):
        model = (
            mc.Normal(),
            lambda x, t: mc.Normal(x, scale),
            lambda x, y, t: -((x - y) ** 2) / scale,
        )
        return mc.particle_filter(KEY, *model, [0.1, 0.7, 0.2], 101, mesh=mesh).log_likelihood

    run = jax.jit(jax.value_and_grad(log_likelihood), static_argnums=1)
    np.testing.assert_allclose(run(1.0, mesh_of(4)), run(1.0, None), rtol=1e-4)


@pytest.mark.extended
@pytest.mark.parametrize("name", ["fit_proposal", "vegas_proposal"])
def test_a_proposal_that_is_fitted_on_a_mesh_is_that_of_one_device(name):
    results = LONG[name](mesh=mesh_of(4)), LONG[name]()
    densities = [getattr(each, "proposal", each).log_prob([0.2, 0.9]) for each in results]
    np.testing.assert_allclose(*densities, atol=1e-3)


@pytest.mark.extended
def test_smc_and_rare_events_divide_their_evaluations_between_the_devices():
    sizes = set()

    def counted(x):
        record = lambda x: sizes.add(x.size) or x
        return jax.pure_callback(record, x, x, vmap_method="expand_dims")

    result = mc.smc_sample(
        KEY, lambda x: -50 * counted(x) ** 2, mc.Normal(), 1024, check=False, mesh=mesh_of(2, 2)
    )
    assert_within_error(result.log_normalizer, math.log(0.1 * math.sqrt(2 * math.pi)), 0.06)
    assert sizes == {1024 // 4}
    sizes.clear()
    result = mc.sample_posterior(KEY, lambda x: -50 * counted(x) ** 2, 1, mesh=mesh_of(4))
    assert_within_error(result.log_normalizer, math.log(0.1 * math.sqrt(2 * math.pi)), 0.01)
    assert max(sizes) == 8192 // 4
    sizes.clear()
    result = mc.rare_event(KEY, lambda x: 5 - counted(x), mc.Normal(), 20_000, mesh=mesh_of(4))
    assert_within_error(result.log_probability, stats.norm.logsf(5), 0.03)
    assert sizes == {13, 125}  # A quarter of the 50 chains, and of a batch of 500.


@pytest.mark.extended
@pytest.mark.parametrize("name", LONG)
def test_every_long_method_traces_on_a_mesh_with_explicit_axes(name):
    with jax.set_mesh(mesh := mesh_of(2, 2, kind=AxisType.Explicit)):
        assert "shard_map" in str(jax.make_jaxpr(lambda: LONG[name](mesh=mesh))())
