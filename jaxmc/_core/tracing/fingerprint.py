"""What a jaxpr computes, as a cache key: two traces of the same code have equal fingerprints."""

import hashlib
from collections.abc import Hashable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core
from jax.extend.core import Jaxpr, JaxprEqn, Var

from jaxmc._core.tracing import jaxprs, ownership
from jaxmc._core.tracing.jaxprs import OWN_FOLDER, Atom, MaybeClosed, Owner, source_file
from jaxmc._core.tracing.ownership import RULE_OF, UsersCode


class Fingerprint:
    """A nested tuple that describes a jaxpr, and is hashed only once."""

    __slots__ = ("_hash", "holds_users_code", "parts")

    def __init__(self, parts: tuple[Hashable, ...], holds_users_code: bool) -> None:
        self.parts, self._hash, self.holds_users_code = parts, hash(parts), holds_users_code

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Fingerprint) and (self is other or self.parts == other.parts)


class Fingerprinter:
    """Makes fingerprints that include every number by its value. Subclasses change that.

    Custom rules are left out unless `with_rules` is set, since a program that is only run does not
    use them.
    """

    def __init__(self, with_rules: bool = False) -> None:
        self._with_rules = with_rules

    def __call__(self, program: MaybeClosed) -> Fingerprint:
        jaxpr, constants = jaxprs.parts_of(program)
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
        # Only the constants and the parameters can refer to code.
        is_users = ownership.holds_users_code((head[1], *(step[-1] for step in steps if step[-1])))
        return Fingerprint((head, tuple(steps), named(jaxpr, jaxpr.outvars)), is_users)

    def literal(self, owner: Owner, position: int, literal: core.Literal) -> Hashable:
        return literal.aval, _contents(literal.val)

    def constants(self, jaxpr: Jaxpr, values: list[Array]) -> Hashable:
        return tuple(map(_contents, values))

    def parameters(self, equation: JaxprEqn) -> Hashable:
        name, params = equation.primitive.name, equation.params
        if name == "jit":
            rest = tuple((k, self._parameter(v)) for k, v in params.items() if k != "jaxpr")
            return self._of_jit(params["jaxpr"]), rest
        if name == "with_rule":
            return self(params["body"]), params["rule"] if self._with_rules else None
        compared = ownership.compared_parameters(equation)
        kept = tuple((k, self._parameter(v)) for k, v in compared.items())
        if name not in RULE_OF or not self._with_rules:
            return kept
        if ownership.has_users_rule(equation):
            return UsersCode()
        # The rule belongs to JAX or to us, and cannot change while the process runs.
        return kept, source_file(rule := params[RULE_OF[name]]), jaxprs.debug_name(rule)

    def _of_jit(self, program: MaybeClosed) -> Hashable:
        if self._with_rules and source_file(program).startswith(OWN_FOLDER):
            return program  # Each of our own is traced only once, so its identity will do.
        return _cached_fingerprint(program, self._with_rules)

    def _parameter(self, value: object) -> Hashable:
        if jaxprs.is_program(value):
            return self(value)
        if ownership.is_key_implementation(value):
            return value
        if isinstance(value, tuple | list):
            return tuple(map(self._parameter, value))
        is_comparable = isinstance(value, Hashable) and not ownership.is_users_callable(value)
        return value if is_comparable else UsersCode()


@jaxprs.cached_per_program
def _cached_fingerprint(program: MaybeClosed, with_rules: bool) -> Fingerprint:
    return Fingerprinter(with_rules)(program)


def _contents(value: object) -> Hashable:
    if isinstance(value, jax.core.Tracer):
        return UsersCode()
    if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
        return UsersCode() if isinstance(value, jax.core.Tracer) else _contents(value)
    data = np.asarray(value).tobytes()
    return data if len(data) <= 64 else hashlib.blake2b(data).digest()
