"""Resampling, from log weights to indices. Times are per particle."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import numba
import numpy as np
from blackjax.smc import resampling as blackjax_resampling
from jax import Array

import jaxmc as mc
from speed.harness import ANY_KEY, RNG, Job, Peer, near

METHODS = ("systematic", "stratified", "multinomial", "residual")


@numba.njit(fastmath=True)
def merge(points: np.ndarray, weights: np.ndarray, span: float) -> np.ndarray:
    """Indices for sorted `points` on [0, span). The sums are float64, as float32 would be wrong."""
    ends, total = np.empty(len(weights)), 0.0
    for i, weight in enumerate(weights):
        total += weight
        ends[i] = total
    ends[-1], scale = np.inf, total / span
    out, i, j = np.empty(len(points), np.int32), 0, 0
    while j < len(points):
        out[j] = i
        inside = points[j] * scale < ends[i]
        j += inside
        i += 1 - inside
    return out


@numba.njit(fastmath=True)
def by_numba(rng: np.random.Generator, weights: np.ndarray, method: str) -> np.ndarray:
    count = len(weights)
    certain, filled = np.empty(count + 1, np.int32), 0
    if method == "residual":
        weights = weights * np.float32(count / weights.astype(np.float64).sum())
        certain[:] = 0
        for i in range(count):
            copies = min(int(weights[i]), count - filled)
            weights[i] -= copies
            filled += copies
            certain[filled] += 1
        for j in range(1, filled):
            certain[j] += certain[j - 1]
    points, span = np.empty(count - filled), float(count)
    if method == "systematic":
        offset = rng.random()
        for j in range(count):
            points[j] = j + offset
    elif method == "stratified":
        for j in range(count):
            points[j] = j + rng.random(dtype=np.float32)
    else:
        span = rng.standard_exponential()
        for j in range(len(points)):
            points[j] = span
            span += rng.standard_exponential()
    if filled == 0:
        return merge(points, weights, span)
    certain[filled:count] = merge(points, weights, span)
    return certain[:count]


def method_jobs(method: str, large: int = 2**20, small: int = 1000, steps: int = 200) -> list[Job]:
    host = RNG.standard_normal(large, np.float32)
    log_weights, few = jax.device_put(host), jax.device_put(host[:small])

    def ours(key: Array, log_weights: Array) -> Array:
        return mc.resample_indices(key, log_weights, method=method)

    @jax.jit
    def blackjax(key: Array, log_weights: Array) -> Array:
        return getattr(blackjax_resampling, method)(
            key, jax.nn.softmax(log_weights), len(log_weights)
        )

    def in_scan(resample: Callable[[Array, Array], Array]) -> Any:
        def step(shift: Array, key: Array) -> tuple[Array, Array]:
            indices = resample(key, few + shift)  # The shift keeps the weights inside the loop.
            return indices[0] * 1e-3, indices

        return jax.jit(lambda key: jax.lax.scan(step, 0.0, jax.random.split(key, steps))[1])

    def keeps_the_mean(values: np.ndarray) -> Callable[[Any], bool]:
        mean = np.average(values, weights=np.exp(values, dtype=float))
        return lambda indices: near(values[np.asarray(indices)].mean(), mean, 0.012)

    return [
        Job(
            f"{method} resampling, 2^20 weights",
            large,
            lambda key: ours(key, log_weights),
            [
                Peer("BlackJAX", lambda key: blackjax(key, log_weights), 3, keys=ANY_KEY),
                Peer(
                    "Numba merge",
                    lambda _: by_numba(RNG, np.exp(host - host.max()), method),
                    2 if method == "systematic" else 1,
                ),
            ],
            keeps_the_mean(host),
        ),
        Job(
            f"{method} resampling, 1,000 weights in a `scan`",
            small * steps,
            in_scan(ours),
            [Peer("BlackJAX", in_scan(blackjax), 1, keys=ANY_KEY)],
            keeps_the_mean(host[:small]),
        ),
    ]


def jobs() -> Iterator[Job]:
    for method in METHODS:
        yield from method_jobs(method)
