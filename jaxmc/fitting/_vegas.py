"""Lepage's (1978) VEGAS grid, as an ordinary distribution."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh

from jaxmc._core.arguments import as_box, as_count, check_callable, check_key
from jaxmc._core.compiling.compilation import cached_jit
from jaxmc._core.compiling.platforms import materialize
from jaxmc._core.compiling.stages import stage, staged_scan
from jaxmc._core.components import Components
from jaxmc._core.doubt import raise_or_warn
from jaxmc._core.record import Record, static
from jaxmc._core.sharding import check_mesh
from jaxmc._core.status import HasStatus, Status, first_failure, missing_unless
from jaxmc._core.tracing.partitioned import Partitioned
from jaxmc._core.tracing.program import Program
from jaxmc._core.types import Count, Integrand, Numbers, PRNGKey, PyTree, RawKey
from jaxmc._driver.driver import Driver, driven
from jaxmc._driver.progress import check_progress
from jaxmc._kernels.backend import batch_capacity, next_power_of_two
from jaxmc._kernels.bits import raw_key, subkey
from jaxmc._kernels.reductions import checked_peak, top_entries
from jaxmc._kernels.rows import map_once, take
from jaxmc._kernels.segments import sums_by_label
from jaxmc._kernels.variates import below_one, strictly_inside, uniforms
from jaxmc._numerics.intervals import spacing
from jaxmc._numerics.weights import effective_size
from jaxmc.distributions._distribution import BuiltIn, implements
from jaxmc.distributions._elementary import Uniform, UniformImpl
from jaxmc.distributions._impl import DistributionImpl
from jaxmc.distributions._support import Support
from jaxmc.importance._tempering import largest_exponent, temper
from jaxmc.qmc._sobol import MAX_DIM, sobol_points

_ROUNDS = 8
_POINTS_PER_BIN = 16
_UNIFORM_FRACTION = 0.01  # Each axis keeps this much even, lest a region that seemed empty starve.
# This fraction of the draws is uniform over the box. A peak that the grid has lost on every axis at
# once is then still reached. It is a power of two, so that Sobol points divide evenly.
_DEFENSIVE_FRACTION = 1 / 16
# A round's squared weights are tempered until this many points count, and its sums are smoothed
# over `_SMOOTHING` / sqrt(points) of each axis. Less of either loses peaks, and more is slower to
# sharpen.
_LEAST_EFFECTIVE, _SMOOTHING = 512, 0.5
_KEPT_PER_ROUND = 64  # The points of greatest weight, by which the final grid is checked.
_REMOTE = 100  # A weight of this many times the integral is one that a sample may well not show.
_UNSEEN = 30  # A few points on the flank of a peak show only a small part of its mass.
_FEW_HITS = 3  # A region in which fewer points are expected gets none in a twentieth of the runs.


class _Remote(NamedTuple):
    """Running totals over the points that the adaptation saw and the proposal seldom reaches.

    The points are in order of falling weight, and each stands for the region around it.
    """

    masses: Array  # The fraction of the integral that they hold.
    chances: Array  # The probability that one draw falls there.


class VegasGrid(BuiltIn, HasStatus):
    """Independent coordinates, each uniform within equally likely bins.

    `vegas_proposal` returns one, and `status` says whether that failed.
    If the grid neglects some part of the box, a sixteenth of the draws are uniform over all of it.

    Attributes:
        box: the `Uniform` over the whole domain.
        edges: the bins' edges as fractions of the box, one row per coordinate.
        status: `NAN_INTEGRAND` if `f` was not finite, and then every draw is NaN.

    Examples:
        >>> grid = mc.vegas_proposal(jax.random.key(0), lambda x: x**4, 0, 1, 2**12)
        >>> print(grid.box, grid.icdf(0.5) > 0.7)
        Uniform(low=0, high=1) True
    """

    box: Uniform
    edges: Array
    status: Array
    _defensive_share: Array | float = 0.0
    _remote: _Remote | None = None


@implements(VegasGrid)
class VegasGridImpl(DistributionImpl):
    box: UniformImpl
    edges: Array
    defensive_share: Array | float = 0.0
    remote: _Remote | None = None

    is_pathwise = True

    def point_type(self) -> jax.ShapeDtypeStruct:
        return self.box.point_type()

    def support_set(self) -> Support:
        return self.box.support_set()

    def draw_batch(self, key: RawKey, count: int) -> Array:
        u = uniforms(key, count * len(self.edges), self.edges.dtype)
        return jax.vmap(self.point_from_uniform)(u.reshape(count, -1))

    def _bins(self, index: Array) -> tuple[Array, Array]:
        """Return the left edge and width of one bin of each coordinate."""
        flat = index + lax.iota(jnp.int32, len(index)) * self.edges.shape[1]
        left = take(self.edges.ravel(), flat)
        return left, take(self.edges.ravel(), flat + 1) - left

    def _locate(self, x: Array) -> tuple[Array, Array]:
        """Return each coordinate as a fraction of the box, and its bin."""
        fraction = self.box.point_cdf(x).ravel()
        index = jnp.zeros(len(fraction), jnp.int32)
        for bit in reversed(range((self.edges.shape[1] - 2).bit_length())):
            index += jnp.where(self._bins(index + (1 << bit))[0] <= fraction, 1 << bit, 0)
        return fraction, index

    def place(self, u: Array) -> tuple[Array, Array, Array]:
        """Return the point for `u`, with each coordinate's bin and that bin's width."""
        position = u.ravel() * (self.edges.shape[1] - 1)
        index = jnp.clip(position.astype(jnp.int32), 0, self.edges.shape[1] - 2)
        left, width = self._bins(index)
        fraction = (left + (position - index) * width).reshape(self.point_type().shape)
        return self.box.point_icdf(fraction), index, width

    def point_icdf(self, u: Array) -> Array:
        even = jnp.linspace(0, 1, self.edges.shape[1], dtype=self.edges.dtype)
        levels = even[None] + self.defensive_share * (self.edges - even[None])
        return self.box.point_icdf(
            jax.vmap(jnp.interp)(u.ravel(), levels, self.edges).reshape(u.shape)
        )

    def point_from_uniform(self, u: Array) -> Array:
        u, defensive = u.astype(self.edges.dtype), lax.stop_gradient(self.defensive_share)
        # The first uniform chooses the part, and is then stretched back over the unit interval.
        is_uniform = u[0] < defensive
        first = below_one(
            jnp.where(is_uniform, u[0] / _DEFENSIVE_FRACTION, (u[0] - defensive) / (1 - defensive))
        )
        u = jnp.where(lax.iota(jnp.int32, len(u)) == 0, first, u)
        return jnp.where(is_uniform, self.box.point_from_uniform(u), self._from_grid(u))

    def _from_grid(self, u: Array) -> Array:
        x, index, _ = self.place(u)
        # A draw that rounded into the next bin would be weighed by that bin's density.
        left, width = self._bins(index)
        offset = self.box.point_cdf(x).ravel() - left
        back = jnp.where(offset < 0, 1, jnp.where(offset >= width, -1, 0)).reshape(x.shape)
        step = lax.stop_gradient(jnp.abs(x)) * (0.75 * float(jnp.finfo(x.dtype).eps))
        return strictly_inside(x + back * step, self.box.low, self.box.high)

    def point_cdf(self, x: Array) -> Array:
        fraction, index = self._locate(x)
        left, width = self._bins(index)
        level = (index + (fraction - left) / width) / (self.edges.shape[1] - 1)
        return (level + self.defensive_share * (fraction - level)).reshape(x.shape)

    def log_pdf(self, x: Array) -> Array:
        widths = self._bins(self._locate(x)[1])[1] * (self.edges.shape[1] - 1)
        log_ratio, defensive = -jnp.sum(jnp.log(widths)), lax.stop_gradient(self.defensive_share)
        log_ratio = jnp.logaddexp(log_ratio + jnp.log1p(-defensive), jnp.log(defensive))
        return self.box.log_pdf(x) + log_ratio

    def missed_fraction(self, count: Array) -> Array | None:
        """Scale up the most mass in which fewer than `_FEW_HITS` of `count` draws are expected."""
        if self.remote is None:
            return None
        masses, chances = lax.stop_gradient(self.remote)
        return _UNSEEN * jnp.max(jnp.where(count * chances < _FEW_HITS, masses, 0))


def vegas_proposal(
    key: PRNGKey,
    f: Integrand,
    lower: Numbers,
    upper: Numbers,
    num_samples: Count,
    *,
    throw: bool = True,
    mesh: Mesh | None = None,
    progress: bool = False,
) -> VegasGrid:
    """A proposal for integrating `f` over the box from `lower` to `upper`, adapted axis by axis.

    The adaptation spends at most `num_samples` evaluations and returns no estimate. Pass the result
    to `integrate` with a fresh key, which makes the estimate unbiased, and preferably with
    `points="sobol"`. A separable grid helps with peaks, not with ridges along a diagonal. If it has
    lost a peak that the adaptation saw, `integrate` sets `Doubt.MISSED_MASS`. For an `f` with
    several components it adapts to their Euclidean length.

    Args:
        key: a JAX key.
        f: a function of one point.
        lower: the box's lowest corner.
        upper: its highest corner. Both must be finite.
        num_samples: the most evaluations to spend.
        throw: if true, a failure raises `SamplingError`, or gives NaN when traced.
        mesh: divide the evaluations of `f` between these devices.
        progress: show a tqdm progress bar.

    Returns:
        A `VegasGrid`: a distribution that also has `edges`, the bins as fractions of the box.

    Raises:
        SamplingError: if `f` is not finite.

    Examples:
        >>> peak = lambda x: jnp.exp(-100 * jnp.sum((x - 0.5) ** 2))
        >>> grid = mc.vegas_proposal(jax.random.key(0), peak, jnp.zeros(4), jnp.ones(4), 2**16)
        >>> print(f"{mc.integrate(jax.random.key(1), peak, grid, 2**18, points='sobol').value:.2e}")
        9.87e-04
    """
    check_key(key)
    check_callable("f", f)
    count = as_count("num_samples", num_samples, minimum=2 * _ROUNDS)
    box = Uniform(*as_box(lower=lower, upper=upper))
    mesh, progress = check_mesh(mesh), check_progress(progress)
    grid = _vegas_proposal(key, Partitioned(f, "f"), box, count=count, mesh=mesh, progress=progress)
    return raise_or_warn(grid, throw)


class _Round(NamedTuple):
    """What one round of the adaptation saw. Its weights take the volume of the box to be 1."""

    edges: Array
    points: Array  # The points of greatest weight.
    log_values: Array  # The log of the length of f at those points.
    log_integral: Array


class _State(NamedTuple):
    key: RawKey
    num_steps: Array  # The number of rounds that are done.
    edges: Array
    status: Array
    rounds: _Round  # Each array has a row for each round.


class _BatchSums(NamedTuple):
    """What is kept of one batch of weighted points."""

    max_log_weight: Array
    squares: Array  # For each axis and bin, the sum of the tempered squares of the weights.
    effective_size: Array  # The effective number of points behind those sums.
    log_mean_weight: Array
    heaviest: tuple[Array, Array, Array]  # Some log weights, their points, and log |f| there.


class _Adaptation(Record):
    """VEGAS (Lepage, 1978) as a state machine. `evaluate` streams a round's batches into sums."""

    box: UniformImpl
    num_bins: int = static()
    num_kept: int = static()  # The heaviest points that each round keeps.

    def init(self, key: RawKey) -> _State:
        point = self.box.point_type()
        even = jnp.linspace(0, 1, self.num_bins + 1, dtype=point.dtype)
        edges = jnp.broadcast_to(even, (point.size, len(even)))
        shapes = edges.shape, (self.num_kept, *point.shape), (self.num_kept,), ()
        rounds = _Round(*(jnp.zeros((_ROUNDS, *shape), point.dtype) for shape in shapes))
        return _State(key, num_steps=jnp.int32(0), edges=edges, status=jnp.int32(0), rounds=rounds)

    def propose(self, state: _State) -> tuple[RawKey, Array, Array]:
        """A round may not fit in memory, so return only what determines its points."""
        return state.key, state.num_steps, state.edges

    def update(self, state: _State, _: PyTree, batches: _BatchSums) -> tuple[_State, None]:
        peak, squares = checked_peak(batches.max_log_weight), jnp.sum(batches.squares, axis=0)
        logs, points, log_values = (lax.collapse(leaf, 0, 2) for leaf in batches.heaviest)
        log_means = batches.log_mean_weight
        log_integral = jax.nn.logsumexp(log_means) - math.log(len(log_means))
        points, log_values = take((points, log_values), top_entries(logs, self.num_kept)[1])
        seen = _Round(state.edges, points, log_values, log_integral)

        size, is_last = jnp.sum(batches.effective_size), state.num_steps == _ROUNDS - 1
        edges = jax.vmap(_refine, (0, 0, None, None))(state.edges, squares, size, is_last)
        edges = jax.vmap(_between_floats)(edges, self.box.low.ravel(), self.box.high.ravel())
        return state._replace(
            num_steps=state.num_steps + 1,
            edges=jnp.where(jnp.isfinite(peak), edges, state.edges),
            status=first_failure((~(peak < jnp.inf) | (state.status != 0), Status.NAN_INTEGRAND)),
            rounds=jax.tree.map(lambda x, row: x.at[state.num_steps].set(row), state.rounds, seen),
        ), None


@cached_jit(staged=True)
@driven("vegas_proposal")
def _vegas_proposal(
    key: PRNGKey, f: Partitioned, box: Uniform, *, count: int, driver: Driver
) -> VegasGrid:
    impl = UniformImpl(box.low, box.high)
    point = impl.point_type()
    dim, dtype, program = point.size, point.dtype, Program.trace("f", f, point)
    size = min(count // _ROUNDS, batch_capacity(dim, program.largest_temporary))
    batches, kept = count // _ROUNDS // size, min(_KEPT_PER_ROUND, size)
    # A power of two puts the density's jumps on the edges of Sobol's strata, where they are free.
    bins = min(max(next_power_of_two(size * batches // _POINTS_PER_BIN) // 2, 4), 256)
    program, frozen_box = lax.stop_gradient((program, impl))
    components = Components.of(program.output)

    def log_length(x: Array) -> Array:
        return jax.nn.logsumexp(2 * jnp.log(jnp.abs(components.flatten(program(x), dtype)))) / 2

    def sum_batch(key: RawKey, edges: Array) -> _BatchSums:
        if dim <= MAX_DIM:
            u = sobol_points(key, jnp.uint32(0), size, dim, dtype)
        else:
            u = uniforms(key, size * dim, dtype).reshape(size, dim)
        # The points, their bins and their widths would each scramble `u` again.
        x, index, widths = jax.vmap(VegasGridImpl(frozen_box, edges).place)(materialize(u))
        log_values = driver.spread(functools.partial(map_once, log_length), x)
        logs = log_values + jnp.sum(jnp.log(widths * bins), axis=1)
        peak = checked_peak(logs)
        weights = jnp.exp(logs - jnp.where(peak == -jnp.inf, 0, peak))
        # A few lucky points would pull every axis onto their peak, and lose the others.
        exponent = largest_exponent(logs, 2.0, min(_LEAST_EFFECTIVE / size, 0.25))
        squares = jnp.where(jnp.isfinite(peak), jax.nn.softmax(temper(logs - peak, exponent)), 0)
        return _BatchSums(
            max_log_weight=peak,
            squares=jax.vmap(lambda i: sums_by_label(squares, i, bins), 1)(index),
            effective_size=jnp.nan_to_num(effective_size(squares)),
            log_mean_weight=jnp.log(jnp.mean(weights)) + peak,
            heaviest=take((logs, x, log_values), top_entries(logs, kept)[1]),
        )

    def evaluate(plan: tuple[RawKey, Array, Array]) -> _BatchSums:
        key, number, edges = plan
        numbers = number * batches + lax.iota(jnp.int32, batches)
        return staged_scan(lambda _, i: (None, sum_batch(subkey(key, i), edges)), None, numbers)[1]

    method = _Adaptation(frozen_box, num_bins=bins, num_kept=kept)
    last = driver.repeat(method, evaluate, raw_key(key), num_steps=_ROUNDS, heavy_update=True)
    least_density = 1 / jnp.prod(bins * jnp.max(jnp.diff(last.edges), axis=1))
    # With one axis, its own uniform fraction already reaches everywhere.
    is_needed = (least_density < _DEFENSIVE_FRACTION) & (dim > 1)
    defensive = jnp.where(is_needed, _DEFENSIVE_FRACTION, 0).astype(dtype)
    grid = VegasGridImpl(frozen_box, last.edges, defensive)
    return VegasGrid(
        box=box,
        edges=missing_unless(last.status == Status.OK, last.edges),
        status=last.status,
        _defensive_share=defensive,
        _remote=_remote_points(grid, last.rounds, count=size * batches),
    )


@stage(optimize=False)
def _remote_points(grid: VegasGridImpl, rounds: _Round, *, count: int) -> _Remote:
    """Find the mass that the final grid seldom reaches, from rounds of `count` points each."""
    points, log_values = lax.collapse(rounds.points, 0, 2), rounds.log_values.ravel()

    def log_density(grid: VegasGridImpl) -> Array:
        return jax.vmap(lambda x: grid.log_pdf(x) - grid.box.log_pdf(x))(points)

    # A point stands for the volume around it, given all the rounds (Veach and Guibas, 1995).
    by_round = jax.vmap(lambda edges: log_density(VegasGridImpl(grid.box, edges)))
    log_volumes = -jax.nn.logsumexp(by_round(rounds.edges), axis=0) - math.log(count)
    final = log_density(grid)
    log_weights = log_values - final - rounds.log_integral[-1]
    is_remote = log_weights > math.log(_REMOTE)
    log_masses = jnp.where(is_remote, log_values + log_volumes, -jnp.inf)
    log_total = jnp.logaddexp(rounds.log_integral[-1], jax.nn.logsumexp(log_masses))
    terms = jnp.exp(log_masses - log_total), jnp.exp(final + log_volumes)
    order = jnp.argsort(-log_weights)
    masses, chances = (jnp.cumsum(jnp.where(is_remote, x, 0)[order]) for x in terms)
    return _Remote(masses, chances)


def _refine(edges: Array, squares: Array, size: Array, is_last: Array) -> Array:
    """Return new edges that divide the roots of the bins' sums of squares equally.

    `size` is the effective number of points behind the sums.
    """
    # Noise in the sums multiplies over the axes, so they are smoothed as widely as they are noisy.
    place = jnp.linspace(0, 1, len(squares), dtype=squares.dtype)
    bandwidth = jnp.maximum(_SMOOTHING * lax.rsqrt(size), 0.5 / len(squares))
    smoother = jax.nn.softmax(-(((place[:, None] - place[None]) / bandwidth) ** 2) / 2, axis=1)
    mass = jnp.sqrt(jnp.sum(smoother * squares[None], axis=1))
    mass = mass / jnp.sum(mass)
    # Until the last round, keep part of the old grid: early sums rest on a few lucky points.
    mass = jnp.where(is_last, 0.8 * mass + 0.2 / len(mass), 0.6 * mass + 0.4 / len(mass))
    mass = (1 - _UNIFORM_FRACTION) * mass + _UNIFORM_FRACTION * jnp.diff(edges)
    cumulative = jnp.pad(lax.cummax(jnp.cumsum(mass)), (1, 0))
    levels = jnp.linspace(0, 1, len(edges), dtype=edges.dtype)
    return jnp.interp(levels, cumulative / cumulative[-1], edges)


def _between_floats(edges: Array, low: Array, high: Array) -> Array:
    """Move the edges so that no draw rounds across one, to be weighed by another bin's density.

    Far from zero, floats are coarser than fractions of the box, and each edge moves to halfway
    between two. Near zero that cannot be written down, so bins stay too wide for it to matter.
    """
    bins, width = len(edges) - 1, high - low
    finest = spacing(jnp.maximum(jnp.abs(low), jnp.abs(high))) / width
    floor = jnp.minimum(bins * jnp.maximum(64 * jnp.finfo(edges.dtype).eps, 2 * finest), 1)
    edges = (1 - floor) * edges + floor * jnp.linspace(0, 1, bins + 1, dtype=edges.dtype)
    # The barrier keeps the compiler from simplifying the rounding away.
    rounded = lax.optimization_barrier(low + width * edges)
    towards = jnp.where((rounded - low) / width < edges, jnp.inf, -jnp.inf).astype(edges.dtype)
    halfway = ((rounded - low) + (lax.nextafter(rounded, towards) - rounded) / 2) / width
    return jnp.where(floor < 1, halfway, edges).at[0].set(0).at[-1].set(1)
