"""The variance that resampling adds to a mean, and its time, for each method and priority."""

import itertools
import time

import jax
import numpy as np
from experiment import make_figure, make_parser, write
from tqdm import tqdm

import jaxmc as mc

METHODS = ("multinomial", "residual", "stratified", "systematic")
PRIORITIES = {"w": 1.0, "sqrt(w)": 0.5, "1": 0.0}


def main() -> None:
    parser = make_parser(__doc__)
    parser.add_argument("--particles", type=int, default=100_000, help="the size before resampling")
    parser.add_argument("--draws", type=int, help="the size after it; None for half")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS, help="to compare")
    parser.add_argument("--repeats", type=int, default=300, help="runs for each bar")
    options = parser.parse_args()
    first, *keys = jax.random.split(jax.random.key(options.seed), options.repeats + 1)
    weighted = mc.importance_sample(
        first, mc.Normal(1, 1).log_prob, mc.Normal(0, 2), options.particles
    )
    before, draws = float(weighted.expectation()), options.draws or options.particles // 2

    rows = []
    for method, priority in tqdm(list(itertools.product(options.methods, PRIORITIES)), desc="runs"):
        log_priority = PRIORITIES[priority] * weighted.log_weights
        means, seconds = [], []
        for key in keys:
            start = time.perf_counter()
            result = mc.resample(key, weighted, draws, method=method, log_priority=log_priority)
            seconds.append(time.perf_counter() - start)  # The status check has waited for it.
            means.append(
                np.average(result.samples, weights=np.exp(result.log_weights, dtype=float))
            )
        added = float(np.mean((np.array(means) - before) ** 2)) * draws
        cost = float(np.median(seconds)) / options.particles * 1e9
        rows.append(
            {
                "method": method,
                "priority": priority,
                "added_variance_x_draws": added,
                "ns_per_particle": cost,
            }
        )

    figure, axes = make_figure(1, 2)
    labels = {
        "added_variance_x_draws": "added variance × draws",
        "ns_per_particle": "ns per particle",
    }
    for ax, (column, label) in zip(axes, labels.items(), strict=True):
        for number, priority in enumerate(PRIORITIES):
            heights = [row[column] for row in rows if row["priority"] == priority]
            ax.bar(
                np.arange(len(heights)) + (number - 1) / 4,
                heights,
                0.23,
                label=f"priority {priority}",
            )
        ax.set(xticks=range(len(options.methods)), xticklabels=options.methods, ylabel=label)
    figure.suptitle("The mean of N(1, 1), from weighted draws of N(0, 2²). w is a draw's weight")
    entries = axes[0].get_legend_handles_labels()
    figure.legend(*entries, loc="outside lower center", ncols=3, frameon=False)
    write(options.out, "resampling", rows, figure)


if __name__ == "__main__":
    main()
