"""Pictures of samplers and estimates. Each function takes an `Axes`, or makes one, and returns it.

They need matplotlib, which the `plot` extra installs, and concrete (not traced) results.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax
import numpy as np

from jaxmc._core.conversion import as_array
from jaxmc._core.types import Integrand, LogDensity, Points, Proposal
from jaxmc.distributions._product import as_law
from jaxmc.importance._inference import distinct_size, identity
from jaxmc.importance._weighted import WeightedSample
from jaxmc.rejection._batch import MaskedBatch
from jaxmc.rejection._result import RejectionResult

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["draws", "envelope", "running_estimate", "weights"]

_BLUE, _ORANGE, _GREY = "#2166ac", "#e08214", "#b0b0b0"
_MAX_MARKERS = 4000


def envelope(
    batch: MaskedBatch, log_target: LogDensity, proposal: Proposal, *, ax: Axes | None = None
) -> Axes:
    """A scalar `rejection_batch`: the target, M times the proposal, and each point's fate.

    Heights are relative to the envelope's highest point, so any normalisation works.
    """
    x = _scalars("batch.proposals", batch.proposals)[:_MAX_MARKERS]
    log_prob = jax.vmap(as_law("proposal", proposal)._log_prob)
    grid = _grid(x, None)
    log_roof = np.asarray(log_prob(grid))
    top = np.max(log_roof[np.isfinite(log_roof)])
    heights = np.asarray(batch.uniform[: len(x)] * np.exp(log_prob(x) - top))
    kept = np.asarray(batch.accepted[: len(x)])
    ax = _axes(ax)
    ax.scatter(x[~kept], heights[~kept], s=5, color=_GREY, linewidths=0, label="rejected")
    ax.scatter(x[kept], heights[kept], s=5, color=_BLUE, linewidths=0, label="accepted")
    ax.plot(grid, np.exp(log_roof - top), color=_ORANGE, label="M × proposal")
    ax.plot(grid, np.exp(jax.vmap(log_target)(grid) - batch.log_bound - top), "k", label="target")
    title = f"{np.mean(batch.accepted):.1%} accepted"
    ax.set(xlabel="x", ylabel="relative density", xlim=grid[[0, -1]], ylim=(0, 1.05), title=title)
    ax.legend(markerscale=2, loc="upper right")
    return ax


def draws(
    samples: Points,
    log_target: LogDensity | None = None,
    *,
    bins: int = 60,
    ax: Axes | None = None,
) -> Axes:
    """A histogram of scalar draws, a `RejectionResult` or a `WeightedSample`, under its target.

    The middle 99.8% is shown, and both are normalised over that range.
    """
    x, shares = _values_and_shares(samples, identity)
    grid = _grid(x, shares)
    ax = _axes(ax)
    span = float(grid[0]), float(grid[-1])
    ax.hist(
        x, bins, range=span, weights=shares, density=True, color=_BLUE, alpha=0.55, label="draws"
    )
    if log_target is not None:
        logs = np.asarray(jax.vmap(log_target)(grid), float)
        density = np.nan_to_num(np.exp(logs - np.max(logs[np.isfinite(logs)])), posinf=0)
        ax.plot(grid, density / np.trapezoid(density, grid), "k", label="target")
    ax.set(xlabel="x", ylabel="density", title=f"{len(x):,} draws")
    ax.legend()
    return ax


def weights(weighted: WeightedSample, *, ax: Axes | None = None) -> Axes:
    """The weights from largest to smallest, with the ESS and Pareto k. A heavy tail is a slope."""
    logs = np.sort(np.asarray(weighted.check()._logs, float))[::-1]
    relative = np.exp(logs - logs[0]) / np.mean(np.exp(logs - logs[0]))
    ranks = np.unique(np.geomspace(1, np.count_nonzero(relative), 500).round().astype(int))
    ax = _axes(ax)
    ax.loglog(ranks, relative[ranks - 1], ".-", color=_BLUE, markersize=3, label="weights")
    ax.axhline(1, color=_GREY, linestyle="--", label="equal weights")
    verdict = ": unreliable" if weighted.doubt else ""
    size, k = float(distinct_size(weighted)), float(weighted.pareto_k)
    title = f"ESS {size:,.0f} of {len(logs):,}, k = {k:.2f}{verdict}"
    ax.set(xlabel="rank", ylabel="weight / mean weight", title=title)
    ax.set_ylim(max(ax.get_ylim()[0], 1e-4), 2 * relative[0])
    ax.legend()
    return ax


def running_estimate(
    samples: Points,
    f: Integrand = identity,
    *,
    exact: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The mean of a scalar `f` over the first n independent draws, with its 95% band."""
    if isinstance(samples, WeightedSample) and samples._groups is not None:
        raise ValueError(
            "the band needs independent draws: plot before resampling, with iid points."
        )
    values, w = _values_and_shares(samples, f)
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
    ax = _axes(ax)
    ax.fill_between(
        counts, mean - band, mean + band, color=_BLUE, alpha=0.2, lw=0, label="95% band"
    )
    ax.semilogx(counts, mean, color=_BLUE, label="estimate")
    if exact is not None:
        ax.axhline(exact, color="k", linestyle="--", linewidth=1, label="exact")
    ax.set(xlabel="draws", ylabel="mean", title=f"{mean[-1]:.5g} ± {band[-1] / 1.96:.2g}")
    ax.legend()
    return ax


def _axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("jaxmc.plot needs matplotlib: install jaxmc's plot extra.") from error
    return pyplot.subplots()[1]


def _scalars(name: str, values: Points) -> np.ndarray:
    is_array = hasattr(values, "shape") or isinstance(values, list)
    array = np.asarray(as_array(name, values)) if is_array else None
    if array is None or array.ndim == 0 or array.size != len(array):
        raise ValueError(f"{name} must hold one scalar per draw. Select a coordinate first.")
    return array.ravel()


def _values_and_shares(samples: Points, f: Integrand) -> tuple[np.ndarray, np.ndarray]:
    has_status = isinstance(samples, WeightedSample | RejectionResult)
    points = samples.check().samples if has_status else samples
    values = _scalars("samples", points if f is identity else jax.vmap(f)(points)).astype(float)
    logs = np.asarray(getattr(samples, "_logs", np.zeros(len(values))), float)
    shares = np.exp(logs - logs.max())
    return np.where(shares > 0, values, 0), shares / shares.sum()


def _grid(x: np.ndarray, shares: np.ndarray | None) -> np.ndarray:
    low, high = np.quantile(x, [0.001, 0.999], weights=shares, method="inverted_cdf")
    return np.linspace(low, high, 400)
