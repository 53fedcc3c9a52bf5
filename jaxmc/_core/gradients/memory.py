"""Trade a second evaluation for memory in reverse mode."""

import math
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._core.compiling.stages import staged_scan
from jaxmc._core.gradients.rules import jvp_of_moving, with_rule
from jaxmc._core.tracing.program import Program, one_row
from jaxmc._core.types import PyTree

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., PyTree])

_FEW_STEPS = 16  # Up to this many, blocks would save too little to pay for.


def recomputed(function: F, inside: PyTree) -> F:
    """Make reverse mode evaluate `function` again, and so keep none of its temporaries.

    `inside` holds the `Program`s of the user's that it calls. If one of them has an effect other
    than printing, the function is left as it is, so that it runs only once.
    """
    nodes = jax.tree.leaves(inside, is_leaf=lambda node: isinstance(node, Program))
    effects = [effect for x in nodes if isinstance(x, Program) for effect in x.jaxpr.effects]
    if any("Debug" not in type(effect).__name__ for effect in effects):
        return function
    return jax.checkpoint(function, prevent_cse=False)  # type: ignore[return-value]


def scan_in_blocks(
    step: Callable[[T, PyTree], tuple[T, PyTree]], carry: T, rows: PyTree
) -> tuple[T, PyTree]:
    """A `staged_scan` whose gradient stores only about the square root of its number of steps."""
    if len(jax.tree.leaves(rows)[0]) <= _FEW_STEPS:
        return staged_scan(step, carry, rows)
    # The `jit` makes the step one equation, which is then quick to bind again.
    program = Program.trace("a step", jax.jit(step), carry, one_row(rows))
    result: tuple[T, PyTree] = _scan(program, carry, rows)
    return result


@with_rule
def _scan(step: Program, carry: T, rows: PyTree) -> tuple[T, PyTree]:
    return staged_scan(lambda state, row: step(state, row), carry, rows)


def _in_blocks(step: Program, carry: T, rows: PyTree) -> tuple[T, PyTree]:
    """Scan in two levels, so that only the states between blocks of steps are stored."""
    length = len(jax.tree.leaves(rows)[0])
    size = math.isqrt(length - 1) + 1

    def step_at(state: T, index: Array) -> tuple[T, PyTree]:
        row = jax.tree.map(lambda leaf: leaf[jnp.minimum(index, length - 1)], rows)
        padding = jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), step.output[1])
        return lax.cond(index < length, lambda: step(state, row), lambda: (state, padding))  # type: ignore[no-any-return]

    block = recomputed(lambda state, indices: lax.scan(step_at, state, indices), step)
    last, stacked = lax.scan(block, carry, jnp.arange(length + -length % size).reshape(-1, size))
    return last, jax.tree.map(lambda leaf: lax.collapse(leaf, 0, 2)[:length], stacked)


_scan.defjvp(lambda *arguments: jvp_of_moving(_in_blocks, *arguments), symbolic_zeros=True)
