"""A user's function or object as a pytree of arrays."""

import contextlib
import inspect
import pickle
from collections.abc import Callable, Hashable, Iterable
from typing import Any, Self, TypeVar

import jax
import numpy as np
from jax.tree_util import PyTreeDef

from jaxmc._core.conversion import as_data, is_table
from jaxmc._core.host.operation import Wrapped
from jaxmc._core.record import brief_type
from jaxmc._core.tracing.attributes import with_all_attributes
from jaxmc._core.types import Converted, Numbers, PyTree, Table

T = TypeVar("T")

_TRACED = object()
_DEFAULT_NAME = "the function"
_NOTE_START = "jaxmc calls"

_Static = tuple[PyTreeDef, tuple[object, ...], str]  # The structure, the slots and the name.


class _Constant:
    """A leaf that is not an array. Its equality follows its attributes, so `jit` sees a change."""

    def __init__(self, value: object) -> None:
        self.value = value
        owner = value.__self__ if inspect.ismethod(value) else value
        plain = inspect.isroutine(owner) or inspect.isclass(owner) or inspect.ismodule(owner)
        # Holding the attributes keeps their ids from being reused.
        self.attributes = [] if plain else list(getattr(owner, "__dict__", {}).values())
        self.state = [_identify(attribute) for attribute in self.attributes]
        if is_table(owner):
            self.state = [pickle.dumps(owner)]

    def __hash__(self) -> int:
        return hash(_identify(self.value))

    def __eq__(self, other: object) -> bool:
        same = isinstance(other, _Constant) and _identify(self.value) == _identify(other.value)
        return same and self.state == other.state  # type: ignore[attr-defined]


def _identify(value: object) -> Hashable:
    if isinstance(value, np.ndarray) and value.size <= 4096:
        return value.shape, value.tobytes()
    try:
        hash(value)
    except TypeError:
        return id(value)
    return type(value), value


class _Columns:
    """A data frame whose columns, by index or by attribute, are arrays."""

    def __init__(self, frame: Table, convert: Callable[[Table], jax.Array]) -> None:
        self._frame, self._convert = frame, convert

    def __getitem__(self, names: str | list[str]) -> jax.Array:
        return self._convert(self._frame[names])

    def __getattr__(self, name: str) -> jax.Array:
        return self._convert(getattr(self._frame, name))

    def __len__(self) -> int:
        return len(self._frame)


@jax.tree_util.register_pytree_node_class
class Partitioned:
    """Any object as a pytree of arrays alone: its arrays and floats are traced, the rest is fixed.

    Calling it calls the object.

    Attributes:
        name: the argument that the object was passed as, for error messages.
        arrays: the leaves that are traced.
        structure: the pytree structure of the object.
        slots: for each leaf of the object, a `_Constant`, or a placeholder for one of the arrays.
    """

    def __init__(self, content: object, name: str = _DEFAULT_NAME) -> None:
        if isinstance(content, Wrapped):
            content = content.as_argument(name)
        if inspect.ismethod(content) and not jax.tree_util.all_leaves([content.__self__]):
            content = jax.tree_util.Partial(content.__func__, content.__self__)
        leaves, self.structure = jax.tree.flatten(with_all_attributes(content))
        traced = [isinstance(x, jax.Array | np.ndarray | np.floating | float) for x in leaves]
        pairs = list(zip(leaves, traced, strict=True))
        self.name = name
        self.arrays = [
            self._converted(leaf) if isinstance(leaf, np.ndarray) else leaf
            for leaf, is_array in pairs
            if is_array
        ]
        self.slots: tuple[object, ...] = tuple(
            _TRACED if is_array else _Constant(x) for x, is_array in pairs
        )

    @property
    def constants(self) -> list[object]:
        """The leaves that are not traced."""
        return [slot.value for slot in self.slots if isinstance(slot, _Constant)]

    def open(self, read_table: Callable[[Table], object] = lambda table: table) -> Any:
        """Rebuild the object. Under `cached_jit` only a reader may do so: see `trace`."""
        arrays = iter(self.arrays)
        leaves = [
            slot.value if isinstance(slot, _Constant) else next(arrays) for slot in self.slots
        ]
        return jax.tree.unflatten(
            self.structure, [read_table(x) if is_table(x) else x for x in leaves]
        )

    def trace(self, reader: Callable[..., T], *args: PyTree, **options: object) -> T:
        """Return `reader(self, *args, **options)`.

        Code under `cached_jit` learns about the object only in this way, or by calling it, since it
        is given a `Proxy` that has no other methods.
        """
        return reader(self, *args, **options)

    def __call__(self, *args: PyTree) -> PyTree:
        try:
            return self._call_with_tables(args)
        except Exception as error:
            if not any(note.startswith(_NOTE_START) for note in getattr(error, "__notes__", ())):
                error.add_note(
                    f"{_NOTE_START} {self.name} with one point at a time, and does the batching "
                    f"itself. Its arguments here were: {', '.join(map(brief_type, args))}."
                )
            raise

    def _call_with_tables(self, args: tuple[PyTree, ...]) -> PyTree:
        """Call the object with its pandas data as it is, or as arrays if it cannot use that."""
        tables = list(filter(is_table, self.constants))
        if not tables:
            return self.open()(*args)
        with contextlib.suppress(Exception):  # A fault of the function's own is met again below.
            return self.open()(*args)
        if any(hasattr(table, "columns") for table in tables):
            with contextlib.suppress(Exception):
                return self.open(self._as_matrix)(*args)
        return self.open(self._as_columns)(*args)

    def _converted(self, data: Numbers) -> Converted:
        return as_data(f"the data inside {self.name}", data)

    def _as_matrix(self, table: Table) -> jax.Array:
        return jax.numpy.asarray(self._converted(table))

    def _as_columns(self, table: Table) -> _Columns | jax.Array:
        is_frame = hasattr(table, "columns")
        return _Columns(table, self._as_matrix) if is_frame else self._as_matrix(table)

    def __repr__(self) -> str:
        content = self.open()
        return str(getattr(content, "__name__", type(content).__name__))

    def __reduce__(self) -> tuple[type, tuple[object, str]]:
        # Pickle the object and not its leaves, since NumPyro orders them differently in every
        # process.
        return Partitioned, (self.open(), self.name)

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Only release 1 pickled the attributes.
        self.arrays, (self.structure, self.slots) = state["_arrays"], state["_rest"]
        self.name = state.get("_name", _DEFAULT_NAME)

    def tree_flatten(self) -> tuple[list[Converted], _Static]:
        return self.arrays, (self.structure, self.slots, self.name)

    @classmethod
    def tree_unflatten(cls, static: _Static, arrays: Iterable[Converted]) -> Self:
        rebuilt = object.__new__(cls)
        rebuilt.arrays, (rebuilt.structure, rebuilt.slots, rebuilt.name) = list(arrays), static
        return rebuilt
