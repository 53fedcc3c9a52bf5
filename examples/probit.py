"""Exact posterior draws for a probit regression, with no Markov chain.

An outcome is the sign of `features @ slopes + noise`. Before the data are seen, the slopes and the
noises are jointly normal, and each outcome is a linear limit on them. So the posterior is a
truncated Gaussian, and the evidence is its probability.

The data are Spector and Mazzeo's (1980), shipped with statsmodels.
"""

import jax
import jax.numpy as jnp
import numpy as np
from _report import fresh_key, show
from statsmodels.datasets import spector

import jaxmc as mc

data = spector.load()
standardised = ((data.exog - data.exog.mean()) / data.exog.std()).to_numpy()
signed = (2 * data.endog.to_numpy() - 1)[:, None] * np.column_stack([np.ones(32), standardised])
prior = mc.Normal(np.zeros(4), 2.5)

cov = np.diag(np.concatenate([prior.scale**2, np.ones(32)]))
problem, matrix = (0, cov, 0, np.inf), np.hstack([signed, np.eye(32)])
exact = mc.truncated_gaussian_sample(fresh_key(), *problem, 100_000, matrix=matrix)
evidence = mc.gaussian_log_probability(fresh_key(), *problem, 2**16, matrix=matrix)
print(f"100,000 draws in 36 dimensions, acceptance rate {exact.acceptance_rate:.1%}")


def log_posterior(slopes: jax.Array) -> jax.Array:
    return prior.log_prob(slopes) + jnp.sum(jax.scipy.special.log_ndtr(signed @ slopes))


# The reference: many weighted Sobol points in the four slopes alone.
wide = mc.MultivariateStudentT(5, exact.samples[:, :4].mean(0), np.cov(exact.samples[:, :4].T))
reference = mc.importance_sample(fresh_key(), log_posterior, wide, 2**19, points="sobol")
show("log evidence", evidence, float(reference.log_normalizer))
means, references = exact.expectation(lambda x: x[:4]), reference.expectation()
for number, name in enumerate(["intercept", *data.exog.columns]):
    show(f"posterior mean, {name}", means[number], float(references[number]))
