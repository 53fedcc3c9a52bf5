"""Print the manual's tables of acceptance rates, for box envelopes or for truncated Gaussians."""

import argparse
import math

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxmc as mc


def envelope_table() -> None:
    """The rate is the target's integral over the envelope's, so no draws are needed."""
    dims, rates = range(1, 9), []
    for dim in dims:
        envelope = mc.box_envelope(lambda x: -0.5 * jnp.sum(x**2), np.full(dim, -10.0), 10)
        rates.append(math.exp(dim / 2 * math.log(2 * math.pi) - envelope.log_bound))
    print("| dimensions |", " | ".join(map(str, dims)), "|")
    print("|---|" + "--:|" * len(dims))
    print("| accepted |", " | ".join(f"{100 * rate:.4g}%" for rate in rates), "|")


def gaussian_table() -> None:
    def equal(dim: int) -> np.ndarray:
        return 0.5 + 0.5 * np.eye(dim)

    banded = 0.5 ** np.abs(np.subtract.outer(range(100), range(100)))
    rotation = stats.ortho_group.rvs(50, random_state=0)
    skewed = rotation @ np.diag(np.geomspace(1e-4, 1, 50)) @ rotation.T
    print("| covariance | dimensions | limits | probability | accepted |\n|---|--:|---|--:|--:|")
    for name, cov, lower, upper in [
        ("all correlations ½", equal(100), 0, np.inf),
        ("all correlations ½", equal(100), 3, np.inf),
        ("all correlations ½", equal(1000), 0, np.inf),
        ("the inverse of that", np.linalg.inv(equal(50)), 0.5, 1),
        ("the inverse of an AR(1) correlation matrix", np.linalg.inv(banded), 0, 1),
        ("random, with condition number 10,000", skewed, 0, np.inf),
    ]:
        result = mc.truncated_gaussian_sample(jax.random.key(0), 0, cov, lower, upper, 2000)
        probability, rate = math.exp(result.log_normalizer.value), 100 * result.acceptance_rate
        limits = f"above {lower}" if upper == np.inf else f"{lower} to {upper}"
        print(f"| {name} | {len(cov):,} | {limits} | {probability:.1g} | {rate:.2g}% |")


def main() -> None:
    tables = {"envelope": envelope_table, "gaussian": gaussian_table}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=tables, help="which table")
    tables[parser.parse_args().table]()


if __name__ == "__main__":
    main()
