"""Small models in the idioms of NumPyro's tutorials. Each is paired with its exact log evidence.

The evidence is a closed form, a sum or a quadrature in float64, and makes no use of NumPyro.
"""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro import handlers, plate, sample
from numpyro.contrib.control_flow import cond, scan
from numpyro.distributions import transforms
from numpyro.infer.reparam import LocScaleReparam, TransformReparam
from scipy import integrate, special, stats

MODELS = {}
ENUMERATE = {"enumerate": "parallel"}
X = np.array([-1.0, -0.3, 0.4, 1.2])
Y = np.array([-0.6, 0.2, 0.1, 1.3])
COUNTS = np.array([0, 3, 1, 0])
BITS = np.array([0, 1, 0, 1])
norm = stats.norm


def with_evidence(exact):
    def register(model):
        MODELS[model.__name__] = model, exact
        return model

    return register


def gaussian(y, cov):
    return stats.multivariate_normal.logpdf(y, cov=cov)


def averaged(likelihood, prior):
    """The log of the prior mean of a likelihood of one parameter."""
    return np.log(integrate.quad(lambda u: likelihood(prior.ppf(u)), 0, 1, limit=200)[0])


def over_two_normals(likelihood):
    nodes, weights = special.roots_hermitenorm(60)
    values = [[likelihood(a, b) for b in nodes] for a in nodes]
    return np.log(weights @ np.array(values) @ weights / (2 * np.pi))


def gamma_poisson(counts, a, b):
    total, constant = counts.sum(), special.gammaln(counts + 1).sum()
    ratio = special.gammaln(a + total) - special.gammaln(a)
    return ratio + a * np.log(b) - (a + total) * np.log(b + len(counts)) - constant


@with_evidence(lambda: gaussian(Y, 1 + np.outer(X, X) + 0.64 * np.eye(4)))
def linear_regression():
    mean = numpyro.deterministic(
        "mean", sample("a", dist.Normal()) + sample("b", dist.Normal()) * X
    )
    with plate("rows", 4):
        sample("y", dist.Normal(mean, 0.8), obs=Y)


@with_evidence(
    lambda: over_two_normals(
        lambda a, b: stats.bernoulli.pmf(BITS, special.expit(a + b * X)).prod()
    )
)
def logistic_regression():
    beta = sample("beta", dist.Normal().expand([2]).to_event(1))
    sample("y", dist.Bernoulli(logits=beta[0] + beta[1] * X), obs=BITS)


def schools_evidence():
    def likelihood(tau):
        return np.exp(gaussian(Y, 1 + (1 + tau**2) * np.eye(4)))

    return averaged(likelihood, stats.halfnorm())


@with_evidence(schools_evidence)
def centred_hierarchy():
    mu, tau = sample("mu", dist.Normal()), sample("tau", dist.HalfNormal())
    with plate("school", 4):
        sample("y", dist.Normal(sample("theta", dist.Normal(mu, tau))), obs=Y)


@with_evidence(schools_evidence)
def decentred_by_a_handler():
    handlers.reparam(centred_hierarchy, {"theta": LocScaleReparam(0)})()


@with_evidence(schools_evidence)
def decentred_by_a_transform():
    mu, tau = sample("mu", dist.Normal()), sample("tau", dist.HalfNormal())
    with plate("school", 4), handlers.reparam(config={"theta": TransformReparam()}):
        shifted = dist.TransformedDistribution(dist.Normal(), transforms.AffineTransform(mu, tau))
        sample("y", dist.Normal(sample("theta", shifted)), obs=Y)


@with_evidence(lambda: gamma_poisson(np.zeros(3), 0.001, 0.001))
def vague_gamma_rate():
    sample("y", dist.Poisson(sample("rate", dist.Gamma(0.001, 0.001))), obs=np.zeros(3, int))


@with_evidence(lambda: stats.multivariate_t.logpdf(Y, np.zeros(4), np.eye(4), df=0.02))
def vague_gamma_precision():
    sample("y", dist.Normal(0, sample("precision", dist.Gamma(0.01, 0.01)) ** -0.5), obs=Y)


@with_evidence(lambda: stats.multivariate_t.logpdf(Y, np.zeros(4), np.eye(4), df=0.02))
def vague_inverse_gamma_variance():
    sample("y", dist.Normal(0, sample("variance", dist.InverseGamma(0.01, 0.01)) ** 0.5), obs=Y)


@with_evidence(lambda: stats.betabinom.logpmf(6, 6, 0.02, 0.02))
def haldane_like_beta():
    sample("y", dist.Binomial(6, sample("p", dist.Beta(0.02, 0.02))), obs=6)


@with_evidence(lambda: stats.dirichlet_multinomial.logpmf([3, 2, 0, 0], [0.05] * 4, 5))
def sparse_dirichlet():
    shares = sample("shares", dist.Dirichlet(jnp.full(4, 0.05)))
    sample("y", dist.Multinomial(5, shares), obs=np.array([3, 2, 0, 0]))


def ordinal_likelihood(a, b):
    low, high = special.expit([2 * a, 2 * a + np.exp(2 * b)])
    return low * (high - low) * (1 - high) ** 2


@with_evidence(lambda: over_two_normals(ordinal_likelihood))
def ordinal_regression():
    gaps = dist.Normal(0, 2).expand([2])
    cuts = sample("cuts", dist.TransformedDistribution(gaps, transforms.OrderedTransform()))
    with plate("rows", 4):
        sample("y", dist.OrderedLogistic(0.0, cuts), obs=np.array([0, 1, 2, 2]))


@with_evidence(lambda: stats.dirichlet_multinomial.logpmf([1, 1, 2], [1] * 3, 4) - np.log(12))
def cutpoints_from_a_simplex():
    shares = dist.Dirichlet(jnp.ones(3))
    cuts = sample(
        "cuts", dist.TransformedDistribution(shares, transforms.SimplexToOrderedTransform())
    )
    sample("y", dist.OrderedLogistic(0.0, cuts), obs=np.array([0, 1, 2, 2]))


@with_evidence(
    lambda: averaged(
        lambda k: stats.betabinom.pmf(COUNTS, 4, k / 4, 3 * k / 4).prod(), stats.pareto(1.5)
    )
)
def partial_pooling_of_rates():
    kappa = sample("kappa", dist.Pareto(1.0, 1.5))
    with plate("player", 4):
        rate = sample("rate", dist.Beta(kappa / 4, 3 * kappa / 4))
        sample("hits", dist.Binomial(4, rate), obs=COUNTS)


def zero_inflated_likelihood(gate):
    zeros = [gate**2, 2 * gate * (1 - gate), (1 - gate) ** 2]
    evidences = [np.exp(gamma_poisson(np.array([3, 1, *[0] * n]), 2, 1)) for n in range(3)]
    return (1 - gate) ** 2 * np.dot(zeros, evidences)


@with_evidence(lambda: averaged(zero_inflated_likelihood, stats.uniform()))
def zero_inflated_counts():
    gate, rate = sample("gate", dist.Uniform()), sample("rate", dist.Gamma(2, 1))
    sample("y", dist.ZeroInflatedPoisson(gate, rate), obs=COUNTS)


@with_evidence(lambda: np.log(2) - 3 * np.log(1 + 0.5 + 1.2 + 2.0))
def censored_survival_times():
    rate = sample("rate", dist.Exponential(1.0))
    sample("times", dist.Exponential(rate), obs=np.array([0.5, 1.2]))
    numpyro.factor("censored", -2.0 * rate)


@with_evidence(lambda: averaged(lambda m: (norm.pdf(Y, m) / norm.sf(-1, m)).prod(), norm()))
def truncated_observations():
    sample("y", dist.TruncatedNormal(sample("m", dist.Normal()), 1.0, low=-1.0), obs=Y)


@with_evidence(lambda: np.log(2 / 4 / 1.5**4))
def a_support_that_depends_on_a_site():
    sample("y", dist.Uniform(0, sample("top", dist.Pareto(1.0, 2.0))), obs=np.array([0.3, 1.5]))


def correlated(rho):
    return np.exp(gaussian(np.stack([X, Y], 1), [[1, rho], [rho, 1]]).sum())


@with_evidence(lambda: averaged(correlated, stats.beta(2, 2, -1, 2)))
def lkj_correlation():
    factor = sample("factor", dist.LKJCholesky(2, 2.0))
    sample("y", dist.MultivariateNormal(scale_tril=factor), obs=np.stack([X, Y], 1))


def kernel(length, exp):
    return exp(-0.5 * ((X[:, None] - X) / length) ** 2) + 0.2 * np.eye(4)


@with_evidence(lambda: averaged(lambda s: np.exp(gaussian(Y, kernel(s, np.exp))), stats.lognorm(1)))
def gaussian_process():
    length = sample("length", dist.LogNormal())
    sample("y", dist.MultivariateNormal(covariance_matrix=kernel(length, jnp.exp)), obs=Y)


WALK = np.minimum.outer(np.arange(1, 5), np.arange(1, 5))


@with_evidence(lambda: gaussian(Y, 0.25 * WALK + np.eye(4)))
def gaussian_random_walk():
    sample("y", dist.Normal(sample("level", dist.GaussianRandomWalk(0.5, 4))), obs=Y)


@with_evidence(lambda: gaussian(Y, 0.25 * WALK + np.eye(4)))
def state_space_in_a_scan_with_condition():
    def step(level, _):
        level = sample("level", dist.Normal(level, 0.5))
        return level, sample("y", dist.Normal(level))

    with handlers.condition(data={"y": jnp.asarray(Y)}):
        scan(step, 0.0, None, length=4)


@with_evidence(lambda: gaussian(Y[::-1], 0.25 * WALK + np.eye(4)))
def a_reversed_scan_with_a_positive_site():
    def step(level, y):
        level = sample("level", dist.LogNormal(jnp.log(level), 0.5))
        return level, sample("y", dist.Normal(jnp.log(level)), obs=y)

    scan(step, 1.0, jnp.asarray(Y), reverse=True)


@with_evidence(lambda: gaussian(Y[[0, 2, 3]], 1 + np.eye(3)))
def missing_data_by_obs_mask():
    y, mean = np.where([1, 0, 1, 1], Y, np.nan), sample("mean", dist.Normal())
    with plate("rows", 4):
        sample("y", dist.Normal(mean), obs=y, obs_mask=~np.isnan(y))


@with_evidence(lambda: special.betaln(3, 2))
def missing_bits_by_obs_mask():
    p = sample("p", dist.Beta(1, 1))
    with plate("rows", 4):
        sample("y", dist.Bernoulli(p), obs=BITS, obs_mask=np.array([False, True, True, True]))


@with_evidence(lambda: gaussian(Y[:2], 1 + np.eye(2)) + gaussian(Y[2], 2))
def ragged_groups_by_a_mask():
    with plate("group", 2, dim=-2):
        mean = sample("mean", dist.Normal())
        with plate("row", 2), handlers.mask(mask=np.array([[True, True], [True, False]])):
            sample("y", dist.Normal(mean), obs=Y.reshape(2, 2))


@with_evidence(lambda: np.log(1 / 6))
def a_masked_site_is_flat_but_keeps_its_jacobian():
    with plate("gaps", 2):
        filled = sample("filled", dist.Exponential(1.5).expand([1]).mask(False).to_event(1))
    numpyro.factor("density", -filled[:, 0] @ np.array([2.0, 3.0]))


@with_evidence(lambda: np.log(1 / 3) + np.log(1 / 2))
def scaled_sites_in_a_scope():
    with handlers.scope(prefix="inner"), handlers.scale(scale=np.array([2.0, 1.0])):
        s = sample("s", dist.Exponential(jnp.ones(2)))
    numpyro.factor("data", -s.sum())


def two_classes(m):
    return (0.7 * norm.pdf(Y) + 0.3 * norm.pdf(Y, m)).prod()


@with_evidence(lambda: averaged(two_classes, norm()))
def mixture_by_a_distribution():
    means = jnp.stack([0.0, sample("m", dist.Normal())])
    classes = dist.Categorical(jnp.array([0.7, 0.3]))
    sample("y", dist.MixtureSameFamily(classes, dist.Normal(means)), obs=Y)


@with_evidence(lambda: averaged(two_classes, norm()))
def mixture_by_enumeration_with_padding():
    m = sample("m", dist.Normal())
    with plate("rows", 6), handlers.mask(mask=np.arange(6) < 4):
        z = sample("z", dist.Bernoulli(0.3), infer=ENUMERATE)
        sample("y", dist.Normal(z * m), obs=np.append(Y, [9.0, 9.0]))
    with plate("rows", 6):
        numpyro.factor("unrelated", jnp.zeros(6))


def nested_classes(m):
    given = [
        [0.8 * norm.pdf(y) + 0.2 * norm.pdf(y, m * g) for g in range(3)] for y in Y.reshape(2, 2)
    ]
    by_group = np.prod(given, axis=2) @ np.array([[0.5, 0.3, 0.2], [0.1, 0.1, 0.8]]).T
    return by_group.prod(axis=0) @ [0.6, 0.4]


@with_evidence(lambda: averaged(nested_classes, norm()))
def enumeration_in_nested_plates():
    m, regime = sample("m", dist.Normal()), sample("regime", dist.Bernoulli(0.4), infer=ENUMERATE)
    chances = jnp.array([[0.5, 0.3, 0.2], [0.1, 0.1, 0.8]])[regime]
    with plate("group", 2, dim=-2):
        kind = sample("kind", dist.Categorical(chances), infer=ENUMERATE)
        with plate("row", 2):
            is_shifted = sample("is_shifted", dist.Bernoulli(0.2), infer=ENUMERATE)
            sample("y", dist.Normal(m * kind * is_shifted), obs=Y.reshape(2, 2))


TRANSITION = np.array([[0.8, 0.2], [0.35, 0.65]])


def over_paths(y, m):
    paths = np.array(list(itertools.product([0, 1], repeat=len(y))))
    before = np.pad(paths[:, :-1], ((0, 0), (1, 0)))
    return (TRANSITION[before, paths] * norm.pdf(y, m * paths)).prod(axis=1).sum()


@with_evidence(lambda: averaged(lambda m: over_paths(Y, m) * over_paths(X[:2], m), norm()))
def hidden_markov_sequences_of_two_lengths():
    m = sample("m", dist.Normal())

    def step(state, inputs):
        time, y = inputs
        with plate("sequence", 2), handlers.mask(mask=time < np.array([4, 2])):
            state = sample(
                "state", dist.Categorical(jnp.asarray(TRANSITION)[state]), infer=ENUMERATE
            )
            sample("y", dist.Normal(m * state), obs=y)
        return state, None

    scan(step, jnp.zeros(2, int), (jnp.arange(4), jnp.stack([Y, X], axis=1)))


@with_evidence(lambda: averaged(lambda m: over_paths(Y, m), norm()))
def hidden_markov_model_with_its_first_state_outside_the_scan():
    m = sample("m", dist.Normal())

    def step(state, y, suffix=""):
        chances = jnp.asarray(TRANSITION)[state]
        state = sample("state" + suffix, dist.Categorical(chances), infer=ENUMERATE)
        return state, sample("y" + suffix, dist.Normal(m * state), obs=y)

    scan(step, step(0, Y[0], "_0")[0], jnp.asarray(Y[1:]))


@with_evidence(lambda: np.log(0.5 * norm.pdf(1, 0, 2**0.5) + 0.5 * norm.pdf(1, 0, 5**0.5)))
def a_branch_by_cond():
    def branch(spread):
        return lambda _: sample("x", dist.Normal(0.0, spread))

    x = cond(sample("switch", dist.Normal()) > 0, branch(1.0), branch(2.0), None)
    sample("y", dist.Normal(x), obs=1.0)


@with_evidence(lambda: gaussian(1.0, 2))
def a_param_with_a_random_initial_value():
    shift = numpyro.param("shift", lambda key: jax.random.normal(key))
    sample("y", dist.Normal(sample("x", dist.Normal(shift)) - shift), obs=1.0)


@with_evidence(lambda: gaussian(Y, 2 * np.eye(4) - 0.25))
def zero_sum_effects():
    sample("y", dist.Normal(sample("effects", dist.ZeroSumNormal(1.0, (4,)))), obs=Y)


@with_evidence(lambda: averaged(lambda m: stats.vonmises.pdf(Y, 1, m).prod(), stats.vonmises(0.5)))
def circular_data():
    sample("y", dist.VonMises(sample("heading", dist.VonMises(0.0, 0.5)), 1.0), obs=Y)
