"""A proposal that is proved to cover a log-density on a box."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxmc._core.arguments import as_box, as_count, check_callable
from jaxmc._core.compiling.compilation import cached_jit
from jaxmc._core.compiling.platforms import materialize
from jaxmc._core.compiling.stages import stage
from jaxmc._core.conversion import is_number_list
from jaxmc._core.doubt import raise_or_warn
from jaxmc._core.gradients.refusal import refuse_gradient
from jaxmc._core.record import brief
from jaxmc._core.status import HasStatus, Status, first_failure, missing_unless, status_name
from jaxmc._core.tracing.partitioned import Partitioned
from jaxmc._core.tracing.program import trace_log_density, tree_size
from jaxmc._core.types import Count, LogDensity, Point, Points, PyTree, RawKey, Shapes
from jaxmc._kernels.alias import (
    AliasTable,
    build_alias_table,
    draw_from_alias_table,
    draw_outcomes,
    outcomes,
)
from jaxmc._kernels.backend import batch_capacity
from jaxmc._kernels.bits import subkey
from jaxmc._kernels.blocks import rows_in_blocks
from jaxmc._kernels.reductions import top_entries
from jaxmc._kernels.rows import take
from jaxmc._kernels.variates import below_one, strictly_inside, uniforms
from jaxmc._numerics.weights import log_mean, scale_weights
from jaxmc.distributions._categorical import class_at, cumulative_probabilities
from jaxmc.distributions._distribution import BuiltIn, implements
from jaxmc.distributions._impl import FIXED_KEY, DistributionImpl
from jaxmc.distributions._support import Support
from jaxmc.envelope._partition import Boxes, Tree, inward, partition, zero_gap
from jaxmc.envelope._squeeze import Squeeze

_MAX_BOXES, _MAX_DIM, _MAX_SCALARS = 2**24, 100, 2**27
_USELESS_RATE = 1e-4
# Towards a pole, a log-density rises by like amounts each time the distance shrinks by one factor.
_NEARING = (2, 1), (16, 2**10), (128, 2**20)  # Distances in floats, and from zero in gaps.
_POLE_RISE, _LIKE, _SUSPECTS = 0.1, 3, 256
_MOVING_BOX = (
    "the boxes of an envelope move in jumps, so it has no derivative in lower and upper. Use a "
    "fixed box, and put the edges in log_target or move the points with jaxmc.Transformed."
)
_NO_GRADIENT = (
    "an envelope's bounds move in jumps, so they have no derivative. Differentiate the "
    "log_normalizer of rejection_sample or importance_sample, with the envelope as the proposal."
)


class BoxEnvelope(BuiltIn, HasStatus):
    """A distribution that is uniform on each of many boxes, and covers a target.

    `box_envelope` returns one. If that failed, `status` says how.

    Attributes:
        log_bound: a proved bound on `log_target(x) - log_prob(x)`.
        log_normalizer_bounds: proved (lower, upper) bounds on the log of the target's integral.
        acceptance_rate: the rate of rejection sampling, estimated from one point in each box.
        num_boxes: the number of boxes that were used.
        status: a `Status` code, which is `OK` on success.
        lower: the lowest corner of the whole box.
        upper: the highest corner.

    Examples:
        >>> envelope = mc.box_envelope(lambda x: -x, 0, 1, num_boxes=1024)
        >>> print(f"{envelope.acceptance_rate:.2f} {jnp.exp(envelope.log_bound):.2f}")
        1.00 0.63
    """

    log_bound: Array
    log_normalizer_bounds: tuple[Array, Array]
    acceptance_rate: Array
    num_boxes: Array
    status: Array
    lower: Point
    upper: Point
    _low: Array
    _high: Array
    _log_densities: Array
    _table: AliasTable
    _tree: Tree
    _trouble: Array  # A point at which the status arose.
    _squeeze: Squeeze

    def __setstate__(self, state: dict[str, PyTree]) -> None:
        if "_squeeze" not in state:  # Version 2.
            state["_squeeze"] = Squeeze.without_floors(state["_table"], state["_log_densities"])
        super().__setstate__(state)

    def _explain(self, status: Status, value_of: Callable[[Array], float]) -> str:
        place = ", ".join(f"{value_of(x):.6g}" for x in jnp.unstack(self._trouble, axis=-1)[:8])
        if status == Status.NAN_DENSITY:
            return (
                f"log_target is NaN at ({place}). Shrink the box to the support, or return -inf "
                "outside it, for example with jnp.where(x > 0, jnp.log(x), -jnp.inf)."
            )
        if status == Status.UNBOUNDED_RATIO:
            return (
                f"log_target has a pole near ({place}), or no finite bound could be proved there, "
                "as where it forms 0 / 0 or inf - inf. Move the edge of the box off it, or "
                "change variables; in one dimension, jaxmc.numerical_inverse takes poles. If "
                "log_target is smooth there, raise num_boxes."
            )
        if status == Status.ZERO_WEIGHTS:
            return "log_target is -inf on the whole box. Pass lower and upper around its support."
        return (
            f"the envelope is too loose to use: with {value_of(self.num_boxes):,.0f} boxes it "
            f"would accept about {value_of(self.acceptance_rate):.2g} of its draws. Shrink the box "
            "around the mass, raise num_boxes, or enable x64 if log_target sums thousands of "
            "terms. Past about six dimensions, use jaxmc.laplace_proposal or jaxmc.smc_sample."
        )

    def _shown(self) -> dict[str, str]:
        names = ("num_boxes", "acceptance_rate", "log_normalizer_bounds")
        return {**{n: brief(getattr(self, n)) for n in names}, "status": status_name(self.status)}


@implements(BoxEnvelope)
class BoxEnvelopeImpl(DistributionImpl):
    status: Array
    lower: Point
    upper: Point
    low: Array  # The lowest corner of each box, in a row.
    high: Array
    log_densities: Array
    table: AliasTable
    tree: Tree
    squeeze: Squeeze
    log_bound: Array

    is_pathwise = is_entrywise = True

    @property
    def uniform_dim(self) -> int:
        """In several dimensions, one more uniform chooses the box."""
        dim = tree_size(self.point_type())
        return dim + (dim > 1)

    def point_type(self) -> Shapes:
        if self.status.ndim:
            raise ValueError("this is a batch of distributions from jax.vmap: use it under vmap.")
        return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), self.lower)

    def support_set(self) -> Support:
        discrete = jax.tree.map(lambda _: False, self.lower)
        return Support(self.lower, self.upper, discrete, is_pieced=True)

    def log_pdf(self, x: Point) -> Array:
        x, lower, upper = (ravel_pytree(each)[0] for each in (x, self.lower, self.upper))
        inside = take(self.log_densities, self.tree.find(lax.stop_gradient(x)))
        is_outside = jnp.any((x < lower) | (x > upper))
        return jnp.where(jnp.any(jnp.isnan(x)), jnp.nan, jnp.where(is_outside, -jnp.inf, inside))

    def draw_batch(self, key: RawKey, count: int) -> Points:
        return self.draw_by_table(key, count, self.table)[1]

    def draw_by_table(self, key: RawKey, count: int, table: AliasTable) -> tuple[Array, Points]:
        """Choose boxes by the given table, and return their numbers and a uniform point in each."""
        dim, boxes = self.low.shape[1], draw_from_alias_table(subkey(key, 0), count, table)
        fractions = uniforms(subkey(key, 1), count * dim, self.low.dtype).reshape(count, dim)
        return boxes, jax.vmap(self._in_box)(boxes, fractions)

    def draw_bases(self, key: RawKey, count: int) -> Points:
        """Draw from the parts of the boxes that lie under the target; see `_squeeze.py`."""
        (num_boxes, dim), table = self.low.shape, self.squeeze.bases
        if dim > 1 or self.low.dtype != jnp.float32 or count < 4 * num_boxes:
            return rows_in_blocks(lambda k, n: self.draw_by_table(k, n, table)[1], key, count, dim)
        # Many scalars are drawn faster from one hash each, and a table of the boxes' ends.
        boxes = jnp.minimum(outcomes(table), num_boxes - 1)  # The table is padded with empty ones.
        pairs = jnp.concatenate(jax.vmap(self._ends)(*take((self.low, self.high), boxes)), axis=1)
        ends = materialize(pairs).ravel()

        def draw(key: RawKey, count: int) -> Points:
            chosen, fractions = draw_outcomes(key, count, table)
            first, last = take(ends, 2 * chosen), take(ends, 2 * chosen + 1)
            x = jnp.minimum(first + (last - first) * fractions, last)
            return jax.vmap(ravel_pytree(self.lower)[1])(x[:, None])

        return rows_in_blocks(draw, key, count, dim)

    def _ends(self, low: Array, high: Array) -> tuple[Array, Array]:
        """Return the lowest and the highest floats of a box that may be drawn."""
        lower, upper = ravel_pytree(self.lower)[0], ravel_pytree(self.upper)[0]
        tiny = float(jnp.finfo(low.dtype).tiny)
        ends = jnp.where(low == 0, tiny, low), inward(lax.stop_gradient(high), -1, tiny)
        return strictly_inside(ends[0], lower, upper), strictly_inside(ends[1], lower, upper)

    def _in_box(self, box: Array, fractions: Array) -> Point:
        low, high = take((self.low, self.high), box)
        x = jnp.clip(low + (high - low) * fractions, *self._ends(low, high))
        return ravel_pytree(self.lower)[1](missing_unless(~jnp.isnan(self.log_densities[0]), x))

    def _in_order(self) -> tuple[Array, Array]:
        """Order the boxes along the first axis, and return also their cumulative masses."""
        order = jnp.argsort(self.low[:, 0])
        logs = self.log_densities + jnp.sum(jnp.log(self.high - self.low), axis=1)
        return order, cumulative_probabilities(logs[order])

    def point_from_uniform(self, u: Array) -> Point:
        order, ends = self._in_order()
        rank = class_at(ends, u[0].astype(ends.dtype))
        start = jnp.where(rank > 0, ends[rank - 1], 0)
        fractions = u[1:] if len(u) > 1 else below_one((u - start) / (ends[rank] - start))
        return self._in_box(order[rank], fractions.astype(self.low.dtype))

    def point_icdf(self, u: Array) -> Array:
        return self.point_from_uniform(u.reshape(1))

    def point_cdf(self, x: Array) -> Array:
        order, ends = self._in_order()
        box = self.tree.find(x.reshape(1))
        low, high, rank = self.low[box, 0], self.high[box, 0], jnp.argsort(order)[box]
        start = jnp.where(rank > 0, ends[rank - 1], 0)
        return start + (ends[rank] - start) * jnp.clip((x - low) / (high - low), 0, 1)


def box_envelope(
    log_target: LogDensity,
    lower: Point,
    upper: Point,
    *,
    num_boxes: Count = 2**16,
    throw: bool = True,
) -> BoxEnvelope:
    """A proposal for a log-density on a box, with a bound that is proved, so no peak is missed.

    The target is evaluated in interval arithmetic, rounded outward to cover its own float error,
    and intersected with the mean-value form (Moore, 1966). The boxes that waste the most mass are
    split in turn. It runs under `jit` and `vmap`, and `grad` treats the envelope as a constant.

    Args:
        log_target: the log-density of one point.
        lower: the box's lowest corner, as a number, an array or a pytree of them. A point has the
            same structure.
        upper: the highest corner. Both must be finite.
        num_boxes: the most boxes to cut it into.
        throw: if true, a failure raises `SamplingError`, or makes every result NaN when traced. If
            false, an envelope that is only too loose is returned, and its bound still holds.

    Returns:
        A `BoxEnvelope`. It is a distribution whose draws take constant time, and it has the proved
        `log_bound`.

    Raises:
        TypeError: naming an operation of `log_target` that has no interval rule.
        SamplingError: for a pole, a NaN, no mass, or an acceptance rate under 1e-4.

    Examples:
        >>> log_target = lambda x: jnp.log(x * (1 - x))
        >>> envelope = mc.box_envelope(log_target, 0, 1)
        >>> key, bound = jax.random.key(0), envelope.log_bound
        >>> result = mc.rejection_sample(key, log_target, envelope, 10_000, log_bound=bound)
        >>> lower, upper = envelope.log_normalizer_bounds
        >>> print(f"{result.acceptance_rate:.2f} {1 / jnp.exp(lower):.2f}")
        1.00 6.00
    """
    check_callable("log_target", log_target)
    if jax.default_backend() == "tpu":
        raise ValueError(
            "box_envelope cannot prove a bound on a TPU, whose elementary functions are far less "
            "exact than its rules allow for. Run on a CPU or a GPU, or use jaxmc.rejection_sample "
            "with another proposal and no log_bound."
        )
    lower, upper = _as_corners(lower, upper)
    dim = as_count("the size of lower and upper", tree_size(lower), maximum=_MAX_DIM)
    most = min(_MAX_BOXES, _MAX_SCALARS // dim)
    capacity = as_count("num_boxes", num_boxes, minimum=2, maximum=most)
    target = Partitioned(log_target, "log_target")
    return raise_or_warn(_box_envelope(target, lower, upper, capacity=capacity, throw=throw), throw)


def _as_corners(lower: Point, upper: Point) -> tuple[Point, Point]:
    """Give both corners one structure and shape. A single number stands for every leaf."""
    first: PyTree
    second: PyTree
    (lows, first), (highs, second) = (jax.tree.flatten(x, is_number_list) for x in (lower, upper))
    single = jax.tree.structure(0)
    if first != second and single not in (first, second):
        raise ValueError(f"lower and upper must have one structure; got {first} and {second}.")
    structure = second if first == single else first
    lows, highs = (x * (structure.num_leaves // max(len(x), 1)) for x in (lows, highs))
    pairs = [as_box(lower=low, upper=high) for low, high in zip(lows, highs, strict=False)]
    dtype = np.result_type(np.float32, *(pair[0].dtype for pair in pairs))

    def corner(side: int) -> PyTree:
        shapes = [np.broadcast_shapes(low.shape, high.shape) for low, high in pairs]
        leaves = zip((pair[side].astype(dtype) for pair in pairs), shapes, strict=True)
        spread = [(jnp if isinstance(x, Array) else np).broadcast_to(x, s) for x, s in leaves]
        return jax.tree.unflatten(structure, spread)

    return corner(0), corner(1)


@cached_jit(staged=True)
def _box_envelope(
    log_target: Partitioned, lower: Point, upper: Point, *, capacity: int, throw: bool
) -> BoxEnvelope:
    corners = lax.stop_gradient((lower, upper))
    (first, as_point), last = ravel_pytree(corners[0]), ravel_pytree(corners[1])[0]
    target = trace_log_density("log_target", lambda x: log_target(as_point(x)), first)
    fixed = lax.stop_gradient(target)
    parts = partition(fixed, first, last, capacity)
    probes = _probes(parts.boxes, zero_gap(last - first))
    width = min(batch_capacity(len(first), fixed.largest_temporary), len(probes))
    padded = jnp.pad(probes, ((0, -len(probes) % width), (0, 0)), mode="edge")
    values = lax.map(jax.vmap(fixed), padded.reshape(-1, width, len(first))).ravel()[: len(probes)]
    inside, nearing = jnp.split(values, [capacity])
    envelope = _assembled(
        parts.boxes, parts.tree, parts.boxes_made, corners, probes, inside, nearing, throw=throw
    )
    names = "log_bound", "log_normalizer_bounds", "acceptance_rate"
    bounds = {name: getattr(envelope, name) for name in names}
    envelope = envelope._replace(**refuse_gradient(bounds, target, _NO_GRADIENT))
    return refuse_gradient(envelope, (lower, upper), _MOVING_BOX)


@stage
def _probes(boxes: Boxes, gap: Array) -> Array:
    """Return a random point in each box, and then points that near the highest open faces."""
    fractions = uniforms(FIXED_KEY, boxes.low.size, boxes.low.dtype).reshape(boxes.low.shape)
    inside = boxes.low + (boxes.high - boxes.low) * (0.001 + 0.998 * fractions)
    ceilings = jnp.where(jnp.any(boxes.is_open, axis=(1, 2)), boxes.ceiling, -jnp.inf)
    top, middle = take((boxes, inside), top_entries(ceilings, min(_SUSPECTS, len(ceilings)))[1])
    nearing = [
        jnp.where(top.is_open[..., end], inward(face, side, gaps * gap[None], floats), middle)
        for floats, gaps in _NEARING
        for end, (face, side) in enumerate([(top.low, 1), (top.high, -1)])
    ]
    return jnp.concatenate([inside, *nearing])


@stage
def _assembled(
    boxes: Boxes,
    tree: Tree,
    count: Array,
    corners: tuple[Point, Point],
    probes: Array,
    values: Array,
    nearing: Array,
    *,
    throw: bool,
) -> BoxEnvelope:
    """Sum the boxes' bounds, and find the status from the target's values at the `_probes`."""
    is_used = lax.iota(jnp.int32, len(values)) < count
    values = jnp.where(is_used, values, -jnp.inf).astype(boxes.ceiling.dtype)
    logs = jnp.stack([boxes.floor, boxes.ceiling, values]) + boxes.log_volume[None]
    scaled = jax.vmap(scale_weights)(logs)
    least, most, likely = jax.vmap(log_mean)(scaled) + np.log(len(values))
    # Allow for the rounding of the volumes, the sum and the log.
    magnitudes = jnp.where(is_used, abs(boxes.log_volume), 0) * scaled.weights[1]
    size = 64 + jnp.max(magnitudes) + probes.shape[1]
    eps = float(jnp.finfo(boxes.low.dtype).eps)
    bounds = least - 4 * eps * (size + abs(least)), most + 4 * eps * (size + abs(most))
    rate = jnp.exp(jnp.minimum(jnp.maximum(likely, least) - most, 0))

    is_nan, peak = jnp.isnan(values), jnp.max(boxes.ceiling)
    last, before = -jnp.diff(nearing.reshape(len(_NEARING), -1), axis=0)
    rises = (last > _POLE_RISE) & (last < _LIKE * before) & (before < _LIKE * last)
    status = first_failure(
        (jnp.any(is_nan | jnp.isnan(boxes.log_volume)), Status.NAN_DENSITY),
        ((peak == jnp.inf) | jnp.any(rises), Status.UNBOUNDED_RATIO),
        (peak == -jnp.inf, Status.ZERO_WEIGHTS),
        (~(rate >= _USELESS_RATE), Status.NOT_CONVERGED),
    )
    is_stuck = (boxes.ceiling == jnp.inf) & (boxes.urgency == -jnp.inf)
    signs = 4 * is_nan + 2 * is_stuck + (boxes.ceiling == jnp.inf)
    trouble = probes[jnp.argmax(jnp.concatenate([signs, 2 * rises]))]
    is_valid = (status == Status.OK) | ((status == Status.NOT_CONVERGED) & (not throw))
    bounds, log_densities = missing_unless(is_valid, (bounds, boxes.ceiling - most))
    log_floors = jnp.where(
        boxes.floor > -jnp.inf, boxes.floor - log_densities - bounds[1], -jnp.inf
    )
    return BoxEnvelope(
        log_bound=bounds[1],
        log_normalizer_bounds=bounds,
        acceptance_rate=rate,
        num_boxes=count,
        status=status,
        lower=corners[0],
        upper=corners[1],
        _low=boxes.low,
        _high=boxes.high,
        _log_densities=log_densities,
        _table=build_alias_table(scaled.weights[1]),
        _tree=tree,
        _trouble=trouble,
        _squeeze=Squeeze.of(scaled.weights[1], jnp.minimum(log_floors, 0)),
    )
