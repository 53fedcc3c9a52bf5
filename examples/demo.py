"""Bayesian logistic regression: the posterior, the evidence and a prediction, by two methods.

The data (Spector and Mazzeo, 1980; shipped with statsmodels) record whether 32 students' grades
improved, with their grade average, a pre-test score, and whether they had a new teaching method.
"""

import jax
import jax.numpy as jnp
import numpy as np
from statsmodels.datasets import spector

import jaxmc as mc

data = spector.load()
features = ((data.exog - data.exog.mean()) / data.exog.std()).to_numpy()
improved = data.endog.to_numpy()
prior = {"intercept": mc.Normal(0, 2.5), "slopes": mc.Normal(np.zeros(3), 2.5)}
newcomer = ((np.array([3.2, 22, 1]) - data.exog.mean()) / data.exog.std()).to_numpy()


def log_posterior(theta: dict[str, jax.Array]) -> jax.Array:
    logits = theta["intercept"] + features @ theta["slopes"]
    log_prior = sum(prior[name].log_prob(theta[name]) for name in prior)
    return log_prior + jnp.sum(improved * logits - jax.nn.softplus(logits))


def predict(theta: dict[str, jax.Array]) -> jax.Array:
    return jax.nn.sigmoid(theta["intercept"] + newcomer @ theta["slopes"])


first, second = jax.random.split(jax.random.key(0))
posterior = mc.sample_posterior(first, log_posterior, prior, 20_000)
print(f"sample_posterior took the {posterior.method} route, with an ESS of {posterior.ess:,.0f}.")
print(f"The slopes are those of {', '.join(data.exog.columns)}, standardised.\n")
print(posterior.summary())

# Its proposal is so close to the posterior that rejection sampling can give exact draws.
exact = mc.rejection_sample(second, log_posterior, posterior.proposal, 100_000)
print(f"\n100,000 exact draws, at an acceptance rate of {exact.acceptance_rate:.1%}, check it:\n")
print(f"{'':<28}{'weighted draws':<22}{'exact draws':<22}difference")
for name, a, b in [
    ("log evidence", posterior.log_normalizer, exact.log_normalizer),
    ("P(a new student improves)", posterior.expectation(predict), exact.expectation(predict)),
]:
    difference = a - b
    print(f"{name:<28}{a!s:<22}{b!s:<22}{difference}")
    assert abs(difference.value) < 4.5 * difference.stderr, "the two methods disagree"
