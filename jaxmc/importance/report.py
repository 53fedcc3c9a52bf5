"""The health of a set of weights, in figures and in plain words."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._core.compilation import compiled
from jaxmc._core.weights import effective_size, scale_weights
from jaxmc.importance.estimates import Groups, group_sums
from jaxmc.importance.pareto import k_threshold, smooth_tail

MIN_EFFECTIVE_SIZE = 25
CURE = (
    "Use a proposal closer to the target and with heavier tails (jaxmc.laplace_proposal, "
    "jaxmc.fit_proposal), or jaxmc.smc_sample, which takes the same arguments. Check too that "
    "log_target returns a log-density, not a density."
)
_MAX_TABLE_ROWS = 200


class Health(NamedTuple):
    ess: Array  # Copies of one ancestor count once.
    pareto_k: Array
    peak_ratio: Array  # The largest weight over the mean positive weight.


@compiled
def measure_health(log_weights: Array, groups: Groups | None) -> Health:
    weights = scale_weights(log_weights).weights
    size = effective_size(weights)
    if groups is not None and groups.dof == np.inf:
        size = jnp.minimum(size, effective_size(group_sums(weights, groups)))
    return Health(size, smooth_tail(log_weights)[2], jnp.sum(weights > 0) / jnp.sum(weights))


def doubt(health: Health, count: int) -> str | None:
    """Why estimates from these weights should not be trusted, if they should not."""
    size, k, peak_ratio = map(float, health)
    figures = f"ESS {size:.1f} of {count:,}, Pareto k {k:.2f}"
    if size < min(MIN_EFFECTIVE_SIZE, count / 4):
        return f"the weights have collapsed onto a few samples ({figures})"
    # k describes the tail's shape only, which is noise when all the weights are nearly equal.
    if k > k_threshold(count) and peak_ratio > 5:
        return f"the weights are heavy-tailed ({figures}, above {k_threshold(count):.2f})"
    return None


class Summary(str):
    """Text that shows as itself at a prompt."""

    def __repr__(self) -> str:
        return str(self)


def tabulate(headings: Sequence[str], columns: Sequence[Any], footer: Sequence[str]) -> Summary:
    """A row for each coordinate of the pytrees in `columns`, which share one structure."""
    rows = [["", *headings]]
    leaves = [[np.asarray(leaf) for leaf in jax.tree.leaves(column)] for column in columns]
    for number, (path, leaf) in enumerate(jax.tree.leaves_with_path(columns[0])):
        name = jax.tree_util.keystr(path, simple=True, separator=".") or "x"
        for index in np.ndindex(leaf.shape):
            label = name + (f"[{','.join(map(str, index))}]" if index else "")
            rows.append([label, *(f"{float(column[number][index]):.5g}" for column in leaves)])
    hidden = len(rows) - 1 - _MAX_TABLE_ROWS
    rows = rows[: _MAX_TABLE_ROWS + 1]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = [
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows
    ]
    if hidden > 0:
        lines.append(f"... and {hidden:,} more; select some with .map()")
    return Summary("\n".join([*lines, "", *footer]))
