"""Bayesian logistic regression: exact posterior draws, the evidence, and a prediction.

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
proposal = mc.laplace_proposal(log_posterior, {"intercept": 0.0, "slopes": np.zeros(3)})
exact = mc.rejection_sample(first, log_posterior, proposal, 100_000)
weighted = mc.importance_sample(second, log_posterior, proposal, 100_000)
draws = mc.WeightedSample(exact.samples, np.zeros(100_000))

print(f"100,000 exact posterior draws, acceptance rate {exact.acceptance_rate:.1%}")
print(f"(slopes: {', '.join(data.exog.columns)}, standardised)\n")
print(draws.summary().split("\n\n")[0])
print(f"\nImportance sampling: ESS {weighted.ess:,.0f}, Pareto k {weighted.pareto_k:.2f}\n")
print(f"{'':<28}{'rejection':<22}{'importance':<22}gap")
for name, a, b in [
    ("log evidence", exact.log_normalizer, weighted.log_normalizer),
    ("P(a new student improves)", draws.expectation(predict), weighted.expectation(predict)),
]:
    gap = abs(a.value - b.value) / np.hypot(a.stderr, b.stderr)
    print(f"{name:<28}{a!s:<22}{b!s:<22}{gap:.1f} standard errors")
    assert gap < 4.5, "the two methods disagree"
