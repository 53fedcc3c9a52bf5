"""Tables of a SciPy distribution, built on the host in float64.

They rest on the log-density alone, because many of SciPy's quantile and survival functions are slow
or lose the far tails. Its CDF and the total mass then check the result independently.

The support is cut into cells, which are halved until three polynomials fit in each: the log-density
and the normal score z = ndtri(cdf(x)) as functions of x, and x as a function of z. The argument of
each runs from -1 to 1 across the cell. A normal score resolves both tails equally well.
"""

import importlib
import inspect
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.polynomial import legendre, polynomial

Frozen: TypeAlias = Any  # A frozen distribution of scalars. SciPy is not imported until one is met.

_DEGREE = 6
# The density is fitted at the even ones of these nodes, and checked at the odd ones. The outermost
# lie just inside the cell, so that a jump on its edge belongs to neither side.
_NODES = -np.cos(np.linspace(0, np.pi, 2 * _DEGREE + 1)) * (1 - 1e-9)
_FIT = np.linalg.inv(polynomial.polyvander(_NODES[::2], _DEGREE))
_GAUSS_NODES, _GAUSS_WEIGHTS = legendre.leggauss(4)
_LARGEST_CHANGE = 6.0  # In the log-density across a cell, for Gauss's rule to be accurate.
_MAX_CELLS, _MAX_VALUES = 2**15, 2**21
_LARGEST_ERROR = 2e-5  # In the CDF. A distribution whose table is worse is refused.
_TAIL_ERROR = 1e-3  # A tail is resolved if its relative error is below this.
_LARGEST_LOST_TAIL = 1e-9
_REACH = 1e100  # In float64, a table ends this many spreads out, or at one over this in a tail.


class NotTabulated(Exception):
    """A distribution cannot be tabulated, for the reason given."""


class Accuracy(NamedTuple):
    error: float  # The largest error in the CDF.
    smallest_tail: float  # Smaller tail probabilities than this are not resolved.


class ContinuousArrays(NamedTuple):
    """A row for each cell. Coefficients start with the constant term."""

    ends: np.ndarray  # The two ends in x.
    score_ends: np.ndarray  # The two ends in z.
    log_density: np.ndarray
    score: np.ndarray  # It gives the place in `score_ends`, from -1 to 1.
    quantile: np.ndarray  # It gives the place in `ends`.


class DiscreteArrays(NamedTuple):
    """An entry for each value, in increasing order."""

    values: np.ndarray
    log_masses: np.ndarray
    cdf: np.ndarray
    sf: np.ndarray


class _Cells(NamedTuple):
    ends: np.ndarray
    coefficients: np.ndarray  # Of the log-density.
    errors: np.ndarray  # Of that fit, in units of the log-density.
    is_fitted: np.ndarray
    is_steep: np.ndarray
    log_masses: np.ndarray  # Between each node and the next.
    depths: np.ndarray  # How many times the cell was halved.
    is_noisy: np.ndarray  # Whether halving helped neither it nor its twin.


def continuous_arrays(dist: Frozen, dtype: np.dtype) -> tuple[ContinuousArrays, Accuracy]:
    """Refine the cells until every polynomial fits, and then check them against SciPy's CDF."""
    tolerance = 1e-9 if dtype == np.float64 else 1e-6
    floor = np.log(max(float(np.finfo(dtype).tiny), 1 / _REACH))
    edges, median = _first_edges(dist, dtype)
    cells = _fit_density(dist, np.stack([edges[:-1], edges[1:]], axis=1), tolerance)
    beyond = [_log_mass_beyond(dist, edges[::step], median) for step in (1, -1)]
    while True:
        below, above = _log_tails(cells.log_masses, *beyond)
        log_tails = np.minimum(below[:, -1], above[:, 0])
        log_errors = np.logaddexp.reduce(cells.log_masses, axis=1) + np.log(cells.errors)
        is_wanted = _needs_halving(cells, log_errors, log_tails, floor, tolerance)
        middles = cells.ends.sum(axis=1).astype(dtype) / 2
        has_room = np.abs(cells.ends - middles[:, None]).min(axis=1) >= np.finfo(dtype).tiny
        if not np.any(is_wanted & has_room):
            arrays, misfits = _with_scores(cells, below, above)
            is_wanted = (misfits > tolerance) & (log_tails > floor)
            if not np.any(is_wanted & has_room):
                break
        cells = _halved(dist, cells, is_wanted & has_room, middles, tolerance)
        if len(cells.ends) > _MAX_CELLS:
            raise NotTabulated("its density is too rough or too noisy")

    total = np.logaddexp(below[0, 0], above[0, 0])
    # The mass beyond a finite end is kept, as an atom on the last float.
    lost = np.sum(np.exp(beyond)[np.isinf(dist.support())])
    # A jump between two neighbouring floats is placed as well as it can be.
    avoidable = np.where(has_room | (cells.errors < 1), log_errors, -np.inf)
    smallest_tail = max(_smallest_resolved_tail(avoidable, below, above), lost / _TAIL_ERROR)
    checked = np.searchsorted(below[:, -1], total + np.log([1e-3, 0.1, 0.3, 0.7, 0.9, 0.999]))
    checked = np.minimum(checked, len(below) - 1)
    differences = np.exp(below[checked, -1] - total) - dist.cdf(cells.ends[checked, 1])
    error = np.max(np.abs([*differences, total, np.sum(np.exp(log_errors)), tolerance]))
    (occupied,) = np.nonzero(arrays.log_density[:, 0] > -np.inf)
    accuracy = _checked(error, max(smallest_tail, np.exp(floor)))
    _check_tails(dist, cells.ends[:, 1], *np.exp([below[:, -1] - total, above[:, -1] - total]))
    return ContinuousArrays(*(x[occupied[0] : occupied[-1] + 1] for x in arrays)), accuracy


def _needs_halving(
    cells: _Cells, log_errors: np.ndarray, log_tails: np.ndarray, floor: float, tolerance: float
) -> np.ndarray:
    """Halve a poorly fitted cell if its error matters to its tail, unless that no longer helps.

    The error matters at a hundredth of the tolerance, since the errors of many cells add up. The
    first three halvings are always made, in case the nodes have missed some of the mass. Noise in
    SciPy's density is put up with if it is slight, or lies very far out.
    """
    matters = log_errors > np.maximum(log_tails, floor) + np.log(tolerance / 100)
    is_hopeless = cells.is_noisy & ((cells.errors < _TAIL_ERROR) | (log_tails < np.log(1e-12)))
    is_poor = ~cells.is_fitted & ~is_hopeless & (matters | (cells.depths < 3))
    return is_poor | (cells.is_steep & (log_tails > floor))


def _check_tails(dist: Frozen, x: np.ndarray, cdf: np.ndarray, sf: np.ndarray) -> None:
    """Refuse a table if SciPy's CDF shows mass in a tail that the nodes have missed."""
    generic = importlib.import_module("scipy.stats")
    if inspect.getattr_static(dist.dist, "_cdf") in (
        vars(family)["_cdf"] for family in (generic.rv_continuous, generic.rv_discrete)
    ):
        return  # Then SciPy's CDF is only a sum over the density, and is poor in the tails.
    levels = 10.0 ** -np.arange(4, 10)
    lower = np.minimum(np.searchsorted(cdf, levels), len(x) - 1)
    lower = np.concatenate([lower, np.maximum(lower - 1, 0)])
    upper = np.minimum(np.searchsorted(-sf, -levels), len(x) - 1)
    for theirs, ours in ((dist.cdf(x[lower]), cdf[lower]), (dist.sf(x[upper]), sf[upper])):
        if np.any(theirs - ours > 2 * _TAIL_ERROR * ours + _LARGEST_LOST_TAIL * 10):
            raise NotTabulated("its CDF shows mass in a tail that its density does not")


def _first_edges(dist: Frozen, dtype: np.dtype) -> tuple[np.ndarray, float]:
    """Space edges by factors of two, outward from the median and inward from each finite end."""
    quartiles, limits = dist.ppf([0.25, 0.5, 0.75]), np.finfo(dtype)
    if not np.all(np.isfinite(quartiles)):
        raise NotTabulated("its parameters are not valid")
    (low, high), median, spread = dist.support(), quartiles[1], quartiles[2] - quartiles[0]
    powers = 2.0 ** np.arange(limits.minexp + 1, limits.maxexp - 2)
    outward = powers[(powers > spread / 4) & (powers < _REACH * spread)]
    edges = [quartiles, median - outward, median + outward]
    for end, inward in ((low, 1), (high, -1)):
        # Any nearer to an end, and SciPy's own arithmetic would round the distance from it.
        is_used = (powers < abs(median - end)) & (powers > 2.0**-43 * abs(end))
        edges.append(end + inward * powers[is_used])
    found = np.unique(np.concatenate(edges).astype(dtype))
    found = found[(found > dtype.type(low)) & (found < dtype.type(high))].astype(np.float64)
    if len(found) < 8 or spread < 1e3 * limits.eps * np.min(np.abs([median, high - low])):
        raise NotTabulated(f"it is too narrow for {dtype}; subtract its centre")
    return found[(found == 0) | (np.abs(found) >= limits.tiny)], median


def log_density(dist: Frozen, x: np.ndarray) -> np.ndarray:
    """Evaluate SciPy's log-density, with NaN in each row for which it reports an overflow."""
    try:
        return np.asarray(dist.logpdf(x), np.float64)
    except OverflowError:
        if len(x) == 1:
            return np.full(x.shape, np.nan)
        return np.concatenate([log_density(dist, half) for half in np.array_split(x, 2)])


def _log_mass_beyond(dist: Frozen, edges: np.ndarray, median: float) -> float:
    """Extend the density past the first of the edges, as a power of the distance."""
    end = dist.support()[int(edges[0] > edges[1])]
    points = edges[[0, 2]]
    logs = np.log(np.abs(points - (end if np.isfinite(end) else median)))
    heights = log_density(dist, points) + logs  # This is the log-density of the log distance.
    rate = (heights[1] - heights[0]) / np.abs(logs[1] - logs[0])
    return float(heights[0] - np.log(rate)) if 0 < rate < np.inf else -np.inf


def _fit_density(dist: Frozen, ends: np.ndarray, tolerance: float) -> _Cells:
    centres, radii = ends.mean(axis=1, keepdims=True), np.diff(ends) / 2
    logs = log_density(dist, centres + radii * _NODES)
    is_finite = np.abs(logs) < 1e30
    is_whole, is_empty = is_finite.all(axis=1), ~is_finite.any(axis=1)
    logs = np.where(is_finite, logs, -np.inf)
    middle = logs[:, _DEGREE, None]
    coefficients = (logs[:, ::2] - middle) @ _FIT.T
    errors = np.abs(_evaluate(coefficients, _NODES[1::2]) + middle - logs[:, 1::2]).max(axis=1)
    coefficients[:, :1] += middle
    changes = np.ptp(logs, axis=1)
    # Allow for the rounding of the log-density, and for that of the nodes.
    rounding = 1e-15 * changes * np.abs(centres / radii)[:, 0]
    allowed = tolerance * np.maximum(1, np.abs(middle[:, 0]) / 8) + rounding
    is_fitted = is_empty | (is_whole & (errors <= allowed))
    # Where no polynomial is near, a constant is safer.
    is_flat = ~(is_whole & (errors < np.maximum(allowed, 0.1)))
    coefficients[is_flat] = 0
    coefficients[is_flat, 0] = np.logaddexp.reduce(logs[is_flat], axis=1) - np.log(len(_NODES))

    steps = np.diff(_NODES)[:, None] / 2
    inner = _evaluate(coefficients, (_NODES[:-1, None] + steps * (1 + _GAUSS_NODES)).ravel())
    terms = inner.reshape(len(ends), len(steps), -1) + np.log(steps * _GAUSS_WEIGHTS / _NODES[-1])
    return _Cells(
        ends=ends,
        coefficients=coefficients,
        errors=np.where(is_flat, 1, errors),
        is_fitted=is_fitted,
        is_steep=~is_flat & (changes > _LARGEST_CHANGE),
        log_masses=np.logaddexp.reduce(terms, axis=2) + np.log(radii),
        depths=np.zeros(len(ends), int),
        is_noisy=np.zeros(len(ends), bool),
    )


def _halved(
    dist: Frozen, cells: _Cells, chosen: np.ndarray, middles: np.ndarray, tolerance: float
) -> _Cells:
    (left, right), middle = cells.ends[chosen].T, middles[chosen]
    halves = _fit_density(
        dist, np.stack([left, middle, middle, right], 1).reshape(-1, 2), tolerance
    )
    is_no_better = ~halves.is_fitted & (halves.errors > np.repeat(cells.errors[chosen], 2) / 8)
    halves = halves._replace(
        depths=np.repeat(cells.depths[chosen] + 1, 2),
        is_noisy=np.repeat(is_no_better.reshape(-1, 2).all(axis=1), 2),
    )
    joined = [np.concatenate([old[~chosen], new]) for old, new in zip(cells, halves, strict=True)]
    order = np.argsort(joined[0][:, 0])
    return _Cells(*(column[order] for column in joined))


def _log_tails(log_masses: np.ndarray, first: float, last: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the log of the mass below, and of the mass above, each node of each cell."""
    count, steps = log_masses.shape
    below = np.logaddexp.accumulate(np.append(first, log_masses))
    above = np.logaddexp.accumulate(np.append(log_masses, last)[::-1])[::-1]
    nodes = steps * np.arange(count)[:, None] + np.arange(steps + 1)
    return below[nodes], above[nodes]


def _with_scores(
    cells: _Cells, below: np.ndarray, above: np.ndarray
) -> tuple[ContinuousArrays, np.ndarray]:
    """Fit z and its inverse. Also return the relative error that each cell makes in a tail."""
    log_tails = np.minimum(below, above) - np.logaddexp(below, above)
    # Where the density ends abruptly, the last node's tail is zero and has no normal score.
    least = np.min(log_tails, where=log_tails > -np.inf, initial=0) - 1
    sizes = importlib.import_module("scipy.special").ndtri_exp(np.maximum(log_tails, least))
    z = np.maximum.accumulate(np.where(below < above, sizes, -sizes).ravel()).reshape(below.shape)
    widths = z[:, -1] - z[:, 0]
    places = 2 * (z - z[:, :1]) / widths[:, None] - 1
    is_regular = np.all(np.diff(places) > 1e-3, axis=1)
    places[~is_regular] = _NODES
    matrices = polynomial.polyvander(places[:, ::2], _DEGREE)
    score, quantile = places[:, ::2] @ _FIT.T, np.linalg.solve(matrices, _NODES[::2])
    misfits = np.maximum(
        np.abs(_evaluate(score, _NODES[1::2]) - places[:, 1::2]).max(axis=1),
        np.abs(_evaluate(quantile, places[:, 1::2]) - _NODES[1::2]).max(axis=1),
    )
    is_regular &= misfits < 0.01
    score[~is_regular] = quantile[~is_regular] = np.eye(_DEGREE + 1)[1]  # A straight line.
    arrays = ContinuousArrays(cells.ends, z[:, [0, -1]], cells.coefficients, score, quantile)
    return arrays, np.where(is_regular, misfits, 1) * widths * np.maximum(np.abs(z[:, 0]), 1) / 2


def _smallest_resolved_tail(log_errors: np.ndarray, below: np.ndarray, above: np.ndarray) -> float:
    """Return the largest tail in which the errors of the cells add up to too much."""
    errors = np.logaddexp.accumulate(np.stack([log_errors, log_errors[::-1]]), axis=1)
    tails = np.stack([below[:, -1], above[::-1, 0]])
    return float(np.exp(np.max(tails, where=errors > tails + np.log(_TAIL_ERROR), initial=-np.inf)))


def _evaluate(coefficients: np.ndarray, places: np.ndarray) -> np.ndarray:
    return polynomial.polyval(places, coefficients.T[..., None], tensor=False)


def _checked(error: float, smallest_tail: float) -> Accuracy:
    if not error <= _LARGEST_ERROR:
        raise NotTabulated(f"the integral of its density differs from its CDF by {error:.1g}")
    if smallest_tail > _LARGEST_LOST_TAIL / _TAIL_ERROR:
        raise NotTabulated("its tails are too long for a table, or SciPy's density is poor there")
    return Accuracy(float(error), float(smallest_tail))


def discrete_arrays(dist: Frozen, dtype: np.dtype) -> tuple[DiscreteArrays, Accuracy]:
    """List the values outward from the median, until their probabilities underflow."""
    (low, high), median = dist.support(), float(dist.median())
    if not np.isfinite(median):
        raise NotTabulated("its parameters are not valid")
    if hasattr(dist.dist, "xk"):  # It was given by a list of values.
        values, logs, lost = dist.dist.xk + (low - dist.dist.xk[0]), np.log(dist.dist.pk), 0.0
    else:
        radius = 64
        while True:
            first, last = max(low - median, -radius), min(high - median, radius)
            values = median + np.arange(round(first), round(last) + 1)
            logs = np.nan_to_num(dist.logpmf(values), nan=-np.inf, neginf=-np.inf)
            at_cuts = np.where([first == -radius, last == radius], np.exp(logs[[0, -1]]), 0)
            if not at_cuts.any() or 4 * len(values) > _MAX_VALUES:
                break
            radius *= 4
        # This bounds the mass beyond the cuts for any tail that is lighter than 1 / k^2.
        lost = radius * at_cuts.sum()
    (occupied,) = np.nonzero(logs > -np.inf)
    values, logs = (x[occupied[0] : occupied[-1] + 1] for x in (values, logs))
    masses = np.exp(logs)
    total, cdf, sf = masses.sum(), np.cumsum(masses), np.append(np.cumsum(masses[:0:-1])[::-1], 0)
    smallest_tail = max(lost / _TAIL_ERROR, np.finfo(dtype).tiny)
    if lost > _LARGEST_LOST_TAIL:
        raise NotTabulated(f"its mass is spread over more than {_MAX_VALUES:,} values")
    difference = cdf[np.searchsorted(values, median + 1e-9, "right") - 1] - dist.cdf(median)
    accuracy = _checked(np.max(np.abs([total - 1, difference, np.finfo(dtype).eps])), smallest_tail)
    _check_tails(dist, values, cdf, sf)
    return DiscreteArrays(values, logs - np.log(total), cdf / cdf[-1], sf / total), accuracy
