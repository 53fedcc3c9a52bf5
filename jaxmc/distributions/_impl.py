"""What the library knows of a distribution, and the kernels behind its public methods."""

import functools
import math
import weakref
from collections.abc import Callable, Hashable, MutableMapping
from typing import ClassVar, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxmc._core.arguments import as_count, as_shape, check_key
from jaxmc._core.axes import Rows
from jaxmc._core.compiling.compilation import cached_jit
from jaxmc._core.conversion import as_array, as_data_tree, as_floats
from jaxmc._core.status import missing_unless
from jaxmc._core.tracing.program import Program, one_row, tree_size
from jaxmc._core.types import Converted, Point, Points, PRNGKey, PyTree, RawKey, Shape, Shapes
from jaxmc._kernels.bits import raw_key
from jaxmc.distributions._bijectors import IDENTITY
from jaxmc.distributions._boundary_atoms import ProbePoints
from jaxmc.distributions._distribution import HOOKS, Distribution, written_by_user
from jaxmc.distributions._support import Support, discrete_leaves

RAW_KEY = jax.ShapeDtypeStruct((2,), jnp.uint32)
# For the streams that the library starts for itself. The key of a 32-bit seed has a first word of
# zero, so a user's draws never coincide with these. The words are the first digits of pi and e.
FIXED_KEY: Converted = np.array([3141592653, 2718281828], np.uint32)

Scored = tuple[Points, Array]  # Points, and for each a zero with the derivatives of its score.

_LANDMARKS = 4
_POINT_BY_POINT = Rows(lambda _, points, **options: points)
_Method = TypeVar("_Method", bound=Callable[..., object])


def remembered(method: _Method) -> _Method:
    """For a method that has to trace a sampler to give a result with no arrays in it."""
    results: MutableMapping[Hashable, dict[np.dtype, object]] = weakref.WeakKeyDictionary()

    @functools.wraps(method)
    def recall(self: Hashable) -> object:
        by_precision, precision = results.setdefault(self, {}), jnp.result_type(float)
        if precision not in by_precision:
            by_precision[precision] = method(self)
        return by_precision[precision]

    return cast(_Method, recall)


class DistributionImpl(Distribution):
    """A distribution as kernels use it. Built-ins are these, and `as_impl` adapts anything else.

    The methods take a raw key or one point, and check nothing. They are private because users hold
    these objects. Only `draw_batch` and `log_pdf` have no default.
    """

    is_pathwise: ClassVar[bool] = False  # Draws are known to be smooth in every parameter.
    states_pathwise: ClassVar[bool] = False  # Another library says so, of the first derivative.
    is_entrywise: ClassVar[bool] = False  # Drawing takes no matrix product.
    can_stack: ClassVar[bool] = False  # Many of them, stacked by `vmap`, have `draw_stacked`.
    maps_normals: ClassVar[bool] = False  # It has `point_from_normal`.

    @property
    def uniform_dim(self) -> int:
        """How many uniforms `from_uniform` takes for one point."""
        return tree_size(self.point_type())

    def draw(self, key: PRNGKey) -> Point:
        return self._sample(key, ())

    def log_density(self, x: Point) -> Array:
        return self._log_probs(x)

    def quantile(self, u: Point) -> Point:
        if self.uniform_dim == 1 and isinstance(self.point_type(), jax.ShapeDtypeStruct):
            return self._elementwise(*as_floats(u=u), method="_quantile_or_missing")
        return self._map_uniforms(ravel_pytree(as_data_tree("u", u))[0])

    def support(self) -> tuple[Point, Point]:
        return self.support_set()[:2]

    def __post_init__(self) -> None:
        """Its constructor converts the parameters."""

    def _law(self) -> "DistributionImpl":
        return super()._law() if _has_users_hooks(cast(type, type(self))) else self

    def _sample(self, key: PRNGKey, shape: Shape) -> Points:
        check_key(key)
        run = _sample_wide if self.is_entrywise else _sample
        return run(self, key, shape=as_shape(shape, as_entry=as_count))

    def _log_probs(self, x: Points) -> Array:
        structure: PyTree = jax.tree.structure(_example(self))
        try:
            leaves = [as_array("x", leaf) for leaf in structure.flatten_up_to(x)]
        except ValueError:
            raise ValueError(f"x must have the structure of a point, {structure}.") from None
        return _log_prob(self, jax.tree.unflatten(structure, leaves))

    def _map_uniforms(self, u: Array) -> Points:
        return _from_uniform(self, u)

    def _elementwise(self, values: Array, *, method: str) -> Array:
        return _elementwise(self, values, method=method)

    def draw_batch(self, key: RawKey, count: int) -> Points:
        raise NotImplementedError

    def draw_stacked(self, key: RawKey) -> Points:
        """One draw from each of a stack of distributions."""
        raise NotImplementedError

    def log_pdf(self, x: Point) -> Array:
        raise NotImplementedError

    def point_from_uniform(self, u: Array) -> Point:
        point = self.point_type()
        return self.point_icdf(u.reshape(point.shape).astype(jnp.result_type(point, u))).astype(
            point.dtype
        )

    def batch_from_uniforms(self, u: Array) -> Points:
        return jax.vmap(self.point_from_uniform)(u)

    def point_from_normal(self, z: Array) -> Point:
        """`point_from_uniform` at the levels of these standard normals, accurate in both tails."""
        raise NotImplementedError

    def point_cdf(self, x: Array) -> Array:
        return self._scalar_twin().point_cdf(x)

    def point_icdf(self, u: Array) -> Array:
        return self._scalar_twin().point_icdf(u)

    def _scalar_twin(self) -> "DistributionImpl":
        """The equal distribution that has `point_cdf` and `point_icdf`, for vectors of length one."""
        raise TypeError(f"{type(self).__name__} has no cdf or icdf.")

    def support_set(self) -> Support:
        """By default, only what can be told from the sampler's operations."""
        support = Support.box(self.point_type(), is_known=False)
        return support._replace(discrete=self._sampled_discreteness())

    @remembered
    def static_support(self) -> Support:
        """The parts of the support that are not arrays, which costs no computation."""
        found = []

        def look() -> None:
            support = self.support_set()
            bijector = (
                support.bijector and IDENTITY
            )  # The real one holds tracers of this evaluation.
            found.append(support._replace(lower=None, upper=None, bijector=bijector))

        jax.eval_shape(look)
        return found[0]

    @property
    def has_density(self) -> bool:
        """A `Custom` may have none, and neither has a map that loses coordinates."""
        try:
            jax.eval_shape(self.log_pdf, self.point_type())
        except (TypeError, ValueError, NotImplementedError):
            return False
        return True

    def _sampled_discreteness(self) -> PyTree:
        return discrete_leaves(
            Program.trace("sample", lambda key: self.draw_batch(key, 1), RAW_KEY)
        )

    def missed_fraction(self, count: Array) -> Array | None:
        """For an adapted proposal, the share of its target that `count` draws may well all miss."""
        return None

    def probe_points(self) -> ProbePoints:
        """Where draws may pile up, as `piles` describes; None if they cannot."""
        return None

    def atoms(self) -> Points | None:
        """Every possible point, along the first axis, where there are finitely many; else None."""
        return None

    def landmarks(self) -> Array:
        """For a scalar, a row of points from each separate piece of its mass."""
        return jax.tree.map(
            lambda x: lax.stop_gradient(x)[None], self.draw_batch(FIXED_KEY, _LANDMARKS)
        )

    @remembered
    def point_type(self) -> Shapes:
        """The shapes and types of one point."""
        batch = jax.eval_shape(lambda key: self.draw_batch(key, 1), RAW_KEY)
        return one_row(batch)

    def _quantile_or_missing(self, u: Array) -> Array:
        return missing_unless((u >= 0) & (u <= 1), self.point_icdf(u))


@functools.cache
def _has_users_hooks(kind: type) -> bool:
    return any(written_by_user(kind, name) for name in HOOKS)


def map_leading(
    function: Callable[[PyTree], PyTree], tree: PyTree, shape: tuple[int, ...]
) -> PyTree:
    """Apply a function of one point over the leading axes `shape` of every leaf."""
    if not shape:
        return function(tree)
    flat = jax.tree.map(lambda x: x.reshape(math.prod(shape), *x.shape[len(shape) :]), tree)
    return jax.tree.map(lambda y: y.reshape(shape + y.shape[1:]), jax.vmap(function)(flat))


@cached_jit
def _example(distribution: DistributionImpl) -> PyTree:
    """A point's structure, without tracing the sampler again on every call."""
    return jax.tree.map(lambda _: 0, distribution.point_type())


def _draw_array(distribution: DistributionImpl, key: PRNGKey, *, shape: tuple[int, ...]) -> Points:
    count = math.prod(shape)
    flat = _bare(distribution, lambda dist: dist.draw_batch(raw_key(key), max(count, 1)), False)
    return jax.tree.map(lambda leaf: leaf[:count].reshape(shape + leaf.shape[1:]), flat)


_sample, _sample_wide = cached_jit(_draw_array), cached_jit(wide=True)(_draw_array)


def _bare(
    dist: DistributionImpl, draw: Callable[[DistributionImpl], Scored], from_uniforms: bool
) -> Points:
    # The rule knows every combinator, and those are built on this module.
    from jaxmc.distributions._derivatives import draw_bare

    return draw_bare(dist, draw, from_uniforms=from_uniforms)


@cached_jit(rows=_POINT_BY_POINT)
def _log_prob(distribution: DistributionImpl, x: Point) -> Array:
    point = distribution.point_type()
    batch_shapes = set()
    for leaf, wanted in zip(jax.tree.leaves(x), jax.tree.leaves(point), strict=True):
        lead = leaf.ndim - wanted.ndim
        if lead < 0 or leaf.shape[lead:] != wanted.shape:
            raise ValueError(f"x must end in a point's shape, {wanted.shape}; got {leaf.shape}.")
        batch_shapes.add(leaf.shape[:lead])
    if len(batch_shapes) != 1:
        raise ValueError(f"the leaves of x must share their leading axes; got {batch_shapes}.")
    x = jax.tree.map(lambda leaf, wanted: leaf.astype(jnp.result_type(leaf, wanted)), x, point)
    return map_leading(distribution.log_pdf, x, batch_shapes.pop())


@cached_jit(rows=_POINT_BY_POINT)
def _from_uniform(distribution: DistributionImpl, u: Array) -> Point:
    dim = distribution.uniform_dim
    if dim == 1 and u.shape[-1:] != (1,):
        u = u[..., None]
    if u.shape[-1:] != (dim,):
        raise ValueError(f"u must have shape (..., {dim}) for this distribution; got {u.shape}.")
    points = _bare(
        distribution, lambda dist: map_leading(dist.point_from_uniform, u, u.shape[:-1]), True
    )
    return missing_unless(jnp.all((u >= 0) & (u <= 1), axis=-1), points)


@cached_jit(rows=_POINT_BY_POINT)
def _elementwise(distribution: DistributionImpl, values: Array, *, method: str) -> Array:
    point = distribution.point_type()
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
