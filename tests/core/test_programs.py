"""A call's program is found by what its functions compute, and never by which objects they are."""

import gc
import os
import signal
import subprocess
import sys
import weakref

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import lax
from jax.tree_util import Partial

import jaxmc as mc
from tests.checks import KEY, beta22, compilations

UNIT = mc.Uniform(0, 1)
X = np.array([0.25, 2.0], np.float32)
SAMPLE = mc.WeightedSample(X, [0.0, 0.0])
extended = pytest.mark.extended
pytestmark = pytest.mark.tracing


def with_own_rule(c):
    scaled = jax.custom_jvp(lambda x: x * 1)
    scaled.defjvps(lambda change, *_: c * change)
    return jax.grad(scaled)


def reading_a_key(key):
    return lambda x: x + jax.random.key_data(key)[1]


class Model:
    def __init__(self, c):
        self.data, self.calls = np.full(5000, c), 0

    def __call__(self, x):
        self.calls += 1
        return x + self.data.mean()


# From a number to a function that reads it.
READERS = {
    "number": lambda c: lambda x: x + c,
    "whole number": lambda c: lambda x: x.astype(int) + int(c),
    "half precision": lambda c: lambda x: x.astype(jnp.float16) * c,
    "complex": lambda c: lambda x: x * (c + 2j),
    "power": lambda c: lambda x: x**c,
    "constant result": lambda c: lambda x: c,
    "array": lambda c: lambda x: jnp.sum(x * np.array([c, 1])),
    "key": lambda c: reading_a_key(jax.random.key(int(c))),
    "object": Model,
    "partial": lambda c: Partial(lambda a, x: a[x.astype(int)], np.array([c, 0, c])),
    "loop": lambda c: lambda x: lax.fori_loop(0, 3, lambda _, y: y * c, x),
    "scan": lambda c: lambda x: lax.scan(lambda y, z: (y + z * c, y), x, X, reverse=True)[1],
    "while": lambda c: lambda x: lax.while_loop(lambda y: y < c, lambda y: y + 1, x),
    "cond": lambda c: lambda x: lax.cond(x > 1, lambda: x * c, lambda: x - c),
    "switch": lambda c: lambda x: lax.switch(x.astype(int), [lambda: c, lambda: x, lambda: x / c]),
    "jit": lambda c: jax.jit(lambda x: jnp.sum(x * np.array([c, 1])) + c),
    "checkpoint": lambda c: jax.checkpoint(lambda x: x * c),
    "library rule": lambda c: lambda x: jax.nn.relu(x * c) + jax.nn.softplus(c),
    "own rule": with_own_rule,
    "own distribution": lambda c: lambda x: mc.Custom(icdf=lambda u: u * c).icdf(x / 4),
}


@pytest.mark.parametrize("name", READERS)
def test_other_data_is_seen_and_compiles_nothing(name):
    functions = [READERS[name](c) for c in (4.5, 7.25)]
    SAMPLE.map(functions[0])
    with compilations() as compiled:
        mapped = SAMPLE.map(functions[1]).samples
    assert not compiled
    wanted = jax.jit(jax.vmap(functions[1]))(X) if name != "partial" else [7.25, 7.25]
    np.testing.assert_allclose(mapped, wanted, rtol=1e-6)
    assert mapped.dtype == jnp.asarray(wanted).dtype


@pytest.mark.parametrize("seed", range(3))
def test_random_formulas_that_differ_in_one_place_are_told_apart(seed):
    rng, operations = np.random.default_rng(seed), [jnp.add, jnp.subtract, jnp.multiply]
    steps = np.column_stack([rng.integers(3, size=4), rng.integers(2, size=4), rng.random(4)])

    def formula(x):
        for operation, is_swapped, c in steps:
            x = operations[int(operation)](*(x, float(c))[:: -1 if is_swapped else 1])
        return x

    for column, value in enumerate([1, 1, 0]):  # An operation, an order, a constant of zero.
        np.testing.assert_allclose(SAMPLE.map(formula).samples, formula(X), rtol=1e-5)
        steps[rng.integers(4), column] = value
        np.testing.assert_allclose(SAMPLE.map(formula).samples, formula(X), rtol=1e-5)


def test_a_variable_is_seen_wherever_a_function_sits():
    import numpyro.distributions as numpyro

    class Shifted(numpyro.Normal):
        def sample(self, key, sample_shape=()):
            return super().sample(key, sample_shape) + shift

    distributions = [
        mc.Custom(lambda key: jax.random.normal(key) + shift),
        mc.Transformed(mc.Normal(), lambda x: x + shift, lambda y: y - shift),
        mc.Joint(UNIT, lambda x: mc.Custom(icdf=lambda u: u + x + shift)),
        Shifted(),
    ]
    draws = []
    for shift in (0.0, 100.0):  # noqa: B007
        with compilations() as compiled:
            draws.append(
                [jax.tree.leaves(mc.Mixture([0], [x]).sample(KEY))[-1] for x in distributions]
            )
    assert not compiled
    np.testing.assert_allclose(np.diff(draws, axis=0), 100, rtol=1e-5)


@extended
def test_a_variable_is_seen_in_a_move_and_an_optimiser():
    move = lambda key, x, log_density: x * 0 + value
    optimizer = optax.chain(optax.adam(0.1), optax.scale_by_schedule(lambda _: value))
    for value in (0.25, 0.0):
        moved = mc.smc_sample(KEY, lambda x: -x, UNIT, 32, move=move)
        fitted = mc.fit_proposal(KEY, lambda x: -(x**2), mc.Normal(0.5), optimizer=optimizer)
        assert moved.weighted.samples[0] == value
        assert (fitted.proposal.loc == 0.5) == (value == 0)


@pytest.mark.parametrize("kind", ["jvp", "vjp"])
def test_a_variable_that_only_a_derivative_rule_reads_is_seen(kind):
    f = getattr(jax, f"custom_{kind}")(lambda x: x * 1)
    if kind == "jvp":
        f.defjvps(lambda change, *_: derivative * change)
    else:
        f.defvjp(lambda x: (x, None), lambda _, change: (derivative * change,))
    first = lambda x: mc.WeightedSample(x[None], [0.0]).map(lambda x: f(x)).samples[0]
    for derivative in (2.0, 3.0):
        assert jax.grad(first)(1.0) == derivative


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["plain", "jitted"])
def test_nothing_of_the_users_is_kept(wrap):
    def once():
        data, model = jnp.ones(1000), Model(1.0)
        f = wrap(lambda x: lax.fori_loop(0, 2, lambda i, y: model(y) + data[i], x))
        SAMPLE.map(f), mc.Custom(icdf=f).sample(KEY)
        return list(map(weakref.ref, (data, model, f)))

    references = once()
    gc.collect()
    assert [reference() for reference in references] == [None] * 3


@pytest.mark.parametrize("threshold", [0, 700])
def test_the_garbage_collector_is_left_as_it_was_even_if_tracing_fails(threshold):
    def log_target(x):
        seen.append(gc.get_threshold())
        raise ZeroDivisionError

    before, seen = gc.get_threshold(), []
    gc.set_threshold(threshold, 11, 12)
    try:
        with pytest.raises(ZeroDivisionError):
            mc.sample_posterior(KEY, log_target, np.zeros(5))
        assert gc.get_threshold()[:2] == (threshold, 11)
    finally:
        gc.set_threshold(*before)
    assert seen[0][0] > threshold if threshold else seen[0][0] == 0


def test_a_result_keeps_the_data_that_it_was_made_from():
    centre = np.ones(2, np.float32)
    distribution = mc.numerical_inverse(lambda x: -jnp.sum((x - centre) ** 2))
    before = distribution.log_prob(1.0)
    centre += 5
    assert distribution.log_prob(1.0) == before


def test_rejection_shares_what_does_not_depend_on_the_target_or_the_count():
    mc.rejection_sample(KEY, beta22, UNIT, 5000)
    with compilations() as for_a_target:
        mc.rejection_sample(KEY, lambda x: jnp.sin(7 * x) - x**3, UNIT, 5000)
    with compilations() as for_a_count:
        result = mc.rejection_sample(KEY, beta22, UNIT, 5003)
    assert len(for_a_target) == 2  # To evaluate it on a batch, and in the search for a bound.
    assert len(for_a_count) == 3  # To make the output, write to it and finish it.
    # A caller may delete what it was given.
    jax.tree.map(lambda leaf: leaf.delete(), result)
    assert mc.rejection_sample(KEY, beta22, UNIT, 5003).num_accepted == 5003


def filtered(key, steps=20, size=200):
    model = mc.Normal(), lambda x, t: mc.Normal(x / 1.3, 1), lambda x, y, t: -((x - y) ** 2) / 3
    return mc.particle_filter(key, *model, np.sin(np.arange(steps)), size).final.samples


ADAPTIVE_LOOPS = {
    # It goes on for long enough to be compiled as a whole.
    "rejection": lambda k: mc.rejection_sample(k, beta22, UNIT, 64, log_bound=7).samples,
    "searched": lambda k: mc.rejection_sample(k, lambda x: -x * x / 3, mc.Normal(0, 2), 99).samples,
    "filter": filtered,
    "smc": lambda k: mc.smc_sample(k, lambda x: -x * x / 0.03, mc.Normal(), 64).weighted.samples,
}


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=() if n == "rejection" else extended) for n in ADAPTIVE_LOOPS]
)
def test_eager_and_jitted_calls_draw_the_same(name):
    run = ADAPTIVE_LOOPS[name]
    chex.assert_trees_all_equal(run(KEY), run(KEY), jax.jit(run)(KEY))


ENDLESS = {
    "expectation": lambda: mc.expectation(KEY, jnp.sin, UNIT, 2**42),
    "tolerance": lambda: mc.integrate(KEY, jnp.sin, UNIT, 2**42, atol=1e-12),
    "rejection": lambda: mc.rejection_sample(
        KEY, beta22, UNIT, 9, log_bound=50, max_proposals=1e15
    ),
    "filter": lambda: filtered(KEY, 10**6, 10**4),
    "fit": lambda: mc.fit_proposal(KEY, lambda x: -x * x, mc.Normal(), num_steps=10**7),
}


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=() if n == "expectation" else extended) for n in ENDLESS]
)
def test_ctrl_c_stops_a_call_that_would_take_hours_and_leaves_jax_usable(name):
    def interrupt_once_running(_, frame):
        while frame is not None:
            if frame.f_code.co_filename.endswith("chunked_loops.py") and "length" in frame.f_locals:
                seen.append(True)
            frame = frame.f_back
        if len(seen) > 2:
            raise KeyboardInterrupt

    seen, previous = [], signal.signal(signal.SIGALRM, interrupt_once_running)
    signal.setitimer(signal.ITIMER_REAL, 1, 1)
    try:
        with pytest.raises(KeyboardInterrupt):
            ENDLESS[name]()
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, previous)
    assert SAMPLE.map(jnp.negative).samples[1] == -2


def test_forward_mode_refuses_only_a_derivative_that_is_used():
    def largest(edge):
        target = lambda x: jnp.where(x < edge, 0.0, -jnp.inf)
        return mc.rejection_batch(KEY, target, UNIT, 8, log_bound=0).proposals

    held = lambda edge: edge * lax.stop_gradient(largest(edge)).max()
    assert jax.jacfwd(held)(0.5) == largest(0.5).max()
    for used in (jax.jacfwd(largest), jax.jacfwd(lambda edge: largest(edge).max())):
        with pytest.raises(TypeError, match="cannot be differentiated"):
            used(0.5)
    with pytest.raises(TypeError, match="cannot be differentiated"):
        np.asarray(jax.jvp(largest, (0.5,), (1.0,))[1])


def test_choice_and_categorical_take_what_jax_takes():
    keys = jax.random.split(KEY, 3)
    chosen = mc.random.choice(KEY, keys, (5,))
    assert np.all(chosen == keys[mc.random.choice(KEY, 3, (5,))])
    assert set(mc.random.choice(KEY, np.array([1j, 2j]), (40,)).tolist()) == {1j, 2j}
    logits = np.array([[0, -np.inf], [-np.inf, 0]])
    assert mc.random.categorical(KEY, logits, jnp.int32(1)).tolist() == [0, 1]


@pytest.mark.extended
def test_a_second_process_finds_every_program_in_the_persistent_cache(tmp_path):
    script = """
import jax, jaxmc as mc
events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event.split("/")[-1]))
mc.rejection_sample(jax.random.key(0), lambda x: -x * x, mc.Normal(), 100)
print(events.count("cache_hits"), events.count("cache_misses"))
"""
    cache = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path)}
    environment = {**os.environ, **cache, "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
    first, second = (
        subprocess.check_output([sys.executable, "-c", script], env=environment).split()
        for _ in range(2)
    )
    assert int(first[1]) > 10 and int(second[0]) >= int(first[1]) and int(second[1]) == 0
