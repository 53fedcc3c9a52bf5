"""Run a compiled loop in chunks of a fraction of a second, between which Python sees a Ctrl-C.

Every iteration is the same code on the same values, so where the chunks end changes no result.
"""

import time
from collections.abc import Iterator, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.core import ShapedArray
from jax.extend.core import JaxprEqn

from jaxmc._core.compiling.executables import Placement, compile_function, options_for
from jaxmc._core.tracing import jaxprs
from jaxmc._core.tracing.fingerprint import Fingerprinter

_CHUNK_SECONDS = 0.2  # This is about how long a Ctrl-C waits.
_MAX_GROWTH = 16  # From one chunk's number of iterations to the next one's.
_MAX_ITERATIONS = 2**30  # A chunk's length is an int32.
_LARGE_STATE = 2**18  # An array with more entries is copied once, and then updated in place.
_MAX_HOST_ZEROS = 2**20  # Sending this many zeros is quicker than compiling a program to make them.
_COUNT = ShapedArray((), np.int32)


class _ChunkTimer:
    """Sets the number of iterations in each chunk from how long the previous chunk took."""

    def __init__(self) -> None:
        self._iterations = 1

    def chunk_lengths(self) -> Iterator[int]:
        """Yield each chunk's length. Take the next only if the last chunk ran to its end."""
        while True:
            start = time.perf_counter()
            yield self._iterations
            growth = min(_CHUNK_SECONDS / max(time.perf_counter() - start, 1e-6), _MAX_GROWTH)
            self._iterations = min(max(int(self._iterations * growth), 1), _MAX_ITERATIONS)


class ChunkedWhile:
    """Runs a `while` equation, by an executable that stops after a given number of iterations."""

    def __init__(self, loop: JaxprEqn, placement: Placement) -> None:
        cond, body = loop.params["cond_jaxpr"], loop.params["body_jaxpr"]

        def run_chunk(length: Array, *operands: Array) -> list[Array]:
            cond_constants, body_constants, state = jaxprs.split_while_operands(loop, operands)

            def is_running(carry: tuple[Array, list[Array]]) -> Array:
                left, state = carry
                return (left > 0) & jaxprs.evaluate(cond, *cond_constants, *state)[0]

            def step(carry: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
                left, state = carry
                return left - 1, jaxprs.evaluate(body, *body_constants, *state)

            left, state = lax.while_loop(is_running, step, (length, state))
            return [left, *state]

        types = [jaxprs.type_of(v) for v in loop.invars]
        self._num_constants = first = len(loop.invars) - len(loop.outvars)
        self._large = [i for i in range(first, len(types)) if types[i].size > _LARGE_STATE]
        self._timer = _ChunkTimer()
        self._executable = compile_function(
            run_chunk,
            fingerprint=("while", Fingerprinter().parameters(loop)),
            types=[_COUNT, *types],
            placement=placement,
            name="loop",
            donated=[i + 1 for i in self._large],
            options=options_for(body),
        )

    @property
    def is_ready(self) -> bool:
        return self._executable.is_ready

    def __call__(self, *operands: Array) -> Sequence[Array]:
        own = [
            jax.device_put(x, may_alias=False) if i in self._large else x
            for i, x in enumerate(operands)
        ]
        constants, state = own[: self._num_constants], own[self._num_constants :]
        for length in self._timer.chunk_lengths():
            left, *state = self._executable(np.int32(length), *constants, *state)
            if left:  # A chunk has iterations to spare only if the loop has ended.
                break
        return state


class ChunkedScan:
    """Runs a `scan` equation, by an executable that does a given range of its iterations."""

    def __init__(self, scan: JaxprEqn, placement: Placement) -> None:
        num_constants, num_carried = jaxprs.scan_layout(scan) or (0, 0)
        body, num_operands = scan.params["jaxpr"], len(scan.invars)
        self._carry = carry = slice(num_constants, num_constants + num_carried)
        self._length, self._placement = scan.params["length"], placement
        self._stack_types = [jaxprs.type_of(v) for v in scan.outvars[num_carried:]]

        def run_chunk(span: Array, *operands: Array) -> list[Array]:
            """Take the scan's operands and then the stacks of its outputs, which it fills in."""
            constants, inputs = operands[:num_constants], operands[carry.stop : num_operands]

            def step(i: Array, state: list[Array]) -> list[Array]:
                at = {"index": i, "axis": 0, "allow_negative_indices": False}
                row = [lax.dynamic_index_in_dim(x, keepdims=False, **at) for x in inputs]
                results = jaxprs.evaluate(body, *constants, *state[:num_carried], *row)
                return results[:num_carried] + [
                    lax.dynamic_update_index_in_dim(stack, jnp.asarray(y), **at)
                    for stack, y in zip(state[num_carried:], results[num_carried:], strict=True)
                ]

            state = [*operands[carry], *operands[num_operands:]]
            return list(lax.fori_loop(span[0], span[1], step, state))

        types = [_COUNT.update(shape=(2,)), *map(jaxprs.type_of, scan.invars), *self._stack_types]
        self._timer = _ChunkTimer()
        self._executable = compile_function(
            run_chunk,
            fingerprint=("scan", Fingerprinter().parameters(scan), *types),
            types=types,
            placement=placement,
            name="loop",
            donated=range(1 + num_operands, len(types)),
            options=options_for(body),
        )

    def __call__(self, *operands: Array) -> Sequence[Array]:
        inputs, stacks, done = list(operands), list(map(self._zeros, self._stack_types)), 0
        num_carried = len(inputs[self._carry])
        for length in self._timer.chunk_lengths():
            span = np.array([done, done := min(done + length, self._length)], np.int32)
            results = jax.block_until_ready(self._executable(span, *inputs, *stacks))
            inputs[self._carry], stacks = results[:num_carried], results[num_carried:]
            if done == self._length:
                break
        return [*inputs[self._carry], *stacks]

    def _zeros(self, like: ShapedArray) -> Array:
        device = self._placement.device
        if like.size > _MAX_HOST_ZEROS or jnp.issubdtype(like.dtype, jax.dtypes.extended):
            return jnp.zeros(like.shape, like.dtype, device=device)
        return jax.device_put(np.zeros(like.shape, like.dtype), device, may_alias=False)
