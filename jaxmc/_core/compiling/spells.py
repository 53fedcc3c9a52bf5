"""Run a compiled loop in spells of a fraction of a second, between which Python sees a Ctrl-C.

Every turn is the same code on the same values, so how the spells fall changes no result.
"""

import time
from collections.abc import Iterator, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.core import ShapedArray
from jax.extend.core import JaxprEqn

from jaxmc._core.compiling.pieces import Home, options_for, piece
from jaxmc._core.tracing import jaxprs
from jaxmc._core.tracing.fingerprint import Fingerprinter

_SPELL = 0.2  # Seconds.
_MAX_GROWTH = 16
_MAX_TURNS = 2**30
_LARGE = 2**18
_FROM_HOST = 2**20  # Up to this many zeros are sent sooner than a program to write them compiles.
_COUNT = jax.core.ShapedArray((), np.int32)


class _Clock:
    """Sets the turns in a spell from how long the one before it took."""

    def __init__(self) -> None:
        self._turns = 1

    def spells(self) -> Iterator[int]:
        """Only a spell that ran to its end may be followed by another."""
        while True:
            start = time.perf_counter()
            yield self._turns
            growth = min(_SPELL / max(time.perf_counter() - start, 1e-6), _MAX_GROWTH)
            self._turns = min(max(int(self._turns * growth), 1), _MAX_TURNS)


class WhileInSpells:
    def __init__(self, loop: JaxprEqn, home: Home) -> None:
        test, body = loop.params["cond_jaxpr"], loop.params["body_jaxpr"]
        first = loop.params["cond_nconsts"]
        self._fixed = fixed = first + loop.params["body_nconsts"]

        def spell(turns: Array, *operands: Array) -> list[Array]:
            def is_due(carry: tuple[Array, list[Array]]) -> Array:
                return (carry[0] > 0) & jaxprs.evaluate(test, *operands[:first], *carry[1])[0]

            def turn(carry: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
                return carry[0] - 1, jaxprs.evaluate(body, *operands[first:fixed], *carry[1])

            left, state = lax.while_loop(is_due, turn, (turns, list(operands[fixed:])))
            return [left, *state]

        types = [jaxprs.type_of(v) for v in loop.invars]
        # Large state is copied once, and then updated in place.
        self._large = [i for i in range(fixed, len(types)) if types[i].size > _LARGE]
        outline, donated = ("while", Fingerprinter().parameters(loop)), [i + 1 for i in self._large]
        options = options_for(body)
        self._piece = piece(spell, outline, [_COUNT, *types], home, "loop", donated, options)
        self._clock = _Clock()

    @property
    def is_ready(self) -> bool:
        return self._piece.is_ready

    def __call__(self, *operands: Array) -> Sequence[Array]:
        own = [
            jax.device_put(x, may_alias=False) if i in self._large else x
            for i, x in enumerate(operands)
        ]
        fixed, state, spells = own[: self._fixed], own[self._fixed :], self._clock.spells()
        left: Array | int = 0  # Of a spell's turns. There are some only once the loop has ended.
        while not left:
            left, *state = self._piece(np.int32(next(spells)), *fixed, *state)
        return state


class ScanInSpells:
    def __init__(self, scan: JaxprEqn, home: Home) -> None:
        fixed, carried = jaxprs.scan_layout(scan) or (0, 0)
        body, given = scan.params["jaxpr"], len(scan.invars)
        self._carry, self._length = slice(fixed, fixed + carried), scan.params["length"]
        self._stacks, self._home = [jaxprs.type_of(v) for v in scan.outvars[carried:]], home

        def spell(span: Array, *operands: Array) -> list[Array]:
            def turn(i: Array, state: list[Array]) -> list[Array]:
                at = {"index": i, "axis": 0, "allow_negative_indices": False}
                rows = operands[fixed + carried : given]
                row = [lax.dynamic_index_in_dim(x, keepdims=False, **at) for x in rows]
                results = jaxprs.evaluate(body, *operands[:fixed], *state[:carried], *row)
                return results[:carried] + [
                    lax.dynamic_update_index_in_dim(stack, jnp.asarray(y), **at)
                    for stack, y in zip(state[carried:], results[carried:], strict=True)
                ]

            start = [*operands[fixed : fixed + carried], *operands[given:]]
            return list(lax.fori_loop(span[0], span[1], turn, start))

        types = [
            _COUNT.update(shape=(2,)),
            *(jaxprs.type_of(v) for v in scan.invars),
            *self._stacks,
        ]
        outline = "scan", Fingerprinter().parameters(scan), *types
        donated = range(1 + given, len(types))
        self._piece = piece(spell, outline, types, home, "loop", donated, options_for(body))
        self._clock = _Clock()

    def __call__(self, *operands: Array) -> Sequence[Array]:
        inputs, spells, done = list(operands), self._clock.spells(), 0
        stacks, carried = list(map(self._zeros, self._stacks)), len(inputs[self._carry])
        while done < self._length:
            span = np.array([done, done := min(done + next(spells), self._length)], np.int32)
            results = jax.block_until_ready(self._piece(span, *inputs, *stacks))
            inputs[self._carry], stacks = results[:carried], results[carried:]
        return [*inputs[self._carry], *stacks]

    def _zeros(self, like: ShapedArray) -> Array:
        if like.size > _FROM_HOST or jnp.issubdtype(like.dtype, jax.dtypes.extended):
            return jnp.zeros(like.shape, like.dtype, device=self._home.device)
        return jax.device_put(np.zeros(like.shape, like.dtype), self._home.device, may_alias=False)
