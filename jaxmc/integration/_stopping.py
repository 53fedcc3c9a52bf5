"""When a run with a tolerance may stop.

An error bar from eight replicates is often half its true size, and a run that stopped at the first
small one would pick out those. So the run needs a second measure of its error: how far each
replicate's estimate has drifted between checks, which is independent of how far apart they are now.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxmc._core.norms import safe_norm
from jaxmc._core.status import Status
from jaxmc._proposals.point_sets import Design

_MIN_EVALS = 1000  # Before this many, an error bar is too noisy to stop on.
_MIN_EVALS_IF_CONSTANT = 2**20  # An integrand that looks constant may just be rarely different.
# A control's average is also far from its true mean until its rare large values have turned up.
_MIN_EVALS_IF_MISMATCHED = 2**28


class Tolerance(NamedTuple):
    relative: Array
    absolute: Array

    def is_met(self, size: Array, stderr: Array, num_evals: Array, design: Design) -> Array:
        """Whether values whose absolute value is `size` are known well enough."""
        needed = jnp.where(jnp.any(stderr == 0), _MIN_EVALS_IF_CONSTANT, _MIN_EVALS)
        needed = jnp.minimum(needed, min(design.num_points, _MIN_EVALS_IF_CONSTANT))
        is_within = jnp.all(stderr <= jnp.maximum(self.relative * size, self.absolute))
        return is_within & (num_evals >= needed)


class Drift(NamedTuple):
    """The standard error that the changes in the replicates' estimates imply."""

    high: Array  # Each replicate's estimates at the last check are high + low.
    low: Array
    moved: Array  # The root of the sum of squared changes, each scaled to the size of one batch.
    stderr: Array

    @classmethod
    def before(cls, like: Array) -> Self:
        """Start from nothing. `like` has the shape of the replicates' estimates."""
        zeros = jnp.zeros_like(like)
        return cls(high=zeros, low=zeros, moved=zeros[0], stderr=zeros[0])

    def after(self, high: Array, low: Array, done: Array, design: Design) -> Self:
        """Record the estimates at a check after `done` batches."""
        if not design.is_replicated:
            return self
        move = safe_norm((high - self.high) + (low - self.low)) / len(high)
        batches = done.astype(move.dtype)
        if not design.is_sequence:  # Its batches are independent, so every move counts.
            moved = jnp.hypot(self.moved, move * jnp.sqrt(batches * (batches - 1)))
            stderr = moved / jnp.sqrt(jnp.maximum(batches * (batches - 1), 1))
        else:  # A sequence has doubled, and its error may fall faster than any earlier move tells.
            moved, stderr = self.moved, move
        stderr = jnp.where(done > 1, stderr, jnp.inf)
        return type(self)(high=high, low=low, moved=moved, stderr=stderr)


def is_due(done: Array, design: Design) -> Array:
    """Whether to check for convergence. A sequence is balanced only at powers of two."""
    return (done & (done - 1) == 0) | (not design.is_sequence)


def is_final(status: Array, evals: Array) -> Array:
    """Whether more points could not change this status."""
    may_recover = (status == Status.CONTROL_MISMATCH) & (evals < _MIN_EVALS_IF_MISMATCHED)
    return (status != Status.NOT_CONVERGED) & (status != Status.ZERO_WEIGHTS) & ~may_recover
