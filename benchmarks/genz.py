"""Genz's six families of integrands on the unit cube in four dimensions, and their integrals."""

import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

C, W = np.array([0.7, 1.1, 1.6, 2.1]), np.array([0.31, 0.57, 0.43, 0.72])


def families(x: jax.Array) -> dict[str, jax.Array]:
    return {
        "oscillatory": jnp.cos(2 * np.pi * W[0] + C @ x),
        "product peak": 1 / jnp.prod(C**-2 + (x - W) ** 2),
        "corner peak": (1 + C @ x / 3) ** -5,
        "Gaussian": jnp.exp(-jnp.sum((C * (x - W)) ** 2)),
        "continuous": jnp.exp(-C @ jnp.abs(x - W)),
        "discontinuous": jnp.where((x[0] < W[0]) & (x[1] < W[1]), jnp.exp(C @ x / 2), 0),
    }


def integrals() -> dict[str, float]:
    corners = np.array(list(itertools.product([0, 1], repeat=4)))
    alternating = np.sum((-1.0) ** corners.sum(axis=1) / (1 + corners @ C / 3))
    return {
        "oscillatory": math.cos(2 * np.pi * W[0] + C.sum() / 2) * np.prod(2 * np.sin(C / 2) / C),
        "product peak": np.prod(C * (np.arctan(C * (1 - W)) + np.arctan(C * W))),
        "corner peak": alternating / (24 * np.prod(C / 3)),
        "Gaussian": np.prod(np.pi**0.5 / 2 / C * (special.erf(C * (1 - W)) + special.erf(C * W))),
        "continuous": np.prod((2 - np.exp(-C * W) - np.exp(-C * (1 - W))) / C),
        "discontinuous": np.prod(np.expm1(C / 2 * np.array([W[0], W[1], 1, 1])) / (C / 2)),
    }
