"""Linear Gaussian state-space models, and their exact filter and smoother."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy import stats as jax_stats
from scipy import stats
from statsmodels.datasets import nile

import jaxmc as mc


class Exact(NamedTuple):
    log_likelihoods: np.ndarray
    means: np.ndarray
    covs: np.ndarray
    smoothed_means: np.ndarray
    smoothed_covs: np.ndarray
    lag_one_covs: np.ndarray  # Entry t is cov(state t, state t + 1).


class Linear(NamedTuple):
    """state = matrix @ previous + N(0, cov), and y = loading @ state + N(0, noise^2)."""

    start: np.ndarray
    start_cov: np.ndarray
    matrix: np.ndarray
    cov: np.ndarray
    loading: np.ndarray
    noise: float

    @property
    def functions(self):
        return (
            mc.MultivariateNormal(self.start, self.start_cov),
            lambda x, t: mc.MultivariateNormal(jnp.dot(self.matrix, x), self.cov),
            lambda x, y, t: jax_stats.norm.logpdf(y, jnp.dot(self.loading, x), self.noise),
        )

    def simulate(self, steps, seed=0):
        rng, series = np.random.default_rng(seed), []
        x = rng.multivariate_normal(self.start, self.start_cov)
        for _ in range(steps):
            series.append(self.loading @ x + self.noise * rng.normal())
            x = rng.multivariate_normal(self.matrix @ x, self.cov)
        return np.array(series)

    def exact(self, series):
        mean, cov, terms, filtered, predicted = self.start, self.start_cov, [], [], []
        for y in series:
            predicted.append((mean, cov))
            variance = self.loading @ cov @ self.loading + self.noise**2
            surprise, gain = y - self.loading @ mean, cov @ self.loading / variance
            terms.append(0 if np.isnan(y) else stats.norm.logpdf(surprise, 0, variance**0.5))
            if not np.isnan(y):
                mean, cov = mean + gain * surprise, cov - np.outer(gain, gain) * variance
            filtered.append((mean, cov))
            mean, cov = self.matrix @ mean, self.matrix @ cov @ self.matrix.T + self.cov

        smoothed, lagged = [filtered[-1]], []
        for (mean, cov), (ahead, ahead_cov) in zip(filtered[-2::-1], predicted[:0:-1], strict=True):
            gain, (later, later_cov) = cov @ self.matrix.T @ np.linalg.pinv(ahead_cov), smoothed[0]
            lagged.insert(0, gain @ later_cov)
            change = gain @ (later_cov - ahead_cov) @ gain.T
            smoothed.insert(0, (mean + gain @ (later - ahead), cov + change))
        columns = terms, *zip(*filtered, strict=True), *zip(*smoothed, strict=True), lagged
        return Exact(*map(np.array, columns))


FLOWS = nile.load().data["volume"].to_numpy()
NILE = Linear(*map(np.array, ([1000.0], [[300.0**2]], [[1.0]], [[1469.1]], [1.0])), 15099**0.5)
# The matrix is not symmetric, so a transition that is used backwards gives wrong answers.
ROTATING = Linear(
    start=np.array([1.0, -1, 0]),
    start_cov=np.eye(3),
    matrix=np.array([[0.8, 0.4, 0], [-0.3, 0.7, 0.2], [0, 0.1, 0.5]]),
    cov=np.array([[0.5, 0.2, 0], [0.2, 0.4, -0.1], [0, -0.1, 0.6]]),
    loading=np.array([1.0, 0, 0.5]),
    noise=0.8,
)
AR2 = Linear(
    start=np.zeros(2),
    start_cov=np.eye(2),
    matrix=np.array([[1.2, -0.5], [1, 0]]),
    cov=np.diag([0.25, 0]),
    loading=np.array([1.0, 0]),
    noise=0.7,
)
