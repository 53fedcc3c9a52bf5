"""Compile once per shape and user function, whatever kind of object the user passes."""

import contextlib
import functools
import inspect
import pickle
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec

from jaxmc._core.conversion import as_data, is_table
from jaxmc._core.record import brief_type

P = ParamSpec("P")
R = TypeVar("R")

_KEPT_PROGRAMS = 256
_TRACED = object()
_NOTE_START = "jaxmc calls"


class _Constant:
    """A leaf that is not an array, compared so that a changed object compiles afresh."""

    def __init__(self, value: Any) -> None:
        self.value = value
        self.record_attributes()

    def record_attributes(self) -> None:
        owner = self.value.__self__ if inspect.ismethod(self.value) else self.value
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


def _identify(value: Any) -> Any:
    if isinstance(value, np.ndarray) and value.size <= 4096:
        return value.shape, value.tobytes()
    try:
        hash(value)
    except TypeError:
        return id(value)
    return type(value), value


class _Columns:
    """A frame whose columns, by index or by attribute, are arrays."""

    def __init__(self, frame: Any, convert: Callable[[Any], jax.Array]) -> None:
        self._frame, self._convert = frame, convert

    def __getitem__(self, names: Any) -> jax.Array:
        return self._convert(self._frame[names])

    def __getattr__(self, name: str) -> jax.Array:
        return self._convert(getattr(self._frame, name))

    def __len__(self) -> int:
        return len(self._frame)


@jax.tree_util.register_pytree_node_class
class Boxed:
    """Any object as a pytree of arrays alone: its arrays and floats are traced, the rest is fixed.

    Calling the box calls the object. `name` is the argument that it was passed as.
    """

    _name = "the function"  # For a box that was pickled without one.

    def __init__(self, content: Any, name: str = _name) -> None:
        if inspect.ismethod(content) and not jax.tree_util.all_leaves([content.__self__]):
            content = jax.tree_util.Partial(content.__func__, content.__self__)
        leaves, structure = jax.tree.flatten(content)
        traced = [isinstance(x, jax.Array | np.ndarray | np.floating | float) for x in leaves]
        pairs = list(zip(leaves, traced, strict=True))
        self._name = name
        self._arrays = [
            self._converted(leaf) if isinstance(leaf, np.ndarray) else leaf
            for leaf, is_array in pairs
            if is_array
        ]
        self._rest = (
            structure,
            tuple(_TRACED if is_array else _Constant(x) for x, is_array in pairs),
        )

    def open(self, read_table: Callable[[Any], Any] = lambda table: table) -> Any:
        structure, slots = self._rest
        arrays = iter(self._arrays)
        leaves = [slot.value if isinstance(slot, _Constant) else next(arrays) for slot in slots]
        return jax.tree.unflatten(structure, [read_table(x) if is_table(x) else x for x in leaves])

    def __call__(self, *args: Any) -> Any:
        try:
            return self._call_with_tables(args)
        except Exception as error:
            if not any(note.startswith(_NOTE_START) for note in getattr(error, "__notes__", ())):
                error.add_note(
                    f"{_NOTE_START} {self._name} with one point at a time, and does the batching "
                    f"itself. Its arguments here were: {', '.join(map(brief_type, args))}."
                )
            raise

    def _call_with_tables(self, args: tuple[Any, ...]) -> Any:
        """With pandas objects as they are if the function can use those, and else as arrays."""
        tables = [s.value for s in self._rest[1] if isinstance(s, _Constant) and is_table(s.value)]
        if not tables:
            return self.open()(*args)
        with contextlib.suppress(Exception):  # A fault of the function's own is met again below.
            return self.open()(*args)
        if any(hasattr(table, "columns") for table in tables):
            with contextlib.suppress(Exception):
                return self.open(self._as_matrix)(*args)
        return self.open(self._as_columns)(*args)

    def _converted(self, data: Any) -> Any:
        return as_data(f"the data inside {self._name}", data)

    def _as_matrix(self, table: Any) -> jax.Array:
        return jax.numpy.asarray(self._converted(table))

    def _as_columns(self, table: Any) -> Any:
        is_frame = hasattr(table, "columns")
        return _Columns(table, self._as_matrix) if is_frame else self._as_matrix(table)

    def __repr__(self) -> str:
        content = self.open()
        return str(getattr(content, "__name__", type(content).__name__))

    def tree_flatten(self) -> tuple[list[Any], Any]:
        return self._arrays, (self._rest, self._name)

    @classmethod
    def tree_unflatten(cls, rest: Any, arrays: Any) -> "Boxed":
        box = object.__new__(cls)
        box._arrays, (box._rest, box._name) = list(arrays), rest
        return box


def compiled(kernel: Callable[P, R]) -> Callable[P, R]:
    """`jax.jit` with positional arguments traced and keyword arguments static.

    Only the most recent programs are kept, so a loop that passes a new lambda each time does not
    fill the memory with executables.
    """

    @functools.wraps(kernel)
    def call(*args: P.args, **options: P.kwargs) -> R:
        leaves, structure = jax.tree.flatten(args)
        return _program(kernel, structure, tuple(options.items()))(*leaves)

    return call


@functools.lru_cache(maxsize=_KEPT_PROGRAMS)
def _program(kernel: Callable[..., Any], structure: Any, options: Any) -> Callable[..., Any]:
    def plain(*leaves: Any) -> Any:
        arguments = jax.tree.unflatten(structure, leaves)
        result = kernel(*arguments, **dict(options))
        # What an object changes in itself while it is traced, such as a cache, is no new object.
        for box in jax.tree.leaves(arguments, is_leaf=lambda node: isinstance(node, Boxed)):
            for slot in box._rest[1] if isinstance(box, Boxed) else ():
                if isinstance(slot, _Constant):
                    slot.record_attributes()
        return result

    def run(*leaves: Any) -> Any:
        return _with_automatic_axes(plain, leaves, dict(options))

    run.__name__ = kernel.__name__.lstrip("_")
    return jax.jit(run)


def automatic(mesh: Any) -> Any:
    """The same mesh, with the compiler in charge of every axis."""
    return mesh.update(axis_types=(AxisType.Auto,) * len(mesh.axis_names))


def _with_automatic_axes(function: Callable[..., Any], leaves: Any, options: dict[str, Any]) -> Any:
    """Kernels leave sharding to the compiler, so lift any explicit axes while one is traced.

    On the way out, an array is split by rows if it is as long as a split input or as the request.
    """
    types = [jax.typeof(leaf) for leaf in leaves]
    meshes = [jax.sharding.get_abstract_mesh(), *(each.sharding.mesh for each in types)]
    explicit = next((mesh for mesh in meshes if AxisType.Explicit in mesh.axis_types), None)
    if explicit is None:
        return function(*leaves)
    splits = {
        each.shape[0]: each.sharding.spec[0]
        for each in types
        if each.shape and each.sharding.spec[0]
    }
    if options.get("mesh") is not None:
        splits[options["count"]] = explicit.axis_names

    def restored(leaf: Any) -> Any:
        axes = splits.get(leaf.shape[0]) if leaf.ndim else None
        return jax.sharding.reshard(
            leaf, NamedSharding(explicit, PartitionSpec(*[axes] * bool(axes)))
        )

    lifted = automatic(explicit)
    with jax.sharding.use_abstract_mesh(lifted):
        results = function(*jax.sharding.reshard(leaves, NamedSharding(lifted, PartitionSpec())))
    with jax.sharding.use_abstract_mesh(explicit):
        return jax.tree.map(restored, results)
