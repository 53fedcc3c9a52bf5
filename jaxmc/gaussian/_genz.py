"""Genz's (1992) separation of variables, for limits of any rank and for probabilities near 1.

The limited rows are written in terms of independent standard normals, here called links, by a
pivoted Cholesky factorisation. A row that depends on earlier ones has no link of its own, and
instead narrows the interval of the last link that it involves (Genz and Kwong, 2000). The integrand
is the product of the intervals' probabilities.

Near 1, that product falls short of 1 only in small parts of the cube, which few points reach. So
its complement is averaged instead, with the normal scores of the points shifted towards each limit.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy import special

from jaxmc._core.compiling.stages import stage
from jaxmc._core.status import missing_unless
from jaxmc._core.types import PyTree
from jaxmc._numerics.normal_interval import NO_WIDTH, Interval
from jaxmc._numerics.special import LOG_SQRT_2PI
from jaxmc.gaussian._proposal import LogRatios, smoothly_drawn
from jaxmc.gaussian._region import NO_LIMIT, Chain, Region, pivots_of, standard_limits
from jaxmc.gaussian._tilt import Anchor

_NO_VARIANCE = 64  # Less than this many epsilons of a row's own variance is only rounding.
_UNSHIFTED = 0.2  # The fraction of the points that are not shifted, which bounds their weights.
_FARTHEST = 30.0  # A limit beyond this many deviations gets as many points as one there.


class Rows(NamedTuple):
    """Row i holds if start <= earlier @ z + own * z[link] <= start + width, in order of link."""

    earlier: Array  # A matrix of shape (rows, links).
    own: Array
    link: Array
    start: Array
    width: Array


class Factorisation(NamedTuple):
    rows: Rows
    pivots: Chain  # The rows that have a link of their own, from which the tilt is found.
    has_dependent_rows: Array
    is_empty: Array  # Whether a constant row, or two parallel ones, cannot be satisfied.
    neglected: Array  # The standard deviations that nearly dependent rows have lost, in total.
    skips_links: Array  # Whether a dependent row has no part along the last link.


def variances_of(region: Region, cov: Array) -> tuple[Array, Array]:
    """Return the variance of each row, and whether it is more than rounding."""
    if region.matrix is None:
        return jnp.diagonal(cov), jnp.diagonal(cov) != 0
    variances, sizes = _quadratic_forms(region.matrix, cov)
    return variances, ~(abs(variances) <= 4 * jnp.finfo(cov.dtype).eps * sizes)


def _quadratic_forms(rows: Array, cov: Array) -> tuple[Array, Array]:
    """Return the variance of each row, and the sum of the sizes of its terms."""
    return jnp.sum(rows @ cov * rows, axis=1), jnp.sum(abs(rows) @ abs(cov) * abs(rows), axis=1)


def factorise(region: Region, cov: Array) -> Factorisation:
    """Factor the rows, differentiably for fixed pivots. A negative eigenvalue gives NaN."""
    correlation, start, width, unit, is_empty = _standardised(region, cov)
    count, least = min(len(start), len(cov)), _NO_VARIANCE * float(jnp.finfo(cov.dtype).eps)
    fixed = lax.stop_gradient((correlation, start, width))
    pivots, is_used = pivots_of(*fixed, count=count, least_variance=least)
    neglected = _neglected(*lax.stop_gradient((region, cov, correlation, unit)), pivots, is_used)
    return _factorised(correlation, start, width, pivots, is_used, is_empty, neglected, least=least)


@stage(optimize=False)
def _neglected(
    region: Region, cov: Array, correlation: Array, unit: Array, pivots: Array, is_used: Array
) -> Array:
    """Total the standard deviations that the rows have beside the pivots, beyond any rounding.

    The correlations cannot tell a small angle between rows from none, but `matrix` itself can.
    """
    if region.matrix is None:
        return jnp.zeros((), cov.dtype)
    rows = jnp.where(jnp.diagonal(correlation)[:, None] > 0, region.matrix / unit[:, None], 0)
    basis = jnp.where(is_used[:, None], rows[pivots], 0)
    triangle = _pivot_factor(correlation, pivots, is_used)
    residuals = rows
    for _ in range(2):  # The second pass takes out the rounding error of the first.
        regression = jax.scipy.linalg.cho_solve((triangle, True), basis @ cov @ residuals.T)
        residuals -= regression.T @ basis
    eps = jnp.finfo(cov.dtype).eps
    variances, sizes = _quadratic_forms(residuals, cov)
    noise = 4 * eps * sizes + (_NO_VARIANCE * eps) ** 2 * _quadratic_forms(rows, cov)[1]
    return jnp.sum(jnp.sqrt(jnp.where(variances > noise, variances, 0)))


def _pivot_factor(correlation: Array, pivots: Array, is_used: Array) -> Array:
    """Factor the pivots' correlations by Cholesky, with the identity for unused links."""
    identity = jnp.eye(len(pivots), dtype=correlation.dtype)
    block = jnp.where(is_used[:, None] & is_used[None], correlation[pivots][:, pivots], identity)
    return jnp.linalg.cholesky(block)  # type: ignore[no-any-return]


@stage
def _standardised(region: Region, cov: Array) -> tuple[Array, Array, Array, Array, Array]:
    """Return the correlations, the `standard_limits`, and whether a constant row is violated."""
    gram, mean = region.image(region.image(cov).T), region.image(region.normal.loc)
    variances, varies = variances_of(region, cov)
    is_empty = jnp.any(~varies & ((mean < region.lower) | (mean > region.upper)))
    lower = jnp.where(varies, region.lower, -jnp.inf)
    upper = jnp.where(varies, region.upper, jnp.inf)
    spread = jnp.sqrt(jnp.where(varies, variances, 1))
    start, width, unit = standard_limits(mean, spread, lower, upper)
    correlation = (gram + gram.T) / 2 / unit[:, None] / unit[None]
    if region.matrix is None:  # A coordinate with no variance can have no covariance.
        correlation = missing_unless(~jnp.any(~varies[None] & (cov != 0)), correlation)
    return jnp.where(varies[:, None] & varies[None], correlation, 0), start, width, unit, is_empty


@stage
def _factorised(
    correlation: Array,
    start: Array,
    width: Array,
    pivots: Array,
    is_used: Array,
    is_empty: Array,
    neglected: Array,
    *,
    least: float,
) -> Factorisation:
    links, triangle = jnp.arange(len(pivots)), _pivot_factor(correlation, pivots, is_used)
    crossed = jnp.where(is_used[:, None], correlation[pivots], 0)
    factor = jax.scipy.linalg.solve_triangular(triangle, crossed, lower=True).T
    is_valid = jnp.all(abs(factor @ factor.T - correlation) < least**0.5)

    freedom = jnp.diagonal(triangle)
    noise = least / jnp.min(lax.stop_gradient(freedom))  # The rounding error of a coefficient.
    is_involved = abs(factor) > noise
    link = jnp.max(jnp.where(is_involved, links[None], 0), axis=1)
    own = jnp.where(jnp.any(is_involved, axis=1), factor[jnp.arange(len(factor)), link], 1)
    earlier = jnp.where(links[None] < link[:, None], factor, 0)
    rows = Rows(earlier, own=missing_unless(is_valid, own), link=link, start=start, width=width)
    rows = jax.tree.map(lambda x: x[jnp.argsort(link)], rows)

    chain = Chain(
        coupling=jnp.tril(triangle / freedom[:, None], -1),
        start=jnp.where(is_used, jnp.maximum(start[pivots] / freedom, NO_LIMIT), NO_LIMIT),
        width=jnp.where(is_used, jnp.minimum(width[pivots] / freedom, NO_WIDTH), NO_WIDTH),
        order=pivots,
        unit=freedom,
        freedom=freedom,
        basis=jnp.eye(len(pivots), dtype=start.dtype),
    )
    # Two rows are parallel if they are all but perfectly correlated, and agree along one more
    # direction, which resolves far smaller angles. Then row j may end before row i starts.
    along = factor @ jnp.cos(links.astype(start.dtype))
    is_parallel = abs(along[:, None] - jnp.sign(correlation) * along[None]) < noise
    is_parallel &= (abs(correlation) > 1 - least) & ~jnp.eye(len(start), dtype=bool)
    ends = jnp.where(correlation > 0, (start + width)[None], -start[None])
    gap = jnp.where(abs(correlation) >= 1, 0, 8 * least**0.5)  # More than rounding could bridge.
    is_empty |= jnp.any(is_parallel & (ends + gap <= start[:, None])) & (neglected == 0)
    rank = jnp.sum(is_used)
    skips_links = jnp.sum(link < rank - 1) > rank - 1
    return Factorisation(
        rows=rows,
        pivots=chain,
        has_dependent_rows=rank < len(start),
        is_empty=is_empty,
        neglected=neglected,
        skips_links=skips_links,
    )


class GenzRatios(LogRatios):
    """A point is the log of one term of the probability, or with `is_complement` of 1 minus it."""

    rows: Rows
    tilt: Array  # The mean of each link before it is cut to its interval.
    is_complement: Array
    shifts: Array  # The shifts of the normal scores: none, then one for each end of each row.
    log_fractions: Array  # The log of the fraction of the points that take each shift.

    @classmethod
    def of(cls, rows: Rows, tilt: Array, is_complement: Array) -> Self:
        earlier, _, link, start, width = lax.stop_gradient(rows)
        distances = jnp.clip(jnp.concatenate([-start, start + width]), 0, _FARTHEST)
        log_tails = special.log_ndtr(-distances)
        # Each shift is the mean of the earlier links, given that the row is beyond that end.
        means = jnp.exp(-(distances**2) / 2 - LOG_SQRT_2PI - log_tails)
        shifts = jnp.concatenate([-earlier, earlier]) * jnp.where(is_complement, means, 0)[:, None]
        # The first link has no earlier ones, and needs no points.
        log_fractions = jax.nn.log_softmax(log_tails - jnp.where(jnp.tile(link, 2) == 0, 1e4, 0))
        log_fractions = jnp.append(jnp.log(_UNSHIFTED), jnp.log1p(-_UNSHIFTED) + log_fractions)
        shifts, tilt = jnp.pad(shifts, ((1, 0), (0, 0))), jnp.where(is_complement, 0, tilt)
        return cls(rows, tilt, is_complement, shifts, log_fractions.astype(tilt.dtype))

    @property
    def uniform_dim(self) -> int:
        return len(self.tilt) + 1

    @property
    def dtype(self) -> jnp.dtype:
        return self.tilt.dtype

    def batch_from_uniforms(self, u: Array) -> Array:
        u = u.astype(self.dtype)
        # The two most even coordinates of Sobol points go to the first link and to the shift.
        ends = jnp.cumsum(jnp.exp(self.log_fractions))
        chosen = jnp.minimum(jnp.searchsorted(ends, u[:, 1] * ends[-1]), len(ends) - 1)
        scores = special.ndtri(jnp.delete(u, 1, axis=1)) + self.shifts[chosen]
        offsets = self.log_fractions - jnp.sum(self.shifts**2, axis=1) / 2
        log_weights = -jax.nn.logsumexp(scores @ self.shifts.T + offsets[None], axis=1)
        tails = jnp.maximum(special.ndtr(-abs(scores)), jnp.finfo(u.dtype).tiny)
        # A level in the upper half is written as that level less 1, which keeps its digits.
        first, later = _walk(self.rows, self.tilt, jnp.where(scores < 0, tails, -tails).T)

        # The first link's probability is the same at every point, and so needs no weight.
        first_miss, later_miss = (-jnp.expm1(jnp.minimum(x, 0)) for x in (first, later))
        miss = first_miss + (1 - first_miss) * later_miss * jnp.exp(log_weights)
        log_miss = jnp.where(miss == 0, -jnp.inf, jnp.log(jnp.where(miss == 0, 1, miss)))
        return jnp.where(self.is_complement, log_miss, first + later)


def _walk(rows: Rows, tilt: Array, levels: Array) -> tuple[Array, Array]:
    """Return the first link's log ratio and the sum of the others', for each column of levels."""
    is_last = jnp.append(rows.link[1:] != rows.link[:-1], True)

    def one_row(state: PyTree, row: tuple[Rows, Array]) -> tuple[PyTree, None]:
        (z, lower, upper, totals), ((earlier, own, link, start, width), closes) = state, row
        used = earlier @ z
        ends = (start - used) / own, (start + width - used) / own
        lower = jnp.maximum(lower, jnp.minimum(*ends))
        upper = jnp.minimum(upper, jnp.maximum(*ends))
        x, log_mass = _truncated(lower - tilt[link], upper - tilt[link], levels[link])
        log_ratio = jnp.where(closes, log_mass - tilt[link] * (x + tilt[link] / 2), 0)
        z, totals = z.at[link].set(x + tilt[link]), totals.at[jnp.minimum(link, 1)].add(log_ratio)
        lower, upper = jnp.where(closes, NO_LIMIT, lower), jnp.where(closes, -NO_LIMIT, upper)
        return (z, lower, upper, totals), None

    free = jnp.full_like(levels[0], NO_LIMIT)
    first = jnp.zeros_like(levels), free, -free, jnp.zeros((2, len(free)), free.dtype)
    (*_, totals), _ = lax.scan(one_row, first, (rows, is_last))
    return totals[0], totals[1]


def _truncated(lower: Array, upper: Array, level: Array) -> tuple[Array, Array]:
    """Return the standard normal's quantile within an interval, and the interval's log mass."""
    is_empty = upper <= lower
    lower, upper = jnp.where(is_empty, -1, lower), jnp.where(is_empty, 1, upper)
    sign = jnp.where(abs(upper) < abs(lower), -1, 1).astype(level.dtype)  # Start at the nearer end.
    start, width = jnp.where(sign < 0, -upper, lower), upper - lower

    # An anchor at the interval itself has a move of zero, which carries the derivative.
    fixed = lax.stop_gradient(start)
    interval, zeros = Interval.of(fixed, lax.stop_gradient(width)), jnp.zeros_like(start)
    anchor = Anchor(
        shift=zeros,
        start=fixed,
        peak=interval.peak,
        log_scaled_mass=interval.log_scaled_mass,
        excess=zeros,
        variance=zeros,
    )
    offset, term = smoothly_drawn(anchor, start - fixed, width, sign * level)
    log_mass = anchor.log_scaled_mass + term - anchor.peak * (start - fixed + anchor.peak / 2)

    outside = special.ndtr(lower) + special.ndtr(-upper)
    near_one = jnp.log1p(-jnp.minimum(outside, 0.5))
    log_mass = jnp.where(outside < 0.5, near_one, log_mass - LOG_SQRT_2PI)
    return sign * (anchor.peak + offset), jnp.where(is_empty, -jnp.inf, log_mass)
