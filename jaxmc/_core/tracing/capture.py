"""Trace a user's function, and separate its code from its data.

The code comes back as a jaxpr that holds no number or array of the user's, and is the very same
object whenever the code is the same. Its numbers arrive as words of one vector, and its arrays as
further arguments.
"""

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.core import ShapedArray
from jax.extend import core
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Var
from jax.interpreters import batching, mlir

from jaxmc._core.axes import retyped, unvarying, varying_axes
from jaxmc._core.cache import Recent
from jaxmc._core.gradients.products import with_stored_tangent
from jaxmc._core.settings import settings
from jaxmc._core.tracing import jaxprs
from jaxmc._core.tracing.custom_rules import with_copied_rules
from jaxmc._core.tracing.fingerprint import Fingerprinter
from jaxmc._core.tracing.jaxprs import Atom, MaybeClosed, Owner
from jaxmc._core.types import Converted, PyTree

# The compiler turns these powers into products and roots, which are several times faster.
_CHEAP_POWERS = (-1, -0.5, 0.5, 1, 2, 3)
_INTEGER_SHORTCUTS = ("div", "rem", "shift_left", "shift_right_logical", "shift_right_arithmetic")
_code: Recent[MaybeClosed] = Recent(512)


def separate(closed: ClosedJaxpr) -> tuple[MaybeClosed, list[Converted]]:
    """Split a closed jaxpr into its code, and the data that the code takes as first arguments."""
    data, closed = _Data(), cast(ClosedJaxpr, with_copied_rules(closed))
    fingerprint = data(closed)
    values = [np.frombuffer(bytes(data.words), np.uint32)] * bool(data.words) + data.arrays

    def rebuild() -> MaybeClosed:
        def run(*inputs: Array) -> list[Array]:
            vector = inputs[0] if data.words else None
            arrays = inputs[bool(data.words) : len(values)]
            return _Replay(data, vector, arrays)(closed, inputs[len(values) :])

        types = [*map(type_of_data, values), *map(unvarying, closed.in_avals)]
        rebuilt = jax.make_jaxpr(run)(*types)
        return rebuilt if rebuilt.consts else jaxprs.without_constants(rebuilt)

    return _code.get_or_make((fingerprint, settings()), rebuild), values


class _Data(Fingerprinter):
    """Collects a jaxpr's numbers and arrays, and fingerprints each only by its offset."""

    def __init__(self) -> None:
        super().__init__(with_rules=True)
        self.words, self._whole = bytearray(), Fingerprinter(with_rules=True)
        self.arrays: list[Converted] = []
        self.offsets: dict[tuple[int, int], int] = {}  # By the owner's id, and a position in it.
        self.array_offsets: dict[int, int] = {}

    def literal(self, owner: Owner, position: int, literal: core.Literal) -> Hashable:
        if not _is_data(owner, position, literal):
            return super().literal(owner, position, literal)
        if (id(owner), position) not in self.offsets:
            self.offsets[id(owner), position] = len(self.words) // 4
            self.words += (
                np.asarray(literal.val).astype(_stored_as(jaxprs.type_of(literal).dtype)).tobytes()
            )
        return literal.aval, self.offsets[id(owner), position]

    def constants(self, jaxpr: Jaxpr, values: list[Converted]) -> Hashable:
        if id(jaxpr) not in self.array_offsets:
            self.array_offsets[id(jaxpr)] = len(self.arrays)
            # A copy, since a result may keep the array, and its owner may then change it.
            self.arrays += [
                x if isinstance(x, jax.Array | jax.Ref) else np.array(x) for x in values
            ]
        return self.array_offsets[id(jaxpr)]

    def parameters(self, equation: JaxprEqn) -> Hashable:
        if not _may_hold_data(equation):
            return self._whole.parameters(equation)
        if equation.primitive.name == "jit":
            return self(equation.params["jaxpr"])
        return super().parameters(equation)


def type_of_data(datum: Converted) -> ShapedArray:
    """Return a datum's type. A ref is passed as the array that it holds at the time of the call."""
    aval = jax.typeof(datum)
    return unvarying(aval.inner_aval if jaxprs.is_ref(aval) else aval)


def _is_data(owner: Owner, position: int, literal: core.Literal) -> bool:
    """Whether a literal becomes data. The others stay in the code, where XLA can exploit them."""
    dtype = jaxprs.type_of(literal).dtype
    if jaxprs.type_of(literal).shape or not jnp.issubdtype(dtype, jnp.number):
        return False
    name = owner.primitive.name if hasattr(owner, "primitive") else ""
    if jnp.issubdtype(dtype, jnp.integer) and position > 0:
        return not (name in _INTEGER_SHORTCUTS or name.startswith("dynamic_"))
    if name == "pow" and position == 1:
        return np.asarray(literal.val) not in _CHEAP_POWERS
    # The analysis of regularity looks for a factor of zero, and for infinities and NaN.
    value = np.asarray(literal.val)
    return bool(np.isfinite(value)) and not (name == "mul" and value == 0)


def _may_hold_data(equation: JaxprEqn) -> bool:
    """Whether an equation's inner programs may hold the user's data, and can be rebuilt."""
    name, params = equation.primitive.name, equation.params
    if name == "jit":
        is_library = jaxprs.source_file(params["jaxpr"]).startswith(
            (jaxprs.JAX_FOLDER, jaxprs.OWN_FOLDER)
        )
        return not is_library or any(varying_axes(jaxprs.type_of(v)) for v in equation.invars)
    if name == "scan":
        return jaxprs.scan_layout(equation) is not None
    if name == "while":
        return jaxprs.is_plain_while(equation)
    if name == "cond":
        return params.get("branches_platforms") is None
    return name == "remat2" and not params["differentiated"]


class _Replay:
    """Evaluates a jaxpr with the data that `_Data` found in it replaced by arguments."""

    def __init__(
        self, data: _Data | None, vector: Array | None = None, arrays: Sequence[Array] = ()
    ) -> None:
        self._data, self._vector, self._arrays = data, vector, arrays

    def __call__(self, program: MaybeClosed, arguments: Sequence[Array]) -> list[Array]:
        jaxpr, constants = jaxprs.parts_of(program)
        if self._data is not None:
            start = self._data.array_offsets[id(jaxpr)]
            constants = list(self._arrays[start : start + len(constants)])
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *arguments], strict=True))

        def read(owner: Owner, atoms: list[Atom]) -> list[Array]:
            return [
                values[atom] if isinstance(atom, Var) else self._number(owner, i, atom)
                for i, atom in enumerate(atoms)
            ]

        for equation in jaxpr.eqns:
            results = self._apply(equation, read(equation, equation.invars))
            values.update(zip(equation.outvars, results, strict=True))
        return read(jaxpr, jaxpr.outvars)

    def _number(self, owner: Owner, position: int, literal: core.Literal) -> Array:
        offset = self._data and self._data.offsets.get((id(owner), position))
        if offset is None:
            return literal.val
        dtype, weak_type = jaxprs.type_of(literal).dtype, jaxprs.type_of(literal).weak_type
        return _number.bind(self._vector, offset=offset, dtype=dtype, weak_type=weak_type)

    def _apply(self, equation: JaxprEqn, operands: list[Array]) -> list[Array]:
        name = equation.primitive.name
        if name in ("pvary", "retype"):  # A cached program ignores what varies by device.
            return operands
        if _may_hold_data(equation):  # Each such primitive has a method of its name below.
            return list(getattr(self, f"_{name}")(equation, operands, **equation.params))
        if any(jaxprs.is_ref(v.aval) for v in equation.invars):
            return _with_refs(equation, operands)
        if name == "dot_general":
            operands = list(map(with_stored_tangent, operands))
        axes = [varying_axes(jaxprs.type_of(v)) for v in equation.invars]
        if name == "custom_jvp_call" and any(axes):
            return _with_unvarying_rule(equation, operands)
        results = jaxprs.apply(equation, list(map(retyped, operands, axes)))
        return [retyped(y, frozenset()) for y in results]

    def _function(self, program: MaybeClosed, *start: Array) -> Callable[..., list[Array]]:
        return lambda *rest: self(program, [*start, *rest])

    def _jit(
        self, _: JaxprEqn, operands: list[Array], *, jaxpr: Jaxpr, **params: Any
    ) -> list[Array]:
        return self(jaxpr, operands)

    def _remat2(
        self, _: JaxprEqn, operands: list[Array], *, jaxpr: Jaxpr, **params: Any
    ) -> list[Array]:
        options = {name: params[name] for name in ("prevent_cse", "policy")}
        return jax.checkpoint(self._function(jaxpr), **options)(*operands)

    def _cond(
        self, _: JaxprEqn, operands: list[Array], *, branches: Sequence[ClosedJaxpr], **params: Any
    ) -> list[Array]:
        functions = [self._function(branch, *operands[1:]) for branch in branches]
        if len(functions) == 2:
            return lax.cond(operands[0], functions[1], functions[0])
        return lax.switch(operands[0], functions)

    def _while(self, loop: JaxprEqn, operands: list[Array], **params: Any) -> list[Array]:
        cond_constants, body_constants, state = jaxprs.split_while_operands(loop, operands)
        cond = self._function(params["cond_jaxpr"], *cond_constants)
        body = self._function(params["body_jaxpr"], *body_constants)
        return lax.while_loop(lambda s: cond(*s)[0], lambda s: body(*s), state)

    def _scan(
        self, equation: JaxprEqn, operands: list[Array], *, jaxpr: Jaxpr, **params: Any
    ) -> list[Array]:
        num_constants, num_carried = jaxprs.scan_layout(equation) or (0, 0)

        def step(carry: list[Array], row: list[Array]) -> tuple[list[Array], list[Array]]:
            results = self(jaxpr, [*operands[:num_constants], *carry, *row])
            return results[:num_carried], results[num_carried:]

        options = {name: params[name] for name in ("length", "reverse", "unroll")}
        carry = slice(num_constants, num_constants + num_carried)
        last, stacked = lax.scan(step, operands[carry], operands[carry.stop :], **options)
        return [*last, *stacked]


def _with_refs(equation: JaxprEqn, operands: list[Array]) -> list[Array]:
    """Apply an equation on refs. One that the function closed over has become an array."""
    if all(
        jaxprs.is_ref(v.aval) == jaxprs.is_ref(jax.typeof(x))
        for v, x in zip(equation.invars, operands, strict=True)
    ):
        return jaxprs.apply(equation, operands)
    if equation.primitive.name != "get":
        raise TypeError(
            "a function may read a ref that it closes over, but not write to one: it is evaluated "
            "for many points at once, and any number of times. Return the value instead."
        )
    value = jnp.asarray(operands[0])
    for indexer in jax.tree.unflatten(equation.params["tree"], operands[1:]):
        for axis, index in reversed(list(enumerate(indexer.indices))):
            if hasattr(index, "stride"):  # A slice, whose start may be traced.
                span = max((index.size - 1) * index.stride + 1, 0)
                window = lax.dynamic_slice_in_dim(value, index.start, span, axis)
                value = lax.slice_in_dim(window, 0, span, index.stride, axis)
        value = value[tuple(slice(None) if hasattr(i, "stride") else i for i in indexer.indices)]
    return [value]


def _with_unvarying_rule(equation: JaxprEqn, operands: list[Array]) -> list[Array]:
    """Apply a `custom_jvp` call whose rule was traced inside `shard_map`.

    The rule is traced again without the varying axes, since it would otherwise sum its gradient
    over the devices.
    """
    types = [v.aval for v in equation.invars]
    body = equation.params["call_jaxpr"]
    function = jax.custom_jvp(lambda *x: _Replay(None)(body, x))

    @function.defjvp
    def rule(primals: PyTree, tangents: PyTree) -> tuple[list[Array], list[Array]]:
        derivative = functools.partial(jax.jvp, lambda *x: jaxprs.apply(equation, x))
        traced = jax.make_jaxpr(derivative)(types, [x.to_tangent_aval() for x in types])
        results, count = _Replay(None)(traced, [*primals, *tangents]), len(equation.outvars)
        return results[:count], results[count:]

    return list(function(*operands))


def _stored_as(dtype: np.dtype) -> np.dtype:
    if dtype.itemsize >= 4:
        return dtype
    return np.dtype(np.int32 if jnp.issubdtype(dtype, jnp.integer) else np.float32)


def _read_number(vector: Array, *, offset: int, dtype: np.dtype, weak_type: bool) -> Array:
    if jnp.issubdtype(dtype, jnp.complexfloating):
        part = jnp.finfo(dtype).dtype
        offsets = offset, offset + part.itemsize // 4
        return lax.complex(
            *(_read_number(vector, offset=p, dtype=part, weak_type=False) for p in offsets)
        )
    stored = _stored_as(dtype)
    words = vector[..., offset] if stored.itemsize == 4 else vector[..., offset : offset + 2]
    return lax.bitcast_convert_type(words, stored).astype(dtype)


def _number_type(
    vector: ShapedArray, *, offset: int, dtype: np.dtype, weak_type: bool
) -> ShapedArray:
    return jax.core.ShapedArray(vector.shape[:-1], dtype, weak_type)


# Reading a number from the vector is a primitive, so that it keeps a weak type, and `regularity`
# can tell it from a parameter.
_number = core.Primitive("number")
_number.def_impl(_read_number)
_number.def_abstract_eval(_number_type)
mlir.register_lowering(_number, mlir.lower_fun(_read_number, multiple_results=False))
batching.primitive_batchers[_number] = lambda vectors, axes, **params: (
    _number.bind(jnp.moveaxis(vectors[0], axes[0], 0), **params),
    0,
)
