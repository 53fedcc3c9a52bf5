"""The picture of `acceptance.py`: its rows as rates against dimension."""

import math
from typing import Any

import numpy as np
from experiment import make_figure, ticks_at
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

Row = dict[str, Any]
FLOOR = -200  # The log10 of the least rate that an axis shows.
MARKS: dict[str, dict[str, Any]] = {
    "theory": {"linestyle": "-"},
    "measured": {"marker": "o"},
    "estimated: too rare to count": {"marker": "o", "markerfacecolor": "white"},
    "unreliable ESS": {"marker": "x", "markersize": 8, "markeredgewidth": 2},
    f"below 1e{FLOOR}": {"marker": "v"},
}
TITLES = {
    "Gaussian": "Target N(0, I). The ratio is the proposal's standard deviation over the target's",
    "ball in cube": "Target: the unit ball. Proposal: the cube around it",
    "orthant": "Target: a normal with all correlations ½, cut to an orthant",
}


def log10(text: Any) -> float:
    """Of a cell, whose number may be too small for a float."""
    mantissa, _, exponent = str(text).partition("e")
    return math.log10(float(mantissa)) + int(exponent or 0) if mantissa else math.nan


class Panel:
    def __init__(self, ax: Axes, marks: set[str]) -> None:
        self.ax, self.marks, self.lowest = ax, marks, 0.0

    def plot(self, dims: Any, logs: Any, mark: str, colour: str) -> None:
        if np.isnan(logs).all():
            return
        if mark != "theory" and logs < FLOOR:
            logs, mark = FLOOR, f"below 1e{FLOOR}"
        self.marks.add(mark)
        self.lowest = min(self.lowest, max(np.nanmin(logs), FLOOR))
        rates = 10 ** np.maximum(logs, FLOOR - 50.0)
        self.ax.plot(dims, rates, color=colour, **{"linestyle": "", **MARKS[mark]})

    def theory(self, rows: list[Row], column: str, colour: str) -> None:
        known = sorted((row["dim"], log10(row[column])) for row in rows if row[column])
        if len(known) == 1:
            self.plot(known[0][0] * np.array([0.9, 1.1]), [known[0][1]] * 2, "theory", colour)
        elif known and rows[0]["family"].startswith("orthant"):  # Near a power of the dimension.
            self.plot(*zip(*known, strict=True), "theory", colour)
        elif known:
            # Between two dimensions, the log of a rate is all but straight.
            dims = np.geomspace(known[0][0], known[-1][0], 300)
            self.plot(dims, np.interp(dims, *zip(*known, strict=True)), "theory", colour)

    def finish(self, dims: list[int], title: str, label: str) -> None:
        span = max(-self.lowest, 1)
        self.ax.set(xscale="log", yscale="log", xlabel="dimension", ylabel=label, title=title)
        self.ax.set_ylim(10 ** (-1.05 * span), 10 ** (0.05 * span))
        step = next(step for step in (1, 2, 5, 10, 20, 50) if span <= 9 * step)
        decades = 10.0 ** -np.arange(0, 1.05 * span, step)
        self.ax.set_yticks([1, 0.5, 0.2, 0.1] if span == 1 else decades)
        self.ax.yaxis.set_major_formatter(
            lambda rate, _: f"{rate:.0e}" if rate < 1e-3 else f"{rate:g}"
        )
        self.ax.yaxis.set_minor_formatter("")
        self.ax.grid(alpha=0.3)
        ticks_at(self.ax, dims)


def plot_ratio(ax: Axes, row: Row, shift: float, mark: str, colour: str) -> None:
    """Plot a rate over its theory. On this scale, its 95% interval can be seen."""
    low, ratio, high = (
        10 ** min(log10(row[column]) - log10(row["theory"]), 9)
        for column in ("lower", "acceptance", "upper")
    )
    ax.vlines(row["dim"] * shift, low, high, color=colour)
    ax.plot(row["dim"] * shift, ratio, color=colour, linestyle="", **MARKS[mark])


def draw(rows: list[Row]) -> Figure:
    has_weights = any(row["ess_per_draw"] or row["ess_theory"] for row in rows)
    has_theory = any(row["theory"] for row in rows)
    figure, all_axes = make_figure(1, 1 + has_theory + has_weights, min_width=8)
    axes = list(all_axes)
    ratios = axes.pop(1) if has_theory else None
    marks: set[str] = set()
    rates, *others = (Panel(ax, marks) for ax in axes)
    labels = [f"ratio {row['ratio']}" if row["ratio"] else row["family"] for row in rows]
    handles = []
    for number, label in enumerate(dict.fromkeys(labels)):
        own, colour = [r for r, its in zip(rows, labels, strict=True) if its == label], f"C{number}"
        handles.append(Line2D([], [], color=colour, marker="s", linestyle="", label=label))
        rates.theory(own, "theory", colour)
        for row in own:
            mark = (
                "measured"
                if row["method"].startswith("counted")
                else "estimated: too rare to count"
            )
            rates.plot(row["dim"], log10(row["acceptance"]), mark, colour)
            ends = (10 ** max(log10(row[end]), FLOOR) for end in ("lower", "upper"))
            rates.ax.vlines(row["dim"], *ends, color=colour)
            if ratios is not None:  # The series are set apart, so that their bars do not overlap.
                plot_ratio(ratios, row, 1.15 ** (number - (len(set(labels)) - 1) / 2), mark, colour)
        for sizes in others:
            sizes.theory(own, "ess_theory", colour)
            for row in own:
                mark = "measured" if row["ess_is_reliable"] else "unreliable ESS"
                sizes.plot(row["dim"], log10(row["ess_per_draw"]), mark, colour)

    dims = [row["dim"] for row in rows]
    rates.finish(dims, "Rejection sampling", "acceptance rate")
    if ratios is not None:
        ratios.axhline(1, color="k", linewidth=0.8)
        ratios.set(xscale="log", xlabel="dimension", ylabel="rate / theory, with 95% interval")
        ratios.set_title("Its ratio to theory")
        ticks_at(ratios, dims)
    for sizes in others:
        sizes.finish(dims, "Importance sampling", "effective sample size per draw")
    for row in rows:
        if row["status"] != "OK":
            place = {"xycoords": ("data", "axes fraction"), "rotation": 90, "ha": "center"}
            rates.ax.annotate(row["status"], (row["dim"], 0.03), fontsize=8, **place)
    for mark in (mark for mark in MARKS if mark in marks):
        handles.append(Line2D([], [], color="k", label=mark, **{"linestyle": "", **MARKS[mark]}))
    figure.legend(handles=handles, loc="outside lower center", ncols=4, frameon=False)
    family = rows[0]["family"]
    figure.suptitle(TITLES.get(family.split(",")[0], f"Target: {family}"), fontsize=11)
    return figure
