"""Measured acceptance rates beside theory, as the dimension grows.

By default the target is N(0, I) and the proposal N(0, ratio^2 I). A rate too small to count within
the budget is estimated as Z / M, by importance sampling or tempering, and is marked so.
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
from experiment import make_figure, make_parser, write
from scipy import stats
from tqdm import tqdm

import jaxmc as mc

MIN_COUNTED = 10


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


def log_rate_of(
    key: jax.Array, case: Case, weighted: mc.WeightedSample, options: argparse.Namespace
) -> tuple[str, float, float, float, int, int]:
    """The method, the log rate with its 95% interval, and the counts if any were made."""
    keys = jax.random.split(key, 3)
    log_bound = case.log_bound
    if log_bound is None:
        log_bound = float(mc.find_log_bound(keys[0], case.log_target, case.proposal))
    budget, accepted, proposed = max(int(options.budget) // case.dim, 1), 0, 0
    rough = float(jax.nn.logsumexp(weighted.log_weights)) - math.log(options.weights) - log_bound
    if not rough + math.log(budget) < 0:  # Skip the count where it is plainly hopeless.
        settings = {"log_bound": log_bound, "max_proposals": budget, "throw": False}
        result = mc.rejection_sample(
            keys[1], case.log_target, case.proposal, options.draws, **settings
        )
        if result.status != mc.Status.BUDGET_EXHAUSTED:
            result.check()
        accepted, proposed = int(result.num_accepted), int(result.num_proposed)
    if accepted >= min(MIN_COUNTED, options.draws):
        interval = stats.binomtest(accepted, proposed).proportion_ci()
        return "counted", math.log(accepted / proposed), *np.log(interval), accepted, proposed

    if weighted.ess > 100 and weighted.pareto_k < 0.5:
        method, estimate = "estimated by importance sampling", weighted.log_normalizer
    elif case.log_target is in_ball:
        # No point of the cube finds the ball, so weigh from a normal of about the ball's radius.
        normal = mc.Normal(np.zeros(case.dim), case.dim**-0.5)
        method = "estimated by importance sampling"
        estimate = mc.log_normalizer(keys[2], in_ball, normal, options.weights)
    else:
        method = "estimated by tempering"
        estimate = mc.smc_sample(
            keys[2], case.log_target, case.proposal, options.particles
        ).log_normalizer
    logs = (float(value) - log_bound for value in (estimate.value, *estimate.interval()))
    return method, *logs, accepted, proposed


def from_log(log_value: float) -> str:
    """A number that may be far too small for a float, so that it never prints as zero."""
    if math.isnan(log_value):
        return ""
    exponent = math.floor(log_value / math.log(10))
    return f"{math.exp(log_value - exponent * math.log(10)):.4f}e{exponent:+03d}"


def measure(key: jax.Array, case: Case, options: argparse.Namespace) -> dict[str, Any]:
    first, second = jax.random.split(key)
    weighted = mc.importance_sample(
        first, case.log_target, case.proposal, options.weights, throw=False
    )
    method, rate, low, high, accepted, proposed = log_rate_of(second, case, weighted, options)
    has_weights = weighted.status == mc.Status.OK
    return {
        "family": case.family,
        "dim": case.dim,
        "ratio": case.ratio,
        "acceptance": from_log(rate),
        "lower": from_log(low),
        "upper": from_log(high),
        "theory": from_log(case.log_rate),
        "method": method,
        "counts": f"{accepted} of {proposed}" if accepted else "",
        "ess_per_draw": float(weighted.ess) / options.weights if has_weights else "",
        "ess_theory": from_log(case.log_efficiency),
        "pareto_k": float(weighted.pareto_k) if has_weights else "",
    }


def log10(text: Any) -> float:
    mantissa, _, exponent = str(text).partition("e")
    return math.log10(float(mantissa)) + int(exponent or 0) if mantissa else math.nan


def draw(rows: list[dict[str, Any]]) -> Any:
    figure, (left, right) = make_figure(1, 2)
    for number, ratio in enumerate(dict.fromkeys(row["ratio"] for row in rows)):
        own, colour = [row for row in rows if row["ratio"] == ratio], f"C{number}"
        dims, label = [row["dim"] for row in own], f"ratio {ratio}" if ratio else own[0]["family"]
        left.plot(dims, [log10(row["theory"]) for row in own], color=colour, label=label)
        right.plot(dims, [log10(row["ess_theory"]) for row in own], color=colour, label=label)
        right.plot(dims, [log10(row["ess_per_draw"]) for row in own], "o", color=colour)
        for row in own:
            face = colour if row["method"] == "counted" else "white"
            left.vlines(row["dim"], log10(row["lower"]), log10(row["upper"]), color=colour)
            left.plot(row["dim"], log10(row["acceptance"]), "o", color=colour, markerfacecolor=face)
    left.set(ylabel="log10 acceptance rate", title="Lines: theory. Hollow: estimated")
    right.set(ylabel="log10 ESS / n", title="Importance sampling")
    for ax in (left, right):
        ax.set_yscale("symlog", linthresh=0.01)
        ax.set(xscale="log", xlabel="dimension")
        ax.yaxis.set_major_formatter("{x:g}")
        ax.legend()
    return figure


def main() -> None:
    parser = make_parser(__doc__)
    parser.add_argument("--dims", type=int, nargs="+", default=[1, 10, 100, 1000])
    parser.add_argument("--ratios", type=float, nargs="+", default=[1.01, 1.05, 1.1])
    parser.add_argument("--ball", action="store_true", help="the unit ball in its cube instead")
    parser.add_argument("--target", metavar="MODULE:FUNCTION", help="your log-density of one point")
    parser.add_argument("--proposal", metavar="MODULE:FUNCTION", help="maps dim to your proposal")
    parser.add_argument("--draws", type=int, default=2000, help="accepted draws to stop at")
    parser.add_argument("--budget", type=float, default=2e9, help="proposals x dim for each count")
    parser.add_argument("--weights", type=int, default=20_000, help="importance samples")
    parser.add_argument("--particles", type=int, default=1024, help="particles for tempering")
    options = parser.parse_args()
    if bool(options.target) != bool(options.proposal):
        parser.error("--target and --proposal go together")
    if min(options.ratios) < 1 or min(options.dims) < 1:
        parser.error("--dims and --ratios must be at least 1: a narrower proposal has no bound")
    key = jax.random.key(options.seed)
    todo = tqdm(list(cases(options)), desc="cases")
    rows = [measure(jax.random.fold_in(key, i), case, options) for i, case in enumerate(todo)]
    write(options.out, "acceptance", rows, draw(rows))


if __name__ == "__main__":
    main()
