"""The table of text that `WeightedSample.summary` gives."""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._core.compiling.stages import stage
from jaxmc._core.doubt import Doubt, explain
from jaxmc._core.estimate import Estimate
from jaxmc._core.formatting import formatted
from jaxmc._core.norms import safe_norm
from jaxmc._core.status import per_row
from jaxmc._core.tracing.partitioned import Partitioned
from jaxmc._core.types import Points, PyTree
from jaxmc.importance._inference import distinct_size, expectation_of, identity, log_normalizer_of
from jaxmc.importance._pareto import tail_shape
from jaxmc.importance._quantiles import Levels, quantiles_of
from jaxmc.importance._sample_data import SampleData
from jaxmc.interop._tables import coordinate_name, named_leaves

_HEADINGS = ("mean", "sd", "stderr", "5%", "50%", "95%")
_MAX_TABLE_ROWS = 200


class Summary(str):
    """Text that shows as itself at a prompt."""

    def __repr__(self) -> str:
        return str(self)


class SummaryValues(NamedTuple):
    columns: list[PyTree]  # One for each of the `_HEADINGS`. Its leaves list the coordinates.
    doubt: Array
    log_normalizer: Estimate
    ess: Array
    pareto_k: Array


@stage
def summary_values(data: SampleData) -> SummaryValues:
    if len({leaf.dtype for leaf in jax.tree.leaves(data.samples)}) == 1:
        # One matrix is much quicker to compile for than many leaves.
        probes = None if data.probe_points is None else _joined(data.probe_points, num_axes=2)
        data = data._replace(samples=_joined(data.samples, num_axes=1), probe_points=probes)
    mean = expectation_of(data, Partitioned(identity), self_normalize=True)
    roots = jnp.sqrt(jax.nn.softmax(data.relative_log_weights))

    def deviation(x: Array, centre: Array) -> Array:
        scale = per_row(roots, x)
        return safe_norm(jnp.where(scale > 0, scale * (x - centre[None]), 0))

    quantiles = quantiles_of(data, Levels.of([0.05, 0.5, 0.95]))
    levels = [jax.tree.map(lambda leaf, row=row: leaf[row], quantiles) for row in range(3)]
    deviations = jax.tree.map(deviation, data.samples, mean.value)
    return SummaryValues(
        columns=[mean.value, deviations, mean.stderr, *levels],
        doubt=mean.doubt,
        log_normalizer=log_normalizer_of(data),
        ess=distinct_size(data),
        pareto_k=tail_shape(data.relative_log_weights),
    )


def _joined(points: Points, num_axes: int) -> Array:
    """Join the leaves of points, which have this many axes in front, into vectors."""
    leaves = [x.reshape(*x.shape[:num_axes], -1) for x in jax.tree.leaves(points)]
    return jnp.concatenate(leaves, axis=-1)


def as_text(values: SummaryValues, samples: Points) -> Summary:
    """Lay out a row for each coordinate, and the diagnostics below them."""
    leaves = named_leaves(jax.tree.map(lambda x: np.broadcast_to(0, x.shape), samples))
    num_samples = len(next(iter(leaves.values())))
    names = (coordinate_name(n, i) for n, x in leaves.items() for i in np.ndindex(x.shape[1:]))
    columns = [np.concatenate(jax.tree.leaves(each), axis=None) for each in values.columns]
    rows, hidden = [["", *_HEADINGS]], len(columns[0]) - _MAX_TABLE_ROWS
    for name, *cells in itertools.islice(zip(names, *columns, strict=True), _MAX_TABLE_ROWS):
        rows.append([name, *(f"{float(cell):.5g}" for cell in cells)])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = [
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows
    ]
    if hidden > 0:
        lines.append(f"... and {hidden:,} more; select some with .map()")

    normalizer = values.log_normalizer
    lines.append(
        f"\n{num_samples:,} samples, ESS {float(values.ess):,.0f}, "
        f"Pareto k {float(values.pareto_k):.2f}, "
        f"log normalizer {formatted(normalizer.value, normalizer.stderr)}"
    )
    # A coordinate that never varies shows as that in the table.
    if doubt := Doubt(int(normalizer.doubt) | int(values.doubt)) & ~Doubt.NO_VARIATION:
        lines.append(f"Verdict: unreliable, because {explain(doubt)}")
    else:
        lines.append("Verdict: the weights look reliable, as far as the proposal reached.")
    return Summary("\n".join(lines))
