"""Inversion of densities with poles, overflow, many pieces and separate components."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

import jaxmc as mc
from tests.checks import KEY, raises_status
from tests.distributions.libraries import AS_THEIR_USERS, library

pytestmark = AS_THEIR_USERS


def pole(power, place, shift, overflow, x):
    density = -power * jnp.log(jnp.abs(x - place + shift))
    return jnp.where(x > overflow, jnp.inf, density)


def test_a_pole_of_infinite_mass_is_refused_and_infinity_is_no_density():
    invert = lambda *p, lower=0, upper=1: mc.numerical_inverse(
        Partial(pole, *np.float32(p)), lower, upper
    )
    for power, place, lower in [(1, 0, 0), (1.5, 0, 0), (1, 1, 0), (1, 0, -1)]:
        with raises_status(mc.Status.NOT_CONVERGED, "finite integral"):
            invert(power, place, 0, np.inf, lower=lower)
    with raises_status(mc.Status.NOT_CONVERGED):  # Between two floats, so never evaluated.
        invert(1, 0.3, 1e-8, np.inf)
    for overflow in (0.5, -1):
        with raises_status(mc.Status.NAN_DENSITY, r"\+inf"):
            invert(0.5, 0, 0, overflow)
    assert invert(0.99, 0, 0, np.inf).log_normalizer == pytest.approx(math.log(100), abs=1e-3)
    assert invert(0.5, 0, 0, np.inf, lower=-1).log_normalizer == pytest.approx(
        math.log(4), abs=1e-4
    )


def overflowing(start, x):
    return jnp.where(x > start, jnp.inf, -x * x / 2)


@pytest.mark.extended
def test_overflow_is_dismissed_only_where_the_density_has_long_vanished():
    for call in (mc.numerical_inverse, lambda f: mc.adaptive_rejection_sample(KEY, f, 4000)):
        for start in (1.0, 8.0):
            with raises_status(mc.Status.NAN_DENSITY):
                call(Partial(overflowing, start))
        assert call(Partial(overflowing, 1e4)).status == mc.Status.OK


def table(is_linear, knots, densities, x):
    steps = densities[jnp.clip(jnp.searchsorted(knots, x) - 1, 0, len(knots) - 2)]
    return jnp.log(jnp.where(is_linear, jnp.interp(x, knots, densities), steps))


def assert_inverts(seed, pieces, is_linear, **options):
    rng = np.random.default_rng(seed)
    knots = np.sort(np.r_[0, rng.random(pieces - 1), 1]).astype("f") * 10.0 ** (seed % 3) - seed % 2
    densities = (rng.uniform(0.05, 1, pieces + 1) * (rng.random(pieces + 1) > seed % 2 / 2)).astype(
        "f"
    )
    masses = np.diff(knots.astype(float)) * (densities[:-1] + is_linear * np.diff(densities) / 2)
    target = Partial(table, np.array(is_linear), knots, densities)
    found = mc.numerical_inverse(target, knots[0], knots[-1], **options).cdf(knots[1:])
    # A jump is placed to half a float, and those errors add up like a random walk.
    walk = np.linalg.norm(np.diff(densities) * np.spacing(np.abs(knots[1:]))) / masses.sum()
    assert np.abs(found - np.cumsum(masses) / masses.sum()).max() < 1e-6 + 2 * walk


def test_histograms_and_tables_of_fifty_pieces_need_no_option():
    for seed in range(12):
        assert_inverts(seed, 50, False)
        assert_inverts(seed, 50, True)


@pytest.mark.extended
def test_ten_thousand_pieces_need_the_option_that_the_error_names():
    with raises_status(mc.Status.NOT_CONVERGED, "max_pieces="):
        assert_inverts(1, 10_000, False)
    assert_inverts(1, 10_000, False, max_pieces=10_000)
    assert_inverts(0, 10_000, True, max_pieces=10_000)


@pytest.mark.extended
def test_truncate_finds_every_component_however_narrow_or_light():
    d = library("distrax")
    theirs = d.MixtureSameFamily(
        d.Categorical(np.zeros(2)), d.Normal(np.float32([-2.31, 7.7]), 1e-3)
    )
    parts = [mc.Normal(), theirs, mc.Transformed(mc.Uniform(50, 50.5), jnp.negative, jnp.negative)]
    dist = mc.Mixture(probs=[0.6, 0.4 - 1e-6, 1e-6], components=parts)
    log_mass = jax.jit(lambda lower, upper: mc.truncate(dist, lower, upper).log_normalizer)
    for lower, upper, mass in [(-np.inf, np.inf, 1), (0.0, 9.0, 0.5), (-np.inf, -10.0, 1e-6)]:
        assert log_mass(lower, upper) == pytest.approx(math.log(mass), abs=1e-4)


@pytest.mark.extended
def test_truncate_keeps_to_a_foreign_support_and_names_its_own_arguments():
    dist = library("tfp").GeneralizedPareto(0.25, 1.0, 0.25)
    assert mc.truncate(dist, -1.0, 2.0).log_normalizer == pytest.approx(-0.26682, abs=1e-4)
    with raises_status(mc.Status.ZERO_WEIGHTS, "no mass between lower and upper"):
        mc.truncate(dist, -2.0, -1.0)
