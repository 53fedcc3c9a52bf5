"""Error against evaluations for a grid, Monte Carlo, Sobol points and VEGAS, with fitted slopes."""

import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from experiment import make_figure, make_parser, ticks_at, write
from matplotlib.figure import Figure
from tqdm import tqdm

import jaxmc as mc

METHODS = {"grid": "midpoint", "Monte Carlo": "iid", "Sobol": "sobol", "VEGAS": "iid"}
NAME = r"The integral of $\exp(2 x_1 + \dots + 2 x_d)$ over the unit cube"
ROUNDING = 2e-7  # Of float32. A smaller error says nothing of the slope.


def integrand(x: jax.Array) -> jax.Array:
    """Smooth, not periodic, and with integral 1 over the unit cube."""
    return jnp.prod(2 * jnp.exp(2 * x) / math.expm1(2))


def run(keys: jax.Array, method: str, dim: int, count: int) -> tuple[int, float]:
    """The evaluations spent, and the root mean square error over the keys."""
    adapting = count // 4 if method == "VEGAS" else 0

    def once(key: jax.Array) -> mc.Estimate:
        first, second = jax.random.split(key)
        proposal = mc.Uniform(np.zeros(dim), 1)
        if adapting:
            proposal = mc.vegas_proposal(first, integrand, np.zeros(dim), 1, adapting)
        return mc.integrate(second, integrand, proposal, count - adapting, points=METHODS[method])

    results = jax.lax.map(once, keys[:1] if method == "grid" else keys).check()
    errors = np.asarray(results.value, float) - 1
    return int(results.num_evals[0]) + adapting, float(np.sqrt(np.mean(errors**2)))


def draw(rows: list[dict[str, Any]], counts: list[int]) -> Figure:
    dims = list(dict.fromkeys(row["dim"] for row in rows))
    figure, axes = make_figure(1, len(dims))
    figure.suptitle(NAME)
    for dim, ax in zip(dims, axes, strict=True):
        here = [row for row in rows if row["dim"] == dim]
        errors = [max(row["error"], ROUNDING / 4) for row in here]
        for number, method in enumerate(METHODS):
            own = [i for i, row in enumerate(here) if row["method"] == method]
            if own:
                slope = here[own[0]]["slope"]
                label = method + ("" if slope == "" else f", slope {slope:.2f}")
                spent = [here[i]["evaluations"] for i in own]
                ax.loglog(spent, [errors[i] for i in own], "o-", color=f"C{number}", label=label)
        # Whole decades, so that there are always labels.
        decades = math.floor(math.log10(min(errors))), math.floor(math.log10(max(errors))) + 1
        title = f"{dim} dimension{'s' * (dim > 1)}"
        ax.set(xlabel="evaluations", ylabel="relative error (root mean square)", title=title)
        ax.set_ylim(10.0 ** decades[0], 10.0 ** decades[1])
        ax.yaxis.set_minor_formatter("")
        ticks_at(ax, [*counts, min(row["evaluations"] for row in here)])
        ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.17), ncols=2, frameon=False)
    return figure


def main() -> None:
    parser = make_parser(__doc__)
    parser.add_argument("--dims", type=int, nargs="+", default=[2, 4, 8], help="dimensions")
    parser.add_argument(
        "--powers", type=int, nargs="+", default=[10, 13, 16], help="log2 of counts"
    )
    parser.add_argument(
        "--methods", nargs="+", choices=METHODS, default=list(METHODS), help="to compare"
    )
    parser.add_argument("--repeats", type=int, default=30, help="runs for each point")
    options = parser.parse_args()
    keys = jax.random.split(jax.random.key(options.seed), options.repeats)
    rows = []
    for dim, method in tqdm(list(itertools.product(options.dims, options.methods)), desc="curves"):
        powers = [power for power in options.powers if method != "grid" or power >= dim]
        points = sorted({run(keys, method, dim, 2**power) for power in powers})
        usable = np.log([point for point in points if point[1] > ROUNDING])
        slope = float(np.polyfit(*usable.T, 1)[0]) if len(usable) > 1 else ""
        rows += [
            {"dim": dim, "method": method, "evaluations": n, "error": e, "slope": slope}
            for n, e in points
        ]
    if not rows:
        parser.error("a grid needs a power of at least its dimension")
    write(options.out, "convergence", rows, draw(rows, [2**power for power in options.powers]))


if __name__ == "__main__":
    main()
