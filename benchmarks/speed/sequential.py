"""The particle filter (per particle and step) and tempered SMC (per run)."""

import math
import os
from collections.abc import Iterator
from typing import Any

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
from blackjax.smc import resampling
from jax import Array
from jax.scipy import stats
from statsmodels.datasets import nile, spector

import jaxmc as mc
from speed.harness import ANY_KEY, RNG, Job, Peer, near
from speed.resampling import by_numba

FLOWS = nile.load().data["volume"].to_numpy(np.float32)
NOISE, DRIFT = 15099**0.5, 1469.1**0.5


def transition(x: Array, t: Array) -> Any:
    return mc.Normal(x, DRIFT)


def log_likelihood(x: Array, y: Array, t: Any = None) -> Array:
    return stats.norm.logpdf(y, x, NOISE)


def filter_job(size: int) -> Job:
    """Every contender resamples below half the ESS, and returns the means and the ESS too."""
    initial, flows = mc.Normal(1000, 300), jax.device_put(FLOWS)

    @jax.jit
    def ours(key: Array) -> Any:
        result = mc.particle_filter(key, initial, transition, log_likelihood, flows, size)
        return result.log_likelihood, result.means, result.ess

    @jax.jit
    def by_blackjax(key: Array) -> Any:
        def step(carry: tuple[Array, Array], inputs: tuple[Array, Array]) -> tuple[Any, Any]:
            (x, log_weights), (key, y) = carry, inputs
            log_weights += log_likelihood(x, y)
            increment = jax.nn.logsumexp(log_weights)
            log_weights -= increment
            weights = jnp.exp(log_weights)
            outputs = increment, weights @ x, 1 / (weights @ weights)
            first, second = jax.random.split(key)
            x, log_weights = jax.lax.cond(
                outputs[2] < size / 2,
                lambda: (x[resampling.systematic(first, weights, size)], even),
                lambda: (x, log_weights),
            )
            return (x + DRIFT * jax.random.normal(second, (size,)), log_weights), outputs

        keys, even = jax.random.split(key, len(flows) + 1), jnp.full(size, -math.log(size))
        start = 1000 + 300 * jax.random.normal(keys[0], (size,)), even
        increments, means, sizes = jax.lax.scan(step, start, (keys[1:], flows))[1]
        return increments.sum(), means, sizes

    def by_numpy(_: Array) -> Any:
        x, log_weights = (
            1000 + 300 * RNG.standard_normal(size, np.float32),
            np.zeros(size, np.float32),
        )
        total, means, sizes = -len(FLOWS) * math.log(NOISE * (2 * math.pi) ** 0.5), [], []
        for y in FLOWS:
            log_weights -= (x - y) ** 2 * (0.5 / NOISE**2)
            peak = log_weights.max()
            weights = np.exp(log_weights - peak)
            mass = weights.sum()
            increment = float(peak) + math.log(mass / size)
            total += increment
            means.append(weights @ x / mass)
            sizes.append(mass**2 / (weights @ weights))
            if sizes[-1] < size / 2:
                x, log_weights[:] = x[by_numba(RNG, weights, "systematic")], 0
            else:
                log_weights -= increment
            x += DRIFT * RNG.standard_normal(size, np.float32)
        return total, means, sizes

    return Job(
        f"Nile filter, {size:,} particles, jitted",
        size * len(FLOWS),
        ours,
        [
            Peer("`jax.random` and BlackJAX", by_blackjax, 2, keys=ANY_KEY),
            Peer("NumPy and Numba", by_numpy, 1.5),
        ],
        lambda result: near(result[0], -639.2566, 60 / size**0.5),
        min_rounds=15,
    )


def regression() -> tuple[str, np.ndarray, np.ndarray]:
    """The Pima data if JAXMC_DATA names a folder with pima.csv, or else the Spector data."""
    path = os.path.join(os.environ.get("JAXMC_DATA", ""), "pima.csv")
    if os.path.exists(path):
        table = np.loadtxt(path, delimiter=",", skiprows=1)
        name, x, y = "Pima", table[:, [0, 1, 4, 5]], table[:, -1]
    else:
        data = spector.load()
        name, x, y = "Spector", data.exog.to_numpy(), data.endog.to_numpy()
    return name, np.column_stack([np.ones(len(y)), (x - x.mean(0)) / x.std(0, ddof=1)]), y


def smc_job(size: int = 2048) -> Job:
    name, design, outcome = regression()
    dim = design.shape[1]
    prior = mc.Normal(np.zeros(dim), 10)

    def log_prior(beta: Array) -> Array:
        return jnp.sum(stats.norm.logpdf(beta, 0, 10))

    def log_data(beta: Array) -> Array:
        logits = jnp.dot(design, beta)
        return jnp.sum(outcome * logits - jax.nn.softplus(logits))

    def log_target(beta: Array) -> Array:
        return log_prior(beta) + log_data(beta)

    def blackjax_with(kernel: Any, init: Any, moves: int, ess: float = 0.7) -> Any:
        @jax.jit
        def run(key: Array) -> Array:
            def step(carry: tuple[Array, Any, Array]) -> tuple[Array, Any, Array]:
                key, state, log_z = carry
                key, own = jax.random.split(key)
                # Tuned from the particles at every step, as jaxmc's move is.
                mean = state.weights @ state.particles
                cov = jnp.cov(state.particles.T, aweights=state.weights)
                sampler = blackjax.adaptive_tempered_smc(
                    log_prior,
                    log_data,
                    kernel(mean, cov),
                    init,
                    {},
                    resampling.systematic,
                    ess,
                    num_mcmc_steps=moves,
                )
                state, info = sampler.step(own, state)
                return key, state, log_z + info.log_likelihood_increment

            first, key = jax.random.split(key)
            start = blackjax.adaptive_tempered_smc.init(10 * jax.random.normal(first, (size, dim)))
            return jax.lax.while_loop(lambda c: c[1].tempering_param < 1, step, (key, start, 0.0))[
                2
            ]

        return run

    def hmc(step_size: float, leaps: int, moves: int, ess: float) -> Any:
        def kernel(_: Array, cov: Array) -> Any:
            return lambda *state: blackjax.hmc.build_kernel()(*state, step_size, cov, leaps)

        return blackjax_with(kernel, blackjax.hmc.init, moves, ess)

    def random_walk(_: Array, cov: Array) -> Any:
        noise = blackjax.mcmc.random_walk.normal(2.38 / dim**0.5 * jnp.linalg.cholesky(cov))
        kernel = blackjax.mcmc.random_walk.build_additive_step()
        return lambda key, state, density: kernel(key, state, density, noise)

    sweep = {
        f"{moves} x {leaps} steps of {step_size}, ESS {ess}": hmc(step_size, leaps, moves, ess)
        for step_size, leaps in [(1.1, 1), (0.8, 2), (0.5, 3)]
        for moves, ess in [(1, 0.7), (1, 0.9), (2, 0.7)]
    }
    fitted = mc.laplace_proposal(log_target, np.zeros(dim))
    truth = float(mc.log_normalizer(jax.random.key(1), log_target, fitted, 2**19))
    return Job(
        f"unchecked `smc_sample`, {name} evidence from the prior, {size:,} particles",
        1,
        lambda key: mc.smc_sample(key, log_target, prior, size, check=False).log_normalizer.value,
        [
            Peer("BlackJAX, HMC", hmc(0.5, 3, 1, 0.7), 2, keys=ANY_KEY, rivals=sweep),
            Peer(
                "BlackJAX, random walk",
                blackjax_with(random_walk, blackjax.rmh.init, 10),
                2,
                keys=ANY_KEY,
            ),
        ],
        lambda value: near(value, truth, 1.5),
        truth,
        20,
    )


def jobs() -> Iterator[Job]:
    yield from (filter_job(1000), filter_job(100_000), smc_job())
