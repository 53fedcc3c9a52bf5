"""Exact array samplers with the signatures of `jax.random`.

Parameters broadcast element by element. An invalid one raises `ValueError` when it is concrete, and
marks only its own entries (NaN, or -1 for integers) when it is traced.
"""

from jaxmc.random._choice import categorical, choice
from jaxmc.random._continuous import bernoulli, box_muller, exponential, normal, uniform
from jaxmc.random._counts import binomial, poisson
from jaxmc.random._gamma import beta, chisquare, dirichlet, gamma, loggamma, t
from jaxmc.random._truncated_normal import truncated_normal

__all__ = [
    "bernoulli",
    "beta",
    "binomial",
    "box_muller",
    "categorical",
    "chisquare",
    "choice",
    "dirichlet",
    "exponential",
    "gamma",
    "loggamma",
    "normal",
    "poisson",
    "t",
    "truncated_normal",
    "uniform",
]
