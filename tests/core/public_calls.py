"""A small, healthy use of every public function, class and method.

Each takes a key, a scalar `c` near 1 that may be traced, and `f`, which stands for the user's code:
it is x -> -x^2 / 2, written in some way or other.
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from scipy import stats

import jaxmc as mc

N = 256
WIDE, UNIT = mc.Normal(0, 2), mc.Uniform(0, 1)
POINTS = np.linspace(-2, 2, N, dtype=np.float32)


def target(c, f):
    return lambda x: f(x - c)


def weighted(c, f):
    return mc.WeightedSample(POINTS, jax.vmap(f)(POINTS * c))


def used(make):
    def call(key, c, f):
        distribution = make(c, f)
        draws = distribution.sample(key, (4,))
        return draws, distribution.log_prob(draws)

    return call


def subclassed(c, f):
    class Shifted(mc.Distribution):
        shift: jax.Array

        def draw(self, key):
            return self.shift + jax.random.normal(key)

        def log_density(self, x):
            return f(x - self.shift)

    return Shifted(c)


def from_numpyro(key, c, f):
    def model():
        numpyro.factor("data", f(numpyro.sample("x", numpyro.distributions.Exponential()) - c))

    posterior = mc.from_numpyro(model)
    return mc.importance_sample(key, posterior.log_target, posterior.prior, N).map(
        posterior.constrain
    )


def resampled(key, c, f):
    sample = weighted(c, f)
    return mc.resample(key, sample, log_priority=target(c, f))


def enveloped(key, c, f):
    envelope = mc.box_envelope(target(c, f), -2, 2, num_boxes=16)
    key, other = jax.random.split(key)
    squeezed = mc.rejection_sample(other, target(c, f), envelope, N, squeeze=True)
    return used(lambda c, f: envelope)(key, c, f), squeezed


def filtered(key, c, f):
    transition = lambda x, t: mc.Normal(x * c, 1)
    result = mc.particle_filter(key, WIDE, transition, lambda x, y, t: f(x - y), [0.1, 0.2], N)
    return result, result.final.reweight(f)


def stepped(key, c, f):
    tracker = mc.ParticleFilter(WIDE, lambda x, t: mc.Normal(x * c, 1), lambda x, y, t: f(x - y), N)
    key, other = jax.random.split(key)
    return tracker.step(key, tracker.init(other), c)


def smoothed(key, c, f):
    transition, seen = lambda x, t: mc.Normal(x * c, 1), lambda x, y, t: f(x - y)
    key, other = jax.random.split(key)
    result = mc.particle_filter(other, WIDE, transition, seen, [0.1, 0.2], N, keep_history=True)
    return mc.particle_smoother(key, result, transition, N)


CALLS = {
    "rejection_sample": lambda k, c, f: mc.rejection_sample(k, target(c, f), WIDE, N),
    "sample_where": lambda k, c, f: mc.sample_where(
        k, lambda x: f(x - c) > -0.1, WIDE, N
    ).expectation(f),
    "box_envelope": enveloped,
    "truncated_gaussian_sample": lambda k, c, f: mc.truncated_gaussian_sample(
        k, c, jnp.eye(2) + c, 0, np.inf, N, matrix=[[1, 2]]
    ),
    "gaussian_log_probability": lambda k, c, f: mc.gaussian_log_probability(
        k, c, jnp.eye(2) + c, 0, np.inf, N
    ),
    "from_numpy": lambda k, c, f: mc.expectation(k, mc.from_numpy(np.sin), mc.Normal(c), N),
    "from_numpyro": from_numpyro,
    "rejection_batch": lambda k, c, f: mc.rejection_batch(k, target(c, f), WIDE, N, log_bound=3),
    "log_acceptance_rate": lambda k, c, f: mc.log_acceptance_rate(
        k, lambda n: f(n * c), mc.Categorical(np.zeros(3)), log_bound=2, num_samples=N
    ),
    "find_log_bound": lambda k, c, f: mc.find_log_bound(k, target(c, f), WIDE),
    "adaptive_rejection_sample": lambda k, c, f: mc.adaptive_rejection_sample(k, target(c, f), N),
    "importance_sample": lambda k, c, f: mc.importance_sample(
        k, target(c, f), mc.Exponential(1), N
    ).map(f),
    "resample": resampled,
    "resample_indices": lambda k, c, f: mc.resample_indices(k, POINTS * c),
    "ess": lambda k, c, f: mc.ess(POINTS * c),
    "psis": lambda k, c, f: (mc.psis(POINTS * c), mc.psis(POINTS.reshape(2, -1) * c, axis=1)),
    "expectation": lambda k, c, f: mc.expectation(
        k, f, WIDE, 4096, log_target=target(c, f), atol=1
    ),
    "integrate": lambda k, c, f: mc.integrate(k, target(c, f), UNIT, N, points="sobol"),
    "log_normalizer": lambda k, c, f: mc.log_normalizer(k, target(c, f), WIDE, N),
    "hit_or_miss": lambda k, c, f: mc.hit_or_miss(k, target(c, f), UNIT, N, f_min=-2, f_max=0),
    "rao_blackwellize": lambda k, c, f: mc.rao_blackwellize(
        lambda x, y: f(y * c), lambda x: mc.Normal(x, 1)
    )(0.5),
    "numerical_inverse": used(lambda c, f: mc.numerical_inverse(target(c, f))),
    "truncate": lambda k, c, f: mc.truncate(mc.Normal(c), 0, 1).log_normalizer,
    "laplace_proposal": used(lambda c, f: mc.laplace_proposal(target(c, f), 0.0)),
    "fit_proposal": lambda k, c, f: mc.fit_proposal(k, target(c, f), WIDE, num_steps=40),
    "vegas_proposal": lambda k, c, f: mc.vegas_proposal(k, target(c, f), 0, 1, 4096),
    "particle_filter": filtered,
    "ParticleFilter": stepped,
    "particle_smoother": smoothed,
    "pool": lambda k, c, f: mc.pool(
        jax.vmap(lambda k: mc.expectation(k, target(c, f), WIDE, N))(jax.random.split(k))
    ),
    "smc_sample": lambda k, c, f: mc.smc_sample(k, target(c, f), WIDE, N).weighted,
    "sample_posterior": lambda k, c, f: mc.sample_posterior(k, target(c, f), WIDE, N).weighted,
    "rare_event": lambda k, c, f: mc.rare_event(k, lambda x: 6 + f(x - c), mc.Normal(), 5000),
    "WeightedSample.status": lambda k, c, f: weighted(c, f).status,
    "WeightedSample.doubt": lambda k, c, f: weighted(c, f).doubt,
    "WeightedSample.weights": lambda k, c, f: weighted(c, f).weights,
    "WeightedSample.ess": lambda k, c, f: weighted(c, f).ess,
    "WeightedSample.pareto_k": lambda k, c, f: weighted(c, f).pareto_k,
    "WeightedSample.num_undefined": lambda k, c, f: weighted(c, f).num_undefined,
    "WeightedSample.log_normalizer": lambda k, c, f: weighted(c, f).log_normalizer,
    "WeightedSample.expectation": lambda k, c, f: weighted(c, f).expectation(target(c, f)),
    "WeightedSample.quantile": lambda k, c, f: weighted(c, f).quantile(0.3),
    "WeightedSample.quantile_estimate": lambda k, c, f: weighted(c, f).quantile_estimate(0.3),
    "WeightedSample.map": lambda k, c, f: weighted(c, f).map(target(c, f)),
    "WeightedSample.reweight": lambda k, c, f: weighted(c, f).reweight(target(c, f)),
    "WeightedSample.smoothed": lambda k, c, f: weighted(c, f).smoothed(),
    "Estimate": lambda k, c, f: (2 * mc.Estimate(c, c / 9, 9, 0, 8).map(f)).interval(),
    "Normal": lambda k, c, f: (
        mc.Normal(c).cdf(0),
        mc.Normal(c).icdf(0.3),
        mc.Normal(c).isf(mc.Normal(c).sf(3)),
        WIDE.from_uniform(c / 2),
    ),
    "Uniform": used(lambda c, f: mc.Uniform(0, c)),
    "Exponential": used(lambda c, f: mc.Exponential(c)),
    "Gamma": used(lambda c, f: mc.Gamma(c)),
    "LogNormal": used(lambda c, f: mc.LogNormal(c)),
    "Gumbel": used(lambda c, f: mc.Gumbel(c)),
    "Weibull": used(lambda c, f: mc.Weibull(c)),
    "Beta": used(lambda c, f: mc.Beta(c, 2)),
    "StudentT": used(lambda c, f: mc.StudentT(3, c)),
    "Categorical": used(lambda c, f: mc.Categorical(POINTS[:3] * c)),
    "UniformBall": used(lambda c, f: mc.UniformBall(2, c)),
    "MultivariateNormal": used(lambda c, f: mc.MultivariateNormal([0, 0], jnp.eye(2) * c)),
    "MultivariateStudentT": used(lambda c, f: mc.MultivariateStudentT(3, [0, 0], jnp.eye(2) * c)),
    "Dirichlet": used(lambda c, f: mc.Dirichlet(jnp.ones(3) * c)),
    "BrownianMotion": used(lambda c, f: mc.BrownianMotion(jnp.array([1.0, 2.0]) * c)),
    "GaussianCopula": used(lambda c, f: mc.GaussianCopula([WIDE, mc.Exponential(c)], c / 2)),
    "from_scipy": lambda k, c, f: mc.expectation(k, target(c, f), stats.logistic(), N),
    "Mixture": used(lambda c, f: mc.Mixture([0, 0], [WIDE, mc.Normal(c)])),
    "Joint": used(lambda c, f: mc.Joint(WIDE, lambda x: mc.Normal(f(x) * c))),
    "Distribution": used(subclassed),
    "Custom": used(lambda c, f: mc.Custom(lambda k: c + jax.random.normal(k), target(c, f))),
    "Transformed": used(
        lambda c, f: mc.Transformed(UNIT, lambda u: c * jnp.sqrt(u), lambda y: -2 * f(y / c))
    ),
    "qmc.sobol": lambda k, c, f: mc.qmc.sobol(k, 8, 2),
    "qmc.halton": lambda k, c, f: mc.qmc.halton(k, 8, 2),
    "qmc.latin_hypercube": lambda k, c, f: mc.qmc.latin_hypercube(k, 8, 2),
    "qmc.midpoint_grid": lambda k, c, f: mc.qmc.midpoint_grid(4, 2),
}

# From `c` to the arguments between the key and the shape.
SAMPLERS = {
    "bernoulli": lambda c: [c / 2],
    "beta": lambda c: [c, 2],
    "binomial": lambda c: [40, c / 2],
    "box_muller": lambda c: [],
    "categorical": lambda c: [np.arange(5, dtype=np.float32) * 20 * (c - 1), -1],
    "chisquare": lambda c: [c],
    "choice": lambda c: [POINTS * c],
    "dirichlet": lambda c: [jnp.ones(3) * c],
    "exponential": lambda c: [],
    "gamma": lambda c: [c],
    "geometric": lambda c: [c / 1e4],
    "gumbel": lambda c: [],
    "laplace": lambda c: [],
    "logistic": lambda c: [],
    "lognormal": lambda c: [c],
    "multinomial": lambda c: [400, jnp.array([1.0, 1.0, 1.0]).at[0].set(c)],
    "multivariate_normal": lambda c: [np.zeros(2, np.float32), jnp.eye(2) * c],
    "loggamma": lambda c: [c],
    "normal": lambda c: [],
    "poisson": lambda c: [c * 20],
    "t": lambda c: [c],
    "truncated_normal": lambda c: [c, 3],
    "uniform": lambda c: [],
}


def draw(name, key, c, shape):
    if name == "multinomial":  # JAX's versions differ on its `shape`.
        n, p = SAMPLERS[name](c)
        return mc.random.multinomial(key, jnp.full(shape, n, jnp.float32), p)
    return getattr(mc.random, name)(key, *SAMPLERS[name](c), shape=shape)


CALLS |= {f"random.{n}": lambda k, c, f, n=n: draw(n, k, c, (7,)) for n in SAMPLERS}
