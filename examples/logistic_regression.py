"""A NumPyro model as the target: importance sampling against a grid, and SMC with BlackJAX's move.

The data are Spector and Mazzeo's (1980), shipped with statsmodels.
"""

from collections.abc import Callable
from typing import Any

import blackjax
import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from _report import fresh_key, show
from numpyro.infer.util import log_density
from statsmodels.datasets import spector

import jaxmc as mc

data = spector.load()
average, improved = (data.exog["GPA"] - 3).to_numpy(), data.endog.to_numpy(int)
prior = {"intercept": dist.Normal(0, 5), "slope": dist.Normal(0, 5)}


def model() -> None:
    intercept, slope = (numpyro.sample(name, distribution) for name, distribution in prior.items())
    numpyro.sample("improved", dist.Bernoulli(logits=intercept + slope * average), obs=improved)


def log_posterior(theta: dict[str, jax.Array]) -> jax.Array:
    return log_density(model, (), {}, theta)[0]


def summaries(theta: dict[str, jax.Array]) -> jax.Array:
    return jnp.stack([theta["slope"], jax.nn.sigmoid(theta["intercept"] + 0.5 * theta["slope"])])


box = {"intercept": mc.Uniform(-6, 3), "slope": mc.Uniform(-4, 12)}
grid = mc.importance_sample(fresh_key(), log_posterior, box, 300**2, points="midpoint")
evidence, on_grid = float(grid.log_normalizer), grid.expectation(summaries).value

proposal = mc.laplace_proposal(log_posterior, {"intercept": 0.0, "slope": 0.0})
weighted = mc.importance_sample(fresh_key(), log_posterior, proposal, 90_000)
estimate = weighted.expectation(summaries)
show("Log evidence", weighted.log_normalizer, evidence)
for row, label in enumerate(["Mean of the slope", "P(improves | grade average 3.5)"]):
    show(label, estimate.value[row], on_grid[row], 5 * estimate.stderr[row])


def hmc_move(key: jax.Array, x: Any, log_density: Callable[[Any], jax.Array]) -> Any:
    hmc = blackjax.hmc(log_density, 0.4, jnp.array([1.0, 4.0]), num_integration_steps=4)
    return hmc.step(key, hmc.init(x))[0].position


result = mc.smc_sample(fresh_key(), log_posterior, prior, 4000, move=hmc_move)
show("Log evidence by SMC from the prior", result.log_normalizer, evidence)
