"""The faster forms of a target must have its values, its special values and its derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats

import jaxmc as mc
from jaxmc._core.compiling.batched import Batched
from jaxmc._core.tracing import jaxprs
from jaxmc._core.tracing.program import Program
from tests.checks import KEY

pytestmark = pytest.mark.tracing

RNG = np.random.default_rng(0)
SPECIAL = [np.nan, np.inf, -np.inf, 0, 100, -100, 1e30, -1e30]
COUNTS, MATRIX = RNG.poisson(2, 40).astype(np.float32), RNG.normal(size=(5, 3)).astype(np.float32)

# For each rewrite: a function, the size of its point, and an operation that must then be gone.
FORMS = {
    "softplus": (lambda x: jnp.sum(jax.nn.softplus(x)), 40, "select_n"),
    "log_sigmoid": (lambda x: jnp.sum(jax.nn.log_sigmoid(x)), 40, "select_n"),
    "logaddexp": (lambda x: jnp.sum(jnp.logaddexp(1.5, x)), 40, "select_n"),
    "log of exp": (lambda x: jnp.sum(stats.poisson.logpmf(COUNTS, jnp.exp(x))), 40, "log"),
    "normals": (lambda x: jnp.sum(stats.norm.logpdf(COUNTS, x[1:], x[0])), 41, "div[40]"),
    "short sum": (jnp.sum, 7, "reduce_sum"),
    "short maximum": (jnp.max, 7, "reduce_max"),
    "small product": (lambda x: jnp.sum(jnp.abs(MATRIX) @ x), 3, "dot_general"),
}


def prepared(function, points):
    return Batched.of(Program.trace("f", function, points[0]))


def operations(batched):
    equations = list(jaxprs.all_equations(batched.program.jaxpr))
    shapes = {f"{e.primitive.name}{list(e.outvars[0].aval.shape)}" for e in equations}
    return shapes | {e.primitive.name for e in equations}


@pytest.mark.parametrize("name", FORMS)
def test_a_rewrite_is_as_accurate_and_has_the_same_special_values(name):
    if name == "log of exp" and jax.__version_info__ < (0, 12):
        pytest.skip("XLA cancels these itself.")
    function, size, removed = FORMS[name]
    points = RNG.normal(size=(2048, size)) * RNG.choice([0.01, 1, 10], (2048, 1))
    for row in points[:1024]:
        row[RNG.choice([0, 1, size - 1], 2)] = RNG.choice(SPECIAL, 2)
    points = points.astype(np.float32)
    batched = prepared(function, points)
    assert removed not in operations(batched)
    fast = np.asarray(jax.jit(lambda x: batched(x))(points))
    written = np.asarray(jax.lax.map(function, points))  # In a large batch, XLA's max drops NaN.
    is_special = ~np.isfinite(written)
    np.testing.assert_array_equal(fast[is_special], written[is_special])
    assert np.isfinite(fast[~is_special]).all()
    with jax.enable_x64(True):
        exact = np.asarray(jax.vmap(function)(points[1024:].astype(float)))
    scale = np.abs(exact) + np.abs(points[1024:]).sum(axis=1)
    errors = [np.mean(np.abs(each[1024:] - exact) / scale) for each in (fast, written)]
    assert errors[0] <= 2 * errors[1]


def test_lookalikes_are_left_alone():
    @jax.custom_jvp
    def logaddexp(a, b):
        return a * b

    logaddexp.defjvps(None, None)
    points = np.float32([[np.inf] * 9, [-np.inf] * 9, [1] * 9])
    for function in (lambda x: jnp.logaddexp(x, x), lambda x: logaddexp(x, 2.0)):
        np.testing.assert_allclose(prepared(function, points)(points), function(points), rtol=1e-6)


def test_derivatives_come_from_the_function_as_it_was_written():
    """At zero, the derivative of the faster form of softplus would be wrong."""

    def log_weights(shift):
        log_target = lambda x: -jnp.sum(jax.nn.softplus(jnp.full(20, shift) + 0 * x))
        return mc.importance_sample(KEY, log_target, mc.Uniform(), 64).log_weights[0]

    assert jax.grad(log_weights)(0.0) == -10
    assert jax.grad(jax.grad(log_weights))(0.0) == -5


@pytest.mark.parametrize("count", [4096, 4099])
def test_chunks_cover_every_point(count):
    rows, points = RNG.normal(size=1000).astype(np.float32), RNG.normal(size=count).astype("f4")
    function = lambda x: (jnp.max(rows * x), jnp.stack([x, -x]))
    peaks, pairs = jax.jit(lambda x: prepared(function, points)(x, axis=-1))(points)
    np.testing.assert_array_equal(peaks, np.outer(points, rows).max(axis=1))
    np.testing.assert_array_equal(pairs, [points, -points])


def test_what_does_not_depend_on_the_point_is_computed_once_a_call_and_follows_the_data():
    calls, data = [], np.ones(3, np.float32)

    def costly(values):
        calls.append(None)
        return values

    def sample():
        def log_target(x):
            return -x * jnp.sum(jax.pure_callback(costly, jax.typeof(data), data))

        return mc.rejection_sample(
            KEY, log_target, mc.Uniform(), 4000, log_bound=0, batch_size=1024
        )

    assert abs(sample().acceptance_rate - 0.317) < 0.02 and len(calls) == 1
    data *= 2
    assert abs(sample().acceptance_rate - 0.166) < 0.02 and len(calls) == 2


def test_large_results_of_zeros_are_the_callers_own():
    run = lambda: mc.rejection_sample(KEY, lambda x: 0 * x, mc.Uniform(), 2**20, log_bound=0)
    double = jax.jit(lambda result: jax.tree.map(lambda x: x + 1, result), donate_argnums=0)
    double(run())
    assert sum(not np.any(x) for x in jax.tree.leaves(run()) if x.size == 2**20) == 1
