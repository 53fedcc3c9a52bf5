"""Reliability problems with known failure probabilities.

The first ten are from otbenchmark (Baudin and others), after the 2019 Black-box Reliability
Challenge (Rozsas and Slobbe). Their probabilities were recomputed by closed form or quadrature,
and RP14's from 3e7 plain draws.
"""

import argparse
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxmc as mc

ROOT_2 = math.sqrt(2)


class Problem(NamedTuple):
    limit_state: Callable
    distribution: object
    probability: float


def normals(dim: int) -> mc.Normal:
    return mc.Normal(np.zeros(dim), 1.0)


def four_branch(x: Array) -> Array:
    along, across = jnp.abs(x[0] + x[1]), jnp.abs(x[0] - x[1])
    return jnp.minimum(3 + 0.1 * across**2 - along / ROOT_2, 7 / ROOT_2 - across)


def rp14(x: Array) -> Array:
    strength, diameter, load, span, torque = x
    return strength - 32 / (math.pi * diameter**3) * jnp.sqrt((load * span) ** 2 / 16 + torque**2)


def rp110(x: Array) -> Array:
    first = jnp.where(x[0] <= 3.5, 0.85 - 0.1 * x[0], 4 - x[0])
    return jnp.minimum(first, jnp.where(x[1] <= 2, 2.3 - x[1], 0.5 - 0.1 * x[1]))


GUMBEL_SCALE = 350 * math.sqrt(6) / math.pi
GUMBEL_LOC = 1500 - np.euler_gamma * GUMBEL_SCALE
SHAFT = (
    mc.Uniform(70, 80),
    mc.Normal(39, 0.1),
    mc.Gumbel(GUMBEL_LOC, GUMBEL_SCALE),
    mc.Normal(400, 0.1),
    mc.Normal(250_000, 35_000),
)
PROBLEMS = {
    "four-branch": Problem(four_branch, normals(2), 2.222795e-3),
    "RP14": Problem(rp14, SHAFT, 7.73e-4),
    "RP22": Problem(
        lambda x: 2.5 - (x[0] + x[1]) / ROOT_2 + 0.1 * (x[0] - x[1]) ** 2, normals(2), 4.207306e-3
    ),
    "RP31": Problem(lambda x: 2 - x[1] + 256 * x[0] ** 4, normals(2), 3.226681e-3),
    "RP33": Problem(lambda x: jnp.minimum(3 * 3**0.5 - x.sum(), 3 - x[2]), normals(3), 2.575598e-3),
    "RP63": Problem(lambda x: 0.1 * jnp.sum(x[1:] ** 2) - 4.5 - x[0], normals(100), 3.769436e-4),
    "RP75": Problem(lambda x: 3 - x[0] * x[1], normals(2), 9.819299e-3),
    "RP107": Problem(lambda x: 5 * 10**0.5 - x.sum(), normals(10), 2.866516e-7),
    "RP110": Problem(rp110, normals(2), 3.195788e-5),
    "RP111": Problem(lambda x: 12.5 - jnp.abs(x[0] * x[1]), normals(2), 8.035086e-7),
    "Z > 10": Problem(lambda z: 10 - z, mc.Normal(), 7.619853e-24),
}


def main() -> None:
    parser = argparse.ArgumentParser(
        description="Print the error and the coverage of rare_event on each problem.",
        formatter_class=argparse.ArgumentDefaultsHelpFormatter,
    )
    parser.add_argument("--runs", type=int, default=100, help="runs of each problem")
    parser.add_argument("--evals", type=float, default=2e5, help="evaluations in each run")
    parser.add_argument("--seed", type=int, default=0, help="of the keys")
    arguments = parser.parse_args()
    print("| problem | probability | error | covered | doubted or failed |\n|---|--:|--:|--:|--:|")
    for name, (limit_state, inputs, truth) in PROBLEMS.items():
        rows = []
        for key in jax.random.split(jax.random.key(arguments.seed), arguments.runs):
            found = mc.rare_event(key, limit_state, inputs, arguments.evals, throw=False)
            lower, upper = found.probability.interval()
            error, is_flagged = float(found.probability) / truth - 1, found.doubt | found.status
            rows.append([error**2, lower <= truth <= upper, bool(is_flagged)])
        square, covered, flagged = np.mean(rows, axis=0)
        print(f"| {name} | {truth:.3g} | {square**0.5:.2%} | {covered:.0%} | {flagged:.0%} |")


if __name__ == "__main__":
    main()
