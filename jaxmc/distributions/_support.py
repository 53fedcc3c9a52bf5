"""Where a distribution puts its mass."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxmc._core.regularity.analysis import Analysis, Reach
from jaxmc._core.tracing.program import Program
from jaxmc._core.types import Point, PyTree, Shapes
from jaxmc._kernels.variates import strictly_inside
from jaxmc.distributions._bijectors import IDENTITY, Bijector


class Support(NamedTuple):
    """`lower`, `upper` and `discrete` have the structure of a point.

    The box may be larger than the support. Within it, a log-density of -inf marks the rest.
    """

    lower: Point
    upper: Point
    discrete: PyTree  # For each leaf, whether its values are atoms, whatever type holds them.
    bijector: Bijector | None = None
    is_known: bool = True  # Otherwise the log-density may run on past the draws; see `overrun`.
    is_pieced: bool = False  # Whether a point jumps from piece to piece as its uniforms vary.

    @classmethod
    def box(
        cls, point: Shapes, lower: ArrayLike = -jnp.inf, upper: ArrayLike = jnp.inf, **facts: Any
    ) -> Self:
        """With the same ends for every leaf. Integers are discrete."""

        def filled(end: ArrayLike) -> Point:
            def of_leaf(leaf: Array) -> Array:
                dtype = jnp.result_type(jnp.float32 if _is_whole(leaf) else leaf.dtype)
                return jnp.broadcast_to(jnp.asarray(end, jnp.finfo(dtype).dtype), leaf.shape)

            return jax.tree.map(of_leaf, point)

        discrete = facts.pop("discrete", False)
        flags = jax.tree.map(lambda leaf: discrete or _is_whole(leaf), point)
        return cls(filled(lower), filled(upper), flags, **facts)

    @classmethod
    def product(
        cls,
        parts: Sequence["Support"],
        join: Callable[[PyTree], PyTree],
        split: Callable[[PyTree], PyTree],
    ) -> Self:
        """`join` makes a point from a list of the parts' points, and `split` undoes that."""
        charts = [part.bijector or IDENTITY for part in parts]

        def to_point(z: Point) -> tuple[Point, Array]:
            points, logs = zip(
                *(c.to_point(x) for c, x in zip(charts, z, strict=True)), strict=True
            )
            return join(points), jnp.asarray(sum(logs))

        def from_point(x: Point) -> Point:
            return [
                bijector.from_point(part) for bijector, part in zip(charts, split(x), strict=True)
            ]

        lower, upper, discrete = (join([part[i] for part in parts]) for i in range(3))
        return cls(
            lower,
            upper,
            discrete,
            Bijector(to_point, from_point) if any(part.bijector for part in parts) else None,
            all(part.is_known for part in parts),
            any(part.is_pieced for part in parts),
        )

    def inside(self, x: Array) -> Array:
        """Draws of one leaf, moved off an edge they rounded onto, where densities misbehave."""
        ends = (lax.broadcast_to_rank(end.astype(x.dtype), x.ndim) for end in self[:2])
        return strictly_inside(x, *ends)

    @property
    def is_discrete(self) -> bool:
        return all(jax.tree.leaves(self.discrete))

    @property
    def is_continuous(self) -> bool:
        return not any(jax.tree.leaves(self.discrete))


def analysis_of_sampler(sampler: Program) -> Analysis:
    """Its noise stands for continuous variables, even if it arrives as the integers of a key."""
    return sampler.analysis(discrete=[False] * len(sampler.arguments))


def discrete_leaves(sampler: Program) -> PyTree:
    """For each leaf of a draw, whether its noise reaches it only through steps."""
    leaves, structure = jax.tree.flatten(sampler.output)
    analysis = analysis_of_sampler(sampler)

    def is_discrete(leaf: Array, reached: Reach) -> bool:
        return _is_whole(leaf) or not reached.smoothly & analysis.varying

    return jax.tree.unflatten(structure, list(map(is_discrete, leaves, analysis.outputs)))


def middle(lower: Array, upper: Array) -> Array:
    """A point well inside a box."""
    one_sided = jnp.where(lower > -jnp.inf, lower + 1, upper - 1)
    inside = jnp.where(jnp.isfinite(upper - lower), lower / 2 + upper / 2, one_sided)
    return jnp.where((lower < -1) & (upper > 1), 0, inside)


def image_of_box(
    forward: Callable[[Point], Point], lower: Point, upper: Point
) -> tuple[Array, Array] | None:
    """The ends of a box after an invertible map, if that acts on each coordinate by itself."""
    if not isinstance(lower, Array) or not Program.trace("forward", forward, lower).is_elementwise:
        return None
    first, centre, last = (jnp.asarray(forward(x)) for x in (lower, middle(lower, upper), upper))
    low, high = jnp.minimum(first, last), jnp.maximum(first, last)
    # A map with a pole, such as 1 / x, does not keep the middle between the ends.
    is_monotone = (low <= centre) & (centre <= high) & (low < high)
    return jnp.where(is_monotone, low, -jnp.inf), jnp.where(is_monotone, high, jnp.inf)


def _is_whole(leaf: Array) -> bool:
    return not jnp.issubdtype(leaf.dtype, jnp.inexact)
