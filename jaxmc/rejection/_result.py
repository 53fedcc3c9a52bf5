"""The result of a rejection sampler."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc._core.doubt import Judged
from jaxmc._core.estimate import Estimate
from jaxmc._core.record import brief
from jaxmc._core.status import Status, blank_unless, status_name
from jaxmc._core.types import Points
from jaxmc._numerics.judge.trust import coarse_rounding, with_rounding
from jaxmc.rejection._batch import UNBOUNDED_ADVICE, violation_advice


class RejectionResult(Judged):
    """Exact independent draws, and what they cost.

    Attributes:
        samples: the draws, along the first axis.
        num_accepted: how many slots were filled: `num_samples` on success.
        num_proposed: proposals up to the last accepted draw. It is a float where the budget does
            not fit the widest integer type.
        acceptance_rate: `num_accepted / num_proposed`.
        log_bound: the bound that the draws were accepted under.
        log_normalizer: an `Estimate` of the log of the target's integral.
        status: compare with `Status`.
        doubt: `Doubt` flags: for coarse rounding, a pile, or a bound found from few points.
    """

    samples: Points
    num_accepted: Array
    num_proposed: Array
    acceptance_rate: Array
    log_bound: Array
    log_normalizer: Estimate
    status: Array
    _peak: Array  # The highest accepted log ratio of the last batch, for the error message.
    doubt: Array = None  # type: ignore[assignment]

    def _explain_collapse(self) -> str:
        return (
            "the budget ran out while the bound that was found still rested on a few points, "
            "so the draws may not be exact. Pass log_bound, or raise max_proposals."
        )

    def _explain(self, status: Status, figure: Callable[[Array], float]) -> str:
        if status == Status.BOUND_VIOLATED:
            return violation_advice(figure(self._peak), figure(self.log_bound))
        if status == Status.UNBOUNDED_RATIO:
            return UNBOUNDED_ADVICE
        if status == Status.NOT_LOG_CONCAVE:
            return (
                "log_target rose above one of its tangents, so it is not concave. Use "
                "jaxmc.numerical_inverse, which needs no concavity."
            )
        if status == Status.NOT_CONVERGED:
            return (
                "log_target does not fall off, so its integral is infinite. Pass lower= and upper=."
            )
        if status == Status.ZERO_WEIGHTS:
            return "log_target was -inf at every point tried. Pass its support as lower and upper."
        if status == Status.BUDGET_EXHAUSTED:
            accepted, proposed = figure(self.num_accepted), max(figure(self.num_proposed), 1)
            rate = f"{accepted / proposed:.3g}" if accepted else f"below {3 / proposed:.2g}"
            return (
                f"{accepted:,.0f} of {proposed:,.0f} proposals were accepted (acceptance rate "
                f"{rate}) under log_bound = {figure(self.log_bound):.6g}. Use a proposal closer to "
                "the target (jaxmc.laplace_proposal) or a tighter bound, or raise max_proposals."
            )
        return super()._explain(status, figure)

    def _shown(self) -> dict[str, str]:
        names = ("samples", "acceptance_rate", "log_bound", "log_normalizer")
        shown = {name: brief(getattr(self, name)) for name in names}
        return self._with_doubt({**shown, "status": status_name(self.status)})


def blank_unfilled(samples: Points, accepted: Array, status: Array, throw: bool) -> Points:
    if throw:
        return blank_unless(status == Status.OK, samples)
    return blank_unless(jnp.arange(len(jax.tree.leaves(samples)[0])) < accepted, samples)


def assemble(
    samples: Points,
    accepted: Array,
    proposed: Array,
    log_bound: Array,
    status: Array,
    peak: Array,
    throw: bool,
    doubt: Array | int = 0,
) -> RejectionResult:
    """The result, with log Z from Z = M x the acceptance rate."""
    hits, trials = accepted.astype(log_bound.dtype), proposed.astype(log_bound.dtype)
    rate = hits / jnp.maximum(trials, 1)
    # One imagined rejection keeps the error positive when every proposal was accepted.
    # The log of a rate from a few draws is skewed, which the last factor allows for.
    stderr = jnp.sqrt((trials - hits + 1) / (trials + 1) / hits * (1 + 1 / hits))
    value, stderr = blank_unless(
        (status == Status.OK) | (not throw), (log_bound + jnp.log(rate), stderr)
    )
    doubt = jnp.where(status == Status.OK, doubt | coarse_rounding(log_bound), 0)
    normalizer = Estimate(value, with_rounding(stderr, abs(value)), proposed, status, doubt=doubt)
    figures = accepted, proposed, rate, log_bound
    return RejectionResult(samples, *figures, normalizer, status, peak, doubt)
