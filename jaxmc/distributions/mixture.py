"""A weighted mixture of distributions over the same kind of point."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._core.bits import subkey
from jaxmc._core.record import stack
from jaxmc._core.roots import first_true, with_implicit_gradient
from jaxmc._core.status import blank_unless, per_row
from jaxmc._core.variates import below_one
from jaxmc.distributions.base import Distribution
from jaxmc.distributions.categorical import as_logits, class_at, cumulative_probabilities
from jaxmc.distributions.foreign import Foreign, is_discrete
from jaxmc.distributions.product import as_distribution
from jaxmc.random._choice import categorical


class Mixture(Distribution):
    """Component k with probability `softmax(logits)[k]`, from a list of distributions.

    As a proposal it is multiple importance sampling with the balance heuristic: every draw is
    weighed against the whole mixture. A draw costs one from each component.

    >>> both = mc.Mixture([0, 0], [mc.Normal(-3, 1), mc.Normal(3, 1)])
    >>> print(f"{both.cdf(3.0):.3f}")
    0.750
    """

    logits: Array
    components: tuple[Distribution, ...]

    def __init__(self, logits: Any, components: Sequence[Any]) -> None:
        logits = as_logits(logits)
        if not isinstance(components, list | tuple) or len(components) != len(logits):
            raise ValueError(
                f"components must be a list of {len(logits)} distributions, one per logit; got "
                f"{components!r}."
            )
        parts = tuple(as_distribution("each component", part) for part in components)
        shapes = [jax.tree.map(lambda leaf: str(leaf.shape), part._point()) for part in parts]
        if any(shape != shapes[0] for shape in shapes):
            raise ValueError(f"components must have points of one shape; got {shapes}.")
        if len({is_discrete(part._point()) for part in parts}) > 1:
            raise ValueError("components must be all discrete or all continuous.")
        self._set(logits=logits, components=parts)

    @property
    def uniform_dim(self) -> int:
        return max(part.uniform_dim for part in self.components)

    def _point(self) -> Any:
        def common(*leaves: Any) -> jax.ShapeDtypeStruct:
            return jax.ShapeDtypeStruct(leaves[0].shape, jnp.result_type(*leaves))

        return jax.tree.map(common, *(part._point() for part in self.components))

    def _each(self, function: Callable[[Distribution, Array], Any]) -> Any:
        """`function(component, number)`, stacked. Components of one kind compile only once."""
        parts, numbers = self.components, jnp.arange(len(self.components), dtype=jnp.uint32)
        kinds = [(jax.tree.structure(p), [*map(jnp.shape, jax.tree.leaves(p))]) for p in parts]
        if all(kind == kinds[0] for kind in kinds) and not isinstance(parts[0], Foreign):
            return jax.vmap(function)(stack(parts), numbers)
        return stack([*map(function, parts, numbers)])

    def _pick(self, chosen: Array, options: Any) -> Any:
        def pick(leaf: Array) -> Array:
            return jnp.take_along_axis(leaf, per_row(jnp.maximum(chosen, 0)[None], leaf), 0)[0]

        return blank_unless(chosen >= 0, jax.tree.map(pick, options))

    def _draw(self, key: Array, count: int) -> Any:
        chosen = categorical(subkey(key, 0), self.logits, shape=(count,))
        return self._pick(chosen, self._each(lambda part, i: part._draw(subkey(key, i + 1), count)))

    def _joint_log_probs(self, x: Any) -> Array:
        return jax.nn.log_softmax(self.logits) + self._each(lambda part, _: part._log_prob(x))

    def _log_prob(self, x: Any) -> Array:
        return jax.nn.logsumexp(self._joint_log_probs(x))

    def _score(self, x: Any) -> Array:
        # The score of the hidden choice, averaged over the components that could have made x.
        shares = lax.stop_gradient(jax.nn.softmax(self._joint_log_probs(x)))
        inner = self._each(lambda part, _: part._score(x))
        return jnp.sum(jnp.where(shares > 0, shares * (jax.nn.log_softmax(self.logits) + inner), 0))

    def _choice_parameters(self) -> Any:
        return self.logits, [part._choice_parameters() for part in self.components]

    def _from_uniform(self, u: Array) -> Any:
        # The first coordinate picks a component, and its place within that share is uniform again.
        ends = cumulative_probabilities(self.logits).astype(u.dtype)
        chosen = class_at(ends, u[0])
        start = jnp.where(chosen > 0, ends[chosen - 1], 0)
        u = u.at[0].set(below_one((u[0] - start) / (ends[chosen] - start)))
        return self._pick(chosen, self._each(lambda p, _: p._from_uniform(u[: p.uniform_dim])))

    def _cdf(self, x: Array) -> Array:
        shares = jax.nn.softmax(self.logits)
        total = sum(share * p._cdf(x) for share, p in zip(shares, self.components, strict=True))
        return jnp.minimum(total, 1)

    def _icdf(self, u: Array) -> Array:
        fixed, level = lax.stop_gradient((self, u))
        ends = jnp.stack([part._icdf(level) for part in fixed.components]).astype(u.dtype)
        root = first_true(lambda x: fixed._cdf(x) >= level, ends.min(axis=0), ends.max(axis=0))
        if is_discrete(self._point()):
            return jnp.round(root).astype(self._point().dtype)
        return with_implicit_gradient(lambda x: self._cdf(x) - u, root)

    def _box(self) -> tuple[Any, Any]:
        lowers, uppers = zip(*(part._box() for part in self.components), strict=True)
        lower = jax.tree.map(lambda *ends: jnp.min(jnp.stack(ends), axis=0), *lowers)
        return lower, jax.tree.map(lambda *ends: jnp.max(jnp.stack(ends), axis=0), *uppers)
