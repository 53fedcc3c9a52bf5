import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc as mc
from tests.checks import KEY, assert_within_error, pima_posterior, raises_status


@pytest.mark.extended
def test_correlated_parameters_whose_scales_differ_by_a_million():
    scales = np.array([1e-3, 1, 1e3, 30])
    mode = scales * [5, -20, 3, 0]
    correlation = 0.95 * np.ones((4, 4)) + 0.05 * np.eye(4)
    whiten = np.linalg.inv(np.linalg.cholesky(correlation)) / scales

    def log_target(p):
        z = whiten @ (jnp.append(p["a"], p["b"]) - mode)
        return 500 - jnp.sum(jnp.sqrt(1 + z * z))

    proposal = mc.laplace_proposal(log_target, {"a": [0, 0, 0], "b": 0})
    assert np.all(np.abs(proposal.flat.loc - mode) < 0.01 * scales)
    np.testing.assert_allclose(proposal.cov / np.outer(scales, scales), correlation, atol=0.01)
    assert jax.tree.map(jnp.shape, proposal.sample(KEY, (7,))) == {"a": (7, 3), "b": (7,)}


SHAPES = [
    lambda x: x[0] - x[1] ** 2,
    lambda x: -jnp.exp(-x[0]) - x[1] ** 2,
    lambda x: -((x[0] + x[1]) ** 2),
    lambda x: x[0] ** 2 - x[1] ** 2,
    lambda x: -jax.nn.softplus(-x[0] - x[1]) - jax.nn.softplus(x[1] - 2 * x[0]),
    lambda x: jnp.log(x[0] - 5),
    lambda x: -((1 - x[0]) ** 2) - 100 * (x[1] - x[0] ** 2) ** 2,
    lambda x: 3 * jnp.log(x[0] + 0.01) - 3 * x[0] / 1.01 - 2 * jnp.log1p((x[1] - 1) ** 2 * 1e4),
]


def shape(number, x):
    return jax.lax.switch(number, SHAPES, x)


def test_it_finds_awkward_modes_and_says_when_there_is_none():
    fit = lambda i: mc.laplace_proposal(jax.tree_util.Partial(shape, np.array(i)), np.zeros(2))
    for number in range(6):
        with raises_status(
            mc.Status.NOT_CONVERGED if number < 5 else mc.Status.NAN_DENSITY, "no mode"
        ):
            fit(number)
    for number in (6, 7):
        np.testing.assert_allclose(fit(number).loc, [1, 1], atol=0.01)


@pytest.mark.extended
def test_the_evidence_of_a_real_posterior_by_rejection_and_by_weighting():
    target = pima_posterior()
    proposal = mc.laplace_proposal(target, np.zeros(5))
    exact = mc.rejection_sample(KEY, target, proposal, 50_000)
    weighted = mc.importance_sample(KEY, target, proposal, 200_000)
    assert_within_error(exact.log_normalizer, -257.2325, 0.004)
    assert_within_error(weighted.log_normalizer, -257.2325, 0.002)
    mean = weighted.expectation()
    error = np.hypot(mean.stderr, exact.samples.std(axis=0) / 50_000**0.5)
    assert np.all(np.abs(exact.samples.mean(axis=0) - mean.value) < 4.5 * error)


@pytest.mark.extended
def test_the_evidence_with_one_more_covariate():
    target = pima_posterior(("npreg", "glu", "bmi", "ped", "age"))
    proposal = mc.laplace_proposal(target, np.zeros(6))
    assert_within_error(mc.log_normalizer(KEY, target, proposal, 200_000), -259.8573, 0.002)


def test_its_gradient_is_refused():
    mode = lambda centre: mc.laplace_proposal(lambda x: -((x - centre) ** 2), 0.0).loc
    with pytest.raises(TypeError, match="stop_gradient"):
        jax.eval_shape(jax.grad(mode), 1.0)
