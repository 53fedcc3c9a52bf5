"""Estimators and point sets. Where an error is shown, the ratio is of 1 / (error^2 x time)."""

import math
import time
import warnings
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import qmcpy
import vegas
from jax import Array
from scipy import integrate, special, stats

import jaxmc as mc
from speed.harness import RNG, Contender, Job, Peer, has_moments, near


def self_normalised_job(count: int = 2**21, dim: int = 10, chunk: int = 2**13) -> Job:
    proposal = mc.Normal(np.zeros(dim), 1.3)

    def log_target(x: Array) -> Array:
        return -0.5 * jnp.sum((x - 0.2) ** 2)

    def by_numpy(_: Array) -> Any:
        sums = np.zeros((3, dim))
        total = squares = 0.0
        for _ in range(count // chunk):
            z = RNG.standard_normal((dim, chunk), np.float32)
            x = 1.3 * z
            gap = x - 0.2
            w = np.exp(0.5 * (np.einsum("ij,ij->j", z, z) - np.einsum("ij,ij->j", gap, gap)))
            sums += x @ w, x @ (w * w), (x * x) @ (w * w)
            total, squares = total + float(w.sum()), squares + float(w @ w)
        mean = sums[0] / total
        return mean, np.sqrt(sums[2] - 2 * mean * sums[1] + mean**2 * squares) / total

    def ours(key: Array) -> Any:
        estimate = mc.expectation(key, jnp.asarray, proposal, count, log_target=log_target)
        return estimate.value, estimate.stderr

    peers = [Peer("chunked NumPy", by_numpy, 1.5)]
    name = "self-normalised mean, 10 dimensions, 2^21 draws"
    return Job(name, count, ours, peers, lambda result: near(result[0], 0.2, 5 * max(result[1])))


def sobol_job(count: int = 2**18, dim: int = 16) -> Job:
    return Job(
        "scrambled Sobol, 2^18 x 16, per coordinate",
        count * dim,
        lambda key: mc.qmc.sobol(key, count, dim),
        [Peer("SciPy", lambda _: stats.qmc.Sobol(dim, rng=RNG).random(count), 1.5)],
        has_moments(0.5, 12**-0.5),
    )


def peak_job(points: str, goal: float | None, adapt: int = 2**17, count: int = 2**20) -> Job:
    truth = (math.pi / 100) ** 2 * math.erf(5) ** 4

    def peak(x: Array) -> Array:
        return jnp.exp(-100 * jnp.sum((x - 0.5) ** 2))

    def ours(key: Array) -> Array:
        first, second = jax.random.split(key)
        grid = mc.vegas_proposal(first, peak, np.zeros(4), np.ones(4), adapt)
        return mc.integrate(second, peak, grid, count, points=points).value

    @vegas.rbatchintegrand
    def batched(x: np.ndarray) -> np.ndarray:
        gap = x - 0.5
        return np.exp(-100 * np.einsum("ij,ij->j", gap, gap))

    def theirs(_: Array) -> float:
        integrator = vegas.Integrator([[0, 1]] * 4)
        integrator(batched, nitn=8, neval=adapt // 8)
        return float(integrator(batched, nitn=4, neval=count // 4).mean)

    name = f"VEGAS on a peak in 4 dimensions, adaptation included, {points} points"
    peers = [Peer("vegas", theirs, goal)]
    return Job(name, 1, ours, peers, lambda value: near(value, truth, 1e-5), truth, 20)


def keister_job(count: int = 2**18, dim: int = 9) -> Job:
    truth = math.pi ** (dim / 2) * special.hyp1f1(dim / 2, 0.5, -0.25)
    normal, scale = mc.Normal(np.zeros(dim), 0.5**0.5), math.pi ** (dim / 2)

    def keister(x: Array) -> Array:
        return scale * jnp.cos(jnp.linalg.norm(x))

    def on_cube(u: np.ndarray) -> np.ndarray:
        z = special.ndtri(np.clip(u, 1e-12, 1 - 1e-12))
        return scale * np.cos(np.sqrt(np.einsum("i...,i...->...", z, z) / 2))

    def by_scipy(_: Array) -> float:
        options = {"n_points": count // 8, "qrng": stats.qmc.Sobol(dim, rng=RNG)}
        return float(integrate.qmc_quad(on_cube, np.zeros(dim), np.ones(dim), **options).integral)

    def by_qmcpy(_: Array) -> float:
        # One long sequence with its own error bound, which is QMCPy's most accurate form.
        problem = qmcpy.Keister(qmcpy.DigitalNetB2(dim, seed=int(RNG.integers(2**31))))
        with warnings.catch_warnings(action="ignore"):
            return float(qmcpy.CubQMCNetG(problem, abs_tol=1e3, n_init=count).integrate()[0])

    return Job(
        "Keister's integral, 9 dimensions, 2^18 Sobol points",
        1,
        lambda key: mc.expectation(key, keister, normal, count, points="sobol").value,
        [Peer("SciPy `qmc_quad`", by_scipy, 2), Peer("QMCPy", by_qmcpy, 2)],
        lambda value: near(value, truth, 0.2),
        truth,
        60,
    )


def asian_job(steps: int = 128, count: int = 2**17) -> Job:
    """Both average the prices at the ends of the steps, and build paths by principal components."""
    spot, rate, sigma, times = 2.0, 0.02, 0.1, np.arange(1, steps + 1) / steps
    paths, drift = mc.BrownianMotion(times), (rate - sigma**2 / 2) * times.astype(np.float32)

    def payoff(path: Array) -> Array:
        return math.exp(-rate) * spot * jnp.maximum(jnp.mean(jnp.expm1(drift + sigma * path)), 0)

    def price(key: Array, count: int = count) -> Array:
        return mc.expectation(key, payoff, paths, count, points="sobol").value

    def by_qmcpy(count: int) -> Contender:
        def run(_: Array) -> float:
            points = qmcpy.DigitalNetB2(steps, seed=int(RNG.integers(2**31)))
            terms = {"volatility": sigma, "start_price": spot, "strike_price": spot}
            option = qmcpy.FinancialOption(
                points, "ASIAN", interest_rate=rate, asian_mean_quadrature_rule="RIGHT", **terms
            )
            return float(np.mean(option.f(points.gen_samples(count))))

        return run

    truth = float(price(jax.random.key(1), 2**24))  # Its error is a fiftieth of those compared.
    peer = Peer("QMCPy", by_qmcpy(count), 5)
    name = "an Asian call, 128 steps, 2^17 Sobol points"
    return Job(name, 1, price, [peer], lambda value: near(value, truth, 1e-4), truth, 30)


def from_numpy_job(is_batched: bool) -> Job:
    """The peer calls the function itself, and makes the same estimate with a function in JAX."""
    size, normal = 4096 if is_batched else 20_000, mc.Normal(np.zeros(10))
    points = RNG.standard_normal((size, 10))

    def first(x: Any) -> Any:
        end = time.perf_counter() + 0.01 * is_batched
        while time.perf_counter() < end:
            pass
        return x[..., 0]

    def without_wrapper(key: Array) -> Array:
        for each in [points] if is_batched else points:
            first(each)
        return mc.expectation(key, lambda x: x[0], normal, size).value

    wrapped = mc.from_numpy(first, batched=is_batched)
    return Job(
        "`from_numpy`, " + ("a batch of 4,096 that takes 10 ms" if is_batched else "per point"),
        1 if is_batched else size,
        lambda key: mc.expectation(key, wrapped, normal, size).value,
        [Peer("the same work without it", without_wrapper, 0.91 if is_batched else None)],
        lambda value: near(value, 0, 0.1),
        min_rounds=30,
    )


def jobs() -> Iterator[Job]:
    yield from (
        self_normalised_job(),
        sobol_job(),
        peak_job("iid", None),
        peak_job("sobol", 5),
        keister_job(),
        asian_job(),
        from_numpy_job(False),
        from_numpy_job(True),
    )
