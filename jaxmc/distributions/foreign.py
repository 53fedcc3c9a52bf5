"""Any object with `sample` and `log_prob` as a distribution, without importing its library."""

import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc._core.bits import typed_key
from jaxmc._core.compilation import Boxed
from jaxmc._core.program import Program
from jaxmc.distributions import libraries
from jaxmc.distributions.base import RAW_KEY, Distribution, remembered
from jaxmc.distributions.piles import rungs_in, rungs_of_unknown
from jaxmc.distributions.support import Support, discrete_leaves


def with_fastest_key(draw: Callable[[Array], Any], key: Array) -> Any:
    """Call `draw` with the first kind of JAX key that it takes, and return arrays."""
    try:
        points = draw(typed_key(key))
    except (NotImplementedError, TypeError, ValueError, AttributeError):
        # jax.random.poisson, for one, takes only Threefry. Any other fault is raised again here.
        points = draw(typed_key(key, default_kind=True))
    return jax.tree.map(jnp.asarray, points)


class Foreign(Distribution):
    """A NumPyro, Distrax, TensorFlow Probability or FlowJAX distribution, or one like them.

    A batch shape means the independent product: the log-densities of one draw are summed.
    """

    wrapped: Boxed

    @property
    def _states_pathwise(self) -> bool:  # type: ignore[override]
        return libraries.states_pathwise(self.wrapped.open())

    @remembered
    def _point(self) -> Any:
        batch = jax.eval_shape(lambda key: self._raw_draws(key, 1), RAW_KEY)
        return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), batch)

    def _support(self) -> Support:
        reading = libraries.read(self.wrapped.open())
        facts = {"chart": reading.chart, "is_known": reading.is_known}
        support = Support.box(
            self._point(), reading.lower, reading.upper, discrete=bool(reading.is_discrete), **facts
        )
        if reading.is_discrete is None:
            sampler = Program.trace("sample", lambda key: self._raw_draws(key, 1), RAW_KEY)
            support = support._replace(discrete=discrete_leaves(sampler))
        return support._replace(is_pieced=bool(reading.components))

    def _rungs(self) -> Any:
        reading = libraries.read(self.wrapped.open())
        if not reading.is_known:
            return rungs_of_unknown(self._point(), self._facts())
        if reading.is_discrete or not reading.is_bounded:
            return None
        # On a simplex, a share near 1 is only the complement of those near 0.
        return rungs_in(*self._support()[:2])[: 1 if reading.chart else 2]

    def _landmarks(self) -> Array:
        parts = [Foreign(Boxed(law)) for law in libraries.read(self.wrapped.open()).components]
        # A batch of components gives each row as a column.
        rows = [jnp.moveaxis(part._landmarks(), 1, -1) for part in parts]
        rows = [row.reshape(-1, row.shape[-1]) for row in rows]
        return jnp.concatenate(rows) if rows else super()._landmarks()

    def _inside(self, x: Any) -> Any:
        reading = libraries.read(self.wrapped.open())
        if reading.is_discrete is not False or not reading.is_bounded:
            return x
        like = jax.ShapeDtypeStruct(x.shape, x.dtype)
        return Support.box(like, reading.lower, reading.upper).inside(x)

    def _draw(self, key: Array, count: int) -> Any:
        return self._inside(self._raw_draws(key, count))

    def _raw_draws(self, key: Array, count: int) -> Any:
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
        return points

    def _log_prob(self, x: Any) -> Array:
        reading = libraries.read(self.wrapped.open())
        point, given = self._point(), x
        if isinstance(x, Array) and x.dtype.kind == "f" and point.dtype.kind in "iu":
            x = x.astype(point.dtype)  # The formula may use it as an index.
        terms = jnp.asarray(Program.trace(f"{self.wrapped}.log_prob", reading.log_prob, x)(x))
        terms = terms if x is given else jnp.where(jnp.all(x == given), terms, -jnp.inf)
        shapes = [leaf.shape for leaf in jax.tree.leaves(x)]
        if terms.size > 1 and any(shape[: terms.ndim] != terms.shape for shape in shapes):
            raise ValueError(
                f"{self.wrapped}.log_prob must return a scalar or one term per coordinate; it "
                f"returned shape {terms.shape} for a point of shapes {shapes}."
            )
        has_nan = jnp.any(jnp.stack([jnp.any(jnp.isnan(leaf)) for leaf in jax.tree.leaves(given)]))
        total = jnp.where(has_nan, jnp.nan, jnp.sum(terms))
        return total.astype(jnp.promote_types(total.dtype, jnp.float32))

    def _cdf(self, x: Array) -> Array:
        lower, upper = self._support()[:2]
        inside = jnp.asarray(
            self._method("cdf")(jnp.where(x < lower, lower, jnp.where(x > upper, upper, x)))
        )
        return jnp.where(x < lower, 0, jnp.where(x > upper, 1, inside))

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
        return self._inside(point)

    def _atoms(self) -> Array | None:
        point = self._point()
        if getattr(point, "shape", None) != ():
            return None
        atoms = libraries.atoms(self.wrapped.open())
        return None if atoms is None else atoms.astype(point.dtype)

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
