"""Like factors of a large product are merged inside the methods, which no user should notice."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc as mc
from tests.checks import KEY, assert_mean, assert_within_error

MEANS = {f"x{i}": np.full([(), (2,), (1, 2)][i % 3], float(i), np.float32) for i in range(14)}
LEAVES = {name: mc.Normal(mean, 1) for name, mean in MEANS.items()}
PROPOSAL = {**LEAVES, "x5a": mc.Exponential(), "z": (mc.Uniform(3, 4),)}
EXPECTED = {**MEANS, "x1": MEANS["x1"] + 0.2, "x5a": 1.0, "z": (3.5,)}


def log_target(x):
    """The proposal, with one factor moved by 0.2 and cut off where it has no mass to speak of."""
    tilt = jnp.sum(0.2 * jnp.minimum(x["x1"] - 1, 6) - 0.02)
    return mc.Product(PROPOSAL).log_prob(x) + tilt


METHODS = {
    "importance": lambda: mc.importance_sample(KEY, log_target, PROPOSAL, 4000),
    "rejection": lambda: mc.rejection_sample(KEY, log_target, PROPOSAL, 4000, log_bound=2.4),
    "smc": lambda: mc.smc_sample(KEY, log_target, PROPOSAL, 4096, check=False),
}


@pytest.mark.parametrize(
    "name",
    [
        "importance",
        pytest.param("rejection", marks=pytest.mark.extended),
        pytest.param("smc", marks=pytest.mark.extended),
    ],
)
def test_every_leaf_comes_back_in_its_own_place(name):
    result = METHODS[name]()
    weights = np.asarray(result.weighted.weights, float)
    assert jax.tree.structure(result.samples) == jax.tree.structure(EXPECTED)
    for draws, mean in zip(*map(jax.tree.leaves, (result.samples, EXPECTED)), strict=True):
        assert draws.shape[1:] == np.shape(mean)
        assert np.all(np.abs(np.tensordot(weights, draws, 1) - mean) < 0.1)
    assert abs(result.log_normalizer.value) < 0.07


@pytest.mark.extended
def test_a_batch_has_the_ratios_of_its_own_points():
    batch = mc.rejection_batch(KEY, log_target, PROPOSAL, 4000, log_bound=2.4)
    tilt = np.sum(0.2 * (batch.proposals["x1"] - 1) - 0.02, axis=1)
    np.testing.assert_allclose(batch.log_ratio, tilt, atol=1e-4)
    assert_mean(batch.proposals["x13"], MEANS["x13"])


@pytest.mark.extended
def test_a_derivative_in_one_factor_is_pathwise_despite_a_step_in_another():
    def means(end):
        factors = [mc.Uniform(0, end if i == 3 else 1.0) for i in range(13)]
        f = lambda x: x[3] + (x[7] > 0.5)
        shifted = [mc.Normal(end if i == 3 else 0.0) for i in range(13)]
        stored = mc.importance_sample(KEY, lambda x: -sum(v * v for v in x) / 2, shifted, 1000)
        return (
            mc.expectation(KEY, f, shifted, 1000, gradient="pathwise").value,
            mc.expectation(KEY, f, factors, 100_000).value,
            stored.expectation(f).value,
        )

    by_mean, by_edge, by_proposal = jax.jvp(means, (0.25,), (1.0,))[1]
    assert abs(by_mean - 1) < 1e-5 and abs(by_edge - 0.5) < 0.005 and abs(by_proposal) < 0.3


@pytest.mark.extended
def test_boundary_atoms_of_merged_factors_are_still_weighed():
    proposal = [mc.Gamma(0.02 if i == 4 else 2.0) for i in range(12)]
    tilted = lambda x: mc.Product(proposal).log_prob(x) + 0.005 * jnp.log(x[4])
    result = mc.importance_sample(KEY, tilted, proposal, 100_000)
    assert_within_error(result.log_normalizer, math.lgamma(0.025) - math.lgamma(0.02), 0.002)
    assert_within_error(result.expectation(lambda x: x[5]), 2, 0.01)


@pytest.mark.tracing
def test_the_program_of_the_draws_does_not_grow_with_the_leaves():
    def hashes(count):
        run = lambda key: mc.importance_sample(key, lambda x: x[0], [mc.Normal()] * count, 8)
        return str(jax.make_jaxpr(run)(KEY)).count("name=normals")

    assert 0 < hashes(12) == hashes(40)
