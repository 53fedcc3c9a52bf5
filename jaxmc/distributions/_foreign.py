"""Any object with `sample` and `log_prob` as a distribution, without importing its library."""

import functools
import inspect
import math
from collections.abc import Callable
from typing import Self, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc._core.gradients.rules import is_float
from jaxmc._core.record import static
from jaxmc._core.tracing.partitioned import Partitioned
from jaxmc._core.tracing.program import Program, one_row
from jaxmc._core.types import Point, Points, Proposal, PyTree, RawKey, Shapes
from jaxmc._kernels.bits import typed_key
from jaxmc.distributions import _libraries as libraries
from jaxmc.distributions._boundary_atoms import ProbePoints, probes_in, probes_of_unknown
from jaxmc.distributions._impl import RAW_KEY, DistributionImpl, remembered
from jaxmc.distributions._libraries import ForeignDistribution
from jaxmc.distributions._support import Support, discrete_leaves

T = TypeVar("T")


def with_fastest_key(draw: Callable[[Array], Points], key: RawKey) -> Points:
    """Call `draw` with the first kind of JAX key that it takes, and return arrays."""
    try:
        points = draw(typed_key(key))
    except (NotImplementedError, TypeError, ValueError, AttributeError):
        # jax.random.poisson, for one, takes only Threefry. Any other fault is raised again here.
        points = draw(typed_key(key, default_kind=True))
    return jax.tree.map(jnp.asarray, points)


class Foreign(DistributionImpl):
    """A NumPyro, Distrax, TensorFlow Probability or FlowJAX distribution, or one like them.

    A batch shape means the independent product: the log-densities of one draw are summed.
    """

    wrapped: Partitioned
    _tuned: tuple[int, ...] = static(default=())  # Which of its arrays `fit_proposal` may move.

    def zero_step(self) -> dict[str, PyTree]:
        arrays = jax.tree.leaves(self.wrapped)
        return {"arrays": [jnp.zeros_like(arrays[i]) for i in self._tuned]}

    def moved(self, step: dict[str, PyTree]) -> Self:
        arrays, structure = jax.tree.flatten(self.wrapped)
        for i, change in zip(self._tuned, step["arrays"], strict=True):
            arrays[i] = arrays[i] + change
        return self._replace(wrapped=jax.tree.unflatten(structure, arrays))

    def _ready_to_move(self) -> DistributionImpl:
        """An Equinox module's parameters are its floating arrays. Other libraries' are not free."""
        if not libraries.is_module(self.wrapped.open()):
            return self
        arrays = jax.tree.leaves(self.wrapped)
        return self._replace(_tuned=tuple(i for i, x in enumerate(arrays) if is_float(x)))

    def _as_given(self, start: Self) -> Proposal:
        if not self._tuned:
            return self
        # What was not tuned keeps its own type: a Python float would otherwise become a parameter.
        (old, structure), new = jax.tree.flatten(start.wrapped), jax.tree.leaves(self.wrapped)
        arrays = [new[i] if i in self._tuned else x for i, x in enumerate(old)]
        return cast(Proposal, jax.tree.unflatten(structure, arrays).open())

    @property
    def states_pathwise(self) -> bool:  # type: ignore[override]
        return self.wrapped.trace(_read, part=libraries.states_pathwise)

    @remembered
    def point_type(self) -> Shapes:
        batch = jax.eval_shape(lambda key: self._raw_draws(key, 1), RAW_KEY)
        return one_row(batch)

    def support_set(self) -> Support:
        reading = self._reading()
        facts = {"bijector": reading.bijector, "is_known": reading.is_known}
        support = Support.box(
            self.point_type(),
            reading.lower,
            reading.upper,
            discrete=bool(reading.is_discrete),
            **facts,
        )
        if reading.is_discrete is None:
            sampler = Program.trace("sample", lambda key: self._raw_draws(key, 1), RAW_KEY)
            support = support._replace(discrete=discrete_leaves(sampler))
        return support._replace(is_pieced=bool(reading.components))

    def probe_points(self) -> ProbePoints:
        reading = self._reading()
        if not reading.is_known:
            return probes_of_unknown(self.point_type(), self.static_support())
        if reading.is_discrete or not reading.is_bounded:
            return None
        # On a simplex, a share near 1 is only the complement of those near 0.
        return probes_in(*self.support_set()[:2])[: 1 if reading.bijector else 2]

    def landmarks(self) -> Array:
        return (
            self.wrapped.trace(_landmarks_of_parts)
            if self._reading().components
            else super().landmarks()
        )

    def _reading(self) -> libraries.Reading:
        return self.wrapped.trace(_read, part=_reading)

    def _inside(self, x: Point) -> Points:
        reading = self._reading()
        if reading.is_discrete is not False or not reading.is_bounded:
            return x
        like = jax.ShapeDtypeStruct(x.shape, x.dtype)
        return Support.box(like, reading.lower, reading.upper).inside(x)

    def draw_batch(self, key: RawKey, count: int) -> Points:
        return self._inside(self._raw_draws(key, count))

    def _raw_draws(self, key: RawKey, count: int) -> Points:
        points = self.wrapped.trace(_sample, key, count=count)
        shapes = [leaf.shape for leaf in jax.tree.leaves(points)]
        if not shapes or any(shape[:1] != (count,) for shape in shapes):
            raise ValueError(
                f"{self.wrapped}.sample(key, ({count},)) must return {count} points along the "
                f"first axis; it returned shapes {shapes}. To draw one point at a time, use "
                "jaxmc.Custom."
            )
        if not any(map(math.prod, shapes)) and count:
            raise ValueError(f"the draws of {self.wrapped} have no entries.")
        return points

    def log_pdf(self, x: Point) -> Array:
        reading = self._reading()
        if not reading.has_density:
            raise TypeError(
                f"the log_prob of {self.wrapped} is not the density of its draws, which this call "
                "needs. Use its base distribution as the proposal."
            )
        point, given = self.point_type(), x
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

    def point_cdf(self, x: Array) -> Array:
        lower, upper = self.support_set()[:2]
        inside = jnp.asarray(
            self._method("cdf")(jnp.where(x < lower, lower, jnp.where(x > upper, upper, x)))
        )
        return jnp.where(x < lower, 0, jnp.where(x > upper, 1, inside))

    def point_icdf(self, u: Array) -> Array:
        return jnp.asarray(self._method("icdf", "quantile")(u))

    @property
    def uniform_dim(self) -> int:
        stated = self.wrapped.trace(_read, part=_stated_uniform_dim)
        return super().uniform_dim if stated is None else stated

    def point_from_uniform(self, u: Array) -> Point:
        if (own := self.wrapped.trace(_method, names=("from_uniform",))) is not None:
            return own(u)
        try:
            point = super().point_from_uniform(u)
        except (NotImplementedError, AttributeError) as error:
            raise TypeError(self._no_quantiles()) from error
        return self._inside(point)

    def atoms(self) -> Array | None:
        point = self.point_type()
        if getattr(point, "shape", None) != ():
            return None
        atoms = self.wrapped.trace(_read, part=libraries.atoms)
        return None if atoms is None else atoms.astype(point.dtype)

    def _method(self, *names: str) -> Callable[[Array], Point]:
        if (method := self.wrapped.trace(_method, names=names)) is None:
            raise TypeError(self._no_quantiles())
        return method

    def _no_quantiles(self) -> str:
        return (
            f"{self.wrapped} has no cdf or quantile function, which this call needs. Use "
            "one of jaxmc's own distributions, or points='iid' where the call takes that."
        )


def _read(box: Partitioned, *, part: Callable[[ForeignDistribution], T]) -> T:
    return part(box.open())


def _reading(dist: ForeignDistribution) -> libraries.Reading:
    reading = libraries.read(dist)
    if libraries.is_module(dist):  # Its methods are pytrees, whose code would run outside the box.
        reading = reading._replace(log_prob=functools.partial(reading.log_prob))
    return reading._replace(components=(True,) * len(reading.components))


def _stated_uniform_dim(dist: ForeignDistribution) -> int | None:
    return int(dist.uniform_dim) if hasattr(dist, "uniform_dim") else None


def _method(
    box: Partitioned, *, names: tuple[str, ...]
) -> Callable[[Array], Callable[[Array], Point]] | None:
    dist = box.open()
    name = next((name for name in names if hasattr(dist, name)), None)
    return None if name is None else lambda x: getattr(dist, name)(x)


def _sample(box: Partitioned, key: RawKey, *, count: int) -> Points:
    dist = box.open()

    def draw(key: RawKey) -> Points:
        if "seed" in inspect.signature(dist.sample).parameters:
            return dist.sample(seed=key, sample_shape=(count,))
        return dist.sample(key, (count,))

    try:
        return with_fastest_key(draw, key)
    except NotImplementedError as error:
        raise TypeError(f"{box} cannot be drawn from, so it cannot be a proposal.") from error


def _landmarks_of_parts(box: Partitioned) -> Array:
    parts = [Foreign(Partitioned(dist)) for dist in libraries.read(box.open()).components]
    # A batch of components gives each row as a column.
    rows = [jnp.moveaxis(part.landmarks(), 1, -1) for part in parts]
    return jnp.concatenate([row.reshape(-1, row.shape[-1]) for row in rows])
