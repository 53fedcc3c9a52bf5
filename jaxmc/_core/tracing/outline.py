"""What a jaxpr computes, as a key: two traces of the same code have equal outlines."""

import dataclasses
import functools
import hashlib
import inspect
import numbers
import weakref
from collections.abc import Hashable, MutableMapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core
from jax.extend.core import Jaxpr, JaxprEqn, Var

from jaxmc._core.tracing.jaxprs import (
    JAX_FOLDER,
    OWN_FOLDER,
    Atom,
    MaybeClosed,
    Owner,
    apply,
    is_program,
    parts_of,
    source_file,
)
from jaxmc._core.types import PyTree

# Parameters that hold a rule which JAX has not traced yet.
_RULES = ("jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees", "rule")
_WITH_RULES = ("custom_jvp_call", "custom_vjp_call", "custom_vmap_call")
_MAX_DEPTH = 8  # Of closures inside closures.
_known: MutableMapping[MaybeClosed, dict[bool, "Outline"]] = weakref.WeakKeyDictionary()


class Outline:
    """A nested tuple that is hashed once."""

    __slots__ = ("_hash", "_parts")

    def __init__(self, *parts: Hashable) -> None:
        self._parts, self._hash = parts, hash(parts)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Outline) and (self is other or self._parts == other._parts)


class Outliner:
    """Outlines with every number by value.

    Custom rules are left out unless asked for: a program that is only run does not use them.
    """

    def __init__(self, with_rules: bool = False) -> None:
        self._with_rules = with_rules

    def __call__(self, program: MaybeClosed) -> Outline:
        jaxpr, constants = parts_of(program)
        names = {v: i for i, v in enumerate([*jaxpr.constvars, *jaxpr.invars])}

        def named(owner: Owner, atoms: list[Atom]) -> tuple[Hashable, ...]:
            return tuple(
                names[atom] if isinstance(atom, Var) else self.literal(owner, position, atom)
                for position, atom in enumerate(atoms)
            )

        head = tuple(v.aval for v in names), self.constants(jaxpr, constants)
        steps, count = [], len(names)
        for equation in jaxpr.eqns:
            operands = named(equation, equation.invars)
            steps.append((equation.primitive, equation.ctx, operands, self.parameters(equation)))
            names.update((v, count + i) for i, v in enumerate(equation.outvars))
            count += len(equation.outvars)
        return Outline(head, tuple(steps), named(jaxpr, jaxpr.outvars))

    def literal(self, owner: Owner, position: int, literal: core.Literal) -> Hashable:
        return literal.aval, _contents(literal.val)

    def constants(self, jaxpr: Jaxpr, values: list[Array]) -> Hashable:
        return tuple(map(_contents, values))

    def parameters(self, equation: JaxprEqn) -> Hashable:
        name, given = equation.primitive.name, equation.params
        if name == "jit":
            rest = tuple((k, self._parameter(v)) for k, v in given.items() if k != "jaxpr")
            return self._of_jit(given["jaxpr"]), rest
        skips_rules = name in _WITH_RULES or (name == "with_rule" and not self._with_rules)
        kept = tuple(
            (k, self._parameter(v)) for k, v in given.items() if not (skips_rules and k in _RULES)
        )
        return kept, _of_rule(equation) if self._with_rules and name in _WITH_RULES else None

    def _of_jit(self, program: MaybeClosed) -> Hashable:
        if self._with_rules and source_file(program).startswith(OWN_FOLDER):
            return program  # Our own are traced once each.
        known = _known.setdefault(program, {})
        if self._with_rules not in known:
            known[self._with_rules] = Outliner(self._with_rules)(program)
        return known[self._with_rules]

    def _parameter(self, value: object) -> Hashable:
        if is_program(value):
            return self(value)
        if isinstance(value, tuple | list):
            return tuple(map(self._parameter, value))
        if callable(value) and not isinstance(value, type):
            return _Behaviour(value)
        return value if isinstance(value, Hashable) else _Behaviour(value)


def _contents(value: object) -> Hashable:
    if isinstance(value, jax.core.Tracer):
        return object()  # Equal to nothing.
    if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
        return object() if isinstance(value, jax.core.Tracer) else _contents(value)
    data = np.asarray(value).tobytes()
    return data if len(data) <= 64 else hashlib.blake2b(data).digest()


def _of_rule(equation: JaxprEqn) -> Hashable:
    """A custom rule may read a variable of its own, which only tracing it shows."""
    name, given = equation.primitive.name, equation.params
    if name == "custom_jvp_call":
        file = source_file(given["jvp_jaxpr_fun"])
        # `defjvps` hides a user's rule behind one of JAX's.
        if file.startswith((JAX_FOLDER, OWN_FOLDER)) and "custom_derivatives" not in file:
            return str(given["jvp_jaxpr_fun"].debug_info.func_src_info)

    def use_rule(*operands: Array) -> PyTree:
        if name == "custom_vmap_call":
            return jax.vmap(lambda *x: apply(equation, x))(*(x[None] for x in operands))
        moving = [
            i
            for i, x in enumerate(operands)
            if i >= given["num_consts"] and jnp.issubdtype(x.dtype, jnp.inexact)
        ]

        def of_moving(*values: Array) -> list[Array]:
            chosen = dict(zip(moving, values, strict=True))
            results = apply(equation, [chosen.get(i, x) for i, x in enumerate(operands)])
            return [y for y in results if jnp.issubdtype(y.dtype, jnp.inexact)]

        point = [operands[i] for i in moving]
        if name == "custom_jvp_call":
            return jax.jvp(of_moving, point, point)
        results, pull_back = jax.vjp(of_moving, *point)
        return pull_back(results)

    try:
        return Outliner()(jax.make_jaxpr(use_rule)(*(v.aval for v in equation.invars)))
    except Exception as error:  # The rule may never be used, and will fail again if it is.
        return type(error).__name__


class _Behaviour:
    """A callback, which equals any other with the same code and the same variables."""

    def __init__(self, value: object) -> None:
        self._value = value

    def __hash__(self) -> int:
        return hash(getattr(self._value, "__code__", type(self._value)))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Behaviour) and _same(self._value, other._value, 0)


def _same(a: Any, b: Any, depth: int, is_private: bool = False) -> bool:
    """Mutable objects must be identical, apart from those that JAX or jaxmc made for itself."""
    if a is b or type(a) is not type(b) or depth > _MAX_DEPTH:
        return a is b
    if isinstance(a, numbers.Number | str | bytes | np.dtype | jax.tree_util.PyTreeDef):
        return bool(a == b)
    if isinstance(a, jax.ShapeDtypeStruct | jax.core.ShapedArray):
        return bool(a == b)
    if inspect.ismethod(a):
        return a.__self__ is b.__self__ and a.__func__ is b.__func__
    if inspect.isfunction(a):
        if a.__code__ is not b.__code__ or a.__globals__ is not b.__globals__:
            return False
        is_private = a.__code__.co_filename.startswith((JAX_FOLDER, OWN_FOLDER))
    mine, theirs = _contents_of(a, is_private), _contents_of(b, is_private)
    if mine is None or theirs is None or len(mine) != len(theirs):
        return False
    return all(_same(x, y, depth + 1, is_private) for x, y in zip(mine, theirs, strict=True))


def _contents_of(value: object, is_private: bool) -> tuple[object, ...] | None:
    if isinstance(value, tuple) or (is_private and isinstance(value, list)):
        return tuple(value)
    if is_private and isinstance(value, dict):
        return tuple(value.items())
    if isinstance(value, functools.partial):
        return value.func, value.args, *value.keywords.items()
    if inspect.isfunction(value):
        try:
            cells = [cell.cell_contents for cell in value.__closure__ or ()]
        except ValueError:  # A variable that is not yet bound.
            return None
        return value.__defaults__, *(value.__kwdefaults__ or {}).items(), *cells
    is_jaxs_record = dataclasses.is_dataclass(value) and type(value).__module__.startswith("jax.")
    return tuple(vars(value).items()) if is_jaxs_record else None
