"""Print a result beside its exact value, and stop if they disagree."""

import itertools
from typing import Any

import jax

import jaxmc as mc

_seeds = itertools.count()


def fresh_key() -> jax.Array:
    return jax.random.key(next(_seeds))


def show(label: str, result: Any, exact: float, tolerance: float | None = None) -> None:
    """An `Estimate` must be within five standard errors, and a number within `tolerance`."""
    is_estimate = isinstance(result, mc.Estimate)
    text = str(result) if is_estimate else f"{float(result):.7g}"
    print(f"{label:<58}{text:<28}exact {exact:.7g}")
    allowed = 5 * result.stderr if tolerance is None else tolerance
    assert abs(float(result) - exact) <= allowed, f"{label} is off"
