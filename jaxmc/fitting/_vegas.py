"""Lepage's (1978) VEGAS grid, as an ordinary distribution."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._core.arguments import as_box, as_count, check_callable, check_key
from jaxmc._core.compiling.compilation import kernel
from jaxmc._core.compiling.platforms import materialize
from jaxmc._core.compiling.stages import long_map, repeat
from jaxmc._core.components import Components
from jaxmc._core.status import Checked, Status, blank_unless, first_failure
from jaxmc._core.tracing.boxes import Boxed
from jaxmc._core.tracing.program import Program
from jaxmc._core.types import Count, Integrand, Numbers, PRNGKey, RawKey
from jaxmc._kernels.backend import batch_capacity, next_power_of_two
from jaxmc._kernels.bits import raw_key, subkey
from jaxmc._kernels.reductions import checked_peak
from jaxmc._kernels.rows import map_once, take
from jaxmc._kernels.segments import sums_by_label
from jaxmc._kernels.variates import strictly_inside, uniforms
from jaxmc._numerics.intervals import spacing
from jaxmc.distributions._elementary import Uniform
from jaxmc.distributions._law import Law
from jaxmc.distributions._support import Support
from jaxmc.qmc._sobol import MAX_DIM, sobol_points

_ROUNDS = 8
_POINTS_PER_BIN = 16
_UNIFORM_SHARE = 0.01  # Of each axis, so that no region is starved for having looked empty.


class VegasGrid(Law, Checked):
    """Independent coordinates, each uniform within equally likely bins.

    Attributes:
        box: the `Uniform` over the whole domain.
        edges: the bins' edges as fractions of the box, one row per coordinate.
        status: `NAN_INTEGRAND` if `f` was not finite, and then every draw is NaN.
    """

    box: Uniform
    edges: Array
    status: Array

    _is_pathwise = True

    def _point(self) -> jax.ShapeDtypeStruct:
        return self.box._point()

    def _support(self) -> Support:
        return self.box._support()

    def _draw(self, key: RawKey, count: int) -> Array:
        u = uniforms(key, count * len(self.edges), self.edges.dtype)
        return jax.vmap(self._from_uniform)(u.reshape(count, -1))

    def _bins(self, index: Array) -> tuple[Array, Array]:
        """The left edge and width of one bin of each coordinate."""
        flat = index + lax.iota(jnp.int32, len(index)) * self.edges.shape[1]
        left = take(self.edges.ravel(), flat)
        return left, take(self.edges.ravel(), flat + 1) - left

    def _locate(self, x: Array) -> tuple[Array, Array]:
        """Each coordinate as a fraction of the box, and its bin."""
        fraction = self.box._cdf(x).ravel()
        index = jnp.zeros(len(fraction), jnp.int32)
        for bit in reversed(range((self.edges.shape[1] - 2).bit_length())):
            index += jnp.where(self._bins(index + (1 << bit))[0] <= fraction, 1 << bit, 0)
        return fraction, index

    def _place(self, u: Array) -> tuple[Array, Array, Array]:
        """The point for `u`, with each coordinate's bin and that bin's width."""
        position = u.ravel() * (self.edges.shape[1] - 1)
        index = jnp.clip(position.astype(jnp.int32), 0, self.edges.shape[1] - 2)
        left, width = self._bins(index)
        fraction = (left + (position - index) * width).reshape(self._point().shape)
        return self.box._icdf(fraction), index, width

    def _icdf(self, u: Array) -> Array:
        return self._place(u)[0]

    def _from_uniform(self, u: Array) -> Array:
        x, index, _ = self._place(u.astype(self.edges.dtype))
        # A draw that rounded into the next bin would be weighed by that bin's density.
        left, width = self._bins(index)
        offset = self.box._cdf(x).ravel() - left
        back = jnp.where(offset < 0, 1, jnp.where(offset >= width, -1, 0)).reshape(x.shape)
        step = lax.stop_gradient(jnp.abs(x)) * (0.75 * float(jnp.finfo(x.dtype).eps))
        return strictly_inside(x + back * step, self.box.low, self.box.high)

    def _cdf(self, x: Array) -> Array:
        fraction, index = self._locate(x)
        left, width = self._bins(index)
        return ((index + (fraction - left) / width) / (self.edges.shape[1] - 1)).reshape(x.shape)

    def _log_prob(self, x: Array) -> Array:
        widths = self._bins(self._locate(x)[1])[1] * (self.edges.shape[1] - 1)
        return self.box._log_prob(x) - jnp.sum(jnp.log(widths))


def vegas_proposal(
    key: PRNGKey,
    f: Integrand,
    lower: Numbers,
    upper: Numbers,
    num_samples: Count,
    *,
    throw: bool = True,
) -> VegasGrid:
    """A proposal for integrating `f` over the box from `lower` to `upper`, adapted axis by axis.

    The adaptation spends at most `num_samples` evaluations and returns no estimate. Pass the result
    to `integrate` with a fresh key, which makes the estimate unbiased, and preferably with
    `points="sobol"`. A separable grid helps with peaks, not with ridges along a diagonal. For an
    `f` with several components it adapts to their Euclidean length.

    Args:
        key: a JAX key.
        f: a function of one point.
        lower: the box's lowest corner.
        upper: its highest. Both must be finite.
        num_samples: the most evaluations to spend.
        throw: on failure, raise `SamplingError` (eager) or give NaN (traced).

    Returns:
        A distribution that also has `edges`, the bins as fractions of the box, and `status`.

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
    return _vegas_proposal(key, Boxed(f, "f"), box, count=count)._finish(throw)


@kernel(staged=True)
def _vegas_proposal(key: PRNGKey, f: Boxed, box: Uniform, *, count: int) -> VegasGrid:
    point = box._point()
    dim, dtype, program = point.size, point.dtype, Program.trace("f", f, point)
    size = min(count // _ROUNDS, batch_capacity(dim, program.largest_temporary))
    batches = count // _ROUNDS // size
    # A power of two puts the density's jumps on the edges of Sobol's strata, where they are free.
    bins = min(max(next_power_of_two(size * batches // _POINTS_PER_BIN) // 2, 4), 256)
    key, program, frozen_box = raw_key(key), *lax.stop_gradient((program, box))
    components, low, high = (
        Components.of(program.output),
        *map(jnp.ravel, frozen_box._support()[:2]),
    )

    def log_square(x: Array, widths: Array) -> Array:
        """Of the length of f / density, up to a constant."""
        logs = 2 * jnp.log(jnp.abs(components.flatten(program(x), dtype)))
        return jax.nn.logsumexp(logs) + 2 * jnp.sum(jnp.log(widths))

    def adapt(number: Array, grid: VegasGrid) -> VegasGrid:
        def log_squares(batch: Array) -> tuple[Array, Array]:
            """Each bin's sum of (f / density)^2, relative to a log scale."""
            own = subkey(key, number * batches + batch)
            if dim <= MAX_DIM:
                u = sobol_points(own, jnp.uint32(0), size, dim, dtype)
            else:
                u = uniforms(own, size * dim, dtype).reshape(size, dim)
            # The points, their bins and their widths would each scramble `u` again.
            x, index, widths = jax.vmap(grid._place)(materialize(u))
            logs = map_once(log_square, x, widths)
            peak = checked_peak(logs)
            squares = jnp.exp(logs - jnp.where(peak == -jnp.inf, 0, peak))
            return peak, jax.vmap(lambda i: sums_by_label(squares, i, bins), 1)(index)

        peaks, sums = long_map(log_squares, lax.iota(jnp.int32, batches))
        peak = checked_peak(peaks)
        sums = jnp.sum(sums * jnp.exp(peaks - peak)[:, None, None], axis=0)
        edges = jax.vmap(_refine, (0, 0, None))(grid.edges, sums, number == _ROUNDS - 1)
        edges = jax.vmap(_between_floats)(edges, low, high)
        status = first_failure((~(peak < jnp.inf) | (grid.status != 0), Status.NAN_INTEGRAND))
        return grid._replace(edges=jnp.where(jnp.isfinite(peak), edges, grid.edges), status=status)

    even = jnp.broadcast_to(jnp.linspace(0, 1, bins + 1, dtype=dtype), (dim, bins + 1))
    first = jnp.int32(0), VegasGrid(frozen_box, even, jnp.int32(0))
    _, grid = repeat(lambda s: s[0] < _ROUNDS, lambda s: (s[0] + 1, adapt(*s)), first)
    return VegasGrid(box, blank_unless(grid.status == Status.OK, grid.edges), grid.status)


def _refine(edges: Array, squares: Array, is_last: Array) -> Array:
    """New edges that share out the root of each bin's sum of squares equally."""
    padded = jnp.pad(squares, 1, mode="edge")
    mass = jnp.sqrt((padded[:-2] + 6 * padded[1:-1] + padded[2:]) / 8)
    mass = mass / jnp.sum(mass)
    # Until the last round, keep part of the old grid: early sums rest on a few lucky points.
    mass = jnp.where(is_last, 0.8 * mass + 0.2 / len(mass), 0.6 * mass + 0.4 / len(mass))
    mass = (1 - _UNIFORM_SHARE) * mass + _UNIFORM_SHARE * jnp.diff(edges)
    cumulative = jnp.pad(lax.cummax(jnp.cumsum(mass)), (1, 0))
    levels = jnp.linspace(0, 1, len(edges), dtype=edges.dtype)
    return jnp.interp(levels, cumulative / cumulative[-1], edges)


def _between_floats(edges: Array, low: Array, high: Array) -> Array:
    """Edges that a draw cannot round across, and would then be weighed by another bin's density.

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
