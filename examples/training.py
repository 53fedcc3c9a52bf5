"""Train through an estimate: variational inference, with optax following jaxmc's gradient."""

from typing import Any

import jax
import jax.numpy as jnp
import optax
from _report import fresh_key, show

import jaxmc as mc

optimizer = optax.adam(optax.cosine_decay_schedule(0.1, 500))


def log_target(x: jax.Array) -> jax.Array:
    return 3 * x - jnp.exp(x)  # The log-density of the log of a Gamma(3).


def negative_elbo(parameters: jax.Array, key: jax.Array) -> jax.Array:
    q = mc.Normal(parameters[0], jnp.exp(parameters[1]))
    return mc.expectation(
        key, lambda x: q.log_prob(x) - log_target(x), q, 512, points="sobol"
    ).value


def step(carry: tuple[jax.Array, Any], key: jax.Array) -> tuple[Any, None]:
    parameters, state = carry
    updates, state = optimizer.update(jax.grad(negative_elbo)(parameters, key), state)
    return (optax.apply_updates(parameters, updates), state), None


start = jnp.zeros(2)
(fitted, _), _ = jax.lax.scan(
    step, (start, optimizer.init(start)), jax.random.split(fresh_key(), 500)
)
show("The best normal's mean", fitted[0], float(jnp.log(3)) - 1 / 6, 0.01)
show("  its variance", jnp.exp(2 * fitted[1]), 1 / 3, 0.01)
