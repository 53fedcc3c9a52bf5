"""Rare events with 200,000 evaluations, beside OpenTURNS's subset sampling."""

import functools
import math
from collections.abc import Callable, Iterator

import numpy as np
import openturns as ot
from reliability import PROBLEMS

import jaxmc as mc
from speed.harness import Job, Peer, near

COUNT = 200_000


def four_branch(x: np.ndarray) -> np.ndarray:
    along, across = np.abs(x[:, 0] + x[:, 1]), np.abs(x[:, 0] - x[:, 1])
    return np.minimum(3 + 0.1 * across**2 - along / math.sqrt(2), 7 / math.sqrt(2) - across)


# OpenTURNS gets each limit state as a formula and as a NumPy function, and uses the better.
FORMS: dict[str, tuple[int, str, Callable[[np.ndarray], np.ndarray]]] = {
    "four-branch": (
        2,
        "min(3 + 0.1 * (x0 - x1)^2 - abs(x0 + x1) / sqrt(2), 7 / sqrt(2) - abs(x0 - x1))",
        four_branch,
    ),
    "RP107": (
        10,
        "5 * sqrt(10) - " + " - ".join(f"x{i}" for i in range(10)),
        lambda x: 5 * 10**0.5 - x.sum(axis=1),
    ),
    "RP111": (2, "12.5 - abs(x0 * x1)", lambda x: 12.5 - np.abs(x[:, 0] * x[:, 1])),
}


def by_subsets(function: ot.Function, truth: float, _: object) -> float:
    inputs = ot.RandomVector(ot.Normal(function.getInputDimension()))
    event = ot.ThresholdEvent(ot.CompositeRandomVector(function, inputs), ot.LessOrEqual(), 0)
    search = ot.SubsetSampling(event)
    search.setConditionalProbability(0.1)
    search.setMaximumOuterSampling(10)
    search.setBlockSize(COUNT // math.ceil(-math.log10(truth)) // 100 * 10)
    search.run()
    return search.getResult().getProbabilityEstimate()


def jobs() -> Iterator[Job]:
    for name, (dim, formula, by_numpy) in FORMS.items():
        limit_state, inputs, truth = PROBLEMS[name]
        functions = {
            "a formula": ot.SymbolicFunction([f"x{i}" for i in range(dim)], [formula]),
            "NumPy": ot.PythonFunction(
                dim, 1, func_sample=lambda x, g=by_numpy: g(np.asarray(x))[:, None]
            ),
        }
        rivals = {form: functools.partial(by_subsets, f, truth) for form, f in functions.items()}
        yield Job(
            f"`rare_event`, {name}, 200,000 evaluations",
            1,
            lambda key, g=limit_state, x=inputs: mc.rare_event(key, g, x, COUNT).probability.value,
            [Peer("OpenTURNS's subset sampling", rivals["NumPy"], 10, rivals=rivals)],
            lambda value, truth=truth: near(value, truth, truth / 2),
            truth=truth,
            min_rounds=30,
        )
