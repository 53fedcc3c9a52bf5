"""A replacement for `jax.random`: exact array samplers with its signatures.

Parameters broadcast element by element. An invalid one raises `ValueError` when it is concrete, and
marks only its own entries (NaN, or -1 for integers) when it is traced.

The names that are imported from `jax.random` below are JAX's own, unchanged, as is any other that
`jax.random` has.
"""

import jax as _jax
from jax.random import (
    PRNGKey,
    ball,
    bits,
    cauchy,
    clone,
    double_sided_maxwell,
    f,
    fold_in,
    generalized_normal,
    key,
    key_data,
    key_dtype,
    key_impl,
    maxwell,
    orthogonal,
    pareto,
    permutation,
    rademacher,
    randint,
    rayleigh,
    split,
    triangular,
    wald,
    weibull_min,
    wrap_key_data,
)

from jaxmc.random._choice import categorical, choice
from jaxmc.random._continuous import bernoulli, box_muller, exponential, normal, uniform
from jaxmc.random._counts import binomial, poisson
from jaxmc.random._gamma import beta, chisquare, dirichlet, gamma, loggamma, t
from jaxmc.random._transforms import geometric, gumbel, laplace, logistic, lognormal
from jaxmc.random._truncated_normal import truncated_normal
from jaxmc.random._vectors import multinomial, multivariate_normal

__all__ = [
    "PRNGKey",
    "ball",
    "bernoulli",
    "beta",
    "binomial",
    "bits",
    "box_muller",
    "categorical",
    "cauchy",
    "chisquare",
    "choice",
    "clone",
    "dirichlet",
    "double_sided_maxwell",
    "exponential",
    "f",
    "fold_in",
    "gamma",
    "generalized_normal",
    "geometric",
    "gumbel",
    "key",
    "key_data",
    "key_dtype",
    "key_impl",
    "laplace",
    "loggamma",
    "logistic",
    "lognormal",
    "maxwell",
    "multinomial",
    "multivariate_normal",
    "normal",
    "orthogonal",
    "pareto",
    "permutation",
    "poisson",
    "rademacher",
    "randint",
    "rayleigh",
    "split",
    "t",
    "triangular",
    "truncated_normal",
    "uniform",
    "wald",
    "weibull_min",
    "wrap_key_data",
]


def __getattr__(name: str) -> object:
    if name.startswith("_"):
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(_jax.random, name)
