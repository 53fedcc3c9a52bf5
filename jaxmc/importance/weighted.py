"""Points with log weights, and everything that can be estimated from them."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._core.arguments import as_array, as_floats, check_callable, is_number_list, require
from jaxmc._core.compilation import Boxed, compiled
from jaxmc._core.estimate import Estimate
from jaxmc._core.gradients import refuse_gradient
from jaxmc._core.prefix import take
from jaxmc._core.program import trace_log_density
from jaxmc._core.record import brief
from jaxmc._core.status import (
    Checked,
    Status,
    blank_unless,
    first_failure,
    is_traced,
    per_row,
    status_name,
    warn,
)
from jaxmc._core.weights import checked_peak, log_mean, peak_status, scale_weights
from jaxmc.importance import estimates, pareto, report

_QUANTILE_GRADIENT = (
    "a weighted quantile is a step function of the weights, so it cannot be differentiated. "
    "Differentiate an expectation, or the icdf of jaxmc.numerical_inverse."
)


def identity(x: Any) -> Any:
    return x


class WeightedSample(Checked):
    """Points with unnormalised log weights. The mean weight estimates the target's normaliser.

    Args:
        samples: an array or a pytree of arrays, with the points along the first axis.
        log_weights: one per point; -inf is a weight of zero.

    An eager estimate raises `SamplingError` if a weight is NaN or all are zero, and issues a
    `SamplingWarning` if the weights have collapsed or are heavy-tailed.

    >>> weighted = mc.WeightedSample(jnp.array([1.0, 2.0]), jnp.log(jnp.array([3.0, 1.0])))
    >>> print(f"{weighted.expectation().value:.2f} {weighted.ess:.1f}")
    1.25 1.6
    """

    samples: Any
    log_weights: Array
    _groups: estimates.Groups | None
    # Resampling evens out the weights but not the normaliser's error, which is then carried here.
    _normalizer_stderr: Array | None

    def __init__(self, samples: Any, log_weights: Any) -> None:
        log_weights = jnp.asarray(pareto.as_log_weights(log_weights))
        samples = jax.tree.map(
            lambda leaf: jnp.asarray(as_array("samples", leaf)), samples, is_leaf=is_number_list
        )
        shapes = [leaf.shape for leaf in jax.tree.leaves(samples)]
        if not shapes or any(shape[:1] != log_weights.shape for shape in shapes):
            raise ValueError(
                f"samples must have one row per log weight, {len(log_weights)}; got {shapes}."
            )
        self._set(samples=samples, log_weights=log_weights, _groups=None, _normalizer_stderr=None)

    @property
    def status(self) -> Array:
        """`NAN_DENSITY` if a log weight is NaN or +inf, `ZERO_WEIGHTS` if all are -inf, else OK."""
        return _status(self.log_weights)

    @property
    def ess(self) -> Array:
        """The effective sample size of the weights; see `jaxmc.ess`."""
        return self._each(lambda one: pareto.ess(one.log_weights))

    @property
    def pareto_k(self) -> Array:
        """The shape of the weights' tail; see `jaxmc.psis`. Above 0.7, estimates are unreliable."""
        return self._each(lambda one: pareto.psis(one.log_weights)[1])

    @property
    def log_normalizer(self) -> Estimate:
        """The log of the mean weight, which estimates the log of the target's integral."""
        return self._vetted(self._each(log_normalizer_of), throw=True)

    def expectation(
        self, f: Callable[[Any], Any] = identity, *, self_normalize: bool = True, throw: bool = True
    ) -> Estimate:
        """The mean of `f` under the target, with a standard error for each component.

        By default it is sum(w f) / sum(w): consistent for any target, with a bias of order 1/n.
        With `self_normalize=False` it is mean(w f): unbiased, if the target is normalised.
        """
        check_callable("f", f)
        estimate = self._each(
            lambda one: _expectation(one, Boxed(f), self_normalize=self_normalize)
        )
        return self._vetted(estimate, throw)

    def quantile(self, q: Any) -> Any:
        """Each coordinate's weighted quantiles at the levels `q`, whose axes come first."""
        levels = require("q", "from 0 to 1", lambda q: (q >= 0) & (q <= 1), *as_floats(q=q))
        self._finish(throw=True)._warn_if_doubtful()
        return self._each(lambda one: _quantile(one, levels))

    def map(self, f: Callable[[Any], Any]) -> "WeightedSample":
        """The weighted sample of `f(x)`: a marginal, or any derived quantity."""
        check_callable("f", f)
        return self._replace(samples=self._each(lambda one: _map(one.samples, Boxed(f))))

    def reweight(self, log_ratio_fn: Callable[[Any], Any]) -> "WeightedSample":
        """Change the target, by adding `log_ratio_fn(x)` = log(new / old) to each log weight."""
        check_callable("log_ratio_fn", log_ratio_fn)
        changed: WeightedSample = self._each(lambda one: _reweight(one, Boxed(log_ratio_fn)))
        return changed._finish(throw=True)

    def smoothed(self) -> "WeightedSample":
        """The same points with Pareto smoothed weights, on one scale: less noise, some bias."""
        return self._replace(log_weights=self._each(lambda one: _smoothed(one.log_weights)))

    def summary(self) -> str:
        """A table of each coordinate's mean, sd, error and quantiles, and a verdict."""
        if is_traced(self) or self.log_weights.ndim != 1:
            raise TypeError("summary() needs one concrete sample: call it outside jit and vmap.")
        self.check()
        count = len(self.log_weights)
        health = report.measure_health(self.log_weights, self._groups)
        problem = report.doubt(health, count)
        verdict = "Verdict: the weights look reliable, as far as the proposal reached."
        footer = [
            f"{count:,} samples, ESS {float(health.ess):,.0f}, "
            f"Pareto k {float(health.pareto_k):.2f}, log normalizer {log_normalizer_of(self)}",
            f"Verdict: unreliable, because {problem}. {report.CURE}" if problem else verdict,
        ]
        return report.tabulate(("mean", "sd", "stderr", "5%", "50%", "95%"), _columns(self), footer)

    def _each(self, function: Callable[["WeightedSample"], Any]) -> Any:
        """Apply `function` to each sample of a batch that came out of `vmap` or `scan`."""
        for _ in range(self.log_weights.ndim - 1):
            function = jax.vmap(function)
        return function(self)

    def _vetted(self, estimate: Estimate, throw: bool) -> Estimate:
        estimate._finish(throw)
        self._warn_if_doubtful()
        return estimate

    def _warn_if_doubtful(self) -> None:
        if is_traced(self) or self.log_weights.ndim != 1:
            return
        health = report.measure_health(self.log_weights, self._groups)
        if not is_traced(health) and (problem := report.doubt(health, len(self.log_weights))):
            warn(f"{problem}, so this estimate and its error bar are unreliable. {report.CURE}")

    def _shown(self) -> dict[str, str]:
        shown = {"samples": brief(self.samples), "log_weights": brief(self.log_weights)}
        if isinstance(self.log_weights, Array) and not is_traced(self):
            shown |= {"ess": brief(self.ess), "status": status_name(self.status)}
        return shown


@compiled
def _status(log_weights: Array) -> Array:
    return peak_status(jnp.vectorize(checked_peak, signature="(n)->()")(log_weights))


def _estimate(weighted: WeightedSample, value: Any, stderr: Any, status: Array) -> Estimate:
    value, stderr = blank_unless(status == Status.OK, (value, stderr))
    dof = math.inf if weighted._groups is None else weighted._groups.dof
    return Estimate(value, stderr, jnp.int32(len(weighted.log_weights)), status, dof)


@compiled
def log_normalizer_of(weighted: WeightedSample) -> Estimate:
    scaled, stderr = scale_weights(weighted.log_weights), weighted._normalizer_stderr
    if stderr is None:
        mean, error = estimates.plain_mean(scaled.weights, weighted._groups)
        stderr = error / mean
    return _estimate(weighted, log_mean(scaled), stderr, scaled.status)


@compiled
def _expectation(weighted: WeightedSample, f: Boxed, *, self_normalize: bool) -> Estimate:
    weights, log_scale, status = scale_weights(weighted.log_weights)
    # f need not be defined where the weight is zero, so give it a valid point there.
    valid = take(weighted.samples, jnp.argmax(weights)[None])
    points = jax.tree.map(
        lambda x, y: jnp.where(per_row(weights > 0, x), x, y), weighted.samples, valid
    )

    def average(values: Array) -> tuple[Array, Array]:
        if self_normalize:
            return estimates.weighted_mean(weights, values, weighted._groups)
        mean, stderr = estimates.plain_mean(per_row(weights, values) * values, weighted._groups)
        if weighted._normalizer_stderr is not None:
            # The correlation of the two errors is unknown, so they add in full.
            ratio_error = estimates.weighted_mean(weights, values, weighted._groups)[1]
            stderr = jnp.mean(weights) * ratio_error + jnp.abs(mean) * weighted._normalizer_stderr
        return mean * jnp.exp(log_scale), stderr * jnp.exp(log_scale)

    leaves, structure = jax.tree.flatten(estimates.map_points("f", f, points))
    if not leaves:
        raise TypeError("f must return an array or a pytree of arrays; it returned nothing.")
    means, errors = zip(*map(average, leaves), strict=True)
    finite = jnp.all(jnp.stack([jnp.all(jnp.isfinite(mean)) for mean in means]))
    status = first_failure((status != Status.OK, status), (~finite, Status.NAN_INTEGRAND))
    return _estimate(
        weighted,
        jax.tree.unflatten(structure, means),
        jax.tree.unflatten(structure, errors),
        status,
    )


@compiled
def _quantile(weighted: WeightedSample, levels: Array) -> Any:
    samples, log_weights = lax.stop_gradient((weighted.samples, weighted.log_weights))
    weights, _, status = scale_weights(log_weights)

    def of_leaf(leaf: Array) -> Array:
        found = estimates.weighted_quantiles(weights, leaf, levels)
        if jnp.issubdtype(leaf.dtype, jnp.floating):
            has_nan = jnp.any(jnp.isnan(leaf) & per_row(weights > 0, leaf), axis=0)
            found = jnp.where(jnp.broadcast_to(has_nan, found.shape), jnp.nan, found)
        return blank_unless((status == Status.OK) & ~jnp.isnan(levels), found)

    return refuse_gradient(jax.tree.map(of_leaf, samples), weighted, _QUANTILE_GRADIENT)


@compiled
def _map(samples: Any, f: Boxed) -> Any:
    return estimates.map_points("f", f, samples)


@compiled
def _reweight(weighted: WeightedSample, log_ratio_fn: Boxed) -> WeightedSample:
    def log_ratio(x: Any) -> Array:
        return trace_log_density("log_ratio_fn", log_ratio_fn, x)(x)

    old, stderr = weighted.log_weights, weighted._normalizer_stderr
    change = estimates.map_points("log_ratio_fn", log_ratio, weighted.samples)
    new = jnp.where(old == -jnp.inf, -jnp.inf, old + change)
    if stderr is not None:
        moved = estimates.group_sums(jax.nn.softmax(new) - jax.nn.softmax(old), weighted._groups)
        stderr = stderr + estimates.safe_norm(moved)
    return weighted._replace(log_weights=new, _normalizer_stderr=stderr)


@compiled
def _smoothed(log_weights: Array) -> Array:
    relative, peak, _ = pareto.smooth_tail(log_weights)
    return jnp.where(peak == -jnp.inf, log_weights, relative + peak)


@compiled
def _columns(weighted: WeightedSample) -> list[Any]:
    mean = _expectation(weighted, Boxed(identity), self_normalize=True)
    roots = jnp.sqrt(jax.nn.softmax(weighted.log_weights))

    def deviation(x: Array, centre: Array) -> Array:
        scale = per_row(roots, x)
        return estimates.safe_norm(jnp.where(scale > 0, scale * (x - centre[None]), 0))

    quantiles = _quantile(weighted, jnp.array([0.05, 0.5, 0.95]))
    levels = [jax.tree.map(lambda leaf, row=row: leaf[row], quantiles) for row in range(3)]
    return [mean.value, jax.tree.map(deviation, weighted.samples, mean.value), mean.stderr, *levels]
