"""Find the program for a call by what its functions trace to, and make it if it is new."""

import functools
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, ParamSpec, TypedDict, TypeVar, Unpack, overload

import jax
from jax import Array
from jax.extend import core
from jax.extend.core import Jaxpr

from jaxmc._core.axes import Rows, on_each_device, unvarying, with_automatic_axes
from jaxmc._core.cache import MAX_EQUATIONS, Recent
from jaxmc._core.compiling.factorisations import in_small_batches
from jaxmc._core.compiling.pieces import wide_vectors
from jaxmc._core.compiling.schedule import Schedule, home_of
from jaxmc._core.gradients.refusal import Refused, refuse_gradient
from jaxmc._core.settings import on_cpu, setting, settings, with_own_settings
from jaxmc._core.tracing import jaxprs
from jaxmc._core.tracing.guards import Answer, Box, Guard, GuardRecorder, Layout, answer, opaque
from jaxmc._core.types import PyTree

P = ParamSpec("P")
R = TypeVar("R")

with jax.core.eval_context():
    _EAGER = core.get_opaque_trace_state()


class _Options(TypedDict, total=False):
    staged: bool  # An eager call runs the function stage by stage, as `stages.py` describes.
    rows: Rows  # Which results follow a caller's explicit mesh axes.
    name: str  # A prefix for the name of the `jit`.
    donates: bool  # The first argument's memory may be reused.
    wide: bool  # An eager call uses the CPU's widest vectors, which change a matrix product's bits.


class _Kernel(NamedTuple):
    function: Callable[..., PyTree]
    name: str
    rows: Rows | None
    is_staged: bool
    donates: bool
    is_wide: bool

    @with_own_settings
    def trace(self, args: PyTree, options: dict[str, Hashable]) -> PyTree:
        return with_automatic_axes(self.function, args, options, self.rows)


@overload
def cached_jit(function: Callable[P, R], /, **options: Unpack[_Options]) -> Callable[P, R]: ...
@overload
def cached_jit(**options: Unpack[_Options]) -> Callable[[Callable[P, R]], Callable[P, R]]: ...
def cached_jit(
    function: Callable[..., PyTree] | None = None, /, **options: Unpack[_Options]
) -> Callable[..., PyTree]:
    """Like `jax.jit`, but a user's function among the arguments is cached by what it computes.

    Positional arguments are traced, and keyword arguments are static. `_Options` lists the options.
    """
    if function is None:
        return functools.partial(cached_jit, **options)
    own = _Kernel(
        function=function,
        name=options.get("name", "") + function.__name__.lstrip("_"),
        rows=options.get("rows"),
        is_staged=options.get("staged", False),
        donates=options.get("donates", False),
        is_wide=options.get("wide", False),
    )

    @functools.wraps(function)
    def call(*args: PyTree, **static: Hashable) -> PyTree:
        return _call(own, args, static)

    return call


class _Traced:
    """A kernel's jaxpr, which takes the data of its answers and then the call's own arrays."""

    def __init__(
        self, name: str, program: tuple[Jaxpr, list[Array]], layout: Layout, returned: list[int]
    ) -> None:
        self._jaxpr, self._constants = in_small_batches(program[0]), program[1]
        self._layout, self._returned = layout, returned
        self.size = jaxprs.count_equations(self._jaxpr)
        self._schedules: dict[Hashable, Schedule] = {}
        run = functools.partial(jaxprs.evaluate, self._jaxpr, *self._constants)
        self._whole = _jit(run, name)

    def __call__(
        self, data: list[Array], arrays: list[Array], boxes: list[Box], staged: bool
    ) -> PyTree:
        if core.get_opaque_trace_state() != _EAGER:
            results = _run(self._whole, *opaque(data), *arrays)
        elif staged and (home := home_of([*data, *arrays])) is not None:
            if home not in self._schedules:
                self._schedules[home] = Schedule(self._jaxpr, self._constants, home)
            results = self._schedules[home]([*data, *arrays])
        else:
            results = self._whole(*data, *arrays)
        return self._layout.join(results, [boxes[number] for number in self._returned])


class _Plain(NamedTuple):
    """A kernel that takes none of the user's functions, for one set of argument types."""

    run: Callable[..., PyTree]
    size: int


# From a call and its answers so far, to the next question or else the program.
_programs: Recent[Any] = Recent(MAX_EQUATIONS, lambda entry: getattr(entry, "size", 0) + 10)


def _call(own: _Kernel, args: PyTree, options: dict[str, Hashable]) -> PyTree:
    if setting("disable_jit"):
        return own.trace(args, options)
    layout, arrays, boxes = Layout.split(args)
    call = own, layout, tuple(options.items())
    staged = own.is_staged and options.get("mesh") is None
    if not boxes and not staged:
        # Only an outermost `jit` takes options.
        is_wide = own.is_wide and core.get_opaque_trace_state() == _EAGER and on_cpu()
        flags, shapes = wide_vectors() if is_wide else None, tuple(map(jax.typeof, arrays))
        make = functools.partial(_plain, own, layout, options, flags, arrays)
        return _run(_programs.get_or_make((call, is_wide, shapes), make).run, *arrays)

    types = tuple(unvarying(jax.typeof(x)) for x in arrays)
    start: tuple[Hashable, ...] = (call, types, settings())
    key, known, asked = start, {}, []
    while isinstance(found := _programs.get(key), Guard):
        known[found] = answer(found, boxes)
        asked.append(found)
        key = (*key, known[found].code)
    if found is None:
        *parts, asked = GuardRecorder(boxes, known).trace(
            lambda a: own.trace(a, options), layout, types
        )
        found = _remember(start, asked, known, _Traced(own.name, *parts))
    data = [jaxprs.read_if_ref(x) for question in asked for x in known[question].data]
    return found(data, arrays, boxes, staged)


def _remember(
    key: tuple[Hashable, ...], asked: list[Guard], known: dict[Guard, Answer], found: _Traced
) -> _Traced:
    for question in asked:
        _programs.put(key, question)
        key = (*key, known[question].code)
    _programs.put(key, found)
    return found


def _plain(
    own: _Kernel,
    layout: Layout,
    options: dict[str, Hashable],
    flags: dict[str, int] | None,
    example: list[Array],
) -> _Plain:
    donated = layout.structure.children()[0].num_leaves if own.donates else 0
    run = _jit(lambda *arrays: own.trace(layout.join(arrays), options), own.name, donated, flags)
    # JAX keeps this trace, and uses it for the call itself.
    return _Plain(run, jaxprs.count_equations(run.trace(*example).jaxpr))


def _run(program: Callable[..., PyTree], *arrays: Array) -> PyTree:
    try:
        return program(*arrays)
    except Refused as refusal:
        # Eager forward mode wants every tangent at once. Refuse only those that get used.
        inputs = [x for x in arrays if isinstance(x, jax.core.Tracer)]
        return refuse_gradient(program(*jax.lax.stop_gradient(arrays)), inputs, str(refusal))


def _jit(
    function: Callable[..., PyTree],
    name: str,
    donated: int = 0,
    flags: dict[str, int] | None = None,
) -> jax.stages.Wrapped:
    def run(*arrays: Array) -> PyTree:
        return on_each_device(function, arrays)

    run.__name__ = name
    return jax.jit(run, donate_argnums=tuple(range(donated)), compiler_options=flags)
