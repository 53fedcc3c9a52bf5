"""Draws along a tilted chain, a whole batch at a time, and their log ratios."""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._core.gradients.rules import with_rule
from jaxmc._core.types import PyTree, RawKey, Shapes
from jaxmc._kernels.bits import subkey
from jaxmc._kernels.rows import take
from jaxmc._kernels.variates import signed_uniforms, uniforms
from jaxmc._kernels.vmap_control import any_in_batch, branch
from jaxmc._numerics.normal_interval import Interval, all_usual
from jaxmc.distributions._impl import DistributionImpl
from jaxmc.distributions._support import Support
from jaxmc.gaussian._region import Chain, Region
from jaxmc.gaussian._tilt import Anchor

_LENGTHS = range(16, 33)  # A block has this many links between two matrix products.
_IN_REACH = 8  # A draw is measured from a limit within this many deviations, so as to resolve it.


class Links(NamedTuple):
    """What a draw needs to know of the chain. Each array has an entry for each link."""

    anchor: Anchor
    miss: Array
    width: Array
    # The start, the end, the mean and the unit of the link's row, in the user's terms.
    edges: tuple[Array, Array, Array, Array]

    @classmethod
    def of(cls, region: Region, chain: Chain, anchor: Anchor) -> Self:
        rows = region.lower, region.upper, region.image(region.normal.loc)
        lower, upper, mean = (x[chain.order] for x in rows)
        ends = jnp.where(chain.unit < 0, upper, lower), jnp.where(chain.unit < 0, lower, upper)
        return cls(anchor, anchor.miss(chain), chain.width, (*ends, mean, chain.unit))


class _Draw(NamedTuple):
    """The draws of one link, for each point of a batch."""

    deviation: Array  # The distance of z from its centre.
    term: Array  # How far log P is below its tangent: the link's part of log ratio - log bound.
    offset: Array  # The distance of the draw from the peak of its interval.


def _split_level(level: Array) -> tuple[Array, Array]:
    """Return u and 1 - u from a level, which is u or u - 1, whichever is nearer to zero."""
    return jnp.where(level < 0, 1 + level, level), jnp.where(level < 0, -level, 1 - level)


def _drawn(anchor: Anchor, move: Array, width: Array, level: Array) -> _Draw:
    """Draw from the anchor's interval moved by `move`. Far out, only differences are accurate."""
    start = anchor.start + move

    def drawn(is_usual: bool) -> tuple[Array, Array, Array]:
        interval = Interval.of(start, width, is_usual=is_usual)
        offset = interval.quantile(*_split_level(level))
        peak = interval.peak
        rise = jnp.where(peak * anchor.peak > 0, move, peak - anchor.peak)
        by_peak = (move - rise) * anchor.peak + move * anchor.excess - rise * rise / 2
        return rise, offset, by_peak + (interval.log_scaled_mass - anchor.log_scaled_mass)

    is_unusual = any_in_batch(~all_usual(jnp.max(start), width))
    rise, offset, term = branch(is_unusual, lambda: drawn(False), lambda: drawn(True))
    return _Draw(deviation=rise + offset - anchor.excess, term=term, offset=offset)


@with_rule
def smoothly_drawn(anchor: Anchor, move: Array, width: Array, level: Array) -> tuple[Array, Array]:
    """Return a draw's deviation and term, with their pathwise derivatives."""
    draw = _drawn(anchor, move, width, level)
    return draw.deviation, draw.term


@smoothly_drawn.defjvp
def _at_fixed_level(primals: PyTree, tangents: PyTree) -> PyTree:
    (anchor, move, width, level), (_, moving, widening, _) = primals, tangents
    deviation, term = smoothly_drawn(*primals)
    start, x = anchor.start + move, anchor.mean + deviation
    # Each of these is a difference from the anchor's peak.
    # The peak may be the far end, rounded, so the ends' own differences are taken from the width.
    first = jnp.clip(anchor.start, -lax.stop_gradient(width), 0)
    to_start, to_x, to_end = first + move, anchor.excess + deviation, (first + width) + move
    log_mass = anchor.log_scaled_mass + term - anchor.mean * move
    at_start, at_end = (
        jnp.exp(-to * (anchor.peak + to / 2) - log_mass) for to in (to_start, to_end)
    )
    # The mean is at_start - at_end, in a form that a narrow interval does not cancel.
    fall = width * (start + width / 2)
    side = jnp.where(fall > 0, 1, -1)
    mean = side * jnp.where(fall > 0, at_start, at_end) * -jnp.expm1(-side * fall)
    gap = anchor.mean - mean
    gap += lax.stop_gradient(_gap_of_means(*lax.stop_gradient((anchor, move, width, gap))) - gap)
    u, rest = _split_level(level)
    by_start = rest * jnp.exp((to_x - to_start) * (x + start) / 2)
    by_end = u * jnp.exp((to_x - to_end) * (x + start + width) / 2)
    changes = (by_start + by_end) * moving + by_end * widening
    return (deviation, term), (changes, gap * moving + at_end * widening)


def _gap_of_means(anchor: Anchor, move: Array, width: Array, plain: Array) -> Array:
    """Return the anchor's mean less that of the moved interval.

    Far from zero, the `plain` difference has lost the digits that strong correlations magnify.
    """

    def by_quadrature() -> Array:
        interval = Interval.of(anchor.start + move, width)
        rise = jnp.where(interval.peak * anchor.peak > 0, move, interval.peak - anchor.peak)
        return (anchor.excess - interval.moments()[0]) - rise

    return branch(any_in_batch(abs(anchor.peak) > _IN_REACH), by_quadrature, lambda: plain)


def _position(link: Links, move: Array, offset: Array) -> Array:
    """Return the value of the link's row, in the user's terms."""
    first, last, mean, unit = link.edges
    start = link.anchor.start + move
    end = start + link.width
    x = jnp.where(start > 0, start, jnp.minimum(end, 0)) + offset
    from_first = first + unit * (offset - jnp.minimum(start, 0))
    from_last = last + unit * (offset - jnp.maximum(end, 0))
    free = mean + unit * (link.anchor.shift - move + x)
    is_near_first = (start > -_IN_REACH) & (end > 0)
    value = jnp.where(is_near_first, from_first, jnp.where(end < _IN_REACH, from_last, free))
    return jnp.clip(value, jnp.minimum(first, last), jnp.maximum(first, last))


# A step maps a link's number, the link and its move to its deviation, its term and perhaps a value.
_Step = Callable[[Array, Links, Array], tuple[Array, Array, Array | None]]


class _Walk(NamedTuple):
    earlier: Array  # The deviations of the blocks that are done.
    recent: Array  # The deviations of the current block.
    total: Array
    values: Array | None


def _walk(
    step: _Step, coupling: Array, links: Links, size: int, values: Array | None
) -> tuple[Array, PyTree]:
    """Run down the chain for `size` points. Return the sum of the terms, and each link's values."""
    count, dtype = len(coupling), coupling.dtype
    # Choose the length of a block so that few links are spare.
    length = min(_LENGTHS, key=lambda length: -count % length) if count > _LENGTHS[-1] else count
    blocks = -(-count // length)
    coupling = jnp.pad(coupling, (0, blocks * length - count)).reshape(blocks, length, -1)

    def one_block(number: Array, state: _Walk) -> _Walk:
        rows, first = coupling[number], number * length
        own = lax.dynamic_slice_in_dim(rows, first, length, axis=1)
        earlier, before = state.earlier, state.recent
        pull = branch(number > 0, lambda: rows[:, : len(earlier)] @ earlier, lambda: 0 * before)

        def one_link(i: Array, state: PyTree) -> PyTree:
            # What `recent` still holds of the last block meets only zeros of the coupling.
            (recent, total, values), k = state, first + i
            link = take(links, jnp.minimum(k, count - 1))
            deviation, term, value = step(k, link, link.miss - pull[i] - own[i] @ recent)
            recent = lax.dynamic_update_index_in_dim(recent, deviation, i, 0)
            if values is not None:
                values = lax.dynamic_update_index_in_dim(values, value, k, 0)
            return recent, total + jnp.where(k < count, term, 0), values

        start = before, state.total, state.values
        recent, total, values = lax.fori_loop(0, length, one_link, start)
        # No block follows the last, which may therefore overwrite the one before it.
        earlier = lax.dynamic_update_slice_in_dim(earlier, recent, first, 0)
        return _Walk(earlier=earlier, recent=recent, total=total, values=values)

    earlier, recent = (jnp.zeros((n * length, size), dtype) for n in (max(blocks - 1, 1), 1))
    first = _Walk(earlier=earlier, recent=recent, total=jnp.zeros(size, dtype), values=values)
    last = lax.fori_loop(0, blocks, one_block, first)
    return last.total, last.values


class TiltedRows(DistributionImpl):
    """The tilted proposal. A point is the rows' values, and its log ratio less the bound."""

    coupling: Array
    links: Links
    order: Array

    def point_type(self) -> Shapes:
        dtype = self.coupling.dtype
        return jax.ShapeDtypeStruct(self.coupling.shape[:1], dtype), jax.ShapeDtypeStruct((), dtype)

    def draw_batch(self, key: RawKey, count: int) -> tuple[Array, Array]:
        def step(number: Array, link: Links, move: Array) -> tuple[Array, Array, Array]:
            level = signed_uniforms(subkey(key, number), count, move.dtype)
            deviation, term, offset = _drawn(link.anchor, move, link.width, level)
            return deviation, term, _position(link, move, offset)

        # Spare links write to the last row.
        empty = jnp.zeros((len(self.order) + 1, count), self.coupling.dtype)
        total, values = _walk(step, self.coupling, self.links, count, empty)
        return take(values, jnp.argsort(self.order)).T, total


class LogRatios(DistributionImpl):
    """A distribution whose point is only a log ratio, as a continuous function of uniforms."""

    is_pathwise = True

    @property
    def dtype(self) -> jnp.dtype:
        raise NotImplementedError

    def point_type(self) -> Shapes:
        return jax.ShapeDtypeStruct((), self.dtype)

    def support_set(self) -> Support:
        return Support.box(self.point_type())

    def log_pdf(self, x: Array) -> Array:
        """Return zero, so that the point alone is the log weight."""
        return jnp.zeros_like(x)

    def draw_batch(self, key: RawKey, count: int) -> Array:
        u = uniforms(key, count * self.uniform_dim, self.dtype)
        return self.batch_from_uniforms(u.reshape(count, -1))


class TiltedRatios(LogRatios):
    """The log ratio of a tilted chain, less its bound."""

    coupling: Array
    links: Links

    @property
    def uniform_dim(self) -> int:
        return len(self.coupling)

    @property
    def dtype(self) -> jnp.dtype:
        return self.coupling.dtype

    def batch_from_uniforms(self, u: Array) -> Array:
        levels = jnp.where(u > 0.5, u - 1, u).T.astype(self.coupling.dtype)

        def step(number: Array, link: Links, move: Array) -> tuple[Array, Array, None]:
            deviation, term = smoothly_drawn(link.anchor, move, link.width, levels[number])
            return deviation, term, None

        return _walk(step, self.coupling, self.links, len(u), None)[0]
