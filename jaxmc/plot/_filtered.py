"""A particle filter, step by step."""

import jax
import numpy as np

from jaxmc._core.conversion import describe
from jaxmc._core.status import is_traced
from jaxmc.importance._weighted import WeightedSample, data_of
from jaxmc.plot._shared import BLUE, GREY, ORANGE, columns_of, doubt_suffix, grid_of_axes
from jaxmc.sequential._filter import FilterResult

_BANDS = np.array([[0.05, 0.95], [0.25, 0.75]])
_MAX_NAMED = 10  # Beyond this, matplotlib's colours repeat.


def filtered(result: FilterResult, *, axes: np.ndarray | None = None) -> np.ndarray:
    """Plot the filtered mean of each coordinate, and below it the ESS and the resampling steps.

    With `keep_history=True`, bands show the middle 50% and 90% of each filtering distribution.
    A run that failed under `throw=False` is drawn as far as it got.

    Args:
        result: what `particle_filter` returned.
        axes: two `Axes`.

    Returns:
        The two `Axes`, as an array.

    Raises:
        TypeError: unless `result` is one concrete `FilterResult`.

    Examples:
        >>> move, seen = lambda x, t: mc.Normal(x), lambda x, y, t: mc.Normal(x).log_prob(y)
        >>> result = mc.particle_filter(jax.random.key(0), mc.Normal(), move, seen, [0, 1, 2], 1000)
        >>> [ax.get_ylabel() for ax in mc.plot.filtered(result)]
        ['filtered mean', 'ESS']
    """
    if not isinstance(result, FilterResult) or is_traced(result) or np.ndim(result.status):
        raise TypeError(
            "result must be one FilterResult, outside jit and vmap; index a batch first. Got "
            f"{describe(result)}."
        )
    columns, ess = columns_of(result.means), np.asarray(result.ess)
    steps, resampled = np.arange(len(ess)), np.asarray(result.resampled)
    particles, marker = len(result.final.log_weights), "." if len(ess) <= 50 else ""
    upper, lower = both = grid_of_axes(axes, 2, 1, (7, 5)).ravel()

    bands = {} if result.history is None else _quantiles(result.history)
    for name, means in columns.items():
        (line,) = upper.plot(steps, means, marker=marker, label=name)
        for low, high in bands.get(name, ()):
            upper.fill_between(steps, low, high, color=line.get_color(), alpha=0.2, linewidth=0)
    lower.plot(steps, ess, marker=marker, color=BLUE, label="ESS")
    lower.axhline(particles, color=GREY, linestyle="--", label="particles")
    if resampled.any():
        lower.plot(steps[resampled], ess[resampled], "o", ms=4, color=ORANGE, label="resampled")
    title = f"log-likelihood {result.log_likelihood:.2f}{doubt_suffix(result.doubt)}"
    if result.status:
        title = f"failed at step {result.failed_step}"
        lower.axvline(int(result.failed_step), color="k", linewidth=1, label="failed")
    upper.set(ylabel="mean, 50% and 90%" if bands else "filtered mean", title=title)
    lower.set(xlabel="step", ylabel="ESS", ylim=(0, 1.05 * particles))
    for ax in both:
        ax.set_xlim(-0.5, len(ess) - 0.5)
        ax.locator_params("x", integer=True, min_n_ticks=1)
    for ax in both if 1 < len(columns) <= _MAX_NAMED else [lower]:
        ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return both


def _quantiles(history: WeightedSample) -> dict[str, np.ndarray]:
    """Return the ends of each coordinate's bands at each step. They are NaN after a failure."""
    logs = np.asarray(data_of(history).relative_log_weights, float)
    weights = np.where(np.isfinite(logs).any(axis=1, keepdims=True), np.exp(logs), 1)
    rows = jax.tree.map(lambda x: np.reshape(x, (logs.size, *x.shape[2:])), history.samples)
    return {
        name: np.quantile(x.reshape(logs.shape), _BANDS, 1, weights=weights, method="inverted_cdf")
        for name, x in columns_of(rows).items()
    }
