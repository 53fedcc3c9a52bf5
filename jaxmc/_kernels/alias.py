"""Walker's (1977) alias table, built in linear work with no loop over the classes."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxmc._core.compiling.platforms import materialize
from jaxmc._core.settings import on_cpu
from jaxmc._core.types import RawKey
from jaxmc._kernels import fixed_point as fixed
from jaxmc._kernels.backend import next_power_of_two
from jaxmc._kernels.bits import interleave, words_for
from jaxmc._kernels.compaction import compact_indices
from jaxmc._kernels.prefix import prefix_sum
from jaxmc._kernels.rows import take
from jaxmc._kernels.search import merge_ranks

MAX_CLASSES = 2**29


class AliasTable(NamedTuple):
    """A draw picks a cell uniformly, and keeps it if a word is below its threshold."""

    threshold: Array
    alias: Array


def build_alias_table(weights: Array) -> AliasTable:
    """Build a table by the sweep of Huebschle-Schneider and Sanders (2022), in exact integers.

    Lay the deficits of the light cells end to end, and likewise the surpluses of the heavy ones. A
    light cell is topped up by the heavy one whose surplus covers the start of its deficit. That may
    overdraw the heavy cell, which the next heavy one makes good.
    """
    cells = max(next_power_of_two(len(weights)), 2)  # Then a word's top bits are a uniform cell.
    padded = jnp.pad(weights, (0, cells - len(weights)))
    mass = materialize(fixed.differences(fixed.cumulative_positions(padded, cells)))
    zero, one = fixed.integer(0), fixed.integer(1)
    light, heavy = mass.whole == 0, fixed.less(one, mass)
    deficit = fixed.select(light, fixed.subtract(one, mass), zero)
    surplus = fixed.select(heavy, fixed.subtract(mass, one), zero)
    deficit_end, surplus_end = materialize((fixed.running_sum(deficit), fixed.running_sum(surplus)))
    donor, served = merge_ranks(materialize(fixed.subtract(deficit_end, deficit)), surplus_end)

    overdraft = take(deficit_end.fraction, jnp.maximum(served - 1, 0)) - surplus_end.fraction
    next_heavy = take(compact_indices(heavy)[0], prefix_sum(heavy))
    own = lax.iota(jnp.int32, cells)
    alias = jnp.where(light, donor, jnp.where(heavy & (overdraft > 0), next_heavy, own))
    return AliasTable(jnp.where(light, mass.fraction, -overdraft), alias)


def draw_from_alias_table(key: RawKey, size: int, table: AliasTable) -> Array:
    first, second = _two_words(key, size)
    cell = (first >> (32 - _cell_bits(table))).astype(jnp.int32)
    threshold, alias = take(table, cell)
    return jnp.where(second < threshold, cell, alias)


def outcomes(table: AliasTable) -> Array:
    """List the two classes of each cell in turn: its own, and its alias."""
    return jnp.stack([lax.iota(jnp.int32, len(table.alias)), table.alias], axis=1).ravel()


def draw_outcomes(key: RawKey, size: int, table: AliasTable) -> tuple[Array, Array]:
    """Draw positions in `outcomes(table)`, and a float32 uniform for each, from one hash.

    The first word and the low byte of the second choose the cell and then its side, so the
    probabilities are rounded to steps of 2^-40. The other 24 bits give the uniform, in [0, 1).
    """
    (first, second), bits = _two_words(key, size), _cell_bits(table)
    cell = (first >> (32 - bits)).astype(jnp.int32)
    fraction = (first << bits) | ((second << 24) >> (32 - bits))
    uniforms = (second >> 8).astype(jnp.int32).astype(jnp.float32) * 2.0**-24
    return 2 * cell + (fraction >= take(table.threshold, cell)), uniforms


def _two_words(key: RawKey, size: int) -> Sequence[Array]:
    pair = next(words := words_for(key, size)), next(words)
    # Without AVX-512, a gather would keep the hash from vectorising.
    return jnp.unstack(materialize(interleave(pair)), axis=1) if on_cpu() else pair


def _cell_bits(table: AliasTable) -> int:
    return len(table.alias).bit_length() - 1
