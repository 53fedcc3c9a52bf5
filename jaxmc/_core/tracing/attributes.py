"""Keep the attributes that a user's subclass of a NumPyro distribution leaves out of its pytree.

NumPyro flattens only the fields that a class declares. Any other attribute would be lost when the
object is rebuilt, and would silently fall back on the class's default if it has one.
"""

from collections.abc import Iterable

import jax
from jax.tree_util import PyTreeDef

from jaxmc._core.types import PyTree


def with_all_attributes(tree: PyTree) -> PyTree:
    """A pytree that flattens to all the data of `tree`, and unflattens to an equal of `tree`."""
    if not any(map(_undeclared, jax.tree.leaves(tree, is_leaf=_has_undeclared))):
        return tree
    return jax.tree.map(
        lambda node: _Complete(node) if _undeclared(node) else node, tree, is_leaf=_has_undeclared
    )


def _undeclared(node: object) -> dict[str, object]:
    """The attributes of a user's subclass that NumPyro does not know of, apart from caches."""
    kind = type(node)
    if not hasattr(kind, "gather_pytree_data_fields") or kind.__module__.startswith("numpyro."):
        return {}
    declared = {*kind.gather_pytree_data_fields(), *kind.gather_pytree_aux_fields()}  # type: ignore[attr-defined]
    return {
        name: value
        for name, value in vars(node).items()
        if name not in declared and type(getattr(kind, name, None)).__name__ != "lazy_property"
    }


def _has_undeclared(node: object) -> bool:
    return bool(_undeclared(node))


@jax.tree_util.register_pytree_node_class
class _Complete:
    """Flattens to a distribution's fields and its other attributes, and unflattens to it."""

    def __init__(self, distribution: object) -> None:
        self.distribution = distribution

    def tree_flatten(self) -> tuple[PyTree, PyTreeDef]:
        whole = self.distribution
        fields, structure = jax.tree.flatten(whole, is_leaf=lambda node: node is not whole)
        return with_all_attributes((fields, _undeclared(whole))), structure

    @classmethod
    def tree_unflatten(cls, structure: PyTreeDef, children: Iterable[PyTree]) -> object:
        fields, others = children
        distribution = jax.tree.unflatten(structure, fields)
        vars(distribution).update(others)
        return distribution
