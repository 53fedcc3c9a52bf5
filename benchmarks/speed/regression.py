"""Posteriors of regressions, written as users write them. Times are per draw."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from jax.scipy import stats
from numpyro import distributions
from threadpoolctl import threadpool_limits

import jaxmc as mc
from speed.harness import KEYS, RNG, Job, Peer, near

PRIOR_SD, NOISE_DF, PROPOSAL_DF = 2.5, 4.0, 12.0
GOAL = 3 if jax.__version_info__ < (0, 11) else 2.5
TERMS = 2**28  # The proposals of one job times its rows of data, up to `MOST_PROPOSALS`.
MOST_PROPOSALS = 2**21
PEER_SHARE = 0.25  # NumPy does this fraction of each job, and its time is scaled.


def log_of_one_plus(z: np.ndarray) -> np.ndarray:
    """Without AVX-512, this is several times as fast as `np.log1p`."""
    z += 1
    return np.log(z, out=z)


def lean_logistic(z: np.ndarray, y: np.ndarray) -> np.ndarray:
    # max(z, 0) is (z + |z|) / 2, and a product with a vector is NumPy's fastest sum.
    ones = np.ones_like(y)
    linear = z @ (y - 0.5) - np.abs(z, out=z) @ ones / 2
    return linear - log_of_one_plus(np.exp(np.negative(z, out=z), out=z)) @ ones


def lean_poisson(z: np.ndarray, y: np.ndarray) -> np.ndarray:
    return z @ y - np.exp(z, out=z) @ np.ones_like(y)


def lean_normal(z: np.ndarray, y: np.ndarray) -> np.ndarray:
    z -= y
    return -0.5 * np.einsum("ij,ij->i", z, z)


def lean_student(z: np.ndarray, y: np.ndarray) -> np.ndarray:
    z -= y
    z *= z
    z /= NOISE_DF
    return -(NOISE_DF + 1) / 2 * (log_of_one_plus(z) @ np.ones_like(y))


class Family(NamedTuple):
    simulate: Callable[[np.ndarray], np.ndarray]
    log_likelihoods: Callable[[Array, np.ndarray], Array]  # Of the linear predictor, and the data.
    lean: Callable[
        [np.ndarray, np.ndarray], np.ndarray
    ]  # Their sum, up to a constant, for a batch.


FAMILIES = {
    "logistic": Family(
        lambda z: RNG.logistic(z) > 0, lambda z, y: y * z - jax.nn.softplus(z), lean_logistic
    ),
    "Poisson": Family(
        lambda z: RNG.poisson(np.exp(z)),
        lambda z, y: stats.poisson.logpmf(y, jnp.exp(z)),
        lean_poisson,
    ),
    "normal": Family(RNG.normal, lambda z, y: stats.norm.logpdf(y, z, 1.0), lean_normal),
    "Student t": Family(
        lambda z: z + RNG.standard_t(NOISE_DF, z.shape),
        lambda z, y: stats.t.logpdf(y, NOISE_DF, z),
        lean_student,
    ),
}


class Regression:
    """Simulated data, their posterior, and proposals for it from the Laplace approximation."""

    def __init__(self, family: str, rows: int, dim: int, in_numpyro: bool = False) -> None:
        self.name = f"{family}{' in NumPyro' * in_numpyro}, {rows:,} x {dim}"
        self.family, self.rows, self.dim, self.in_numpyro = FAMILIES[family], rows, dim, in_numpyro
        self.x = RNG.standard_normal((rows, dim), np.float32)
        self.y = self.family.simulate(self.x @ np.full(dim, 0.5 / dim**0.5)).astype(np.float32)
        self.x_transposed = np.ascontiguousarray(self.x.T)
        self.num_proposals = min(TERMS // rows, MOST_PROPOSALS)

    def by_hand(self, beta: Array) -> Array:
        log_prior = jnp.sum(stats.norm.logpdf(beta, 0, PRIOR_SD))
        return log_prior + jnp.sum(self.family.log_likelihoods(self.x @ beta, self.y))

    def model(self) -> None:
        beta = numpyro.sample("beta", distributions.Normal(0, PRIOR_SD).expand([self.dim]))
        numpyro.sample("y", distributions.Bernoulli(logits=self.x @ beta), obs=self.y)

    @functools.cached_property
    def log_target(self) -> Callable[[Any], Array]:
        return mc.from_numpyro(self.model).log_target if self.in_numpyro else self.by_hand

    def as_point(self, value: Any) -> Any:
        return {"beta": value} if self.in_numpyro else value

    @functools.cached_property
    def laplace(self) -> tuple[np.ndarray, np.ndarray]:
        """The mode, and the covariance of the normal approximation there, by Newton's method."""
        mode = np.zeros(self.dim, np.float32)
        hessian, gradient = jax.jit(jax.hessian(self.by_hand)), jax.jit(jax.grad(self.by_hand))
        for _ in range(20):
            cov = np.linalg.inv(-np.asarray(hessian(mode)))
            mode = mode + cov @ np.asarray(gradient(mode))
        return mode, (cov + cov.T) / 2

    def lean_target(self, beta: np.ndarray) -> np.ndarray:
        log_prior = -0.5 / PRIOR_SD**2 * np.einsum("ij,ij->i", beta, beta)
        return log_prior + self.family.lean(beta @ self.x_transposed, self.y)

    def in_numpy(self, run: Callable[[int], Any]) -> Peer:
        """NumPy on one core, in chunks of whichever size is fastest."""

        def with_chunks(size: int) -> Any:
            with threadpool_limits(1):
                return run(size)

        sizes = {f"2^{power} terms": max(2**power // self.rows, 1) for power in range(16, 21)}
        rivals = {name: lambda _, size=size: with_chunks(size) for name, size in sizes.items()}
        return Peer("chunked NumPy", rivals["2^16 terms"], GOAL, PEER_SHARE, rivals=rivals)


def importance_job(problem: Regression) -> Job:
    count, mode, cov = problem.num_proposals, problem.laplace[0], 1.5 * problem.laplace[1]
    proposal = problem.as_point(mc.MultivariateNormal(mode, cov))
    factor, few = np.linalg.cholesky(cov).T.copy(), int(count * PEER_SHARE)

    def ours(key: Array) -> Any:
        result = mc.importance_sample(key, problem.log_target, proposal, count)
        return jax.tree.leaves(result.samples)[0], result.log_weights

    def theirs(size: int) -> tuple[np.ndarray, np.ndarray]:
        points = np.empty((few, problem.dim), np.float32)
        logs = np.empty(few, np.float32)
        for start in range(0, few, size):
            z = RNG.standard_normal((min(size, few - start), problem.dim), np.float32)
            points[start : start + size] = beta = mode + z @ factor
            logs[start : start + size] = problem.lean_target(beta) + np.einsum("ij,ij->i", z, z) / 2
        return points, logs

    def mean(result: Any) -> np.ndarray:
        points, logs = (np.asarray(x, float) for x in result)
        return np.average(points, axis=0, weights=np.exp(logs - logs.max()))

    expected, tolerance = mean(theirs(256)), 12 * np.sqrt(np.diag(cov) / few)
    name = f"`importance_sample`, {problem.name}"
    return Job(
        name, count, ours, [problem.in_numpy(theirs)], lambda r: near(mean(r), expected, tolerance)
    )


def rejection_job(problem: Regression) -> Job:
    count, mode, cov = problem.num_proposals // 4, problem.laplace[0], 1.2 * problem.laplace[1]
    proposal = problem.as_point(mc.MultivariateStudentT(PROPOSAL_DF, mode, cov))
    factor, few = np.linalg.cholesky(cov).T.copy(), int(count * PEER_SHARE)
    log_bound = float(mc.find_log_bound(KEYS[0], problem.log_target, proposal)) + 0.05
    # NumPy leaves out constants, so its bound is as far above its own ratio at the mode.
    at_mode = problem.by_hand(mode) - jax.tree.leaves(
        proposal, lambda x: isinstance(x, mc.Distribution)
    )[0].log_prob(mode)
    lean_bound = float(problem.lean_target(mode[None])[0] + log_bound - at_mode)

    def ours(key: Array) -> Array:
        result = mc.rejection_sample(key, problem.log_target, proposal, count, log_bound=log_bound)
        return jax.tree.leaves(result.samples)[0]

    def theirs(size: int) -> np.ndarray:
        points, filled = np.empty((few, problem.dim), np.float32), 0
        while filled < few:
            z = RNG.standard_normal((size, problem.dim), np.float32)
            z /= np.sqrt(
                RNG.standard_gamma(PROPOSAL_DF / 2, (size, 1), np.float32) * 2 / PROPOSAL_DF
            )
            beta = mode + z @ factor
            decay = (
                (PROPOSAL_DF + problem.dim)
                / 2
                * log_of_one_plus(np.einsum("ij,ij->i", z, z) / PROPOSAL_DF)
            )
            log_ratio = problem.lean_target(beta) + decay
            kept = np.compress(
                np.log(1 - RNG.random(size, np.float32)) < log_ratio - lean_bound, beta, 0
            )
            points[filled : filled + len(kept)] = kept[: few - filled]
            filled += len(kept)
        return points

    expected, tolerance = theirs(256).mean(0, float), 8 * np.sqrt(np.diag(cov) / few)
    return Job(
        f"`rejection_sample`, {problem.name}",
        count,
        ours,
        [problem.in_numpy(theirs)],
        lambda points: near(np.mean(np.asarray(points, float), axis=0), expected, tolerance),
    )


def problems() -> Iterator[Regression]:
    yield from (Regression("logistic", *size) for size in [(32, 4), (532, 8), (10_000, 6)])
    yield Regression("logistic", 532, 8, in_numpyro=True)
    yield from (Regression(family, 1000, 6) for family in ("Poisson", "normal", "Student t"))


def jobs() -> Iterator[Job]:
    for problem in problems():
        yield importance_job(problem)
        yield rejection_job(problem)
