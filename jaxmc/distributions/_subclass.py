"""A user's subclass of `Distribution`, boxed so that its code is traced afresh at every call."""

from typing import Self, cast

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxmc._core.conversion import as_data_tree, describe
from jaxmc._core.record import static
from jaxmc._core.tracing.partitioned import Partitioned
from jaxmc._core.tracing.program import Program, one_row, trace_log_density
from jaxmc._core.types import Point, Points, PyTree, RawKey, Shapes
from jaxmc._kernels.bits import split
from jaxmc._kernels.variates import strictly_inside
from jaxmc.distributions._boundary_atoms import ProbePoints, probes_in, probes_of_unknown
from jaxmc.distributions._custom import cdf_by_bisection
from jaxmc.distributions._distribution import HOOKS, Distribution, written_by_user
from jaxmc.distributions._foreign import with_fastest_key
from jaxmc.distributions._impl import RAW_KEY, DistributionImpl, remembered
from jaxmc.distributions._support import Support, discrete_leaves

# The names that each method may go by, best first. A subclass may override the batched method
# instead, and those written for version 0.1 override the private one.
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
_ROUNDING = 8  # Floats by which a draw may pass an end of its support.


class Subclassed(DistributionImpl):
    """The user's attributes read through it."""

    wrapped: Partitioned
    _given: tuple[tuple[str, str], ...] = static()  # Each method that it has, and under what name.

    @classmethod
    def around(cls, own: Distribution) -> Self:
        kind, given = type(own), {}
        for method, names in _NAMES.items():
            names = names[:1] if isinstance(own, DistributionImpl) and method in HOOKS else names
            given[method] = next((name for name in names if written_by_user(kind, name)), "")
        if isinstance(own, DistributionImpl):
            # A built-in's quantiles and support hold only for as long as its density does.
            is_same = not (given["draw"] or given["log_density"])
            given |= {name: name for name in (HOOKS if is_same else HOOKS[:2]) if name in given}
        if not given["draw"]:
            raise TypeError(f"{kind.__name__} must override draw(self, key), to give one point.")
        return cls(
            Partitioned(own, kind.__name__), tuple(item for item in given.items() if item[1])
        )

    def __getattr__(self, name: str) -> PyTree:
        if name.startswith("_") or not isinstance(vars(self).get("wrapped"), Partitioned):
            raise AttributeError(name)
        return getattr(self.wrapped.open(), name)

    def __repr__(self) -> str:
        return repr(self.wrapped.open() if isinstance(self.wrapped, Partitioned) else self.wrapped)

    @property
    def uniform_dim(self) -> int:
        return (
            self.wrapped.trace(_uniform_dim)
            if self._name_of("uniform_dim")
            else super().uniform_dim
        )

    def zero_step(self) -> dict[str, PyTree]:
        return self._call("zero_step") if self._name_of("moved") else {}

    def moved(self, step: dict[str, PyTree]) -> Self:
        if not self._name_of("moved"):
            return self
        arrays = self.wrapped.trace(_arrays_after, step)
        return self._replace(wrapped=jax.tree.unflatten(jax.tree.structure(self.wrapped), arrays))

    def _ready_to_move(self) -> "DistributionImpl":
        """With the types and shapes that steps give it. An integer, say, becomes a float."""
        own: Distribution = self.wrapped.open()
        return _moved(own, own.zero_step())._law() if self._name_of("moved") else self

    def _as_given(self, start: Self) -> Distribution:
        return cast(Distribution, self.wrapped.open())

    def _name_of(self, method: str) -> str | None:
        return dict(self._given).get(method)

    def _call(self, name: str, *args: PyTree) -> PyTree:
        return self.wrapped.trace(_call_method, *args, name=name)

    def _needed(self, method: str, what: str) -> str:
        if (name := self._name_of(method)) is None:
            raise TypeError(f"this call needs {what}: override {method} in {self.wrapped}.")
        return name

    @property
    def has_density(self) -> bool:
        return self._name_of("log_density") is not None

    @remembered
    def point_type(self) -> Shapes:
        return one_row(jax.eval_shape(lambda key: self._raw_draws(key, 1), RAW_KEY))

    def _raw_draws(self, key: RawKey, count: int) -> Points:
        return self.wrapped.trace(_draws, key, count=count, name=self._name_of("draw"))

    def draw_batch(self, key: RawKey, count: int) -> Points:
        return jax.vmap(self._inside)(self._raw_draws(key, count))

    def log_pdf(self, x: Point) -> Array:
        name = self._needed("log_density", "the density")
        label = f"{self.wrapped}.{name}"
        log_prob = trace_log_density(label, lambda x: self._call(name, x), x)(x)
        if not self._name_of("support"):
            return log_prob
        outside = jax.tree.map(lambda x, a, b: jnp.any((x < a) | (x > b)), x, *self._box()[:2])
        return jnp.where(jnp.any(jnp.stack(jax.tree.leaves(outside))), -jnp.inf, log_prob)

    def point_icdf(self, u: Point) -> Point:
        x = self._call(self._needed("quantile", "the quantile function"), u)
        found, wanted = (jax.tree.map(jnp.shape, tree) for tree in (x, self.point_type()))
        if found != wanted:
            raise ValueError(f"{self.wrapped}.quantile must return shape {wanted}; got {found}.")
        return x

    def point_cdf(self, x: Array) -> Array:
        return self._call("_cdf", x) if self._name_of("cdf") else cdf_by_bisection(self, x)

    def point_from_uniform(self, u: Array) -> Point:
        if self._name_of("from_uniform"):
            return self._call("_from_uniform", u)
        point = self.point_type()
        zeros = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, u.dtype), point)
        x = self.point_icdf(ravel_pytree(zeros)[1](u))
        return self._inside(jax.tree.map(lambda leaf, like: leaf.astype(like.dtype), x, point))

    def _box(self) -> Support:
        box = Support.box(self.point_type(), is_known=False)
        if not self._name_of("support"):
            return box

        def spread(end: Array, like: Array) -> Array:
            return jnp.broadcast_to(end.astype(like.dtype), like.shape)

        lower, upper = (
            jax.tree.map(spread, jax.tree.broadcast(end, box.lower), box.lower)
            for end in self.wrapped.trace(_ends)
        )
        return box._replace(lower=lower, upper=upper)

    def support_set(self) -> Support:
        sampler = Program.trace("draw", lambda key: self._raw_draws(key, 1), RAW_KEY)
        return self._box()._replace(discrete=discrete_leaves(sampler))

    def probe_points(self) -> ProbePoints:
        guessed = probes_of_unknown(self.point_type(), self.static_support())
        is_stated = guessed is not None and self._name_of("support")
        return probes_in(*self._box()[:2]) if is_stated else guessed

    def _inside(self, point: Point) -> Point:
        """Move a draw off an end that it rounded onto. One that is really outside stays there, so
        that a wrong support shows as a zero density."""

        def of_leaf(x: Array, lower: Array, upper: Array, is_discrete: bool) -> Array:
            if is_discrete:
                return x
            slack = _ROUNDING * jnp.finfo(x.dtype).eps * jnp.abs(x)
            lower = jnp.where(x < lower - slack, -jnp.inf, lower).astype(x.dtype)
            upper = jnp.where(x > upper + slack, jnp.inf, upper).astype(x.dtype)
            return strictly_inside(x, lower, upper)

        if not self._name_of("support"):
            return point
        return jax.tree.map(of_leaf, point, *self._box()[:2], self.static_support().discrete)


def _call_method(box: Partitioned, *args: PyTree, name: str) -> PyTree:
    return jax.tree.map(jnp.asarray, getattr(box.open(), name)(*args))


def _uniform_dim(box: Partitioned) -> int:
    return int(box.open().uniform_dim)


def _ends(box: Partitioned) -> tuple[Point, Point]:
    ends = box.open().support()
    if not isinstance(ends, tuple | list) or len(ends) != 2:
        raise TypeError(f"{box}.support must return (lower, upper); got {describe(ends)}.")
    lower, upper = (jax.tree.map(jnp.asarray, as_data_tree("the support", end)) for end in ends)
    return lower, upper


def _draws(box: Partitioned, key: RawKey, *, count: int, name: str) -> Points:
    method = getattr(box.open(), name)
    if name == "_draw":
        return method(key, count)
    if name == "sample":
        return with_fastest_key(lambda key: method(key, (count,)), key)
    return with_fastest_key(jax.vmap(method), split(key, count))


def _moved(own: Distribution, step: dict[str, PyTree]) -> Distribution:
    after = own.moved(step)
    if type(after) is not type(own):
        kind = type(own).__name__
        raise TypeError(f"{kind}.moved must return a new {kind}; got {describe(after)}.")
    return after


def _arrays_after(box: Partitioned, step: dict[str, PyTree]) -> list[Array]:
    """Only they may change in a loop."""
    after = Partitioned(_moved(box.open(), step), box.name)
    (old, rest), (new, new_rest) = box.tree_flatten(), after.tree_flatten()
    if rest != new_rest or list(map(jnp.shape, old)) != list(map(jnp.shape, new)):
        raise ValueError(f"{box}.moved must change only the values of its floating arrays.")
    return [jnp.asarray(x, jnp.result_type(like)) for x, like in zip(new, old, strict=True)]
