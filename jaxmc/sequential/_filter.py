"""The public `particle_filter` and its result. The algorithm is in `_filter_algorithm.py`."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jax.typing import ArrayLike

from jaxmc._core.arguments import check_key
from jaxmc._core.compiling.compilation import cached_jit
from jaxmc._core.conversion import as_data_tree
from jaxmc._core.doubt import Doubt, HasDiagnostics, flag, raise_or_warn
from jaxmc._core.estimate import Estimate, count_dtype
from jaxmc._core.record import Record, static
from jaxmc._core.sharding import check_mesh
from jaxmc._core.status import Status, missing_unless, warn
from jaxmc._core.types import Count, Numbers, Point, Points, PRNGKey, Proposal, PyTree, RawKey
from jaxmc._driver.driver import Driver, driven
from jaxmc._driver.progress import check_progress
from jaxmc._kernels.bits import raw_key
from jaxmc._kernels.rows import take
from jaxmc.importance._inference import log_normalizer_of
from jaxmc.importance._weighted import WeightedSample, data_of
from jaxmc.sequential._filter_algorithm import Filter, Prediction, has_collapsed, key_of_steps
from jaxmc.sequential._filter_setup import checked_filter, log_likelihoods
from jaxmc.sequential._filter_state import (
    FilterInfo,
    FilterState,
    explain_collapse,
    explain_failure,
    weighted_particles,
)

_LIST_OF_ARRAYS = (
    "observations is a list of arrays, so each array is read as a whole series. If each is one "
    "step's observation, pass np.stack(observations). If each is a series, pass a tuple."
)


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
        status: a `Status` code, which is `OK` on success.
        doubt: `Doubt` flags. They are set if a step's weights collapsed or were coarsely rounded,
            or if every observation was missing.
        log_likelihoods: each step's term of `log_likelihood`, which is the log of the estimated
            density of its observation, given the earlier ones.
        history: with `keep_history=True`, each step's particles, as a batch of `WeightedSample`s.
            `history[t]` is one step, and `history.quantile(0.9)` has an entry for every step.
        ancestors: with `keep_history=True`, the index of each particle's parent in the step before.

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
    log_likelihoods: Array = None  # type: ignore[assignment]
    history: WeightedSample | None = None
    ancestors: Array | None = None

    @property
    def weighted(self) -> WeightedSample:
        """The last step's particles. This is another name for `final`."""
        return self.final

    @property
    def samples(self) -> Points:
        """The states of the last step's particles, whose weights are in `weighted`."""
        return self.final.samples

    @property
    def log_normalizer(self) -> Estimate:
        """The log-likelihood as an `Estimate`. Its `stderr` is NaN until runs go through `pool`."""
        estimate = data_of(self.final).apply_to_each(log_normalizer_of)
        fields = {"status": self.status, "doubt": self.doubt, "num_evals": self.num_evals}
        return estimate._replace(value=self.log_likelihood, **fields)

    @property
    def num_evals(self) -> Array:
        """The evaluations of the likelihood: one for each particle at each step."""
        total = self.ess.shape[-1] * self.final.log_weights.shape[-1]
        return jnp.full(np.shape(self.status), total, count_dtype(total))

    def _explain_collapse(self) -> str:
        size = len(self.final.log_weights)
        step = int(np.argmax(has_collapsed(self.ess, size)))
        return explain_collapse(step, f"{float(self.ess[step]):.1f} of {size:,}")

    def _explain(self, status: Status, value_of: Callable[[Array], float]) -> str:
        return explain_failure(status, value_of(self.failed_step))

    def _shown(self) -> dict[str, str]:
        shown = {name: text for name, text in super()._shown().items() if text != "None"}
        return shown | ({} if self.history is None else {"history": "WeightedSample"})


def particle_filter(
    key: PRNGKey,
    initial: Proposal,
    transition: Callable[[Point, Array], Proposal],
    log_likelihood: Callable[[Point, PyTree, Array], ArrayLike],
    observations: PyTree,
    num_particles: Count,
    *,
    ess_threshold: Numbers = 0.5,
    method: str = "systematic",
    proposal: Callable[[Point, PyTree, Array], Proposal] | None = None,
    log_priority: Callable[[Point, PyTree, Array], ArrayLike] | None = None,
    keep_history: bool = False,
    throw: bool = True,
    mesh: Mesh | None = None,
    progress: bool = False,
) -> FilterResult:
    """Filter a state-space model (Gordon, Salmond and Smith, 1993), in one `scan`.

    To take the observations one at a time, use `ParticleFilter`.

    Args:
        key: a JAX key.
        initial: the distribution of state 0, which observation 0 sees. An array is a known state.
        transition: `transition(x, t)` is the distribution of state t, given state t - 1. A part
            of the state with no noise may have a scale of zero or a singular covariance, or be a
            plain array in a tuple or dict of distributions.
        log_likelihood: `log_likelihood(x, y, t)` is the log-density of observation t.
        observations: an array or pytree with the steps along the first axis. A step is skipped if
            it is all NaN, or has a NaN that `log_likelihood` does not handle itself. Masked
            entries, `None` and pandas' `NA` count as NaN.
        num_particles: how many particles.
        ess_threshold: resample when the ESS falls below this fraction of them; 1 means always.
        method: the resampling scheme, as in `resample_indices`.
        proposal: `proposal(x, y, t)` is a distribution to draw state t from, guided by its
            observation, in place of the transition.
        log_priority: `log_priority(x, y, t)` looks ahead: it guesses the log-density of observation
            t from state t - 1, and resampling favours the states with a high guess. This is the
            auxiliary particle filter (Pitt and Shephard, 1999).
        keep_history: keep every step's particles, for their quantiles or `particle_smoother`. This
            takes memory in proportion to particles times steps.
        throw: if true, a failure raises `SamplingError`, or gives NaN when traced.
        mesh: divide the evaluations of `log_likelihood` between these devices. Each device holds
            all the particles.
        progress: show a tqdm progress bar.

    Returns:
        A `FilterResult`.

    Raises:
        SamplingError: if every particle dies, or a weight or priority is NaN.
        TypeError: if there is a `proposal`, and the transition has no density.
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
    algorithm = checked_filter(
        (initial, transition, log_likelihood),
        num_particles,
        ess_threshold=ess_threshold,
        scheme=method,
        proposal=proposal,
        log_priority=log_priority,
        throw=throw,
    )
    data = as_data_tree("observations", observations, may_miss=True)
    lengths = {leaf.shape[0] if leaf.ndim else 0 for leaf in jax.tree.leaves(data)}
    if len(lengths) != 1 or 0 in lengths:
        raise ValueError(f"observations must share a first axis of steps; got lengths {lengths}.")
    if _may_be_rows(data):
        warn(_LIST_OF_ARRAYS)
    result = _particle_filter(
        key,
        algorithm,
        data,
        keep_history=bool(keep_history),
        mesh=check_mesh(mesh),
        progress=check_progress(progress),
    )
    return raise_or_warn(result, throw)


def _may_be_rows(data: PyTree) -> bool:
    """Whether `data` is a list of arrays that could have been meant as one array."""
    if not isinstance(data, list) or len(data) < 2:
        return False
    shapes = [jax.tree.map(np.shape, item) for item in data]
    return all(shape == shapes[0] for shape in shapes)


class _Output(NamedTuple):
    """What is stored of each step."""

    info: FilterInfo
    history: tuple[FilterState, Array] | None  # The state after the step, and the parents.


class _OverSeries(Record):
    """The filter's steps over a whole series of observations, for `Driver.scan`."""

    filter: Filter
    key: RawKey
    observations: PyTree
    keep_history: bool = static()

    @property
    def num_steps(self) -> int:
        return len(jax.tree.leaves(self.observations)[0])

    def init(self, stream: RawKey) -> FilterState:
        return self.filter.init(stream)

    def propose(self, state: FilterState) -> Prediction:
        return self.filter.propose(self.key, state, take(self.observations, state.num_steps))

    def update(
        self, state: FilterState, prediction: Prediction, values: Array
    ) -> tuple[FilterState, _Output]:
        state, info = self.filter.update(state, prediction, values)
        history = (state, prediction.parents) if self.keep_history else None
        return state, _Output(info=info, history=history)

    def finalize(self, state: FilterState, outputs: _Output) -> FilterResult:
        info, is_ok = outputs.info, state.status == Status.OK
        doubt = state.doubt | flag(is_ok & jnp.all(info.was_missing), Doubt.NO_DATA)
        # The statistics before a failure are shown only to a caller who expects failures.
        is_shown = is_ok | (not self.filter.throw)
        depth = self.num_steps.bit_length()
        states, ancestors = outputs.history or (None, None)
        return FilterResult(
            log_likelihood=state.log_likelihood,
            means=missing_unless(is_shown, info.mean),
            ess=missing_unless(is_shown, info.ess),
            # A step begins by resampling, which the result counts as the end of the one before.
            resampled=jnp.append(info.resampled[1:], False),
            final=weighted_particles(state._replace(doubt=doubt), depth=depth),
            failed_step=state.failed_step,
            status=state.status,
            doubt=doubt,
            log_likelihoods=missing_unless(is_shown, info.log_likelihood),
            history=None if states is None else weighted_particles(states, depth=depth),
            ancestors=ancestors,
        )


@cached_jit(staged=True)
@driven("particle_filter")
def _particle_filter(
    key: PRNGKey, algorithm: Filter, observations: PyTree, *, keep_history: bool, driver: Driver
) -> FilterResult:
    stream = raw_key(key)
    series = _OverSeries(algorithm, key_of_steps(stream, stream), observations, keep_history)
    evaluate = functools.partial(log_likelihoods, driver, algorithm.model)
    result: FilterResult = driver.scan(series, evaluate, stream, large_state=True)
    return result
