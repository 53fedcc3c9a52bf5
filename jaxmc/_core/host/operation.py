"""A call of a `HostFunction`, as one operation of a traced program.

Each operand has a row for each point, and the first says which rows are needed.

`jax.pure_callback` would not do. Two of its calls never compare equal, so every run would compile
again. It also copies its arguments into JAX arrays, and on a busy CPU that copy can wait for ever
for the thread that is running the callback.
"""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.core import ShapedArray
from jax.extend.core import Jaxpr, Primitive, Var
from jax.interpreters import ad, batching, mlir
from jax.tree_util import PyTreeDef

from jaxmc._core.host.function import INSTANCES, HostFunction, Options, host_function
from jaxmc._core.tracing import jaxprs
from jaxmc._core.tracing.program import Program, one_row
from jaxmc._core.types import Point, Points, PyTree


class Wrapped:
    """What `from_numpy` returns: a JAX function of one point."""

    def __init__(self, function: Callable[..., PyTree], options: Options) -> None:
        self._host = host_function(function, options)

    def __call__(self, point: Point, *others: PyTree) -> Array:
        """Return the value at one point. Under `vmap`, all the points go to the host together."""
        leaves, structure = jax.tree.flatten((point, *others))
        rows = [jnp.asarray(leaf)[None] for leaf in (True, *leaves)]
        dtype = jnp.result_type(float)
        return _call.bind(*rows, host=self._host, structure=structure, dtype=dtype)[0]

    def as_argument(self, name: str) -> Callable[..., Array]:
        """Suit it to an argument, since its type of result cannot be checked while tracing."""
        function, options = self._host.function, self._host.options
        if name == "condition":
            indicator = Wrapped(function, options._replace(returns_booleans=True))
            return lambda point: indicator(point) > 0
        if name == "limit_state" or name.startswith("log_"):
            return Wrapped(function, options._replace(returns_booleans=False))
        return self

    def __repr__(self) -> str:
        return f"from_numpy({self._host!r})"

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return Wrapped, (self._host.function, self._host.options)


def host_functions(jaxpr: Jaxpr) -> set[HostFunction]:
    """Return the host functions that a program calls."""
    if not INSTANCES:
        return set()
    return {e.params["host"] for e in jaxprs.all_equations(jaxpr) if e.primitive is _call}


def only_where(is_needed: Array, program: Program, points: Points) -> tuple[Program, Points]:
    """Return a program and points with the same results in the rows that are needed.

    The host is not asked for the other rows. A program that never calls it comes back unchanged.
    """
    if not host_functions(program.jaxpr):
        return program, points

    def run(flagged: tuple[Array, Point]) -> PyTree:
        (flag, point), jaxpr = flagged, program.jaxpr
        inputs = [*program.constants, *jax.tree.leaves(point)]
        values = dict(zip(jaxpr.invars, inputs, strict=True))

        def read(atoms: Sequence[jaxprs.Atom]) -> list[Array]:
            return [values[atom] if isinstance(atom, Var) else atom.val for atom in atoms]

        for equation in jaxpr.eqns:
            operands = read(equation.invars)
            if equation.primitive is _call:
                operands[0] = operands[0] & flag
            values.update(zip(equation.outvars, jaxprs.apply(equation, operands), strict=True))
        return jax.tree.unflatten(program.output_structure, read(jaxpr.outvars))

    flagged = is_needed, points
    return Program.trace("the function", run, one_row(flagged)), flagged


def _on_host(*rows: Array, host: HostFunction, structure: PyTreeDef, dtype: np.dtype) -> np.ndarray:
    is_needed, *leaves = map(np.asarray, rows)
    return host.values(structure, dtype, is_needed, leaves)


def _lower(context: mlir.LoweringRuleContext, *operands: Any, **params: Any) -> Sequence[Any]:
    """Bring the values back as bytes, since JAX narrows a float64 on a thread that lacks x64."""
    (result,) = context.avals_out
    as_bytes = ShapedArray((*result.shape, result.dtype.itemsize), np.uint8)

    def callback(*rows: Array) -> tuple[np.ndarray]:
        return (_on_host(*rows, **params)[..., None].view(np.uint8),)

    types: Any = context.avals_in, [as_bytes]
    options: Any = {"has_side_effect": False, "returns_token": False}
    calling = context.replace(avals_out=[as_bytes])
    found = mlir.emit_python_callback(calling, callback, None, operands, *types, **options)[0]
    to_floats = mlir.lower_fun(lambda x: lax.bitcast_convert_type(x, result.dtype), False)
    return to_floats(context.replace(primitive=None, avals_in=[as_bytes]), *found)


def _result_type(
    *rows: ShapedArray, host: HostFunction, structure: PyTreeDef, dtype: np.dtype
) -> ShapedArray:
    return ShapedArray((rows[0].shape[0], *host.options.shape), dtype)


def _vectorise(
    rows: Sequence[Array], axes: Sequence[int | None], **params: Hashable
) -> tuple[Array, int]:
    pairs = list(zip(rows, axes, strict=True))
    size = next(x.shape[axis] for x, axis in pairs if axis is not None)
    stacks = [lax.broadcast(x, (size,)) if a is None else jnp.moveaxis(x, a, 0) for x, a in pairs]
    values = _call.bind(*(lax.collapse(x, 0, 2) for x in stacks), **params)
    return values.reshape(*stacks[0].shape, *values.shape[1:]), 0


def _refuse(*_: object, host: HostFunction, **params: Hashable) -> NoReturn:
    raise TypeError(
        f"this call needs the gradient of {host!r}, but a function from jaxmc.from_numpy has none. "
        "Use a method that needs no gradient, such as sample_posterior or rejection_sample."
    )


_call = Primitive("numpy_callback")
_call.def_impl(lambda *rows, **params: jnp.asarray(_on_host(*rows, **params)))
_call.def_abstract_eval(_result_type)
mlir.register_lowering(_call, _lower, cacheable=False)
ad.primitive_jvps[_call] = _refuse
batching.primitive_batchers[_call] = _vectorise
