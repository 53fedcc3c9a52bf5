"""What the experiment scripts share: their common options, and writing a CSV and a PNG."""

import argparse
import csv
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure


def make_parser(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.ArgumentDefaultsHelpFormatter
    )
    parser.add_argument("--seed", type=int, default=0, help="the seed")
    parser.add_argument("--out", type=Path, default=Path("results"), help="the output folder")
    return parser


def make_figure(rows: int, columns: int, min_width: float = 6) -> tuple[Figure, Any]:
    figure = Figure(figsize=(max(4.8 * columns, min_width), 4.5 * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False).ravel()


def ticks_at(ax: Axes, values: list[int]) -> None:
    """Label a log x axis at the values that were run, as many as there is room for."""
    low, high = min(values) / 1.4, max(values) * 1.4
    ticks: list[int] = []
    for value in sorted(values):
        if not ticks or value / ticks[-1] > (high / low) ** (len(f"{value:,}") / 35):
            ticks.append(value)
    ax.set_xticks(ticks, [f"{tick:,}" for tick in ticks])
    ax.set_xticks([], minor=True)
    ax.set_xlim(low, high)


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
