"""Pictures of scalar draws, their weights and their mean."""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax
import numpy as np

from jaxmc._core.conversion import as_array
from jaxmc._core.types import Integrand, LogDensity, Points, Proposal
from jaxmc.distributions._product import as_impl
from jaxmc.importance._inference import distinct_size, identity
from jaxmc.importance._weighted import WeightedSample, data_of
from jaxmc.plot._shared import (
    BLUE,
    GREY,
    ORANGE,
    Sample,
    doubt_suffix,
    middle_range,
    one_axes,
    read_sample,
)
from jaxmc.rejection._batch import MaskedBatch

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis

_MAX_MARKERS = 4000


def envelope(
    batch: MaskedBatch, log_target: LogDensity, proposal: Proposal, *, ax: Axes | None = None
) -> Axes:
    """Plot a scalar `rejection_batch`: the target, the envelope, and the points accepted or not.

    Heights are relative to the envelope's highest point, so any normalisation works.

    Args:
        batch: what `rejection_batch` returned. The first 4,000 points are drawn.
        log_target: the target that it was given.
        proposal: the proposal that it was given.
        ax: the matplotlib `Axes` to draw on. By default, a new figure is made.

    Returns:
        The `Axes`.

    Raises:
        ValueError: if the points are not scalars.

    Examples:
        >>> key, proposal = jax.random.key(0), mc.Uniform()
        >>> batch = mc.rejection_batch(key, jnp.log, proposal, 1e5, log_bound=0)
        >>> mc.plot.envelope(batch, jnp.log, proposal).get_ylabel()
        'relative density'
    """
    x = _scalars("batch.proposals", batch.proposals)[:_MAX_MARKERS]
    log_prob = jax.vmap(as_impl("proposal", proposal).log_pdf)
    grid = _grid(x, None)
    log_roof = np.asarray(log_prob(grid))
    top = np.max(log_roof[np.isfinite(log_roof)])
    heights = np.asarray(batch.uniform[: len(x)] * np.exp(log_prob(x) - top))
    kept = np.asarray(batch.accepted[: len(x)])
    ax = one_axes(ax)
    ax.scatter(x[~kept], heights[~kept], s=5, color=GREY, linewidths=0, label="rejected")
    ax.scatter(x[kept], heights[kept], s=5, color=BLUE, linewidths=0, label="accepted")
    ax.plot(grid, np.exp(log_roof - top), color=ORANGE, label="M × proposal")
    ax.plot(grid, np.exp(jax.vmap(log_target)(grid) - batch.log_bound - top), "k", label="target")
    title = f"{np.mean(batch.accepted):.1%} accepted"
    ax.set(xlabel="x", ylabel="relative density", xlim=grid[[0, -1]], ylim=(0, 1.05), title=title)
    _legend(ax)
    return ax


def draws(
    samples: Points,
    log_target: LogDensity | None = None,
    *,
    bins: int = 60,
    ax: Axes | None = None,
) -> Axes:
    """Plot a histogram of scalar draws, with the density of their target.

    The middle 99.8% of the draws is shown, and the histogram and the density are both normalised
    over that range.

    Args:
        samples: an array, a `WeightedSample` or a sampler's result.
        log_target: the unnormalised log-density to compare with.
        bins: the number of bins.
        ax: the matplotlib `Axes` to draw on. By default, a new figure is made.

    Returns:
        The `Axes`.

    Raises:
        ValueError: if the points are not scalars: use `pairs`.
        SamplingError: if the sampler had failed.

    Examples:
        >>> normal = mc.Normal()
        >>> mc.plot.draws(normal.sample(jax.random.key(0), (1000,)), normal.log_prob).get_title()
        '1,000 draws'
    """
    sample = read_sample(samples)
    x, weights = _values(sample, identity), sample.weights
    grid = _grid(x, weights)
    ax = one_axes(ax)
    span = float(grid[0]), float(grid[-1])
    ax.hist(
        x, bins, range=span, weights=weights, density=True, color=BLUE, alpha=0.55, label="draws"
    )
    if log_target is not None:
        logs = np.asarray(jax.vmap(log_target)(grid), float)
        density = np.nan_to_num(np.exp(logs - np.max(logs[np.isfinite(logs)])), posinf=0)
        ax.plot(grid, density / np.trapezoid(density, grid), "k", label="target")
    ax.set(xlabel="x", ylabel="density", title=f"{len(x):,} draws{sample.title_suffix}")
    _legend(ax)
    return ax


def weights(weighted: WeightedSample, *, ax: Axes | None = None) -> Axes:
    """Plot the weights from largest to smallest, with the ESS and Pareto k.

    Args:
        weighted: a `WeightedSample`.
        ax: the matplotlib `Axes` to draw on. By default, a new figure is made.

    Returns:
        The `Axes`.

    Raises:
        SamplingError: if a weight is NaN, or all are zero.

    Examples:
        >>> weighted = mc.WeightedSample(jnp.arange(100.0), jnp.zeros(100))
        >>> mc.plot.weights(weighted).get_title()[:14]
        'ESS 100 of 100'
    """
    data = data_of(weighted.check())
    logs = np.sort(np.asarray(data.relative_log_weights, float))[::-1]
    relative = np.exp(logs - logs[0]) / np.mean(np.exp(logs - logs[0]))
    ranks = np.unique(np.geomspace(1, np.count_nonzero(relative), 500).round().astype(int))
    ax = one_axes(ax)
    ax.loglog(ranks, relative[ranks - 1], ".-", color=BLUE, markersize=3, label="weights")
    ax.axhline(1, color=GREY, linestyle="--", label="equal weights")
    size, k = float(distinct_size(data)), float(weighted.pareto_k)
    title = f"ESS {size:,.0f} of {len(logs):,}, k = {k:.2f}{doubt_suffix(weighted.doubt)}"
    ax.set(xlabel="rank", ylabel="weight / mean weight", title=title)
    ax.set_ylim(min(max(ax.get_ylim()[0], 1e-4), 0.5), 2 * relative[0])
    _plain_ticks(ax.xaxis, ax.yaxis)
    _legend(ax)
    return ax


def running_estimate(
    samples: Points,
    f: Integrand = identity,
    *,
    exact: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot the mean of a scalar `f` over the first n independent draws, with its 95% band.

    Args:
        samples: an array or a pytree, a `WeightedSample` or a sampler's result.
        f: a scalar function of one point.
        exact: a value to mark.
        ax: the matplotlib `Axes` to draw on. By default, a new figure is made.

    Returns:
        The `Axes`.

    Raises:
        ValueError: if the draws are not independent, or `f` is not scalar.
        SamplingError: if the sampler had failed.

    Examples:
        >>> mc.plot.running_estimate(jnp.arange(101.0), exact=50).get_title()
        '50 ± 2.9'
    """
    weighted = getattr(samples, "weighted", samples)
    if isinstance(weighted, WeightedSample) and data_of(weighted).groups is not None:
        raise ValueError(
            "the band needs independent draws: plot before resampling, with iid points."
        )
    sample = read_sample(samples)
    values, w = _values(sample, f), sample.weights
    centre = np.sum(w * values)
    gaps = values - centre
    counts = np.unique(np.geomspace(min(10, len(w)), len(w), 400).round().astype(int))
    total, first, squares, cross, second = (
        np.cumsum(terms)[counts - 1] for terms in (w, w * gaps, w**2, w**2 * gaps, (w * gaps) ** 2)
    )
    with np.errstate(all="ignore"):  # The first few weights may all be zero.
        shift = first / total
        band = (
            1.96 * np.sqrt(np.maximum(second - 2 * shift * cross + shift**2 * squares, 0)) / total
        )
    mean = centre + shift
    ax = one_axes(ax)
    ax.fill_between(counts, mean - band, mean + band, color=BLUE, alpha=0.2, lw=0, label="95% band")
    ax.semilogx(counts, mean, color=BLUE, label="estimate")
    if exact is not None:
        ax.axhline(exact, color="k", linestyle="--", linewidth=1, label="exact")
    title = f"{mean[-1]:.5g} ± {band[-1] / 1.96:.2g}{sample.title_suffix}"
    ax.set(xlabel="draws", ylabel="mean", title=title)
    _plain_ticks(ax.xaxis)
    _legend(ax)
    return ax


def _plain_ticks(*log_axes: Axis) -> None:
    """Label a short log axis plainly, since matplotlib's minor labels would overlap there."""
    from matplotlib import ticker

    for axis in log_axes:
        low, high = axis.get_view_interval()
        if high < 100 * low:
            axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
            axis.set_major_formatter("{x:g}")
            axis.set_minor_formatter(ticker.NullFormatter())


def _legend(ax: Axes) -> None:
    """Put the legend under the axes, where it hides nothing."""
    ax.legend(
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        borderaxespad=3.5,
        ncols=4,
        frameon=False,
        markerscale=2,
        columnspacing=1,
        handlelength=1.5,
    )


def _scalars(name: str, values: Points) -> np.ndarray:
    is_array = hasattr(values, "shape") or isinstance(values, list)
    array = np.asarray(as_array(name, values)) if is_array else None
    if array is None or array.ndim == 0 or array.size != len(array):
        raise ValueError(f"{name} must hold one scalar per draw. Select a coordinate first.")
    return array.ravel()


def _values(sample: Sample, f: Integrand) -> np.ndarray:
    values = _scalars("samples", sample.points if f is identity else jax.vmap(f)(sample.points))
    return np.where(sample.weights > 0, values.astype(float), 0)


def _grid(x: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
    return np.linspace(*middle_range(x, weights, 0.001), 400)
