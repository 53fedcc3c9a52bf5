"""Immutable pytrees with a short repr: the base of every result and distribution."""

import dataclasses
from collections.abc import Hashable, Iterable, Sequence
from typing import Any, Self, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._core.types import PyTree

R = TypeVar("R", bound="Record")


def static(**options: Any) -> Any:
    """Declare a field that belongs to the pytree's structure and is not traced."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(dataclasses.field, static))
class Record:
    """A frozen dataclass registered as a pytree. A subclass may define its own `__init__`."""

    def __init_subclass__(cls) -> None:
        options = {"init": "__init__" not in vars(cls), "frozen": True, "eq": False, "repr": False}
        fields = dataclasses.fields(dataclasses.dataclass(**options)(cls))  # type: ignore[arg-type]
        fixed = [field.name for field in fields if field.metadata.get("static")]
        traced = [field.name for field in fields if field.name not in fixed]

        def flatten(record: Record) -> tuple[list[PyTree], tuple[Hashable, ...]]:
            structure = tuple(getattr(record, name) for name in fixed)
            # These are the stored leaves, even where a class computes what a field reads as.
            return [object.__getattribute__(record, name) for name in traced], structure

        def flatten_with_keys(record: Record) -> tuple[list[PyTree], tuple[Hashable, ...]]:
            children, structure = flatten(record)
            keys = map(jax.tree_util.GetAttrKey, traced)
            return list(zip(keys, children, strict=True)), structure

        def unflatten(structure: tuple[Hashable, ...], children: Iterable[PyTree]) -> Record:
            values = zip([*fixed, *traced], [*structure, *children], strict=True)
            return restore(cls, dict(values))

        jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)

    def __post_init__(self) -> None:
        """Complete the fields, after a generated `__init__` or after unpickling."""

    def __setstate__(self, state: dict[str, PyTree]) -> None:
        # A pickle may be older than a field, which then takes its default.
        fields = dataclasses.fields(self)  # type: ignore[arg-type]
        defaults = {f.name: f.default for f in fields if f.default is not dataclasses.MISSING}
        self._set(**{**defaults, **state})
        self.__post_init__()

    def _set(self, **values: PyTree) -> None:
        """Assign fields, from `__init__` only."""
        vars(self).update(values)

    def _replace(self, **values: PyTree) -> Self:
        return restore(type(self), vars(self) | values)

    def _shown(self) -> dict[str, str]:
        """Return the text of each field that the repr shows."""
        names = [field.name for field in dataclasses.fields(self)]  # type: ignore[arg-type]
        return {name: brief(getattr(self, name)) for name in names if not name.startswith("_")}

    def __repr__(self) -> str:
        fields = ", ".join(f"{name}={text}" for name, text in self._shown().items())
        return f"{type(self).__name__}({fields})"


def restore(cls: type[R], fields: dict[str, PyTree]) -> R:
    """Rebuild a record from the fields that `vars(record)` gives, without calling `__init__`.

    JAX rebuilds pytrees with placeholder leaves, which must not meet the checks in `__init__`.
    Otherwise only the module that defines a class may use this, to wrap its internal record.
    """
    record = object.__new__(cls)
    vars(record).update(fields)
    return record


def stack(trees: Sequence[PyTree]) -> PyTree:
    """Stack pytrees of one structure along a new first axis."""
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *trees)


def brief_type(value: object) -> str:
    """Describe the shapes and types in a pytree."""
    if not hasattr(value, "shape") and callable(value):
        return "a function"

    def of_leaf(leaf: Array) -> str:
        return f"{getattr(leaf, 'dtype', type(leaf).__name__)} of shape {np.shape(leaf)}"

    return str(jax.tree.map(of_leaf, value)).replace("'", "")


def brief(value: object) -> str:
    """Show a few numbers in full, and anything larger or traced by its type and shape."""
    if isinstance(value, dict):
        return "{" + ", ".join(f"{name!r}: {brief(item)}" for name, item in value.items()) + "}"
    if isinstance(value, tuple | list):
        return "(" + ", ".join(map(brief, value)) + ")"
    if not isinstance(value, jax.Array | np.ndarray):
        return repr(value)
    if isinstance(value, jax.core.Tracer) or value.size > 4 or value.ndim > 1:
        return f"{value.dtype}[{','.join(map(str, value.shape))}]"
    numbers = [f"{x:.6g}" if isinstance(x, float) else str(x) for x in np.ravel(value).tolist()]
    return f"[{', '.join(numbers)}]" if value.ndim else numbers[0]
