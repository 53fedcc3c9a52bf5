"""SciPy's continuous distributions, each as a log-density and a support and nothing else."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.numpy import exp, log, log1p
from jax.scipy.special import i0e, log_ndtr
from scipy import stats

import jaxmc as mc

CATALOGUE = {
    "norm": ((), lambda x: -(x**2) / 2),
    "expon": ((), lambda x: -x),
    "uniform": ((), lambda x: 0 * x),
    "cauchy": ((), lambda x: -log1p(x**2)),
    "t": ((2.5,), lambda x: -1.75 * log1p(x**2 / 2.5)),
    "laplace": ((), lambda x: -abs(x)),
    "logistic": ((), lambda x: -2 * jnp.logaddexp(x / 2, -x / 2)),
    "gumbel_r": ((), lambda x: -x - exp(-x)),
    "gamma": ((0.5,), lambda x: -0.5 * log(x) - x),
    "chi2": ((50,), lambda x: 24 * log(x) - x / 2),
    "beta": ((2.7, 6.3), lambda x: 1.7 * log(x) + 5.3 * log1p(-x)),
    "arcsine": ((), lambda x: -0.5 * log(x * (1 - x))),
    "lognorm": ((2,), lambda x: -log(x) - log(x) ** 2 / 8),
    "weibull_min": ((0.7,), lambda x: -0.3 * log(x) - x**0.7),
    "pareto": ((1.5,), lambda x: -2.5 * log(x)),
    "levy": ((), lambda x: -1.5 * log(x) - 0.5 / x),
    "invgamma": ((3,), lambda x: -4 * log(x) - 1 / x),
    "invgauss": ((0.5,), lambda x: -1.5 * log(x) - 2 * (x - 0.5) ** 2 / x),
    "f": ((5, 7), lambda x: 1.5 * log(x) - 6 * log1p(5 * x / 7)),
    "rayleigh": ((), lambda x: log(x) - x**2 / 2),
    "maxwell": ((), lambda x: 2 * log(x) - x**2 / 2),
    "rice": ((2,), lambda x: log(x) - (x - 2) ** 2 / 2 + log(i0e(2 * x))),
    "skewnorm": ((5,), lambda x: -(x**2) / 2 + log_ndtr(5 * x)),
    "triang": ((0.3,), lambda x: log(jnp.minimum(x / 0.3, (1 - x) / 0.7))),
    "semicircular": ((), lambda x: 0.5 * log((1 - x) * (1 + x))),
    "cosine": ((), lambda x: 2 * log(jnp.cos(x / 2))),
    "hypsecant": ((), lambda x: -jnp.logaddexp(x, -x)),
    "gennorm": ((8,), lambda x: -(x**8)),
    "dweibull": ((2,), lambda x: log(abs(x)) - x**2),
    "dgamma": ((0.7,), lambda x: -0.3 * log(abs(x)) - abs(x)),
    "gompertz": ((1,), lambda x: x - exp(x)),
    "fisk": ((3,), lambda x: 2 * log(x) - 2 * log1p(x**3)),
    "loguniform": ((2.0**-10, 2.0**10), lambda x: -log(x)),
    "powerlaw": ((0.2,), lambda x: -0.8 * log(x)),
    "moyal": ((), lambda x: -(x + exp(-x)) / 2),
    "truncnorm": ((5.5, 1e6), lambda x: -(x**2) / 2),
}


def dist(name):
    return getattr(stats, name)(*CATALOGUE[name][0])


def log_density(number, x):
    return jax.lax.switch(number, [density for _, density in CATALOGUE.values()], x)


def target(name):
    """One pytree callable for all of them, so that they share a compiled program."""
    return jax.tree_util.Partial(log_density, np.array(list(CATALOGUE).index(name)))


def u_error(x, u, cdf):
    """The largest miss in u that one float of x, either way, does not explain."""
    x = np.asarray(x)
    step = np.maximum(np.spacing(np.abs(x)), np.finfo(x.dtype).tiny).astype(float)
    return np.max(np.maximum(np.maximum(cdf(x - step) - u, u - cdf(x + step)), 0))


_TAIL = np.logspace(-7, -2, 500)
LEVELS = np.sort(np.concatenate([_TAIL, np.linspace(0.01, 0.99, 20_000), 1 - _TAIL]))


def measure(name, dtype):
    inverse = mc.numerical_inverse(target(name), *dist(name).support(), throw=False)
    u = LEVELS.astype(dtype)
    x = inverse.icdf(u)
    return inverse, x, u_error(x, u, dist(name).cdf)


if __name__ == "__main__":
    print("| distribution | float32 | float64 |\n|---|--:|--:|")
    for name, (parameters, _) in CATALOGUE.items():
        cells = [f"`{name}({', '.join(f'{p:g}' for p in parameters)})`"]
        for dtype in ("float32", "float64"):
            with jax.enable_x64(dtype == "float64"):
                inverse, _, error = measure(name, dtype)
            cells.append(f"{error:.0e}" + (" (not converged)" if inverse.status else ""))
        print(f"| {' | '.join(cells)} |")
