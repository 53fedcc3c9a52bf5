"""Run a kernel's jaxpr eagerly, as the pieces that its marks cut it into.

A piece that another target or count has already compiled is reused, a branch that is not taken is
never compiled, and between pieces Python can see a Ctrl-C.
"""

import functools
import weakref
from collections.abc import Callable, MutableMapping, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jax.extend.core import Jaxpr, JaxprEqn, Var

from jaxmc._core.cache import MAX_EQUATIONS, Recent
from jaxmc._core.compiling.marks import (
    EITHER_WAY,
    LIGHT_STAGE,
    WHOLE,
    called_program,
    has_marks,
    mark_of,
)
from jaxmc._core.compiling.pieces import Home, piece_of, work_of
from jaxmc._core.compiling.spells import ScanInSpells, WhileInSpells
from jaxmc._core.settings import settings
from jaxmc._core.tracing import jaxprs
from jaxmc._core.tracing.jaxprs import Atom, MaybeClosed
from jaxmc._core.types import Converted

# The host adds half a millisecond to each turn. After this many, the loop is compiled as a whole.
_QUICK_TURNS, _HEAVY_TURNS, _HEAVY_WORK = 256, 32, 2**28
_Function = Callable[..., Sequence[Array]]


class _Pace(NamedTuple):
    """How often a piece runs in a call, and so the most work for which to compile it in haste."""

    is_repeated: bool
    hasty_up_to: int  # Operations on scalars.


# A piece that is compiled in haste then still takes only some milliseconds of a call.
_ONCE, _REPEATED, _LIGHTLY_REPEATED = _Pace(False, 2**25), _Pace(True, 0), _Pace(True, 2**20)
_stages: Recent["_Steps"] = Recent(MAX_EQUATIONS, lambda steps: steps.size)
_kept: MutableMapping[int, Array] = weakref.WeakValueDictionary()  # Arrays that every call uses.


def _keep(values: list[Array], home: Home) -> list[Array]:
    arrays = home.put(values)
    _kept.update({id(x): x for x in arrays})
    return arrays


def home_of(values: Sequence[Array]) -> Home | None:
    """None if the call spans several devices."""
    arrays = [x for x in values if isinstance(x, jax.Array)]
    if not jax.sharding.get_abstract_mesh().empty or not all(map(_is_on_one_device, arrays)):
        return None
    devices = {device for x in arrays if x.committed for device in x.devices()}
    return Home(next(iter(devices), None)) if len(devices) <= 1 else None


def _is_on_one_device(x: jax.Array) -> bool:
    return x.sharding == jax.sharding.make_single_device_sharding(next(iter(x.devices())))


class Schedule:
    def __init__(self, jaxpr: Jaxpr, constants: list[Array], home: Home) -> None:
        self._home, self._constants = home, _keep(constants, home)
        self._steps = _Steps(jaxpr, home, _ONCE)

    def __call__(self, values: Sequence[Array]) -> list[Array]:
        # Between pieces, NaN also marks what is absent. A failure shows in the result's status.
        with jax.debug_nans(False), jax.debug_infs(False):
            results = self._steps(*self._constants, *self._home.put(values))
        # The caller may delete or donate what it gets, as it may any result of `jit`.
        seen = {id(x) for x in values}
        for i, x in enumerate(results):
            if id(x) in seen or _kept.get(id(x)) is x:
                results[i] = jax.device_put(x, may_alias=False)
            seen.add(id(x))
        return results


class _Step(NamedTuple):
    function: _Function
    inputs: list[Var]
    outputs: list[Var]
    spent: list[Var]  # Variables that no later step reads, so that their memory can go.


class _Steps:
    """A program as a list of calls."""

    size: int  # In equations.

    def __init__(self, program: MaybeClosed, home: Home, pace: _Pace) -> None:
        self._fixed: dict[Var, Converted] = {}
        self._jaxpr = jaxprs.parts_of(program)[0]
        self.size = jaxprs.count_equations(program) + 10
        equations: list[JaxprEqn] = []
        results = self._flatten(program, self._jaxpr.invars, equations)
        self._results = list(map(self._variable, results))

        groups, needed = [], set(self._results)
        for group in reversed(_grouped(_without_unused(equations, results))):
            made = dict.fromkeys(v for equation in group for v in equation.outvars)
            if is_marked := mark_of(group[0]):
                inputs, outputs = list(map(self._variable, group[0].invars)), list(made)
            else:
                read = (v for e in group for v in e.invars if isinstance(v, Var))
                inputs = [v for v in dict.fromkeys(read) if v not in made]
                outputs = [v for v in made if v in needed]
            groups.append((group, is_marked, inputs, outputs, list({*inputs, *outputs} - needed)))
            needed.update(inputs)

        self._steps, name = [], self._jaxpr.debug_info.func_name
        for group, is_marked, inputs, outputs, spent in reversed(groups):
            if is_marked:
                function = _of_marked(group[0], home, pace)
            else:
                between = jaxprs.assembled(self._jaxpr, inputs, group, outputs)
                function = piece_of(between, home, name, hasty_up_to=pace.hasty_up_to)
            self._steps.append(_Step(function, inputs, outputs, spent))
        self._fixed = dict(zip(self._fixed, _keep(list(self._fixed.values()), home), strict=True))

    def __call__(self, *arguments: Array) -> list[Array]:
        values = {**self._fixed, **dict(zip(self._jaxpr.invars, arguments, strict=True))}
        for function, inputs, outputs, spent in self._steps:
            values.update(zip(outputs, function(*[values[v] for v in inputs]), strict=True))
            for variable in spent:
                del values[variable]
        return [values[v] for v in self._results]

    def _variable(self, atom: Atom) -> Var:
        if isinstance(atom, Var):
            return atom
        value = np.asarray(atom.val, jaxprs.type_of(atom).dtype)
        is_weak = jaxprs.type_of(atom).weak_type and jax.typeof(value.item()).dtype == value.dtype
        self._fixed[variable := Var(atom.aval)] = value.item() if is_weak else value
        return variable

    def _flatten(
        self, program: MaybeClosed, operands: Sequence[Atom], equations: list[JaxprEqn]
    ) -> list[Atom]:
        """Append its equations, with calls opened up to the marks, and return its results."""
        jaxpr, constants = jaxprs.parts_of(program)
        names = dict(zip(jaxpr.invars, operands, strict=True))
        for variable, value in zip(jaxpr.constvars, constants, strict=True):
            names[variable] = fresh = Var(variable.aval)
            self._fixed[fresh] = value

        def read(atoms: Sequence[Atom]) -> list[Atom]:
            return [names[atom] if isinstance(atom, Var) else atom for atom in atoms]

        for equation in jaxpr.eqns:
            inner, inputs = called_program(equation), read(equation.invars)
            if equation.primitive.name == "stop_gradient":
                outputs = inputs
            elif inner is not None and not _is_kept_whole(equation, inner):
                outputs = self._flatten(inner, inputs, equations)
            else:
                made = [Var(v.aval) for v in equation.outvars]
                equations.append(equation.replace(invars=inputs, outvars=made))
                outputs = list(made)
            names.update(zip(equation.outvars, outputs, strict=True))
        return read(jaxpr.outvars)


def _is_kept_whole(call: JaxprEqn, inner: MaybeClosed) -> bool:
    return call.primitive.name == "jit" and bool(mark_of(call) or not has_marks(inner))


def _without_unused(equations: list[JaxprEqn], results: list[Atom]) -> list[JaxprEqn]:
    needed, kept = {v for v in results if isinstance(v, Var)}, []
    for equation in reversed(equations):
        if equation.effects or not needed.isdisjoint(equation.outvars):
            needed.update(v for v in equation.invars if isinstance(v, Var))
            kept.append(equation)
    return kept[::-1]


def _grouped(equations: list[JaxprEqn]) -> list[list[JaxprEqn]]:
    """Each marked equation by itself, and those between two marks together."""
    groups: list[list[JaxprEqn]] = []
    for equation in equations:
        if mark_of(equation) or not groups or mark_of(groups[-1][0]):
            groups.append([])
        groups[-1].append(equation)
    return groups


def _of_marked(equation: JaxprEqn, home: Home, pace: _Pace) -> _Function:
    name, given = equation.primitive.name, equation.params
    if name == "jit":
        program = given["jaxpr"]
        if donated := [i for i, is_donated in enumerate(given["donated_invars"]) if is_donated]:
            return piece_of(program, home, given["name"], donated)
        if pace.is_repeated and mark_of(equation) == LIGHT_STAGE:
            pace = _LIGHTLY_REPEATED
        key = program, home, pace, settings()
        return _stages.get_or_make(key, lambda: _Steps(program, home, pace))
    if name == "cond":
        branch = functools.cache(lambda index: _Steps(given["branches"][index], home, pace))
        return lambda index, *operands: branch(int(index))(*operands)
    if name == "scan":
        return ScanInSpells(equation, home)
    if mark_of(equation) == WHOLE:
        return WhileInSpells(equation, home)
    return _HostLoop(equation, home)


class _HostLoop:
    def __init__(self, loop: JaxprEqn, home: Home) -> None:
        self._loop, self._home, body = loop, home, loop.params["body_jaxpr"]
        self._test = _Steps(loop.params["cond_jaxpr"], home, _LIGHTLY_REPEATED)
        self._body = _Steps(body, home, _REPEATED)
        self._whole: WhileInSpells | None = None
        self._patience = None
        if mark_of(loop) == EITHER_WAY:
            self._patience = _HEAVY_TURNS if work_of(body) > _HEAVY_WORK else _QUICK_TURNS

    def __call__(self, *operands: Array) -> Sequence[Array]:
        if self._whole is not None:
            return self._whole(*operands)
        first = self._loop.params["cond_nconsts"]
        second = first + self._loop.params["body_nconsts"]
        state, turns = list(operands[second:]), 0
        while self._test(*operands[:first], *state)[0]:
            if turns == self._patience:
                self._whole = WhileInSpells(self._loop, self._home)
            if self._whole is not None and self._whole.is_ready:
                return self._whole(*operands[:second], *state)
            state, turns = self._body(*operands[first:second], *state), turns + 1
        return state
