"""A change of variable."""

from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxmc._core.arguments import check_callable
from jaxmc._core.gradients.surrogates import value_and_change
from jaxmc._core.tracing.partitioned import Partitioned
from jaxmc._core.tracing.program import Program
from jaxmc._core.types import Point, Points, Proposal, PyTree, RawKey, Shapes
from jaxmc._kernels.vmap_control import any_in_batch
from jaxmc._numerics.roots import first_true
from jaxmc.distributions._bijectors import Bijector
from jaxmc.distributions._boundary_atoms import ProbePoints, probes_from
from jaxmc.distributions._derivatives import (
    MappedDraws,
    scored_before,
)
from jaxmc.distributions._distribution import BuiltIn, Distribution, implements
from jaxmc.distributions._impl import DistributionImpl, NormalMap, Route, Scored, remembered
from jaxmc.distributions._normal_map import normal_map
from jaxmc.distributions._product import as_distribution
from jaxmc.distributions._support import Support, image_of_box, middle
from jaxmc.distributions._survival import log_tail, tail_quantile

# A map made of these operations alone cannot saturate.
_POLYNOMIAL = {"add", "sub", "mul", "neg", "dot_general", "number"}
_POLYNOMIAL |= {"broadcast_in_dim", "convert_element_type"}
# A round trip may miss a point by this fraction of its distance from the centre, plus the spread.
_ROUND_TRIP = 0.02


class Transformed(BuiltIn):
    """The distribution of `forward(X)` for X from `base`, where `inverse` undoes `forward`.

    The Jacobian comes from autodiff as a dense matrix, so `log_prob` costs O(d^3) in d coordinates.
    If `forward` saturates at a draw, that draw is moved to the last float that `inverse` can undo.

    Args:
        base: the distribution of X.
        forward: a one-to-one function of one point.
        inverse: its inverse.

    Raises:
        ValueError: from `log_prob`, if `forward` changes the number of coordinates.

    Examples:
        >>> lognormal = mc.Transformed(mc.Normal(0, 1), jnp.exp, jnp.log)
        >>> print(f"{lognormal.log_prob(1.0):.4f} {lognormal.log_prob(-1.0)}")
        -0.9189 -inf
    """

    base: Distribution
    forward: Partitioned
    inverse: Partitioned

    def __init__(
        self, base: Proposal, forward: Callable[[Point], Point], inverse: Callable[[Point], Point]
    ) -> None:
        check_callable("forward", forward)
        check_callable("inverse", inverse)
        self._set(base=as_distribution("base", base))
        self._set(forward=Partitioned(forward, "forward"), inverse=Partitioned(inverse, "inverse"))

    def zero_step(self) -> dict[str, PyTree]:
        return self.base.zero_step()

    def moved(self, step: dict[str, PyTree]) -> Self:
        return self._replace(base=self.base.moved(step))


@implements(Transformed)
class TransformedImpl(DistributionImpl):
    base: DistributionImpl
    forward: Partitioned
    inverse: Partitioned

    @property
    def uniform_dim(self) -> int:
        return self.base.uniform_dim

    @remembered
    def point_type(self) -> Shapes:
        return jax.eval_shape(
            lambda x: jax.tree.map(jnp.asarray, self.forward(x)), self.base.point_type()
        )

    def draw_batch(self, key: RawKey, count: int) -> Points:
        return jax.vmap(self.image)(self.base.draw_batch(key, count))

    def point_from_uniform(self, u: Array) -> Point:
        return self.image(self.base.point_from_uniform(u))

    def image(self, x: Point) -> Point:
        """Return `forward(x)`, after pulling back any coordinate at which it would saturate."""
        if not self._may_saturate:
            return self.forward(x)
        lower, upper = self.base.support_set().ends
        forward = Program.trace("forward", self.forward, x)
        inverse = Program.trace("inverse", self.inverse, forward.output)
        pulled = _unsaturated(*lax.stop_gradient((forward, inverse, x, middle(lower, upper))))
        return self.forward(jnp.where(pulled == x, x, pulled))

    @property
    def _may_saturate(self) -> bool:
        x, y = self.base.point_type(), self.point_type()
        if not all(isinstance(p, jax.ShapeDtypeStruct) and p.dtype.kind == "f" for p in (x, y)):
            return False
        support = self.base.static_support()
        if x.shape != y.shape or not support.is_continuous or support.bijector is not None:
            return False
        steps = Program.trace("forward", self.forward, x).jaxpr.eqns
        return any(step.primitive.name not in _POLYNOMIAL for step in steps)

    def log_pdf(self, y: Point) -> Array:
        x, support = self.inverse(y), self.base.static_support()
        if not support.is_continuous:
            x = jax.tree.map(
                lambda whole, leaf: _snapped(leaf) if whole else leaf, support.discrete, x
            )
        log_prob = self.base.log_pdf(x)
        if not support.is_discrete:
            log_prob = jnp.where(log_prob == -jnp.inf, log_prob, log_prob + self._log_jacobian(y))
        return jnp.where(self._is_in_range(x, y), log_prob, -jnp.inf)

    def _log_jacobian(self, y: Point) -> Array:
        """Return the log determinant of the inverse's Jacobian, between the continuous leaves."""
        before, after = self.base.static_support().discrete, self.static_support().discrete
        leaves, structure = jax.tree.flatten(y)
        flat, unravel = ravel_pytree(_continuous(y, after))

        def flat_inverse(flat: Array) -> Array:
            moving = iter(unravel(flat))
            pairs = zip(leaves, jax.tree.leaves(after), strict=True)
            point = jax.tree.unflatten(
                structure, [x if fixed else next(moving) for x, fixed in pairs]
            )
            return ravel_pytree(_continuous(self.inverse(point), before))[0]

        along = jax.vmap(lambda axis: value_and_change(flat_inverse, flat, axis)[1], out_axes=1)
        jacobian = along(jnp.eye(len(flat), dtype=flat.dtype))
        if jacobian.shape[0] != jacobian.shape[1]:
            raise ValueError(
                f"forward must keep the number of coordinates for a density to exist; it maps "
                f"{jacobian.shape[0]} to {jacobian.shape[1]}."
            )
        if jacobian.size == 1:
            return jnp.log(jnp.abs(jacobian[0, 0]))
        return jnp.linalg.slogdet(jacobian)[1]

    def _is_in_range(self, x: Point, y: Point) -> Array:
        """Test y by a round trip, which outside the range gives NaN or some other point."""
        flat, unravel = ravel_pytree(jax.tree.map(lambda leaf: leaf * 1.0, y))

        def flat_inverse(flat: Array) -> Array:
            return ravel_pytree(self.inverse(unravel(flat)))[0] * 1.0

        miss = ravel_pytree(self.forward(x))[0] - flat
        miss = jnp.where(jnp.abs(miss) <= 64 * jnp.finfo(flat.dtype).eps * jnp.abs(flat), 0, miss)
        is_near = jnp.all(miss == 0)
        if not self.base.static_support().is_discrete:
            inverse = Program.trace("inverse", flat_inverse, flat)
            is_near |= _is_only_inexact(*lax.stop_gradient((inverse, flat, miss)))
        return is_near | jnp.any(jnp.isnan(flat))

    def support_set(self) -> Support:
        inner, point = self.base.support_set(), self.point_type()
        box = image_of_box(self.forward, inner.lower, inner.upper) if inner.is_continuous else None
        support = Support.box(point, *(box or ()), discrete=inner.is_discrete)
        if not (inner.is_discrete or inner.is_continuous):
            support = support._replace(discrete=super().support_set().discrete)
        bijector = inner.bijector and self._bijector_through(inner.bijector)
        return support._replace(
            bijector=bijector, is_known=inner.is_known, is_pieced=inner.is_pieced
        )

    def _bijector_through(self, inner: Bijector) -> Bijector:
        def to_point(z: Point) -> tuple[Point, Array]:
            x, log_jacobian = inner.to_point(z)
            y = self.forward(x)
            return y, log_jacobian - self._log_jacobian(y)

        return Bijector(to_point, lambda y: inner.from_point(self.inverse(y)))

    def probe_points(self) -> ProbePoints:
        inherited = self.base.probe_points()
        parts = [] if inherited is None else [jax.vmap(jax.vmap(self.forward))(inherited)]
        point = self.base.point_type()
        if self._may_saturate and Program.trace("forward", self.forward, point).is_elementwise:
            ends = jnp.stack(self.base.support_set().ends)
            largest = jnp.finfo(ends.dtype).max
            atoms = jax.vmap(self.image)(jnp.clip(ends, -largest, largest))
            limits = jax.vmap(self.forward)(ends)
            parts.append(probes_from(jnp.where(atoms == limits, jnp.nan, atoms), limits))
        return jax.tree.map(lambda *sides: jnp.concatenate(sides), *parts) if parts else None

    def landmarks(self) -> Array:
        return jax.vmap(jax.vmap(self.forward))(self.base.landmarks())

    def _is_rising(self) -> tuple[Array, Array]:
        """Return whether `forward` is increasing, and a point in its range."""
        like = self.base.point_type()
        levels = (jnp.full(like.shape, level, jnp.result_type(like, float)) for level in (0.1, 0.9))
        first, last = (self.forward(self.base.point_icdf(level)) for level in levels)
        return first <= last, first

    def point_cdf(self, y: Array) -> Array:
        (is_rising, inside), x = self._is_rising(), self.inverse(y)
        if self.base.static_support().is_discrete:
            x = _snapped(x)
            atom = jnp.where(is_rising, 0, jnp.exp(self.base.log_pdf(x)))
            in_range = ~jnp.isnan(x) | jnp.isnan(y)
        else:
            atom, in_range = jnp.zeros_like(y), self._is_in_range(x, y)
        below = self.base.point_cdf(x)
        above = 1 - below
        if self.base.has_monotone_normal_map:  # It has formulas for both tails.
            above = jnp.exp(log_tail(self.base, x, jnp.array(True)))
        return jnp.where(in_range, jnp.where(is_rising, below, above + atom), y > inside)

    def own_log_tail(self, y: Array, is_upper: Array) -> Array:
        (is_rising, inside), x = self._is_rising(), self.inverse(y)
        if self.base.static_support().is_discrete:
            in_range = ~jnp.isnan(x) | jnp.isnan(y)
            # A falling map moves the atom at x to the other tail.
            x = _snapped(x) - jnp.where(is_rising, 0, 1e-6 * jnp.maximum(jnp.abs(x), 1))
        else:
            in_range = self._is_in_range(x, y)
        outside = jnp.where((y > inside) == is_upper, -jnp.inf, 0)
        return jnp.where(in_range, log_tail(self.base, x, is_upper == is_rising), outside)

    def own_tail_quantile(self, p: Array, is_upper: Array) -> Array | None:
        if self.base.static_support().is_discrete:
            return None
        x = tail_quantile(self.base, p, is_upper == self._is_rising()[0])
        return jnp.asarray(self.forward(x))

    def point_icdf(self, u: Array) -> Array:
        if self.base.has_monotone_normal_map and self.base.static_support().is_continuous:
            return jnp.asarray(self.forward(tail_quantile(self.base, u, ~self._is_rising()[0])))
        level = jnp.where(self._is_rising()[0], u, 1 - u)
        return jnp.asarray(self.forward(self.base.point_icdf(level)))

    def own_normal_map(self, is_reused: bool) -> NormalMap:
        base = normal_map(self.base, is_reused)

        def is_saturated(z: Array) -> Array:
            """Whether the round trip fails at z, but succeeds at -1, 0 and 1."""
            if not self._may_saturate:
                return base.is_saturated(z)
            rows = jnp.stack([z, *(jnp.full_like(z, typical) for typical in (-1, 0, 1))])
            x = jax.vmap(base.to_point)(rows)
            _, low, median, high = jnp.split(x, 4)
            slack = _ROUND_TRIP * (jnp.abs(x - median) + jnp.abs(high - low) / 2)
            is_undone = jax.vmap(self._comes_back)(x, slack)
            # An inverse that fails at typical points too says nothing of the far ones.
            return base.is_saturated(z) | (~is_undone[0] & jnp.all(is_undone[1:]))

        return NormalMap(base.dim, lambda z: self.image(base.to_point(z)), base.lost, is_saturated)

    def _comes_back(self, x: Array, slack: Array) -> Array:
        """Whether x lies between the inverses of the floats on either side of its image.

        That holds where a sigmoid has rounded to 1, which is as near as a float can be. It fails
        where a step inside `forward` has rounded or clipped, as a CDF before a quantile does.
        It also holds within `slack`, and where only one of the two floats has a finite inverse.
        """
        y = self.forward(x)
        gap = 8 * jnp.finfo(y.dtype).eps * jnp.abs(y) + jnp.finfo(y.dtype).tiny
        first, last = self.inverse(y - gap), self.inverse(y + gap)
        low, high = jnp.minimum(first, last), jnp.maximum(first, last)
        is_at_limit = jnp.isfinite(first) != jnp.isfinite(last)
        return jnp.all(is_at_limit | ((low - slack <= x) & (x <= high + slack)))

    def scored_from_parts(self, route: Route) -> DistributionImpl:
        then = Program.trace("forward", lambda x: (None, self.forward(x)), self.base.point_type())
        return MappedDraws(scored_before(then, self.base, route), self, _mapped, may_stack=False)


def _mapped(dist: TransformedImpl, draw: Scored) -> Scored:
    x, score = draw
    return dist.image(x), score


def _continuous(point: Point, discrete: PyTree) -> list[Array]:
    if not any(jax.tree.leaves(discrete)):
        return jax.tree.leaves(point)
    pairs = zip(jax.tree.leaves(point), jax.tree.leaves(discrete), strict=True)
    return [leaf for leaf, is_discrete in pairs if not is_discrete]


def _snapped(x: Array) -> Array:
    """Restore whole numbers that an inverse reproduced only up to rounding."""
    if not jnp.issubdtype(jnp.result_type(x), jnp.floating):
        return x
    whole = jnp.round(x)
    return jnp.where(jnp.abs(x - whole) < 1e-5 * jnp.maximum(jnp.abs(x), 1), whole, x)


def _is_only_inexact(inverse: Program, y: Array, miss: Array) -> Array:
    """Decide, with no absolute scale, whether a round trip missed y only by rounding.

    The inverse is then linear across the miss. If y is out of range, it folds or wraps in between.
    """
    x, slope = value_and_change(inverse, y, miss)
    curvature = value_and_change(inverse, y + 0.6 * miss, miss)[1] - slope
    size, step, curvature = (jnp.max(jnp.abs(each)) for each in (x, slope, curvature))
    is_straight = curvature <= jnp.where(step <= 0.1 * size, 0.5, 0.01) * step
    return is_straight & (step <= 0.1 * (size + 1))


def _unsaturated(forward: Program, inverse: Program, x: Array, centre: Array) -> Array:
    """Replace each coordinate that cannot be undone by the last that can, coming from `centre`."""

    def is_undone(x: Array) -> Array:
        y = forward(x)
        back, slope = value_and_change(inverse, y, jnp.ones_like(y))
        is_flat = (slope == 0) & (jnp.abs(y) > 1e30)  # The Jacobian has underflowed.
        return jnp.isfinite(back) & jnp.isfinite(slope) & ~is_flat

    def pulled_back() -> Array:
        sign = jnp.where(x < centre, 1, -1).astype(x.dtype)
        outer = jnp.where(is_stuck, x, centre)
        last = sign * first_true(lambda z: is_undone(sign * z), sign * outer, sign * centre)
        # An inverse that is simply wrong must not move a draw.
        y, moved = forward(x), forward(jnp.where(is_stuck, last, x))
        is_slight = jnp.isinf(y) | (jnp.abs(moved - y) <= 1e-3 * jnp.abs(forward(centre) - y))
        return jnp.where(is_stuck & is_slight & is_undone(centre), last, x)

    is_stuck = ~is_undone(x)
    return lax.cond(any_in_batch(is_stuck), pulled_back, lambda: x)
