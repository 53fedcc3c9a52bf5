"""The public base class of distributions."""

import dataclasses
import math
import sys
from typing import TYPE_CHECKING, Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmc._core.components import real_dtype
from jaxmc._core.conversion import as_data, as_floats, is_number_list, is_table
from jaxmc._core.record import Record
from jaxmc._core.types import Numbers, Point, Points, PRNGKey, PyTree, Shape

if TYPE_CHECKING:
    from jaxmc.distributions._impl import DistributionImpl

# What a subclass may override.
HOOKS = ("draw", "log_density", "quantile", "support", "moved", "zero_step")


class Distribution(Record):
    """A distribution over points, which are scalars, arrays or pytrees of them.

    There is no batch shape: array parameters make one point of independent coordinates, and
    `jax.vmap` makes batches.

    A subclass is a frozen dataclass and a pytree of its annotated fields. It overrides methods of
    one point, and inherits those that check arguments, handle batches and compile.

    | override | needed | gives |
    |---|---|---|
    | `draw`, `log_density` | always | `sample`, `log_prob`, and use as a proposal |
    | `quantile` | optional | `icdf`, `cdf`, `from_uniform`, and every kind of `points=` |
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
        """One point.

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
        """The point for uniforms in the shape of a point: each coordinate's inverse CDF.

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
        """The step that changes nothing: by default, a "centre" and a "spread" for each coordinate.

        Entries with other names are tuned too. Only "spread" is used to widen the distribution.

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

        like = jax.tree.map(zeros, self._law().point_type())
        return {"centre": like, "spread": like}

    def sample(self, key: PRNGKey, shape: Shape = ()) -> Points:
        """Independent points, with `shape` in front of each leaf's own shape.

        Args:
            key: a JAX key.
            shape: how many, as a tuple.

        Returns:
            The points. They are NaN if a traced parameter is invalid.

        Raises:
            TypeError: if `key` is not a JAX key.

        Examples:
            >>> mc.Uniform(0, [1, 2]).sample(jax.random.key(0), (3,)).shape
            (3, 2)
        """
        return self._law()._sample(key, shape)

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
        return self._law()._log_probs(x)

    @property
    def uniform_dim(self) -> int:
        """How many uniforms `from_uniform` takes for one point."""
        return self._law().uniform_dim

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
        return self._law()._map_uniforms(*as_floats(u=u))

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
        return self._law()._elementwise(*as_floats(x=x), method="point_cdf")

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
        return self._law()._elementwise(*as_floats(u=u), method="_quantile_or_missing")

    def _law(self) -> "DistributionImpl":
        # The adapter is itself built on this class.
        from jaxmc.distributions._subclass import Subclassed

        return Subclassed.around(self)

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        cls.__setattr__ = _set_once  # type: ignore[assignment]

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):  # type: ignore[arg-type]
            if field.name in vars(self):
                self._set(**{field.name: _as_field(field, getattr(self, field.name))})


def written_by_user(kind: type, name: str) -> bool:
    """Whether that attribute of a class comes from outside jaxmc."""
    owner = next((each for each in kind.__mro__ if name in vars(each)), None)
    if owner is None:
        return False
    home = sys.modules.get(owner.__module__) if owner.__module__.startswith("jaxmc.") else None
    return getattr(home, owner.__name__, None) is not owner


def _set_once(self: Distribution, name: str, value: object) -> None:
    """So that a subclass's own `__init__` may assign its fields."""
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
