"""Names to annotate with.

| name | what it is |
|---|---|
| `PRNGKey` | a typed JAX key, or a legacy one |
| `Point` | a scalar, an array or a pytree of them |
| `Points` | many points, along the first axis of each leaf |
| `LogDensity` | a function from one point to a scalar, which is -inf outside the support |
| `Integrand` | a function from one point to an array or a pytree of them |
| `Proposal` | a distribution of jaxmc or another library, or a dict or tuple of them |
| `PointSequence` | a randomised sequence for `points=`, which is called as `jaxmc.qmc.sobol` is |
| `AdaptiveMove` | a Markov move for `smc_sample` whose parameters adapt to the particles |
| `Count` | a whole number that is not traced, such as 1000 or 1e6 |
| `Numbers` | a number, an array, a nested list or a pandas column |
"""

from jaxmc._core.types import (
    AdaptiveMove,
    Count,
    Integrand,
    LogDensity,
    Numbers,
    Point,
    Points,
    PointSequence,
    PRNGKey,
    Proposal,
)

__all__ = [
    "AdaptiveMove",
    "Count",
    "Integrand",
    "LogDensity",
    "Numbers",
    "PRNGKey",
    "Point",
    "PointSequence",
    "Points",
    "Proposal",
]
