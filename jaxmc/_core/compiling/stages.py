"""Annotations that tell an eager call where to cut its program into separately compiled stages.

A stage that does not involve the user's function is compiled once and reused for every later
target. The annotations change nothing under a caller's `jit`, `vmap` or `grad`, where the call is
one program, so each algorithm is written only once. `schedule.py` reads them.
"""

import functools
from collections.abc import Callable
from typing import Literal, ParamSpec, TypeAlias, TypeVar, overload

import jax
from jax import Array, lax

from jaxmc._core.compiling.annotations import (
    ADAPTIVE,
    FUSED,
    OPTIMIZED_STAGE,
    STAGE,
    STEPWISE,
    UNOPTIMIZED_STAGE,
)
from jaxmc._core.compiling.compilation import cached_jit
from jaxmc._core.compiling.platforms import materialize
from jaxmc._core.types import PyTree

P = ParamSpec("P")
R = TypeVar("R")
T = TypeVar("T")

LoopMode: TypeAlias = Literal["stepwise", "fused", "adaptive"]
_PREFIXES = {None: STAGE, True: OPTIMIZED_STAGE, False: UNOPTIMIZED_STAGE}
_LOOP_SCOPES = {"stepwise": STEPWISE, "fused": FUSED, "adaptive": ADAPTIVE}


@overload
def stage(
    function: Callable[P, R],
    /,
    *,
    optimize: bool | None = ...,
    store: bool = ...,
    donate: bool = ...,
) -> Callable[P, R]: ...
@overload
def stage(
    *, optimize: bool | None = ..., store: bool = ..., donate: bool = ...
) -> Callable[[Callable[P, R]], Callable[P, R]]: ...
def stage(
    function: Callable[..., PyTree] | None = None,
    /,
    *,
    optimize: bool | None = None,
    store: bool = False,
    donate: bool = False,
) -> Callable[..., PyTree]:
    """Compile a function separately from its caller, and share the executable with other callers.

    Args:
        function: its positional arguments are traced, and its keyword arguments are static. The
            trace of a module-level function is cached too. A closure is traced at every use.
        optimize: by default, a small stage outside any loop is compiled without optimisation. That
            is quicker to compile, but rounds differently. False allows it inside a loop too, and
            True forbids it.
        store: compute the results into memory, so that XLA fuses nothing with them, even under a
            caller's `jit`.
        donate: overwrite the first argument, which nothing else may then use.
    """
    if function is None:
        return functools.partial(stage, optimize=optimize, store=store, donate=donate)
    prefix = _PREFIXES[optimize]

    @functools.wraps(function)
    def body(*args: PyTree, **static: object) -> PyTree:
        results = function(*args, **static)
        return materialize(results) if store and results is not None else results

    if "<locals>" not in function.__qualname__:
        return cached_jit(body, staged=not donate, name=prefix, donates=donate)
    body.__name__ = prefix + function.__name__
    return jax.jit(body)


def staged_while(
    is_running: Callable[[T], Array], step: Callable[[T], T], state: T, mode: LoopMode = "stepwise"
) -> T:
    """A `lax.while_loop` that Ctrl-C can interrupt.

    | mode | an eager call |
    |---|---|
    | "stepwise" | runs the loop in Python, and calls the stages of its body one by one |
    | "fused" | compiles the loop as one executable, and runs it in chunks of 0.2 s |
    | "adaptive" | starts stepwise, and changes to fused if the loop goes on for long |

    No bit of an adaptive loop may depend on when it changed. So its stages must `store` any floats
    that they pass on, and those that are not optimised must do only exact arithmetic.
    """
    with jax.named_scope(_LOOP_SCOPES[mode]):
        return lax.while_loop(is_running, step, state)


def staged_scan(
    step: Callable[[T, PyTree], tuple[T, PyTree]], carry: T, rows: PyTree
) -> tuple[T, PyTree]:
    """A `lax.scan` that an eager call compiles as one executable, and runs in chunks of 0.2 s."""
    if len(jax.tree.leaves(rows)[0]) == 1:
        carry, outputs = step(carry, jax.tree.map(lambda x: x[0], rows))
        return carry, jax.tree.map(lambda y: y[None], outputs)
    with jax.named_scope(FUSED):
        return lax.scan(step, carry, rows)


def staged_map(function: Callable[[PyTree], PyTree], rows: PyTree, batch_size: int) -> PyTree:
    """A `lax.map` that an eager call compiles as one executable, and runs in chunks of 0.2 s."""
    with jax.named_scope(FUSED):
        return lax.map(function, rows, batch_size=batch_size)


def staged_cond(is_needed: Array, then: Callable[[], T], otherwise: Callable[[], T]) -> T:
    """A `lax.cond` whose branches an eager call compiles only once they are taken."""
    with jax.named_scope(STEPWISE):
        return lax.cond(is_needed, then, otherwise)
