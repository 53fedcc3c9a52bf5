"""The particle filter (per particle and step) and its smoother (per path and step)."""

import math
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from blackjax.smc import resampling
from jax import Array
from jax.scipy import stats
from statsmodels.datasets import nile

import jaxmc as mc
from speed.harness import ANY_KEY, KEYS, RNG, Job, Peer, near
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


def scan_job(size: int) -> Job:
    model, flows = (mc.Normal(1000, 300), transition, log_likelihood), jax.device_put(FLOWS)
    tracker = mc.ParticleFilter(*model, size)

    @jax.jit
    def ours(key: Array) -> Any:
        def step(state: Any, y: Array) -> Any:
            return tracker.step(key, state, y)

        state, info = jax.lax.scan(step, tracker.init(key), flows)
        return state.log_likelihood, info.mean, info.ess

    whole = filter_job(size)
    return whole._replace(
        name=f"a scan of `ParticleFilter.step`, {size:,} particles",
        ours=ours,
        peers=[Peer("`particle_filter`", whole.ours, 0.9)],
    )


def step_job(size: int = 1000) -> Job:
    """Each contender is called from Python for every observation, and its mean is read at once."""
    tracker = mc.ParticleFilter(mc.Normal(1000, 300), transition, log_likelihood, size)

    def by_hand(key: Array, state: Any, y: Array) -> Any:
        x, log_weights, total, t = state
        first, second = jax.random.split(jax.random.fold_in(key, t))
        weights = jnp.exp(log_weights)
        x, log_weights = jax.lax.cond(
            1 / (weights @ weights) < size / 2,
            lambda: (x[resampling.systematic(first, weights, size)], even),
            lambda: (x, log_weights),
        )
        x += jnp.where(t > 0, DRIFT, 0) * jax.random.normal(second, (size,))
        log_weights += log_likelihood(x, y)
        increment = jax.nn.logsumexp(log_weights)
        weights = jnp.exp(log_weights - increment)
        state = x, log_weights - increment, total + increment, t + 1
        return state, (weights @ x, increment, 1 / (weights @ weights))

    def online(step: Any, start: Any, mean_of: Any, total_of: Any) -> Any:
        def run(key: Array) -> Array:
            state = start
            for y in FLOWS:
                state, info = step(key, state, y)
                mean_of(info).block_until_ready()
            return total_of(state)

        return run

    even = jnp.full(size, -math.log(size), jnp.float32)
    start = 1000 + 300 * jax.random.normal(KEYS[0], (size,)), even, jnp.float32(0), jnp.int32(0)
    peer = online(jax.jit(by_hand), start, lambda info: info[0], lambda state: state[2])
    first = tracker.init(KEYS[0])
    return Job(
        f"one jitted `ParticleFilter.step`, {size:,} particles",
        len(FLOWS),
        online(jax.jit(tracker.step), first, lambda i: i.mean, lambda s: s.log_likelihood),
        [Peer("a step written in JAX", peer, 0.5, keys=ANY_KEY)],
        lambda total: near(total, -639.2566, 60 / size**0.5),
        min_rounds=15,
    )


def smoother_job(size: int, moves: int = 4) -> Job:
    """Both contenders draw as many paths as there are particles, from one filter's history."""
    model = mc.Normal(1000, 300), transition, log_likelihood
    result = mc.particle_filter(KEYS[0], *model, FLOWS, size, keep_history=True)
    states, weights = np.asarray(result.history.samples), np.asarray(result.history.weights)
    parents = np.asarray(result.ancestors)

    @jax.jit
    def ours(key: Array, result: Any) -> Any:
        smoothed = mc.particle_smoother(key, result, transition, size, num_moves=moves)
        return smoothed.samples, smoothed.ess

    def by_weight(t: int, shape: tuple[int, ...]) -> np.ndarray:
        ends = np.cumsum(weights[t], dtype=float)
        counts = np.diff((ends * (size / ends[-1]) + RNG.random()).astype(np.intp), prepend=0)
        return np.repeat(np.arange(size), counts)[RNG.integers(size, size=shape)]

    def by_numpy(_: Array) -> Any:
        paths, ess = np.empty_like(states), np.empty(len(states))
        chosen = by_weight(-1, (size,))
        for t in reversed(range(len(states))):
            paths[t] = states[t][chosen]
            counts = np.bincount(chosen)
            ess[t] = size**2 / (counts @ counts)
            if t == 0:
                break
            chosen, others = parents[t][chosen], by_weight(t - 1, (moves, size))
            log = (states[t - 1][chosen] - paths[t]) ** 2 * (-0.5 / DRIFT**2)
            logs = (states[t - 1][others] - paths[t]) ** 2 * (-0.5 / DRIFT**2)
            uniforms = RNG.random(logs.shape, np.float32)
            for other, new, u in zip(others, logs, uniforms, strict=True):
                accept = u < np.exp(np.minimum(new - log, 0))
                chosen, log = np.where(accept, other, chosen), np.where(accept, new, log)
        return paths.T, ess

    return Job(
        f"`particle_smoother`, Nile, {size:,} particles and paths",
        size * len(FLOWS),
        lambda key: ours(key, result),
        [Peer("the same method in NumPy", by_numpy, 3)],
        # Kalman's smoothed mean for 1920.
        lambda found: near(np.mean(found[0][:, 49]), 834.76, 600 / size**0.5),
        min_rounds=15,
    )


def jobs() -> Iterator[Job]:
    for size in (1000, 100_000):
        yield from (filter_job(size), scan_job(size), smoother_job(size))
    yield step_job()
