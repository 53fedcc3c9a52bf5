"""Every public call behaves as JAX's own functions do, in each of JAX's modes."""

import contextlib
import inspect

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, PartitionSpec

import jaxmc as mc
from tests.checks import KEY, compilations, own_names
from tests.core.public_calls import CALLS, SAMPLERS, draw

# These compute nothing: results, which the calls that return them cover, and what shows them.
PASSIVE = {"Doubt", "Status", "SamplingError", "SamplingWarning", "plot", "MaskedBatch"}
PASSIVE |= {"types", "WeightedSample.to_pandas", "WeightedSample.to_arviz"}
PASSIVE |= {
    f"WeightedSample.{name}" for name in ("check", "warn", "summary", "weighted", "num_evals")
}
PASSIVE |= {
    "BoxEnvelope",
    "LaplaceProposal",
    "LearnedProposal",
    "NumericalInverse",
    "NumPyroTarget",
}
PASSIVE |= {"FilterInfo", "FilterState", "Product", "SciPyDistribution", "VegasGrid"}
KEYLESS = ("WeightedSample", "Estimate", "Normal", "ess", "psis", "rao_", "truncate", "qmc.mid")
QUICK = ("rejection_batch", "Custom", "random.normal", "resample_indices")
NAMES = [pytest.param(n, marks=() if n in QUICK else pytest.mark.extended) for n in CALLS]


def bell(x):
    return -0.5 * x * x


@jax.custom_vjp
def reverse_only(x):
    return bell(x)


reverse_only.defvjp(lambda x: (reverse_only(x), x), lambda x, change: (-x * change,))


@contextlib.contextmanager
def every_check():
    with jax.checking_leaks(), jax.debug_nans(True), jax.numpy_dtype_promotion("strict"):
        yield


def arrays(result):
    return [np.asarray(leaf) for leaf in jax.tree.leaves(result)]


def test_the_table_has_every_public_name():
    methods = [n for n, _ in inspect.getmembers(mc.WeightedSample) if not n.startswith("_")]
    groups = {"random": own_names(mc.random), "qmc": mc.qmc.__all__, "WeightedSample": methods}
    names = {n for n in mc.__all__ if n not in groups and not n.endswith("Result")}
    names |= {f"{group}.{n}" for group, members in groups.items() for n in members}
    assert names - PASSIVE == set(CALLS)


@pytest.mark.parametrize("name", NAMES)
def test_an_eager_call_passes_every_check_and_compiles_nothing_for_other_data(name):
    call = lambda c: arrays(CALLS[name](KEY, np.float32(c), reverse_only))
    with every_check():
        first = call(1.1)
    call(1.1)  # JAX keeps no programs of its own while it checks for leaks.
    with compilations() as compiled:
        other, again = call(0.9), call(1.1)
    assert not compiled
    assert not any(np.isnan(x).any() for x in first)
    chex.assert_trees_all_equal(first, again)
    is_fixed = name.startswith("qmc") or name.endswith(("status", "doubt", "num_undefined"))
    is_fixed |= name.startswith("random") and (not SAMPLERS[name[7:]](1) or "bernoulli" in name)
    assert is_fixed or not all(map(np.array_equal, first, other))


@pytest.mark.parametrize("name", NAMES)
def test_a_call_traces_inside_a_default_shard_map_under_every_check(name):
    mesh, spec = jax.make_mesh((1,), ("x",), axis_types=(AxisType.Auto,)), PartitionSpec("x")

    def on_device(keys, c):
        return [jnp.asarray(x)[None] for x in jax.tree.leaves(CALLS[name](keys[0], c[0], bell))]

    run = jax.jit(jax.shard_map(on_device, mesh=mesh, in_specs=spec, out_specs=spec))
    with every_check():
        lowered = run.lower(KEY[None], np.ones(1, np.float32))
    assert all(x.shape[0] == 1 for x in lowered.out_info)


@pytest.mark.parametrize("name", [n for n in NAMES if not n.values[0].startswith(KEYLESS)])
def test_the_key_reuse_checker_counts_a_call_as_one_use(name):
    once = lambda key: jax.tree.leaves(CALLS[name](key, np.float32(1), bell))
    with jax.debug_key_reuse(True):
        jax.jit(once).trace(jax.random.key(1))
        with pytest.raises(jax.errors.KeyReuseError):
            jax.jit(lambda key: (jax.random.bits(key), once(key))).trace(jax.random.key(1))


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=() if n == "normal" else pytest.mark.extended) for n in SAMPLERS]
)
def test_a_sampler_takes_a_symbolic_shape(name):
    like = jax.ShapeDtypeStruct(jax.export.symbolic_shape("b"), np.float32)
    sample = lambda x: draw(name, KEY, np.float32(1.1), x.shape)
    exported = jax.export.export(jax.jit(sample))(like)
    draws = exported.call(np.zeros(7, np.float32))
    if name == "categorical":  # It picks its method by the size.
        assert draws.shape == (7,) and set(draws.tolist()) <= set(range(5))
    else:
        np.testing.assert_allclose(draws, sample(np.zeros(7)), rtol=1e-5)
