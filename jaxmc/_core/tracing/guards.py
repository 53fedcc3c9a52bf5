"""How a cached function uses a user's object without depending on which object it is.

While `cached_jit` traces a function, each `Partitioned` argument is replaced by a `Proxy`. Every
use of the proxy names a *reader*, a module-level function that takes the real object and does
something with it. The use is recorded as a `Guard`: which object and reader, and on what types.
The guard is evaluated by tracing the real object afresh. The resulting code goes into the cached
program, and the data that the object closes over becomes an argument of that program. A later call
may reuse the program if its own objects give the same code for the same guards.
"""

import contextlib
import functools
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import ShapedArray
from jax.extend import core
from jax.extend.core import ClosedJaxpr, Jaxpr, Var
from jax.sharding import AbstractMesh
from jax.tree_util import PyTreeDef

from jaxmc._core.settings import setting
from jaxmc._core.tracing import jaxprs
from jaxmc._core.tracing.capture import separate, type_of_data
from jaxmc._core.tracing.ownership import is_safe_to_cache
from jaxmc._core.tracing.partitioned import Partitioned
from jaxmc._core.types import PyTree

T = TypeVar("T")
_Options = tuple[tuple[str, Hashable], ...]
# Takes the reader, the proxy's arrays, and the arguments and options of a call of `Proxy.trace`.
_Handler = Callable[[Callable[..., PyTree], list[Array], tuple[PyTree, ...], _Options], PyTree]


@jax.tree_util.register_pytree_node_class
class Proxy:
    """Stands for a `Partitioned` while a cached function is traced, and forwards to `handler`."""

    def __init__(self, handler: _Handler, name: str, arrays: Iterable[Array] = ()) -> None:
        self.handler, self.name, self.arrays = handler, name, list(arrays)

    def trace(self, reader: Callable[..., T], *args: PyTree, **options: object) -> T:
        """Return `reader(partitioned, *args, **options)` for the object behind this proxy.

        `reader` must be the same function each time, and the arguments pytrees of arrays.
        """
        result: T = self.handler(reader, self.arrays, args, tuple(options.items()))
        return result

    def __call__(self, *args: PyTree) -> PyTree:
        return self.trace(_call, *args)

    def __repr__(self) -> str:
        return self.name

    def tree_flatten(self) -> tuple[list[Array], tuple[_Handler, str]]:
        return self.arrays, (self.handler, self.name)

    @classmethod
    def tree_unflatten(cls, static: tuple[_Handler, str], arrays: Iterable[Array]) -> Self:
        handler, name = static
        return cls(handler, name, arrays)


UserObject = Partitioned | Proxy


def _call(function: Partitioned, *args: PyTree) -> PyTree:
    def as_array(leaf: Array) -> object:
        return jnp.asarray(leaf) if isinstance(leaf, int | float | complex) else leaf

    return jax.tree.map(as_array, function(*args))


def is_user_object(node: object) -> bool:
    return isinstance(node, UserObject)


def _needs_guards(node: object) -> bool:
    if not isinstance(node, Partitioned):
        return isinstance(node, Proxy)
    return not is_safe_to_cache([node.structure, *node.constants])


def _with_arrays(obj: UserObject, arrays: list[Array]) -> UserObject:
    return obj.tree_unflatten(obj.tree_flatten()[1], arrays)  # type: ignore[arg-type]


class Layout(NamedTuple):
    """What is left of a pytree without its arrays and the user's objects. It is safe to cache."""

    structure: PyTreeDef
    sizes: tuple[int | None, ...]  # For each leaf: None for an array, or an object's array count.

    @classmethod
    def split(cls, tree: PyTree) -> tuple[Self, list[Array], list[Any]]:
        """Split a pytree into its layout, all its arrays, and the objects that need guards."""
        nodes, structure = jax.tree.flatten(tree, is_leaf=_needs_guards)
        arrays = [x for node in nodes for x in (node.arrays if is_user_object(node) else [node])]
        sizes = tuple(len(node.arrays) if is_user_object(node) else None for node in nodes)
        return cls(structure, sizes), arrays, list(filter(is_user_object, nodes))

    def join(self, arrays: Sequence[Array], objects: Sequence[UserObject] = ()) -> PyTree:
        """Invert `split`. The objects' own arrays are replaced by those in `arrays`."""
        each_array, each_object = iter(arrays), iter(objects)
        nodes = [
            next(each_array)
            if size is None
            else _with_arrays(next(each_object), [next(each_array) for _ in range(size)])
            for size in self.sizes
        ]
        return jax.tree.unflatten(self.structure, nodes)


class Guard(NamedTuple):
    """One use of a user's object by a cached function, with all that is needed to repeat it."""

    object_number: int
    reader: Callable[..., PyTree]
    options: _Options
    structure: PyTreeDef  # The structure of the pair (the object's arrays, the arguments).
    types: tuple[ShapedArray, ...]
    mesh: AbstractMesh
    precision: str | None


class GuardResult(NamedTuple):
    """What a user's object traced to, for one guard."""

    code: Any  # All that a cached program may depend on: a jaxpr and a layout, or a type of error.
    data: list[Array]
    names: list[str]  # The names of any user's objects that the reader returned.
    error: Exception | None = None


def evaluate_guard(guard: Guard, objects: Sequence[UserObject]) -> GuardResult:
    """Trace the object that a guard refers to, as it is now."""
    obj = objects[guard.object_number]
    result = _trace_object(guard, obj, keeps_floats=False)
    if isinstance(result.error, TypeError) and any(type(x) is float for x in obj.arrays):
        # The object may branch on a Python float, as an Equinox module may under `filter_jit`.
        retried = _trace_object(guard, obj, keeps_floats=True)
        return result if retried.error else retried
    return result


def _trace_object(guard: Guard, obj: UserObject, *, keeps_floats: bool) -> GuardResult:
    layout, returned = None, []

    def run(*leaves: Array) -> list[Array]:
        nonlocal layout, returned
        arrays, args = jax.tree.unflatten(guard.structure, leaves)
        if keeps_floats:
            pairs = zip(obj.arrays, arrays, strict=True)
            arrays = [own if type(own) is float else traced for own, traced in pairs]
        result = _with_arrays(obj, arrays).trace(guard.reader, *args, **dict(guard.options))
        layout, outputs, objects = _split_result(result)
        returned = list(map(repr, objects))
        return outputs

    has_mesh = guard.mesh == jax.sharding.get_abstract_mesh()
    try:
        with (
            jax.numpy_dtype_promotion("standard"),
            jax.default_matmul_precision(guard.precision),
            contextlib.nullcontext() if has_mesh else jax.sharding.use_abstract_mesh(guard.mesh),
        ):
            jaxpr, data = separate(jax.make_jaxpr(run)(*guard.types))
    except Exception as error:  # The caller may catch it and try something else, so it is a result.
        return GuardResult(code=type(error), data=[], names=[], error=error)
    return GuardResult(code=(jaxpr, layout), data=data, names=returned)


@jax.tree_util.register_static
class _StaticLeaf(NamedTuple):
    """A leaf of a reader's result that is not an array, and so is part of the guard's code."""

    kind: type
    value: object


def _split_result(result: PyTree) -> tuple[Layout, list[Array], list[UserObject]]:
    def wrapped(leaf: Array) -> object:
        if is_user_object(leaf) or isinstance(leaf, jax.Array | np.ndarray | np.generic):
            return leaf
        if not callable(leaf) and not isinstance(leaf, Hashable):
            raise TypeError(f"a function must return arrays; one returned a {type(leaf).__name__}.")
        return Partitioned(leaf) if callable(leaf) else _StaticLeaf(type(leaf), leaf)

    return Layout.split(jax.tree.map(wrapped, result, is_leaf=is_user_object))


def _read_returned_object(
    obj: Partitioned, outer_args: PyTree, arrays: list[Array], args: PyTree, *, route: Any
) -> PyTree:
    """Apply a reader to an object that an earlier reader returned, by running that one again."""
    outer_reader, outer_options, position, reader, options = route
    _, _, returned = _split_result(outer_reader(obj, *outer_args, **dict(outer_options)))
    return _with_arrays(returned[position], arrays).trace(reader, *args, **dict(options))


class Recording(NamedTuple):
    """A function that was traced on proxies."""

    jaxpr: Jaxpr  # It takes the constants, the data of each guard, and then the call's arrays.
    constants: list[Array]
    layout: Layout  # The layout of the function's result.
    returned: list[int]  # The numbers of the user's objects that appear in that result.


class GuardRecorder:
    """Traces one function on proxies, and records its guards in the order that they first occur.

    Args:
        objects: the user's objects among the function's arguments.
        results: the guards that have been evaluated already. New ones are added to it.
    """

    def __init__(self, objects: Sequence[UserObject], results: dict[Guard, GuardResult]) -> None:
        self._objects, self._results = objects, results
        self._inputs: dict[Guard, list[Array]] = {}
        self._trace: Any = None

    def record(
        self, function: Callable[[PyTree], PyTree], layout: Layout, types: Sequence[ShapedArray]
    ) -> tuple[Recording, list[Guard]]:
        """Trace `function` on an argument that has this layout, and arrays of these types."""
        handlers = [functools.partial(self._handle, n) for n in range(len(self._objects))]
        found: dict[str, Any] = {}

        def run(*arrays: Array) -> list[Array]:
            with core.take_current_trace() as self._trace:
                proxies = list(map(Proxy, handlers, map(repr, self._objects)))
            try:
                found["layout"], outputs, objects = Layout.split(
                    function(layout.join(arrays, proxies))
                )
                found["returned"] = [handlers.index(proxy.handler) for proxy in objects]
                found["guards"] = list(self._inputs)
                return outputs
            finally:  # JAX's caches may keep a proxy, which must then not keep the user's objects.
                self._objects, self._results, self._inputs, self._trace = (), {}, {}, None

        closed = jax.make_jaxpr(run)(*types)
        guards = found.pop("guards")
        return Recording(_with_inputs_first(closed), list(closed.consts), **found), guards

    def _handle(
        self,
        number: int,
        reader: Callable[..., PyTree],
        arrays: list[Array],
        args: PyTree,
        options: _Options,
    ) -> PyTree:
        """Record a use of a proxy as a guard, and add the guard's code to the current trace."""
        leaves, structure = jax.tree.flatten((arrays, args))
        guard = Guard(
            object_number=number,
            reader=reader,
            options=options,
            structure=structure,
            types=tuple(map(jax.typeof, leaves)),
            mesh=jax.sharding.get_abstract_mesh(),
            precision=setting("default_matmul_precision"),
        )
        if guard not in self._results:
            self._results[guard] = evaluate_guard(guard, self._objects)
        result = self._results[guard]
        if guard not in self._inputs:
            with core.set_current_trace(self._trace):
                self._inputs[guard] = [_input.bind(aval=type_of_data(x)) for x in result.data]
        if result.error is not None:
            raise result.error

        def handler_of_returned(position: int) -> _Handler:
            return lambda inner_reader, inner_arrays, inner_args, inner_options: self._handle(
                number,
                reader=_read_returned_object,
                arrays=arrays,
                args=(args, inner_arrays, inner_args),
                options=(("route", (reader, options, position, inner_reader, inner_options)),),
            )

        jaxpr, layout = result.code
        outputs = jaxprs.evaluate(jaxpr, *self._inputs[guard], *leaves)
        proxies = [Proxy(handler_of_returned(i), name) for i, name in enumerate(result.names)]
        return jax.tree.map(
            lambda node: node.value if isinstance(node, _StaticLeaf) else node,
            layout.join([jnp.asarray(y) for y in outputs], proxies),
            is_leaf=lambda node: isinstance(node, _StaticLeaf | UserObject),
        )


def _with_inputs_first(closed: ClosedJaxpr) -> Jaxpr:
    """Turn the constants, and then the result of each `_input` equation, into leading arguments."""
    jaxpr = closed.jaxpr
    added = [e.outvars[0] for e in jaxpr.eqns if e.primitive is _input]
    added = [Var(v.aval) if isinstance(v, core.DropVar) else v for v in added]
    equations = [e for e in jaxpr.eqns if e.primitive is not _input]
    inputs = [*jaxpr.constvars, *added, *jaxpr.invars]
    return jaxprs.assembled(jaxpr, inputs, equations, jaxpr.outvars)


# A placeholder for an argument that a function turns out to need after its trace has begun.
_input = core.Primitive("input")
_input.def_abstract_eval(lambda aval: aval)
