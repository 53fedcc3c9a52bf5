"""A distribution followed by one that depends on its draw."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._core.arguments import check_callable
from jaxmc._core.tracing.guards import Proxy, is_user_object
from jaxmc._core.tracing.partitioned import Partitioned
from jaxmc._core.tracing.program import Program
from jaxmc._core.types import Point, Points, Proposal, PyTree, RawKey, Shapes
from jaxmc._kernels.bits import split, subkey
from jaxmc.distributions._bijectors import IDENTITY, Bijector
from jaxmc.distributions._boundary_atoms import ProbePoints
from jaxmc.distributions._derivatives import (
    parameters_of,
    scored,
    scored_before,
)
from jaxmc.distributions._distribution import BuiltIn, Distribution, implements
from jaxmc.distributions._impl import FIXED_KEY, DistributionImpl, NormalMap, Route
from jaxmc.distributions._noiseless import optional_noise
from jaxmc.distributions._normal_map import normal_map
from jaxmc.distributions._product import (
    as_distribution,
    as_impl,
    gathered,
    holds_distributions,
    product_of,
    with_point_masses,
)
from jaxmc.distributions._support import Support


@dataclasses.dataclass(frozen=True, eq=False)
class Conditional:
    """A user's function from a point, and any further arguments, to a distribution."""

    function: Partitioned
    name: str  # What error messages call its result.
    further: tuple[PyTree, ...] = ()
    needs_noise: bool = True  # If not, the result may be as `_noiseless.py` describes.

    def __call__(self, x: Point) -> DistributionImpl:
        dist: DistributionImpl = self.read(None, x)
        return dist

    def read(self, part: Callable[[DistributionImpl], PyTree] | None, x: Point) -> PyTree:
        """Apply `part` to the distribution at x, where it sees what inner functions close over."""
        options = {"name": self.name, "part": part, "needs_noise": self.needs_noise}
        return self.function.trace(_distribution_at, x, *self.further, **options)


def _distribution_at(
    function: Partitioned,
    *args: PyTree,
    name: str,
    part: Callable[..., PyTree] | None,
    needs_noise: bool,
) -> PyTree:
    with contextlib.nullcontext() if needs_noise else optional_noise():
        value = function(*args)
    # A result with no distribution in it at all is more likely a mistake than a model.
    may_hold_arrays = not needs_noise and holds_distributions(value)
    dist = with_point_masses(name, value) if may_hold_arrays else as_impl(name, value)
    return dist if part is None else part(dist)


class Joint(BuiltIn):
    """Pairs (x, y): x from `marginal`, then y from the distribution `conditional(x)`.

    Args:
        marginal: the distribution of x.
        conditional: a function from one x to the distribution of y.

    Raises:
        TypeError: if `marginal`, or what `conditional` returns, is not a distribution.

    Examples:
        >>> funnel = mc.Joint(mc.Normal(0, 3), lambda v: mc.Normal(jnp.zeros(2), jnp.exp(v / 2)))
        >>> v, y = funnel.sample(jax.random.key(0), (5,))
        >>> v.shape, y.shape
        ((5,), (5, 2))
    """

    marginal: Distribution
    conditional: Partitioned

    def __init__(self, marginal: Proposal, conditional: Callable[[Point], Proposal]) -> None:
        check_callable("conditional", conditional)
        self._set(
            marginal=as_distribution("marginal", marginal),
            conditional=Partitioned(conditional, "conditional"),
        )

    def zero_step(self) -> dict[str, PyTree]:
        return self.marginal.zero_step()

    def moved(self, step: dict[str, PyTree]) -> Self:
        return self._replace(marginal=self.marginal.moved(step))


@implements(Joint)
class JointImpl(DistributionImpl):
    marginal: DistributionImpl
    conditional: Partitioned

    @property
    def _given(self) -> Conditional:
        return Conditional(self.conditional, "conditional(x)")

    @property
    def uniform_dim(self) -> int:
        # An array's shape is the one way out of an abstract evaluation.
        inner = jax.eval_shape(
            lambda x: jnp.zeros(self._given(x).uniform_dim), self.marginal.point_type()
        )
        return self.marginal.uniform_dim + int(inner.size)

    def draw_batch(self, key: RawKey, count: int) -> tuple[Points, Points]:
        x = self.marginal.draw_batch(subkey(key, 0), count)
        return x, draw_each(subkey(key, 1), self._given, x)

    def point_from_uniform(self, u: Array) -> tuple[Point, Point]:
        cut = self.marginal.uniform_dim
        x = self.marginal.point_from_uniform(u[:cut])
        return x, self._given(x).point_from_uniform(u[cut:])

    def log_pdf(self, point: tuple[Point, Point]) -> Array:
        x, y = point
        first = self.marginal.log_pdf(x)
        # The conditional need not make sense where x is impossible.
        return jnp.where(first == -jnp.inf, first, first + self._given(x).log_pdf(y))

    def _reference(self) -> DistributionImpl:
        """Return the conditional at some x, to read what does not depend on x."""
        x = lax.stop_gradient(self.marginal.draw_batch(FIXED_KEY, 1))
        return self._given(jax.tree.map(lambda leaf: leaf[0], x))

    def support_set(self) -> Support:
        first, reference = self.marginal.support_set(), self._reference()
        # The conditional's box depends on x, so only its log-density can mark its edges.
        free = Support.box(reference.point_type())
        second = reference.support_set()._replace(lower=free.lower, upper=free.upper)
        support = Support.product([first, second], tuple, list)
        outer = first.bijector or IDENTITY

        def inner(x: Point) -> Bijector:
            return self._given(x).support_set().bijector or IDENTITY

        def to_point(z: Point) -> tuple[Point, Array]:
            x, of_x = outer.to_point(z[0])
            y, of_y = inner(x).to_point(z[1])
            return (x, y), of_x + of_y

        def from_point(point: Point) -> Point:
            x, y = point
            return outer.from_point(x), inner(x).from_point(y)

        return support._replace(bijector=support.bijector and Bijector(to_point, from_point))

    def probe_points(self) -> ProbePoints:
        return product_of(self.marginal, self._reference()).probe_points()

    def own_normal_map(self, is_reused: bool) -> NormalMap:
        first, typical = normal_map(self.marginal, is_reused), normal_map(self._reference(), False)

        def to_point(z: Array) -> tuple[Point, Point]:
            x = first.to_point(z[: first.dim])
            return x, normal_map(self._given(x), False).to_point(z[first.dim :])

        def is_saturated(z: Array) -> Array:
            second = normal_map(self._given(first.to_point(z[: first.dim])), False)
            return first.is_saturated(z[: first.dim]) | second.is_saturated(z[first.dim :])

        return NormalMap(first.dim + typical.dim, to_point, first.lost + typical.lost, is_saturated)

    def scored_from_parts(self, route: Route) -> DistributionImpl:
        then = None if route.is_bare else steering([self._given], self.marginal.point_type())
        marginal = scored_before(then, self.marginal, route)
        conditional = Partitioned(lambda draw: scored(self._given(draw[0]), route), "conditional")
        return gathered(JointImpl(marginal, conditional), jax.tree.structure((0, 0)))


def steering(conditionals: list[Conditional], point: Shapes) -> Program:
    """Trace a function of x that jumps wherever one of the conditional distributions does.

    It has the form that `Terms` expects: no log weight, and then the values.
    """

    def parameters(given: Conditional, x: Point) -> PyTree:
        dist = given(x)
        nodes = jax.tree.leaves(dist, is_leaf=is_user_object)
        has_closures = any(isinstance(node, Proxy) for node in nodes)
        return given.read(parameters_of, x) if has_closures else parameters_of(dist)

    return Program.trace(
        "conditional", lambda x: (None, [parameters(given, x) for given in conditionals]), point
    )


def draw_each(
    key: RawKey, given: Callable[[Point], DistributionImpl], conditions: Points
) -> Points:
    """Draw once from `given(x)` for each row x of `conditions`."""
    count = len(jax.tree.leaves(conditions)[0])

    def stackable(x: Point) -> DistributionImpl | None:
        distribution = given(x)
        return distribution if distribution.can_stack else None

    stacked = jax.vmap(stackable)(conditions)
    if stacked is not None:
        return stacked.draw_stacked(key)

    def draw(key: RawKey, x: Point) -> Point:
        return jax.tree.map(lambda leaf: leaf[0], given(x).draw_batch(key, 1))

    return jax.vmap(draw)(split(key, count), conditions)
