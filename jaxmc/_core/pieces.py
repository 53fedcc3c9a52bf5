"""Compile the pieces of eager calls: once each, and side by side."""

import contextlib
import math
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
from jax.sharding import SingleDeviceSharding

from jaxmc._core import jaxprs
from jaxmc._core.backend import on_cpu
from jaxmc._core.cache import Recent, settings
from jaxmc._core.outline import Outliner

# They compile two to four times faster on a CPU, and run about four times slower.
_UNOPTIMISED = {"xla_backend_optimization_level": 0}
_HASTY_OPTIONS = _UNOPTIMISED | {"xla_cpu_use_fusion_emitters": False}, _UNOPTIMISED
_ASSUMED_TURNS = 8  # Of a `while`.
_READS_EVERYTHING = ("reduce", "arg", "dot_general", "conv", "top_k", "scatter")
_pieces: Recent["Piece"] = Recent(512)


class Home(NamedTuple):
    """The one device that a call runs on."""

    device: Any  # None, unless an argument is committed to it.

    def put(self, values: Sequence[Any]) -> list[Any]:
        def is_there(x: Any) -> bool:
            return isinstance(x, jax.Array) and (self.device is None or x.committed)

        moved = iter(jax.device_put([x for x in values if not is_there(x)], self.device))
        return [x if is_there(x) else next(moved) for x in values]


class Piece:
    """A function of arrays, which a thread may still be compiling."""

    def __init__(self, lowered: Any, hasty: bool) -> None:
        # XLA lets go of Python's lock, so the next piece is lowered meanwhile.
        worker = ThreadPoolExecutor(1, "jaxmc-compile")
        self._compiled: Future[Any] = worker.submit(_compile, lowered, hasty)
        worker.shutdown(wait=False)

    def __call__(self, *arrays: Any) -> Any:
        return self._compiled.result()(*arrays)

    @property
    def has_failed(self) -> bool:
        return self._compiled.done() and self._compiled.exception() is not None


def piece_of(
    jaxpr: Any, home: Home, name: str, donated: Sequence[int] = (), hasty_up_to: int = 0
) -> Piece:
    """For a jaxpr that may be closed."""

    def run(*arrays: Any) -> list[Any]:
        return jax.core.eval_jaxpr(*jaxprs.parts_of(jaxpr), *arrays)

    types = [v.aval for v in jaxprs.parts_of(jaxpr)[0].invars]
    return piece(run, Outliner()(jaxpr), types, home, name, donated, _work(jaxpr) < hasty_up_to)


def piece(
    function: Callable[..., Any],
    outline: Any,
    types: Sequence[Any],
    home: Home,
    name: str,
    donated: Sequence[int] = (),
    hasty: bool = False,
) -> Piece:
    """`outline` must tell `function` from every other."""
    key = outline, home, tuple(donated), hasty, settings()
    if (known := _pieces.get(key)) is not None and not known.has_failed:
        return known
    sharding = home.device and SingleDeviceSharding(home.device)
    shapes = [
        jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=sharding, weak_type=x.weak_type)
        for x in types
    ]
    function.__name__ = name.rpartition(":")[2]
    jitted = jax.jit(function, donate_argnums=tuple(donated), out_shardings=sharding)
    return _pieces.put(key, Piece(jitted.lower(*shapes), hasty))


def _compile(lowered: Any, hasty: bool) -> Any:
    for options in _HASTY_OPTIONS if hasty and on_cpu() else ():
        with contextlib.suppress(jax.errors.JaxRuntimeError):  # An option that this XLA lacks.
            return lowered.compile(options)
    return lowered.compile()


def _work(program: Any) -> float:
    """Roughly how many operations on scalars it takes.

    Random words count as endless work: haste changes last bits, and a key must give the same draws
    as it does under `jit`.
    """
    total = 0.0
    for equation in jaxprs.parts_of(program)[0].eqns:
        name, given = equation.primitive.name, equation.params
        if name.startswith("random_") or given.get("name") == "random_words":
            return math.inf
        inner = [p for p in jax.tree.leaves(given) if jaxprs.is_program(p)]
        if inner and not name.startswith(("reduce", "scatter")):
            turns = {"scan": given.get("length"), "while": _ASSUMED_TURNS}.get(name, 1)
            total += max(turns, 1) * (max if name == "cond" else sum)(map(_work, inner))
            continue
        sizes = [math.prod(getattr(v.aval, "shape", ())) for v in equation.outvars]
        if name.startswith(_READS_EVERYTHING):
            sizes += [math.prod(v.aval.shape) for v in equation.invars]
        total += max(sizes, default=0) * (16 if name in ("sort", "dot_general") else 1)
    return total
