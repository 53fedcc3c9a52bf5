"""Distributions made from another one and a function: a change of variable, or a conditional."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxmc._core.arguments import check_callable
from jaxmc._core.bits import split, subkey
from jaxmc._core.compilation import Boxed
from jaxmc.distributions.base import Distribution
from jaxmc.distributions.elementary import Coordinatewise
from jaxmc.distributions.foreign import is_discrete
from jaxmc.distributions.product import as_distribution


class Transformed(Distribution):
    """The law of `forward(X)` for X from `base`, where `inverse` undoes `forward`.

    The Jacobian comes from autodiff as a dense matrix, so `log_prob` costs O(d^3) in d coordinates.

    >>> lognormal = mc.Transformed(mc.Normal(0, 1), jnp.exp, jnp.log)
    >>> print(f"{lognormal.log_prob(1.0):.4f} {lognormal.log_prob(-1.0)}")
    -0.9189 -inf
    """

    base: Distribution
    forward: Boxed
    inverse: Boxed

    def __init__(self, base: Any, forward: Callable[..., Any], inverse: Callable[..., Any]) -> None:
        check_callable("forward", forward)
        check_callable("inverse", inverse)
        self._set(
            base=as_distribution("base", base), forward=Boxed(forward), inverse=Boxed(inverse)
        )

    @property
    def uniform_dim(self) -> int:
        return self.base.uniform_dim

    def _draw(self, key: Array, count: int) -> Any:
        return jax.vmap(self.forward)(self.base._draw(key, count))

    def _from_uniform(self, u: Array) -> Any:
        return self.forward(self.base._from_uniform(u))

    def _log_prob(self, y: Any) -> Array:
        x = self.inverse(y)
        flat, unravel = ravel_pytree(y)
        log_prob = self.base._log_prob(x)
        if not is_discrete(self.base._point()):
            jacobian = jax.jacfwd(lambda flat: ravel_pytree(self.inverse(unravel(flat)))[0])(flat)
            if jacobian.shape[0] != jacobian.shape[1]:
                raise ValueError(
                    f"forward must keep the number of coordinates for a density to exist; it maps "
                    f"{jacobian.shape[0]} to {jacobian.shape[1]}."
                )
            scalar = jacobian.size == 1
            volume = jnp.log(jnp.abs(jacobian[0, 0])) if scalar else jnp.linalg.slogdet(jacobian)[1]
            log_prob = jnp.where(log_prob == -jnp.inf, log_prob, log_prob + volume)
        # Outside the range of `forward`, the inverse is NaN or leads back to some other point.
        returned = ravel_pytree(self.forward(x))[0]
        in_range = jnp.all(jnp.abs(returned - flat) <= 0.5 * jnp.abs(flat) + 1e-3)
        return jnp.where(in_range | jnp.any(jnp.isnan(flat)), log_prob, -jnp.inf)

    def _score(self, y: Any) -> Array:
        return self.base._score(lax.stop_gradient(self.inverse(y)))

    def _choice_parameters(self) -> Any:
        return self.base._choice_parameters()

    def _landmarks(self) -> list[Array]:
        like = self.base._point()
        levels = (jnp.full(like.shape, level, jnp.result_type(like, float)) for level in (0.1, 0.9))
        return [self.forward(self.base._icdf(level)) for level in levels]

    def _cdf(self, y: Array) -> Array:
        first, last = self._landmarks()
        x = self.inverse(y)
        below = self.base._cdf(x)
        in_range = jnp.abs(self.forward(x) - y) <= 0.5 * jnp.abs(y) + 1e-3
        below = jnp.where(first <= last, below, 1 - below)
        return jnp.where(in_range | jnp.isnan(y), below, y > first)

    def _icdf(self, u: Array) -> Array:
        first, last = self._landmarks()
        return jnp.asarray(self.forward(self.base._icdf(jnp.where(first <= last, u, 1 - u))))


class Joint(Distribution):
    """Pairs (x, y): x from `marginal`, then y from the distribution `conditional(x)`.

    >>> funnel = mc.Joint(mc.Normal(0, 3), lambda v: mc.Normal(jnp.zeros(2), jnp.exp(v / 2)))
    >>> v, y = funnel.sample(jax.random.key(0), (5,))
    >>> v.shape, y.shape
    ((5,), (5, 2))
    """

    marginal: Distribution
    conditional: Boxed

    def __init__(self, marginal: Any, conditional: Callable[[Any], Any]) -> None:
        check_callable("conditional", conditional)
        self._set(marginal=as_distribution("marginal", marginal), conditional=Boxed(conditional))

    def _given(self, x: Any) -> Distribution:
        return as_distribution("conditional(x)", self.conditional(x))

    @property
    def uniform_dim(self) -> int:
        # An array's shape is the one way out of an abstract evaluation.
        inner = jax.eval_shape(
            lambda x: jnp.zeros(self._given(x).uniform_dim), self.marginal._point()
        )
        return self.marginal.uniform_dim + int(inner.size)

    def _draw(self, key: Array, count: int) -> tuple[Any, Any]:
        x = self.marginal._draw(subkey(key, 0), count)
        return x, draw_each(subkey(key, 1), self._given, x)

    def _from_uniform(self, u: Array) -> tuple[Any, Any]:
        cut = self.marginal.uniform_dim
        x = self.marginal._from_uniform(u[:cut])
        return x, self._given(x)._from_uniform(u[cut:])

    def _log_prob(self, point: tuple[Any, Any]) -> Array:
        x, y = point
        first = self.marginal._log_prob(x)
        # The conditional need not make sense where x is impossible.
        return jnp.where(first == -jnp.inf, first, first + self._given(x)._log_prob(y))

    def _score(self, point: tuple[Any, Any]) -> Array:
        x, y = point
        return self.marginal._score(x) + self._given(x)._score(y)

    def _choice_parameters(self) -> Any:
        # Any x serves: only what the parameters depend on matters, not their values.
        x = jax.tree.map(lambda leaf: leaf[0], self.marginal._draw(jnp.zeros(2, jnp.uint32), 1))
        return self.marginal._choice_parameters(), self._given(x)._choice_parameters()


def draw_each(key: Array, given: Callable[[Any], Distribution], conditions: Any) -> Any:
    """One draw from `given(x)` for each row x of `conditions`."""
    count = len(jax.tree.leaves(conditions)[0])

    def stackable(x: Any) -> Distribution | None:
        distribution = given(x)
        return distribution if isinstance(distribution, Coordinatewise) else None

    stacked = jax.vmap(stackable)(conditions)
    if stacked is not None:
        # With their parameters stacked, the rows are the coordinates of one point: one flat draw.
        return stacked._draw(key, 1)[0]

    def draw(key: Array, x: Any) -> Any:
        return jax.tree.map(lambda leaf: leaf[0], given(x)._draw(key, 1))

    return jax.vmap(draw)(split(key, count), conditions)
