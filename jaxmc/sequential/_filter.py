"""The particle filter."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxmc._core.arguments import (
    as_count,
    as_scalar,
    check_callable,
    check_key,
    check_option,
    require,
)
from jaxmc._core.compiling.compilation import cached_jit
from jaxmc._core.conversion import as_data_tree
from jaxmc._core.doubt import Doubt, HasDiagnostics, any_of, flag, raise_or_warn
from jaxmc._core.gradients.memory import scan_in_blocks
from jaxmc._core.gradients.surrogates import score_term
from jaxmc._core.status import Status, first_failure, missing_unless, per_row
from jaxmc._core.tracing.partitioned import Partitioned
from jaxmc._core.types import Count, Numbers, Point, Points, PRNGKey, Proposal, PyTree, RawKey
from jaxmc._core.uncertainty.sources import BUCKETS, source_of_key
from jaxmc._driver.progress import check_progress, report_step
from jaxmc._kernels.bits import raw_key, split, subkey
from jaxmc._kernels.compaction import ancestors
from jaxmc._kernels.offspring import SCHEMES, running_offspring
from jaxmc._kernels.rows import take
from jaxmc._kernels.vmap_control import branch
from jaxmc._numerics.error_bars.diagnostics import FILTER_FRACTION, coarse_rounding, is_collapsed
from jaxmc._numerics.weights import effective_size, log_mean, peak_status, scale_weights
from jaxmc.distributions._product import as_impl
from jaxmc.importance import _genealogy as genealogy
from jaxmc.importance._estimates import Groups
from jaxmc.importance._origins import content_hash, origins_of
from jaxmc.importance._resampling import is_valid_priority
from jaxmc.importance._sample_data import CarriedError, SampleData
from jaxmc.importance._weighted import WeightedSample, weighted_from
from jaxmc.sequential._model import Model, Observation, advance, begin, each, prepare

_MIN_JUDGED = 48  # With fewer particles, a step has collapsed at the same ESS as with these: 1.5.
_CURE = "Use more particles, a likelihood with heavier tails, or a guided proposal=."


class FilterResult(HasDiagnostics):
    """What a particle filter found.

    Attributes:
        log_likelihood: the log of an unbiased estimate of the observations' density.
        means: the filtered mean of the state at each step.
        ess: the effective sample size at each step, once its observation is weighed in.
        resampled: whether the particles were resampled after each step; never after the last.
        final: the last step's particles, as a `WeightedSample`.
        failed_step: the first step at which every particle died or a weight or priority was
            invalid, or -1.
        status: compare with `Status`.
        doubt: `Doubt` flags: a step collapsed, was coarsely rounded, or none had an observation.

    Examples:
        >>> move, seen = lambda x, t: mc.Normal(x), lambda x, y, t: mc.Normal(x).log_prob(y)
        >>> result = mc.particle_filter(jax.random.key(0), mc.Normal(), move, seen, [0, 1, 2], 1000)
        >>> result.means.shape, int(result.failed_step)
        ((3,), -1)
    """

    log_likelihood: Array
    means: Points
    ess: Array
    resampled: Array
    final: WeightedSample
    failed_step: Array
    status: Array
    doubt: Array = None  # type: ignore[assignment]

    def _explain_collapse(self) -> str:
        step, size = int(np.nanargmin(self.ess)), len(self.final.log_weights)
        return (
            f"at step {step}, the weights collapsed (ESS {float(self.ess[step]):.1f} of "
            f"{size:,}), so the likelihood and the means from there on are unreliable. {_CURE}"
        )

    def _explain(self, status: Status, value_of: Callable[[Array], float]) -> str:
        where = f"at step {value_of(self.failed_step):.0f}, "
        if status == Status.ZERO_WEIGHTS:
            return f"{where}every particle died: none can explain the observation. {_CURE}"
        priority = "A log_priority must be finite wherever the weight is positive."
        return f"{where}{super()._explain(status, value_of)} {priority}"


class _Cloud(NamedTuple):
    particles: Points
    log_weights: Array  # Their mean weight is 1, in expectation after a look-ahead.
    coalescence_times: Array  # The family tree; see `genealogy`.


def particle_filter(
    key: PRNGKey,
    initial: Proposal,
    transition: Callable[[Point, Array], Proposal],
    log_likelihood: Callable[[Point, Observation, Array], ArrayLike],
    observations: PyTree,
    num_particles: Count,
    *,
    ess_threshold: Numbers = 0.5,
    method: str = "systematic",
    proposal: Callable[[Point, Observation, Array], Proposal] | None = None,
    log_priority: Callable[[Point, Observation, Array], ArrayLike] | None = None,
    throw: bool = True,
    progress: bool = False,
) -> FilterResult:
    """Filter a state-space model (Gordon, Salmond and Smith, 1993), in one `scan`.

    Args:
        key: a JAX key.
        initial: the distribution of state 0, which observation 0 sees.
        transition: `transition(x, t)` is the distribution of state t, given state t - 1.
        log_likelihood: `log_likelihood(x, y, t)` is the log-density of observation t.
        observations: an array or pytree with the steps along the first axis. A step is skipped if
            it is all NaN, or has a NaN that `log_likelihood` does not handle itself. Masked
            entries, `None` and pandas' `NA` count as NaN.
        num_particles: how many particles.
        ess_threshold: resample when the ESS falls below this share of them; 1 means always.
        method: as in `resample_indices`.
        proposal: `proposal(x, y, t)` is a distribution to draw state t from, guided by its
            observation, in place of the transition.
        log_priority: `log_priority(x, y, t)` looks ahead: it guesses the log-density of observation
            t from state t - 1, and resampling favours the promising (Pitt and Shephard, 1999).
        throw: on failure, raise `SamplingError` (eager) or give NaN (traced).
        progress: show a tqdm bar.

    Returns:
        A `FilterResult`.

    Raises:
        SamplingError: if every particle dies, or a weight or priority is NaN.
        ValueError: if `transition` changes the shape of a state.

    Examples:
        >>> result = mc.particle_filter(
        ...     jax.random.key(0),
        ...     mc.Normal(0, 1),
        ...     lambda x, t: mc.Normal(x, 1),
        ...     lambda x, y, t: mc.Normal(x, 1).log_prob(y),
        ...     [2.0, jnp.nan],
        ...     100_000,
        ... )
        >>> print(f"{result.means[1]:.1f} {result.log_likelihood:.1f}")
        1.0 -2.3
    """
    check_key(key)
    check_option("method", method, SCHEMES)
    functions = {"transition": transition, "log_likelihood": log_likelihood}
    optional = {"proposal": proposal, "log_priority": log_priority}
    for name, function in (
        functions | {n: f for n, f in optional.items() if f is not None}
    ).items():
        check_callable(name, function)
    boxes = (
        None if f is None else Partitioned(f, name) for name, f in (functions | optional).items()
    )
    model = Model(as_impl("initial", initial), *boxes)  # type: ignore[arg-type]
    data = as_data_tree("observations", observations, may_miss=True)
    lengths = {leaf.shape[0] if leaf.ndim else 0 for leaf in jax.tree.leaves(data)}
    if len(lengths) != 1 or 0 in lengths:
        raise ValueError(f"observations must share a first axis of steps; got lengths {lengths}.")
    threshold = as_scalar("ess_threshold", ess_threshold)
    threshold = require("ess_threshold", "from 0 to 1", lambda x: (x >= 0) & (x <= 1), threshold)
    return raise_or_warn(
        _particle_filter(
            key,
            model,
            data,
            threshold,
            size=as_count("num_particles", num_particles),
            method=method,
            throw=throw,
            progress=check_progress(progress),
        ),
        throw,
    )


@cached_jit(staged=True)
def _particle_filter(
    key: PRNGKey,
    model: Model,
    observations: PyTree,
    threshold: Array,
    *,
    size: int,
    method: str,
    throw: bool,
    progress: bool,
) -> FilterResult:
    key, steps = raw_key(key), len(jax.tree.leaves(observations)[0])
    particles, log_weights, skip = begin(
        subkey(key, 0), model, take(observations, jnp.int32(0)), size
    )
    first = _Cloud(particles, log_weights, genealogy.unrelated(size)), skip

    def step(
        carry: tuple[_Cloud, Array], inputs: tuple[Array, Observation, Array]
    ) -> tuple[tuple[_Cloud, Array], PyTree]:
        (cloud, summary), (t, y, own_key) = _summarise(*carry), inputs
        ess = summary[0][1]
        y, skip = prepare(model, cloud.particles, y, t)
        bonus, is_valid = None, jnp.array(True)
        if model.log_priority is not None:
            bonus = lax.stop_gradient(
                each("log_priority", model.log_priority, cloud.particles, y, t, skip)
            )
            is_valid = is_valid_priority(bonus, cloud.log_weights)
            ess = effective_size(scale_weights(cloud.log_weights + bonus).weights)
        due = (ess < threshold * size) | (threshold >= 1)
        cloud = branch(
            due, lambda: _resample(subkey(key, steps + t), cloud, bonus, method), lambda: cloud
        )
        particles, gain = advance(own_key, model, cloud.particles, y, t, skip)
        log_weights = cloud.log_weights + gain
        log_weights = jnp.where(cloud.log_weights == -jnp.inf, -jnp.inf, log_weights)
        log_weights = missing_unless(is_valid, log_weights).astype(cloud.log_weights.dtype)
        cloud = cloud._replace(particles=particles, log_weights=log_weights)
        if progress:
            report_step("particle_filter", t + 1, steps)
        return (cloud, skip), (summary, due)

    inputs = lax.iota(jnp.int32, steps), observations, split(key, steps)
    later = jax.tree.map(lambda leaf: leaf[1:], inputs)
    last, (earlier, resampled) = scan_in_blocks(step, first, later)
    cloud, summary = _summarise(*last)
    figures, means = jax.tree.map(lambda a, b: jnp.concatenate([a, b[None]]), earlier, summary)
    increments, ess, skipped = figures.T
    statuses = peak_status(increments)

    failures = statuses != Status.OK
    failed_step = jnp.where(jnp.any(failures), jnp.argmax(failures), -1).astype(jnp.int32)
    status = first_failure(
        (jnp.isnan(threshold), Status.NAN_DENSITY), (failed_step >= 0, statuses[failed_step])
    )
    ok = status == Status.OK
    total = jnp.where(
        ok,
        jnp.sum(increments),
        jnp.where((status == Status.ZERO_WEIGHTS) & (not throw), -jnp.inf, jnp.nan),
    )
    valid = ok | ((lax.iota(jnp.int32, steps) < failed_step) & (not throw))
    doubt = (
        flag(jnp.any(is_collapsed(ess, max(size, _MIN_JUDGED), FILTER_FRACTION)), Doubt.COLLAPSED)
        | any_of(coarse_rounding(increments))
        | flag(jnp.all(skipped), Doubt.NO_DATA)
    )
    doubt = jnp.where(ok, doubt, 0)
    final = weighted_from(_as_sample(key, cloud, total, ok, steps).with_doubt(doubt))
    means, ess = missing_unless(valid, (means, ess))
    resampled = jnp.append(resampled, False)
    return FilterResult(total, means, ess, resampled, final, failed_step, status, doubt)


def _as_sample(
    key: RawKey, cloud: _Cloud, log_likelihood: Array, ok: Array, steps: int
) -> SampleData:
    size = len(cloud.coalescence_times)
    family = Groups.of_single_points(size)._replace(
        coalescence_times=cloud.coalescence_times, depth=steps.bit_length()
    )
    samples = missing_unless(ok, cloud.particles)
    unknown = CarriedError.of(jnp.full_like(log_likelihood, jnp.nan), jnp.zeros(BUCKETS))
    # Relatives are neighbours, so a bucket of neighbours holds the younger lineages whole.
    buckets = lax.iota(jnp.int32, size) // -(-size // BUCKETS)
    return SampleData(
        samples=samples,
        log_weights=cloud.log_weights + log_likelihood,
        origins=origins_of(source_of_key(key), buckets),
        layout=content_hash(samples),
        groups=family,
        normalizer_error=unknown,
        centred_log_weights=cloud.log_weights + jnp.where(ok, 0, log_likelihood),
    )


def _resample(key: RawKey, cloud: _Cloud, bonus: Array | None, method: str) -> _Cloud:
    priority = cloud.log_weights if bonus is None else cloud.log_weights + bonus
    scaled = scale_weights(lax.stop_gradient(priority))
    running = running_offspring(key, scaled.weights, len(priority), method)
    parents = ancestors(running, len(priority))
    log_weights = score_term(take(cloud.log_weights, parents))
    if bonus is not None:
        log_weights += (log_mean(scaled) - take(bonus, parents)).astype(log_weights.dtype)
    coalescence_times = genealogy.after_resampling(cloud.coalescence_times, running)
    return _Cloud(take(cloud.particles, parents), log_weights, coalescence_times)


def _summarise(cloud: _Cloud, skip: Array) -> tuple[_Cloud, tuple[Array, Point]]:
    """The cloud at a mean weight of 1; the step's log-likelihood, ESS and `skip`; its mean."""
    weights, log_scale, status = scale_weights(cloud.log_weights)
    # With few particles a step costs a count of kernels, so sums and outputs are shared.
    total, squares = jnp.sum(jnp.stack([weights, weights**2]), axis=1)
    increment = log_scale + jnp.log(total / len(weights))

    def mean(x: Array) -> Array:
        shares = per_row(weights, x)
        return jnp.sum(shares * jnp.where(shares > 0, x, 0), axis=0) / total

    log_weights = jnp.where(status == Status.OK, cloud.log_weights - increment, 0)
    summary = (
        jnp.stack([increment, total**2 / squares, skip.astype(total.dtype)]),
        jax.tree.map(mean, cloud.particles),
    )
    return cloud._replace(log_weights=log_weights), summary
