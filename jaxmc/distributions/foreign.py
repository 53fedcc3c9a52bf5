"""Any object with `sample` and `log_prob` as a distribution, without importing its library."""

import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._core.bits import typed_key
from jaxmc._core.compilation import Boxed
from jaxmc._core.program import Program
from jaxmc.distributions.base import Distribution


def with_fastest_key(draw: Callable[[Array], Any], key: Array) -> Any:
    """Call `draw` with the first kind of JAX key that it takes, and return arrays."""
    try:
        points = draw(typed_key(key))
    except (NotImplementedError, TypeError, ValueError, AttributeError):
        # jax.random.poisson, for one, takes only Threefry. Any other fault is raised again here.
        points = draw(typed_key(key, default_kind=True))
    return jax.tree.map(jnp.asarray, points)


def is_discrete(point: Any) -> bool:
    return not any(jnp.issubdtype(x.dtype, jnp.inexact) for x in jax.tree.leaves(point))


class Foreign(Distribution):
    """A NumPyro, Distrax, TensorFlow Probability or FlowJAX distribution, or one like them.

    A batch shape means the independent product: the log-densities of one draw are summed.
    """

    wrapped: Boxed

    def _draw(self, key: Array, count: int) -> Any:
        source = self.wrapped.open()

        def draw(key: Array) -> Any:
            if "seed" in inspect.signature(source.sample).parameters:
                return source.sample(seed=key, sample_shape=(count,))
            return source.sample(key, (count,))

        points = with_fastest_key(draw, key)
        shapes = [leaf.shape for leaf in jax.tree.leaves(points)]
        if not shapes or any(shape[:1] != (count,) for shape in shapes):
            raise ValueError(
                f"{self.wrapped}.sample(key, ({count},)) must return {count} points along the "
                f"first axis; it returned shapes {shapes}. To draw one point at a time, use "
                "jaxmc.Custom."
            )
        return points if self._is_pathwise(points) else lax.stop_gradient(points)

    def _log_prob(self, x: Any) -> Array:
        source = self.wrapped.open()
        terms = jnp.asarray(Program.trace(f"{self.wrapped}.log_prob", source.log_prob, x)(x))
        shapes = [leaf.shape for leaf in jax.tree.leaves(x)]
        if terms.size > 1 and any(shape[: terms.ndim] != terms.shape for shape in shapes):
            raise ValueError(
                f"{self.wrapped}.log_prob must return a scalar or one term per coordinate; it "
                f"returned shape {terms.shape} for a point of shapes {shapes}."
            )
        total = jnp.sum(terms)
        if _library(source) == "numpyro":
            # Without validation, NumPyro extends its formulas past the support.
            total = jnp.where(jnp.all(source.support(x)) | jnp.isnan(total), total, -jnp.inf)
        return total.astype(jnp.promote_types(total.dtype, jnp.float32))

    def _cdf(self, x: Array) -> Array:
        return jnp.asarray(self._method("cdf")(x))

    def _icdf(self, u: Array) -> Array:
        return jnp.asarray(self._method("icdf", "quantile")(u))

    @property
    def uniform_dim(self) -> int:
        source = self.wrapped.open()
        return int(source.uniform_dim) if hasattr(source, "uniform_dim") else super().uniform_dim

    def _from_uniform(self, u: Array) -> Any:
        source = self.wrapped.open()
        if hasattr(source, "from_uniform"):
            return source.from_uniform(u)
        try:
            point = super()._from_uniform(u)
        except (NotImplementedError, AttributeError) as error:
            raise TypeError(self._no_quantiles()) from error
        return point if self._is_pathwise(point) else lax.stop_gradient(point)

    def _score(self, x: Any) -> Array:
        return super()._score(x) if self._is_pathwise(x) else self._log_prob(x)

    def _support(self) -> Array | None:
        source, point = self.wrapped.open(), self._point()
        if getattr(point, "shape", None) != ():
            return None
        if getattr(source, "has_enumerate_support", False):
            return jnp.asarray(source.enumerate_support())
        if type(source).__name__ == "Bernoulli":
            return jnp.arange(2).astype(point.dtype)
        if type(source).__name__ == "Categorical":
            given = source.probs if source.logits is None else source.logits
            return jnp.arange(given.shape[-1]).astype(point.dtype)
        return None

    def _is_pathwise(self, points: Any) -> bool:
        source = self.wrapped.open()
        return not (
            is_discrete(points)
            or (_library(source) == "numpyro" and not source.has_rsample)
            or "NOT_" in str(getattr(source, "reparameterization_type", ""))
            or (_library(source) == "distrax" and "Mixture" in type(source).__name__)
        )

    def _method(self, *names: str) -> Any:
        source = self.wrapped.open()
        for name in names:
            if hasattr(source, name):
                return getattr(source, name)
        raise TypeError(self._no_quantiles())

    def _no_quantiles(self) -> str:
        return (
            f"{self.wrapped} has no cdf or quantile function, which this call needs. Use "
            "points='iid', or one of jaxmc's own distributions."
        )


def _library(source: Any) -> str:
    """The package that defines the object's outermost base class."""
    packages = [cls.__module__.partition(".")[0] for cls in type(source).__mro__]
    return next((name for name in ("numpyro", "distrax") if name in packages), "")
