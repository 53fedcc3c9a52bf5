import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from scipy import special, stats

import jaxmc as mc
from tests.checks import (
    KEY,
    assert_mean,
    assert_within_error,
    beta22,
    follows,
    keys,
    raises_status,
    skewed,
    skewed_cdf,
)

ROOT_2PI = math.log(2 * math.pi) / 2
INF = math.inf
# log-density, lower, upper, CDF, log normaliser
CONCAVE = {
    "skewed": (lambda x: skewed(2.7, 6.3, x), 0, 1, skewed_cdf(2.7, 6.3), math.log(2.95285661e-4)),
    "unstated support": (beta22, -INF, INF, stats.beta(2, 2).cdf, 0),
    "far and high": (
        lambda x: 5000 - (x - 800) ** 2 / 2,
        -INF,
        INF,
        stats.norm(800).cdf,
        5000 + ROOT_2PI,
    ),
    "narrow": (
        lambda x: -((x * 1e12) ** 2) / 2,
        -INF,
        INF,
        stats.norm(0, 1e-12).cdf,
        ROOT_2PI + math.log(1e-12),
    ),
    "kink": (lambda x: -jnp.abs(x - 2), -INF, INF, stats.laplace(2).cdf, math.log(2)),
    "flat": (lambda x: 0 * x, -1, 3, stats.uniform(-1, 4).cdf, math.log(4)),
    "boundary mode": (lambda x: -3 * x, 1, INF, stats.expon(1, 1 / 3).cdf, -3 - math.log(3)),
    "mode at a wall": (
        lambda x: jnp.where(x < -4, -(x**2) / 2, -jnp.inf),
        -INF,
        INF,
        stats.truncnorm(-INF, -4).cdf,
        ROOT_2PI + special.log_ndtr(-4),
    ),
    "plateau": (
        lambda x: jnp.log(jnp.clip(jnp.minimum(x, 4 - x), 0, 1)),
        0,
        4,
        stats.trapezoid(0.25, 0.75, 0, 4).cdf,
        math.log(3),
    ),
    "cancelling terms": (
        lambda x: 999 * jnp.log(x) - x - math.lgamma(1000),
        0,
        INF,
        stats.gamma(1000).cdf,
        0,
    ),
}
REFUSED = {
    "heavy tails": (lambda x: -3 * jnp.log1p(x**2 / 5), mc.Status.NOT_LOG_CONCAVE),
    "far second mode": (
        lambda x: jnp.logaddexp(-(x**2), -((x - 60) ** 2)),
        mc.Status.NOT_LOG_CONCAVE,
    ),
    "ripples": (lambda x: -(x**2) / 2 + 0.05 * jnp.sin(20 * x), mc.Status.NOT_LOG_CONCAVE),
    "improper": (lambda x: jnp.minimum(x, 0), mc.Status.NOT_CONVERGED),
    "nan": (lambda x: jnp.where(x > 1, jnp.nan, -(x**2)), mc.Status.NAN_DENSITY),
}


def any_target(number, x):
    return jax.lax.switch(number, [case[0] for case in (CONCAVE | REFUSED).values()], x)


def draw(name, lower=-INF, upper=INF):
    target = Partial(any_target, np.array(list(CONCAVE | REFUSED).index(name)))
    return mc.adaptive_rejection_sample(KEY, target, 200_000, lower=lower, upper=upper)


@pytest.mark.parametrize("name", CONCAVE)
def test_log_concave_targets_are_exact_and_efficient(name):
    _, lower, upper, cdf, log_normalizer = CONCAVE[name]
    result = draw(name, lower, upper)
    assert follows(result.samples, cdf) and result.acceptance_rate > 0.95
    assert_within_error(result.log_normalizer, log_normalizer, 1e-3)


@pytest.mark.parametrize("name", REFUSED)
def test_other_targets_are_refused(name):
    with raises_status(REFUSED[name][1]):
        draw(name)


@pytest.mark.extended
def test_a_gibbs_sweep_inside_a_scan():
    def sweep(x, key):
        target = lambda y: -((y - 0.8 * x) ** 2) / (2 * 0.36)
        return mc.adaptive_rejection_sample(key, target, 1).samples[0], x

    last, history = jax.jit(jax.vmap(lambda ks: jax.lax.scan(sweep, 0.0, ks)))(
        keys(60_000).reshape(2000, 30)
    )
    assert follows(last, stats.norm.cdf)
    assert_mean(last * history[:, -1], 0.8)
