"""The interface that every distribution shares."""

import functools
import math
import weakref
from collections.abc import Callable, MutableMapping
from typing import Any, ClassVar, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.arguments import as_count, as_shape
from jaxmc._core.axes import Rows
from jaxmc._core.bits import check_key, raw_key
from jaxmc._core.compilation import compiled, kernel
from jaxmc._core.conversion import as_array, as_floats
from jaxmc._core.program import Program, tree_size
from jaxmc._core.record import Record
from jaxmc._core.status import blank_unless
from jaxmc.distributions.charts import IDENTITY
from jaxmc.distributions.support import Support, discrete_leaves

RAW_KEY = jax.ShapeDtypeStruct((2,), jnp.uint32)
FIXED_KEY: Any = np.zeros(2, np.uint32)  # For draws that only show where a distribution lies.
_LANDMARKS = 4
_POINT_BY_POINT = Rows(lambda _, points, **options: points)
_Method = TypeVar("_Method", bound=Callable[..., Any])


def remembered(method: _Method) -> _Method:
    """For a method that has to trace a sampler to give a result with no arrays in it."""
    results: MutableMapping[Any, dict[Any, Any]] = weakref.WeakKeyDictionary()

    @functools.wraps(method)
    def recall(self: Any) -> Any:
        by_precision, precision = results.setdefault(self, {}), jnp.result_type(float)
        if precision not in by_precision:
            by_precision[precision] = method(self)
        return by_precision[precision]

    return cast(_Method, recall)


class Distribution(Record):
    """A distribution over points, which are scalars, arrays or pytrees of them.

    There is no batch shape: array parameters make one point of independent coordinates, and
    `jax.vmap` makes batches. Subclasses implement the private methods, which take a raw key or one
    point. The public ones check their arguments, handle leading axes and compile.
    """

    _is_pathwise: ClassVar[bool] = False  # Draws are known to be smooth in every parameter.
    _states_pathwise: ClassVar[bool] = False  # Another library says so, of the first derivative.
    _is_entrywise: ClassVar[bool] = False  # Drawing takes no matrix product.
    _stacks: ClassVar[bool] = False  # Many of them, stacked by `vmap`, have `_draw_stacked`.

    def sample(self, key: Array, shape: Any = ()) -> Any:
        """Independent points, with `shape` in front of each leaf's own shape."""
        check_key(key)
        return (_sample_wide if self._is_entrywise else _sample)(
            self, key, shape=as_shape(shape, as_entry=as_count)
        )

    def log_prob(self, x: Any) -> Array:
        """The normalised log-density at a point, or at each point of a batch; -inf outside."""
        structure: Any = jax.tree.structure(_example(self))
        try:
            leaves = [as_array("x", leaf) for leaf in structure.flatten_up_to(x)]
        except ValueError:
            raise ValueError(f"x must have the structure of a point, {structure}.") from None
        return _log_prob(self, jax.tree.unflatten(structure, leaves))

    @property
    def uniform_dim(self) -> int:
        """How many uniforms `from_uniform` takes for one point."""
        return tree_size(self._point())

    def from_uniform(self, u: Any) -> Any:
        """Map points of the unit cube, of shape `(..., uniform_dim)`, to this distribution.

        Where `uniform_dim` is 1, the last axis may be left out.
        """
        return _from_uniform(self, *as_floats(u=u))

    def cdf(self, x: Any) -> Array:
        """P(X <= x), element by element, for a one-dimensional distribution."""
        return _elementwise(self, *as_floats(x=x), method="_cdf")

    def icdf(self, u: Any) -> Array:
        """The quantile function of a one-dimensional distribution; NaN outside [0, 1]."""
        return _elementwise(self, *as_floats(u=u), method="_quantile_or_missing")

    def _draw(self, key: Array, count: int) -> Any:
        raise NotImplementedError

    def _draw_stacked(self, key: Array) -> Any:
        """One draw from each of a stack of distributions."""
        raise NotImplementedError

    def _log_prob(self, x: Any) -> Array:
        raise NotImplementedError

    def _from_uniform(self, u: Array) -> Any:
        point = self._point()
        return self._icdf(u.reshape(point.shape).astype(jnp.result_type(point, u))).astype(
            point.dtype
        )

    def _from_uniforms(self, u: Array) -> Any:
        return jax.vmap(self._from_uniform)(u)

    def _cdf(self, x: Array) -> Array:
        return self._scalar_twin()._cdf(x)

    def _icdf(self, u: Array) -> Array:
        return self._scalar_twin()._icdf(u)

    def _scalar_twin(self) -> "Distribution":
        """The equal distribution that has `_cdf` and `_icdf`, for vectors of length one."""
        raise TypeError(f"{type(self).__name__} has no cdf or icdf.")

    def _support(self) -> Support:
        """By default, only what can be told from the sampler's operations."""
        support = Support.box(self._point(), is_known=False)
        return support._replace(discrete=self._sampled_discreteness())

    @remembered
    def _facts(self) -> Support:
        """The parts of the support that are not arrays, which costs no computation."""
        found = []

        def look() -> None:
            support = self._support()
            chart = support.chart and IDENTITY  # The real one holds tracers of this evaluation.
            found.append(support._replace(lower=None, upper=None, chart=chart))

        jax.eval_shape(look)
        return found[0]

    @property
    def _has_density(self) -> bool:
        """A `Custom` may have none, and neither has a map that loses coordinates."""
        try:
            jax.eval_shape(self._log_prob, self._point())
        except (TypeError, ValueError, NotImplementedError):
            return False
        return True

    def _sampled_discreteness(self) -> Any:
        return discrete_leaves(Program.trace("sample", lambda key: self._draw(key, 1), RAW_KEY))

    def _rungs(self) -> Any:
        """Where draws may pile up, as `piles` describes; None if they cannot."""
        return None

    def _atoms(self) -> Any:
        """Every possible point, along the first axis, where there are finitely many; else None."""
        return None

    def _landmarks(self) -> Array:
        """For a scalar, a row of points from each separate piece of its mass."""
        return jax.tree.map(lambda x: lax.stop_gradient(x)[None], self._draw(FIXED_KEY, _LANDMARKS))

    @remembered
    def _point(self) -> Any:
        """The shapes and types of one point."""
        batch = jax.eval_shape(lambda key: self._draw(key, 1), RAW_KEY)
        return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), batch)

    def _quantile_or_missing(self, u: Array) -> Array:
        return blank_unless((u >= 0) & (u <= 1), self._icdf(u))


def map_leading(function: Callable[[Any], Any], tree: Any, shape: tuple[int, ...]) -> Any:
    """Apply a function of one point over the leading axes `shape` of every leaf."""
    if not shape:
        return function(tree)
    flat = jax.tree.map(lambda x: x.reshape(math.prod(shape), *x.shape[len(shape) :]), tree)
    return jax.tree.map(lambda y: y.reshape(shape + y.shape[1:]), jax.vmap(function)(flat))


@compiled
def _example(distribution: Distribution) -> Any:
    """A point's structure, without tracing the sampler again on every call."""
    return jax.tree.map(lambda _: 0, distribution._point())


def _draw_array(distribution: Distribution, key: Array, *, shape: tuple[int, ...]) -> Any:
    count = math.prod(shape)
    flat = _bare(distribution, lambda law: law._draw(raw_key(key), max(count, 1)), False)
    return jax.tree.map(lambda leaf: leaf[:count].reshape(shape + leaf.shape[1:]), flat)


_sample, _sample_wide = compiled(_draw_array), kernel(wide=True)(_draw_array)


def _bare(law: Distribution, draw: Callable[[Distribution], Any], from_uniforms: bool) -> Any:
    # The rule knows every combinator, and those are built on this module.
    from jaxmc.distributions.derivatives import draw_bare

    return draw_bare(law, draw, from_uniforms=from_uniforms)


@kernel(rows=_POINT_BY_POINT)
def _log_prob(distribution: Distribution, x: Any) -> Array:
    point = distribution._point()
    batch_shapes = set()
    for leaf, wanted in zip(jax.tree.leaves(x), jax.tree.leaves(point), strict=True):
        lead = leaf.ndim - wanted.ndim
        if lead < 0 or leaf.shape[lead:] != wanted.shape:
            raise ValueError(f"x must end in a point's shape, {wanted.shape}; got {leaf.shape}.")
        batch_shapes.add(leaf.shape[:lead])
    if len(batch_shapes) != 1:
        raise ValueError(f"the leaves of x must share their leading axes; got {batch_shapes}.")
    x = jax.tree.map(lambda leaf, wanted: leaf.astype(jnp.result_type(leaf, wanted)), x, point)
    return map_leading(distribution._log_prob, x, batch_shapes.pop())


@kernel(rows=_POINT_BY_POINT)
def _from_uniform(distribution: Distribution, u: Array) -> Any:
    dim = distribution.uniform_dim
    if dim == 1 and u.shape[-1:] != (1,):
        u = u[..., None]
    if u.shape[-1:] != (dim,):
        raise ValueError(f"u must have shape (..., {dim}) for this distribution; got {u.shape}.")
    points = _bare(distribution, lambda law: map_leading(law._from_uniform, u, u.shape[:-1]), True)
    return blank_unless(jnp.all((u >= 0) & (u <= 1), axis=-1), points)


@kernel(rows=_POINT_BY_POINT)
def _elementwise(distribution: Distribution, values: Array, *, method: str) -> Array:
    point = distribution._point()
    if not hasattr(point, "shape") or point.size != 1:
        raise TypeError(
            "cdf and icdf need a one-dimensional distribution. Use scalar parameters with "
            "jax.vmap, or from_uniform to map a point of the unit cube."
        )
    function = getattr(distribution, method)
    values = values.astype(jnp.result_type(values, point))
    results: Array = map_leading(
        lambda value: function(value.reshape(point.shape)).reshape(()), values, values.shape
    )
    return results
