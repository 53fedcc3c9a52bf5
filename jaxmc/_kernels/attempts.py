"""Rejection entry by entry: one fused attempt for all, and further ones for those that failed."""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.compiling.platforms import materialize
from jaxmc._core.settings import on_cpu
from jaxmc._core.types import RawKey
from jaxmc._kernels.backend import ITERATION_SCALARS, steps_per_iteration
from jaxmc._kernels.bits import in_pairs, words_for, words_of
from jaxmc._kernels.rows import take
from jaxmc._kernels.vmap_control import any_in_batch, with_vmap_size

T = TypeVar("T")
# attempt(words, *parameters) -> (draws, rejected), entry by entry. No draw is -inf.
Attempt = Callable[..., tuple[Array, Array]]

_PENDING = -np.inf
_ROWS = 32  # The bits of a word.
# With fewer, redrawing everything costs less than compiling a second attempt.
_FEWEST_COLUMNS = 128


def until_accepted(
    attempt: Attempt,
    key: RawKey,
    size: int,
    *parameters: Array,
    most: int = 128,
    twice: Callable[..., list[tuple[Array, Array]]] | None = None,
) -> Array:
    """Return each entry's first accepted draw. `most` rejections in a row must be negligible.

    `twice` makes two attempts from one entry's words, if that is cheaper than one from each of two.
    """
    parameters = lax.stop_gradient(parameters)
    columns = _FEWEST_COLUMNS if on_cpu() else ITERATION_SCALARS
    if bool(jax.export.is_symbolic_dim(size)):
        return _redraw_all(attempt, size, most, 1, key, *parameters)
    if size > _ROWS * columns:
        if twice is None or any(p.ndim for p in parameters):
            draws = materialize(_flag_rejected(*attempt(words_for(key, size), *parameters)))
        else:
            draws = in_pairs(
                key,
                size,
                lambda w: [_flag_rejected(*own) for own in twice(w, *parameters)],
                layout="attempts",
            )
        return _redraw_pending(attempt, draws, most, key, *parameters)
    if on_cpu():
        return _redraw_all(attempt, size, most, 1, key, *parameters)

    def several_at_a_time(batch_size: int, *arrays: Array) -> Array:
        # Making every attempt at once leaves no loop for the host to wait on.
        is_small = size * batch_size * most <= 4 * ITERATION_SCALARS
        width = most if is_small else steps_per_iteration(size * batch_size)
        return _redraw_all(attempt, size, most, width, *arrays)

    return with_vmap_size(several_at_a_time, key, *parameters)


def either(is_special: Array, special: Callable[[], T], usual: Callable[[], T]) -> T:
    """Compute `where(is_special, special(), usual())`. A CPU skips `special` if it is unused."""

    def choose() -> T:
        return jax.tree.map(functools.partial(jnp.where, is_special), special(), usual())

    return lax.cond(any_in_batch(is_special), choose, usual) if on_cpu() else choose()


def _flag_rejected(draws: Array, rejected: Array, is_last: Array | None = None) -> Array:
    """Put `_PENDING` in place of each rejected draw, or NaN after the last attempt.

    A separate mask would be a second output, for which XLA would compute everything again.
    """
    flagged = jnp.where(rejected, _PENDING, draws)
    return (
        flagged if is_last is None else jnp.where(is_last & (flagged == _PENDING), jnp.nan, flagged)
    )


def _redraw_all(
    attempt: Attempt, size: int, most: int, width: int, key: RawKey, *parameters: Array
) -> Array:
    """Redraw every entry until all are accepted. `width` attempts at once change no draw."""
    entries = lax.iota(jnp.uint32, size)

    def numbered(number: Array) -> Array:
        return _flag_rejected(
            *attempt(words_of(key, entries, number), *parameters), number >= most - 1
        )

    def from_number(number: Array) -> Array:
        if width == 1:
            return numbered(number)
        draws = jax.vmap(numbered)(number + lax.iota(jnp.int32, width))
        return jnp.take_along_axis(draws, jnp.argmax(draws != _PENDING, 0)[None], 0)[0]

    def step(state: tuple[Array, Array]) -> tuple[Array, Array]:
        number, draws = state
        return number + width, jnp.where(draws == _PENDING, from_number(number), draws)

    if width >= most:
        return from_number(jnp.int32(0))
    start = jnp.int32(0), jnp.full(size, _PENDING, parameters[0].dtype)
    return lax.while_loop(lambda state: jnp.any(state[1] == _PENDING), step, start)[1]


def _redraw_pending(
    attempt: Attempt, draws: Array, most: int, key: RawKey, *parameters: Array
) -> Array:
    """View the entries as 32 rows, and repeatedly redraw the first pending one of each column.

    A word for each column says which are pending, so they are found with no prefix sum or queue.
    """
    size, columns = len(draws), -(-len(draws) // _ROWS)
    rows = jnp.unstack(jnp.pad(draws, (0, _ROWS * columns - size)).reshape(_ROWS, columns))
    bits = [
        jnp.where(row == _PENDING, np.uint32(1 << i), np.uint32(0)) for i, row in enumerate(rows)
    ]
    column = lax.iota(jnp.int32, columns)

    def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        number, pending, draws = state
        # This is past the last entry where none is pending.
        entries = lax.population_count(~pending & (pending - 1)).astype(jnp.uint32) * columns
        entries += column.astype(jnp.uint32)
        own = [take(p, jnp.minimum(entries, size - 1)) if p.ndim else p for p in parameters]
        own = materialize(own) if any(p.ndim for p in parameters) else own
        is_last = number >= _ROWS * most
        fresh = materialize(_flag_rejected(*attempt(words_of(key, column, number), *own), is_last))
        draws = draws.at[entries].set(fresh, mode="drop", unique_indices=True)
        return number + 1, jnp.where(fresh == _PENDING, pending, pending & (pending - 1)), draws

    start = jnp.int32(1), functools.reduce(lax.bitwise_or, bits), draws
    return lax.while_loop(lambda state: jnp.any(state[1] != 0), step, start)[2]
