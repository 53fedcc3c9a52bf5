"""Check `sample_posterior` on problems with known answers, and time it beside its peers.

    python benchmarks/posterior.py accuracy [NAME ...]   every problem, over ten keys
    python benchmarks/posterior.py nuts [NAME ...]       beside NumPyro's NUTS, cold and compiled
    python benchmarks/posterior.py nautilus [NAME ...]   beside nautilus, on time and evaluations

The posteriors of posteriordb run in float64, and only if JAXMC_DATA names a folder that holds
`posteriordb.json`: for each model its "data", its "reference" moments, and any "log_evidence".
"""

import argparse
import functools
import json
import os
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from evidence_problems import HIERARCHIES, PROBLEMS
from jax import Array
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS
from posteriordb_models import MODELS
from scipy import stats

import jaxmc as mc

MAY_BE_DOUBTED = ("accel_gp", "many_wells", "spike")
# For nautilus, each prior as a map from the unit cube.
FROM_CUBE = {
    "rosenbrock_pairs": lambda u: 3 * stats.norm.ppf(u),
    "egg_box": lambda u: 10 * np.pi * u,
    "rosenbrock_chain": lambda u: 10 * u - 5,
}


class Case(NamedTuple):
    model: Callable[[], None]  # For NumPyro.
    sample: Callable[[Array], mc.PosteriorResult]
    log_evidence: float | None
    moments: dict[str, dict[str, list[float]]]


@functools.cache
def database() -> dict[str, dict]:
    path = Path(os.environ.get("JAXMC_DATA", "")) / "posteriordb.json"
    if not path.exists():
        print("Skipping posteriordb, since JAXMC_DATA has no posteriordb.json.", file=sys.stderr)
    return json.loads(path.read_text()) if path.exists() else {}


def load(name: str) -> Case:
    jax.config.update("jax_enable_x64", name in MODELS)
    if name in PROBLEMS:
        problem = PROBLEMS[name]()
        return Case(
            as_model(problem.prior, problem.log_target),
            lambda key: mc.sample_posterior(key, problem.log_target, problem.prior),
            problem.log_evidence,
            {},
        )
    if name in MODELS:
        entry = database()[name]
        data = {field: jnp.asarray(x, float) for field, x in entry["data"].items()}
        model, known = functools.partial(MODELS[name], **data), entry.get("log_evidence")
        moments = entry["reference"]
    else:
        (model, known), moments = HIERARCHIES[name](), {}
    posterior = functools.cache(lambda: mc.from_numpyro(model))
    return Case(model, lambda key: mc.sample_posterior(key, posterior()), known, moments)


def as_model(prior: mc.Distribution, log_target: Callable[[Array], Array]) -> Callable[[], None]:
    """Write a target as a NumPyro model, with a site for each leaf of its points."""

    def site(path: tuple, low: Array, high: Array) -> Array:
        kinds = numpyro.distributions.constraints
        support = kinds.interval(low, high) if np.isfinite(low).all() else kinds.real
        flat = numpyro.distributions.ImproperUniform(support, np.shape(low), ())
        return numpyro.sample("x" + jax.tree_util.keystr(path), flat)

    ends = jax.tree.map(np.asarray, prior.support())
    return lambda: numpyro.factor("target", log_target(jax.tree.map_with_path(site, *ends)))


def timed(call: Callable[[], object]) -> tuple[float, object]:
    start = time.perf_counter()
    result = jax.block_until_ready(call())
    return time.perf_counter() - start, result


def accuracy(names: list[str], num_keys: int) -> None:
    print("| problem | by tempering | evaluations | error bar | most error bars off", end=" ")
    print("| worst mean, in sd | doubted | meets its goal |\n|---|--:|--:|--:|--:|--:|--:|---|")
    for name in names:
        case = load(name)
        runs = [case.sample(jax.random.key(seed)) for seed in range(num_keys)]
        trusted = [run for run in runs if not run.doubt]
        errors = [float(run.log_normalizer.stderr) for run in trusted]
        scores = [
            abs(float(run.log_normalizer.value) - case.log_evidence) / error
            for run, error in zip(trusted, errors, strict=True)
            if case.log_evidence is not None
        ]
        offsets = [
            np.max(
                np.abs(np.tensordot(run.weights, run.samples[site], 1) - np.array(known["mean"]))
                / known["sd"]
            )
            for run in trusted
            for site, known in case.moments.items()
        ]
        is_met = len(trusted) == num_keys or name in MAY_BE_DOUBTED
        is_met &= all(
            np.less(each, limit).all()
            for each, limit in ((errors, 0.05), (scores, 4), (offsets, 0.1))
        )
        worst = [f"{max(each):.2g}" if each else "" for each in (errors, scores, offsets)]
        tempered = sum(run.method == "tempering" for run in runs)
        evaluations = f"{np.median([run.num_evals for run in runs]):,.0f}"
        cells = (
            name,
            tempered,
            evaluations,
            *worst,
            num_keys - len(trusted),
            "yes" if is_met else "no",
        )
        print("|", " | ".join(map(str, cells)), "|", flush=True)


def run_nuts(case: Case) -> list[float]:
    """Return the seconds from cold, and the smallest ESS a second once compiled."""

    def run(key: Array) -> dict[str, Array]:
        mcmc = MCMC(NUTS(case.model), num_warmup=1000, num_samples=8000, progress_bar=False)
        mcmc.run(key)
        return mcmc.get_samples()

    cold = timed(lambda: run(jax.random.key(0)))[0]
    # A second call of `run` would compile again, so the compiled time is that of a whole jit.
    compiled = jax.jit(run).lower(jax.random.key(0)).compile()
    seconds, draws = timed(lambda: compiled(jax.random.key(1)))
    ess = min(np.nanmin(effective_sample_size(np.asarray(x)[None])) for x in draws.values())
    return [cold, float(ess / seconds)]


def run_jaxmc(case: Case) -> list[float]:
    """Return the seconds from cold, and the ESS a second, both eager and perhaps under jit."""

    def rate(sample: Callable[[Array], mc.PosteriorResult]) -> float:
        runs = [timed(functools.partial(sample, jax.random.key(seed))) for seed in range(1, 6)]
        return float(np.median([run.ess / seconds for seconds, run in runs]))

    cold, first = timed(lambda: case.sample(jax.random.key(0)))
    figures = [cold, rate(case.sample)]
    if first.method == "laplace":  # Otherwise tracing is too small a part of a call to matter.
        figures.append(rate(jax.jit(case.sample).lower(jax.random.key(0)).compile()))
    return figures


def beside_nuts(names: list[str]) -> None:
    print("| problem | from cold | NUTS | ESS a second | NUTS | ratio | ratio under jit |")
    print("|---|--:|--:|--:|--:|--:|--:|")
    for name in names:
        commands = ([sys.executable, __file__, who, name] for who in ("only-jaxmc", "only-nuts"))
        (cold, rate, *jitted), (peer_cold, peer_rate) = (
            json.loads(subprocess.check_output(c)) for c in commands
        )
        times, rates = f"{cold:.1f} s | {peer_cold:.1f} s", f"{rate:,.0f} | {peer_rate:,.0f}"
        ratios = f"{rate / peer_rate:.1f} | " + "".join(f"{x / peer_rate:.1f}" for x in jitted)
        print(f"| {name} | {times} | {rates} | {ratios} |", flush=True)


def beside_nautilus(names: list[str], time_limit: float) -> None:
    from nautilus import Sampler

    print("| problem | sampler | from cold | evaluations | ESS | error of log Z |")
    print("|---|---|--:|--:|--:|--:|")
    for name in names:
        case, problem = load(name), PROBLEMS[name]()
        jax.clear_caches()
        seconds, run = timed(functools.partial(case.sample, jax.random.key(0)))
        rows = {"jaxmc": (seconds, run.num_evals, run.ess, run.log_normalizer.value)}
        batched = jax.jit(jax.vmap(problem.log_likelihood))
        peer = Sampler(
            FROM_CUBE[name],
            lambda x, batched=batched: np.asarray(batched(x), float),
            n_dim=problem.prior.uniform_dim,
            vectorized=True,
            seed=0,
        )
        seconds, has_finished = timed(functools.partial(peer.run, timeout=time_limit))
        label = "nautilus" if has_finished else "nautilus, stopped early"
        rows[label] = seconds, peer.n_like, peer.n_eff, peer.log_z
        for who, (seconds, count, ess, value) in rows.items():
            error = float(value) - problem.log_evidence
            print(
                f"| {name} | {who} | {seconds:.1f} s | {count:,.0f} | {ess:,.0f} | {error:+.3f} |",
                flush=True,
            )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument(
        "table", choices=["accuracy", "nuts", "nautilus", "only-jaxmc", "only-nuts"]
    )
    parser.add_argument("names", nargs="*")
    parser.add_argument("--keys", type=int, default=10, help="for accuracy (default: %(default)s)")
    parser.add_argument(
        "--seconds", type=int, default=900, help="for nautilus (default: %(default)s)"
    )
    options = parser.parse_args()
    warnings.simplefilter("ignore", mc.SamplingWarning)
    names = options.names or [*(n for n in MODELS if n in database()), *HIERARCHIES, *PROBLEMS]
    if options.table == "accuracy":
        accuracy(names, options.keys)
    elif options.table == "nuts":
        beside_nuts([name for name in names if name not in MAY_BE_DOUBTED])
    elif options.table == "nautilus":
        beside_nautilus(options.names or list(FROM_CUBE), options.seconds)
    else:
        run = run_nuts if options.table == "only-nuts" else run_jaxmc
        print(json.dumps(run(load(names[0]))))


if __name__ == "__main__":
    main()
