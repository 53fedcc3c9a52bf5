"""Keep the attributes that a NumPyro distribution leaves out of its pytree.

NumPyro flattens only the fields that a class declares. Any other attribute would be lost when the
object is rebuilt, and would silently fall back on the class's default if it has one. Users'
subclasses often have such attributes, and so do a few of NumPyro's own classes.
"""

from collections.abc import Iterable
from typing import Any, TypeAlias

import jax

from jaxmc._core.types import PyTree

_Structure: TypeAlias = tuple[type, tuple[tuple[str, object], ...]]  # The class and static fields.


def with_all_attributes(tree: PyTree) -> PyTree:
    """Return a pytree that flattens to all the data of `tree`, and unflattens to a copy of it."""
    if not any(map(_is_incomplete, jax.tree.leaves(tree, is_leaf=_is_incomplete))):
        return tree
    return jax.tree.map(
        lambda node: _Complete(node) if _is_incomplete(node) else node, tree, is_leaf=_is_incomplete
    )


def _attributes(distribution: object) -> dict[str, object]:
    """Return a distribution's attributes, less the cached values that it can compute again."""
    kind: Any = type(distribution)
    return {
        name: value
        for name, value in vars(distribution).items()
        if name in kind.gather_pytree_data_fields()
        or type(getattr(kind, name, None)).__name__ != "lazy_property"
    }


def _is_incomplete(node: object) -> bool:
    """Whether this is a NumPyro distribution that its own pytree would not rebuild whole."""
    kind: Any = type(node)
    if not hasattr(kind, "gather_pytree_data_fields"):
        return False
    declared = {*kind.gather_pytree_data_fields(), *kind.gather_pytree_aux_fields()}
    fields = [getattr(kind, name, None) for name in declared]
    is_read_only = any(type(field) is property and field.fset is None for field in fields)
    return is_read_only or not declared.issuperset(_attributes(node))


@jax.tree_util.register_pytree_node_class
class _Complete:
    """Flattens to all the attributes of a distribution, and unflattens to that distribution."""

    def __init__(self, distribution: object) -> None:
        self.distribution = distribution

    def tree_flatten(self) -> tuple[list[PyTree], _Structure]:
        kind: Any = type(self.distribution)
        data = _attributes(self.distribution)
        names = {*kind.gather_pytree_aux_fields()} - {*kind.gather_pytree_data_fields()}
        static = tuple((name, data.pop(name)) for name in sorted(names) if name in data)
        return [with_all_attributes(data)], (kind, static)

    @classmethod
    def tree_unflatten(cls, structure: _Structure, children: Iterable[PyTree]) -> object:
        (kind, static), (data,) = structure, children
        distribution: object = object.__new__(kind)
        vars(distribution).update(static, **data)
        return distribution
