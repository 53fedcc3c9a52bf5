"""Every coordinate of a sample, and every pair of them."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxmc._core.arguments import as_count
from jaxmc._core.types import Points
from jaxmc.plot._shared import BLUE, columns_of, grid_of_axes, middle_range, read_sample

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_COORDINATES = 10
_HEAVY = 20  # A range this many times the middle 90% would leave that in a bin or two.
_MAX_MARKERS = 2000  # With more points, a pair is a map of their density.


def pairs(
    samples: Points,
    *,
    coordinates: Sequence[str | int] | None = None,
    bins: int = 40,
    axes: np.ndarray | None = None,
) -> np.ndarray:
    """Plot a histogram of each coordinate, and below it the density of each pair.

    The middle 99.8% is shown, or 99% of a coordinate with heavy tails.

    Args:
        samples: draws, as an array or a pytree; a `WeightedSample`; or a sampler's result.
        coordinates: up to 10, by their position or their name in `summary()`. By default, all.
        bins: the most along each axis. A small sample gets fewer.
        axes: a square array of `Axes`, with a row for each coordinate.

    Returns:
        That array. The axes above the diagonal are hidden.

    Raises:
        ValueError: for over 10 coordinates, an unknown one, or a draw that is not finite.
        SamplingError: if the sampler had failed.

    Examples:
        >>> draws = mc.MultivariateNormal([0, 0], [[2, 1], [1, 2]]).sample(jax.random.key(0), (99,))
        >>> mc.plot.pairs(draws)[1, 0].get_ylabel()
        'x[1]'
    """
    points, weights, title_suffix = read_sample(samples)
    columns = {name: x[weights > 0] for name, x in _chosen(columns_of(points), coordinates).items()}
    if not all(np.isfinite(x).all() for x in columns.values()):
        raise ValueError("samples must be finite. Check the parameters that they were drawn with.")
    count, weights = len(weights), weights[weights > 0]
    size, side = 1 / np.sum(weights**2), len(columns)
    bins = min(as_count("bins", bins), max(round(size**0.5), 5))
    names, values = list(columns), list(columns.values())
    edges = [_edges(x, weights, bins) for x in values]
    limits = [each[[0, -1]] + np.ptp(each) * np.array([-0.03, 0.03]) for each in edges]

    grid = grid_of_axes(axes, side, side, (1.2 + 1.8 * side, 1.2 + 1.8 * side))
    for row, column in itertools.product(range(side), repeat=2):
        ax = grid[row, column]
        if column > row:
            ax.set_visible(False)
            continue
        if column == row:
            ax.hist(values[row], edges[row], weights=weights, density=True, color=BLUE, alpha=0.7)
            ax.set_yticks([])
        else:
            _draw_pair(ax, values[column], values[row], weights, (edges[column], edges[row]))
            ax.set(ylim=limits[row], ylabel=names[row] if column == 0 else "")
        ax.set(xlim=limits[column], xlabel=names[column] if row == side - 1 else "")
        ax.locator_params(nbins=3)
        ax.tick_params(labelbottom=row == side - 1, labelleft=column == 0)
    worth = "" if round(size) == count else f", ESS {size:,.0f}"
    grid[0, 0].set_title(f"{count:,} draws{worth}{title_suffix}", loc="left")
    return grid


def _chosen(
    columns: dict[str, np.ndarray], coordinates: Sequence[str | int] | None
) -> dict[str, np.ndarray]:
    names = list(columns)
    known = {label: name for place, name in enumerate(names) for label in (place, name)}
    wanted = names if coordinates is None else list(coordinates)
    if unknown := [each for each in wanted if each not in known]:
        raise ValueError(f"no coordinate is {unknown[0]!r}. The first are {names[:10]}.")
    if not 0 < len(wanted) <= _MAX_COORDINATES:
        raise ValueError(
            f"pairs draws 1 to {_MAX_COORDINATES} coordinates; got {len(wanted)}. Pick some with "
            "coordinates=."
        )
    return {known[each]: columns[known[each]] for each in wanted}


def _edges(x: np.ndarray, weights: np.ndarray, bins: int) -> np.ndarray:
    (low, high), bulk = middle_range(x, weights, 0.001), np.ptp(middle_range(x, weights, 0.05))
    if high - low > _HEAVY * bulk:
        low, high = middle_range(x, weights, 0.005)
    if np.all(x % 1 == 0) and np.ptp(x) > 0 and high - low > 0.99:
        # Each bin must hold equally many whole numbers.
        width = np.ceil((high - low + 1) / max(bins, 20))
        return np.arange(np.ceil(low) - 0.5, high + width, width)
    return np.linspace(low, high, bins + 1)


def _draw_pair(
    ax: Axes, x: np.ndarray, y: np.ndarray, weights: np.ndarray, edges: Sequence[np.ndarray]
) -> None:
    if len(weights) <= _MAX_MARKERS:
        ax.scatter(x, y, s=12 * weights / weights.max(), color=BLUE, alpha=0.5, linewidths=0)
        return
    masses = np.histogram2d(x, y, edges, weights=weights)[0]
    ax.pcolormesh(*edges, np.ma.masked_equal(masses.T, 0), cmap="Blues", vmin=0)
