"""Integration: hit or miss, the choice of proposal, grids, Sobol points and Rao-Blackwellising."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from _report import fresh_key, show
from jax.tree_util import Partial

import jaxmc as mc

N, UNIT = 1_000_000, mc.Uniform(0, 1)


def curve(which: np.ndarray, x: jax.Array) -> jax.Array:
    return jnp.stack([4 * jnp.sqrt(1 - x**2), 4 / (1 + x**2), jnp.exp(-(x**2) / 2)])[which]


for which, label, domain, top, exact in [
    (0, "a quarter circle", (0, 1), 4, math.pi),
    (1, "4 / (1 + x^2) on [0, 5]", (0, 5), 4, 5.4936031),
    (2, "exp(-x^2 / 2) on [-6, 6]", (-6, 6), 1, 2.5066283),
]:
    f = Partial(curve, np.array(which))
    show(f"Hit or miss, {label}", mc.hit_or_miss(fresh_key(), f, domain, N, f_max=top), exact)


def tent(x: jax.Array) -> jax.Array:
    return 1 - 2 * jnp.abs(x - 0.5)


# The variance per draw is I^2 chi^2(best || proposal), and zero for the best: f / I itself.
best = mc.Custom(
    icdf=lambda u: jnp.where(u < 0.5, jnp.sqrt(u / 2), 1 - jnp.sqrt((1 - u) / 2)),
    log_prob=lambda x: jnp.log(2 * tent(x)),
)
for name, proposal, variance, on_grid in [
    ("Uniform", UNIT, 1 / 12, 0.5),
    ("Beta(2, 2)", mc.Beta(2, 2), 0.00752957, 0.5000173),
    ("the tent itself", best, 0, None),
]:
    estimate = mc.integrate(fresh_key(), tent, proposal, N)
    show(f"A tent from {name}", estimate, 0.5)
    show("  variance per draw", N * estimate.stderr**2, variance, 0.01 * variance + 1e-8)
    if on_grid:
        x = proposal.icdf((np.arange(100) + 0.5) / 100)
        show("  on 100 midpoints", np.mean(tent(x) / np.exp(proposal.log_prob(x))), on_grid, 1e-6)

# With P points a side, the midpoint rule's error on this integrand is exactly 1 / (4 P^2): it falls
# as N^(-2/D). Monte Carlo's falls as N^(-1/2) in any dimension.
for dim, side in [(2, 64), (12, 2)]:
    cube = mc.Uniform(np.zeros(dim), 1)
    grid, iid, sobol = (
        mc.integrate(fresh_key(), lambda x: 3 * jnp.mean(x**2), cube, side**dim, points=points)
        for points in ("midpoint", "iid", "sobol")
    )
    show(
        f"4,096 points in {dim} dimensions: the grid's error", 1 - grid.value, 0.25 / side**2, 1e-6
    )
    show("  Monte Carlo", iid, 1)
    show("  Sobol", sobol, 1)

joint = mc.Joint(mc.Normal(), lambda x: mc.Normal(x, 1))
plain = mc.expectation(fresh_key(), lambda p: p[0] + p[1] ** 2, joint, 200_000)
g = mc.rao_blackwellize(lambda x, y: x + y**2, lambda x: mc.Normal(x, 1))
reduced = mc.expectation(fresh_key(), g, mc.Normal(), 200_000)
show("Rao-Blackwellised mean of X + Y^2", reduced, 2)
show("  variance removed, E Var(f | X)", 200_000 * (plain.stderr**2 - reduced.stderr**2), 6, 0.4)
