"""How likely a part is to fail, what a failure looks like, and how strong to make the part."""

import jax
import jax.numpy as jnp
import numpy as np
from _report import fresh_key, show
from jax.scipy.stats import norm

import jaxmc as mc

# The log of the ratio of two log-normals is normal, which gives the exact values.
SPREAD = np.hypot(0.1, 0.2)


def failure(key: jax.Array, median_strength: float) -> mc.RareEventResult:
    inputs = {
        "strength": mc.LogNormal(jnp.log(median_strength), 0.1),
        "load": mc.LogNormal(np.log(100), 0.2),
    }
    return mc.rare_event(key, lambda x: x["strength"] - x["load"], inputs, 50_000)


result, index = failure(fresh_key(), 300), np.log(3) / SPREAD
show("P(the load exceeds the strength)", result.probability, norm.sf(index))
overload = result.expectation(lambda x: jnp.log(x["load"] / x["strength"]))
exact_overload = SPREAD * (norm.pdf(index) / norm.sf(index) - index)
show("mean log overload, given failure", overload, exact_overload)

strengths = np.array([200.0, 400.0, 800.0])
designs = jax.vmap(failure, in_axes=(None, 0))(fresh_key(), strengths).check()
for number, strength in enumerate(strengths):
    exact = norm.sf(np.log(strength / 100) / SPREAD)
    show(f"P(failure) at a median strength of {strength:g}", designs.probability[number], exact)
