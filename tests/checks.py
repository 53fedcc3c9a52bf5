"""Statistical checks with thresholds from theory, and targets that several tests share."""

import contextlib
import math
import os
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import jaxmc as mc

ROOT = Path(__file__).parent.parent
ALPHA = 1e-5  # The chance that one check fails on a correct sampler.
KEY = jax.random.key(0)


def keys(count):
    return jax.random.split(KEY, count)


def follows(draws, cdf):
    """The Dvoretzky-Kiefer-Wolfowitz test, allowing each draw one float of rounding."""
    x = np.sort(np.asarray(draws).ravel())
    if np.isnan(x).any():
        return False
    with np.errstate(all="ignore"):
        step = np.maximum(np.nan_to_num(np.spacing(np.abs(x))), np.finfo(x.dtype).tiny)
        wide = np.clip(x, -np.finfo(x.dtype).max, np.finfo(x.dtype).max).astype(float)
        below = np.where(x == -np.inf, 0, cdf(wide - step))
        above = np.where(x == np.inf, 1, cdf(wide + step))
    ranks = np.arange(len(x)) / len(x)
    gap = max(np.max(ranks + 1 / len(x) - above), np.max(below - ranks))
    return gap < math.sqrt(math.log(2 / ALPHA) / (2 * len(x)))


def follows_counts(draws, cdf):
    """The same test for whole numbers, made continuous by spreading each over its jump."""
    k = np.asarray(draws, float).ravel()
    values, inverse = np.unique(k, return_inverse=True)
    low, high = cdf(values - 1)[inverse], cdf(values)[inverse]
    spread = low + (high - low) * np.random.default_rng(0).random(len(k))
    return follows(spread, lambda u: u)


def matches_frequencies(draws, probabilities):
    """A chi-squared test; an impossible class must never appear."""
    p = np.asarray(probabilities, float) / np.sum(probabilities, dtype=float)
    counts = np.bincount(np.asarray(draws).ravel(), minlength=len(p))
    test = stats.chisquare(counts[p > 0], p[p > 0] * counts[p > 0].sum())
    return len(counts) == len(p) and not counts[p == 0].any() and test.pvalue > ALPHA


def assert_within_error(estimate, truth, largest_error):
    """An undoubted estimate, within 4.5 standard errors, each of which is under `largest_error`.

    A correct one fails with probability 7e-6, or at most 3e-3 with an error from 8 replicates.
    """
    assert not np.any(estimate.doubt), estimate
    assert np.all(estimate.stderr < largest_error), estimate
    assert np.all(
        np.abs(np.asarray(estimate.value) - np.asarray(truth)) <= 4.5 * estimate.stderr
    ), estimate


def near(expected, rel=1e-6):
    """`pytest.approx` of a number that may be a JAX array, with no absolute tolerance."""
    return pytest.approx(np.asarray(expected).item(), rel=rel, abs=0)


def assert_mean(values, truth):
    values = np.asarray(values, float)
    error = values.std(axis=0) / math.sqrt(len(values))
    assert np.all(np.abs(values.mean(axis=0) - truth) <= 4.5 * error + 1e-6 * np.abs(truth))


def coverage(estimate, truth):
    lower, upper = map(np.asarray, estimate.interval())
    return np.mean((lower <= truth) & (truth <= upper), axis=0)


def raises_status(status, match=None):
    return pytest.raises(mc.SamplingError, match=match, check=lambda e: e.status == status)


def beta22(x):
    return jnp.log(6 * x * (1 - x))


def skewed(a, b, x):
    return a * jnp.log(x) + b * jnp.log((1 - x) / (1 + x))


def skewed_cdf(a, b):
    grid = np.linspace(0, 1, 200_001)
    sums = integrate.cumulative_simpson(grid**a * ((1 - grid) / (1 + grid)) ** b, x=grid, initial=0)
    return lambda x: np.interp(x, grid, sums / sums[-1])


def standard_normal(x):
    return -0.5 * jnp.sum(x * x) - 0.5 * jnp.size(x) * math.log(2 * math.pi)


def reference_file(name):
    """A reference data set. These are not distributed with the project."""
    path = Path(os.environ.get("JAXMC_DATA", ROOT.parent / "shared" / "data")) / name
    if not path.exists():
        pytest.skip(f"{name} is not distributed with jaxmc: set JAXMC_DATA to a folder holding it")
    return path


def logistic_posterior(design, outcome, beta):
    logits = design @ beta
    prior = jnp.sum(jax.scipy.stats.norm.logpdf(beta, 0, 10))
    return prior + jnp.sum(outcome * logits - jax.nn.softplus(logits))


def pima_posterior(columns=("npreg", "glu", "bmi", "ped")):
    """Smith et al. (1988), from the NIDDK."""
    table = np.genfromtxt(reference_file("pima.csv"), delimiter=",", names=True)
    standardised = [(table[c] - table[c].mean()) / table[c].std(ddof=1) for c in columns]
    design = np.column_stack([np.ones(len(table)), *standardised])
    return jax.tree_util.Partial(logistic_posterior, design, np.array(table["diabetes"]))


# JAX includes this in the keys of its caches, so a pretence shares no trace with the other tests.
_pretended_backend = jax.make_user_context()


@contextlib.contextmanager
def with_default_backend(name):
    with pytest.MonkeyPatch.context() as patch, _pretended_backend(name):
        patch.setattr(jax, "default_backend", lambda: name)
        yield patch


@contextlib.contextmanager
def as_on_a_gpu():
    """Run on the CPU with an accelerator's sizes, and its branch of every fork."""
    with with_default_backend("accelerator") as patch:
        patch.setattr(jax.lax, "platform_dependent", lambda *x, cpu, default: default(*x))
        yield


@contextlib.contextmanager
def compilations():
    """The names of the programs that XLA compiles meanwhile."""
    names = []

    def listen(event, seconds, **details):
        if event.endswith("backend_compile_duration"):
            names.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def own_names(module):
    """Its public names, less those that `jaxmc.random` passes through."""
    return [n for n in module.__all__ if getattr(module, n) is not getattr(jax.random, n, None)]
