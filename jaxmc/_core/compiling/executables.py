"""Compile the executables of eager calls: each only once, and in a background thread."""

import functools
import math
import threading
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import Future
from typing import Any, NamedTuple

import chex
import jax
import numpy as np
from jax import Array
from jax.core import ShapedArray

from jaxmc._core.cache import ENTRY_OVERHEAD, MAX_EQUATIONS, Recent
from jaxmc._core.settings import on_cpu, settings
from jaxmc._core.tracing import jaxprs
from jaxmc._core.tracing.fingerprint import Fingerprinter
from jaxmc._core.tracing.jaxprs import MaybeClosed
from jaxmc._core.types import Point

# Sets of compiler options, in order of preference. The first that this XLA accepts is used.
_Options = tuple[dict[str, Any], ...]

# On a CPU, the legacy code generator compiles a fifth sooner and gives the same bits. Its code can
# run at half the speed, so it is used only up to this much `estimated_work`.
_LEGACY_CODEGEN, _MAX_LEGACY_WORK = {"xla_cpu_use_fusion_emitters": False}, 10**7
# This compiles two to four times faster, runs four times slower, and rounds differently.
_NO_OPTIMIZATION = {"xla_backend_optimization_level": 0}
_ALIGNMENT = 64  # JAX adopts a NumPy array without a copy if it starts at a multiple of this.
LARGE_ARRAY = 2**20  # Even one unoptimised pass over this many entries takes milliseconds.

# The rough cost of a primitive for each scalar, relative to that of an elementwise operation.
_COSTS = {"sort": 1024, "top_k": 16, "dot_general": 16, "scatter": 4096, "pure_callback": 4096}
_ASSUMED_WHILE_ITERATIONS = 8
_READS_EVERYTHING = ("reduce", "arg", "dot_general", "conv", "top_k")
_unknown_options: set[str] = set()  # Those that this version of XLA has refused by name.
_executables: Recent["Executable"] = Recent(MAX_EQUATIONS, lambda entry: entry.size)


class Placement(NamedTuple):
    """The one device that a call runs on."""

    device: chex.Device | None  # None, unless an argument is committed to it.

    def put(self, values: Sequence[Array]) -> list[Array]:
        """Move to the device those of the values that are not there already."""

        def is_there(x: Point) -> bool:
            return isinstance(x, jax.Array) and (self.device is None or x.committed)

        elsewhere = [x for x in values if not is_there(x)]
        moved = iter(jax.device_put(elsewhere, self.device) if elsewhere else ())
        return [x if is_there(x) else next(moved) for x in values]


def untouched_zeros(like: ShapedArray, placement: Placement) -> Array:
    """Make zeros on a CPU without writing them, so that they take neither time nor memory."""
    memory = np.zeros(like.size * like.dtype.itemsize + _ALIGNMENT, np.uint8)
    start = -memory.ctypes.data % _ALIGNMENT
    zeros = memory[start : start - _ALIGNMENT].view(like.dtype).reshape(like.shape)
    return jax.device_put(zeros, placement.device)


class Executable:
    """A function of arrays, which a thread may still be compiling."""

    def __init__(self, traced: jax.stages.Traced, options: _Options) -> None:
        self.size: int = jaxprs.count_equations(traced.jaxpr) + ENTRY_OVERHEAD
        lowered = traced.lower()
        # XLA releases the interpreter lock, so the next executable can be lowered meanwhile.
        self._compiled: Future[jax.stages.Compiled] = Future()

        def work() -> None:
            try:
                self._compiled.set_result(_compile(lowered, options))
            except BaseException as error:
                self._compiled.set_exception(error)

        try:
            threading.Thread(target=work, name="jaxmc-compile").start()
        except RuntimeError:  # The main thread has ended, and Python will start no other.
            work()

    def __call__(self, *arrays: chex.Array) -> list[Array]:
        return self._compiled.result()(*arrays)

    @property
    def is_ready(self) -> bool:
        return self._compiled.done()

    @property
    def has_failed(self) -> bool:
        return self._compiled.done() and self._compiled.exception() is not None


def compile_jaxpr(
    jaxpr: MaybeClosed,
    placement: Placement,
    name: str,
    donated: Sequence[int] = (),
    max_unoptimized_work: int = 0,
) -> Executable:
    """Compile a jaxpr, or find the executable of an equal one."""

    def run(*arrays: Array) -> list[Array]:
        return jaxprs.evaluate(jaxpr, *arrays)

    types = [jaxprs.type_of(v) for v in jaxprs.parts_of(jaxpr)[0].invars]
    options = options_for(jaxpr, max_unoptimized_work)
    return compile_function(
        run, Fingerprinter()(jaxpr), types, placement, name=name, donated=donated, options=options
    )


@functools.cache
def wide_vectors() -> dict[str, int]:
    """Return the compiler option for 512-bit vectors, if this CPU has them.

    XLA stops at 256 bits unless it is told otherwise. On a CPU without wider vectors, the option
    can halve the speed.
    """
    listed = np.show_config(mode="dicts").get("SIMD Extensions", {})
    features = {*listed.get("baseline", ()), *listed.get("found", ())}
    return {"xla_cpu_prefer_vector_width": 512} if features & {"AVX512F", "X86_V4"} else {}


def options_for(program: MaybeClosed, max_unoptimized_work: int = 0) -> _Options:
    """Choose compiler options from the program alone, so that no result depends on past calls."""
    if not on_cpu():
        return ()
    work = estimated_work(program)
    used = {
        e.params["name"] if e.primitive.name == "jit" else e.primitive.name
        for e in jaxprs.all_equations(program)
    }
    # A key must give the same draws as it does under `jit`, to the last bit.
    is_random = any(name.startswith(("random_", "threefry")) for name in used)
    jaxpr = jaxprs.parts_of(program)[0]
    is_large = any(jaxprs.type_of(v).size >= LARGE_ARRAY for v in (*jaxpr.invars, *jaxpr.outvars))
    if work < max_unoptimized_work and not (is_random or is_large):
        return _LEGACY_CODEGEN | _NO_OPTIMIZATION, _NO_OPTIMIZATION
    # Wide vectors would change the bits of a matrix product.
    wide = {} if used & {"dot_general", "conv_general_dilated"} else wide_vectors()
    return (_LEGACY_CODEGEN | wide, wide) if work < _MAX_LEGACY_WORK else (wide,)


def compile_function(
    function: Callable[..., list[Array]],
    fingerprint: Hashable,
    types: Sequence[ShapedArray],
    placement: Placement,
    *,
    name: str,
    donated: Sequence[int],
    options: _Options,
) -> Executable:
    """Compile a function for these types, unless its `fingerprint` is already in the cache."""
    key = fingerprint, placement, tuple(donated), str(options), settings()
    if (known := _executables.get(key)) is not None and not known.has_failed:
        return known
    sharding = placement.device and jax.sharding.make_single_device_sharding(placement.device)
    shapes = [
        jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=sharding, weak_type=x.weak_type)
        for x in types
    ]
    function.__name__ = name.rpartition(":")[2]
    jitted = jax.jit(function, donate_argnums=tuple(donated), out_shardings=sharding)
    return _executables.put(key, Executable(jitted.trace(*shapes), options))


def _compile(lowered: jax.stages.Lowered, options: _Options) -> jax.stages.Compiled:
    for choice in options:
        if _unknown_options.isdisjoint(choice):
            try:
                return lowered.compile(choice)
            except jax.errors.JaxRuntimeError as error:
                _unknown_options.update(name for name in choice if name in str(error))
    return lowered.compile()


def estimated_work(program: MaybeClosed) -> float:
    """Estimate how many operations on scalars a program takes."""
    total = 0.0
    for equation in jaxprs.parts_of(program)[0].eqns:
        name, inner = equation.primitive.name, jaxprs.inner_programs(equation)
        if inner and not name.startswith(("reduce", "scatter")):
            iterations = equation.params.get(
                "length", _ASSUMED_WHILE_ITERATIONS if name == "while" else 1
            )
            total += iterations * (max if name == "cond" else sum)(map(estimated_work, inner))
            continue
        if name.startswith("scatter"):  # It touches only the entries that it updates.
            total += jaxprs.type_of(equation.invars[-1]).size * _COSTS["scatter"]
            continue
        reads = equation.invars if name.startswith(_READS_EVERYTHING) else []
        sizes = [math.prod(getattr(v.aval, "shape", ())) for v in (*reads, *equation.outvars)]
        total += max(sizes, default=0) * _COSTS.get(name, 1)
    return total
