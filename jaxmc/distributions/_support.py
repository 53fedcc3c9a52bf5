"""Where a distribution puts its mass."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmc._core.regularity.analysis import Analysis, Reach
from jaxmc._core.tracing.program import Program
from jaxmc._core.types import Point, PyTree, Shapes
from jaxmc.distributions._bijectors import IDENTITY, Bijector, product_bijector


class Support(NamedTuple):
    """A box around the support, and what else is known of it.

    The box may be larger than the support. Within it, a log-density of -inf marks the rest.

    Attributes:
        lower: the box's lowest corner, with the structure of a point.
        upper: the box's highest corner.
        discrete: for each leaf of a point, whether its values are atoms, whatever their type.
        bijector: unconstrained coordinates for the support, if it needs them.
        is_known: if false, the log-density may run on past the draws, as `_overrun.py` tests.
        is_pieced: whether a point jumps from piece to piece as its uniforms vary.
    """

    lower: Point
    upper: Point
    discrete: PyTree
    bijector: Bijector | None = None
    is_known: bool = True
    is_pieced: bool = False

    @classmethod
    def box(
        cls,
        point: Shapes,
        lower: Point = -jnp.inf,
        upper: Point = jnp.inf,
        *,
        discrete: bool = False,
    ) -> Self:
        """Make a box from ends that broadcast to a point. Integer leaves are always discrete."""

        def spread(end: ArrayLike, leaf: Array) -> Array:
            dtype = jnp.result_type(jnp.float32 if _is_whole(leaf) else leaf.dtype)
            return jnp.broadcast_to(jnp.asarray(end, jnp.finfo(dtype).dtype), leaf.shape)

        return cls(
            lower=jax.tree.map(spread, jax.tree.broadcast(lower, point), point),
            upper=jax.tree.map(spread, jax.tree.broadcast(upper, point), point),
            discrete=jax.tree.map(lambda leaf: discrete or _is_whole(leaf), point),
        )

    @classmethod
    def product(
        cls,
        parts: Sequence["Support"],
        join: Callable[[PyTree], PyTree],
        split: Callable[[PyTree], PyTree],
    ) -> Self:
        """Combine the supports of a point's parts. `split` lists those, and `join` undoes it."""
        bijector = product_bijector([part.bijector or IDENTITY for part in parts], join, split)
        return cls(
            lower=join([part.lower for part in parts]),
            upper=join([part.upper for part in parts]),
            discrete=join([part.discrete for part in parts]),
            bijector=bijector if any(part.bijector for part in parts) else None,
            is_known=all(part.is_known for part in parts),
            is_pieced=any(part.is_pieced for part in parts),
        )

    @property
    def ends(self) -> tuple[Point, Point]:
        return self.lower, self.upper

    @property
    def is_discrete(self) -> bool:
        return all(jax.tree.leaves(self.discrete))

    @property
    def is_continuous(self) -> bool:
        return not any(jax.tree.leaves(self.discrete))


def analysis_of_sampler(sampler: Program) -> Analysis:
    """Analyse a sampler, treating its noise as continuous though it arrives as a key's integers."""
    return sampler.analysis(discrete=[False] * len(sampler.arguments))


def discrete_leaves(sampler: Program) -> PyTree:
    """Return, for each leaf of a draw, whether the noise reaches it only through step functions."""
    leaves, structure = jax.tree.flatten(sampler.output)
    analysis = analysis_of_sampler(sampler)

    def is_discrete(leaf: Array, reached: Reach) -> bool:
        return _is_whole(leaf) or not reached.smoothly & analysis.varying

    return jax.tree.unflatten(structure, list(map(is_discrete, leaves, analysis.outputs)))


def middle(lower: Array, upper: Array) -> Array:
    """Return a point well inside a box."""
    one_sided = jnp.where(lower > -jnp.inf, lower + 1, upper - 1)
    inside = jnp.where(jnp.isfinite(upper - lower), lower / 2 + upper / 2, one_sided)
    return jnp.where((lower < -1) & (upper > 1), 0, inside)


def image_of_box(
    forward: Callable[[Point], Point], lower: Point, upper: Point
) -> tuple[Array, Array] | None:
    """Return the ends of a box after an invertible map, if that acts coordinate by coordinate."""
    if not isinstance(lower, Array) or not Program.trace("forward", forward, lower).is_elementwise:
        return None
    first, centre, last = (jnp.asarray(forward(x)) for x in (lower, middle(lower, upper), upper))
    low, high = jnp.minimum(first, last), jnp.maximum(first, last)
    # A map with a pole, such as 1 / x, does not keep the middle between the ends.
    is_monotone = (low <= centre) & (centre <= high) & (low < high)
    return jnp.where(is_monotone, low, -jnp.inf), jnp.where(is_monotone, high, jnp.inf)


def _is_whole(leaf: Array) -> bool:
    return not jnp.issubdtype(leaf.dtype, jnp.inexact)
