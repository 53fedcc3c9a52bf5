import pickle
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.stats._distr_params import distcont, distdiscrete

import jaxmc as mc
from tests.checks import KEY, assert_mean

REFUSED = {"levy_stable", "studentized_range", "vonmises"}
HARD = [
    ("gamma", (0.2,)),
    ("gamma", (1e4,)),
    ("beta", (0.5, 0.5)),
    ("t", (0.7,)),
    ("dgamma", (0.5,)),
    ("truncnorm", (30, 40)),
    ("norm", (0, 1e-12)),
    ("poisson", (1e6,)),
    ("binom", (10, 0.5, 0.25)),
]
LEVELS = np.array([1e-3, 0.07, 0.3, 0.55, 0.8, 0.99])


@jax.jit
def evaluated(dist, levels):
    x = dist.icdf(levels)
    return x, dist.log_prob(x), dist.cdf(x), dist.sf(x)


def padded(dist):
    """Give the tables few lengths, so that the whole catalogue compiles only a few programs."""

    def pad(x):
        x = np.asarray(x)
        length = 2**12 if x.ndim == 2 or x.size <= 2**12 else 2**21
        return x[np.minimum(np.arange(length), len(x) - 1)]

    table = dist._table
    names = [name for name in table._fields if "support" not in name]
    return dist._replace(
        name="", _table=table._replace(**{n: pad(getattr(table, n)) for n in names})
    )


def check_against_scipy(frozen):
    x, log_prob, cdf, sf = map(np.float64, evaluated(padded(mc.from_scipy(frozen)), LEVELS))
    with warnings.catch_warnings(action="ignore"):
        if hasattr(frozen.dist, "pmf"):
            np.testing.assert_array_equal(x, frozen.ppf(LEVELS))
            expected = frozen.logpmf(x)
        else:
            expected = frozen.logpdf(x)
            rounding = np.exp(expected) * np.spacing(np.float32(np.abs(x)))
            assert np.all(np.abs(frozen.cdf(x) - LEVELS) < 1e-5 + rounding)
        np.testing.assert_allclose(log_prob, expected, atol=2e-5, rtol=1e-5)
        np.testing.assert_allclose([cdf, sf], [frozen.cdf(x), frozen.sf(x)], atol=1e-5)


@pytest.mark.extended
def test_each_of_scipys_distributions_is_right_or_is_refused_by_name():
    wrong = {}
    for name, parameters in [*distcont, *distdiscrete, *HARD]:
        if not isinstance(name, str):
            continue
        frozen = getattr(stats, name)(*parameters)
        if name in REFUSED:
            with pytest.raises(ValueError, match=f"SciPy's {name} cannot be used"):
                mc.from_scipy(frozen)
            continue
        try:
            check_against_scipy(frozen)
        except (AssertionError, ValueError) as error:
            wrong[name] = str(error)
    assert not wrong


def test_both_tails_are_resolved(dtype):
    frozen, tails = stats.genlogistic(3), np.array([1e-3, 1e-10, 1e-30])
    dist, tolerance = mc.from_scipy(frozen), {"float32": 2e-4, "float64": 1e-7}[dtype]
    lower, upper = np.float64(dist.icdf(tails)), np.float64(dist.isf(tails))
    np.testing.assert_allclose([frozen.cdf(lower), frozen.sf(upper)], [tails] * 2, tolerance)
    np.testing.assert_allclose([dist.cdf(lower), dist.sf(upper)], [tails] * 2, tolerance)
    far = np.array([-300, 500.0])
    np.testing.assert_allclose(dist.log_prob(far), frozen.logpdf(far), rtol=1e-5)


@pytest.mark.extended
def test_it_works_wherever_a_distribution_does_without_calling_scipy():
    parts = {"size": stats.lognorm([0.5, 1]), "count": stats.poisson(4)}
    f = lambda x: x["size"][1] * x["count"]
    mean = jax.jit(lambda key: mc.expectation(key, f, parts, 2**14, points="sobol").value)
    assert mean(KEY) == pytest.approx(4 * np.exp(0.5), rel=0.02)
    assert "callback" not in mean.lower(KEY).as_text()
    draws = mc.Product(parts).sample(KEY, (20_000,))
    assert (
        draws["count"].dtype == np.int32
        and stats.kstest(draws["size"][:, 0], "lognorm", (0.5,))[1] > 1e-4
    )
    assert_mean(draws["count"], 4)
    event = mc.rare_event(KEY, lambda x: 200 - x, stats.genextreme(-0.1), 50_000).probability
    assert abs(event.value - stats.genextreme(-0.1).sf(200)) < 4 * event.stderr
    again = pickle.loads(pickle.dumps(mc.from_scipy(parts["count"])))
    assert again.sf(40) == pytest.approx(stats.poisson(4).sf(40), rel=1e-4, abs=0)
    np.testing.assert_array_equal(again.isf(again.sf(np.arange(40))), np.arange(40))


@pytest.mark.extended
def test_histograms_lists_of_values_and_the_ends_of_the_support():
    for counts in ([3, 0, 1, 7], [0, 3, 1, 0]):
        check_against_scipy(stats.rv_histogram((counts, [0, 1, 1.7, 4, 4.1]), density=False)())
    listed = mc.from_scipy(stats.rv_discrete(values=([-1.5, 0.25, 7], [0.2, 0.3, 0.5])))
    np.testing.assert_allclose(np.exp(listed.log_prob([0.25, 1, 7])), [0.3, 0, 0.5], rtol=1e-6)
    np.testing.assert_array_equal(mc.from_scipy(stats.binom(100, 0.5)).icdf([0, 1]), [0, 100])
    flat = mc.from_scipy(stats.uniform(1, 2))
    x = jnp.array([0.9, 1, 1 + 1e-7, 3, 3.1, np.nan])
    np.testing.assert_allclose(np.exp(flat.log_prob(x)), [0, 0.5, 0.5, 0.5, 0, np.nan], rtol=1e-5)
    np.testing.assert_array_equal(flat.icdf([0, 1]), [1, 3])


def test_what_cannot_be_tabulated_is_refused_by_name():
    class spiked(stats.rv_continuous):
        def _pdf(self, x):
            return 0.99 * stats.norm.pdf(x) + 0.01 * stats.norm.pdf(x, 2.345, 1e-7)

        def _cdf(self, x):
            return 0.99 * stats.norm.cdf(x) + 0.01 * stats.norm.cdf(x, 2.345, 1e-7)

    bump = [1e6, 0, 1, 0], [0, 1, 77.7, 77.701, 200]
    for bad, error, text in [
        (spiked(name="spiked")(), ValueError, "spiked.*differs from its CDF"),
        (stats.rv_histogram(bump, density=False), ValueError, "mass in a tail"),
        (stats.gamma(-1), ValueError, "gamma.*not valid"),
        (stats.zipf(2), ValueError, "zipf.*spread over"),
        (stats.pareto(0.1), ValueError, "pareto.*too long.*x64"),
        (stats.Normal(), TypeError, "Normal is not supported"),
        (stats.norm(1e9, 1), ValueError, "norm.*too narrow"),
        (stats.gamma, TypeError, "gamma with its parameters, a"),
        (stats.multivariate_normal([0, 0]), TypeError, "multivariate_normal is not supported"),
    ]:
        with pytest.raises(error, match=text):
            mc.expectation(KEY, jnp.sin, bad, 100)
    with pytest.raises(TypeError, match="norm are traced"):
        jax.jit(lambda loc: mc.from_scipy(stats.norm(loc)))(0.0)
