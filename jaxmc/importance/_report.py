"""A sample's figures as a table of text."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._core.compiling.stages import stage
from jaxmc._core.estimate import Estimate
from jaxmc._core.norms import safe_norm
from jaxmc._core.status import per_row
from jaxmc._core.tracing.partitioned import Partitioned
from jaxmc._core.types import PyTree
from jaxmc.importance._inference import distinct_size, expectation_of, identity, log_normalizer_of
from jaxmc.importance._pareto import tail_shape
from jaxmc.importance._quantiles import Levels, quantiles_of
from jaxmc.importance._sample_data import SampleData
from jaxmc.interop._tables import coordinate_name, named_leaves

_MAX_TABLE_ROWS = 200


class Summary(str):
    """Text that shows as itself at a prompt."""

    def __repr__(self) -> str:
        return str(self)


@stage
def summary_figures(data: SampleData) -> tuple[list[PyTree], Array, Estimate, Array, Array]:
    """The summary's columns, the doubt of its means, the normaliser, the ESS and Pareto k."""
    mean = expectation_of(data, Partitioned(identity), self_normalize=True)
    roots = jnp.sqrt(jax.nn.softmax(data.relative_log_weights))

    def deviation(x: Array, centre: Array) -> Array:
        scale = per_row(roots, x)
        return safe_norm(jnp.where(scale > 0, scale * (x - centre[None]), 0))

    quantiles = quantiles_of(data, Levels.of([0.05, 0.5, 0.95]))
    levels = [jax.tree.map(lambda leaf, row=row: leaf[row], quantiles) for row in range(3)]
    deviations = jax.tree.map(deviation, data.samples, mean.value)
    footer = log_normalizer_of(data), distinct_size(data), tail_shape(data.relative_log_weights)
    return [mean.value, deviations, mean.stderr, *levels], mean.doubt, *footer


def tabulate(headings: Sequence[str], columns: Sequence[PyTree], footer: Sequence[str]) -> Summary:
    """A row for each coordinate of the pytrees in `columns`, which share one structure."""
    rows = [["", *headings]]
    named = list(map(named_leaves, columns))
    for name, leaf in named[0].items():
        for index in np.ndindex(leaf.shape):
            figures = (f"{float(column[name][index]):.5g}" for column in named)
            rows.append([coordinate_name(name, index), *figures])
    hidden = len(rows) - 1 - _MAX_TABLE_ROWS
    rows = rows[: _MAX_TABLE_ROWS + 1]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = [
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows
    ]
    if hidden > 0:
        lines.append(f"... and {hidden:,} more; select some with .map()")
    return Summary("\n".join([*lines, "", *footer]))
