"""Importance sampling: its efficiency, a change of target, and resampling with priorities."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from _report import fresh_key, show

import jaxmc as mc

UNIT = mc.Uniform(0, 1)


def beta(x: jax.Array) -> jax.Array:
    return jnp.log(6 * x * (1 - x))


def from_fifty(key: jax.Array) -> tuple[jax.Array, ...]:
    batch = mc.rejection_batch(key, beta, UNIT, 50, log_bound=math.log(1.5))
    weighted = mc.importance_sample(key, beta, UNIT, 50)
    return batch.accepted.sum(), weighted.ess, weighted.expectation().value


accepted, ess, mean = jax.jit(jax.vmap(from_fifty))(jax.random.split(fresh_key(), 10_000))
show("Beta(2, 2) from 50 uniforms: accepted", np.mean(accepted), 100 / 3, 0.17)
show("  ESS, about n / 1.2", np.mean(ess), 50 / 1.2, 0.2)
show("  weighted mean", np.mean(mean), 0.5, 0.002)

# Under a flat, improper target the weights are 1 / q, and reweighting gives any integral.
flat = mc.importance_sample(fresh_key(), lambda x: 0.0, mc.Normal(0, 2), 100_000)
normal = flat.reweight(lambda x: -0.5 * x**2)
show("Flat target reweighted to exp(-x^2 / 2): log integral", normal.log_normalizer, 0.9189385)
shifted = normal.reweight(lambda x: x)
show("  reweighted again by exp(x): mean", shifted.expectation(), 1)

for name, power in [("1", 0), ("w", 1), ("sqrt(w)", 0.5)]:
    resampled = mc.resample(fresh_key(), shifted, 20_000, log_priority=power * shifted.log_weights)
    show(f"Resampled with priority {name}: mean", resampled.expectation(), 1)
    show("  log normaliser", resampled.log_normalizer, 1.4189385)
