"""An optional tqdm progress bar, driven from inside a compiled loop."""

import functools
import importlib.util
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

if TYPE_CHECKING:
    from tqdm import tqdm

_open_bars: dict[str, "tqdm"] = {}


def check_progress(progress: object) -> bool:
    if progress and importlib.util.find_spec("tqdm") is None:
        raise ImportError("progress=True needs tqdm: install jaxmc's plot extra, or tqdm itself.")
    return bool(progress)


def report(label: str, fraction: Array, finished: Array | bool) -> None:
    """Move the bar. This is a host callback, so trace it only when the user asked for a bar."""
    jax.debug.callback(
        functools.partial(_draw, label), *jax.lax.stop_gradient((fraction, finished))
    )


def report_step(label: str, done: Array, total: int) -> None:
    """Report a loop of known length, about a hundred times in all."""
    due = (done % max(total // 100, 1) == 0) | (done == total)
    fraction = done.astype(jnp.float32) / total
    jax.lax.cond(due, lambda: report(label, fraction, done == total), lambda: None)


def _draw(label: str, fraction: np.ndarray, finished: np.ndarray) -> None:
    from tqdm.auto import tqdm

    if label not in _open_bars:
        layout = "{l_bar}{bar}| {elapsed}<{remaining}"
        _open_bars[label] = tqdm(desc=label, total=100, bar_format=layout)
    bar = _open_bars[label]
    bar.update(round(100 * float(fraction)) - bar.n)
    if finished:
        _open_bars.pop(label).close()
