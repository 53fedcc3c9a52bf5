import functools
import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxmc as mc
from tests.checks import KEY, assert_mean, follows, keys, own_names

N = 100_000
SHAPES = [1e-3, 0.1, 0.999, 1, 2.5, 40, 1e4, 1e7]


def table(sampler, *columns):
    """One call with a different parameter in each column. Traced, with an invalid column added."""
    padded = [jnp.append(jnp.asarray(column, float), jnp.nan) for column in columns]
    draws = np.asarray(jax.jit(lambda *p: sampler(KEY, *p, (N, len(p[0]))))(*padded))
    assert draws.dtype == padded[0].dtype and np.isnan(draws[:, -1]).all()
    return zip(draws.T[:-1], *(np.asarray(p[:-1], float) for p in padded), strict=True)


@pytest.mark.parametrize("name", [name for name in own_names(mc.random) if name != "box_muller"])
@jax.numpy_rank_promotion("allow")  # jax.random needs it.
def test_signatures_and_result_types_are_those_of_jax(name, dtype):
    ours, theirs = (getattr(module, name) for module in (mc.random, jax.random))
    mine = inspect.signature(ours).parameters
    for parameter in inspect.signature(theirs).parameters.values():
        assert mine[parameter.name].kind == parameter.kind
    row = jnp.ones(3)
    arguments = {"bernoulli": [row], "truncated_normal": [-row, row], "binomial": [row, row]}
    arguments |= {"beta": [row, row], "uniform": [], "normal": [], "exponential": []}
    arguments |= {"gumbel": [], "laplace": [], "logistic": [], "multinomial": [jnp.ones(()), row]}
    arguments |= {"multivariate_normal": [row, jnp.eye(3)]}
    for shape in ({}, {"shape": (2, 3)}, {"shape": (0, 3)}):
        if name != "t" or shape:
            results = [
                jax.eval_shape(
                    lambda *x, f=f, s=shape: f(KEY, *x, **s), *arguments.get(name, [row])
                )
                for f in (ours, theirs)
            ]
            assert len({(result.shape, result.dtype) for result in results}) == 1


def test_uniform_exponential_and_normal(dtype):
    u, e, z = (
        f(KEY, (10 * N,)) for f in (mc.random.uniform, mc.random.exponential, mc.random.box_muller)
    )
    assert (
        follows(u, stats.uniform.cdf) and follows(e, stats.expon.cdf) and follows(z, stats.norm.cdf)
    )
    assert follows(z[::2] ** 2 + z[1::2] ** 2, stats.chi2(2).cdf) and e.min() > 0


def test_uniforms_never_touch_an_end_even_where_floats_are_coarse():
    u = mc.random.uniform(KEY, (N,), jnp.bfloat16, 1, 2)
    assert u.dtype == jnp.bfloat16 and u.min() > 1 and u.max() < 2


@pytest.mark.extended
def test_normal_tails_have_the_right_mass_past_five_and_a_half():
    far = jax.jit(lambda key: jax.lax.top_k(jnp.abs(mc.random.normal(key, (2**22,))), 64)[0])
    tails = np.concatenate([far(key) for key in keys(256)])
    for edge in (4.5, 5.5):
        distribution = stats.poisson(2**30 * 2 * stats.norm.sf(edge))
        assert distribution.ppf(1e-5) <= np.sum(tails > edge) <= distribution.isf(1e-5)
    assert len(np.unique(tails[tails > 4.5])) > 5000 and tails.max() > 5.8


def log_gamma_cdf(a, y):
    series = np.exp(a * np.minimum(y, 0) - special.gammaln(a + 1))
    return np.where(y < -50, series, stats.gamma(a).cdf(np.exp(y)))


def test_gamma_in_logs_over_ten_orders_of_magnitude(dtype):
    for draws, a in table(mc.random.loggamma, SHAPES):
        assert follows(draws, functools.partial(log_gamma_cdf, a))


@pytest.mark.extended
def test_gamma_beta_and_t(dtype):
    for draws, a in table(mc.random.gamma, SHAPES):
        assert follows(draws, stats.gamma(a).cdf)
        assert a != 2.5 or not follows(draws, stats.gamma(2.55).cdf)
    for draws, a, b in table(
        mc.random.beta, [1e-3, 2.7, 0.5, 1e7, 1e-3, 1e7], [1e-3, 6.3, 2, 1e7, 5, 3]
    ):
        assert follows(draws, stats.beta(a, b).cdf)
        if b < 0.01:
            assert (
                abs(np.sum((draws > 0.4) & (draws < 0.6)) - 4.049e-4 * N)
                < 4.5 * (4.049e-4 * N) ** 0.5
            )
    for draws, df in table(mc.random.t, [0.3, 1, 4.5, 1e7]):
        assert follows(draws, stats.t(df).cdf)


@pytest.mark.extended
def test_small_draws_under_vmap_chisquare_and_dirichlet():
    alpha = np.array([1e-3, 0.5, 3], np.float32)
    one = lambda key: (mc.random.chisquare(key, 3), mc.random.dirichlet(key, alpha))
    squares, rows = jax.jit(jax.vmap(one))(keys(N))
    assert follows(squares, stats.chi2(3).cdf)
    np.testing.assert_allclose(rows.sum(axis=1), 1, atol=1e-6)
    assert follows(rows[:, 1], stats.beta(0.5, 3.001).cdf)


LOWER = [5.5, 40, -1, -np.inf, -41, 0, -0.1, 3, -np.inf, 1e-3, 0.5]
UPPER = [1e6, 41, 1, np.inf, -40, np.inf, 3, 3.001, -1000, 2e-3, 2]


def test_truncated_normals_in_the_bulk_and_far_tails(dtype):
    rows = list(table(mc.random.truncated_normal, LOWER, UPPER))
    for draws, lower, upper in rows:
        assert follows(draws, stats.truncnorm(lower, upper).cdf)
        assert draws.min() > lower and draws.max() < upper
    assert_mean(rows[0][0], 5.671410)
    assert_mean((rows[0][0] - 5.671410) ** 2, 0.166918**2)
    assert_mean(rows[1][0], 40.024969)


@pytest.mark.extended
def test_truncated_normal_gradients_hold_the_probability_fixed():
    lower, upper = (np.delete(np.array(x, np.float32), 8) for x in (LOWER, UPPER))
    draw = lambda lower, upper: mc.random.truncated_normal(KEY, lower, upper, (20, 10))
    derivatives = jax.jit(
        lambda a, b: [jax.jvp(draw, (a, b), t) for t in [(a * 0 + 1, b * 0), (a * 0, b * 0 + 1)]]
    )
    finite = np.nan_to_num(lower, neginf=-1e30), np.nan_to_num(upper, posinf=1e30)
    (x, by_lower), (_, by_upper) = derivatives(*finite)
    x, distribution = (
        np.asarray(x, float),
        stats.truncnorm(lower.astype(float), upper.astype(float)),
    )
    np.testing.assert_allclose(
        by_lower, distribution.sf(x) * np.exp((x**2 - lower**2) / 2), atol=2e-3
    )
    np.testing.assert_allclose(
        by_upper, distribution.cdf(x) * np.exp((x**2 - upper**2) / 2), atol=2e-3
    )


@pytest.mark.extended
def test_gamma_gradients_are_the_implicit_ones():
    a = np.array([0.2, 1, 2.5, 300, 1e6], np.float32)
    x, derivative = jax.jvp(lambda a: mc.random.gamma(KEY, a, (40, 5)), (a,), (np.ones_like(a),))
    a, step = a.astype(float), 1e-4 * np.sqrt(a)
    u = stats.gamma(a).cdf(np.asarray(x, float))
    expected = (stats.gamma(a + step).ppf(u) - stats.gamma(a - step).ppf(u)) / (2 * step)
    np.testing.assert_allclose(derivative, expected, rtol=2e-3)


@pytest.mark.extended
def test_peak_memory_is_within_three_times_the_output():
    program = jax.jit(lambda a: mc.random.beta(KEY, a, 2.0)).lower(jnp.ones(2**23)).compile()
    assert program.memory_analysis().temp_size_in_bytes < 2 * 4 * 2**23


@pytest.mark.parametrize(
    "call",
    [
        lambda: mc.random.gamma(KEY, [1, 0]),
        lambda: mc.random.gamma(KEY, [1, 2], (3,)),
        lambda: mc.random.truncated_normal(KEY, 1, 1),
        lambda: mc.random.poisson(KEY, -1),
        lambda: mc.random.poisson(KEY, 3e9),
        lambda: mc.random.binomial(KEY, 2.5, 0.5),
        lambda: mc.random.bernoulli(KEY, 1.1),
        lambda: mc.random.categorical(KEY, [0, np.nan]),
        lambda: mc.random.choice(KEY, 3, (2,), False, [1, 0, 0]),
        lambda: mc.random.normal(KEY, (2,), int),
    ],
)
def test_concrete_invalid_parameters_raise(call):
    with pytest.raises(ValueError, match="must"):
        call()


def test_a_truncated_normal_in_the_bulk_does_not_depend_on_a_neighbour_in_the_tail():
    draw = jax.vmap(lambda low: mc.random.truncated_normal(KEY, low, jnp.inf, (4000,)))
    alone, beside = draw(jnp.array([-1.0, 0.0])), draw(jnp.array([-1.0, 9.0]))
    np.testing.assert_allclose(alone[0], beside[0], atol=1e-6)
    assert follows(alone[0], stats.truncnorm(-1, np.inf).cdf)
    assert follows(beside[1], stats.truncnorm(9, np.inf).cdf)
