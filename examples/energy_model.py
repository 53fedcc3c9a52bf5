"""Fit an energy-based model by maximum likelihood, with optax and exact draws.

The model has no normaliser of its own. Rejection sampling estimates it, gradient included.
"""

from typing import Any

import jax
import jax.numpy as jnp
import optax
from _report import fresh_key, show

import jaxmc as mc

proposal, optimizer = mc.StudentT(4, 0, 1.5), optax.adam(optax.cosine_decay_schedule(0.1, 400))


def negative_energy(weights: jax.Array, x: jax.Array) -> jax.Array:
    return weights[0] * x + weights[1] * x**2 - jnp.exp(weights[2]) * x**4


def draws(key: jax.Array, weights: jax.Array, count: int) -> mc.RejectionResult:
    return mc.rejection_sample(key, lambda x: negative_energy(weights, x), proposal, count)


truth = jnp.array([0.3, 1.5, -1.0])  # Two wells of unequal depth.
data = draws(fresh_key(), truth, 50_000).samples


def loss(weights: jax.Array, key: jax.Array) -> jax.Array:
    return draws(key, weights, 1024).log_normalizer.value - negative_energy(weights, data).mean()


def step(carry: tuple[jax.Array, Any], key: jax.Array) -> tuple[Any, None]:
    weights, state = carry
    updates, state = optimizer.update(jax.grad(loss)(weights, key), state)
    return (optax.apply_updates(weights, updates), state), None


start = jnp.zeros(3)
(fitted, _), _ = jax.lax.scan(
    step, (start, optimizer.init(start)), jax.random.split(fresh_key(), 400)
)
for label, found, exact in zip(
    ("Tilt", "Depth of the wells", "Log of the wall"), fitted, truth, strict=True
):
    show(label, found, float(exact), 0.05)
