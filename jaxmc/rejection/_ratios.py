"""Draw a batch of proposals and evaluate their log ratios, in forms that the driver can run."""

from typing import Protocol, Self

import jax.numpy as jnp
from jax import Array

from jaxmc._core.compiling.batched import Batched
from jaxmc._core.compiling.compilation import cached_jit
from jaxmc._core.compiling.stages import stage
from jaxmc._core.record import Record, static
from jaxmc._core.tracing.program import Program
from jaxmc._core.types import Points, RawKey
from jaxmc._kernels.backend import chunked_capacity
from jaxmc._proposals.ratio import LogRatio, difference, rounding
from jaxmc.distributions._boundary_atoms import ProbePoints
from jaxmc.distributions._impl import RAW_KEY


class Source(Protocol):
    """Where proposals come from: a `DistributionImpl`, or anything else that draws a batch."""

    def draw_batch(self, key: RawKey, count: int, /) -> Points: ...


class Ratios(Record):
    """The log ratios of a batch, and how far they can be trusted.

    The last two arrays are those of an `AtomEffect`, and are None if the proposal has no boundary
    atoms.
    """

    log_target: Array
    log_proposal: Array
    point_size: int = static()
    atom_log_factors: Array | None = None
    atom_errors: Array | None = None

    @property
    def log_ratio(self) -> Array:
        log_ratio = difference(self.log_target, self.log_proposal)
        return log_ratio if self.atom_log_factors is None else log_ratio + self.atom_log_factors

    @property
    def rounding_error(self) -> Array:
        """By how much a log ratio may exceed the bound without showing that the bound is wrong."""
        error = rounding(self.log_target, self.log_proposal, self.point_size)
        if self.atom_log_factors is None or self.atom_errors is None:
            return error
        return error + jnp.minimum(self.atom_errors, jnp.abs(self.atom_log_factors))

    def num_doubtful(self, log_bound: Array) -> Array:
        """The expected number of acceptances that are wrong because an atom's ratio is inexact."""
        if self.atom_errors is None:
            return jnp.float32(0)
        acceptance = jnp.exp(jnp.minimum(self.log_ratio - log_bound, 0))
        return jnp.sum(self.atom_errors * acceptance, dtype=jnp.float32)


class EvaluateRatios(Record):
    """The function from a batch of proposals to its `Ratios`, as a pytree."""

    ratio: LogRatio
    terms: tuple[Batched, Batched]  # The log-densities of the target and of the proposal.
    probes: ProbePoints

    @classmethod
    def of(cls, ratio: LogRatio, probes: ProbePoints = None) -> Self:
        return cls(ratio, (Batched.of(ratio.log_target), Batched.of(ratio.log_proposal)), probes)

    @property
    def batch_capacity(self) -> int:
        largest = max(term.program.largest_temporary for term in self.terms)
        return chunked_capacity(self.ratio.point_size, largest)

    def __call__(self, points: Points) -> Ratios:
        log_target, log_proposal = evaluate_all(self.terms, points)
        ratios = Ratios(log_target, log_proposal, point_size=self.ratio.point_size)
        if self.probes is None:
            return ratios
        log_factors, errors = _weigh_atoms(self.ratio, self.probes, points)
        return ratios._replace(atom_log_factors=log_factors, atom_errors=errors)


def trace_draw(proposal: Source, size: int) -> Program:
    """Trace the function from a key to a batch of `size` proposals."""
    return Program.trace("sample", lambda key: _draw(proposal, key, size=size), RAW_KEY).shared()


@cached_jit
def _draw(proposal: Source, key: RawKey, *, size: int) -> Points:
    return proposal.draw_batch(key, size)


@stage(store=True)
def evaluate_all(functions: tuple[Batched, ...], points: Points) -> list[Array]:
    return [function(points) for function in functions]


@stage(store=True)
def _weigh_atoms(ratio: LogRatio, probes: ProbePoints, points: Points) -> tuple[Array, Array]:
    effect = ratio.weigh_boundary_atoms(probes, points)
    return effect.log_factors, effect.weight_errors
