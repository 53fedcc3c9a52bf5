import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc as mc


def estimate(value, stderr, status=0, **more):
    arrays = (jax.tree.map(jnp.asarray, x) for x in (value, stderr))
    return mc.Estimate(*arrays, jnp.int32(2**30), jnp.int32(status), **more)


A, B = estimate(3.0, 0.03), estimate(1.0, 0.04, dof=7)
VECTOR = estimate(np.array([2.0, 4.0]), np.array([0.02, 0.01]))


@pytest.mark.parametrize(
    ("derived", "value", "stderr"),
    [
        (lambda: A - B, 2, 0.05),
        (lambda: sum([A, B]), 4, 0.05),
        (lambda: 1 - 2 * A, -5, 0.06),
        (lambda: np.float32(2) * -A, -6, 0.06),
        (lambda: np.array([1, 2]) * A, [3, 6], [0.03, 0.06]),
        (lambda: jnp.array([3, 6]) / A, [1, 2], [0.01, 0.02]),
        (lambda: A * B, 3, np.hypot(0.03, 0.12)),
        (lambda: A**2, 9, 0.18),
        (lambda: 2**B, 2, 0.08 * np.log(2)),
        (lambda: 1j * A, 3j, 0.03),
        # One run, however often it is used, has one error.
        (lambda: A - A, 0, 0),
        (lambda: A / (A + B), 0.75, np.hypot(0.03 / 16, 0.12 / 16)),
        (lambda: A.map(jnp.log).map(jnp.exp) - A, 0, 0),
        (lambda: VECTOR.map(jnp.log), np.log([2, 4]), [0.01, 0.0025]),
        # The components of one run may be correlated in any way.
        (lambda: VECTOR.map(lambda v: v[0] / v[1]), 0.5, 0.00625),
        (lambda: VECTOR[0] / VECTOR[1], 0.5, 0.00625),
        (lambda: estimate({"a": 1.0, "b": 2.0}, {"a": 0.1, "b": 0.2})["b"] + 1, 3, 0.2),
        (lambda: estimate(3 + 4j, 0.1).map(jnp.abs), 5, 0.1),
        # Where the slope says nothing.
        (lambda: estimate(0.0, 0.1) ** 2, 0, 0.01 * 2**0.5),
        (lambda: estimate(0.05, 0.1).map(jnp.log), np.log(0.05), np.inf),
    ],
)
def test_errors_are_carried(derived, value, stderr):
    result = derived()
    np.testing.assert_allclose([result.value, result.stderr], [value, stderr], 1e-4, 1e-6)


def test_a_result_keeps_every_failure_and_doubt():
    bad = estimate(1.0, 0.1, mc.Status.NOT_CONVERGED, doubt=jnp.int32(mc.Doubt.HEAVY_TAIL))
    result = pickle.loads(pickle.dumps(A + B - bad))
    assert (result.status, result.doubt) == (bad.status, bad.doubt)
    assert result.dof == pytest.approx(7 * (0.03**2 + 0.04**2 + 0.1**2) ** 2 / 0.04**4, rel=1e-4)
    assert result.num_evals == 3 * 2.0**30 and "NOT_CONVERGED" in f"{result:.1f}"


def test_it_works_traced_and_on_each_element_of_a_batch():
    batch = jax.vmap(lambda c: VECTOR * c)(jnp.array([1.0, 2.0, 3.0]))
    totals = jax.jit(lambda e: e.map(jnp.sum))(batch)
    np.testing.assert_allclose(
        [totals.value, totals.stderr], [[6, 12, 18], [0.03, 0.06, 0.09]], 1e-5
    )
    assert [float(each) for each in totals] == [6, 12, 18] and totals[1:].status.shape == (2,)
    assert jax.jit(lambda i: batch[i].value[0])(2) == 6
    assert jax.grad(lambda c: (A * c).map(jnp.square).value)(1.0) == pytest.approx(18)
    for whole, index in [(batch, 3), (batch, (0, 0)), (VECTOR, 2)]:
        with pytest.raises(IndexError):
            whole[index]


def test_it_formats_and_converts():
    assert f"{A}|{A:.1e}|{A:+16.2f}|{A:<14}|" == (
        "3.000 ± 0.030|3.0e+00 ± 3.0e-02|    +3.00 ± 0.03|3.000 ± 0.030 |"
    )
    assert f"{VECTOR:.2f}" == "[2.00 ± 0.02, 4.00 ± 0.01]"
    assert np.asarray(VECTOR).tolist() == jnp.asarray(VECTOR).tolist() == [2, 4]
    assert np.array([A, B]).tolist() == [3, 1]
    with pytest.raises(TypeError, match="smooth"):
        A.map(lambda x: x > 0)
