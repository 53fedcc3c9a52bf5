"""Rejection sampling. Times are per accepted draw."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numba
import numpy as np
from jax import Array
from tensorflow_probability.substrates import jax as tfp

import jaxmc as mc
from speed.harness import ANY_KEY, PER_LANE_KEY, RNG, Job, Peer, has_moments, near

LOG_SUP = math.log(0.00100886010)
SKEWED_IS_RIGHT = has_moments(0.2572535, 0.1194897)
UNIT = mc.Uniform(0, 1)


def skewed(x: Any, xp: Any = jnp) -> Any:
    return 2.7 * xp.log(x) + 6.3 * xp.log((1 - x) / (1 + x))


def in_chunks(accepted: Callable[[], np.ndarray], shape: tuple[int, ...]) -> np.ndarray:
    out, filled = np.empty(shape, np.float32), 0
    with np.errstate(divide="ignore"):
        while filled < len(out):
            part = accepted()[: len(out) - filled]
            out[filled : filled + len(part)] = part
            filled += len(part)
    return out


def one_by_while_loop(key: Array, log_ratio: Callable[[Array], Array]) -> Array:
    def attempt(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        key, first, second = jax.random.split(state[0], 3)
        x = jax.random.uniform(first)
        return key, x, jnp.log(jax.random.uniform(second)) < log_ratio(x)

    return jax.lax.while_loop(lambda state: ~state[2], attempt, (key, 0.0, False))[1]


def skewed_by_numpy(count: int) -> np.ndarray:
    def chunk() -> np.ndarray:
        x, u = RNG.random((2, 2**15), np.float32)
        return np.compress(np.log(u) < skewed(x, np) - LOG_SUP, x)

    return in_chunks(chunk, (count,))


@numba.njit(fastmath=True)
def skewed_by_numba(rng: np.random.Generator, count: int) -> np.ndarray:
    out, filled, one = np.empty(count + 1, np.float32), 0, np.float32(1)
    while filled < count:
        x, u = rng.random(dtype=np.float32), rng.random(dtype=np.float32)
        height = np.float32(2.7) * np.log(x) + np.float32(6.3) * np.log((one - x) / (one + x))
        out[filled] = x
        filled += np.log(u) < height - np.float32(LOG_SUP)
    return out[:count]


def skewed_job(count: int = 2**21, few: int = 2**17) -> Job:
    @jax.jit
    def by_vmap(key: Array) -> Array:
        keys = jax.random.split(key, few)
        return jax.vmap(lambda k: one_by_while_loop(k, lambda x: skewed(x) - LOG_SUP))(keys)

    @jax.jit
    def by_tfp(key: Array) -> Array:
        def propose(seed: Array) -> tuple[Array, Array]:
            return jax.random.uniform(seed, (few,)), jnp.full(few, math.exp(LOG_SUP))

        sampler = tfp.internal.batched_rejection_sampler.batched_rejection_sampler
        return sampler(propose, lambda x: jnp.exp(skewed(x)), seed=key)[0]

    def ours(key: Array) -> Array:
        return mc.rejection_sample(key, skewed, UNIT, count, log_bound=LOG_SUP).samples

    return Job(
        "rejection, skewed target, 2^21 draws",
        count,
        ours,
        [
            Peer("chunked NumPy", lambda _: skewed_by_numpy(count), 3),
            Peer("Numba", lambda _: skewed_by_numba(RNG, count)),
            Peer("`vmap(while_loop)`", by_vmap, None, few / count, keys=PER_LANE_KEY),
            Peer("TFP", by_tfp, None, few / count, keys=ANY_KEY),
        ],
        SKEWED_IS_RIGHT,
    )


def gaussian_job(count: int = 2000, dim: int = 100, ratio: float = 1.05) -> Job:
    proposal, log_bound = mc.Normal(np.zeros(dim), ratio), dim * math.log(ratio)

    def log_target(x: Array) -> Array:
        return -0.5 * jnp.sum(x * x) - dim / 2 * math.log(2 * math.pi)

    def chunk() -> np.ndarray:
        z = RNG.standard_normal((1024, dim), np.float32)
        log_ratio = -0.5 * (ratio**2 - 1) * np.einsum("ij,ij->i", z, z)
        return ratio * np.compress(np.log(RNG.random(1024, np.float32)) < log_ratio, z, axis=0)

    return Job(
        "rejection, Gaussian, 100 dimensions, ratio 1.05",
        count,
        lambda key: (
            mc.rejection_sample(key, log_target, proposal, count, log_bound=log_bound).samples
        ),
        [Peer("chunked NumPy", lambda _: in_chunks(chunk, (count, dim)), 1.5)],
        has_moments(0, 1),
    )


def many_parameters_job(count: int = 100_000) -> Job:
    powers = jnp.linspace(1, 5, count)

    def log_ratio(a: Array, x: Array) -> Array:
        return a * jnp.log(x * (a + 6) / a) + 6 * jnp.log((1 - x) * (a + 6) / 6)

    def ours(key: Array, a: Array) -> Array:
        return mc.rejection_sample(key, lambda x: log_ratio(a, x), UNIT, 1, log_bound=0).samples[0]

    def theirs(key: Array, a: Array) -> Array:
        return one_by_while_loop(key, lambda x: log_ratio(a, x))

    def over_all(one: Callable[[Array, Array], Array]) -> Any:
        return jax.jit(lambda key: jax.vmap(one)(jax.random.split(key, count), powers))

    return Job(
        "rejection, one draw for each of 100,000 parameters",
        count,
        over_all(ours),
        [Peer("`vmap(while_loop)`", over_all(theirs), 4, keys=PER_LANE_KEY)],
        lambda x: near(np.mean(x - (powers + 1) / (powers + 8)), 0, 0.0025),
    )


def condition_job(count: int = 2**21) -> Job:
    normal = mc.Normal(0, 1)

    def log_target(x: Array) -> Array:
        return jnp.where(x > 0.5, normal.log_prob(x), -jnp.inf)

    def by_density(key: Array) -> Array:
        return mc.rejection_sample(key, log_target, normal, count, log_bound=0).samples

    return Job(
        "`sample_where`, a normal above 0.5, 2^21 draws",
        count,
        lambda key: mc.sample_where(key, lambda x: x > 0.5, normal, count).samples,
        [Peer("`rejection_sample`", by_density, 1)],
        has_moments(1.141078, 0.518151),
    )


def jobs() -> Iterator[Job]:
    yield from (skewed_job(), gaussian_job(), many_parameters_job(), condition_job())
