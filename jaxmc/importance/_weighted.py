"""Points with log weights, and everything that can be estimated from them."""

from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._core.arguments import as_count, centred_logs, check_callable, check_key
from jaxmc._core.components import is_complex
from jaxmc._core.conversion import as_data_tree
from jaxmc._core.doubt import raise_or_warn, warn_of
from jaxmc._core.estimate import Estimate, with_known_dof
from jaxmc._core.record import brief, restore
from jaxmc._core.status import (
    HasStatus,
    Status,
    check_for_nan,
    is_traced,
    over_batch_axes,
    raise_if_failed,
    status_name,
)
from jaxmc._core.tracing.partitioned import Partitioned
from jaxmc._core.types import (
    Count,
    Integrand,
    LogDensity,
    Numbers,
    Point,
    Points,
    PRNGKey,
    PyTree,
    Table,
)
from jaxmc._core.uncertainty.sources import BUCKETS
from jaxmc.distributions._impl import FIXED_KEY
from jaxmc.importance import _inference as inference
from jaxmc.importance import _pareto as pareto
from jaxmc.importance import _report as report
from jaxmc.importance._inference import distinct_size, expectation_of, identity, log_normalizer_of
from jaxmc.importance._origins import origins_by_content
from jaxmc.importance._quantiles import Levels, quantile_estimate_of, quantiles_of
from jaxmc.importance._sample_data import CarriedError, SampleData
from jaxmc.interop._tables import ArvizData, as_frame, as_posterior


class SampleMethods(HasStatus):
    """The methods that a `WeightedSample` shares with every result that has one as `weighted`."""

    def expectation(
        self, f: Integrand = identity, *, self_normalize: bool = True, throw: bool = True
    ) -> Estimate:
        """The mean of `f` under the target, with a standard error for each component.

        By default it is sum(w f) / sum(w): consistent for any target, with a bias of order 1/n.
        With `self_normalize=False` it is mean(w f): unbiased, if the target is normalised.

        Args:
            f: a function of one point that returns an array or a pytree of them.
            self_normalize: divide by the sum of the weights.
            throw: if true, a failure raises `SamplingError`, or gives NaN when traced.

        Returns:
            An `Estimate`.

        Raises:
            SamplingError: if the run had failed, a weight is NaN or all are zero; or if `f` is not
                finite.

        Examples:
            >>> weighted = mc.WeightedSample(jnp.arange(100.0), jnp.zeros(100))
            >>> print(f"{weighted.expectation().value:.1f}")
            49.5
        """
        check_callable("f", f)
        return self._estimate(
            lambda one: expectation_of(one, Partitioned(f, "f"), self_normalize=self_normalize),
            throw,
        )

    def quantile(self, q: Numbers) -> Point:
        """Each coordinate's weighted quantiles at the levels `q`, whose axes come first.

        Args:
            q: a level from 0 to 1, or an array of them.

        Returns:
            The quantiles, with the structure of a point.

        Raises:
            SamplingError: if the run had failed, a weight is NaN or all are zero.
            ValueError: if a level is outside 0 to 1.

        Examples:
            >>> weighted = mc.WeightedSample(jnp.arange(100.0), jnp.zeros(100))
            >>> print(f"{weighted.quantile(0.255):.0f}")
            25
        """
        sample = checked_sample(self)
        levels = _levels(sample.samples, q)
        if not is_traced(raise_if_failed(sample, throw=True)) and sample.log_weights.ndim == 1:
            warn_of(sample.doubt)
        return data_of(sample).apply_to_each(lambda one: quantiles_of(one, levels))

    def quantile_estimate(
        self, q: Numbers, *, self_normalize: bool = True, throw: bool = True
    ) -> Estimate:
        """Each coordinate's quantiles at the levels `q`, with their standard errors.

        With `self_normalize=False`, the probability of a tail is the sum of its weights over the
        number of points, and each level is measured from its nearer tail. Use that for a value at
        risk from a proposal that is tilted into the tail: the other weights then play no part.

        Args:
            q: a level from 0 to 1, or an array of them, whose axes come first in the result.
            self_normalize: divide by the sum of the weights. If not, the target must be normalised.
            throw: if true, a failure raises `SamplingError`, or gives NaN when traced.

        Returns:
            An `Estimate` with the structure of a point. Where too few points lie beyond a
            quantile, its standard error is infinite and the doubt is `THIN_TAIL`.

        Raises:
            SamplingError: if the run had failed, a weight is NaN or all are zero; or if a quantile
                is not finite.
            ValueError: if a level is outside 0 to 1.

        Examples:
            >>> key, log_target = jax.random.key(0), mc.Normal().log_prob
            >>> tilted = mc.importance_sample(key, log_target, mc.Normal(6, 1), 1e5)
            >>> print(f"{tilted.quantile_estimate(1 - 1e-9, self_normalize=False):.2f}")
            6.00 ± 0.00
        """

        def estimate(one: SampleData) -> Estimate:
            return quantile_estimate_of(one, _levels(one.samples, q), self_normalize=self_normalize)

        return self._estimate(estimate, throw)

    def summary(self) -> str:
        """A table of each coordinate's mean, sd, error and quantiles, with diagnostics.

        Returns:
            The text, to print.

        Raises:
            SamplingError: if the run had failed, a weight is NaN or all are zero.
            TypeError: if it is traced, or is a batch.

        Examples:
            >>> weighted = mc.WeightedSample(jnp.arange(100.0), jnp.zeros(100))
            >>> weighted.summary().split()[:3]
            ['mean', 'sd', 'stderr']
        """
        require_one(sample := checked_sample(self), "summary")
        if any(map(is_complex, jax.tree.leaves(sample.samples))):
            raise TypeError("summary() needs real samples. Take a part with .map(jnp.real).")
        values = report.summary_values(data_of(sample))
        sample.check()
        return report.as_text(values, sample.samples)

    def to_pandas(self) -> Table:
        """A `DataFrame` with a column for each coordinate, and one for any weights.

        Returns:
            A row for each point.

        Raises:
            SamplingError: if the run had failed, a weight is NaN or all are zero.
            TypeError: if it is traced, or is a batch.

        Examples:
            >>> weighted = mc.WeightedSample(jnp.arange(100.0), jnp.zeros(100))
            >>> list(weighted.to_pandas())
            ['x', 'weight']
        """
        require_one(sample := checked_sample(self), "to_pandas")
        warn_of(sample.check().doubt)
        return as_frame(sample.samples, sample.weights)

    def to_arviz(self, key: PRNGKey | None = None, num_samples: Count | None = None) -> ArvizData:
        """Give the draws to ArviZ, as one chain. ArviZ has no weights, so this resamples.

        A rejection sampler's exact draws are kept as they are, unless `num_samples` is given.
        ArviZ's means, intervals and plots of the posterior are valid. After resampling its `mcse`
        and `ess` are not, because they leave out the error of the weighted sample itself. Take
        standard errors from `expectation` and `quantile_estimate`.

        Args:
            key: for the resampling; by default a fixed one that no seed gives.
            num_samples: by default the effective sample size.

        Returns:
            An `InferenceData`, or from ArviZ 1.0 a `DataTree`.

        Raises:
            SamplingError: if the run had failed, a weight is NaN or all are zero.
            TypeError: if it is traced, or is a batch.

        Examples:
            >>> weighted = mc.WeightedSample(jnp.arange(100.0), jnp.zeros(100))
            >>> weighted.to_arviz(num_samples=50).posterior["x"].shape
            (1, 50)
        """
        return as_posterior(*equally_weighted(self, key, num_samples))

    def _estimate(self, function: Callable[[SampleData], Estimate], throw: bool) -> Estimate:
        data = data_of(checked_sample(self, throw))
        return raise_or_warn(with_known_dof(data.apply_to_each(function), data.dof), throw)


class WeightedSample(SampleMethods):
    """Points with unnormalised log weights. The mean weight estimates the target's normaliser.

    An eager estimate raises `SamplingError` if a weight is NaN or all are zero, and issues a
    `SamplingWarning` if its `doubt` is not 0.

    Args:
        samples: an array or a pytree of arrays, with the points along the first axis.
        log_weights: one per point; -inf is a weight of zero.

    Raises:
        ValueError: unless `samples` has a row for each weight.

    Examples:
        >>> weighted = mc.WeightedSample(jnp.array([1.0, 2.0]), jnp.log(jnp.array([3.0, 1.0])))
        >>> print(f"{weighted.expectation().value:.2f} {weighted.ess:.1f}")
        1.25 1.6
    """

    samples: Points
    log_weights: Array
    _rest: SampleData  # Its own `samples` and `log_weights` are None, since they are the two above.

    def __init__(self, samples: Points, log_weights: Numbers) -> None:
        logs = centred_logs(log_weights)
        centred = None if logs is log_weights else jnp.asarray(pareto.as_log_weights(logs))
        log_weights = jnp.asarray(pareto.as_log_weights(log_weights))
        samples = jax.tree.map(jnp.asarray, as_data_tree("samples", samples))
        shapes = [leaf.shape for leaf in jax.tree.leaves(samples)]
        if not shapes or any(shape[:1] != log_weights.shape for shape in shapes):
            raise ValueError(
                f"samples must have one row per log weight, {len(log_weights)}; got {shapes}."
            )
        rest = SampleData(
            samples=None,
            log_weights=None,  # type: ignore[arg-type]
            origins=origins_by_content(samples, None),
            scores=jnp.zeros_like(log_weights),
            centred_log_weights=centred,
        )
        self._set(samples=samples, log_weights=log_weights, _rest=rest)

    def __setstate__(self, state: dict[str, PyTree]) -> None:
        if "_rest" not in state:
            state = vars(weighted_from(_from_old_pickle(state)))
        super().__setstate__(state)

    @property
    def weighted(self) -> Self:
        """The sample itself, so that it can stand for any result that has draws."""
        return self

    @property
    def num_evals(self) -> Array:
        """The number of points, which is also the `num_evals` of each estimate from the sample."""
        return jnp.full(self._batch_shape, self.log_weights.shape[-1], jnp.int32)

    @property
    def status(self) -> Array:
        """The failure of the run that made the sample, or else whether its weights are valid.

        That is `NAN_DENSITY` if a log weight is NaN or +inf, and `ZERO_WEIGHTS` if all are -inf.
        """
        return self._rest.status_given(inference.status_of(self.log_weights))

    @property
    def doubt(self) -> Array:
        """Why the weights, or those that they were resampled from, are unreliable; see `Doubt`."""
        return self._each(log_normalizer_of).doubt

    @property
    def num_undefined(self) -> Array:
        """How many of the proposal's draws were rejected because a NumPyro model was NaN there."""
        none = jnp.zeros(self.log_weights.shape[:-1], jnp.int32)
        return none if self._rest.num_undefined is None else self._rest.num_undefined

    @property
    def weights(self) -> Array:
        """The weights, which sum to 1. They are NaN unless the status is OK."""
        return self._each(lambda one: inference.normalized_weights(one.relative_log_weights))

    @property
    def ess(self) -> Array:
        """The effective sample size of the weights; see `jaxmc.ess`."""
        return self._each(lambda one: pareto.ess(one.relative_log_weights))

    @property
    def pareto_k(self) -> Array:
        """The shape of the weights' tail; see `jaxmc.psis`. Above 0.7, estimates are unreliable."""
        return self._each(lambda one: pareto.tail_shape(one.relative_log_weights))

    @property
    def log_normalizer(self) -> Estimate:
        """The log of the mean weight, which estimates the log of the target's integral."""
        return self._estimate(log_normalizer_of, throw=True)

    def map(self, f: Integrand) -> "WeightedSample":
        """The weighted sample of `f(x)`: a marginal, or any derived quantity.

        Args:
            f: a function of one point that returns an array or a pytree of them.

        Returns:
            A `WeightedSample` with the same weights.

        Raises:
            TypeError: if `f` is not a function.

        Examples:
            >>> weighted = mc.WeightedSample(jnp.arange(100.0), jnp.zeros(100))
            >>> print(f"{weighted.map(lambda x: 2 * x).expectation().value:.1f}")
            99.0
        """
        check_callable("f", f)
        data = data_of(self)
        samples, probes, doubt = data.apply_to_each(
            lambda one: inference.mapped_points(
                one.samples,
                one.probe_points,
                Partitioned(f, "f"),
                assumes_continuity=one.assumes_continuity,
            )
        )
        check_for_nan("f", samples)
        data = data._replace(samples=samples, probe_points=probes)
        return weighted_from(data.with_doubt_if_possible(doubt))

    def reweight(self, log_ratio_fn: LogDensity) -> "WeightedSample":
        """Change the target, by adding `log_ratio_fn(x)` = log(new / old) to each log weight.

        Args:
            log_ratio_fn: a scalar function of one point.

        Returns:
            A `WeightedSample` with the same points.

        Raises:
            SamplingError: if a new weight is NaN, or all are zero.

        Examples:
            >>> weighted = mc.WeightedSample(jnp.arange(100.0), jnp.zeros(100))
            >>> print(f"{weighted.reweight(lambda x: jnp.where(x < 40, 0, -jnp.inf)).ess:.0f}")
            40
        """
        check_callable("log_ratio_fn", log_ratio_fn)
        changed: SampleData = self._each(
            lambda one: inference.reweighted(one, Partitioned(log_ratio_fn, "log_ratio_fn"))
        )
        raise_or_warn(weighted_from(changed), throw=True)
        # Any other fault of the old weights either shows in the new ones, or has been cured.
        return weighted_from(changed.with_doubt_if_possible(self._each(inference.rounding_doubt)))

    def smoothed(self) -> "WeightedSample":
        """The same points with Pareto smoothed weights, which trade a little bias for less noise.

        Returns:
            A `WeightedSample`. If the weights were invalid, so are its own: see `status`.

        Examples:
            >>> heavy = mc.random.exponential(jax.random.key(0), (1000,))
            >>> weighted = mc.WeightedSample(heavy, heavy / 2)
            >>> bool(weighted.smoothed().log_weights.max() <= weighted.log_weights.max())
            True
        """
        return weighted_from(self._each(inference.smoothed).with_doubt_if_possible(self.doubt))

    def warn(self) -> Self:
        """Issue a `SamplingWarning` if the sample's `doubt` is not 0, as an eager estimate does.

        Returns:
            The sample itself.

        Raises:
            TypeError: if the sample is traced.

        Examples:
            >>> print(f"{mc.WeightedSample(jnp.arange(100.0), jnp.zeros(100)).warn().ess:.0f}")
            100
        """
        self._each(log_normalizer_of).warn()
        return self

    def _explain(self, status: Status, value_of: Callable[[Array], float]) -> str:
        if self._rest.run_status is None or not value_of(self._rest.run_status):
            return super()._explain(status, value_of)
        return "the run that made this sample failed. Call check() on its result to see why."

    @property
    def _batch_shape(self) -> tuple[int, ...]:
        return self.log_weights.shape[:-1]

    def _each(self, function: Callable[[SampleData], PyTree]) -> PyTree:
        return data_of(self).apply_to_each(function)

    def _shown(self) -> dict[str, str]:
        shown = {"samples": brief(self.samples), "log_weights": brief(self.log_weights)}
        if isinstance(self.log_weights, Array) and not is_traced(self):
            shown |= {"ess": brief(self.ess), "status": status_name(self.status)}
        return shown


def weighted_from(data: SampleData) -> WeightedSample:
    """Wrap a sampler's record, or a batch of them, as the public class. Nothing is checked."""
    public = {"samples": data.samples, "log_weights": data.log_weights}
    return restore(WeightedSample, public | {"_rest": data._replace(**dict.fromkeys(public))})


def data_of(weighted: WeightedSample) -> SampleData:
    """Unwrap the record of a weighted sample. This is the inverse of `weighted_from`."""
    rest: SampleData = vars(weighted)["_rest"]
    return rest._replace(samples=weighted.samples, log_weights=weighted.log_weights)


def checked_sample(result: SampleMethods, throw: bool = True) -> WeightedSample:
    """Return a result's weighted sample, which holds any doubt, after raising its own failure."""
    if not isinstance(result, WeightedSample) or data_of(result).run_status is not None:
        raise_if_failed(result, throw)
    return result.weighted  # type: ignore[attr-defined]


def equally_weighted(
    result: SampleMethods, key: PRNGKey | None, num_samples: Count | None
) -> tuple[Points, Estimate]:
    """Resample as `to_arviz` describes. Return the draws, and the log normaliser."""
    require_one(sample := checked_sample(result), "to_arviz")
    check_key(key := jnp.asarray(FIXED_KEY) if key is None else key)
    normalizer, data = sample.log_normalizer, data_of(sample)
    size = round(float(distinct_size(data))) if num_samples is None else num_samples
    count = as_count("num_samples", size)
    draws = inference.shuffled_draws(key, data.samples, data.relative_log_weights, count=count)
    return draws, normalizer


def _levels(samples: Points, q: Numbers) -> Levels:
    if any(map(is_complex, jax.tree.leaves(samples))):
        raise TypeError("complex samples have no quantiles. Take a part with .map(jnp.real).")
    return Levels.of(q)


def require_one(weighted: WeightedSample, method: str) -> None:
    if is_traced(weighted) or weighted.log_weights.ndim > 1:
        raise TypeError(
            f"{method}() needs one concrete sample: call it outside jit and vmap, and index a "
            "batch first."
        )


def _from_old_pickle(state: dict[str, PyTree]) -> SampleData:
    """Convert the fields that releases 1 and 2 stored, which had no origins and no scores."""
    samples, log_weights = state["samples"], state["log_weights"]
    groups, stderr = state["_groups"], state["_normalizer_stderr"]
    by_content = over_batch_axes(origins_by_content, log_weights.ndim - 1)
    data = SampleData(
        samples=samples,
        log_weights=log_weights,
        origins=by_content(samples, groups and groups.labels),
        groups=groups,
        scores=np.zeros_like(log_weights),
        centred_log_weights=state.get("_centred"),
        inherited_doubt=state.get("_inherited_doubt"),
        probe_points=state.get("_rungs"),
    )
    if stderr is None:
        return data
    if groups is not None:  # Release 1 did not record that resampling had broken up the pairs.
        data = data._replace(groups=groups.resampled(), scores=None)
    error = CarriedError(stderr, deviations=np.zeros((*stderr.shape, BUCKETS), stderr.dtype))  # type: ignore[arg-type]
    return data._replace(normalizer_error=error, layout=np.zeros(stderr.shape, np.uint32))
