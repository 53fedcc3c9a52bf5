"""Every kind of function that JAX takes, and a cache that changes nothing but the time."""

import functools
import gc
import os
import subprocess
import sys
import weakref

import equinox
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental.ode import odeint
from jax.scipy.stats import norm

import jaxmc as mc
from jaxmc._core.compiling import compilation, executables, schedule
from tests.checks import KEY, compilations
from tests.core.public_calls import CALLS

pytestmark = pytest.mark.tracing
extended = pytest.mark.extended
X = np.array([0.25, 2.0], np.float32)


def through_jaxmc(f):
    sample = mc.WeightedSample(np.zeros(2, np.float32), np.zeros(2, np.float32))
    return lambda t: sample.map(lambda x: f(t + x)).samples[0]


def with_jvp(c):
    f = jax.custom_jvp(jnp.sin)
    f.defjvp(lambda x, t: (f(x[0]), c * jnp.cos(x[0]) * t[0]))
    return f


def with_vjp(c):
    f = jax.custom_vjp(lambda x: jnp.sin(x))
    f.defvjp(lambda x: (f(x), x), lambda x, change: (c * jnp.cos(x) * change,))
    return f


def nested(c, depth=2):
    """Rules that are alike at every level but the last."""
    f, derivative = (
        jax.custom_jvp(lambda x: jnp.sin(x)),
        nested(c, depth - 1) if depth else with_jvp(c),
    )
    f.defjvp(lambda x, t: (f(x[0]), derivative(x[0]) * t[0]))
    return f


def with_static_argument(c):
    f = jax.custom_jvp(lambda k, x: jnp.sin(x), nondiff_argnums=(0,))
    f.defjvp(lambda k, x, t: (f(k, x[0]), (f(k + 1, x[0]) if k < 2 else c * x[0]) * t[0]))
    return functools.partial(f, 0)


def with_root(c):
    newton = lambda f, y: lax.fori_loop(0, 9, lambda _, y: y - f(y) / (2 * y), y)
    return lambda a: lax.custom_root(
        lambda y: y * y - a, 1.0, newton, lambda g, y: y / (g(1.0) + c)
    )


def with_callback(c):
    host = lambda f: lambda x: jax.pure_callback(f, x, x, vmap_method="expand_dims")
    f = jax.custom_jvp(lambda x: jnp.sin(x))
    f.defjvp(
        lambda x, t: (f(x[0]), host(functools.partial(np.multiply, np.float32(c)))(x[0]) * t[0])
    )
    return f


def with_vmap_rule(c):
    f = jax.custom_batching.custom_vmap(jnp.positive)
    f.def_vmap(lambda _, batched, x: (c * x, batched[0]))
    return f


# From a number to a function that reads it, and the order of derivative at which that shows.
FAMILIES = {
    "jvp": (with_jvp, 1),
    "vjp": (with_vjp, 1),
    "vjp, twice": (with_vjp, 2),
    "jitted": (lambda c: jax.jit(with_jvp(c)), 2),
    "in a loop": (lambda c: lambda x: lax.fori_loop(0, 2, lambda _, y: with_vjp(c)(y), x), 1),
    "nested": (nested, 4),
    "static argument": (with_static_argument, 3),
    "custom_root": (with_root, 1),
    "callback in a rule": (with_callback, 1),
    "partial": (lambda c: functools.partial(norm.logpdf, loc=c), 1),
}


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=() if n in ("jvp", "vjp") else extended) for n in FAMILIES]
)
def test_a_sweep_has_the_derivatives_that_jit_gives(name):
    make, order = FAMILIES[name]
    for c in map(float, np.random.default_rng(0).permutation([2, 3, 2])):
        ours, theirs = through_jaxmc(make(c)), jax.jit(make(c))
        for _ in range(order):
            ours, theirs = jax.grad(ours), jax.grad(theirs)
        np.testing.assert_allclose(ours(1.3), theirs(1.3), rtol=1e-5)


def test_a_batching_rule_is_seen():
    for c in (2.0, 3.0):
        assert through_jaxmc(with_vmap_rule(c))(1.0) == c


@pytest.mark.parametrize("make", [with_jvp, with_vjp, nested])
def test_a_rule_of_equal_content_compiles_nothing(make):
    through_jaxmc(make(2.0))(1.3)
    with compilations() as compiled:
        through_jaxmc(make(2.0))(1.3)
    assert not compiled


def test_an_estimator_inside_a_function_compiles_once():
    inner = lambda t: mc.importance_sample(
        KEY, lambda x: -((x - t) ** 2), mc.Normal(), 8
    ).log_weights[0]
    jax.grad(through_jaxmc(inner))(0.5)
    with compilations() as compiled:
        jax.grad(through_jaxmc(inner))(0.5)
    assert not compiled


def test_a_new_number_in_a_partial_compiles_nothing():
    sample = mc.WeightedSample(X, 0 * X)
    sample.map(functools.partial(norm.logpdf, loc=2.5))
    with compilations() as compiled:
        mapped = sample.map(functools.partial(norm.logpdf, loc=3.5)).samples
    assert not compiled and np.allclose(mapped, norm.logpdf(X, 3.5))


class Factor:
    value = np.float32(2)


def reading_in_a_rule(factor):
    f = jax.custom_vjp(lambda x: -x * x)
    f.defvjp(lambda x: (f(x), x), lambda x, change: (-factor.value * x * change,))
    return f


def reading_in_a_callback(factor):
    return lambda x: jax.pure_callback(
        lambda y: -factor.value * y * y, x, x, vmap_method="expand_dims"
    )


@pytest.mark.parametrize("make", [reading_in_a_rule, reading_in_a_callback])
def test_no_closure_is_kept(make):
    def once():
        mc.importance_sample(KEY, make(factor := Factor()), mc.Normal(), 64)
        return weakref.ref(factor)

    reference = once()
    gc.collect()
    assert reference() is None


def test_a_callback_writes_to_its_own_list():
    record = lambda log, x: log.append(x)
    logged = lambda log: lambda x: (jax.debug.callback(functools.partial(record, log), x), x)[1]
    logs = [], []
    for log in (logs[0], logs[1], logs[1]):
        through_jaxmc(logged(log))(0.0)
    jax.effects_barrier()
    assert list(map(len, logs)) == [2, 4]


def bell(x):
    return -0.5 * x * x


@jax.custom_jvp
def bell_on_the_host(x):
    like = jax.ShapeDtypeStruct(jnp.shape(x), jnp.result_type(x))
    quietly = np.errstate(over="ignore")(lambda y: bell(np.asarray(y)))
    return jax.pure_callback(quietly, like, x, vmap_method="expand_dims")


bell_on_the_host.defjvps(lambda change, _, x: -x * change)


# The calls in the table that pass a function of the user's to jaxmc.
WITH_FUNCTIONS = """
    rejection_sample sample_where box_envelope from_numpyro rejection_batch find_log_bound
    adaptive_rejection_sample importance_sample resample expectation integrate log_normalizer
    hit_or_miss rao_blackwellize numerical_inverse laplace_proposal fit_proposal vegas_proposal
    particle_filter smc_sample rare_event WeightedSample.expectation WeightedSample.map
    WeightedSample.reweight Estimate Joint Distribution Custom Transformed
"""


@extended
@pytest.mark.parametrize("name", WITH_FUNCTIONS.split())
@pytest.mark.sampled
def test_a_callback_works_in_every_call_that_takes_a_function(name):
    call = lambda c: jax.tree.leaves(CALLS[name](KEY, c, bell_on_the_host))
    if name == "box_envelope":  # No bound can be proved of a callback.
        with pytest.raises(TypeError, match="pure_callback"):
            call(jnp.float32(1.1))
        return
    found = call(jnp.float32(1.1))
    assert not any(np.isnan(leaf).any() for leaf in found)
    # The second use, as far as the search for its program.
    again = jax.eval_shape(call, np.float32(1.1))
    assert [leaf.shape for leaf in again] == [np.shape(leaf) for leaf in found]


def test_a_callback_with_no_rule_can_be_used_twice():
    target = reading_in_a_callback(Factor())
    for key in jax.random.split(KEY):
        log_z = mc.importance_sample(key, target, mc.Normal(), 4096).log_normalizer
        assert abs(log_z.value - np.log(np.pi / 2) / 2) < 4 * log_z.stderr


def test_a_function_may_read_a_ref_but_not_write_to_it():
    table = jax.new_ref(jnp.arange(6.0).reshape(2, 3))
    read = lambda x: x + table[...].sum() + table[1, ::2].sum() + table[x.astype(int), 1]
    assert through_jaxmc(read)(1.0) == 28
    table[1, 1] = 14.0
    assert through_jaxmc(read)(1.0) == jax.jit(through_jaxmc(read))(1.0) == 48
    with pytest.raises(TypeError, match="not write"):
        through_jaxmc(lambda x: jax.ref.swap(table, (0, 0), 1.0 * x))(1.0)


def test_a_module_may_branch_on_a_python_float():
    class Scaled(equinox.Module):
        width: float

        def __call__(self, x):
            return x / self.width if self.width > 0 else x

    sample = mc.WeightedSample(X, 0 * X)
    for width, divisor in [(2.0, 2), (4.0, 4), (-1.0, 1)]:
        np.testing.assert_allclose(sample.map(Scaled(width)).samples, X / divisor)


@extended
@pytest.mark.parametrize("unit", [1.0, 1e-3])
def test_laplace_takes_a_target_that_allows_only_reverse_mode(unit):
    times = jnp.linspace(0, 4, 9)
    solve = lambda k: odeint(lambda x, t, k: -k * x, 1.0, times, k, rtol=1e-5, atol=1e-5)
    target = lambda k: norm.logpdf(jnp.exp(-0.7 * times), solve(k / unit), 0.05).sum()
    proposal = mc.laplace_proposal(target, 0.5 * unit)
    deviation = 0.05 / np.linalg.norm(times * np.exp(-0.7 * times))
    assert proposal.loc / unit == pytest.approx(0.7, abs=0.002)
    assert np.sqrt(proposal.cov).item() / unit == pytest.approx(deviation, rel=0.02)


def printed_by(code):
    header = "import os, threading, jax, jax.numpy as jnp, jaxmc as mc\n"
    # A test's worker has one core, on which nothing could wait for another.
    if hasattr(os, "sched_setaffinity"):
        cores = sorted(os.sched_getaffinity(os.getppid()))[:2]
        header = f"import os; os.sched_setaffinity(0, {cores})\n{header}"
    return subprocess.check_output([sys.executable, "-c", header + code], text=True, timeout=300)


@extended
def test_a_thread_that_outlives_the_main_one_can_sample():
    code = """
def work():
    threading.main_thread().join()
    print(mc.importance_sample(jax.random.key(0), lambda x: -x * x, mc.Normal(), 1000).ess)
threading.Thread(target=work).start()"""
    assert float(printed_by(code)) == pytest.approx(1000 * 3**0.5 / 2, rel=0.05)


@extended
def test_two_factorisations_in_a_target_do_not_deadlock():
    code = """
cov = lambda s: jnp.eye(8) * jnp.exp(s)
log_det = lambda s: 2 * jnp.log(jnp.diagonal(jnp.linalg.cholesky(cov(s)))).sum()
target = lambda z: (log_det(z[0]) + log_det(z[1])) / 16 - z @ z / 2
for seed in range(20):
    run = mc.importance_sample(jax.random.key(seed), target, mc.Normal(jnp.zeros(2)), 50_000)
print(run.log_normalizer.value)"""
    assert float(printed_by(code)) == pytest.approx(np.log(2 * np.pi) + 0.25, abs=0.02)


def test_debug_nans_stops_at_a_nan_of_the_users():
    calls = [
        lambda: mc.expectation(KEY, jnp.log, mc.Normal(), 64, throw=False),
        lambda: mc.importance_sample(KEY, jnp.log, mc.Normal(), 64),
        lambda: mc.WeightedSample(-X, 0 * X).map(jnp.log),
    ]
    for call in calls:
        with jax.debug_nans(True), pytest.raises(FloatingPointError, match="NaN"):
            call()


@extended
@pytest.mark.skipif(sys.platform != "linux", reason="counts Linux's memory maps")
def test_new_shapes_release_the_memory_maps_of_old_ones(monkeypatch):
    def maps_after(sizes):
        for size in sizes:
            data = np.linspace(0, 1, size)
            mc.smc_sample(
                KEY, lambda x, y=data: -jnp.mean((x - y) ** 2), mc.Normal(), 64, check=False
            )
        gc.collect()
        with open("/proc/self/maps") as maps:
            return len(maps.readlines())

    for cache in (compilation._programs, executables._executables, schedule._stages):
        monkeypatch.setattr(cache, "_capacity", 10_000)  # An eighth, which holds two of these.
    before = maps_after(range(3, 6))
    assert maps_after(range(6, 10)) - before < 400  # Each that was kept would add over 400.
