"""A sample's figures as a table of text."""

from collections.abc import Sequence

import numpy as np

from jaxmc._core.types import PyTree
from jaxmc.interop._tables import coordinate_name, named_leaves

_MAX_TABLE_ROWS = 200


class Summary(str):
    """Text that shows as itself at a prompt."""

    def __repr__(self) -> str:
        return str(self)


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
