"""Seven posteriors of posteriordb (Magnusson et al., 2025), as NumPyro models.

Each takes its data as keywords, and names its sites as the database's reference moments do.
"""

import math

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax import Array, lax
from jax.scipy.special import logsumexp
from numpyro.distributions import constraints


def _improper(name: str, support: constraints.Constraint, *shape: int) -> Array:
    return numpyro.sample(name, dist.ImproperUniform(support, (), shape))


def _gp_covariance(x: Array, nugget: Array | float) -> Array:
    """Draw the two hyperparameters of a squared exponential kernel, and return its matrix."""
    rho = numpyro.sample("rho", dist.Gamma(25.0, 4.0))
    alpha = numpyro.sample("alpha", dist.HalfNormal(2.0))
    distances = jnp.subtract(x[:, None], x[None]) / rho
    return alpha**2 * jnp.exp(-(distances**2) / 2) + nugget * jnp.eye(len(x))


def earn_height(earn: Array, height: Array, **_: Array) -> None:
    intercept, slope = _improper("beta", constraints.real, 2)
    noise = _improper("sigma", constraints.positive)
    numpyro.sample("earn", dist.Normal(intercept + slope * height, noise), obs=earn)


def gp_regr(x: Array, y: Array, **_: Array) -> None:
    cov = _gp_covariance(x, numpyro.sample("sigma", dist.HalfNormal(1.0)))
    numpyro.sample("y", dist.MultivariateNormal(covariance_matrix=cov), obs=y)


def hmm_example(y: Array, **_: Array) -> None:
    rows = [numpyro.sample(f"theta{i}", dist.Dirichlet(jnp.ones(2))) for i in (1, 2)]
    means = _improper("mu", constraints.positive_ordered_vector, 2)
    numpyro.factor("mu_prior", jnp.sum(dist.Normal(jnp.array([3.0, 10.0])).log_prob(means)))
    log_moves, emissions = jnp.log(jnp.stack(rows)), dist.Normal(means).log_prob(y[:, None])

    def forward(log_joint: Array, emission: Array) -> tuple[Array, None]:
        return emission + logsumexp(log_joint[:, None] + log_moves, axis=0), None

    numpyro.factor("y", logsumexp(lax.scan(forward, emissions[0], emissions[1:])[0]))


def lotka_volterra(ts: Array, y_init: Array, y: Array, **_: Array) -> None:
    """The log populations are integrated by eight Runge-Kutta steps between observations."""
    centres, widths = jnp.array([1, 0.05, 1, 0.05]), jnp.array([0.5, 0.05, 0.5, 0.05])
    rates = numpyro.sample("theta", dist.TruncatedNormal(centres, widths, low=0.0))
    first = jnp.log(numpyro.sample("z_init", dist.LogNormal(jnp.full(2, math.log(10)))))
    noise = numpyro.sample("sigma", dist.LogNormal(jnp.full(2, -1.0)))

    def growth(logs: Array) -> Array:
        prey, predators = jnp.exp(logs)
        return jnp.stack([rates[0] - rates[1] * predators, rates[3] * prey - rates[2]])

    def to_next(logs: Array, gap: Array) -> tuple[Array, Array]:
        def runge_kutta(_: int, logs: Array) -> Array:
            h, slopes = gap / 8, [growth(logs)]
            for fraction in (0.5, 0.5, 1):
                slopes.append(growth(logs + fraction * h * slopes[-1]))
            return logs + h * (slopes[0] + 2 * slopes[1] + 2 * slopes[2] + slopes[3]) / 6

        return (logs := lax.fori_loop(0, 8, runge_kutta, logs)), logs

    path = jnp.vstack([first, lax.scan(to_next, first, jnp.diff(ts, prepend=0))[1]])
    terms = dist.LogNormal(path, noise, validate_args=False).log_prob(jnp.vstack([y_init, y]))
    numpyro.factor("y", jnp.nan_to_num(jnp.sum(terms), nan=-jnp.inf, neginf=-jnp.inf))


def eight_schools_centered(y: Array, sigma: Array, **_: Array) -> None:
    mu, tau = numpyro.sample("mu", dist.Normal(0, 5)), numpyro.sample("tau", dist.HalfCauchy(5))
    with numpyro.plate("school", len(y)):
        numpyro.sample(
            "y", dist.Normal(numpyro.sample("theta", dist.Normal(mu, tau)), sigma), obs=y
        )


def gp_pois_regr(x: Array, k: Array, **_: Array) -> None:
    factor = jnp.linalg.cholesky(_gp_covariance(x, 1e-10))
    standard = numpyro.sample("f_tilde", dist.Normal(jnp.zeros(len(x))))
    log_rates = numpyro.deterministic("f", factor @ standard)
    numpyro.sample("k", dist.Poisson(jnp.exp(log_rates)), obs=k)


def accel_gp(**data: Array) -> None:
    """The mean and the log of the noise are each a Gaussian process, in a basis of sines."""

    def process(name: str) -> Array:
        frequencies = data[f"slambda{name}"][:, 0]
        amplitude = numpyro.sample(f"sdgp{name}", dist.FoldedDistribution(dist.StudentT(3, 0, 36)))
        length = numpyro.sample(f"lscale{name}", dist.InverseGamma(1.124909, 0.0177))
        standard = numpyro.sample(f"zgp{name}", dist.Normal(jnp.zeros(len(frequencies))))
        log_spectrum = jnp.log(length * math.sqrt(2 * math.pi)) - (length * frequencies) ** 2 / 2
        return data[f"Xgp{name}"] @ (amplitude * jnp.exp(log_spectrum / 2) * standard)

    mean = numpyro.sample("Intercept", dist.StudentT(3, -13, 36)) + process("_1")
    log_noise = numpyro.sample("Intercept_sigma", dist.StudentT(3, 0, 10)) + process("_sigma_1")
    likelihood = dist.Normal(mean, jnp.exp(log_noise), validate_args=False)
    numpyro.sample("Y", likelihood, obs=data["Y"])


MODELS = {
    model.__name__: model
    for model in (
        earn_height,
        gp_regr,
        hmm_example,
        lotka_volterra,
        eight_schools_centered,
        gp_pois_regr,
        accel_gp,
    )
}
