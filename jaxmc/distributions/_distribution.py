"""The public base class of distributions, and the link from each to its `DistributionImpl`.

A `Distribution` is what a user holds: parameters, and methods that check their arguments, take
batches and compile. The mathematics is in a companion `DistributionImpl`, which `impl_of` returns.
"""

import dataclasses
import functools
import inspect
import math
import sys
import weakref
from collections.abc import Callable, Hashable, MutableMapping
from typing import Self, TypeGuard, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

from jaxmc._core.components import real_dtype
from jaxmc._core.conversion import (
    as_data,
    as_data_tree,
    as_floats,
    is_number_list,
    is_table,
)
from jaxmc._core.record import Record
from jaxmc._core.status import warn
from jaxmc._core.tracing.partitioned import Partitioned
from jaxmc._core.types import Numbers, Point, Points, PRNGKey, PyTree, Shape
from jaxmc.distributions import _batched
from jaxmc.distributions._adapter import Adapter, Methods
from jaxmc.distributions._impl import DistributionImpl

# The methods that a subclass may override.
_HOOKS = ("draw", "log_density", "quantile", "support", "moved", "zero_step")
# The names that a subclass may give each method, best first. It may override the batched method
# instead of the hook, and subclasses written for version 0.1 override the private one.
_NAMES = {
    "draw": ("draw", "_draw", "sample"),
    "log_density": ("log_density", "_log_prob", "log_prob"),
    "quantile": ("quantile", "_icdf", "icdf"),
    "cdf": ("_cdf",),
    "from_uniform": ("_from_uniform",),
    "uniform_dim": ("uniform_dim",),
    "support": ("support",),
    "moved": ("moved",),
}
_Factory = TypeVar("_Factory", bound=Callable[..., DistributionImpl])


class Distribution(Record):
    """A distribution over points, which are scalars, arrays or pytrees of them.

    There is no batch shape: array parameters make one point of independent coordinates, and
    `jax.vmap` makes batches.

    A subclass is a frozen dataclass and a pytree of its annotated fields. It overrides methods of
    one point, and inherits those that check arguments, handle batches and compile.

    | override | needed | gives |
    |---|---|---|
    | `draw`, `log_density` | always | `sample`, `log_prob`, and use as a proposal |
    | `quantile` | optional | `cdf`, `sf`, their inverses, `from_uniform`, and any `points=` |
    | `support` | optional | -inf outside it, and searches that keep to it |
    | `moved`, and `zero_step` if its default does not fit | optional | tuning by `fit_proposal` |

    Raises:
        TypeError: from a call that needs a method which the subclass lacks.

    Examples:
        >>> class Laplace(mc.Distribution):
        ...     scale: float
        ...
        ...     def draw(self, key):
        ...         return self.scale * jax.random.laplace(key)
        ...
        ...     def log_density(self, x):
        ...         return -jnp.abs(x) / self.scale - jnp.log(2 * self.scale)
        >>> Laplace(0.5).log_prob([1, -2])
        Array([-2., -4.], dtype=float32)
    """

    def draw(self, key: PRNGKey) -> Point:
        """Draw one point.

        Args:
            key: a JAX key.

        Returns:
            The point.

        Raises:
            NotImplementedError: unless a subclass overrides it.

        Examples:
            >>> mc.Normal(jnp.zeros(2)).draw(jax.random.key(0)).shape
            (2,)
        """
        raise NotImplementedError

    def log_density(self, x: Point) -> ArrayLike:
        """The normalised log-density of one point, as a scalar.

        Args:
            x: one point.

        Returns:
            A scalar.

        Raises:
            NotImplementedError: unless a subclass overrides it.

        Examples:
            >>> print(f"{mc.Exponential().log_density(2.0):.1f}")
            -2.0
        """
        raise NotImplementedError

    def quantile(self, u: Point) -> Point:
        """Apply each coordinate's inverse CDF to `u`, which has the shape of a point.

        Args:
            u: a level for each coordinate.

        Returns:
            The point.

        Raises:
            NotImplementedError: unless a subclass overrides it.

        Examples:
            >>> print(f"{mc.Uniform(0, 4).quantile(0.25):.1f}")
            1.0
        """
        raise NotImplementedError

    def support(self) -> tuple[Point, Point]:
        """The lower and upper ends of a box that holds every draw. They broadcast to a point.

        Returns:
            `(lower, upper)`; by default infinite. Anything but a pair is a `TypeError` when it is
            used.

        Examples:
            >>> print(*mc.Uniform(1, 3).support())
            1.0 3.0
        """
        return -math.inf, math.inf

    def moved(self, step: dict[str, PyTree]) -> Self:
        """This distribution after a `step` of `fit_proposal`, which is laid out as `zero_step()`.

        Every step must give valid parameters. A "centre" of 1 should move it by about its own
        scale, and a "spread" of 1 should multiply that scale by e.

        Args:
            step: arrays by name.

        Returns:
            A new instance of the same class. Anything else is a `TypeError` in `fit_proposal`.

        Examples:
            >>> step = {"centre": 1.0, "spread": 0.0}
            >>> print(f"{mc.Normal(0, 2).moved(step).loc:.1f}")
            2.0
        """
        return self

    def zero_step(self) -> dict[str, PyTree]:
        """The argument of `moved` that changes nothing. Its entries are what `fit_proposal` tunes.

        By default they are a "centre" and a "spread" for each coordinate. You may use other names,
        but the fit can widen the distribution only through "spread".

        Returns:
            A dict of zeros. If it is empty, `fit_proposal` raises `TypeError`.

        Examples:
            >>> sorted(mc.Normal().zero_step())
            ['centre', 'spread']
        """
        if type(self).moved is Distribution.moved:
            return {}

        def zeros(leaf: jax.ShapeDtypeStruct) -> Array:
            return jnp.zeros(leaf.shape, real_dtype(leaf))

        like = jax.tree.map(zeros, impl_of(self).point_type())
        return {"centre": like, "spread": like}

    def sample(self, key: PRNGKey, shape: Shape = ()) -> Points:
        """Independent points, with `shape` in front of each leaf's own shape.

        Args:
            key: a JAX key.
            shape: the shape of the batch of points, such as `(1000,)`.

        Returns:
            The points. They are NaN if a traced parameter is invalid.

        Raises:
            TypeError: if `key` is not a JAX key.

        Examples:
            >>> mc.Uniform(0, [1, 2]).sample(jax.random.key(0), (3,)).shape
            (3, 2)
        """
        return _batched.sample(impl_of(self), key, shape)

    def log_prob(self, x: Points) -> Array:
        """The normalised log-density at a point, or at each point of a batch; -inf outside.

        Args:
            x: a point, or points with any axes in front.

        Returns:
            A number for each point.

        Raises:
            ValueError: if `x` lacks the structure or the trailing shape of a point.

        Examples:
            >>> mc.Exponential().log_prob([2, -1])
            Array([ -2., -inf], dtype=float32)
        """
        return _batched.log_prob(impl_of(self), x)

    @property
    def uniform_dim(self) -> int:
        """How many uniforms `from_uniform` takes for one point."""
        return impl_of(self).uniform_dim

    def from_uniform(self, u: Numbers) -> Points:
        """Map points of the unit cube, of shape `(..., uniform_dim)`, to this distribution.

        Where `uniform_dim` is 1, the last axis may be left out.

        Args:
            u: numbers between 0 and 1.

        Returns:
            A point for each row of `u`.

        Raises:
            TypeError: if the distribution has no quantiles.
            ValueError: if the last axis of `u` is not `uniform_dim` long.

        Examples:
            >>> mc.Uniform(0, [2, 4]).from_uniform([0.5, 0.25])
            Array([1., 1.], dtype=float32)
        """
        return _batched.from_uniform(impl_of(self), *as_floats(u=u))

    def cdf(self, x: Numbers) -> Array:
        """P(X <= x), element by element, for a one-dimensional distribution.

        Args:
            x: a number or an array.

        Returns:
            An array shaped like `x`.

        Raises:
            TypeError: if the distribution is not one-dimensional, or has no quantiles.

        Examples:
            >>> print(f"{mc.Normal().cdf(1.96):.3f}")
            0.975
        """
        return _batched.univariate(impl_of(self), *as_floats(x=x), name="cdf")

    def icdf(self, u: Numbers) -> Array:
        """The quantile function of a one-dimensional distribution; NaN outside [0, 1].

        Args:
            u: a level, or an array of them.

        Returns:
            An array shaped like `u`.

        Raises:
            TypeError: if the distribution is not one-dimensional, or has no quantiles.

        Examples:
            >>> print(f"{mc.Normal().icdf(0.975):.2f}")
            1.96
        """
        return _batched.univariate(impl_of(self), *as_floats(u=u), name="icdf")

    def sf(self, x: Numbers) -> Array:
        """The survival function, P(X > x). Unlike `1 - cdf(x)`, it is accurate when it is tiny.

        Args:
            x: a number or an array.

        Returns:
            An array shaped like `x`. It is NaN where the tail cannot be resolved, as far out in a
            `Custom` that has no density.

        Raises:
            TypeError: if the distribution is not one-dimensional, or has no quantiles.

        Examples:
            >>> print(f"{mc.Normal().sf(10):.2e}")
            7.62e-24
        """
        return _batched.univariate(impl_of(self), *as_floats(x=x), name="sf")

    def isf(self, p: Numbers) -> Array:
        """The inverse of `sf`: the least x with P(X > x) at most p. It is NaN outside [0, 1].

        Args:
            p: a probability, or an array of them.

        Returns:
            An array shaped like `p`. It is NaN where `sf` is.

        Raises:
            TypeError: if the distribution is not one-dimensional, or has no quantiles.

        Examples:
            >>> print(f"{mc.Exponential().isf(1e-20):.2f}")
            46.05
        """
        return _batched.univariate(impl_of(self), *as_floats(p=p), name="isf")

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        cls.__setattr__ = _set_once  # type: ignore[assignment]

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):  # type: ignore[arg-type]
            if field.name in vars(self):
                self._set(**{field.name: _as_field(field, getattr(self, field.name))})


def _set_once(self: Distribution, name: str, value: object) -> None:
    """Let a subclass's own `__init__` assign each field once, though the class is frozen."""
    field = next((f for f in dataclasses.fields(self) if f.name == name), None)  # type: ignore[arg-type]
    if field is None:
        raise dataclasses.FrozenInstanceError(
            f"{type(self).__name__} has no field {name!r}. Declare it in the class, as in "
            f"`{name}: jax.Array`."
        )
    if name in vars(self):
        raise dataclasses.FrozenInstanceError(f"cannot assign to field {name!r}")
    self._set(**{name: _as_field(field, value)})


def _as_field(field: dataclasses.Field[object], value: PyTree) -> PyTree:
    is_data = (is_number_list(value) or is_table(value)) and not field.metadata.get("static")
    return jnp.asarray(as_data(field.name, value)) if is_data else value


class BuiltIn(Distribution):
    """A distribution of jaxmc's own. A companion class, marked by `implements`, does its work.

    Its hooks use that companion even in a user's subclass, which may call them through `super()`.
    """

    @property
    def uniform_dim(self) -> int:
        return _companion(self).uniform_dim

    def draw(self, key: PRNGKey) -> Point:
        return _batched.sample(_companion(self), key, ())

    def log_density(self, x: Point) -> Array:
        return _batched.log_prob(_companion(self), x)

    def quantile(self, u: Point) -> Point:
        impl = _companion(self)
        if impl.uniform_dim == 1 and isinstance(impl.point_type(), jax.ShapeDtypeStruct):
            return _batched.univariate(impl, *as_floats(u=u), name="icdf")
        return _batched.from_uniform(impl, ravel_pytree(as_data_tree("u", u))[0])

    def support(self) -> tuple[Point, Point]:
        return _companion(self).support_set().ends

    def __init_subclass__(cls) -> None:
        """Let a subclass with no new fields keep the constructor that checks the parameters."""
        adds_nothing = not inspect.get_annotations(cls) and "__post_init__" not in vars(cls)
        if adds_nothing and cls.__init__.__module__.startswith("jaxmc."):
            cls.__init__ = cls.__init__  # type: ignore[method-assign]
        super().__init_subclass__()
        for batched, hook in {"sample": "draw", "log_prob": "log_density"}.items():
            if batched in vars(cls) and not _is_written_by_user(cls, hook):
                warn(
                    f"{cls.__name__} overrides {batched}, which samplers and estimators do not "
                    f"call on a built-in distribution. To change the distribution, override {hook}."
                )

    def __post_init__(self) -> None:
        """Check and broadcast the parameters of a user's subclass that adds fields."""
        built_in = next(kind for kind in type(self).__mro__ if kind in _FACTORIES)
        if type(self) is not built_in:
            super().__post_init__()
            names = [field.name for field in dataclasses.fields(built_in)]
            if list(inspect.signature(built_in).parameters) == names:
                built_in.__init__(self, *(getattr(self, name) for name in names))  # type: ignore[misc]


# From a distribution to its impl.

_FACTORIES: dict[type, tuple[Callable[..., DistributionImpl], tuple[str, ...]]] = {}
# A companion lives as long as its distribution does, and so keeps what it has `remembered`.
_COMPANIONS: MutableMapping[BuiltIn, DistributionImpl] = weakref.WeakKeyDictionary()


def implements(kind: type[BuiltIn]) -> Callable[[_Factory], _Factory]:
    """Mark a `DistributionImpl`, or a function that makes one, as the companion of a built-in.

    Each of its arguments receives the built-in's field of that name, which may start with an
    underscore there. Where a field holds distributions, it receives their impls.
    """

    def register(factory: _Factory) -> _Factory:
        _FACTORIES[kind] = factory, tuple(inspect.signature(factory).parameters)
        return factory

    return register


def is_built_in(value: object) -> TypeGuard[BuiltIn]:
    """Return whether this is a built-in, or a subclass of one that overrides none of its hooks."""
    return isinstance(value, BuiltIn) and not _has_users_hooks(cast(type, type(value)))


def impl_of(dist: Distribution) -> DistributionImpl:
    """Return the companion of a built-in, or an adapter around a user's subclass."""
    if is_built_in(dist):
        return _companion(dist)
    return Adapter(Partitioned(dist, type(dist).__name__), subclass_methods(dist))


def _companion(dist: BuiltIn) -> DistributionImpl:
    def converted(value: PyTree) -> PyTree:
        if type(value) is tuple:
            return tuple(map(converted, value))
        return impl_of(value) if isinstance(value, Distribution) else value

    cache = _COMPANIONS if isinstance(dist, Hashable) else {}  # A subclass may define `__eq__`.
    if (impl := cache.get(dist)) is None:
        factory, names = next(_FACTORIES[kind] for kind in type(dist).__mro__ if kind in _FACTORIES)
        fields = vars(dist)
        values = (fields[name if name in fields else f"_{name}"] for name in names)
        impl = cache[dist] = factory(*map(converted, values))
    return impl


@functools.cache
def _has_users_hooks(kind: type) -> bool:
    private = [name for names in _NAMES.values() for name in names if name.startswith("_")]
    return any(_is_written_by_user(kind, name) for name in (*_HOOKS, *private))


def _is_written_by_user(kind: type, name: str) -> bool:
    owner = next((each for each in kind.__mro__ if name in vars(each)), None)
    if owner is None:
        return False
    home = sys.modules.get(owner.__module__) if owner.__module__.startswith("jaxmc.") else None
    return getattr(home, owner.__name__, None) is not owner


def subclass_methods(dist: Distribution) -> Methods:
    """Find the methods that a user's subclass defines, or inherits from a built-in."""
    kind, found = type(dist), {}
    for method, names in _NAMES.items():
        names = names[:2] if isinstance(dist, BuiltIn) else names
        found[method] = next((name for name in names if _is_written_by_user(kind, name)), None)
    if isinstance(dist, BuiltIn):
        # A built-in's quantiles, support and steps hold only for as long as its density does.
        inherited = ("draw", "log_density") if found["draw"] or found["log_density"] else _HOOKS
        found |= {name: found[name] or name for name in inherited if name in found}
    if not found["draw"]:
        raise TypeError(f"{kind.__name__} must override draw(self, key), to give one point.")
    return Methods(
        no_density="this call needs the density: override log_density in {}.",
        no_quantiles="this call needs the quantile function: override quantile in {}.",
    )._replace(**found)  # type: ignore[arg-type]
