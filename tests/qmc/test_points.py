import jax
import numpy as np
import pytest
from scipy import stats

import jaxmc as mc
from tests.checks import KEY, follows, keys


def test_unscrambled_sobol_is_scipys_in_every_dimension_and_far_along(x64):
    np.testing.assert_array_equal(
        mc.qmc.sobol(None, 16, 21_201), stats.qmc.Sobol(21_201, scramble=False).random(16)
    )
    reference = stats.qmc.Sobol(40, scramble=False).fast_forward(2**24 + 77)
    np.testing.assert_array_equal(
        mc.qmc.sobol(None, 300, 40, skip=2**24 + 77), reference.random(300)
    )


def test_unscrambled_halton_is_scipys_and_stays_right_past_2_to_the_24():
    expected = stats.qmc.Halton(70, scramble=False).random(500)
    np.testing.assert_allclose(mc.qmc.halton(None, 500, 70), expected, atol=3e-7)
    index = 2**32 - 1
    digits = np.base_repr(index, 3)[::-1]
    far = mc.qmc.halton(None, 500, 70, skip=index - 499)
    assert far[-1, 1] == pytest.approx(int(digits, 3) / 3 ** len(digits), abs=3e-7)


def test_scrambled_sobol_is_a_net_strictly_inside_the_cube():
    for key in keys(100):
        points = mc.qmc.sobol(key, 2**16, 64)
        assert points.min() > 0 and points.max() < 1
    points = np.asarray(points, float)
    assert np.all(np.arange(2**16) == np.sort((points * 2**16).astype(int), axis=0).T)
    for bits in range(17):
        boxes = (points[:, 0] * 2**bits).astype(int) << (16 - bits) | (
            points[:, 1] * 2 ** (16 - bits)
        ).astype(int)
        assert len(np.unique(boxes)) == 2**16


@pytest.mark.parametrize("points", [mc.qmc.sobol, mc.qmc.halton, mc.qmc.latin_hypercube])
def test_each_point_is_uniform_and_each_axis_stratified(points):
    u = np.asarray(jax.vmap(lambda key: points(key, 18, 3))(keys(20_000)), float)
    assert follows(u[:, 0], stats.uniform.cdf) and follows(u[:, 7], stats.uniform.cdf)
    assert follows(u[:, 5, 0] + u[:, 5, 1], stats.triang(0.5, 0, 2).cdf)
    axis, count = {mc.qmc.sobol: (2, 16), mc.qmc.halton: (1, 9)}.get(points, (1, 18))
    cells = np.sort(u[:, :count, axis] * count, axis=1) - np.arange(count)
    assert cells.min() > -1e-5 and cells.max() < 1 + 1e-5


@pytest.mark.parametrize("points", [mc.qmc.sobol, mc.qmc.halton])
def test_skip_continues_the_same_scramble(points):
    np.testing.assert_array_equal(points(KEY, 50, 3, skip=13)[:37], points(KEY, 50, 3)[13:])


def test_a_large_latin_hypercube_has_one_point_in_each_slice():
    u = np.asarray(mc.qmc.latin_hypercube(KEY, 100_003, 4), float)
    assert np.all(np.arange(100_003) == np.sort((u * 100_003).astype(int), axis=0).T)
    assert np.max(np.abs(np.corrcoef(u.T) - np.eye(4))) < 4.5 / 100_003**0.5


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: mc.qmc.sobol(KEY, 4, 21_202), "21,201"),
        (lambda: mc.qmc.halton(KEY, 4, 7000), "6,542"),
        (lambda: mc.qmc.sobol(KEY, 4, 2, skip=2**32 - 3), r"2\^32"),
        (lambda: mc.qmc.midpoint_grid(10, 12), "1,000,000,000,000"),
        (lambda: mc.integrate(KEY, sum, mc.Normal(np.zeros(40)), 1e6, points="midpoint"), r"2\^40"),
    ],
)
def test_limits_are_refused_by_name(call, words):
    with pytest.raises(ValueError, match=words):
        call()
