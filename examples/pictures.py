"""The pictures of jaxmc.plot, as three PNG files."""

import argparse
from pathlib import Path

import jax
import jax.numpy as jnp
from matplotlib.figure import Figure

import jaxmc as mc
from jaxmc import plot

parser = argparse.ArgumentParser(
    description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter
)
parser.add_argument(
    "file", nargs="?", type=Path, default="pictures.png", help="the first; the others go beside it"
)
file = parser.parse_args().file


def log_target(x: jax.Array) -> jax.Array:
    return -0.5 * x**2 + jnp.log(1.2 + jnp.sin(4 * x))


keys, proposal = jax.random.split(jax.random.key(0), 5), mc.Normal(0, 1.3)
batch = mc.rejection_batch(keys[0], log_target, proposal, 3000, log_bound=2.0)
weighted = mc.importance_sample(keys[1], log_target, proposal, 100_000)

figure = Figure(figsize=(10, 7), layout="constrained")
axes = figure.subplots(2, 2).ravel()
plot.envelope(batch, log_target, proposal, ax=axes[0])
plot.draws(weighted, log_target, ax=axes[1])
plot.weights(weighted, ax=axes[2])
plot.running_estimate(weighted, jnp.square, exact=1, ax=axes[3])
figure.savefig(file, dpi=90)


def banana(p: dict[str, jax.Array]) -> jax.Array:
    return -0.5 * (p["a"] ** 2 + 4 * (p["b"] - p["a"] ** 2 / 2) ** 2 + 4 * (p["c"] - p["a"]) ** 2)


wide = {name: mc.Normal(0, 2) for name in "abc"}
figure = Figure(figsize=(6, 6), layout="constrained")
plot.pairs(mc.importance_sample(keys[2], banana, wide, 1e6), axes=figure.subplots(3, 3))
figure.savefig(file.with_name("pairs.png"), dpi=80)

seen = jnp.sin(jnp.arange(80) / 8) + 0.3 * mc.random.normal(keys[3], (80,))
result = mc.particle_filter(
    keys[4],
    mc.Normal(),
    lambda x, t: mc.Normal(x, 0.2),
    lambda x, y, t: mc.Normal(x, 0.3).log_prob(y),
    seen,
    1000,
    keep_history=True,
)
figure = Figure(figsize=(8, 4.5), layout="constrained")
plot.filtered(result, axes=figure.subplots(2))
figure.savefig(file.with_name("filtered.png"), dpi=90)
