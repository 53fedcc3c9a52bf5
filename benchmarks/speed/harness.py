"""Time contenders in turn, check each result, and report the ratio of their median times."""

import contextlib
import functools
import platform
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

HEADER = (
    "| job | device | jaxmc | first call | peer | peer's time | ratio | goal |\n"
    "|---|---|--:|--:|---|--:|--:|---|"
)
KEYS = list(jax.random.split(jax.random.key(0), 256))
# Under `vmap`, an rbg key draws from the first key alone, and a `while_loop` may then never end.
PER_LANE_KEY = ("threefry2x32", "philox4x32")
ANY_KEY = (*PER_LANE_KEY, "rbg", "unsafe_rbg")
PILOT_RUNS = 8
RNG = np.random.default_rng(0)

# A contender takes a key, which those outside JAX ignore.
Contender = Callable[[jax.Array], Any]


class Peer(NamedTuple):
    name: str
    run: Contender
    goal: float | None = None
    fraction: float = 1.0  # The share of the job that a very slow peer does.
    keys: tuple[str, ...] = ()  # For a peer in JAX, the kinds of key. It is given its fastest.
    rivals: Mapping[str, Contender] = {}  # Other settings of it. The best one is timed.


class Job(NamedTuple):
    name: str
    items: int
    ours: Contender
    peers: list[Peer]
    is_right: Callable[[Any], Any]
    truth: float | None = None  # If given, the ratio is of 1 / (squared error x time).
    min_rounds: int = 1


def device_name() -> str:
    device = jax.devices()[0]
    if device.platform != "cpu":
        return str(device.device_kind)
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    models = [line.split(":")[1].strip() for line in lines if line.startswith("model name")]
    return f"{len(models)} cores of {models[0]}" if models else platform.processor()


def timed(run: Contender, key: jax.Array) -> tuple[float, Any]:
    start = time.perf_counter()
    result = jax.block_until_ready(run(key))
    return time.perf_counter() - start, result


def near(value: Any, truth: Any, tolerance: float) -> bool:
    return bool(np.all(np.abs(np.asarray(value, float) - truth) < tolerance))


def has_moments(mean: float, sd: float) -> Callable[[Any], bool]:
    def check(draws: Any) -> bool:
        x = np.asarray(draws, float)
        error = sd / x.size**0.5
        return near(x.mean(), mean, 5 * error) and near(x.std(), sd, 8 * error)

    return check


@functools.cache
def _keys_of_kind(kind: str) -> dict[int, jax.Array]:
    own = jax.random.split(jax.random.key(0, impl=kind), len(KEYS))
    return dict(zip(map(id, KEYS), own, strict=True))


def _with_keys(kind: str, run: Contender) -> Contender:
    keys = _keys_of_kind(kind)
    return lambda key: run(keys[id(key)])


def at_its_best(peer: Peer, truth: float | None) -> Peer:
    """With its best settings and key, chosen on runs that are not counted afterwards."""

    def cost(run: Contender, by_error: bool) -> float:
        timed(run, KEYS[-1])
        pilots = [timed(run, key) for key in KEYS[-(PILOT_RUNS if by_error else 3) :]]
        square = np.mean([(float(y) - truth) ** 2 for _, y in pilots]) if by_error else 1
        return float(np.nan_to_num(square, nan=np.inf) * np.median([time for time, _ in pilots]))

    run, notes = peer.run, []
    if peer.rivals:
        notes.append(min(peer.rivals, key=lambda name: cost(peer.rivals[name], truth is not None)))
        run = peer.rivals[notes[0]]
    if peer.keys:
        costs = {}
        for kind in peer.keys:
            with contextlib.suppress(NotImplementedError):  # As `jax.random.poisson` is, for most.
                costs[kind] = cost(_with_keys(kind, run), False)
        notes.append(min(costs, key=costs.__getitem__))
        run = _with_keys(notes[-1], run)
    return peer._replace(name=peer.name + (f" ({'; '.join(notes)})" if notes else ""), run=run)


def measure(job: Job, rounds: int) -> str:
    job = job._replace(peers=[at_its_best(peer, job.truth) for peer in job.peers])
    contenders = [Peer("jaxmc", job.ours), *job.peers]
    first_call, *_ = [timed(contender.run, KEYS[-1])[0] for contender in contenders]
    rounds = max(rounds, job.min_rounds)
    seconds, errors = np.zeros((2, rounds, len(contenders)))
    wrong = [0] * len(contenders)
    for number in range(rounds):
        for column, contender in enumerate(contenders):
            elapsed, result = timed(contender.run, KEYS[number])
            wrong[column] += not job.is_right(result)
            if wrong[0]:
                raise AssertionError(f"jaxmc got {job.name!r} wrong: {result}")
            seconds[number, column] = elapsed / contender.fraction
            errors[number, column] = 1 if job.truth is None else float(result) - job.truth
    squares = np.mean(errors**2, axis=0)
    costs = np.median(seconds, axis=0) * squares
    ratios = costs / costs[0]

    def cost(column: int) -> str:
        error = "" if job.truth is None else f", error {squares[column] ** 0.5:.1e}"
        return duration(np.median(seconds[:, column]) / job.items) + error

    rows = []
    for column, peer in enumerate(job.peers, start=1):
        goal = "" if peer.goal is None else f"{peer.goal:g}"
        goal += " (missed)" if peer.goal and ratios[column] < peer.goal else ""
        own = [job.name, jax.devices()[0].device_kind, cost(0), f"{first_call:.1f} s"]
        ratio = f"{ratios[column]:,.{1 if ratios[column] < 20 else 0}f}"
        name = peer.name + (f" (wrong in {wrong[column]} of {rounds})" if wrong[column] else "")
        cells = [*(own if column == 1 else [""] * 4), name, cost(column), ratio, goal]
        rows.append(f"| {' | '.join(cells)} |")
    return "\n".join(rows)


def duration(seconds: float) -> str:
    unit, scale = next((u for u in [("ns", 1e9), ("µs", 1e6)] if seconds * u[1] < 999), ("ms", 1e3))
    return f"{float(f'{seconds * scale:.3g}'):g} {unit}"
