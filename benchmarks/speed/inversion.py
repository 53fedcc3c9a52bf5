"""Samplers built from a log-density alone. Times are per draw, or per table."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.stats import sampling

import jaxmc as mc
from speed.harness import RNG, Job, Peer, near
from speed.rejection import SKEWED_IS_RIGHT, skewed

COUNT = 2**22


@dataclasses.dataclass
class Skewed:
    """The target for SciPy, on plain Python floats, which are its fastest callbacks."""

    a: float = 2.7

    def pdf(self, x: float) -> float:
        return float(x**self.a * ((1 - x) / (1 + x)) ** 6.3)

    def dpdf(self, x: float) -> float:
        return self.pdf(x) * (self.a / x - 12.6 / (1 - x * x)) if 0 < x < 1 else 0.0


def scipy_inverse(a: float, resolution: float = 1e-6) -> Any:
    options = {"domain": (0, 1), "center": 0.2, "u_resolution": resolution, "random_state": RNG}
    return sampling.NumericalInversePolynomial(Skewed(a), **options)


def set_up_job(count: int = 1000, stride: int = 10) -> Job:
    powers = np.linspace(1.7, 3.7, count)

    def table(a: Array) -> Any:
        return mc.numerical_inverse(lambda x: skewed(x) + (a - 2.7) * jnp.log(x), 0, 1)

    def loop(resolution: float) -> list[Any]:
        return [scipy_inverse(float(a), resolution) for a in powers[::stride]]

    def is_right(tables: Any) -> bool:
        if isinstance(tables, list):
            return near(tables[0].ppf(0.5), median, 1e-5)
        return near(jax.tree.map(lambda x: x[0], tables.check()).icdf(0.5), median, 1e-5)

    ours, median = jax.jit(jax.vmap(table)), scipy_inverse(1.7).ppf(0.5)
    peers = [
        Peer("SciPy PINV, default accuracy", lambda _: loop(1e-10), 10, 1 / stride),
        Peer("SciPy PINV, equal accuracy", lambda _: loop(1e-6), 10, 1 / stride),
    ]
    return Job(
        "`numerical_inverse`, 1,000 set-ups under `vmap`",
        count,
        lambda _: ours(powers),
        peers,
        is_right,
    )


def jobs() -> Iterator[Job]:
    ours, theirs = mc.numerical_inverse(skewed, 0, 1), scipy_inverse(2.7)
    yield Job(
        "`numerical_inverse`, 2^22 draws",
        COUNT,
        lambda key: ours.sample(key, (COUNT,)),
        [Peer("SciPy PINV", lambda _: theirs.rvs(COUNT), 2.5)],
        SKEWED_IS_RIGHT,
    )

    def by_tdr(_: Array) -> Any:
        options = {"domain": (0, 1), "center": 0.2, "random_state": RNG}
        return sampling.TransformedDensityRejection(Skewed(), **options).rvs(COUNT)

    yield Job(
        "adaptive rejection, 2^22 draws, set-up included",
        COUNT,
        lambda key: mc.adaptive_rejection_sample(key, skewed, COUNT, lower=0, upper=1).samples,
        [Peer("SciPy TDR", by_tdr, 1.2)],
        SKEWED_IS_RIGHT,
    )
    yield set_up_job()
