"""Error against evaluations for a grid, Monte Carlo, Sobol points and VEGAS, with fitted slopes."""

import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
from experiment import make_figure, make_parser, write
from tqdm import tqdm

import jaxmc as mc

METHODS = {"grid": "midpoint", "Monte Carlo": "iid", "Sobol": "sobol", "VEGAS": "iid"}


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


def main() -> None:
    parser = make_parser(__doc__)
    parser.add_argument("--dims", type=int, nargs="+", default=[2, 4, 8])
    parser.add_argument(
        "--powers", type=int, nargs="+", default=[10, 13, 16], help="log2 of counts"
    )
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--repeats", type=int, default=30)
    options = parser.parse_args()
    keys = jax.random.split(jax.random.key(options.seed), options.repeats)
    figure, axes = make_figure(1, len(options.dims))
    rows, panels = [], zip(options.dims, axes, strict=True)
    for (dim, ax), method in tqdm(list(itertools.product(panels, options.methods)), desc="curves"):
        powers = [power for power in options.powers if method != "grid" or power >= dim]
        points = sorted({run(keys, method, dim, 2**power) for power in powers})
        usable = np.log([point for point in points if point[1] > 2e-7])  # Above float32's rounding.
        slope = float(np.polyfit(*usable.T, 1)[0]) if len(usable) > 1 else math.nan
        rows += [
            {"dim": dim, "method": method, "evaluations": n, "error": e, "slope": slope}
            for n, e in points
        ]
        if points:
            ax.loglog(*zip(*points, strict=True), "o-", label=f"{method}, slope {slope:.2f}")
            ax.set(xlabel="evaluations", ylabel="relative error", title=f"{dim} dimensions")
            ax.legend()
    write(options.out, "convergence", rows, figure)


if __name__ == "__main__":
    main()
