"""Marks in a kernel that tell an eager call where to cut it into separately compiled pieces.

They change nothing under a caller's `jit`, `vmap` or `grad`, where a kernel stays one program. So
each algorithm is written once. `schedule` reads the marks.
"""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._core.compiling.compilation import kernel
from jaxmc._core.compiling.marks import EITHER_WAY, LIGHT_STAGE, ON_HOST, STAGE, WHOLE
from jaxmc._core.compiling.platforms import materialize
from jaxmc._core.types import PyTree

P = ParamSpec("P")
R = TypeVar("R")
T = TypeVar("T")


def stage(function: Callable[P, R]) -> Callable[P, R]:
    """A kernel that is compiled apart from its caller, and so shared with every other caller."""
    return kernel(staged=True, name=STAGE)(function)


def light_stage(function: Callable[P, R]) -> Callable[P, R]:
    """A stage that may be compiled in haste even inside a loop, since no draw hangs on its bits."""
    return kernel(staged=True, name=LIGHT_STAGE)(function)


def unfused_stage(function: Callable[P, R]) -> Callable[P, R]:
    """A light stage whose results are computed into memory, even under a caller's `jit`.

    XLA would otherwise copy a long chain of small operations into each of their many readers.
    """

    @functools.wraps(function)
    def unfused(*args: P.args, **options: P.kwargs) -> R:
        return jax.tree.map(materialize, function(*args, **options))  # type: ignore[no-any-return]

    return light_stage(unfused)


def stage_in_place(function: Callable[P, R]) -> Callable[P, R]:
    """A stage that overwrites its first argument, which nothing else may then use."""
    return kernel(name=STAGE, donates=True)(function)


def apart(function: Callable[[], R]) -> R:
    """Call a closure as a light stage."""

    def run() -> R:
        return function()

    run.__name__ = LIGHT_STAGE + getattr(function, "__name__", "")
    result: R = jax.jit(run)()
    return result


def repeat(is_running: Callable[[T], Array], step: Callable[[T], T], state: T) -> T:
    """`lax.while_loop` over stages, with the host taking each turn."""
    with jax.named_scope(ON_HOST):
        return lax.while_loop(is_running, step, state)


def repeat_at_length(is_running: Callable[[T], Array], step: Callable[[T], T], state: T) -> T:
    """`repeat`, which becomes `long_loop` if it goes on for long.

    No bit may depend on which ran, so stages must materialise any floats that they pass on, and
    light ones must do only exact arithmetic.
    """
    with jax.named_scope(EITHER_WAY):
        return lax.while_loop(is_running, step, state)


def long_loop(is_running: Callable[[T], Array], step: Callable[[T], T], state: T) -> T:
    """`lax.while_loop` as one piece, which comes back to the host often enough for Ctrl-C."""
    with jax.named_scope(WHOLE):
        return lax.while_loop(is_running, step, state)


def long_scan(
    step: Callable[[T, PyTree], tuple[T, PyTree]], carry: T, rows: PyTree
) -> tuple[T, PyTree]:
    """The same for `lax.scan`."""
    with jax.named_scope(WHOLE):
        return lax.scan(step, carry, rows)


def long_for(count: int, step: Callable[[Array, T], T], state: T) -> T:
    """The same for `lax.fori_loop`."""
    if count == 1:
        return step(jnp.int32(0), state)
    with jax.named_scope(WHOLE):
        last: T = lax.fori_loop(0, count, step, state)
    return last


def long_map(
    function: Callable[[PyTree], PyTree], rows: PyTree, batch_size: int | None = None
) -> PyTree:
    """The same for `lax.map`."""
    if batch_size is None and len(jax.tree.leaves(rows)[0]) == 1:
        return jax.tree.map(lambda y: y[None], function(jax.tree.map(lambda x: x[0], rows)))
    with jax.named_scope(WHOLE):
        return lax.map(function, rows, batch_size=batch_size)


def if_needed(is_needed: Array, then: Callable[[], T], otherwise: Callable[[], T]) -> T:
    """`lax.cond`, whose branches are compiled only once they are taken."""
    with jax.named_scope(ON_HOST):
        return lax.cond(is_needed, then, otherwise)
