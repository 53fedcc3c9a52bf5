"""The log ratio of a target to a proposal, which rejection and weighting both start from."""

import math
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._core.arguments import check_callable, check_key
from jaxmc._core.record import Record, static
from jaxmc._core.tracing.partitioned import Partitioned
from jaxmc._core.tracing.program import Program, trace_log_density, tree_size
from jaxmc._core.types import LogDensity, Point, Points, PRNGKey, Proposal
from jaxmc._kernels.backend import batch_capacity
from jaxmc._proposals.undefined import reject_undefined, rejects_undefined
from jaxmc.distributions._boundary_atoms import AtomEffect, ProbePoints, weigh_boundary_atoms
from jaxmc.distributions._derivatives import at_own_draws
from jaxmc.distributions._impl import DistributionImpl
from jaxmc.distributions._product import as_impl


def checked_problem(
    key: PRNGKey, log_target: LogDensity, proposal: Proposal
) -> tuple[Array, Partitioned, DistributionImpl]:
    """Check the three arguments that most calls begin with, and prepare them for `cached_jit`."""
    check_key(key)
    check_callable("log_target", log_target)
    return key, Partitioned(log_target, "log_target"), as_impl("proposal", proposal)


class LogRatio(Record):
    """`log_target(x) - proposal.log_prob(x)` for one point."""

    log_target: Program
    log_proposal: Program
    point_size: int = static()

    @classmethod
    def trace(cls, log_target: LogDensity, proposal: DistributionImpl) -> Self:
        point = proposal.point_type()
        target = trace_log_density("log_target", log_target, point)
        if proposal.draws_far_out and not rejects_undefined(target):
            strict = target
            target = Program.trace(
                "log_target", lambda x: reject_undefined(strict(x), False, False), point
            )
        return cls(
            target.shared(),
            trace_log_density("the proposal's log_prob", proposal.log_pdf, point).shared(),
            tree_size(point),
        )

    @property
    def dtype(self) -> np.dtype:
        return jnp.result_type(self.log_target.output, self.log_proposal.output)

    @property
    def batch_capacity(self) -> int:
        programs = (self.log_target, self.log_proposal)
        return batch_capacity(self.point_size, max(p.largest_temporary for p in programs))

    @property
    def may_jump(self) -> bool:
        """Whether the target may jump. The proposal does so only at the edges of what it draws."""
        return self.log_target.may_jump

    def terms(self, x: Point) -> tuple[Array, Array]:
        return self.log_target(x), self.log_proposal(x)

    def weigh_boundary_atoms(self, probes: ProbePoints, points: Points) -> AtomEffect:
        def terms(x: Point) -> tuple[Array, tuple[Array, Array]]:
            return self.log_target(x), (self.log_proposal(x), jnp.zeros(0, self.dtype))

        point = jax.tree.map(lambda leaf: leaf[0], points)
        return weigh_boundary_atoms(Program.trace("log_target", terms, point), probes, points)

    def at_own_draws(self, x: Point) -> Array:
        """Evaluate the ratio, telling the analysis of regularity that the proposal drew x."""
        return difference(self.log_target(x), at_own_draws(self.log_proposal(x)))

    def __call__(self, x: Point) -> Array:
        return difference(*self.terms(x))


def rounding(log_target: Array, log_proposal: Array, point_size: int) -> Array:
    """How far rounding alone may have moved the difference of these two terms."""
    eps = max(float(jnp.finfo(term.dtype).eps) for term in (log_target, log_proposal))
    magnitude = jnp.abs(log_target) + jnp.abs(log_proposal)
    # The constant allows for terms that cancel inside a log-density, such as lgamma's.
    error = eps * (512 + (4 + math.sqrt(point_size) / 4) * magnitude)
    return jnp.where(jnp.isfinite(magnitude), error, 0)


def difference(log_target: Array, log_proposal: Array) -> Array:
    """A log ratio in which 0 / 0 is 0: a draw rounded onto the edge of both supports."""
    return _log_weight(log_target, log_proposal)


@jax.jit
def _log_weight(log_target: Array, log_proposal: Array) -> Array:
    """The analysis of regularity knows this name, and reads it as a plain difference."""
    both_zero = (log_target == -jnp.inf) & (log_proposal == -jnp.inf)
    return jnp.where(both_zero, -jnp.inf, log_target - log_proposal)
