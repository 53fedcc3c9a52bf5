"""The user's own functions and classes that `version_2_distributions.pickle` refers to by name."""

import jax
import jax.numpy as jnp

import jaxmc as mc


def bell(x):
    return -0.5 * jnp.sum((x - 1.0) ** 2)


def two_parameters(x):
    return bell(x["a"]) + bell(x["b"])


def normal_around(x):
    return mc.Normal(x, 2.0)


def exponential_quantile(u):
    return -jnp.log1p(-u)


def negative(x):
    return -x


def exp(x):
    return jnp.exp(x)


def log(x):
    return jnp.log(x)


def normal_draw(key):
    return jax.random.normal(key)


def normal_log_prob(x):
    return jax.scipy.stats.norm.logpdf(x)


class Laplace(mc.Distribution):
    loc: float

    def draw(self, key):
        return self.loc + jax.random.laplace(key)

    def log_density(self, x):
        return -jnp.abs(x - self.loc) - jnp.log(2)

    def moved(self, step):
        return Laplace(self.loc + step["centre"])


class Folded(mc.Normal):
    def draw(self, key):
        return jnp.abs(super().draw(key))

    def log_density(self, x):
        return jnp.where(x < 0, -jnp.inf, super().log_density(x) + jnp.log(2))


class Unrelated:
    """It has `sample` and `log_prob`, as another library's distribution does."""

    def sample(self, key, shape=()):
        return jax.random.normal(key, shape)

    def log_prob(self, x):
        return normal_log_prob(x)
