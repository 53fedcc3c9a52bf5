"""The one adapter from code that jaxmc did not write to a `DistributionImpl`.

It serves `Custom`, a user's subclass of `Distribution`, and another library's distribution. The
object is held as a `Partitioned`, so that its code is traced afresh at every call, and `Methods`
says which of its methods does what.
"""

import functools
import inspect
import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxmc._core.conversion import as_data_tree, describe
from jaxmc._core.record import static
from jaxmc._core.tracing.partitioned import Partitioned
from jaxmc._core.tracing.program import Program, one_row, trace_log_density
from jaxmc._core.types import Point, Points, PyTree, RawKey, Shapes
from jaxmc._kernels.bits import split, typed_key
from jaxmc._kernels.variates import strictly_inside, uniforms
from jaxmc._numerics.roots import first_true, with_implicit_gradient
from jaxmc.distributions import _libraries as libraries
from jaxmc.distributions._boundary_atoms import ProbePoints, probes_in
from jaxmc.distributions._impl import RAW_KEY, DistributionImpl, remembered
from jaxmc.distributions._libraries import ForeignDistribution, Reading
from jaxmc.distributions._support import Support, discrete_leaves

T = TypeVar("T")

_ROUNDING = 8  # The number of floats by which a draw may pass an end of its support.


class Methods(NamedTuple):
    """The names of an adapted object's methods, with None for each that it lacks."""

    # The errors of a call that needs what the object lacks. The object's name replaces "{}".
    no_density: str
    no_quantiles: str
    draw: str | None = None  # Draws one point, unless it is called "sample" or "_draw".
    log_density: str | None = None
    quantile: str | None = None  # Takes a uniform for each coordinate.
    icdf: str | None = None  # Takes one uniform. It can stand in for `draw` and `support`.
    cdf: str | None = None
    from_uniform: str | None = None
    uniform_dim: str | None = None
    support: str | None = None
    moved: str | None = None
    num_uniforms: int | None = None  # By default, a point takes one for each coordinate.
    is_foreign: bool = False  # `_libraries.py` reads its support and its density.
    is_pathwise: bool = False


def foreign_methods(dist: ForeignDistribution) -> Methods:
    """Find the methods of an object that has `sample` and `log_prob`."""

    def first(*names: str) -> str | None:
        return next((name for name in names if hasattr(dist, name)), None)

    return Methods(
        no_density="the log_prob of {} is not the density of its draws, which this call needs. "
        "Use its base distribution as the proposal.",
        no_quantiles="{} has no cdf or quantile function, which this call needs. Use one of "
        "jaxmc's own distributions, or points='iid' where the call takes that.",
        draw="sample",
        quantile=first("icdf", "quantile"),
        cdf=first("cdf"),
        from_uniform=first("from_uniform"),
        uniform_dim=first("uniform_dim"),
        is_foreign=True,
    )


class Adapter(DistributionImpl):
    """A distribution that calls the `methods` of a `wrapped` object."""

    wrapped: Partitioned
    methods: Methods = static()

    @property
    def is_pathwise(self) -> bool:  # type: ignore[override]
        return self.methods.is_pathwise

    @property
    def library_claims_pathwise(self) -> bool:  # type: ignore[override]
        return self.methods.is_foreign and self._read(libraries.library_claims_pathwise)

    def _call(self, name: str, *args: PyTree) -> PyTree:
        return self.wrapped.trace(_call_method, *args, name=name)

    def _read(self, part: Callable[[ForeignDistribution], T]) -> T:
        return self.wrapped.trace(_apply, part=part)

    # Draws and densities.

    @remembered
    def point_type(self) -> Shapes:
        return one_row(jax.eval_shape(lambda key: self._raw_draws(key, 1), RAW_KEY))

    def draw_batch(self, key: RawKey, count: int) -> Points:
        return jax.vmap(self._inside)(self._raw_draws(key, count))

    def _raw_draws(self, key: RawKey, count: int) -> Points:
        name = self.methods.draw
        if name is None:
            return jax.vmap(self.point_icdf)(uniforms(key, count, jnp.result_type(float)))
        if name in ("sample", "_draw"):
            return self.wrapped.trace(_draw_many, key, count=count, name=name)
        return _with_fastest_key(jax.vmap(functools.partial(self._call, name)), split(key, count))

    def _inside(self, point: Point) -> Point:
        """Move a draw off an end of the support that it rounded onto."""
        reading = self._reading()
        if not reading.is_bounded or not (self.methods.support or reading.is_discrete is False):
            return point

        def of_leaf(x: Array, lower: Array, upper: Array, is_discrete: bool) -> Array:
            if is_discrete:
                return x
            if self.methods.support:
                # A draw that is really outside stays there, so that a user's mistaken support
                # shows as a zero density.
                slack = _ROUNDING * jnp.finfo(x.dtype).eps * jnp.abs(x)
                lower = jnp.where(x < lower - slack, -jnp.inf, lower)
                upper = jnp.where(x > upper + slack, jnp.inf, upper)
            return strictly_inside(x, lower.astype(x.dtype), upper.astype(x.dtype))

        return jax.tree.map(of_leaf, point, *self._stated_ends(), self.static_support().discrete)

    @property
    def has_density(self) -> bool:
        return super().has_density if self.methods.is_foreign else bool(self.methods.log_density)

    def log_pdf(self, x: Point) -> Array:
        if self.methods.is_foreign and (reading := self._reading()).has_density:
            return libraries.total_log_prob(str(self.wrapped), reading, x, self.point_type())
        if (name := self.methods.log_density) is None:
            raise TypeError(self.methods.no_density.format(self.wrapped))
        log_prob = trace_log_density(f"{self.wrapped}.{name}", lambda x: self._call(name, x), x)(x)
        if self.methods.support:
            outside = jax.tree.map(
                lambda x, lower, upper: jnp.any((x < lower) | (x > upper)), x, *self._stated_ends()
            )
            return jnp.where(jnp.any(jnp.stack(jax.tree.leaves(outside))), -jnp.inf, log_prob)
        if self.methods.icdf and getattr(x, "shape", None) == ():
            lower, upper = self.support_set().ends
            slack = _ROUNDING * jnp.finfo(lower.dtype).eps * jnp.abs(x)
            return jnp.where((x < lower - slack) | (x > upper + slack), -jnp.inf, log_prob)
        return log_prob

    # Quantiles.

    @property
    def uniform_dim(self) -> int:
        if self.methods.uniform_dim:
            return self._read(_stated_uniform_dim)
        return self.methods.num_uniforms or super().uniform_dim

    def point_from_uniform(self, u: Array) -> Point:
        if self.methods.from_uniform:
            return self._call(self.methods.from_uniform, u)
        if not self.methods.quantile:
            return self.point_icdf(u[0])
        point = self.point_type()
        zeros = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, u.dtype), point)
        levels = ravel_pytree(zeros)[1](u)
        if self.methods.is_foreign:  # A library may need levels of its parameters' type.
            levels = jax.tree.map(lambda u, like: u.astype(jnp.result_type(like, u)), levels, point)
        x = self.point_icdf(levels)
        return self._inside(jax.tree.map(lambda leaf, like: leaf.astype(like.dtype), x, point))

    def point_icdf(self, u: Point) -> Point:
        if self.methods.icdf:
            return jnp.asarray(self._call(self.methods.icdf, u))
        missing = TypeError(self.methods.no_quantiles.format(self.wrapped))
        if not self.methods.quantile:
            raise missing
        try:
            x = self._call(self.methods.quantile, u)
        except (NotImplementedError, AttributeError) as error:
            if self.methods.is_foreign:  # Its base class has the method, but it has no formula.
                raise missing from error
            raise
        found, wanted = (jax.tree.map(jnp.shape, tree) for tree in (x, self.point_type()))
        if found != wanted:
            raise ValueError(f"{self.wrapped}.quantile must return shape {wanted}; got {found}.")
        return x

    def point_cdf(self, x: Array) -> Array:
        if self.methods.cdf:
            lower, upper = self._stated_ends()
            nearest = jnp.where(x < lower, lower, jnp.where(x > upper, upper, x))
            inside = self._call(self.methods.cdf, nearest)
            return jnp.where(x < lower, 0, jnp.where(x > upper, 1, inside))
        # Invert the quantile function by bisection. That of a `Custom` may be decreasing.
        fixed, level = lax.stop_gradient((self, x))
        low, high = (jnp.full_like(x, u) for u in (1e-4, 1 - 1e-4))
        is_decreasing = jnp.all(fixed.point_icdf(low) > fixed.point_icdf(high))

        def quantile(dist: Adapter, u: Array) -> Array:
            return dist.point_icdf(jnp.where(is_decreasing, 1 - u, u))

        u = first_true(lambda u: quantile(fixed, u) > level, jnp.zeros_like(x), jnp.ones_like(x))
        u = jnp.where(jnp.isnan(x), jnp.nan, jnp.where(u <= jnp.finfo(x.dtype).tiny, 0, u))
        if self.static_support().is_discrete:
            return u
        is_inner = (u > 0) & (u < 1)
        root = jnp.where(is_inner, u, 0.5)
        return jnp.where(is_inner, with_implicit_gradient(lambda u: quantile(self, u) - x, root), u)

    # Where the mass lies.

    def _reading(self) -> Reading:
        """Return what the object itself, or its library, says of the support."""
        if self.methods.is_foreign:
            return self._read(_foreign_reading)
        lower, upper = self.wrapped.trace(_ends) if self.methods.support else (-math.inf, math.inf)
        return Reading(self.log_pdf, lower, upper, is_discrete=None, is_known=False)

    def _stated_ends(self) -> tuple[Point, Point]:
        reading = self._reading()
        return Support.box(self.point_type(), reading.lower, reading.upper).ends

    def support_set(self) -> Support:
        reading = self._reading()
        support = Support.box(
            self.point_type(), reading.lower, reading.upper, discrete=bool(reading.is_discrete)
        )._replace(
            bijector=reading.bijector, is_known=reading.is_known, is_pieced=bool(reading.components)
        )
        if reading.is_discrete is None:
            sampler = Program.trace("sample", lambda key: self._raw_draws(key, 1), RAW_KEY)
            support = support._replace(discrete=discrete_leaves(sampler))
        if not self.methods.icdf or getattr(support.lower, "shape", None) != ():
            return support
        # The ends are sorted, since a decreasing function of u draws from the same distribution.
        ends = jax.vmap(self.point_icdf)(jnp.array([0.0, 1.0])).astype(support.lower.dtype)
        lower, upper = jnp.min(ends), jnp.max(ends)
        # They count only if the values at a few arbitrary levels lie between them.
        middle = jax.vmap(self.point_icdf)(jnp.array([0.13, 0.41, 0.77]))
        are_ends = jnp.all((lower <= middle) & (middle <= upper)) & support.is_continuous
        return support._replace(
            lower=jnp.where(are_ends, lower, -jnp.inf), upper=jnp.where(are_ends, upper, jnp.inf)
        )

    def probe_points(self) -> ProbePoints:
        reading = self._reading()
        if not reading.is_known:
            point = self.point_type()
            is_real = isinstance(point, jax.ShapeDtypeStruct) and point.dtype.kind != "c"
            if not (is_real and self.static_support().is_continuous):
                return None
            if not self.methods.support:  # Guess the two edges that most distributions have.
                return probes_in(*Support.box(point, 0, 1).ends)
        elif reading.is_discrete or not reading.is_bounded:
            return None
        # Keep only the lower side on a simplex, where an entry near 1 is only the complement of
        # those near 0.
        return probes_in(*self._stated_ends())[: 1 if reading.bijector else 2]

    def landmarks(self) -> Array:
        if self._reading().components:
            return self._read(_landmarks_of_components)
        return super().landmarks()

    def finite_support(self) -> Array | None:
        if not self.methods.is_foreign or getattr(self.point_type(), "shape", None) != ():
            return None
        atoms = self._read(libraries.atoms)
        return None if atoms is None else atoms.astype(self.point_type().dtype)


def _with_fastest_key(draw: Callable[[Array], Points], key: RawKey) -> Points:
    """Call `draw` with the first kind of JAX key that it takes, and return arrays."""
    try:
        points = draw(typed_key(key))
    except (NotImplementedError, TypeError, ValueError, AttributeError):
        # jax.random.poisson, for one, takes only Threefry. Any other fault is raised again here.
        points = draw(typed_key(key, default_kind=True))
    return jax.tree.map(jnp.asarray, points)


# The functions below see the object itself. They are passed to `Partitioned.trace`, which needs
# each to be defined once, at the top level.


def _apply(wrapped: Partitioned, *, part: Callable[[ForeignDistribution], T]) -> T:
    return part(wrapped.open())


def _call_method(wrapped: Partitioned, *args: PyTree, name: str) -> PyTree:
    return jax.tree.map(jnp.asarray, getattr(wrapped.open(), name)(*args))


def _draw_many(wrapped: Partitioned, key: RawKey, *, count: int, name: str) -> Points:
    method = getattr(wrapped.open(), name)
    if name == "_draw":
        return method(key, count)

    def sample(key: Array) -> Points:
        if "seed" in inspect.signature(method).parameters:
            return method(seed=key, sample_shape=(count,))
        return method(key, (count,))

    try:
        points = _with_fastest_key(sample, key)
    except NotImplementedError as error:
        raise TypeError(f"{wrapped} cannot be drawn from, so it cannot be a proposal.") from error
    shapes = [leaf.shape for leaf in jax.tree.leaves(points)]
    if not shapes or any(shape[:1] != (count,) for shape in shapes):
        raise ValueError(
            f"{wrapped}.sample(key, ({count},)) must return {count} points along the first axis; "
            f"it returned shapes {shapes}. To draw one point at a time, use jaxmc.Custom."
        )
    if not any(map(math.prod, shapes)) and count:
        raise ValueError(f"the draws of {wrapped} have no entries.")
    return points


def _ends(wrapped: Partitioned) -> tuple[Point, Point]:
    ends = wrapped.open().support()
    if not isinstance(ends, tuple | list) or len(ends) != 2:
        raise TypeError(f"{wrapped}.support must return (lower, upper); got {describe(ends)}.")
    lower, upper = (jax.tree.map(jnp.asarray, as_data_tree("the support", end)) for end in ends)
    return lower, upper


def _stated_uniform_dim(dist: ForeignDistribution) -> int:
    return int(dist.uniform_dim)


def _foreign_reading(dist: ForeignDistribution) -> Reading:
    reading = libraries.read(dist)
    if libraries.is_module(dist):  # Its methods are pytrees, whose code would escape the tracing.
        reading = reading._replace(log_prob=functools.partial(reading.log_prob))
    return reading._replace(components=(True,) * len(reading.components))


def _landmarks_of_components(dist: ForeignDistribution) -> Array:
    parts = [Adapter(Partitioned(c), foreign_methods(c)) for c in libraries.read(dist).components]
    # A batch of components gives each row as a column.
    rows = [jnp.moveaxis(part.landmarks(), 1, -1) for part in parts]
    return jnp.concatenate([row.reshape(-1, row.shape[-1]) for row in rows])
