"""What the experiment scripts share: their common options, and writing a CSV and a PNG."""

import argparse
import csv
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure


def make_parser(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--seed", type=int, default=0, help="the seed (default 0)")
    parser.add_argument("--out", type=Path, default=Path("results"), help="the output folder")
    return parser


def make_figure(rows: int, columns: int) -> tuple[Figure, Any]:
    figure = Figure(figsize=(4.8 * columns, 3.8 * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False).ravel()


def write(
    folder: Path,
    name: str,
    rows: list[dict[str, Any]],
    figure: Figure | None = None,
    show: bool = True,
) -> None:
    """Write the rows and the figure, and if `show`, print the rows as a Markdown table."""
    folder.mkdir(parents=True, exist_ok=True)
    with (folder / f"{name}.csv").open("w", newline="") as file:
        writer = csv.DictWriter(file, list(rows[0]))
        writer.writeheader()
        writer.writerows(rows)
    if figure is not None:
        figure.savefig(folder / f"{name}.png", dpi=100)
    if not show:
        return
    print(f"| {' | '.join(rows[0])} |\n|{'---|' * len(rows[0])}")
    for row in rows:
        cells = (f"{cell:.4g}" if isinstance(cell, float) else str(cell) for cell in row.values())
        print(f"| {' | '.join(cells)} |")
