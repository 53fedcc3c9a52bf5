"""Pareto smoothing. Times are per weight."""

import warnings
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

import jaxmc as mc
from speed.harness import RNG, Job, Peer, near

with warnings.catch_warnings(action="ignore"):
    import arviz


def psis_job(name: str, shape: tuple[int, ...], ours: Any) -> Job:
    host = 0.4 * RNG.standard_exponential(shape, np.float32)
    device = jax.device_put(host)
    expected = np.asarray(arviz.psislw(host.astype(float))[1])
    peer = Peer("ArviZ", lambda _: arviz.psislw(host), 4)
    return Job(
        name, host.size, lambda _: ours(device), [peer], lambda r: near(r[1], expected, 1e-3)
    )


def jobs() -> Iterator[Job]:
    yield psis_job("`psis`, 2^20 weights", (2**20,), mc.psis)
    yield psis_job("`psis`, 1,000 x 4,000 under `vmap`", (1000, 4000), jax.jit(jax.vmap(mc.psis)))
