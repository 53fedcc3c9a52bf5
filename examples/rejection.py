"""Rejection sampling: a beta, two skewed targets, the unit disc, and many dimensions."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from _report import fresh_key, show
from jax.tree_util import Partial

import jaxmc as mc

N, UNIT = 200_000, mc.Uniform(0, 1)


def log_density(a: float, b: float, c: float, x: jax.Array) -> jax.Array:
    return a * jnp.log(x) + b * jnp.log(1 - x) - c * jnp.log(1 + x)


# A Partial's numbers are traced, so these targets share one compiled program.
beta = Partial(log_density, 1.0, 1.0, 0.0)
result = mc.rejection_sample(fresh_key(), beta, UNIT, N, log_bound=math.log(1.5 / 6))
show("Beta(2, 2), M = 1.5: acceptance", result.acceptance_rate, 2 / 3, 0.004)
show("  P(X < 0.25) = x^2 (3 - 2x)", np.mean(result.samples < 0.25), 0.15625, 0.004)

for a, b, sup, z, mean in [
    (2.7, 6.3, 0.00100886010, 2.95285661e-4, 0.2572535),
    (1.7, 5.3, 0.00802146148, 2.33089618e-3, 0.2253976),
]:
    target = Partial(log_density, a, b, b)
    log_bound = mc.find_log_bound(fresh_key(), target, UNIT)
    result = mc.rejection_sample(fresh_key(), target, UNIT, N, log_bound=log_bound)
    show(f"x^{a} ((1 - x) / (1 + x))^{b}: bound found", np.exp(log_bound), sup, 0.002 * sup)
    show("  log normaliser", result.log_normalizer, math.log(z))
    show("  mean", np.mean(result.samples), mean, 0.0013)

square = mc.Uniform([-1, -1], 1)
batch = mc.rejection_batch(
    fresh_key(), lambda x: jnp.where(x @ x < 1, 0, -jnp.inf), square, N, log_bound=math.log(4)
)
show("The disc from the square: acceptance", np.mean(batch.accepted), math.pi / 4, 0.004)
polar = mc.UniformBall(2).sample(fresh_key(), (N,))
show("The disc by the polar map: mean of r^2", 2 * np.mean(polar**2), 0.5, 0.003)

for dim, ratio, count in [(10, 1.1, 20_000), (1000, 1.01, 25)]:
    normal, wider = mc.Normal(np.zeros(dim), 1).log_prob, mc.Normal(np.zeros(dim), ratio)
    result = mc.rejection_sample(fresh_key(), normal, wider, count, log_bound=dim * math.log(ratio))
    label = f"N(0, I) from N(0, {ratio}^2 I), {dim} dimensions: M"
    show(label, 1 / result.acceptance_rate, ratio**dim, 5 * ratio**dim / count**0.5)
    efficiency = (ratio**2 / (2 * ratio**2 - 1) ** 0.5) ** -dim
    weighted = mc.importance_sample(fresh_key(), normal, wider, 10_000)
    show("  ESS / n of importance sampling", weighted.ess / 10_000, efficiency, 0.02)
