"""Time and peak memory as jobs grow, and two CPU devices against one."""

import argparse
import math
import resource
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxmc as mc


def skewed(x: jax.Array) -> jax.Array:
    return 2.7 * jnp.log(x) + 6.3 * jnp.log((1 - x) / (1 + x))


def reject(count: float, mesh: Any = None) -> Any:
    return mc.rejection_sample(
        jax.random.key(0), skewed, mc.Uniform(), count, log_bound=-6.898, mesh=mesh
    )


def stream(count: float, mesh: Any = None) -> Any:
    return mc.integrate(jax.random.key(0), jnp.exp, mc.Uniform(), count, mesh=mesh)


def thousand_dimensions() -> Any:
    target, proposal = (mc.Normal(np.zeros(1000), scale) for scale in (1, 1.01))
    return mc.rejection_sample(
        jax.random.key(0), target.log_prob, proposal, 50, log_bound=1000 * math.log(1.01)
    )


def regression_envelope() -> Any:
    """The posterior of `examples/demo.py`."""
    from statsmodels.datasets import spector  # It would add to every job's memory.

    data, prior = spector.load(), mc.Normal(np.zeros(4), 2.5)
    features = ((data.exog - data.exog.mean()) / data.exog.std()).to_numpy()

    def log_posterior(beta: jax.Array) -> jax.Array:
        logits = beta[0] + features @ beta[1:]
        likelihood = jnp.sum(data.endog.to_numpy() * logits - jax.nn.softplus(logits))
        return prior.log_prob(beta) + likelihood

    return mc.box_envelope(log_posterior, np.full(4, -20), 20)


def orthant() -> Any:
    return mc.truncated_gaussian_sample(
        jax.random.key(0), 0, 0.5 + np.eye(1000) / 2, 0, np.inf, 1e4
    )


JOBS: dict[str, Callable[[], Any]] = {
    "rejection, 1e6 draws": lambda: reject(1e6),
    "rejection, 1e7 draws": lambda: reject(1e7),
    "rejection, 50 draws at 1 in 20,959, 1,000 dimensions": thousand_dimensions,
    "box_envelope, the demo's posterior": regression_envelope,
    "a truncated Gaussian, 1e4 draws in 1,000 dimensions": orthant,
    "integration, 1e9 evaluations": lambda: stream(1e9),
}


def seconds(run: Callable[[], Any]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(run())
    return time.perf_counter() - start


def compare_devices() -> None:
    jax.config.update("jax_num_cpu_devices", 2)
    mesh = jax.make_mesh((2,), ("devices",), devices=jax.devices("cpu"))
    for name, job, count in [
        ("rejection, 2^22 draws", reject, 2**22),
        ("integration, 2^25 evaluations", stream, 2**25),
    ]:
        with jax.default_device(jax.devices("cpu")[0]):
            rounds = [
                [seconds(lambda m=m, j=job, n=count: j(n, m)) for m in (None, mesh)]
                for _ in range(10)
            ]
        ratio = statistics.median(one / two for one, two in rounds[1:])
        print(f"{name}: two CPU devices are {ratio:.2f} times as fast as one")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter
    )
    parser.add_argument(
        "job",
        nargs="?",
        choices=[*JOBS, "devices"],
        metavar="job",
        help="one job by its name; None for all",
    )
    job = parser.parse_args().job
    if job is None:
        for name in [*JOBS, "devices"]:
            subprocess.run([sys.executable, __file__, name], check=True)
    elif job == "devices":
        compare_devices()
    else:
        first, again = seconds(JOBS[job]), seconds(JOBS[job])
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
            2**20 if sys.platform == "darwin" else 2**10
        )
        print(
            f"{job}: {again:.3g} s (first call {first:.3g} s), "
            f"process peak {peak:.0f} MB, on {jax.devices()[0].device_kind}"
        )


if __name__ == "__main__":
    main()
