"""The forms that only an accelerator takes, run on the CPU."""

import inspect
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from gpu import jobs
from gpu.counts import Counts, count

import jaxmc as mc
from jaxmc._kernels import backend, fixed_point
from tests.checks import KEY, as_on_a_gpu, assert_within_error, keys, own_names, standard_normal

UNIT = mc.Uniform(0, 1)


def on_both(call, *arguments):
    """Under `jit`, with a CPU's forms and then with an accelerator's."""
    first = jax.jit(lambda *x: call(*x))(*arguments)
    with as_on_a_gpu():
        return first, jax.jit(lambda *x: call(*x))(*arguments)


def assert_alike(first, second):
    for a, b in zip(*map(jax.tree.leaves, (first, second)), strict=True):
        np.testing.assert_allclose(a, b, rtol=2e-5, atol=1e-6)


@pytest.fixture
def short_turns(monkeypatch):
    monkeypatch.setattr(backend, "ITERATION_SCALARS", 2**10)


def test_wide_turns_change_no_result_of_rejection(short_turns):
    def draw(height, log_bound):
        def log_target(x):
            return jnp.where(x > 0.999, height, 0)

        options = {"log_bound": log_bound, "max_proposals": 3001, "throw": False}
        return mc.rejection_sample(KEY, log_target, UNIT, 20, batch_size=8, **options)

    # Filled at once, filled later, out of budget, over the bound, and NaN.
    cases = jnp.array([[0, 0], [0, 4.5], [0, 7], [9, 6], [np.nan, 6]]).T
    narrow, wide = on_both(
        lambda *x: (jax.lax.map(lambda y: draw(*y), x), jax.vmap(draw)(*x)), *cases
    )
    assert len(set(narrow[0].status.tolist())) == 4
    for other in (narrow[1], *wide):
        assert_alike(narrow[0], other)


@pytest.mark.extended
def test_wide_turns_follow_a_raised_bound_and_a_refined_envelope(short_turns):
    def draw(key):
        def needle(x):
            return jnp.where(abs(x - 0.3) < 1e-5, 1.0, 0)

        raised = mc.rejection_sample(key, needle, UNIT, 2**16, batch_size=64)
        return raised, mc.adaptive_rejection_sample(key, lambda x: -(x**4), 8)

    narrow, wide = on_both(lambda keys: jax.lax.map(draw, keys), keys(12))
    assert narrow[0].log_bound.max() > 1 and narrow[1].num_proposed.max() > 8
    assert_alike(narrow, wide)


@pytest.mark.extended
@pytest.mark.parametrize("points", ["iid", "sobol"])
def test_vmapped_runs_with_a_tolerance_take_smaller_batches(points):
    def area(key):
        return mc.integrate(key, jnp.cos, UNIT, 3e6 + 1, rtol=0.01, points=points)

    def whole(key):
        return mc.expectation(
            key, jnp.sign, mc.Normal(1), 1.3e6, rtol=0, points=points, throw=False
        )

    with as_on_a_gpu():
        one, four = area(KEY), jax.vmap(area)(keys(4))
        assert points != "iid" or whole(KEY).num_evals == 1.3e6
    assert_within_error(one, np.sin(1), 0.001)
    assert np.all(abs(four.value - np.sin(1)) < 6 * four.stderr)
    assert 2**20 <= one.num_evals < 3e6 and np.all(four.num_evals < one.num_evals / 2)


@pytest.mark.extended
def test_a_filter_without_branches_has_the_same_value_and_gradient():
    def likelihood(scale):
        model = mc.Normal(), lambda x, t: mc.Normal(x, scale), lambda x, y, t: -((x - y) ** 2)
        guide = lambda x, y, t: mc.Normal((x + y) / 2, 1)
        data = jnp.array([0.1, np.nan, 3, 2, 2.2])
        return mc.particle_filter(KEY, *model, data, 64, proposal=guide).log_likelihood

    assert_alike(*on_both(jax.value_and_grad(likelihood), 0.8))


@pytest.mark.extended
def test_positions_that_are_never_stored_are_exact():
    rng, size, total = np.random.default_rng(0), 2**20 + 5, 2**24 + 3
    weights = (np.exp(5 * rng.normal(size=size)) * (rng.random(size) < 0.7)).astype(np.float32)
    with as_on_a_gpu():
        part = lambda i: fixed_point.map_positions(lambda ends: ends[i], weights, total)
        whole, fraction = (np.asarray(part(i), np.int64) for i in (0, 1))
    steps = np.diff((whole << 32) + fraction, prepend=0)
    assert steps.sum() == total << 32 and steps.min() >= 0 and not steps[weights == 0].any()
    expected = weights.astype(float) / weights.sum(dtype=float) * total
    np.testing.assert_allclose(steps / 2**32, expected, rtol=3e-7, atol=1e-9 + 1e-12 * total)


def test_a_user_s_products_get_full_precision_unless_they_ask_otherwise():
    def precisions(**asked):
        def log_target(x):
            return standard_normal(jnp.dot(np.ones((3, 2)), x, **asked))

        text = str(
            jax.make_jaxpr(
                lambda: mc.rejection_batch(KEY, log_target, mc.Normal([0, 0]), 9, log_bound=9)
            )()
        )
        assert "dot_general" in text
        return set(re.findall(r"precision=\(?(?:Precision\.)?(\w+)", text))

    assert precisions() == {"HIGHEST"} and precisions(precision="default") == {"DEFAULT"}
    with jax.default_matmul_precision("tensorfloat32"):
        assert precisions() == {"HIGH"}


def test_the_gpu_check_names_every_public_sampler():
    source = inspect.getsource(jobs)
    only_returned = (
        "BoxEnvelope",
        "LaplaceProposal",
        "LearnedProposal",
        "NumericalInverse",
        "Product",
        "SciPyDistribution",
        "VegasGrid",
    )
    for module in (mc, mc.random, mc.qmc):
        members = {name: getattr(module, name) for name in own_names(module)}
        draws = {
            name
            for name, member in members.items()
            if (hasattr(member, "sample") and name not in only_returned)
            or (inspect.isfunction(member) and "key" in inspect.signature(member).parameters)
        }
        # `rejection_sample` runs the search, and fitting and a base class make no draws.
        missing = {name for name in draws if not re.search(rf'[."]{name}\b', source)}
        assert draws and missing <= {"find_log_bound", "fit_proposal", "Distribution"}


def test_counts_follow_loops_branches_and_updates_in_place():
    text = """
%update (a: f32[100]) -> f32[100] {
  %a = f32[100]{0} parameter(0)
  %b = f32[10]{0} constant(0)
  %c = u32[64]{0} xor(%x, %y)
  ROOT %d = f32[100]{0} dynamic-update-slice(%a, %b, %i)
}
%body (a: f32[100]) -> f32[100] {
  ROOT %f = f32[100]{0} fusion(%a), kind=kLoop, calls=%update
}
%test (a: f32[100]) -> pred[] {
  ROOT %p = pred[] copy(%a)
}
ENTRY %main (a: f32[100]) -> f32[100] {
  %w = f32[100]{0} while(%a), condition=%test, body=%body, x={"known_trip_count":{"n":"7"}}
  %v = f32[100]{0} while(%w), condition=%test, body=%body
  ROOT %c = f32[100]{0} conditional(%p, %v, %v), branch_computations={%test, %body}
}
"""
    assert count(text) == Counts(launches=10, written=361, host_reads=2, least_width=64)
