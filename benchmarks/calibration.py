"""The cells of the calibration study: each way to estimate, on each kind of integrand.

Every integrand is a function of a standard normal. One dimension is the hard case for balanced
points, since their replicates then nearly agree.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import genz
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.stats import norm
from scipy import stats

import jaxmc as mc

COUNT, BUDGET = 4096, 2**18
POINTS = ("iid", "antithetic", "latin", "sobol", "halton")
NORMAL, WIDER = mc.Normal(), mc.Normal(0, 1.2)
sf = stats.norm.sf


class Integrand(NamedTuple):
    name: str
    f: Callable[[Array], Array]
    mean: float
    sd: float  # It sets the tolerance, and stands for one where there is no variance.
    peak: float  # Of f times the density.


def _above(x: Array, edge: float) -> Array:
    """An exact step with no comparison in it. jaxmc would meet one with wider bars than these."""
    return (1 + jnp.tanh(1e30 * (x - edge))) / 2


INTEGRANDS = [
    Integrand("smooth", lambda x: jnp.exp(x / 2), math.exp(1 / 8), 0.6, 0.46),
    Integrand(
        "kinked",
        lambda x: jnp.maximum(jnp.exp(0.3 * x) - math.exp(0.3), 0),
        math.exp(0.045) * sf(0.7) - math.exp(0.3) * sf(1),
        0.13,
        0.04,
    ),
    Integrand("peaked", lambda x: jnp.exp(-200 * x * x), 401**-0.5, 0.18, 0.4),
    Integrand("heavy-tailed", lambda x: jnp.exp(0.375 * x * x), 2, 5, 0.4),
    Integrand(
        "nearly constant", lambda x: 1 + 1e-4 * jnp.cos(x), 1 + 1e-4 / math.e**0.5, 1e-4, 0.4
    ),
    Integrand("far from zero", lambda x: 1e4 + x, 1e4, 1, 4000),
    Integrand("step", lambda x: 1 + _above(x, 0.845), 1 + sf(0.845), 0.4, 0.56),
    Integrand("rare", lambda x: _above(x, 2.8), sf(2.8), 0.05, 0.008),
]
NAMES = [integrand.name for integrand in INTEGRANDS]


class Cell(NamedTuple):
    silent_misses: float  # Runs whose 95% interval missed, with no doubt and the status OK.
    warnings: float
    width: float  # The median standard error over the root mean square error.


class Case(NamedTuple):
    """The integrand that a traced number selects."""

    f: Callable[[Array], Array]
    sd: Array
    peak: Array

    def density(self, x: Array) -> Array:
        return self.f(x) * norm.pdf(x)

    def log_density(self, x: Array) -> Array:
        return jnp.log(self.f(x)) + norm.logpdf(x)

    def goal(self, points: str) -> dict[str, Any]:
        """A tolerance that takes a few looks to meet, and that float32 can resolve."""
        atol = self.sd / (250 if points in POINTS[:2] else 1000)
        return {"atol": atol, "rtol": 2e-7, "points": points}


def score(estimates: mc.Estimate, truth: float) -> Cell:
    lower, upper = (np.asarray(end, float) for end in estimates.interval())
    told = (np.asarray(estimates.doubt) != 0) | (np.asarray(estimates.status) != 0)
    missed = ~((lower <= truth) & (truth <= upper))
    errors = (np.asarray(estimates.value, float) - truth)[~told]
    stderr = np.asarray(estimates.stderr)[~told]
    width = np.median(stderr) / max(np.mean(errors**2) ** 0.5, 1e-30) if len(errors) else np.nan
    return Cell(float(np.mean(missed & ~told)), float(np.mean(told)), float(width))


@functools.cache
def _program(estimate: Callable[..., mc.Estimate], options: Any) -> Any:
    def run(index: Array, inputs: Any) -> mc.Estimate:
        f = functools.partial(jax.lax.switch, index, [each.f for each in INTEGRANDS])
        case = Case(f, *jnp.array([each[3:] for each in INTEGRANDS])[index])
        return jax.lax.map(lambda each: estimate(each, case, *options), inputs)

    return jax.jit(run)


def row(
    estimate: Callable[..., mc.Estimate],
    inputs: Any,
    *options: Any,
    in_logs: bool = False,
    suffices: Callable[[Cell], bool] | None = None,
) -> dict[str, Cell]:
    """`estimate(input, case, *options)` on every integrand, over the first axis of `inputs`.

    With `suffices`, a cell takes a quarter of an array of inputs at a time, until that is true.
    """
    chunks = [inputs] if suffices is None else jnp.split(inputs, 4)

    def cell(index: int, truth: float) -> Cell:
        parts = []
        for chunk in chunks:
            parts.append(_program(estimate, options)(index, chunk))
            so_far = score(jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts), truth)
            if suffices is not None and suffices(so_far):
                break
        return so_far

    return {
        each.name: cell(index, math.log(each.mean) if in_logs else each.mean)
        for index, each in enumerate(INTEGRANDS)
    }


def _control(x: Array) -> Array:
    return jnp.stack([jnp.cos(x / 2), jnp.maximum(x - 3, 0)])


CONTROL = _control, [math.exp(-1 / 8), stats.norm.pdf(3) - 3 * sf(3)]
ESTIMATORS: dict[str, Callable[[Array, Case, str], mc.Estimate]] = {
    "expectation": lambda key, c, p: mc.expectation(key, c.f, NORMAL, COUNT, points=p),
    "expectation, log_target": lambda key, c, p: mc.expectation(
        key, c.f, WIDER, COUNT, points=p, log_target=norm.logpdf
    ),
    "expectation, control": lambda key, c, p: mc.expectation(
        key, c.f, NORMAL, COUNT, points=p, control=CONTROL
    ),
    "integrate": lambda key, c, p: mc.integrate(key, c.density, NORMAL, COUNT, points=p),
    "log_normalizer": lambda key, c, p: mc.log_normalizer(
        key, c.log_density, NORMAL, COUNT, points=p
    ),
    "hit_or_miss": lambda key, c, p: mc.hit_or_miss(
        key, c.density, (-10, 10), COUNT, f_max=c.peak, points=p
    ),
    "stored expectation": lambda key, c, p: mc.importance_sample(
        key, norm.logpdf, WIDER, COUNT, points=p
    ).expectation(c.f),
    "stored log_normalizer": lambda key, c, p: (
        mc.importance_sample(key, c.log_density, NORMAL, COUNT, points=p).log_normalizer
    ),
    "expectation, atol": lambda key, c, p: mc.expectation(key, c.f, NORMAL, BUDGET, **c.goal(p)),
    "expectation, log_target, atol": lambda key, c, p: mc.expectation(
        key, c.f, WIDER, BUDGET, log_target=norm.logpdf, **c.goal(p)
    ),
    "integrate, atol": lambda key, c, p: mc.integrate(key, c.density, NORMAL, BUDGET, **c.goal(p)),
}


def estimator_row(name: str, points: str, keys: Array, **options: Any) -> dict[str, Cell]:
    return row(ESTIMATORS[name], keys, points, in_logs="log_normalizer" in name, **options)


def _resampled(key: Array, points: str, method: str, by_priority: bool, in_strata: bool) -> Any:
    first, second = jax.random.split(key)
    weighted = mc.importance_sample(first, norm.logpdf, mc.Normal(0.3, 1.5), COUNT, points=points)
    return mc.resample(
        second,
        weighted,
        method=method,
        log_priority=weighted.log_weights / 2 if by_priority else None,
        strata=np.arange(COUNT) // 4 if in_strata else None,
    )


def _filtered(key: Array, memory: float, noise: float) -> mc.WeightedSample:
    """The last state of a linear Gaussian model, standardised by the Kalman filter."""
    observations, drift = np.random.default_rng(0).normal(0.5, noise, 40), (1 - memory**2) ** 0.5
    mean, variance = 0.0, 1.0
    for y in observations:
        mean, variance = memory * mean, memory**2 * variance + drift**2
        gain = variance / (variance + noise**2)
        mean, variance = mean + gain * (y - mean), variance * (1 - gain)
    result = mc.particle_filter(
        key,
        NORMAL,
        lambda x, t: mc.Normal(memory * x, drift + 1e-6),
        lambda x, y, t: norm.logpdf(y, x, noise),
        observations,
        COUNT,
        ess_threshold=1,
        method="multinomial" if noise > 2 else "systematic",
    )
    return result.final.map(lambda x: (x - mean) / variance**0.5)


def _tempered(key: Array) -> mc.WeightedSample:
    result = mc.smc_sample(
        key, lambda x: norm.logpdf(x).sum(), mc.Normal(np.ones(2), 4), COUNT // 2, check=False
    )
    return result.weighted.map(lambda x: x[0])


def _resampling_kinds() -> Iterator[tuple[str, Callable[[Array], mc.WeightedSample]]]:
    methods = ("systematic", "stratified", "residual", "multinomial")
    kinds = {method: (method, False, False) for method in methods}
    kinds |= {"log_priority": ("systematic", True, False), "strata": ("stratified", False, True)}
    kinds |= {"strata, log_priority": ("stratified", True, True)}
    for points in ("iid", "sobol"):
        for name, options in kinds.items():
            yield f"resample, {name}; {points}", lambda k, p=points, o=options: _resampled(k, p, *o)


SAMPLES: dict[str, Callable[[Array], mc.WeightedSample]] = {
    **dict(_resampling_kinds()),
    "particle_filter; short memory": lambda key: _filtered(key, 0.8, 1.0),
    "particle_filter; long memory": lambda key: _filtered(key, 0.999, 3.0),
    "particle_filter; static state": lambda key: _filtered(key, 1.0, 3.0),
    "smc_sample, unchecked": _tempered,
}


def _expectation(weighted: mc.WeightedSample, case: Case) -> mc.Estimate:
    return weighted.expectation(case.f)


def sample_row(name: str, keys: Array) -> dict[str, Cell]:
    """The expectations of a weighted sample, and its log normaliser if that has an error bar."""
    samples = jax.jit(lambda keys: jax.lax.map(SAMPLES[name], keys))(keys)
    cells = row(_expectation, samples)
    if "filter" not in name:
        cells["log normalizer"] = score(samples.log_normalizer, 0)
    return cells


def genz_row(points: str, keys: Array) -> dict[str, Cell]:
    """Six integrands in four dimensions, as the components of one call."""
    cube = mc.Uniform(np.zeros(4), 1)
    run = functools.partial(
        mc.integrate, f=genz.families, proposal=cube, num_samples=COUNT, points=points
    )
    found = jax.jit(lambda keys: jax.lax.map(run, keys))(keys)
    return {
        name: score(
            dataclasses.replace(found, value=found.value[name], stderr=found.stderr[name]), truth
        )
        for name, truth in genz.integrals().items()
    }
