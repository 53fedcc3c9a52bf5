"""A derivative of an estimate is unbiased for the derivative of its mean, or it is refused."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax, nn
from jax.scipy import special
from jax.scipy.stats import expon, gamma, norm, pareto
from scipy import stats

import jaxmc as mc
from tests.checks import KEY, assert_mean, keys

extended = pytest.mark.extended


def derivatives(estimate, at, runs, order=1):
    """The derivative of `estimate(key, t)` in each of many independent runs."""
    for _ in range(order):
        estimate = jax.grad(estimate, 1)
    return np.asarray(jax.jit(jax.vmap(estimate, (0, None)))(keys(runs), at))


def step_by_root(x):
    residual = lambda y: y - jnp.where(x > 1, 1.0, 0.0)
    return lax.custom_root(residual, 0.0, lambda f, y: y - f(y), lambda g, y: y / g(1.0))


def on_host(f):
    return lambda x: jax.pure_callback(f, x, x, vmap_method="expand_dims")


def test_the_delta_of_a_knock_out_call_allows_for_its_barrier():
    def price(key, spot):
        payoff = lambda x: jnp.maximum(x - 100, 0) * (x < 180)
        return mc.expectation(key, payoff, mc.LogNormal(jnp.log(spot) + 0.03, 0.2), 2**16).value

    low, high = (np.log(np.array([100, 180]) / 100) - 0.03) / 0.2
    by_path = np.exp(0.05) * (stats.norm.cdf(high - 0.2) - stats.norm.cdf(low - 0.2))
    assert_mean(derivatives(price, 100.0, 32), by_path - 80 * stats.norm.pdf(high) / 20)


@pytest.mark.parametrize(
    ("f", "order", "truth"),
    [
        (step_by_root, 1, stats.norm.pdf(1)),
        (on_host(lambda x: (x > 1).astype("f")), 1, stats.norm.pdf(1)),
        (lambda x: lax.cummax(jnp.stack([0.0, x]))[1], 2, stats.norm.pdf(0)),
    ],
    ids=["custom_root", "callback", "cummax"],
)
@extended
def test_an_operation_that_is_not_known_to_be_smooth_gets_the_score(f, order, truth):
    mean = lambda key, t: mc.expectation(key, f, mc.Normal(t), 1000).value
    assert_mean(derivatives(mean, 0.0, 64, order), truth)


@extended
def test_a_target_with_no_derivative_can_still_train_its_proposal():
    log_target = on_host(lambda x: -np.square(x) / 2)
    estimate = lambda key, t: mc.importance_sample(key, log_target, mc.Normal(t), 1).log_normalizer
    # With one draw, the mean is the evidence lower bound, which is -t^2 / 2 plus a constant.
    assert_mean(derivatives(lambda key, t: estimate(key, t).value, 1.0, 4000), -1)


@pytest.mark.parametrize(
    "f",
    [lambda x: jnp.digitize(x, jnp.array([4.5])), on_host(lambda x: (x > 4.5).astype("f"))],
    ids=["digitize", "callback"],
)
def test_an_event_that_no_point_hit_is_doubted(f):
    with pytest.warns(mc.SamplingWarning):
        assert mc.expectation(KEY, f, mc.Normal(), 2000).doubt == mc.Doubt.NO_VARIATION


@extended
@pytest.mark.parametrize("count", [1, 5000])
def test_a_continuous_where_keeps_the_pathwise_estimator(count):
    f = lambda x: nn.leaky_relu(x) + nn.elu(x) + jnp.where(x > 1, x * x, 2 * x - 1)
    ours = jax.grad(lambda t: mc.expectation(KEY, f, mc.Normal(t), count, throw=False).value)
    by_hand = lambda t: mc.expectation(KEY, jax.grad(f), mc.Normal(t), count, throw=False).value
    np.testing.assert_allclose(jax.jit(ours)(0.3), jax.jit(by_hand)(0.3), rtol=1e-5)


def target(z):
    return norm.logpdf(z) + norm.logpdf(2.0, nn.leaky_relu(z))


def stored(key, t, **options):
    return mc.importance_sample(key, target, mc.Normal(t, 1.2), 5, **options)


FIVE_DRAWS = {
    "stored log Z": lambda k, t, **o: stored(k, t, **o).log_normalizer.value,
    "stored mean": lambda k, t, **o: stored(k, t, **o).expectation().value,
    "log Z": lambda k, t, **o: mc.log_normalizer(k, target, mc.Normal(t, 1.2), 5, **o).value,
    "mean": lambda k, t, **o: (
        mc.expectation(k, lambda z: z, mc.Normal(t, 1.2), 5, log_target=target, **o).value
    ),
}


@pytest.mark.parametrize(
    ("name", "gradient", "order"),
    [
        ("stored log Z", "score", 1),
        *(
            pytest.param(name, gradient, order, marks=extended)
            for name in FIVE_DRAWS
            for gradient, order in [("auto", 1), ("score", 2)]
        ),
    ],
)
@pytest.mark.sampled
def test_five_draws_give_the_derivative_of_their_own_mean(name, gradient, order):
    def mean(t):
        z = t + 1.2 * np.random.default_rng(0).normal(size=(400_000, 5))
        logs = -z * z / 2 - (2 - np.maximum(z, 0.01 * z)) ** 2 / 2 - stats.norm.logpdf(z, t, 1.2)
        weights = np.exp(logs)
        return np.mean(np.log(weights.sum(1)) if "Z" in name else np.average(z, 1, weights))

    below, at, above = map(mean, (-1.1, -1.0, -0.9))
    truth = (above - below) / 0.2 if order == 1 else (above - 2 * at + below) / 0.01
    found = derivatives(lambda k, t: FIVE_DRAWS[name](k, t, gradient=gradient), -1.0, 40_000, order)
    assert abs(truth) > 8 * found.std() / 200  # So the derivative of the limit, zero, would fail.
    assert_mean(found, truth)


@extended
@pytest.mark.parametrize("points", ["antithetic", "sobol"])
def test_the_baseline_of_dependent_points_adds_no_bias(points):
    mean = lambda k, t: mc.expectation(k, lambda x: x * x > 1, mc.Normal(0, t), 8, points=points)
    assert_mean(derivatives(lambda k, t: mean(k, t).value, 1.0, 20_000), 2 * stats.norm.pdf(1))


@extended
def test_a_mixed_derivative_keeps_the_score_of_the_outer_parameter():
    def mean(key, a, t):
        return mc.expectation(key, lambda x: a * (x > 1), mc.Normal(t), 1000).value

    assert_mean(derivatives(lambda k, t: jax.grad(mean, 1)(k, 2.0, t), 0.0, 64), stats.norm.pdf(1))


@extended
def test_a_moving_edge_that_no_draw_crosses_is_not_ignored():
    def log_z(scale):
        density = lambda x: pareto.logpdf(x, 3.0, scale=scale)
        return mc.rejection_sample(KEY, density, mc.Uniform(0.1, 6), 99, log_bound=4).log_normalizer

    assert np.isnan(jax.grad(lambda scale: log_z(scale).value)(0.5))


@extended
def test_an_edge_may_move_if_the_density_falls_to_zero_there():
    def mass(key, edge, shape):
        density = lambda x: gamma.logpdf(x, shape, loc=edge) - x
        return jnp.exp(mc.log_normalizer(key, density, mc.Normal(1, 2), 4096).value)

    assert_mean(derivatives(lambda key, t: mass(key, t, 3.0), 0.5, 32), -np.exp(-0.5) / 8)
    assert np.isnan(derivatives(lambda key, t: mass(key, t, 1.0), 0.5, 2)).all()


@extended
def test_the_score_gives_one_derivative_through_a_kink_of_the_density():
    laplace = lambda t: mc.Custom(
        lambda k: t + jax.random.laplace(k), lambda x: -abs(x - t) - np.log(2)
    )
    chance = lambda key, t: mc.expectation(key, lambda x: x > 0, laplace(t), 1000).value
    assert_mean(derivatives(chance, 0.3, 32), np.exp(-0.3) / 2)
    with pytest.raises(TypeError, match="a kink"):
        derivatives(chance, 0.3, 1, order=2)


def up_to(f, **options):
    return jax.jit(jax.grad(lambda t: mc.integrate(KEY, f, (0, t), 2**14, **options).value))


@extended
def test_the_choice_of_estimator():
    triangle = lambda x: jnp.abs(x % 2 - 1)
    assert up_to(expon.pdf)(1.5) == pytest.approx(np.exp(-1.5), abs=0.01)
    assert up_to(triangle, gradient="pathwise")(1.5) == pytest.approx(0.5, abs=0.03)
    # A promise is checked, as far as a search can check it.
    assert np.isnan(up_to(lambda x: x % 1, gradient="pathwise")(1.5))
    coin = lambda t: mc.Categorical(jnp.stack([0, t]))
    for refused in [
        up_to(triangle),
        up_to(jnp.sin, gradient="score"),
        up_to(lambda x: x > 0.5, gradient="score"),
        jax.grad(lambda t: mc.expectation(KEY, jnp.sin, coin(t), 9, gradient="pathwise").value),
    ]:
        with pytest.raises(TypeError, match="gradient="):
            refused(1.5)
    with pytest.raises(ValueError, match="'auto', 'pathwise', 'score'"):
        mc.log_normalizer(KEY, target, mc.Normal(), 9, gradient="reinforce")


@extended
def test_the_score_function_allows_a_step_after_the_draws_are_stored():
    def chance(key, t):
        sample = mc.importance_sample(
            key, mc.Normal(t).log_prob, mc.Normal(t, 2), 500, gradient="score"
        )
        return sample.expectation(lambda x: x > 1, self_normalize=False).value

    assert_mean(derivatives(chance, 0.0, 64), stats.norm.pdf(1))


@extended
def test_a_solver_with_its_own_rule_may_have_a_parameter():
    def root(a):
        newton = lambda f, y: lax.while_loop(
            lambda y: abs(f(y)) > 1e-5 * a, lambda y: y - f(y) / (2 * y), y
        )
        return lax.custom_root(lambda y: y * y - a, 1.0, newton, lambda g, y: y / g(1.0))

    mean = lambda key, t: mc.expectation(key, lambda x: root(t * x), mc.Uniform(1, 4), 256).value
    assert_mean(derivatives(mean, 1.0, 16), 7 / 9)


UNARY = [
    *(jnp.sin, jnp.tanh, jnp.abs, jnp.sign, jnp.floor, jnp.round, jnp.arctan, special.erf),
    *(nn.relu, nn.leaky_relu, nn.elu, nn.softplus, nn.gelu, nn.hard_tanh, nn.sigmoid, nn.relu6),
    special.ndtr,
    step_by_root,
    lambda a: jnp.clip(a, -0.5, 1),
    lambda a: a % 1.5,
    lambda a: a.astype(int) * 1.0,
    lambda a: jnp.digitize(a, jnp.array([-1, 0.5])) * 1.0,
    lambda a: jnp.interp(a, jnp.arange(3.0), jnp.array([0, 2, 1.0])),
    lambda a: jnp.nan_to_num(jnp.sqrt(a + 0.25) + 1),
    lambda a: jnp.heaviside(a, 0.5),
]
BINARY = [
    *(jnp.add, jnp.subtract, jnp.multiply, jnp.maximum, jnp.minimum, jnp.logaddexp),
    *(jnp.arctan2, jnp.copysign),
    lambda a, b: jnp.where(a > b, a, b / 2),
    lambda a, b: jnp.where(a > 0, a * b, 0),
    lambda a, b: lax.cond(a > 0.5, lambda: a, lambda: b),
    lambda a, b: jnp.sort(jnp.stack([a, b, 0.3]))[1],
    lambda a, b: lax.cummax(jnp.stack([a, b]))[1],
    lambda a, b: jnp.stack([a, b])[jnp.argmax(jnp.stack([b, a * a]))],
    lambda a, b: nn.softmax(jnp.stack([a, b]))[0],
]


def random_expression(rng, depth):
    """A function of a point x and a parameter s."""
    if depth == 0:
        slope, shift, use = rng.uniform(0.5, 1.5), rng.uniform(-1, 1), float(rng.random() < 0.4)
        return lambda x, s: slope * x + shift + s if use else slope * x + shift
    table = UNARY if rng.random() < 0.6 else BINARY
    operation = table[rng.integers(len(table))]
    parts = [random_expression(rng, depth - 1) for _ in range(1 if table is UNARY else 2)]
    return lambda x, s: operation(*(part(x, s) for part in parts))


@extended
@pytest.mark.parametrize("seed", range(12))
@pytest.mark.sampled
def test_random_expressions_match_quadrature_or_are_refused(seed):
    f = random_expression(np.random.default_rng(seed), 2 + seed % 2)
    grid = np.linspace(-8, 8, 400_001)
    values = jax.jit(jax.vmap(f, (0, None)))

    def by_quadrature(loc, s):
        return np.average(np.asarray(values(grid, s), float), weights=stats.norm.pdf(grid, loc))

    def mean(key, loc, s):
        return mc.expectation(key, lambda x: f(x, s), mc.Normal(loc), 2048).value

    step = 0.02
    by_loc = (by_quadrature(step, 0.2) - by_quadrature(-step, 0.2)) / (2 * step)
    by_s = (by_quadrature(0, 0.2 + step) - by_quadrature(0, 0.2 - step)) / (2 * step)
    found = [(derivatives(lambda key, loc: mean(key, loc, 0.2), 0.0, 64), by_loc)]
    assert not np.isnan(found[0][0]).any()  # The score function always holds for this one.
    try:
        found.append((derivatives(lambda key, s: mean(key, 0.0, s), 0.2, 64), by_s))
    except TypeError as refusal:
        assert "gradient=" in str(refusal)
    for runs, truth in found:
        # The last term is the error of the difference quotient on this grid.
        assert np.isnan(runs).all() or abs(runs.mean() - truth) < 4.5 * runs.std() / 8 + 2e-3


def temporary_megabytes(function, *arguments):
    compiled = jax.jit(jax.grad(function)).lower(*arguments).compile()
    return compiled.memory_analysis().temp_size_in_bytes / 2**20


@extended
@pytest.mark.parametrize("method", ["importance", "rejection"])
def test_a_gradient_takes_one_batch_of_memory(method):
    def estimates(c, rows):
        log_target = lambda b: jnp.mean(nn.log_sigmoid(rows @ (c * b))) - b @ b
        problem = KEY, log_target, mc.Normal(jnp.zeros(3)), 10_000
        if method == "importance":
            result = mc.importance_sample(*problem)
        else:
            result = mc.rejection_sample(*problem, log_bound=3)
        return result.log_normalizer.value + result.expectation(log_target).value

    # All the points at once would take 4,000 MB.
    assert temporary_megabytes(estimates, 1.0, jnp.ones((100_000, 3))) < 200


def filtered(t, steps, size=1000):
    model = mc.Normal(), lambda x, _: mc.Normal(t * x), lambda x, y, _: norm.logpdf(y, x)
    return mc.particle_filter(KEY, *model, np.sin(np.arange(steps)), size).log_likelihood


@extended
def test_the_filters_gradient_grows_as_the_root_of_its_steps(monkeypatch):
    few, many = (temporary_megabytes(lambda t, n=n: filtered(t, n), 0.5) for n in (101, 1601))
    assert many < 4.5 * few
    in_blocks = jax.value_and_grad(filtered)(0.5, 30)
    monkeypatch.setattr("jaxmc._core.gradients.memory._FEW_STEPS", 99)
    with jax.default_matmul_precision("highest"):  # A setting that makes it trace again.
        np.testing.assert_allclose(in_blocks, jax.value_and_grad(filtered)(0.5, 30), rtol=1e-4)
