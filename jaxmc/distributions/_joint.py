"""A distribution followed by one that depends on its draw."""

import dataclasses
from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._core.arguments import check_callable
from jaxmc._core.tracing.partitioned import Partitioned
from jaxmc._core.types import Point, Points, Proposal, PyTree, RawKey
from jaxmc._kernels.bits import split, subkey
from jaxmc.distributions._bijectors import IDENTITY, Bijector
from jaxmc.distributions._boundary_atoms import ProbePoints, side_by_side
from jaxmc.distributions._impl import FIXED_KEY, DistributionImpl
from jaxmc.distributions._product import as_impl
from jaxmc.distributions._support import Support


@dataclasses.dataclass(frozen=True, eq=False)
class Conditional:
    """A user's function from a point, and any further arguments, to a distribution."""

    function: Partitioned
    name: str  # Of its result, for error messages.
    further: tuple[PyTree, ...] = ()

    def __call__(self, x: Point) -> DistributionImpl:
        dist: DistributionImpl = self.read(None, x)
        return dist

    def read(self, part: Callable[[DistributionImpl], PyTree] | None, x: Point) -> PyTree:
        """`part` of the distribution, which sees what any functions inside it close over."""
        return self.function.trace(_law_of, x, *self.further, name=self.name, part=part)


def _law_of(
    function: Partitioned, *args: PyTree, name: str, part: Callable[..., PyTree] | None
) -> PyTree:
    dist = as_impl(name, function(*args))
    return dist if part is None else part(dist)


class Joint(DistributionImpl):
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

    marginal: DistributionImpl
    conditional: Partitioned

    def __init__(self, marginal: Proposal, conditional: Callable[[Point], Proposal]) -> None:
        check_callable("conditional", conditional)
        self._set(
            marginal=as_impl("marginal", marginal),
            conditional=Partitioned(conditional, "conditional"),
        )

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

    def zero_step(self) -> dict[str, PyTree]:
        return self.marginal.zero_step()

    def moved(self, step: dict[str, PyTree]) -> Self:
        return self._replace(marginal=self.marginal.moved(step))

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
        """The conditional at some x, for what does not depend on x."""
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

        bijector = Bijector(
            to_point, lambda p: (outer.from_point(p[0]), inner(p[0]).from_point(p[1]))
        )
        return support._replace(bijector=support.bijector and bijector)

    def probe_points(self) -> ProbePoints:
        dists = self.marginal, self._reference()
        parts = side_by_side(
            [dist.probe_points() for dist in dists], [dist.point_type() for dist in dists]
        )
        return parts and tuple(parts)


def draw_each(
    key: RawKey, given: Callable[[Point], DistributionImpl], conditions: Points
) -> Points:
    """One draw from `given(x)` for each row x of `conditions`."""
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
