"""How a kernel uses a user's object without depending on which object it is.

A kernel sees a `Proxy` box, which it can only ask questions: mostly, what a call with certain
shapes computes. Each is answered by tracing the object afresh. The answer's code goes into the
kernel and its data becomes an argument, so a later call may reuse the kernel if its own objects
give the same code for the same questions.
"""

import contextlib
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.core import ShapedArray
from jax.extend import core
from jax.extend.core import ClosedJaxpr, Jaxpr, Var
from jax.sharding import AbstractMesh
from jax.tree_util import PyTreeDef

from jaxmc._core.settings import setting
from jaxmc._core.tracing import jaxprs
from jaxmc._core.tracing.cache_safety import is_safe_to_cache
from jaxmc._core.tracing.capture import separate, type_of_data
from jaxmc._core.tracing.partitioned import Partitioned
from jaxmc._core.types import PyTree

T = TypeVar("T")
_Options = tuple[tuple[str, Hashable], ...]
_Source = Callable[[Callable[..., PyTree], list[Array], tuple[PyTree, ...], _Options], PyTree]


@jax.tree_util.register_pytree_node_class
class Proxy:
    """Stands for a `Partitioned` inside a kernel. `source` answers for it."""

    def __init__(self, arrays: Iterable[Array], rest: tuple[_Source, str]) -> None:
        self.arrays, (self.source, self.name) = list(arrays), rest

    def trace(self, reader: Callable[..., T], *args: PyTree, **options: object) -> T:
        """`reader` must be the same object each time, and the arguments pytrees of arrays."""
        answer: T = self.source(reader, self.arrays, args, tuple(options.items()))
        return answer

    def __call__(self, *args: PyTree) -> PyTree:
        return self.trace(_call, *args)

    def __repr__(self) -> str:
        return self.name

    def tree_flatten(self) -> tuple[list[Array], tuple[_Source, str]]:
        return self.arrays, (self.source, self.name)

    @classmethod
    def tree_unflatten(cls, rest: tuple[_Source, str], arrays: Iterable[Array]) -> Self:
        return cls(arrays, rest)


Box = Partitioned | Proxy


def _call(box: Partitioned, *args: PyTree) -> PyTree:
    def as_array(leaf: Array) -> object:
        return jnp.asarray(leaf) if isinstance(leaf, int | float | complex) else leaf

    return jax.tree.map(as_array, box(*args))


def is_partitioned(node: object) -> bool:
    return isinstance(node, Partitioned | Proxy)


def _needs_asking(node: object) -> bool:
    if not isinstance(node, Partitioned):
        return isinstance(node, Proxy)
    return not is_safe_to_cache([node.structure, *node.constants])


class Layout(NamedTuple):
    """A pytree without its arrays, and without the boxes that need asking."""

    structure: PyTreeDef
    sizes: tuple[int | None, ...]  # For each leaf, None or else how many arrays its box has.

    @classmethod
    def split(cls, tree: PyTree) -> tuple[Self, list[Array], list[Any]]:
        """The layout, the arrays, and those boxes."""
        nodes, structure = jax.tree.flatten(tree, is_leaf=_needs_asking)
        arrays = [x for node in nodes for x in (node.arrays if is_partitioned(node) else [node])]
        sizes = tuple(len(node.arrays) if is_partitioned(node) else None for node in nodes)
        return cls(structure, sizes), arrays, [node for node in nodes if is_partitioned(node)]

    def join(self, arrays: Sequence[Array], boxes: Sequence[Box] = ()) -> PyTree:
        """The boxes take their arrays from `arrays` too."""
        rest, each_box = iter(arrays), iter(boxes)
        nodes = [
            next(rest)
            if size is None
            else _holding(next(each_box), [next(rest) for _ in range(size)])
            for size in self.sizes
        ]
        return jax.tree.unflatten(self.structure, nodes)


def _holding(box: Box, arrays: list[Array]) -> Box:
    return box.tree_unflatten(box.tree_flatten()[1], arrays)  # type: ignore[arg-type]


class Guard(NamedTuple):
    box: int
    reader: Callable[..., PyTree]
    options: _Options
    structure: PyTreeDef  # Of the box's arrays and the arguments.
    types: tuple[ShapedArray, ...]
    mesh: AbstractMesh
    precision: str | None


class Answer(NamedTuple):
    code: Any  # All that a kernel may depend on: a jaxpr and a layout, or a type of error.
    data: list[Array]
    names: list[str]  # Of the boxes in the result.
    error: Exception | None = None


def answer(question: Guard, boxes: Sequence[Box]) -> Answer:
    found = _answer(question, boxes[question.box], keeps_floats=False)
    has_floats = any(type(x) is float for x in boxes[question.box].arrays)
    if has_floats and isinstance(found.error, TypeError):
        # The object may branch on a Python float, as an Equinox module may under `filter_jit`.
        again = _answer(question, boxes[question.box], keeps_floats=True)
        return found if again.error else again
    return found


def _answer(question: Guard, given: Box, *, keeps_floats: bool) -> Answer:
    found: list[Any] = []

    def run(*leaves: Array) -> list[Array]:
        arrays, args = jax.tree.unflatten(question.structure, leaves)
        if keeps_floats:
            pairs = zip(given.arrays, arrays, strict=True)
            arrays = [own if type(own) is float else traced for own, traced in pairs]
        layout, results, inner = _split_result(
            _holding(given, arrays).trace(question.reader, *args, **dict(question.options))
        )
        found.extend([layout, list(map(repr, inner))])
        return results

    try:
        with (
            jax.numpy_dtype_promotion("standard"),
            jax.default_matmul_precision(question.precision),
            _under(question.mesh),
        ):
            code, data = separate(jax.make_jaxpr(run)(*question.types))
    except Exception as error:  # A kernel may try something else, so this is an answer too.
        return Answer(type(error), [], [], error)
    return Answer((code, found[0]), data, found[1])


def _under(mesh: AbstractMesh) -> contextlib.AbstractContextManager[object]:
    is_current = mesh == jax.sharding.get_abstract_mesh()
    return contextlib.nullcontext() if is_current else jax.sharding.use_abstract_mesh(mesh)


@jax.tree_util.register_static
class _Fact(NamedTuple):
    """A leaf that is no array. It is part of an answer's code."""

    kind: type
    value: object


def _split_result(result: PyTree) -> tuple[Layout, list[Array], list[Box]]:
    def wrapped(leaf: Array) -> object:
        if is_partitioned(leaf) or isinstance(leaf, jax.Array | np.ndarray | np.generic):
            return leaf
        if not callable(leaf) and not isinstance(leaf, Hashable):
            raise TypeError(f"a function must return arrays; one returned a {type(leaf).__name__}.")
        return Partitioned(leaf) if callable(leaf) else _Fact(type(leaf), leaf)

    return Layout.split(jax.tree.map(wrapped, result, is_leaf=is_partitioned))


def _with_facts(result: PyTree) -> PyTree:
    return jax.tree.map(
        lambda node: node.value if isinstance(node, _Fact) else node,
        result,
        is_leaf=lambda node: isinstance(node, _Fact) or is_partitioned(node),
    )


def _ask_inner(
    box: Partitioned, outer: PyTree, arrays: list[Array], args: PyTree, *, route: Any
) -> PyTree:
    """Ask a box that came back in an answer, by making it again."""
    reader, options, number, inner_reader, inner_options = route
    inner = _split_result(reader(box, *outer, **dict(options)))[2][number]
    return _holding(inner, arrays).trace(inner_reader, *args, **dict(inner_options))


class GuardRecorder:
    """The questions of one kernel while it is traced, in the order that they first came."""

    def __init__(self, boxes: Sequence[Box], known: dict[Guard, Answer]) -> None:
        self._boxes, self._known = boxes, known
        self._inputs: dict[Guard, list[Array]] = {}
        self._trace: Any = None

    def trace(
        self, kernel: Callable[..., PyTree], layout: Layout, types: Sequence[ShapedArray]
    ) -> Any:
        """A closed jaxpr of the answers' data and then the arrays, the result's layout, which of
        the boxes are in the result, and the questions."""
        sources = [self._source(number) for number in range(len(self._boxes))]
        found: list[Any] = []

        def run(*arrays: Array) -> list[Array]:
            with core.take_current_trace() as self._trace:
                names = list(map(repr, self._boxes))
            try:
                sealed = [Proxy((), rest) for rest in zip(sources, names, strict=True)]
                shape, results, returned = Layout.split(kernel(layout.join(arrays, sealed)))
                found.extend([shape, [sources.index(box.source) for box in returned]])
                found.append(list(self._inputs))
                return results
            finally:  # JAX's caches may keep a sealed box, which must then lead nowhere.
                self._boxes, self._known, self._inputs, self._trace = (), {}, {}, None

        return _with_inputs_first(jax.make_jaxpr(run)(*types)), *found

    def _source(self, number: int) -> _Source:
        return lambda *request: self._ask(number, *request)

    def _ask(
        self,
        number: int,
        reader: Callable[..., PyTree],
        arrays: list[Array],
        args: PyTree,
        options: _Options,
    ) -> PyTree:
        leaves, structure = jax.tree.flatten((arrays, args))
        context = jax.sharding.get_abstract_mesh(), setting("default_matmul_precision")
        types = tuple(map(jax.typeof, leaves))
        question = Guard(number, reader, options, structure, types, *context)
        if question not in self._known:
            self._known[question] = answer(question, self._boxes)
        found = self._known[question]
        if question not in self._inputs:
            with core.set_current_trace(self._trace):
                self._inputs[question] = [_input.bind(aval=type_of_data(x)) for x in found.data]
        if found.error is not None:
            raise found.error

        def inner_source(position: int) -> _Source:
            return lambda inner, own, given, more: self._ask(
                number,
                _ask_inner,
                arrays,
                (args, own, given),
                (("route", (reader, options, position, inner, more)),),
            )

        code, layout = found.code
        results = jaxprs.evaluate(code, *self._inputs[question], *leaves)
        boxes = [Proxy((), (inner_source(i), name)) for i, name in enumerate(found.names)]
        return _with_facts(layout.join([jnp.asarray(y) for y in results], boxes))


def opaque(data: Sequence[Array]) -> list[Array]:
    """Under a caller's `jit` the compiler would fold it, and round otherwise than an eager call."""
    return [x if isinstance(x, jax.core.Tracer) else lax.optimization_barrier(x) for x in data]


def _with_inputs_first(closed: ClosedJaxpr) -> tuple[Jaxpr, list[Array]]:
    jaxpr = closed.jaxpr
    added = [e.outvars[0] for e in jaxpr.eqns if e.primitive is _input]
    added = [Var(v.aval) if isinstance(v, core.DropVar) else v for v in added]
    equations = [e for e in jaxpr.eqns if e.primitive is not _input]
    inputs = [*jaxpr.constvars, *added, *jaxpr.invars]
    return jaxprs.assembled(jaxpr, inputs, equations, jaxpr.outvars), list(closed.consts)


# Marks an input that a kernel turns out to need once its trace has begun.
_input = core.Primitive("input")
_input.def_abstract_eval(lambda aval: aval)
