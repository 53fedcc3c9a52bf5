"""Importance sampling: draw from the proposal, and weigh by the ratio."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh

from jaxmc._core.arguments import as_count
from jaxmc._core.axes import Rows
from jaxmc._core.compiling.compilation import cached_jit
from jaxmc._core.compiling.stages import staged_scan
from jaxmc._core.doubt import any_of, raise_or_warn
from jaxmc._core.gradients.memory import recomputed
from jaxmc._core.gradients.surrogates import weigh_points
from jaxmc._core.sharding import Devices, as_divisible, check_mesh
from jaxmc._core.status import missing_unless
from jaxmc._core.tracing.partitioned import Partitioned
from jaxmc._core.tracing.program import Program
from jaxmc._core.types import Count, LogDensity, Points, PRNGKey, Proposal
from jaxmc._core.uncertainty.sources import source_of_key
from jaxmc._kernels.bits import raw_key
from jaxmc._kernels.reductions import peak_across
from jaxmc._proposals.design import Design, check_points
from jaxmc._proposals.ratio import LogRatio, checked_problem
from jaxmc._proposals.undefined import rejects_undefined
from jaxmc.distributions._boundary_atoms import boundary_atom_doubt, to_store
from jaxmc.distributions._derivatives import (
    Gradient,
    Route,
    check_gradient,
    draw_for,
    scored,
    terms_under,
)
from jaxmc.distributions._impl import DistributionImpl, Scored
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
    points: str = "iid",
    gradient: Gradient = "auto",
    throw: bool = True,
    mesh: Mesh | None = None,
) -> WeightedSample:
    """Draws from `proposal`, with log weights `log_target(x) - proposal.log_prob(x)`.

    Estimates from the result are differentiable in the target and the proposal.

    Args:
        key: a JAX key.
        log_target: the unnormalised log-density of one point.
        proposal: a distribution that covers the target's support, or a dict or tuple of them.
        num_samples: how many points to draw.
        points: "iid", "antithetic", "latin", "sobol", "halton", or "midpoint" for the largest
            regular grid of at most `num_samples` points.
        gradient: how `jax.grad` treats the parameters of the proposal. "score" holds the points
            still, and suits any function. "pathwise" moves them, and is your promise that the
            functions are continuous. "auto" moves them only where it can establish that.
        throw: if a weight is NaN or all are zero, raise (eager) or blank the points (traced).
        mesh: spread the work and the points over these devices.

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
    problem = checked_problem(key, log_target, proposal)
    check_points(points)
    check_gradient(gradient)
    count, mesh = as_count("num_samples", num_samples), check_mesh(mesh)
    weighted = _importance_sample(
        *problem, count=count, points=points, gradient=gradient, throw=throw, mesh=mesh
    )
    return raise_or_warn(weighted, throw)


class _Draws(NamedTuple):
    """What each device produces. The last two have one entry for each device."""

    points: Points
    log_weights: Array
    scores: Array | None
    edge_errors: Array | None  # The relative error of the weight of a draw that is on an edge.
    groups: Groups | None
    origins: Array
    num_undefined: Array | None = None
    doubts: Array | None = None


@cached_jit(staged=True, rows=Rows(results=lambda w: data_of(w).per_point_arrays()))
def _importance_sample(
    key: PRNGKey,
    log_target: Partitioned,
    proposal: DistributionImpl,
    *,
    count: int,
    points: str,
    gradient: Gradient,
    throw: bool,
    mesh: Mesh | None,
) -> WeightedSample:
    design, devices = Design.plan(points, count, proposal), Devices(mesh)
    own = design._replace(
        count=as_divisible("num_samples", design.count, mesh, design.rows) // devices.count
    )

    def on_device(key: PRNGKey, log_target: Partitioned, proposal: DistributionImpl) -> _Draws:
        ratio, device = LogRatio.trace(log_target, proposal), devices.index()
        weigh = Program.trace(
            "log_target", lambda x: (ratio.at_own_draws(x), ()), proposal.point_type()
        )
        terms = terms_under(proposal, weigh, gradient)
        # Only independent points use their scores again, and a pathwise draw's score is constant.
        is_pathwise = gradient == "auto" and terms.is_smooth and proposal.is_pathwise
        keeps_scores = points == "iid" and not is_pathwise
        (batches, size), probes = own.batches(ratio.batch_capacity), proposal.probe_points()
        stream_key = own.stream_key(raw_key(key), proposal, ratio.batch_capacity)

        def one_batch(number: Array) -> tuple[Points, Array, Array | None, Array | None]:
            start = (device * own.row_length + number * size).astype(jnp.uint32)

            def draw(prefers: Gradient) -> Scored:
                dist = scored(proposal, Route(points != "iid", prefers))
                return design.draw(stream_key, dist, device * batches + number, start, size)

            (x, scores), errors = draw_for(terms, draw, gradient), None
            scores = scores.astype(ratio.dtype)
            logs = weigh_points(weigh, x)[0] + scores
            if probes is not None:
                factors, errors, _ = ratio.weigh_boundary_atoms(probes, x)
                logs += factors
            # Interleave the rows, so that cutting off the excess leaves them balanced.
            return jax.tree.map(
                lambda leaf: leaf.reshape(design.rows, size, *leaf.shape[1:]).swapaxes(0, 1),
                (x, logs, scores if keeps_scores else None, errors),
            )

        each_batch = recomputed(one_batch, weigh) if batches > 1 else one_batch
        stacked = staged_scan(
            lambda _, i: (None, each_batch(i)), None, lax.iota(jnp.int32, batches)
        )[1]
        x, log_weights, scores, errors = jax.tree.map(
            lambda y: lax.collapse(y, 0, 3)[: own.count], stacked
        )
        if throw:
            x = missing_unless(
                jnp.isfinite(peak_across(lax.stop_gradient(log_weights), devices)), x
            )
        position = device * own.count + lax.iota(jnp.int32, own.count)
        stepped = ratio.may_jump or proposal.static_support().is_pieced
        # A point's bucket is its replicate, or else the place of it or of its pair in the stream.
        place = device * batches * size + lax.iota(jnp.int32, own.count) // design.rows
        buckets = position % design.rows if design.is_replicated else place
        origins = origins_of(source_of_key(stream_key), buckets)
        groups = _groups(design, position, stepped)
        draws = _Draws(x, log_weights, scores, errors, groups, origins)
        if not rejects_undefined(ratio.log_target):
            return draws
        return draws._replace(
            num_undefined=count_undefined(ratio.log_target, x, log_weights)[None],
            doubts=doubt_from_draws(raw_key(key), ratio.log_target, x, log_weights)[None],
        )

    draws = devices.run(on_device, (key, log_target, proposal), split_in=False, split_out=True)
    data = SampleData(
        samples=draws.points,
        log_weights=draws.log_weights,
        origins=draws.origins,
        groups=draws.groups,
        scores=jnp.zeros_like(draws.log_weights) if draws.scores is None else draws.scores,
        assumes_continuity=gradient == "pathwise",
    )
    if draws.num_undefined is not None and draws.doubts is not None:
        data = data._replace(num_undefined=jnp.sum(draws.num_undefined))
        data = data.with_doubt(any_of(draws.doubts))
    if draws.edge_errors is None:
        return weighted_from(data)
    weights = jax.nn.softmax(lax.stop_gradient(draws.log_weights))
    # The error of independent points: balanced ones are judged no more finely here.
    stderr = jnp.linalg.norm(weights - 1 / len(weights))
    doubt = boundary_atom_doubt(jnp.sum(weights * draws.edge_errors), jnp.ones(()), stderr)
    data = data._replace(probe_points=to_store(proposal.probe_points()))
    return weighted_from(data.with_doubt(doubt))


def _groups(design: Design, position: Array, stepped: bool) -> Groups | None:
    if design.kind == "iid":
        return None
    if design.kind == "antithetic":
        return Groups(position // 2, design.row_length, "paired", stepped)
    return Groups(position % design.rows, design.rows, "replicated", stepped)
