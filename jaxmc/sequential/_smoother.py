"""The public `particle_smoother` and its result. The algorithm is in `_smoother_algorithm.py`."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from jaxmc._core.arguments import as_count, check_callable, check_key
from jaxmc._core.compiling.compilation import cached_jit
from jaxmc._core.compiling.platforms import materialize
from jaxmc._core.conversion import describe
from jaxmc._core.doubt import Doubt, flag, raise_or_warn
from jaxmc._core.estimate import Estimate
from jaxmc._core.gradients.refusal import refuse_gradient
from jaxmc._core.record import brief
from jaxmc._core.sharding import check_mesh
from jaxmc._core.status import Status, first_failure, missing_unless, raise_if_failed
from jaxmc._core.tracing.partitioned import Partitioned
from jaxmc._core.tracing.program import Program, one_row
from jaxmc._core.types import Count, Point, Points, PRNGKey, Proposal
from jaxmc._driver.driver import Driver, driven
from jaxmc._driver.progress import check_progress
from jaxmc._kernels.bits import raw_key, subkey
from jaxmc._numerics.error_bars.diagnostics import FILTER_FRACTION, is_collapsed
from jaxmc.importance._estimates import Groups
from jaxmc.importance._has_samples import HasSamples
from jaxmc.importance._inference import log_normalizer_of
from jaxmc.importance._origins import content_hash
from jaxmc.importance._sample_data import SampleData
from jaxmc.importance._weighted import WeightedSample, data_of, weighted_from
from jaxmc.sequential._filter import FilterResult
from jaxmc.sequential._model import has_sound_density, transition_at
from jaxmc.sequential._smoother_algorithm import BackwardSampler, Candidates

# Rounding may put a rare particle just outside the support of its own parent's transition. A larger
# fraction than this means that the transition is not the filter's.
_MOST_IMPOSSIBLE = 0.01
_NO_GRADIENT = (
    "particle_smoother chooses its paths by discrete steps, so they have no derivative. For the "
    "gradient of the log-likelihood, pass the paths through jax.lax.stop_gradient, and "
    "differentiate the mean of their joint log-density with the observations (Fisher's identity)."
)


class SmootherResult(HasSamples):
    """Whole trajectories of the state, given all the observations.

    All the paths are made of one filter's particles, so they share that filter's error, and their
    own spread cannot show it. The `stderr` of every estimate from one run is therefore NaN. For
    error bars, repeat the filter and the smoother with other keys, and `pool` the estimates.

    Attributes:
        weighted: the paths with equal weights, as a `WeightedSample`.
        ess: for each step, the effective number of different particles that the paths pass through.
        acceptance_rate: for each step but the last, that of the Metropolis steps.
        num_evals: the evaluations of the transition's density, as a float.
        status: a `Status` code, which is `OK` on success.
        doubt: the filter's `Doubt` flags, and `COLLAPSED` if the paths merge at some step.

    Examples:
        >>> move, seen = lambda x, t: mc.Normal(x), lambda x, y, t: mc.Normal(x).log_prob(y)
        >>> first, second = jax.random.split(jax.random.key(0))
        >>> run = mc.particle_filter(first, mc.Normal(), move, seen, [0, 1], 999, keep_history=True)
        >>> mc.particle_smoother(second, run, move, 50).samples.shape
        (50, 2)
    """

    weighted: WeightedSample
    ess: Array
    acceptance_rate: Array
    num_evals: Array
    status: Array
    doubt: Array

    @property
    def samples(self) -> Points:
        """The paths. Each leaf has the shape (paths, steps, ...)."""
        return self.weighted.samples

    @property
    def means(self) -> Points:
        """The smoothed mean of the state at each step."""
        return jax.tree.map(lambda x: jnp.mean(x, axis=np.ndim(self.status)), self.samples)

    @property
    def log_normalizer(self) -> Estimate:
        """The filter's log-likelihood. Its `stderr` is NaN until runs go through `pool`."""
        estimate = data_of(self.weighted).apply_to_each(log_normalizer_of)
        return estimate._replace(num_evals=self.num_evals)

    def _explain_collapse(self) -> str:
        step = int(np.argmin(self.ess))
        return (
            "the paths are unreliable, because the filter's weights collapsed or the paths merged. "
            f"At step {step}, they pass through about {float(self.ess[step]):.1f} particles. Use "
            "more particles, or raise num_moves if the acceptance rate is low."
        )

    def _explain(self, status: Status, value_of: Callable[[Array], float]) -> str:
        if value_of(self.num_evals) == 0:  # No density was evaluated, so none can be at fault.
            return "the filter had failed. Call check() on its result to see why."
        if status == Status.ZERO_WEIGHTS:
            return (
                "transition gives a density of zero to moves that the filter made. Pass the "
                "transition that the filter was run with."
            )
        return (
            "particle_smoother needs the density of the transition, which was NaN or +inf. A state "
            "with a part that has no noise has no density, so give every part some noise. Check "
            "too that log_prob is -inf outside the support."
        )

    def _shown(self) -> dict[str, str]:
        others = {name: text for name, text in super()._shown().items() if name != "weighted"}
        return {"samples": brief(self.samples)} | others


def particle_smoother(
    key: PRNGKey,
    result: FilterResult,
    transition: Callable[[Point, Array], Proposal],
    num_paths: Count,
    *,
    num_moves: Count = 4,
    throw: bool = True,
    mesh: Mesh | None = None,
    progress: bool = False,
) -> SmootherResult:
    """Draw whole trajectories of the state, given all the observations, by backward sampling.

    Each step takes O(particles + paths) work, since it chooses a path's earlier state by Metropolis
    steps from that state's parent (Bunch and Godsill, 2013). The paths share the filter's own
    error, so estimates from one run have a `stderr` of NaN; `pool` gives several runs an error bar.

    Args:
        key: a JAX key.
        result: what `particle_filter` returned, with `keep_history=True`.
        transition: the filter's own `transition`. It must have a density.
        num_paths: how many trajectories.
        num_moves: the Metropolis steps for each path at each time. More of them keep the paths
            further apart where the acceptance rate is low.
        throw: if true, a failure raises `SamplingError`, or gives NaN when traced.
        mesh: divide the evaluations of the transition's density between these devices.
        progress: show a tqdm progress bar.

    Returns:
        A `SmootherResult`, whose `samples` have the shape (num_paths, steps, ...).

    Raises:
        SamplingError: if the filter had failed, or the transition's density is NaN.
        TypeError: if the transition has no density.
        ValueError: if `result` has no history, or is a batch.

    Examples:
        >>> move, seen = lambda x, t: mc.Normal(x), lambda x, y, t: mc.Normal(x).log_prob(y)
        >>> first, second = jax.random.split(jax.random.key(0))
        >>> run = mc.particle_filter(first, mc.Normal(), move, seen, [2, 1], 1e5, keep_history=True)
        >>> print("{:.1f} {:.1f}".format(*mc.particle_smoother(second, run, move, 1e4).means))
        1.0 1.0
    """
    check_key(key)
    if not isinstance(result, FilterResult):
        raise TypeError(f"result must be what particle_filter returns; got {describe(result)}.")
    if result.history is None:
        raise ValueError("result has no history: run particle_filter with keep_history=True.")
    if np.ndim(result.status):
        raise ValueError("result is a batch of runs: map particle_smoother over it with jax.vmap.")
    check_callable("transition", transition)
    smoothed = _particle_smoother(
        key,
        raise_if_failed(result, throw),
        Partitioned(transition, "transition"),
        num_paths=as_count("num_paths", num_paths),
        num_moves=as_count("num_moves", num_moves),
        mesh=check_mesh(mesh),
        progress=check_progress(progress),
    )
    return raise_or_warn(smoothed, throw)


@cached_jit(staged=True)
@driven("particle_smoother")
def _particle_smoother(
    key: PRNGKey,
    result: FilterResult,
    transition: Partitioned,
    *,
    num_paths: int,
    num_moves: int,
    driver: Driver,
) -> SmootherResult:
    assert result.history is not None and result.ancestors is not None
    history = data_of(result.history)
    states, log_weights = lax.stop_gradient((history.samples, history.relative_log_weights))
    num_steps, num_particles = log_weights.shape
    state_type = one_row(one_row(states))

    def log_density(earlier: Point, later: Point, t: Array) -> Array:
        return transition_at(transition, t)(earlier).log_pdf(later)

    example = jax.tree.map(lambda x: x[0, 0], states)
    is_sound = has_sound_density(transition, example, "particle_smoother")
    density = Program.trace("transition", log_density, state_type, state_type, jnp.int32(1))

    method = BackwardSampler(states, log_weights, result.ancestors, num_paths, num_moves)

    def evaluate(candidates: Candidates) -> Array:
        at_each = jax.vmap(lambda pair: lax.stop_gradient(density)(*pair, candidates.t))
        later = jax.tree.map(lambda x: lax.broadcast(x, (num_moves + 1,)), candidates.later)
        pairs = materialize((candidates.earlier, later))  # So that the density is vectorised.
        pairs = jax.tree.map(lambda x: lax.collapse(x, 0, 2), pairs)
        return driver.spread(at_each, pairs).reshape(candidates.indices.shape)

    # The filter draws nothing from this child, so it does no harm to give both calls one key.
    (states, ess), counts = driver.scan(method, evaluate, subkey(raw_key(key), 2))

    num_choices = float(num_paths * (num_steps - 1))
    num_impossible = jnp.sum(counts.impossible.astype(float))
    status = first_failure(
        (result.status != Status.OK, result.status),
        (~is_sound | jnp.any(counts.is_invalid), Status.NAN_DENSITY),
        (num_impossible > _MOST_IMPOSSIBLE * num_choices, Status.ZERO_WEIGHTS),
    )
    is_ok = status == Status.OK
    has_merged = jnp.any(is_collapsed(ess, min(num_paths, num_particles), FILTER_FRACTION))
    doubt = jnp.where(is_ok, result.doubt | flag(has_merged, Doubt.COLLAPSED), 0)

    paths = missing_unless(is_ok, jax.tree.map(lambda x: jnp.swapaxes(x, 0, 1), states))
    paths = refuse_gradient(paths, (history.samples, history.log_weights, density), _NO_GRADIENT)
    sample = _as_one_replicate(paths, result, status, doubt)
    return SmootherResult(
        weighted=weighted_from(sample),
        ess=missing_unless(is_ok, ess),
        acceptance_rate=missing_unless(is_ok, counts.accepted / float(num_moves * num_paths)),
        num_evals=jnp.where(result.status == Status.OK, (num_moves + 1) * num_choices, 0),
        status=status,
        doubt=doubt,
    )


def _as_one_replicate(
    paths: Points, result: FilterResult, status: Array, doubt: Array
) -> SampleData:
    """Describe the paths as a single group, which has no spread from which to tell an error.

    Their source is the filter's, so that `pool` refuses two smoothings of one run. Paths
    beyond the number of particles add little, so they do not count towards the run's size.
    """
    count = len(jax.tree.leaves(paths)[0])
    zeros = jnp.zeros(count, result.log_likelihood.dtype)
    return SampleData(
        samples=paths,
        log_weights=zeros + result.log_likelihood,
        origins=jnp.full(count, data_of(result.final).origins[0]),
        layout=content_hash(paths),
        groups=Groups(labels=jnp.zeros(count, jnp.int32), count=1, kind="replicated"),
        centred_log_weights=zeros,
        inherited_doubt=doubt,
        run_status=status,
        num_evals=min(count, len(result.final.log_weights)),
    )
