"""The noise in the gradient of a stochastic volatility model's log-likelihood, by each estimator.

The state is scalar, so a filter on a fine grid gives the true gradient.
"""

import argparse
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy import stats

import jaxmc as mc

THETA = np.array([-1.0, 0.97, 0.15])  # The mean, persistence and noise of the log variance.
GRID_POINTS = 400


def simulate(steps: int) -> np.ndarray:
    (mu, phi, sigma), rng = THETA, np.random.default_rng(0)
    x = [sigma / np.sqrt(1 - phi**2) * rng.normal()]
    for _ in range(steps - 1):
        x.append(phi * x[-1] + sigma * rng.normal())
    return np.exp((mu + np.array(x)) / 2) * rng.normal(size=steps)


def model(theta: Array) -> tuple[Any, Any, Any]:
    mu, phi, sigma = theta
    return (
        mc.Normal(mu, sigma / jnp.sqrt(1 - phi**2)),
        lambda x, t: mc.Normal(mu + phi * (x - mu), sigma),
        lambda x, y, t: stats.norm.logpdf(y, 0, jnp.exp(x / 2)),
    )


def on_a_grid(theta: Array, returns: np.ndarray) -> Array:
    grid, width = jnp.linspace(THETA[0] - 5, THETA[0] + 5, GRID_POINTS, retstep=True)
    initial, transition, log_likelihood = model(theta)
    matrix = width * jnp.exp(jax.vmap(lambda x: transition(x, 1).log_prob(grid))(grid))

    def step(predicted: Array, y: Array) -> tuple[Array, Array]:
        joint = predicted * jnp.exp(log_likelihood(grid, y, 0))
        return joint @ matrix / joint.sum(), jnp.log(joint.sum())

    return jax.lax.scan(step, width * jnp.exp(initial.log_prob(grid)), returns)[1].sum()


def by_autodiff(key: Array, returns: np.ndarray, particles: int) -> Array:
    def log_likelihood(theta: Array) -> Array:
        return mc.particle_filter(key, *model(theta), returns, particles).log_likelihood

    return jax.grad(log_likelihood)(jnp.asarray(THETA))


def by_smoothing(key: Array, returns: np.ndarray, particles: int) -> Array:
    """Fisher's identity: the gradient is the smoothed mean of that of the joint log-density."""
    functions = model(jnp.asarray(THETA))
    result = mc.particle_filter(key, *functions, returns, particles, keep_history=True)
    paths = mc.particle_smoother(key, result, functions[1], particles).samples

    def mean_log_density(theta: Array) -> Array:
        initial, transition, _ = model(theta)  # The likelihood does not involve theta.
        moves = transition(paths[:, :-1], None).log_prob(paths[:, 1:])
        return jnp.mean(initial.log_prob(paths[:, 0])) + moves / len(paths)

    return jax.grad(mean_log_density)(jnp.asarray(THETA))


def row(name: str, gradient: Callable[[Array], Array], runs: int) -> str:
    keys = jax.random.split(jax.random.key(0), runs)
    gradient(keys[0]).block_until_ready()
    start = time.perf_counter()
    values = np.array([gradient(key) for key in keys])
    seconds = (time.perf_counter() - start) / runs
    pairs = zip(values.mean(axis=0), values.std(axis=0, ddof=1), strict=True)
    cells = [f"{mean:.1f}, sd {sd:.1f}" for mean, sd in pairs]
    return f"| {name} | {' | '.join(cells)} | {seconds:.2f} s |"


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter
    )
    parser.add_argument("--steps", type=int, default=1500, help="the length of the series")
    parser.add_argument("--runs", type=int, default=50, help="the runs behind each row")
    parser.add_argument("--particles", type=int, nargs="+", default=[1000, 10_000], help="sizes")
    options = parser.parse_args()
    returns = simulate(options.steps)
    truth = jax.grad(on_a_grid)(jnp.asarray(THETA), returns)
    print("| gradient | mu | phi | sigma | time |\n|---|--:|--:|--:|--:|")
    print(f"| true | {' | '.join(f'{x:.1f}' for x in truth)} | |")
    for name, estimator in {"`jax.grad`": by_autodiff, "the smoother": by_smoothing}.items():
        for size in options.particles:
            gradient = jax.jit(lambda key, f=estimator, n=size: f(key, returns, n))
            print(row(f"{name}, {size:,} particles", gradient, options.runs), flush=True)


if __name__ == "__main__":
    main()
