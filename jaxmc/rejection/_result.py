"""The result of a rejection sampler."""

import enum
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.compiling.stages import stage
from jaxmc._core.doubt import raise_or_warn
from jaxmc._core.estimate import Estimate, as_fields
from jaxmc._core.gradients.refusal import refuse_gradient
from jaxmc._core.record import brief, static
from jaxmc._core.status import Status, missing_unless, over_batch_axes, status_name
from jaxmc._core.types import Count, Points, PRNGKey, PyTree, Table
from jaxmc._core.uncertainty.uncertain import synchronized
from jaxmc.importance._has_samples import HasSamples
from jaxmc.importance._origins import origins_of
from jaxmc.importance._sample_data import CarriedError, SampleData
from jaxmc.importance._weighted import WeightedSample, checked_sample, require_one, weighted_from
from jaxmc.interop._tables import ArvizData, as_frame, as_posterior
from jaxmc.rejection._batch import UNBOUNDED_ADVICE, violation_advice

_ONE_DRAW = (
    "the derivative of an expectation in the target's parameters is a covariance, which needs "
    "num_samples of at least 2."
)


class Method(enum.Enum):
    """What a proposal had to pass, on which the advice after a failure depends."""

    RATIO = "ratio"
    CONDITION = "condition"
    TILTING = "tilting"
    SQUEEZE = "squeeze"


class RejectionResult(HasSamples):
    """Exact independent draws, and what they cost.

    `expectation(f)` and `log_normalizer` are differentiable in whatever the target and `f` close
    over. The gradient of E f is E grad f + Cov(f, grad log_target), and is unbiased from two draws.

    Attributes:
        samples: the draws, along the first axis.
        num_accepted: how many draws were made, which is `num_samples` on success.
        num_proposed: proposals up to the last accepted draw. It is a float where the budget does
            not fit the widest integer type.
        acceptance_rate: `num_accepted / num_proposed`.
        log_bound: the bound that the draws were accepted under.
        log_normalizer: an `Estimate` of the log of the target's integral.
        status: a `Status` code, which is `OK` on success.
        doubt: `Doubt` flags. They are set if the log-densities were coarsely rounded, if many draws
            rounded onto an edge of the support, if a model is NaN near its mass, or if the budget
            ran out before a bound found by search was confirmed.

    Examples:
        >>> result = mc.rejection_sample(jax.random.key(0), jnp.log, mc.Uniform(), 1e5, log_bound=0)
        >>> print(result.samples.shape, f"{result.acceptance_rate:.2f}")
        (100000,) 0.50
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
    _scores: Array = None  # type: ignore[assignment]  # Zeros; see `_outcome.py`.
    _method: Method = static(default=Method.RATIO)

    @property
    def weighted(self) -> WeightedSample:
        """The draws as a `WeightedSample`. Each weight is the estimate of the normaliser."""
        # The bare values refuse a derivative, which the scores supply in their place.
        fixed = lax.stop_gradient((self.samples, self.log_normalizer, self.status, self.doubt))
        data = over_batch_axes(_as_weighted, len(self._batch_shape))(self._scores, *fixed[1:])
        return weighted_from(data._replace(samples=fixed[0]))

    @property
    def num_evals(self) -> Array:
        """The number of points that the estimates rest on, which is `num_proposed`.

        The target is evaluated more often than that, in whole batches and in any search for the
        bound. With a squeeze, or a target from `from_numpy` in an eager call, this counts the
        actual evaluations instead.
        """
        return self.log_normalizer.num_evals

    def to_pandas(self) -> Table:
        require_one(checked_sample(self), "to_pandas")
        return as_frame(raise_or_warn(self, True).samples, None)

    def to_arviz(self, key: PRNGKey | None = None, num_samples: Count | None = None) -> ArvizData:
        if num_samples is not None:
            return super().to_arviz(key, num_samples)
        require_one(checked_sample(self), "to_arviz")
        return as_posterior(raise_or_warn(self, True).samples, self.log_normalizer)

    def __setstate__(self, state: dict[str, PyTree]) -> None:
        if "_scores" not in state:  # Version 1.
            rows = jax.tree.leaves(state["samples"])[0].shape[: np.ndim(state["status"]) + 1]
            state["_scores"] = np.zeros(rows, state["log_bound"].dtype)
        super().__setstate__(state)

    def _explain_collapse(self) -> str:
        return (
            "the budget ran out while the bound that was found still rested on a few points, "
            "so the draws may not be exact. Pass log_bound, or raise max_proposals."
        )

    def _explain(self, status: Status, value_of: Callable[[Array], float]) -> str:
        if self._method == Method.CONDITION:
            return self._explain_condition(status, value_of)
        if self._method == Method.TILTING:
            return self._explain_tilting(status, value_of)
        if self._method == Method.SQUEEZE:
            return self._explain_squeeze(status, value_of)
        if status == Status.BOUND_VIOLATED:
            return violation_advice(value_of(self._peak), value_of(self.log_bound))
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
            return (
                f"{self._describe_rate(value_of)} under log_bound = "
                f"{value_of(self.log_bound):.6g}. Use a proposal closer to the target "
                "(jaxmc.laplace_proposal) or a tighter bound, or raise max_proposals."
            )
        return super()._explain(status, value_of)

    def _explain_condition(self, status: Status, value_of: Callable[[Array], float]) -> str:
        if status == Status.BUDGET_EXHAUSTED:
            return (
                f"{self._describe_rate(value_of)}. Loosen the condition, or raise max_proposals. "
                "For a rare condition's probability and a weighted sample of it, use "
                "jaxmc.rare_event."
            )
        return (
            "a draw that met the condition held NaN. Check the distribution's parameters, or make "
            "the condition refuse such draws."
        )

    def _explain_tilting(self, status: Status, value_of: Callable[[Array], float]) -> str:
        if status == Status.BUDGET_EXHAUSTED:
            return (
                f"{self._describe_rate(value_of)}. Raise max_proposals, or use fewer limits. For "
                "their probability alone, jaxmc.gaussian_log_probability needs no acceptances."
            )
        return (
            "cov must be positive definite, the rows of matrix independent and lower < upper, by "
            "more than rounding. Drop redundant limits, add to the diagonal of cov, or enable x64."
        )

    def _explain_squeeze(self, status: Status, value_of: Callable[[Array], float]) -> str:
        if status in (Status.BOUND_VIOLATED, Status.UNBOUNDED_RATIO):
            return (
                "log_target lies outside the bounds that the envelope proved, so the envelope was "
                "built for another function, or for other data or parameters. Call "
                "jaxmc.box_envelope again with this log_target."
            )
        if status == Status.BUDGET_EXHAUSTED:
            return (
                f"{value_of(self.num_accepted):,.0f} draws were made from about "
                f"{value_of(self.num_evals):,.0f} evaluations of log_target. Raise max_proposals, "
                "which here counts evaluations, or build the envelope with more boxes."
            )
        return super()._explain(status, value_of)

    def _describe_rate(self, value_of: Callable[[Array], float]) -> str:
        accepted, proposed = value_of(self.num_accepted), max(value_of(self.num_proposed), 1)
        rate = f"{accepted / proposed:.3g}" if accepted else f"below {3 / proposed:.2g}"
        return (
            f"{accepted:,.0f} of {proposed:,.0f} proposals were accepted (acceptance rate {rate})"
        )

    def _shown(self) -> dict[str, str]:
        names = ("samples", "acceptance_rate", "log_bound", "log_normalizer")
        shown = {name: brief(getattr(self, name)) for name in names}
        return self._with_doubt({**shown, "status": status_name(self.status)})


@stage
def _as_weighted(scores: Array, normalizer: Estimate, status: Array, doubt: Array) -> SampleData:
    count, mean = len(scores), jnp.mean(scores)
    if count > 1:  # Bessel's correction, so that the covariance in a derivative is unbiased.
        logs = mean + (scores - mean) * (count / (count - 1))
    else:
        logs = refuse_gradient(lax.stop_gradient(scores), scores, _ONE_DRAW)
    logs = missing_unless(status == Status.OK, logs)
    sources = synchronized(as_fields(normalizer)).sources
    return SampleData(
        samples=None,
        log_weights=logs + normalizer.value,
        centred_log_weights=logs,
        inherited_doubt=doubt,
        run_status=status,
        origins=origins_of(sources.ids[0], lax.iota(jnp.uint32, count)),
        layout=sources.layouts[0],
        normalizer_error=CarriedError.of_estimate(normalizer),
    )
