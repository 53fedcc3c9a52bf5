"""Independent products, and the conversion of whatever a user passes as a proposal."""

import itertools
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc._core.bits import subkey
from jaxmc._core.boxes import Boxed
from jaxmc._core.conversion import describe
from jaxmc._core.record import static
from jaxmc.distributions import libraries
from jaxmc.distributions.base import Distribution
from jaxmc.distributions.foreign import Foreign
from jaxmc.distributions.piles import side_by_side
from jaxmc.distributions.support import Support


class Product(Distribution):
    """Independent factors. A point has the structure of the container that held them."""

    factors: tuple[Distribution, ...]
    _structure: Any = static()

    @property
    def uniform_dim(self) -> int:
        return sum(factor.uniform_dim for factor in self.factors)

    def _assemble(self, parts: Iterable[Any]) -> Any:
        return jax.tree.unflatten(self._structure, list(parts))

    def _total(self, term: Callable[[Distribution, Any], Array], x: Any) -> Array:
        return jnp.asarray(sum(map(term, self.factors, self._structure.flatten_up_to(x))))

    def _point(self) -> Any:
        return self._assemble(factor._point() for factor in self.factors)

    def _draw(self, key: Array, count: int) -> Any:
        return self._assemble(f._draw(subkey(key, i), count) for i, f in enumerate(self.factors))

    def _log_prob(self, x: Any) -> Array:
        return self._total(lambda factor, part: factor._log_prob(part), x)

    def _from_uniform(self, u: Array) -> Any:
        ends = list(itertools.accumulate(factor.uniform_dim for factor in self.factors))
        pieces = zip(self.factors, jnp.split(u, ends[:-1]), strict=True)
        return self._assemble(factor._from_uniform(piece) for factor, piece in pieces)

    def _support(self) -> Support:
        parts = [factor._support() for factor in self.factors]
        return Support.product(parts, self._assemble, self._structure.flatten_up_to)

    def _rungs(self) -> Any:
        parts = side_by_side([f._rungs() for f in self.factors], [f._point() for f in self.factors])
        return parts and self._assemble(parts)


def as_distribution(name: str, value: Any) -> Distribution:
    """Our distribution for one of ours, another library's, or a dict, tuple or list of them."""
    if isinstance(value, Distribution):
        return value
    if _can_propose(value):
        parts = libraries.factors(value)
        return Foreign(Boxed(value, name)) if parts is None else as_distribution(name, parts)
    leaves, structure = jax.tree.flatten(value, is_leaf=_can_propose)
    strangers = [leaf for leaf in leaves if not _can_propose(leaf)]
    if strangers or not leaves:
        culprit = strangers[0] if strangers else value
        hint = " Call the class with its parameters." if isinstance(culprit, type) else ""
        if hasattr(culprit, "rvs"):
            hint = " SciPy's distributions do not run under JAX."
        raise TypeError(
            f"{name} must be a distribution (an object with sample and log_prob, such as "
            f"jaxmc.Normal(0, 1)), or a dict or tuple of them; got {describe(culprit)}."
            + (hint or " Check the order of the arguments.")
        )
    return Product(tuple(as_distribution(name, leaf) for leaf in leaves), structure)


def _can_propose(value: Any) -> bool:
    return hasattr(value, "sample") and hasattr(value, "log_prob") and not isinstance(value, type)
