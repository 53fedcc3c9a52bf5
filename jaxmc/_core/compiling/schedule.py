"""Run a jaxpr eagerly, as the separate executables that its annotations cut it into.

An executable that was compiled for another target or count is reused, a branch that is not taken is
never compiled, and between executables Python can see a Ctrl-C.
"""

import functools
import weakref
from collections.abc import Callable, MutableMapping, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jax.extend.core import Jaxpr, JaxprEqn, Var

from jaxmc._core.cache import ENTRY_OVERHEAD, MAX_EQUATIONS, Recent
from jaxmc._core.compiling.annotations import (
    ADAPTIVE,
    FUSED,
    OPTIMIZED_STAGE,
    UNOPTIMIZED_STAGE,
    annotation_of,
    has_annotations,
)
from jaxmc._core.compiling.chunked_loops import ChunkedScan, ChunkedWhile
from jaxmc._core.compiling.executables import (
    LARGE_ARRAY,
    Placement,
    compile_jaxpr,
    untouched_zeros,
)
from jaxmc._core.compiling.garbage import collecting_rarely
from jaxmc._core.settings import on_cpu, settings
from jaxmc._core.tracing import jaxprs
from jaxmc._core.tracing.jaxprs import Atom, MaybeClosed
from jaxmc._core.types import Converted

_Function = Callable[..., Sequence[Array]]

# The host adds half a millisecond to each iteration of a stepwise loop, so an adaptive loop is
# fused after this many. Shorter loops are common, and would never repay the compilation.
_MAX_STEPWISE = 40


class _Context(NamedTuple):
    """Whether code runs in a loop, and the most work that it may do without being optimised."""

    is_in_loop: bool
    max_unoptimized_work: int


# Within these limits, unoptimised code still takes only some milliseconds of a call.
_ONCE = _Context(is_in_loop=False, max_unoptimized_work=2**25)
_IN_LOOP = _Context(is_in_loop=True, max_unoptimized_work=0)
_UNOPTIMIZED_IN_LOOP = _Context(is_in_loop=True, max_unoptimized_work=2**20)

_stages: Recent["_Steps"] = Recent(MAX_EQUATIONS, lambda steps: steps.size)
_shared_constants: MutableMapping[int, Array] = weakref.WeakValueDictionary()  # By their ids.


def _place_constants(values: list[Array], placement: Placement) -> list[Array]:
    """Put arrays that every call will use on the device, and note that no caller may get them."""
    arrays = placement.put(values)
    _shared_constants.update({id(x): x for x in arrays})
    return arrays


def placement_of(values: Sequence[Array]) -> Placement | None:
    """Return where a call on these values runs, or None if it spans several devices."""
    arrays = [x for x in values if isinstance(x, jax.Array)]
    on_one = jax.sharding.make_single_device_sharding
    has_mesh = not jax.sharding.get_abstract_mesh().empty
    if has_mesh or any(x.sharding != on_one(next(iter(x.devices()))) for x in arrays):
        return None
    devices = {device for x in arrays if x.committed for device in x.devices()}
    return Placement(next(iter(devices), None)) if len(devices) <= 1 else None


class Schedule:
    """Runs a whole jaxpr, whose leading arguments are `constants`, on one device."""

    def __init__(self, jaxpr: Jaxpr, constants: list[Array], placement: Placement) -> None:
        self._placement, self._constants = placement, _place_constants(constants, placement)
        self._steps = _Steps(jaxpr, placement, _ONCE)

    def __call__(self, values: Sequence[Array]) -> list[Array]:
        # Between executables, NaN also means "absent". A failure shows in the result's status.
        with jax.debug_nans(False), jax.debug_infs(False):
            results = self._steps(*self._constants, *self._placement.put(values))
        # The caller may delete or donate what it gets, as it may any result of `jit`.
        seen = {id(x) for x in values}
        for i, x in enumerate(results):
            if id(x) in seen or _shared_constants.get(id(x)) is x:
                results[i] = jax.device_put(x, may_alias=False)
            seen.add(id(x))
        return results


class _Step(NamedTuple):
    function: _Function
    inputs: list[Var]
    outputs: list[Var]
    dead: list[Var]  # Variables that no later step reads, so that their memory can go.


class _Steps:
    """A program as a list of calls: one per annotated equation, and one per run of other ones."""

    @collecting_rarely()
    def __init__(self, program: MaybeClosed, placement: Placement, context: _Context) -> None:
        self.size: int = jaxprs.count_equations(program) + ENTRY_OVERHEAD
        self._constants: dict[Var, Converted] = {}
        self._jaxpr = jaxprs.parts_of(program)[0]
        equations: list[JaxprEqn] = []
        results = self._flatten(program, self._jaxpr.invars, equations)
        equations = jaxprs.live_equations(equations, results, keep_effects=True)
        self._results = list(map(self._variable, results))

        # A large result of zeros, such as the scores of the draws, needs no executable.
        self._zeros = [
            e.outvars[0] for e in equations if _is_large_zeros(e) and e.outvars[0] in self._results
        ]
        self._placement = placement
        equations = [e for e in equations if not any(v in self._zeros for v in e.outvars)]

        # Going backwards shows which variables each group must pass on, and which it may free.
        plans, needed = [], set(self._results)
        for group in reversed(_grouped(equations)):
            made = dict.fromkeys(v for equation in group for v in equation.outvars)
            if annotation_of(group[0]):
                inputs, outputs = list(map(self._variable, group[0].invars)), list(made)
            else:
                read = (v for e in group for v in e.invars if isinstance(v, Var))
                inputs = [v for v in dict.fromkeys(read) if v not in made]
                outputs = [v for v in made if v in needed]
            plans.append((group, inputs, outputs, list({*inputs, *outputs} - needed)))
            needed.update(inputs)

        # Compiling goes forwards, so that the first executable is the first to be ready.
        self._steps = []
        for group, inputs, outputs, dead in reversed(plans):
            if annotation_of(group[0]):
                function = _function_of_annotated(group[0], placement, context)
            else:
                function = compile_jaxpr(
                    jaxprs.assembled(self._jaxpr, inputs, group, outputs),
                    placement,
                    name=jaxprs.debug_name(self._jaxpr),
                    max_unoptimized_work=context.max_unoptimized_work,
                )
            self._steps.append(_Step(function=function, inputs=inputs, outputs=outputs, dead=dead))
        placed = _place_constants(list(self._constants.values()), placement)
        self._constants = dict(zip(self._constants, placed, strict=True))

    def __call__(self, *arguments: Array) -> list[Array]:
        values = {**self._constants, **dict(zip(self._jaxpr.invars, arguments, strict=True))}
        values.update({v: untouched_zeros(jaxprs.type_of(v), self._placement) for v in self._zeros})
        for function, inputs, outputs, dead in self._steps:
            values.update(zip(outputs, function(*[values[v] for v in inputs]), strict=True))
            for variable in dead:
                del values[variable]
        return [values[v] for v in self._results]

    def _variable(self, atom: Atom) -> Var:
        """Return a variable as it is, and turn a literal into a new constant."""
        if isinstance(atom, Var):
            return atom
        value = np.asarray(atom.val, jaxprs.type_of(atom).dtype)
        is_weak = jaxprs.type_of(atom).weak_type and jax.typeof(value.item()).dtype == value.dtype
        self._constants[variable := Var(atom.aval)] = value.item() if is_weak else value
        return variable

    def _flatten(
        self, program: MaybeClosed, operands: Sequence[Atom], equations: list[JaxprEqn]
    ) -> list[Atom]:
        """Append a program's equations, with calls inlined, and return its results.

        A `jit` stays one equation if it is a stage, or if there is no annotation inside it.
        """
        jaxpr, constants = jaxprs.parts_of(program)
        names = dict(zip(jaxpr.invars, operands, strict=True))
        for variable, value in zip(jaxpr.constvars, constants, strict=True):
            names[variable] = fresh = Var(variable.aval)
            self._constants[fresh] = value

        def read(atoms: Sequence[Atom]) -> list[Atom]:
            return [names[atom] if isinstance(atom, Var) else atom for atom in atoms]

        for equation in jaxpr.eqns:
            inner, inputs = jaxprs.called_program(equation), read(equation.invars)
            is_jit = equation.primitive.name == "jit"
            stays_whole = is_jit and (annotation_of(equation) or not has_annotations(inner))
            if equation.primitive.name == "stop_gradient":
                outputs = inputs
            elif inner is not None and not stays_whole:
                outputs = self._flatten(inner, inputs, equations)
            else:
                made = [Var(v.aval) for v in equation.outvars]
                equations.append(equation.replace(invars=inputs, outvars=made))
                outputs = list(made)
            names.update(zip(equation.outvars, outputs, strict=True))
        return read(jaxpr.outvars)


def _is_large_zeros(equation: JaxprEqn) -> bool:
    if equation.primitive.name != "broadcast_in_dim" or isinstance(equation.invars[0], Var):
        return False
    result = jaxprs.type_of(equation.outvars[0])
    is_zero = not any(np.asarray(equation.invars[0].val).tobytes())
    return is_zero and result.size >= LARGE_ARRAY and not result.weak_type and on_cpu()


def _grouped(equations: list[JaxprEqn]) -> list[list[JaxprEqn]]:
    """Put each annotated equation in a group of its own, and those between two of them together."""
    groups: list[list[JaxprEqn]] = []
    for equation in equations:
        if annotation_of(equation) or not groups or annotation_of(groups[-1][0]):
            groups.append([])
        groups[-1].append(equation)
    return groups


def _function_of_annotated(
    equation: JaxprEqn, placement: Placement, context: _Context
) -> _Function:
    """Return the Python function that runs an annotated stage, branch or loop."""
    name, params = equation.primitive.name, equation.params
    if name == "jit":
        program = params["jaxpr"]
        if donated := [i for i, is_donated in enumerate(params["donated_invars"]) if is_donated]:
            return compile_jaxpr(program, placement, params["name"], donated)
        if context.is_in_loop and annotation_of(equation) == UNOPTIMIZED_STAGE:
            context = _UNOPTIMIZED_IN_LOOP
        if annotation_of(equation) == OPTIMIZED_STAGE:
            context = context._replace(max_unoptimized_work=0)
        key = program, placement, context, settings()
        return _stages.get_or_make(key, lambda: _Steps(program, placement, context))
    if name == "cond":
        branch = functools.cache(lambda i: _Steps(params["branches"][i], placement, context))
        return lambda index, *operands: branch(int(index))(*operands)
    if name == "scan":
        return ChunkedScan(equation, placement)
    if annotation_of(equation) == FUSED:
        return ChunkedWhile(equation, placement)
    return _StepwiseWhile(equation, placement)


class _StepwiseWhile:
    """Runs a `while` equation from Python. An adaptive one is fused if it goes on for long."""

    def __init__(self, loop: JaxprEqn, placement: Placement) -> None:
        self._loop, self._placement, body = loop, placement, loop.params["body_jaxpr"]
        self._cond = _Steps(loop.params["cond_jaxpr"], placement, _UNOPTIMIZED_IN_LOOP)
        self._body = _Steps(body, placement, _IN_LOOP)
        self._fused: ChunkedWhile | None = None
        self._max_stepwise = _MAX_STEPWISE if annotation_of(loop) == ADAPTIVE else None

    def __call__(self, *operands: Array) -> Sequence[Array]:
        if self._fused is not None:
            return self._fused(*operands)
        cond_constants, body_constants, state = jaxprs.split_while_operands(self._loop, operands)
        iterations = 0
        while self._cond(*cond_constants, *state)[0]:
            if iterations == self._max_stepwise:
                self._fused = ChunkedWhile(self._loop, self._placement)
            if self._fused is not None and self._fused.is_ready:
                return self._fused(*cond_constants, *body_constants, *state)
            state, iterations = self._body(*body_constants, *state), iterations + 1
        return state
