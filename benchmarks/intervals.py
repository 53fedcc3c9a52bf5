"""The calibration study: how often a 95% interval misses the truth with no warning."""

import jax
from calibration import (
    ESTIMATORS,
    NAMES,
    POINTS,
    SAMPLES,
    Cell,
    estimator_row,
    genz_row,
    sample_row,
)
from experiment import make_parser, write
from tqdm import tqdm


def worst(rows: list[dict[str, Cell]]) -> dict[str, str]:
    """For each integrand, the highest percentage of silent misses, and of warnings if any."""
    texts = {}
    for name in NAMES:
        missed, warned = (max(row[name][field] for row in rows) for field in (0, 1))
        texts[name] = f"{100 * missed:.1f}" + (f" ({100 * warned:.0f})" if warned >= 0.005 else "")
    return texts


def main() -> None:
    parser = make_parser(__doc__)
    parser.add_argument("--repeats", type=int, default=1000, help="runs for each cell")
    parser.add_argument("--only", default="", help="run only the methods whose name contains this")
    options = parser.parse_args()
    keys = jax.random.split(jax.random.key(options.seed), options.repeats)
    jobs = [(name, points) for name in ESTIMATORS for points in POINTS]
    jobs = [job for job in [*jobs, *((name, "") for name in SAMPLES)] if options.only in job[0]]
    rows = {
        (name, points): estimator_row(name, points, keys) if points else sample_row(name, keys)
        for name, points in tqdm(jobs, desc="rows")
    }
    genz = {("Genz", points): genz_row(points, keys) for points in POINTS if options.only in "Genz"}
    cells = [
        {"method": name, "points": points, "integrand": integrand, **cell._asdict()}
        for (name, points), row in (rows | genz).items()
        for integrand, cell in row.items()
    ]
    write(options.out, "calibration", cells, show=False)
    methods: dict[str, list[dict[str, Cell]]] = {}
    for (name, _), row in rows.items():
        methods.setdefault(name.split("; iid")[0].split("; sobol")[0], []).append(row)
    if methods:
        write(
            options.out,
            "worst",
            [{"method": name, **worst(each)} for name, each in methods.items()],
        )


if __name__ == "__main__":
    main()
