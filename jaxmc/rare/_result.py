"""What `rare_event` returns, and what it says when it fails."""

import math
from collections.abc import Callable

from jax import Array

from jaxmc._core.doubt import Doubt, explain
from jaxmc._core.estimate import Estimate
from jaxmc._core.record import brief
from jaxmc._core.status import Status, status_name
from jaxmc._core.types import Points
from jaxmc.importance._has_samples import HasSamples
from jaxmc.importance._weighted import WeightedSample

_POOR_FIT = (
    "the search had too few points to fit a proposal to the whole event. Raise num_samples, or "
    "split an event with many regions into several."
)
_DOUBTS = {
    Doubt.COLLAPSED: _POOR_FIT,
    Doubt.HEAVY_TAIL: _POOR_FIT,
    Doubt.COARSE_ROUNDING: (
        "an input takes only a few distinct floats in the event, or limit_state overflows to -inf "
        "there. Measure that input from the edge of its support or from its mean, pass its own "
        "distribution in the place of a quantile function inside limit_state, or enable x64."
    ),
    Doubt.EDGE_PILE: (
        "the distribution's quantile function cannot resolve tails this small. Give it a "
        "log_prob that agrees with it, use one of jaxmc's own distributions, or enable x64. In the "
        "place of a Transformed that takes a quantile of a CDF, use GaussianCopula."
    ),
}


class RareEventResult(HasSamples):
    """The outcome of `rare_event`. Its `expectation` and `quantile` are conditional on the event.

    Attributes:
        probability: an `Estimate` of the event's probability. In float32 it underflows to 0 below
            1e-38.
        log_probability: an `Estimate` of its log, which does not underflow.
        weighted: draws from the event, as a `WeightedSample` whose mean weight is the probability.
            Draws that missed the event have a weight of zero, and are replaced by copies of one
            point.
        num_evals: evaluations of the limit state.
        level: the lowest level of the limit state that subset simulation reached, which is 0 if it
            reached the event. With the status `NAN_INTEGRAND`, it is the level at which the search
            first met a NaN.
        log_level_probability: roughly the log of P(limit_state <= that lowest level).
        status: `BUDGET_EXHAUSTED` if the event was not reached, `NAN_INTEGRAND` after a NaN.
        doubt: `Doubt` flags, which the estimates and `weighted` share.

    Examples:
        >>> result = mc.rare_event(jax.random.key(0), lambda z: 4 - z, mc.Normal(), 200_000)
        >>> print(f"{result.probability.value:.0e} {result.expectation().value:.1f}")
        3e-05 4.2
    """

    probability: Estimate
    log_probability: Estimate
    weighted: WeightedSample
    num_evals: Array
    level: Array
    log_level_probability: Array
    status: Array
    doubt: Array = None  # type: ignore[assignment]

    @property
    def samples(self) -> Points:
        """Points in the event. Their weights, in `weighted`, are unequal and many are zero."""
        return self.weighted.samples

    @property
    def log_normalizer(self) -> Estimate:
        """Another name for `log_probability`, which normalises the conditional distribution."""
        return self.log_probability

    def _explain(self, status: Status, value_of: Callable[[Array], float]) -> str:
        level = f"level {value_of(self.level):.4g}"
        if status == Status.NAN_INTEGRAND:
            return (
                f"limit_state was NaN, by the time the search had reached {level}. Check the "
                "distribution's parameters, and guard limit_state with jnp.where: return a "
                "negative number where a breakdown is a failure, and a positive one where not."
            )
        if status == Status.BUDGET_EXHAUSTED:
            power = value_of(self.log_level_probability) / math.log(10)
            return (
                f"after {value_of(self.num_evals):,.0f} evaluations the search had reached only "
                f"{level}, whose probability is about 1e{round(power)}. The event is rarer, or "
                "impossible. Raise num_samples, and check that limit_state falls towards the "
                "event, where it is at most 0."
            )
        if status == Status.ZERO_WEIGHTS:
            return f"the event was found, but no fresh draw fell in it, because {_POOR_FIT}"
        return super()._explain(status, value_of)

    def _explain_doubt(self, doubt: Doubt) -> str:
        reasons = dict.fromkeys(_DOUBTS.get(each) or explain(each) for each in doubt)
        return f"this result is unreliable, because {' Also, '.join(reasons)}"

    def _shown(self) -> dict[str, str]:
        shown = {name: brief(getattr(self, name)) for name in ("probability", "num_evals")}
        return self._with_doubt({**shown, "status": status_name(self.status)})
