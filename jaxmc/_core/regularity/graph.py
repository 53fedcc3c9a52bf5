"""A jaxpr as one graph, with calls, branches and loops inlined, and repeated steps merged."""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.core import ShapedArray
from jax.extend.core import Jaxpr, JaxprEqn, Var

from jaxmc._core.regularity import operations
from jaxmc._core.regularity.inlined import inlined_functions
from jaxmc._core.tracing import jaxprs
from jaxmc._core.tracing.jaxprs import Atom, MaybeClosed

# The name that `jax.ad_checkpoint.checkpoint_name` gives to a proposal's density at its own draws.
PROPOSAL_DENSITY = "proposal density"
# JAX traces these for one shape, and `continuity` needs them at others.
_AT_ANY_SHAPE: dict[str, Callable[..., Array]] = {
    "logaddexp": jnp.logaddexp,
    "select_n": lambda which, *cases: lax.select_n(*jnp.broadcast_arrays(which, *cases)),
}


@dataclasses.dataclass(eq=False, slots=True)
class Node:
    """One array in the computation.

    Attributes:
        index: its place in the graph. Only a loop's state has operands that come after it.
        op: the name of a primitive or of a function in `operations`, or else "input", "constant",
            "loop" (a value that differs from one iteration to the next), or "rule" (the result of a
            function with a custom derivative, whose operands are its value and then its arguments).
        compute: gives its value from those of its operands, if that can safely be done again.
        position: which of the operation's results it is.
        has_trusted_rule: whether it lies inside a solver or a callback that has a custom
            derivative.
    """

    index: int
    op: str
    operands: list["Node"]
    aval: ShapedArray
    compute: Callable[..., Array] | None = None
    params: dict[str, Any] = dataclasses.field(default_factory=dict)
    position: int = 0
    has_trusted_rule: bool = False

    @property
    def used(self) -> list["Node"]:
        """The operands from which its value is computed."""
        return self.operands[:1] if self.op == "rule" else self.operands

    @property
    def is_float(self) -> bool:
        return jnp.issubdtype(getattr(self.aval, "dtype", int), jnp.inexact)

    @property
    def is_complex(self) -> bool:
        return self.is_float and jnp.issubdtype(self.aval.dtype, jnp.complexfloating)


@dataclasses.dataclass(frozen=True)
class _Scope:
    """What encloses an equation. A loop inside a custom rule is taken for a solver."""

    in_rule: bool = False
    has_trusted_rule: bool = False

    def in_loop(self) -> "_Scope":
        return _Scope(in_rule=self.in_rule, has_trusted_rule=self.has_trusted_rule or self.in_rule)


class Graph:
    """The nodes of a jaxpr, in an order in which they can be computed."""

    def __init__(self, jaxpr: Jaxpr) -> None:
        self.nodes: list[Node] = []
        self._merged: dict[Hashable, list[Node]] = {}
        self.inputs = [self._add("input", [], variable.aval) for variable in jaxpr.invars]
        self.outputs = self._inline(jaxpr, self.inputs, _Scope())

    @functools.cached_property
    def users(self) -> dict[Node, list[Node]]:
        """For each node, the nodes that use its value on the way to an output."""
        users: dict[Node, list[Node]] = {node: [] for node in self.outputs}
        pending = list(users)
        while pending:
            node = pending.pop()
            for operand in node.used:
                if operand not in users:
                    pending.append(operand)
                users.setdefault(operand, []).append(node)
        return users

    def terms_of_first_output(self) -> set[Node]:
        """Return the nodes that are only ever added into the first output, as its terms."""
        terms = set(self.outputs[:1]) - set(self.outputs[1:])
        terms = {node for node in terms if not self.users[node]}
        for node in sorted(set(self.users) - set(self.outputs), key=lambda n: -n.index):
            if all(user in terms and is_added_to(node, user) for user in self.users[node]):
                terms.add(node)
        return terms

    def _add(self, op: str, operands: Sequence[Node], aval: Any, **fields: Any) -> Node:
        self.nodes.append(Node(len(self.nodes), op, list(operands), aval, **fields))
        return self.nodes[-1]

    def _constant(self, value: Any, aval: Any) -> Node:
        is_scalar = isinstance(value, np.ndarray | np.generic | int | float) and not np.ndim(value)
        scalar = np.asarray(value).item() if is_scalar else None
        key = aval, repr(scalar) if is_scalar else id(value)
        if key not in self._merged:
            compute = functools.partial(jnp.asarray, value, getattr(aval, "dtype", None))
            node = self._add("constant", [], aval, compute=compute, params={"scalar": scalar})
            self._merged[key] = [node]
        return self._merged[key][0]

    def _inline(self, program: MaybeClosed, arguments: Sequence[Node], scope: _Scope) -> list[Node]:
        jaxpr, constants = jaxprs.parts_of(program)
        nodes = dict(zip(jaxpr.invars, arguments, strict=True))
        for variable, value in zip(jaxpr.constvars, constants, strict=True):
            nodes[variable] = self._constant(value, variable.aval)

        def read(atoms: Sequence[Atom]) -> list[Node]:
            return [
                nodes[x] if isinstance(x, Var) else self._constant(x.val, x.aval) for x in atoms
            ]

        inlined = inlined_functions(jaxpr)
        for equation in jaxpr.eqns:
            if equation.outvars and (found := inlined.get(equation.outvars[0])):
                operands, aval = read(found.arguments), equation.outvars[0].aval
                results = [self._add(found.name, operands, aval, compute=found.function)]
            else:
                results = self._equation(equation, read(equation.invars), scope)
            nodes.update(zip(equation.outvars, results, strict=True))
        return read(jaxpr.outvars)

    def _equation(self, equation: JaxprEqn, operands: list[Node], scope: _Scope) -> list[Node]:
        name, params = equation.primitive.name, equation.params
        if name == "name" and params["name"] == PROPOSAL_DENSITY:
            return [self._add(PROPOSAL_DENSITY, operands, operands[0].aval, compute=_first)]
        if name in operations.IDENTITIES or _changes_nothing(equation):
            return operands[: len(equation.outvars)]
        if (body := jaxprs.called_program(equation)) is not None:
            return self._call(equation, body, operands, scope)
        if name == "call_hi_primitive" and (body := _expansion(equation)) is not None:
            return self._with_rule(body, operands, dataclasses.replace(scope, in_rule=True))
        if name == "cond":
            sides = [self._inline(branch, operands[1:], scope) for branch in params["branches"]]
            # A condition on the platform has no value before the program is lowered.
            compute = None if params.get("branches_platforms") else _AT_ANY_SHAPE["select_n"]
            return [
                self._add("select_n", [operands[0], *cases], cases[0].aval, compute=compute)
                for cases in zip(*sides, strict=True)
            ]
        if name == "while":
            return self._while(equation, operands, scope.in_loop())
        if name == "scan" and jaxprs.scan_layout(equation):
            return self._scan(equation, operands, scope.in_loop())
        if name == "argmax" and params["axes"] == (0,) and (node := self._case_index(operands[0])):
            return [node]
        return self._operation(name, equation, operands, scope)

    def _operation(
        self, op: str, equation: JaxprEqn, operands: list[Node], scope: _Scope
    ) -> list[Node]:
        """Add a node for each result of an operation, or reuse those of an identical one."""
        is_listed = op in operations.SMOOTH or op in operations.KINKED or op in operations.STEPS
        is_callback = op.endswith("callback") or op in ("ffi_call", "custom_linear_solve")
        has_trusted_rule = scope.has_trusted_rule or (scope.in_rule and is_callback)
        # JAX differentiates these by a rule of its own, although they iterate.
        has_trusted_rule |= op in ("custom_linear_solve", "random_gamma")
        key: Hashable = op, *operands, has_trusted_rule, *(v.aval for v in equation.outvars)
        try:
            hash(key := (key, *equation.params.items()))
        except TypeError:
            key = object()
        if is_listed and key in self._merged:
            return self._merged[key]

        def compute(position: int, *values: Array) -> Array:
            if op in _AT_ANY_SHAPE:
                return _AT_ANY_SHAPE[op](*values)
            if op != equation.primitive.name and op in operations.ELEMENTWISE:
                return _entry_by_entry(equation, values)
            return jaxprs.apply(equation, values)[position]

        is_pure = not equation.effects and not is_callback
        self._merged[key] = [
            self._add(
                op,
                operands,
                variable.aval,
                compute=functools.partial(compute, position) if is_pure else None,
                params=equation.params,
                position=position,
                has_trusted_rule=has_trusted_rule,
            )
            for position, variable in enumerate(equation.outvars)
        ]
        # What is written to a mutable array comes back when it is read.
        for operand in operands:
            if jaxprs.is_ref(operand.aval):
                operand.operands += [other for other in operands if other is not operand]
                operand.compute = None
        return self._merged[key]

    def _call(
        self, equation: JaxprEqn, body: MaybeClosed, operands: list[Node], scope: _Scope
    ) -> list[Node]:
        """Add a call: as one node if its function is known by name, and otherwise as its body."""
        file, name = jaxprs.source_file(body), jaxprs.debug_name(body)
        name, is_own = name.strip("_").removesuffix("_impl"), file.startswith(jaxprs.OWN_FOLDER)
        if file.startswith(jaxprs.JAX_FOLDER) and _is_listed_function(name, body):
            return self._operation(name, equation, operands, scope)
        if is_own and (name in operations.OWN_FUNCTIONS or name == "cholesky"):
            return self._operation(name, equation, operands, scope)
        if is_own and name in ("nan_unless", "reject_undefined", "strictly_inside"):
            # Two only relabel an invalid value, and the last moves a draw by one rounding at most.
            return operands[:1]
        if is_own and name == "log_weight":  # It only gives -inf - -inf a value.
            return [self._add("sub", operands, equation.outvars[0].aval, compute=jnp.subtract)]
        if equation.primitive.name in jaxprs.PLAIN_CALLS:
            return self._inline(body, operands, scope)
        # Our own rules belong to special functions, apart from those that wrap any log-density.
        is_special = is_own and name not in ("weigh_point", "weigh_points")
        inside = _Scope(in_rule=True, has_trusted_rule=scope.has_trusted_rule or is_special)
        return self._with_rule(body, operands, inside)

    def _with_rule(self, body: MaybeClosed, operands: list[Node], scope: _Scope) -> list[Node]:
        results = self._inline(body, operands, scope)
        return [self._add("rule", [y, *operands], y.aval, compute=_first) for y in results]

    def _while(self, loop: JaxprEqn, operands: list[Node], scope: _Scope) -> list[Node]:
        cond_constants, body_constants, initial = jaxprs.split_while_operands(loop, operands)
        state = [self._add("loop", [start], start.aval) for start in initial]
        goes_on = self._inline(loop.params["cond_jaxpr"], cond_constants + state, scope)[0]
        following = self._inline(loop.params["body_jaxpr"], body_constants + state, scope)
        for node, update in zip(state, following, strict=True):
            node.operands.append(self._add("select_n", [goes_on, node, update], node.aval))
        return state

    def _scan(self, equation: JaxprEqn, operands: list[Node], scope: _Scope) -> list[Node]:
        num_constants, num_carried = jaxprs.scan_layout(equation) or (0, 0)
        body = equation.params["jaxpr"]
        inputs = jaxprs.parts_of(body)[0].invars
        pairs = zip(operands[num_constants:], inputs[num_constants:], strict=True)
        changing = [self._add("loop", [operand], variable.aval) for operand, variable in pairs]
        results = self._inline(body, operands[:num_constants] + changing, scope)
        for node, update in zip(changing, results[:num_carried], strict=False):
            node.operands.append(update)
        pairs = zip(changing[:num_carried] + results[num_carried:], equation.outvars, strict=True)
        return [self._add("loop", [node], variable.aval) for node, variable in pairs]

    def _case_index(self, stacked: Node) -> Node | None:
        """Read the index that `jnp.select` and `jnp.piecewise` compute as a function of entries.

        The first takes the argmax of its stacked conditions, and the second of their running count.
        """
        is_counted = stacked.op == "cumsum" and not stacked.params["axis"]
        if is_counted and stacked.params["reverse"]:
            return None
        conditions = stacked.operands[0] if is_counted else stacked
        if (rows := self._rows(conditions)) is None or any(row.is_float for row in rows):
            return None

        def compute(*values: Array) -> Array:
            table = jnp.stack(jnp.broadcast_arrays(*values)).astype(jnp.int32)
            return jnp.argmax(jnp.cumsum(table, 0) if is_counted else table, 0).astype(jnp.int32)

        return self._add("case_index", rows, rows[-1].aval.update(dtype=np.int32), compute=compute)

    def _rows(self, node: Node) -> list[Node] | None:
        """Return the nodes that were stacked along the first axis to make this one, if any."""
        if node.op == "convert_element_type" and node.operands[0].aval.dtype == bool:
            return self._rows(node.operands[0])
        if node.op == "stack" and node.params["axis"] == 0:
            return node.operands
        if node.op == "concatenate" and node.params["dimension"] == 0:
            parts = list(map(self._rows, node.operands))
            return None if None in parts else [row for part in parts for row in part or ()]
        is_one_row = node.op == "broadcast_in_dim" and node.aval.shape[0] == 1
        if is_one_row and node.operands[0].aval.shape in ((), node.aval.shape[1:]):
            return node.operands
        return None


def is_added_to(operand: Node, node: Node) -> bool:
    """Whether the node is a sum that includes the operand, or a choice that may be that operand."""
    if node.op in ("sub", "rule"):
        return operand is node.operands[0] and operand not in node.used[1:]
    if node.op == "select_n":
        return operand is not node.operands[0]
    return node.op in ("add", "convert_element_type", "reduce_sum", "reshape", "squeeze")


def _first(value: Array, *others: Array) -> Array:
    return value


def _expansion(equation: JaxprEqn) -> MaybeClosed | None:
    """Return the jaxpr behind a high-level primitive, such as `custom_root` in JAX 0.12."""
    types = [v.aval for v in (*equation.invars, *equation.outvars)]
    if not all(type(aval) is ShapedArray for aval in types):
        return None
    traced = jax.jit(lambda *x: jaxprs.apply(equation, x)).trace(*types[: len(equation.invars)])
    body: MaybeClosed = traced.lojax.jaxpr
    return body if len(jaxprs.parts_of(body)[0].invars) == len(equation.invars) else None


def _changes_nothing(equation: JaxprEqn) -> bool:
    if equation.primitive.name not in ("convert_element_type", "broadcast_in_dim", "reduce_sum"):
        return False
    before, after = (jaxprs.type_of(v[0]) for v in (equation.invars, equation.outvars))
    return (before.shape, before.dtype) == (after.shape, after.dtype)


def _is_listed_function(name: str, body: MaybeClosed) -> bool:
    """Whether a function of JAX's is listed in `operations`, and is called in the listed form.

    With more results these functions also return a sign, and with more arguments or a period
    `interp` has a jump of the caller's choosing.
    """
    jaxpr = jaxprs.parts_of(body)[0]
    if name == "interp":
        return len(jaxpr.invars) == 3 and not jaxprs.uses(body, ["rem"])
    return name in operations.JAX_FUNCTIONS and (name == "slogdet" or len(jaxpr.outvars) == 1)


def _entry_by_entry(equation: JaxprEqn, values: Sequence[Array]) -> Array:
    """Apply a function of each entry, which was traced for one shape, to arrays of any shape."""
    types = [jaxprs.type_of(atom) for atom in equation.invars]
    if all(np.shape(x) == like.shape for x, like in zip(values, types, strict=True)):
        return jaxprs.apply(equation, values)[0]

    def of_entry(*entries: Array) -> Array:
        filled = [jnp.full(t.shape, x, t.dtype) for x, t in zip(entries, types, strict=True)]
        return jaxprs.apply(equation, filled)[0].ravel()[0]

    result: Array = jnp.vectorize(of_entry)(*jnp.broadcast_arrays(*values))
    return result
