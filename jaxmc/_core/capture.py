"""Trace a user's function, and separate its code from its data.

The code comes back as a jaxpr that holds no number or array of the user's, and is the very same
object whenever the code is the same. Its numbers arrive as words of one vector, and its arrays as
further arguments.
"""

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core
from jax.interpreters import batching, mlir

from jaxmc._core import jaxprs
from jaxmc._core.axes import retyped, unvarying, varying_axes
from jaxmc._core.cache import Recent, settings
from jaxmc._core.outline import Outliner

# The compiler turns these powers into products and roots, which are several times faster.
_CHEAP_POWERS = (-1, -0.5, 0.5, 1, 2, 3)
_INTEGER_SHORTCUTS = ("div", "rem", "shift_left", "shift_right_logical", "shift_right_arithmetic")
_code: Recent[Any] = Recent(512)


def separate(closed: Any) -> tuple[Any, list[Any]]:
    """The code of a closed jaxpr, and the data that it takes before its own arguments."""
    data = _Data()
    outline = data(closed)
    values = [np.frombuffer(bytes(data.words), np.uint32)] * bool(data.words) + data.arrays

    def rebuild() -> Any:
        def run(*inputs: Any) -> list[Any]:
            vector = inputs[0] if data.words else None
            arrays = inputs[bool(data.words) : len(values)]
            return _Replay(data, vector, arrays)(closed, inputs[len(values) :])

        types = [unvarying(x) for x in (*map(jax.typeof, values), *closed.in_avals)]
        rebuilt = jax.make_jaxpr(run)(*types)
        return rebuilt if rebuilt.consts else jaxprs.without_constants(rebuilt)

    return _code.get_or_make((outline, settings()), rebuild), values


class _Data(Outliner):
    """Collects the numbers and arrays, and outlines them by their places."""

    def __init__(self) -> None:
        super().__init__(with_rules=True)
        self.words, self._whole = bytearray(), Outliner(with_rules=True)
        self.arrays: list[Any] = []
        self.places: dict[tuple[int, int], int] = {}  # By the owner's id, and a position in it.
        self.array_places: dict[int, int] = {}

    def literal(self, owner: Any, position: int, literal: Any) -> Hashable:
        if not _is_data(owner, position, literal):
            return super().literal(owner, position, literal)
        if (id(owner), position) not in self.places:
            self.places[id(owner), position] = len(self.words) // 4
            self.words += np.asarray(literal.val).astype(_stored_as(literal.aval.dtype)).tobytes()
        return literal.aval, self.places[id(owner), position]

    def constants(self, jaxpr: Any, values: list[Any]) -> Hashable:
        if id(jaxpr) not in self.array_places:
            self.array_places[id(jaxpr)] = len(self.arrays)
            # A copy, since a result may keep the array, and its owner may then change it.
            self.arrays += [x if isinstance(x, jax.Array) else np.array(x) for x in values]
        return self.array_places[id(jaxpr)]

    def parameters(self, equation: Any) -> Hashable:
        if not _is_opened(equation):
            return self._whole.parameters(equation)
        if equation.primitive.name == "jit":
            return self(equation.params["jaxpr"])
        return super().parameters(equation)


def _is_data(owner: Any, position: int, literal: Any) -> bool:
    dtype = literal.aval.dtype
    if literal.aval.shape or not jnp.issubdtype(dtype, jnp.number):
        return False
    name = owner.primitive.name if hasattr(owner, "primitive") else ""
    if jnp.issubdtype(dtype, jnp.integer) and position > 0:
        return not (name in _INTEGER_SHORTCUTS or name.startswith("dynamic_"))
    if name == "pow" and position == 1:
        return np.asarray(literal.val) not in _CHEAP_POWERS
    return not (name == "mul" and np.asarray(literal.val) == 0)  # `roughness` looks for that.


def _is_opened(equation: Any) -> bool:
    """Whether its inner programs may hold the user's data, and can be rebuilt without it."""
    name, given = equation.primitive.name, equation.params
    if name == "jit":
        is_library = jaxprs.source_file(given["jaxpr"]).startswith(
            (jaxprs.JAX_FOLDER, jaxprs.OWN_FOLDER)
        )
        return not is_library or any(varying_axes(v.aval) for v in equation.invars)
    if name == "scan":
        return jaxprs.scan_layout(equation) is not None
    if name == "while":
        return jaxprs.is_plain_while(equation)
    if name == "cond":
        return given.get("branches_platforms") is None
    return name == "remat2" and not given["differentiated"]


class _Replay:
    """Evaluates a jaxpr with the data that `_Data` found in it replaced by arguments."""

    def __init__(self, data: _Data | None, vector: Any = None, arrays: Sequence[Any] = ()) -> None:
        self._data, self._vector, self._arrays = data, vector, arrays

    def __call__(self, program: Any, arguments: Sequence[Any]) -> list[Any]:
        jaxpr, constants = jaxprs.parts_of(program)
        if self._data is not None:
            first = self._data.array_places[id(jaxpr)]
            constants = list(self._arrays[first : first + len(constants)])
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *arguments], strict=True))

        def read(owner: Any, atoms: list[Any]) -> list[Any]:
            return [
                values[atom] if isinstance(atom, core.Var) else self._number(owner, i, atom)
                for i, atom in enumerate(atoms)
            ]

        for equation in jaxpr.eqns:
            results = self._apply(equation, read(equation, equation.invars))
            values.update(zip(equation.outvars, results, strict=True))
        return read(jaxpr, jaxpr.outvars)

    def _number(self, owner: Any, position: int, literal: Any) -> Any:
        place = self._data and self._data.places.get((id(owner), position))
        if place is None:
            return literal.val
        dtype, weak_type = literal.aval.dtype, literal.aval.weak_type
        return _number.bind(self._vector, place=place, dtype=dtype, weak_type=weak_type)

    def _apply(self, equation: Any, operands: list[Any]) -> list[Any]:
        name = equation.primitive.name
        if name in ("pvary", "retype"):  # A kernel knows nothing of what varies between devices.
            return operands
        if _is_opened(equation):
            return list(getattr(self, f"_{name}")(equation, operands, **equation.params))
        axes = [varying_axes(v.aval) for v in equation.invars]
        if name == "custom_jvp_call" and any(axes):
            return _with_unvarying_rule(equation, operands)
        results = jaxprs.apply(equation, list(map(retyped, operands, axes)))
        return [retyped(y, frozenset()) for y in results]

    def _function(self, program: Any, *first: Any) -> Callable[..., list[Any]]:
        return lambda *rest: self(program, [*first, *rest])

    def _jit(self, _: Any, operands: list[Any], *, jaxpr: Any, **given: Any) -> Any:
        return self(jaxpr, operands)

    def _remat2(self, _: Any, operands: list[Any], *, jaxpr: Any, **given: Any) -> Any:
        options = {name: given[name] for name in ("prevent_cse", "policy")}
        return jax.checkpoint(self._function(jaxpr), **options)(*operands)

    def _cond(self, _: Any, operands: list[Any], *, branches: Any, **given: Any) -> Any:
        functions = [self._function(branch, *operands[1:]) for branch in branches]
        if len(functions) == 2:
            return lax.cond(operands[0], functions[1], functions[0])
        return lax.switch(operands[0], functions)

    def _while(self, _: Any, operands: list[Any], **given: Any) -> Any:
        first, second = given["cond_nconsts"], given["cond_nconsts"] + given["body_nconsts"]
        test = self._function(given["cond_jaxpr"], *operands[:first])
        body = self._function(given["body_jaxpr"], *operands[first:second])
        return lax.while_loop(lambda s: test(*s)[0], lambda s: body(*s), operands[second:])

    def _scan(self, equation: Any, operands: list[Any], *, jaxpr: Any, **given: Any) -> Any:
        fixed, carried = jaxprs.scan_layout(equation) or (0, 0)

        def step(carry: list[Any], row: list[Any]) -> tuple[list[Any], list[Any]]:
            results = self(jaxpr, [*operands[:fixed], *carry, *row])
            return results[:carried], results[carried:]

        options = {name: given[name] for name in ("length", "reverse", "unroll")}
        start, rows = operands[fixed : fixed + carried], operands[fixed + carried :]
        last, stacked = lax.scan(step, start, rows, **options)
        return [*last, *stacked]


def _with_unvarying_rule(equation: Any, operands: list[Any]) -> list[Any]:
    """A rule that was written for varying operands would sum its gradient over the devices."""
    types = [v.aval for v in equation.invars]
    body = equation.params["call_jaxpr"]
    function = jax.custom_jvp(lambda *x: _Replay(None)(body, x))

    @function.defjvp
    def rule(primals: Any, tangents: Any) -> tuple[list[Any], list[Any]]:
        derivative = functools.partial(jax.jvp, lambda *x: jaxprs.apply(equation, x))
        traced = jax.make_jaxpr(derivative)(types, [x.to_tangent_aval() for x in types])
        results, count = _Replay(None)(traced, [*primals, *tangents]), len(equation.outvars)
        return results[:count], results[count:]

    return list(function(*operands))


def _stored_as(dtype: Any) -> Any:
    if dtype.itemsize >= 4:
        return dtype
    return np.dtype(np.int32 if jnp.issubdtype(dtype, jnp.integer) else np.float32)


def _read_number(vector: Any, *, place: int, dtype: Any, weak_type: bool) -> Any:
    if jnp.issubdtype(dtype, jnp.complexfloating):
        part = jnp.finfo(dtype).dtype
        places = place, place + part.itemsize // 4
        return lax.complex(
            *(_read_number(vector, place=p, dtype=part, weak_type=False) for p in places)
        )
    stored = _stored_as(dtype)
    words = vector[..., place] if stored.itemsize == 4 else vector[..., place : place + 2]
    return lax.bitcast_convert_type(words, stored).astype(dtype)


def _number_type(vector: Any, *, place: int, dtype: Any, weak_type: bool) -> Any:
    return jax.core.ShapedArray(vector.shape[:-1], dtype, weak_type)


# A primitive, so that it keeps a weak type, and `dependence` can tell it from a parameter.
_number = core.Primitive("number")
_number.def_impl(_read_number)
_number.def_abstract_eval(_number_type)
mlir.register_lowering(_number, mlir.lower_fun(_read_number, multiple_results=False))
batching.primitive_batchers[_number] = lambda vectors, axes, **given: (
    _number.bind(jnp.moveaxis(vectors[0], axes[0], 0), **given),
    0,
)
