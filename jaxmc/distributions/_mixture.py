"""A weighted mixture of distributions over the same kind of point."""

from collections.abc import Callable, Sequence
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._core.gradients.surrogates import score_term, weigh_point
from jaxmc._core.record import stack
from jaxmc._core.status import missing_unless, per_row
from jaxmc._core.tracing.program import Program, tree_size
from jaxmc._core.types import Numbers, Point, Points, Proposal, PyTree, RawKey, Shapes
from jaxmc._kernels.bits import subkey
from jaxmc._kernels.variates import below_one
from jaxmc._numerics.roots import first_true, with_implicit_gradient
from jaxmc.distributions._adapter import Adapter
from jaxmc.distributions._bijectors import IDENTITY
from jaxmc.distributions._boundary_atoms import ProbePoints
from jaxmc.distributions._categorical import (
    as_logits,
    class_at,
    class_at_normal,
    cumulative_probabilities,
)
from jaxmc.distributions._derivatives import (
    MappedDraws,
    add_to_score,
    edges_of,
    scored,
)
from jaxmc.distributions._distribution import BuiltIn, Distribution, impl_of, implements
from jaxmc.distributions._impl import DistributionImpl, NormalMap, Route, Scored
from jaxmc.distributions._normal_map import normal_map
from jaxmc.distributions._overrun import overruns
from jaxmc.distributions._product import as_distribution
from jaxmc.distributions._support import Support
from jaxmc.distributions._survival import log_sum, log_tail
from jaxmc.random._choice import categorical


class Mixture(BuiltIn):
    """A mixture, which draws from component k with probability `softmax(logits)[k]`.

    As a proposal it gives multiple importance sampling with the balance heuristic, since each
    weight uses the density of the whole mixture. One draw costs as much as a draw from every
    component.

    Args:
        logits: a vector of unnormalised log probabilities.
        components: a list of distributions, one for each logit.
        probs: a vector of unnormalised probabilities, in place of `logits`.

    Raises:
        ValueError: unless the components have points of one shape, and are all discrete or all
            continuous.

    Examples:
        >>> both = mc.Mixture([0, 0], [mc.Normal(-3, 1), mc.Normal(3, 1)])
        >>> print(f"{both.cdf(3.0):.3f}")
        0.750
    """

    logits: Array
    components: tuple[Distribution, ...]

    def __init__(
        self,
        logits: Numbers | None = None,
        components: Sequence[Proposal] | None = None,
        *,
        probs: Numbers | None = None,
    ) -> None:
        if probs is not None and components is None:  # Mixture([...], probs=[...])
            logits, components = None, logits
        each = "logit" if probs is None else "entry of probs"
        logits = as_logits(logits, probs)
        if not isinstance(components, list | tuple) or len(components) != len(logits):
            raise ValueError(
                f"components must be a list of {len(logits)} distributions, one per {each}; got "
                f"{components!r}."
            )
        dists = tuple(as_distribution("each component", part) for part in components)
        parts = list(map(impl_of, dists))
        shapes = [jax.tree.map(lambda leaf: str(leaf.shape), part.point_type()) for part in parts]
        if any(shape != shapes[0] for shape in shapes):
            raise ValueError(f"components must have points of one shape; got {shapes}.")
        discrete = [part.static_support().discrete for part in parts]
        if any(flags != discrete[0] for flags in discrete):
            raise ValueError("components must be all discrete or all continuous.")
        if len({_dimension(part) for part in parts}) > 1:
            raise ValueError(
                "components must lie on sets of one dimension, such as all on a simplex: the "
                "density of one on a thinner set cannot be added to the others'."
            )
        for number, part in enumerate(parts):
            if (failed := overruns(f"components[{number}]", part, "a mixture")) is not False:
                logits = jnp.where(failed, jnp.nan, logits)
        self._set(logits=logits, components=dists)

    def zero_step(self) -> dict[str, PyTree]:
        inner = [part.zero_step() for part in self.components]
        return {"logits": jnp.zeros_like(self.logits), "inner": inner}

    def moved(self, step: dict[str, PyTree]) -> Self:
        # The weights move more slowly, so that no component is starved before it finds its mode.
        logits = jax.nn.log_softmax(self.logits + 0.3 * step["logits"])
        pairs = zip(self.components, step["inner"], strict=True)
        return self._replace(
            logits=logits, components=tuple(part.moved(own) for part, own in pairs)
        )


@implements(Mixture)
class MixtureImpl(DistributionImpl):
    logits: Array
    components: tuple[DistributionImpl, ...]

    @property
    def uniform_dim(self) -> int:
        return max(part.uniform_dim for part in self.components)

    def point_type(self) -> Shapes:
        def common(*leaves: jax.ShapeDtypeStruct) -> jax.ShapeDtypeStruct:
            return jax.ShapeDtypeStruct(leaves[0].shape, jnp.result_type(*leaves))

        return jax.tree.map(common, *(part.point_type() for part in self.components))

    def _each(self, function: Callable[[DistributionImpl, Array], PyTree]) -> PyTree:
        """Stack `function(component, number)`. Components of one kind compile only once."""
        parts, numbers = self.components, jnp.arange(len(self.components), dtype=jnp.uint32)
        kinds = [(jax.tree.structure(p), [*map(jnp.shape, jax.tree.leaves(p))]) for p in parts]
        nodes = jax.tree.leaves(parts[0], is_leaf=lambda node: isinstance(node, Adapter))
        is_foreign = any(isinstance(node, Adapter) and node.methods.is_foreign for node in nodes)
        if all(kind == kinds[0] for kind in kinds) and not is_foreign:
            return jax.vmap(function)(stack(parts), numbers)
        return stack([*map(function, parts, numbers)])

    def _pick(self, chosen: Array, options: Points) -> Points:
        def pick(leaf: Array) -> Array:
            return jnp.take_along_axis(leaf, per_row(jnp.maximum(chosen, 0)[None], leaf), 0)[0]

        return missing_unless(chosen >= 0, jax.tree.map(pick, options))

    def draw_batch(self, key: RawKey, count: int) -> Points:
        chosen = categorical(subkey(key, 0), self.logits, shape=(count,))
        return self._pick(
            chosen, self._each(lambda part, i: part.draw_batch(subkey(key, i + 1), count))
        )

    def log_pdf(self, x: Point) -> Array:
        # Outside its support, a component's formula must not make the mixture's gradient NaN.
        terms = self._each(lambda p, _: weigh_point(Program.trace("log_prob", p.log_pdf, x), x))
        return jax.nn.logsumexp(jax.nn.log_softmax(self.logits) + terms)

    def point_from_uniform(self, u: Array) -> Point:
        # The first coordinate picks a component, and its place in that interval is uniform again.
        ends = cumulative_probabilities(self.logits).astype(u.dtype)
        chosen = class_at(ends, u[0])
        start = jnp.where(chosen > 0, ends[chosen - 1], 0)
        u = u.at[0].set(below_one((u[0] - start) / (ends[chosen] - start)))
        return self._pick(chosen, self._each(lambda p, _: p.point_from_uniform(u[: p.uniform_dim])))

    def point_cdf(self, x: Array) -> Array:
        pairs = zip(jax.nn.softmax(self.logits), self.components, strict=True)
        return jnp.minimum(sum(weight * part.point_cdf(x) for weight, part in pairs), 1)

    def own_log_tail(self, x: Array, is_upper: Array) -> Array:
        logs = stack([log_tail(part, x, is_upper).reshape(()) for part in self.components])
        return jnp.minimum(log_sum(jax.nn.log_softmax(self.logits) + logs), 0).reshape(x.shape)

    def point_icdf(self, u: Array) -> Array:
        fixed, level = lax.stop_gradient((self, u))
        ends = jnp.stack([part.point_icdf(level) for part in fixed.components]).astype(u.dtype)
        root = first_true(lambda x: fixed.point_cdf(x) >= level, ends.min(axis=0), ends.max(axis=0))
        if self.static_support().is_discrete:
            is_float = jnp.issubdtype(self.point_type().dtype, jnp.floating)
            return (root if is_float else jnp.round(root)).astype(self.point_type().dtype)
        return with_implicit_gradient(lambda x: self.point_cdf(x) - u, root)

    def support_set(self) -> Support:
        parts = [part.support_set() for part in self.components]
        lower = jax.tree.map(lambda *ends: jnp.min(jnp.stack(ends), 0), *(p.lower for p in parts))
        upper = jax.tree.map(lambda *ends: jnp.max(jnp.stack(ends), 0), *(p.upper for p in parts))
        # On a set of lower dimension, one bijector serves all. The constructor tested for overruns.
        is_thin = _dimension(self.components[0]) < tree_size(self.point_type())
        bijector = parts[0].bijector if is_thin else None
        return Support(lower, upper, parts[0].discrete, bijector, is_known=True, is_pieced=True)

    def probe_points(self) -> ProbePoints:
        parts = [probes for part in self.components if (probes := part.probe_points()) is not None]
        return jax.tree.map(lambda *sides: jnp.concatenate(sides), *parts) if parts else None

    def landmarks(self) -> Array:
        if any(part.static_support().is_pieced for part in self.components):
            return jnp.concatenate([part.landmarks() for part in self.components])
        return lax.collapse(self._each(lambda part, _: part.landmarks()), 0, 2)

    def mixture_parts(self) -> tuple[Array, tuple[DistributionImpl, ...]]:
        return self.logits, self.components

    def own_normal_map(self, is_reused: bool) -> NormalMap:
        maps = [normal_map(part, is_reused) for part in self.components]
        choose = class_at_normal(self.logits)

        def to_point(z: Array) -> Point:
            points = [each.to_point(z[1 : 1 + each.dim]) for each in maps]
            return self._pick(choose(z[0]), stack(points))

        def is_saturated(z: Array) -> Array:
            return stack([each.is_saturated(z[1 : 1 + each.dim]) for each in maps])[choose(z[0])]

        dim = 1 + max(each.dim for each in maps)
        return NormalMap(dim, to_point, sum(each.lost for each in maps), is_saturated)

    def edges_from_parts(self) -> list[Array]:
        return [edge for part in self.components for edge in edges_of(part)]

    def scored_from_parts(self, route: Route) -> DistributionImpl:
        # Each component carries the score of its own choice: the one that was really made.
        pairs = zip(self.components, jax.nn.log_softmax(self.logits), strict=True)
        parts = tuple(MappedDraws(scored(part, route), log_p, _chosen) for part, log_p in pairs)
        return MixtureImpl(lax.stop_gradient(self.logits), parts)


def _chosen(log_probability: Array, draw: Scored) -> Scored:
    return add_to_score(score_term(log_probability), draw)


def _dimension(part: DistributionImpl) -> int:
    """Return the dimension of the support, which is less than a point's size on a simplex."""
    if part.static_support().bijector is None:
        return tree_size(part.point_type())
    free = jax.eval_shape(
        lambda x: (part.support_set().bijector or IDENTITY).from_point(x), part.point_type()
    )
    return tree_size(free)
