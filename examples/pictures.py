"""The four pictures of jaxmc.plot, written to the PNG file named on the command line."""

import sys

import jax
import jax.numpy as jnp
from matplotlib.figure import Figure

import jaxmc as mc
from jaxmc import plot


def log_target(x: jax.Array) -> jax.Array:
    return -0.5 * x**2 + jnp.log(1.2 + jnp.sin(4 * x))


keys, proposal = jax.random.split(jax.random.key(0)), mc.Normal(0, 1.3)
batch = mc.rejection_batch(keys[0], log_target, proposal, 3000, log_bound=2.0)
weighted = mc.importance_sample(keys[1], log_target, proposal, 100_000)

figure = Figure(figsize=(10, 6), layout="constrained")
axes = figure.subplots(2, 2).ravel()
plot.envelope(batch, log_target, proposal, ax=axes[0])
plot.draws(weighted, log_target, ax=axes[1])
plot.weights(weighted, ax=axes[2])
plot.running_estimate(weighted, jnp.square, exact=1, ax=axes[3])
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "pictures.png", dpi=90)
