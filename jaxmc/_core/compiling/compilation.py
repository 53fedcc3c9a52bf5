"""Find the program for a call by what its functions trace to, and make it if it is new."""

import functools
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, ParamSpec, TypeVar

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
from jaxmc._core.tracing.questions import Answer, Box, Interview, Layout, Question, answer, opaque
from jaxmc._core.types import PyTree

P = ParamSpec("P")
R = TypeVar("R")

with jax.core.eval_context():
    _EAGER = core.get_opaque_trace_state()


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


def kernel(
    *,
    staged: bool = False,
    rows: Rows | None = None,
    name: str = "",
    donates: bool = False,
    wide: bool = False,
) -> Callable[[Callable[P, R]], Callable[P, R]]:
    """`jax.jit`, with positional arguments traced and keyword arguments static.

    Args:
        staged: an eager call runs it piece by piece, as `stages` marks it.
        rows: which results follow a caller's explicit axes.
        name: of the `jit`, before the function's own.
        donates: the first argument's memory may be reused.
        wide: an eager call uses the CPU's widest vectors. They change a matrix product's bits.
    """

    def decorate(function: Callable[P, R]) -> Callable[P, R]:
        own = _Kernel(function, name + function.__name__.lstrip("_"), rows, staged, donates, wide)

        @functools.wraps(function)
        def call(*args: P.args, **options: P.kwargs) -> R:
            result: R = _call(own, args, options)
            return result

        return call

    return decorate


compiled = kernel()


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
    while isinstance(found := _programs.get(key), Question):
        known[found] = answer(found, boxes)
        asked.append(found)
        key = (*key, known[found].code)
    if found is None:
        *parts, asked = Interview(boxes, known).trace(
            lambda a: own.trace(a, options), layout, types
        )
        found = _remember(start, asked, known, _Traced(own.name, *parts))
    data = [jaxprs.read_if_ref(x) for question in asked for x in known[question].data]
    return found(data, arrays, boxes, staged)


def _remember(
    key: tuple[Hashable, ...], asked: list[Question], known: dict[Question, Answer], found: _Traced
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
