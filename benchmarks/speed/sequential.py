"""Tempered SMC, per run."""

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
from statsmodels.datasets import spector

import jaxmc as mc
from speed.harness import ANY_KEY, Job, Peer, near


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
    yield smc_job()
