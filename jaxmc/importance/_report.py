"""A sample's figures as a table of text."""

from collections.abc import Sequence

import jax
import numpy as np

from jaxmc._core.types import PyTree

_MAX_TABLE_ROWS = 200


class Summary(str):
    """Text that shows as itself at a prompt."""

    def __repr__(self) -> str:
        return str(self)


def tabulate(headings: Sequence[str], columns: Sequence[PyTree], footer: Sequence[str]) -> Summary:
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
