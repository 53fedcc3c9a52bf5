"""The coverage and width of error bars, on the integrands that they were tuned on and on others.

The fitted constants of `jaxmc/_numerics/error_bars/inflation.py` come from the tuning set alone.
Every held-out integrand is smooth or kinked, so its intervals should miss about 5% of the time.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from calibration import POINTS, Cell, score
from experiment import make_parser, write
from jax import Array
from scipy import special, stats
from tqdm import tqdm

import jaxmc as mc


class Problem(NamedTuple):
    f: Callable[[Array], Array]
    distribution: mc.Distribution
    truth: float


def _mean(f: Callable[[Array], Array], grid: np.ndarray, density: np.ndarray) -> float:
    with jax.enable_x64(True):
        return float(np.average(np.asarray(f(jnp.asarray(grid))), weights=density))


def of_normal(f: Callable[[Array], Array], dim: int = 1) -> Problem:
    """`f` of a standard normal, which is the scaled sum of `dim` coordinates."""
    grid = np.linspace(-20, 20, 800_001)
    truth = _mean(f, grid, stats.norm.pdf(grid))
    return Problem(lambda x: f(x.sum() / dim**0.5), mc.Normal(np.zeros(dim), 1), truth)


def on_cube(f: Callable[[Array], Array], dim: int = 1) -> Problem:
    """The product of `f` over the coordinates of the unit cube."""
    grid = (np.arange(10**6) + 0.5) / 10**6
    truth = _mean(f, grid, np.ones_like(grid)) ** dim
    return Problem(lambda x: f(x).prod(), mc.Uniform(np.zeros(dim), 1), truth)


def tuning() -> dict[str, Problem]:
    functions = {
        "exp(z / 2)": lambda z: jnp.exp(z / 2),
        "exp(z)": jnp.exp,
        "exp(1.5 z)": lambda z: jnp.exp(1.5 * z),
        "exp(0.2 z²)": lambda z: jnp.exp(0.2 * z * z),
        "exp(0.375 z²)": lambda z: jnp.exp(0.375 * z * z),
        "z": lambda z: z,
        "z²": jnp.square,
        "z³": lambda z: z**3,
        "cos z": jnp.cos,
        "sigmoid": lambda z: jax.nn.sigmoid(z + 0.5),
        "bump": lambda z: jnp.exp(-((z - 0.7) ** 2)),
        "peak": lambda z: jnp.exp(-200 * z * z),
        "log(1 + z²)": lambda z: jnp.log1p(z * z),
        "call": lambda z: jnp.maximum(jnp.exp(0.3 * z) - math.exp(0.3), 0),
        "call at the money": lambda z: jnp.maximum(jnp.exp(0.2 * z) - 1, 0),
        "put": lambda z: jnp.maximum(1 - jnp.exp(0.4 * z), 0),
        "max(z - 2, 0)": lambda z: jnp.maximum(z - 2, 0),
        "abs(z - 0.3)": lambda z: jnp.abs(z - 0.3),
        "clip": lambda z: jnp.clip(z, -0.5, 1.2),
    }
    factors = {
        "exp(u)": jnp.exp,
        "sin(3 u)": lambda u: jnp.sin(3 * u),
        "0.5 + abs(u - 0.37)": lambda u: 0.5 + jnp.abs(u - 0.37),
        "1 + max(u - 0.6, 0)": lambda u: 1 + jnp.maximum(u - 0.6, 0),
        "Lorentzian": lambda u: 1 / (1 + 9 * (u - 0.4) ** 2),
        "sqrt(u)": jnp.sqrt,
        "0.5 + u²": lambda u: 0.5 + u * u,
    }
    return {
        f"{name}, {dim}-D": make(f, dim)
        for make, table in ((of_normal, functions), (on_cube, factors))
        for name, f in table.items()
        for dim in (1, 3, 8)
    }


def held_out() -> dict[str, Problem]:
    steps, volatility = 6, 0.25
    spread = volatility * math.sqrt((steps + 1) * (2 * steps + 1) / 6) / steps

    def asian_call(x: Array) -> Array:
        return jnp.maximum(jnp.exp(volatility * jnp.cumsum(x).mean() / steps**0.5) - 1, 0)

    def ishigami(x: Array) -> Array:
        return jnp.sin(x[0]) * (1 + 0.1 * x[2] ** 4) + 7 * jnp.sin(x[1]) ** 2

    def normal(dim: int) -> mc.Normal:
        return mc.Normal(np.zeros(dim), 1)

    asian = math.exp(spread**2 / 2) * stats.norm.cdf(spread) - 0.5
    return {
        "softplus": of_normal(lambda z: jax.nn.softplus(2 * z - 1)),
        "cosh": of_normal(lambda z: jnp.cosh(0.6 * z)),
        "straddle": of_normal(lambda z: jnp.abs(jnp.exp(0.25 * z) - 1.1)),
        "arctan, 2-D": of_normal(lambda z: jnp.arctan(z + 1), 2),
        "log-normal, 5-D": of_normal(lambda z: jnp.exp(0.4 * z), 5),
        "power of an exponential": Problem(lambda x: x**1.5, mc.Exponential(), special.gamma(2.5)),
        "stop-loss": Problem(lambda x: jnp.maximum(x - 1, 0), mc.Exponential(), math.exp(-1)),
        "Asian call, 6-D": Problem(asian_call, normal(steps), asian),
        "largest of 3 normals": Problem(jnp.max, normal(3), 1.5 / math.sqrt(math.pi)),
        "length, 3-D": Problem(jnp.linalg.norm, normal(3), math.sqrt(8 / math.pi)),
        "Ishigami, 3-D": Problem(ishigami, mc.Uniform(np.full(3, -np.pi), np.pi), 3.5),
        "least of 4 uniforms": Problem(jnp.min, mc.Uniform(np.zeros(4), 1), 0.2),
        "Sobol's g, 4-D": on_cube(lambda u: (jnp.abs(4 * u - 2) + 1) / 2, 4),
        "1 / (1 + u), 2-D": on_cube(lambda u: 1 / (1 + u), 2),
    }


def cell(problem: Problem, points: str, count: int, keys: Array) -> Cell:
    run = functools.partial(
        mc.expectation,
        f=problem.f,
        distribution=problem.distribution,
        num_samples=count,
        points=points,
    )
    return score(jax.jit(lambda keys: jax.lax.map(run, keys))(keys), problem.truth)


def main() -> None:
    parser = make_parser(__doc__)
    parser.add_argument("--tuning", action="store_true", help="run the tuning set instead")
    parser.add_argument("--repeats", type=int, default=2000, help="runs for each cell")
    parser.add_argument("--count", type=int, default=4096, help="points in each run")
    parser.add_argument("--points", nargs="+", default=POINTS, help="the kinds of points")
    options = parser.parse_args()
    keys = jax.random.split(jax.random.key(options.seed), options.repeats)
    rows = []
    for name, problem in tqdm((tuning() if options.tuning else held_out()).items()):
        cells = {points: cell(problem, points, options.count, keys) for points in options.points}
        texts = {p: f"{100 * c.silent_misses:.1f} ({c.width:.1f})" for p, c in cells.items()}
        rows.append({"integrand": name, **texts})
    write(options.out, "inflation", rows)


if __name__ == "__main__":
    main()
