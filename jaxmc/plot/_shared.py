"""What the pictures share: colours, axes, and reading a sample."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np

from jaxmc._core.conversion import as_data_tree
from jaxmc._core.status import is_traced
from jaxmc._core.types import Points
from jaxmc.importance._has_samples import HasSamples
from jaxmc.importance._weighted import WeightedSample, checked_sample, data_of, require_one
from jaxmc.interop._tables import named_columns

if TYPE_CHECKING:
    from matplotlib.axes import Axes

BLUE, ORANGE, GREY = "#2166ac", "#e08214", "#b0b0b0"


class Sample(NamedTuple):
    points: Points
    weights: np.ndarray
    title_suffix: str  # It says if the sample is in doubt.


def doubt_suffix(doubt: jax.Array) -> str:
    return ": unreliable" if doubt else ""


def read_sample(samples: Points) -> Sample:
    """Read bare draws, or any result that holds some. A failed result raises."""
    if is_traced(samples):
        raise TypeError("a picture needs concrete values: draw it outside jit and vmap.")
    if isinstance(samples, HasSamples | WeightedSample):
        samples = checked_sample(samples).check()
        require_one(samples, "plot")
        logs = np.asarray(data_of(samples).relative_log_weights, float)
        weights = np.exp(logs - logs.max())
        return Sample(samples.samples, weights / weights.sum(), doubt_suffix(samples.doubt))
    points = as_data_tree("samples", samples)
    lengths = {np.shape(leaf)[:1] for leaf in jax.tree.leaves(points)}
    if len(lengths) != 1 or lengths & {(), (0,)}:
        raise ValueError("samples must hold one or more draws, along the first axis of each array.")
    (count,) = lengths.pop()
    return Sample(points, np.full(count, 1 / count), "")


def columns_of(points: Points) -> dict[str, np.ndarray]:
    columns = named_columns(points)
    if any(map(np.iscomplexobj, columns.values())):
        raise TypeError("complex values cannot be drawn. Take their real or imaginary part.")
    return {name: column.astype(float) for name, column in columns.items()}


def middle_range(x: np.ndarray, weights: np.ndarray | None, tail: float) -> tuple[float, float]:
    low, high = np.quantile(x, [tail, 1 - tail], weights=weights, method="inverted_cdf")
    pad = 0 if low < high else max(abs(low) * 1e-3, 0.5)
    return float(low - pad), float(high + pad)


def one_axes(ax: Axes | None) -> Axes:
    return grid_of_axes(None, 1, 1, (6.4, 4.8))[0, 0] if ax is None else ax


def grid_of_axes(
    axes: np.ndarray | None, rows: int, columns: int, size: tuple[float, float]
) -> np.ndarray:
    if axes is not None:
        if np.size(axes) != rows * columns:
            raise ValueError(f"axes must be {rows} by {columns}; got shape {np.shape(axes)}.")
        return np.reshape(axes, (rows, columns))
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("jaxmc.plot needs matplotlib: install jaxmc's plot extra.") from error
    grid: np.ndarray = pyplot.subplots(
        rows, columns, figsize=size, squeeze=False, layout="constrained"
    )[1]
    return grid
