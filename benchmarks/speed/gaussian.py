"""Truncated Gaussians: the orthant of 100 coordinates with all correlations 1/2."""

import math
from collections.abc import Iterator

import numpy as np
from scipy import optimize, special, stats

import jaxmc as mc
from speed.harness import RNG, Job, Peer, near

DIM = 100
COV = 0.5 + 0.5 * np.eye(DIM)
LOG_PROBABILITY = -math.log(DIM + 1)
MEAN = 1.793406  # Of each coordinate, by quadrature over the common factor.


def tilted_by_numpy(count: int, chunk: int = 8192) -> np.ndarray:
    """Botev's method in float32, for this case alone: one-sided limits that need no reordering."""
    factor = np.linalg.cholesky(COV)
    coupling = factor / np.diag(factor)[:, None] - np.eye(DIM)
    pull = coupling @ coupling.T + coupling + coupling.T

    def means(shift: np.ndarray) -> np.ndarray:
        return np.exp(-(shift**2) / 2 - special.log_ndtr(shift)) / math.sqrt(2 * math.pi)

    def miss(shift: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean = means(shift)
        return shift - pull @ mean, np.eye(DIM) + pull * (mean * (mean + shift))

    shift = optimize.root(miss, np.zeros(DIM), jac=True).x
    tilt = means(shift) @ coupling
    log_bound = np.sum(special.log_ndtr(shift) - tilt * (tilt / 2 + means(shift)))
    factor, coupling, tilt = (x.astype(np.float32) for x in (factor, coupling, tilt))
    parts, filled = [], 0
    while filled < count:
        z, log_ratio = 1 - RNG.random((DIM, chunk), np.float32), np.zeros(chunk, np.float32)
        for k in range(DIM):
            mass = special.ndtr(coupling[k, :k] @ z[:k] + tilt[k])
            z[k] = tilt[k] - special.ndtri(np.minimum(z[k] * mass, np.float32(1 - 2**-24)))
            log_ratio += np.log(mass)
        log_ratio += tilt @ tilt / 2 - tilt @ z
        is_kept = np.log1p(-RNG.random(chunk, np.float32)) < log_ratio - log_bound
        parts.append(z[:, is_kept].T @ factor.T)
        filled += len(parts[-1])
    return np.concatenate(parts)[:count]


def jobs(count: int = 2**16) -> Iterator[Job]:
    yield Job(
        "`truncated_gaussian_sample`, 100 dimensions, 2^16 draws",
        count,
        lambda key: mc.truncated_gaussian_sample(key, 0, COV, 0, np.inf, count).samples,
        [Peer("NumPy and SciPy", lambda _: tilted_by_numpy(count), 3)],
        lambda x: near(np.mean(np.asarray(x), dtype=float), MEAN, 0.01),
    )

    def by_scipy(points: int) -> float:
        options = {"maxpts": points, "abseps": 0, "releps": 0, "rng": RNG}
        return math.log(stats.multivariate_normal.cdf(np.zeros(DIM), cov=COV, **options))

    rivals = {f"{n:,} points": lambda _, n=n: by_scipy(n) for n in (2**14, 2**16, 2**18)}
    yield Job(
        "`gaussian_log_probability`, 100 dimensions, 2^16 points",
        1,
        lambda key: mc.gaussian_log_probability(key, 0, COV, 0, np.inf, count).value,
        [Peer("SciPy's `multivariate_normal.cdf`", lambda _: by_scipy(count), 5, rivals=rivals)],
        lambda value: near(value, LOG_PROBABILITY, 0.1),
        truth=LOG_PROBABILITY,
        min_rounds=40,
    )
