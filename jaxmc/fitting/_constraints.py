"""The `support=` of `laplace_proposal`: a map from the real line for each leaf of a point."""

import math
from collections.abc import Sequence
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef

from jaxmc._core.arguments import broadcast_shape, require
from jaxmc._core.conversion import as_floats, check_limits, describe
from jaxmc._core.record import Record, static
from jaxmc._core.types import Converted, Point, PyTree
from jaxmc._kernels.variates import strictly_inside
from jaxmc.distributions._bijectors import SIMPLEX, UNIT_SLACK, Bijector

_KINDS = '"real", "positive", "simplex" or (low, high)'


class Constraint(Record):
    """A box, with ends of the leaf's shape that may be infinite, or a simplex on the last axis."""

    low: Array
    high: Array
    is_simplex: bool = static(default=False)

    def to_point(self, z: Array) -> tuple[Array, Array]:
        """And the log of the Jacobian. In a box, each coordinate rises with its own."""
        if self.is_simplex:
            return SIMPLEX.to_point(z)
        has_low, has_high, low, high = self._ends()
        is_boxed, is_free = has_low & has_high, ~has_low & ~has_high
        width, outward = jnp.where(is_boxed, high - low, 1), jnp.where(has_low, z, -z)
        gap = jnp.exp(jnp.where(is_boxed | is_free, 0, jnp.minimum(outward, _log_largest(z))))
        # From the nearer end, where floats may be finer.
        near = width * jax.nn.sigmoid(jnp.where(z < 0, z, -z))
        within = jnp.where(z < 0, low + near, high - near)
        x = jnp.where(is_boxed, within, jnp.where(has_low, low + gap, high - gap))
        in_box = jnp.log(width) + jax.nn.log_sigmoid(z) + jax.nn.log_sigmoid(-z)
        logs = jnp.where(is_boxed, in_box, jnp.where(is_free, 0, outward))
        return strictly_inside(jnp.where(is_free, z, x), self.low, self.high), jnp.sum(logs)

    def from_point(self, x: Array) -> Array:
        if self.is_simplex:
            return cast(Array, SIMPLEX.from_point(x))
        has_low, has_high, low, high = self._ends()
        above, below = jnp.where(has_low, x - low, 1), jnp.where(has_high, high - x, 1)
        return jnp.where(has_low | has_high, jnp.log(above) - jnp.log(below), x)

    def excludes(self, x: Array) -> Array:
        is_out = jnp.any((x <= self.low) | (x > self.high if self.is_simplex else x >= self.high))
        return is_out | (self.is_simplex and jnp.any(jnp.abs(x.sum(-1) - 1) > UNIT_SLACK))

    def _ends(self) -> tuple[Array, Array, Array, Array]:
        has_low, has_high = self.low != -jnp.inf, self.high != jnp.inf
        return has_low, has_high, jnp.where(has_low, self.low, 0), jnp.where(has_high, self.high, 0)


def as_constraints(
    support: PyTree, structure: PyTree, x0: dict[str, Converted]
) -> tuple[Constraint, ...]:
    """One for each named leaf of `x0`, which must lie inside it."""
    try:
        kinds = (
            [support] * len(x0) if isinstance(support, str) else structure.flatten_up_to(support)
        )
    except ValueError:
        raise ValueError(
            f"support must have the structure of x0, {structure}, with {_KINDS} for each leaf; got "
            f"{describe(support)}."
        ) from None
    return tuple(map(_as_constraint, kinds, x0, x0.values()))


def _as_constraint(kind: PyTree, name: str, x: Converted) -> Constraint:
    named = {"real": (-np.inf, np.inf), "positive": (0, np.inf), "simplex": (0, 1)}
    ends = named.get(kind) if isinstance(kind, str) else kind
    if not isinstance(ends, tuple | list) or len(ends) != 2:
        raise ValueError(f"the support of {name} must be {_KINDS}; got {describe(kind)}.")
    low, high = (end.astype(x.dtype) for end in as_floats(low=ends[0], high=ends[1]))
    check_limits(x.dtype, low=ends[0], high=ends[1])
    if broadcast_shape(low=low, high=high, x0=x) != x.shape:
        raise ValueError(f"the support of {name} must broadcast to its shape, {x.shape}.")
    require(name, "strictly inside its support", lambda x, a, b: (a < x) & (x < b), x, low, high)
    if is_simplex := isinstance(kind, str) and kind == "simplex":
        if x.shape[-1:] < (2,):
            raise ValueError(f"{name} needs a last axis of at least 2 shares; got shape {x.shape}.")
        require(f"the sum of {name}", "1", lambda total: abs(total - 1) < 0.01, x.sum(-1))
    return Constraint(jnp.broadcast_to(low, x.shape), jnp.broadcast_to(high, x.shape), is_simplex)


def chart_of(constraints: Sequence[Constraint], structure: PyTreeDef) -> Bijector:
    """Its free points have the same structure."""

    def to_point(z: Point) -> tuple[Point, Array]:
        pairs = [each.to_point(x) for each, x in zip(constraints, jax.tree.leaves(z), strict=True)]
        return jax.tree.unflatten(structure, [x for x, _ in pairs]), jnp.asarray(
            sum(log for _, log in pairs)
        )

    def from_point(x: Point) -> Point:
        pairs = zip(constraints, jax.tree.leaves(x), strict=True)
        return jax.tree.unflatten(structure, [each.from_point(leaf) for each, leaf in pairs])

    return Bijector(to_point, from_point)


def _log_largest(like: Array) -> float:
    return math.log(float(jnp.finfo(like.dtype).max)) - 1
