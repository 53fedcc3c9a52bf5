"""`cached_jit`: find a call's program by what its functions trace to, or else make it."""

import functools
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, ParamSpec, TypedDict, TypeVar, Unpack, overload

import jax
from jax import Array, lax
from jax.extend import core

from jaxmc._core.axes import Rows, on_each_device, unvarying, with_automatic_axes
from jaxmc._core.cache import ENTRY_OVERHEAD, MAX_EQUATIONS, Recent
from jaxmc._core.compiling.executables import wide_vectors
from jaxmc._core.compiling.factorisations import in_small_batches
from jaxmc._core.compiling.garbage import collecting_rarely
from jaxmc._core.compiling.schedule import Schedule, placement_of
from jaxmc._core.gradients.refusal import Refused, refuse_gradient
from jaxmc._core.host.operation import host_functions
from jaxmc._core.host.supervision import supervised
from jaxmc._core.settings import on_cpu, setting, settings, with_own_settings
from jaxmc._core.tracing import jaxprs
from jaxmc._core.tracing.guards import (
    Guard,
    GuardRecorder,
    Layout,
    Recording,
    UserObject,
    evaluate_guard,
)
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


class _Function(NamedTuple):
    """A function under `cached_jit`, with its options."""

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
    cached = _Function(
        function=function,
        name=options.get("name", "") + function.__name__.lstrip("_"),
        rows=options.get("rows"),
        is_staged=options.get("staged", False),
        donates=options.get("donates", False),
        is_wide=options.get("wide", False),
    )

    @functools.wraps(function)
    def call(*args: PyTree, **static: Hashable) -> PyTree:
        return _call(cached, args, static)

    return call


class _GuardedProgram:
    """A traced function, which is valid for every call whose guards give the same code."""

    def __init__(self, name: str, recording: Recording) -> None:
        self._jaxpr, self._constants = in_small_batches(recording.jaxpr), recording.constants
        self._layout, self._returned = recording.layout, recording.returned
        self.size = jaxprs.count_equations(self._jaxpr)
        self._schedules: dict[Hashable, Schedule] = {}
        run = functools.partial(jaxprs.evaluate, self._jaxpr, *self._constants)
        self._whole = _jit(run, name)
        self._hosts = host_functions(self._jaxpr)

    def __call__(
        self, data: list[Array], arrays: list[Array], objects: list[UserObject], staged: bool
    ) -> PyTree:
        run = functools.partial(self._run, data, arrays, staged)
        results = supervised(self._hosts, run) if self._hosts else run()
        return self._layout.join(results, [objects[number] for number in self._returned])

    def _run(self, data: list[Array], arrays: list[Array], staged: bool) -> list[Array]:
        if core.get_opaque_trace_state() != _EAGER:
            # A caller's `jit` would fold concrete data, and then round otherwise than an eager
            # call.
            data = [
                x if isinstance(x, jax.core.Tracer) else lax.optimization_barrier(x) for x in data
            ]
            return _run_or_refuse(self._whole, *data, *arrays)
        if staged and (placement := placement_of([*data, *arrays])) is not None:
            if placement not in self._schedules:
                self._schedules[placement] = Schedule(self._jaxpr, self._constants, placement)
            return self._schedules[placement]([*data, *arrays])
        return self._whole(*data, *arrays)


class _PlainProgram(NamedTuple):
    """A function that takes none of the user's objects, for one set of argument types."""

    run: Callable[..., PyTree]
    size: int


# A decision tree. A key is a call and the code of its guards so far, and its entry is the next
# guard to evaluate, or else the program.
_programs: Recent[Any] = Recent(
    MAX_EQUATIONS, lambda entry: getattr(entry, "size", 0) + ENTRY_OVERHEAD
)


def _call(cached: _Function, args: PyTree, options: dict[str, Hashable]) -> PyTree:
    if setting("disable_jit"):
        return cached.trace(args, options)
    layout, arrays, objects = Layout.split(args)
    staged = cached.is_staged and options.get("mesh") is None
    if not objects and not staged:
        return _call_plain(cached, layout, arrays, options)

    types = tuple(unvarying(jax.typeof(x)) for x in arrays)
    root: tuple[Hashable, ...] = (cached, layout, tuple(options.items()), types, settings())
    key, guards, results = root, [], {}
    while isinstance(entry := _programs.get(key), Guard):
        guards.append(entry)
        results[entry] = evaluate_guard(entry, objects)
        key = (*key, results[entry].code)

    if entry is None:
        with collecting_rarely():
            recording, guards = GuardRecorder(objects, results).record(
                lambda proxied: cached.trace(proxied, options), layout, types
            )
        key, entry = root, _GuardedProgram(cached.name, recording)
        for guard in guards:
            _programs.put(key, guard)
            key = (*key, results[guard].code)
        _programs.put(key, entry)

    data = [x[...] if isinstance(x, jax.Ref) else x for g in guards for x in results[g].data]
    return entry(data, arrays, objects, staged)


def _call_plain(
    cached: _Function, layout: Layout, arrays: list[Array], options: dict[str, Hashable]
) -> PyTree:
    """Run a call that needs neither guards nor stages, as one `jit`."""
    # Only an outermost `jit` takes compiler options.
    is_wide = cached.is_wide and core.get_opaque_trace_state() == _EAGER and on_cpu()

    def make() -> _PlainProgram:
        run = _jit(
            lambda *arrays: cached.trace(layout.join(arrays), options),
            cached.name,
            num_donated=layout.structure.children()[0].num_leaves if cached.donates else 0,
            compiler_options=wide_vectors() if is_wide else None,
        )
        # JAX keeps this trace, and uses it for the call itself.
        return _PlainProgram(run, size=jaxprs.count_equations(run.trace(*arrays).jaxpr))

    key = cached, layout, tuple(options.items()), is_wide, tuple(map(jax.typeof, arrays))
    return _run_or_refuse(_programs.get_or_make(key, make).run, *arrays)


def _run_or_refuse(program: Callable[..., PyTree], *arrays: Array) -> PyTree:
    try:
        return program(*arrays)
    except Refused as refusal:
        # Eager forward mode wants every tangent at once. Refuse only those that get used.
        inputs = [x for x in arrays if isinstance(x, jax.core.Tracer)]
        return refuse_gradient(program(*lax.stop_gradient(arrays)), inputs, str(refusal))


def _jit(
    function: Callable[..., PyTree],
    name: str,
    num_donated: int = 0,
    compiler_options: dict[str, int] | None = None,
) -> jax.stages.Wrapped:
    def run(*arrays: Array) -> PyTree:
        return on_each_device(function, arrays)

    run.__name__ = name
    return jax.jit(run, donate_argnums=tuple(range(num_donated)), compiler_options=compiler_options)
