"""A solver that JAX cannot trace, run on several processes, with an input from SciPy."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from scipy import integrate, stats


def amount_left(rate: float) -> float:
    """Solve y' = -rate y^2 from y(0) = 1, up to time 1. The solution is 1 / (1 + rate)."""
    return integrate.solve_ivp(lambda t, y: -rate * y**2, (0, 1), [1.0], rtol=1e-7).y[0, -1]


def main() -> None:
    # Each worker imports this file, and has no need of JAX.
    from _report import fresh_key, show

    import jaxmc as mc

    # JAX runs threads, which a forked process would inherit in a broken state. So spawn them.
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as workers:

        def solve_all(rates: np.ndarray) -> list[float]:
            return list(workers.map(amount_left, rates, chunksize=32))

        solver = mc.from_numpy(solve_all, batched=True)
        mean = mc.expectation(fresh_key(), solver, stats.uniform(0, 2), 512, points="sobol")
    show(f"mean amount left, from {mean.num_evals} solutions", mean, np.log(3) / 2)


if __name__ == "__main__":
    main()
