"""Points at which a log-density has lost its digits count as undefined."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import stats as jax_stats
from jax.scipy.special import gammaln, logsumexp
from scipy import special, stats

import jaxmc as mc
from jaxmc._core.tracing.program import Program
from jaxmc._numerics.cancellation import has_cancelled, may_cancel
from tests.checks import assert_within_error, keys

COUNTS = np.random.default_rng(0).poisson(8, 200).astype(np.float32)


def negative_binomial(y, mean, size):
    choices = gammaln(y + size) - gammaln(size) - gammaln(y + 1)
    return choices - size * jnp.log(1 + mean / size) + y * jnp.log(mean / (mean + size))


def student_t(df):
    constant = gammaln((df + 1) / 2) - gammaln(df / 2) - jnp.log(df * np.pi) / 2
    return jnp.sum(constant - (df + 1) / 2 * jnp.log1p(((COUNTS - 8) / 3) ** 2 / df))


def in_a_scan(size):
    return lax.scan(lambda total, y: (total + negative_binomial(y, 8, size), y), 0.0, COUNTS)[0]


def in_a_mixture(size):
    terms = jnp.stack([negative_binomial(COUNTS, mean, size) for mean in (6, 9)])
    return logsumexp(terms, axis=0).sum()


def in_a_hidden_markov_model(size):
    def forward(logs, emissions):
        return emissions + logsumexp(logs[:, None] + np.log([[0.9, 0.1], [0.2, 0.8]]), axis=0), None

    emissions = jnp.stack([negative_binomial(COUNTS, mean, size) for mean in (6, 9)], axis=1)
    return logsumexp(lax.scan(forward, emissions[0], emissions[1:])[0])


def with_feedback(size):
    """Each step uses the level twice, but halves its error."""

    def smooth(level, y):
        return level + 0.5 * (y - level), level

    levels = lax.scan(smooth, 8 + jnp.log(size / (1 + size)), COUNTS)[1]
    return negative_binomial(COUNTS, 1 + levels, size).sum()


LIKELIHOODS = {
    "negative binomial": lambda size: negative_binomial(COUNTS, 8, size).sum(),
    "Student t": student_t,
    "beta-binomial": lambda a: jax_stats.betabinom.logpmf(COUNTS, 20, 0.4 * a, 0.6 * a).sum(),
    "scan": in_a_scan,
    "mixture": in_a_mixture,
    "hidden Markov model": in_a_hidden_markov_model,
    "feedback": with_feedback,
    "cond": lambda size: lax.cond(size > 1, in_a_mixture, student_t, size),
    "matrix product": lambda size: np.ones(200) @ negative_binomial(COUNTS, 8, size),
}


@pytest.mark.parametrize("name", LIKELIHOODS)
def test_every_badly_rounded_value_is_marked_and_none_at_an_ordinary_concentration(name):
    function, sizes = LIKELIHOODS[name], np.logspace(-1, 10, 300, dtype=np.float32)
    program = Program.trace(name, function, sizes[0])
    values, is_marked = jax.jit(jax.vmap(lambda x: (program(x), has_cancelled(program, x))))(sizes)
    with jax.enable_x64(True):
        exact = jax.jit(jax.vmap(function))(sizes.astype(float))
    errors = np.abs(np.asarray(values) - np.asarray(exact))
    assert may_cancel(program, sizes[0]) and errors.max() > 100
    assert errors[~is_marked].max() < 5 and not is_marked[sizes < 3000].any()


def test_a_very_low_value_is_kept_and_lgamma_of_the_data_needs_no_analysis():
    assert not has_cancelled(Program.trace("f", lambda a: -1e9 * gammaln(a), 1.0), 5.0)
    poisson = Program.trace("f", lambda rate: jax_stats.poisson.logpmf(COUNTS, rate).sum(), 1.0)
    assert not may_cancel(poisson, 1.0)


@pytest.mark.extended
def test_a_negative_binomial_is_not_lured_to_a_huge_concentration():
    y = np.random.default_rng(1).negative_binomial(3, 3 / 11, 200).astype(np.float32)

    def log_target(log_size):
        prior = jax_stats.t.logpdf(log_size, 2, 0, 3)
        return prior + negative_binomial(y, 8, jnp.exp(log_size)).sum()

    logs, step = np.linspace(-2, 4, 2001, retstep=True)
    sizes = np.exp(logs)[:, None]
    terms = stats.nbinom.logpmf(y, sizes, sizes / (sizes + 8)).sum(axis=1)
    exact = special.logsumexp(terms + stats.t.logpdf(logs, 2, 0, 3), b=step)
    for key in keys(3):
        result = mc.sample_posterior(key, log_target, 0.0)
        assert result.method == "laplace"
        assert_within_error(result.log_normalizer, exact, 0.01)
