"""Draws from uniforms: thresholds, sums, digits, inverse CDFs, mixtures and conditionals."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from _report import fresh_key, show
from jax.scipy.special import ndtri

import jaxmc as mc

N = 200_000
u = np.asarray(mc.random.uniform(fresh_key(), (N, 8)))
show("Bernoulli(0.3) by a threshold: mean", np.mean(u[:, 0] < 0.3), 0.3, 0.005)
show("Binomial(8, 0.3) by sums: variance", np.var(np.sum(u < 0.3, axis=1)), 1.68, 0.03)
digits = np.unpackbits((u[:, :1] * 256).astype(np.uint8), axis=1)
show("Binomial(8, 1/2) by binary digits: P(4)", np.mean(digits.sum(axis=1) == 4), 70 / 256, 0.005)
show("Exp(1) by -log u: P(X > 2)", np.mean(-np.log(u[:, 0]) > 2), math.exp(-2), 0.004)
classes = mc.Categorical(np.log([0.2, 0.5, 0.3])).icdf(u[:, 0])
show("A discrete draw by its CDF: mean", np.mean(classes), 1.1, 0.008)
mixture = mc.Mixture(np.log([0.25, 0.75]), [mc.Normal(-2, 1), mc.Exponential(1)])
show("A mixture: mean", np.mean(mixture.from_uniform(u[:, 0])), 0.25, 0.02)
show("Box-Muller: fourth moment", np.mean(mc.random.box_muller(fresh_key(), (N,)) ** 4), 3, 0.11)


def rational_quantile(u: jax.Array) -> jax.Array:
    """Abramowitz and Stegun's 26.2.23 gives the upper tail, so the lower half changes sign."""
    t = jnp.sqrt(-2 * jnp.log(jnp.minimum(u, 1 - u)))
    top = 2.515517 + 0.802853 * t + 0.010328 * t**2
    return jnp.sign(u - 0.5) * (t - top / (1 + 1.432788 * t + 0.189269 * t**2 + 0.001308 * t**3))


error = np.abs(mc.Custom(icdf=rational_quantile).icdf(u[:, 0]) - ndtri(u[:, 0]))
show("A rational normal quantile: largest error", error.max(), 0, 4.5e-4)

joint = mc.Joint(mc.Exponential(1), lambda x: mc.Normal(0, jnp.sqrt(2 * x)))
x, y = joint.sample(fresh_key(), (N,))
show("p(x) p(y | x), dropping x: P(Y > 1), Laplace", np.mean(y > 1), math.exp(-1) / 2, 0.005)
tilted = mc.rejection_sample(fresh_key(), lambda p: joint.log_prob(p) - p[0], joint, N, log_bound=0)
show("A joint known up to a constant: mean of x", np.mean(tilted.samples[0]), 0.5, 0.006)

# A warning: von Neumann's middle-square method looks random, and is not.
seen, state = [], 6239
while state not in seen:
    seen.append(state)
    state = state**2 // 100 % 10_000
cycle = len(seen) - seen.index(state)
show(f"Middle-square: the cycle it is in after {len(seen)} steps", cycle, 4, 0)
