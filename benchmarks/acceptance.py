"""Measured acceptance rates beside theory, as the dimension grows.

By default the target is N(0, I) and the proposal N(0, ratio^2 I). A rate too small to count within
the budget is estimated as Z / M by `log_acceptance_rate`, and is marked so. With
--orthant, the target is a normal with all correlations 1/2, cut to x >= 0.
"""

import argparse
import importlib
import math
import os
import sys
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from acceptance_picture import Row, draw
from experiment import make_parser, write
from scipy import special, stats
from tqdm import tqdm

import jaxmc as mc

MIN_COUNTED = 10
MAX_CHECKED_DIM = 1000  # The limit of `sample_posterior`.
PLAIN, TILTED = "orthant, plain", "orthant, tilted"


class Case(NamedTuple):
    family: str
    dim: int
    ratio: float | str
    log_target: Any
    proposal: Any
    log_bound: float | None = None
    log_rate: float = math.nan  # In theory, as is the next.
    log_efficiency: float = math.nan


def in_ball(x: jax.Array) -> jax.Array:
    return jnp.where(x @ x < 1, 0.0, -jnp.inf)


def load(name: str) -> Any:
    module, _, function = name.partition(":")
    sys.path.insert(0, os.getcwd())
    try:
        return getattr(importlib.import_module(module), function)
    except (ImportError, AttributeError) as error:
        sys.exit(f"cannot load {name!r} as module:function: {error}")


def cases(options: argparse.Namespace) -> Iterator[Case]:
    for dim in options.dims:
        zeros = np.zeros(dim)
        if options.target:
            yield Case(options.target, dim, "", load(options.target), load(options.proposal)(dim))
        elif options.orthant:
            yield from (Case(family, dim, "", None, None) for family in (PLAIN, TILTED))
        elif options.ball:
            log_bound = dim * math.log(2)
            log_rate = dim / 2 * math.log(math.pi) - math.lgamma(dim / 2 + 1) - log_bound
            cube = mc.Uniform(zeros - 1, 1)
            yield Case("ball in cube", dim, "", in_ball, cube, log_bound, log_rate, log_rate)
        else:
            for s in options.ratios:
                logs = (
                    dim * math.log(s),
                    -dim * math.log(s),
                    dim * math.log((2 * s**2 - 1) ** 0.5 / s**2),
                )
                yield Case(
                    "Gaussian", dim, s, mc.Normal(zeros).log_prob, mc.Normal(zeros, s), *logs
                )


def counted(accepted: int, proposed: int) -> tuple[str, float, float, float]:
    interval = stats.binomtest(accepted, proposed).proportion_ci()
    return "counted", math.log(accepted / proposed), *np.log(interval)


def log_rate_of(
    key: jax.Array, case: Case, options: argparse.Namespace
) -> tuple[str, float, float, float, int, int]:
    """The method, the log rate with its 95% interval, and the counts if any were made."""
    problem, (first, second) = (case.log_target, case.proposal), jax.random.split(key)
    # No point of a large cube finds the ball, so start from a normal of about the ball's radius.
    near = mc.Normal(np.zeros(case.dim), case.dim**-0.5) if case.log_target is in_ball else None
    rate = mc.log_acceptance_rate(
        first,
        *problem,
        log_bound=case.log_bound,
        num_samples=options.draws,
        max_proposals=max(int(options.budget) // case.dim, 1),
        start=near if case.dim <= MAX_CHECKED_DIM else None,
        throw=False,
    )
    if rate.status == mc.Status.BUDGET_EXHAUSTED and case.dim > MAX_CHECKED_DIM:
        tempered = mc.smc_sample(second, case.log_target, near or case.proposal, options.particles)
        logs = tempered.log_normalizer - rate.log_bound
        return "estimated by tempering alone", float(logs), *map(float, logs.interval()), 0, 0
    rate.check()
    method = str(rate.method) + (", in doubt" if rate.doubt else "")
    counts = (options.draws, int(rate.num_evals)) if rate.was_counted else (0, 0)
    return method, float(rate), *map(float, rate.interval()), *counts


def from_log(log_value: float) -> str:
    """A number that may be far too small for a float, so that it never prints as zero."""
    if math.isnan(log_value):
        return ""
    exponent = math.floor(log_value / math.log(10))
    return f"{math.exp(log_value - exponent * math.log(10)):.4f}e{exponent:+03d}"


def measure(key: jax.Array, case: Case, options: argparse.Namespace) -> Row:
    first, second = jax.random.split(key)
    weighted = mc.importance_sample(
        first, case.log_target, case.proposal, options.weights, throw=False
    )
    row = as_row(case, *log_rate_of(second, case, options))
    if weighted.status == mc.Status.OK:
        row["ess_per_draw"] = float(weighted.ess) / options.weights
        row["pareto_k"] = float(weighted.pareto_k)
        row["ess_is_reliable"] = not weighted.doubt and row["pareto_k"] < 0.5
    return row


def as_row(
    case: Case, method: str, rate: float, low: float, high: float, accepted: int, proposed: int
) -> Row:
    return {
        "family": case.family,
        "dim": case.dim,
        "ratio": case.ratio,
        "status": "OK",
        "acceptance": from_log(rate),
        "lower": from_log(low),
        "upper": from_log(high),
        "theory": from_log(case.log_rate),
        "method": method,
        "counts": f"{accepted} of {proposed}" if accepted else "",
        "ess_per_draw": "",
        "ess_theory": from_log(case.log_efficiency),
        "pareto_k": "",
        "ess_is_reliable": "",
    }


def measure_orthant(key: jax.Array, case: Case, options: argparse.Namespace) -> Row:
    """Plain rejection accepts the orthant's probability; tilting, that over its bound."""
    dim = case.dim
    cov, keys = 0.5 + 0.5 * np.eye(dim), jax.random.split(key)
    limits, budget = (options.limit, np.inf), max(int(options.budget) // dim, 1)
    settings = {"max_proposals": budget, "throw": False}
    estimate = mc.gaussian_log_probability(keys[0], 0, cov, *limits, options.weights)
    if case.family == TILTED:
        result = mc.truncated_gaussian_sample(keys[1], 0, cov, *limits, options.draws, **settings)
    else:
        is_hopeless = estimate.value + math.log(budget) < 0
        normal, settings["max_proposals"] = (
            mc.MultivariateNormal(0, cov),
            1 if is_hopeless else budget,
        )
        result = mc.sample_where(
            keys[1], lambda x: jnp.all(x >= options.limit), normal, options.draws, **settings
        )
    accepted, proposed = int(result.num_accepted), int(result.num_proposed)
    method, logs = "estimated by tilting", (estimate.value, *estimate.interval())
    rates = [float(value - result.log_bound) for value in logs]
    if accepted >= min(MIN_COUNTED, options.draws):
        method, *rates = counted(accepted, proposed)
    theory = orthant_log_probability(dim, options.limit) - float(result.log_bound)
    return as_row(case._replace(log_rate=theory), method, *rates, accepted, proposed)


def orthant_log_probability(dim: int, limit: float) -> float:
    """Given their common factor, the coordinates are independent."""
    factor, step = np.linspace(-40, 80, 120_001, retstep=True)
    logs = stats.norm.logpdf(factor) + dim * stats.norm.logcdf(factor - limit * math.sqrt(2))
    return float(special.logsumexp(logs) + math.log(step))


def attempt(key: jax.Array, case: Case, options: argparse.Namespace) -> Row:
    """A case that fails is a row too, so that it does not cost the others."""
    try:
        return (measure_orthant if case.log_target is None else measure)(key, case, options)
    except (mc.SamplingError, ValueError) as error:
        tqdm.write(f"{case.family} in {case.dim} dimensions: {error}", sys.stderr)
        status = error.status.name if isinstance(error, mc.SamplingError) else "REFUSED"
        return {**as_row(case, "", math.nan, math.nan, math.nan, 0, 0), "status": status}


def main() -> None:
    parser = make_parser(__doc__)
    parser.add_argument(
        "--dims", type=int, nargs="+", default=[1, 10, 100, 1000], help="dimensions"
    )
    parser.add_argument(
        "--ratios",
        type=float,
        nargs="+",
        default=[1.01, 1.05, 1.1],
        help="the proposal's standard deviation over the target's",
    )
    parser.add_argument("--ball", action="store_true", help="the unit ball in its cube instead")
    parser.add_argument("--orthant", action="store_true", help="plain rejection beside tilting")
    parser.add_argument("--limit", type=float, default=0, help="the orthant's corner")
    parser.add_argument("--target", metavar="MODULE:FUNCTION", help="your log-density of one point")
    parser.add_argument("--proposal", metavar="MODULE:FUNCTION", help="maps dim to your proposal")
    parser.add_argument("--draws", type=int, default=2000, help="acceptances to count, or ESS")
    parser.add_argument("--budget", type=float, default=2e9, help="proposals x dim for each count")
    parser.add_argument("--weights", type=int, default=20_000, help="importance samples")
    parser.add_argument(
        "--particles", type=int, default=1024, help="for tempering, past 1,000 dimensions"
    )
    options = parser.parse_args()
    if bool(options.target) != bool(options.proposal):
        parser.error("--target and --proposal go together")
    if min(options.ratios) < 1 or min(options.dims) < 1:
        parser.error("--dims and --ratios must be at least 1: a narrower proposal has no bound")
    key = jax.random.key(options.seed)
    todo = enumerate(tqdm(list(cases(options)), desc="cases"))
    rows = [attempt(jax.random.fold_in(key, i), case, options) for i, case in todo]
    write(options.out, "acceptance", rows, draw(rows))


if __name__ == "__main__":
    main()
