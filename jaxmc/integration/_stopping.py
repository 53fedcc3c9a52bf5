"""When a run with a tolerance may stop.

A bar from eight replicates is often half its true size, and a run that stopped at the first small
one would pick out those. So it needs a second witness: how far each replicate's estimate moved
between looks, which is independent of how far apart the estimates are now.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxmc._core.norms import safe_norm
from jaxmc._core.status import Status
from jaxmc._proposals.design import Design

_MIN_EVALS = 1000  # Before this many, an error bar is too noisy to stop on.
_MIN_EVALS_IF_CONSTANT = 2**20  # An integrand that looks constant may just be rarely different.
# A control's average is also far from its true mean until its rare large values have turned up.
_MIN_EVALS_IF_MISMATCHED = 2**28


class Witness(NamedTuple):
    high: Array  # Each replicate's estimates at the last look, in two parts.
    low: Array
    moved: Array  # The root of the sum of squared moves, each scaled to the size of one batch.
    stderr: Array

    @classmethod
    def before(cls, like: Array) -> Self:
        """From anything with the shape of the replicates' estimates."""
        zeros = jnp.zeros_like(like)
        return cls(zeros, zeros, zeros[0], zeros[0])

    def after(self, high: Array, low: Array, done: Array, design: Design) -> Self:
        """At the next look, after `done` batches."""
        if not design.is_replicated:
            return self
        move = safe_norm((high - self.high) + (low - self.low)) / len(high)
        batches = done.astype(move.dtype)
        if design.kind == "latin":  # Its batches are independent, so every move counts.
            moved = jnp.hypot(self.moved, move * jnp.sqrt(batches * (batches - 1)))
            stderr = moved / jnp.sqrt(jnp.maximum(batches * (batches - 1), 1))
        else:  # A sequence has doubled, and its error may fall faster than any earlier move tells.
            moved, stderr = self.moved, move
        return type(self)(high, low, moved, jnp.where(done > 1, stderr, jnp.inf))


def is_due(done: Array, design: Design) -> Array:
    """Whether to look. A sequence is balanced only at powers of two."""
    return (done & (done - 1) == 0) | (design.kind not in ("sobol", "halton"))


def is_final(status: Array, evals: Array) -> Array:
    """Whether more points could not change this status."""
    may_recover = (status == Status.CONTROL_MISMATCH) & (evals < _MIN_EVALS_IF_MISMATCHED)
    return (status != Status.NOT_CONVERGED) & (status != Status.ZERO_WEIGHTS) & ~may_recover


def is_met(
    size: Array, stderr: Array, evals: Array, tolerance: tuple[Array, Array], budget: int
) -> Array:
    """Whether values of absolute `size` are known well enough."""
    needed = jnp.where(jnp.any(stderr == 0), _MIN_EVALS_IF_CONSTANT, _MIN_EVALS)
    within = jnp.all(stderr <= jnp.maximum(tolerance[0] * size, tolerance[1]))
    return within & (evals >= jnp.minimum(needed, min(budget, _MIN_EVALS_IF_CONSTANT)))
