import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc as mc
from jaxmc._core.gradients.rules import with_rule
from tests.checks import KEY, assert_mean, keys
from tests.distributions.libraries import AS_THEIR_USERS, library

pytestmark = AS_THEIR_USERS
AT = 0.3


def two_orders(function):
    return jax.value_and_grad(jax.grad(function))


def assert_derivatives(estimate, exact):
    """Of `estimate(key, t)`, within the error that 64 independent runs show."""
    runs = jax.jit(
        lambda: jax.lax.map(lambda k: two_orders(lambda t: estimate(k, t))(AT), keys(64))
    )
    found, truth = np.stack(runs(), axis=1), np.stack(jax.jit(two_orders(exact))(AT))
    assert_mean(found, truth)
    assert np.all(found.std(axis=0) / 8 < 0.02 * (1 + np.abs(truth)))


# Each node gives a scalar distribution, with its mean and variance, for a parameter t.
def coin(t):
    draw = lambda key: jax.random.bernoulli(key, t).astype(float)
    return mc.Custom(
        draw, lambda x: jnp.log(jnp.where(x > 0, t, 1 - t)) - 1e30 * x * x * (1 - x) ** 2
    )


LEAVES = [
    lambda t: (mc.Normal(t, 1 + t * t), t, (1 + t * t) ** 2),
    lambda t: (mc.Uniform(-t, 1 + t * t), (1 + t * t - t) / 2, (1 + t + t * t) ** 2 / 12),
    lambda t: (mc.Custom(lambda k: jnp.exp(t) * jax.random.normal(k)), 0, jnp.exp(2 * t)),
    lambda t: (library("numpyro").Exponential(1 / (1 + t)), 1 + t, (1 + t) ** 2),
    lambda t: (library("tfp").Uniform(0.0, 1 + t), (1 + t) / 2, (1 + t) ** 2 / 12),
    lambda t: jittered(library("distrax").Bernoulli(probs=t, dtype=float), t, t * (1 - t)),
    lambda t: jittered(library("tfp").Bernoulli(probs=t * t), t * t, t * t * (1 - t * t)),
    lambda t: jittered(mc.Categorical(probs=jnp.stack([1 - t, t])), t, t * (1 - t)),
    lambda t: jittered(coin(t), t, t * (1 - t)),
]


def total(pair):
    return mc.Transformed(pair, lambda p: p[0] + p[1], lambda y: (y, y))


def jittered(dist, mean, variance):
    return total((dist, mc.Normal())), mean, variance + 1


def mixed(t, a, b):
    fraction = jax.nn.sigmoid(2 * t)
    mean = (1 - fraction) * a[1] + fraction * b[1]
    square = (1 - fraction) * (a[2] + a[1] ** 2) + fraction * (b[2] + b[1] ** 2)
    return mc.Mixture(jnp.stack([0, 2 * t]), [a[0], b[0]]), mean, square - mean**2


def chained(t, a, b):
    given = lambda x: mc.Transformed(b[0], lambda y: y + t * x, lambda y: y - t * x)
    return total(mc.Joint(a[0], given)), (1 + t) * a[1] + b[1], (1 + t) ** 2 * a[2] + b[2]


def added(t, a, b):
    dist, mean, variance = total((a[0], b[0])), a[1] + b[1], a[2] + b[2]
    return (
        mc.Transformed(dist, lambda x: t * x + 1, lambda y: (y - 1) / t),
        t * mean + 1,
        t * t * variance,
    )


def nesting(seed, t):
    rng = np.random.default_rng(seed)
    leaves = [LEAVES[i](t) for i in rng.permutation(len(LEAVES))[:4]]
    for combine in rng.permutation([mixed, chained, added]):
        a, b = (leaves.pop(rng.integers(len(leaves))) for _ in range(2))
        leaves.append(combine(t, a, b))
    return leaves[0]


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(i, marks=pytest.mark.extended) for i in range(1, 4))]
)
def test_random_nestings_have_exact_first_and_second_derivatives(seed):
    def exact(t):
        _, mean, variance = nesting(seed, t)
        return variance + mean**2

    assert_derivatives(
        lambda k, t: mc.expectation(k, jnp.square, nesting(seed, t)[0], 2**14).value, exact
    )


def tail(t):
    return jax.scipy.stats.norm.cdf(t - 1)


def payoff(t):
    return (t - 1) * tail(t) + jax.scipy.stats.norm.pdf(t - 1)


def mean_of(f, dist):
    return lambda key, t: mc.expectation(key, f, dist(t), 2**12).value


def walled(key, t):
    target = lambda x: jnp.where(x > 0, -x * (1 + t), -jnp.inf)
    return jnp.exp(mc.log_normalizer(key, target, mc.StudentT(2, t), 2**12).value)


def filtered(key, t):
    inside = lambda x, y, _: jnp.where(x > y, 0.0, -jnp.inf)
    model = mc.Normal(t, 0.6), lambda x, _: mc.Normal(x, 0.8), inside
    return jnp.exp(mc.particle_filter(key, *model, [-9.0, 1.0], 2**12).log_likelihood)


switch = lambda t: mc.Joint(mc.Normal(t), lambda x: mc.Normal(jnp.where(x > 1, 1.0, 0.0), 0.1))
ndtr, ndtri = jax.scipy.special.ndtr, jax.scipy.special.ndtri  # They branch, with no jump.
probit = lambda t: mc.Transformed(mc.Normal(), lambda x: ndtr(x + t), lambda p: ndtri(p) - t)
ROUGH = {
    "forward": (mean_of(lambda p: p, probit), lambda t: ndtr(t / 2**0.5)),
    "step": (mean_of(lambda x: x > 1, mc.Normal), tail),
    "kink": (mean_of(lambda x: jax.nn.relu(x - 1), mc.Normal), payoff),
    "conditional": (mean_of(lambda pair: pair[1], switch), tail),
    "wall": (walled, lambda t: 1 / (1 + t)),
    "filter": (filtered, tail),
}


@pytest.mark.extended
@pytest.mark.parametrize("name", ROUGH)
def test_steps_and_kinks_after_a_draw_are_differentiated_by_the_score(name):
    assert_derivatives(*ROUGH[name])


def test_a_where_that_is_continuous_keeps_the_path_and_a_moving_jump_gives_nan():
    def slopes(gap):
        f = lambda t: lambda x: jnp.where(x > t, x + gap, x) + t
        mean = lambda a, t: mc.expectation(KEY, f(t), mc.Normal(a), 1000).value
        return jax.grad(mean, 0)(0.0, 0.5), jax.grad(mean, 1)(0.0, 0.5)

    slopes = jax.jit(slopes)
    np.testing.assert_allclose(slopes(0.0), 1, atol=1e-5)  # No score could be so exact.
    assert abs(slopes(1.0)[0] - 1 - stats.norm.pdf(0.5)) < 0.25 and np.isnan(slopes(1.0)[1])


def test_what_no_route_can_give_is_refused():
    mean = lambda f, dist: mc.expectation(KEY, f, dist, 64).value
    shifted_coin = lambda t: mc.Custom(lambda k: t + jax.random.bernoulli(k, t))
    stored = lambda t: mc.importance_sample(KEY, mc.Normal(t).log_prob, mc.Normal(t, 2), 64)
    stepped = lambda t: mc.Joint(mc.Uniform(0, t), lambda x: mc.Normal(1.0 * (x > 0.1)))
    regime = lambda t: lambda x, *_: mc.Normal(jnp.where(x > t, 1.0, 0.0))
    data = lambda x, y, _: -((x - y) ** 2), [0.0, 0.0], 64
    cases = [
        (lambda t: mean(lambda x: x > t, mc.Normal()), "moves relative to the points"),
        (lambda t: mean(lambda x: x > 0.1, mc.Uniform(0, t)), "moves relative to the points"),
        (lambda t: stored(t).expectation(lambda x: x > 0).value, "moves relative to the points"),
        (lambda t: mean(jnp.square, shifted_coin(t)), "pass log_prob="),
        (lambda t: mean(lambda pair: pair[1], stepped(t)), "moves relative"),
        (lambda t: mean(lambda pair: pair[1], mc.Joint(mc.Normal(), regime(t))), "moves relative"),
        (lambda t: mc.particle_filter(KEY, mc.Normal(), regime(t), *data).means[1], "moves rel"),
        (lambda t: coin(t).sample(KEY), "no pathwise gradient"),
        (jax.grad(lambda t: mean(lambda x: jnp.maximum(x - t, 0), mc.Normal())), "a kink"),
    ]
    for function, message in cases:
        with pytest.raises(TypeError, match=message):
            jax.jit(jax.grad(function)).lower(AT)


def test_custom_can_promise_that_its_draws_are_continuous():
    bent = lambda t: lambda u: jnp.where(u > t, 2 * u - t, u)
    draw = lambda t, promise: mc.Custom(icdf=bent(t), pathwise=promise).from_uniform(0.9)
    assert jax.grad(draw)(AT, True) == -1
    with pytest.raises(TypeError, match="pathwise=True"):
        jax.grad(draw)(AT, False)


def test_a_rule_survives_reverse_mode_over_a_scan():
    hidden = with_rule(jnp.zeros_like)
    hidden.defjvp(lambda primals, tangents: (hidden(*primals), tangents[0]))
    loop = lambda t: jax.lax.fori_loop(1, 3, lambda i, total: total + jnp.exp(hidden(t * i)), 0.0)
    assert np.array_equal(jax.jit(jax.vmap(two_orders(loop)))(np.ones(1)), [[3], [5]])
