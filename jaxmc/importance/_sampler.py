"""Importance sampling: draw from the proposal, and weigh by the ratio."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh
from jax.tree_util import Partial

from jaxmc._core.arguments import as_count
from jaxmc._core.axes import Rows
from jaxmc._core.compiling.batched import Batched
from jaxmc._core.compiling.compilation import cached_jit
from jaxmc._core.doubt import any_of, raise_or_warn
from jaxmc._core.gradients.surrogates import weigh_points
from jaxmc._core.host.operation import only_where
from jaxmc._core.record import Record, static
from jaxmc._core.sharding import as_divisible, check_mesh
from jaxmc._core.status import missing_unless
from jaxmc._core.tracing.partitioned import Partitioned
from jaxmc._core.tracing.program import Program
from jaxmc._core.types import Count, LogDensity, Points, PointSequence, PRNGKey, Proposal
from jaxmc._core.uncertainty.sources import source_of_key
from jaxmc._driver.driver import Driver, driven
from jaxmc._driver.progress import check_progress
from jaxmc._kernels.bits import raw_key
from jaxmc._kernels.reductions import peak_across
from jaxmc._proposals.point_sets import BatchIndex, Design, PointSet, as_point_set
from jaxmc._proposals.ratio import LogRatio, checked_problem
from jaxmc._proposals.undefined import rejects_undefined
from jaxmc.distributions._boundary_atoms import ProbePoints, boundary_atom_doubt, to_store
from jaxmc.distributions._derivatives import check_gradient, terms_under
from jaxmc.distributions._impl import DistributionImpl, Gradient, Scored
from jaxmc.distributions._merging import merged
from jaxmc.importance._estimates import Groups
from jaxmc.importance._origins import origins_of
from jaxmc.importance._sample_data import SampleData
from jaxmc.importance._undefined import count_undefined, doubt_from_draws
from jaxmc.importance._weighted import WeightedSample, data_of, weighted_from


def importance_sample(
    key: PRNGKey,
    log_target: LogDensity,
    proposal: Proposal,
    num_samples: Count,
    *,
    points: str | PointSequence = "iid",
    gradient: Gradient = "auto",
    throw: bool = True,
    mesh: Mesh | None = None,
    progress: bool = False,
) -> WeightedSample:
    """Draws from `proposal`, with log weights `log_target(x) - proposal.log_prob(x)`.

    Estimates from the result are differentiable in the target and the proposal.

    Args:
        key: a JAX key.
        log_target: the unnormalised log-density of one point.
        proposal: a distribution that covers the target's support, or a dict or tuple of them.
        num_samples: how many points to draw.
        points: "iid", "antithetic", "latin", "sobol", "halton", or "midpoint" for the largest
            regular grid of at most `num_samples` points. Or pass a sequence
            of your own, as `jaxmc.types.PointSequence` describes.
        gradient: how `jax.grad` treats the parameters of the proposal. "score" uses the score
            function, which is right for any function. "pathwise" differentiates through the draws,
            on your promise that the functions are continuous. "auto" is pathwise only where jaxmc
            can establish continuity.
        throw: if true, invalid weights raise `SamplingError`, or give NaN when traced.
        mesh: spread the work and the points over these devices.
        progress: show a tqdm progress bar.

    Returns:
        A `WeightedSample`.

    Raises:
        SamplingError: if a weight is NaN, or all are zero.

    Examples:
        >>> log_target = lambda x: -0.5 * (x - 1) ** 2
        >>> weighted = mc.importance_sample(jax.random.key(0), log_target, mc.Normal(0, 2), 1e6)
        >>> print(f"{weighted.expectation().value:.2f} {weighted.log_normalizer.value:.2f}")
        1.00 0.92
    """
    check_gradient(gradient)
    weighted = _importance_sample(
        *checked_problem(key, log_target, proposal),
        as_point_set(points),
        count=as_count("num_samples", num_samples),
        gradient=gradient,
        throw=throw,
        mesh=check_mesh(mesh),
        progress=check_progress(progress),
    )
    return raise_or_warn(weighted, throw)


class _Draws(NamedTuple):
    """Weighted points, with a row for each."""

    points: Points
    log_weights: Array
    scores: Array | None
    atom_errors: Array | None  # The relative error of the weight of a draw on a boundary atom.


class _ImportanceSampling(Record):
    """The state machine for one device's part of the points. Its state is the number of a batch."""

    draw: Program  # From the number of a batch to its points and their scores.
    design: Design = static()  # This device's.
    num_steps: int = static()

    def init(self) -> Array:
        return jnp.int32(0)

    def propose(self, number: Array) -> tuple[Scored, Array]:
        """Return a batch, and which of its points are not padding."""
        size = len(self.draw.output[1]) // self.design.rows
        return self.draw(number), self.design.is_counted(number, size).ravel()

    def update(self, number: Array, _: object, draws: _Draws) -> tuple[Array, _Draws]:
        # Interleave the rows, so that cutting off the excess leaves them balanced.
        rows = self.design.rows
        by_index = jax.tree.map(
            lambda x: x.reshape(rows, len(x) // rows, *x.shape[1:]).swapaxes(0, 1), draws
        )
        return number + 1, by_index

    def finalize(self, _: Array, batches: _Draws) -> _Draws:
        return jax.tree.map(lambda x: lax.collapse(x, 0, 3)[: self.design.num_points], batches)


def _weigh(
    weigh: Program,
    batched: Batched,
    ratio: LogRatio,
    probes: ProbePoints,
    batch: tuple[Scored, Array],
    *,
    keeps_scores: bool,
) -> _Draws:
    (points, scores), is_counted = batch
    scores, errors = scores.astype(ratio.dtype), None
    weigh, needed = only_where(is_counted, weigh, points)
    log_weights = weigh_points(weigh, needed, batched if needed is points else None)[0] + scores
    if probes is not None:
        effect = ratio.weigh_boundary_atoms(probes, points)
        log_weights, errors = log_weights + effect.log_factors, effect.weight_errors
    return _Draws(points, log_weights, scores if keeps_scores else None, errors)


@cached_jit(staged=True, rows=Rows(results=lambda w: data_of(w).per_point_arrays()))
def _importance_sample(
    key: PRNGKey,
    log_target: Partitioned,
    proposal: DistributionImpl,
    point_set: PointSet,
    *,
    count: int,
    gradient: Gradient,
    throw: bool,
    mesh: Mesh | None,
    progress: bool,
) -> WeightedSample:
    original, (proposal, merging) = proposal, merged(proposal, {"log_target": log_target})
    log_target, design = merging.adapt(log_target), point_set.design(count, proposal)
    as_divisible("num_samples", design.num_points, mesh, design.rows)
    draws, groups, origins, undefined = _sample_on_device(
        key,
        log_target,
        proposal,
        point_set,
        design=design,
        gradient=gradient,
        throw=throw,
        mesh=mesh,
        progress=progress,
    )
    data = SampleData(
        samples=merging.restore_draws(draws.points, original),
        log_weights=draws.log_weights,
        origins=origins,
        groups=groups,
        scores=jnp.zeros_like(draws.log_weights) if draws.scores is None else draws.scores,
        assumes_continuity=gradient == "pathwise",
    )
    if undefined is not None:
        data = data._replace(num_undefined=jnp.sum(undefined[0]))
        data = data.with_doubt(any_of(undefined[1]))
    if draws.atom_errors is None:
        return weighted_from(data)
    weights = jax.nn.softmax(lax.stop_gradient(draws.log_weights))
    # Compare with the error of independent points, even if these are balanced.
    stderr = jnp.linalg.norm(weights - 1 / len(weights))
    doubt = boundary_atom_doubt(jnp.sum(weights * draws.atom_errors), jnp.ones(()), stderr)
    data = data._replace(probe_points=merging.restore(to_store(proposal.probe_points())))
    return weighted_from(data.with_doubt(doubt))


@driven("importance_sample", split=True)
def _sample_on_device(
    key: PRNGKey,
    log_target: Partitioned,
    proposal: DistributionImpl,
    point_set: PointSet,
    *,
    design: Design,
    gradient: Gradient,
    throw: bool,
    driver: Driver,
) -> tuple[_Draws, Groups | None, Array, tuple[Array, Array] | None]:
    """Return this device's draws, groups and origins, and what it saw of undefined densities."""
    devices = driver.devices
    own = design._replace(num_points=design.num_points // devices.count)
    key, ratio, device = raw_key(key), LogRatio.trace(log_target, proposal), devices.index()
    point = proposal.point_type()
    weigh = Program.trace("log_target", lambda x: (ratio.at_own_draws(x), ()), point)
    terms = terms_under(proposal, weigh, gradient)
    num_batches, size = own.batches(ratio.batch_capacity)
    stream_key = own.stream_key(key, proposal, ratio.batch_capacity)

    def draw(number: Array) -> Scored:
        start = (device * own.row_length + number * size).astype(jnp.uint32)
        batch = BatchIndex(design, device * num_batches + number, start, size)
        return point_set.draw_with_scores(stream_key, proposal, batch, terms, gradient)

    # Only independent points use their scores again, and a pathwise draw's score is constant.
    is_pathwise = gradient == "auto" and terms.is_smooth and proposal.is_pathwise
    evaluate = functools.partial(_weigh, keeps_scores=design.is_iid and not is_pathwise)
    method = _ImportanceSampling(Program.trace("sample", draw, jnp.int32(0)), own, num_batches)
    evaluate = Partial(evaluate, weigh, Batched.of(weigh), ratio, proposal.probe_points())
    draws = driver.scan(method, evaluate)
    if throw:
        is_ok = jnp.isfinite(peak_across(lax.stop_gradient(draws.log_weights), devices))
        draws = draws._replace(points=missing_unless(is_ok, draws.points))

    position = device * own.num_points + lax.iota(jnp.int32, own.num_points)
    stepped = ratio.may_jump or proposal.static_support().is_pieced
    # A point's bucket is its replicate, or else the place of it or of its pair in the stream.
    place = device * num_batches * size + lax.iota(jnp.int32, own.num_points) // design.rows
    buckets = position % design.rows if design.is_replicated else place
    undefined = None
    if rejects_undefined(ratio.log_target):
        found = ratio.log_target, draws.points, draws.log_weights
        undefined = count_undefined(*found)[None], doubt_from_draws(key, *found)[None]
    origins = origins_of(source_of_key(stream_key), buckets)
    return draws, _groups(design, position, stepped), origins, undefined


def _groups(design: Design, position: Array, stepped: bool) -> Groups | None:
    if design.is_iid:
        return None
    if design.is_paired:
        return Groups(position // 2, design.row_length, "paired", stepped)
    return Groups(position % design.rows, design.rows, "replicated", stepped)
