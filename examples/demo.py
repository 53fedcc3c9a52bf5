"""Bayesian logistic regression: the posterior, the evidence and a prediction.

The data (Spector and Mazzeo, 1980; shipped with statsmodels) record whether 32 students' grades
improved, with their grade average, a pre-test score, and whether they had a new teaching method.
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
from statsmodels.datasets import spector

import jaxmc as mc

parser = argparse.ArgumentParser(
    description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter
)
parser.add_argument("--exact", action="store_true", help="also make 100,000 exact draws")
options = parser.parse_args()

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


def report(result: mc.PosteriorResult | mc.RejectionResult) -> None:
    """Print two estimates beside their true values, which 2^22 Sobol points gave in float64."""
    for name, estimate, truth in [
        ("log evidence", result.log_normalizer, -19.47016),
        ("P(a new student improves)", result.expectation(predict), 0.61596),
    ]:
        print(f"{name:<28}{estimate!s:<22}true value: {truth}")
        assert abs(float(estimate.value) - truth) < 4.5 * float(estimate.stderr)


first, second = jax.random.split(jax.random.key(0))
posterior = mc.sample_posterior(first, log_posterior, prior, 20_000)
print(f"sample_posterior took the {posterior.method} route, with an ESS of {posterior.ess:,.0f}.")
print(f"The slopes are those of {', '.join(data.exog.columns)}, standardised.\n")
print(posterior.summary(), end="\n\n")
report(posterior)

if options.exact:
    # The learned proposal is so close to the posterior that rejection sampling is practical.
    exact = mc.rejection_sample(second, log_posterior, posterior.proposal, 100_000)
    print(f"\n100,000 exact draws, at an acceptance rate of {exact.acceptance_rate:.1%}, give:")
    report(exact)
else:
    print("\nFor exact draws by rejection sampling too, pass --exact.")
