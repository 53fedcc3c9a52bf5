"""Run a compiled loop in spells of a fraction of a second, between which Python sees a Ctrl-C.

Every turn is the same code on the same values, so how the spells fall changes no result.
"""

import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmc._core import jaxprs
from jaxmc._core.outline import Outliner
from jaxmc._core.pieces import Home, piece

_SPELL = 0.2  # Seconds.
_MAX_GROWTH = 16
_MAX_TURNS = 2**30
_COUNT = jax.core.ShapedArray((), np.int32)


def while_in_spells(loop: Any, home: Home) -> Callable[..., Sequence[Any]]:
    test, body = loop.params["cond_jaxpr"], loop.params["body_jaxpr"]
    first = loop.params["cond_nconsts"]
    second = first + loop.params["body_nconsts"]

    def spell(turns: Any, *operands: Any) -> list[Any]:
        def is_due(carry: tuple[Any, list[Any]]) -> Any:
            return (carry[0] > 0) & _evaluate(test, *operands[:first], *carry[1])[0]

        def turn(carry: tuple[Any, list[Any]]) -> tuple[Any, list[Any]]:
            return carry[0] - 1, _evaluate(body, *operands[first:second], *carry[1])

        left, state = lax.while_loop(is_due, turn, (turns, list(operands[second:])))
        return [left, *state]

    types = [_COUNT, *(v.aval for v in loop.invars)]
    compiled = piece(spell, ("while", Outliner().parameters(loop)), types, home, "loop")

    def run(*operands: Any) -> Sequence[Any]:
        state, lengths, left = operands[second:], _lengths(), 0
        while not left:
            left, *state = compiled(np.int32(next(lengths)), *operands[:second], *state)
        return state

    return run


def scan_in_spells(scan: Any, home: Home) -> Callable[..., Sequence[Any]]:
    fixed, carried = jaxprs.scan_layout(scan) or (0, 0)
    length, stacks = scan.params["length"], [v.aval for v in scan.outvars[carried:]]
    num_rows = len(scan.invars) - fixed - carried

    def spell(span: Any, *operands: Any) -> list[Any]:
        rows = operands[fixed : fixed + num_rows]

        def turn(i: Any, state: list[Any]) -> list[Any]:
            row = [
                lax.dynamic_index_in_dim(x, i, 0, False, allow_negative_indices=False) for x in rows
            ]
            results = _evaluate(scan.params["jaxpr"], *operands[:fixed], *state[:carried], *row)
            return results[:carried] + [
                lax.dynamic_update_index_in_dim(
                    stack, jnp.asarray(y), i, 0, allow_negative_indices=False
                )
                for stack, y in zip(state[carried:], results[carried:], strict=True)
            ]

        state: list[Any] = lax.fori_loop(span[0], span[1], turn, list(operands[fixed + num_rows :]))
        return state

    def reordered(operands: Sequence[Any]) -> list[Any]:
        return [*operands[:fixed], *operands[fixed + carried :], *operands[fixed : fixed + carried]]

    def empty_stacks() -> list[Any]:
        return [jnp.zeros(stack.shape, stack.dtype) for stack in stacks]

    types = [_COUNT.update(shape=(2,)), *reordered([v.aval for v in scan.invars]), *stacks]
    outline, donated = (
        ("scan", Outliner().parameters(scan)),
        range(1 + len(scan.invars), len(types)),
    )
    compiled = piece(spell, outline, types, home, "loop", donated)
    allocate = piece(empty_stacks, ("zeros", *stacks), (), home, "zeros") if stacks else list

    def run(*operands: Any) -> Sequence[Any]:
        ordered, lengths, done = reordered(operands), _lengths(), 0
        state = [*ordered[fixed + num_rows :], *allocate()]
        while done < length:
            span = np.array([done, done := min(done + next(lengths), length)], np.int32)
            state = jax.block_until_ready(compiled(span, *ordered[: fixed + num_rows], *state))
        return state

    return run


def _lengths() -> Iterator[int]:
    """The turns in each spell, from how long the one before it took."""
    turns = 1
    while True:
        start = time.perf_counter()
        yield turns
        growth = min(_SPELL / max(time.perf_counter() - start, 1e-6), _MAX_GROWTH)
        turns = min(max(int(turns * growth), 1), _MAX_TURNS)


def _evaluate(program: Any, *arguments: Any) -> list[Any]:
    return jax.core.eval_jaxpr(*jaxprs.parts_of(program), *arguments)
