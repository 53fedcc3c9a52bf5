"""The errors of one array of estimates, by source."""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxmc._core.hashing import signs
from jaxmc._core.norms import safe_hypot, safe_norm, safe_ratio, safe_root
from jaxmc._core.types import PyTree
from jaxmc._core.uncertainty.sources import (
    BLOCK_SIZE,
    BLOCKS,
    BUCKETS,
    SLOTS,
    Knowledge,
    Move,
    Sources,
)

ROUNDING_SAMPLES = 32  # Each sample takes its sign from one bit of a 32-bit hash.


class Errors(NamedTuple):
    """The errors of one array of estimates.

    Each field has the shape of the value, and all but the last have one more axis.

    The deviations give correlations and the sizes give standard errors. They are kept apart because
    a standard error is known more precisely than 256 buckets can tell, and may have been inflated.
    Scaling each component's deviations to match it would spoil the cancellation between them.
    """

    deviations: Array  # What each bucket adds to the error.
    sizes: Array  # The standard error that is due to the source in each slot.
    # Samples of the errors that arithmetic has added, by rounding or by curvature. Their norm is
    # the size of those errors.
    rounding: Array
    # Always 0. Its tangent is nonzero where the tangent of `deviations` does not describe the error
    # of the value's tangent. The standard error of that derivative then reads as NaN.
    unassessed: Array

    @classmethod
    def zeros(cls, shape: tuple[int, ...], dtype: DTypeLike) -> Self:
        """Return errors of zero, which take no memory until they are used."""

        def of_shape(dtype: DTypeLike, *last: int) -> Array:
            return np.broadcast_to(np.zeros((), dtype), (*shape, *last))  # type: ignore[return-value]

        return cls(
            deviations=of_shape(dtype, BUCKETS),
            sizes=of_shape(jnp.finfo(dtype).dtype, SLOTS),
            rounding=of_shape(dtype, ROUNDING_SAMPLES),
            unassessed=of_shape(dtype),
        )

    @property
    def stderr(self) -> Array:
        return safe_norm(jnp.concatenate([self.sizes, self.rounding], axis=-1), -1)

    def scaled_to(self, stderr: Array) -> Self:
        """Make the sizes agree with `stderr`. If there are none yet, it is the first slot's.

        For the length of one operation, an infinite or NaN error is put in `rounding`, from where
        it spreads to the results that use it.
        """
        is_finite, own = jnp.isfinite(stderr), self.stderr
        finite = jnp.where(is_finite, stderr, 0)
        factor = safe_ratio(finite, own)[..., None]
        sizes = jnp.where(own[..., None] > 0, self.sizes * factor, in_first(finite, SLOTS))
        rounding = jnp.where(is_finite[..., None], self.rounding * factor, stderr[..., None])
        return self._replace(sizes=sizes, rounding=lax.stop_gradient(rounding))

    def moved(self, move: Move) -> Self:
        """Rearrange the errors for the table that `move` leads to."""
        shape = self.unassessed.shape
        blocks = self.deviations.reshape(*shape, BLOCKS, BLOCK_SIZE)
        # A block that enters the sketch has its buckets permuted and their signs flipped at random.
        order = lax.iota(jnp.uint32, BLOCK_SIZE)[None] ^ ((move.seeds[:, None] >> 8) % BLOCK_SIZE)
        flips = jnp.where(move.seeds[:, None] == 0, 1, signs(move.seeds, BLOCK_SIZE))
        blocks = blocks[..., np.arange(BLOCKS)[:, None], order] * _like(flips, blocks)
        blocks = jnp.einsum("...ob,on->...nb", blocks, move.blocks.astype(blocks.dtype))
        return self._replace(
            deviations=blocks.reshape(*shape, BUCKETS), sizes=_combine(self.sizes, move.slots)
        )

    def plus(self, other: Self, sources: Sources, is_independent: Array) -> Self:
        """Add errors that have been moved to the same table.

        In each slot, the two sizes add in quadrature if they are known to be independent, with the
        correlation of their deviations if that can be measured, and otherwise in full.
        """
        deviations = self.deviations + other.deviations
        if_independent = safe_hypot(self.sizes, other.sizes)
        norms = slot_norms(jnp.stack([self.deviations, other.deviations, deviations]), sources)
        if_uncorrelated = safe_hypot(norms[0], norms[1])
        measured = if_independent * safe_ratio(norms[2], if_uncorrelated)
        is_measured = _like(sources.knowledge != Knowledge.SIZE, if_uncorrelated, bool) & (
            if_uncorrelated > 0
        )
        sizes = jnp.where(is_measured, measured, self.sizes + other.sizes)
        return type(self)(
            deviations=deviations,
            sizes=jnp.where(is_independent, if_independent, sizes),
            rounding=self.rounding + other.rounding,
            unassessed=self.unassessed + other.unassessed,
        )

    def calibrated_deviations(self, sources: Sources) -> Array:
        """Return the deviations, scaled so that those of each slot have that slot's size."""
        factors = safe_ratio(self.sizes, slot_norms(self.deviations, sources))
        return self.deviations * jnp.repeat(
            factors[..., sources.slot_of_block], BLOCK_SIZE, axis=-1
        )


def slot_norms(deviations: Array, sources: Sources) -> Array:
    """Return the norm of each slot's deviations."""
    slots = jnp.repeat(sources.slot_of_block, BLOCK_SIZE)
    return _combine(deviations, slots[:, None] == np.arange(SLOTS)[None])


def in_first(values: Array, count: int) -> Array:
    """Put `values` first along a new last axis of `count` entries, and zeros after them."""
    return jnp.pad(values[..., None], [(0, 0)] * values.ndim + [(0, count - 1)])


def noise(size: Array, seeds: Array, count: int) -> Array:
    """Spread an error of this `size` over `count` entries, uncorrelated with other seeds' noise."""
    return size[..., None] * (signs(seeds, count).astype(size.dtype) * count**-0.5)


def map_errors(function: Callable[..., PyTree], errors: PyTree, *rest: PyTree) -> PyTree:
    """`jax.tree.map` over a pytree whose leaves are `Errors`."""
    return jax.tree.map(function, errors, *rest, is_leaf=lambda x: isinstance(x, Errors))


def error_leaves(errors: PyTree) -> list[Errors]:
    return jax.tree.leaves(errors, is_leaf=lambda x: isinstance(x, Errors))


def _combine(terms: Array, goes_to: Array) -> Array:
    """Add in quadrature the entries of the last axis that go to each new position."""
    sizes = jnp.abs(terms)
    unit = lax.stop_gradient(jnp.max(sizes, axis=-1, keepdims=True))
    squares = (sizes / jnp.where(unit > 0, unit, 1)) ** 2
    return unit * safe_root(squares @ goes_to.astype(squares.dtype))


def _like(array: Array, other: Array, dtype: DTypeLike | None = None) -> Array:
    """Give `array` the rank of `other`, and by default its type."""
    return lax.broadcast_to_rank(array, other.ndim).astype(dtype or other.dtype)
