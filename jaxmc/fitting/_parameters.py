"""Particular steps in a distribution's parameters, and the edges that no step can move.

A step is measured in the distribution's own current scale, as `Distribution.moved` describes, so
one learning rate suits any scaling of the problem.
"""

from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc._core.types import Points, PyTree, RawKey
from jaxmc._kernels.bits import subkey
from jaxmc._kernels.variates import normals
from jaxmc.distributions._distribution import Distribution, impl_of
from jaxmc.distributions._product import Product, ProductImpl

_MIN_SURVIVORS = 100

Adjustment: TypeAlias = dict[str, PyTree]


def step_in(name: str, q: Distribution, size: Callable[[int, Array], Array]) -> Adjustment:
    """Make a step that is `size(number, zeros)` in each entry called `name`, and zero elsewhere."""
    entries, structure = jax.tree.flatten_with_path(q.zero_step())
    values = [size(i, x) if _is_under(name, path) else x for i, (path, x) in enumerate(entries)]
    return jax.tree.unflatten(structure, values)


def with_ties_broken(key: RawKey, q: Distribution) -> Distribution:
    """Nudge the centres apart: identical components of a mixture would get identical gradients."""

    def nudge(number: int, zeros: Array) -> Array:
        return 0.1 * normals(subkey(key, number), zeros.size, zeros.dtype).reshape(zeros.shape)

    return q.moved(step_in("centre", q, nudge)) if has_entry("logits", q) else q


def has_entry(name: str, q: Distribution) -> bool:
    return any(jax.tree.leaves(entries_under(name, q.zero_step())))


def entries_under(name: str, step: Adjustment) -> PyTree:
    """Return, for each array of a step, whether it is in an entry called `name`."""
    return jax.tree.map_with_path(lambda path, _: _is_under(name, path), step)


def _is_under(name: str, path: jax.tree_util.KeyPath) -> bool:
    return jax.tree_util.DictKey(name) in path


def tightened(q: Distribution, points: Points, matters: Array) -> Distribution:
    """Pull the edges of uniform factors in to the points that matter, with a safe margin.

    No gradient can do this: a support that is too small makes every objective infinite.
    """
    impl = impl_of(q)
    if isinstance(q, Product) and isinstance(impl, ProductImpl):
        parts = zip(q.factors, impl.structure.flatten_up_to(points), strict=True)
        return q._replace(factors=tuple(tightened(part, x, matters) for part, x in parts))
    survivors = jnp.sum(matters)
    margin = jnp.where(survivors >= _MIN_SURVIVORS, 0.02 + 20 / survivors, jnp.inf)
    return q._replace(**impl.tightened(points, matters, margin))
