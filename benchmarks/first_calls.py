"""Time first calls in new processes, and eager calls beside jitted ones; print Markdown tables."""

import argparse
import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxmc as mc

ROOT = Path(__file__).resolve().parent.parent
RELEASE = "f26cba2"
DRAWS = 10_000
OBSERVATIONS = np.random.default_rng(0).normal(size=100).cumsum()


def by_hand(key: jax.Array) -> jax.Array:
    def one(key: jax.Array) -> jax.Array:
        def attempt(state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
            key, first, second = jax.random.split(state[0], 3)
            x, u = jax.random.uniform(first), jax.random.uniform(second)
            return key, x, jnp.log(u) < 1.7 * jnp.log(x) + 5.3 * jnp.log1p(-x) + 3.8

        return jax.lax.while_loop(lambda state: ~state[2], attempt, (key, 0.0, False))[1]

    return jax.jit(lambda key: jax.vmap(one)(jax.random.split(key, DRAWS)))(key)


def rejection(key: jax.Array, a: float = 1.7, count: int = DRAWS, **options: Any) -> Any:
    """Draws from Beta(a + 1, 6.3), through a new lambda each time."""
    return mc.rejection_sample(
        key, lambda x: a * jnp.log(x) + 5.3 * jnp.log1p(-x), mc.Uniform(0, 1), count, **options
    )


def importance(key: jax.Array, count: int = DRAWS) -> Any:
    proposal = mc.Normal(np.zeros(3), 2)
    return mc.importance_sample(key, lambda x: -0.5 * jnp.sum((x - 1) ** 2), proposal, count)


def integral(key: jax.Array, count: int = 100_000) -> Any:
    return mc.integrate(key, lambda x: 4 / (1 + x * x), mc.Uniform(0, 1), count)


def filtered(key: jax.Array, count: int = 1000) -> Any:
    model = mc.Normal(), lambda x, t: mc.Normal(x, 1), lambda x, y, t: -0.5 * (x - y) ** 2
    return mc.particle_filter(key, *model, OBSERVATIONS, count)


def tempered(key: jax.Array, count: int = 2000) -> Any:
    proposal = mc.Normal(np.zeros(4), 1)
    # The earlier release, which this script also times, has no check to turn off.
    options = {"check": False} if hasattr(mc, "sample_posterior") else {}
    return mc.smc_sample(key, lambda x: -0.5 * jnp.sum((x / 0.1) ** 2), proposal, count, **options)


def with_leaves(key: jax.Array, method: Callable[..., Any], count: int) -> Any:
    proposal = {f"x{i}": mc.Normal(0, 1.01) for i in range(count)}
    return method(key, lambda x: -0.5 * sum(v * v for v in x.values()), proposal, 1000)


def wavy(key: jax.Array) -> Any:
    return mc.rejection_sample(key, lambda x: jnp.sin(7 * x) - x * x, mc.Uniform(0, 1), DRAWS)


# In the order that one process makes them: the call, the most units it may take, the true mean.
REJECTIONS = {
    "the first call in a process": (rejection, 2, 0.3),
    "the same code in a new lambda": (rejection, 0.15, 0.3),
    "a changed constant": (lambda key: rejection(key, 2.7), 0.15, 0.37),
    "another count": (lambda key: rejection(key, count=2 * DRAWS), 0.15, 0.3),
    "a different target": (wavy, 0.5, 0.3242),
}
# The call, and whether its result is right.
FIRST_CALLS: dict[str, tuple[Callable[..., Any], Callable[[Any], Any]]] = {
    "`importance_sample` and `summary`": (
        lambda key: importance(key).summary(),
        lambda text: "look reliable" in text,
    ),
    "`integrate`": (integral, lambda area: abs(area.value - np.pi) < 0.01),
    "`numerical_inverse`": (
        lambda _: mc.numerical_inverse(lambda x: -(x**4)),
        lambda distribution: abs(distribution.log_normalizer - 0.594875) < 1e-4,
    ),
    "`particle_filter`": (filtered, lambda result: abs(result.log_likelihood + 70.9) < 2),
    "unchecked `smc_sample`": (
        tempered,
        lambda result: abs(result.log_normalizer.value + 5.535) < 0.5,
    ),
}
SMALL = {
    "`rejection_sample`, 1,000 draws under a given bound": lambda key: rejection(
        key, count=1000, log_bound=-3.8
    ),
    "`rejection_sample`, 1,000 draws with no bound": lambda key: rejection(key, count=1000),
    "`importance_sample` and a mean, 1,000 draws": lambda key: importance(key, 1000).expectation(),
    "`integrate`, 1,000 points": lambda key: integral(key, 1000),
    "`particle_filter`, 100 particles and 100 steps": lambda key: filtered(key, 100),
    "unchecked `smc_sample`, 256 particles": lambda key: tempered(key, 256),
}
LONG = {
    "`rejection_sample`, 2^24 draws": lambda key: rejection(key, count=2**24, log_bound=-3.8),
    "`rejection_sample`, 1 in 3,000 accepted": lambda key: rejection(key, log_bound=3),
    "`importance_sample`, 2^23 draws": lambda key: importance(key, 2**23),
    "`integrate`, 2^26 points": lambda key: integral(key, 2**26),
    "`particle_filter`, 2^19 particles": lambda key: filtered(key, 2**19),
    "unchecked `smc_sample`, 2^16 particles": lambda key: tempered(key, 2**16),
}


def timed(call: Callable[..., Any], *arguments: Any) -> tuple[float, Any]:
    start = time.perf_counter()
    result = jax.block_until_ready(call(*arguments))
    return time.perf_counter() - start, result


def as_child(job: str) -> list[float]:
    """Seconds for each of the job's calls. Starting JAX itself is not counted."""
    key = jax.block_until_ready(jax.random.key(0))
    if job.startswith("leaves"):
        _, method, count = job.split()
        return [timed(with_leaves, key, getattr(mc, method), int(count))[0]]
    if job in FIRST_CALLS:
        seconds, result = timed(FIRST_CALLS[job][0], key)
        assert FIRST_CALLS[job][1](result), result
        return [seconds]
    times = [timed(by_hand, key)[0]]
    for call, _, mean in REJECTIONS.values():
        seconds, result = timed(call, key)
        assert abs(np.mean(np.asarray(result.samples)) - mean) < 0.01, result
        times.append(seconds)
    return times


def in_new_process(package: Path, *command: Any) -> tuple[float, str]:
    environment = {**os.environ, "PYTHONPATH": str(package), "JAX_COMPILATION_CACHE_DIR": ""}
    return timed(lambda: subprocess.check_output([sys.executable, *command], env=environment))


def first_call(package: Path, job: str) -> list[float]:
    if job == "the demo":
        return [in_new_process(package, package / "examples" / "demo.py")[0]]
    return list(json.loads(in_new_process(package, __file__, "--child", job)[1]))


def row(*cells: str, missed: Any) -> None:
    print(f"| {' | '.join(cells)}{' (missed)' if missed else ''} |", flush=True)


def in_units(rounds: int) -> None:
    times = np.array([first_call(ROOT, "rejection") for _ in range(rounds)])
    unit, *seconds = np.median(times, axis=0)
    print(f"| `rejection_sample`, no bound | time | in units of {unit:.2f} s | at most |")
    print("|---|--:|--:|---|")
    units = np.median(times[:, 1:] / times[:, :1], axis=0)
    for (name, (_, goal, _)), own, ratio in zip(REJECTIONS.items(), seconds, units, strict=True):
        row(name, f"{own:.3f} s", f"{ratio:.2f}", f"{goal:g}", missed=ratio > goal)


def against_release(rounds: int) -> None:
    archive = subprocess.run(
        ["git", "archive", RELEASE], cwd=ROOT, capture_output=True, check=False
    )
    if archive.returncode:
        print(f"Comparing with release {RELEASE} needs a clone that has its commit.")
        return
    print(f"| first call | now | release {RELEASE} | ratio | goal |\n|---|--:|--:|--:|---|")
    with (
        tempfile.TemporaryDirectory() as old,
        tarfile.open(fileobj=io.BytesIO(archive.stdout)) as tar,
    ):
        tar.extractall(old, filter="data")
        for job, goal in {"the demo": 1.5, **dict.fromkeys(FIRST_CALLS, 1)}.items():
            pairs = [first_call(ROOT, job) + first_call(Path(old), job) for _ in range(rounds)]
            ratio = np.median([then / now for now, then in pairs])
            seconds = (f"{each:.1f} s" for each in np.median(pairs, axis=0))
            row(job, *seconds, f"{ratio:.1f}", f"{goal:g}", missed=ratio < goal)


def by_leaves(rounds: int) -> None:
    print("| first call | 20 leaves | 200 leaves | ratio | at most |\n|---|--:|--:|--:|---|")
    for name in ("importance_sample", "rejection_sample", "expectation"):
        jobs = [f"leaves {name} {count}" for count in (20, 200)]
        pairs = np.array([[first_call(ROOT, job)[0] for job in jobs] for _ in range(rounds)])
        ratio = np.median(pairs[:, 1] / pairs[:, 0])
        seconds = (f"{each:.1f} s" for each in np.median(pairs, axis=0))
        row(f"`{name}`", *seconds, f"{ratio:.1f}", "5", missed=ratio > 5)


def repeated(rounds: int) -> None:
    keys = list(jax.random.split(jax.random.key(0), 5 * rounds))
    print("| a repeated small call | time | at most |\n|---|--:|---|")
    for name, call in SMALL.items():
        seconds = np.median([timed(call, key)[0] for key in keys])
        row(name, f"{1e3 * seconds:.1f} ms", "10 ms", missed=seconds > 0.01)


def against_jit(rounds: int) -> None:
    keys = list(jax.random.split(jax.random.key(0), rounds + 1))
    print("| a long eager call | time | share of jitted speed | goal |\n|---|--:|--:|---|")
    for name, call in LONG.items():
        both = call, jax.jit(call)
        times = np.array([[timed(each, key)[0] for each in both] for key in keys])[1:]
        fraction = np.median(times[:, 1] / times[:, 0])
        row(
            name,
            f"{np.median(times[:, 0]):.2f} s",
            f"{fraction:.2f}",
            "0.75",
            missed=fraction < 0.75,
        )


def main() -> None:
    tables = {
        "units": in_units,
        "release": against_release,
        "leaves": by_leaves,
        "small": repeated,
        "long": against_jit,
    }
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter
    )
    parser.add_argument("tables", nargs="*", default=list(tables), help=", ".join(tables))
    parser.add_argument("--rounds", type=int, default=7, help="the fewest timed rounds")
    parser.add_argument("--child", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if unknown := set(arguments.tables) - set(tables):
        parser.error(f"unknown tables: {', '.join(unknown)}")
    if arguments.child:
        print(json.dumps(as_child(arguments.child)))
        return
    for name in arguments.tables:
        tables[name](arguments.rounds)
        print()


if __name__ == "__main__":
    main()
