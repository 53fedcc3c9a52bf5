"""Spare a host function the points that an adaptive method revisits, and count the rest."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax.numpy as jnp

from jaxmc._core.estimate import Estimate
from jaxmc._core.host.supervision import remembering
from jaxmc._core.status import is_traced

P = ParamSpec("P")
R = TypeVar("R")


def evaluates_once(method: Callable[P, R]) -> Callable[P, R]:
    """In an eager call, evaluate no point twice, and report the host's own count as `num_evals`.

    A plain average must not use this, because its function may be a random simulator.
    """

    @functools.wraps(method)
    def call(*args: P.args, **options: P.kwargs) -> R:
        with remembering() as memos:
            result = method(*args, **options)
        if not memos or is_traced(result):
            return result
        return _with_count(result, max(memo.num_evals for memo in memos.values()))  # type: ignore[no-any-return]

    return call


def _with_count(result: Any, count: int) -> Any:
    """Set `num_evals` in a record or a named tuple, and in each `Estimate` among its fields."""
    fields = result._asdict() if hasattr(result, "_asdict") else vars(result)
    changes = {name: _with_count(x, count) for name, x in fields.items() if isinstance(x, Estimate)}
    if "num_evals" in fields:
        changes["num_evals"] = jnp.full_like(fields["num_evals"], count)
    return result._replace(**changes)
