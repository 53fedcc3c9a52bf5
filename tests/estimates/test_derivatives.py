"""An estimate that comes out of forward mode has the error of the derivative, or NaN."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc as mc
from tests.checks import KEY, keys, near

extended = pytest.mark.extended
COUNT = 4096


def price(spot, key, payoff=lambda x: jnp.maximum(x - 100, 0), **options):
    return mc.expectation(key, payoff, mc.LogNormal(jnp.log(spot), 0.2), COUNT, **options)


def tilted(spot):
    return lambda x: -0.5 * (x - spot / 100) ** 2


WIDE = mc.Normal(0, 2)
ESTIMATES = {
    "pathwise": price,
    "score": lambda s, k: price(s, k, lambda x: 1.0 * (x > 100)),
    "antithetic": lambda s, k: price(s, k, points="antithetic"),
    "sobol": lambda s, k: price(s, k, points="sobol"),
    "control": lambda s, k: price(s, k, control=(lambda x: x, s * np.exp(0.02))),
    "second derivative": lambda s, k: jax.jacfwd(lambda s: price(s, k, lambda x: x**3))(s),
    "arithmetic": lambda s, k: (price(s, k) / price(s, k, jnp.sqrt)).map(jnp.log),
    "log normaliser": lambda s, k: mc.log_normalizer(k, tilted(s), WIDE, COUNT),
    "stored": lambda s, k: mc.importance_sample(k, tilted(s), WIDE, COUNT).expectation(),
    "exact draws": lambda s, k: mc.rejection_sample(
        k, tilted(s), WIDE, 1024, log_bound=2
    ).expectation(),
}


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=() if n == "score" else extended) for n in ESTIMATES]
)
@pytest.mark.sampled
def test_the_error_of_a_derivative_is_its_spread_over_many_keys(name):
    derivative = jax.jacfwd(ESTIMATES[name])
    runs = jax.jit(lambda keys: jax.lax.map(lambda k: derivative(100.0, k), keys))(keys(200))
    assert np.mean(runs.stderr**2) ** 0.5 == near(np.std(runs.value), rel=0.2)
    assert np.median(runs.dof) == (7 if name == "sobol" else np.inf)


@extended
def test_every_way_to_take_it_gives_the_same_error():
    delta = jax.jacfwd(price)(100.0, KEY)
    tangent = jax.jvp(lambda s: price(s, KEY), (100.0,), (-2.0,))[1]
    assert tangent.stderr == near(2 * delta.stderr, rel=1e-4)
    assert tangent.check().doubt == 0 and "±" in repr(tangent)
    inside = jax.jit(lambda s: jax.jacfwd(price)(s, KEY).interval())(100.0)
    np.testing.assert_allclose(inside, delta.interval(), rtol=1e-5)
    assert (3 * delta).stderr == near(3 * delta.stderr, rel=1e-4)
    # It may share its draws with any other estimate.
    level = price(100.0, KEY)
    assert (delta + level).stderr == near(delta.stderr + level.stderr, rel=1e-4)
    of_sum = jax.jacfwd(lambda s: price(s, KEY) + price(s, keys(1)[0]) / 100)(100.0)
    assert (delta + of_sum).stderr == near(delta.stderr + of_sum.stderr, rel=1e-4)
    forward = jax.jacfwd(lambda s: price(s, KEY, lambda x: jnp.maximum(x - 101, 0)))(100.0)
    assert (delta - forward).stderr < delta.stderr / 3
    # The derivative of the standard error is still there for whoever asks for it.
    derivative = jax.grad(lambda c: mc.expectation(KEY, lambda x: c * x, WIDE, COUNT).stderr)(3.0)
    assert derivative == near(2 / COUNT**0.5, rel=0.05)


@extended
def test_a_jacobian_has_an_error_for_each_entry():
    def moments(mean, scale):
        return mc.expectation(KEY, lambda x: jnp.stack([x, x * x]), mc.Normal(mean, scale), COUNT)

    # With x = mean + scale z, the derivatives are the means of 1, z, 2 x and 2 x z.
    truth = np.array([[0, 1], [2, 12**0.5]]) / COUNT**0.5
    of_vector = jax.jacfwd(lambda p: moments(p[0], p[1]))(jnp.ones(2))
    np.testing.assert_allclose(of_vector.stderr, truth, rtol=0.2, atol=1e-6)
    assert of_vector[1, 0].stderr == of_vector.stderr[1, 0] and of_vector.cov.shape == (2,) * 4
    of_dict = jax.jacfwd(lambda p: moments(**p))({"mean": 1.0, "scale": 1.0})
    np.testing.assert_allclose(of_dict.stderr["scale"], of_vector.stderr[:, 1], rtol=1e-4)
    batch = jax.vmap(jax.jacfwd(lambda p: moments(p[0], p[1])))(jnp.ones((16, 2)))
    np.testing.assert_allclose(batch[3].stderr, of_vector.stderr, rtol=1e-3, atol=1e-6)


UNKNOWN = {
    "made by hand": lambda c: mc.Estimate(c * c, 0.1 * c, 100, 0) * 2,
    "doubted": lambda c: mc.expectation(KEY, lambda x: c * x * x, mc.StudentT(1), COUNT),
    "never hit": lambda c: price(c, KEY),
    "failed": lambda c: mc.expectation(KEY, lambda x: c * jnp.log(x), WIDE, COUNT),
    "a grid": lambda c: mc.expectation(KEY, lambda x: c * x, mc.Uniform(), 64, points="midpoint"),
    "a rejection sampler's normaliser": lambda c: (
        mc.rejection_sample(KEY, tilted(100 * c), WIDE, 64, log_bound=2).weighted.log_normalizer
    ),
    "a filter": lambda c: mc.particle_filter(
        KEY, WIDE, lambda x, t: mc.Normal(c * x, 1), lambda x, y, t: -((x - y) ** 2), [0, 1], 256
    ).final.expectation(),
}


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=() if n == "made by hand" else extended) for n in UNKNOWN]
)
def test_an_error_that_is_not_known_is_nan(name):
    assert np.isnan(jax.jit(jax.jacfwd(UNKNOWN[name]))(1.0).stderr)


@pytest.mark.extended
@pytest.mark.tracing
def test_a_derivative_in_one_number_that_shifts_every_coordinate():
    def chance(shift):
        normal = mc.MultivariateNormal(shift * jnp.ones(2), [[0.5, 0.5], [0.5, 1]])
        return mc.expectation(KEY, lambda x: x.mean() > 0, normal, 2048)

    slope = jax.jacfwd(chance)(0.0)
    assert abs(slope.value - (2 * np.pi * 0.625) ** -0.5) < 4 * slope.stderr < 0.1

    def log_integral(shift):
        log_target = lambda x: -jnp.sum((jnp.array([[0.5, 0.5], [0.5, 1]]) @ (x - shift)) ** 2)
        return mc.log_normalizer(KEY, log_target, mc.Normal(np.ones(2), 4), 2048).value

    forward, reverse = (jax.jit(mode(log_integral))(0.0) for mode in (jax.jacfwd, jax.grad))
    assert forward == near(reverse, 1e-3)
