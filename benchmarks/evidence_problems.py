"""Targets whose log evidence is known, by quadrature or in closed form."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.stats import norm
from scipy import special, stats

import jaxmc as mc
from jaxmc.types import LogDensity, Point


class Problem(NamedTuple):
    """The target is `prior` times `exp(log_likelihood)`, or `log_density` if that is given."""

    prior: mc.Distribution
    log_evidence: float
    log_likelihood: LogDensity | None = None
    log_density: LogDensity | None = None

    def log_target(self, x: Point) -> Array:
        if self.log_density is not None:
            return self.log_density(x)
        return self.prior.log_prob(x) + self.log_likelihood(x)


def box(low: float, high: float, dim: int) -> mc.Uniform:
    return mc.Uniform(jnp.full(dim, low, float), high)


def log_gamma() -> Problem:
    """Beaujean and Caldwell (2013): four modes, each skewed in 15 of 30 coordinates."""
    scale = 1 / 30

    def skewed(x: Array, centre: float) -> Array:
        y = (x - centre) / scale
        return y - jnp.exp(y) - math.log(scale)

    def normal(x: Array, centre: float) -> Array:
        return norm.logpdf(x, centre, scale)

    def two_peaks(shape: Callable[[Array, float], Array], x: Array) -> Array:
        return jnp.logaddexp(shape(x, 1 / 3), shape(x, 2 / 3)) - math.log(2)

    def log_likelihood(x: Point) -> Array:
        rest = skewed(x[2:16], 2 / 3).sum() + normal(x[16:], 2 / 3).sum()
        return two_peaks(skewed, x[0]) + two_peaks(normal, x[1]) + rest

    return Problem(box(0, 1, 30), 0.0, log_likelihood)


def rosenbrock_pairs() -> Problem:
    def log_likelihood(x: Point) -> Array:
        return -jnp.sum(10 * (x[::2] ** 2 - x[1::2]) ** 2 + (x[::2] - 1) ** 2)

    return Problem(mc.Normal(jnp.zeros(10), 3), -21.40209, log_likelihood)


def rosenbrock_chain() -> Problem:
    def log_likelihood(x: Point) -> Array:
        return -jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)

    return Problem(box(-5, 5, 10), -43.10836, log_likelihood)


def egg_box() -> Problem:
    def log_likelihood(x: Point) -> Array:
        return (2 + jnp.cos(x[0] / 2) * jnp.cos(x[1] / 2)) ** 5

    return Problem(box(0, 10 * math.pi, 2), 235.85594, log_likelihood)


def boxed_funnel() -> Problem:
    """Neal's funnel, with a uniform prior on the coordinates whose scale varies."""

    def log_likelihood(x: Point) -> Array:
        return norm.logpdf(x["z"], 0, jnp.exp(x["theta"] / 2)).sum()

    prior = mc.Product({"theta": mc.Normal(0, 3), "z": box(-10, 10, 10)})
    return Problem(prior, -30.09813, log_likelihood)


def many_wells() -> Problem:
    """A product of 16 double wells, and so 65,536 modes."""

    def log_density(x: Point) -> Array:
        a, b = x[::2], x[1::2]
        return jnp.sum(-(a**4) + 6 * a**2 + a / 2 - b**2 / 2)

    return Problem(mc.Normal(jnp.zeros(32), 2), 164.69568, log_density=log_density)


def funnel() -> Problem:
    def log_density(x: Point) -> Array:
        return norm.logpdf(x[0], 0, 3) + norm.logpdf(x[1:], 0, jnp.exp(x[0] / 2)).sum()

    return Problem(mc.StudentT(3, jnp.zeros(10), 3), 0.0, log_density=log_density)


def random_effects() -> Problem:
    """Twenty centred effects with a vague Gamma prior on their precision. The start is vague too.

    A third of the mass lies in a long neck. The first coordinate is the log of the effects' scale.
    """
    y, shape = 1.3 * stats.norm.ppf((np.arange(20) + 0.5) / 20), 0.001

    def log_prior(log_scale: Array) -> Array:
        constant = shape * math.log(shape) - math.lgamma(shape) + math.log(2)
        return constant - shape * (2 * log_scale + jnp.exp(-2 * log_scale))

    def log_density(x: Point) -> Array:
        effects = norm.logpdf(x[1:], 0, jnp.exp(x[0])) + norm.logpdf(y, x[1:])
        return log_prior(x[0]) + effects.sum()

    logs, step = np.linspace(-8, 8, 8001, retstep=True)
    marginal = stats.norm.logpdf(y, 0, np.hypot(1, np.exp(logs))[:, None]).sum(axis=1)
    exact = special.logsumexp(marginal + np.asarray(log_prior(logs))) + math.log(step)
    return Problem(mc.StudentT(2, jnp.zeros(21), 2), float(exact), log_density=log_density)


def long_neck(prior_mean: float = -5.0, prior_sd: float = 2.0) -> Problem:
    """Thirty centred effects. A fifth of the mass is in a neck, beyond a dip in the marginal.

    The first two coordinates are the effects' mean and the log of their scale.
    """
    y = 1 + 1.5 * stats.norm.ppf((np.arange(30) + 0.5) / 30)

    def log_density(x: Point) -> Array:
        effects = norm.logpdf(x[2:], x[0], jnp.exp(x[1])) + norm.logpdf(y, x[2:])
        return norm.logpdf(x[0], 0, 5) + norm.logpdf(x[1], prior_mean, prior_sd) + effects.sum()

    logs, step = np.linspace(prior_mean - 7 * prior_sd, 3, 1001, retstep=True)
    covariances = (25 + (1 + np.exp(2 * each)) * np.eye(len(y)) for each in logs)
    marginal = [stats.multivariate_normal(cov=cov).logpdf(y) for cov in covariances]
    exact = special.logsumexp(marginal + stats.norm.logpdf(logs, prior_mean, prior_sd))
    start = mc.StudentT(2, jnp.zeros(32), 2)
    return Problem(start, float(exact) + math.log(step), log_density=log_density)


def narrow_mode() -> Problem:
    """Two modes of equal mass. Only 1% of the start lies in the basin of the narrower."""

    def log_density(x: Point) -> Array:
        wide, narrow = norm.logpdf(x, -2, 1).sum(), norm.logpdf(x, 2, 0.5).sum()
        return jnp.logaddexp(wide, narrow) - math.log(2)

    return Problem(mc.Normal(jnp.zeros(10), 4), 0.0, log_density=log_density)


def spike() -> Problem:
    """Skilling's (2006) spike on a plateau."""

    def log_likelihood(x: Point) -> Array:
        peak, plateau = norm.logpdf(x, 0, 0.01).sum(), norm.logpdf(x, 0, 0.1).sum()
        return jnp.logaddexp(math.log(100) + peak, plateau)

    return Problem(box(-0.5, 0.5, 20), math.log(101), log_likelihood)


def funnel_and_mode() -> Problem:
    """A funnel and a normal, of equal mass. The funnel's tip is e^100 times the higher."""

    def log_density(x: Point) -> Array:
        in_funnel = norm.logpdf(x[0], 3, 1.5) + norm.logpdf(x[1:], 3, jnp.exp(x[0] / 2 - 1.5)).sum()
        return jnp.logaddexp(in_funnel, norm.logpdf(x, -3).sum()) - math.log(2)

    return Problem(mc.Normal(jnp.zeros(20), 4), 0.0, log_density=log_density)


def group_means() -> tuple[Callable[[], None], float]:
    """Return a non-centred NumPyro model of 85 well-measured means, and its log evidence."""
    return _hierarchy(np.random.default_rng(0).normal(1.5, 0.4, 85), 0.2, is_centred=False)


def centred_means() -> tuple[Callable[[], None], float]:
    """Return a centred model of 50 poorly measured means, whose neck holds much of the mass."""
    return _hierarchy(np.random.default_rng(1).normal(1.5, 1.28, 50), 1.0, is_centred=True)


def _hierarchy(y: np.ndarray, noise: float, is_centred: bool) -> tuple[Callable[[], None], float]:
    import numpyro
    import numpyro.distributions as dist

    def model() -> None:
        mu = numpyro.sample("mu", dist.Normal(0, 10))
        tau = numpyro.sample("tau", dist.HalfCauchy(5))
        if is_centred:
            means = numpyro.sample("z", dist.Normal(mu, tau).expand(y.shape))
        else:
            means = mu + tau * numpyro.sample("z", dist.Normal().expand(y.shape))
        numpyro.sample("y", dist.Normal(means, noise), obs=y)

    # Given tau, the data are jointly normal. The integral over tau is by the midpoint rule.
    step = 0.005
    taus = np.arange(step / 2, 2.5, step)
    covariances = (100 + (tau**2 + noise**2) * np.eye(len(y)) for tau in taus)
    logs = [stats.multivariate_normal(cov=cov).logpdf(y) for cov in covariances]
    return model, special.logsumexp(logs + stats.halfcauchy.logpdf(taus, scale=5)) + math.log(step)


HIERARCHIES = {each.__name__: each for each in (group_means, centred_means)}
PROBLEMS = {
    each.__name__: each
    for each in (
        log_gamma,
        rosenbrock_pairs,
        rosenbrock_chain,
        egg_box,
        boxed_funnel,
        many_wells,
        funnel,
        random_effects,
        long_neck,
        narrow_mode,
        spike,
        funnel_and_mode,
    )
}
