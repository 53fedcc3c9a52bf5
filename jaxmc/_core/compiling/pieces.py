"""Compile the pieces of eager calls: once each, and side by side."""

import functools
import math
import threading
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import Future
from typing import Any, NamedTuple

import chex
import jax
import numpy as np
from jax import Array
from jax.core import ShapedArray

from jaxmc._core.cache import MAX_EQUATIONS, Recent
from jaxmc._core.settings import on_cpu, settings
from jaxmc._core.tracing import jaxprs
from jaxmc._core.tracing.fingerprint import Fingerprinter
from jaxmc._core.tracing.jaxprs import MaybeClosed
from jaxmc._core.types import Point

_Options = tuple[dict[str, Any], ...]  # The first that this version of XLA knows is used.


# On a CPU. The older code generator is a fifth quicker, and gives the same bits.
_OLDER, _UNOPTIMISED = {"xla_cpu_use_fusion_emitters": False}, {"xla_backend_optimization_level": 0}
# This compiles two to four times faster, runs four times slower, and rounds differently.
_HASTY: _Options = (_OLDER | _UNOPTIMISED, _UNOPTIMISED)
_BRISK_UP_TO = 10**7  # Operations on scalars. Its code can run at half the speed.
_COSTS = {"sort": 1024, "top_k": 16, "dot_general": 16, "scatter": 4096}  # For each scalar.
_ASSUMED_TURNS = 8  # Of a `while`.
_READS_EVERYTHING = ("reduce", "arg", "dot_general", "conv", "top_k")
_unknown_options: set[str] = set()  # Those that this version of XLA has refused by name.
_pieces: Recent["Piece"] = Recent(MAX_EQUATIONS, lambda piece: piece.size)


class Home(NamedTuple):
    """The one device that a call runs on."""

    device: chex.Device | None  # None, unless an argument is committed to it.

    def put(self, values: Sequence[Array]) -> list[Array]:
        def is_there(x: Point) -> bool:
            return isinstance(x, jax.Array) and (self.device is None or x.committed)

        elsewhere = [x for x in values if not is_there(x)]
        moved = iter(jax.device_put(elsewhere, self.device) if elsewhere else ())
        return [x if is_there(x) else next(moved) for x in values]


class Piece:
    """A function of arrays, which a thread may still be compiling."""

    size: int  # In equations.

    def __init__(self, traced: jax.stages.Traced, options: _Options) -> None:
        self.size, lowered = jaxprs.count_equations(traced.jaxpr) + 10, traced.lower()
        # XLA lets go of Python's lock, so the next piece is lowered meanwhile.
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


def piece_of(
    jaxpr: MaybeClosed, home: Home, name: str, donated: Sequence[int] = (), hasty_up_to: int = 0
) -> Piece:
    """For a jaxpr that may be closed."""

    def run(*arrays: Array) -> list[Array]:
        return jaxprs.evaluate(jaxpr, *arrays)

    types = [jaxprs.type_of(v) for v in jaxprs.parts_of(jaxpr)[0].invars]
    options = options_for(jaxpr, hasty_up_to)
    return piece(run, Fingerprinter()(jaxpr), types, home, name, donated, options)


@functools.cache
def wide_vectors() -> dict[str, int]:
    """XLA stops at 256 bits unless asked. Asking of a CPU with no more can halve its speed."""
    listed = np.show_config(mode="dicts").get("SIMD Extensions", {})
    features = {*listed.get("baseline", ()), *listed.get("found", ())}
    return {"xla_cpu_prefer_vector_width": 512} if features & {"AVX512F", "X86_V4"} else {}


def options_for(program: MaybeClosed, hasty_up_to: int = 0) -> _Options:
    """They follow from the program alone, so that a result never depends on earlier calls."""
    if not on_cpu():
        return ()
    work, used = work_of(program), set(_operations(program))
    # A key must give the same draws as it does under `jit`, to the last bit.
    if work < hasty_up_to and not any(name.startswith(("random_", "threefry")) for name in used):
        return _HASTY
    wide = {} if used & {"dot_general", "conv_general_dilated"} else wide_vectors()
    return (_OLDER | wide, wide) if work < _BRISK_UP_TO else (wide,)


def piece(
    function: Callable[..., list[Array]],
    outline: Hashable,
    types: Sequence[ShapedArray],
    home: Home,
    name: str,
    donated: Sequence[int] = (),
    options: _Options = (),
) -> Piece:
    """`outline` must tell `function` from every other."""
    key = outline, home, tuple(donated), str(options), settings()
    if (known := _pieces.get(key)) is not None and not known.has_failed:
        return known
    sharding = home.device and jax.sharding.make_single_device_sharding(home.device)
    shapes = [
        jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=sharding, weak_type=x.weak_type)
        for x in types
    ]
    function.__name__ = name.rpartition(":")[2]
    jitted = jax.jit(function, donate_argnums=tuple(donated), out_shardings=sharding)
    return _pieces.put(key, Piece(jitted.trace(*shapes), options))


def _compile(lowered: jax.stages.Lowered, options: _Options) -> jax.stages.Compiled:
    for choice in options:
        if _unknown_options.isdisjoint(choice):
            try:
                return lowered.compile(choice)
            except jax.errors.JaxRuntimeError as error:
                _unknown_options.update(name for name in choice if name in str(error))
    return lowered.compile()


def _operations(program: MaybeClosed) -> Iterator[str]:
    for equation in jaxprs.parts_of(program)[0].eqns:
        name = equation.primitive.name
        yield equation.params["name"] if name == "jit" else name
        for inner in jaxprs.inner_programs(equation):
            yield from _operations(inner)


def work_of(program: MaybeClosed) -> float:
    """Roughly how many operations on scalars it takes."""
    total = 0.0
    for equation in jaxprs.parts_of(program)[0].eqns:
        name, inner = equation.primitive.name, jaxprs.inner_programs(equation)
        if inner and not name.startswith(("reduce", "scatter")):
            turns = equation.params.get("length", _ASSUMED_TURNS if name == "while" else 1)
            total += turns * (max if name == "cond" else sum)(map(work_of, inner))
            continue
        reads = equation.invars if name.startswith(_READS_EVERYTHING) else []
        if name.startswith("scatter"):  # It touches only the entries that it updates.
            total += jaxprs.type_of(equation.invars[-1]).size * _COSTS["scatter"]
            continue
        sizes = [math.prod(getattr(v.aval, "shape", ())) for v in (*reads, *equation.outvars)]
        total += max(sizes, default=0) * _COSTS.get(name, 1)
    return total
