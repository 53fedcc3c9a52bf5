"""Draw a batch of proposals and evaluate their log ratios, in forms that the driver can run."""

import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxmc._core.compiling.compilation import cached_jit
from jaxmc._core.compiling.stages import stage
from jaxmc._core.record import Record, static
from jaxmc._core.tracing.program import Program
from jaxmc._core.types import Points, RawKey
from jaxmc._driver.driver import evaluate_each
from jaxmc._proposals.ratio import LogRatio, difference, rounding
from jaxmc.distributions._boundary_atoms import ProbePoints
from jaxmc.distributions._impl import RAW_KEY, DistributionImpl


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
    probes: ProbePoints = None

    def __call__(self, points: Points) -> Ratios:
        log_target, log_proposal = evaluate_each(Partial(LogRatio.terms, self.ratio), points)
        ratios = Ratios(log_target, log_proposal, point_size=self.ratio.point_size)
        if self.probes is None:
            return ratios
        log_factors, errors = _weigh_atoms(self.ratio, self.probes, points)
        return ratios._replace(atom_log_factors=log_factors, atom_errors=errors)


def trace_draw(proposal: DistributionImpl, size: int) -> Program:
    """Trace the function from a key to a batch of `size` proposals."""
    return Program.trace("sample", lambda key: _draw(proposal, key, size=size), RAW_KEY).shared()


@cached_jit
def _draw(proposal: DistributionImpl, key: RawKey, *, size: int) -> Points:
    return proposal.draw_batch(key, size)


@stage(store=True)
def _weigh_atoms(ratio: LogRatio, probes: ProbePoints, points: Points) -> tuple[Array, Array]:
    effect = ratio.weigh_boundary_atoms(probes, points)
    return effect.log_factors, effect.weight_errors
