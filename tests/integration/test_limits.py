import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc as mc
from tests.checks import KEY, assert_within_error

INF = np.inf


@pytest.mark.parametrize("points", ["iid", pytest.param("sobol", marks=pytest.mark.extended)])
def test_every_kind_of_range(points):
    def area(lower, upper, centre):
        f = lambda x: 1 / (1 + (x - centre) ** 2)
        return mc.integrate(KEY, f, (lower, upper), 2**20, points=points)

    cases = [(0, 1, 0), (0, INF, 0), (-INF, 2, 1), (-INF, INF, 3), (-99, INF, 0), (1e4, INF, 1e4)]
    lower, upper, centre = np.array(cases).T
    exact = np.arctan(upper - centre) - np.arctan(lower - centre)
    assert_within_error(jax.vmap(area)(lower, upper, centre), exact, 0.06)


@pytest.mark.extended
def test_axes_of_different_kinds_and_a_derivative_in_a_limit():
    f = lambda x: x[0] * jnp.exp(-x[1] - x[2] ** 2)
    mixed = mc.integrate(KEY, f, ([0, 0, -INF], [2, INF, INF]), 2**16, points="sobol")
    assert_within_error(mixed, 2 * np.pi**0.5, 0.002)
    tail = lambda a: mc.integrate(KEY, lambda x: jnp.exp(-x), (a, INF), 2**16, points="sobol").value
    assert jax.grad(tail)(2.0) == pytest.approx(-np.exp(-2), rel=1e-3)


@pytest.mark.extended
@pytest.mark.parametrize("f", [lambda x: 1 / (1 + x), lambda x: jnp.exp(-((x - 1e5) ** 2))])
def test_a_divergent_or_unseen_integral_is_doubted(f):
    with pytest.warns(mc.SamplingWarning):
        mc.integrate(KEY, f, (0, INF), 1e5)


@pytest.mark.parametrize(
    ("limits", "words"),
    [
        ((1, 0), "<"),
        ((INF, INF), "ordered"),
        ((np.nan, 1), "ordered"),
        ([(0, 1), (2, 3)], "could be"),
    ],
)
def test_bad_limits_are_refused(limits, words):
    with pytest.raises(ValueError, match=words):
        mc.integrate(KEY, jnp.sum, limits, 100)
